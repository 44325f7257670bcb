//! Arithmetic on numbers, and bitwise operators on integers. Overflow is always an error.

use num_integer::Integer;

use super::registry::Registry;
use crate::error::{Error, Result};
use crate::types::Type::{Float4, Float8, Int2, Int4, Int8};
use crate::types::numeric::{Rounding, Tick};
use crate::types::{Numeric, Type, Value, float};

pub(super) fn register(registry: &mut Registry) {
    register_integers::<16>(registry, &[]);
    register_integers::<32>(registry, &[Int2]);
    register_integers::<64>(registry, &[Int2, Int4]);
    register_floats(registry);
    register_numeric(registry);
}

const fn integer_type(bits: u32) -> Type {
    match bits {
        16 => Int2,
        32 => Int4,
        _ => Int8,
    }
}

#[inline]
fn checked<const BITS: u32>(a: &[Value], operation: impl Fn(i64, i64) -> Option<i64>) -> Result<Value> {
    integer_type(BITS).fit_integer(operation(a[0].as_int()?, a[1].as_int()?))
}

fn divisor(value: &Value) -> Result<i64> {
    Some(value.as_int()?).filter(|divisor| *divisor != 0).ok_or_else(Error::division_by_zero)
}

/// Shifts as hardware does: the count wraps at the register's width, and bits fall off the end.
fn shift<const BITS: u32>(a: &[Value], operation: fn(i64, u32) -> i64) -> Result<Value> {
    let shifted = operation(a[0].as_int()?, a[1].as_int()? as u32 % BITS.max(32));
    Ok(Value::Int(shifted << (64 - BITS) >> (64 - BITS)))
}

fn register_integers<const BITS: u32>(r: &mut Registry, narrower: &[Type]) {
    let ty = integer_type(BITS);
    let mixed = narrower.iter().flat_map(|&other| [[ty, other], [other, ty]]);
    for pair in mixed.chain([[ty, ty]]) {
        r.scalar("+", &pair, ty, |a, _| checked::<BITS>(a, i64::checked_add));
        r.scalar("-", &pair, ty, |a, _| checked::<BITS>(a, i64::checked_sub));
        r.scalar("*", &pair, ty, |a, _| checked::<BITS>(a, i64::checked_mul));
        r.scalar("/", &pair, ty, |a, _| {
            integer_type(BITS).fit_integer(a[0].as_int()?.checked_div(divisor(&a[1])?))
        });
    }
    r.scalar("% mod", &[ty, ty], ty, |a, _| Ok(a[0].as_int()?.wrapping_rem(divisor(&a[1])?).into()));
    r.scalar("+", &[ty], ty, |a, _| Ok(a[0].clone()));
    r.scalar("-", &[ty], ty, |a, _| integer_type(BITS).fit_integer(a[0].as_int()?.checked_neg()));
    r.scalar("@ abs", &[ty], ty, |a, _| integer_type(BITS).fit_integer(a[0].as_int()?.checked_abs()));

    r.scalar("&", &[ty, ty], ty, |a, _| Ok((a[0].as_int()? & a[1].as_int()?).into()));
    r.scalar("|", &[ty, ty], ty, |a, _| Ok((a[0].as_int()? | a[1].as_int()?).into()));
    r.scalar("#", &[ty, ty], ty, |a, _| Ok((a[0].as_int()? ^ a[1].as_int()?).into()));
    r.scalar("~", &[ty], ty, |a, _| Ok((!a[0].as_int()?).into()));
    r.scalar("<<", &[ty, Int4], ty, |a, _| shift::<BITS>(a, i64::wrapping_shl));
    r.scalar(">>", &[ty, Int4], ty, |a, _| shift::<BITS>(a, i64::wrapping_shr));

    if ty != Int2 {
        r.scalar("gcd", &[ty, ty], ty, |a, _| {
            checked::<BITS>(a, |x, y| i128::from(x).gcd(&y.into()).try_into().ok())
        });
        r.scalar("lcm", &[ty, ty], ty, |a, _| {
            checked::<BITS>(a, |x, y| i128::from(x).lcm(&y.into()).try_into().ok())
        });
        r.scalar("to_hex", &[ty], Type::Text, |a, _| {
            Ok(format!("{:x}", a[0].as_int()? as u64 & u64::MAX >> (64 - BITS)).into())
        });
    }
}

