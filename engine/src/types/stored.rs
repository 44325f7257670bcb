//! The encoding of a value in a row. It is a disk format and must never change.
//!
//! A value is a tag and a payload. The tag's high nibble gives the payload's shape, so a reader can
//! skip a column without knowing its type. A varint is LEB128; a signed one is zigzagged first.
//!
//! | Tag | Payload | Values |
//! |---|---|---|
//! | `0_` | None | `00` NULL, `01` false, `02` true; numeric `03` NaN, `04` Infinity, `05` −Infinity |
//! | `1_` | A signed varint | `10` integer, `11` date (days from 2000-01-01), `12` time (microseconds) |
//! | `2_` | 4 bytes, little-endian | `20` real |
//! | `3_` | 8 bytes, little-endian | `30` double precision; microseconds from 2000-01-01: `31` timestamp, `32` timestamptz |
//! | `4_` | Two varints | `40` numeric: its scale, and its signed 64-bit coefficient |
//! | `5_` | A varint length, then bytes | `50` text, `51` char(n), `52` bytea |
//! | | | `53` numeric: a varint scale, then the coefficient in little-endian two's complement |
//! | | | `54` interval: months, days and microseconds as signed varints |
//! | | | `55` jsonb: a scalar as the value of its kind; `60`, a count and the elements; or `61`, a count, and each key and value |
//! | | | `56` array: 1 if a vector, else 0; the number of dimensions; each one's signed lower bound and length; the elements |
//! | | | `57` row: its fields; `58` enum: its signed rank, then its label; `59` uuid |
//! | | | `5a` timetz: microseconds, and seconds east, both signed |
//! | | | `5b` inet and cidr: as on the wire |
//! | `80` + n | n bytes | text shorter than 128 bytes |
//!
//! Other tags are free for further types.

use num_bigint::BigInt;

use super::{
    Array, Date, Dimension, Interval, Json, Label, Network, Numeric, Text, Time, TimeTz, Timestamp, Uuid,
    Value, json,
};
use crate::error::{Error, Result};

const NULL: u8 = 0x00;
const FALSE: u8 = 0x01;
const TRUE: u8 = 0x02;
const NAN: u8 = 0x03;
const INFINITY: u8 = 0x04;
const NEGATIVE_INFINITY: u8 = 0x05;
const INT: u8 = 0x10;
const DATE: u8 = 0x11;
const TIME: u8 = 0x12;
const FLOAT4: u8 = 0x20;
const FLOAT8: u8 = 0x30;
const TIMESTAMP: u8 = 0x31;
const TIMESTAMPTZ: u8 = 0x32;
const SMALL_NUMERIC: u8 = 0x40;
const TEXT: u8 = 0x50;
const CHAR: u8 = 0x51;
const BYTEA: u8 = 0x52;
const BIG_NUMERIC: u8 = 0x53;
const INTERVAL: u8 = 0x54;
const JSONB: u8 = 0x55;
const ARRAY: u8 = 0x56;
const RECORD: u8 = 0x57;
const LABEL: u8 = 0x58;
const UUID: u8 = 0x59;
const TIMETZ: u8 = 0x5a;
const NETWORK: u8 = 0x5b;
/// Only in what a statement spills to disk.
const TYPES: u8 = 0x5f;
const JSON_ARRAY: u8 = 0x60;
const JSON_OBJECT: u8 = 0x61;
const SHORT_TEXT: u8 = 0x80;

/// Deeper than any value that can be built of rows and arrays.
const MAX_DEPTH: usize = 80;

