//! LIKE and ILIKE. Patterns escape with a backslash; `like_escape` rewrites those that use another.

use super::CallContext;
use super::registry::Registry;
use super::string::{lower, raw_bytes};
use crate::error::{Error, Result, SqlState};
use crate::types::Type::{Bool, Bytea, Char, Name, Text};
use crate::types::{self, Value};

pub(super) fn register(r: &mut Registry) {
    for pair in [[Text, Text], [Char, Text], [Name, Text], [Bytea, Bytea]] {
        r.scalar("~~", &pair, Bool, |a, context| Ok(like(a, context)?.into()));
        r.scalar("!~~", &pair, Bool, |a, context| Ok((!like(a, context)?).into()));
    }
    for ty in [Text, Char, Name] {
        r.scalar("~~*", &[ty, Text], Bool, |a, context| Ok(ilike(a, context)?.into()));
        r.scalar("!~~*", &[ty, Text], Bool, |a, context| Ok((!ilike(a, context)?).into()));
    }
    r.scalar("like_escape", &[Text, Text], Text, |a, _| {
        let escape = escape_character(a[1].as_str()?.chars())?;
        Ok(with_backslashes(a[0].as_str()?.chars(), escape).into_iter().collect::<String>().into())
    });
    r.scalar("like_escape", &[Bytea, Bytea], Bytea, |a, _| {
        let escape = escape_character(a[1].as_bytes()?.iter().copied())?;
        Ok(with_backslashes(a[0].as_bytes()?.iter().copied(), escape).into())
    });
}

/// What every string that matches a LIKE pattern starts with.
pub fn like_prefix(pattern: &str) -> String {
    let mut characters = pattern.chars();
    std::iter::from_fn(|| match characters.next()? {
        '%' | '_' => None,
        '\\' => characters.next(),
        literal => Some(literal),
    })
    .collect()
}

/// Reads an ESCAPE clause, which may be empty.
pub(super) fn escape_character<T>(mut clause: impl Iterator<Item = T>) -> Result<Option<T>> {
    match (clause.next(), clause.next()) {
        (escape, None) => Ok(escape),
        _ => Err(Error::new(SqlState::INVALID_ESCAPE_SEQUENCE, "invalid escape string")
            .with_hint("Escape string must be empty or one character.")),
    }
}

fn with_backslashes<T: Copy + Eq + From<u8>>(
    mut pattern: impl Iterator<Item = T>,
    escape: Option<T>,
) -> Vec<T> {
    let backslash = T::from(b'\\');
    let mut rewritten = Vec::new();
    while let Some(item) = pattern.next() {
        if Some(item) == escape {
            rewritten.extend([backslash].into_iter().chain(pattern.next()));
        } else {
            rewritten.extend((item == backslash).then_some(backslash).into_iter().chain([item]));
        }
    }
    rewritten
}

fn like(a: &[Value], context: &mut dyn CallContext) -> Result<bool> {
    matches(raw_bytes(&a[0])?, raw_bytes(&a[1])?, !matches!(a[0], Value::Bytea(_)), context)
}

fn ilike(a: &[Value], context: &mut dyn CallContext) -> Result<bool> {
    let folded =
        |value: &Value| value.as_str().map(|string| string.chars().map(lower).collect::<types::Text>());
    matches(folded(&a[0])?.as_bytes(), folded(&a[1])?.as_bytes(), true, context)
}

/// On a mismatch only the latest `%` needs to take another character, so there is no recursion.
fn matches(
    mut input: &[u8],
    mut pattern: &[u8],
    is_utf8: bool,
    context: &mut dyn CallContext,
) -> Result<bool> {
    let width = |first: u8| if is_utf8 { first.leading_ones().max(1) as usize } else { 1 };
    // The input that the latest `%` has not yet taken, and the pattern after it.
    let mut retry: Option<(&[u8], &[u8])> = None;
    loop {
        (input, pattern) = match (input, pattern) {
            (_, [b'%']) | ([], []) => return Ok(true),
            (_, [b'%', rest @ ..]) => *retry.insert((input, rest)),
            ([], _) => return Ok(false),
            (_, [b'\\']) => {
                let message = "LIKE pattern must not end with escape character";
                return Err(Error::new(SqlState::INVALID_ESCAPE_SEQUENCE, message));
            }
            ([first, ..], [b'_', rest @ ..]) => (&input[width(*first)..], rest),
            ([first, tail @ ..], [b'\\', literal, rest @ ..]) if first == literal => (tail, rest),
            ([first, tail @ ..], [literal, rest @ ..]) if first == literal && *literal != b'\\' => {
                (tail, rest)
            }
            _ => {
                let Some((untaken @ [first, ..], rest)) = retry else { return Ok(false) };
                // Only a match that got somewhere can add up to a long time.
                if untaken.len() != input.len() {
                    context.tick()?;
                }
                *retry.insert((&untaken[width(*first)..], rest))
            }
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_stops_at_the_first_wildcard() {
        assert_eq!(["ab%c", "a\\%_", "_a", "é"].map(like_prefix), ["ab", "a%", "", "é"]);
    }
}
