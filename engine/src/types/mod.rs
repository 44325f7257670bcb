//! SQL types and their values.
//!
//! A [`Type`] says what an expression yields, and a [`FullType`] adds the modifier of a column or a
//! cast: the 10 in `varchar(10)`. A [`Value`] is what flows through a plan. It has four outer forms:
//!
//! | Form | Out | In |
//! |---|---|---|
//! | Text, for clients and COPY | `value.write_text(&format, &mut out)`, `value.to_text(&format)` | `text::parse(ty, text, &format)` |
//! | Binary, for clients and COPY | `binary::write(ty, &value, &mut out)` | `binary::parse(ty, bytes)` |
//! | Key, whose bytes sort as values do | `key::encode(&value, order, &mut out)` | `key::decode(ty, order, &mut bytes)` |
//! | Stored, in rows | `stored::encode(&value, &mut out)` | `stored::decode(&mut bytes)`, `stored::skip(&mut bytes)` |
//!
//! Types that differ only in their range or their name share a variant of `Value`, so widening an
//! integer or reading a `varchar` as `text` costs nothing. A type is identified on disk by its OID
//! and a value by its own tag, so a further type adds variants and changes no stored byte.
//!
//! Text is UTF-8 and sorts by bytes (the C.UTF-8 locale). Dates are written in the ISO style and
//! intervals in the `postgres` style.

pub mod binary;
pub mod bytea;
pub mod datetime;
pub mod float;
mod full_type;
pub mod key;
pub mod numeric;
#[cfg(test)]
mod samples;
pub mod stored;
pub mod text;
mod value;

use std::fmt;

use serde::{Deserialize, Serialize};

pub use self::datetime::{Date, Interval, Time, TimeZone, Timestamp};
pub use self::full_type::{FullType, Typmod};
pub use self::numeric::Numeric;
pub use self::text::{ByteaOutput, Format};
pub use self::value::{MAX_VALUE_BYTES, Text, Value};
use crate::error::Error;

/// A type, without its modifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "u32", try_from = "u32")]
pub enum Type {
    Bool,
    Int2,
    Int4,
    Int8,
    Float4,
    Float8,
    Numeric,
    Text,
    Varchar,
    /// `char(n)`, whose trailing spaces do not count. PostgreSQL calls it `bpchar`.
    Char,
    Name,
    Bytea,
    Date,
    Time,
    Timestamp,
    TimestampTz,
    Interval,
    Oid,
    /// A relation, held as its name and looked up when it is used.
    Regclass,
    /// A string literal, NULL or parameter that has yet to take a type from its surroundings.
    Unknown,
    /// The result of a function that is called for its effect.
    Void,
    /// In a function's signature only: an argument of whatever type.
    Any,
}

/// The families within which types are converted implicitly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Category {
    Boolean,
    Numeric,
    String,
    DateTime,
    Timespan,
    User,
    Pseudo,
    Unknown,
}

/// A type's row in `pg_type`.
struct Description {
    ty: Type,
    oid: u32,
    internal_name: &'static str,
    name: &'static str,
    size_bytes: i16,
    category: Category,
}

macro_rules! descriptions {
    ($($ty:ident $oid:literal $internal_name:literal $name:literal $size:literal $category:ident;)*) => {
        &[$(Description {
            ty: Type::$ty,
            oid: $oid,
            internal_name: $internal_name,
            name: $name,
            size_bytes: $size,
            category: Category::$category,
        }),*]
    };
}

