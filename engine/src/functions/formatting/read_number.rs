//! `to_number`. Each cell of the template takes one character of the input, and the digits, sign and point
//! that turn up among those make the number.

use super::template::{self, Piece};
use crate::error::Result;
use crate::types::numeric::Rounding;
use crate::types::{Numeric, Type, Value, text};

#[derive(Default)]
struct Reading<'a> {
    rest: &'a str,
    negative: Option<bool>,
    digits: String,
    has_brackets: bool,
    /// How many more digits the template has room for after the point.
    fraction_cells: usize,
}

pub(super) fn read(input: &str, template: &str) -> Result<Value> {
    let pieces = template::for_number(template)?;
    let names: Vec<_> = pieces
        .iter()
        .map(|piece| if let Piece::Keyword(keyword) = piece { keyword.name } else { "" })
        .collect();
    let cells_after = |marks: &[&str]| {
        names
            .iter()
            .skip_while(|name| !marks.contains(name))
            .filter(|name| matches!(**name, "9" | "0"))
            .count()
    };
    let (fraction_cells, has_brackets) = (cells_after(&[".", "D"]), names.contains(&"PR"));
    let mut reading = Reading { rest: input, has_brackets, fraction_cells, ..Reading::default() };
    let has_point = names.iter().any(|name| matches!(*name, "." | "D"));
    for name in &names {
        match *name {
            "9" | "0" | "." | "D" => reading.cell(has_point),
            "," | "G" => _ = reading.take(|next| next == ','),
            "S" | "MI" | "PL" | "SG" => reading.sign().unwrap_or_else(|| reading.skip_noise(1)),
            "TH" => reading.skip_noise(2),
            "L" => reading.skip_noise(1),
            "RN" | "EEEE" => return Err(crate::Error::unsupported(format_args!("\"{name}\" in input"))),
            "" => _ = reading.take(|_| true),
            _ => {}
        }
    }
    if template.is_empty() {
        return Ok(Value::Null);
    }
    let sign = if reading.negative == Some(true) { '-' } else { ' ' };
    let number = text::parse(Type::Numeric, &format!("{sign}{}", reading.digits), &Default::default())?;
    Ok(match cells_after(&["V"]).min(1000) as i32 {
        0 => number,
        shift => {
            let shifted = number.as_numeric()?.multiply(&Numeric::from_wide(1, shift)?)?;
            shifted.round(shift.max(16), Rounding::Nearest)?.into()
        }
    })
}

impl Reading<'_> {
    fn take(&mut self, wanted: impl Fn(char) -> bool) -> Option<char> {
        let next = self.rest.chars().next().filter(|next| wanted(*next))?;
        self.rest = &self.rest[next.len_utf8()..];
        Some(next)
    }

    fn sign(&mut self) -> Option<()> {
        let has_brackets = self.has_brackets;
        let sign = self.take(|next| matches!(next, '-' | '+') || (has_brackets && next == '<'))?;
        self.negative.get_or_insert(sign != '+');
        Some(())
    }

    /// Passes over characters that cannot be part of a number.
    fn skip_noise(&mut self, count: usize) {
        (0..count).for_each(|_| _ = self.take(|next| !next.is_ascii_digit() && !".,+-".contains(next)));
    }

    fn cell(&mut self, has_point: bool) {
        self.take(|next| next == ' ');
        if matches!(self.digits.as_str(), "" | ".") {
            self.sign();
        }
        let in_fraction = self.digits.contains('.');
        match self.take(|_| true) {
            Some(digit @ '0'..='9') if !in_fraction || self.fraction_cells > 0 => {
                self.fraction_cells -= usize::from(in_fraction);
                self.digits.push(digit);
            }
            Some('.') if has_point && !in_fraction => self.digits.push('.'),
            Some(sign @ ('-' | '+')) => _ = self.negative.get_or_insert(sign == '-'),
            _ => {}
        }
    }
}
