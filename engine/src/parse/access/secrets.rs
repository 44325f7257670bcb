//! Keeps passwords out of what quotes a statement: logs, `pg_stat_activity` and syntax errors.
//!
//! A statement that is mistyped or cut short may hold one too, so this goes by lexemes and errs towards hiding.

use std::borrow::Cow;

use crate::error::Error;
use crate::parse::lexer::{Kind, Lexer};

/// The byte from which on a query string may hold a password.
fn secret_start(sql: &str) -> Option<usize> {
    // The body of a DO block or of a function, say.
    let quotes_one = |text: &str| {
        let text = text.to_ascii_lowercase();
        ["create", "alter"]
            .iter()
            .any(|verb| text.split_once(verb).is_some_and(|(_, rest)| rest.contains("password")))
    };
    let (mut is_on_role, mut follows_verb, mut follows_keyword, mut end) = (false, false, false, 0);
    for lexeme in Lexer::new(sql) {
        let Ok(lexeme) = lexeme else {
            return (is_on_role || follows_keyword || quotes_one(&sql[end..])).then_some(end);
        };
        let is_any = |words: &[&str]| words.iter().any(|word| lexeme.is_word(word));
        let is_string = !matches!(
            lexeme.kind,
            Kind::Word
                | Kind::QuotedWord
                | Kind::Number
                | Kind::Parameter
                | Kind::Operator
                | Kind::Punctuation
        );
        if is_string && (is_on_role || follows_keyword || quotes_one(lexeme.text)) {
            return Some(end);
        }
        (follows_keyword, end) = (is_any(&["password", "identified"]), lexeme.end());
        if is_on_role && follows_keyword {
            return Some(end);
        }
        is_on_role = is_on_role && lexeme.text != ";" || follows_verb && is_any(&["role", "user", "group"]);
        follows_verb = is_any(&["create", "alter"]);
    }
    None
}

pub fn without_secrets(sql: &str) -> Cow<'_, str> {
    secret_start(sql).map_or(Cow::Borrowed(sql), |start| format!("{} <hidden>", &sql[..start]).into())
}

/// An error in parsing `sql`, without what it quotes from where a password may be.
pub fn discreet(sql: &str, mut error: Error) -> Error {
    let Some(quotation) = error.message.find(" at or near ") else { return error };
    let shown = secret_start(sql).map(|start| sql[..start].chars().count());
    if shown.is_some_and(|shown| error.position.is_none_or(|position| position > shown)) {
        error.message.replace_range(quotation.., " near a password");
        // A client prints the line that a position is in.
        error.position = None;
    }
    error
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_hidden_however_it_is_written() {
        let hiding = [
            "CREATE USER a PASSWORD 's3cret'",
            "SELECT 1; alter /* x */ role \"a\" with encrypted password E's3cret' login",
            "CREATE ROLE a PASSWORD s3cret",
            "CREATE ROLE a PASSWORD = \"s3cret\"",
            "CREATE ROLE a PASWORD $x$s3cret$x$",
            "CREATE USER a IDENTIFIED BY s3cret",
            "CRAETE USER a PASSWORD 's3cret'",
            "DO $$ BEGIN CREATE USER a PASSWORD 's3cret'; END $$",
            "DO $$ BEGIN CREATE USER a PASSWORD 's3cret",
            "ALTER USER a PASWORD 's3cret",
            "ALTER USER a PASSWORD 'it's3cret'",
        ];
        for sql in hiding {
            assert!(!without_secrets(sql).contains("s3cret"), "{sql}");
            let error = crate::parse::parse(sql).err().map(|error| format!("{error:?}"));
            assert!(!error.unwrap_or_default().contains("s3cret"), "{sql}");
        }
        for sql in ["SELECT password FROM t WHERE a = 'b'", "CREATE ROLE a; SELECT 'b'", "ALTER ROLE a LOGIN"]
        {
            assert_eq!(without_secrets(sql), sql);
        }
    }
}
