//! Prints a result as psql does, byte for byte: aligned or not, in rows or expanded into records.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::iter::repeat_n;

use unicode_width::UnicodeWidthChar;

const TAB_STOP: usize = 8;

#[derive(Clone, Copy)]
pub struct Style {
    pub aligned: bool,
    pub expanded: bool,
    pub tuples_only: bool,
}

pub struct Column {
    pub name: String,
    pub is_number: bool,
}

pub type Row = Vec<String>;

pub struct Table {
    pub title: Option<&'static str>,
    pub columns: Vec<Column>,
    pub rows: Vec<Row>,
}

#[derive(Clone, Copy)]
enum Alignment {
    Left,
    Right,
    Centre,
}

impl Table {
    pub fn print(&self, style: Style, out: &mut impl Write) -> io::Result<()> {
        let framed = !style.tuples_only;
        match (style.aligned, style.expanded) {
            (true, false) => self.print_grid(framed, out),
            (true, true) => self.print_records(framed, out),
            (false, false) => self.print_bare_rows(framed, out),
            (false, true) => self.print_bare_records(framed, out),
        }
    }

    fn print_grid(&self, framed: bool, out: &mut impl Write) -> io::Result<()> {
        let mut widths: Vec<_> = self.names().map(block_width).collect();
        for row in &self.rows {
            widths.iter_mut().zip(row).for_each(|(width, cell)| *width = block_width(cell).max(*width));
        }
        if framed {
            let rule = widths.iter().map(|width| "-".repeat(*width)).collect::<Vec<_>>().join("-+-");
            if let Some(title) = self.title {
                writeln!(out, "{}{title}", spaces((rule.len() + 2).saturating_sub(title.len()) / 2))?;
            }
            print_grid_row(self.names().map(|name| (name, Alignment::Centre)), &widths, out)?;
            writeln!(out, "-{rule}-")?;
        }
        let alignments = self
            .columns
            .iter()
            .map(|column| if column.is_number { Alignment::Right } else { Alignment::Left });
        for row in &self.rows {
            print_grid_row(row.iter().map(String::as_str).zip(alignments.clone()), &widths, out)?;
        }
        self.print_count(framed, out)?;
        writeln!(out)
    }

    fn print_records(&self, framed: bool, out: &mut impl Write) -> io::Result<()> {
        if self.rows.is_empty() || self.columns.is_empty() {
            self.print_count(framed, out)?;
            return writeln!(out);
        }
        self.print_title(framed, out)?;
        let name_width = self.names().map(block_width).max().unwrap_or(0);
        let value_width = self.rows.iter().flatten().map(|cell| block_width(cell)).max().unwrap_or(0);
        let rule = format!("{}-+-{}", "-".repeat(name_width), "-".repeat(value_width));
        for (index, row) in self.rows.iter().enumerate() {
            if framed {
                let label = format!("-[ RECORD {} ]", index + 1);
                writeln!(out, "{label}{}", rule.get(label.len()..).unwrap_or_default())?;
            } else if index > 0 {
                writeln!(out, "{rule}")?;
            }
            for (name, cell) in self.names().zip(row) {
                print_field([visible_lines(name), visible_lines(cell)], [name_width, value_width], out)?;
            }
        }
        writeln!(out)
    }

    fn print_bare_rows(&self, framed: bool, out: &mut impl Write) -> io::Result<()> {
        self.print_title(framed, out)?;
        if framed {
            writeln!(out, "{}", self.names().collect::<Vec<_>>().join("|"))?;
        }
        for row in self.rows.iter().filter(|row| !row.is_empty()) {
            writeln!(out, "{}", row.join("|"))?;
        }
        self.print_count(framed, out)
    }

    fn print_bare_records(&self, framed: bool, out: &mut impl Write) -> io::Result<()> {
        self.print_title(framed, out)?;
        for (index, row) in self.rows.iter().filter(|row| !row.is_empty()).enumerate() {
            if index > 0 || (framed && self.title.is_some()) {
                writeln!(out)?;
            }
            self.names().zip(row).try_for_each(|(name, cell)| writeln!(out, "{name}|{cell}"))?;
        }
        Ok(())
    }

    fn print_title(&self, framed: bool, out: &mut impl Write) -> io::Result<()> {
        self.title.filter(|_| framed).map_or(Ok(()), |title| writeln!(out, "{title}"))
    }

    fn print_count(&self, framed: bool, out: &mut impl Write) -> io::Result<()> {
        match self.rows.len() {
            _ if !framed => Ok(()),
            1 => writeln!(out, "(1 row)"),
            count => writeln!(out, "({count} rows)"),
        }
    }

    fn names(&self) -> impl Iterator<Item = &str> {
        self.columns.iter().map(|column| column.name.as_str())
    }
}

