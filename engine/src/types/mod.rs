//! SQL types and their values.
//!
//! A [`Type`] says what an expression yields, and a [`FullType`] adds what only a column or a cast has: the
//! 10 in `varchar(10)`, or a domain. A [`Value`] is what flows through a plan. It has four outer forms:
//!
//! | Form | Out | In |
//! |---|---|---|
//! | Text, for clients and COPY | `value.write_text(&format, &mut out)`, `value.to_text(&format)` | `text::parse(ty, text, &format)` |
//! | Binary, for clients and COPY | `binary::write(ty, &value, &mut out)` | `binary::parse(ty, bytes)` |
//! | Key, whose bytes sort as values do | `key::encode(&value, order, &mut out)` | `key::decode(ty, order, &mut bytes)` |
//! | Stored, in rows | `stored::encode(&value, &mut out)` | `stored::decode(&mut bytes)`, `stored::skip(&mut bytes)` |
//!
//! Types that differ only in their range or their name share a variant of `Value`, so widening an
//! integer or reading a `varchar` as `text` costs nothing. A value can be compared, printed and stored
//! without its type and without the catalog: an enum's value carries its label, and a `regclass` its name.
//!
//! Text is UTF-8 and sorts by bytes (the C.UTF-8 locale).

pub mod array;
pub mod binary;
pub mod bytea;
mod data_type;
pub mod datetime;
mod defined;
pub mod float;
mod full_type;
pub mod json;
pub mod key;
mod network;
pub mod numeric;
mod record;
#[cfg(test)]
mod samples;
pub mod stored;
pub mod text;
mod uuid;
mod value;

pub use self::array::{Array, Dimension};
pub use self::data_type::{Category, Type};
pub use self::datetime::{Date, DateStyle, Interval, IntervalStyle, Time, TimeTz, TimeZone, Timestamp};
pub use self::defined::{Composite, Domain, Enum, Label, Neighbour, TypeName};
pub use self::full_type::{FullType, Typmod};
pub use self::json::Json;
pub use self::network::Network;
pub use self::numeric::Numeric;
pub(crate) use self::numeric::Rounding;
pub use self::record::Record;
pub use self::text::{ByteaOutput, Format, LiteralStyle};
pub use self::uuid::Uuid;
pub use self::value::{MAX_VALUE_BYTES, Text, Value, check_size};
