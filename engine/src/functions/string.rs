//! Functions on text. Positions and lengths count characters, from 1.

use std::collections::BTreeMap;
use std::ops::Range;

use smol_str::SmolStrBuilder;

use super::registry::Registry;
use crate::error::{Error, Result, SqlState};
use crate::types::Type::{Any, AnyNonArray, Bool, Char, Int4, Text};
pub(super) use crate::types::check_size;
use crate::types::{Format, Value, text};

const SHORT_LIST_BYTES: usize = 64;

pub(super) fn register(registry: &mut Registry) {
    register_measures(registry);
    register_parts(registry);
    register_rewrites(registry);
    register_joins(registry);
}

/// Appends, within the limit on size.
pub(super) fn push(out: &mut String, part: &str) -> Result<()> {
    check_size(out.len() + part.len())?;
    out.push_str(part);
    Ok(())
}

/// The bytes of a string or a `bytea`.
pub(super) fn raw_bytes(value: &Value) -> Result<&[u8]> {
    match value {
        Value::Bytea(bytes) => Ok(bytes),
        other => other.as_str().map(str::as_bytes),
    }
}

/// The items, counted from 0, that `substring(_, start [, count])` selects. They may lie past the end.
pub(super) fn selection(start: i64, count: Option<i64>) -> Result<Range<usize>> {
    let index = |position: i64| usize::try_from(position - 1).unwrap_or(0);
    match count {
        Some(..0) => Err(Error::new(SqlState::SUBSTRING_ERROR, "negative substring length not allowed")),
        Some(count) => Ok(index(start)..index(start + count)),
        None => Ok(index(start)..usize::MAX),
    }
}

/// What `overlay(_, _, start [, count])` keeps before and after its replacement.
pub(super) fn kept_by_overlay(a: &[Value], replacement_length: usize) -> Result<[Range<usize>; 2]> {
    let (start, count) = (a[2].as_int()?, optional_int(a, 3)?.unwrap_or(replacement_length as i64));
    let before = selection(1, Some(start - 1))?;
    Ok([before, selection(Int4.fit_integer(Some(start + count))?.as_int()?, None)?])
}

pub(super) fn optional_int(a: &[Value], position: usize) -> Result<Option<i64>> {
    a.get(position).map(Value::as_int).transpose()
}

pub(super) fn lower(character: char) -> char {
    character.to_lowercase().next().unwrap_or(character)
}

/// Maps one character to one, as C libraries do, so `ß` stays as it is.
fn upper(character: char) -> char {
    let mut mapped = character.to_uppercase();
    if mapped.len() == 1 { mapped.next().unwrap_or(character) } else { character }
}

/// The byte offset of a character counted from 0, or the end.
pub(super) fn offset(string: &str, index: usize) -> usize {
    if index >= string.len() {
        string.len()
    } else {
        string.char_indices().nth(index).map_or(string.len(), |(offset, _)| offset)
    }
}

fn slice(string: &str, characters: Range<usize>) -> &str {
    let rest = &string[offset(string, characters.start)..];
    &rest[..offset(rest, characters.len())]
}

pub(super) fn length(string: &str) -> i64 {
    string.chars().count() as i64
}

fn collect(characters: impl Iterator<Item = char>) -> Value {
    Value::Text(characters.collect())
}

fn register_measures(r: &mut Registry) {
    const LENGTH: &str = "length char_length character_length";
    r.scalar(LENGTH, &[Text], Int4, |a, _| Ok(length(a[0].as_str()?).into()));
    r.scalar(LENGTH, &[Char], Int4, |a, _| Ok(length(text::unpadded(a[0].as_str()?)).into()));
    for ty in [Text, Char] {
        r.scalar("octet_length", &[ty], Int4, |a, _| Ok((a[0].as_str()?.len() as i64).into()));
    }
    r.scalar("bit_length", &[Text], Int4, |a, _| Int4.fit_integer(Some(a[0].as_str()?.len() as i64 * 8)));
    r.scalar("position strpos", &[Text, Text], Int4, |a, _| {
        let string = a[0].as_str()?;
        Ok(string.find(a[1].as_str()?).map_or(0, |offset| length(&string[..offset]) + 1).into())
    });
    r.scalar("starts_with ^@", &[Text, Text], Bool, |a, _| {
        Ok(a[0].as_str()?.starts_with(a[1].as_str()?).into())
    });
    r.scalar("ascii", &[Text], Int4, |a, _| {
        Ok(a[0].as_str()?.chars().next().map_or(0, |first| first as i64).into())
    });
    r.scalar("chr", &[Int4], Text, |a, _| {
        let limit = |message: String| Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message);
        match a[0].as_int()? {
            ..0 => Err(Error::invalid_parameter("character number must be positive")),
            0 => Err(limit("null character not permitted".into())),
            code @ 0x11_0000.. => Err(limit(format!("requested character too large for encoding: {code}"))),
            code => char::from_u32(code as u32)
                .map(|character| collect([character].into_iter()))
                .ok_or_else(|| limit(format!("requested character not valid for encoding: {code}"))),
        }
    });
}

