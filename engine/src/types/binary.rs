//! The binary form of values on the wire and in COPY, which is PostgreSQL's.
//!
//! Numbers are big-endian. Dates count days, and timestamps microseconds, from 2000-01-01. A `numeric`
//! is four 16-bit words (group count, weight, sign, scale) and then its digits in base 10,000.
//! An array is its number of dimensions, whether it has NULLs, its element's OID, a length and a lower bound
//! for each dimension, and its elements. A row is its number of fields, and each one's OID and value. An
//! element or a field follows its length, which is -1 for NULL.

use super::numeric::Rounding;
use super::{
    Array, Date, Dimension, Format, FullType, Interval, Network, Numeric, Time, TimeTz, Timestamp, Type,
    Uuid, Value, array, record, text,
};
use crate::error::{Error, Result, SqlState};

const POSITIVE: u16 = 0x0000;
const NEGATIVE: u16 = 0x4000;
const NAN: u16 = 0xc000;
const INFINITY: u16 = 0xd000;
const NEGATIVE_INFINITY: u16 = 0xf000;
const MAX_SCALE: u16 = 0x3fff;
const JSONB_VERSION: u8 = 1;

/// Appends a value of type `ty`. NULL has no binary form, and appends nothing.
pub fn write(ty: Type, value: &Value, out: &mut Vec<u8>) -> Result<()> {
    match value {
        Value::Null | Value::Types(_) => {}
        Value::Text(string) if ty == Type::Byte => out.push(text::to_byte(string)),
        Value::Text(path) if ty == Type::JsonPath => {
            out.extend([JSONB_VERSION].into_iter().chain(path.bytes()))
        }
        Value::Bool(truth) => out.push((*truth).into()),
        Value::Int(integer) => match ty {
            Type::Int2 => out.extend((*integer as i16).to_be_bytes()),
            Type::Int4 | Type::Oid | Type::Xid => out.extend((*integer as u32).to_be_bytes()),
            Type::Int8 => out.extend(integer.to_be_bytes()),
            _ => return Err(value.mismatch(&ty.name())),
        },
        Value::Float4(number) => out.extend(number.to_be_bytes()),
        Value::Float8(number) => out.extend(number.to_be_bytes()),
        Value::Numeric(number) => write_numeric(number, out),
        Value::Text(string) | Value::Char(string) => out.extend_from_slice(string.as_bytes()),
        Value::Bytea(bytes) => out.extend_from_slice(bytes),
        Value::Date(date) => out.extend(date.days().to_be_bytes()),
        Value::Time(time) => out.extend(time.micros().to_be_bytes()),
        Value::Timestamp(timestamp) | Value::TimestampTz(timestamp) => {
            out.extend(timestamp.micros().to_be_bytes())
        }
        Value::Interval(interval) => {
            out.extend(interval.micros.to_be_bytes());
            out.extend(interval.days.to_be_bytes());
            out.extend(interval.months.to_be_bytes());
        }
        Value::TimeTz(zoned) => {
            out.extend(zoned.time.micros().to_be_bytes());
            out.extend((-zoned.offset_seconds() as i32).to_be_bytes());
        }
        Value::Uuid(uuid) => out.extend(uuid.0),
        Value::Network(network) => out.extend(network.to_bytes()),
        Value::Jsonb(json) => {
            out.push(JSONB_VERSION);
            json.write_text(out);
        }
        Value::Label(label) if ty.is_object_reference() => out.extend((label.rank as u32).to_be_bytes()),
        Value::Label(label) => out.extend_from_slice(label.name.as_bytes()),
        Value::Array(array) => {
            write_array(ty.element().ok_or_else(|| value.mismatch(&ty.name()))?, array, out)?
        }
        Value::Record(record) => {
            let types = ty
                .fields()
                .ok_or_else(|| Error::unsupported("the binary format of a row of unknown type"))?;
            out.extend((types.len() as u32).to_be_bytes());
            for ((_, ty), field) in types.iter().zip(record.fields()) {
                out.extend(ty.oid().to_be_bytes());
                write_sized(ty.base, field, out)?;
            }
        }
    }
    Ok(())
}

