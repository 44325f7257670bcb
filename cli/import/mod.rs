//! `\import`: loads a CSV file as people save it, all of it or none.
//!
//! The file is read several times, so it may be of any size. Its encoding is settled first. Its first [`records`] give
//! the [`layout`]: the separator, and where the header is. Then a [`survey`] of every row finds how each column writes
//! its [`numbers`] and [`dates`]. From that, and from the table if there is one, comes a [`plan`], by which the rows
//! are rewritten for COPY and sent in one transaction: the [`load`].
//!
//! What the file settles is reported. What it leaves open is never guessed: the import stops, and names the
//! [`options`] that would settle it.

mod dates;
mod judge;
mod layout;
mod load;
mod names;
mod numbers;
mod options;
mod plan;
mod records;
mod survey;

use std::fs::File;
use std::io::{self, IsTerminal, Seek};

use self::layout::Layout;
pub use self::names::table_name_for;
pub use self::options::{OPTION_NAMES, Options};
use self::plan::Plan;
use self::records::{Record, Records};
use self::survey::Survey;
use crate::connection::{Client, QueryError};
use crate::progress::Progress;
use crate::shell::Interrupts;
use crate::text::{self, Encoding, Lines, visible};

/// How much of a value a message quotes.
const QUOTED_CHARACTERS: usize = 40;
/// Where there is no terminal for a bar, a smaller file is loaded without a word about progress.
const LARGE_BYTES: u64 = 16 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Nothing was loaded.
    #[error("{0}")]
    Stopped(String),
    #[error(transparent)]
    Lost(#[from] io::Error),
}

impl From<String> for Error {
    fn from(complaint: String) -> Error {
        Error::Stopped(complaint)
    }
}

impl From<QueryError> for Error {
    fn from(error: QueryError) -> Error {
        match error {
            QueryError::Refused(error) => Error::Stopped(error.message().to_owned()),
            QueryError::Lost(error) => Error::Lost(error),
        }
    }
}

pub struct Import<'a> {
    /// Of the file, for messages.
    pub name: &'a str,
    /// As SQL.
    pub table: &'a str,
    pub options: &'a Options,
    pub interrupts: &'a Interrupts,
    pub is_quiet: bool,
}

impl Import<'_> {
    /// Returns the number of rows, and a sentence that says what was done.
    pub fn run(&self, file: File, client: &mut Client) -> Result<(u64, String), Error> {
        self.attempt(file, client).map_err(|error| match error {
            Error::Stopped(why) if why.contains(load::OUTCOME_UNKNOWN) => {
                format!("{}: {why}", self.name).into()
            }
            Error::Stopped(why) => format!("{}: {why}\nNothing was loaded.", self.name).into(),
            lost => lost,
        })
    }

    fn attempt(&self, mut file: File, client: &mut Client) -> Result<(u64, String), Error> {
        let examined = text::examine(&mut file, self.options.encoding);
        let (_, detected) = examined.map_err(|error| error.advising("encoding="))?;
        let source = Source { file, encoding: detected.encoding, import: self };
        let existing = plan::columns_of(self.table, client)?;
        let layout = Layout::detect(&source, existing.as_deref())?;
        let survey = Survey::take(&source, &layout)?;
        let plan = Plan::make(&layout, &survey, existing.as_deref(), self.options)?;
        let warnings = if detected.is_guess() { "; if that is wrong, give encoding=NAME" } else { "" };
        let mut notes = vec![format!("{detected}{warnings}"), format!("{} line ends", survey.line_ending)];
        notes.extend([layout.notes(), survey.notes(), plan.notes.clone()].concat());
        if !self.is_quiet {
            eprintln!("Detected in {}:\n  {}", self.name, notes.join("\n  "));
        } else {
            // Even a quiet import owns up to a guess, and to what it left out.
            let guess = detected.is_guess().then(|| &notes[0]);
            guess.into_iter().chain(&plan.omissions).for_each(|note| eprintln!("{}: {note}", self.name));
        }
        let count = load::run(&source, &layout, &plan, client)?;
        let (table, rows) = (names::shown(self.table), counted(count, "row"));
        let summary = match existing {
            Some(_) => format!("Imported {rows} into {table}."),
            None => format!(
                "Created the table {table} ({}), and imported {rows}.",
                names::shown(&plan.definition())
            ),
        };
        Ok((count, summary))
    }
}

/// The file, which can be read again and again.
struct Source<'a> {
    file: File,
    encoding: &'static Encoding,
    import: &'a Import<'a>,
}

impl Source<'_> {
    fn records(&self, delimiter: char) -> Result<Records, String> {
        let file =
            (&self.file).rewind().and_then(|()| self.file.try_clone()).map_err(|error| error.to_string())?;
        Ok(Records::new(Lines::new(file, Some(self.encoding)), delimiter, self.import.options.trims))
    }

    /// Hands `visit` each record below the header that the options do not skip, under a progress bar. Returns the name
    /// of the line ending, and the bar, which stays until it is dropped.
    fn each_record(
        &self,
        layout: &Layout,
        stage: &str,
        mut visit: impl FnMut(Record) -> Result<(), Error>,
    ) -> Result<(&'static str, Progress), Error> {
        let (mut records, mut progress) = (self.records(layout.delimiter)?, Progress::default());
        let length = self.file.metadata().map_or(0, |metadata| metadata.len());
        if !self.import.is_quiet && (io::stderr().is_terminal() || length >= LARGE_BYTES) {
            progress.begin(stage, length);
        }
        records.pass_over(layout.first_line - 1)?;
        for count in 0u64.. {
            let Some(record) = records.read()? else { break };
            if self.import.interrupts.is_raised() {
                return Err("canceled by user".to_owned().into());
            } else if count % 256 == 0 {
                progress.reach(records.lines().bytes_read());
            }
            if Some(record.line) != layout.header_line && !self.import.options.skips(record.line) {
                visit(record)?;
            }
        }
        progress.reach(length);
        Ok((records.lines().ending(), progress))
    }
}

/// A value in double quotes, cut short and made safe for a terminal.
fn quoted(value: &str) -> String {
    let ellipsis = if value.chars().nth(QUOTED_CHARACTERS).is_some() { "..." } else { "" };
    format!("\"{}{ellipsis}\"", visible(&value.chars().take(QUOTED_CHARACTERS).collect::<String>()))
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
