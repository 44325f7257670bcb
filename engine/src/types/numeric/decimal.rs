//! Finite decimals of any size: the slow path of `numeric`, and the scratch values of its functions.

use std::cmp::Ordering;

use num_bigint::BigInt;
use num_integer::Integer;
use num_traits::{Signed, ToPrimitive, Zero};

use super::{Rounding, Tick};
use crate::error::Result;

/// `coefficient` × 10^-`scale`. Unlike a `numeric`, its scale may be negative and it has no limits.
#[derive(Clone, Debug)]
pub(super) struct Decimal {
    pub coefficient: BigInt,
    pub scale: i32,
}

fn power_of_ten(exponent: i32) -> BigInt {
    BigInt::from(10).pow(exponent.unsigned_abs())
}

fn divide_rounding(dividend: &BigInt, divisor: &BigInt, rounding: Rounding) -> BigInt {
    let (quotient, remainder) = dividend.div_rem(divisor);
    let negative = dividend.is_negative() != divisor.is_negative();
    let half_or_more = remainder.magnitude() * 2u8 >= *divisor.magnitude();
    quotient + rounding.step(negative, !remainder.is_zero(), half_or_more)
}

impl Decimal {
    pub fn new(coefficient: impl Into<BigInt>, scale: i32) -> Self {
        Self { coefficient: coefficient.into(), scale }
    }

    pub fn is_zero(&self) -> bool {
        self.coefficient.is_zero()
    }

    /// The power of ten of the leading digit; 0 for zero.
    pub fn exponent(&self) -> i32 {
        if self.is_zero() {
            return 0;
        }
        let mut exponent = self.least_digits() - 1;
        while self.coefficient.magnitude() >= power_of_ten(exponent + 1).magnitude() {
            exponent += 1;
        }
        exponent - self.scale
    }

    /// A cheap bound that the coefficient's length exceeds by at most two digits.
    pub fn least_digits(&self) -> i32 {
        (self.coefficient.bits().saturating_sub(1) * 301_029 / 1_000_000) as i32 + 1
    }

    pub fn rescale(&self, scale: i32, rounding: Rounding) -> Self {
        let shift = power_of_ten(scale - self.scale);
        match scale.cmp(&self.scale) {
            Ordering::Less => Self::new(divide_rounding(&self.coefficient, &shift, rounding), scale),
            _ => Self::new(&self.coefficient * shift, scale),
        }
    }

    pub fn round(&self, scale: i32) -> Self {
        self.rescale(scale, Rounding::Nearest)
    }

    /// Keeps at least `digits` significant digits, and at most two more.
    pub fn shorten(self, digits: i32) -> Self {
        match self.least_digits() - digits {
            ..=0 => self,
            excess => self.round(self.scale - excess),
        }
    }

    fn align(&self, other: &Self) -> (BigInt, BigInt, i32) {
        let scale = self.scale.max(other.scale);
        (self.round(scale).coefficient, other.round(scale).coefficient, scale)
    }

    pub fn compare(&self, other: &Self) -> Ordering {
        let (left, right, _) = self.align(other);
        left.cmp(&right)
    }

    pub fn add(&self, other: &Self) -> Self {
        let (left, right, scale) = self.align(other);
        Self::new(left + right, scale)
    }

    pub fn subtract(&self, other: &Self) -> Self {
        let (left, right, scale) = self.align(other);
        Self::new(left - right, scale)
    }

    pub fn multiply(&self, other: &Self) -> Self {
        Self::new(&self.coefficient * &other.coefficient, self.scale + other.scale)
    }

    /// The divisor must not be zero.
    pub fn divide(&self, divisor: &Self, scale: i32, rounding: Rounding) -> Self {
        let (dividend, divisor, _) = Self::new(self.coefficient.clone(), self.scale - scale).align(divisor);
        Self::new(divide_rounding(&dividend, &divisor, rounding), scale)
    }

    /// The divisor must not be zero.
    pub fn remainder(&self, divisor: &Self) -> Self {
        let (left, right, scale) = self.align(divisor);
        Self::new(left % right, scale)
    }

    pub fn greatest_common_divisor(&self, other: &Self, tick: Tick) -> Result<Self> {
        let (mut left, mut right, scale) = self.align(other);
        while !right.is_zero() {
            tick()?;
            left %= &right;
            std::mem::swap(&mut left, &mut right);
        }
        Ok(Self::new(left.abs(), scale))
    }

    /// The value must not be negative.
    pub fn square_root(&self, scale: i32) -> Self {
        let extra_digit = scale + 1;
        let square = self.rescale(2 * extra_digit, Rounding::TowardZero);
        Self::new(square.coefficient.sqrt(), extra_digit).round(scale)
    }

    /// An estimate of log10(|x|) that holds far outside the range of `f64`.
    pub fn estimate_log10(&self) -> f64 {
        let short = self.clone().shorten(17);
        short.coefficient.to_f64().unwrap_or(0.0).abs().log10() - f64::from(short.scale)
    }

    pub fn estimate(&self) -> f64 {
        let short = self.clone().shorten(17);
        format!("{}e{}", short.coefficient, -short.scale).parse().unwrap_or(f64::NAN)
    }
}
