//! `\dt` and `\l`. Patterns are matched here rather than by the server, so no part of one ever becomes SQL.

use super::client::Client;
use super::command::characters_of_name;
use super::table::{Column, Row, Table};
use crate::Failure;

const TABLES: &str =
    "SELECT schemaname, tablename, 'table', tableowner FROM pg_catalog.pg_tables ORDER BY 1, 2";
const DATABASES: &str = "SELECT datname, datcollate, datctype FROM pg_catalog.pg_database ORDER BY 1";

/// Tables in these are listed only if the pattern names a schema.
const SYSTEM_SCHEMAS: [&str; 2] = ["pg_catalog", "information_schema"];

pub fn tables(client: &mut Client, pattern: Option<&str>) -> Result<Table, Failure> {
    let patterns = Pattern::parse(pattern.unwrap_or("*"));
    let mut rows = client.rows(TABLES)?;
    rows.retain(|row| match (&patterns[..], &row[..]) {
        ([table], [schema, name, ..]) => !SYSTEM_SCHEMAS.contains(&schema.as_str()) && table.matches(name),
        ([qualifier, table], [schema, name, ..]) => qualifier.matches(schema) && table.matches(name),
        _ => false,
    });
    Ok(titled("List of relations", &["Schema", "Name", "Type", "Owner"], rows))
}

pub fn databases(client: &mut Client, pattern: Option<&str>) -> Result<Table, Failure> {
    let patterns = Pattern::parse(pattern.unwrap_or("*"));
    let mut rows = client.rows(DATABASES)?;
    rows.retain(
        |row| matches!((&patterns[..], &row[..]), ([database], [name, ..]) if database.matches(name)),
    );
    Ok(titled("List of databases", &["Name", "Collate", "Ctype"], rows))
}

fn titled(title: &'static str, names: &[&str], rows: Vec<Row>) -> Table {
    let columns = names.iter().map(|name| Column { name: (*name).to_owned(), is_number: false }).collect();
    Table { title: Some(title), columns, rows }
}

#[derive(Default)]
struct Pattern(Vec<Element>);

enum Element {
    AnyText,
    AnyCharacter,
    Character(char),
}

impl Pattern {
    /// One pattern for each part of a dotted name. Outside double quotes, letters fold to lower case.
    fn parse(text: &str) -> Vec<Pattern> {
        let (mut parts, mut last) = (Vec::new(), Pattern::default());
        for (character, is_quoted) in characters_of_name(text) {
            match character {
                _ if is_quoted => last.0.push(Element::Character(character)),
                '.' => parts.push(std::mem::take(&mut last)),
                '*' => last.0.push(Element::AnyText),
                '?' => last.0.push(Element::AnyCharacter),
                _ => last.0.push(Element::Character(character.to_ascii_lowercase())),
            }
        }
        parts.push(last);
        parts
    }

    fn matches(&self, name: &str) -> bool {
        let name: Vec<_> = name.chars().collect();
        // The lengths of the name's prefixes that the elements so far can match, in rising order.
        let mut lengths = vec![0];
        for element in &self.0 {
            let Some(&shortest) = lengths.first() else { return false };
            match element {
                Element::AnyText => lengths = (shortest..=name.len()).collect(),
                Element::AnyCharacter => lengths.retain(|length| *length < name.len()),
                Element::Character(wanted) => lengths.retain(|length| name.get(*length) == Some(wanted)),
            }
            if !matches!(element, Element::AnyText) {
                lengths.iter_mut().for_each(|length| *length += 1);
            }
        }
        lengths.contains(&name.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_and_folding_stop_at_quotes() {
        for (pattern, name, expected) in [
            ("*", "", true),
            ("AL*m", "album", true),
            ("al*m", "albums", false),
            ("a?b*?", "aébc", true),
            ("a_b", "axb", false),
            ("\"A*.\"*", "A*.b", true),
            ("\"A*\"", "Ab", false),
            ("\"a\"\"b\"", "a\"b", true),
        ] {
            assert_eq!(Pattern::parse(pattern)[0].matches(name), expected, "{pattern} on {name}");
        }
    }
}
