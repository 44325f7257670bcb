//! A `numeric` as decimal digits: its text form, and the view that other encodings are built from.

use std::fmt;
use std::str::FromStr;

use num_bigint::{BigInt, Sign};

use super::{MAX_INTEGER_DIGITS, MAX_SCALE, Numeric, Repr, Rounding, overflow};
use crate::error::{Error, Result};
use crate::types::{Text, Type, text};

/// The digits of a finite number.
pub struct Digits {
    pub negative: bool,
    /// The coefficient without leading zeros, so empty for zero.
    coefficient: Text,
    scale: i32,
}

impl Digits {
    /// The power of ten of the leading digit; 0 for zero.
    pub fn exponent(&self) -> i32 {
        if self.coefficient.is_empty() { 0 } else { self.coefficient.len() as i32 - 1 - self.scale }
    }

    /// The digits from the first to the last that is not zero.
    pub fn significant(&self) -> &str {
        self.coefficient.trim_end_matches('0')
    }

    /// The digit that multiplies 10^`exponent`.
    pub fn at(&self, exponent: i32) -> u8 {
        let index = usize::try_from(self.exponent() - exponent).ok();
        index.and_then(|index| self.coefficient.as_bytes().get(index)).map_or(0, |digit| digit - b'0')
    }

    /// The power of 10,000 of the leading digit.
    pub fn weight(&self) -> i32 {
        self.exponent().div_euclid(4)
    }

    /// The four digits that multiply 10,000^`weight`.
    pub fn group(&self, weight: i32) -> u16 {
        (0..4).rev().fold(0, |group, place| group * 10 + u16::from(self.at(weight * 4 + place)))
    }

    /// The least scale that loses no digit.
    pub fn least_scale(&self) -> i32 {
        (self.significant().len() as i32 - 1 - self.exponent()).max(0)
    }
}

impl Numeric {
    /// `None` for NaN and the infinities.
    pub fn digits(&self) -> Option<Digits> {
        let coefficient = match &self.0 {
            Repr::Small { coefficient: 0, .. } => Text::default(),
            Repr::Small { coefficient, .. } => {
                Text::new(itoa::Buffer::new().format(coefficient.unsigned_abs()))
            }
            Repr::Big(decimal) => decimal.coefficient.magnitude().to_string().into(),
            _ => return None,
        };
        Some(Digits { negative: self.is_negative(), coefficient, scale: self.scale() })
    }

    /// The number whose coefficient has these digits, each from 0 to 9.
    pub fn from_digits(negative: bool, digits: impl Iterator<Item = u8> + Clone, scale: i64) -> Result<Self> {
        let digits = digits.skip_while(|digit| *digit == 0);
        let length = digits.clone().count() as i64;
        let scale = if length == 0 { scale.max(0) } else { scale };
        if scale > MAX_SCALE.into() || length - scale > MAX_INTEGER_DIGITS.into() {
            return Err(overflow());
        }
        if length <= 38 {
            let magnitude = digits.fold(0, |sum, digit| sum * 10 + i128::from(digit));
            return Self::from_wide(if negative { -magnitude } else { magnitude }, scale as i32);
        }
        let sign = if negative { Sign::Minus } else { Sign::Plus };
        let coefficient =
            BigInt::from_radix_be(sign, &digits.collect::<Vec<_>>(), 10).ok_or_else(overflow)?;
        Self::from_big(coefficient, scale as i32)
    }

    /// Converts through `digits` significant digits, which hides the noise of binary fractions.
    pub fn from_float(float: f64, digits: usize) -> Result<Self> {
        format!("{float:.*e}", digits - 1).parse::<Self>()?.trim_scale()
    }

    /// The nearest double, which is infinite or zero for a value out of its range.
    pub fn to_float(&self) -> f64 {
        match self.0 {
            // Both operands are exact, so the quotient is correctly rounded.
            Repr::Small { coefficient, scale: scale @ ..=18 } if coefficient.unsigned_abs() < 1 << 53 => {
                coefficient as f64 / 10i64.pow(scale.into()) as f64
            }
            _ => self.to_string().parse().unwrap_or(f64::NAN),
        }
    }

    /// Drops the zeros that end the fraction.
    pub fn trim_scale(&self) -> Result<Self> {
        self.round(self.digits().map_or(0, |digits| digits.least_scale()), Rounding::TowardZero)
    }

    pub fn write_text(&self, out: &mut Vec<u8>) {
        let Some(digits) = self.digits() else {
            return out.extend_from_slice(match self.0 {
                Repr::Infinite { negative: true } => b"-Infinity",
                Repr::Infinite { negative: false } => b"Infinity",
                _ => b"NaN",
            });
        };
        if digits.negative {
            out.push(b'-');
        }
        let scale = digits.scale as usize;
        let (whole, fraction) = digits.coefficient.split_at(digits.coefficient.len().saturating_sub(scale));
        out.extend_from_slice(if whole.is_empty() { b"0" } else { whole.as_bytes() });
        if scale > 0 {
            out.push(b'.');
            out.resize(out.len() + scale - fraction.len(), b'0');
            out.extend_from_slice(fraction.as_bytes());
        }
    }
}

impl FromStr for Numeric {
    type Err = Error;

    fn from_str(input: &str) -> Result<Self> {
        let invalid = || text::invalid_syntax(Type::Numeric, input);
        let trimmed = text::trim_space(input);
        let (negative, unsigned) = text::split_sign(trimmed);
        if trimmed.eq_ignore_ascii_case("nan") {
            return Ok(Self::NAN);
        }
        if unsigned.eq_ignore_ascii_case("inf") || unsigned.eq_ignore_ascii_case("infinity") {
            return Ok(Self::infinity(negative));
        }
        let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let digits = whole.bytes().chain(fraction.bytes());
        if whole.len() + fraction.len() == 0
            || !digits.clone().all(|byte| byte.is_ascii_digit())
            || !text::is_digits(text::split_sign(exponent).1)
        {
            return Err(invalid());
        }
        let exponent: i32 = exponent.parse().map_err(|_| overflow())?;
        Self::from_digits(
            negative,
            digits.map(|byte| byte - b'0'),
            fraction.len() as i64 - i64::from(exponent),
        )
    }
}

impl fmt::Display for Numeric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = Vec::new();
        self.write_text(&mut out);
        f.write_str(&String::from_utf8_lossy(&out))
    }
}