fn write_array(element: Type, array: &Array, out: &mut Vec<u8>) -> Result<()> {
    let has_nulls = array.elements().iter().any(Value::is_null);
    let header = [array.dimensions().len() as u32, has_nulls.into(), element.oid()];
    let bounds = array.dimensions().iter().flat_map(|own| [own.length as u32, own.lower as u32]);
    out.extend(header.into_iter().chain(bounds).flat_map(u32::to_be_bytes));
    array.elements().iter().try_for_each(|value| write_sized(element, value, out))
}

fn write_sized(ty: Type, value: &Value, out: &mut Vec<u8>) -> Result<()> {
    let start = out.len();
    out.extend((-1i32).to_be_bytes());
    if !value.is_null() {
        write(ty, value, out)?;
        let length = (out.len() - start - 4) as u32;
        out[start..start + 4].copy_from_slice(&length.to_be_bytes());
    }
    Ok(())
}

/// Reads a value that takes up all of `bytes`.
pub fn parse(ty: Type, mut bytes: &[u8]) -> Result<Value> {
    let input = &mut bytes;
    let value = match ty {
        Type::Bool => Value::Bool(take(input)? != [0]),
        Type::Int2 => Value::Int(i16::from_be_bytes(take(input)?).into()),
        Type::Int4 => Value::Int(i32::from_be_bytes(take(input)?).into()),
        Type::Int8 => Value::Int(i64::from_be_bytes(take(input)?)),
        Type::Oid | Type::Xid => Value::Int(u32::from_be_bytes(take(input)?).into()),
        Type::Float4 => Value::Float4(f32::from_be_bytes(take(input)?)),
        Type::Float8 => Value::Float8(f64::from_be_bytes(take(input)?)),
        Type::Numeric => parse_numeric(input)?.into(),
        Type::Bytea => return super::check_size(bytes.len()).map(|()| bytes.into()),
        Type::Date => Date::from_raw(i32::from_be_bytes(take(input)?))?.into(),
        Type::Time => Time::new(i64::from_be_bytes(take(input)?))?.into(),
        Type::Timestamp => Value::Timestamp(Timestamp::from_raw(i64::from_be_bytes(take(input)?))?),
        Type::TimestampTz => Value::TimestampTz(Timestamp::from_raw(i64::from_be_bytes(take(input)?))?),
        Type::Interval => Value::Interval(Interval {
            micros: i64::from_be_bytes(take(input)?),
            days: i32::from_be_bytes(take(input)?),
            months: i32::from_be_bytes(take(input)?),
        }),
        Type::Void => Value::VOID,
        Type::TimeTz => {
            let time = Time::new(i64::from_be_bytes(take(input)?))?;
            TimeTz::new(time, -i64::from(i32::from_be_bytes(take(input)?)))?.into()
        }
        Type::Uuid => Uuid(take(input)?).into(),
        Type::Inet | Type::Cidr => {
            let network = Network::from_bytes(std::mem::take(input)).and_then(|network| network.exactly(ty));
            network.ok_or_else(|| invalid(&format!("invalid external \"{ty}\" value")))?.into()
        }
        Type::Byte => text::from_byte(u8::from_be_bytes(take(input)?)),
        Type::Jsonb | Type::JsonPath => match take(input)? {
            [JSONB_VERSION] => return text::parse(ty, text::from_utf8(input)?, &Format::default()),
            [version] => return Err(invalid(&format!("unsupported jsonb version number {version}"))),
        },
        Type::Array(element) => parse_array(*element, input)?.into(),
        Type::Int2Vector | Type::OidVector => {
            Array::vector(parse_array(ty.element().unwrap_or(Type::Oid), input)?.elements().into())?.into()
        }
        Type::Composite(composite) => parse_record(&composite.fields, input)?,
        Type::Record => return Err(record::anonymous_input()),
        _ if ty.is_object_reference() => u32::from_be_bytes(take(input)?).to_string().into(),
        _ => return text::parse(ty, text::from_utf8(bytes)?, &Format::default()),
    };
    if bytes.is_empty() { Ok(value) } else { Err(invalid("incorrect binary data format")) }
}