/// Appends a value.
pub fn encode(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Null => out.push(NULL),
        Value::Bool(truth) => out.push(if *truth { TRUE } else { FALSE }),
        Value::Int(integer) => put_integer(INT, *integer, out),
        Value::Float4(number) => put(FLOAT4, &number.to_le_bytes(), out),
        Value::Float8(number) => put(FLOAT8, &number.to_le_bytes(), out),
        Value::Numeric(number) => put_numeric(number, out),
        Value::Text(string) if string.len() < 0x80 => {
            put(SHORT_TEXT + string.len() as u8, string.as_bytes(), out)
        }
        Value::Text(string) => put_sized(TEXT, string.as_bytes(), out),
        Value::Char(string) => put_sized(CHAR, string.as_bytes(), out),
        Value::Bytea(bytes) => put_sized(BYTEA, bytes, out),
        Value::Date(date) => put_integer(DATE, date.days().into(), out),
        Value::Time(time) => put_integer(TIME, time.micros(), out),
        Value::Timestamp(timestamp) => put(TIMESTAMP, &timestamp.micros().to_le_bytes(), out),
        Value::TimestampTz(instant) => put(TIMESTAMPTZ, &instant.micros().to_le_bytes(), out),
        Value::Interval(interval) => put_built(INTERVAL, out, |out| {
            put_signed([interval.months.into(), interval.days.into(), interval.micros], out)
        }),
        Value::TimeTz(zoned) => {
            put_built(TIMETZ, out, |out| put_signed([zoned.time.micros(), zoned.offset_seconds()], out))
        }
        Value::Uuid(uuid) => put_sized(UUID, &uuid.0, out),
        Value::Network(network) => put_sized(NETWORK, &network.to_bytes(), out),
        Value::Jsonb(json) => put_built(JSONB, out, |out| put_json(json, out)),
        Value::Label(label) => put_built(LABEL, out, |out| {
            put_signed([label.rank], out);
            out.extend_from_slice(label.name.as_bytes());
        }),
        Value::Array(array) => put_built(ARRAY, out, |out| {
            out.extend([array.is_vector().into(), array.dimensions().len() as u8]);
            array.dimensions().iter().for_each(|own| put_signed([own.lower, own.length as i64], out));
            array.elements().iter().for_each(|element| encode(element, out));
        }),
        Value::Record(record) => {
            put_built(RECORD, out, |out| record.fields().iter().for_each(|field| encode(field, out)))
        }
        Value::Types(types) => {
            put_sized(TYPES, &postcard::to_stdvec(types).expect("types are plain data"), out)
        }
    }
}

/// Reads the value at the front of `input`, and moves past it.
#[inline]
pub fn decode(input: &mut &[u8]) -> Result<Value> {
    take_value(input, 0).ok_or_else(damaged)
}

/// The same, into `place`. The commonest values are built right there: a processor stalls when it copies whole
/// what it has just written in parts.
#[inline]
pub fn decode_into(input: &mut &[u8], place: &mut Value) -> Result<()> {
    let Some((tag, mut rest)) = input.split_first() else { return Err(damaged()) };
    match *tag {
        INT => *place = Value::Int(take_integer(&mut rest).ok_or_else(damaged)?),
        DATE => *place = Value::Date(take_date(&mut rest).ok_or_else(damaged)?),
        SMALL_NUMERIC => *place = Value::Numeric(take_small_numeric(&mut rest).ok_or_else(damaged)?),
        _ => return decode(input).map(|value| *place = value),
    }
    *input = rest;
    Ok(())
}

/// Moves past the value at the front of `input`.
#[inline(always)]
pub fn skip(input: &mut &[u8]) -> Result<()> {
    let tag = *input.split_off_first().ok_or_else(damaged)?;
    let skipped = match tag >> 4 {
        0 => true,
        1 => take_varint(input).is_some(),
        2 => input.split_off(..4).is_some(),
        3 => input.split_off(..8).is_some(),
        4 => take_varint(input).and_then(|_| take_varint(input)).is_some(),
        5 => take_sized(input).is_some(),
        8.. => input.split_off(..usize::from(tag - SHORT_TEXT)).is_some(),
        _ => false,
    };
    if skipped { Ok(()) } else { Err(damaged()) }
}

