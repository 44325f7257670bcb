//! Reading intervals: `1 year 2 mons 3 days 04:05:06 ago`, SQL's `1-2 3 4:05`, and ISO 8601's `P1Y2DT3H`.

use super::interval::DAYS_PER_MONTH;
use super::tokens::{self, Fault, Parsed, Token};
use super::{Interval, IntervalStyle, MICROS_PER_DAY, MICROS_PER_HOUR, Unit, input};
use crate::error::{Error, Result, SqlState};
use crate::types::{FullType, text};

/// Reads an interval. The type's qualifier gives the unit of a final bare number.
pub fn parse(input: &str, ty: FullType, style: IntervalStyle) -> Result<Interval> {
    let total = match input.strip_prefix('P') {
        Some(fields) => read_iso(fields),
        None => read_words(&input.to_ascii_lowercase(), ty, style),
    };
    match total {
        Ok(Total { years, months, days, micros }) => Interval::new(years * 12 + months, days, micros),
        Err(Fault::FieldRange) => Err(Error::new(
            SqlState::INTERVAL_FIELD_OVERFLOW,
            format!("interval field value out of range: \"{input}\""),
        )),
        Err(fault) => Err(fault.into_error("interval", input)),
    }
}

#[derive(Default)]
struct Total {
    years: i128,
    months: i128,
    days: i128,
    micros: i128,
}

/// A signed number, split so that its whole part stays exact.
#[derive(Clone, Copy)]
struct Quantity {
    whole: i128,
    fraction: f64,
}

impl Quantity {
    fn parse(negative: bool, number: &str) -> Parsed<Self> {
        let (whole, fraction) = tokens::split_fraction(number)?;
        let whole = match whole {
            "" if fraction.is_some() => 0,
            _ if text::is_digits(whole) => whole.parse::<u64>().map_err(|_| Fault::FieldRange)?.into(),
            _ => return Err(Fault::Syntax),
        };
        let sign = if negative { -1 } else { 1 };
        Ok(Self { whole: whole * i128::from(sign), fraction: fraction.unwrap_or(0.0) * f64::from(sign) })
    }
}

impl Total {
    /// Fractions spill into smaller fields, except that those of a year stop at whole months.
    fn add(&mut self, Quantity { whole, fraction }: Quantity, unit: Unit) -> Parsed<()> {
        match (unit, unit.micros(), unit.months()) {
            (_, Some(micros), _) => {
                self.micros += whole * i128::from(micros);
                self.add_micros(fraction * micros as f64);
            }
            (Unit::Quarter, ..) => return Err(Fault::Syntax),
            (Unit::Month, ..) => {
                self.months += whole;
                self.add_days(fraction * DAYS_PER_MONTH as f64);
            }
            (_, _, Some(months)) => {
                self.years += whole * i128::from(months / 12);
                self.months += (fraction * months as f64).round_ties_even() as i128;
            }
            _ => {
                let days = if unit == Unit::Week { 7 } else { 1 };
                self.days += whole * i128::from(days);
                self.add_days(fraction * f64::from(days));
            }
        }
        self.check()
    }

    fn add_days(&mut self, days: f64) {
        self.days += days as i128;
        self.add_micros(days.fract() * MICROS_PER_DAY as f64);
    }

    fn add_micros(&mut self, micros: f64) {
        self.micros += micros as i128 + micros.fract().round_ties_even() as i128;
    }

    fn check(&self) -> Parsed<()> {
        let fits =
            i32::try_from(self.years).is_ok() && Interval::new(self.months, self.days, self.micros).is_ok();
        if fits { Ok(()) } else { Err(Fault::FieldRange) }
    }
}

