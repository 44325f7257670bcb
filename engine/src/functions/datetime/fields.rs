//! `extract`, `date_part` and `date_trunc`.

use super::{named_zone, same_kind, zone_of};
use crate::error::{Error, Result, SqlState};
use crate::functions::registry::Registry;
use crate::types::Type::{Float8, Text, TimestampTz};
use crate::types::datetime::{
    Civil, JULIAN_DAY_OF_EPOCH, MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND, Unit,
};
use crate::types::{Date, Format, Interval, Numeric, TimeZone, Timestamp, Type, Value};

const SECONDS_PER_DAY: i64 = MICROS_PER_DAY / MICROS_PER_SECOND;

pub(super) fn register(r: &mut Registry) {
    for ty in [Type::Date, Type::Time, Type::TimeTz, Type::Timestamp, TimestampTz, Type::Interval] {
        r.scalar("extract", &[Text, ty], Type::Numeric, |a, context| {
            Ok(extract(&a[0], &a[1], context.format())?.into())
        })
        .stable_if_zoned();
        r.scalar("date_part", &[Text, ty], Float8, |a, context| {
            // Unlike `extract`, this sees a date as its midnight.
            let source =
                if let Value::Date(date) = a[1] { &Value::Timestamp(date.midnight()?) } else { &a[1] };
            Ok(extract(&a[0], source, context.format())?.map(|number| number.to_float()).into())
        })
        .stable_if_zoned();
    }
    for ty in [Type::Timestamp, TimestampTz, Type::Interval] {
        r.scalar("date_trunc", &[Text, ty], ty, |a, context| {
            truncate(&a[0], &a[1], zone_of(&a[1], context.format()))
        })
        .stable_if_zoned();
    }
    r.scalar("date_trunc", &[Text, TimestampTz, Text], TimestampTz, |a, _| {
        truncate(&a[0], &a[1], &named_zone(&a[2])?)
    });
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    Unit(Unit),
    Epoch,
    Weekday,
    IsoWeekday,
    DayOfYear,
    IsoYear,
    Julian,
    Offset,
    OffsetHour,
    OffsetMinute,
}

impl Field {
    fn parse(name: &Value, source: &Value) -> Result<Self> {
        Ok(match name.as_str()?.to_ascii_lowercase().as_str() {
            "epoch" => Self::Epoch,
            "dow" => Self::Weekday,
            "isodow" => Self::IsoWeekday,
            "doy" => Self::DayOfYear,
            "isoyear" => Self::IsoYear,
            "julian" | "j" => Self::Julian,
            "timezone" => Self::Offset,
            "timezone_hour" | "timezone_h" => Self::OffsetHour,
            "timezone_minute" | "timezone_m" => Self::OffsetMinute,
            unit => Self::Unit(Unit::parse(unit).ok_or_else(|| unrecognized(name, source))?),
        })
    }

    /// Whether it keeps growing with time, so that it is infinite at infinity rather than NULL.
    fn is_monotonic(self) -> bool {
        matches!(self, Self::Epoch | Self::IsoYear | Self::Julian)
            || matches!(self, Self::Unit(unit) if unit >= Unit::Year)
    }
}

fn refuse(state: SqlState, verdict: &str, name: &Value, source: &Value) -> Error {
    let ty = match source {
        Value::Date(_) => Type::Date,
        Value::Time(_) => Type::Time,
        Value::TimeTz(_) => Type::TimeTz,
        Value::Timestamp(_) => Type::Timestamp,
        Value::TimestampTz(_) => TimestampTz,
        _ => Type::Interval,
    };
    let name = name.as_str().unwrap_or_default().to_ascii_lowercase();
    Error::new(state, format!("unit \"{name}\" not {verdict} for type {ty}"))
}

fn unrecognized(name: &Value, source: &Value) -> Error {
    refuse(SqlState::INVALID_PARAMETER_VALUE, "recognized", name, source)
}

fn unsupported(name: &Value, source: &Value) -> Error {
    refuse(SqlState::FEATURE_NOT_SUPPORTED, "supported", name, source)
}

fn extract(name: &Value, source: &Value, format: &Format) -> Result<Option<Numeric>> {
    let field = Field::parse(name, source)?;
    let at_infinity = |date: Date| Ok(field.is_monotonic().then(|| Numeric::infinity(date.days() < 0)));
    let number = match (source, field) {
        (Value::Date(date), _) => match of_date(field, date.civil()) {
            Some(_) if !date.is_finite() => return at_infinity(*date),
            number => number.map(Numeric::from),
        },
        (Value::Time(time), Field::Epoch) => Some(Numeric::new(time.micros(), 6)),
        (Value::Time(time), _) => of_clock(field, time.micros()),
        (Value::TimeTz(zoned), Field::Epoch) => Some(Numeric::new(zoned.utc_micros(), 6)),
        (Value::TimeTz(zoned), _) => {
            of_offset(field, zoned.offset_seconds()).or(of_clock(field, zoned.time.micros()))
        }
        (Value::Interval(interval), Field::Epoch) => Some(Numeric::from_wide(elapsed_micros(*interval), 6)?),
        (Value::Interval(interval), _) => of_interval(field, *interval),
        _ => match source.as_timestamp()? {
            timestamp if !timestamp.is_finite() => return at_infinity(timestamp.date()),
            timestamp => of_timestamp(
                field,
                timestamp,
                matches!(source, Value::TimestampTz(_)).then_some(&format.time_zone),
            )?,
        },
    };
    number.map(Some).ok_or_else(|| unsupported(name, source))
}

