//! Seeded values of every storable type, for the property tests of the encodings.

use std::hash::BuildHasher;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

use super::{
    Array, Date, Dimension, Format, Interval, Json, Network, Time, TimeTz, Timestamp, Type, TypeName, Uuid,
    Value, bytea, text,
};
use crate::error::Result;

pub fn value(ty: Type, input: &str) -> Value {
    text::parse(ty, input, &Format::default()).unwrap()
}

pub fn mood() -> Type {
    let name = TypeName { oid: 20_000, array_oid: 20_001, schema: "public".into(), name: "mood".into() };
    Type::enumeration(name, &["sad", "ok", "happy"].map(String::from)).unwrap()
}

/// The storable types that are built in, and one of each way of making others.
pub fn types() -> impl Iterator<Item = Type> {
    let fields = [Type::Numeric, Type::TEXT_ARRAY, mood()].map(|ty| (ty.name(), ty.into()));
    let row = Type::row(fields.into()).unwrap();
    Type::all().filter(|ty| ty.is_storable()).chain([mood(), Type::TEXT_ARRAY, row, row.array().unwrap()])
}

pub fn hex(bytes: &[u8]) -> String {
    let mut out = Vec::new();
    bytea::write_hex(bytes, &mut out);
    String::from_utf8(out).unwrap()
}

/// Asserts more than equality: the same scale, padding and sign of zero.
pub fn assert_identical(left: &Value, right: &Value) {
    assert_eq!(format!("{left:?}"), format!("{right:?}"));
}

/// Checks pairs of values of one type, none of them NULL.
pub fn for_pairs(check: impl Fn(Type, &Value, &Value)) {
    for_types(|ty| (values(ty), values(ty)), |ty, (left, right)| check(ty, &left, &right));
}

/// Checks that an encoding with one byte changed gives XX001, or some value that can be shown.
pub fn for_damage(encode: impl Fn(&Value) -> Vec<u8>, decode: impl Fn(Type, &[u8]) -> Result<Value>) {
    for_types(
        |ty| (values(ty), any::<Index>(), any::<u8>()),
        |ty, (value, index, byte)| {
            let mut bytes = encode(&value);
            *index.get_mut(&mut bytes) = byte;
            match decode(ty, &bytes) {
                Ok(value) => drop(value.to_text(&Format::default())),
                Err(error) => assert_eq!(error.state.code(), "XX001"),
            }
        },
    );
}

fn for_types<S: Strategy>(strategy: impl Fn(Type) -> S, check: impl Fn(Type, S::Value)) {
    for ty in types() {
        let cases = if ty.contains(&Type::is_row) { 40 } else { 200 };
        let config = Config { cases, failure_persistence: None, ..Config::default() };
        let mut runner = TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
        let outcome = runner.run(&strategy(ty), |input| {
            check(ty, input);
            Ok(())
        });
        outcome.unwrap();
    }
}

/// Integers of every length, with the ends of the range well represented.
fn integers((min, max): (i64, i64)) -> impl Strategy<Value = i64> {
    (any::<i64>(), 0..64u32).prop_map(move |(bits, shift)| (bits >> shift).clamp(min, max))
}

/// Strings over few characters, so that prefixes and equal values are common.
fn strings(alphabet: &'static [char], max_length: usize) -> impl Strategy<Value = String> {
    let of_length = |length| prop::collection::vec(select(alphabet), 0..length);
    prop_oneof![of_length(4), of_length(max_length)].prop_map(String::from_iter)
}

fn nullable(ty: Type) -> BoxedStrategy<Value> {
    prop_oneof![1 => Just(Value::Null), 3 => values(ty)].boxed()
}

