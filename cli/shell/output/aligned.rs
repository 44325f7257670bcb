//! Lines a table up in columns or in records, as psql does, byte for byte.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::iter::repeat_n;

use unicode_width::UnicodeWidthChar;

use super::{Style, Table};
use crate::connection::Kind;

const TAB_STOP: usize = 8;

/// The characters that lines are drawn with.
struct Pen {
    across: &'static str,
    down: &'static str,
    /// In the margin, it marks a cell that goes on in the next line.
    more: &'static str,
    /// The left end, the crossings and the right end of the top, a middle and the bottom rule.
    joints: [[&'static str; 3]; 3],
}

const ASCII: Pen = Pen { across: "-", down: "|", more: "+", joints: [["+"; 3]; 3] };
const UNICODE: Pen =
    Pen {
        across: "─", down: "│", more: "↵", joints: [["┌", "┬", "┐"], ["├", "┼", "┤"], ["└", "┴", "┘"]]
    };

#[derive(Clone, Copy)]
enum Level {
    Top,
    Middle,
    Bottom,
}

#[derive(Clone, Copy, PartialEq)]
enum Alignment {
    Left,
    Right,
    Centre,
}

struct Layout<'a> {
    table: &'a Table,
    style: &'a Style,
    pen: Pen,
    /// 0 has no lines, 1 has them between cells, and 2 all round.
    border: usize,
}

pub fn write(table: &Table, style: &Style, out: &mut impl Write) -> io::Result<()> {
    let pen = if style.has_unicode_lines { UNICODE } else { ASCII };
    let layout = Layout { table, style, pen, border: style.border.min(2) };
    let mut widths: Vec<_> = table.names().map(block_width).collect();
    for row in &table.rows {
        widths
            .iter_mut()
            .zip(row)
            .for_each(|(width, value)| *width = block_width(style.cell(value)).max(*width));
    }
    let is_too_wide = style.columns > 0 && widths.len() > 1 && layout.total_width(&widths) > style.columns;
    let is_expanded = style.expanded.unwrap_or(is_too_wide);
    let has_records = is_expanded && !table.rows.is_empty() && !table.columns.is_empty();
    if has_records {
        layout.write_records(out)?;
    } else if !is_expanded {
        layout.write_grid(&widths, out)?;
    }
    let footers = table.shown_footers(style, !has_records);
    if has_records && layout.border < 2 && !footers.is_empty() {
        writeln!(out)?;
    }
    // They quote names and definitions, which may hold anything.
    footers.iter().flat_map(|footer| visible_lines(footer)).try_for_each(|line| writeln!(out, "{line}"))?;
    writeln!(out)
}

impl Layout<'_> {
    fn total_width(&self, widths: &[usize]) -> usize {
        let count = widths.len();
        widths.iter().sum::<usize>() + [count, (3 * count).saturating_sub(1), 3 * count + 1][self.border]
    }

    fn rule(&self, widths: &[usize], level: Level) -> String {
        let (across, [left, crossing, right]) = (self.pen.across, self.pen.joints[level as usize]);
        let parts: Vec<_> = widths.iter().map(|width| across.repeat(*width)).collect();
        let crossed = || parts.join(&format!("{across}{crossing}{across}"));
        match self.border {
            0 => parts.join(" "),
            1 => format!("{across}{}{across}", crossed()),
            _ => format!("{left}{across}{}{across}{right}", crossed()),
        }
    }

    fn write_grid(&self, widths: &[usize], out: &mut impl Write) -> io::Result<()> {
        let Layout { table, style, .. } = *self;
        if let Some(title) = table.shown_title(style) {
            let indent = spaces(self.total_width(widths).saturating_sub(block_width(title)) / 2);
            writeln!(out, "{indent}{}", visible_lines(title).join("\n"))?;
        }
        if !style.tuples_only {
            if self.border == 2 {
                writeln!(out, "{}", self.rule(widths, Level::Top))?;
            }
            self.write_row(table.names().map(|name| (name, Alignment::Centre)), widths, out)?;
            writeln!(out, "{}", self.rule(widths, Level::Middle))?;
        }
        let alignments = table.columns.iter().map(|column| match column.kind() {
            Kind::Number => Alignment::Right,
            _ => Alignment::Left,
        });
        for row in &table.rows {
            self.write_row(row.iter().map(|value| style.cell(value)).zip(alignments.clone()), widths, out)?;
        }
        if self.border == 2 { writeln!(out, "{}", self.rule(widths, Level::Bottom)) } else { Ok(()) }
    }

