//! Arithmetic on dates and times, the clock, and building values from their fields.
//!
//! A `timestamp` is treated as an instant in UTC, so it shares each body with `timestamptz`.

mod fields;
mod zoned_time;

use super::CallContext;
use super::registry::Registry;
use crate::error::{Error, Result, SqlState};
use crate::types::Type::{Float8, Int4, Text, TimestampTz};
use crate::types::datetime::{
    Civil, MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND, overflow,
};
use crate::types::{Date, Format, FullType, Interval, Time, TimeZone, Timestamp, Type, Value, text};

static UTC: TimeZone = TimeZone::utc();

pub(super) fn register(registry: &mut Registry) {
    register_clock(registry);
    register_dates(registry);
    register_timestamps(registry);
    register_intervals(registry);
    register_zones(registry);
    register_constructors(registry);
    fields::register(registry);
    zoned_time::register(registry);
}

/// The zone whose calendar applies to a value.
pub(super) fn zone_of<'a>(value: &Value, format: &'a Format) -> &'a TimeZone {
    if matches!(value, Value::TimestampTz(_)) { &format.time_zone } else { &UTC }
}

/// Makes a value of the same kind of timestamp as `model`.
fn same_kind(model: &Value, timestamp: Timestamp) -> Value {
    if matches!(model, Value::TimestampTz(_)) {
        Value::TimestampTz(timestamp)
    } else {
        Value::Timestamp(timestamp)
    }
}

fn local(value: &Value, format: &Format) -> Result<Timestamp> {
    Ok(zone_of(value, format).reading(value.as_timestamp()?))
}

fn local_now(context: &dyn CallContext) -> Timestamp {
    context.format().time_zone.reading(context.format().now)
}

/// Rounds to the precision in the first argument, if there is one, as in `CURRENT_TIMESTAMP(0)`.
fn with_precision(ty: Type, value: Value, a: &[Value]) -> Result<Value> {
    let digits = a.first().map(Value::as_int).transpose()?;
    FullType::new(ty, digits.as_slice())?.enforce(value, true)
}

fn register_clock(r: &mut Registry) {
    r.scalar("now transaction_timestamp", &[], TimestampTz, |_, context| {
        Ok(Value::TimestampTz(context.format().now))
    })
    .stable();
    r.scalar("statement_timestamp", &[], TimestampTz, |_, context| {
        Ok(Value::TimestampTz(context.statement_time()))
    })
    .stable();
    r.scalar("clock_timestamp", &[], TimestampTz, |_, context| Ok(Value::TimestampTz(context.clock_time())))
        .volatile();
    r.scalar("current_date", &[], Type::Date, |_, context| Ok(local_now(context).date().into())).stable();
    r.optional("current_timestamp", (&[Int4], 0), TimestampTz, |a, context| {
        with_precision(TimestampTz, Value::TimestampTz(context.format().now), a)
    })
    .stable();
    r.optional("localtimestamp", (&[Int4], 0), Type::Timestamp, |a, context| {
        with_precision(Type::Timestamp, Value::Timestamp(local_now(context)), a)
    })
    .stable();
    r.optional("localtime", (&[Int4], 0), Type::Time, |a, context| {
        with_precision(Type::Time, local_now(context).time().into(), a)
    })
    .stable();
}

/// Adds an interval, or a time of day, to a date, a time or a timestamp.
fn shift(start: &Value, span: &Value, backward: bool, context: &dyn CallContext) -> Result<Value> {
    let span = match span {
        Value::Time(time) => Interval::from_micros(time.micros()),
        other => other.as_interval()?,
    };
    let span = if backward { span.negate()? } else { span };
    Ok(match start {
        Value::Time(time) => Time::wrapping(time.micros() + span.micros % MICROS_PER_DAY).into(),
        Value::Date(date) => Value::Timestamp(date.midnight()?.add(span, &UTC)?),
        _ => same_kind(start, start.as_timestamp()?.add(span, zone_of(start, context.format()))?),
    })
}

