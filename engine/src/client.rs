//! Where a statement's results go, and where COPY's input comes from.

use std::fmt;

use bytes::Bytes;

use crate::error::{Notice, Result};
use crate::types::{Format, FullType, Value};

/// The receiver of a session's output. Any method may wait, which is how a slow reader holds back a scan,
/// and an error from one fails the statement.
pub trait Client {
    /// Precedes the rows of each statement in `Session::run`. `Session::execute` does not call it: see
    /// `Portal::columns`.
    fn columns(&mut self, columns: &[ColumnDescription]) -> Result<()>;

    fn row(&mut self, values: &[Value], format: &Format) -> Result<()>;

    fn complete(&mut self, tag: &CommandTag) -> Result<()>;

    /// Stands in for `complete` when the query held no statement.
    fn empty(&mut self) -> Result<()>;

    fn notice(&mut self, notice: &Notice) -> Result<()>;

    fn copy_in_start(&mut self, binary: bool, column_count: usize) -> Result<()>;

    /// The next piece of COPY's input, cut anywhere, or `None` at its end. After an error the engine asks for
    /// no more, and the client discards the rest.
    fn copy_in_data(&mut self) -> Result<Option<Bytes>>;

    fn copy_out_start(&mut self, binary: bool, column_count: usize) -> Result<()>;

    /// One row of COPY's output, or its header or trailer.
    fn copy_out_data(&mut self, data: &[u8]) -> Result<()>;

    fn copy_out_end(&mut self) -> Result<()>;

    /// Passes on what has been held back, because more may be long in coming.
    fn flush(&mut self) -> Result<()> {
        Ok(())
    }
}

/// A column of a result.
#[derive(Clone, Debug, PartialEq)]
pub struct ColumnDescription {
    pub name: String,
    pub data_type: FullType,
}

impl ColumnDescription {
    pub(crate) fn new(name: &str, data_type: impl Into<FullType>) -> ColumnDescription {
        ColumnDescription { name: name.to_owned(), data_type: data_type.into() }
    }
}

/// What a statement did. It displays as PostgreSQL's command tag, such as `INSERT 0 1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CommandTag {
    pub command: &'static str,
    pub rows: Option<u64>,
}

impl CommandTag {
    pub(crate) fn new(command: &'static str) -> CommandTag {
        CommandTag { command, rows: None }
    }

    pub(crate) fn counted(command: &'static str, rows: u64) -> CommandTag {
        CommandTag { command, rows: Some(rows) }
    }
}

impl fmt::Display for CommandTag {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.command, self.rows) {
            // The zero was once the inserted row's oid.
            ("INSERT", Some(rows)) => write!(formatter, "INSERT 0 {rows}"),
            (command, Some(rows)) => write!(formatter, "{command} {rows}"),
            (command, None) => formatter.write_str(command),
        }
    }
}
