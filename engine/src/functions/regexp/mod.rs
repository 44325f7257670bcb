//! Regular expressions, and SIMILAR TO, which is rewritten into one.
//!
//! A search takes time linear in the input, unless the pattern has back references or lookaround.

mod backtrack;
mod search;
mod similar;
mod syntax;

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use self::search::{Found, Pattern};
use super::registry::Registry;
use super::string::{self, optional_int};
use super::{CallContext, array, like};
use crate::error::{Error, Result};
use crate::types::Type::{Bool, Char, Int4, Name, Text};
use crate::types::array::{MAX_ELEMENTS, too_large};
use crate::types::{Type, Value};

const CACHED_PATTERNS: usize = 32;

struct Compiled {
    pattern: String,
    flags: String,
    regex: Rc<Pattern>,
}

thread_local! {
    /// The latest patterns, newest first, since a statement tends to apply one to every row.
    static CACHE: RefCell<Vec<Compiled>> = const { RefCell::new(Vec::new()) };
}

pub(super) fn compile(pattern: &str, flags: &str) -> Result<Rc<Pattern>> {
    CACHE.with_borrow_mut(|cache| {
        if let Some(found) = cache.iter().find(|cached| cached.pattern == pattern && cached.flags == flags) {
            return Ok(found.regex.clone());
        }
        let regex = Rc::new(Pattern::new(pattern, flags)?);
        cache.truncate(CACHED_PATTERNS - 1);
        cache.insert(0, Compiled { pattern: pattern.into(), flags: flags.into(), regex: regex.clone() });
        Ok(regex)
    })
}

pub(super) fn register(r: &mut Registry) {
    for ty in [Text, Char, Name] {
        r.scalar("~", &[ty, Text], Bool, |a, context| Ok(is_match(a, "", context)?.into()));
        r.scalar("!~", &[ty, Text], Bool, |a, context| Ok((!is_match(a, "", context)?).into()));
        r.scalar("~*", &[ty, Text], Bool, |a, context| Ok(is_match(a, "i", context)?.into()));
        r.scalar("!~*", &[ty, Text], Bool, |a, context| Ok((!is_match(a, "i", context)?).into()));
    }
    r.optional("similar_to_escape", (&[Text, Text], 1), Text, |a, _| Ok(similar(a)?.into()));
    r.scalar("substring", &[Text; 2], Text, |a, context| {
        first_group(a[0].as_str()?, a[1].as_str()?, context)
    });
    r.scalar("substring", &[Text; 3], Text, |a, context| {
        first_group(a[0].as_str()?, &similar(&a[1..])?, context)
    });
    r.optional("regexp_like", (&[Text, Text, Text], 2), Bool, |a, context| {
        Ok(is_match(a, flags(a, 2, "regexp_like")?, context)?.into())
    });
    r.optional("regexp_count", (&[Text, Text, Int4, Text], 2), Int4, |a, context| {
        let mut all = matches(a, flags(a, 3, "regexp_count")?, parameter(a, 2, "start", 1)?, context)?;
        all.try_fold(0, |count, found| found.map(|_| count + 1)).map(Value::Int)
    });
    r.optional("regexp_substr", (&[Text, Text, Int4, Int4, Text, Int4], 2), Text, |a, context| {
        let found = find(a, flags(a, 4, "regexp_substr")?, parameter(a, 5, "subexpr", 0)?, context)?;
        Ok(part(a[0].as_str()?, found).into())
    });
    r.optional("regexp_instr", (&[Text, Text, Int4, Int4, Int4, Text, Int4], 2), Int4, |a, context| {
        let (input, wants_end) = (a[0].as_str()?, parameter(a, 4, "endoption", 0)?);
        if wants_end > 1 {
            return Err(invalid_parameter("endoption", wants_end as i64));
        }
        let found = find(a, flags(a, 5, "regexp_instr")?, parameter(a, 6, "subexpr", 0)?, context)?;
        let offset = found.map(|found| if wants_end == 1 { found.end } else { found.start });
        Ok(offset.map_or(0, |offset| string::length(&input[..offset]) + 1).into())
    });
    r.optional("regexp_replace", (&[Text, Text, Text, Text], 3), Text, |a, context| {
        replace(a, 1, None, a.get(3).map_or(Ok(""), Value::as_str)?, context)
    });
    r.optional("regexp_replace", (&[Text, Text, Text, Int4, Int4, Text], 4), Text, |a, context| {
        let occurrence = a.get(4).map(|_| parameter(a, 4, "n", 0)).transpose()?;
        replace(a, parameter(a, 3, "start", 1)?, occurrence, a.get(5).map_or(Ok(""), Value::as_str)?, context)
    });
    for count in [2, 3] {
        r.set("regexp_split_to_table", &[Text; 3][..count], Text, |a, context| {
            split(a, "regexp_split_to_table", context).map(array::stream)
        });
        r.set("regexp_matches", &[Text; 3][..count], Type::TEXT_ARRAY, |a, context| {
            let (input, flags) = (a[0].as_str()?, a.get(2).map_or(Ok(""), Value::as_str)?);
            let all =
                matches(a, flags, 1, context)?.take(if flags.contains('g') { MAX_ELEMENTS + 1 } else { 1 });
            let rows: Vec<_> = all.map(|found| groups(input, &found?)).collect::<Result<_>>()?;
            if rows.len() > MAX_ELEMENTS { Err(too_large()) } else { Ok(array::stream(rows)) }
        });
    }
    r.optional("regexp_split_to_array", (&[Text; 3], 2), Type::TEXT_ARRAY, |a, context| {
        Value::list(split(a, "regexp_split_to_array", context)?)
    });
    r.optional("regexp_match", (&[Text; 3], 2), Type::TEXT_ARRAY, |a, context| {
        let first = matches(a, flags(a, 2, "regexp_match")?, 1, context)?.next();
        first.map_or(Ok(Value::Null), |found| groups(a[0].as_str()?, &found?))
    });
}

