//! Trigonometry in degrees, which is exact at 30, 45, 60 and 90 and their mirror images.

use super::registry::Registry;
use crate::error::{Error, Result};
use crate::types::Type::Float8;
use crate::types::Value;

pub(super) fn register(r: &mut Registry) {
    let one = &[Float8];
    r.scalar("sind", one, Float8, |a, _| apply(a, sine));
    r.scalar("cosd", one, Float8, |a, _| apply(a, cosine));
    r.scalar("tand", one, Float8, |a, _| apply(a, |x| sine(x) / cosine(x) / (sine(45.0) / cosine(45.0))));
    r.scalar("cotd", one, Float8, |a, _| apply(a, |x| cosine(x) / sine(x) / (cosine(45.0) / sine(45.0))));
    r.scalar("asind", one, Float8, |a, _| apply(a, arcsine));
    r.scalar("acosd", one, Float8, |a, _| {
        apply(a, |x| if x > 0.5 { x.acos() / 0.5f64.acos() * 60.0 } else { 90.0 - arcsine(x) })
    });
    r.scalar("atand", one, Float8, |a, _| apply(a, |x| x.atan() / 1f64.atan() * 45.0));
    r.scalar("atan2d", &[Float8, Float8], Float8, |a, _| {
        Ok((a[0].as_float8()?.atan2(a[1].as_float8()?) / 1f64.atan() * 45.0).into())
    });
}

fn apply(a: &[Value], function: fn(f64) -> f64) -> Result<Value> {
    match (a[0].as_float8()?, function(a[0].as_float8()?)) {
        (x, result) if result.is_nan() && !x.is_nan() => Err(Error::out_of_range("input is out of range")),
        // Adding zero turns a negative zero into a plain one.
        (_, result) => Ok((result + 0.0).into()),
    }
}

/// For angles up to 30.
fn small_sine(x: f64) -> f64 {
    x.to_radians().sin() / 30f64.to_radians().sin() / 2.0
}

/// For angles up to 60.
fn small_cosine(x: f64) -> f64 {
    1.0 - (1.0 - x.to_radians().cos()) / (1.0 - 60f64.to_radians().cos()) / 2.0
}

/// The angle up to 90 with the same sine and cosine, and the signs that those take.
fn reduce(x: f64) -> (f64, f64, f64) {
    let (turn, sign) = (x.abs() % 360.0, x.signum());
    let (half, sine_sign) = if turn > 180.0 { (360.0 - turn, -sign) } else { (turn, sign) };
    if half > 90.0 { (180.0 - half, sine_sign, -1.0) } else { (half, sine_sign, 1.0) }
}

fn sine(x: f64) -> f64 {
    let (x, sign, _) = reduce(x);
    sign * if x <= 30.0 { small_sine(x) } else { small_cosine(90.0 - x) }
}

fn cosine(x: f64) -> f64 {
    let (x, _, sign) = reduce(x);
    sign * if x <= 60.0 { small_cosine(x) } else { small_sine(90.0 - x) }
}

fn arcsine(x: f64) -> f64 {
    let size = x.abs();
    x.signum()
        * if size <= 0.5 {
            size.asin() / 0.5f64.asin() * 30.0
        } else {
            90.0 - size.acos() / 0.5f64.acos() * 60.0
        }
}
