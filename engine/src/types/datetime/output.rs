//! Writing dates, times and intervals, in each of PostgreSQL's styles.

use super::style::{Layout, Order};
use super::{
    Civil, Date, DateStyle, Interval, IntervalStyle, MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND,
    MONTH_NAMES, TimeZone, Timestamp, WEEKDAY_NAMES,
};
use crate::types::text::write_padded;

pub fn write_date(date: Date, style: DateStyle, out: &mut Vec<u8>) {
    write_with_era(date, out, |civil, out| write_numbers(civil, style, out));
}

pub fn write_timestamp(timestamp: Timestamp, zone: Option<&TimeZone>, style: DateStyle, out: &mut Vec<u8>) {
    let local = zone.map_or(timestamp, |zone| zone.reading(timestamp));
    write_with_era(local.date(), out, |civil, out| {
        let is_spelled = style.layout == Layout::Postgres;
        if is_spelled {
            let (weekday, month, day) =
                (WEEKDAY_NAMES[civil.weekday() as usize], MONTH_NAMES[civil.month as usize - 1], civil.day);
            let date = if style.order == Order::Dmy {
                format!("{day:02} {month:.3}")
            } else {
                format!("{month:.3} {day:02}")
            };
            out.extend(format!("{weekday:.3} {date}").bytes());
        } else {
            write_numbers(civil, style, out);
        }
        out.push(b' ');
        write_clock(local.time().micros().unsigned_abs(), out);
        if is_spelled {
            out.extend(format!(" {:04}", civil.year_of_era()).bytes());
        }
        match (zone, style.layout) {
            (None, _) => {}
            (Some(_), Layout::Iso) => {
                write_offset((local.micros() - timestamp.micros()) / MICROS_PER_SECOND, out)
            }
            (Some(zone), _) => out.extend(format!(" {}", zone.abbreviation(timestamp)).bytes()),
        }
    });
}

fn write_with_era(date: Date, out: &mut Vec<u8>, write: impl FnOnce(Civil, &mut Vec<u8>)) {
    if !date.is_finite() {
        return out.extend_from_slice(if date == Date::INFINITY { b"infinity" } else { b"-infinity" });
    }
    let civil = date.civil();
    write(civil, out);
    if civil.is_bc() {
        out.extend_from_slice(b" BC");
    }
}

fn write_numbers(civil: Civil, style: DateStyle, out: &mut Vec<u8>) {
    let (year, month, day) = ((civil.year_of_era(), 4), (civil.month, 2), (civil.day, 2));
    let traditional = if style.order == Order::Dmy { [day, month, year] } else { [month, day, year] };
    let (fields, separator) = match style.layout {
        Layout::Iso => ([year, month, day], b'-'),
        Layout::German => ([day, month, year], b'.'),
        Layout::Sql => (traditional, b'/'),
        Layout::Postgres => (traditional, b'-'),
    };
    for (index, (number, width)) in fields.into_iter().enumerate() {
        out.extend((index > 0).then_some(separator));
        write_padded(number.unsigned_abs(), width, out);
    }
}

/// Writes `HH:MM:SS`, and any fraction without its trailing zeros.
pub fn write_clock(micros: u64, out: &mut Vec<u8>) {
    let (seconds, fraction) = (micros / 1_000_000, micros % 1_000_000);
    write_padded(seconds / 3600, 2, out);
    for field in [seconds / 60 % 60, seconds % 60] {
        out.push(b':');
        write_padded(field, 2, out);
    }
    if fraction != 0 {
        out.push(b'.');
        write_padded(fraction, 6, out);
        while out.pop_if(|digit| *digit == b'0').is_some() {}
    }
}

/// Writes `+HH`, with minutes and seconds only if they are needed.
pub fn write_offset(offset_seconds: i64, out: &mut Vec<u8>) {
    out.push(if offset_seconds < 0 { b'-' } else { b'+' });
    let seconds = offset_seconds.unsigned_abs();
    write_padded(seconds / 3600, 2, out);
    for unit in [60, 1] {
        if !seconds.is_multiple_of(unit * 60) {
            out.push(b':');
            write_padded(seconds / unit % 60, 2, out);
        }
    }
}

