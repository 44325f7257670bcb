//! `to_char` for numbers.
//!
//! Each `9`, `0` and decimal point in the template is a cell. The number is rounded and laid into the
//! cells, and unless the template places the sign itself, it floats just left of the first digit shown.

use super::template::{self, Case, Keyword, Piece};
use super::{ordinal_suffix, roman};
use crate::error::{Error, Result};
use crate::types::float::{FLOAT4_DIGITS, FLOAT8_DIGITS};
use crate::types::numeric::Rounding;
use crate::types::{Numeric, Value};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Sign {
    /// A minus or a space, before the digits.
    #[default]
    Plain,
    /// `S`: a minus or a plus, against the digits.
    Leading,
    Trailing,
    /// `PR`: angle brackets.
    Brackets,
    /// `MI` or `SG`, wherever it stands.
    Placed,
}

#[derive(Default)]
struct Layout {
    whole_cells: usize,
    fraction_cells: usize,
    has_point: bool,
    /// The first cell that shows a leading zero.
    first_zero: Option<usize>,
    /// The fraction digits that stay even under `FM`.
    kept_fraction: usize,
    /// The cells after `V`, each of which multiplies the number by ten.
    shift: Option<usize>,
    sign: Sign,
    compact: bool,
    scientific: bool,
    roman: Option<Case>,
}

impl Layout {
    fn new(pieces: &[Piece]) -> Result<Self> {
        let mut layout = Self::default();
        for piece in pieces {
            if let Piece::Keyword(keyword) = piece {
                layout.add(*keyword)?;
            }
        }
        Ok(layout)
    }

    fn add(&mut self, Keyword { name, case, .. }: Keyword) -> Result<()> {
        match name {
            _ if self.scientific => return Err(Error::syntax("\"EEEE\" must be the last pattern used")),
            "9" | "0" if self.sign == Sign::Brackets => {
                return Err(Error::syntax(format!("\"{name}\" must be ahead of \"PR\"")));
            }
            "9" | "0" => self.add_digit(name == "0"),
            "." | "D" if self.has_point => return Err(Error::syntax("multiple decimal points")),
            "." | "D" => self.has_point = true,
            "V" => self.shift = Some(0),
            "S" | "PR" | "MI" | "SG"
                if self.sign != Sign::Plain && (self.sign != Sign::Placed || name.len() == 1) =>
            {
                return Err(Error::syntax("cannot use \"S\" or \"PR\" together with another sign"));
            }
            "S" => self.sign = Sign::Trailing,
            "PR" => self.sign = Sign::Brackets,
            "MI" | "SG" => self.sign = Sign::Placed,
            "FM" => self.compact = true,
            "RN" => self.roman = Some(case),
            "EEEE"
                if self.compact
                    || self.sign != Sign::Plain
                    || self.shift.is_some()
                    || self.roman.is_some() =>
            {
                return Err(Error::syntax("\"EEEE\" is incompatible with other formats"));
            }
            "EEEE" => self.scientific = true,
            _ => {}
        }
        if self.has_point && self.shift.is_some() {
            return Err(Error::syntax("cannot use \"V\" and decimal point together"));
        }
        Ok(())
    }

    fn add_digit(&mut self, is_zero: bool) {
        if self.has_point {
            self.fraction_cells += 1;
            self.kept_fraction = if is_zero { self.fraction_cells } else { self.kept_fraction };
            return;
        }
        self.first_zero = self.first_zero.or(is_zero.then_some(self.whole_cells));
        self.whole_cells += 1;
        self.shift = self.shift.map(|shift| shift + 1);
        if self.sign == Sign::Trailing {
            self.sign = Sign::Leading;
        }
    }

    /// The number's sign and rounded digits. A float shows no more digits than it reliably has.
    fn round(&self, value: &Value) -> Result<(bool, String)> {
        let shift = self.shift.unwrap_or(0) as i32;
        let float = |number: f64, reliable_digits: usize| {
            let number = number * 10f64.powi(shift);
            let spare = reliable_digits.saturating_sub(format!("{:.0}", number.abs()).len());
            format!("{number:.*}", self.fraction_cells.min(spare)).replace("inf", "Infinity")
        };
        let text = match value {
            Value::Float4(number) => float((*number).into(), FLOAT4_DIGITS),
            Value::Float8(number) => float(*number, FLOAT8_DIGITS),
            _ => {
                let shifted = exact(value)?.multiply(&Numeric::from_wide(1, -shift)?)?;
                shifted.round(self.fraction_cells as i32, Rounding::Nearest)?.to_string()
            }
        };
        Ok((text.starts_with('-'), text.trim_start_matches('-').to_owned()))
    }

