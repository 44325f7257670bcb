//! A client that writes down what it is sent.

use bytes::Bytes;
use quire_engine::{
    Blocking, Client, ColumnDescription, CommandTag, Format, Notice, Report, Result, Session, Value,
};

/// COPY's input arrives in pieces this small, so that every kind of token gets cut in two.
const PIECE_BYTES: usize = 3;

#[derive(Default)]
pub struct Printer {
    pub lines: Vec<String>,
    pub copy_input: Bytes,
    is_binary: bool,
}

impl Printer {
    pub fn report(&mut self, severity: &str, report: &Report) {
        let position =
            report.position.map(|position| format!(" at character {position}")).unwrap_or_default();
        self.lines.push(format!("{severity} {}: {}{position}", report.state, report.message));
        for (label, text) in
            [("DETAIL", &report.detail), ("HINT", &report.hint), ("CONTEXT", &report.context)]
        {
            self.lines.extend(text.iter().map(|text| format!("{label}: {text}")));
        }
    }

    fn print(&mut self, line: impl Into<String>) -> Result<()> {
        self.lines.push(line.into());
        Ok(())
    }
}

impl Client for Printer {
    fn columns(&mut self, columns: &[ColumnDescription]) -> Result<()> {
        self.print(columns.iter().map(|column| column.name.as_str()).collect::<Vec<_>>().join(" | "))
    }

    fn row(&mut self, values: &[Value], format: &Format) -> Result<()> {
        let text = |value: &Value| if value.is_null() { "NULL".into() } else { value.to_text(format) };
        self.print(values.iter().map(text).collect::<Vec<_>>().join(" | "))
    }

    fn complete(&mut self, tag: &CommandTag) -> Result<()> {
        self.print(tag.to_string())
    }

    fn empty(&mut self) -> Result<()> {
        self.print("empty query")
    }

    fn notice(&mut self, notice: &Notice) -> Result<()> {
        self.report(notice.severity.name(), notice);
        Ok(())
    }

    fn copy_in_start(&mut self, _: bool, _: usize) -> Result<()> {
        Ok(())
    }

    fn copy_in_data(&mut self) -> Result<Option<Bytes>> {
        let piece = self.copy_input.split_to(self.copy_input.len().min(PIECE_BYTES));
        Ok(Some(piece).filter(|piece| !piece.is_empty()))
    }

    fn copy_out_start(&mut self, binary: bool, _: usize) -> Result<()> {
        self.is_binary = binary;
        Ok(())
    }

    fn copy_out_data(&mut self, data: &[u8]) -> Result<()> {
        match self.is_binary {
            true => self.print(data.iter().map(|byte| format!("{byte:02x}")).collect::<String>()),
            false => self.print(String::from_utf8_lossy(data.strip_suffix(b"\n").unwrap_or(data))),
        }
    }

    fn copy_out_end(&mut self) -> Result<()> {
        Ok(())
    }
}

/// What a query string prints.
pub fn run(session: &mut Session, sql: &str) -> Result<Vec<String>> {
    let mut printer = Printer::default();
    session.run(&Blocking, sql, &mut printer).map(|()| printer.lines)
}
