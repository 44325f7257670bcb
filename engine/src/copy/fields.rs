//! The fields of a line of text or CSV, with their escapes and quotes: reading them, and writing them.

use std::ops::Range;

use super::options::{Options, Style};
use super::records::bad_format;
use crate::error::Result;

/// The control characters that the text format writes as a backslash and a letter.
const ESCAPES: [(u8, u8); 6] =
    [(b'b', 8), (b'f', 12), (b'n', b'\n'), (b'r', b'\r'), (b't', b'\t'), (b'v', 11)];

/// The fields of one line. It keeps its memory from line to line.
#[derive(Default)]
pub struct Fields {
    bytes: Vec<u8>,
    /// Where each field is in `bytes`, and whether it was written as the NULL marker.
    fields: Vec<(Range<usize>, bool)>,
}

impl Fields {
    pub fn len(&self) -> usize {
        self.fields.len()
    }

    /// A field's content, and whether it was written as the NULL marker.
    pub fn get(&self, index: usize) -> Option<(&[u8], bool)> {
        self.fields.get(index).map(|(range, is_null)| (&self.bytes[range.clone()], *is_null))
    }

    pub fn split(&mut self, mut line: &[u8], options: &Options) -> Result<()> {
        self.bytes.clear();
        self.fields.clear();
        loop {
            let start = self.bytes.len();
            let length = match options.style {
                Style::Csv => self.read_csv(line, options)?,
                _ => self.read_text(line, options.delimiter),
            };
            self.fields.push((start..self.bytes.len(), &line[..length] == options.null.as_bytes()));
            match line.get(length + 1..) {
                Some(rest) => line = rest,
                None => return Ok(()),
            }
        }
    }

    /// Reads one field, and returns how much of the line it took up.
    fn read_text(&mut self, line: &[u8], delimiter: u8) -> usize {
        let mut rest = line;
        loop {
            let plain =
                rest.iter().position(|byte| *byte == delimiter || *byte == b'\\').unwrap_or(rest.len());
            self.bytes.extend_from_slice(&rest[..plain]);
            let (byte, length) = match &rest[plain..] {
                [b'\\', digits @ ..] if let Some(number) = leading_number(digits, 8, 3) => {
                    (number.0, 1 + number.1)
                }
                [b'\\', b'x', digits @ ..] if let Some(number) = leading_number(digits, 16, 2) => {
                    (number.0, 2 + number.1)
                }
                [b'\\', next, ..] => {
                    (ESCAPES.iter().find(|(letter, _)| letter == next).map_or(*next, |pair| pair.1), 2)
                }
                [b'\\'] => return line.len(),
                unread => return line.len() - unread.len(),
            };
            self.bytes.push(byte);
            rest = &rest[plain + length..];
        }
    }

    fn read_csv(&mut self, line: &[u8], options: &Options) -> Result<usize> {
        let Options { delimiter, quote, escape, .. } = *options;
        let (mut rest, mut is_quoted) = (line, false);
        loop {
            rest = match rest {
                [] if is_quoted => return Err(bad_format("unterminated CSV quoted field")),
                [] => return Ok(line.len()),
                [first, ..] if !is_quoted && *first == delimiter => return Ok(line.len() - rest.len()),
                [first, next, after @ ..]
                    if is_quoted && *first == escape && (*next == quote || *next == escape) =>
                {
                    self.bytes.push(*next);
                    after
                }
                [first, after @ ..] if *first == quote => {
                    is_quoted = !is_quoted;
                    after
                }
                [first, after @ ..] => {
                    self.bytes.push(*first);
                    after
                }
            };
        }
    }
}

/// The low byte of the number that `text` starts with, and how many digits it has.
fn leading_number(text: &[u8], radix: u32, max_digits: usize) -> Option<(u8, usize)> {
    let digits = text.iter().take(max_digits).map_while(|byte| char::from(*byte).to_digit(radix));
    let (number, count) = digits.fold((0, 0), |(number, count), digit| (number * radix + digit, count + 1));
    (count > 0).then_some((number as u8, count))
}

/// Appends a field that is not NULL. `is_alone` says that its line has no other.
pub fn write(field: &[u8], options: &Options, force_quote: bool, is_alone: bool, line: &mut Vec<u8>) {
    let Options { style, delimiter, quote, escape, .. } = *options;
    if style == Style::Text {
        for &byte in field {
            match byte {
                8..=13 => {
                    line.extend(ESCAPES.iter().filter(|pair| pair.1 == byte).flat_map(|pair| [b'\\', pair.0]))
                }
                _ if byte == b'\\' || byte == delimiter => line.extend([b'\\', byte]),
                _ => line.push(byte),
            }
        }
        return;
    }
    let could_mislead = field == options.null.as_bytes()
        || is_alone && field == b"\\."
        || field.iter().any(|byte| [delimiter, quote, b'\n', b'\r'].contains(byte));
    if !force_quote && !could_mislead {
        return line.extend_from_slice(field);
    }
    line.push(quote);
    for &byte in field {
        line.extend((byte == quote || byte == escape).then_some(escape));
        line.push(byte);
    }
    line.push(quote);
}