    /// What each cell shows, if anything. A number too wide for the cells shows as `#`.
    fn cells(&self, digits: &str) -> Vec<Option<char>> {
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        let point = self.has_point.then_some(Some('.'));
        let Some(spare) = self.whole_cells.checked_sub(whole.len()) else {
            let hashes = |count| std::iter::repeat_n(Some('#'), count);
            return hashes(self.whole_cells)
                .chain(point)
                .chain(hashes(if whole.starts_with(['I', 'N']) {
                    self.fraction_cells
                } else {
                    fraction.len()
                }))
                .collect();
        };
        let shown = if self.compact {
            fraction.trim_end_matches('0').len().max(self.kept_fraction)
        } else {
            usize::MAX
        };
        let fraction = &fraction[..shown.min(fraction.len())];
        let hides_zero = whole == "0" && self.first_zero.is_none() && !fraction.is_empty();
        let padding =
            (0..spare).map(|cell| self.first_zero.is_some_and(|first| first <= cell).then_some('0'));
        let whole = whole.chars().map(|digit| (!hides_zero).then_some(digit));
        // Only a fraction that was trimmed away leaves its point behind.
        let point = point.filter(|_| digits.contains('.'));
        padding.chain(whole).chain(point).chain(fraction.chars().map(Some)).collect()
    }

    /// What goes directly before and after the digits.
    fn signs(&self, negative: bool) -> (&'static str, &'static str) {
        let explicit = if negative { "-" } else { "+" };
        match self.sign {
            Sign::Leading => (explicit, ""),
            Sign::Trailing => ("", explicit),
            Sign::Plain if negative => ("-", ""),
            Sign::Brackets if negative => ("<", ">"),
            Sign::Plain if !self.compact => (" ", ""),
            Sign::Brackets if !self.compact => (" ", " "),
            _ => ("", ""),
        }
    }
}

fn exact(value: &Value) -> Result<Numeric> {
    match value {
        Value::Int(integer) => Ok((*integer).into()),
        Value::Float4(number) => Numeric::from_float((*number).into(), FLOAT8_DIGITS + 2),
        Value::Float8(number) => Numeric::from_float(*number, FLOAT8_DIGITS + 2),
        _ => value.as_numeric().cloned(),
    }
}

pub(super) fn write(value: &Value, template: &str) -> Result<String> {
    let pieces = template::for_number(template)?;
    let layout = Layout::new(&pieces)?;
    if layout.scientific {
        return scientific(&exact(value)?, &layout);
    }
    if let Some(case) = layout.roman {
        let number = exact(value)?.to_integer().filter(|number| (1..4000).contains(number));
        let numeral = case.apply(&number.map_or_else(|| "#".repeat(15), roman));
        return Ok(if layout.compact { numeral } else { format!("{numeral:>15}") });
    }
    let (negative, digits) = layout.round(value)?;
    let cells = layout.cells(&digits);
    let (first, (before, after)) = (cells.iter().position(Option::is_some), layout.signs(negative));
    let blank = if layout.compact { "" } else { " " };
    let (mut out, mut cell) = (String::new(), 0);
    for piece in pieces {
        let Keyword { name, case, .. } = match piece {
            Piece::Keyword(keyword) => keyword,
            Piece::Literal { character, .. } => {
                out.push(character);
                continue;
            }
        };
        match name {
            "9" | "0" | "." | "D" if cell < cells.len() => {
                out.push_str(if Some(cell) == first { before } else { "" });
                out.extend(cells[cell].or(blank.chars().next()));
                cell += 1;
                out.push_str(if cell == cells.len() { after } else { "" });
            }
            "," | "G" => out.push_str(if first.is_some_and(|first| first < cell) { "," } else { blank }),
            "L" => out.push(' '),
            "MI" => out.push_str(if negative { "-" } else { blank }),
            "PL" => out.push_str(if negative { blank } else { "+" }),
            "SG" => out.push(if negative { '-' } else { '+' }),
            "TH" if !negative && !layout.has_point && digits.len() <= layout.whole_cells => {
                out.push_str(&case.apply(ordinal_suffix(&digits)));
            }
            _ => {}
        }
    }
    Ok(out)
}

fn scientific(number: &Numeric, layout: &Layout) -> Result<String> {
    let Some(digits) = number.digits() else {
        return Ok(format!(" {}.{}", "#".repeat(layout.whole_cells), "#".repeat(layout.fraction_cells + 4)));
    };
    let power = Numeric::from_wide(1, -digits.exponent())?;
    let mantissa = number.divide_to(&power, layout.fraction_cells as i32, Rounding::Nearest)?;
    Ok(format!("{}{mantissa}e{:+03}", if digits.negative { "" } else { " " }, digits.exponent()))
}
