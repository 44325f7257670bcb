//! From the names in a header to the names of columns.

use std::collections::BTreeSet;
use std::path::Path;

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::text::visible;

/// No table can have these, so they get an underscore.
const SYSTEM_COLUMNS: [&str; 6] = ["cmax", "cmin", "ctid", "tableoid", "xmax", "xmin"];
const MAX_NAME_BYTES: usize = 63;
/// Room for the number that tells two long names apart.
const SUFFIX_BYTES: usize = 5;

/// What two spellings of one name share: `Unit Price`, `UnitPrice` and `unit_price` have the same key.
pub fn key(name: &str) -> String {
    Some(plain(name).replace('_', "")).filter(|key| !key.is_empty()).unwrap_or_else(|| name.to_owned())
}

/// In lower case, with underscores between its words, so that SQL needs no quotes for it.
fn plain(name: &str) -> String {
    let lower = name.nfkc().collect::<String>().to_lowercase();
    let words = lower.split(|character: char| {
        !character.is_alphanumeric() && !is_combining_mark(character) && character != '_'
    });
    words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("_")
}

fn cut(name: &str, bytes: usize) -> &str {
    &name[..name.floor_char_boundary(bytes)]
}

pub fn table_name_for(path: &Path) -> String {
    let name = plain(&path.file_stem().unwrap_or_default().to_string_lossy());
    if name.is_empty() { "imported" } else { cut(&name, MAX_NAME_BYTES) }.to_owned()
}

/// A different name for each column of a new table.
pub fn column_names(header: &[String]) -> Vec<String> {
    let mut taken = BTreeSet::new();
    let name = |(index, name): (usize, &String)| {
        let name = Some(plain(name))
            .filter(|name| !name.is_empty())
            .unwrap_or_else(|| format!("column_{}", index + 1));
        let name = if SYSTEM_COLUMNS.contains(&&*name) { name + "_" } else { name };
        let numbered = (2..).map(|number| format!("{}_{number}", cut(&name, MAX_NAME_BYTES - SUFFIX_BYTES)));
        [cut(&name, MAX_NAME_BYTES).to_owned()]
            .into_iter()
            .chain(numbered)
            .find(|name| taken.insert(name.clone()))
    };
    header.iter().enumerate().filter_map(name).collect()
}

/// SQL with quoted names, as a message shows it.
pub fn shown(sql: &str) -> String {
    visible(&sql.replace('"', ""))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_gives_plain_and_different_names() {
        let long = "é".repeat(40);
        let header = ["Unit Price (€)", "unit_price", "", "Gro\u{308}ße", "x\"; DROP", &long, &long]
            .map(str::to_owned);
        let expected = [
            "unit_price",
            "unit_price_2",
            "column_3",
            "größe",
            "x_drop",
            &long[..62],
            &format!("{}_2", &long[..58]),
        ];
        assert_eq!(column_names(&header), expected);
    }
}
