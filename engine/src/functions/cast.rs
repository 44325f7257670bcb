//! Conversions between types.
//!
//! [`least_coercion`] says which exist, as `pg_cast` does. Besides those, every type converts to a
//! string by its text form, and from a string by its input rules.
//! An array converts as its elements do, and a row without a type name as its fields do.

use super::{CallContext, Volatility};
use crate::error::{Error, Result, SqlState};
use crate::system::reference;
use crate::types::float::{self, FLOAT4_DIGITS, FLOAT8_DIGITS};
use crate::types::{
    Category, Format, FullType, Interval, Json, Numeric, Text, Time, TimeTz, Type, Typmod, Value, text,
};

/// Where a conversion happens. Each admits all that those before it do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Coercion {
    /// Within an expression.
    Implicit,
    /// On the way into a column.
    Assignment,
    /// In CAST or `::`.
    Explicit,
}

/// A conversion that exists, together with the check or rounding that the target's modifier asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Cast {
    source: Type,
    target: FullType,
    /// Whether to cut a string that is too long, rather than refuse it.
    truncates: bool,
}

impl Cast {
    pub fn find(source: Type, target: impl Into<FullType>, coercion: Coercion) -> Option<Self> {
        let target = target.into();
        let truncates = coercion == Coercion::Explicit
            && (target.typmod != Typmod::NONE || target.base.contains(&Type::is_row));
        (least_coercion(source, target.base)? <= coercion).then_some(Self { source, target, truncates })
    }

    /// The error for a cast that was written, and that [`Cast::find`] does not have.
    pub fn refusal(source: Type, target: Type) -> Error {
        Error::new(SqlState::CANNOT_COERCE, format!("cannot cast type {source} to {target}"))
    }

    #[cfg(test)]
    pub fn explicit(source: Type, target: impl Into<FullType>) -> Result<Self> {
        let target = target.into();
        Self::find(source, target, Coercion::Explicit).ok_or_else(|| Self::refusal(source, target.base))
    }

    pub fn source(self) -> Type {
        self.source
    }

    pub fn target(self) -> FullType {
        self.target
    }

    /// Whether every value comes out as it went in, so that the cast can be left out of a plan.
    pub fn is_noop(self) -> bool {
        self.target.typmod == Typmod::NONE && keeps_values(self.source, self.target.base)
    }

    /// Stable if the result can depend on the [`Format`]: the time zone, the date, or output settings;
    /// or on the catalog.
    pub fn volatility(self) -> Volatility {
        let (source, target) = (self.source, self.target.base);
        let is_string = |ty: Type| matches!(ty.category(), Category::String | Category::Unknown);
        let is_zoned = |ty| matches!(ty, Type::TimestampTz | Type::TimeTz);
        let has_styles = |ty| {
            matches!(
                ty,
                Type::Float4 | Type::Float8 | Type::Bytea | Type::Date | Type::Timestamp | Type::Interval
            )
        };
        let uses_format = (source != target && (source.contains(&is_zoned) || target.contains(&is_zoned)))
            || (source.contains(&is_string)
                && target.contains(&|ty| matches!(ty.category(), Category::DateTime | Category::Timespan)))
            || (target.contains(&is_string) && source.contains(&has_styles));
        if uses_format || target.contains(&Type::is_object_reference) {
            Volatility::Stable
        } else {
            Volatility::Immutable
        }
    }

    /// [`Self::apply`], and then the look-up that `regclass` and its kin need.
    #[inline]
    pub fn run(self, value: Value, context: &mut dyn CallContext) -> Result<Value> {
        let (converted, target) = (self.apply(value, context.format())?, self.target.base);
        match target.element().unwrap_or(target) {
            ty if ty.is_object_reference() => reference::resolve(&context.directory()?, ty, converted),
            _ => Ok(converted),
        }
    }

    pub fn apply(self, value: Value, format: &Format) -> Result<Value> {
        let is_ready = value.is_null() || keeps_values(self.source, self.target.base);
        let converted = if is_ready { value } else { self.convert(value, format)? };
        self.target.enforce(converted, self.truncates)
    }

