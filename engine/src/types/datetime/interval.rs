//! Spans of time.
//!
//! Months, days and microseconds are kept apart, because months and days vary in length. Where they
//! must be compared or divided, a month counts as 30 days and a day as 24 hours.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

use super::{MICROS_PER_DAY, MICROS_PER_SECOND, Unit, overflow, round_micros};
use crate::error::{Error, Result};

pub(super) const DAYS_PER_MONTH: i64 = 30;

#[derive(Clone, Copy, Debug, Default)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
}

pub(super) fn out_of_range() -> Error {
    overflow("interval out of range")
}

impl Interval {
    pub fn new(months: impl Into<i128>, days: impl Into<i128>, micros: impl Into<i128>) -> Result<Self> {
        match (months.into().try_into(), days.into().try_into(), micros.into().try_into()) {
            (Ok(months), Ok(days), Ok(micros)) => Ok(Self { months, days, micros }),
            _ => Err(out_of_range()),
        }
    }

    pub fn from_micros(micros: i64) -> Self {
        Self { months: 0, days: 0, micros }
    }

    /// What intervals are compared by: whole days, rounded down, and the microseconds left over.
    pub fn length(self) -> (i64, i64) {
        let days = i64::from(self.months) * DAYS_PER_MONTH + i64::from(self.days);
        (days + self.micros.div_euclid(MICROS_PER_DAY), self.micros.rem_euclid(MICROS_PER_DAY))
    }

    /// Some interval of that [`Self::length`].
    pub fn from_length(days: i64, micros: i64) -> Option<Self> {
        let fit = |count: i64| count.clamp(i32::MIN.into(), i32::MAX.into());
        let months = fit(days / DAYS_PER_MONTH);
        let days = days - months * DAYS_PER_MONTH;
        Self::new(
            months,
            fit(days),
            i128::from(days - fit(days)) * i128::from(MICROS_PER_DAY) + i128::from(micros),
        )
        .ok()
    }

    fn fields(self) -> (i128, i128, i128) {
        (self.months.into(), self.days.into(), self.micros.into())
    }

    pub fn negate(self) -> Result<Self> {
        Self::default().minus(self)
    }

    pub fn plus(self, other: Self) -> Result<Self> {
        let (left, right) = (self.fields(), other.fields());
        Self::new(left.0 + right.0, left.1 + right.1, left.2 + right.2)
    }

    pub fn minus(self, other: Self) -> Result<Self> {
        let (left, right) = (self.fields(), other.fields());
        Self::new(left.0 - right.0, left.1 - right.1, left.2 - right.2)
    }

    /// Multiplies or divides each field. Fractions of a month spill into days, and those into time.
    pub fn scale(self, operation: impl Fn(f64) -> f64) -> Result<Self> {
        const SECONDS_PER_DAY: f64 = (MICROS_PER_DAY / MICROS_PER_SECOND) as f64;
        // Rounding to six places keeps binary noise from turning a whole day into 23:59:59.999999.
        let tidy = |number: f64| (number * 1e6).round_ties_even() / 1e6;
        let (months, days) = (operation(self.months.into()), operation(self.days.into()));
        let spilled_days = tidy(months.fract() * DAYS_PER_MONTH as f64);
        let spilled_seconds = tidy((days.fract() + spilled_days - spilled_days.trunc()) * SECONDS_PER_DAY);
        let days = days.trunc() + spilled_days.trunc() + (spilled_seconds / SECONDS_PER_DAY).trunc();
        let micros =
            (operation(self.micros as f64) + spilled_seconds % SECONDS_PER_DAY * 1e6).round_ties_even();
        if !(months + days + micros).is_finite() {
            return Err(out_of_range());
        }
        Self::new(months as i128, days as i128, micros as i128)
    }

    /// Moves whole days out of the time, and gives both one sign.
    pub fn justify_hours(self) -> Result<Self> {
        let (months, days, micros) = self.fields();
        let day = i128::from(MICROS_PER_DAY);
        Self::new(months, (days * day + micros) / day, (days * day + micros) % day)
    }

    /// Moves whole months out of the days, and gives both one sign.
    pub fn justify_days(self) -> Result<Self> {
        let days = i64::from(self.months) * DAYS_PER_MONTH + i64::from(self.days);
        Self::new(days / DAYS_PER_MONTH, days % DAYS_PER_MONTH, self.micros)
    }

    /// Does both, and gives all three fields one sign.
    pub fn justify(self) -> Result<Self> {
        let (days, micros) = match self.length() {
            (days @ ..0, micros @ 1..) => (days + 1, micros - MICROS_PER_DAY),
            length => length,
        };
        Self::new(days / DAYS_PER_MONTH, days % DAYS_PER_MONTH, micros)
    }

    /// Drops whatever is shorter than `unit`.
    pub fn truncate(self, unit: Unit) -> Self {
        match (unit.months(), unit.micros()) {
            (Some(step), _) => Self { months: self.months - self.months % step as i32, days: 0, micros: 0 },
            (_, Some(step)) => Self { micros: self.micros - self.micros % step, ..self },
            _ => Self { micros: 0, ..self },
        }
    }

    /// Applies the modifier of a type such as `interval day to second(3)`.
    pub(in crate::types) fn restrict(self, last_unit: Unit, digits: i32) -> Result<Self> {
        match last_unit {
            Unit::Second => Self::new(self.months, self.days, round_micros(self.micros, digits)),
            _ => Ok(self.truncate(last_unit)),
        }
    }
}

impl Ord for Interval {
    fn cmp(&self, other: &Self) -> Ordering {
        self.length().cmp(&other.length())
    }
}

impl PartialOrd for Interval {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Interval {
    fn eq(&self, other: &Self) -> bool {
        self.length() == other.length()
    }
}

impl Eq for Interval {}

impl Hash for Interval {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.length().hash(state);
    }
}
