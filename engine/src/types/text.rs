//! The text form of values: what literals, COPY and most clients use.

use std::num::IntErrorKind;

use serde::{Deserialize, Serialize};

use super::json::Raw;
use super::json::path::Path;
use super::{
    Array, DateStyle, FullType, IntervalStyle, Json, Network, Numeric, Record, Text, TimeZone, Timestamp,
    Type, Uuid, Value, array, binary, bytea, check_size, datetime, float, record,
};
use crate::error::{Error, Result, SqlState};

/// The longest `name`, and so the longest identifier.
pub const MAX_NAME_BYTES: usize = 63;

/// All that a session contributes to reading, writing and casting values.
#[derive(Clone, Debug)]
pub struct Format {
    pub time_zone: TimeZone,
    /// If positive, floats are written exactly; otherwise with this many digits less than is safe.
    pub extra_float_digits: i32,
    pub bytea_output: ByteaOutput,
    pub date_style: DateStyle,
    pub interval_style: IntervalStyle,
    /// The start of the transaction, which is what `now()`, `'now'` and `'today'` mean.
    pub now: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ByteaOutput {
    Hex,
    Escape,
}

/// The settings that decide what a literal means, which whatever keeps SQL or its plan must keep too.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LiteralStyle {
    time_zone: Text,
    dates: DateStyle,
    intervals: IntervalStyle,
}

impl Default for LiteralStyle {
    fn default() -> Self {
        Format::default().literal_style()
    }
}

impl Format {
    pub fn literal_style(&self) -> LiteralStyle {
        LiteralStyle {
            time_zone: self.time_zone.name().into(),
            dates: self.date_style,
            intervals: self.interval_style,
        }
    }

    pub fn with_literal_style(&self, style: &LiteralStyle) -> Self {
        let time_zone = TimeZone::from_setting(&style.time_zone).unwrap_or_else(TimeZone::utc);
        Self { time_zone, date_style: style.dates, interval_style: style.intervals, ..self.clone() }
    }
}

impl Default for Format {
    fn default() -> Self {
        Self {
            time_zone: TimeZone::utc(),
            extra_float_digits: 1,
            bytea_output: ByteaOutput::Hex,
            date_style: DateStyle::default(),
            interval_style: IntervalStyle::default(),
            now: Timestamp::UNIX_EPOCH,
        }
    }
}

/// Reads a value, and applies the type's modifier as an assignment would.
pub fn parse(ty: impl Into<FullType>, input: &str, format: &Format) -> Result<Value> {
    let ty = ty.into();
    ty.enforce(parse_unbounded(ty, input, format)?, false)
}

