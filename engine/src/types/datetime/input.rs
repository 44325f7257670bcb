//! Reading dates, times and timestamps in the many spellings that PostgreSQL accepts.
//!
//! Each token fills fields that no earlier token has filled. A bare number takes the next free place
//! in the order that `DateStyle` gives, unless its length or a month's name shows it to be something else.

use super::style::Order;
use super::tokens::{self, Fault, Parsed, Token};
use super::{
    Civil, Date, JULIAN_DAY_OF_EPOCH, MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_SECOND, MONTH_NAMES, Time,
    TimeTz, TimeZone, Timestamp, WEEKDAY_NAMES, overflow,
};
use crate::error::Result;
use crate::types::{Format, text};

const MAX_INPUT_BYTES: usize = 256;

pub fn parse_date(input: &str, format: &Format) -> Result<Date> {
    match read_moment(input, format).map_err(|fault| fault.into_error("date", input))? {
        Moment::Special(timestamp) => Ok(timestamp.date()),
        Moment::Reading { days, .. } => {
            Date::new(days).map_err(|_| overflow(format!("date out of range: \"{input}\"")))
        }
    }
}

pub fn parse_timestamp(input: &str, format: &Format) -> Result<Timestamp> {
    match read_moment(input, format).map_err(|fault| fault.into_error("timestamp", input))? {
        Moment::Special(timestamp) => Ok(timestamp),
        Moment::Reading { days, micros, .. } => quoting_input(Timestamp::from_parts(days, micros), input),
    }
}

pub fn parse_instant(input: &str, format: &Format) -> Result<Timestamp> {
    match read_moment(input, format).map_err(|fault| fault.into_error("timestamp with time zone", input))? {
        Moment::Special(timestamp) => Ok(timestamp),
        Moment::Reading { days, micros, zone } => {
            quoting_input(zone.as_ref().unwrap_or(&format.time_zone).instant_at(days, micros), input)
        }
    }
}

pub fn parse_time(input: &str, format: &Format) -> Result<Time> {
    let (_, micros, _) = read_time(input, format).map_err(|fault| fault.into_error("time", input))?;
    Time::new(micros)
}

/// The session's zone has the offset that it has on the date given, or else today.
pub fn parse_time_with_zone(input: &str, format: &Format) -> Result<TimeTz> {
    let (days, micros, zone) =
        read_time(input, format).map_err(|fault| fault.into_error("time with time zone", input))?;
    let zone = zone.as_ref().unwrap_or(&format.time_zone);
    let days = days.unwrap_or(zone.reading(format.now).date().days().into());
    TimeTz::new(Time::new(micros)?, zone.offset_seconds(zone.instant_at(days, micros)?))
}

/// A time of day, after any date and before any zone. A region's zone means nothing without a date.
fn read_time(input: &str, format: &Format) -> Parsed<(Option<i64>, i64, Option<TimeZone>)> {
    let fields = Fields::read(input, true, format)?;
    let days = fields.year.map(|_| fields.days()).transpose()?;
    if days.is_none() && input.contains('/') && fields.zone.as_ref().is_some_and(TimeZone::varies) {
        return Err(Fault::Syntax);
    }
    Ok((days, fields.micros()?.ok_or(Fault::Syntax)?, fields.zone))
}

fn quoting_input(result: Result<Timestamp>, input: &str) -> Result<Timestamp> {
    result.map_err(|_| overflow(format!("timestamp out of range: \"{input}\"")))
}

enum Moment {
    /// The same in every zone: the epoch, or an infinity.
    Special(Timestamp),
    Reading {
        days: i64,
        micros: i64,
        zone: Option<TimeZone>,
    },
}

fn read_moment(input: &str, format: &Format) -> Parsed<Moment> {
    let is = |word: &str| text::trim_space(input).eq_ignore_ascii_case(word);
    let specials = [
        ("epoch", Timestamp::UNIX_EPOCH),
        ("infinity", Timestamp::INFINITY),
        ("-infinity", Timestamp::NEGATIVE_INFINITY),
    ];
    if let Some((_, timestamp)) = specials.into_iter().find(|(word, _)| is(word)) {
        return Ok(Moment::Special(timestamp));
    }
    let fields = Fields::read(input, false, format)?;
    Ok(Moment::Reading { micros: fields.micros()?.unwrap_or(0), days: fields.days()?, zone: fields.zone })
}

