//! Types that a user or a query defines: enums, rows and domains.
//!
//! A [`Type`] is `Copy` and needs no catalog to be understood, so it points at its whole definition. Each
//! distinct definition is kept once and for the life of the process, within a fixed budget. A type that has a
//! name is equal to every other version of itself.

use std::any::{Any, TypeId};
use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::text::MAX_NAME_BYTES;
use super::{FullType, Type, Value};
use crate::error::{Error, Result, SqlState};
use crate::functions::quote_identifier;

const MAX_DEFINITION_BYTES: usize = 1 << 20;
const MAX_INTERNED_BYTES: usize = 128 << 20;
const MAX_NESTING: usize = 32;

struct Interned {
    definitions: BTreeMap<(TypeId, Vec<u8>), &'static (dyn Any + Sync)>,
    size_bytes: usize,
}

static INTERNED: Mutex<Interned> = Mutex::new(Interned { definitions: BTreeMap::new(), size_bytes: 0 });

pub(super) fn intern<T: Any + Sync + Serialize>(definition: T) -> Result<&'static T> {
    let bytes = postcard::to_stdvec(&definition).expect("a definition is plain data");
    let (size_bytes, key) = (bytes.len(), (TypeId::of::<T>(), bytes));
    let mut interned = INTERNED.lock();
    if let Some(found) = interned.definitions.get(&key).and_then(|found| (*found as &dyn Any).downcast_ref())
    {
        return Ok(found);
    }
    if size_bytes > MAX_DEFINITION_BYTES || interned.size_bytes > MAX_INTERNED_BYTES {
        return Err(Error::new(
            SqlState::PROGRAM_LIMIT_EXCEEDED,
            "too much memory is spent on type definitions",
        ));
    }
    let kept = &*Box::leak(Box::new(definition));
    interned.size_bytes += size_bytes + size_of::<T>();
    interned.definitions.insert(key, kept);
    Ok(kept)
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TypeName {
    pub oid: u32,
    pub array_oid: u32,
    pub schema: String,
    pub name: String,
}

/// For messages, which have no search path to go by and assume the usual one.
impl fmt::Display for TypeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.schema != "public" && !self.schema.starts_with("pg_") {
            write!(f, "{}.", quote_identifier(&self.schema))?;
        }
        f.write_str(&quote_identifier(&self.name))
    }
}

/// A number that is written as a name: an enum's value, or a `regclass`. Only the number is compared.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Label {
    pub rank: i64,
    pub name: Arc<str>,
}

/// A label keeps its rank for good, since rows and indexes hold it. Ranks start far apart, and a label
/// that is added between two takes the middle.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Enum {
    pub name: TypeName,
    /// In ascending order of rank.
    pub labels: Vec<Label>,
}

/// Where ADD VALUE puts a label.
#[derive(Clone, Copy, Debug)]
pub enum Neighbour<'a> {
    Before(&'a str),
    After(&'a str),
    Last,
}

impl Enum {
    /// The distance between the ranks that CREATE TYPE gives.
    pub const RANK_STEP: i64 = 1 << 40;

    pub(super) fn define(name: TypeName, labels: &[String]) -> Result<Type> {
        let mut definition = Self { name, labels: Vec::new() };
        for label in labels {
            definition.insert(label, Neighbour::Last).map_err(|mut error| {
                if error.state == SqlState::DUPLICATE_OBJECT {
                    error.state = SqlState::UNIQUE_VIOLATION;
                }
                error
            })?;
        }
        intern(definition).map(Type::Enum)
    }

    pub fn with_label(&self, label: &str, neighbour: Neighbour) -> Result<Type> {
        let mut definition = self.clone();
        definition.insert(label, neighbour)?;
        intern(definition).map(Type::Enum)
    }

    pub fn renamed(&self, label: &str, replacement: &str) -> Result<Type> {
        let (mut definition, position) = (self.clone(), self.position(label)?);
        definition.labels[position].name = self.unused(replacement)?;
        intern(definition).map(Type::Enum)
    }

    pub fn with_name(&self, name: TypeName) -> Result<Type> {
        intern(Self { name, labels: self.labels.clone() }).map(Type::Enum)
    }

    pub fn named(&self, name: &str) -> Option<Value> {
        self.labels.iter().find(|label| *label.name == *name).cloned().map(Value::Label)
    }

    pub fn ranked(&self, rank: i64) -> Option<Value> {
        let position = self.labels.binary_search_by_key(&rank, |label| label.rank).ok()?;
        Some(Value::Label(self.labels[position].clone()))
    }

    fn insert(&mut self, label: &str, neighbour: Neighbour) -> Result<()> {
        let name = self.unused(label)?;
        let position = match neighbour {
            Neighbour::Before(other) => self.position(other)?,
            Neighbour::After(other) => self.position(other)? + 1,
            Neighbour::Last => self.labels.len(),
        };
        let rank = match (self.labels[..position].last(), self.labels.get(position)) {
            (None, None) => Some(Self::RANK_STEP),
            (Some(below), None) => below.rank.checked_add(Self::RANK_STEP),
            (None, Some(above)) => above.rank.checked_sub(Self::RANK_STEP),
            (Some(below), Some(above)) => {
                (below.rank + 1 < above.rank).then(|| below.rank.midpoint(above.rank))
            }
        };
        let rank = rank.ok_or_else(|| {
            Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, "too many enum labels have been added at this place")
        })?;
        self.labels.insert(position, Label { rank, name });
        Ok(())
    }

    fn position(&self, name: &str) -> Result<usize> {
        let position = self.labels.iter().position(|label| *label.name == *name);
        position.ok_or_else(|| Error::invalid_parameter(format!("\"{name}\" is not an existing enum label")))
    }

    fn unused(&self, name: &str) -> Result<Arc<str>> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Error::new(SqlState::INVALID_NAME, format!("invalid enum label \"{name}\""))
                .with_detail(format!("Labels must be {MAX_NAME_BYTES} bytes or less.")));
        }
        match self.named(name) {
            Some(_) => {
                Err(Error::new(SqlState::DUPLICATE_OBJECT, format!("enum label \"{name}\" already exists")))
            }
            None => Ok(name.into()),
        }
    }

    fn identity(&self) -> u32 {
        self.name.oid
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Composite {
    /// Without one it is shown as `record`.
    pub name: Option<TypeName>,
    pub fields: Vec<(String, FullType)>,
}

impl Composite {
    pub(super) fn intern(self) -> Result<Type> {
        if self.nesting() > MAX_NESTING {
            return Err(Error::new(SqlState::STATEMENT_TOO_COMPLEX, "row types are nested too deeply"));
        }
        intern(self).map(Type::Composite)
    }

    fn nesting(&self) -> usize {
        let inner = self.fields.iter().map(|(_, field)| match field.base {
            Type::Composite(inner) | Type::Array(&Type::Composite(inner)) => inner.nesting(),
            _ => 0,
        });
        1 + inner.max().unwrap_or(0)
    }

    fn identity(&self) -> Result<u32, &[(String, FullType)]> {
        self.name.as_ref().map(|name| name.oid).ok_or(&self.fields)
    }
}

/// Says that a column or a cast is of a domain. The domain's constraints are in the catalog.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Domain {
    pub name: &'static TypeName,
    /// Whether the type is an array of the domain, rather than the domain.
    pub of_elements: bool,
}

