//! JSON. A `json` value is text that has been checked, and a `jsonb` value is a [`Json`] tree.
//!
//! Neither is ever nested deeper than [`MAX_DEPTH`], so everything that walks one, dropping included, may
//! recurse. What can deepen a tree makes its value through [`Json::into_checked_value`].

pub mod path;
mod reader;

use std::cmp::Ordering;
use std::sync::Arc;

pub use self::reader::{Kind, Raw};
use super::{MAX_VALUE_BYTES, Numeric, Text, Value};
use crate::error::{Error, Result, SqlState};

pub const MAX_DEPTH: usize = 1000;
/// What each scalar, array and object counts for, beside its text. It bounds their number, and so the tree's memory.
const NODE_WEIGHT_BYTES: usize = 16;

/// The variants are in the order that they sort in. Cloning never allocates.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Json {
    Null,
    String(Text),
    Number(Numeric),
    Bool(bool),
    Array(Arc<[Json]>),
    /// Shorter keys first, then by their bytes, and no key twice.
    Object(Arc<[(Text, Json)]>),
}

pub fn too_deep() -> Error {
    Error::new(SqlState::STATEMENT_TOO_COMPLEX, "stack depth limit exceeded")
        .with_detail(format!("JSON may be nested {MAX_DEPTH} levels deep."))
}

fn too_large() -> Error {
    let message = format!("total size of jsonb exceeds the maximum of {MAX_VALUE_BYTES} bytes");
    Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message)
}

fn key_order(left: &str, right: &str) -> Ordering {
    (left.len(), left).cmp(&(right.len(), right))
}

impl Json {
    pub fn parse(input: &str) -> Result<Self> {
        reader::tree(input)?.into_checked_value()?.as_json().cloned()
    }

    /// Of members that share a key, the last is kept.
    pub fn object(mut members: Vec<(Text, Self)>) -> Self {
        members.reverse();
        members.sort_by(|(left, _), (right, _)| key_order(left, right));
        members.dedup_by(|(later, _), (earlier, _)| later == earlier);
        Self::Object(members.into())
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Null => Kind::Null,
            Self::String(_) => Kind::String,
            Self::Number(_) => Kind::Number,
            Self::Bool(_) => Kind::Boolean,
            Self::Array(_) => Kind::Array,
            Self::Object(_) => Kind::Object,
        }
    }

    pub fn member(&self, key: &str) -> Option<&Self> {
        let Self::Object(members) = self else { return None };
        members.binary_search_by(|(other, _)| key_order(other, key)).ok().map(|position| &members[position].1)
    }

    pub fn into_checked_value(self) -> Result<Value> {
        self.weigh(0, &mut 0)?;
        Ok(self.into())
    }

    pub(super) fn weight_bytes(&self) -> usize {
        let mut weight_bytes = 0;
        self.weigh(0, &mut weight_bytes).map_or(usize::MAX, |()| weight_bytes)
    }

    /// Parts can be shared, so this stops at the limit rather than visit them all.
    fn weigh(&self, depth: usize, weight_bytes: &mut usize) -> Result<()> {
        *weight_bytes += NODE_WEIGHT_BYTES;
        match self {
            Self::Array(_) | Self::Object(_) if depth == MAX_DEPTH => return Err(too_deep()),
            Self::Array(elements) => {
                for element in elements.iter() {
                    element.weigh(depth + 1, weight_bytes)?;
                }
            }
            Self::Object(members) => {
                for (key, value) in members.iter() {
                    *weight_bytes += key.len();
                    value.weigh(depth + 1, weight_bytes)?;
                }
            }
            Self::String(string) => *weight_bytes += string.len(),
            Self::Number(number) => *weight_bytes += number.weight_bytes().saturating_sub(8),
            Self::Null | Self::Bool(_) => {}
        }
        if *weight_bytes > MAX_VALUE_BYTES { Err(too_large()) } else { Ok(()) }
    }

    pub fn to_text(&self) -> String {
        let mut out = Vec::new();
        self.write_text(&mut out);
        String::from_utf8(out).expect("JSON is written as UTF-8")
    }

    pub fn write_text(&self, out: &mut Vec<u8>) {
        match self {
            Self::Null => out.extend_from_slice(b"null"),
            Self::String(string) => write_string(string, out),
            Self::Number(number) => number.write_text(out),
            Self::Bool(truth) => out.extend_from_slice(if *truth { b"true" } else { b"false" }),
            Self::Array(elements) => {
                out.push(b'[');
                for (index, element) in elements.iter().enumerate() {
                    out.extend_from_slice(if index > 0 { b", " } else { b"" });
                    element.write_text(out);
                }
                out.push(b']');
            }
            Self::Object(members) => {
                out.push(b'{');
                for (index, (key, value)) in members.iter().enumerate() {
                    out.extend_from_slice(if index > 0 { b", " } else { b"" });
                    write_string(key, out);
                    out.extend_from_slice(b": ");
                    value.write_text(out);
                }
                out.push(b'}');
            }
        }
    }

    /// In PostgreSQL an empty array sorts before every scalar if it is the whole value, and after if not.
    pub(super) fn sorts_first(&self) -> bool {
        matches!(self, Self::Array(elements) if elements.is_empty())
    }
}

/// Writes a string in quotes.
pub fn write_string(string: &str, out: &mut Vec<u8>) {
    serde_json::to_writer(out, string).expect("a Vec has room");
}

impl Ord for Json {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::String(a), Self::String(b)) => a.cmp(b),
            (Self::Number(a), Self::Number(b)) => a.cmp(b),
            (Self::Bool(a), Self::Bool(b)) => a.cmp(b),
            (Self::Array(a), Self::Array(b)) => a.len().cmp(&b.len()).then_with(|| a.cmp(b)),
            (Self::Object(a), Self::Object(b)) => a.len().cmp(&b.len()).then_with(|| a.cmp(b)),
            _ => self.kind().cmp(&other.kind()),
        }
    }
}

impl PartialOrd for Json {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// For a tree that is no deeper and no larger than one that has been checked.
impl From<Json> for Value {
    fn from(json: Json) -> Self {
        Self::Jsonb(Arc::new(json))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::key::{self, Order};
    use crate::types::{Format, Type, stored, text};

    #[test]
    fn the_deepest_document_fits_a_small_stack_and_a_deeper_one_is_refused() {
        let nested = |depth| format!("{}1{}", "[{\"a\":".repeat(depth / 2), "}]".repeat(depth / 2));
        for ty in [Type::Json, Type::Jsonb] {
            let parse = |depth| text::parse(ty, &nested(depth), &Format::default());
            assert_eq!(parse(1_000_000).unwrap_err().state.code(), "54001");
            let (value, mut row, mut key) = (parse(MAX_DEPTH).unwrap(), Vec::new(), Vec::new());
            stored::encode(&value, &mut row);
            key::encode(&value, Order::ASCENDING, &mut key);
            assert_eq!(stored::decode(&mut &row[..]).unwrap(), value);
            assert_eq!(key::decode(ty, Order::ASCENDING, &mut &key[..]).unwrap(), value);
            assert_eq!(value.to_text(&Format::default()).replace(' ', ""), nested(MAX_DEPTH));
        }
    }
}