fn documents() -> impl Strategy<Value = Json> {
    let scalars = ["null", "true", "false", "0", "-1.5", "1.0", "1", "\"\"", r#""a\"\n""#];
    let scalar = select(scalars.to_vec()).prop_map(|text| Json::parse(text).unwrap());
    scalar.prop_recursive(3, 8, 3, |inner| {
        let member = (select(&["a", "b", "aa"][..]).prop_map(Into::into), inner.clone());
        prop_oneof![
            prop::collection::vec(inner, 0..3).prop_map(|elements| Json::Array(elements.into())),
            prop::collection::vec(member, 0..3).prop_map(Json::object),
        ]
    })
}

fn values(ty: Type) -> BoxedStrategy<Value> {
    let spelled = |inputs: &'static [&str]| select(inputs).prop_map(move |input| value(ty, input));
    let specials = || spelled(&["NaN", "inf", "-inf", "0", "-0"]);
    let infinities = || spelled(&["infinity", "-infinity"]);
    let timestamps = integers(Timestamp::RANGE).prop_map(|micros| Timestamp::from_raw(micros).unwrap());
    match ty {
        Type::Bool => any::<bool>().prop_map(Value::Bool).boxed(),
        Type::Int2 | Type::Int4 | Type::Int8 | Type::Oid | Type::Xid => {
            integers(ty.integer_range()).prop_map(Value::Int).boxed()
        }
        Type::Float4 => prop_oneof![specials(), any::<f32>().prop_map(Value::Float4)].boxed(),
        Type::Float8 => prop_oneof![specials(), any::<f64>().prop_map(Value::Float8)].boxed(),
        Type::Numeric => {
            let digits = || strings(&['0', '0', '1', '9'], 30);
            let finite = (select(&["", "-"][..]), digits(), digits())
                .prop_map(move |(sign, whole, fraction)| value(ty, &format!("{sign}0{whole}.{fraction}")));
            prop_oneof![1 => specials(), 5 => finite].boxed()
        }
        Type::Bytea => {
            strings(&['\0', '\x01', '\x02', '\\', 'ÿ'], 200).prop_map(|s| s.as_bytes().into()).boxed()
        }
        Type::Date => {
            let dates = integers(Date::RANGE).prop_map(|days| Date::new(days).unwrap().into());
            prop_oneof![1 => infinities(), 5 => dates].boxed()
        }
        Type::Time => {
            integers((0, 86_400_000_000)).prop_map(|micros| Time::new(micros).unwrap().into()).boxed()
        }
        Type::Timestamp => prop_oneof![1 => infinities(), 5 => timestamps.prop_map(Value::Timestamp)].boxed(),
        Type::TimestampTz => {
            prop_oneof![1 => infinities(), 5 => timestamps.prop_map(Value::TimestampTz)].boxed()
        }
        Type::Interval => {
            let field = || integers(Type::Int4.integer_range()).prop_map(|field| field as i32);
            let any_fields = (field(), field(), integers((-i64::MAX, i64::MAX)))
                .prop_map(|(months, days, micros)| Interval { months, days, micros }.into());
            prop_oneof![1 => spelled(&["1 mon", "30 days", "720 hours"]), 5 => any_fields].boxed()
        }
        Type::TimeTz => (values(Type::Time), integers((-57_599, 57_599)))
            .prop_map(|(time, east)| TimeTz::new(time.as_time().unwrap(), east).unwrap().into())
            .boxed(),
        Type::Uuid => any::<[u8; 16]>().prop_map(|bytes| Uuid(bytes).into()).boxed(),
        Type::Byte => any::<u8>().prop_map(text::from_byte).boxed(),
        Type::Json => documents().prop_map(|json| json.to_text().into()).boxed(),
        Type::Jsonb => documents().prop_map(Value::from).boxed(),
        Type::JsonPath => {
            spelled(&["$", "strict $.a[0 to last] ? (@ > -1 && !exists(@.**))", "-$x * 2"]).boxed()
        }
        Type::Inet | Type::Cidr => {
            let address = select(&["10.0.0.0", "10.0.0.1", "10.128.0.1", "::", "::1.2.3.4", "1::ff"][..]);
            let network = move |(address, bits): (&str, _)| Network::new(address.parse().ok()?, bits);
            (address, select(&[0, 8, 9, 32, 128][..]))
                .prop_filter_map("a prefix fits", move |parts| Some(network(parts)?.to_type(ty).into()))
                .boxed()
        }
        Type::Enum(_) => spelled(&["sad", "ok", "happy"]).boxed(),
        Type::Int2Vector | Type::OidVector => spelled(&["", "1", "1 2", "2"]).boxed(),
        Type::Composite(composite) => {
            let fields: Vec<_> = composite.fields.iter().map(|(_, ty)| nullable(ty.base)).collect();
            fields.prop_map(|fields| Value::record(fields).unwrap()).boxed()
        }
        Type::Array(element) => {
            let dimension = (0..2i64, 1..3usize).prop_map(|(lower, length)| Dimension { lower, length });
            (prop::collection::vec(dimension, 0..3), prop::collection::vec(nullable(*element), 4))
                .prop_map(|(dimensions, mut elements)| {
                    elements.truncate(super::array::element_count(&dimensions).unwrap());
                    Array::new(&dimensions, elements).unwrap().into()
                })
                .boxed()
        }
        _ => strings(&['\x01', '\t', ' ', 'a', 'é', '"', '\\'], 200)
            .prop_map(move |string| value(ty, &string))
            .boxed(),
    }
}

#[test]
fn text_forms_read_back_exactly() {
    for_pairs(|ty, sample, _| assert_identical(&value(ty, &sample.to_text(&Format::default())), sample));
}

#[test]
fn equal_values_hash_equally() {
    let hasher = foldhash::fast::FixedState::default();
    for_pairs(|_, left, right| assert_eq!(left == right, hasher.hash_one(left) == hasher.hash_one(right)));
}