/// Reads a value, and leaves it to the caller to apply the type's modifier.
pub(crate) fn parse_unbounded(ty: FullType, input: &str, format: &Format) -> Result<Value> {
    if matches!(ty.base, Type::Text | Type::Varchar | Type::Char | Type::Json) {
        check_size(input.len())?;
    }
    Ok(match ty.base {
        Type::Bool => parse_bool(input).ok_or_else(|| invalid_syntax(Type::Bool, input))?.into(),
        Type::Int2 | Type::Int4 | Type::Int8 => {
            parse_integer(ty.base, ty.base.integer_range(), input)?.into()
        }
        // A negative OID stands for its two's complement.
        Type::Oid | Type::Xid => {
            (parse_integer(ty.base, (i32::MIN.into(), u32::MAX.into()), input)? & 0xffff_ffff).into()
        }
        Type::Float4 => Value::Float4(float::parse(ty.base, input)?),
        Type::Float8 => Value::Float8(float::parse(ty.base, input)?),
        Type::Numeric => Value::Numeric(input.parse()?),
        Type::Text | Type::Varchar | Type::Unknown | Type::Any | Type::NodeTree | Type::AclItem => {
            input.into()
        }
        // Only a cast can look the name up, since that needs the catalog.
        Type::Regclass
        | Type::Regtype
        | Type::Regproc
        | Type::Regprocedure
        | Type::Regnamespace
        | Type::Regrole => input.into(),
        Type::Name => input[..input.floor_char_boundary(MAX_NAME_BYTES)].into(),
        Type::Char => Value::Char(Text::new(input)),
        Type::Bytea => binary::parse(Type::Bytea, &bytea::parse(input)?)?,
        Type::Date => datetime::input::parse_date(input, format)?.into(),
        Type::Time => datetime::input::parse_time(input, format)?.into(),
        Type::Timestamp => Value::Timestamp(datetime::input::parse_timestamp(input, format)?),
        Type::TimestampTz => Value::TimestampTz(datetime::input::parse_instant(input, format)?),
        Type::Interval => datetime::interval_input::parse(input, ty, format.interval_style)?.into(),
        Type::Void => Value::VOID,
        Type::TimeTz => datetime::input::parse_time_with_zone(input, format)?.into(),
        Type::Uuid => Uuid::parse(input).ok_or_else(|| invalid_syntax(Type::Uuid, input))?.into(),
        Type::Json => Raw::check(input).map(|()| input)?.into(),
        Type::Jsonb => Json::parse(input)?.into(),
        Type::JsonPath => Path::normalised(input)?.into(),
        Type::Inet | Type::Cidr => Network::parse(ty.base, input)?.into(),
        Type::Byte => match bytea::parse_escaped(input).as_deref() {
            Ok([byte]) => from_byte(*byte),
            _ => from_byte(input.bytes().next().unwrap_or(0)),
        },
        Type::Int2Vector | Type::OidVector => {
            let element = ty.base.element().unwrap_or(Type::Oid);
            let numbers = input.split_ascii_whitespace().map(|number| parse(element, number, format));
            Array::vector(numbers.take(array::MAX_ELEMENTS + 1).collect::<Result<_>>()?)?.into()
        }
        Type::Array(element) => {
            let element = FullType { base: *element, ..ty };
            array::text::parse(input, |text| parse_unbounded(element, text, format))?.into()
        }
        Type::Enum(labels) => labels.named(input).ok_or_else(|| {
            let message = format!("invalid input value for enum {}: \"{input}\"", ty.base);
            Error::new(SqlState::INVALID_TEXT_REPRESENTATION, message)
        })?,
        Type::Composite(composite) => Value::Record(Record::parse(&composite.fields, input, format)?),
        Type::Record => return Err(record::anonymous_input()),
        Type::AnyElement
        | Type::AnyArray
        | Type::AnyNonArray
        | Type::AnyEnum
        | Type::AnyCompatible
        | Type::AnyCompatibleArray => {
            let message = format!("cannot accept a value of type {}", ty.base);
            return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message));
        }
    })
}

/// A `"char"`, which is held as its text: nothing for 0, and in octal beyond ASCII.
pub fn from_byte(byte: u8) -> Value {
    match byte {
        0 => "".into(),
        0x80.. => format!("\\{byte:o}").into(),
        _ => Value::text(char::from(byte).encode_utf8(&mut [0])),
    }
}

/// The inverse of [`from_byte`].
pub fn to_byte(text: &str) -> u8 {
    let octal = text.strip_prefix('\\').and_then(|digits| u8::from_str_radix(digits, 8).ok());
    octal.or(text.bytes().next()).unwrap_or(0)
}

/// Reads a numeric literal as the first of `integer`, `bigint` and `numeric` that holds it.
pub fn parse_number(literal: &str) -> Result<(Value, Type)> {
    Ok(match literal.parse::<i64>() {
        Ok(integer) if i32::try_from(integer).is_ok() => (integer.into(), Type::Int4),
        Ok(integer) => (integer.into(), Type::Int8),
        Err(_) => (literal.parse::<Numeric>()?.into(), Type::Numeric),
    })
}