/// Reads either kind of float. Computing a `real` in double precision and rounding once is exact.
pub(super) fn wide(value: &Value) -> Result<f64> {
    match value {
        Value::Float4(number) => Ok((*number).into()),
        other => other.as_float8(),
    }
}

/// Makes a checked result of the same width as `model`.
#[inline]
fn narrow(model: &Value, result: f64, may_be_infinite: bool, may_be_zero: bool) -> Result<Value> {
    match model {
        Value::Float4(_) => float::check(result as f32, may_be_infinite, may_be_zero).map(Value::Float4),
        _ => float::check(result, may_be_infinite, may_be_zero).map(Value::Float8),
    }
}

pub(super) fn add_floats(left: &Value, right: f64) -> Result<Value> {
    let x = wide(left)?;
    narrow(left, x + right, x.is_infinite() || right.is_infinite(), true)
}

fn register_floats(r: &mut Registry) {
    for pair in [[Float4, Float4], [Float4, Float8], [Float8, Float4], [Float8, Float8]] {
        let ty = pair[0].max(pair[1]);
        r.scalar("+", &pair, ty, |a, _| add_floats(&a[0], wide(&a[1])?)).widened(Some(ty));
        r.scalar("-", &pair, ty, |a, _| add_floats(&a[0], -wide(&a[1])?)).widened(Some(ty));
        r.scalar("*", &pair, ty, |a, _| {
            let (x, y) = (wide(&a[0])?, wide(&a[1])?);
            narrow(&a[0], x * y, x.is_infinite() || y.is_infinite(), x == 0.0 || y == 0.0)
        })
        .widened(Some(ty));
        r.scalar("/", &pair, ty, |a, _| match (wide(&a[0])?, wide(&a[1])?) {
            (x, 0.0) if !x.is_nan() => Err(Error::division_by_zero()),
            (x, y) => narrow(&a[0], x / y, x.is_infinite(), x == 0.0 || y.is_infinite()),
        })
        .widened(Some(ty));
    }
    for ty in [Float4, Float8] {
        r.scalar("+", &[ty], ty, |a, _| Ok(a[0].clone()));
        r.scalar("-", &[ty], ty, |a, _| narrow(&a[0], -wide(&a[0])?, true, true));
        r.scalar("@ abs", &[ty], ty, |a, _| narrow(&a[0], wide(&a[0])?.abs(), true, true));
    }
}

#[inline]
pub(super) fn exact(
    a: &[Value],
    operation: impl FnOnce(&Numeric, &Numeric) -> Result<Numeric>,
) -> Result<Value> {
    operation(a[0].as_numeric()?, a[1].as_numeric()?).map(Value::Numeric)
}

fn register_numeric(r: &mut Registry) {
    let (ty, pair) = (Type::Numeric, &[Type::Numeric; 2]);
    r.scalar("+", pair, ty, |a, _| exact(a, Numeric::add));
    r.scalar("-", pair, ty, |a, _| exact(a, Numeric::subtract));
    r.scalar("*", pair, ty, |a, _| exact(a, Numeric::multiply));
    r.scalar("/", pair, ty, |a, _| exact(a, Numeric::divide));
    r.scalar("% mod", pair, ty, |a, _| exact(a, Numeric::remainder));
    r.scalar("div", pair, ty, |a, _| exact(a, |x, y| x.divide_to(y, 0, Rounding::TowardZero)));
    r.scalar("gcd", pair, ty, |a, context| {
        exact(a, |x, y| x.greatest_common_divisor(y, &mut || context.tick()))
    });
    r.scalar("lcm", pair, ty, |a, context| {
        exact(a, |x, y| least_common_multiple(x, y, &mut || context.tick()))
    });
    r.scalar("+", &[ty], ty, |a, _| Ok(a[0].clone()));
    r.scalar("-", &[ty], ty, |a, _| Ok(a[0].as_numeric()?.negate()?.into()));
    r.scalar("@ abs", &[ty], ty, |a, _| Ok(a[0].as_numeric()?.abs()?.into()));
}

fn least_common_multiple(x: &Numeric, y: &Numeric, tick: Tick) -> Result<Numeric> {
    let divisor = x.greatest_common_divisor(y, tick)?;
    if divisor.is_zero() {
        return Ok(divisor);
    }
    let multiple = x.divide_to(&divisor, 0, Rounding::TowardZero)?.multiply(y)?;
    multiple.abs()?.round(divisor.scale(), Rounding::TowardZero)
}
