//! Finds the passwords in what a user wrote, so that errors, echoes and the history can do without them.

use std::ops::Range;

/// `text` with an asterisk for each character of a password, so that a position in it still holds.
pub fn masked(text: &str) -> String {
    let spans = spans(text);
    let mut spans = spans.iter().peekable();
    let mask = |(offset, character): (usize, char)| {
        while spans.next_if(|span| span.end <= offset).is_some() {}
        if character != '\n' && spans.peek().is_some_and(|span| span.contains(&offset)) {
            '*'
        } else {
            character
        }
    };
    text.char_indices().map(mask).collect()
}

/// The server's `message` about `sql`, unless it quotes a token that is part of a password there.
pub fn masked_in(message: &str, sql: &str) -> String {
    let Some((start, token)) = message.split_once("at or near \"") else { return masked(message) };
    let token = token.trim_end_matches('"').trim_matches(['\'', '"', ';']);
    let overlaps = |secret: &str| !secret.is_empty() && (secret.contains(token) || token.contains(secret));
    match !token.is_empty() && spans(sql).into_iter().any(|span| overlaps(&sql[span])) {
        true => format!("{start}at or near the password"),
        false => message.to_owned(),
    }
}

/// Errs on the side of yes. It also counts variables with telling names, and misspellings of the keyword.
pub fn may_hold_secret(text: &str) -> bool {
    let lower = text.to_lowercase();
    let sets_variable = ["\\set", "\\gset", "\\!"].iter().any(|command| lower.contains(command));
    let is_telling = ["pass", "pw", "secret", "token"].iter().any(|part| lower.contains(part));
    let is_about_role = ["role", "user"].iter().any(|word| lower.contains(word))
        && ["create", "alter"].iter().any(|word| lower.trim_start().starts_with(word));
    lower.contains("password")
        || (sets_variable && is_telling)
        || (is_about_role && lower.contains('\'') && !lower.contains("table"))
        || !spans(text).is_empty()
}

/// In order of their starts: what follows the word PASSWORD or `password=`, and a URL's password.
fn spans(text: &str) -> Vec<Range<usize>> {
    let lower = text.to_ascii_lowercase();
    let is_about_role = |before: &str| {
        let statement = before.rsplit(';').next().unwrap_or_default().split_whitespace();
        let pairs = statement.clone().zip(statement.skip(1));
        pairs
            .take(50)
            .any(|(verb, noun)| matches!(verb, "create" | "alter") && matches!(noun, "role" | "user"))
    };
    // A misspelled keyword, or MySQL's, is just what draws an error that quotes the statement.
    let misspelled = lower.match_indices([' ', '\t', '\n']).filter_map(|(space, _)| {
        let rest = &lower[space + 1..];
        let word = &rest[..rest.bytes().take_while(u8::is_ascii_alphabetic).count()];
        let word = if rest.starts_with("identified by") { "identified by" } else { word };
        let is_near =
            word.starts_with('p') && word.len() <= 10 && strsim::osa_distance(word, "password") <= 2;
        ((is_near || word == "identified by") && is_about_role(&lower[..space])).then_some((space + 1, word))
    });
    let after_keyword = lower.match_indices("password").chain(misspelled).filter_map(|(offset, keyword)| {
        let rest = &text[offset + keyword.len()..];
        let value = rest.trim_start_matches([' ', '\t', '\r', '\n', '=']);
        let value = value.strip_prefix(['e', 'E']).filter(|rest| rest.starts_with('\'')).unwrap_or(value);
        let start = text.len() - value.len();
        let is_bare = || {
            rest.starts_with('=')
                || (rest.starts_with(char::is_whitespace) && is_about_role(&lower[..offset]))
        };
        match value.chars().next()? {
            // The keyword is itself in quotes, as in `name = 'password'`.
            _ if lower[..offset].ends_with(['\'', '"']) && rest.starts_with(['\'', '"']) => None,
            '\'' => Some(start + 1..start + 1 + quoted_length(&value[1..])),
            '$' if value[1..].contains('$') => {
                let (tag, body) = value.split_at(value[1..].find('$')? + 2);
                Some(start + tag.len()..start + tag.len() + body.find(tag).unwrap_or(body.len()))
            }
            _ if is_bare() => Some(start..start + value.find([' ', '\n', ';']).unwrap_or(value.len())),
            _ => None,
        }
    });
    let in_url = text.match_indices(":/").filter_map(|(offset, _)| {
        let url = text[offset + 2..].split(char::is_whitespace).next()?;
        let (colon, at) = (url.find(':')?, url.rfind('@')?);
        (colon < at).then_some(offset + 3 + colon..offset + 2 + at)
    });
    let mut spans: Vec<_> = after_keyword.chain(in_url).collect();
    spans.sort_by_key(|span| span.start);
    spans
}

/// Up to the quote that closes a string. One that a letter follows was meant to be doubled, and closes nothing.
fn quoted_length(text: &str) -> usize {
    let closes = |(offset, _): &(usize, &str)| {
        !text[..*offset].ends_with(['\\', '\''])
            && text[offset + 1..].chars().next().is_none_or(|next| " \t\r\n;,)".contains(next))
    };
    if text.starts_with('\'') && !text.starts_with("''") {
        return 0;
    }
    text.match_indices('\'').find(closes).map_or(text.len(), |(offset, _)| offset)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_are_masked_however_they_are_written() {
        for (text, shown) in [
            ("ALTER ROLE a PASSWORD 'it''s é' x", "ALTER ROLE a PASSWORD '*******' x"),
            ("create user a password\nE'it's' login", "create user a password\nE'****' login"),
            ("alter role a password $x$abc$x$;", "alter role a password $x$***$x$;"),
            ("alter role a password \"abc\";", "alter role a password *****;"),
            ("alter role a pasword 'abc'", "alter role a pasword '***'"),
            ("create user a identified by 'abc'", "create user a identified by '***'"),
            ("alter role a password 'open", "alter role a password '****"),
            ("\\c postgresql://ann:a/b@db:1/x", "\\c postgresql://ann:***@db:1/x"),
            ("host=db password=abc user=ann", "host=db password=*** user=ann"),
        ] {
            assert_eq!(masked(text), shown);
            assert!(may_hold_secret(text));
        }
        let harmless = "select password from t where k = 'password' and url = 'http://a:1/b'";
        assert_eq!(masked(harmless), harmless);
    }

    #[test]
    fn a_syntax_error_does_not_quote_a_password() {
        let message =
            |token| masked_in(&format!("syntax error at or near \"{token}\""), "alter role password 'abc' x");
        assert_eq!(message("'abc'"), "syntax error at or near the password");
        assert_eq!(message("x"), "syntax error at or near \"x\"");
    }
}