/// Reads `true`, `yes`, `on`, `1`, their opposites, or any prefix that is not ambiguous.
pub fn parse_bool(input: &str) -> Option<bool> {
    const WORDS: [(&str, bool); 8] = [
        ("true", true),
        ("false", false),
        ("yes", true),
        ("no", false),
        ("on", true),
        ("off", false),
        ("1", true),
        ("0", false),
    ];
    let input = trim_space(input);
    let mut matches = WORDS
        .iter()
        .filter(|(word, _)| word.get(..input.len()).is_some_and(|start| start.eq_ignore_ascii_case(input)));
    matches.next().filter(|_| matches.next().is_none()).map(|(_, meaning)| *meaning)
}

fn parse_integer(ty: Type, (min, max): (i64, i64), input: &str) -> Result<i64> {
    match trim_space(input).parse::<i64>() {
        Ok(integer) if (min..=max).contains(&integer) => Ok(integer),
        Err(error) if !matches!(error.kind(), IntErrorKind::PosOverflow | IntErrorKind::NegOverflow) => {
            Err(invalid_syntax(ty, input))
        }
        _ => Err(Error::out_of_range(format!("value \"{input}\" is out of range for type {ty}"))),
    }
}

/// Checks bytes from a client: they must be UTF-8, and no string may hold a zero byte.
pub fn from_utf8(bytes: &[u8]) -> Result<&str> {
    let valid_bytes = match std::str::from_utf8(bytes) {
        Ok(string) if !bytes.contains(&0) => return Ok(string),
        Ok(_) => bytes.len(),
        Err(error) => error.valid_up_to(),
    };
    let start = bytes[..valid_bytes].iter().position(|byte| *byte == 0).unwrap_or(valid_bytes);
    let claimed_length = match bytes[start].leading_ones() {
        length @ 2..=4 => length as usize,
        _ => 1,
    };
    let shown: Vec<_> =
        bytes[start..].iter().take(claimed_length).map(|byte| format!("{byte:#04x}")).collect();
    let message = format!("invalid byte sequence for encoding \"UTF8\": {}", shown.join(" "));
    Err(Error::new(SqlState::CHARACTER_NOT_IN_REPERTOIRE, message))
}

pub(super) fn write(value: &Value, format: &Format, out: &mut Vec<u8>) {
    match value {
        Value::Null | Value::Types(_) => {}
        Value::Bool(truth) => out.push(if *truth { b't' } else { b'f' }),
        Value::Int(integer) => out.extend_from_slice(itoa::Buffer::new().format(*integer).as_bytes()),
        Value::Float4(number) => float::write(*number, format.extra_float_digits, out),
        Value::Float8(number) => float::write(*number, format.extra_float_digits, out),
        Value::Numeric(number) => number.write_text(out),
        Value::Text(string) | Value::Char(string) => out.extend_from_slice(string.as_bytes()),
        Value::Bytea(bytes) => match format.bytea_output {
            ByteaOutput::Hex => {
                out.extend_from_slice(b"\\x");
                bytea::write_hex(bytes, out);
            }
            ByteaOutput::Escape => bytea::write_escaped(bytes, |byte| (b' '..=b'~').contains(&byte), out),
        },
        Value::Date(date) => datetime::output::write_date(*date, format.date_style, out),
        Value::Time(time) => datetime::output::write_clock(time.micros().unsigned_abs(), out),
        Value::Timestamp(timestamp) => {
            datetime::output::write_timestamp(*timestamp, None, format.date_style, out)
        }
        Value::TimestampTz(instant) => {
            datetime::output::write_timestamp(*instant, Some(&format.time_zone), format.date_style, out)
        }
        Value::Interval(interval) => datetime::output::write_interval(*interval, format.interval_style, out),
        Value::TimeTz(zoned) => {
            datetime::output::write_clock(zoned.time.micros().unsigned_abs(), out);
            datetime::output::write_offset(zoned.offset_seconds(), out);
        }
        Value::Uuid(uuid) => uuid.write_text(out),
        Value::Network(network) => out.extend_from_slice(network.to_string().as_bytes()),
        Value::Jsonb(json) => json.write_text(out),
        Value::Label(label) => out.extend_from_slice(label.name.as_bytes()),
        Value::Array(array) => array::text::write(array, format, out),
        Value::Record(record) => record.write_text(format, out),
    }
}