#[derive(Default)]
struct Fields {
    /// Whether a time of day is wanted, so that a bare number is a time rather than a date.
    time_only: bool,
    order: Order,
    year: Option<i64>,
    /// Whether the year had at most two digits, and so means one from 1970 to 2069.
    short_year: bool,
    /// Whether the year came from a count of days, and so may be zero or negative.
    exact_year: bool,
    bc: Option<bool>,
    month: Option<i64>,
    named_month: bool,
    day: Option<i64>,
    day_of_year: Option<i64>,
    /// Hours, and microseconds past the hour.
    clock: Option<(i64, i64)>,
    afternoon: Option<bool>,
    zone: Option<TimeZone>,
}

fn fill<T>(field: &mut Option<T>, value: T) -> Parsed<()> {
    if field.replace(value).is_some() { Err(Fault::Syntax) } else { Ok(()) }
}

fn find_name(names: &[&str], word: &str) -> Option<i64> {
    let word = if matches!(word, "sept" | "tues" | "weds" | "thur" | "thurs") { &word[..3] } else { word };
    let matches = |name: &&str| name.eq_ignore_ascii_case(word) || name[..3].eq_ignore_ascii_case(word);
    names.iter().position(matches).map(|index| index as i64 + 1)
}

pub(super) fn is_keyword(word: &str) -> bool {
    matches!(word, "t" | "j" | "jd" | "julian" | "d" | "h" | "m" | "s" | "y")
        || find_name(&MONTH_NAMES, word).is_some()
}

/// Reads a field of a date, which [`Civil`] needs to fit 32 bits.
fn date_field(digits: &str) -> Parsed<i64> {
    Some(tokens::integer(digits)?).filter(|field| i32::try_from(*field).is_ok()).ok_or(Fault::FieldRange)
}

impl Fields {
    fn read(input: &str, time_only: bool, format: &Format) -> Parsed<Self> {
        let trimmed = text::trim_space(input);
        let mut buffer = [0; MAX_INPUT_BYTES];
        let lowered = buffer.get_mut(..trimmed.len()).ok_or(Fault::Syntax)?;
        lowered.copy_from_slice(trimmed.as_bytes());
        lowered.make_ascii_lowercase();
        let lowered = std::str::from_utf8(lowered).map_err(|_| Fault::Syntax)?;

        let mut fields = Self { time_only, order: format.date_style.order, ..Self::default() };
        let tokens = tokens::split(lowered, is_keyword)?;
        let mut tokens = tokens.iter().copied();
        while let Some(token) = tokens.next() {
            match token {
                Token::Word("t") => match tokens.next().filter(|_| time_only || fields.has_date()) {
                    Some(Token::Clock(clock)) => fill(&mut fields.clock, tokens::clock(clock, false)?)?,
                    Some(Token::Number(clock) | Token::Joined(clock)) => fields.packed_clock(clock)?,
                    _ => return Err(Fault::Syntax),
                },
                Token::Word("j" | "jd" | "julian") => match tokens.next() {
                    Some(Token::Number(day) | Token::Joined(day)) => fields.julian_day(day)?,
                    _ => return Err(Fault::Syntax),
                },
                Token::Word(word) => fields.word(word, format)?,
                Token::Clock(clock) => fill(&mut fields.clock, tokens::clock(clock, false)?)?,
                Token::Signed { negative, body } => fields.offset(negative, body)?,
                Token::Joined(joined) => fields.joined(joined)?,
                Token::Number(number) => fields.number(number)?,
            }
        }
        Ok(fields)
    }

    fn has_date(&self) -> bool {
        self.year.is_some() && (self.day_of_year.is_some() || (self.month.is_some() && self.day.is_some()))
    }

