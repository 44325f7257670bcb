//! `to_date` and `to_timestamp`.
//!
//! Unless the template has `FX`, white space around a field is skipped and any separator matches any
//! other. A number is read whole, except that one directly before another number has a fixed width.

use std::collections::BTreeMap;

use super::roman;
use super::template::{self, Keyword, Piece};
use crate::error::{Error, Result, SqlState};
use crate::functions::string;
use crate::types::TimeZone;
use crate::types::datetime::{
    Civil, JULIAN_DAY_OF_EPOCH, MICROS_PER_SECOND, MONTH_NAMES, WEEKDAY_NAMES, overflow,
};
use crate::types::text::is_space;

pub(super) struct Reading {
    /// Since 2000-01-01.
    pub days: i64,
    pub micros: i64,
    pub zone: Option<TimeZone>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Field {
    Century,
    Year,
    Bc,
    Quarter,
    Month,
    WeekOfYear,
    WeekOfMonth,
    DayOfYear,
    Day,
    Weekday,
    Julian,
    Afternoon,
    Hour,
    Minute,
    Second,
    SecondOfDay,
    Microsecond,
    OffsetHour,
    OffsetMinute,
}

/// The field that a numeric keyword fills, and its width.
fn numeric_field(name: &str) -> Option<(Field, usize)> {
    Some(match name {
        "CC" => (Field::Century, 2),
        "YYYY" | "YYY" | "YY" | "Y" | "IYYY" | "IYY" | "IY" | "I" | "Y,YYY" => (Field::Year, name.len()),
        "Q" => (Field::Quarter, 1),
        "MM" => (Field::Month, 2),
        "WW" | "IW" => (Field::WeekOfYear, 2),
        "W" => (Field::WeekOfMonth, 1),
        "DDD" | "IDDD" => (Field::DayOfYear, 3),
        "DD" => (Field::Day, 2),
        "D" | "ID" => (Field::Weekday, 1),
        "J" => (Field::Julian, 1),
        "HH" | "HH12" | "HH24" => (Field::Hour, 2),
        "MI" => (Field::Minute, 2),
        "SS" => (Field::Second, 2),
        "SSSS" | "SSSSS" => (Field::SecondOfDay, name.len()),
        "MS" => (Field::Microsecond, 3),
        "US" => (Field::Microsecond, 6),
        "FF1" | "FF2" | "FF3" | "FF4" | "FF5" | "FF6" => {
            (Field::Microsecond, usize::from(name.as_bytes()[2] - b'0'))
        }
        "TZH" => (Field::OffsetHour, 2),
        "TZM" => (Field::OffsetMinute, 2),
        _ => return None,
    })
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(SqlState::INVALID_DATETIME_FORMAT, message)
}

fn is_separator(character: char) -> bool {
    is_space(character) || character.is_ascii_punctuation()
}

pub(super) fn read(input: &str, template: &str) -> Result<Reading> {
    let pieces = template::for_time(template)?;
    let mut reader = Reader { rest: input, ..Reader::default() };
    for (index, piece) in pieces.iter().enumerate() {
        if reader.rest.is_empty() {
            break;
        }
        match *piece {
            Piece::Keyword(Keyword { name: "FX", .. }) => reader.exact = true,
            Piece::Keyword(keyword) => reader.keyword(keyword, pieces.get(index + 1))?,
            Piece::Literal { character, quoted } => {
                if index == 0 {
                    reader.skip_space();
                }
                reader.literal(!quoted && is_separator(character));
            }
        }
    }
    let out_of_range = || overflow(format!("date/time field value out of range: \"{input}\""));
    let (days, micros) = reader.days()?.zip(reader.micros()?).ok_or_else(out_of_range)?;
    Ok(Reading { days, micros, zone: reader.zone(input)? })
}

#[derive(Default)]
struct Reader<'a> {
    rest: &'a str,
    exact: bool,
    /// Spaces skipped since the last field, less separators of the template that matched nothing.
    spare_spaces: isize,
    /// Whether the last separator taken was a dash, which may have been an offset's sign.
    after_dash: bool,
    fields: BTreeMap<Field, i64>,
    /// Whether the date is in ISO 8601's weeks, once a keyword has shown which.
    iso_weeks: Option<bool>,
    twelve_hour: bool,
    west: bool,
    year_digits: usize,
    fraction_digits: Option<u32>,
}

