//! The key encoding, under which bytes sort as values do. It is a disk format and must never change.
//!
//! Equal values have equal bytes, and no encoding is a prefix of another, so a key of several columns
//! is their encodings end to end. A descending column has every byte inverted, except that NULL is
//! always `00` if it sorts first and `ff` if it sorts last. Nothing else starts with those bytes.
//!
//! | Value | Bytes |
//! |---|---|
//! | integer ≥ 0 | `80` + n, then its n significant bytes, big-endian |
//! | integer < 0 | `7f` − n, then its low n bytes, where n is the length of its complement |
//! | bool, date, time, timestamps | As the integer 0 or 1, days, or microseconds (from 2000-01-01 UTC) |
//! | interval | Two integers: whole days, at 30 a month, and the microseconds left over |
//! | real, double precision | `80`, then the double's bits with the sign flipped, or all flipped if negative; NaN is all ones |
//! | text, bytea; char(n) unpadded | `80`, the bytes with `00` as `01 01` and `01` as `01 02`, then `00` |
//! | numeric | `10` −Infinity, `20` negative, `30` zero, `40` positive, `50` Infinity, `60` NaN |
//! | ...positive | then the leading digit's power of ten as an integer, each pair of significant digits plus 1, and `00` |
//! | ...negative | then the same for its magnitude, inverted |
//! | timetz | Two integers: microseconds in UTC, and seconds west |
//! | uuid | `80`, then its bytes |
//! | inet, cidr | The address's width in bits as an integer, its network's bytes, the prefix's length as an integer, and its own bytes |
//! | enum | Its rank, as an integer |
//! | row | `80`, its fields with NULL as `ff`, then `00` |
//! | array | As a row of its elements; then as integers the number of dimensions, their lengths and their lower bounds |
//! | jsonb | `01` if it is `[]`; or else its kind (`10` null, string, number, boolean, array, `15` object) and a scalar's key |
//! | ...array, object | then the count as an integer, and each element, or each key and value |

use std::cmp::Ordering;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::datetime::MICROS_PER_SECOND;
use super::{
    Array, Date, Dimension, Interval, Json, Label, Network, Numeric, Text, Time, TimeTz, Timestamp, Type,
    Uuid, Value, float, json, text,
};
use crate::error::{Error, Result};

const NULL_FIRST: u8 = 0x00;
const NULL_LAST: u8 = 0xff;
/// The first bytes of all values but NULL.
pub const NOT_NULL: RangeInclusive<u8> = 0x01..=0xfe;

const PRESENT: u8 = 0x80;
const END: u8 = 0x00;
const ESCAPE: u8 = 0x01;

const NEGATIVE_INFINITY: u8 = 0x10;
const NEGATIVE: u8 = 0x20;
const ZERO: u8 = 0x30;
const POSITIVE: u8 = 0x40;
const INFINITY: u8 = 0x50;
const NAN: u8 = 0x60;

const EMPTY_JSON_ARRAY: u8 = 0x01;
const JSON_NULL: u8 = 0x10;
const JSON_STRING: u8 = 0x11;
const JSON_NUMBER: u8 = 0x12;
const JSON_BOOL: u8 = 0x13;
const JSON_ARRAY: u8 = 0x14;
const JSON_OBJECT: u8 = 0x15;

/// How one column of an index or of an ORDER BY sorts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Order {
    pub descending: bool,
    pub nulls_first: bool,
}

impl Order {
    pub const ASCENDING: Self = Self { descending: false, nulls_first: false };

    /// Orders two values as their encodings are ordered.
    #[inline]
    pub fn compare(self, left: &Value, right: &Value) -> Ordering {
        let reversed = if left.is_null() || right.is_null() { self.nulls_first } else { self.descending };
        if reversed { right.cmp(left) } else { left.cmp(right) }
    }

    fn mask(self) -> u8 {
        if self.descending { 0xff } else { 0 }
    }

    fn null(self) -> u8 {
        if self.nulls_first { NULL_FIRST } else { NULL_LAST }
    }
}

/// Appends one column of a key.
pub fn encode(value: &Value, order: Order, out: &mut impl Extend<u8>) {
    let mut writer = Writer { out, mask: order.mask() };
    match value {
        Value::Null => writer.out.extend([order.null()]),
        _ => writer.value(value),
    }
}