pub(super) fn to_string(value: &Value, format: &Format) -> String {
    if value.is_null() {
        return "null".to_owned();
    }
    let mut out = Vec::new();
    write(value, format, &mut out);
    String::from_utf8(out).expect("every text form is UTF-8")
}

/// Writes a number with leading zeros up to `width`.
pub(super) fn write_padded(number: u64, width: usize, out: &mut Vec<u8>) {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(number);
    out.resize(out.len() + width.saturating_sub(digits.len()), b'0');
    out.extend_from_slice(digits.as_bytes());
}

/// What counts of a `char(n)`.
#[inline]
pub fn unpadded(string: &str) -> &str {
    let mut bytes = string.as_bytes();
    while let Some(shorter) = bytes.strip_suffix(b"        ") {
        bytes = shorter;
    }
    &string[..bytes.iter().rposition(|byte| *byte != b' ').map_or(0, |last| last + 1)]
}

/// Whether C's `isspace` holds, which unlike Rust's ASCII white space includes the vertical tab.
pub fn is_space(character: char) -> bool {
    matches!(character, ' ' | '\t'..='\r')
}

pub(super) fn trim_space(input: &str) -> &str {
    input.trim_matches(is_space)
}

pub fn is_digits(input: &str) -> bool {
    !input.is_empty() && input.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether there is a minus sign, and what follows any sign.
pub(super) fn split_sign(input: &str) -> (bool, &str) {
    (input.starts_with('-'), input.strip_prefix(['-', '+']).unwrap_or(input))
}

pub(super) fn invalid_syntax(ty: Type, input: &str) -> Error {
    Error::new(
        SqlState::INVALID_TEXT_REPRESENTATION,
        format!("invalid input syntax for type {ty}: \"{input}\""),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_session_decides_what_relative_dates_mean_and_how_bytes_look() {
        let format = Format {
            time_zone: TimeZone::from_setting("Asia/Tokyo").unwrap(),
            bytea_output: ByteaOutput::Escape,
            now: Timestamp::from_unix_micros(1_700_000_000_000_000),
            ..Format::default()
        };
        for (ty, input, expected) in [
            (Type::TimestampTz, "now", "2023-11-15 07:13:20+09"),
            (Type::Time, "NOW", "07:13:20"),
            (Type::Date, "today", "2023-11-15"),
            (Type::Timestamp, "yesterday 13:00", "2023-11-14 13:00:00"),
            (Type::Bytea, r"\x615c7f", r"a\\\177"),
        ] {
            assert_eq!(parse(ty, input, &format).unwrap().to_text(&format), expected);
        }
    }

    #[test]
    fn an_interval_qualifier_gives_bare_numbers_their_unit() {
        let format = Format::default();
        for (name, input, expected) in [
            ("interval day", "90", "90 days"),
            ("interval year", "1-11", "1 year"),
            ("interval day to hour", "1 2", "1 day 02:00:00"),
            ("interval minute to second", "2:03", "00:02:03"),
        ] {
            let ty = FullType::from_name(name, &[]).unwrap();
            assert_eq!(parse(ty, input, &format).unwrap().to_text(&format), expected);
        }
    }

    #[test]
    fn a_literal_takes_the_narrowest_type_that_holds_it() {
        let literals = ["-2147483648", "2147483648", "9223372036854775808", "1.", "1e0"];
        let expected = [Type::Int4, Type::Int8, Type::Numeric, Type::Numeric, Type::Numeric];
        assert_eq!(literals.map(|literal| parse_number(literal).unwrap().1), expected);
    }
}
