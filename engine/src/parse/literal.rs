//! The values of string literals and identifiers.

use std::borrow::Cow;

use super::lexer::{Kind, Lexeme, continuation_length};
use crate::error::{Error, Result, SqlState};
use crate::types::text;

const MAX_IDENTIFIER_BYTES: usize = 63;

/// The name that a word stands for.
pub fn identifier(lexeme: &Lexeme) -> String {
    let mut name = match lexeme.kind {
        Kind::QuotedWord => lexeme.text[1..lexeme.text.len() - 1].replace("\"\"", "\""),
        _ => lexeme.text.to_ascii_lowercase(),
    };
    name.truncate(name.floor_char_boundary(MAX_IDENTIFIER_BYTES));
    name
}

/// The contents of a string literal of any kind.
pub fn string(kind: Kind, text: &str) -> Result<Cow<'_, str>> {
    if kind == Kind::DollarString {
        let delimiter_length = text[1..].find('$').map_or(0, |tag_length| tag_length + 2);
        return Ok(text[delimiter_length..text.len() - delimiter_length].into());
    }
    let body = &text[text.find('\'').map_or(0, |quote| quote + 1)..text.len() - 1];
    let has_escapes = matches!(kind, Kind::EscapeString | Kind::UnicodeString) && body.contains('\\');
    if !has_escapes && !body.contains('\'') {
        return Ok(body.into());
    }
    let mut bytes = Vec::with_capacity(body.len());
    let mut rest = body.as_bytes();
    loop {
        rest = match rest {
            [] => return Ok(text::from_utf8(&bytes)?.to_owned().into()),
            [b'\'', b'\'', rest @ ..] => push(&mut bytes, b'\'', rest),
            [b'\'', rest @ ..] => &rest[continuation_length(rest).unwrap_or(0)..],
            [b'\\', escape @ ..] if kind == Kind::EscapeString => match escape {
                [b'u' | b'U', ..] => push_character(&mut bytes, rest, letter_code_point)?,
                _ => push_byte_escape(&mut bytes, escape),
            },
            [b'\\', b'\\', rest @ ..] if kind == Kind::UnicodeString => push(&mut bytes, b'\\', rest),
            [b'\\', ..] if kind == Kind::UnicodeString => push_character(&mut bytes, rest, bare_code_point)?,
            [byte, rest @ ..] => push(&mut bytes, *byte, rest),
        };
    }
}

fn push<'a>(bytes: &mut Vec<u8>, byte: u8, rest: &'a [u8]) -> &'a [u8] {
    bytes.push(byte);
    rest
}

fn push_byte_escape<'a>(bytes: &mut Vec<u8>, escape: &'a [u8]) -> &'a [u8] {
    let (number, rest) = match escape {
        [] => return escape,
        [b'0'..=b'7', ..] => digits(escape, 8, 3),
        [b'x', digit, ..] if digit.is_ascii_hexdigit() => digits(&escape[1..], 16, 2),
        [b'b', rest @ ..] => (8, rest),
        [b'f', rest @ ..] => (12, rest),
        [b'n', rest @ ..] => (10, rest),
        [b'r', rest @ ..] => (13, rest),
        [b't', rest @ ..] => (9, rest),
        [byte, rest @ ..] => (u32::from(*byte), rest),
    };
    push(bytes, number as u8, rest)
}

/// Reads up to `most` digits.
fn digits(bytes: &[u8], radix: u32, most: usize) -> (u32, &[u8]) {
    let digits = bytes.iter().take(most).map_while(|byte| char::from(*byte).to_digit(radix));
    let (number, count) = digits.fold((0, 0), |(number, count), digit| (number * radix + digit, count + 1));
    (number, &bytes[count..])
}

type CodePoint<'a> = Result<(u32, &'a [u8])>;

fn exact_hex(bytes: &[u8], count: usize) -> Option<(u32, &[u8])> {
    Some(digits(bytes, 16, count)).filter(|(_, rest)| bytes.len() - rest.len() == count)
}

/// `\uXXXX` or `\UXXXXXXXX`.
fn letter_code_point(escape: &[u8]) -> CodePoint<'_> {
    let code_point = match escape {
        [b'\\', b'u', rest @ ..] => exact_hex(rest, 4),
        [b'\\', b'U', rest @ ..] => exact_hex(rest, 8),
        _ => None,
    };
    code_point.ok_or_else(|| Error::new(SqlState::INVALID_ESCAPE_SEQUENCE, "invalid Unicode escape"))
}

/// `\XXXX` or `\+XXXXXX`.
fn bare_code_point(escape: &[u8]) -> CodePoint<'_> {
    let code_point = match escape {
        [b'\\', b'+', rest @ ..] => exact_hex(rest, 6),
        [b'\\', rest @ ..] => exact_hex(rest, 4),
        _ => None,
    };
    code_point.ok_or_else(|| Error::syntax("invalid Unicode escape"))
}

fn push_character<'a>(
    bytes: &mut Vec<u8>,
    escape: &'a [u8],
    read: fn(&[u8]) -> CodePoint<'_>,
) -> Result<&'a [u8]> {
    let (mut code_point, mut rest) = read(escape)?;
    if (0xD800..0xE000).contains(&code_point) {
        let (0xD800..0xDC00, Ok((low @ 0xDC00..0xE000, after))) = (code_point, read(rest)) else {
            return Err(Error::syntax("invalid Unicode surrogate pair"));
        };
        (code_point, rest) = (0x10000 + ((code_point - 0xD800) << 10) + (low - 0xDC00), after);
    }
    let character = char::from_u32(code_point).filter(|character| *character != '\0');
    let character = character.ok_or_else(|| Error::syntax("invalid Unicode escape value"))?;
    bytes.extend(character.encode_utf8(&mut [0; 4]).as_bytes());
    Ok(rest)
}