    fn convert(self, value: Value, format: &Format) -> Result<Value> {
        let (target, zone) = (self.target.base, &format.time_zone);
        let parse = |input: &str| text::parse_unbounded(self.target, input, format);
        let part = |source, target, value| Self { source, target, ..self }.apply(value, format);
        Ok(match (value, target) {
            (Value::Text(string), Type::Int4) if self.source == Type::Byte => {
                Value::Int((text::to_byte(&string) as i8).into())
            }
            (Value::Text(string), Type::Char) => Value::Char(string),
            (Value::Text(string), _) => parse(&string)?,
            (Value::Char(string), Type::Text | Type::Varchar) => {
                Value::Text(Text::new(text::unpadded(&string)))
            }
            (Value::Char(string), Type::Name) => parse(text::unpadded(&string))?,
            (Value::Char(string), _) => parse(&string)?,
            (Value::Bool(truth), Type::Int4) => Value::Int(truth.into()),
            (Value::Bool(truth), Type::Text | Type::Varchar | Type::Char) => {
                parse(if truth { "true" } else { "false" })?
            }
            (Value::Network(network), Type::Text | Type::Varchar | Type::Char) => {
                parse(&format!("{}/{}", network.host(), network.prefix_bits()))?
            }
            (Value::Network(network), Type::Inet | Type::Cidr) => network.to_type(target).into(),
            (value, _) if target.category() == Category::String => parse(&value.to_text(format))?,

            (Value::Label(label), _) if self.source.is_object_reference() => {
                part(Type::Oid, self.target, label.rank.into())?
            }
            (Value::Int(number), _) if target.is_object_reference() => {
                part(self.source, Type::Oid.into(), number.into())?
            }
            (Value::Array(array), _) => match (self.source.element(), self.target.element()) {
                (Some(source), Some(target)) => array.map(|value| part(source, target, value))?.into(),
                _ => return Err(Self::refusal(self.source, target)),
            },
            (Value::Record(record), _) => {
                let types =
                    self.source.fields().into_iter().flatten().zip(target.fields().into_iter().flatten());
                let fields = types.zip(record.fields());
                let fields = fields
                    .map(|(((_, source), (_, target)), value)| part(source.base, *target, value.clone()));
                Value::record(fields.collect::<Result<_>>()?)?
            }
            (Value::Jsonb(json), Type::Json) => json.to_text().into(),
            (Value::Jsonb(json), _) => match &*json {
                Json::Bool(truth) if target == Type::Bool => Value::Bool(*truth),
                Json::Number(number) if target != Type::Bool => {
                    part(Type::Numeric, self.target, number.clone().into())?
                }
                other => {
                    let kind = other.kind().name().replace("number", "numeric");
                    return Err(Error::invalid_parameter(format!(
                        "cannot cast jsonb {kind} to type {target}"
                    )));
                }
            },

            (Value::Int(integer), Type::Byte) => text::from_byte(
                i8::try_from(integer).map_err(|_| Error::out_of_range("\"char\" out of range"))? as u8,
            ),
            (Value::Int(integer), Type::Bool) => Value::Bool(integer != 0),
            (Value::Int(integer), Type::Oid) if self.source != Type::Int8 => {
                Value::Int((integer as u32).into())
            }
            (Value::Int(integer), Type::Int4) if self.source == Type::Oid => {
                Value::Int((integer as i32).into())
            }
            (Value::Int(integer), Type::Float4) => Value::Float4(integer as f32),
            (Value::Int(integer), Type::Float8) => Value::Float8(integer as f64),
            (Value::Int(integer), Type::Numeric) => Value::Numeric(integer.into()),
            (Value::Int(integer), _) => target.fit_integer(Some(integer))?,
            (Value::Float4(number), _) => from_float(number.into(), FLOAT4_DIGITS, target)?,
            (Value::Float8(number), _) => from_float(number, FLOAT8_DIGITS, target)?,
            (Value::Numeric(number), _) => from_numeric(&number, target)?,

            (Value::Date(date), Type::Timestamp) => Value::Timestamp(date.midnight()?),
            (Value::Date(date), _) => Value::TimestampTz(zone.to_instant(date.midnight()?)?),
            (Value::Timestamp(local), Type::TimestampTz) => Value::TimestampTz(zone.to_instant(local)?),
            (Value::Timestamp(local), Type::Date) => local.date().into(),
            (Value::Timestamp(local), Type::Time) => local.is_finite().then(|| local.time()).into(),
            (Value::TimestampTz(instant), Type::TimeTz) => {
                instant.is_finite().then(|| TimeTz::at(instant, zone)).transpose()?.into()
            }
            (Value::TimestampTz(instant), Type::Timestamp) => Value::Timestamp(zone.to_local(instant)?),
            (Value::TimestampTz(instant), _) => {
                self.convert(Value::Timestamp(zone.to_local(instant)?), format)?
            }
            (Value::Time(time), Type::TimeTz) => {
                let instant =
                    zone.instant_at(zone.reading(format.now).date().days().into(), time.micros())?;
                TimeTz::new(time, zone.offset_seconds(instant))?.into()
            }
            (Value::TimeTz(zoned), _) => zoned.time.into(),
            (Value::Time(time), _) => Interval::from_micros(time.micros()).into(),
            (Value::Interval(interval), _) => Time::wrapping(interval.micros).into(),
            (value, _) => return Err(value.mismatch(&self.source.name())),
        })
    }
}

