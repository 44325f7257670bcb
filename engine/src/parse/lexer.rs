//! Splits SQL text into lexemes by PostgreSQL's rules, without allocating.
//!
//! Both the parser and the plan cache's scanner read through this one lexer, so they cannot disagree about
//! where a literal or a comment ends.

use crate::error::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Word,
    QuotedWord,
    Number,
    /// `'..'`
    String,
    /// `E'..'`
    EscapeString,
    /// `N'..'`
    NationalString,
    /// `U&'..'`
    UnicodeString,
    /// `B'..'` or `X'..'`
    BitString,
    /// `$tag$..$tag$`
    DollarString,
    /// `$1`
    Parameter,
    Operator,
    Punctuation,
}

#[derive(Clone, Copy, Debug)]
pub struct Lexeme<'a> {
    pub kind: Kind,
    /// The byte offset of `text` in the whole.
    pub start: usize,
    pub text: &'a str,
}

impl Lexeme<'_> {
    pub fn is_word(&self, word: &str) -> bool {
        self.kind == Kind::Word && self.text.eq_ignore_ascii_case(word)
    }

    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }
}

#[derive(Clone)]
pub struct Lexer<'a> {
    sql: &'a str,
    offset: usize,
}

impl<'a> Iterator for Lexer<'a> {
    type Item = Result<Lexeme<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        let lexeme = self.lexeme();
        if lexeme.is_err() {
            self.offset = self.sql.len();
        }
        lexeme.transpose()
    }
}

impl<'a> Lexer<'a> {
    pub fn new(sql: &'a str) -> Self {
        Self { sql, offset: 0 }
    }

    fn lexeme(&mut self) -> Result<Option<Lexeme<'a>>> {
        self.skip_blanks()?;
        let start = self.offset;
        let (kind, end) = match &self.sql.as_bytes()[start..] {
            [] => return Ok(None),
            [b'\'', ..] => (Kind::String, self.string_end(start, false)?),
            [b'e' | b'E', b'\'', ..] => (Kind::EscapeString, self.string_end(start + 1, true)?),
            [b'n' | b'N', b'\'', ..] => (Kind::NationalString, self.string_end(start + 1, false)?),
            [b'b' | b'B' | b'x' | b'X', b'\'', ..] => (Kind::BitString, self.string_end(start + 1, false)?),
            [b'u' | b'U', b'&', b'\'', ..] => (Kind::UnicodeString, self.string_end(start + 2, false)?),
            [b'u' | b'U', b'&', b'"', ..] => {
                return Err(Error::unsupported("an identifier with Unicode escapes"));
            }
            [b'"', ..] => (Kind::QuotedWord, self.quoted_word_end()?),
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (Kind::Number, self.number_end()?),
            [b'$', b'0'..=b'9', ..] => {
                (Kind::Parameter, self.without_junk(self.digits_end(start + 1), "parameter")?)
            }
            [b'$', ..] => match self.dollar_string_end()? {
                Some(end) => (Kind::DollarString, end),
                None => (Kind::Punctuation, start + 1),
            },
            [b':', b':' | b'=', ..] => (Kind::Punctuation, start + 2),
            [first, ..] if starts_word(*first) => {
                (Kind::Word, self.run_end(start, |byte| continues_tag(byte) || byte == b'$'))
            }
            [first, ..] if is_operator(*first) => (Kind::Operator, self.operator_end()),
            _ => (Kind::Punctuation, start + 1),
        };
        self.offset = end;
        Ok(Some(Lexeme { kind, start, text: &self.sql[start..end] }))
    }

    fn byte(&self, offset: usize) -> Option<u8> {
        self.sql.as_bytes().get(offset).copied()
    }

    fn run_end(&self, start: usize, belongs: impl Fn(u8) -> bool) -> usize {
        start + self.sql.as_bytes()[start..].iter().take_while(|byte| belongs(**byte)).count()
    }

    fn digits_end(&self, start: usize) -> usize {
        self.run_end(start, |byte| byte.is_ascii_digit())
    }

    fn skip_blanks(&mut self) -> Result<()> {
        loop {
            self.offset = self.run_end(self.offset, |byte| byte.is_ascii_whitespace());
            self.offset = match &self.sql.as_bytes()[self.offset..] {
                [b'-', b'-', ..] => self.run_end(self.offset, |byte| !is_newline(byte)),
                [b'/', b'*', ..] => self.comment_end()?,
                _ => return Ok(()),
            };
        }
    }

    fn comment_end(&self) -> Result<usize> {
        let (mut offset, mut depth) = (self.offset + 2, 1_usize);
        while depth > 0 {
            match &self.sql.as_bytes()[offset..] {
                [] => return Err(self.error("unterminated /* comment", offset)),
                [b'/', b'*', ..] => (offset, depth) = (offset + 2, depth + 1),
                [b'*', b'/', ..] => (offset, depth) = (offset + 2, depth - 1),
                _ => offset += 1,
            }
        }
        Ok(offset)
    }

    fn string_end(&self, quote: usize, backslashes: bool) -> Result<usize> {
        let mut offset = quote + 1;
        loop {
            offset += match &self.sql.as_bytes()[offset..] {
                [] => return Err(self.error("unterminated quoted string", offset)),
                [b'\\', _, ..] if backslashes => 2,
                [b'\'', b'\'', ..] => 2,
                [b'\'', rest @ ..] => match continuation_length(rest) {
                    Some(length) => 1 + length,
                    None => return Ok(offset + 1),
                },
                _ => 1,
            };
        }
    }

    fn quoted_word_end(&self) -> Result<usize> {
        let mut offset = self.offset + 1;
        loop {
            offset += match &self.sql.as_bytes()[offset..] {
                [] => return Err(self.error("unterminated quoted identifier", offset)),
                [b'"', b'"', ..] => 2,
                [b'"', ..] if offset == self.offset + 1 => {
                    return Err(self.error("zero-length delimited identifier", offset + 1));
                }
                [b'"', ..] => return Ok(offset + 1),
                _ => 1,
            };
        }
    }

    fn dollar_string_end(&self) -> Result<Option<usize>> {
        let tag_end = self.run_end(self.offset + 1, continues_tag);
        if self.byte(tag_end) != Some(b'$') {
            return Ok(None);
        }
        let delimiter = &self.sql[self.offset..=tag_end];
        match self.sql[tag_end + 1..].find(delimiter) {
            Some(length) => Ok(Some(tag_end + 1 + length + delimiter.len())),
            None => Err(self.error("unterminated dollar-quoted string", self.sql.len())),
        }
    }

    fn number_end(&self) -> Result<usize> {
        let mut end = self.digits_end(self.offset);
        if self.byte(end) == Some(b'.') && self.byte(end + 1) != Some(b'.') {
            end = self.digits_end(end + 1);
        }
        end = match &self.sql.as_bytes()[end..] {
            [b'e' | b'E', b'0'..=b'9', ..] => self.digits_end(end + 1),
            [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => self.digits_end(end + 2),
            _ => end,
        };
        self.without_junk(end, "numeric literal")
    }

    fn without_junk(&self, end: usize, what: &str) -> Result<usize> {
        if self.byte(end).is_some_and(starts_word) {
            return Err(self.error(&format!("trailing junk after {what}"), self.run_end(end, continues_tag)));
        }
        Ok(end)
    }

    /// An operator stops short of a comment. It gives back trailing signs, so that `a=-1` is three lexemes,
    /// unless it has a character that standard SQL's operators lack.
    fn operator_end(&self) -> usize {
        /// Longer than any operator's name, and short enough that a run of signs is not read over and over.
        const MAX_BYTES: usize = 64;
        let bytes = &self.sql.as_bytes()[self.offset..];
        let starts_comment = |index: usize| matches!(bytes[index..], [b'-', b'-', ..] | [b'/', b'*', ..]);
        let belongs = |index: &usize| is_operator(bytes[*index]) && !starts_comment(*index);
        let mut length = (0..bytes.len().min(MAX_BYTES)).take_while(belongs).count();
        if !bytes[..length].iter().any(|byte| b"~!@#^&|`?%".contains(byte)) {
            while length > 1 && matches!(bytes[length - 1], b'+' | b'-') {
                length -= 1;
            }
        }
        self.offset + length
    }

    fn error(&self, problem: &str, end: usize) -> Error {
        let text = &self.sql[self.offset..end];
        Error::syntax(format!("{problem} at or near \"{text}\""))
            .at(character_position(self.sql, self.offset))
    }
}