/// A `+` in the margin marks a cell that goes on in the next line.
fn print_grid_row<'a>(
    cells: impl Iterator<Item = (&'a str, Alignment)>,
    widths: &[usize],
    out: &mut impl Write,
) -> io::Result<()> {
    let cells: Vec<_> = cells.map(|(text, alignment)| (visible_lines(text), alignment)).collect();
    for depth in 0..cells.iter().map(|(lines, _)| lines.len()).max().unwrap_or(0) {
        for (index, ((lines, alignment), width)) in cells.iter().zip(widths).enumerate() {
            let line = lines.get(depth).map_or("", String::as_str);
            let slack = width - line_width(line);
            let indent = match alignment {
                Alignment::Right if depth < lines.len() => slack,
                Alignment::Centre => slack / 2,
                _ => 0,
            };
            write!(out, "{} {}{line}", if index == 0 { "" } else { "|" }, spaces(indent))?;
            if depth + 1 < lines.len() {
                write!(out, "{}+", spaces(slack - indent))?;
            } else if index + 1 < cells.len() || matches!(alignment, Alignment::Centre) {
                write!(out, "{} ", spaces(slack - indent))?;
            }
        }
        writeln!(out)?;
    }
    Ok(())
}

/// One column of one record: its name beside its value.
fn print_field([name, value]: [Vec<String>; 2], widths: [usize; 2], out: &mut impl Write) -> io::Result<()> {
    for depth in 0..name.len().max(value.len()) {
        let line = name.get(depth).map_or("", String::as_str);
        let margin = if depth + 1 < name.len() { '+' } else { ' ' };
        write!(out, "{line}{}{margin}|", spaces(widths[0] - line_width(line)))?;
        match value.get(depth) {
            Some(line) if depth + 1 < value.len() => {
                writeln!(out, " {line}{}+", spaces(widths[1] - line_width(line)))?
            }
            Some(line) => writeln!(out, " {line}")?,
            None => writeln!(out)?,
        }
    }
    Ok(())
}

/// A cell's lines, with tabs expanded and other control characters spelled out, so that data cannot steer the
/// terminal.
fn visible_lines(text: &str) -> Vec<String> {
    let visible = |line: &str| {
        let mut shown = String::with_capacity(line.len());
        // Where the last tab ended, which is on a tab stop.
        let mut stop = 0;
        for character in line.chars() {
            let code = u32::from(character);
            match character {
                '\t' => {
                    shown.extend(repeat_n(' ', TAB_STOP - line_width(&shown[stop..]) % TAB_STOP));
                    stop = shown.len();
                }
                '\r' => shown.push_str("\\r"),
                _ if character.is_ascii_control() => {
                    write!(shown, "\\x{code:02X}").expect("memory takes any write")
                }
                _ if character.is_control() => {
                    write!(shown, "\\u{code:04X}").expect("memory takes any write")
                }
                _ => shown.push(character),
            }
        }
        shown
    };
    text.split('\n').map(visible).collect()
}

fn block_width(text: &str) -> usize {
    visible_lines(text).iter().map(|line| line_width(line)).max().unwrap_or(0)
}

fn line_width(line: &str) -> usize {
    line.chars().filter_map(UnicodeWidthChar::width).sum()
}

/// Padding in a format string would panic on a cell wider than 65,535.
fn spaces(count: usize) -> String {
    " ".repeat(count)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With `$` for the end of each line, to show trailing spaces.
    fn printed(aligned: bool, expanded: bool) -> String {
        let column = |name: &str, is_number| Column { name: name.to_owned(), is_number };
        let rows = [["1", "日本\tx", "a\nbcd"], ["200", "\u{1b}", ""]];
        let table = Table {
            title: None,
            columns: vec![column("id", true), column("name", false), column("c", false)],
            rows: rows.iter().map(|row| row.map(str::to_owned).into()).collect(),
        };
        let mut out = Vec::new();
        table.print(Style { aligned, expanded, tuples_only: false }, &mut out).unwrap();
        String::from_utf8(out).unwrap().replace('\n', "$\n")
    }

    #[test]
    fn a_grid_lines_up_wide_tall_and_unprintable_cells() {
        let expected = [
            " id  |   name    |  c  $",
            "-----+-----------+-----$",
            "   1 | 日本    x | a  +$",
            "     |           | bcd$",
            " 200 | \\x1B      | $",
            "(2 rows)$",
            "$",
        ];
        assert_eq!(printed(true, false).lines().collect::<Vec<_>>(), expected);
    }

    #[test]
    fn records_put_each_value_beside_its_name() {
        let expected =
            ["-[ RECORD 1 ]---$", "id   | 1$", "name | 日本    x$", "c    | a        +$", "     | bcd$"];
        assert_eq!(printed(true, true).lines().take(5).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn unaligned_output_leaves_values_as_they_are() {
        assert_eq!(printed(false, false), "id|name|c$\n1|日本\tx|a$\nbcd$\n200|\u{1b}|$\n(2 rows)$\n");
        assert_eq!(printed(false, true), "id|1$\nname|日本\tx$\nc|a$\nbcd$\n$\nid|200$\nname|\u{1b}$\nc|$\n");
    }
}
