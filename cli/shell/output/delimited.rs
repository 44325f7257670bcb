//! Values with separators between them: unaligned, CSV, and CSV for spreadsheets.

use std::borrow::Cow;
use std::io::{self, Write};

use super::{Format, Style, Table};
use crate::connection::Kind;

/// A spreadsheet rounds a number to this many digits.
const SPREADSHEET_DIGITS: usize = 15;
/// The longest string that a formula may hold is 255 UTF-16 units.
const FORMULA_CHARACTERS: usize = 120;

pub fn write_unaligned(table: &Table, style: &Style, out: &mut impl Write) -> io::Result<()> {
    let mut is_first = true;
    let mut record = |text: &str| {
        let separator = if std::mem::take(&mut is_first) { "" } else { &style.record_separator };
        write!(out, "{separator}{text}")
    };
    let (title, separator) = (table.shown_title(style), &style.field_separator);
    title.map(&mut record).transpose()?;
    let rows = table.rows.iter().filter(|row| !row.is_empty());
    if style.is_expanded() {
        for (index, row) in rows.enumerate() {
            if index > 0 || title.is_some() {
                record("")?;
            }
            let mut fields = table.names().zip(row);
            fields
                .try_for_each(|(name, value)| record(&format!("{name}{separator}{}", style.cell(value))))?;
        }
    } else {
        if !style.tuples_only {
            record(&table.names().collect::<Vec<_>>().join(separator))?;
        }
        for row in rows {
            record(&row.iter().map(|value| style.cell(value)).collect::<Vec<_>>().join(separator))?;
        }
    }
    table.shown_footers(style, !style.is_expanded()).iter().try_for_each(|footer| record(footer))?;
    // The last line ends as a line does, unless the reader expects zero bytes.
    if is_first { Ok(()) } else { out.write_all(if style.record_separator == "\0" { b"\0" } else { b"\n" }) }
}

pub fn write_csv(table: &Table, style: &Style, out: &mut impl Write) -> io::Result<()> {
    let is_for_spreadsheet = style.format == Format::Spreadsheet;
    if is_for_spreadsheet {
        // Without the mark, Excel reads the file in the system's code page.
        out.write_all("\u{feff}".as_bytes())?;
    }
    let mut record = |fields: &mut dyn Iterator<Item = (Option<&str>, Kind)>| {
        for (index, (value, kind)) in fields.enumerate() {
            if index > 0 {
                write!(out, "{}", style.csv_separator)?;
            }
            let field = match value {
                Some(text) if is_for_spreadsheet => spreadsheet_field(text, kind, style.csv_separator),
                _ => csv_field(value.unwrap_or(&style.null), style.csv_separator),
            };
            out.write_all(field.as_bytes())?;
        }
        out.write_all(b"\n")
    };
    if !style.tuples_only && !style.is_expanded() {
        record(&mut table.names().map(|name| (Some(name), Kind::Text)))?;
    }
    for row in table.rows.iter().filter(|row| !row.is_empty()) {
        let mut values =
            row.iter().zip(&table.columns).map(|(value, column)| (value.as_deref(), column.kind()));
        if style.is_expanded() {
            let mut fields = table.names().zip(values);
            fields
                .try_for_each(|(name, value)| record(&mut [(Some(name), Kind::Text), value].into_iter()))?;
        } else {
            record(&mut values)?;
        }
    }
    Ok(())
}

fn csv_field(text: &str, separator: char) -> Cow<'_, str> {
    // Unquoted, `\.` would end the data for COPY.
    let needs_quotes =
        text.contains([separator, '"', '\r', '\n']) || text == "\\." || "\\.".contains(separator);
    if needs_quotes { quoted(text).into() } else { text.into() }
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('"', "\"\""))
}

/// A spreadsheet converts whatever looks like a number, a date or a formula, quoted or not. But it leaves alone the
/// result of a formula, so such text is written as one: `="007"`.
fn spreadsheet_field(text: &str, kind: Kind, separator: char) -> Cow<'_, str> {
    let is_safe = match kind {
        Kind::Number => {
            let digits = text.trim_start_matches(['-', '0', '.']).bytes().filter(u8::is_ascii_digit).count();
            digits <= SPREADSHEET_DIGITS && !text.ends_with("Infinity")
        }
        Kind::Moment => !text.starts_with('-'),
        Kind::Boolean => return if text == "t" { "TRUE" } else { "FALSE" }.into(),
        Kind::Json | Kind::Text => {
            // With a digit, even SEPT2 and USD 5 are converted.
            let is_word =
                text.chars().next().is_none_or(char::is_alphabetic) && !text.contains(char::is_numeric);
            let is_sentence = text.starts_with(char::is_alphabetic) && text.chars().count() > 40;
            if is_sentence || (is_word && !["true", "false"].contains(&&*text.trim().to_ascii_lowercase())) {
                // Always in quotes, in case the spreadsheet expects another separator and splits the text there.
                return quoted(text).into();
            }
            false
        }
    };
    if is_safe {
        return csv_field(text, separator);
    }
    let characters: Vec<_> = text.chars().collect();
    let pieces: Vec<_> =
        characters.chunks(FORMULA_CHARACTERS).map(|piece| quoted(&String::from_iter(piece))).collect();
    quoted(&format!("={}", pieces.join("&"))).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spreadsheet_is_given_nothing_to_convert_or_to_run() {
        for (text, kind, field) in [
            ("007", Kind::Text, r#""=""007""""#),
            ("=1+\"", Kind::Text, r#""=""=1+""""""""#),
            ("\t@x", Kind::Text, "\"=\"\"\t@x\"\"\""),
            ("SEPT2", Kind::Text, r#""=""SEPT2""""#),
            ("True", Kind::Text, r#""=""True""""#),
            ("a;=b", Kind::Text, r#""a;=b""#),
            ("-1.50", Kind::Number, "-1.50"),
            ("1234567890123456", Kind::Number, r#""=""1234567890123456""""#),
            ("2025-03-04", Kind::Moment, "2025-03-04"),
        ] {
            assert_eq!(spreadsheet_field(text, kind, ','), field);
        }
    }
}