fn parse_array(element: Type, input: &mut &[u8]) -> Result<Array> {
    let mut word = || take(input).map(i32::from_be_bytes);
    let (count, flags, oid) = (word()?, word()?, word()? as u32);
    let count =
        usize::try_from(count).map_err(|_| invalid(&format!("invalid number of dimensions: {count}")))?;
    array::check_dimension_count(count)?;
    if !matches!(flags, 0 | 1) {
        return Err(invalid("invalid array flags"));
    }
    check_oid("array element", oid, element)?;
    let dimensions =
        (0..count).map(|_| Ok(Dimension { length: word()? as u32 as usize, lower: word()?.into() }));
    let dimensions = dimensions.collect::<Result<Vec<_>>>()?;
    let elements = (0..array::element_count(&dimensions)?).map(|_| parse_sized(element, input));
    Array::new(&dimensions, elements.collect::<Result<_>>()?)
}

fn parse_record(types: &[(String, FullType)], input: &mut &[u8]) -> Result<Value> {
    let count = u32::from_be_bytes(take(input)?);
    if count as usize != types.len() {
        let message = format!("wrong number of columns: {count}, expected {}", types.len());
        return Err(Error::new(SqlState::DATATYPE_MISMATCH, message));
    }
    let fields = types.iter().map(|(_, ty)| {
        check_oid("record column", u32::from_be_bytes(take(input)?), ty.base)?;
        ty.enforce(parse_sized(ty.base, input)?, false)
    });
    Value::record(fields.collect::<Result<_>>()?)
}

/// The OIDs of a user's types differ between databases, so only a built-in type's is held against the data.
fn check_oid(what: &str, oid: u32, expected: Type) -> Result<()> {
    match Type::from_oid(oid).filter(|_| oid != expected.oid() && Type::from_oid(expected.oid()).is_some()) {
        Some(found) => Err(Error::new(
            SqlState::DATATYPE_MISMATCH,
            format!(
                "binary data has {what} type {oid} ({found}) instead of expected {} ({expected})",
                expected.oid()
            ),
        )),
        None => Ok(()),
    }
}

fn parse_sized(ty: Type, input: &mut &[u8]) -> Result<Value> {
    match i32::from_be_bytes(take(input)?) {
        -1 => Ok(Value::Null),
        length => {
            let bytes = usize::try_from(length).ok().and_then(|length| input.split_off(..length));
            parse(ty, bytes.ok_or_else(|| invalid("insufficient data left in message"))?)
        }
    }
}

fn invalid(message: &str) -> Error {
    Error::new(SqlState::INVALID_BINARY_REPRESENTATION, message)
}

fn take<const N: usize>(input: &mut &[u8]) -> Result<[u8; N]> {
    let short = || Error::new(SqlState::PROTOCOL_VIOLATION, "insufficient data left in message");
    let (bytes, rest) = input.split_first_chunk().ok_or_else(short)?;
    *input = rest;
    Ok(*bytes)
}

fn write_numeric(number: &Numeric, out: &mut Vec<u8>) {
    let mut put = |word: u16| out.extend(word.to_be_bytes());
    let Some(digits) = number.digits() else {
        let infinity = if number.is_negative() { NEGATIVE_INFINITY } else { INFINITY };
        return [0, 0, if number.is_nan() { NAN } else { infinity }, 0].into_iter().for_each(put);
    };
    let last_exponent = digits.exponent() + 1 - digits.significant().len() as i32;
    let count = if number.is_zero() { 0 } else { digits.weight() + 1 - last_exponent.div_euclid(4) };
    put(count as u16);
    put(digits.weight() as u16);
    put(if digits.negative { NEGATIVE } else { POSITIVE });
    put(number.scale() as u16);
    (0..count).for_each(|index| put(digits.group(digits.weight() - index)));
}

