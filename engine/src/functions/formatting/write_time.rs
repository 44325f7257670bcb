//! `to_char` for timestamps and intervals.

use super::template::{self, Keyword, Piece};
use super::{ordinal_suffix, roman};
use crate::error::{Error, Result, SqlState};
use crate::functions::datetime::zone_of;
use crate::types::datetime::{
    Civil, JULIAN_DAY_OF_EPOCH, MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND, MONTH_NAMES,
    WEEKDAY_NAMES,
};
use crate::types::{Format, Text, Value};

/// Gives nothing for an empty template or an infinite timestamp.
pub(super) fn write(value: &Value, template: &str, format: &Format) -> Result<Option<String>> {
    let Some(subject) = Subject::new(value, format)?.filter(|_| !template.is_empty()) else {
        return Ok(None);
    };
    let mut out = String::new();
    for piece in template::for_time(template)? {
        match piece {
            Piece::Literal { character, .. } => out.push(character),
            Piece::Keyword(keyword) => out.push_str(&subject.field(keyword)?),
        }
    }
    Ok(Some(out))
}

/// The fields of a timestamp, or of an interval, whose "date" is a count of years, months and days.
struct Subject {
    date: Civil,
    micros: i64,
    is_interval: bool,
    offset_seconds: i64,
    zone: Text,
}

impl Subject {
    fn new(value: &Value, format: &Format) -> Result<Option<Self>> {
        if let Value::Interval(interval) = value {
            let months = i64::from(interval.months);
            let date = Civil { year: months / 12, month: months % 12, day: interval.days.into() };
            return Ok(Some(Self {
                date,
                micros: interval.micros,
                is_interval: true,
                offset_seconds: 0,
                zone: Text::default(),
            }));
        }
        let (instant, zone) = (value.as_timestamp()?, zone_of(value, format));
        let local = zone.reading(instant);
        Ok(instant.is_finite().then(|| Self {
            date: local.date().civil(),
            micros: local.time().micros(),
            is_interval: false,
            offset_seconds: zone.offset_seconds(instant),
            zone: if matches!(value, Value::TimestampTz(_)) {
                zone.abbreviation(instant)
            } else {
                Text::default()
            },
        }))
    }

    /// The date, for a field that an interval does not have.
    fn calendar(&self) -> Result<Civil> {
        if self.is_interval {
            return Err(Error::new(
                SqlState::INVALID_DATETIME_FORMAT,
                "invalid format specification for an interval value",
            )
            .with_hint("Intervals are not tied to specific calendar dates."));
        }
        Ok(self.date)
    }

    fn field(&self, keyword: Keyword) -> Result<String> {
        let digits = match (keyword.name, self.number(keyword.name)?) {
            (_, None) => return Ok(keyword.case.apply(&self.word(keyword)?)),
            ("Y,YYY", Some((year, _))) => format!("{},{:03}", year / 1000, year % 1000),
            (name, Some((number, width))) => {
                let is_fraction = matches!(name, "MS" | "US") || name.starts_with("FF");
                let width = if keyword.compact && !is_fraction {
                    0
                } else {
                    width + usize::from(number < 0 && name != "DD")
                };
                format!("{number:0width$}")
            }
        };
        let suffix = keyword.ordinal.map(|case| case.apply(ordinal_suffix(&digits))).unwrap_or_default();
        Ok(digits + &suffix)
    }