/// Reads one column of a key. The result equals what was encoded but may be spelled differently,
/// since a key keeps no scale, padding, sign of zero, or split of an interval into fields.
pub fn decode(ty: Type, order: Order, input: &mut &[u8]) -> Result<Value> {
    if let Some(rest) = input.strip_prefix(&[order.null()]) {
        *input = rest;
        return Ok(Value::Null);
    }
    let value = Reader { input, mask: order.mask() }.value(ty);
    value.ok_or_else(|| Error::damaged(format!("a key holds a damaged value of type {ty}")))
}

struct Writer<'a, Out> {
    out: &'a mut Out,
    mask: u8,
}

impl<Out: Extend<u8>> Writer<'_, Out> {
    fn put(&mut self, bytes: &[u8]) {
        let mask = self.mask;
        self.out.extend(bytes.iter().map(|byte| byte ^ mask));
    }

    fn value(&mut self, value: &Value) {
        match value {
            Value::Null => self.put(&[NULL_LAST]),
            Value::Bool(truth) => self.integer((*truth).into()),
            Value::Int(integer) => self.integer(*integer),
            Value::Float4(number) => self.float((*number).into()),
            Value::Float8(number) => self.float(*number),
            Value::Numeric(number) => self.numeric(number),
            Value::Text(string) => self.string(string.as_bytes()),
            Value::Char(string) => self.string(text::unpadded(string).as_bytes()),
            Value::Bytea(bytes) => self.string(bytes),
            Value::Date(date) => self.integer(date.days().into()),
            Value::Time(time) => self.integer(time.micros()),
            Value::Timestamp(timestamp) | Value::TimestampTz(timestamp) => self.integer(timestamp.micros()),
            Value::Interval(interval) => {
                let (days, micros) = interval.length();
                self.integer(days);
                self.integer(micros);
            }
            Value::TimeTz(zoned) => {
                self.integer(zoned.utc_micros());
                self.integer(-zoned.offset_seconds());
            }
            Value::Uuid(uuid) => {
                self.put(&[PRESENT]);
                self.put(&uuid.0);
            }
            Value::Network(network) => {
                self.integer(network.width_bits().into());
                self.put(&network.to_type(Type::Cidr).octets());
                self.integer(network.prefix_bits().into());
                self.put(&network.octets());
            }
            Value::Label(label) => self.integer(label.rank),
            Value::Jsonb(json) if json.sorts_first() => self.put(&[EMPTY_JSON_ARRAY]),
            Value::Jsonb(json) => self.json(json),
            Value::Record(record) => self.list(record.fields()),
            Value::Array(array) => {
                self.list(array.elements());
                self.integer(array.dimensions().len() as i64);
                array.dimensions().iter().for_each(|dimension| self.integer(dimension.length as i64));
                array.dimensions().iter().for_each(|dimension| self.integer(dimension.lower));
            }
            Value::Types(_) => self.put(&[PRESENT]),
        }
    }

    fn list(&mut self, values: &[Value]) {
        self.put(&[PRESENT]);
        values.iter().for_each(|value| self.value(value));
        self.put(&[END]);
    }

    fn json(&mut self, json: &Json) {
        self.put(&[JSON_NULL + json.kind() as u8]);
        match json {
            Json::Null => {}
            Json::String(string) => self.string(string.as_bytes()),
            Json::Number(number) => self.numeric(number),
            Json::Bool(truth) => self.integer((*truth).into()),
            Json::Array(elements) => {
                self.integer(elements.len() as i64);
                for element in elements.iter() {
                    self.json(element);
                }
            }
            Json::Object(members) => {
                self.integer(members.len() as i64);
                for (key, value) in members.iter() {
                    self.string(key.as_bytes());
                    self.json(value);
                }
            }
        }
    }

    fn integer(&mut self, integer: i64) {
        let magnitude = if integer < 0 { !integer } else { integer };
        let length = 8 - magnitude.leading_zeros() as u8 / 8;
        self.put(&[if integer < 0 { 0x7f - length } else { 0x80 + length }]);
        self.put(&integer.to_be_bytes()[usize::from(8 - length)..]);
    }

    fn float(&mut self, number: f64) {
        self.put(&[PRESENT]);
        self.put(&float::ordered_bits(number).to_be_bytes());
    }

    fn string(&mut self, mut bytes: &[u8]) {
        self.put(&[PRESENT]);
        while let Some(index) = memchr::memchr2(END, ESCAPE, bytes) {
            self.put(&bytes[..index]);
            self.put(&[ESCAPE, bytes[index] + 1]);
            bytes = &bytes[index + 1..];
        }
        self.put(bytes);
        self.put(&[END]);
    }

    fn numeric(&mut self, number: &Numeric) {
        let digits = match number.digits() {
            None if number.is_nan() => return self.put(&[NAN]),
            None => return self.put(&[if number.is_negative() { NEGATIVE_INFINITY } else { INFINITY }]),
            Some(_) if number.is_zero() => return self.put(&[ZERO]),
            Some(digits) => digits,
        };
        self.put(&[if digits.negative { NEGATIVE } else { POSITIVE }]);
        let mask = self.mask;
        if digits.negative {
            self.mask = !mask;
        }
        self.integer(digits.exponent().into());
        for pair in digits.significant().as_bytes().chunks(2) {
            self.put(&[(pair[0] - b'0') * 10 + pair.get(1).map_or(0, |digit| digit - b'0') + 1]);
        }
        self.put(&[END]);
        self.mask = mask;
    }
}

