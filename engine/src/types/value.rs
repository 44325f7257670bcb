//! The values that flow through a plan.
//!
//! `Eq`, `Ord` and `Hash` agree with SQL's `=` and `<` between values of one type: `1.0 = 1.00`,
//! `-0 = 0`, NaN equals itself and follows every number, and `char(n)` ignores trailing spaces. NULL
//! equals itself and sorts last, as GROUP BY and ORDER BY want; three-valued logic is the caller's.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{
    Array, Date, Format, Interval, Json, Label, Network, Numeric, Record, Time, TimeTz, Timestamp, Type,
    Uuid, float, stored, text,
};
use crate::error::{Error, Result, SqlState};

/// The longest string or `bytea`. Any one step of a statement, which cannot be interrupted, is bounded by this.
pub const MAX_VALUE_BYTES: usize = 256 << 20;

/// Refuses a string or a `bytea` of this size if it is past the limit.
pub fn check_size(size_bytes: usize) -> Result<()> {
    if size_bytes > MAX_VALUE_BYTES {
        let detail = format!("A value can take at most {} MiB.", MAX_VALUE_BYTES >> 20);
        return Err(
            Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, "requested length too large").with_detail(detail)
        );
    }
    Ok(())
}

/// A string that is held inline up to 23 bytes, and shared beyond that.
pub type Text = smol_str::SmolStr;

/// One SQL value. Cloning never allocates.
#[derive(Clone, Debug, Default)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    /// `smallint`, `integer`, `bigint` or `oid`.
    Int(i64),
    Float4(f32),
    Float8(f64),
    Numeric(Numeric),
    /// `text`, `varchar`, `name`, `json`, `jsonpath`, `"char"`, `unknown`, or the empty string of `void`.
    Text(Text),
    /// `char(n)`, with its padding.
    Char(Text),
    Bytea(Arc<[u8]>),
    Date(Date),
    Time(Time),
    Timestamp(Timestamp),
    /// An instant, as UTC.
    TimestampTz(Timestamp),
    Interval(Interval),
    TimeTz(TimeTz),
    Uuid(Uuid),
    /// `inet` or `cidr`.
    Network(Network),
    Jsonb(Arc<Json>),
    /// A value of an enum, or of `regclass` and its kin.
    Label(Label),
    Array(Arc<Array>),
    Record(Record),
    /// Not a value of SQL: the last argument of a function that needs to know its types.
    Types(Arc<[Type]>),
}

const _: () = assert!(size_of::<Value>() <= 32);

/// Defines accessors for a value whose type binding has settled, so that a mismatch is a bug.
macro_rules! accessors {
    ($($name:ident -> $result:ty { $pattern:pat => $inner:expr })*) => {$(
        #[inline]
        pub fn $name(&self) -> Result<$result> {
            match self {
                $pattern => Ok($inner),
                other => Err(other.mismatch(stringify!($result))),
            }
        }
    )*};
}

impl Value {
    /// What a `void` function returns.
    pub const VOID: Self = Self::Text(Text::new_inline(""));

    pub fn text(text: impl AsRef<str>) -> Self {
        Self::Text(Text::new(text))
    }

    pub fn record(fields: Vec<Self>) -> Result<Self> {
        Record::new(fields).map(Self::Record)
    }

    /// An array of one dimension.
    pub fn list(elements: impl IntoIterator<Item = impl Into<Self>>) -> Result<Self> {
        let elements = elements.into_iter().take(super::array::MAX_ELEMENTS + 1);
        Array::list(elements.map(Into::into).collect()).map(Self::from)
    }

    /// About the length of its text, by which what is built of values is kept within bounds.
    pub fn weight_bytes(&self) -> usize {
        match self {
            Self::Text(string) | Self::Char(string) => 3 + string.len(),
            Self::Bytea(bytes) => 3 + bytes.len(),
            Self::Numeric(number) => number.weight_bytes(),
            Self::Jsonb(json) => json.weight_bytes(),
            Self::Array(array) => {
                array.elements().iter().map(Self::weight_bytes).fold(2, usize::saturating_add)
            }
            Self::Record(record) => record.weight_bytes(),
            _ => 8,
        }
    }

    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// Whether a WHERE clause with this result keeps its row.
    #[inline]
    pub fn is_true(&self) -> bool {
        matches!(self, Self::Bool(true))
    }

    accessors! {
        as_bool -> bool { Self::Bool(inner) => *inner }
        as_int -> i64 { Self::Int(inner) => *inner }
        as_float4 -> f32 { Self::Float4(inner) => *inner }
        as_float8 -> f64 { Self::Float8(inner) => *inner }
        as_numeric -> &Numeric { Self::Numeric(inner) => inner }
        as_bytes -> &[u8] { Self::Bytea(inner) => inner }
        as_date -> Date { Self::Date(inner) => *inner }
        as_time -> Time { Self::Time(inner) => *inner }
        as_timestamp -> Timestamp { Self::Timestamp(inner) | Self::TimestampTz(inner) => *inner }
        as_interval -> Interval { Self::Interval(inner) => *inner }
        as_time_with_zone -> TimeTz { Self::TimeTz(inner) => *inner }
        as_network -> Network { Self::Network(inner) => *inner }
        as_json -> &Json { Self::Jsonb(inner) => inner }
        as_array -> &Array { Self::Array(inner) => inner }
        as_record -> &[Value] { Self::Record(inner) => inner.fields() }
    }

    #[inline]
    pub fn as_str(&self) -> Result<&str> {
        match self {
            Self::Text(inner) | Self::Char(inner) => Ok(inner),
            Self::Label(label) => Ok(&label.name),
            other => Err(other.mismatch("a string")),
        }
    }