    /// A numeric field and its usual width.
    fn number(&self, name: &str) -> Result<Option<(i64, usize)>> {
        let (date, micros) = (self.date, self.micros);
        let shown_year =
            |year: i64| if self.is_interval { year } else { Civil::new_year(year).year_of_era() };
        let last_digits = |year: i64| (shown_year(year) % 10i64.pow(name.len() as u32), name.len());
        let fraction = |digits: usize| (micros % MICROS_PER_SECOND / 10i64.pow(6 - digits as u32), digits);
        let day_of_year =
            if self.is_interval { (date.year * 12 + date.month) * 30 + date.day } else { date.day_of_year() };
        Ok(Some(match name {
            "HH24" => (micros / MICROS_PER_HOUR, 2),
            "HH" | "HH12" => (Some(micros / MICROS_PER_HOUR % 12).filter(|hour| *hour != 0).unwrap_or(12), 2),
            "MI" => (micros / MICROS_PER_MINUTE % 60, 2),
            "SS" => (micros / MICROS_PER_SECOND % 60, 2),
            "SSSS" | "SSSSS" => (micros / MICROS_PER_SECOND, 0),
            "MS" => fraction(3),
            "US" => fraction(6),
            "FF1" | "FF2" | "FF3" | "FF4" | "FF5" | "FF6" => fraction(usize::from(name.as_bytes()[2] - b'0')),
            "YYYY" | "Y,YYY" => (shown_year(date.year), 4),
            "YYY" | "YY" | "Y" => last_digits(date.year),
            "IYYY" => (shown_year(self.calendar()?.iso_week().0), 4),
            "IYY" | "IY" | "I" => last_digits(self.calendar()?.iso_week().0),
            "CC" if self.is_interval => (date.year / 100, 2),
            "CC" => ((date.year - 1).div_euclid(100) + i64::from(!date.is_bc()), 2),
            "Q" => ((date.month - 1) / 3 + 1, 0),
            "MM" => (date.month, 2),
            "WW" => ((day_of_year - 1) / 7 + 1, 2),
            "IW" => (self.calendar()?.iso_week().1, 2),
            "W" => ((date.day - 1) / 7 + 1, 0),
            "DDD" => (day_of_year, 3),
            "IDDD" => (self.calendar()?.days() - Civil::iso_year_start(date.iso_week().0) + 1, 3),
            "DD" => (date.day, 2),
            "D" => (self.calendar()?.weekday() + 1, 0),
            "ID" => (self.calendar()?.iso_weekday(), 0),
            "J" => (self.calendar()?.days() + JULIAN_DAY_OF_EPOCH, 0),
            _ => return Ok(None),
        }))
    }

    fn word(&self, Keyword { name, compact, .. }: Keyword) -> Result<String> {
        let padded = |word: &str, width: usize| format!("{word:0$}", if compact { 0 } else { width });
        let afternoon = usize::from(self.micros / MICROS_PER_HOUR % 24 >= 12);
        let sign = if self.offset_seconds < 0 { '-' } else { '+' };
        let (hours, minutes) = (self.offset_seconds.abs() / 3600, self.offset_seconds.abs() / 60 % 60);
        Ok(match name {
            "FX" => String::new(),
            "AM" | "PM" => ["AM", "PM"][afternoon].into(),
            "A.M." | "P.M." => ["A.M.", "P.M."][afternoon].into(),
            "RM" if self.date.month == 0 && self.date.year == 0 => String::new(),
            "RM" => {
                // A negative interval counts back from December.
                let is_backward = self.is_interval && self.date.year.min(self.date.month) < 0;
                padded(&roman((self.date.month - i64::from(!is_backward)).rem_euclid(12) + 1), 4)
            }
            _ => {
                let date = self.calendar()?;
                let (month, weekday) =
                    (MONTH_NAMES[date.month as usize - 1], WEEKDAY_NAMES[date.weekday() as usize]);
                match name {
                    "AD" | "BC" => ["AD", "BC"][usize::from(date.is_bc())].into(),
                    "A.D." | "B.C." => ["A.D.", "B.C."][usize::from(date.is_bc())].into(),
                    "MONTH" => padded(month, 9),
                    "MON" => month[..3].into(),
                    "DAY" => padded(weekday, 9),
                    "DY" => weekday[..3].into(),
                    "TZ" => self.zone.to_string(),
                    "TZH" => format!("{sign}{hours:02}"),
                    "TZM" => format!("{minutes:02}"),
                    _ => {
                        let minutes = if minutes == 0 { String::new() } else { format!(":{minutes:02}") };
                        format!("{sign}{hours:0width$}{minutes}", width = if compact { 0 } else { 2 })
                    }
                }
            }
        })
    }
}