/// The 1-based character position of a byte offset.
pub fn character_position(sql: &str, offset: usize) -> usize {
    sql[..offset].chars().count() + 1
}

/// Two quoted strings are one if only blanks with a newline part them. Given what follows a closing quote,
/// returns the length of such a gap and of the quote that reopens the string.
pub fn continuation_length(bytes: &[u8]) -> Option<usize> {
    let (mut offset, mut saw_newline) = (0, false);
    loop {
        match &bytes[offset..] {
            [b'\'', ..] if saw_newline => return Some(offset + 1),
            [b'-', b'-', ..] => offset += bytes[offset..].iter().position(|byte| is_newline(*byte))?,
            [blank, ..] if blank.is_ascii_whitespace() => {
                saw_newline |= is_newline(*blank);
                offset += 1;
            }
            _ => return None,
        }
    }
}

fn is_newline(byte: u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

fn starts_word(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || !byte.is_ascii()
}

fn continues_tag(byte: u8) -> bool {
    starts_word(byte) || byte.is_ascii_digit()
}

fn is_operator(byte: u8) -> bool {
    b"+-*/<>=~!@#%^&|`?".contains(&byte)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn texts(sql: &str) -> Vec<&str> {
        Lexer::new(sql).map(|lexeme| lexeme.unwrap().text).collect()
    }

    #[test]
    fn operators_give_back_trailing_signs() {
        assert_eq!(texts("a=-1"), ["a", "=", "-", "1"]);
        assert_eq!(texts("a@-1"), ["a", "@-", "1"]);
        assert_eq!(texts("a*/* b /* c */ */+--d\n2"), ["a", "*", "+", "2"]);
    }

    #[test]
    fn strings_continue_only_over_a_newline() {
        assert_eq!(texts("'a' -- it's\n 'b' 'c'"), ["'a' -- it's\n 'b'", "'c'"]);
        assert_eq!(texts(r"E'\'' '\' $x$ $$ $x$"), [r"E'\''", r"'\'", "$x$ $$ $x$"]);
    }

    proptest::proptest! {
        #[test]
        fn any_text_is_split_on_character_boundaries(sql in r#"[a-e0-9é'"$\\/*\-+.:&uU \n]{0,24}"#) {
            for lexeme in Lexer::new(&sql).flatten() {
                assert_eq!(&sql[lexeme.start..lexeme.end()], lexeme.text);
                assert!(!lexeme.text.is_empty());
            }
        }
    }
}
