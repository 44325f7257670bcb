//! Cuts COPY's input into lines, or into the counted pieces of the binary format.
//!
//! The client may split its bytes anywhere, so nothing here assumes that a piece ends with a line.

use std::ops::Range;

use super::options::{Options, Style};
use crate::client::Client;
use crate::error::{Error, Result, SqlState};

/// Room for the longest value, escaped.
const MAX_RECORD_BYTES: usize = 1 << 30;

pub struct Records<'a> {
    client: &'a mut dyn Client,
    buffer: Vec<u8>,
    /// Where in the buffer the next record starts.
    start: usize,
    is_exhausted: bool,
    /// How the first line ended, which is how all must.
    line_end: Option<&'static [u8]>,
    /// The number of the line being read. A newline within CSV quotes counts.
    pub line_number: u64,
}

pub fn bad_format(message: impl Into<String>) -> Error {
    Error::new(SqlState::BAD_COPY_FILE_FORMAT, message)
}

impl<'a> Records<'a> {
    pub fn new(client: &'a mut dyn Client) -> Self {
        Records { client, buffer: Vec::new(), start: 0, is_exhausted: false, line_end: None, line_number: 0 }
    }

    /// The byte at `offset` from the start of the next record, unless the input ends first.
    #[inline]
    fn peek(&mut self, offset: usize) -> Result<Option<u8>> {
        while self.start + offset >= self.buffer.len() {
            if !self.receive(offset)? {
                return Ok(None);
            }
        }
        Ok(Some(self.buffer[self.start + offset]))
    }

    fn receive(&mut self, record_bytes: usize) -> Result<bool> {
        if record_bytes > MAX_RECORD_BYTES {
            return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, "a row of COPY data is too long"));
        }
        let Some(piece) = (if self.is_exhausted { None } else { self.client.copy_in_data()? }) else {
            self.is_exhausted = true;
            return Ok(false);
        };
        self.buffer.drain(..std::mem::take(&mut self.start));
        self.buffer.extend_from_slice(&piece);
        Ok(true)
    }

    fn advance(&mut self, length: usize, skipped: usize) -> Range<usize> {
        let record = self.start..self.start + length;
        self.start = record.end + skipped;
        record
    }

    /// The next `length` bytes, or `None` if the input ends first.
    pub fn take(&mut self, length: usize) -> Result<Option<&[u8]>> {
        if length > 0 && self.peek(length - 1)?.is_none() {
            return Ok(None);
        }
        let record = self.advance(length, 0);
        Ok(Some(&self.buffer[record]))
    }

    pub fn is_at_end(&mut self) -> Result<bool> {
        Ok(self.peek(0)?.is_none())
    }

    /// Reads and ignores all that is left.
    pub fn discard_rest(&mut self) -> Result<()> {
        self.start = self.buffer.len();
        while self.receive(0)? {
            self.start = self.buffer.len();
        }
        Ok(())
    }

    /// The next line without its ending, or `None` at the end of the input or at `\.`.
    pub fn line(&mut self, options: &Options) -> Result<Option<&[u8]>> {
        self.line_number += 1;
        if self.is_at_end()? || self.is_end_marker(options)? {
            return Ok(None);
        }
        let is_csv = options.style == Style::Csv;
        let (quote, escape) = if is_csv { (options.quote, options.escape) } else { (b'\\', b'\\') };
        let (mut length, mut is_quoted) = (0, false);
        let ending = loop {
            let unread = self.buffer.get(self.start + length..).unwrap_or_default();
            let is_plain = |byte: &&u8| ![b'\n', b'\r', quote, escape].contains(byte);
            length += unread.iter().take_while(is_plain).count();
            match self.peek(length)? {
                None => break 0,
                Some(byte @ (b'\n' | b'\r')) if !is_quoted => break self.ending(byte, length, is_csv)?,
                Some(b'\n') => self.line_number += 1,
                Some(b'\\') if !is_csv => match self.peek(length + 1)? {
                    Some(b'.') => return Err(bad_format("end-of-copy marker corrupt")),
                    next => length += usize::from(next.is_some()),
                },
                Some(byte) if is_csv && byte == quote => is_quoted = !is_quoted,
                Some(byte) if is_quoted && byte == escape => {
                    length += usize::from(
                        self.peek(length + 1)?.is_some_and(|next| next == quote || next == escape),
                    );
                }
                Some(_) => {}
            }
            length += 1;
        };
        let record = self.advance(length, ending);
        Ok(Some(&self.buffer[record]))
    }

    fn is_end_marker(&mut self, options: &Options) -> Result<bool> {
        if self.peek(0)? != Some(b'\\') || self.peek(1)? != Some(b'.') {
            return Ok(false);
        }
        Ok(self.peek(2)?.map_or(options.style == Style::Text, |next| matches!(next, b'\n' | b'\r')))
    }

    /// The length of the line ending that starts with `byte`.
    fn ending(&mut self, byte: u8, offset: usize, is_csv: bool) -> Result<usize> {
        let ending: &[u8] = match byte {
            b'\n' => b"\n",
            _ if self.line_end != Some(b"\r") && self.peek(offset + 1)? == Some(b'\n') => b"\r\n",
            _ => b"\r",
        };
        if *self.line_end.get_or_insert(ending) == ending {
            return Ok(ending.len());
        }
        let (name, escaped) = if byte == b'\n' { ("newline", "\\n") } else { ("carriage return", "\\r") };
        let (kind, remedy) = if is_csv {
            ("unquoted", "quoted CSV field".into())
        } else {
            ("literal", format!("\"{escaped}\""))
        };
        Err(bad_format(format!("{kind} {name} found in data"))
            .with_hint(format!("Use {remedy} to represent {name}.")))
    }
}
