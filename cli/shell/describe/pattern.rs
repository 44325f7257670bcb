//! psql's patterns, as conditions in SQL.
//!
//! A pattern is a regular expression in which `*` is any text, `?` any character, and a dot parts the schema from
//! the name. Letters fold to lower case. Double quotes turn all of that off.

use postgres_protocol::escape::escape_literal;

use crate::shell::tokens::characters_of_name;

/// The expressions in a query that a pattern is held against.
pub struct Subject<'a> {
    /// Any one of them may match.
    pub names: &'a [&'a str],
    /// If the objects are in schemas: whether one is on the search path. Its schema must be called `n`.
    pub visibility: Option<&'a str>,
}

/// With no pattern, all that is on the search path matches.
pub fn condition(pattern: Option<&str>, subject: &Subject, database: &str) -> Result<String, String> {
    let text = pattern.unwrap_or("*");
    let matches =
        |column: &str, regex: &String| format!("{column} ~ {}", escape_literal(&format!("^({regex})$")));
    // An operator's name is made of the characters that a regular expression gives a meaning to.
    let parts = regexes(text, subject.names == ["oprname"]);
    let (schema, name) = match (&parts[..], subject.visibility) {
        ([name], visibility) => (visibility.unwrap_or("true").to_owned(), name),
        ([schema, name], Some(_)) => (matches("n.nspname", schema), name),
        ([own, schema, name], Some(_)) if own.replace('\\', "") == database => {
            (matches("n.nspname", schema), name)
        }
        ([_, _, _], Some(_)) => return Err(format!("cross-database references are not implemented: {text}")),
        _ => return Err(format!("improper qualified name (too many dotted names): {text}")),
    };
    if name == ".*" || name.is_empty() {
        return Ok(schema);
    }
    let names: Vec<_> = subject.names.iter().map(|column| matches(column, name)).collect();
    Ok(format!("({}) AND {schema}", names.join(" OR ")))
}

/// One for each part of a dotted name.
fn regexes(text: &str, is_literal: bool) -> Vec<String> {
    let (mut parts, mut part) = (Vec::new(), String::new());
    let mut characters = characters_of_name(text).peekable();
    while let Some((character, is_quoted)) = characters.next() {
        let is_array = character == '[' && characters.peek().is_some_and(|(next, _)| *next == ']');
        match (character, is_quoted) {
            ('.', false) => parts.push(std::mem::take(&mut part)),
            ('*', false) => part.push_str(".*"),
            ('?', false) => part.push('.'),
            _ if (is_quoted || is_literal || is_array || character == '$')
                && "|*+?()[]{}.^$\\".contains(character) =>
            {
                part.extend(['\\', character]);
            }
            (_, true) => part.push(character),
            (_, false) => part.push(character.to_ascii_lowercase()),
        }
    }
    parts.push(part);
    parts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_and_folding_stop_at_quotes() {
        assert_eq!(regexes("AL*.(a|b)?$", false), ["al.*", "(a|b).\\$"]);
        assert_eq!(regexes("\"A*.\"\"\"*", false), ["A\\*\\.\".*"]);
    }
}
