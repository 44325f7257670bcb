//! Roots, logarithms and powers of `numeric`.
//!
//! Each estimates the size of its result in floating point, derives from that the scale that
//! PostgreSQL would show, computes with guard digits, and rounds once.

use std::f64::consts::{LN_10, LOG10_E};

use super::decimal::Decimal;
use super::{MAX_CHOSEN_SCALE, MAX_INTEGER_DIGITS, Numeric, Rounding, Tick, chosen_scale, overflow};
use crate::error::{Error, Result, SqlState};

const GUARD_DIGITS: i32 = 24;
/// e^x overflows, or is zero, from here on.
const MAX_EXP_ARGUMENT: f64 = 6000.0;

pub fn negative_square_root() -> Error {
    Error::new(SqlState::INVALID_ARGUMENT_FOR_POWER_FUNCTION, "cannot take square root of a negative number")
}

pub fn check_logarithm(is_zero: bool, is_negative: bool) -> Result<()> {
    let message = match (is_zero, is_negative) {
        (true, _) => "cannot take logarithm of zero",
        (_, true) => "cannot take logarithm of a negative number",
        _ => return Ok(()),
    };
    Err(Error::new(SqlState::INVALID_ARGUMENT_FOR_LOGARITHM, message))
}

pub fn check_power(zero_to_negative: bool, negative_to_fraction: bool) -> Result<()> {
    let message = match (zero_to_negative, negative_to_fraction) {
        (true, _) => "zero raised to a negative power is undefined",
        (_, true) => "a negative number raised to a non-integer power yields a complex result",
        _ => return Ok(()),
    };
    Err(Error::new(SqlState::INVALID_ARGUMENT_FOR_POWER_FUNCTION, message))
}

pub fn square_root(number: &Numeric) -> Result<Numeric> {
    let exponent = (number.leading_group().0 + 1) * 2 - 1;
    square_root_to(number, chosen_scale(exponent, number.scale()))
}

pub fn square_root_to(number: &Numeric, scale: i32) -> Result<Numeric> {
    match number.decimal() {
        _ if number.is_negative() => Err(negative_square_root()),
        Some(decimal) => Numeric::from_decimal(decimal.square_root(scale)),
        None => Ok(number.clone()),
    }
}

pub fn exp(number: &Numeric) -> Result<Numeric> {
    let Some(x) = number.decimal() else {
        return Ok(if number.is_negative() { Numeric::ZERO } else { number.clone() });
    };
    let exponent = (x.estimate() * LOG10_E).clamp(-2000.0, 2000.0) as i32;
    Numeric::from_decimal(exp_to(&x, chosen_scale(exponent, x.scale))?)
}

pub fn ln(number: &Numeric, tick: Tick) -> Result<Numeric> {
    check_logarithm(number.is_zero(), number.is_negative())?;
    let Some(x) = number.decimal() else { return Ok(number.clone()) };
    Numeric::from_decimal(ln_to(&x, chosen_scale(ln_exponent(&x), x.scale), tick)?)
}

pub fn log(base: &Numeric, number: &Numeric, tick: Tick) -> Result<Numeric> {
    if base.is_nan() || number.is_nan() {
        return Ok(Numeric::NAN);
    }
    check_logarithm(base.is_zero(), base.is_negative())?;
    check_logarithm(number.is_zero(), number.is_negative())?;
    let (base, x) = match (base.decimal(), number.decimal()) {
        (Some(base), Some(x)) => (base, x),
        (Some(_), None) => return Ok(number.clone()),
        (None, Some(_)) => return Ok(Numeric::ZERO),
        (None, None) => return Ok(Numeric::NAN),
    };
    let exponent = ln_exponent(&x) - ln_exponent(&base);
    let scale = chosen_scale(exponent, base.scale.max(x.scale));
    let mut precise_ln =
        |x: &Decimal| ln_to(x, (scale + exponent).max(0) - ln_exponent(x) + GUARD_DIGITS, tick);
    let divisor = precise_ln(&base)?;
    if divisor.is_zero() {
        return Err(Error::division_by_zero());
    }
    Numeric::from_decimal(precise_ln(&x)?.divide(&divisor, scale, Rounding::Nearest))
}

pub fn power(base: &Numeric, exponent: &Numeric, tick: Tick) -> Result<Numeric> {
    let is_one = *base == Numeric::ONE || exponent.is_zero();
    if base.is_nan() || exponent.is_nan() {
        return Ok(if is_one { Numeric::ONE } else { Numeric::NAN });
    }
    let is_whole = exponent.round(0, Rounding::TowardZero)? == *exponent;
    check_power(base.is_zero() && exponent.is_negative(), base.is_negative() && !is_whole)?;
    let negative = base.is_negative() && exponent.remainder(&2.into())?.abs()? == Numeric::ONE;
    let magnitude = base.abs()?;
    let result = match (magnitude.decimals(exponent), exponent.to_integer().map(i32::try_from)) {
        (None, _) if is_one || magnitude == Numeric::ONE => Numeric::ONE,
        (None, _) if (magnitude > Numeric::ONE) == exponent.is_negative() => Numeric::ZERO,
        (None, _) => Numeric::infinity(false),
        (Some((x, _)), Some(Ok(count))) if is_whole => {
            Numeric::from_decimal(integer_power(&x, count, tick)?)?
        }
        (Some(_), _) if base.is_zero() => Numeric::new(0, 16),
        (Some((x, y)), _) => Numeric::from_decimal(real_power(&x, &y, tick)?)?,
    };
    if negative { result.negate() } else { Ok(result) }
}

