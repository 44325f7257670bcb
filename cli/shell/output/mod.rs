//! Where results go, and in what form.
//!
//! A [`Table`] is laid out in a [`style`]: [`aligned`] for people, or [`delimited`] or [`structured`] for programs.
//! It is written to a [`sink`], or through the [`pager`] if it would not fit on the screen.

mod aligned;
mod delimited;
mod pager;
mod sink;
mod structured;
mod style;

use std::fs::File;
use std::io::{self, BufWriter, Write};

pub use self::pager::screen_size;
pub use self::sink::{Sink, home_path, system};
pub use self::style::{Format, OPTION_NAMES, Paging, Style};
use super::{Interrupts, Step, Stop};
use crate::Failure;
use crate::connection::{Column, Row, Rows, secrets};

#[derive(Default)]
pub struct Table {
    pub title: Option<String>,
    pub columns: Vec<Column>,
    pub rows: Vec<Row>,
    /// The lines below it, in place of the count of its rows.
    pub footers: Option<Vec<String>>,
}

impl From<Rows> for Table {
    fn from(Rows { columns, rows }: Rows) -> Table {
        Table { columns, rows, ..Table::default() }
    }
}

impl Table {
    pub fn titled(title: impl Into<String>, rows: Rows) -> Table {
        Table { title: Some(title.into()), ..rows.into() }
    }

    fn write(&self, style: &Style, out: &mut impl Write) -> io::Result<()> {
        match style.format {
            Format::Aligned => aligned::write(self, style, out),
            Format::Unaligned => delimited::write_unaligned(self, style, out),
            Format::Csv | Format::Spreadsheet => delimited::write_csv(self, style, out),
            Format::Json => structured::write_json(self, out),
            Format::Html => structured::write_html(self, style, out),
        }
    }

    fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.columns.iter().map(|column| column.name.as_str())
    }

    fn shown_title<'a>(&'a self, style: &'a Style) -> Option<&'a str> {
        self.title.as_deref().or(style.title.as_deref()).filter(|_| !style.tuples_only)
    }

    fn shown_footers(&self, style: &Style, counts_rows: bool) -> Vec<String> {
        match (&self.footers, self.rows.len()) {
            _ if style.tuples_only => Vec::new(),
            (Some(footers), _) => footers.clone(),
            (None, _) if !style.has_footer || !counts_rows => Vec::new(),
            (None, 1) => vec!["(1 row)".to_owned()],
            (None, count) => vec![format!("({count} rows)")],
        }
    }
}

pub struct Output {
    pub style: Style,
    pub sink: Sink,
    /// Gets a copy of each statement and each result.
    log: Option<File>,
    interrupts: Interrupts,
}

impl Output {
    pub fn new(interrupts: Interrupts) -> Output {
        Output { style: Style::default(), sink: Sink::standard(), log: None, interrupts }
    }

    /// Closes the sink, and takes another.
    pub fn redirect(&mut self, mut sink: Sink) -> Result<(), String> {
        sink.write(&[]).map_err(|error| error.to_string())?;
        std::mem::replace(&mut self.sink, sink).close()
    }

    pub fn close(&mut self) -> Step {
        Ok(self.redirect(Sink::standard())?)
    }

    pub fn log_to(&mut self, path: &str) -> Result<(), String> {
        let file = File::options().create(true).append(true).open(path);
        self.log = Some(file.map_err(|error| format!("{path}: {error}"))?);
        Ok(())
    }

    pub fn log_query(&mut self, sql: &str) -> Step {
        let Some(log) = &mut self.log else { return Ok(()) };
        write!(log, "{}", framed_query(&secrets::masked(sql))).map_err(unwritable)
    }

    /// Writes a line where results go.
    pub fn line(&mut self, line: &str) -> Step {
        self.log.iter_mut().try_for_each(|log| writeln!(log, "{line}")).map_err(unwritable)?;
        self.sink.put(format!("{line}\n").as_bytes())?;
        self.sink.flush()
    }

    pub fn print(&mut self, table: &Table) -> Step {
        self.print_with(table, None, None)
    }

    /// Prints a table, or as much of it as comes before Ctrl-C.
    pub fn print_with(&mut self, table: &Table, style: Option<&Style>, sink: Option<&mut Sink>) -> Step {
        let (mut style, sink) = (style.unwrap_or(&self.style).clone(), sink.unwrap_or(&mut self.sink));
        let screen = screen_size().filter(|_| sink.is_standard());
        if let (0, Some((_, width))) = (style.columns, screen) {
            style.columns = width;
        }
        if let Some(log) = &mut self.log {
            let mut log = BufWriter::new(log);
            table.write(&style, &mut log).and_then(|()| log.flush()).map_err(unwritable)?;
        }
        if screen.is_some() && style.paging != Paging::Off {
            let mut text = Vec::new();
            let written = table.write(&style, &mut Interruptible(&mut text, &self.interrupts));
            return if written.is_ok() { pager::show(&text, &style, &self.interrupts) } else { Ok(()) };
        }
        sink.put(&[])?;
        let mut out = Interruptible(sink, &self.interrupts);
        match table.write(&style, &mut out).and_then(|()| out.flush()) {
            Err(_) if self.interrupts.is_raised() => say(""),
            written => written.map_err(unwritable),
        }
    }

    /// Shows text on standard output, through the pager if it is long.
    pub fn page(&self, text: &str) -> Step {
        pager::show(format!("{}\n", text.trim_end_matches('\n')).as_bytes(), &self.style, &self.interrupts)
    }
}

pub fn framed_query(sql: &str) -> String {
    format!("********* QUERY **********\n{sql}\n**************************\n\n")
}

/// Prints a line. Unlike `println!`, it does not panic when the reader has gone.
pub fn say(line: &str) -> Step {
    writeln!(io::stdout(), "{line}").map_err(unwritable)
}

pub fn unwritable(error: io::Error) -> Stop {
    Stop::Fatal(match error.kind() {
        io::ErrorKind::BrokenPipe => Failure::OutputClosed,
        _ => Failure::from_doing("write the output")(error),
    })
}

struct Interruptible<'a, W>(W, &'a Interrupts);

impl<W: Write> Write for Interruptible<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.1.is_raised() { Err(io::Error::other("interrupted")) } else { self.0.write(bytes) }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