/// Each character of `from`, with the one that stands in its first place in `to`.
fn by_character(from: &str, to: &str) -> BTreeMap<char, Option<char>> {
    let (mut pairs, mut to) = (BTreeMap::new(), to.chars());
    for character in from.chars() {
        pairs.entry(character).or_insert(to.next());
    }
    pairs
}

fn trim(a: &[Value], start: bool, end: bool) -> Result<Value> {
    let listed = a.get(1).map_or(Ok(" "), Value::as_str)?;
    // A long list would be searched again for each character.
    let indexed = (listed.len() > SHORT_LIST_BYTES).then(|| by_character(listed, ""));
    let is_listed = |character| {
        indexed.as_ref().map_or_else(|| listed.contains(character), |all| all.contains_key(&character))
    };
    let string = a[0].as_str()?.trim_start_matches(|character| start && is_listed(character));
    Ok(string.trim_end_matches(|character| end && is_listed(character)).into())
}

fn register_parts(r: &mut Registry) {
    r.optional("substring substr", (&[Text, Int4, Int4], 2), Text, |a, _| {
        Ok(slice(a[0].as_str()?, selection(a[1].as_int()?, optional_int(a, 2)?)?).into())
    });
    r.scalar("left", &[Text, Int4], Text, |a, _| {
        let (string, count) = (a[0].as_str()?, a[1].as_int()?);
        let end = if count < 0 { (length(string) + count).max(0) } else { count };
        Ok(string[..offset(string, end as usize)].into())
    });
    r.scalar("right", &[Text, Int4], Text, |a, _| {
        let (string, count) = (a[0].as_str()?, a[1].as_int()?);
        let start = if count < 0 { -count } else { (length(string) - count).max(0) };
        Ok(string[offset(string, start as usize)..].into())
    });
    r.optional("btrim", (&[Text, Text], 1), Text, |a, _| trim(a, true, true));
    r.optional("ltrim", (&[Text, Text], 1), Text, |a, _| trim(a, true, false));
    r.optional("rtrim", (&[Text, Text], 1), Text, |a, _| trim(a, false, true));
    r.scalar("split_part", &[Text, Text, Int4], Text, |a, _| {
        let (string, delimiter) = (a[0].as_str()?, a[1].as_str()?);
        let fields = || string.splitn(if delimiter.is_empty() { 1 } else { usize::MAX }, delimiter);
        let index = match a[2].as_int()? {
            0 => return Err(Error::invalid_parameter("field position must not be zero")),
            position @ 1.. => Some(position as usize - 1),
            from_end => fields().count().checked_sub(from_end.unsigned_abs() as usize),
        };
        Ok(index.and_then(|index| fields().nth(index)).unwrap_or_default().into())
    });
}

fn pad(a: &[Value], on_left: bool) -> Result<Value> {
    let (width, fill) = (a[1].as_int()?.max(0) as usize, a.get(2).map_or(Ok(" "), Value::as_str)?);
    let string = slice(a[0].as_str()?, 0..width);
    let (missing, fill_length) = (width - string.chars().count(), fill.chars().count().max(1));
    check_size(fill.len().saturating_mul(missing / fill_length))?;
    let padding = fill.repeat(missing / fill_length) + slice(fill, 0..missing % fill_length);
    if on_left { join(&[&padding, string]) } else { join(&[string, &padding]) }
}