    #[cold]
    pub(crate) fn mismatch(&self, expected: &str) -> Error {
        Error::internal(format!("expected {expected}, found {self:?}"))
    }

    /// Appends the text form that a client is sent. NULL has none, and appends nothing.
    pub fn write_text(&self, format: &Format, out: &mut Vec<u8>) {
        text::write(self, format, out);
    }

    /// The text form as a string, for messages and casts. NULL gives `null`.
    pub fn to_text(&self, format: &Format) -> String {
        text::to_string(self, format)
    }

    /// Orders values of different variants, which only NULL should ever meet.
    fn rank(&self) -> u8 {
        match self {
            Self::Bool(_) => 0,
            Self::Int(_) => 1,
            Self::Float4(_) => 2,
            Self::Float8(_) => 3,
            Self::Numeric(_) => 4,
            Self::Text(_) => 5,
            Self::Char(_) => 6,
            Self::Bytea(_) => 7,
            Self::Date(_) => 8,
            Self::Time(_) => 9,
            Self::Timestamp(_) => 10,
            Self::TimestampTz(_) => 11,
            Self::Interval(_) => 12,
            Self::TimeTz(_) => 13,
            Self::Uuid(_) => 14,
            Self::Jsonb(_) => 15,
            Self::Label(_) => 16,
            Self::Array(_) => 17,
            Self::Record(_) => 18,
            Self::Types(_) => 19,
            Self::Network(_) => 20,
            Self::Null => u8::MAX,
        }
    }
}

impl Ord for Value {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => a.cmp(b),
            (Self::Text(a), Self::Text(b)) => a.as_str().cmp(b),
            (Self::Bool(a), Self::Bool(b)) => a.cmp(b),
            (Self::Float4(a), Self::Float4(b)) => float::compare((*a).into(), (*b).into()),
            (Self::Float8(a), Self::Float8(b)) => float::compare(*a, *b),
            (Self::Numeric(a), Self::Numeric(b)) => a.cmp(b),
            (Self::Char(a), Self::Char(b)) => text::unpadded(a).cmp(text::unpadded(b)),
            (Self::Bytea(a), Self::Bytea(b)) => a.cmp(b),
            (Self::Date(a), Self::Date(b)) => a.cmp(b),
            (Self::Time(a), Self::Time(b)) => a.cmp(b),
            (Self::Timestamp(a), Self::Timestamp(b)) | (Self::TimestampTz(a), Self::TimestampTz(b)) => {
                a.cmp(b)
            }
            (Self::Interval(a), Self::Interval(b)) => a.cmp(b),
            (Self::TimeTz(a), Self::TimeTz(b)) => a.cmp(b),
            (Self::Uuid(a), Self::Uuid(b)) => a.cmp(b),
            (Self::Network(a), Self::Network(b)) => a.cmp(b),
            (Self::Jsonb(a), Self::Jsonb(b)) => b.sorts_first().cmp(&a.sorts_first()).then_with(|| a.cmp(b)),
            (Self::Label(a), Self::Label(b)) => a.rank.cmp(&b.rank),
            (Self::Array(a), Self::Array(b)) => a.cmp(b),
            (Self::Record(a), Self::Record(b)) => a.fields().cmp(b.fields()),
            (Self::Types(a), Self::Types(b)) => a.cmp(b),
            _ => self.rank().cmp(&other.rank()),
        }
    }
}

impl PartialOrd for Value {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Value {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => a == b,
            (Self::Text(a), Self::Text(b)) => a == b,
            _ => self.cmp(other).is_eq(),
        }
    }
}

impl Eq for Value {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Null => state.write_u8(u8::MAX),
            Self::Bool(inner) => inner.hash(state),
            Self::Int(inner) => inner.hash(state),
            Self::Float4(inner) => float::ordered_bits((*inner).into()).hash(state),
            Self::Float8(inner) => float::ordered_bits(*inner).hash(state),
            Self::Numeric(inner) => inner.hash(state),
            Self::Text(inner) => inner.hash(state),
            Self::Char(inner) => text::unpadded(inner).hash(state),
            Self::Bytea(inner) => inner.hash(state),
            Self::Date(inner) => inner.hash(state),
            Self::Time(inner) => inner.hash(state),
            Self::Timestamp(inner) | Self::TimestampTz(inner) => inner.hash(state),
            Self::Interval(inner) => inner.hash(state),
            Self::TimeTz(inner) => inner.hash(state),
            Self::Uuid(inner) => inner.hash(state),
            Self::Network(inner) => inner.hash(state),
            Self::Jsonb(inner) => inner.hash(state),
            Self::Label(inner) => inner.rank.hash(state),
            Self::Array(inner) => inner.hash(state),
            Self::Record(inner) => inner.fields().hash(state),
            Self::Types(inner) => inner.hash(state),
        }
    }
}

macro_rules! conversions {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Value {
            #[inline]
            fn from(source: $source) -> Self {
                Self::$variant(source.into())
            }
        }
    )*};
}

conversions! {
    bool => Bool, i32 => Int, i64 => Int, f32 => Float4, f64 => Float8, Numeric => Numeric,
    &str => Text, String => Text, &String => Text, Text => Text, &[u8] => Bytea, Vec<u8> => Bytea,
    Date => Date, Time => Time, Interval => Interval, TimeTz => TimeTz, Uuid => Uuid, u32 => Int, Network => Network
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(source: Option<T>) -> Self {
        source.map_or(Self::Null, Into::into)
    }
}

/// A value in the catalog takes its stored form, which is fixed, rather than a derived one.
impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut bytes = Vec::new();
        stored::encode(self, &mut bytes);
        bytes.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = Vec::<u8>::deserialize(deserializer)?;
        stored::decode(&mut bytes.as_slice()).map_err(serde::de::Error::custom)
    }
}
