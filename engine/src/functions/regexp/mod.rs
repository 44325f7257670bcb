//! Regular expressions, and SIMILAR TO, which is rewritten into one.
//!
//! The `regex` crate does the matching, in time linear in the input. So back references and
//! lookaround are refused, and of alternatives that both match the first wins rather than the longest.

mod syntax;

use std::cell::RefCell;
use std::rc::Rc;

use regex::{Captures, Match, Regex};

use super::registry::Registry;
use super::string::{self, optional_int};
use super::{ValueStream, array, like};
use crate::error::{Error, Result};
use crate::types::Type::{Bool, Char, Int4, Name, Text};
use crate::types::array::{MAX_ELEMENTS, too_large};
use crate::types::{self, Type, Value};

const CACHED_PATTERNS: usize = 32;

struct Compiled {
    pattern: String,
    flags: String,
    regex: Rc<Regex>,
}

thread_local! {
    /// The latest patterns, newest first, since a statement tends to apply one to every row.
    static CACHE: RefCell<Vec<Compiled>> = const { RefCell::new(Vec::new()) };
}

fn compile(pattern: &str, flags: &str) -> Result<Rc<Regex>> {
    CACHE.with_borrow_mut(|cache| {
        if let Some(found) = cache.iter().find(|cached| cached.pattern == pattern && cached.flags == flags) {
            return Ok(found.regex.clone());
        }
        let regex = Rc::new(syntax::compile(pattern, flags)?);
        cache.truncate(CACHED_PATTERNS - 1);
        cache.insert(0, Compiled { pattern: pattern.into(), flags: flags.into(), regex: regex.clone() });
        Ok(regex)
    })
}

pub(super) fn register(r: &mut Registry) {
    for ty in [Text, Char, Name] {
        r.scalar("~", &[ty, Text], Bool, |a, _| Ok(is_match(a, "")?.into()));
        r.scalar("!~", &[ty, Text], Bool, |a, _| Ok((!is_match(a, "")?).into()));
        r.scalar("~*", &[ty, Text], Bool, |a, _| Ok(is_match(a, "i")?.into()));
        r.scalar("!~*", &[ty, Text], Bool, |a, _| Ok((!is_match(a, "i")?).into()));
    }
    r.optional("similar_to_escape", (&[Text, Text], 1), Text, |a, _| Ok(similar(a)?.into()));
    r.scalar("substring", &[Text, Text], Text, |a, _| first_group(a[0].as_str()?, a[1].as_str()?));
    r.scalar("substring", &[Text, Text, Text], Text, |a, _| first_group(a[0].as_str()?, &similar(&a[1..])?));
    r.optional("regexp_like", (&[Text, Text, Text], 2), Bool, |a, _| {
        Ok(is_match(a, flags(a, 2, "regexp_like")?)?.into())
    });
    r.optional("regexp_count", (&[Text, Text, Int4, Text], 2), Int4, |a, _| {
        let regex = compile(a[1].as_str()?, flags(a, 3, "regexp_count")?)?;
        Ok((matches(&regex, a[0].as_str()?, parameter(a, 2, "start", 1)?).count() as i64).into())
    });
    r.optional("regexp_substr", (&[Text, Text, Int4, Int4, Text, Int4], 2), Text, |a, _| {
        Ok(find(a, flags(a, 4, "regexp_substr")?, parameter(a, 5, "subexpr", 0)?)?
            .map(|found| found.as_str())
            .into())
    });
    r.optional("regexp_instr", (&[Text, Text, Int4, Int4, Int4, Text, Int4], 2), Int4, |a, _| {
        let (input, wants_end) = (a[0].as_str()?, parameter(a, 4, "endoption", 0)?);
        if wants_end > 1 {
            return Err(invalid_parameter("endoption", wants_end as i64));
        }
        let found = find(a, flags(a, 5, "regexp_instr")?, parameter(a, 6, "subexpr", 0)?)?;
        Ok(found
            .map_or(0, |found| {
                string::length(&input[..if wants_end == 1 { found.end() } else { found.start() }]) + 1
            })
            .into())
    });
    r.optional("regexp_replace", (&[Text, Text, Text, Text], 3), Text, |a, _| {
        replace(a, 1, None, a.get(3).map_or(Ok(""), Value::as_str)?)
    });
    r.optional("regexp_replace", (&[Text, Text, Text, Int4, Int4, Text], 4), Text, |a, _| {
        let occurrence = a.get(4).map(|_| parameter(a, 4, "n", 0)).transpose()?;
        replace(a, parameter(a, 3, "start", 1)?, occurrence, a.get(5).map_or(Ok(""), Value::as_str)?)
    });
    for count in [2, 3] {
        r.set("regexp_split_to_table", &[Text; 3][..count], Text, |a, _| split(a, "regexp_split_to_table"));
        r.set("regexp_matches", &[Text; 3][..count], Type::TEXT_ARRAY, |a, _| {
            let flags = a.get(2).map_or(Ok(""), Value::as_str)?;
            let (regex, limit) =
                (compile(a[1].as_str()?, flags)?, if flags.contains('g') { MAX_ELEMENTS + 1 } else { 1 });
            let rows: Vec<_> =
                matches(&regex, a[0].as_str()?, 1).take(limit).map(groups).collect::<Result<_>>()?;
            if rows.len() > MAX_ELEMENTS { Err(too_large()) } else { Ok(array::stream(rows)) }
        });
    }
    r.optional("regexp_split_to_array", (&[Text; 3], 2), Type::TEXT_ARRAY, |a, _| {
        Value::list(split(a, "regexp_split_to_array")?.flatten())
    });
    r.optional("regexp_match", (&[Text; 3], 2), Type::TEXT_ARRAY, |a, _| {
        compile(a[1].as_str()?, flags(a, 2, "regexp_match")?)?
            .captures(a[0].as_str()?)
            .map_or(Ok(Value::Null), groups)
    });
}

