//! Cuts SQL, finished or not, into tokens: enough for colours, completion, and picking a word out of a statement.

use super::splitter::{closing_quote, dollar_delimiter, is_letter, is_letter_or_digit};

/// The words that begin a statement.
pub const VERBS: &str = "ABORT ALTER ANALYZE BEGIN CHECKPOINT CLOSE COMMENT COMMIT COPY CREATE DEALLOCATE DECLARE \
    DELETE DISCARD DROP END EXECUTE EXPLAIN FETCH GRANT INSERT LOCK MOVE PREPARE REASSIGN REINDEX RELEASE RESET REVOKE \
    ROLLBACK SAVEPOINT SELECT SET SHOW START TABLE TRUNCATE UPDATE VACUUM VALUES WITH";

/// The other keywords, without those that are more often the name of a column.
pub const KEYWORDS: &str = "ADD ALL ALWAYS AND ANY ARRAY AS ASC BETWEEN BY CASCADE CASE CAST CHECK COALESCE COLLATE \
    COLUMN COMMITTED CONCURRENTLY CONFLICT CONSTRAINT CREATEDB CREATEROLE CROSS CUBE CURRENT_DATE CURRENT_TIMESTAMP \
    CURRENT_USER CURSOR DATABASE DEFAULT DEFERRABLE DEFERRED DESC DISTINCT DO DOMAIN ELSE ENUM EXCEPT EXISTS FALSE \
    FILTER FOLLOWING FOR FOREIGN FROM FULL FUNCTION GENERATED GROUP GROUPING HAVING IDENTITY IF ILIKE IMMEDIATE IN \
    INDEX INITIALLY INNER INTERSECT INTO IS ISOLATION JOIN KEY LANGUAGE LATERAL LEFT LEVEL LIKE LIMIT LOCKED LOGIN \
    NATURAL NOT NOTHING NOWAIT NULL NULLIF NULLS OFFSET ON ONLY OR ORDER OUTER OVER OWNED OWNER PARTITION PASSWORD \
    PRECEDING PREPARED PRIMARY PRIVILEGES READ RECURSIVE REFERENCES RENAME REPEATABLE REPLACE RESTRICT RETURNING \
    RETURNS RIGHT ROLE ROLLUP ROWS SCHEMA SEQUENCE SERIALIZABLE SIMILAR STDIN STDOUT SUPERUSER TEMPORARY THEN TO \
    TRANSACTION TRUE TYPE UNBOUNDED UNION UNIQUE USAGE USER USING VIEW WHEN WHERE WINDOW";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Class {
    Word,
    QuotedName,
    String,
    Number,
    Comment,
    /// A backslash and the name after it.
    Command,
    Symbol,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub class: Class,
    pub start: usize,
    pub text: &'a str,
}

impl Token<'_> {
    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    /// Whether it is one of these words or symbols, which have spaces between them.
    pub fn is(&self, choices: &str) -> bool {
        choices.split(' ').any(|choice| choice.eq_ignore_ascii_case(self.text))
    }

    pub fn is_keyword(&self) -> bool {
        self.class == Class::Word && (self.is(VERBS) || self.is(KEYWORDS))
    }

    pub fn is_name(&self) -> bool {
        self.class == Class::QuotedName || (self.class == Class::Word && !self.is_keyword())
    }
}

/// Without the white space.
pub fn tokens(sql: &str) -> impl Iterator<Item = Token<'_>> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let rest = sql[end..].trim_ascii_start();
        let start = sql.len() - rest.len();
        let (class, length) = first_token(rest)?;
        end = start + length;
        Some(Token { class, start, text: &rest[..length] })
    })
}

/// Without the comments either.
pub fn code(sql: &str) -> impl Iterator<Item = Token<'_>> {
    tokens(sql).filter(|token| token.class != Class::Comment)
}

fn first_token(text: &str) -> Option<(Class, usize)> {
    let run = |skipped: usize, belongs: fn(u8) -> bool| {
        skipped + text.bytes().skip(skipped).take_while(|byte| belongs(*byte)).count()
    };
    let quoted = |skipped: usize, quote, has_escapes| {
        closing_quote(&text[skipped..], quote, has_escapes).map_or(text.len(), |offset| skipped + offset + 1)
    };
    Some(match text.as_bytes() {
        [] => return None,
        [b'-', b'-', ..] => (Class::Comment, text.find(['\r', '\n']).unwrap_or(text.len())),
        [b'/', b'*', ..] => (Class::Comment, comment_length(text.as_bytes())),
        [b'"', ..] => (Class::QuotedName, quoted(1, b'"', false)),
        [b'\'', ..] => (Class::String, quoted(1, b'\'', false)),
        [b'e' | b'E', b'\'', ..] => (Class::String, quoted(2, b'\'', true)),
        [b'\\', ..] => (Class::Command, run(1, |byte| is_letter(byte) || b"+?!".contains(&byte))),
        [b'0'..=b'9', ..] => (Class::Number, run(0, |byte| byte.is_ascii_digit() || byte == b'.')),
        [first, ..] if is_letter(*first) => {
            (Class::Word, run(0, |byte| is_letter_or_digit(byte) || byte == b'$'))
        }
        [b'$', ..] if let Some(tag) = dollar_delimiter(text) => {
            (Class::String, text[tag.len()..].find(tag).map_or(text.len(), |offset| offset + 2 * tag.len()))
        }
        _ => (Class::Symbol, 1),
    })
}

fn comment_length(text: &[u8]) -> usize {
    let (mut depth, mut length) = (1, 2);
    while depth > 0 && length < text.len() {
        (depth, length) = match text[length..] {
            [b'/', b'*', ..] => (depth + 1, length + 2),
            [b'*', b'/', ..] => (depth - 1, length + 2),
            _ => (depth, length + 1),
        };
    }
    length
}

/// Each character of a name that may have double-quoted parts, and whether it was quoted.
pub fn characters_of_name(name: &str) -> impl Iterator<Item = (char, bool)> {
    let mut characters = name.chars().peekable();
    let mut is_quoted = false;
    std::iter::from_fn(move || {
        loop {
            let character = characters.next()?;
            if character != '"' || (is_quoted && characters.next_if_eq(&'"').is_some()) {
                return Some((character, is_quoted));
            }
            is_quoted = !is_quoted;
        }
    })
}

/// The parts of a dotted name as SQL reads them: without their quotes, and outside those in lower case.
pub fn name_parts(name: &str) -> Vec<String> {
    let (mut parts, mut part) = (Vec::new(), String::new());
    for (character, is_quoted) in characters_of_name(name) {
        match character {
            _ if is_quoted => part.push(character),
            '.' => parts.push(std::mem::take(&mut part)),
            _ => part.push(character.to_ascii_lowercase()),
        }
    }
    parts.push(part);
    parts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_enclosed_is_one_token_even_if_it_is_not_closed() {
        let found: Vec<_> =
            tokens("a$1.\"b c\"/*/*é*/*/E'\\'' $x$'$x$ 1.5\\dt+ 'é").map(|token| token.text).collect();
        assert_eq!(found, ["a$1", ".", "\"b c\"", "/*/*é*/*/", "E'\\''", "$x$'$x$", "1.5", "\\dt+", "'é"]);
    }
}
