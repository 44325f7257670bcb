//! The two text forms of `bytea`: hexadecimal, and escapes for whatever is not printable.

use super::Type;
use crate::error::{Error, Result, SqlState};

pub(super) fn parse(input: &str) -> Result<Vec<u8>> {
    input.strip_prefix("\\x").map_or_else(|| parse_escaped(input), parse_hex)
}

/// Reads pairs of hexadecimal digits, with any white space between pairs.
pub fn parse_hex(input: &str) -> Result<Vec<u8>> {
    let digit = |character: char| {
        let invalid = || Error::invalid_parameter(format!("invalid hexadecimal digit: \"{character}\""));
        character.to_digit(16).map(|digit| digit as u8).ok_or_else(invalid)
    };
    let odd = || Error::invalid_parameter("invalid hexadecimal data: odd number of digits");
    let mut bytes = Vec::with_capacity(input.len() / 2);
    let mut characters = input.chars();
    while let Some(high) = characters.find(|character| !matches!(character, ' ' | '\t' | '\n' | '\r')) {
        bytes.push(digit(high)? << 4 | digit(characters.next().ok_or_else(odd)?)?);
    }
    Ok(bytes)
}

pub fn parse_escaped(input: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(input.len());
    let mut rest = input.as_bytes();
    loop {
        let byte;
        (byte, rest) = match rest {
            [] => return Ok(bytes),
            [b'\\', b'\\', rest @ ..] => (b'\\', rest),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [b'\\', ..] => {
                let message = format!("invalid input syntax for type {}", Type::Bytea);
                return Err(Error::new(SqlState::INVALID_TEXT_REPRESENTATION, message));
            }
            [byte, rest @ ..] => (*byte, rest),
        };
        bytes.push(byte);
    }
}

pub fn write_hex(bytes: &[u8], out: &mut Vec<u8>) {
    let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
    out.extend(bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 0xf)]));
}

/// Writes in octal each byte that `is_plain` rejects.
pub fn write_escaped(bytes: &[u8], is_plain: fn(u8) -> bool, out: &mut Vec<u8>) {
    for &byte in bytes {
        match byte {
            b'\\' => out.extend_from_slice(b"\\\\"),
            _ if is_plain(byte) => out.push(byte),
            _ => out.extend([b'\\', b'0' + (byte >> 6), b'0' + (byte >> 3 & 7), b'0' + (byte & 7)]),
        }
    }
}
