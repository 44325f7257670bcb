//! Dates, times of day and timestamps.
//!
//! They count days or microseconds from 2000-01-01 in the proleptic Gregorian calendar, from 4714 BC
//! on, and the extremes of the integer stand for the infinities. That is more than `jiff` spans, so the
//! calendar is computed here and `jiff` supplies only the time zone rules.

mod calendar;
pub(super) mod input;
mod interval;
pub(super) mod interval_input;
pub(super) mod output;
mod style;
mod tokens;
mod unit;
mod zone;

pub use self::calendar::{Civil, MONTH_NAMES, WEEKDAY_NAMES};
pub use self::interval::Interval;
pub use self::style::{DateStyle, IntervalStyle};
pub use self::unit::Unit;
pub use self::zone::TimeZone;
use crate::error::{Error, Result, SqlState};

pub const MICROS_PER_SECOND: i64 = 1_000_000;
pub const MICROS_PER_MINUTE: i64 = 60 * MICROS_PER_SECOND;
pub const MICROS_PER_HOUR: i64 = 60 * MICROS_PER_MINUTE;
pub const MICROS_PER_DAY: i64 = 24 * MICROS_PER_HOUR;
/// The Julian day number of 2000-01-01.
pub const JULIAN_DAY_OF_EPOCH: i64 = 2_451_545;

pub fn overflow(message: impl Into<String>) -> Error {
    Error::new(SqlState::DATETIME_FIELD_OVERFLOW, message)
}

/// Rounds microseconds to `digits` decimal places of a second, halves away from zero.
fn round_micros(micros: i64, digits: i32) -> i128 {
    let step = 10i128.pow(6 - digits.clamp(0, 6) as u32);
    (i128::from(micros) + i128::from(micros.signum()) * step / 2) / step * step
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Date(i32);

impl Date {
    pub const NEGATIVE_INFINITY: Self = Self(i32::MIN);
    pub const INFINITY: Self = Self(i32::MAX);
    /// 4714-11-24 BC to 5874897-12-31.
    pub const RANGE: (i64, i64) = (-JULIAN_DAY_OF_EPOCH, 2_145_031_948);

    /// A finite date.
    pub fn new(days: i64) -> Result<Self> {
        let in_range = (Self::RANGE.0..=Self::RANGE.1).contains(&days);
        in_range.then_some(Self(days as i32)).ok_or_else(|| overflow("date out of range"))
    }

    /// The inverse of [`Self::days`], which admits the infinities.
    pub fn from_raw(days: i32) -> Result<Self> {
        if Self(days).is_finite() { Self::new(days.into()) } else { Ok(Self(days)) }
    }

    pub fn days(self) -> i32 {
        self.0
    }

    pub fn is_finite(self) -> bool {
        self != Self::NEGATIVE_INFINITY && self != Self::INFINITY
    }

    pub fn civil(self) -> Civil {
        Civil::from_days(self.0.into())
    }

    pub fn add_days(self, days: i64) -> Result<Self> {
        if self.is_finite() { Self::new(i64::from(self.0).saturating_add(days)) } else { Ok(self) }
    }

    pub fn midnight(self) -> Result<Timestamp> {
        match self {
            Self::NEGATIVE_INFINITY => Ok(Timestamp::NEGATIVE_INFINITY),
            Self::INFINITY => Ok(Timestamp::INFINITY),
            Self(days) => {
                Timestamp::from_parts(days.into(), 0).map_err(|_| overflow("date out of range for timestamp"))
            }
        }
    }
}

/// A time of day, from 00:00 to 24:00 inclusive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(i64);

impl Time {
    pub fn new(micros: i64) -> Result<Self> {
        (0..=MICROS_PER_DAY)
            .contains(&micros)
            .then_some(Self(micros))
            .ok_or_else(|| overflow("time out of range"))
    }

    /// What a clock shows that many microseconds after some midnight.
    pub fn wrapping(micros: i64) -> Self {
        Self(micros.rem_euclid(MICROS_PER_DAY))
    }

    pub fn micros(self) -> i64 {
        self.0
    }

    pub(super) fn round(self, digits: i32) -> Self {
        Self(round_micros(self.0, digits) as i64)
    }
}

/// A time of day, and how far east of Greenwich its clock is. Two are equal only if both parts are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TimeTz {
    pub time: Time,
    offset_seconds: i32,
}

impl TimeTz {
    pub fn new(time: Time, offset_seconds: i64) -> Result<Self> {
        if offset_seconds.unsigned_abs() >= 16 * 3600 {
            let state = SqlState::INVALID_TIME_ZONE_DISPLACEMENT_VALUE;
            return Err(Error::new(state, "time zone displacement out of range"));
        }
        Ok(Self { time, offset_seconds: offset_seconds as i32 })
    }

    /// What a clock in `zone` shows at an instant.
    pub fn at(instant: Timestamp, zone: &TimeZone) -> Result<Self> {
        Self::new(zone.reading(instant).time(), zone.offset_seconds(instant))
    }