impl Reader<'_> {
    fn skip_space(&mut self) {
        if !self.exact {
            let trimmed = self.rest.trim_start_matches(is_space);
            self.spare_spaces += (self.rest.len() - trimmed.len()) as isize;
            self.rest = trimmed;
        }
    }

    fn skip_characters(&mut self, count: usize) {
        self.rest = &self.rest[string::offset(self.rest, count)..];
    }

    fn literal(&mut self, is_flexible: bool) {
        self.after_dash = self.rest.starts_with('-');
        if self.exact
            || (is_flexible && self.rest.starts_with(is_separator))
            || (!is_flexible && self.spare_spaces <= 0)
        {
            self.skip_characters(1);
        } else {
            self.spare_spaces -= 1;
        }
    }

    fn keyword(&mut self, keyword: Keyword, next: Option<&Piece>) -> Result<()> {
        let name = keyword.name;
        self.note_calendar(name)?;
        self.skip_space();
        self.twelve_hour |= matches!(name, "HH" | "HH12" | "AM" | "PM" | "A.M." | "P.M.");
        let (field, value) = match numeric_field(name) {
            Some((field, width)) => {
                let touches_number = keyword.ordinal.is_none()
                    && match next {
                        Some(Piece::Keyword(next)) => numeric_field(next.name).is_some(),
                        Some(Piece::Literal { character, .. }) => character.is_ascii_digit(),
                        None => false,
                    };
                (field, self.number(name, field, width, touches_number && !keyword.compact)?)
            }
            None => self.word(name)?,
        };
        if self.fields.insert(field, value).is_some_and(|earlier| earlier != value && earlier != 0) {
            return Err(invalid(format!("conflicting values for \"{name}\" field in formatting string"))
                .with_detail("This value contradicts a previous setting for the same field type."));
        }
        self.skip_characters(if keyword.ordinal.is_some() { 2 } else { 0 });
        (self.spare_spaces, self.after_dash) = (0, false);
        self.skip_space();
        Ok(())
    }

    fn note_calendar(&mut self, name: &str) -> Result<()> {
        let iso_weeks = match name {
            _ if name.starts_with('I') => true,
            "DDD" | "DD" | "D" | "MM" | "MONTH" | "MON" | "RM" | "WW" | "W" => false,
            _ if name.starts_with('Y') => false,
            _ => return Ok(()),
        };
        if self.iso_weeks.replace(iso_weeks) == Some(!iso_weeks) {
            return Err(invalid("invalid combination of date conventions")
                .with_hint("Do not mix Gregorian and ISO week date conventions in a formatting template."));
        }
        Ok(())
    }

    fn number(&mut self, name: &str, field: Field, width: usize, is_fixed: bool) -> Result<i64> {
        if field == Field::OffsetHour {
            let unsigned = self.rest.strip_prefix(['+', '-']);
            self.west = if unsigned.is_some() { self.rest.starts_with('-') } else { self.after_dash };
            self.rest = unsigned.unwrap_or(self.rest);
        }
        let (number, length) = self.integer(name, width, is_fixed && name != "Y,YYY")?;
        Ok(match field {
            Field::Year if name == "Y,YYY" => {
                self.rest = self
                    .rest
                    .strip_prefix(',')
                    .ok_or_else(|| invalid("invalid input string for \"Y,YYY\""))?;
                (number * 1000 + self.integer(name, 3, true)?.0).clamp(i32::MIN.into(), i32::MAX.into())
            }
            Field::Year => {
                self.year_digits = width;
                // A short year is the one nearest to 2020.
                let nearest = [(70, 2000), (100, 1900), (520, 2000), (1000, 1000)]
                    .into_iter()
                    .find(|(end, _)| number < *end);
                number + nearest.filter(|_| width < 4 && length < 4).map_or(0, |(_, base)| base)
            }
            Field::Microsecond => {
                self.fraction_digits = name.starts_with("FF").then_some(width as u32);
                let places = if name == "MS" { length.min(3) } else { length.min(6) };
                number * 10i64.pow(6 - places as u32)
            }
            Field::Weekday if name == "D" => (number + 5) % 7 + 1,
            _ => number,
        })
    }

    /// Reads a signed integer, and says how many characters it had.
    fn integer(&mut self, name: &str, width: usize, is_fixed: bool) -> Result<(i64, usize)> {
        let rest = self.rest.trim_start_matches(is_space);
        let sign = usize::from(rest.starts_with(['+', '-']));
        let length = sign + rest[sign..].bytes().take_while(u8::is_ascii_digit).count();
        if is_fixed && rest.len() < width {
            return Err(invalid(format!("source string too short for \"{name}\" formatting field"))
                .with_detail(format!("Field requires {width} characters, but only {} remain.", rest.len())));
        }
        if length == sign || (is_fixed && length < width) {
            let shown: String = rest.chars().take(width).collect();
            return Err(invalid(format!("invalid value \"{shown}\" for \"{name}\""))
                .with_detail("Value must be an integer."));
        }
        let digits;
        (digits, self.rest) = rest.split_at(if is_fixed { width } else { length });
        let number: i32 = digits
            .parse()
            .map_err(|_| overflow(format!("value for \"{name}\" in source string is out of range")))?;
        Ok((number.into(), digits.len()))
    }

    fn word(&mut self, name: &str) -> Result<(Field, i64)> {
        let words = |names: &[&str], length: usize| {
            names.iter().map(|word| word[..length.min(word.len())].to_owned()).collect()
        };
        let (field, first, choices): (_, _, Vec<String>) = match name {
            "AM" | "PM" => (Field::Afternoon, 0, words(&["AM", "PM"], 2)),
            "A.M." | "P.M." => (Field::Afternoon, 0, words(&["A.M.", "P.M."], 4)),
            "AD" | "BC" => (Field::Bc, 0, words(&["AD", "BC"], 2)),
            "A.D." | "B.C." => (Field::Bc, 0, words(&["A.D.", "B.C."], 4)),
            "MONTH" => (Field::Month, 1, words(&MONTH_NAMES, usize::MAX)),
            "MON" => (Field::Month, 1, words(&MONTH_NAMES, 3)),
            "RM" => (Field::Month, 1, (1..=12).map(roman).collect()),
            "DAY" => (Field::Weekday, 7, words(&WEEKDAY_NAMES, usize::MAX)),
            "DY" => (Field::Weekday, 7, words(&WEEKDAY_NAMES, 3)),
            _ => {
                let message = format!("formatting field \"{name}\" is only supported in to_char");
                return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message));
            }
        };
        let is_next =
            |word: &str| self.rest.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
        let Some((value, word)) =
            (first..).zip(&choices).filter(|(_, word)| is_next(word)).max_by_key(|(_, word)| word.len())
        else {
            let shown = self.rest.split(is_space).next().unwrap_or_default();
            return Err(invalid(format!("invalid value \"{shown}\" for \"{name}\""))
                .with_detail("The given value did not match any of the allowed values for this field."));
        };
        self.rest = &self.rest[word.len()..];
        Ok((field, if field == Field::Weekday { (value - 1) % 7 + 1 } else { value }))
    }

    /// A field, unless it is missing or zero, which mean the same.
    fn get(&self, field: Field) -> Option<i64> {
        self.fields.get(&field).copied().filter(|value| *value != 0)
    }

    /// The year, in which 0 is 1 BC.
    fn year(&self) -> Option<i64> {
        let sign = if self.get(Field::Bc).is_some() { -1 } else { 1 };
        let of_era = match (self.get(Field::Year), self.get(Field::Century)) {
            (Some(year), Some(century)) if self.year_digits <= 2 => {
                century.signum() * ((century.abs() - 1) * 100 + (year - 1) % 100 + 1)
            }
            (Some(year), _) => year,
            (None, Some(century)) if century * sign > 0 => century.signum() * ((century.abs() - 1) * 100 + 1),
            (None, century) => century? * 100,
        };
        Some(of_era * sign + i64::from(of_era * sign < 0))
    }

    /// Gives nothing if a field is out of range.
    fn days(&self) -> Result<Option<i64>> {
        let iso_weeks = self.iso_weeks == Some(true);
        let mut date = match self.get(Field::Julian) {
            Some(julian) => Civil::from_days(julian - JULIAN_DAY_OF_EPOCH),
            None => Civil::new_year(self.year().unwrap_or(0)),
        };
        let year_start =
            if iso_weeks { Civil::iso_year_start(date.year) } else { Civil::new_year(date.year).days() };
        let week_start = |week: i64| (week - 1) * 7 + 1;
        let day_of_year = match self.get(Field::WeekOfYear) {
            Some(week) if iso_weeks => Some(week_start(week) + self.get(Field::Weekday).unwrap_or(1) - 1),
            Some(week) => Some(week_start(week)),
            None => self.get(Field::DayOfYear),
        };
        if let Some(day) = day_of_year {
            if self.year().is_none() {
                return Err(invalid("cannot calculate day of year without year information"));
            }
            let counted = Civil::from_days(year_start + day - 1);
            if counted.year != date.year && !iso_weeks {
                return Ok(None);
            }
            date = counted;
        }
        date.month = self.get(Field::Month).unwrap_or(date.month);
        date.day = self.get(Field::WeekOfMonth).map(week_start).or(self.get(Field::Day)).unwrap_or(date.day);
        Ok(date.is_valid().then(|| date.days()))
    }

    /// Gives nothing if a field is out of range.
    fn micros(&self) -> Result<Option<i64>> {
        let of_day = self.get(Field::SecondOfDay).unwrap_or(0);
        let mut hour = self.get(Field::Hour).unwrap_or(of_day / 3600);
        let minute = self.get(Field::Minute).unwrap_or(of_day / 60 % 60);
        let second = self.get(Field::Second).unwrap_or(of_day % 60);
        let fraction = self.get(Field::Microsecond).unwrap_or(0);
        if self.twelve_hour {
            if !(1..=12).contains(&hour) {
                return Err(invalid(format!("hour \"{hour}\" is invalid for the 12-hour clock"))
                    .with_hint("Use the 24-hour clock, or give an hour between 1 and 12."));
            }
            hour = hour % 12 + self.get(Field::Afternoon).map_or(0, |_| 12);
        }
        let limits = [(hour, 24), (minute, 60), (second, 60), (fraction, MICROS_PER_SECOND)];
        let step = 10i64.pow(6 - self.fraction_digits.unwrap_or(6));
        Ok(limits.iter().all(|(field, end)| (0..*end).contains(field)).then(|| {
            ((hour * 60 + minute) * 60 + second) * MICROS_PER_SECOND + (fraction + step / 2) / step * step
        }))
    }

    fn zone(&self, input: &str) -> Result<Option<TimeZone>> {
        let [hours, minutes] = [Field::OffsetHour, Field::OffsetMinute].map(|field| self.fields.get(&field));
        if hours.or(minutes).is_none() {
            return Ok(None);
        }
        let offset =
            format!("{}{}:{}", if self.west { '-' } else { '+' }, hours.unwrap_or(&0), minutes.unwrap_or(&0));
        TimeZone::from_offset(&offset).map(Some).map_err(|_| {
            let message = format!("time zone displacement out of range: \"{input}\"");
            Error::new(SqlState::INVALID_TIME_ZONE_DISPLACEMENT_VALUE, message)
        })
    }
}
