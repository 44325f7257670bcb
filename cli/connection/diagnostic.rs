//! An error or a notice from the server, laid out as psql does it.

use std::collections::BTreeMap;
use std::{fmt, io};

use fallible_iterator::FallibleIterator;
use postgres_protocol::message::backend::ErrorFields;
use unicode_width::UnicodeWidthChar;

use super::secrets;

/// A longer line of SQL is cut down to this many columns around the caret.
const EXCERPT_WIDTH: usize = 60;
/// How many columns after the caret the cut spares.
const MIN_WIDTH_AFTER: usize = 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Verbosity {
    SqlState,
    Terse,
    Default,
    Verbose,
}

/// The fields, by their codes in the protocol.
#[derive(Clone, Debug)]
pub struct Diagnostic(BTreeMap<u8, String>);

impl Diagnostic {
    pub fn decode(fields: ErrorFields<'_>) -> io::Result<Diagnostic> {
        let fields =
            fields.map(|field| Ok((field.type_(), String::from_utf8_lossy(field.value_bytes()).into())));
        fields.collect().map(Diagnostic)
    }

    /// The empty string if it is absent.
    pub fn field(&self, code: u8) -> &str {
        self.0.get(&code).map_or("", String::as_str)
    }

    /// The SQLSTATE.
    pub fn code(&self) -> &str {
        self.field(b'C')
    }

    pub fn message(&self) -> &str {
        self.field(b'M')
    }

    /// With the line of `sql` that it points at, if it does. Passwords in `sql` are not shown.
    pub fn render(&self, sql: &str, verbosity: Verbosity) -> String {
        let field = |code| self.0.get(&code).map(String::as_str);
        let (severity, code) = (field(b'S').unwrap_or("ERROR"), self.code());
        let message = secrets::masked_in(self.message(), sql);
        let mut lines = vec![match (verbosity, field(b'P')) {
            (Verbosity::SqlState, _) => return format!("{severity}:  {code}"),
            (Verbosity::Terse, Some(position)) => {
                return format!("{severity}:  {message} at character {position}");
            }
            (Verbosity::Terse, None) => return format!("{severity}:  {message}"),
            (Verbosity::Default, _) => format!("{severity}:  {message}"),
            (Verbosity::Verbose, _) => format!("{severity}:  {code}: {message}"),
        }];
        lines
            .extend(field(b'P').and_then(|position| point_at(&secrets::masked(sql), position.parse().ok()?)));
        let mut labels = vec![(b'D', "DETAIL"), (b'H', "HINT"), (b'q', "QUERY")];
        if matches!(severity, "ERROR" | "FATAL" | "PANIC") {
            labels.push((b'W', "CONTEXT"));
        }
        if verbosity == Verbosity::Verbose {
            labels.extend([(b's', "SCHEMA NAME"), (b't', "TABLE NAME"), (b'c', "COLUMN NAME")]);
            labels.extend([(b'd', "DATATYPE NAME"), (b'n', "CONSTRAINT NAME")]);
        }
        lines.extend(labels.iter().filter_map(|(code, label)| Some(format!("{label}:  {}", field(*code)?))));
        lines.join("\n")
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.render("", Verbosity::Default))
    }
}

/// The line that holds the character at `position`, counted from 1, with a caret under that character.
fn point_at(sql: &str, position: usize) -> Option<String> {
    let offset =
        sql.char_indices().map(|(offset, _)| offset).chain([sql.len()]).nth(position.checked_sub(1)?)?;
    let (earlier, later) = sql.split_at(offset);
    let number = 1 + earlier.matches(['\n', '\r']).count() - earlier.matches("\r\n").count();
    let mut before = earlier.rsplit(['\n', '\r']).next()?.chars();
    let mut after = later.split(['\n', '\r']).next()?.chars();

    let width_of = |character: char| character.width().unwrap_or(1).max(1);
    let mut before_width: usize = before.clone().map(width_of).sum();
    let mut after_width: usize = after.clone().map(width_of).sum();
    let (mut opening, mut closing) = ("", "");
    if before_width + after_width > EXCERPT_WIDTH {
        while after_width > EXCERPT_WIDTH.saturating_sub(before_width).max(MIN_WIDTH_AFTER) {
            after_width -= width_of(after.next_back()?);
            closing = "...";
        }
        while before_width + after_width > EXCERPT_WIDTH {
            before_width -= width_of(before.next()?);
            opening = "...";
        }
    }
    let label = format!("LINE {number}: {opening}");
    let excerpt = [before.as_str(), after.as_str()].concat().replace('\t', " ");
    Some(format!("{label}{excerpt}{closing}\n{}^", " ".repeat(label.len() + before_width)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_caret_counts_columns_rather_than_characters() {
        assert_eq!(
            point_at("select\r\n\t'日本' x y", 17).unwrap(),
            "LINE 2:  '日本' x y\n                  ^"
        );
    }

    #[test]
    fn a_long_line_is_cut_around_the_caret() {
        let sql = format!("{}X{}", "a".repeat(100), "b".repeat(100));
        let shown = format!("LINE 1: ...{}X{}...\n{}^", "a".repeat(50), "b".repeat(9), " ".repeat(61));
        assert_eq!(point_at(&sql, 101).unwrap(), shown);
    }

    #[test]
    fn a_position_may_be_just_past_the_end_and_no_further() {
        assert_eq!(point_at("ab", 3).unwrap(), "LINE 1: ab\n          ^");
        assert_eq!([point_at("ab", 0), point_at("ab", 4)], [None, None]);
    }
}
