//! `to_char`, `to_number`, `to_date` and `to_timestamp`, which follow a template such as `'YYYY-MM-DD'` or `'999D99'`.
//! Names and symbols are those of the C locale.

mod number;
mod read_number;
mod read_time;
mod template;
mod write_time;

use super::registry::Registry;
use crate::types::Type::{Float4, Float8, Int4, Int8, Text, TimestampTz};
use crate::types::{Date, Type, Value};

pub(super) fn register(r: &mut Registry) {
    for ty in [Int4, Int8, Float4, Float8, Type::Numeric] {
        r.scalar("to_char", &[ty, Text], Text, |a, _| Ok(number::write(&a[0], a[1].as_str()?)?.into()));
    }
    for ty in [Type::Timestamp, TimestampTz, Type::Interval] {
        r.scalar("to_char", &[ty, Text], Text, |a, context| {
            Ok(write_time::write(&a[0], a[1].as_str()?, context.format())?.into())
        })
        .stable_if_zoned();
    }
    r.scalar("to_number", &[Text, Text], Type::Numeric, |a, _| {
        read_number::read(a[0].as_str()?, a[1].as_str()?)
    });
    r.scalar("to_date", &[Text, Text], Type::Date, |a, _| {
        Ok(Date::new(read_time::read(a[0].as_str()?, a[1].as_str()?)?.days)?.into())
    });
    r.scalar("to_timestamp", &[Text, Text], TimestampTz, |a, context| {
        let reading = read_time::read(a[0].as_str()?, a[1].as_str()?)?;
        let zone = reading.zone.as_ref().unwrap_or(&context.format().time_zone);
        zone.instant_at(reading.days, reading.micros).map(Value::TimestampTz)
    })
    .stable();
}

/// The English ending for a number's digits: `st`, `nd`, `rd` or `th`.
fn ordinal_suffix(digits: &str) -> &'static str {
    match digits.as_bytes() {
        [.., b'1', _] => "th",
        [.., b'1'] => "st",
        [.., b'2'] => "nd",
        [.., b'3'] => "rd",
        _ => "th",
    }
}

/// A number from 1 to 3999 in Roman numerals.
fn roman(mut number: i64) -> String {
    let values = [1000, 900, 500, 400, 100, 90, 50, 40, 10, 9, 5, 4, 1];
    let mut out = String::new();
    for (value, numeral) in values.into_iter().zip("M CM D CD C XC L XL X IX V IV I".split(' ')) {
        out.push_str(&numeral.repeat((number / value) as usize));
        number %= value;
    }
    out
}