fn part(input: &str, range: Option<Range<usize>>) -> Option<&str> {
    input.get(range?)
}

/// What each group matched or, if there are none, the whole match.
fn groups(input: &str, found: &Found) -> Result<Value> {
    string::check_size(
        found.numbers().filter_map(|number| found.group(number)).map(|group| group.len()).sum(),
    )?;
    Value::list(found.numbers().map(|number| part(input, found.group(number))))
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

fn is_match(a: &[Value], flags: &str, context: &mut dyn CallContext) -> Result<bool> {
    compile(a[1].as_str()?, flags)?.is_match(a[0].as_str()?, context)
}

fn similar(a: &[Value]) -> Result<String> {
    let escape = like::escape_character(a.get(1).map_or(Ok("\\"), Value::as_str)?.chars())?;
    similar::translate(a[0].as_str()?, escape)
}

fn first_group(input: &str, pattern: &str, context: &mut dyn CallContext) -> Result<Value> {
    let found = compile(pattern, "")?.find(input, 0, context)?;
    Ok(found.and_then(|found| part(input, found.group(found.numbers().start))).into())
}

/// The matches of the second argument in the first, from a character position on. An empty match may directly
/// follow another match.
fn matches(
    a: &[Value],
    flags: &str,
    start: usize,
    context: &mut dyn CallContext,
) -> Result<impl Iterator<Item = Result<Found>>> {
    let (input, pattern) = (a[0].as_str()?, compile(a[1].as_str()?, flags)?);
    let mut next =
        (start == 1 || start - 1 <= input.chars().count()).then(|| string::offset(input, start - 1));
    Ok(std::iter::from_fn(move || {
        let found = pattern.find(input, next.take()?, context).transpose()?;
        Some(found.inspect(|found| {
            let whole = found.whole();
            let step = if whole.is_empty() {
                input[whole.end..].chars().next().map(char::len_utf8)
            } else {
                Some(0)
            };
            next = step.map(|step| whole.end + step);
        }))
    }))
}

/// Leaves out the first `count` matches, but no error.
fn after(count: usize, all: impl Iterator<Item = Result<Found>>) -> impl Iterator<Item = Result<Found>> {
    all.enumerate().filter(move |(index, found)| *index >= count || found.is_err()).map(|(_, found)| found)
}

/// A group of the match that the arguments `(input, pattern, start, n)` pick.
fn find(
    a: &[Value],
    flags: &str,
    group: usize,
    context: &mut dyn CallContext,
) -> Result<Option<Range<usize>>> {
    let all = matches(a, flags, parameter(a, 2, "start", 1)?, context)?;
    let found = after(parameter(a, 3, "n", 1)? - 1, all).next().transpose()?;
    Ok(found.and_then(|found| found.group(if group == 1 { found.numbers().start } else { group })))
}

/// Replaces one occurrence, or every one if that is 0. Without it the `g` flag decides.
fn replace(
    a: &[Value],
    start: usize,
    occurrence: Option<usize>,
    flags: &str,
    context: &mut dyn CallContext,
) -> Result<Value> {
    let (input, template) = (a[0].as_str()?, a[2].as_str()?);
    let (skipped, limit) = match occurrence.unwrap_or(usize::from(!flags.contains('g'))) {
        0 => (0, usize::MAX),
        occurrence => (occurrence - 1, 1),
    };
    let (mut out, mut copied) = (String::new(), 0);
    for found in after(skipped, matches(a, flags, start, context)?).take(limit) {
        let found = found?;
        string::push(&mut out, &input[copied..found.whole().start])?;
        expand(template, input, &found, &mut out)?;
        copied = found.whole().end;
    }
    string::push(&mut out, &input[copied..])?;
    Ok(out.into())
}

/// Appends a replacement, in which `\1` to `\9` are groups and `\&` is the whole match.
fn expand(mut template: &str, input: &str, found: &Found, out: &mut String) -> Result<()> {
    while let Some((literal, rest)) = template.split_once('\\') {
        let group = |index: u8| part(input, found.group(index.into())).unwrap_or_default();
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
fn split(a: &[Value], function: &str, context: &mut dyn CallContext) -> Result<Vec<Value>> {
    let (input, mut pieces, mut start) = (a[0].as_str()?, Vec::new(), 0);
    for found in matches(a, flags(a, 2, function)?, 1, context)? {
        let separator = found?.whole();
        if pieces.len() == MAX_ELEMENTS {
            return Err(too_large());
        } else if separator.start < input.len() && separator.end > start {
            pieces.push(input[start..separator.start].into());
            start = separator.end;
        }
    }
    pieces.push(input[start..].into());
    Ok(pieces)
}