#[inline]
pub fn write_varint(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
pub fn read_varint(input: &mut &[u8]) -> Result<u64> {
    take_varint(input).ok_or_else(damaged)
}

#[cold]
fn damaged() -> Error {
    Error::damaged("a stored value is damaged")
}

fn zigzag(integer: i64) -> u64 {
    (integer << 1 ^ integer >> 63) as u64
}

fn put(tag: u8, payload: &[u8], out: &mut Vec<u8>) {
    out.push(tag);
    out.extend_from_slice(payload);
}

fn put_integer(tag: u8, integer: i64, out: &mut Vec<u8>) {
    out.push(tag);
    write_varint(zigzag(integer), out);
}

fn put_sized(tag: u8, payload: &[u8], out: &mut Vec<u8>) {
    out.push(tag);
    write_varint(payload.len() as u64, out);
    out.extend_from_slice(payload);
}

fn put_built(tag: u8, out: &mut Vec<u8>, build: impl FnOnce(&mut Vec<u8>)) {
    let mut payload = Vec::new();
    build(&mut payload);
    put_sized(tag, &payload, out);
}

fn put_signed<const N: usize>(integers: [i64; N], out: &mut Vec<u8>) {
    integers.into_iter().for_each(|integer| write_varint(zigzag(integer), out));
}

fn put_json(json: &Json, out: &mut Vec<u8>) {
    match json {
        Json::Null => out.push(NULL),
        Json::Bool(truth) => out.push(if *truth { TRUE } else { FALSE }),
        Json::Number(number) => put_numeric(number, out),
        Json::String(string) => encode(&string.clone().into(), out),
        Json::Array(elements) => {
            put_integer(JSON_ARRAY, elements.len() as i64, out);
            for element in elements.iter() {
                put_json(element, out);
            }
        }
        Json::Object(members) => {
            put_integer(JSON_OBJECT, members.len() as i64, out);
            for (key, value) in members.iter() {
                encode(&key.clone().into(), out);
                put_json(value, out);
            }
        }
    }
}

fn put_numeric(number: &Numeric, out: &mut Vec<u8>) {
    if let Some(coefficient) = number.small_coefficient() {
        out.push(SMALL_NUMERIC);
        write_varint(number.scale() as u64, out);
        write_varint(zigzag(coefficient), out);
    } else if let Some(coefficient) = number.big_coefficient() {
        let mut payload = Vec::new();
        write_varint(number.scale() as u64, &mut payload);
        payload.extend(coefficient.to_signed_bytes_le());
        put_sized(BIG_NUMERIC, &payload, out);
    } else if number.is_nan() {
        out.push(NAN);
    } else {
        out.push(if number.is_negative() { NEGATIVE_INFINITY } else { INFINITY });
    }
}

#[inline]
fn take_value(input: &mut &[u8], depth: usize) -> Option<Value> {
    Some(match *input.split_off_first()? {
        NULL => Value::Null,
        tag @ (FALSE | TRUE) => Value::Bool(tag == TRUE),
        NAN => Numeric::NAN.into(),
        tag @ (INFINITY | NEGATIVE_INFINITY) => Numeric::infinity(tag == NEGATIVE_INFINITY).into(),
        INT => Value::Int(take_integer(input)?),
        DATE => take_date(input)?.into(),
        TIME => Time::new(take_integer(input)?).ok()?.into(),
        FLOAT4 => Value::Float4(f32::from_le_bytes(take_array(input)?)),
        FLOAT8 => Value::Float8(f64::from_le_bytes(take_array(input)?)),
        TIMESTAMP => Value::Timestamp(Timestamp::from_raw(i64::from_le_bytes(take_array(input)?)).ok()?),
        TIMESTAMPTZ => Value::TimestampTz(Timestamp::from_raw(i64::from_le_bytes(take_array(input)?)).ok()?),
        SMALL_NUMERIC => take_small_numeric(input)?.into(),
        TEXT => Value::Text(to_text(take_sized(input)?)?),
        CHAR => Value::Char(to_text(take_sized(input)?)?),
        BYTEA => take_sized(input)?.into(),
        BIG_NUMERIC => {
            let mut payload = take_sized(input)?;
            let scale = take_varint(&mut payload)?.try_into().ok()?;
            Numeric::from_big(BigInt::from_signed_bytes_le(payload), scale).ok()?.into()
        }
        INTERVAL => {
            let payload = &mut take_sized(input)?;
            Value::Interval(Interval {
                months: take_integer(payload)?.try_into().ok()?,
                days: take_integer(payload)?.try_into().ok()?,
                micros: take_integer(payload)?,
            })
        }
        tag @ SHORT_TEXT.. => Value::Text(to_text(input.split_off(..usize::from(tag - SHORT_TEXT))?)?),
        tag @ JSONB..=TYPES if depth < MAX_DEPTH => take_compound(tag, take_sized(input)?, depth + 1)?,
        _ => return None,
    })
}

fn take_compound(tag: u8, mut payload: &[u8], depth: usize) -> Option<Value> {
    let input = &mut payload;
    let rest = |input: &mut &[u8]| {
        std::iter::from_fn(|| (!input.is_empty()).then(|| take_value(input, depth)))
            .collect::<Option<Vec<_>>>()
    };
    Some(match tag {
        TIMETZ => TimeTz::new(Time::new(take_integer(input)?).ok()?, take_integer(input)?).ok()?.into(),
        UUID => Uuid(take_array(input)?).into(),
        NETWORK => Network::from_bytes(input)?.into(),
        JSONB => take_json(input, 0)?.into(),
        LABEL => {
            Value::Label(Label { rank: take_integer(input)?, name: std::str::from_utf8(input).ok()?.into() })
        }
        ARRAY => {
            let [is_vector, count] = take_array(input)?;
            let mut dimension = || {
                Some(Dimension { lower: take_integer(input)?, length: take_integer(input)?.try_into().ok()? })
            };
            let dimensions = (0..count).map(|_| dimension()).collect::<Option<Vec<_>>>()?;
            let elements = rest(input)?;
            if is_vector == 0 { Array::new(&dimensions, elements) } else { Array::vector(elements) }
                .ok()?
                .into()
        }
        RECORD => Value::record(rest(input)?).ok()?,
        TYPES => Value::Types(postcard::from_bytes(input).ok()?),
        _ => return None,
    })
}

fn take_json(input: &mut &[u8], depth: usize) -> Option<Json> {
    let tag = *input.first()?;
    if !matches!(tag, JSON_ARRAY | JSON_OBJECT) || depth == json::MAX_DEPTH {
        return take_json_scalar(input);
    }
    input.split_off_first();
    let (mut elements, mut members) = (Vec::new(), Vec::new());
    for _ in 0..take_integer(input)? {
        if tag == JSON_ARRAY {
            elements.push(take_json(input, depth + 1)?);
        } else {
            let Json::String(key) = take_json_scalar(input)? else { return None };
            members.push((key, take_json(input, depth + 1)?));
        }
    }
    Some(if tag == JSON_ARRAY { Json::Array(elements.into()) } else { Json::Object(members.into()) })
}

fn take_json_scalar(input: &mut &[u8]) -> Option<Json> {
    Some(match take_value(input, MAX_DEPTH)? {
        Value::Null => Json::Null,
        Value::Bool(truth) => Json::Bool(truth),
        Value::Numeric(number) => Json::Number(number),
        Value::Text(string) => Json::String(string),
        _ => return None,
    })
}

#[inline]
fn take_date(input: &mut &[u8]) -> Option<Date> {
    Date::from_raw(take_integer(input)?.try_into().ok()?).ok()
}

#[inline]
fn take_small_numeric(input: &mut &[u8]) -> Option<Numeric> {
    let scale = take_varint(input).filter(|scale| *scale <= Numeric::MAX_SCALE.into())?;
    Some(Numeric::new(take_integer(input)?, scale as u16))
}

#[inline]
fn take_varint(input: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = *input.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

#[inline]
fn take_integer(input: &mut &[u8]) -> Option<i64> {
    take_varint(input).map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
}

fn take_array<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    input.split_off(..N)?.try_into().ok()
}

fn take_sized<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(take_varint(input)?).ok()?;
    input.split_off(..length)
}