struct Reader<'a, 'b> {
    input: &'a mut &'b [u8],
    mask: u8,
}

impl Reader<'_, '_> {
    fn network(&mut self) -> Option<Network> {
        let width_bits = self.integer().filter(|bits| matches!(bits, 32 | 128))?;
        let bits = |reader: &mut Self| {
            (0..width_bits / 8).try_fold(0, |bits, _| Some(bits << 8 | u128::from(reader.byte()?)))
        };
        let (_, prefix_bits, bits) = (bits(self)?, self.integer()?, bits(self)?);
        let family = if width_bits == 32 { [0u8; 4].into() } else { [0u8; 16].into() };
        Some(Network::new(family, prefix_bits)?.with_bits(bits))
    }

    fn value(&mut self, ty: Type) -> Option<Value> {
        Some(match ty {
            Type::Bool => Value::Bool(self.integer()? != 0),
            Type::Int2 | Type::Int4 | Type::Int8 | Type::Oid | Type::Xid => {
                ty.fit_integer(self.integer()).ok()?
            }
            Type::Float4 => Value::Float4(self.float()? as f32),
            Type::Float8 => Value::Float8(self.float()?),
            Type::Numeric => self.numeric()?.into(),
            Type::Char => Value::Char(self.text()?),
            Type::Bytea => self.string()?.into(),
            Type::Date => Date::from_raw(self.integer()?.try_into().ok()?).ok()?.into(),
            Type::Time => Time::new(self.integer()?).ok()?.into(),
            Type::Timestamp => Value::Timestamp(Timestamp::from_raw(self.integer()?).ok()?),
            Type::TimestampTz => Value::TimestampTz(Timestamp::from_raw(self.integer()?).ok()?),
            Type::Interval => Interval::from_length(self.integer()?, self.integer()?)?.into(),
            Type::TimeTz => {
                let (utc_micros, east) = (self.integer()?, self.integer()?.checked_neg()?);
                let time = Time::new(utc_micros.checked_add(east.checked_mul(MICROS_PER_SECOND)?)?).ok()?;
                TimeTz::new(time, east).ok()?.into()
            }
            Type::Uuid => {
                self.byte().filter(|byte| *byte == PRESENT)?;
                Uuid((0..16).map(|_| self.byte()).collect::<Option<Vec<_>>>()?.try_into().ok()?).into()
            }
            Type::Inet | Type::Cidr => self.network()?.exactly(ty)?.into(),
            Type::Jsonb if self.take(EMPTY_JSON_ARRAY) => Json::Array([].into()).into(),
            Type::Jsonb => self.json(0)?.into(),
            Type::Enum(labels) => labels.ranked(self.integer()?)?,
            Type::Composite(composite) => {
                Value::record(self.list(composite.fields.iter().map(|(_, ty)| ty.base))?).ok()?
            }
            Type::Array(element) => self.array(*element)?.into(),
            Type::Int2Vector | Type::OidVector => {
                Array::vector(self.array(ty.element()?)?.elements().into()).ok()?.into()
            }
            _ if ty.is_object_reference() => {
                self.integer().map(|rank| Value::Label(Label { rank, name: rank.to_string().into() }))?
            }
            _ => Value::Text(self.text()?),
        })
    }

