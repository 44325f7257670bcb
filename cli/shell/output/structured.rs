//! JSON and HTML.

use std::collections::BTreeSet;
use std::io::{self, Write};

use super::{Style, Table};
use crate::connection::Kind;

/// An array with an object for each row. Numbers keep all their digits.
pub fn write_json(table: &Table, out: &mut impl Write) -> io::Result<()> {
    let mut taken = BTreeSet::new();
    // A reader would keep only one of two columns that have the same name.
    let mut unique = |name: &str| {
        let numbered = (2..)
            .map(|number| format!("{name}_{number}"))
            .filter(|key| table.names().all(|name| name != key));
        [name.to_owned()]
            .into_iter()
            .chain(numbered)
            .find(|key| taken.insert(key.clone()))
            .unwrap_or_default()
    };
    let keys: Vec<_> = table.names().map(|name| serde_json::Value::from(unique(name))).collect();
    write!(out, "[")?;
    for (index, row) in table.rows.iter().enumerate() {
        write!(out, "{}\n  {{", if index == 0 { "" } else { "," })?;
        for (index, ((key, column), value)) in keys.iter().zip(&table.columns).zip(row).enumerate() {
            write!(out, "{}{key}: ", if index == 0 { "" } else { ", " })?;
            match (value.as_deref(), column.kind()) {
                (None, _) => write!(out, "null")?,
                (Some(text), Kind::Boolean) => write!(out, "{}", text == "t")?,
                (Some(text), Kind::Json) => write!(out, "{text}")?,
                (Some(text), Kind::Number) if text.bytes().all(|byte| b"0123456789+-.e".contains(&byte)) => {
                    write!(out, "{text}")?;
                }
                (Some(text), _) => serde_json::to_writer(&mut *out, text)?,
            }
        }
        write!(out, "}}")?;
    }
    writeln!(out, "{}]", if table.rows.is_empty() { "" } else { "\n" })
}

pub fn write_html(table: &Table, style: &Style, out: &mut impl Write) -> io::Result<()> {
    let attributes = style.table_attributes.as_ref().map(|text| format!(" {text}")).unwrap_or_default();
    writeln!(out, "<table border=\"{}\"{attributes}>", style.border)?;
    if let Some(title) = table.shown_title(style) {
        writeln!(out, "  <caption>{}</caption>", escaped(title))?;
    }
    if !style.tuples_only && !style.is_expanded() {
        writeln!(out, "  <tr>")?;
        table
            .names()
            .try_for_each(|name| writeln!(out, "    <th align=\"center\">{}</th>", escaped(name)))?;
        writeln!(out, "  </tr>")?;
    }
    for (index, row) in table.rows.iter().enumerate() {
        let cells = table.columns.iter().zip(row).map(|(column, value)| {
            let (text, side) =
                (style.cell(value), if column.kind() == Kind::Number { "right" } else { "left" });
            let text =
                if text.trim_matches([' ', '\t']).is_empty() { "&nbsp; ".to_owned() } else { escaped(text) };
            format!("    <td align=\"{side}\">{text}</td>\n")
        });
        if !style.is_expanded() {
            writeln!(out, "  <tr valign=\"top\">\n{}  </tr>", cells.collect::<String>())?;
            continue;
        }
        match style.tuples_only {
            true => writeln!(out, "\n  <tr><td colspan=\"2\">&nbsp;</td></tr>")?,
            false => {
                writeln!(out, "\n  <tr><td colspan=\"2\" align=\"center\">Record {}</td></tr>", index + 1)?
            }
        }
        for (name, cell) in table.names().zip(cells) {
            writeln!(out, "  <tr valign=\"top\">\n    <th>{}</th>\n{cell}  </tr>", escaped(name))?;
        }
    }
    writeln!(out, "</table>")?;
    let footers: String = table
        .shown_footers(style, !style.is_expanded())
        .iter()
        .map(|line| escaped(line) + "<br />\n")
        .collect();
    if footers.is_empty() { writeln!(out) } else { writeln!(out, "<p>{footers}</p>") }
}

fn escaped(text: &str) -> String {
    let rest = text.trim_start_matches(' ');
    let replacements = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\n', "<br />\n")];
    let escaped = replacements.iter().fold(rest.to_owned(), |text, (from, to)| text.replace(*from, to));
    "&nbsp;".repeat(text.len() - rest.len()) + &escaped
}