    fn word(&mut self, word: &str, format: &Format) -> Parsed<()> {
        let now = || format.time_zone.reading(format.now);
        let today = || i64::from(now().date().days());
        match word {
            "now" => {
                self.whole_date(today())?;
                fill(&mut self.clock, (0, now().time().micros()))?;
                fill(
                    &mut self.zone,
                    TimeZone::fixed(format.time_zone.offset_seconds(format.now)).ok_or(Fault::OffsetRange)?,
                )
            }
            "today" => self.whole_date(today()),
            "tomorrow" => self.whole_date(today() + 1),
            "yesterday" => self.whole_date(today() - 1),
            "allballs" => fill(&mut self.clock, (0, 0)).and(fill(&mut self.zone, TimeZone::utc())),
            "am" | "pm" => fill(&mut self.afternoon, word == "pm"),
            "ad" | "bc" => fill(&mut self.bc, word == "bc"),
            "at" | "on" => Ok(()),
            _ if find_name(&WEEKDAY_NAMES, word).is_some() => Ok(()),
            _ => match find_name(&MONTH_NAMES, word) {
                Some(month) => self.month_name(month),
                None => fill(&mut self.zone, TimeZone::lookup(word).map_err(|_| Fault::Syntax)?),
            },
        }
    }

    fn month_name(&mut self, month: i64) -> Parsed<()> {
        // In "8 Jan 1999" the 8 was taken for a month.
        if !self.named_month && self.day.is_none() {
            self.day = self.month.take_if(|number| (1..=31).contains(number));
        }
        self.named_month = true;
        fill(&mut self.month, month)
    }

    fn whole_date(&mut self, days: i64) -> Parsed<()> {
        let Civil { year, month, day } = Civil::from_days(days);
        self.exact_year = true;
        fill(&mut self.year, year).and(fill(&mut self.month, month)).and(fill(&mut self.day, day))
    }

    fn julian_day(&mut self, token: &str) -> Parsed<()> {
        let (day, fraction) = tokens::split_fraction(self.without_offset(token)?)?;
        if let Some(fraction) = fraction {
            fill(&mut self.clock, (0, (fraction * MICROS_PER_DAY as f64) as i64))?;
        }
        self.whole_date(date_field(day)? - JULIAN_DAY_OF_EPOCH)
    }