fn of_date(field: Field, date: Civil) -> Option<i64> {
    // There is no year 0, and no century or millennium 0.
    let period = |year: i64, length: i64| (year - 1).div_euclid(length) + i64::from(year > 0);
    Some(match field {
        Field::Unit(Unit::Day) => date.day,
        Field::Unit(Unit::Week) => date.iso_week().1,
        Field::Unit(Unit::Month) => date.month,
        Field::Unit(Unit::Quarter) => (date.month + 2) / 3,
        Field::Unit(Unit::Year) => period(date.year, 1),
        Field::Unit(Unit::Decade) => date.year.div_euclid(10),
        Field::Unit(Unit::Century) => period(date.year, 100),
        Field::Unit(Unit::Millennium) => period(date.year, 1000),
        Field::Epoch => (date.days() - i64::from(Timestamp::UNIX_EPOCH.date().days())) * SECONDS_PER_DAY,
        Field::Weekday => date.weekday(),
        Field::IsoWeekday => date.iso_weekday(),
        Field::DayOfYear => date.day_of_year(),
        Field::IsoYear => period(date.iso_week().0, 1),
        Field::Julian => date.days() + JULIAN_DAY_OF_EPOCH,
        _ => return None,
    })
}

fn of_clock(field: Field, micros: i64) -> Option<Numeric> {
    Some(match field {
        Field::Unit(Unit::Microsecond) => Numeric::new(micros % MICROS_PER_MINUTE, 0),
        Field::Unit(Unit::Millisecond) => Numeric::new(micros % MICROS_PER_MINUTE, 3),
        Field::Unit(Unit::Second) => Numeric::new(micros % MICROS_PER_MINUTE, 6),
        Field::Unit(Unit::Minute) => (micros / MICROS_PER_MINUTE % 60).into(),
        Field::Unit(Unit::Hour) => (micros / MICROS_PER_HOUR).into(),
        _ => return None,
    })
}

fn of_offset(field: Field, seconds: i64) -> Option<Numeric> {
    Some(Numeric::from(match field {
        Field::Offset => seconds,
        Field::OffsetHour => seconds / 3600,
        Field::OffsetMinute => seconds / 60 % 60,
        _ => return None,
    }))
}

fn of_timestamp(field: Field, timestamp: Timestamp, zone: Option<&TimeZone>) -> Result<Option<Numeric>> {
    let local = zone.map_or(timestamp, |zone| zone.reading(timestamp));
    let (date, micros) = (local.date().civil(), local.time().micros());
    Ok(match field {
        Field::Epoch => Some(Numeric::from_wide(
            i128::from(timestamp.micros()) - i128::from(Timestamp::UNIX_EPOCH.micros()),
            6,
        )?),
        Field::Julian => {
            let fraction = Numeric::from(micros).divide(&MICROS_PER_DAY.into())?;
            Some(fraction.add(&(date.days() + JULIAN_DAY_OF_EPOCH).into())?)
        }
        Field::Offset | Field::OffsetHour | Field::OffsetMinute => {
            zone.and_then(|zone| of_offset(field, zone.offset_seconds(timestamp)))
        }
        _ => of_clock(field, micros).or_else(|| of_date(field, date).map(Numeric::from)),
    })
}

fn of_interval(field: Field, interval: Interval) -> Option<Numeric> {
    let months = i64::from(interval.months);
    Some(Numeric::from(match field {
        Field::Unit(Unit::Day) => interval.days.into(),
        Field::Unit(Unit::Month) => months % 12,
        Field::Unit(Unit::Quarter) => months % 12 / 3 + 1,
        Field::Unit(unit) if unit >= Unit::Year => months / unit.months()?,
        _ => return of_clock(field, interval.micros),
    }))
}

/// An interval's length, taking a year as 365.25 days and a month as 30.
fn elapsed_micros(interval: Interval) -> i128 {
    let (months, days) = (i128::from(interval.months), i128::from(interval.days));
    let quarter_days = months / 12 * 1461 + (months % 12 * 30 + days) * 4;
    quarter_days * i128::from(MICROS_PER_DAY / 4) + i128::from(interval.micros)
}

fn truncate(name: &Value, source: &Value, zone: &TimeZone) -> Result<Value> {
    let unit = match Field::parse(name, source)? {
        Field::Unit(unit) => unit,
        Field::Offset | Field::OffsetHour | Field::OffsetMinute => return Err(unsupported(name, source)),
        _ => return Err(unrecognized(name, source)),
    };
    let instant = match source {
        Value::Interval(_) if unit == Unit::Week => {
            return Err(unsupported(name, source).with_detail("Months usually have fractional weeks."));
        }
        Value::Interval(interval) => return Ok(interval.truncate(unit).into()),
        _ => source.as_timestamp()?,
    };
    if !instant.is_finite() {
        return Ok(source.clone());
    }
    let local = zone.reading(instant);
    if let Some(step) = unit.micros() {
        // Keeping the offset keeps apart the two hours that a change of clocks makes look alike.
        return Ok(same_kind(source, Timestamp::new(instant.micros() - local.micros().rem_euclid(step))?));
    }
    let date = local.date().civil();
    let days = match (unit, unit.months()) {
        (Unit::Week, _) => date.days() - (date.iso_weekday() - 1),
        (Unit::Decade, _) => Civil::new_year(date.year - date.year.rem_euclid(10)).days(),
        (_, Some(months @ ..=12)) => {
            Civil { month: date.month - (date.month - 1) % months, day: 1, ..date }.days()
        }
        (_, Some(months)) => Civil::new_year(date.year - (date.year - 1).rem_euclid(months / 12)).days(),
        (_, None) => date.days(),
    };
    Ok(same_kind(source, zone.instant_at(days, 0)?))
}
