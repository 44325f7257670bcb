//! Functions, operators and aggregates on `json` and `jsonb`.
//!
//! Most come in a pair that differs only in how the document is held, so they share a body that reads it
//! through a [`Node`]. What is taken out of a `json` value keeps the spelling that it had there.

mod build;
mod change;
mod extract;
mod path;
mod populate;
mod search;

use std::borrow::Cow;

pub use self::change::{assign, subscript};
use super::registry::Registry;
use crate::error::Result;
use crate::types::json::{Kind, Raw};
use crate::types::{Json, Value};

pub(super) fn register(registry: &mut Registry) {
    build::register(registry);
    change::register(registry);
    extract::register(registry);
    path::register(registry);
    populate::register(registry);
    search::register(registry);
}

/// A document, or a part of one.
#[derive(Clone, Copy)]
enum Node<'a> {
    Written(Raw<'a>),
    Parsed(&'a Json),
}

impl<'a> Node<'a> {
    fn of(value: &'a Value) -> Result<Self> {
        match value {
            Value::Jsonb(json) => Ok(Self::Parsed(json)),
            other => other.as_str().map(|text| Self::Written(Raw::new(text))),
        }
    }

    fn kind(self) -> Kind {
        match self {
            Self::Written(raw) => raw.kind(),
            Self::Parsed(json) => json.kind(),
        }
    }

    /// The members of an object, or the elements of an array under empty keys.
    fn children(self) -> Result<Vec<(Cow<'a, str>, Self)>> {
        Ok(match self {
            Self::Written(raw) => {
                raw.children()?.into_iter().map(|(key, raw)| (key, Self::Written(raw))).collect()
            }
            Self::Parsed(Json::Array(elements)) => {
                elements.iter().map(|json| ("".into(), Self::Parsed(json))).collect()
            }
            Self::Parsed(Json::Object(members)) => {
                members.iter().map(|(key, json)| (key.as_str().into(), Self::Parsed(json))).collect()
            }
            Self::Parsed(_) => Vec::new(),
        })
    }

    fn member(self, key: &str) -> Result<Option<Self>> {
        Ok(match self {
            Self::Parsed(json) => json.member(key).map(Self::Parsed),
            _ if self.kind() != Kind::Object => None,
            _ => self.children()?.into_iter().rfind(|(other, _)| other == key).map(|(_, node)| node),
        })
    }

    fn element(self, index: i64) -> Result<Option<Self>> {
        Ok(match self {
            Self::Parsed(Json::Array(elements)) => {
                position(index, elements.len()).map(|at| Self::Parsed(&elements[at]))
            }
            _ if self.kind() != Kind::Array => None,
            _ => self.children().map(|children| position(index, children.len()).map(|at| children[at].1))?,
        })
    }

    /// Follows steps, each of which is a key or the text of an index.
    fn follow(mut self, path: &[Value]) -> Result<Option<Self>> {
        for step in path {
            let next = match (step, self.kind()) {
                (Value::Null, _) => None,
                (_, Kind::Array) => {
                    parse_index(step.as_str()?).map_or(Ok(None), |index| self.element(index))?
                }
                _ => self.member(step.as_str()?)?,
            };
            let Some(next) = next else { return Ok(None) };
            self = next;
        }
        Ok(Some(self))
    }

    /// As a value of the type that it came from.
    fn to_value(self) -> Result<Value> {
        Ok(match self {
            Self::Written(raw) => raw.text().into(),
            Self::Parsed(json) => json.clone().into(),
        })
    }

    fn source(self) -> Cow<'a, str> {
        match self {
            Self::Written(raw) => raw.text().into(),
            Self::Parsed(json) => json.to_text().into(),
        }
    }

    /// As `text`: a string without its quotes, and NULL for `null`.
    fn to_text(self) -> Result<Value> {
        Ok(match (self, self.kind()) {
            (_, Kind::Null) => Value::Null,
            (Self::Parsed(Json::String(string)), _) => string.clone().into(),
            (Self::Written(raw), Kind::String) => Value::text(raw.unquoted()?),
            _ => Value::text(self.source()),
        })
    }
}

/// Where an index falls in an array. A negative one counts from the end.
fn position(index: i64, length: usize) -> Option<usize> {
    usize::try_from(if index < 0 { index + length as i64 } else { index }).ok().filter(|at| *at < length)
}

fn parse_index(step: &str) -> Option<i64> {
    step.trim_start().parse::<i32>().ok().map(i64::from)
}
