//! Exact decimal numbers.
//!
//! A finite `numeric` is an integer coefficient and a scale, the number of digits shown after the
//! point: 1.50 is (150, 2). Equal values may differ in scale. A coefficient that fits 64 bits is
//! always held inline and computed on in 128, so money-sized arithmetic never allocates.

mod decimal;
mod digits;
pub mod transcendental;

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use num_bigint::BigInt;
use num_traits::{Signed, ToPrimitive};

use self::decimal::Decimal;
pub use self::digits::Digits;
use crate::error::{Error, Result};

const MAX_INTEGER_DIGITS: i32 = 131_072;
const MAX_SCALE: i32 = 16_383;
/// An inexact result has at least this many significant digits...
const MIN_SIGNIFICANT_DIGITS: i32 = 16;
/// ...unless that needs a greater scale than this.
const MAX_CHOSEN_SCALE: i32 = 1000;

/// Called at each step of a computation that can take seconds, which ends if this fails.
pub type Tick<'a> = &'a mut dyn FnMut() -> Result<()>;

#[derive(Clone, Debug)]
pub struct Numeric(Repr);

#[derive(Clone, Debug)]
enum Repr {
    Small { coefficient: i64, scale: u16 },
    Big(Arc<Decimal>),
    Infinite { negative: bool },
    NaN,
}

/// Where a value between two results goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rounding {
    /// Halves go away from zero.
    Nearest,
    TowardZero,
    Floor,
    Ceiling,
}

impl Rounding {
    /// What to add to a quotient that was cut toward zero.
    fn step(self, negative: bool, inexact: bool, half_or_more: bool) -> i8 {
        let away = match self {
            Self::Nearest => half_or_more,
            Self::TowardZero => false,
            Self::Floor => inexact && negative,
            Self::Ceiling => inexact && !negative,
        };
        i8::from(away) * if negative { -1 } else { 1 }
    }

    fn divide(self, dividend: i128, divisor: i128) -> i128 {
        let remainder = (dividend % divisor).unsigned_abs();
        let negative = (dividend < 0) != (divisor < 0);
        dividend / divisor
            + i128::from(self.step(negative, remainder != 0, remainder * 2 >= divisor.unsigned_abs()))
    }
}

fn overflow() -> Error {
    Error::out_of_range("value overflows numeric format")
}

/// `coefficient` × 10^`exponent`, if that is an integer that fits.
fn shift(coefficient: i128, exponent: i32) -> Option<i128> {
    coefficient.checked_mul(10i128.checked_pow(exponent.try_into().ok()?)?)
}

impl Numeric {
    pub const MAX_SCALE: u16 = MAX_SCALE as u16;
    pub const ZERO: Self = Self::new(0, 0);
    pub const ONE: Self = Self::new(1, 0);
    pub const NAN: Self = Self(Repr::NaN);

    /// `coefficient` × 10^-`scale`.
    pub const fn new(coefficient: i64, scale: u16) -> Self {
        Self(Repr::Small { coefficient, scale })
    }

    pub const fn infinity(negative: bool) -> Self {
        Self(Repr::Infinite { negative })
    }

    /// `coefficient` × 10^-`scale`, within the type's limits.
    pub fn from_wide(coefficient: i128, scale: i32) -> Result<Self> {
        match i64::try_from(coefficient) {
            Ok(small) if (0..=MAX_SCALE).contains(&scale) => Ok(Self::new(small, scale as u16)),
            _ => Self::from_decimal(Decimal::new(coefficient, scale)),
        }
    }

    pub(super) fn from_big(coefficient: BigInt, scale: i32) -> Result<Self> {
        Self::from_decimal(Decimal::new(coefficient, scale))
    }

    fn from_decimal(decimal: Decimal) -> Result<Self> {
        let near_limit = decimal.least_digits() + 2 - decimal.scale > MAX_INTEGER_DIGITS;
        if decimal.scale > MAX_SCALE || (near_limit && decimal.exponent() >= MAX_INTEGER_DIGITS) {
            return Err(overflow());
        }
        let decimal = if decimal.scale < 0 { decimal.round(0) } else { decimal };
        Ok(match decimal.coefficient.to_i64() {
            Some(small) => Self::new(small, decimal.scale as u16),
            None => Self(Repr::Big(Arc::new(decimal))),
        })
    }

    /// The coefficient, if it fits 64 bits.
    pub(super) fn small_coefficient(&self) -> Option<i64> {
        match self.0 {
            Repr::Small { coefficient, .. } => Some(coefficient),
            _ => None,
        }
    }

    pub(super) fn big_coefficient(&self) -> Option<&BigInt> {
        match &self.0 {
            Repr::Big(decimal) => Some(&decimal.coefficient),
            _ => None,
        }
    }