/// In the order of [`Type`]'s variants.
const DESCRIPTIONS: &[Description] = descriptions! {
    Bool        16   "bool"        "boolean"                     1   Boolean;
    Int2        21   "int2"        "smallint"                    2   Numeric;
    Int4        23   "int4"        "integer"                     4   Numeric;
    Int8        20   "int8"        "bigint"                      8   Numeric;
    Float4      700  "float4"      "real"                        4   Numeric;
    Float8      701  "float8"      "double precision"            8   Numeric;
    Numeric     1700 "numeric"     "numeric"                     -1  Numeric;
    Text        25   "text"        "text"                        -1  String;
    Varchar     1043 "varchar"     "character varying"           -1  String;
    Char        1042 "bpchar"      "character"                   -1  String;
    Name        19   "name"        "name"                        64  String;
    Bytea       17   "bytea"       "bytea"                       -1  User;
    Date        1082 "date"        "date"                        4   DateTime;
    Time        1083 "time"        "time without time zone"      8   DateTime;
    Timestamp   1114 "timestamp"   "timestamp without time zone" 8   DateTime;
    TimestampTz 1184 "timestamptz" "timestamp with time zone"    8   DateTime;
    Interval    1186 "interval"    "interval"                    16  Timespan;
    Oid         26   "oid"         "oid"                         4   Numeric;
    Regclass    2205 "regclass"    "regclass"                    4   Numeric;
    Unknown     705  "unknown"     "unknown"                     -2  Unknown;
    Void        2278 "void"        "void"                        4   Pseudo;
    Any         2276 "any"         "\"any\""                     4   Pseudo;
};

impl Type {
    pub fn all() -> impl Iterator<Item = Self> {
        DESCRIPTIONS.iter().map(|description| description.ty)
    }

    pub fn from_oid(oid: u32) -> Option<Self> {
        Self::all().find(|ty| ty.oid() == oid)
    }

    fn description(self) -> &'static Description {
        &DESCRIPTIONS[self as usize]
    }

    pub fn oid(self) -> u32 {
        self.description().oid
    }

    /// The name in messages, such as `double precision`. `Display` gives the same.
    pub fn name(self) -> &'static str {
        self.description().name
    }

    /// The name in `pg_type`, such as `float8`, which also heads the column of a bare cast.
    pub fn internal_name(self) -> &'static str {
        self.description().internal_name
    }

    /// The size that a row description reports; negative if it varies.
    pub fn size_bytes(self) -> i16 {
        self.description().size_bytes
    }

    pub fn category(self) -> Category {
        self.description().category
    }

    /// Whether resolution favours this type over the rest of its category.
    pub fn is_preferred(self) -> bool {
        matches!(
            self,
            Self::Bool | Self::Float8 | Self::Oid | Self::Text | Self::TimestampTz | Self::Interval
        )
    }

    pub fn is_integer(self) -> bool {
        matches!(self, Self::Int2 | Self::Int4 | Self::Int8)
    }

    /// Whether a table may have a column of this type.
    pub fn is_storable(self) -> bool {
        !matches!(self, Self::Regclass | Self::Unknown | Self::Void | Self::Any)
    }

    /// The least and greatest values of a type that [`Value::Int`] holds.
    pub fn integer_range(self) -> (i64, i64) {
        match self {
            Self::Int2 => (i16::MIN.into(), i16::MAX.into()),
            Self::Int4 => (i32::MIN.into(), i32::MAX.into()),
            Self::Oid => (0, u32::MAX.into()),
            _ => (i64::MIN, i64::MAX),
        }
    }

    /// Makes a value of this integer type from the result of a checked operation.
    #[inline]
    pub fn fit_integer(self, integer: Option<i64>) -> Result<Value, Error> {
        let (min, max) = self.integer_range();
        match integer {
            Some(integer) if (min..=max).contains(&integer) => Ok(Value::Int(integer)),
            _ if self == Self::Oid => Err(Error::out_of_range("OID out of range")),
            _ => Err(Error::out_of_range(format!("{self} out of range"))),
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl From<Type> for u32 {
    fn from(ty: Type) -> Self {
        ty.oid()
    }
}

impl TryFrom<u32> for Type {
    type Error = Error;

    fn try_from(oid: u32) -> Result<Self, Error> {
        Self::from_oid(oid).ok_or_else(|| Error::unsupported(format_args!("the type with OID {oid}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn descriptions_line_up_with_variants() {
        for (index, ty) in Type::all().enumerate() {
            assert_eq!(ty as usize, index);
            assert_eq!(Type::from_oid(ty.oid()), Some(ty));
        }
    }

    #[test]
    fn a_type_is_stored_as_its_oid() {
        assert_eq!(postcard::to_stdvec(&Type::Int4).unwrap(), [23]);
        assert_eq!(postcard::from_bytes::<Type>(&[25]).unwrap(), Type::Text);
    }
}