fn to_text(bytes: &[u8]) -> Option<Text> {
    std::str::from_utf8(bytes).ok().map(Text::new)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::Type;
    use crate::types::samples::{self, hex};

    fn encoded(value: &Value) -> Vec<u8> {
        let mut bytes = Vec::new();
        encode(value, &mut bytes);
        bytes
    }

    #[test]
    fn the_format_is_fixed() {
        for (ty, input, expected) in [
            (Type::Bool, "t", "02"),
            (Type::Int4, "-1", "1001"),
            (Type::Int8, "300", "10d804"),
            (Type::Float4, "1", "200000803f"),
            (Type::Float8, "-0", "300000000000000080"),
            (Type::Numeric, "1.50", "4002ac02"),
            (Type::Numeric, "1844674407370955161.6", "530a01000000000000000001"),
            (Type::Numeric, "-inf", "05"),
            (Type::Text, "ab", "826162"),
            (Type::Char, "a ", "51026120"),
            (Type::Bytea, "\\x00", "520100"),
            (Type::Date, "2000-01-03", "1104"),
            (Type::Time, "00:00:00.000001", "1202"),
            (Type::Timestamp, "2000-01-01 00:00:01", "3140420f0000000000"),
            (Type::TimestampTz, "infinity", "32ffffffffffffff7f"),
            (Type::Interval, "1 mon -1 day 2 us", "5403020104"),
            (Type::TimeTz, "00:00+00:00:01", "5a020002"),
            (Type::Jsonb, r#"{"a": [null, 1]}"#, "550a61028161600400400002"),
            (Type::TEXT_ARRAY, "[0:1]={a,NULL}", "560700010004816100"),
            (samples::mood(), "ok", "5809808080808080016f6b"),
        ] {
            assert_eq!(hex(&encoded(&samples::value(ty, input))), expected, "{input}");
        }
        assert_eq!(encoded(&Value::Null), [0]);
        assert_eq!(hex(&encoded(&"a".repeat(128).into())[..4]), "50800161");
    }

    #[test]
    fn values_survive_exactly_and_can_be_skipped() {
        samples::for_pairs(|_, first, second| {
            let row = [encoded(first), encoded(second)].concat();
            samples::assert_identical(&decode(&mut row.as_slice()).unwrap(), first);
            let mut input = row.as_slice();
            skip(&mut input).unwrap();
            samples::assert_identical(&decode(&mut input).unwrap(), second);
            assert!(input.is_empty());
        });
    }

    #[test]
    fn a_value_cut_short_is_damage() {
        samples::for_pairs(|_, value, _| {
            let bytes = encoded(value);
            let short = &bytes[..bytes.len() - 1];
            assert_eq!(decode(&mut &*short).unwrap_err().state.code(), "XX001");
            assert_eq!(skip(&mut &*short).unwrap_err().state.code(), "XX001");
        });
    }

    #[test]
    fn damaged_values_never_panic() {
        samples::for_damage(encoded, |_, mut bytes| decode(&mut bytes));
    }
}
