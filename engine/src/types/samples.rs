//! Seeded values of every storable type, for the property tests of the encodings.

use std::hash::BuildHasher;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

use super::{Date, Format, Interval, Time, Timestamp, Type, Value, bytea, text};
use crate::error::Result;

pub fn value(ty: Type, input: &str) -> Value {
    text::parse(ty, input, &Format::default()).unwrap()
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
    for ty in Type::all().filter(|ty| ty.is_storable()) {
        let config = Config { cases: 400, failure_persistence: None, ..Config::default() };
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

fn values(ty: Type) -> BoxedStrategy<Value> {
    let spelled = |inputs: &'static [&str]| select(inputs).prop_map(move |input| value(ty, input));
    let specials = || spelled(&["NaN", "inf", "-inf", "0", "-0"]);
    let infinities = || spelled(&["infinity", "-infinity"]);
    let timestamps = integers(Timestamp::RANGE).prop_map(|micros| Timestamp::from_raw(micros).unwrap());
    match ty {
        Type::Bool => any::<bool>().prop_map(Value::Bool).boxed(),
        Type::Int2 | Type::Int4 | Type::Int8 | Type::Oid => {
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
        _ => strings(&['\x01', '\t', ' ', 'a', 'é'], 200).prop_map(move |string| value(ty, &string)).boxed(),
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