/// Squares and multiplies. `x` is not negative.
fn integer_power(x: &Decimal, count: i32, tick: Tick) -> Result<Decimal> {
    let scale = chosen_scale(0, x.scale);
    let exponent = if count == 0 { 0.0 } else { x.estimate_log10() * f64::from(count) };
    if exponent > f64::from(MAX_INTEGER_DIGITS + 1) {
        return Err(overflow());
    }
    if exponent < f64::from(-scale - 2) {
        return Ok(Decimal::new(0, scale));
    }
    let digits = scale + exponent as i32 + GUARD_DIGITS;
    let mut result = Decimal::new(1, 0);
    for bit in (0..u32::BITS).rev() {
        tick()?;
        result = result.multiply(&result).shorten(digits);
        if count.unsigned_abs() >> bit & 1 == 1 {
            result = result.multiply(x).shorten(digits);
        }
    }
    Ok(if count < 0 {
        Decimal::new(1, 0).divide(&result, scale, Rounding::Nearest)
    } else {
        result.round(scale)
    })
}

/// e^(y ln x), for positive `x`.
fn real_power(x: &Decimal, y: &Decimal, tick: Tick) -> Result<Decimal> {
    let mut logarithm = |digits: i32| ln_to(x, digits - ln_exponent(x), tick).map(|ln| ln.multiply(y));
    let estimate = logarithm(GUARD_DIGITS)?.estimate();
    if estimate.abs() > MAX_EXP_ARGUMENT * 1.003 {
        return if estimate > 0.0 { Err(overflow()) } else { Ok(Decimal::new(0, MAX_CHOSEN_SCALE)) };
    }
    let exponent = (estimate * LOG10_E) as i32;
    let scale = chosen_scale(exponent, x.scale.max(y.scale));
    exp_to(&logarithm((scale + exponent).max(0) + GUARD_DIGITS)?, scale)
}

/// Halves `x` until Taylor's series converges fast, then squares the sum back up.
fn exp_to(x: &Decimal, scale: i32) -> Result<Decimal> {
    let estimate = x.estimate();
    if estimate.abs() >= MAX_EXP_ARGUMENT {
        return if estimate > 0.0 { Err(overflow()) } else { Ok(Decimal::new(0, scale)) };
    }
    let digits = (scale + (estimate * LOG10_E) as i32).max(0) + GUARD_DIGITS;
    let halvings = (estimate.abs() * 100.0).log2().ceil().max(0.0) as u32;
    let reduced = x.divide(&Decimal::new(1u32 << halvings, 0), digits, Rounding::Nearest);
    let (mut sum, mut term, mut index) = (Decimal::new(1, 0), Decimal::new(1, 0), 0);
    while !term.is_zero() {
        index += 1;
        term = term.multiply(&reduced).divide(&Decimal::new(index, 0), digits, Rounding::Nearest);
        sum = sum.add(&term);
    }
    for _ in 0..halvings {
        sum = sum.multiply(&sum).shorten(digits);
    }
    Ok(sum.round(scale))
}

/// Takes square roots until `x` is near 1, then sums ln x = 2 (z + z³/3 + ...), z = (x - 1) / (x + 1).
fn ln_to(x: &Decimal, scale: i32, tick: Tick) -> Result<Decimal> {
    let digits = scale.max(0) + GUARD_DIGITS;
    let one = Decimal::new(1, 0);
    let (mut x, mut factor) = (x.clone(), 2u64);
    while x.estimate_log10().abs() > 0.01 {
        x = x.square_root(digits - x.exponent() / 2);
        factor *= 2;
    }
    let z = x.subtract(&one).divide(&x.add(&one), digits, Rounding::Nearest);
    let z_squared = z.multiply(&z).round(digits);
    let (mut sum, mut odd_power, mut index) = (z.clone(), z, 1);
    while !odd_power.is_zero() {
        tick()?;
        index += 2;
        odd_power = odd_power.multiply(&z_squared).round(digits);
        sum = sum.add(&odd_power.divide(&Decimal::new(index, 0), digits, Rounding::Nearest));
    }
    Ok(sum.multiply(&Decimal::new(factor, 0)).round(scale))
}

/// Roughly the power of ten of ln x's leading digit, for positive `x`.
fn ln_exponent(x: &Decimal) -> i32 {
    if x.compare(&Decimal::new(9, 1)).is_ge() && x.compare(&Decimal::new(11, 1)).is_le() {
        return x.subtract(&Decimal::new(1, 0)).exponent();
    }
    (x.estimate_log10() * LN_10).abs().log10() as i32
}