    fn write_row<'a>(
        &self,
        cells: impl Iterator<Item = (&'a str, Alignment)>,
        widths: &[usize],
        out: &mut impl Write,
    ) -> io::Result<()> {
        let cells: Vec<_> = cells.map(|(text, alignment)| (visible_lines(text), alignment)).collect();
        let edge = if self.border == 2 { self.pen.down } else { "" };
        for depth in 0..cells.iter().map(|(lines, _)| lines.len()).max().unwrap_or(0) {
            for (index, ((lines, alignment), width)) in cells.iter().zip(widths).enumerate() {
                let line = lines.get(depth).map_or("", String::as_str);
                let slack = width - line_width(line);
                let indent = match alignment {
                    Alignment::Right if depth < lines.len() => slack,
                    Alignment::Centre => slack / 2,
                    _ => 0,
                };
                if self.border > 0 {
                    write!(out, "{} ", if index == 0 { edge } else { self.pen.down })?;
                }
                write!(out, "{}{line}", spaces(indent))?;
                if depth + 1 < lines.len() {
                    write!(out, "{}{}", spaces(slack - indent), self.pen.more)?;
                } else if index + 1 < cells.len() || *alignment == Alignment::Centre || self.border == 2 {
                    write!(out, "{} ", spaces(slack - indent))?;
                }
            }
            writeln!(out, "{edge}")?;
        }
        Ok(())
    }

    fn write_records(&self, out: &mut impl Write) -> io::Result<()> {
        let Layout { table, style, .. } = *self;
        if let Some(title) = table.shown_title(style) {
            writeln!(out, "{}", visible_lines(title).join("\n"))?;
        }
        let name_width = table.names().map(block_width).max().unwrap_or(0);
        let value_width =
            table.rows.iter().flatten().map(|value| block_width(style.cell(value))).max().unwrap_or(0);
        let widths = [name_width, value_width];
        for (index, row) in table.rows.iter().enumerate() {
            let level = if index == 0 { Level::Top } else { Level::Middle };
            if !style.tuples_only || index > 0 || self.border == 2 {
                writeln!(
                    out,
                    "{}",
                    self.record_rule(widths, level, (!style.tuples_only).then_some(index + 1))
                )?;
            }
            for (name, value) in table.names().zip(row) {
                self.write_field([name, style.cell(value)], widths, out)?;
            }
        }
        if self.border == 2 { writeln!(out, "{}", self.rule(&widths, Level::Bottom)) } else { Ok(()) }
    }

    /// The rule above a record, with the record's number written over its start.
    fn record_rule(&self, widths: [usize; 2], level: Level, number: Option<usize>) -> String {
        let (across, [left, crossing, right]) = (self.pen.across, self.pen.joints[level as usize]);
        if self.border == 0 {
            let label = number.map(|number| format!("* Record {number}")).unwrap_or_default();
            return format!("{label}{}", spaces((widths[0] + widths[1]).saturating_sub(label.len())));
        }
        let label = number.map(|number| format!("[ RECORD {number} ]")).unwrap_or_default();
        let rule = format!("{}{crossing}{}", across.repeat(widths[0] + 1), across.repeat(widths[1] + 1));
        let rest = |covered| rule.chars().skip(covered).collect::<String>();
        match self.border {
            1 => format!("{across}{label}{}", rest(label.len() + 1)),
            _ => format!("{left}{across}{label}{}{across}{right}", rest(label.len())),
        }
    }

    /// One column of one record: its name beside its value.
    fn write_field(&self, texts: [&str; 2], widths: [usize; 2], out: &mut impl Write) -> io::Result<()> {
        if self.border == 2 {
            return self.write_row(texts.into_iter().map(|text| (text, Alignment::Left)), &widths, out);
        }
        let [name, value] = texts.map(visible_lines);
        let (down, gap) = if self.border == 0 { ("", "") } else { (self.pen.down, " ") };
        for depth in 0..name.len().max(value.len()) {
            let line = name.get(depth).map_or("", String::as_str);
            let margin = if depth + 1 < name.len() { self.pen.more } else { " " };
            write!(out, "{line}{}{margin}{down}", spaces(widths[0] - line_width(line)))?;
            match value.get(depth) {
                Some(line) if depth + 1 < value.len() => {
                    writeln!(out, "{gap}{line}{}{}", spaces(widths[1] - line_width(line)), self.pen.more)?
                }
                Some(line) => writeln!(out, "{gap}{line}")?,
                None => writeln!(out)?,
            }
        }
        Ok(())
    }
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
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return text.len();
    }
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
    use crate::connection::Column;
    use crate::shell::output::Format;

    /// With `$` for the end of each line, to show trailing spaces.
    fn printed(aligned: bool, expanded: bool) -> String {
        let column = |name: &str, is_number| Column {
            type_oid: if is_number { 23 } else { 25 },
            name: name.to_owned(),
            type_modifier: -1,
        };
        let rows = [["1", "日本\tx", "a\nbcd"], ["200", "\u{1b}", ""]];
        let table = Table {
            columns: vec![column("id", true), column("name", false), column("c", false)],
            rows: rows.iter().map(|row| row.map(|text| Some(text.to_owned())).into()).collect(),
            ..Table::default()
        };
        let mut out = Vec::new();
        let format = if aligned { Format::Aligned } else { Format::Unaligned };
        table.write(&Style { format, expanded: Some(expanded), ..Style::default() }, &mut out).unwrap();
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
