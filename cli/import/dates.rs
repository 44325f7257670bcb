//! Dates and times as people write them, rewritten in ISO 8601, which the server reads alike under any DateStyle.

use jiff::civil::{Date, Time, date};
use jiff::{SignedDuration, ToSpan};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
/// As in PostgreSQL, a year of two digits below this is after 2000.
const CENTURY_PIVOT: i16 = 70;

#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    DayFirst,
    MonthFirst,
    YearFirst,
    /// A spreadsheet's count of days. It is never detected, as it looks like any other number.
    Serial,
}

impl Order {
    pub const ALL: [Order; 3] = [Order::DayFirst, Order::MonthFirst, Order::YearFirst];

    pub fn option(self) -> &'static str {
        ["dmy", "mdy", "ymd", "serial"][self as usize]
    }

    pub fn description(self) -> &'static str {
        ["the day first", "the month first", "the year first", "serial numbers"][self as usize]
    }
}

pub struct Moment {
    pub text: String,
    pub has_time: bool,
    pub has_zone: bool,
    /// It may as well be a version or a code, as `1.2.10` may.
    pub is_doubtful: bool,
}

/// A date that starts with a year of four digits, or that names its month, reads the same in any order.
pub fn parse(text: &str, order: Order) -> Option<Moment> {
    if order == Order::Serial {
        return serial(text).or_else(|| parse(text, Order::YearFirst));
    } else if !(6..=48).contains(&text.len()) {
        return None;
    }
    // The time starts at the digits before the first colon.
    let time_start = text.find(':').map_or(text.len(), |colon| {
        text[..colon].trim_end_matches(|digit: char| digit.is_ascii_digit()).len()
    });
    let (day, time) = text.split_at(time_start);
    let (day, is_doubtful) = parse_date(
        if time.is_empty() { day } else { day.strip_suffix([' ', 'T'])?.trim_end_matches([' ', ',']) },
        order,
    )?;
    if time.is_empty() {
        return Some(Moment { text: day.to_string(), has_time: false, has_zone: false, is_doubtful });
    }
    let (time, zone) = parse_time(time)?;
    Some(Moment {
        text: format!("{day} {time}{zone}"),
        has_time: true,
        has_zone: !zone.is_empty(),
        is_doubtful: false,
    })
}

fn parse_date(text: &str, order: Order) -> Option<(Date, bool)> {
    let parts: Vec<_> = text.split(['-', '/', '.', ' ', ',']).filter(|part| !part.is_empty()).collect();
    let [first, second, third] = parts[..] else { return None };
    let number = |part: &str| part.parse::<i8>().ok().filter(|_| part.len() <= 2 && !part.starts_with('+'));
    let named = |part: &str| {
        let position =
            MONTHS.iter().position(|month| part.len() >= 3 && month.starts_with(&part.to_ascii_lowercase()));
        position.map(|index| index as i8 + 1)
    };
    let separator = text.strip_prefix(first)?.chars().next()?;
    let is_numeric = text.len() == first.len() + second.len() + third.len() + 2
        && "-/.".contains(separator)
        && text.matches(separator).count() == 2;
    let (year, month, day) = match (named(first), named(second), order) {
        (Some(month), ..) => (third, month, second),
        (_, Some(month), _) if first.len() == 4 => (first, month, third),
        (_, Some(month), _) => (third, month, first),
        _ if !is_numeric && !text.contains(". ") => return None,
        _ if first.len() == 4 => (first, number(second)?, third),
        (.., Order::DayFirst) => (third, number(second)?, first),
        (.., Order::MonthFirst) => (third, number(first)?, second),
        _ => (first, number(second)?, third),
    };
    let full_year = match (year.len(), year.parse::<i16>().ok().filter(|_| !year.starts_with('+'))?) {
        (4, year @ 1..) => year,
        (2, year) => year + if year < CENTURY_PIVOT { 2000 } else { 1900 },
        _ => return None,
    };
    let is_doubtful = is_numeric && year.len() == 2 && separator != '/' && text.len() < 8;
    Some((Date::new(full_year, month, number(day)?).ok()?, is_doubtful))
}

/// The time, and the offset from UTC if there is one.
fn parse_time(text: &str) -> Option<(Time, &str)> {
    let (clock, rest) = text.split_at(
        text.find(|next: char| !next.is_ascii_digit() && !":.,".contains(next)).unwrap_or(text.len()),
    );
    let rest = rest.trim_start();
    let half = ["am", "pm"]
        .iter()
        .position(|half| rest.get(..2).is_some_and(|start| start.eq_ignore_ascii_case(half)));
    let zone = match rest[if half.is_some() { 2 } else { 0 }..].trim_start() {
        "Z" | "UTC" | "GMT" => "+00",
        zone => zone,
    };
    let is_offset = |digits: &str| {
        matches!(digits.len(), 2 | 4 | 5) && digits.bytes().all(|byte| byte.is_ascii_digit() || byte == b':')
    };
    if !zone.is_empty() && !zone.strip_prefix(['+', '-']).is_some_and(is_offset) {
        return None;
    }
    let (hour, rest) = clock.split_once(':')?;
    let hour = match (hour.parse::<u8>().ok()?, half) {
        (hour @ 1..=12, Some(half)) => hour % 12 + 12 * half as u8,
        (hour, None) => hour,
        _ => return None,
    };
    Some((format!("{hour:02}:{rest}").parse().ok()?, zone))
}

/// Days since the end of 1899, with the time as their fraction. Spreadsheets disagree about the first 60.
fn serial(text: &str) -> Option<Moment> {
    let days = text.replace(',', ".").parse::<f64>().ok().filter(|days| (61.0..3e6).contains(days))?;
    let day = date(1899, 12, 30).checked_add((days as i64).days()).ok()?;
    let moment = day
        .at(0, 0, 0, 0)
        .checked_add(SignedDuration::from_secs((days.fract() * 86_400.0).round() as i64))
        .ok()?;
    let has_time = days.fract() > 0.0;
    let text = if has_time { format!("{} {}", moment.date(), moment.time()) } else { day.to_string() };
    Some(Moment { text, has_time, has_zone: false, is_doubtful: false })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_is_read_in_the_orders_that_allow_it() {
        for (text, expected) in [
            ("03/04/2025", ["2025-04-03", "2025-03-04", ""]),
            ("31.1.2024 9:05", ["2024-01-31 09:05:00", "", ""]),
            ("1/31/2024, 12:05:01 AM", ["", "2024-01-31 00:05:01", ""]),
            ("01/02/03", ["2003-02-01", "2003-01-02", "2001-02-03"]),
            ("2024/1/31", ["2024-01-31"; 3]),
            ("2024-01-31T10:00:00.5Z", ["2024-01-31 10:00:00.5+00"; 3]),
            ("Sept 3, 1999", ["1999-09-03"; 3]),
            ("3-Feb-24", ["2024-02-03"; 3]),
            ("2023-02-29", [""; 3]),
            ("12 11 2024", [""; 3]),
            ("2024-01-31 25:00", [""; 3]),
            ("2024-01-31 10:00 EST", [""; 3]),
            ("...é/é/é", [""; 3]),
        ] {
            assert_eq!(
                Order::ALL.map(|order| parse(text, order).map(|moment| moment.text).unwrap_or_default()),
                expected,
                "{text}"
            );
        }
        assert_eq!(parse("45355.4375", Order::Serial).unwrap().text, "2024-03-04 10:30:00");
    }
}