    /// About the length of its text.
    pub(super) fn weight_bytes(&self) -> usize {
        self.big_coefficient().map_or(8, |big| big.bits() as usize / 3) + self.scale() as usize
    }

    fn wide(&self) -> Option<i128> {
        self.small_coefficient().map(i128::from)
    }

    fn decimal(&self) -> Option<Decimal> {
        match &self.0 {
            Repr::Small { coefficient, scale } => Some(Decimal::new(*coefficient, (*scale).into())),
            Repr::Big(decimal) => Some(Decimal::clone(decimal)),
            _ => None,
        }
    }

    fn decimals(&self, other: &Self) -> Option<(Decimal, Decimal)> {
        self.decimal().zip(other.decimal())
    }

    /// Both coefficients at the greater scale, if that is cheap.
    fn align(&self, other: &Self) -> Option<(i128, i128, i32)> {
        if self.scale() == other.scale() {
            return Some((self.wide()?, other.wide()?, self.scale()));
        }
        let scale = self.scale().max(other.scale());
        Some((
            shift(self.wide()?, scale - self.scale())?,
            shift(other.wide()?, scale - other.scale())?,
            scale,
        ))
    }

    /// The digits shown after the point.
    pub fn scale(&self) -> i32 {
        match &self.0 {
            Repr::Small { scale, .. } => (*scale).into(),
            Repr::Big(decimal) => decimal.scale,
            _ => 0,
        }
    }

    pub fn is_nan(&self) -> bool {
        matches!(self.0, Repr::NaN)
    }

    pub fn is_finite(&self) -> bool {
        matches!(self.0, Repr::Small { .. } | Repr::Big(_))
    }

    pub fn is_zero(&self) -> bool {
        self.small_coefficient() == Some(0)
    }

    pub fn is_negative(&self) -> bool {
        match &self.0 {
            Repr::Small { coefficient, .. } => *coefficient < 0,
            Repr::Big(decimal) => decimal.coefficient.is_negative(),
            Repr::Infinite { negative } => *negative,
            Repr::NaN => false,
        }
    }

    /// The nearest integer, if there is one that fits.
    pub fn to_integer(&self) -> Option<i64> {
        self.round(0, Rounding::Nearest).ok()?.small_coefficient()
    }

    pub fn negate(&self) -> Result<Self> {
        match &self.0 {
            Repr::Small { coefficient, scale } => Self::from_wide(-i128::from(*coefficient), (*scale).into()),
            Repr::Big(decimal) => Self::from_big(-&decimal.coefficient, decimal.scale),
            Repr::Infinite { negative } => Ok(Self::infinity(!negative)),
            Repr::NaN => Ok(Self::NAN),
        }
    }

    pub fn abs(&self) -> Result<Self> {
        if self.is_negative() { self.negate() } else { Ok(self.clone()) }
    }

    pub fn add(&self, other: &Self) -> Result<Self> {
        if let Some((left, right, scale)) = self.align(other)
            && let Some(sum) = left.checked_add(right)
        {
            return Self::from_wide(sum, scale);
        }
        match self.decimals(other) {
            Some((left, right)) => Self::from_decimal(left.add(&right)),
            None if self.is_finite() => Ok(other.clone()),
            None if other.is_finite() || self == other => Ok(self.clone()),
            None => Ok(Self::NAN),
        }
    }

    pub fn subtract(&self, other: &Self) -> Result<Self> {
        self.add(&other.negate()?)
    }

    pub fn multiply(&self, other: &Self) -> Result<Self> {
        let scale = self.scale() + other.scale();
        if let (Some(left), Some(right), ..=MAX_SCALE) = (self.wide(), other.wide(), scale) {
            return Self::from_wide(left * right, scale);
        }
        match self.decimals(other) {
            Some((left, right)) => Self::from_decimal(left.multiply(&right).round(scale.min(MAX_SCALE))),
            None if self.is_nan() || other.is_nan() || self.is_zero() || other.is_zero() => Ok(Self::NAN),
            None => Ok(Self::infinity(self.is_negative() != other.is_negative())),
        }
    }

    pub fn divide(&self, divisor: &Self) -> Result<Self> {
        self.divide_to(divisor, self.division_scale(divisor), Rounding::Nearest)
    }

    /// PostgreSQL sizes a quotient from the operands' leading digits in base 10,000, which is why its
    /// scales move in steps of four.
    pub fn division_scale(&self, divisor: &Self) -> i32 {
        let ((weight, first), (divisor_weight, divisor_first)) =
            (self.leading_group(), divisor.leading_group());
        let quotient_weight = weight - divisor_weight - i32::from(first <= divisor_first);
        chosen_scale(quotient_weight * 4, self.scale().max(divisor.scale()))
    }

    /// The power of 10,000 of the first group of four digits that is not zero, and that group.
    fn leading_group(&self) -> (i32, u16) {
        self.digits().map_or((0, 0), |digits| (digits.weight(), digits.group(digits.weight())))
    }