fn register_dates(r: &mut Registry) {
    let (date, time) = (Type::Date, Type::Time);
    r.scalar("+", &[date, Int4], date, |a, _| Ok(a[0].as_date()?.add_days(a[1].as_int()?)?.into()));
    r.scalar("+", &[Int4, date], date, |a, _| Ok(a[1].as_date()?.add_days(a[0].as_int()?)?.into()));
    r.scalar("-", &[date, Int4], date, |a, _| Ok(a[0].as_date()?.add_days(-a[1].as_int()?)?.into()));
    r.scalar("-", &[date, date], Int4, |a, _| match (a[0].as_date()?, a[1].as_date()?) {
        (end, start) if end.is_finite() && start.is_finite() => Ok((end.days() - start.days()).into()),
        _ => Err(overflow("cannot subtract infinite dates")),
    });
    r.scalar("-", &[time, time], Type::Interval, |a, _| {
        Ok(Interval::from_micros(a[0].as_time()?.micros() - a[1].as_time()?.micros()).into())
    });
    r.scalar("+", &[date, time], Type::Timestamp, |a, context| shift(&a[0], &a[1], false, context));
    r.scalar("+", &[time, date], Type::Timestamp, |a, context| shift(&a[1], &a[0], false, context));
    r.scalar("isfinite", &[date], Type::Bool, |a, _| Ok(a[0].as_date()?.is_finite().into()));
    r.scalar("date", &[date], date, |a, _| Ok(a[0].clone()));
    r.scalar("date", &[Text], date, |a, context| text::parse(Type::Date, a[0].as_str()?, context.format()))
        .stable();
}

fn register_timestamps(r: &mut Registry) {
    let span = Type::Interval;
    for (ty, result) in [
        (Type::Date, Type::Timestamp),
        (Type::Time, Type::Time),
        (Type::Timestamp, Type::Timestamp),
        (TimestampTz, TimestampTz),
    ] {
        r.scalar("+", &[ty, span], result, |a, context| shift(&a[0], &a[1], false, context))
            .stable_if_zoned();
        r.scalar("+", &[span, ty], result, |a, context| shift(&a[1], &a[0], false, context))
            .stable_if_zoned();
        r.scalar("-", &[ty, span], result, |a, context| shift(&a[0], &a[1], true, context)).stable_if_zoned();
    }
    for ty in [Type::Timestamp, TimestampTz] {
        r.scalar("-", &[ty, ty], span, |a, _| Ok(a[0].as_timestamp()?.since(a[1].as_timestamp()?)?.into()));
        r.scalar("isfinite", &[ty], Type::Bool, |a, _| Ok(a[0].as_timestamp()?.is_finite().into()));
        r.scalar("date", &[ty], Type::Date, |a, context| {
            Ok(Date::from_raw(local(&a[0], context.format())?.date().days())?.into())
        })
        .stable_if_zoned();
        r.scalar("age", &[ty, ty], span, |a, context| {
            Ok(local(&a[0], context.format())?.age(local(&a[1], context.format())?)?.into())
        })
        .stable_if_zoned();
        r.scalar("age", &[ty], span, |a, context| {
            Ok(local_now(context).date().midnight()?.age(local(&a[0], context.format())?)?.into())
        })
        .stable();
        r.scalar("date_bin", &[span, ty, ty], ty, |a, _| {
            Ok(same_kind(&a[1], bin(a[0].as_interval()?, a[1].as_timestamp()?, a[2].as_timestamp()?)?))
        });
    }
}

