//! Writing dates in the ISO style, and intervals in the `postgres` style.

use super::{Civil, Date, Interval, MICROS_PER_SECOND, TimeZone, Timestamp};
use crate::types::text::write_padded;

pub fn write_date(date: Date, out: &mut Vec<u8>) {
    write_around_date(date, out, |_| {});
}

pub fn write_timestamp(timestamp: Timestamp, zone: Option<&TimeZone>, out: &mut Vec<u8>) {
    let local = zone.map_or(timestamp, |zone| zone.reading(timestamp));
    write_around_date(local.date(), out, |out| {
        out.push(b' ');
        write_clock(local.time().micros().unsigned_abs(), out);
        if zone.is_some() {
            write_offset((local.micros() - timestamp.micros()) / MICROS_PER_SECOND, out);
        }
    });
}

/// Writes a date, then whatever belongs before its era, then the era.
fn write_around_date(date: Date, out: &mut Vec<u8>, write_middle: impl FnOnce(&mut Vec<u8>)) {
    if !date.is_finite() {
        return out.extend_from_slice(if date == Date::INFINITY { b"infinity" } else { b"-infinity" });
    }
    let civil @ Civil { month, day, .. } = date.civil();
    write_padded(civil.year_of_era().unsigned_abs(), 4, out);
    for field in [month, day] {
        out.push(b'-');
        write_padded(field.unsigned_abs(), 2, out);
    }
    write_middle(out);
    if civil.is_bc() {
        out.extend_from_slice(b" BC");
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

pub fn write_interval(interval: Interval, out: &mut Vec<u8>) {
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
