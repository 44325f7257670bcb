//! COPY's options, checked against each other.

use crate::error::{Error, Result, SqlState};
use crate::parse::{NamedOption, OptionValue};
use crate::session::settings::is_utf8;
use crate::types::text::parse_bool;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    Text,
    Csv,
    Binary,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Header {
    Absent,
    Present,
    /// Present, and must name the columns that are being copied.
    Matched,
}

#[derive(Debug)]
pub struct Options {
    pub style: Style,
    pub header: Header,
    pub delimiter: u8,
    pub quote: u8,
    pub escape: u8,
    pub null: String,
    /// The options that pick columns, such as `force_quote`.
    column_lists: Vec<NamedOption>,
}

const NAMES: [&str; 11] = [
    "format",
    "freeze",
    "delimiter",
    "null",
    "header",
    "quote",
    "escape",
    "force_quote",
    "force_not_null",
    "force_null",
    "encoding",
];

/// PostgreSQL gives most combinations that make no sense this code.
fn refused<T>(message: impl Into<String>) -> Result<T> {
    Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message))
}

impl Options {
    pub fn new(given: &[NamedOption], inward: bool) -> Result<Options> {
        for (count, NamedOption { name, value: _, position }) in given.iter().enumerate() {
            if !NAMES.contains(&name.as_str()) {
                return Err(Error::syntax(format!("option \"{name}\" not recognized")).at(*position));
            } else if given[..count].iter().any(|earlier| earlier.name == *name) {
                return Err(Error::syntax("conflicting or redundant options").at(*position));
            }
        }
        let find = |name: &str| given.iter().find(|option| option.name == name);
        let text = |name: &str| match find(name).map(|option| &option.value) {
            None => Ok(None),
            Some(OptionValue::Text(value)) => Ok(Some(value.as_str())),
            Some(_) => Err(Error::syntax(format!("{name} requires a parameter"))),
        };
        let style = match text("format")? {
            None | Some("text") => Style::Text,
            Some("csv") => Style::Csv,
            Some("binary") => Style::Binary,
            Some(other) => {
                let error = Error::invalid_parameter(format!("COPY format \"{other}\" not recognized"));
                return Err(error.at(find("format").map(|option| option.position)));
            }
        };
        if let Some(encoding) = text("encoding")?.filter(|encoding| !is_utf8(encoding)) {
            return Err(Error::unsupported(format_args!("COPY in the encoding \"{encoding}\"")));
        }
        given.iter().try_for_each(|option| check_applies(option, style, inward))?;
        let character = |name: &str, default: u8| match text(name)?.map(str::as_bytes) {
            None => Ok(default),
            Some([byte]) => Ok(*byte),
            Some(_) => refused(format!("COPY {name} must be a single one-byte character")),
        };
        let quote = character("quote", b'"')?;
        let options = Options {
            style,
            header: header(find("header"), style, inward)?,
            delimiter: character("delimiter", if style == Style::Csv { b',' } else { b'\t' })?,
            quote,
            escape: character("escape", quote)?,
            null: text("null")?.unwrap_or(if style == Style::Csv { "" } else { "\\N" }).to_owned(),
            column_lists: given.iter().filter(|option| option.name.starts_with("force_")).cloned().collect(),
        };
        options.check_unambiguous().map(|()| options)
    }

    fn check_unambiguous(&self) -> Result<()> {
        let (delimiter, is_csv) = (char::from(self.delimiter), self.style == Style::Csv);
        let invalid = |message: &str| Err(Error::invalid_parameter(message));
        if matches!(delimiter, '\r' | '\n') {
            invalid("COPY delimiter cannot be newline or carriage return")
        } else if self.null.contains(['\r', '\n']) {
            invalid("COPY null representation cannot use newline or carriage return")
        } else if !is_csv && matches!(delimiter, '\\' | '.' | 'a'..='z' | '0'..='9') {
            invalid(&format!("COPY delimiter cannot be \"{delimiter}\""))
        } else if is_csv && self.delimiter == self.quote {
            invalid("COPY delimiter and quote must be different")
        } else if self.null.contains(delimiter) {
            refused("COPY delimiter must not appear in the NULL specification")
        } else if is_csv && self.null.contains(char::from(self.quote)) {
            refused("CSV quote character must not appear in the NULL specification")
        } else {
            Ok(())
        }
    }

    /// For each of the columns being copied, whether an option such as `force_quote` picks it.
    pub fn picked(&self, option: &str, columns: &[&str]) -> Result<Vec<bool>> {
        match self.column_lists.iter().find(|given| given.name == option).map(|given| &given.value) {
            None => Ok(vec![false; columns.len()]),
            Some(OptionValue::All) if option == "force_quote" => Ok(vec![true; columns.len()]),
            Some(OptionValue::Columns(names)) => match names
                .iter()
                .find(|name| !columns.contains(&name.as_str()))
            {
                None => Ok(columns.iter().map(|column| names.iter().any(|name| name == column)).collect()),
                Some(name) => {
                    let message =
                        format!("{} column \"{name}\" not referenced by COPY", option.to_uppercase());
                    Err(Error::new(SqlState::INVALID_COLUMN_REFERENCE, message))
                }
            },
            Some(_) => Err(Error::invalid_parameter(format!(
                "argument to option \"{option}\" must be a list of column names"
            ))),
        }
    }
}

fn check_applies(option: &NamedOption, style: Style, inward: bool) -> Result<()> {
    let words = option.name.replace('_', " ");
    match option.name.as_str() {
        name @ ("delimiter" | "null") if style == Style::Binary => {
            Err(Error::syntax(format!("cannot specify {} in BINARY mode", name.to_uppercase())))
        }
        "quote" | "escape" | "force_quote" | "force_not_null" | "force_null" if style != Style::Csv => {
            refused(format!("COPY {words} available only in CSV mode"))
        }
        "force_quote" if inward => refused("COPY force quote only available using COPY TO"),
        "force_not_null" | "force_null" if !inward => {
            refused(format!("COPY {words} only available using COPY FROM"))
        }
        _ => Ok(()),
    }
}

fn header(option: Option<&NamedOption>, style: Style, inward: bool) -> Result<Header> {
    let header = match option.map(|option| &option.value) {
        None => Header::Absent,
        Some(OptionValue::Absent) => Header::Present,
        Some(OptionValue::Text(value)) if value.eq_ignore_ascii_case("match") => Header::Matched,
        Some(OptionValue::Text(value)) if let Some(is_present) = parse_bool(value) => {
            if is_present {
                Header::Present
            } else {
                Header::Absent
            }
        }
        Some(_) => return Err(Error::syntax("header requires a Boolean value or \"match\"")),
    };
    match header {
        Header::Matched if !inward => refused("cannot use \"match\" with HEADER in COPY TO"),
        Header::Present | Header::Matched if style == Style::Binary => {
            refused("cannot specify HEADER in BINARY mode")
        }
        _ => Ok(header),
    }
}
