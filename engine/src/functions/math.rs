//! Rounding, roots, logarithms, powers and trigonometry.

use std::f64::consts::PI;

use super::arithmetic::exact;
use super::registry::Registry;
use crate::error::{Error, Result, SqlState};
use crate::types::Type::{Float8, Int4, Int8};
use crate::types::numeric::{Rounding, transcendental};
use crate::types::{Numeric, Type, Value, float};

const RADIANS_PER_DEGREE: f64 = PI / 180.0;
/// The greatest number whose factorial is a `numeric`.
const MAX_FACTORIAL: i64 = 32_177;

pub(super) fn register(registry: &mut Registry) {
    register_floats(registry);
    register_trigonometry(registry);
    register_numeric(registry);
}

fn total(a: &[Value], function: impl Fn(f64) -> f64) -> Result<Value> {
    Ok(function(a[0].as_float8()?).into())
}

/// Applies a function that is zero only at zero, and infinite only at infinity.
fn bounded(a: &[Value], function: impl Fn(f64) -> f64) -> Result<Value> {
    let x = a[0].as_float8()?;
    float::check(function(x), x.is_infinite(), x == 0.0 || x.is_infinite()).map(Value::Float8)
}

/// Applies a function whose domain is where it does not give NaN.
fn partial(a: &[Value], function: fn(f64) -> f64) -> Result<Value> {
    let x = a[0].as_float8()?;
    match function(x) {
        result if result.is_nan() && !x.is_nan() => Err(Error::out_of_range("input is out of range")),
        result => Ok(result.into()),
    }
}

fn logarithm(a: &[Value], function: fn(f64) -> f64) -> Result<Value> {
    let x = a[0].as_float8()?;
    transcendental::check_logarithm(x == 0.0, x < 0.0)?;
    Ok(function(x).into())
}

fn register_floats(r: &mut Registry) {
    let one = &[Float8];
    r.scalar("round", one, Float8, |a, _| total(a, f64::round_ties_even));
    r.scalar("trunc", one, Float8, |a, _| total(a, f64::trunc));
    r.scalar("floor", one, Float8, |a, _| total(a, f64::floor));
    r.scalar("ceil ceiling", one, Float8, |a, _| total(a, f64::ceil));
    r.scalar("sign", one, Float8, |a, _| total(a, |x| f64::from(x > 0.0) - f64::from(x < 0.0)));
    r.scalar("sqrt |/", one, Float8, |a, _| {
        partial(a, f64::sqrt).map_err(|_| transcendental::negative_square_root())
    });
    r.scalar("cbrt ||/", one, Float8, |a, _| total(a, f64::cbrt));
    r.scalar("exp", one, Float8, |a, _| bounded(a, f64::exp));
    r.scalar("ln", one, Float8, |a, _| logarithm(a, f64::ln));
    r.scalar("log log10", one, Float8, |a, _| logarithm(a, f64::log10));
    r.scalar("^ power pow", &[Float8, Float8], Float8, |a, _| {
        let (x, y) = (a[0].as_float8()?, a[1].as_float8()?);
        transcendental::check_power(x == 0.0 && y < 0.0, x < 0.0 && y.floor() < y)?;
        let unbounded = x.is_infinite() || y.is_infinite();
        float::check(x.powf(y), unbounded, unbounded || x == 0.0).map(Value::Float8)
    });
    r.scalar("random", &[], Float8, |_, context| {
        Ok(((context.random() >> 12) as f64 / (1u64 << 52) as f64).into())
    })
    .volatile();
    r.scalar("width_bucket", &[Float8, Float8, Float8, Int4], Int4, |a, _| {
        let (x, low, high) = (a[0].as_float8()?, a[1].as_float8()?, a[2].as_float8()?);
        width_bucket(a, [x, low, high].map(|number| (number.is_nan(), number.is_finite())), |count| {
            Ok((count as f64 * ((x / 2.0 - low / 2.0) / (high / 2.0 - low / 2.0))) as i64)
        })
    });
}

fn register_trigonometry(r: &mut Registry) {
    let one = &[Float8];
    r.scalar("pi", &[], Float8, |_, _| Ok(PI.into()));
    r.scalar("degrees", one, Float8, |a, _| bounded(a, |x| x / RADIANS_PER_DEGREE));
    r.scalar("radians", one, Float8, |a, _| bounded(a, |x| x * RADIANS_PER_DEGREE));
    r.scalar("sin", one, Float8, |a, _| partial(a, f64::sin));
    r.scalar("cos", one, Float8, |a, _| partial(a, f64::cos));
    r.scalar("tan", one, Float8, |a, _| partial(a, f64::tan));
    r.scalar("cot", one, Float8, |a, _| partial(a, |x| x.tan().recip()));
    r.scalar("asin", one, Float8, |a, _| partial(a, f64::asin));
    r.scalar("acos", one, Float8, |a, _| partial(a, f64::acos));
    r.scalar("atan", one, Float8, |a, _| total(a, f64::atan));
    r.scalar("atan2", &[Float8, Float8], Float8, |a, _| {
        Ok(a[0].as_float8()?.atan2(a[1].as_float8()?).into())
    });
    r.scalar("sinh", one, Float8, |a, _| total(a, f64::sinh));
    r.scalar("cosh", one, Float8, |a, _| total(a, f64::cosh));
    r.scalar("tanh", one, Float8, |a, _| total(a, f64::tanh));
    r.scalar("asinh", one, Float8, |a, _| total(a, f64::asinh));
    r.scalar("acosh", one, Float8, |a, _| partial(a, f64::acosh));
    r.scalar("atanh", one, Float8, |a, _| partial(a, f64::atanh));
}

