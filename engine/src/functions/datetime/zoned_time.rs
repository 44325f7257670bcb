//! `time with time zone`, and OVERLAPS.

use super::{named_zone, with_precision};
use crate::error::Result;
use crate::functions::CallContext;
use crate::functions::registry::Registry;
use crate::types::Type::{Bool, Int4, Text, TimestampTz};
use crate::types::datetime::{MICROS_PER_DAY, MICROS_PER_SECOND};
use crate::types::{Time, TimeTz, Timestamp, Type, Value};

pub(super) fn register(r: &mut Registry) {
    let (ty, span) = (Type::TimeTz, Type::Interval);
    r.optional("current_time", (&[Int4], 0), ty, |a, context| {
        with_precision(Type::TimeTz, TimeTz::at(context.format().now, &context.format().time_zone)?.into(), a)
    })
    .stable();
    r.scalar("+", &[ty, span], ty, |a, _| shift(&a[0], &a[1], 1));
    r.scalar("+", &[span, ty], ty, |a, _| shift(&a[1], &a[0], 1));
    r.scalar("-", &[ty, span], ty, |a, _| shift(&a[0], &a[1], -1));
    r.scalar("+", &[Type::Date, ty], TimestampTz, |a, _| on_date(&a[0], &a[1]));
    r.scalar("+", &[ty, Type::Date], TimestampTz, |a, _| on_date(&a[1], &a[0]));
    for zone in [Text, span] {
        r.scalar("timezone", &[zone, ty], ty, |a, context| {
            let east = named_zone(&a[0])?.offset_seconds(context.format().now);
            let micros = a[1].as_time_with_zone()?.utc_micros() + east * MICROS_PER_SECOND;
            Ok(TimeTz::new(Time::wrapping(micros), east)?.into())
        })
        .stable();
    }
    r.scalar("overlaps", &[ty; 4], Bool, overlaps).takes_nulls();
    for ty in [Type::Time, Type::Timestamp, TimestampTz] {
        for (first, second) in [(ty, ty), (ty, span), (span, ty), (span, span)] {
            r.scalar("overlaps", &[ty, first, ty, second], Bool, overlaps).takes_nulls().stable_if_zoned();
        }
    }
}

fn shift(time: &Value, span: &Value, sign: i64) -> Result<Value> {
    let mut zoned = time.as_time_with_zone()?;
    zoned.time = Time::wrapping(zoned.time.micros() + span.as_interval()?.micros % MICROS_PER_DAY * sign);
    Ok(zoned.into())
}

fn on_date(date: &Value, time: &Value) -> Result<Value> {
    Ok(Value::TimestampTz(match date.as_date()? {
        date if date.is_finite() => {
            Timestamp::from_parts(date.days().into(), time.as_time_with_zone()?.utc_micros())?
        }
        infinite => infinite.midnight()?,
    }))
}

/// Each period is two ends in either order, or a start and a length. It includes its start but not its end.
fn overlaps(a: &[Value], context: &mut dyn CallContext) -> Result<Value> {
    let period = |start: &Value, end: &Value| -> Result<[Value; 2]> {
        let end = match (start, end) {
            (Value::Null, Value::Interval(_)) => Value::Null,
            (_, Value::Interval(_)) => super::shift(start, end, false, context)?,
            _ => end.clone(),
        };
        // NULL sorts last, so an end that is known serves as the start.
        Ok([start.clone().min(end.clone()), start.clone().max(end)])
    };
    let mut periods = [period(&a[0], &a[1])?, period(&a[2], &a[3])?];
    periods.sort();
    let [[start, end], [later_start, later_end]] = periods;
    Ok(match (end.is_null(), later_end.is_null()) {
        (true, _) => Value::Null,
        (_, true) if start == later_start || later_start >= end => Value::Null,
        _ => Value::Bool(start == later_start || later_start < end),
    })
}