/// What each group matched or, if there are none, the whole match.
fn groups(captures: Captures) -> Result<Value> {
    Value::list(
        captures.iter().skip(usize::from(captures.len() > 1)).map(|found| found.map(|found| found.as_str())),
    )
}

fn invalid_parameter(name: &str, value: i64) -> Error {
    Error::invalid_parameter(format!("invalid value for parameter \"{name}\": {value}"))
}

/// An optional integer argument, whose default is also its least value.
fn parameter(a: &[Value], position: usize, name: &str, least: i64) -> Result<usize> {
    match optional_int(a, position)?.unwrap_or(least) {
        value if value < least => Err(invalid_parameter(name, value)),
        value => Ok(value as usize),
    }
}

/// The optional flags of a function that has no use for `g`.
fn flags<'a>(a: &'a [Value], position: usize, function: &str) -> Result<&'a str> {
    match a.get(position).map_or(Ok(""), Value::as_str)? {
        flags if flags.contains('g') => {
            Err(Error::invalid_parameter(format!("{function}() does not support the \"global\" option")))
        }
        flags => Ok(flags),
    }
}

fn is_match(a: &[Value], flags: &str) -> Result<bool> {
    Ok(compile(a[1].as_str()?, flags)?.is_match(a[0].as_str()?))
}

fn similar(a: &[Value]) -> Result<String> {
    let escape = like::escape_character(a.get(1).map_or(Ok("\\"), Value::as_str)?.chars())?;
    syntax::from_similar(a[0].as_str()?, escape)
}

fn first_group(input: &str, pattern: &str) -> Result<Value> {
    let captures = compile(pattern, "")?.captures(input);
    Ok(captures
        .and_then(|captures| captures.get(usize::from(captures.len() > 1)))
        .map(|found| found.as_str())
        .into())
}

/// The matches from a character position on. Unlike in `Regex::captures_iter`, an empty match may
/// directly follow another match.
fn matches<'a>(regex: &Regex, input: &'a str, start: usize) -> impl Iterator<Item = Captures<'a>> {
    let mut next = (start - 1 <= input.chars().count()).then(|| string::offset(input, start - 1));
    std::iter::from_fn(move || {
        let captures = regex.captures_at(input, next?)?;
        let found = captures.get_match();
        let step =
            if found.is_empty() { input[found.end()..].chars().next().map(char::len_utf8) } else { Some(0) };
        next = step.map(|step| found.end() + step);
        Some(captures)
    })
}

/// A group of the match that the arguments `(input, pattern, start, n)` pick.
fn find<'a>(a: &'a [Value], flags: &str, group: usize) -> Result<Option<Match<'a>>> {
    let regex = compile(a[1].as_str()?, flags)?;
    let captures =
        matches(&regex, a[0].as_str()?, parameter(a, 2, "start", 1)?).nth(parameter(a, 3, "n", 1)? - 1);
    Ok(captures.and_then(|captures| captures.get(if captures.len() == 1 && group == 1 { 0 } else { group })))
}

/// Replaces one occurrence, or every one if that is 0. Without it the `g` flag decides.
fn replace(a: &[Value], start: usize, occurrence: Option<usize>, flags: &str) -> Result<Value> {
    let (input, regex, template) = (a[0].as_str()?, compile(a[1].as_str()?, flags)?, a[2].as_str()?);
    let (skipped, limit) = match occurrence.unwrap_or(usize::from(!flags.contains('g'))) {
        0 => (0, usize::MAX),
        occurrence => (occurrence - 1, 1),
    };
    let (mut out, mut copied) = (String::new(), 0);
    for captures in matches(&regex, input, start).skip(skipped).take(limit) {
        string::push(&mut out, &input[copied..captures.get_match().start()])?;
        expand(template, &captures, &mut out)?;
        copied = captures.get_match().end();
    }
    string::push(&mut out, &input[copied..])?;
    Ok(out.into())
}

/// Appends a replacement, in which `\1` to `\9` are groups and `\&` is the whole match.
fn expand(mut template: &str, captures: &Captures, out: &mut String) -> Result<()> {
    while let Some((literal, rest)) = template.split_once('\\') {
        let group = |index: u8| captures.get(index.into()).map_or("", |found| found.as_str());
        let expansion;
        (expansion, template) = match rest.as_bytes().first() {
            Some(digit @ b'1'..=b'9') => (group(digit - b'0'), &rest[1..]),
            Some(b'&') => (group(0), &rest[1..]),
            Some(b'\\') => ("\\", &rest[1..]),
            _ => ("\\", rest),
        };
        string::push(out, literal)?;
        string::push(out, expansion)?;
    }
    string::push(out, template)
}

/// Splits at each match, except at an empty one that would make an empty piece.
fn split(a: &[Value], function: &str) -> Result<ValueStream> {
    let regex = compile(a[1].as_str()?, flags(a, 2, function)?)?;
    let input = types::Text::new(a[0].as_str()?);
    let mut next = Some(0);
    Ok(Box::new(std::iter::from_fn(move || {
        let start = next?;
        let found = regex.find_at(&input, start).and_then(|found| match found.end() == start {
            true => regex.find_at(&input, start + input[start..].chars().next()?.len_utf8()),
            false => Some(found),
        });
        let found = found.filter(|found| found.start() < input.len());
        next = found.map(|found| found.end());
        Some(Ok(input[start..found.map_or(input.len(), |found| found.start())].into()))
    })))
}
