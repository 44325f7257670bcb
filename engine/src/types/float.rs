//! `real` and `double precision`: their order, their text form and their range errors.

use std::cmp::Ordering;
use std::fmt::{self, LowerExp};
use std::str::FromStr;

use super::{Text, Type, text};
use crate::error::{Error, Result};

/// The significant digits that always survive a trip through a `real`.
pub const FLOAT4_DIGITS: usize = f32::DIGITS as usize;
/// The same for `double precision`.
pub const FLOAT8_DIGITS: usize = f64::DIGITS as usize;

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

/// What writing needs to know of a width of float.
pub(super) trait Float: LowerExp + FromStr + Into<f64> + Copy + PartialEq {
    const DIGITS: usize;
    const MANTISSA_BITS: u32;
}

impl Float for f32 {
    const DIGITS: usize = FLOAT4_DIGITS;
    const MANTISSA_BITS: u32 = Self::MANTISSA_DIGITS;
}

impl Float for f64 {
    const DIGITS: usize = FLOAT8_DIGITS;
    const MANTISSA_BITS: u32 = Self::MANTISSA_DIGITS;
}

/// A float in scientific notation.
struct Scientific(Text);

impl Scientific {
    fn new(arguments: fmt::Arguments) -> Self {
        Self(smol_str::format_smolstr!("{arguments}"))
    }

    fn rounded(float: impl Float, digits: usize) -> Self {
        Self::new(format_args!("{float:.*e}", digits - 1))
    }

    /// The fewest digits that are nearer to this float than to any other. Rust differs from PostgreSQL
    /// in two ways: it rounds a tie up, not to even, and it may land exactly midway between two floats.
    fn shortest<F: Float>(float: F) -> Self {
        let mut best = Self::new(format_args!("{float:e}"));
        let (_, rest, _) = best.parts();
        let mut digits = rest.len() + 1;
        if digits > F::DIGITS && rest.ends_with(['1', '3', '5', '7', '9']) {
            let even = Self::rounded(float, digits);
            if even.0.parse().ok() == Some(float) {
                best = even;
            }
        }
        while best.is_midway::<F>() {
            digits += 1;
            best = Self::rounded(float, digits);
        }
        best
    }

    /// Whether it is an integer that needs exactly one bit more than the float has.
    fn is_midway<F: Float>(&self) -> bool {
        let (first, rest, exponent) = self.parts();
        let Ok(zeros) = u32::try_from(exponent - rest.len() as i32) else { return false };
        let digits =
            first.bytes().chain(rest.bytes()).fold(0, |sum, digit| sum * 10 + u128::from(digit - b'0'));
        // Factors of two only move the bits.
        let scaled = 5u128.checked_pow(zeros).and_then(|fives| fives.checked_mul(digits));
        scaled.is_some_and(|bits| bits != 0 && bits.ilog2() - bits.trailing_zeros() == F::MANTISSA_BITS)
    }

    /// The first digit, the others without trailing zeros, and the exponent.
    fn parts(&self) -> (&str, &str, i32) {
        let (mantissa, exponent) = self.0.split_once('e').unwrap_or_default();
        let (first, rest) = mantissa.trim_start_matches('-').split_at(1);
        (first, rest.trim_start_matches('.').trim_end_matches('0'), exponent.parse().unwrap_or(0))
    }
}

/// Writes the shortest digits that read back exactly if `extra_digits` is positive, and otherwise that
/// many fewer than the type's reliable digits. Large and small magnitudes take an exponent, as with `%g`.
pub(super) fn write<F: Float>(float: F, extra_digits: i32, out: &mut Vec<u8>) {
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
    let precision = (F::DIGITS as i32 + extra_digits.min(0)).max(1);
    let scientific = match extra_digits {
        1.. => Scientific::shortest(float),
        _ => Scientific::rounded(float, precision as usize),
    };
    let (first, rest, exponent) = scientific.parts();
    let rest = rest.as_bytes();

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fewer_digits_are_written_on_request() {
        for (float, extra_digits, expected) in [
            (0.1 + 0.2, 1, "0.30000000000000004"),
            (0.1 + 0.2, 0, "0.3"),
            (1234.5678, -10, "1234.6"),
            (1234.5678, -15, "1e+03"),
        ] {
            let mut out = Vec::new();
            write::<f64>(float, extra_digits, &mut out);
            assert_eq!(out, expected.as_bytes());
        }
    }
}
