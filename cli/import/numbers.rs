//! Numbers as people write them, rewritten as SQL reads them. No digit is ever lost, as nothing is computed.

/// What stands before the fraction. The other of the two may group thousands.
#[derive(Clone, Copy, PartialEq)]
pub enum Mark {
    Point,
    Comma,
}

impl Mark {
    pub const ALL: [Mark; 2] = [Mark::Point, Mark::Comma];

    pub fn option(self) -> &'static str {
        if self == Mark::Point { "point" } else { "comma" }
    }
}

const NO_BREAK_SPACES: [char; 3] = ['\u{a0}', '\u{202f}', '\u{2009}'];

#[derive(Default)]
pub struct Number {
    pub text: String,
    /// It has neither a fraction nor an exponent.
    pub is_whole: bool,
    /// As in `007`, which is a code. As a number it would lose them.
    pub has_leading_zeros: bool,
    /// It may as well be a code or a telephone number, as `+4912345`, `(030)`, `555 123 456` and `12E4` may.
    pub is_doubtful: bool,
}

impl Number {
    /// For a column of integers: `12.0` is 12. A real fraction stays, for the server to refuse.
    pub fn as_integer(&self) -> &str {
        match self.text.split_once('.') {
            Some((whole, fraction)) if !whole.is_empty() && fraction.bytes().all(|digit| digit == b'0') => {
                whole
            }
            _ => &self.text,
        }
    }
}

pub fn parse(text: &str, mark: Mark) -> Option<Number> {
    if text.starts_with(char::is_alphabetic) || text.ends_with(char::is_alphabetic) {
        let word = text.trim_start_matches(['-', '+']);
        let is_special = ["nan", "inf", "infinity"].iter().any(|special| word.eq_ignore_ascii_case(special));
        return is_special.then(|| Number { text: text.to_owned(), is_doubtful: true, ..Number::default() });
    }
    let narrowed: String;
    let text = if text.is_ascii() {
        text
    } else {
        narrowed = text.chars().map(narrow).collect();
        &narrowed
    };
    let bracketed = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    let (sign, body, has_odd_sign) =
        match (text.strip_prefix('-'), text.strip_prefix('+'), bracketed.or(text.strip_suffix('-'))) {
            (Some(body), ..) => ("-", body, false),
            (_, Some(body), _) => ("", body, true),
            (.., Some(body)) => ("-", body, true),
            _ => ("", text, false),
        };
    let (mantissa, exponent) =
        body.split_once(['e', 'E']).map_or((body, None), |(mantissa, exponent)| (mantissa, Some(exponent)));
    let (point, other) = if mark == Mark::Point { ('.', ',') } else { (',', '.') };
    let (grouped, fraction) =
        mantissa.split_once(point).map_or((mantissa, None), |(whole, fraction)| (whole, Some(fraction)));
    let separator = grouped.chars().find(|character| !character.is_ascii_digit());
    let whole = match separator {
        None => grouped.to_owned(),
        Some(separator)
            if [other, ' ', '\'', '’'].contains(&separator) || NO_BREAK_SPACES.contains(&separator) =>
        {
            ungrouped(grouped, separator)?
        }
        Some(_) => return None,
    };
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let is_exponent =
        |text: &str| text.len() <= 4 && is_digits(text.strip_prefix(['+', '-']).unwrap_or(text));
    if !fraction.map_or(!whole.is_empty(), is_digits) || !exponent.is_none_or(is_exponent) {
        return None;
    }
    let is_address = grouped.matches('.').count() == 3;
    let is_code = exponent.is_some_and(is_digits) || separator == Some(' ') || is_address || has_odd_sign;
    Some(Number {
        text: [
            sign,
            &whole,
            fraction.map_or("", |_| "."),
            fraction.unwrap_or(""),
            exponent.map_or("", |_| "e"),
            exponent.unwrap_or(""),
        ]
        .concat(),
        is_whole: fraction.is_none() && exponent.is_none(),
        has_leading_zeros: whole.len() > 1 && whole.starts_with('0'),
        is_doubtful: is_code && fraction.is_none(),
    })
}

/// Groups are of three digits, or in India of two but for the last.
fn ungrouped(text: &str, separator: char) -> Option<String> {
    let groups: Vec<_> = text.split(separator).collect();
    let [first, middle @ .., last] = &groups[..] else { return None };
    let are_of = |size| middle.iter().all(|group| group.len() == size);
    let is_grouped = (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && last.len() == 3
        && (are_of(3) || (separator == ',' && are_of(2)));
    Some(groups.concat()).filter(|digits| is_grouped && digits.bytes().all(|byte| byte.is_ascii_digit()))
}

/// The ASCII character that a full-width or typographic one stands for.
fn narrow(character: char) -> char {
    match character {
        '\u{2212}' | '\u{2013}' => '-',
        '\u{ff08}'..='\u{ff19}' => char::from((u32::from(character) - 0xfee0) as u8),
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_is_read_by_the_marks_that_allow_it() {
        for (text, by_point, by_comma) in [
            ("12", "12", "12"),
            ("1,234", "1234", "1.234"),
            ("0,234", "", "0.234"),
            ("1234.567", "1234.567", ""),
            ("12,34,567.5", "1234567.5", ""),
            ("1.234,50-", "", "-1234.50"),
            ("1\u{a0}234,5", "", "1234.5"),
            ("(1'234.5)", "-1234.5", ""),
            ("−１２．５", "-12.5", ""),
            ("1,5E-07", "", "1.5e-07"),
            ("1,23,4", "", ""),
            ("1.", "", ""),
            ("-", "", ""),
            ("12 kg", "", ""),
            ("2024-01", "", ""),
        ] {
            let found = Mark::ALL.map(|mark| parse(text, mark).map(|number| number.text).unwrap_or_default());
            assert_eq!(found, [by_point, by_comma], "{text}");
        }
    }
}
