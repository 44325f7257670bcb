//! A row as a value, and its text form: `(1,,"a b")`, where nothing at all is NULL.

use std::sync::Arc;

use super::text::is_space;
use super::{Format, FullType, MAX_VALUE_BYTES, Value, text};
use crate::error::{Error, Result, SqlState};

/// The names and types of its fields belong to its [`Type`](super::Type).
#[derive(Clone, Debug)]
pub struct Record {
    fields: Arc<[Value]>,
    weight_bytes: usize,
}

impl Record {
    /// Each level of nesting can double the quotes in the text form, so it counts double. That bounds the
    /// depth as well as the size.
    pub fn new(fields: Vec<Value>) -> Result<Self> {
        let weight_bytes =
            fields.iter().map(Value::weight_bytes).fold(1, usize::saturating_add).saturating_mul(2);
        if weight_bytes > 2 * MAX_VALUE_BYTES {
            return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, "row is too big, or nested too deeply"));
        }
        Ok(Self { fields: fields.into(), weight_bytes })
    }

    pub fn fields(&self) -> &[Value] {
        &self.fields
    }

    pub(super) fn weight_bytes(&self) -> usize {
        self.weight_bytes
    }

    pub(super) fn write_text(&self, format: &Format, out: &mut Vec<u8>) {
        out.push(b'(');
        for (index, field) in self.fields.iter().enumerate() {
            out.extend((index > 0).then_some(b','));
            let start = out.len();
            field.write_text(format, out);
            let is_special = |byte: &u8| b"(),\"\\".contains(byte) || is_space((*byte).into());
            if (out.len() == start && !field.is_null()) || out[start..].iter().any(is_special) {
                let written = out.split_off(start);
                out.push(b'"');
                for byte in written {
                    out.extend(matches!(byte, b'"' | b'\\').then_some(byte));
                    out.push(byte);
                }
                out.push(b'"');
            }
        }
        out.push(b')');
    }

    pub(super) fn parse(types: &[(String, FullType)], input: &str, format: &Format) -> Result<Self> {
        let malformed = |detail: &str| {
            Error::new(
                SqlState::INVALID_TEXT_REPRESENTATION,
                format!("malformed record literal: \"{input}\""),
            )
            .with_detail(detail)
        };
        let mut rest = input.trim_start_matches(is_space).chars().peekable();
        rest.next_if_eq(&'(').ok_or_else(|| malformed("Missing left parenthesis."))?;
        let mut fields = Vec::new();
        for (_, ty) in types {
            if !fields.is_empty() {
                rest.next_if_eq(&',').ok_or_else(|| malformed("Too few columns."))?;
            }
            let (mut field, mut is_quoted) = (None::<String>, false);
            while is_quoted || !matches!(rest.peek(), Some(',' | ')')) {
                let field = field.get_or_insert_default();
                match rest.next().ok_or_else(|| malformed("Unexpected end of input."))? {
                    '\\' => field.extend(rest.next()),
                    '"' if is_quoted && rest.next_if_eq(&'"').is_some() => field.push('"'),
                    '"' => is_quoted = !is_quoted,
                    character => field.push(character),
                }
            }
            fields.push(field.map_or(Ok(Value::Null), |field| text::parse(*ty, &field, format))?);
        }
        rest.next_if_eq(&')').ok_or_else(|| malformed("Too many columns."))?;
        if rest.all(is_space) { Self::new(fields) } else { Err(malformed("Junk after right parenthesis.")) }
    }
}

/// PostgreSQL cannot read a row whose type it is not told either.
pub(super) fn anonymous_input() -> Error {
    Error::new(SqlState::FEATURE_NOT_SUPPORTED, "input of anonymous composite types is not implemented")
}
