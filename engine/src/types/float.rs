//! `real` and `double precision`: their order, their text form and their range errors.

use std::cmp::Ordering;
use std::fmt::{LowerExp, Write};
use std::str::FromStr;

use smol_str::SmolStrBuilder;

use super::{Type, text};
use crate::error::{Error, Result};

/// The significant digits that always survive a trip through a `real`.
pub const FLOAT4_DIGITS: usize = 6;
/// The same for `double precision`.
pub const FLOAT8_DIGITS: usize = 15;

const SIGN_BIT: u64 = 1 << 63;

/// SQL's order: the two zeros are equal, and NaN equals itself and follows everything else.
#[inline]
pub fn compare(left: f64, right: f64) -> Ordering {
    left.partial_cmp(&right).unwrap_or_else(|| left.is_nan().cmp(&right.is_nan()))
}

/// An integer that orders, and is equal, as [`compare`] says.
pub(super) fn ordered_bits(float: f64) -> u64 {
    match float {
        _ if float.is_nan() => u64::MAX,
        _ if float < 0.0 => !float.to_bits(),
        _ => float.to_bits() | SIGN_BIT,
    }
}

pub(super) fn from_ordered_bits(bits: u64) -> f64 {
    f64::from_bits(if bits & SIGN_BIT == 0 { !bits } else { bits & !SIGN_BIT })
}

pub fn overflow() -> Error {
    Error::out_of_range("value out of range: overflow")
}

/// Refuses a result that became infinite, or zero, only because it left the type's range.
#[inline]
pub fn check<F: Into<f64> + Copy>(result: F, may_be_infinite: bool, may_be_zero: bool) -> Result<F> {
    match result.into() {
        wide if wide.is_infinite() && !may_be_infinite => Err(overflow()),
        0.0 if !may_be_zero => Err(Error::out_of_range("value out of range: underflow")),
        _ => Ok(result),
    }
}

pub fn parse<F: FromStr + Into<f64> + Copy>(ty: Type, input: &str) -> Result<F> {
    let trimmed = text::trim_space(input);
    let float: F = trimmed.parse().map_err(|_| text::invalid_syntax(ty, input))?;
    let mantissa = trimmed.split(['e', 'E']).next().unwrap_or_default();
    let left_range = float.into().is_infinite() || float.into() == 0.0;
    if left_range && mantissa.contains(|digit| ('1'..='9').contains(&digit)) {
        return Err(Error::out_of_range(format!("\"{trimmed}\" is out of range for type {ty}")));
    }
    Ok(float)
}

/// Writes the shortest digits that read back exactly if `extra_digits` is positive, and otherwise
/// rounds to `type_digits + extra_digits`. Large and small magnitudes take an exponent, as with `%g`.
pub(super) fn write<F>(float: F, type_digits: usize, extra_digits: i32, out: &mut Vec<u8>)
where
    F: LowerExp + Into<f64> + Copy,
{
    let wide: f64 = float.into();
    if wide.is_nan() {
        return out.extend_from_slice(b"NaN");
    }
    if wide.is_sign_negative() {
        out.push(b'-');
    }
    if wide.is_infinite() {
        return out.extend_from_slice(b"Infinity");
    }
    let precision = (type_digits as i32 + extra_digits.min(0)).max(1);
    let mut scientific = SmolStrBuilder::new();
    // Writing to memory cannot fail.
    let _ = match extra_digits {
        1.. => write!(scientific, "{float:e}"),
        _ => write!(scientific, "{float:.*e}", precision as usize - 1),
    };
    let scientific = scientific.finish();
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    let exponent: i32 = exponent.parse().unwrap_or(0);
    let (first, rest) = mantissa.trim_start_matches('-').split_at(1);
    let rest = rest.trim_start_matches('.').trim_end_matches('0').as_bytes();

    let is_plain = (-4..precision).contains(&exponent);
    if is_plain && exponent < 0 {
        out.extend_from_slice(&b"0.000"[..(1 - exponent) as usize]);
        out.extend_from_slice(first.as_bytes());
        return out.extend_from_slice(rest);
    }
    let whole_digits = if is_plain { exponent as usize } else { 0 };
    let (whole, fraction) = rest.split_at(whole_digits.min(rest.len()));
    out.extend_from_slice(first.as_bytes());
    out.extend_from_slice(whole);
    out.resize(out.len() + whole_digits - whole.len(), b'0');
    if !fraction.is_empty() {
        out.push(b'.');
        out.extend_from_slice(fraction);
    }
    if !is_plain {
        out.extend_from_slice(if exponent < 0 { b"e-" } else { b"e+" });
        text::write_padded(exponent.unsigned_abs().into(), 2, out);
    }
}