pub fn write_interval(interval: Interval, style: IntervalStyle, out: &mut Vec<u8>) {
    let Interval { months, days, micros } = interval;
    let (months, days) = (i64::from(months), i64::from(days));
    let fields = [
        months / 12,
        months % 12,
        days,
        micros / MICROS_PER_HOUR,
        micros / MICROS_PER_MINUTE % 60,
        micros % MICROS_PER_MINUTE,
    ];
    let text = match style {
        IntervalStyle::Postgres => return write_with_units(interval, out),
        IntervalStyle::Verbose => verbose(fields),
        IntervalStyle::SqlStandard => standard(months, days, micros),
        IntervalStyle::Iso8601 => iso(fields),
    };
    out.extend(text.bytes());
}

/// The fields that are not zero, as text beside their units. The last field is in microseconds.
fn counts(fields: [i64; 6], units: [&str; 6]) -> impl Iterator<Item = (String, &str)> {
    let count = |index, field: i64| match index {
        5 => (field as f64 / 1e6).to_string(),
        _ => field.to_string(),
    };
    (0..6)
        .filter(move |index| fields[*index] != 0)
        .map(move |index| (count(index, fields[index]), units[index]))
}

fn verbose(fields: [i64; 6]) -> String {
    let Some(first) = fields.iter().find(|field| **field != 0) else { return "@ 0".into() };
    let parts =
        counts(fields.map(|field| field * first.signum()), ["year", "mon", "day", "hour", "min", "sec"]).map(
            |(count, unit)| {
                let is_one = count == "1" || (count == "-1" && unit == "sec");
                format!(" {count} {unit}{}", if is_one { "" } else { "s" })
            },
        );
    format!("@{}{}", parts.collect::<String>(), if *first < 0 { " ago" } else { "" })
}

fn iso(fields: [i64; 6]) -> String {
    let part = |is_clock: bool| {
        let kept = std::array::from_fn(|index| if (index >= 3) == is_clock { fields[index] } else { 0 });
        counts(kept, ["Y", "M", "D", "H", "M", "S"]).map(|(count, unit)| count + unit).collect::<String>()
    };
    match (part(false).as_str(), part(true).as_str()) {
        ("", "") => "PT0S".into(),
        (date, "") => format!("P{date}"),
        (date, clock) => format!("P{date}T{clock}"),
    }
}

/// An interval that the standard has no form for shows every field with its sign.
fn standard(months: i64, days: i64, micros: i64) -> String {
    let mut clock = Vec::new();
    write_clock(micros.unsigned_abs(), &mut clock);
    let clock = String::from_utf8_lossy(clock.strip_prefix(b"0").unwrap_or(&clock));
    let years = format!("{}-{}", months.abs() / 12, months.abs() % 12);
    let (sign, minus) = (|field| if field < 0 { '-' } else { '+' }, |field| if field < 0 { "-" } else { "" });
    match (months, days, micros) {
        (0, 0, 0) => "0".into(),
        (_, 0, 0) => format!("{}{years}", minus(months)),
        (0, 0, _) => format!("{}{clock}", minus(micros)),
        (0, _, _) if days.signum() * micros.signum() >= 0 => format!("{days} {clock}"),
        _ => format!("{}{years} {days:+} {}{clock}", sign(months), sign(micros)),
    }
}

fn write_with_units(interval: Interval, out: &mut Vec<u8>) {
    // A positive field shows its sign when it follows a negative one.
    let mut previous = 0;
    let start_field = |count: i64, previous: i64, out: &mut Vec<u8>| {
        out.extend((previous != 0).then_some(b' '));
        out.extend(if count < 0 { Some(b'-') } else { (previous < 0).then_some(b'+') });
    };
    for (count, unit) in
        [(interval.months / 12, " year"), (interval.months % 12, " mon"), (interval.days, " day")]
    {
        if count != 0 {
            start_field(count.into(), previous, out);
            write_padded(count.unsigned_abs().into(), 1, out);
            out.extend_from_slice(unit.as_bytes());
            out.extend((count != 1).then_some(b's'));
            previous = count.into();
        }
    }
    if interval.micros != 0 || previous == 0 {
        start_field(interval.micros, previous, out);
        write_clock(interval.micros.unsigned_abs(), out);
    }
}