    /// Takes the offset from a token such as `040506-08`, whose minus sign looked like a date's dash.
    fn without_offset<'a>(&mut self, token: &'a str) -> Parsed<&'a str> {
        let Some((rest, offset)) = token.split_once('-') else { return Ok(token) };
        self.offset(true, offset).map(|()| rest)
    }

    fn offset(&mut self, negative: bool, body: &str) -> Parsed<()> {
        fill(&mut self.zone, TimeZone::from_offset_fields(negative, body)?)
    }

    fn joined(&mut self, token: &str) -> Parsed<()> {
        let after_date = (self.month.is_some() && self.day.is_some()) || self.has_date();
        let is_numeric = token.starts_with(|first: char| first.is_ascii_digit());
        let parts =
            || token.split(|joint: char| !joint.is_ascii_alphanumeric()).filter(|part| !part.is_empty());
        if is_numeric && (after_date || (self.time_only && parts().count() == 2)) {
            return self.packed_clock(token);
        }
        if after_date || (self.time_only && self.clock.is_some()) {
            return fill(&mut self.zone, TimeZone::lookup(token).map_err(Fault::Other)?);
        }
        // The month's name goes first, because it decides how the numbers are read.
        for name in parts().filter(|part| !text::is_digits(part)) {
            fill(&mut self.month, find_name(&MONTH_NAMES, name).ok_or(Fault::Syntax)?)?;
            self.named_month = true;
        }
        parts().filter(|part| text::is_digits(part)).try_for_each(|digits| self.date_number(digits))?;
        if self.has_date() { Ok(()) } else { Err(Fault::Syntax) }
    }

    fn number(&mut self, token: &str) -> Parsed<()> {
        let untouched = self.year.or(self.month).or(self.day).is_none();
        match token.contains('.') {
            _ if self.time_only || self.has_date() => self.packed_clock(token),
            true if untouched => self.joined(token),
            true => self.packed_clock(token),
            false if token.len() >= 6 && (untouched || self.clock.is_none()) => {
                let (year, month_and_day) = token.split_at(token.len() - 4);
                self.set_year(year)?;
                fill(&mut self.month, date_field(&month_and_day[..2])?)?;
                fill(&mut self.day, date_field(&month_and_day[2..])?)
            }
            false => self.date_number(token),
        }
    }

    fn set_year(&mut self, digits: &str) -> Parsed<()> {
        self.short_year = digits.len() <= 2;
        fill(&mut self.year, date_field(digits)?)
    }

    fn date_number(&mut self, digits: &str) -> Parsed<()> {
        let number = date_field(digits)?;
        let is_long = digits.len() > 2;
        match (self.year, self.month, self.day) {
            _ if self.has_date() => Err(Fault::Syntax),
            (Some(_), None, None) if digits.len() == 3 && (1..=366).contains(&number) => {
                fill(&mut self.day_of_year, number)
            }
            (None, None, None) if is_long || self.order == Order::Ymd => self.set_year(digits),
            (None, None, None) if self.order == Order::Dmy => fill(&mut self.day, number),
            (None, Some(_), None) if self.named_month && (is_long || self.order == Order::Ymd) => {
                self.set_year(digits)
            }
            // In "08 Jan 1999" the 08 was taken for a year.
            (Some(day), Some(_), None) if self.named_month && is_long && self.short_year => {
                (self.day, self.year) = (Some(day), None);
                self.set_year(digits)
            }
            (_, None, _) => fill(&mut self.month, number),
            (_, Some(_), None) => fill(&mut self.day, number),
            (_, Some(_), Some(_)) => self.set_year(digits),
        }
    }

    /// Reads `hhmm` or `hhmmss`, with any fraction and offset.
    fn packed_clock(&mut self, token: &str) -> Parsed<()> {
        let (digits, fraction) = tokens::split_fraction(self.without_offset(token)?)?;
        let packed = match digits.len() {
            4 => tokens::integer(digits)? * 100,
            6 => tokens::integer(digits)?,
            _ => return Err(Fault::Syntax),
        };
        let (hours, minutes, seconds) = (packed / 10_000, packed / 100 % 100, packed % 100);
        if minutes > 59 || seconds > 60 {
            return Err(Fault::FieldRange);
        }
        fill(
            &mut self.clock,
            (hours, (minutes * 60 + seconds) * MICROS_PER_SECOND + tokens::fraction_micros(fraction)),
        )
    }

    /// The date, as days since 2000-01-01.
    fn days(&self) -> Parsed<i64> {
        let year = match self.year {
            year if self.exact_year => year,
            Some(year @ 1..) if self.bc == Some(true) => Some(1 - year),
            Some(year) if self.short_year && self.bc != Some(true) => {
                Some(year + if year < 70 { 2000 } else { 1900 })
            }
            Some(0) => return Err(Fault::FieldRange),
            year => year,
        };
        match (year, self.month, self.day, self.day_of_year) {
            (_, Some(0 | 13..), ..) | (_, _, Some(0 | 32..), _) => Err(Fault::FieldOrder),
            (Some(year), None, None, Some(day)) => Ok(Civil::new_year(year).days() + day - 1),
            (Some(year), Some(month), Some(day), None) => Some(Civil { year, month, day })
                .filter(|date| date.is_valid())
                .map(Civil::days)
                .ok_or(Fault::FieldRange),
            _ => Err(Fault::Syntax),
        }
    }

    /// The time since midnight, if one was given.
    fn micros(&self) -> Parsed<Option<i64>> {
        let Some((hours, micros)) = self.clock else { return Ok(None) };
        let hours = match self.afternoon {
            Some(afternoon) if hours <= 12 => hours % 12 + if afternoon { 12 } else { 0 },
            None if hours <= 24 => hours,
            _ => return Err(Fault::FieldRange),
        };
        Some(hours * MICROS_PER_HOUR + micros)
            .filter(|micros| *micros <= MICROS_PER_DAY)
            .map(Some)
            .ok_or(Fault::FieldRange)
    }
}