/// Reads from right to left, so that each number finds its unit already known.
fn read_words(input: &str, ty: FullType, style: IntervalStyle) -> Parsed<Total> {
    const SECOND_AND_BELOW: u16 = (2 << Unit::Second as u16) - 1;
    const HOUR_AND_BELOW: u16 = (2 << Unit::Hour as u16) - 1;
    let mut total = Total::default();
    let mut next_unit = Some(ty.last_interval_unit());
    let (mut units_seen, mut ago) = (0u16, false);
    let tokens = tokens::split(input, input::is_keyword)?;
    // In the standard, a leading minus that is the only sign belongs to every field.
    let all_negative = style == IntervalStyle::SqlStandard
        && matches!(tokens.first(), Some(Token::Signed { negative: true, .. }))
        && !tokens[1..].iter().any(|token| matches!(token, Token::Signed { .. }));
    for token in tokens.into_iter().rev() {
        let (negative, body) = match token {
            Token::Word("ago") => {
                (ago, next_unit) = (true, None);
                continue;
            }
            Token::Word(word) => {
                next_unit = Some(Unit::parse(word).ok_or(Fault::Syntax)?);
                continue;
            }
            Token::Signed { negative, body } => (negative, body),
            Token::Number(body) | Token::Clock(body) | Token::Joined(body) => (all_negative, body),
        };
        let sign = if negative { -1 } else { 1 };
        let units = if body.contains(':') {
            let (hours, micros) = tokens::clock(body, ty.is_minute_to_second())?;
            total.micros += sign * (i128::from(hours) * i128::from(MICROS_PER_HOUR) + i128::from(micros));
            total.check()?;
            next_unit = Some(Unit::Day);
            HOUR_AND_BELOW
        } else if let Some((years, months)) = body.split_once('-') {
            let (years, months @ ..12) = (tokens::integer(years)?, tokens::integer(months)?) else {
                return Err(Fault::FieldRange);
            };
            total.add(
                Quantity { whole: sign * (i128::from(years) * 12 + i128::from(months)), fraction: 0.0 },
                Unit::Month,
            )?;
            next_unit = Some(Unit::Month);
            1 << Unit::Month as u16
        } else {
            let (quantity, unit) = (Quantity::parse(negative, body)?, next_unit.ok_or(Fault::Syntax)?);
            total.add(quantity, unit)?;
            next_unit = Some(if unit == Unit::Hour { Unit::Day } else { unit });
            if unit == Unit::Second && quantity.fraction != 0.0 { SECOND_AND_BELOW } else { 1 << unit as u16 }
        };
        if units_seen & units != 0 {
            return Err(Fault::Syntax);
        }
        units_seen |= units;
    }
    if ago {
        total =
            Total { years: -total.years, months: -total.months, days: -total.days, micros: -total.micros };
        total.check()?;
    }
    if units_seen == 0 { Err(Fault::Syntax) } else { Ok(total) }
}

/// Reads what follows the `P`.
fn read_iso(input: &str) -> Parsed<Total> {
    if input.is_empty() {
        return Err(Fault::Syntax);
    }
    let (date, time) = input.split_once('T').unwrap_or((input, ""));
    let mut total = Total::default();
    let date_units = [('Y', Unit::Year), ('M', Unit::Month), ('D', Unit::Day), ('W', Unit::Week)];
    read_iso_half(date, &date_units, ('-', 4), &mut total)?;
    read_iso_half(
        time,
        &[('H', Unit::Hour), ('M', Unit::Minute), ('S', Unit::Second)],
        (':', 2),
        &mut total,
    )?;
    Ok(total)
}

/// Reads `1Y2M3D`, `0001-02-03` or `00010203`; or the same three spellings of a time.
fn read_iso_half(
    half: &str,
    units: &[(char, Unit)],
    (separator, first_width): (char, usize),
    total: &mut Total,
) -> Parsed<()> {
    let mut add = |number: &str, unit| {
        let (negative, number) = text::split_sign(number);
        total.add(Quantity::parse(negative, number)?, unit)
    };
    if half.is_empty() || half.ends_with(|last: char| last.is_ascii_uppercase()) {
        return half.split_inclusive(|letter: char| letter.is_ascii_uppercase()).try_for_each(|field| {
            let (letter, unit) =
                units.iter().find(|(letter, _)| field.ends_with(*letter)).ok_or(Fault::Syntax)?;
            add(field.trim_end_matches(*letter), *unit)
        });
    }
    let fields: Vec<_> = match text::is_digits(half) && half.len() == first_width + 4 {
        true => vec![&half[..first_width], &half[first_width..first_width + 2], &half[first_width + 2..]],
        false => half.splitn(3, separator).collect(),
    };
    fields.into_iter().zip(units).try_for_each(|(field, (_, unit))| add(field, *unit))
}
