//! Cuts lines into records and fields, by RFC 4180 and a little more kindly.
//!
//! The `csv` crate does not tell whether a field was quoted, which decides what is NULL and what is trimmed, and it
//! lets a stray quote swallow the rest of a file in silence. Here that is an error with a line.

use crate::text::Lines;

/// A quote that has not closed after this much never will.
const MAX_FIELD_BYTES: usize = 256 << 20;

#[derive(Clone, Default)]
pub struct Field {
    pub text: String,
    pub is_quoted: bool,
    /// It was written `="007"`, to stay text in a spreadsheet.
    pub is_literal: bool,
    pub was_trimmed: bool,
}

#[derive(Clone)]
pub struct Record {
    /// Where it starts, from 1.
    pub line: u64,
    pub fields: Vec<Field>,
}

impl Record {
    /// The empty string past its end.
    pub fn text(&self, index: usize) -> &str {
        self.fields.get(index).map_or("", |field| field.text.trim())
    }

    pub fn filled(&self) -> usize {
        self.fields.iter().filter(|field| !field.text.trim().is_empty()).count()
    }

    /// It is a line of a Markdown code fence, from a table that was copied with it.
    pub fn is_fence(&self) -> bool {
        self.fields.len() == 1 && !self.fields[0].is_quoted && self.text(0).starts_with("```")
    }
}

pub struct Records {
    lines: Lines,
    delimiter: char,
    trims: bool,
    /// The line that is being read, and how much of it has been.
    line: String,
    offset: usize,
    /// Lines that ended in a carriage return where the rest end in LF.
    further_lines: u64,
}

impl Records {
    pub fn new(lines: Lines, delimiter: char, trims: bool) -> Records {
        Records { lines, delimiter, trims, line: String::new(), offset: 0, further_lines: 0 }
    }

    pub fn keeping_spaces(self) -> Records {
        Records { trims: false, ..self }
    }

    pub fn lines(&self) -> &Lines {
        &self.lines
    }

    /// Passes over the lines up to this number without reading them as fields, so that a quote in a title does no harm.
    pub fn pass_over(&mut self, count: u64) -> Result<(), String> {
        while self.lines.number() < count && self.next_line()? {}
        self.offset = self.line.len();
        Ok(())
    }

    fn next_line(&mut self) -> Result<bool, String> {
        let line = self.lines.next().transpose().map_err(|error| error.to_string())?;
        self.offset = 0;
        let has_line = line.is_some();
        self.line = line.unwrap_or_default();
        // The mark of a second file that was appended, or the end mark of DOS.
        if self.line.starts_with('\u{feff}') || self.line == "\x1a" {
            self.line.remove(0);
        }
        Ok(has_line)
    }

    fn number(&self) -> u64 {
        self.lines.number() + self.further_lines
    }

    pub fn read(&mut self) -> Result<Option<Record>, String> {
        if self.offset < self.line.len() {
            self.further_lines += 1;
        } else if !self.next_line()? {
            return Ok(None);
        }
        let mut record = Record { line: self.number(), fields: Vec::new() };
        loop {
            record.fields.push(self.field(record.fields.len() + 1)?);
            let next = self.line[self.offset..].chars().next();
            self.offset += next.map_or(0, char::len_utf8);
            if next != Some(self.delimiter) {
                // A file that was converted to CRLF twice has two.
                self.offset = self.line.len() - self.line[self.offset..].trim_start_matches('\r').len();
                return Ok(Some(record));
            }
        }
    }

    /// Reads up to a separator or the end of the record.
    fn field(&mut self, column: usize) -> Result<Field, String> {
        let delimiter = self.delimiter;
        let is_padding =
            move |character: char| character.is_whitespace() && ![delimiter, '\r'].contains(&character);
        let rest = &self.line[self.offset..];
        let Some(inside) = rest.trim_start_matches(is_padding).strip_prefix('"') else {
            let raw = &rest[..rest.find([delimiter, '\r']).unwrap_or(rest.len())];
            self.offset += raw.len();
            let text = if self.trims { raw.trim() } else { raw };
            return Ok(Field { was_trimmed: text.len() < raw.len(), ..unwrapped(text.to_owned(), false) });
        };
        self.offset = self.line.len() - inside.len();
        let (start, mut text) = (self.number(), String::new());
        loop {
            let rest = &self.line[self.offset..];
            let Some((piece, after)) = rest.split_once('"') else {
                text.extend([rest, "\n"]);
                if text.len() > MAX_FIELD_BYTES || !self.next_line()? {
                    return Err(format!(
                        "line {start}, column {column}: a quote opens here and is never closed"
                    ));
                }
                continue;
            };
            text.push_str(piece);
            if after.starts_with('"') {
                text.push('"');
                self.offset += piece.len() + 2;
                continue;
            }
            let after = after.trim_start_matches(is_padding);
            self.offset = self.line.len() - after.len();
            if after.is_empty() || after.starts_with([delimiter, '\r']) {
                return Ok(unwrapped(text, true));
            }
            let end =
                if self.number() == start { String::new() } else { format!(" on line {}", self.number()) };
            return Err(format!(
                "line {start}, column {column}: text follows the closing quote{end}; inside quotes, a quote is written twice"
            ));
        }
    }
}

fn unwrapped(text: String, is_quoted: bool) -> Field {
    match text.strip_prefix('=').and_then(formula_text) {
        Some(text) => Field { text, is_quoted, is_literal: true, was_trimmed: false },
        None => Field { text, is_quoted, ..Field::default() },
    }
}

/// The value of a formula that is nothing but strings joined by `&`.
fn formula_text(formula: &str) -> Option<String> {
    let (mut text, mut rest) = (String::new(), formula.strip_prefix('"')?);
    loop {
        let (piece, after) = rest.split_once('"')?;
        text.push_str(piece);
        rest = match after {
            "" => return Some(text),
            _ if after.starts_with('"') => {
                text.push('"');
                &after[1..]
            }
            _ => after.strip_prefix("&\"")?,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &'static str) -> Result<Vec<String>, String> {
        let mut records = Records::new(Lines::new(text.as_bytes(), None), ',', true);
        let show = |record: Record| {
            format!(
                "{}:{}",
                record.line,
                record.fields.iter().map(|field| &*field.text).collect::<Vec<_>>().join("|")
            )
        };
        std::iter::from_fn(|| records.read().transpose()).map(|record| record.map(show)).collect()
    }

    #[test]
    fn quotes_protect_separators_line_ends_and_spaces() {
        let found =
            read("a, \"b,\"\"\" , c\" \n\" x\r\ny\",\r\n\n=\"007\",\"=\"\"a\"\"&\"\"b\"\"\",=1\rlast")
                .unwrap();
        assert_eq!(found, ["1:a|b,\"|c\"", "2: x\r\ny|", "4:", "5:007|ab|=1", "6:last"]);
    }

    #[test]
    fn a_stray_quote_swallows_nothing_in_silence() {
        assert_eq!(
            read("a\nb,\"c\nd").unwrap_err(),
            "line 2, column 2: a quote opens here and is never closed"
        );
        assert!(
            read("\"a\nb,\"c\"")
                .unwrap_err()
                .starts_with("line 1, column 1: text follows the closing quote on line 2")
        );
    }
}