/// The start of the stretch of length `stride`, counted from `origin`, that holds `timestamp`.
fn bin(stride: Interval, timestamp: Timestamp, origin: Timestamp) -> Result<Timestamp> {
    let stride_micros = i128::from(stride.days) * i128::from(MICROS_PER_DAY) + i128::from(stride.micros);
    if !timestamp.is_finite() {
        Ok(timestamp)
    } else if !origin.is_finite() {
        Err(overflow("origin out of range"))
    } else if stride.months != 0 {
        let message = "timestamps cannot be binned into intervals containing months or years";
        Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message))
    } else if i64::try_from(stride_micros).is_err()
        || timestamp.micros().checked_sub(origin.micros()).is_none()
    {
        Err(overflow("interval out of range"))
    } else if stride_micros <= 0 {
        Err(overflow("stride must be greater than zero"))
    } else {
        let micros = i128::from(timestamp.micros());
        Timestamp::new(micros - (micros - i128::from(origin.micros())).rem_euclid(stride_micros))
    }
}

fn multiply(interval: &Value, factor: &Value) -> Result<Value> {
    let factor = factor.as_float8()?;
    Ok(interval.as_interval()?.scale(|field| field * factor)?.into())
}

fn register_intervals(r: &mut Registry) {
    let ty = Type::Interval;
    r.scalar("+", &[ty, ty], ty, |a, _| Ok(a[0].as_interval()?.plus(a[1].as_interval()?)?.into()));
    r.scalar("-", &[ty, ty], ty, |a, _| Ok(a[0].as_interval()?.minus(a[1].as_interval()?)?.into()));
    r.scalar("-", &[ty], ty, |a, _| Ok(a[0].as_interval()?.negate()?.into()));
    r.scalar("*", &[ty, Float8], ty, |a, _| multiply(&a[0], &a[1]));
    r.scalar("*", &[Float8, ty], ty, |a, _| multiply(&a[1], &a[0]));
    r.scalar("/", &[ty, Float8], ty, |a, _| match a[1].as_float8()? {
        0.0 => Err(Error::division_by_zero()),
        divisor => Ok(a[0].as_interval()?.scale(|field| field / divisor)?.into()),
    });
    r.scalar("justify_hours", &[ty], ty, |a, _| Ok(a[0].as_interval()?.justify_hours()?.into()));
    r.scalar("justify_days", &[ty], ty, |a, _| Ok(a[0].as_interval()?.justify_days()?.into()));
    r.scalar("justify_interval", &[ty], ty, |a, _| Ok(a[0].as_interval()?.justify()?.into()));
    r.scalar("isfinite", &[ty], Type::Bool, |_, _| Ok(true.into()));
}

/// The zone that a name, or an interval east of Greenwich, stands for.
fn named_zone(value: &Value) -> Result<TimeZone> {
    let Value::Interval(offset) = value else { return TimeZone::lookup(value.as_str()?) };
    let refuse = |rule| {
        Error::invalid_parameter(format!(
            "interval time zone \"{}\" {rule}",
            value.to_text(&Format::default())
        ))
    };
    if offset.months != 0 || offset.days != 0 {
        return Err(refuse("must not include months or days"));
    }
    TimeZone::fixed(offset.micros / MICROS_PER_SECOND).ok_or_else(|| refuse("is out of range"))
}

fn register_zones(r: &mut Registry) {
    for zone in [Text, Type::Interval] {
        r.scalar("timezone", &[zone, TimestampTz], Type::Timestamp, |a, _| {
            Ok(Value::Timestamp(named_zone(&a[0])?.to_local(a[1].as_timestamp()?)?))
        });
        r.scalar("timezone", &[zone, Type::Timestamp], TimestampTz, |a, _| {
            Ok(Value::TimestampTz(named_zone(&a[0])?.to_instant(a[1].as_timestamp()?)?))
        });
    }
}

/// Reads a year, a month and a day, in which year -1 is 1 BC.
fn make_date(a: &[Value]) -> Result<Date> {
    let (year, month, day) = (a[0].as_int()?, a[1].as_int()?, a[2].as_int()?);
    let civil = Civil { year: year + i64::from(year < 0), month, day };
    let refuse = |what| {
        overflow(format!(
            "{what} out of range: {}-{month:02}-{day:02}",
            if year == 0 { 0 } else { civil.year }
        ))
    };
    if year == 0 || !civil.is_valid() {
        return Err(refuse("date field value"));
    }
    Date::new(civil.days()).map_err(|_| refuse("date"))
}