    fn list(&mut self, mut types: impl Iterator<Item = Type>) -> Option<Vec<Value>> {
        self.byte().filter(|byte| *byte == PRESENT)?;
        let mut values = Vec::new();
        while !self.take(END) {
            let ty = types.next()?;
            values.push(if self.take(NULL_LAST) { Value::Null } else { self.value(ty)? });
        }
        Some(values)
    }

    fn array(&mut self, element: Type) -> Option<Array> {
        let elements = self.list(std::iter::repeat(element))?;
        let lengths =
            (0..self.integer()?).map(|_| self.integer()?.try_into().ok()).collect::<Option<Vec<_>>>()?;
        let dimensions = lengths.into_iter().map(|length| Some(Dimension { lower: self.integer()?, length }));
        Array::new(&dimensions.collect::<Option<Vec<_>>>()?, elements).ok()
    }

    fn json(&mut self, depth: usize) -> Option<Json> {
        let kind = self.byte()?;
        if !matches!(kind, JSON_ARRAY | JSON_OBJECT) || depth == json::MAX_DEPTH {
            return self.json_scalar(kind);
        }
        let (mut keys, mut values) = (Vec::new(), Vec::new());
        for _ in 0..self.integer()? {
            if kind == JSON_OBJECT {
                keys.push(self.text()?);
            }
            values.push(self.json(depth + 1)?);
        }
        Some(if kind == JSON_ARRAY {
            Json::Array(values.into())
        } else {
            Json::Object(keys.into_iter().zip(values).collect())
        })
    }

    fn json_scalar(&mut self, kind: u8) -> Option<Json> {
        match kind {
            JSON_NULL => Some(Json::Null),
            JSON_STRING => self.text().map(Json::String),
            JSON_NUMBER => self.numeric().map(Json::Number),
            JSON_BOOL => self.integer().map(|truth| Json::Bool(truth != 0)),
            _ => None,
        }
    }

    /// Moves past this byte, if it is next.
    fn take(&mut self, byte: u8) -> bool {
        self.input.first() == Some(&(byte ^ self.mask)) && self.byte().is_some()
    }

    fn byte(&mut self) -> Option<u8> {
        self.input.split_off_first().map(|byte| byte ^ self.mask)
    }

    fn append_bytes(&mut self, start: i64, count: u8) -> Option<i64> {
        (0..count).try_fold(start, |integer, _| Some(integer << 8 | i64::from(self.byte()?)))
    }

    fn integer(&mut self) -> Option<i64> {
        match self.byte()? {
            header @ 0x77..=0x7f => self.append_bytes(-1, 0x7f - header),
            header @ 0x80..=0x88 => self.append_bytes(0, header - 0x80),
            _ => None,
        }
    }

    fn float(&mut self) -> Option<f64> {
        self.byte().filter(|byte| *byte == PRESENT)?;
        Some(float::from_ordered_bits(self.append_bytes(0, 8)? as u64))
    }

    fn string(&mut self) -> Option<Vec<u8>> {
        self.byte().filter(|byte| *byte == PRESENT)?;
        let mut bytes = Vec::new();
        loop {
            match self.byte()? {
                END => return Some(bytes),
                ESCAPE => bytes.push(self.byte()?.checked_sub(1).filter(|byte| *byte <= ESCAPE)?),
                byte => bytes.push(byte),
            }
        }
    }

    fn text(&mut self) -> Option<Text> {
        String::from_utf8(self.string()?).ok().map(Text::from)
    }

