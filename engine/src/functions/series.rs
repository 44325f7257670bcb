//! `generate_series`.

use std::cmp::Ordering;

use super::ValueStream;
use super::registry::Registry;
use crate::error::{Error, Result};
use crate::types::{Interval, Numeric, TimeZone, Timestamp, Type, Value};

pub(super) fn register(r: &mut Registry) {
    for count in [2, 3] {
        for ty in [Type::Int4, Type::Int8] {
            r.set("generate_series", &[ty; 3][..count], ty, |a, _| integers(a));
        }
        r.set("generate_series", &[Type::Numeric; 3][..count], Type::Numeric, |a, _| numerics(a));
    }
    let ty = Type::Timestamp;
    r.set("generate_series", &[ty, ty, Type::Interval], ty, |a, _| {
        timestamps(a, TimeZone::utc(), Value::Timestamp)
    });
    let ty = Type::TimestampTz;
    r.set("generate_series", &[ty, ty, Type::Interval], ty, |a, context| {
        timestamps(a, context.format().time_zone.clone(), Value::TimestampTz)
    })
    .stable();
}

/// Steps from the first argument until it passes the second. `direction` is the step's sign.
fn series(
    a: &[Value],
    direction: Ordering,
    next: impl Fn(&Value) -> Option<Result<Value>> + 'static,
) -> Result<ValueStream> {
    if direction.is_eq() {
        return Err(Error::invalid_parameter("step size cannot equal zero"));
    }
    let stop = a[1].clone();
    let values = std::iter::successors(Some(Ok(a[0].clone())), move |last| next(last.as_ref().ok()?));
    Ok(Box::new(
        values.take_while(move |value| !value.as_ref().is_ok_and(|value| value.cmp(&stop) == direction)),
    ))
}

fn integers(a: &[Value]) -> Result<ValueStream> {
    let step = a.get(2).map_or(Ok(1), Value::as_int)?;
    series(a, step.cmp(&0), move |last| Some(Ok(last.as_int().ok()?.checked_add(step)?.into())))
}

fn numerics(a: &[Value]) -> Result<ValueStream> {
    for (argument, name) in a.iter().zip(["start value", "stop value", "step size"]) {
        let number = argument.as_numeric()?;
        if !number.is_finite() {
            let what = if number.is_nan() { "NaN" } else { "infinity" };
            return Err(Error::invalid_parameter(format!("{name} cannot be {what}")));
        }
    }
    let step = a.get(2).map_or(Ok(&Numeric::ONE), Value::as_numeric)?.clone();
    series(a, step.cmp(&Numeric::ZERO), move |last| {
        Some(last.as_numeric().ok()?.add(&step).map(Value::Numeric))
    })
}

fn timestamps(a: &[Value], zone: TimeZone, wrap: fn(Timestamp) -> Value) -> Result<ValueStream> {
    let step = a[2].as_interval()?;
    series(a, step.cmp(&Interval::default()), move |last| {
        Some(last.as_timestamp().ok()?.add(step, &zone).map(wrap))
    })
}