    pub fn offset_seconds(self) -> i64 {
        self.offset_seconds.into()
    }

    /// Since the midnight in Greenwich of the same date, so perhaps negative or more than a day.
    pub fn utc_micros(self) -> i64 {
        self.time.0 - self.offset_seconds() * MICROS_PER_SECOND
    }
}

impl Ord for TimeTz {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        (self.utc_micros(), other.offset_seconds).cmp(&(other.utc_micros(), self.offset_seconds))
    }
}

impl PartialOrd for TimeTz {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

/// A reading of a calendar and a clock: a `timestamp`, or the UTC reading of a `timestamptz`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(i64);

impl Timestamp {
    pub const NEGATIVE_INFINITY: Self = Self(i64::MIN);
    pub const INFINITY: Self = Self(i64::MAX);
    pub const UNIX_EPOCH: Self = Self(-10_957 * MICROS_PER_DAY);
    /// 4714-11-24 BC to the end of 294276. Any zone's offset can be added without overflow.
    pub const RANGE: (i64, i64) = (-JULIAN_DAY_OF_EPOCH * MICROS_PER_DAY, 106_751_983 * MICROS_PER_DAY - 1);

    /// A finite timestamp.
    pub fn new(micros: impl Into<i128>) -> Result<Self> {
        let micros = micros.into();
        let in_range = (Self::RANGE.0.into()..=Self::RANGE.1.into()).contains(&micros);
        in_range.then_some(Self(micros as i64)).ok_or_else(|| overflow("timestamp out of range"))
    }

    /// The inverse of [`Self::micros`], which admits the infinities.
    pub fn from_raw(micros: i64) -> Result<Self> {
        if Self(micros).is_finite() { Self::new(micros) } else { Ok(Self(micros)) }
    }

    pub fn from_parts(days: i64, micros: i64) -> Result<Self> {
        Self::new(i128::from(days) * i128::from(MICROS_PER_DAY) + i128::from(micros))
    }

    /// A reading of the system's clock.
    pub fn from_unix_micros(micros: i64) -> Self {
        Self(micros.saturating_add(Self::UNIX_EPOCH.0).clamp(Self::RANGE.0, Self::RANGE.1))
    }

    pub fn micros(self) -> i64 {
        self.0
    }

    pub fn is_finite(self) -> bool {
        self != Self::NEGATIVE_INFINITY && self != Self::INFINITY
    }

    pub fn date(self) -> Date {
        match self {
            Self::NEGATIVE_INFINITY => Date::NEGATIVE_INFINITY,
            Self::INFINITY => Date::INFINITY,
            Self(micros) => Date(micros.div_euclid(MICROS_PER_DAY) as i32),
        }
    }

    pub fn time(self) -> Time {
        Time::wrapping(self.0)
    }

    pub(super) fn round(self, digits: i32) -> Result<Self> {
        if self.is_finite() { Self::new(round_micros(self.0, digits)) } else { Ok(self) }
    }

    /// Adds months and then days on the calendar of `zone`, and then the elapsed time. A day past the
    /// end of the resulting month becomes its last.
    pub fn add(self, interval: Interval, zone: &TimeZone) -> Result<Self> {
        if !self.is_finite() {
            return Ok(self);
        }
        let mut instant = self;
        if interval.months != 0 {
            let local = zone.reading(instant);
            let days = local.date().civil().add_months(interval.months.into()).days();
            instant = zone.instant_at(days, local.time().0)?;
        }
        if interval.days != 0 {
            let local = zone.reading(instant);
            instant =
                zone.instant_at(i64::from(local.date().0) + i64::from(interval.days), local.time().0)?;
        }
        Self::new(i128::from(instant.0) + i128::from(interval.micros))
    }

    /// The time elapsed, in days of 24 hours and a remainder.
    pub fn since(self, earlier: Self) -> Result<Interval> {
        if !self.is_finite() || !earlier.is_finite() {
            return Err(overflow("cannot subtract infinite timestamps"));
        }
        let micros = self.0.checked_sub(earlier.0).ok_or_else(interval::out_of_range)?;
        Interval::from_micros(micros).justify_hours()
    }

    /// The difference field by field, borrowing days from the earlier timestamp's month.
    pub fn age(self, other: Self) -> Result<Interval> {
        if !self.is_finite() || !other.is_finite() {
            return Err(overflow("timestamp out of range"));
        }
        if self < other {
            return other.age(self)?.negate();
        }
        let (end, start) = (self.date().civil(), other.date().civil());
        let micros = self.time().0 - other.time().0;
        let mut days = end.day - start.day + micros.div_euclid(MICROS_PER_DAY);
        let mut months = (end.year - start.year) * 12 + end.month - start.month;
        if days < 0 {
            days += start.days_in_month();
            months -= 1;
        }
        Interval::new(months, days, micros.rem_euclid(MICROS_PER_DAY))
    }
}