    pub fn divide_to(&self, divisor: &Self, scale: i32, rounding: Rounding) -> Result<Self> {
        if divisor.is_zero() && !self.is_nan() {
            return Err(Error::division_by_zero());
        }
        if let (Some(left), Some(right)) = (self.wide(), divisor.wide())
            && let Some(left) = shift(left, scale + divisor.scale() - self.scale())
        {
            return Self::from_wide(rounding.divide(left, right), scale);
        }
        match self.decimals(divisor) {
            Some((left, right)) => Self::from_decimal(left.divide(&right, scale, rounding)),
            None if self.is_finite() && !divisor.is_nan() => Ok(Self::ZERO),
            None if divisor.is_finite() && !self.is_nan() => {
                Ok(Self::infinity(self.is_negative() != divisor.is_negative()))
            }
            None => Ok(Self::NAN),
        }
    }

    pub fn remainder(&self, divisor: &Self) -> Result<Self> {
        if divisor.is_zero() && !self.is_nan() {
            return Err(Error::division_by_zero());
        }
        if let Some((left, right, scale)) = self.align(divisor) {
            return Self::from_wide(left % right, scale);
        }
        match self.decimals(divisor) {
            Some((left, right)) => Self::from_decimal(left.remainder(&right)),
            None if self.is_finite() && !divisor.is_nan() => Ok(self.clone()),
            None => Ok(Self::NAN),
        }
    }

    pub fn greatest_common_divisor(&self, other: &Self, tick: Tick) -> Result<Self> {
        let Some((left, right)) = self.decimals(other) else { return Ok(Self::NAN) };
        Self::from_decimal(left.greatest_common_divisor(&right, tick)?)
    }

    /// Keeps exactly `scale` digits after the point; a negative scale rounds to tens, hundreds and so on.
    pub fn round(&self, scale: i32, rounding: Rounding) -> Result<Self> {
        let scale = scale.clamp(-MAX_INTEGER_DIGITS - 1, MAX_SCALE);
        if let (Some(coefficient), 0..) = (self.wide(), scale) {
            let dropping = || Some(rounding.divide(coefficient, shift(1, self.scale() - scale)?));
            if let Some(rounded) = shift(coefficient, scale - self.scale()).or_else(dropping) {
                return Self::from_wide(rounded, scale);
            }
        }
        match self.decimal() {
            Some(decimal) => Self::from_decimal(decimal.rescale(scale, rounding)),
            None => Ok(self.clone()),
        }
    }

    /// Rounds to `numeric(precision, scale)`, or fails if too many digits come before the point.
    pub fn fit(&self, precision: i32, scale: i32) -> Result<Self> {
        let refuse = |rule: &str| {
            Error::out_of_range("numeric field overflow")
                .with_detail(format!("A field with precision {precision}, scale {scale} {rule}."))
        };
        let rounded = self.round(scale, Rounding::Nearest)?;
        let limit = precision - scale;
        match rounded.digits() {
            None if self.is_nan() => Ok(rounded),
            None => Err(refuse("cannot hold an infinite value")),
            Some(digits) if rounded.is_zero() || digits.exponent() < limit => Ok(rounded),
            Some(_) if limit == 0 => Err(refuse("must round to an absolute value less than 1")),
            Some(_) => Err(refuse(&format!("must round to an absolute value less than 10^{limit}"))),
        }
    }

    /// Orders the kinds of value: -Infinity, numbers, Infinity, NaN.
    fn rank(&self) -> i8 {
        match self.0 {
            Repr::Infinite { negative: true } => -1,
            Repr::Small { .. } | Repr::Big(_) => 0,
            Repr::Infinite { negative: false } => 1,
            Repr::NaN => 2,
        }
    }
}

/// The scale of an inexact result whose leading digit is near 10^`exponent`.
fn chosen_scale(exponent: i32, input_scale: i32) -> i32 {
    (MIN_SIGNIFICANT_DIGITS - exponent).max(input_scale).clamp(0, MAX_CHOSEN_SCALE)
}

impl From<i64> for Numeric {
    fn from(integer: i64) -> Self {
        Self::new(integer, 0)
    }
}

impl Ord for Numeric {
    fn cmp(&self, other: &Self) -> Ordering {
        if let Some((left, right, _)) = self.align(other) {
            return left.cmp(&right);
        }
        self.decimals(other)
            .map_or_else(|| self.rank().cmp(&other.rank()), |(left, right)| left.compare(&right))
    }
}

impl PartialOrd for Numeric {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Numeric {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Numeric {}

impl Hash for Numeric {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self.digits() {
            Some(digits) => (digits.negative, digits.exponent(), digits.significant()).hash(state),
            None => self.rank().hash(state),
        }
    }
}
