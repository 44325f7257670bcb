//! Splitting the text of a date, a time or an interval into pieces, before any has a meaning.

use smallvec::SmallVec;

use super::{MICROS_PER_SECOND, overflow};
use crate::error::{Error, SqlState};
use crate::types::text;

const MAX_TOKENS: usize = 25;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Token<'a> {
    /// Digits with at most one point: `12`, `1.5`, `.5`.
    Number(&'a str),
    /// Digits with colons: `04:05:06.789`.
    Clock(&'a str),
    /// Parts joined by punctuation: `1999-01-08`, `8/jan/99`, and also `america/new_york`.
    Joined(&'a str),
    /// A sign, then digits with any colons, points and dashes: an offset, or a signed quantity.
    Signed {
        negative: bool,
        body: &'a str,
    },
    Word(&'a str),
}

/// Why text is not a date, a time or an interval.
#[derive(Clone, Debug)]
pub(super) enum Fault {
    Syntax,
    FieldRange,
    /// A month or a day so far out that the two may have been swapped.
    FieldOrder,
    OffsetRange,
    Other(Error),
}

pub(super) type Parsed<T> = Result<T, Fault>;

impl Fault {
    pub fn into_error(self, type_name: &str, input: &str) -> Error {
        let field_range = || overflow(format!("date/time field value out of range: \"{input}\""));
        match self {
            Self::Syntax => Error::new(
                SqlState::INVALID_DATETIME_FORMAT,
                format!("invalid input syntax for type {type_name}: \"{input}\""),
            ),
            Self::FieldRange => field_range(),
            Self::FieldOrder => {
                field_range().with_hint("Perhaps you need a different \"datestyle\" setting.")
            }
            Self::OffsetRange => Error::new(
                SqlState::INVALID_TIME_ZONE_DISPLACEMENT_VALUE,
                format!("time zone displacement out of range: \"{input}\""),
            ),
            Self::Other(error) => error,
        }
    }
}

/// Splits lower-case text. `is_keyword` picks the words that a digit may follow directly, such as the
/// `t` of ISO 8601; after any other word a digit continues the name of a zone.
pub(super) fn split(input: &str, is_keyword: fn(&str) -> bool) -> Parsed<SmallVec<[Token<'_>; 8]>> {
    let mut tokens = SmallVec::new();
    let mut rest = input;
    loop {
        rest = rest.trim_start_matches(|c: char| {
            text::is_space(c) || (c.is_ascii_punctuation() && !"+-.".contains(c))
        });
        let token;
        (token, rest) = match rest.as_bytes().first() {
            None => return Ok(tokens),
            Some(_) if tokens.len() == MAX_TOKENS => return Err(Fault::Syntax),
            Some(b'0'..=b'9') => starting_with_digit(rest),
            Some(b'a'..=b'z') => starting_with_letter(rest, is_keyword),
            Some(b'.') => cut(rest, run_end(rest, 1, |byte| byte.is_ascii_digit()), Token::Number),
            Some(sign @ (b'+' | b'-')) => {
                let unsigned = rest[1..].trim_start_matches(text::is_space);
                if !unsigned.starts_with(|first: char| first.is_ascii_digit()) {
                    return Err(Fault::Syntax);
                }
                let end = run_end(unsigned, 0, |byte| byte.is_ascii_digit() || b":.-".contains(&byte));
                cut(unsigned, end, |body| Token::Signed { negative: *sign == b'-', body })
            }
            Some(_) => return Err(Fault::Syntax),
        };
        tokens.push(token);
    }
}

/// Where the run of accepted bytes from `start` ends. Only ASCII may be accepted.
fn run_end(input: &str, start: usize, accept: impl Fn(u8) -> bool) -> usize {
    start + input.bytes().skip(start).take_while(|byte| accept(*byte)).count()
}

fn cut<'a>(input: &'a str, end: usize, kind: impl FnOnce(&'a str) -> Token<'a>) -> (Token<'a>, &'a str) {
    (kind(&input[..end]), &input[end..])
}

fn starting_with_digit(input: &str) -> (Token<'_>, &str) {
    let digits_end = |start| run_end(input, start, |byte| byte.is_ascii_digit());
    let end = digits_end(0);
    match input.as_bytes().get(end) {
        Some(b':') => cut(
            input,
            run_end(input, end, |byte| byte.is_ascii_digit() || b":.".contains(&byte)),
            Token::Clock,
        ),
        Some(&joint @ (b'-' | b'/' | b'.')) => {
            let second_end = digits_end(end + 1);
            if second_end == end + 1 {
                cut(
                    input,
                    run_end(input, end, |byte| byte.is_ascii_alphanumeric() || byte == joint),
                    Token::Joined,
                )
            } else if input.as_bytes().get(second_end) == Some(&joint) {
                cut(input, run_end(input, end, |byte| byte.is_ascii_digit() || byte == joint), Token::Joined)
            } else {
                cut(input, second_end, if joint == b'.' { Token::Number } else { Token::Joined })
            }
        }
        _ => cut(input, end, Token::Number),
    }
}

fn starting_with_letter(input: &str, is_keyword: fn(&str) -> bool) -> (Token<'_>, &str) {
    let end = run_end(input, 0, |byte| byte.is_ascii_alphabetic());
    let continues = match input.as_bytes().get(end) {
        Some(b'-' | b'/' | b'.') => true,
        Some(b'+' | b'0'..=b'9') => !is_keyword(&input[..end]),
        _ => false,
    };
    if !continues {
        return cut(input, end, Token::Word);
    }
    cut(
        input,
        run_end(input, end, |byte| byte.is_ascii_alphanumeric() || b"+-/_.:".contains(&byte)),
        Token::Joined,
    )
}

/// Reads digits, and nothing else.
pub(super) fn integer(digits: &str) -> Parsed<i64> {
    if text::is_digits(digits) { digits.parse().map_err(|_| Fault::FieldRange) } else { Err(Fault::Syntax) }
}

/// Splits `12.5` into `12` and 0.5.
pub(super) fn split_fraction(number: &str) -> Parsed<(&str, Option<f64>)> {
    match number.find('.').map(|point| number.split_at(point)) {
        None => Ok((number, None)),
        Some((whole, ".")) => Ok((whole, Some(0.0))),
        Some((whole, fraction)) if text::is_digits(&fraction[1..]) => Ok((whole, fraction.parse().ok())),
        Some(_) => Err(Fault::Syntax),
    }
}

pub(super) fn fraction_micros(fraction: Option<f64>) -> i64 {
    (fraction.unwrap_or(0.0) * MICROS_PER_SECOND as f64).round_ties_even() as i64
}

/// Reads `h:m`, `h:m:s[.f]` or `m:s.f` as hours, and the microseconds past the hour. `minutes_first`
/// makes two fields `m:s` even without a fraction.
pub(super) fn clock(token: &str, minutes_first: bool) -> Parsed<(i64, i64)> {
    let (whole, fraction) = split_fraction(token)?;
    let mut fields = whole.split(':').map(|field| if field.is_empty() { Ok(0) } else { integer(field) });
    let (hours, minutes, seconds) = match [fields.next(), fields.next(), fields.next(), fields.next()] {
        [Some(minutes), Some(seconds), None, _] if minutes_first || fraction.is_some() => {
            (0, minutes?, seconds?)
        }
        [Some(hours), Some(minutes), seconds, None] => (hours?, minutes?, seconds.unwrap_or(Ok(0))?),
        _ => return Err(Fault::Syntax),
    };
    if minutes > 59 || seconds > 60 {
        return Err(Fault::FieldRange);
    }
    Ok((hours, (minutes * 60 + seconds) * MICROS_PER_SECOND + fraction_micros(fraction)))
}
