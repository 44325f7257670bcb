//! The options of `\pset`.

use crate::shell::variables::{on_or_off, switch};
use crate::text::suggestion;

pub const OPTION_NAMES: [&str; 17] = [
    "border",
    "columns",
    "csv_fieldsep",
    "expanded",
    "fieldsep",
    "fieldsep_zero",
    "footer",
    "format",
    "linestyle",
    "null",
    "pager",
    "pager_min_lines",
    "recordsep",
    "recordsep_zero",
    "tableattr",
    "title",
    "tuples_only",
];

const FORMATS: [(&str, Format); 6] = [
    ("aligned", Format::Aligned),
    ("csv", Format::Csv),
    ("html", Format::Html),
    ("json", Format::Json),
    ("spreadsheet", Format::Spreadsheet),
    ("unaligned", Format::Unaligned),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Aligned,
    Unaligned,
    Csv,
    Spreadsheet,
    Json,
    Html,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Paging {
    Off,
    On,
    Always,
}

#[derive(Clone)]
pub struct Style {
    pub format: Format,
    /// `None` expands a table only if it is too wide.
    pub expanded: Option<bool>,
    pub tuples_only: bool,
    pub has_footer: bool,
    pub border: usize,
    pub has_unicode_lines: bool,
    pub null: String,
    pub title: Option<String>,
    pub field_separator: String,
    pub record_separator: String,
    pub csv_separator: char,
    pub table_attributes: Option<String>,
    /// The width to fit. 0 stands for the screen's.
    pub columns: usize,
    pub paging: Paging,
    pub pager_min_lines: usize,
}

impl Default for Style {
    fn default() -> Style {
        Style {
            format: Format::Aligned,
            expanded: Some(false),
            tuples_only: false,
            has_footer: true,
            border: 1,
            has_unicode_lines: false,
            null: String::new(),
            title: None,
            field_separator: "|".to_owned(),
            record_separator: "\n".to_owned(),
            csv_separator: ',',
            table_attributes: None,
            columns: 0,
            paging: Paging::On,
            pager_min_lines: 0,
        }
    }
}

impl Style {
    /// With no value, a switch flips, a title is removed, and anything else stays as it is.
    pub fn set(&mut self, name: &str, value: Option<&str>) -> Result<(), String> {
        let flipped = |now: bool| value.map_or(Ok(!now), switch);
        let number = |text: &str| text.parse().map_err(|_| format!("{name} must be a whole number"));
        match (name, value) {
            ("expanded" | "x", Some("auto")) => self.expanded = None,
            ("expanded" | "x", _) => self.expanded = Some(flipped(self.expanded != Some(false))?),
            ("tuples_only" | "t", _) => self.tuples_only = flipped(self.tuples_only)?,
            ("footer", _) => self.has_footer = flipped(self.has_footer)?,
            ("pager", Some("always")) => self.paging = Paging::Always,
            ("pager", _) => {
                self.paging = if flipped(self.paging != Paging::Off)? { Paging::On } else { Paging::Off }
            }
            ("title" | "C", _) => self.title = value.map(str::to_owned),
            ("tableattr" | "T", _) => self.table_attributes = value.map(str::to_owned),
            ("fieldsep_zero", _) => self.field_separator = "\0".to_owned(),
            ("recordsep_zero", _) => self.record_separator = "\0".to_owned(),
            ("format", Some(word)) => self.format = choose(name, word, &FORMATS)?,
            ("linestyle", Some(word)) => {
                self.has_unicode_lines = choose(name, word, &[("ascii", false), ("unicode", true)])?
            }
            ("border", Some(text)) => self.border = number(text)?,
            ("columns", Some(text)) => self.columns = number(text)?,
            ("pager_min_lines", Some(text)) => self.pager_min_lines = number(text)?,
            ("null", Some(text)) => text.clone_into(&mut self.null),
            ("fieldsep", Some(text)) => text.clone_into(&mut self.field_separator),
            ("recordsep", Some(text)) => text.clone_into(&mut self.record_separator),
            ("csv_fieldsep", Some(text)) => match text.as_bytes() {
                [byte] if !b"\"\r\n".contains(byte) => self.csv_separator = char::from(*byte),
                _ => {
                    return Err(
                        "csv_fieldsep must be one character, and not a double quote or a line end".into()
                    );
                }
            },
            _ if OPTION_NAMES.contains(&name) => {}
            _ => return Err(format!("unknown option: {name}{}", suggestion(name, OPTION_NAMES))),
        }
        Ok(())
    }

    /// An option's value, as `\pset` lists it.
    pub fn value(&self, name: &str) -> String {
        let quoted =
            |text: &str| format!("'{}'", text.replace('\n', "\\n").replace('\'', "\\'").replace('\0', ""));
        match name {
            "border" => self.border.to_string(),
            "columns" => self.columns.to_string(),
            "csv_fieldsep" => quoted(&self.csv_separator.to_string()),
            "expanded" => self.expanded.map_or("auto", on_or_off).to_owned(),
            "fieldsep" => quoted(&self.field_separator),
            "fieldsep_zero" => on_or_off(self.field_separator == "\0").to_owned(),
            "footer" => on_or_off(self.has_footer).to_owned(),
            "format" => {
                FORMATS.iter().filter(|(_, format)| *format == self.format).map(|(name, _)| *name).collect()
            }
            "linestyle" => if self.has_unicode_lines { "unicode" } else { "ascii" }.to_owned(),
            "null" => quoted(&self.null),
            "pager" => (self.paging as u8).to_string(),
            "pager_min_lines" => self.pager_min_lines.to_string(),
            "recordsep" => quoted(&self.record_separator),
            "recordsep_zero" => on_or_off(self.record_separator == "\0").to_owned(),
            "tableattr" => self.table_attributes.as_deref().map(quoted).unwrap_or_default(),
            "title" => self.title.as_deref().map(quoted).unwrap_or_default(),
            _ => on_or_off(self.tuples_only).to_owned(),
        }
    }

    /// An option's value in a sentence, which is psql's.
    pub fn describe(&self, name: &str) -> String {
        let separator = |text: &str| match text {
            "\0" => "zero byte".to_owned(),
            "\n" => "<newline>".to_owned(),
            _ => format!("\"{text}\""),
        };
        let optional =
            |text: &Option<String>| text.as_ref().map_or("unset".to_owned(), |text| format!("\"{text}\""));
        match name {
            "border" => format!("Border style is {}.", self.border),
            "columns" if self.columns == 0 => "Target width is unset.".to_owned(),
            "columns" => format!("Target width is {}.", self.columns),
            "csv_fieldsep" => format!("Field separator for CSV is \"{}\".", self.csv_separator),
            "expanded" | "x" => {
                format!("Expanded display is {}.", self.expanded.map_or("used automatically", on_or_off))
            }
            "fieldsep" | "fieldsep_zero" => {
                format!("Field separator is {}.", separator(&self.field_separator))
            }
            "footer" => format!("Default footer is {}.", self.value(name)),
            "format" => format!("Output format is {}.", self.value(name)),
            "linestyle" => format!("Line style is {}.", self.value(name)),
            "null" => format!("Null display is \"{}\".", self.null),
            "pager" if self.paging == Paging::On => "Pager is used for long output.".to_owned(),
            "pager" if self.paging == Paging::Always => "Pager is always used.".to_owned(),
            "pager" => "Pager usage is off.".to_owned(),
            "pager_min_lines" => format!("Pager won't be used for less than {} lines.", self.pager_min_lines),
            "recordsep" | "recordsep_zero" => {
                format!("Record separator is {}.", separator(&self.record_separator))
            }
            "tableattr" | "T" => format!("Table attributes are {}.", optional(&self.table_attributes)),
            "title" | "C" => format!("Title is {}.", optional(&self.title)),
            _ => format!("Tuples only is {}.", on_or_off(self.tuples_only)),
        }
    }

    pub fn is_expanded(&self) -> bool {
        self.expanded == Some(true)
    }

    pub fn cell<'a>(&'a self, value: &'a Option<String>) -> &'a str {
        value.as_deref().unwrap_or(&self.null)
    }
}

/// The choice that `word` is the start of.
fn choose<T: Copy>(option: &str, word: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let found =
        choices.iter().find(|(name, _)| !word.is_empty() && name.starts_with(&word.to_ascii_lowercase()));
    let names = || choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
    found.map(|(_, choice)| *choice).ok_or_else(|| format!("{option} must be one of {}", names()))
}
