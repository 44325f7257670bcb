//! The text form of an array: `{1,NULL,"a b"}`, after `[0:2]=` if a lower bound is not 1.

use super::{Array, Dimension, MAX_ELEMENTS, check_dimension_count, subscript_error, too_large};
use crate::error::{Error, Result, SqlState};
use crate::types::text::is_space;
use crate::types::{Format, Value};

pub fn write(array: &Array, format: &Format, out: &mut Vec<u8>) {
    if array.is_vector {
        for (index, element) in array.elements.iter().enumerate() {
            out.extend((index > 0).then_some(b' '));
            element.write_text(format, out);
        }
        return;
    }
    if array.dimensions.iter().any(|dimension| dimension.lower != 1) {
        out.extend(array.bounds().bytes().chain([b'=']));
    }
    write_level(&array.dimensions, &array.elements, format, out);
}

fn write_level(dimensions: &[Dimension], elements: &[Value], format: &Format, out: &mut Vec<u8>) {
    out.push(b'{');
    if let [outer, inner @ ..] = dimensions {
        for (index, part) in elements.chunks(elements.len() / outer.length).enumerate() {
            out.extend((index > 0).then_some(b','));
            match inner {
                [] => write_element(&part[0], format, out),
                _ => write_level(inner, part, format, out),
            }
        }
    }
    out.push(b'}');
}

fn write_element(element: &Value, format: &Format, out: &mut Vec<u8>) {
    if element.is_null() {
        return out.extend_from_slice(b"NULL");
    }
    let start = out.len();
    element.write_text(format, out);
    let written = &out[start..];
    let is_special = |byte: &u8| b"{},\"\\".contains(byte) || is_space((*byte).into());
    if written.is_empty() || written.eq_ignore_ascii_case(b"null") || written.iter().any(is_special) {
        let written = out.split_off(start);
        out.push(b'"');
        for byte in written {
            out.extend(matches!(byte, b'"' | b'\\').then_some(b'\\'));
            out.push(byte);
        }
        out.push(b'"');
    }
}

pub fn parse(input: &str, parse_element: impl Fn(&str) -> Result<Value>) -> Result<Array> {
    let mut reader = Reader { input, rest: input, lengths: Vec::new(), depth: None, elements: Vec::new() };
    let declared = reader.declared_dimensions()?;
    reader.level(0)?;
    if reader.peek().is_some() {
        return Err(reader.malformed("Junk after closing right brace."));
    }
    let found = reader.lengths.iter().map(|length| Dimension::from_one(length.unwrap_or(0)));
    let dimensions: Vec<_> = match declared.is_empty() {
        true => found.collect(),
        false if declared.iter().map(|declared| declared.length).eq(found.map(|found| found.length)) => {
            declared
        }
        false => return Err(reader.malformed("Specified array dimensions do not match array contents.")),
    };
    let elements = reader.elements.iter().map(|text| text.as_deref().map_or(Ok(Value::Null), &parse_element));
    Array::new(&dimensions, elements.collect::<Result<_>>()?)
}

struct Reader<'a> {
    input: &'a str,
    rest: &'a str,
    /// Of each dimension, once a first run of it has ended.
    lengths: Vec<Option<usize>>,
    /// The level that the elements are at.
    depth: Option<usize>,
    elements: Vec<Option<String>>,
}