fn round(a: &[Value], rounding: Rounding) -> Result<Value> {
    let scale = a.get(1).map_or(Ok(0), Value::as_int)?;
    Ok(a[0].as_numeric()?.round(scale as i32, rounding)?.into())
}

fn register_numeric(r: &mut Registry) {
    let (ty, one, pair) = (Type::Numeric, &[Type::Numeric], &[Type::Numeric; 2]);
    r.optional("round", (&[ty, Int4], 1), ty, |a, _| round(a, Rounding::Nearest));
    r.optional("trunc", (&[ty, Int4], 1), ty, |a, _| round(a, Rounding::TowardZero));
    r.scalar("floor", one, ty, |a, _| round(a, Rounding::Floor));
    r.scalar("ceil ceiling", one, ty, |a, _| round(a, Rounding::Ceiling));
    r.scalar("sign", one, ty, |a, _| match a[0].as_numeric()? {
        number if number.is_nan() => Ok(Numeric::NAN.into()),
        number => Ok(Numeric::from(number.cmp(&Numeric::ZERO) as i64).into()),
    });
    r.scalar("scale", one, Int4, |a, _| a[0].as_numeric().map(|x| x.is_finite().then(|| x.scale()).into()));
    r.scalar("min_scale", one, Int4, |a, _| {
        Ok(a[0].as_numeric()?.digits().map(|digits| digits.least_scale()).into())
    });
    r.scalar("trim_scale", one, ty, |a, _| Ok(a[0].as_numeric()?.trim_scale()?.into()));
    r.scalar("sqrt", one, ty, |a, _| Ok(transcendental::square_root(a[0].as_numeric()?)?.into()));
    r.scalar("exp", one, ty, |a, _| Ok(transcendental::exp(a[0].as_numeric()?)?.into()));
    r.scalar("ln", one, ty, |a, context| {
        Ok(transcendental::ln(a[0].as_numeric()?, &mut || context.tick())?.into())
    });
    r.scalar("log log10", one, ty, |a, context| {
        Ok(transcendental::log(&10.into(), a[0].as_numeric()?, &mut || context.tick())?.into())
    });
    r.scalar("log", pair, ty, |a, context| {
        exact(a, |base, x| transcendental::log(base, x, &mut || context.tick()))
    });
    r.scalar("^ power pow", pair, ty, |a, context| {
        exact(a, |x, y| transcendental::power(x, y, &mut || context.tick()))
    });
    r.scalar("factorial", &[Int8], ty, |a, context| match a[0].as_int()? {
        ..0 => Err(Error::out_of_range("factorial of a negative number is undefined")),
        last @ ..=MAX_FACTORIAL => {
            let step = |product: Numeric, factor: i64| {
                context.tick().and_then(|()| product.multiply(&factor.into()))
            };
            (2..=last).try_fold(Numeric::ONE, step).map(Value::Numeric)
        }
        _ => Err(Error::out_of_range("value overflows numeric format")),
    });
    r.scalar("width_bucket", &[ty, ty, ty, Int4], Int4, |a, _| {
        let (x, low, high) = (a[0].as_numeric()?, a[1].as_numeric()?, a[2].as_numeric()?);
        width_bucket(a, [x, low, high].map(|number| (number.is_nan(), number.is_finite())), |count| {
            let scaled = x.subtract(low)?.multiply(&count.into())?;
            Ok(scaled.divide_to(&high.subtract(low)?, 0, Rounding::Floor)?.to_integer().unwrap_or(count))
        })
    });
}

/// The part of `width_bucket(x, low, high, count)` that is the same for every type. `kinds` says whether
/// each of the first three is NaN, and is finite; `buckets_below` is asked only of an `x` within bounds.
fn width_bucket(
    a: &[Value],
    kinds: [(bool, bool); 3],
    buckets_below: impl Fn(i64) -> Result<i64>,
) -> Result<Value> {
    let refuse = |message| Err(Error::new(SqlState::INVALID_ARGUMENT_FOR_WIDTH_BUCKET_FUNCTION, message));
    let (x, low, high, count) = (&a[0], &a[1], &a[2], a[3].as_int()?);
    let bucket = match low.cmp(high) {
        _ if count <= 0 => return refuse("count must be greater than zero"),
        _ if kinds.iter().any(|(is_nan, _)| *is_nan) => {
            return refuse("operand, lower bound, and upper bound cannot be NaN");
        }
        _ if kinds[1..].iter().any(|(_, is_finite)| !is_finite) => {
            return refuse("lower and upper bounds must be finite");
        }
        direction if direction.is_eq() => return refuse("lower bound cannot equal upper bound"),
        direction if x.cmp(low) == direction => 0,
        direction if x.cmp(high) != direction => count + 1,
        _ => buckets_below(count)?.min(count - 1) + 1,
    };
    Int4.fit_integer(Some(bucket))
}
