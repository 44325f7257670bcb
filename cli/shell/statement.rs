//! One round trip: sends SQL, feeds COPY, and prints what comes back.
//!
//! Rows are held until their statement completes, because columns need their widths and a statement that fails
//! halfway shows no rows. COPY's output streams.

use std::io::{self, BufWriter, Write};
use std::time::{Duration, Instant};

use super::client::{Client, Event, lost};
use super::input::{Input, Line};
use super::interrupts::Interrupts;
use super::options::Settings;
use super::table::{Style, Table};
use crate::Failure;

const COPY_CHUNK_BYTES: usize = 64 << 10;

pub struct Exchange<'a> {
    pub client: &'a mut Client,
    /// Where the statement came from, which is also where the data for COPY FROM STDIN is.
    pub input: &'a mut Input,
    pub settings: &'a Settings,
    pub interrupts: &'a Interrupts,
    /// Whether COPY's data comes next in the input.
    pub has_data: bool,
}

impl Exchange<'_> {
    /// Whether the server reported no error.
    pub fn run(&mut self, sql: &str) -> Result<bool, Failure> {
        let started = Instant::now();
        let mut printing = Duration::ZERO;
        let mut out = BufWriter::new(io::stdout().lock());
        let mut table: Option<Table> = None;
        let (mut is_copying_out, mut succeeded) = (false, true);
        self.client.query(sql).map_err(lost)?;
        while let Some(event) = self.client.next_event().map_err(lost)? {
            match event {
                Event::Columns(columns) => table = Some(Table { title: None, columns, rows: Vec::new() }),
                Event::Row(row) => table.as_mut().ok_or_else(out_of_turn)?.rows.push(row),
                Event::Complete(_) if std::mem::take(&mut is_copying_out) => {
                    out.flush().map_err(unwritable)?
                }
                Event::Complete(tag) => {
                    let before = Instant::now();
                    self.print_result(table.take(), &tag)?;
                    printing += before.elapsed();
                }
                Event::Notice(notice) => eprintln!("{}{}", self.input.location(), notice.render(sql)),
                Event::Error(error) => {
                    out.flush().map_err(unwritable)?;
                    eprintln!("{}{}", self.input.location(), error.render(sql));
                    succeeded = false;
                }
                Event::CopyIn { binary } => self.copy_in(binary)?,
                Event::CopyOut => is_copying_out = true,
                Event::CopyData(data) => out.write_all(&data).map_err(unwritable)?,
            }
        }
        if self.settings.timing {
            say(&format!("Time: {:.3} ms", (started.elapsed() - printing).as_secs_f64() * 1000.0))?;
        }
        if self.has_data && !succeeded && !self.input.is_terminal() && !self.settings.on_error_stop {
            self.skip_data()?;
        }
        Ok(succeeded)
    }

    /// The rows of a COPY that was refused must not be run as SQL.
    fn skip_data(&mut self) -> Result<(), Failure> {
        while matches!(self.input.read("")?, Line::Text(line) if !ends_data(&line)) {}
        eprintln!("{}skipped the data of the failed COPY, up to here", self.input.location());
        Ok(())
    }

    fn print_result(&self, table: Option<Table>, tag: &str) -> Result<(), Failure> {
        let changed_rows = ["INSERT", "UPDATE", "DELETE"].iter().any(|command| tag.starts_with(command));
        if let Some(table) = &table {
            print(table, self.settings.style, self.interrupts)?;
        }
        if !self.settings.quiet && (table.is_none() || changed_rows) { say(tag) } else { Ok(()) }
    }

    /// Input that cannot be read fails the COPY, and then the script, whose place in the data is lost.
    fn copy_in(&mut self, binary: bool) -> Result<(), Failure> {
        self.has_data = false;
        if self.input.is_terminal() && !binary {
            say("Enter the rows, one to a line. End with \\. on a line by itself, or with Ctrl-D.")?;
        }
        match if binary { self.send_bytes() } else { self.send_lines() } {
            Ok(()) => self.client.copy_end(Ok(())).map_err(lost),
            Err(Failure::General(reason)) if self.input.is_terminal() || self.interrupts.is_raised() => {
                self.client.copy_end(Err(reason)).map_err(lost)
            }
            Err(failure) => Err(failure),
        }
    }

    fn send_lines(&mut self) -> Result<(), Failure> {
        let mut chunk = String::new();
        loop {
            match self.input.read(">> ")? {
                Line::Text(line) if ends_data(&line) => break,
                Line::Text(line) if !self.interrupts.is_raised() => chunk.extend([&line, "\n"]),
                Line::Text(_) | Line::Interrupted => {
                    return Err(Failure::General("canceled by user".to_owned()));
                }
                Line::End => break,
            }
            if chunk.len() >= COPY_CHUNK_BYTES {
                self.client.copy_data(chunk.as_bytes()).map_err(lost)?;
                chunk.clear();
            }
        }
        self.client.copy_data(chunk.as_bytes()).map_err(lost)
    }

    fn send_bytes(&mut self) -> Result<(), Failure> {
        while let bytes @ [_, ..] = &self.input.read_binary()?[..] {
            self.client.copy_data(bytes).map_err(lost)?;
        }
        Ok(())
    }
}

fn ends_data(line: &str) -> bool {
    matches!(line, "\\." | "\\.\r")
}

/// Prints a table, or as much of it as comes before Ctrl-C.
pub fn print(table: &Table, style: Style, interrupts: &Interrupts) -> Result<(), Failure> {
    let mut out = BufWriter::new(Interruptible(interrupts));
    match table.print(style, &mut out).and_then(|()| out.flush()) {
        Err(_) if interrupts.is_raised() => say(""),
        printed => printed.map_err(unwritable),
    }
}

/// Prints a line. Unlike `println!`, it does not panic when the reader has gone.
pub fn say(line: &str) -> Result<(), Failure> {
    writeln!(io::stdout(), "{line}").map_err(unwritable)
}

struct Interruptible<'a>(&'a Interrupts);

impl Write for Interruptible<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.is_raised() { Err(io::Error::other("interrupted")) } else { io::stdout().write(bytes) }
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush()
    }
}

fn unwritable(error: io::Error) -> Failure {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Failure::OutputClosed,
        _ => Failure::from_doing("write the output")(error),
    }
}

fn out_of_turn() -> Failure {
    lost(io::Error::other("the server sent a row without describing it"))
}