fn register_rewrites(r: &mut Registry) {
    r.scalar("lower", &[Text], Text, |a, _| Ok(collect(a[0].as_str()?.chars().map(lower))));
    r.scalar("upper", &[Text], Text, |a, _| Ok(collect(a[0].as_str()?.chars().map(upper))));
    r.scalar("initcap", &[Text], Text, |a, _| {
        let mut in_word = false;
        Ok(collect(a[0].as_str()?.chars().map(|character| {
            if std::mem::replace(&mut in_word, character.is_alphanumeric()) {
                lower(character)
            } else {
                upper(character)
            }
        })))
    });
    r.scalar("reverse", &[Text], Text, |a, _| Ok(collect(a[0].as_str()?.chars().rev())));
    r.optional("lpad", (&[Text, Int4, Text], 2), Text, |a, _| pad(a, true));
    r.optional("rpad", (&[Text, Int4, Text], 2), Text, |a, _| pad(a, false));
    r.scalar("repeat", &[Text, Int4], Text, |a, _| {
        let (string, count) = (a[0].as_str()?, a[1].as_int()?.max(0) as usize);
        check_size(string.len().saturating_mul(count))?;
        Ok(string.repeat(count).into())
    });
    r.scalar("replace", &[Text, Text, Text], Text, |a, _| {
        let (string, from, to) = (a[0].as_str()?, a[1].as_str()?, a[2].as_str()?);
        if from.is_empty() {
            return Ok(a[0].clone());
        }
        if to.len() > from.len() {
            check_size(
                string
                    .matches(from)
                    .count()
                    .saturating_mul(to.len() - from.len())
                    .saturating_add(string.len()),
            )?;
        }
        Ok(string.replace(from, to).into())
    });
    r.scalar("translate", &[Text, Text, Text], Text, |a, _| {
        let pairs = by_character(a[1].as_str()?, a[2].as_str()?);
        let translate = |character| pairs.get(&character).copied().unwrap_or(Some(character));
        let translated: String = a[0].as_str()?.chars().filter_map(translate).collect();
        check_size(translated.len()).map(|()| translated.into())
    });
    r.optional("overlay", (&[Text, Text, Int4, Int4], 3), Text, |a, _| {
        let (string, replacement) = (a[0].as_str()?, a[1].as_str()?);
        let [before, after] = kept_by_overlay(a, replacement.chars().count())?;
        join(&[slice(string, before), replacement, slice(string, after)])
    });
}

fn join(parts: &[&str]) -> Result<Value> {
    check_size(parts.iter().map(|part| part.len()).sum())?;
    let mut joined = SmolStrBuilder::new();
    parts.iter().for_each(|part| joined.push_str(part));
    Ok(Value::Text(joined.finish()))
}

pub(super) fn join_values(values: &[Value], separator: &str, format: &Format) -> Result<Value> {
    let mut joined = String::new();
    for (index, value) in values.iter().filter(|value| !value.is_null()).enumerate() {
        push(&mut joined, if index == 0 { "" } else { separator })?;
        match value {
            Value::Text(string) => push(&mut joined, string)?,
            other => push(&mut joined, &other.to_text(format))?,
        }
    }
    Ok(joined.into())
}

fn register_joins(r: &mut Registry) {
    r.scalar("||", &[Text, Text], Text, |a, _| join(&[a[0].as_str()?, a[1].as_str()?]));
    for pair in [[AnyNonArray, Text], [Text, AnyNonArray]] {
        r.scalar("||", &pair, Text, |a, context| {
            // The other operand is cast, which spells a boolean out where its text form would not.
            let spelled = |value: &Value| match value {
                Value::Bool(truth) => truth.to_string().into(),
                other => other.clone(),
            };
            join_values(&[spelled(&a[0]), spelled(&a[1])], "", context.format())
        })
        .stable();
    }
    r.scalar("concat", &[Any], Text, |a, context| join_values(a, "", context.format()))
        .stable()
        .variadic()
        .takes_nulls();
    r.scalar("concat_ws", &[Text, Any], Text, |a, context| match &a[0] {
        Value::Null => Ok(Value::Null),
        separator => join_values(&a[1..], separator.as_str()?, context.format()),
    })
    .stable()
    .variadic()
    .takes_nulls();
}
