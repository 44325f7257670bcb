//! The `NAME=VALUE` options of `\import`, each of which settles what would otherwise be detected.

use std::ops::RangeInclusive;

use super::dates::Order;
use super::names::key;
use super::numbers::Mark;
use crate::text::{self, Encoding, suggestion};

pub const OPTION_NAMES: [&str; 11] = [
    "dates",
    "decimal",
    "delimiter",
    "encoding",
    "header",
    "ignore",
    "null",
    "skip",
    "text",
    "totals",
    "trim",
];

pub struct Options {
    pub encoding: Option<&'static Encoding>,
    pub delimiter: Option<char>,
    /// The line that has the names, or `Some(None)` if none has.
    pub header: Option<Option<u64>>,
    pub decimal: Option<Mark>,
    pub dates: Option<Order>,
    /// Whether a last row that looks like totals is data.
    pub keeps_totals: Option<bool>,
    pub trims: bool,
    nulls: Vec<String>,
    skipped: Vec<RangeInclusive<u64>>,
    /// Columns by their names in the file. `*` is all.
    pub text: Vec<String>,
    pub ignored: Vec<String>,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            encoding: None,
            delimiter: None,
            header: None,
            decimal: None,
            dates: None,
            keeps_totals: None,
            trims: true,
            nulls: Vec::new(),
            skipped: Vec::new(),
            text: Vec::new(),
            ignored: Vec::new(),
        }
    }
}

impl Options {
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        let wrong = |expected: &str| format!("{name}={value}: expected {expected}");
        let list = || value.split(',').map(|item| item.trim().trim_matches('"').to_owned());
        match (&*name.to_ascii_lowercase(), &*value.to_ascii_lowercase()) {
            ("encoding", _) => self.encoding = Some(text::named(value)?),
            ("delimiter", word) => {
                let names =
                    [("tab", '\t'), ("comma", ','), ("semicolon", ';'), ("space", ' '), ("none", '\0')];
                let named = names.iter().find(|(name, _)| *name == word).map(|(_, delimiter)| *delimiter);
                let given = value.parse().ok().filter(|delimiter| !"\"\r\n".contains(*delimiter));
                self.delimiter = Some(named.or(given).ok_or_else(|| wrong("one character, tab or none"))?);
            }
            ("header", "none" | "off" | "false") => self.header = Some(None),
            ("header", line) => {
                let line = line.parse().ok().filter(|line| *line > 0);
                self.header = Some(Some(line.ok_or_else(|| wrong("the number of a line, or none"))?));
            }
            ("decimal", "point" | ".") => self.decimal = Some(Mark::Point),
            ("decimal", "comma" | ",") => self.decimal = Some(Mark::Comma),
            ("decimal", _) => return Err(wrong("point or comma")),
            ("dates", word) => {
                let order =
                    Order::ALL.into_iter().chain([Order::Serial]).find(|order| order.option() == word);
                self.dates = Some(order.ok_or_else(|| wrong("dmy, mdy, ymd or serial"))?);
            }
            ("totals", word @ ("keep" | "skip")) => self.keeps_totals = Some(word == "keep"),
            ("totals", _) => return Err(wrong("keep or skip")),
            ("trim", word @ ("on" | "off")) => self.trims = word == "on",
            ("trim", _) => return Err(wrong("on or off")),
            ("null", _) => self.nulls.push(value.to_owned()),
            ("skip", _) => {
                for item in list() {
                    let (first, last) = item.split_once('-').unwrap_or((&item, &item));
                    let range =
                        first.parse().ok().zip(last.parse().ok()).filter(|(first, last)| first <= last);
                    let (first, last) = range.ok_or_else(|| wrong("numbers of lines, such as 2,10-12"))?;
                    self.skipped.push(first..=last);
                }
            }
            ("text", _) => self.text.extend(list()),
            ("ignore", _) => self.ignored.extend(list()),
            _ => {
                let advice = Some(suggestion(name, OPTION_NAMES)).filter(|advice| !advice.is_empty());
                let advice =
                    advice.unwrap_or_else(|| format!("; the options are {}", OPTION_NAMES.join(", ")));
                return Err(format!("unknown option \"{name}\"{advice}"));
            }
        }
        Ok(())
    }

    pub fn skips(&self, line: u64) -> bool {
        self.skipped.iter().any(|range| range.contains(&line))
    }

    pub fn is_null(&self, text: &str) -> bool {
        self.nulls.iter().any(|null| null == text)
    }
}

/// Whether a list of columns has the one that the file calls `name`.
pub fn lists(list: &[String], name: &str) -> bool {
    list.iter().any(|item| item == "*" || key(item) == key(name))
}