fn make_time(a: &[Value]) -> Result<Time> {
    let (hour, minute, second) = (a[0].as_int()?, a[1].as_int()?, a[2].as_float8()?);
    let is_valid = (0..=24).contains(&hour) && (0..60).contains(&minute) && (0.0..=60.0).contains(&second);
    let micros =
        || hour * MICROS_PER_HOUR + minute * MICROS_PER_MINUTE + (second * 1e6).round_ties_even() as i64;
    is_valid.then(micros).and_then(|micros| Time::new(micros).ok()).ok_or_else(|| {
        overflow(format!(
            "time field value out of range: {hour}:{minute:02}:{:0>2}",
            a[2].to_text(&Format::default())
        ))
    })
}

fn make_timestamp(a: &[Value], zone: &TimeZone) -> Result<Timestamp> {
    zone.instant_at(make_date(a)?.days().into(), make_time(&a[3..])?.micros())
}

fn register_constructors(r: &mut Registry) {
    let fields = [Int4, Int4, Int4, Int4, Int4, Float8, Text];
    r.scalar("make_date", &fields[..3], Type::Date, |a, _| Ok(make_date(a)?.into()));
    r.scalar("make_time", &fields[3..6], Type::Time, |a, _| Ok(make_time(a)?.into()));
    r.scalar("make_timestamp", &fields[..6], Type::Timestamp, |a, _| {
        Ok(Value::Timestamp(make_timestamp(a, &UTC)?))
    });
    r.optional("make_timestamptz", (&fields, 6), TimestampTz, |a, context| {
        let zone = match a.get(6).map(Value::as_str).transpose()? {
            // Unlike in AT TIME ZONE, a bare offset here counts east.
            Some(offset) if offset.starts_with(['+', '-']) => TimeZone::from_offset(offset)?,
            Some(name) if name.starts_with(|first: char| first.is_ascii_digit()) => {
                let message = format!("invalid input syntax for numeric time zone: \"{name}\"");
                return Err(Error::invalid_parameter(message));
            }
            Some(name) => TimeZone::lookup(name)?,
            None => context.format().time_zone.clone(),
        };
        Ok(Value::TimestampTz(make_timestamp(a, &zone)?))
    })
    .stable();
    r.optional(
        "make_interval",
        (&[Int4, Int4, Int4, Int4, Int4, Int4, Float8], 0),
        Type::Interval,
        |a, _| {
            let field = |position: usize| a.get(position).map_or(Ok(0), Value::as_int).map(i128::from);
            let seconds = a.get(6).map_or(Ok(0.0), Value::as_float8)?;
            let clock = (field(4)? * 60 + field(5)?) * i128::from(MICROS_PER_MINUTE);
            let micros = if seconds.is_nan() {
                i128::MAX
            } else {
                clock.saturating_add((seconds * 1e6).round_ties_even() as i128)
            };
            Ok(Interval::new(field(0)? * 12 + field(1)?, field(2)? * 7 + field(3)?, micros)?.into())
        },
    );
    r.scalar("to_timestamp", &[Float8], TimestampTz, |a, _| {
        let epoch_seconds = (Timestamp::UNIX_EPOCH.micros() / MICROS_PER_SECOND) as f64;
        Ok(Value::TimestampTz(match a[0].as_float8()? {
            seconds if seconds.is_nan() => return Err(overflow("timestamp cannot be NaN")),
            f64::INFINITY => Timestamp::INFINITY,
            f64::NEG_INFINITY => Timestamp::NEGATIVE_INFINITY,
            seconds => Timestamp::new(((seconds + epoch_seconds) * 1e6).round_ties_even() as i128)?,
        }))
    });
}