impl Reader<'_> {
    fn malformed(&self, detail: impl Into<String>) -> Error {
        Error::new(
            SqlState::INVALID_TEXT_REPRESENTATION,
            format!("malformed array literal: \"{}\"", self.input),
        )
        .with_detail(detail)
    }

    fn unexpected(&self, found: Option<char>) -> Error {
        self.malformed(match found {
            None => "Unexpected end of input.".to_owned(),
            Some(symbol @ ('{' | '}' | ',' | '\\')) => format!("Unexpected \"{symbol}\" character."),
            Some(_) => "Unexpected array element.".to_owned(),
        })
    }

    fn ragged(&self) -> Error {
        self.malformed("Multidimensional arrays must have sub-arrays with matching dimensions.")
    }

    /// The next character that is not a space.
    fn peek(&mut self) -> Option<char> {
        self.rest = self.rest.trim_start_matches(is_space);
        self.rest.chars().next()
    }

    fn take(&mut self, symbol: char) -> bool {
        self.peek() == Some(symbol) && self.next().is_ok()
    }

    fn next(&mut self) -> Result<char> {
        let mut characters = self.rest.chars();
        let next = characters.next().ok_or_else(|| self.unexpected(None))?;
        self.rest = characters.as_str();
        Ok(next)
    }

    fn declared_dimensions(&mut self) -> Result<Vec<Dimension>> {
        let mut dimensions = Vec::new();
        while self.take('[') {
            check_dimension_count(dimensions.len() + 1)?;
            let (bounds, rest) = self
                .rest
                .split_once(']')
                .ok_or_else(|| self.malformed("Missing \"]\" after array dimensions."))?;
            let (lower, upper) = bounds.split_once(':').unwrap_or(("1", bounds));
            let (Ok(lower), Ok(upper)) = (lower.parse::<i32>(), upper.parse::<i32>()) else {
                return Err(self.malformed("Missing array dimension value."));
            };
            if upper < lower {
                return Err(subscript_error("upper bound cannot be less than lower bound"));
            }
            dimensions.push(Dimension::between(lower.into(), upper.into()));
            self.rest = rest;
        }
        if !dimensions.is_empty() && !self.take('=') {
            return Err(self.malformed("Missing \"=\" after array dimensions."));
        } else if self.peek() != Some('{') {
            return Err(self.malformed("Array value must start with \"{\" or dimension information."));
        }
        Ok(dimensions)
    }

    /// Reads from an opening brace to its partner.
    fn level(&mut self, depth: usize) -> Result<()> {
        check_dimension_count(depth + 1)?;
        self.next()?;
        if self.lengths.len() == depth {
            self.lengths.push(None);
        }
        let mut length = 0;
        while !self.take('}') {
            if length > 0 && !self.take(',') {
                let found = self.peek();
                return Err(self.unexpected(found));
            }
            if self.peek() == Some('{') {
                self.level(depth + 1)?;
            } else if *self.depth.get_or_insert(depth) == depth {
                self.element()?;
            } else {
                return Err(self.ragged());
            }
            length += 1;
        }
        if length == 0 && depth > 0 {
            return Err(self.unexpected(Some('}')));
        }
        let is_even = *self.lengths[depth].get_or_insert(length) == length
            && self.depth.is_none_or(|depth| depth + 1 == self.lengths.len());
        if is_even { Ok(()) } else { Err(self.ragged()) }
    }

    fn element(&mut self) -> Result<()> {
        if self.elements.len() == MAX_ELEMENTS {
            return Err(too_large());
        }
        let mut text = String::new();
        if self.take('"') {
            loop {
                match self.next()? {
                    '"' => break,
                    '\\' => text.push(self.next()?),
                    character => text.push(character),
                }
            }
            self.elements.push(Some(text));
            return Ok(());
        }
        // Trailing spaces are dropped unless they are escaped.
        let mut escaped_bytes = 0;
        while !self.rest.starts_with([',', '}']) {
            match self.next()? {
                found @ ('{' | '"') => return Err(self.unexpected(Some(found))),
                '\\' => {
                    text.push(self.next()?);
                    escaped_bytes = text.len();
                }
                character => text.push(character),
            }
        }
        text.truncate(text.trim_end_matches(is_space).len().max(escaped_bytes));
        if text.is_empty() {
            return Err(self.unexpected(self.rest.chars().next()));
        }
        self.elements.push(Some(text).filter(|text| escaped_bytes > 0 || !text.eq_ignore_ascii_case("null")));
        Ok(())
    }
}