impl Domain {
    /// The OID of the domain, or of its array.
    pub fn oid(self) -> u32 {
        if self.of_elements { self.name.array_oid } else { self.name.oid }
    }

    fn identity(&self) -> u32 {
        self.oid()
    }
}

impl<'de> Deserialize<'de> for Domain {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (name, of_elements): (TypeName, _) = Deserialize::deserialize(deserializer)?;
        Ok(Self { name: intern(name).map_err(de::Error::custom)?, of_elements })
    }
}

macro_rules! compare_by_identity {
    ($($ty:ty),*) => {$(
        impl PartialEq for $ty {
            fn eq(&self, other: &Self) -> bool {
                std::ptr::eq(self, other) || self.identity() == other.identity()
            }
        }

        impl Eq for $ty {}

        impl PartialOrd for $ty {
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                Some(self.cmp(other))
            }
        }

        impl Ord for $ty {
            fn cmp(&self, other: &Self) -> Ordering {
                self.identity().cmp(&other.identity())
            }
        }

        impl Hash for $ty {
            fn hash<H: Hasher>(&self, state: &mut H) {
                self.identity().hash(state);
            }
        }
    )*};
}

compare_by_identity!(Enum, Composite, Domain);

// A built-in type is stored as its OID. Any other is one of these, which no type has as its OID, and then
// its definition.
const ARRAY: u32 = 0;
const ENUM: u32 = 1;
const COMPOSITE: u32 = 2;

impl Serialize for Type {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Array(element) => (ARRAY, element).serialize(serializer),
            Self::Enum(definition) => (ENUM, definition).serialize(serializer),
            Self::Composite(definition) => (COMPOSITE, definition).serialize(serializer),
            built_in => (built_in.oid(), ()).serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Type {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(2, StoredType)
    }
}

struct StoredType;

impl<'de> Visitor<'de> for StoredType {
    type Value = Type;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a type")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<Type, A::Error> {
        fn next<'de, T: Deserialize<'de>, A: SeqAccess<'de>>(parts: &mut A) -> Result<T, A::Error> {
            parts.next_element()?.ok_or_else(|| de::Error::custom("a type is cut short"))
        }
        let ty = match next(&mut parts)? {
            ARRAY => Type::array(next(&mut parts)?),
            ENUM => intern(next(&mut parts)?).map(Type::Enum),
            COMPOSITE => Composite::intern(next(&mut parts)?),
            oid => next(&mut parts).map(|()| Type::try_from(oid))?,
        };
        ty.map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::samples;

    #[test]
    fn a_type_is_stored_as_its_oid_or_its_definition() {
        assert_eq!(postcard::to_stdvec(&Type::Int4).unwrap(), [23]);
        assert_eq!(postcard::to_stdvec(&Type::TEXT_ARRAY).unwrap(), [0, 25]);
        for ty in samples::types() {
            let read: Type = postcard::from_bytes(&postcard::to_stdvec(&ty).unwrap()).unwrap();
            assert_eq!(format!("{read:?}"), format!("{ty:?}"));
        }
    }

    #[test]
    fn a_label_keeps_its_rank_as_others_are_added_and_renamed() {
        let Type::Enum(first) = samples::mood() else { panic!("not an enum") };
        let Type::Enum(second) = first.with_label("meh", Neighbour::After("sad")).unwrap() else { panic!() };
        let [sad, meh, ok] = ["sad", "meh", "ok"].map(|name| second.named(name).unwrap());
        assert!(sad < meh && meh < ok && Some(&ok) == first.named("ok").as_ref());
        let third = second.renamed("ok", "fine").unwrap();
        assert_eq!(third.relabel(ok).unwrap().as_str().unwrap(), "fine");
        assert_eq!(third, samples::mood());
    }
}