    fn numeric(&mut self) -> Option<Numeric> {
        let negative = match self.byte()? {
            class @ (NEGATIVE_INFINITY | INFINITY) => {
                return Some(Numeric::infinity(class == NEGATIVE_INFINITY));
            }
            ZERO => return Some(Numeric::ZERO),
            NAN => return Some(Numeric::NAN),
            class @ (NEGATIVE | POSITIVE) => class == NEGATIVE,
            _ => return None,
        };
        let mask = self.mask;
        if negative {
            self.mask = !mask;
        }
        let exponent = i32::try_from(self.integer()?).ok()?;
        let mut digits = Vec::new();
        loop {
            match self.byte()? {
                END => break,
                pair @ ..=100 => digits.extend([(pair - 1) / 10, (pair - 1) % 10]),
                _ => return None,
            }
        }
        self.mask = mask;
        digits.pop_if(|digit| *digit == 0);
        let scale = digits.len() as i64 - 1 - i64::from(exponent);
        Numeric::from_digits(negative, digits.into_iter(), scale).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::samples::{self, hex};

    fn encoded(value: &Value, order: Order) -> Vec<u8> {
        let mut bytes = Vec::new();
        encode(value, order, &mut bytes);
        bytes
    }

    fn orders() -> [Order; 4] {
        [0, 1, 2, 3].map(|bits| Order { descending: bits & 1 != 0, nulls_first: bits & 2 != 0 })
    }

    #[test]
    fn the_format_is_fixed() {
        for (ty, input, expected) in [
            (Type::Bool, "t", "8101"),
            (Type::Int4, "0", "80"),
            (Type::Int4, "258", "820102"),
            (Type::Int4, "-1", "7f"),
            (Type::Int8, "-257", "7dfeff"),
            (Type::Float4, "1", "80bff0000000000000"),
            (Type::Float8, "-0", "808000000000000000"),
            (Type::Float8, "NaN", "80ffffffffffffffff"),
            (Type::Numeric, "0.00", "30"),
            (Type::Numeric, "12.30", "4081010d1f00"),
            (Type::Numeric, "-0.5", "2080ccff"),
            (Type::Numeric, "NaN", "60"),
            (Type::Text, "ab", "80616200"),
            (Type::Char, "a  ", "806100"),
            (Type::Bytea, "\\x000102", "80010101020200"),
            (Type::Date, "2000-01-03", "8102"),
            (Type::Time, "00:00:01", "830f4240"),
            (Type::TimestampTz, "-infinity", "778000000000000000"),
            (Type::Interval, "1 mon -1 us", "811d85141dd75fff"),
            (Type::Jsonb, r#"{"a": [null]}"#, "15810180610014810110"),
            (Type::TEXT_ARRAY, "{a,NULL}", "80806100ff00810181028101"),
        ] {
            assert_eq!(hex(&encoded(&samples::value(ty, input), Order::ASCENDING)), expected, "{input}");
        }
        assert_eq!(orders().map(|order| encoded(&Value::Null, order)), [[0xff], [0xff], [0], [0]]);
        assert_eq!(hex(&encoded(&"a".into(), orders()[1])), "7f9eff");
    }

    #[test]
    fn bytes_sort_as_values_do_whatever_follows() {
        samples::for_pairs(|_, left, right| {
            for (order, right) in
                orders().into_iter().flat_map(|order| [(order, right), (order, &Value::Null)])
            {
                let (left_key, right_key) = (encoded(left, order), encoded(right, order));
                assert_eq!(left_key.cmp(&right_key), order.compare(left, right), "{left:?} {right:?}");
                assert!(left == right || !left_key.starts_with(&right_key));
                assert!(NOT_NULL.contains(&left_key[0]));
            }
        });
    }

    #[test]
    fn keys_decode_to_equal_values_unless_cut_short() {
        samples::for_pairs(|ty, value, _| {
            for order in orders() {
                let key = encoded(value, order);
                let mut input = key.as_slice();
                assert_eq!((&decode(ty, order, &mut input).unwrap(), input.len()), (value, 0));
                assert_eq!(decode(ty, order, &mut &key[..key.len() - 1]).unwrap_err().state.code(), "XX001");
            }
        });
    }

    #[test]
    fn damaged_keys_never_panic() {
        samples::for_damage(
            |value| encoded(value, Order::ASCENDING),
            |ty, mut bytes| decode(ty, Order::ASCENDING, &mut bytes),
        );
    }
}