fn parse_numeric(input: &mut &[u8]) -> Result<Numeric> {
    let mut word = || take(input).map(u16::from_be_bytes);
    let (count, weight, sign, scale) = (word()?, word()? as i16, word()?, word()?);
    if scale > MAX_SCALE {
        return Err(invalid("invalid scale in external \"numeric\" value"));
    }
    let mut digits = Vec::new();
    for _ in 0..count {
        match word()? {
            group @ ..10_000 => digits.extend([1000, 100, 10, 1].map(|place| (group / place % 10) as u8)),
            _ => return Err(invalid("invalid digit in external \"numeric\" value")),
        }
    }
    match sign {
        NAN => Ok(Numeric::NAN),
        INFINITY | NEGATIVE_INFINITY => Ok(Numeric::infinity(sign == NEGATIVE_INFINITY)),
        POSITIVE | NEGATIVE => {
            // Digits that the scale hides are dropped.
            let given_scale = (i64::from(count) - 1 - i64::from(weight)) * 4;
            let hidden = (given_scale - i64::from(scale)).max(0);
            digits.truncate(digits.len().saturating_sub(hidden as usize));
            Numeric::from_digits(sign == NEGATIVE, digits.into_iter(), given_scale - hidden)?
                .round(scale.into(), Rounding::TowardZero)
        }
        _ => Err(invalid("invalid sign in external \"numeric\" value")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::samples::{self, hex};

    #[test]
    fn bytes_are_those_that_postgresql_sends() {
        for (ty, input, expected) in [
            (Type::Int2, "-2", "fffe"),
            (Type::Oid, "4294967295", "ffffffff"),
            (Type::Float4, "1.5", "3fc00000"),
            (Type::Numeric, "0.00", "0000000000000002"),
            (Type::Numeric, "-12345.678", "0003000140000003000109291a7c"),
            (Type::Numeric, "1e8", "00010002000000000001"),
            (Type::Numeric, "0.00001", "0001fffe0000000503e8"),
            (Type::Date, "1999-12-31", "ffffffff"),
            (Type::Timestamp, "infinity", "7fffffffffffffff"),
            (Type::Interval, "1 mon 2 days 3 us", "00000000000000030000000200000001"),
            (Type::TimeTz, "00:00:01+02", "00000000000f4240ffffe3e0"),
            (Type::Jsonb, "[ ]", "015b5d"),
            (Type::TEXT_ARRAY, "{a,NULL}", "00000001000000010000001900000002000000010000000161ffffffff"),
        ] {
            let mut bytes = Vec::new();
            write(ty, &samples::value(ty, input), &mut bytes).unwrap();
            assert_eq!(hex(&bytes), expected, "{input}");
        }
    }

    #[test]
    fn values_survive_a_round_trip() {
        samples::for_pairs(|ty, value, _| {
            let mut bytes = Vec::new();
            write(ty, value, &mut bytes).unwrap();
            samples::assert_identical(&parse(ty, &bytes).unwrap(), value);
        });
    }

    #[test]
    fn malformed_values_are_refused() {
        for (ty, bytes, code) in [
            (Type::Int4, &[0, 0, 1][..], "08P01"),
            (Type::Int2, &[0, 0, 1], "22P03"),
            (Type::Text, &[b'a', 0], "22021"),
            (Type::Text, &[0xc3], "22021"),
            (Type::Date, &[0x80, 0, 0, 1], "22008"),
            (Type::Numeric, &[0, 1, 0, 0, 0, 0, 0, 0, 0x27, 0x10], "22P03"),
        ] {
            assert_eq!(parse(ty, bytes).unwrap_err().state.code(), code, "{ty}");
        }
    }
}
