//! The proleptic Gregorian calendar.
//!
//! The conversions count years from March, which puts the leap day last, and work within the
//! 400-year cycle after which dates and weekdays repeat.

pub(super) const DAYS_PER_CYCLE: i64 = 146_097;
/// The days from 2000-01-01 to the start of a cycle, on 2000-03-01.
const CYCLE_START: i64 = 60;

pub const MONTH_NAMES: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];

pub const WEEKDAY_NAMES: [&str; 7] =
    ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];

/// A date by its fields. Year 0 is 1 BC. Each field must fit 32 bits, so that no arithmetic overflows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Civil {
    pub year: i64,
    pub month: i64,
    pub day: i64,
}

impl Civil {
    pub fn new_year(year: i64) -> Self {
        Self { year, month: 1, day: 1 }
    }

    /// The date that many days after 2000-01-01.
    pub fn from_days(days: i64) -> Self {
        let (cycle, day) = (
            (days - CYCLE_START).div_euclid(DAYS_PER_CYCLE),
            (days - CYCLE_START).rem_euclid(DAYS_PER_CYCLE),
        );
        let year = (day - day / 1460 + day / 36_524 - day / (DAYS_PER_CYCLE - 1)) / 365;
        let day = day - (year * 365 + year / 4 - year / 100);
        let month = (day * 5 + 2) / 153;
        Self {
            year: 2000 + cycle * 400 + year + month / 10,
            month: (month + 2) % 12 + 1,
            day: day - (month * 153 + 2) / 5 + 1,
        }
    }

    /// The days since 2000-01-01.
    pub fn days(self) -> i64 {
        let years = self.year - 2000 - i64::from(self.month < 3);
        let (cycle, year, month) = (years.div_euclid(400), years.rem_euclid(400), (self.month + 9) % 12);
        let day_in_cycle = year * 365 + year / 4 - year / 100 + (month * 153 + 2) / 5 + self.day - 1;
        CYCLE_START + cycle * DAYS_PER_CYCLE + day_in_cycle
    }

    /// The Monday that starts week 1 of an ISO 8601 year, as days since 2000-01-01.
    pub fn iso_year_start(year: i64) -> i64 {
        let fourth = Self { year, month: 1, day: 4 };
        fourth.days() - (fourth.iso_weekday() - 1)
    }

    pub fn is_valid(self) -> bool {
        (1..=12).contains(&self.month) && (1..=self.days_in_month()).contains(&self.day)
    }

    pub fn days_in_month(self) -> i64 {
        match self.month {
            2 => 28 + i64::from(self.year % 4 == 0 && (self.year % 100 != 0 || self.year % 400 == 0)),
            4 | 6 | 9 | 11 => 30,
            _ => 31,
        }
    }

    pub fn add_months(self, months: i64) -> Self {
        let months = self.year * 12 + self.month - 1 + months;
        let moved = Self { year: months.div_euclid(12), month: months.rem_euclid(12) + 1, day: self.day };
        Self { day: self.day.min(moved.days_in_month()), ..moved }
    }

    pub fn is_bc(self) -> bool {
        self.year <= 0
    }

    /// The year as it is written, next to AD or BC.
    pub fn year_of_era(self) -> i64 {
        if self.is_bc() { 1 - self.year } else { self.year }
    }

    /// From 1 on January 1st.
    pub fn day_of_year(self) -> i64 {
        self.days() - Self::new_year(self.year).days() + 1
    }

    /// From 0 on Sunday.
    pub fn weekday(self) -> i64 {
        self.iso_weekday() % 7
    }

    /// From 1 on Monday.
    pub fn iso_weekday(self) -> i64 {
        (self.days() + 5).rem_euclid(7) + 1
    }

    /// The ISO 8601 year and week, which are those of the week's Thursday.
    pub fn iso_week(self) -> (i64, i64) {
        let thursday = Self::from_days(self.days() + 4 - self.iso_weekday());
        (thursday.year, (thursday.day_of_year() - 1) / 7 + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_jiff() {
        let epoch = jiff::civil::date(2000, 1, 1);
        for days in (-2_400_000..2_900_000).step_by(367) {
            let expected = epoch + jiff::Span::new().days(days);
            let civil = Civil::from_days(days);
            let (year, month, day) = (expected.year().into(), expected.month().into(), expected.day().into());
            assert_eq!((civil, civil.days()), (Civil { year, month, day }, days));
            let week = expected.iso_week_date();
            assert_eq!(civil.iso_week(), (week.year().into(), week.week().into()));
            assert_eq!(civil.days_in_month(), i64::from(expected.days_in_month()));
        }
    }
}