/// The least that a context must admit for the conversion to be made, if it exists at all.
pub(super) fn least_coercion(source: Type, target: Type) -> Option<Coercion> {
    use Type::*;
    // Each widens implicitly to those after it, and narrows on assignment.
    const NUMBERS: &[Type] = &[Int2, Int4, Int8, Numeric, Float4, Float8];
    const MOMENTS: &[Type] = &[Date, Timestamp, TimestampTz];
    for ladder in [NUMBERS, MOMENTS, &[Time, Interval], &[Time, TimeTz], &[Cidr, Inet]] {
        let rung = |ty| ladder.iter().position(|step| *step == ty);
        if let (Some(from), Some(to)) = (rung(source), rung(target)) {
            return Some(if from <= to { Coercion::Implicit } else { Coercion::Assignment });
        }
    }
    match (source, target) {
        _ if source == target => Some(Coercion::Implicit),
        (Int2 | Int4 | Int8 | Oid, _) if target.is_object_reference() => Some(Coercion::Implicit),
        (_, Oid | Int4 | Int8) if source.is_object_reference() => least_coercion(Oid, target),
        (Regproc, Regprocedure) | (Regprocedure, Regproc) => Some(Coercion::Implicit),
        (Unknown, _)
        | (Text | Varchar | Char, Text | Varchar | Char | Name)
        | (Name | Byte | NodeTree, Text)
        | (Text | Varchar, Regclass)
        | (Composite(_), Record)
        | (Int2 | Int4 | Int8, Oid) => Some(Coercion::Implicit),
        (Oid, Int4 | Int8)
        | (Timestamp | TimestampTz, Time)
        | (TimestampTz, TimeTz)
        | (Json, Jsonb)
        | (Jsonb, Json)
        | (Text | Varchar | Char, Byte)
        | (_, Text | Varchar | Char | Name) => Some(Coercion::Assignment),
        (Int4, Bool | Byte)
        | (Bool | Byte, Int4)
        | (Jsonb, Bool | Int2 | Int4 | Int8 | Numeric | Float4 | Float8)
        | (Text | Varchar | Char | Name, _) => Some(Coercion::Explicit),
        (_, Array(element)) => least_coercion(source.element()?, *element),
        (Composite(from), Composite(to)) if from.name.is_none() && from.fields.len() == to.fields.len() => {
            let mut fields = from.fields.iter().zip(&to.fields);
            fields.try_fold(Coercion::Implicit, |least, ((_, from), (_, to))| {
                Some(least.max(least_coercion(from.base, to.base)?))
            })
        }
        _ => None,
    }
}

/// Whether every value of one type is, unchanged, a value of the other.
pub(super) fn keeps_values(source: Type, target: Type) -> bool {
    use Type::*;
    source == target
        || matches!(
            (source, target),
            (Int2, Int4)
                | (Int2 | Int4 | Oid, Int8)
                | (Text | Varchar | Name | Unknown, Text | Varchar)
                | (Json | Byte | NodeTree, Text)
                | (Composite(_), Record)
        )
        || matches!((source, target), (Array(from), Array(to)) if keeps_values(*from, *to))
}

fn from_float(number: f64, digits: usize, target: Type) -> Result<Value> {
    match target {
        Type::Float4 => float::check(number as f32, number.is_infinite(), number == 0.0).map(Value::Float4),
        Type::Float8 => Ok(Value::Float8(number)),
        Type::Numeric => Numeric::from_float(number, digits).map(Value::Numeric),
        _ => target
            .fit_integer(i64::try_from(number.round_ties_even() as i128).ok().filter(|_| !number.is_nan())),
    }
}

fn from_numeric(number: &Numeric, target: Type) -> Result<Value> {
    let unconvertible =
        |what| Error::new(SqlState::FEATURE_NOT_SUPPORTED, format!("cannot convert {what} to {target}"));
    match target {
        Type::Float4 => float::parse(target, &number.to_string()).map(Value::Float4),
        Type::Float8 => match number.to_float() {
            wide if wide.is_normal() => Ok(Value::Float8(wide)),
            _ => float::parse(target, &number.to_string()).map(Value::Float8),
        },
        _ if number.is_nan() => Err(unconvertible("NaN")),
        _ if !number.is_finite() => Err(unconvertible("infinity")),
        _ => target.fit_integer(number.to_integer()),
    }
}
