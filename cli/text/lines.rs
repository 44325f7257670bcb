//! Decodes a stream of bytes into lines, reading no further ahead than it has to.
//!
//! The start of the text decides what ends a line. Where that is CRLF or CR, the text is read as if it had LF. Where
//! it is LF, a carriage return is left in its line, because it may be data, as in the dump of a string that holds
//! one. Those who read the lines take it for white space wherever it is not quoted.

use std::io::{BufRead, BufReader, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};

use super::Error;
use super::encoding::{declared, marked};

const READ_BYTES: usize = 64 << 10;

pub struct Lines {
    reader: BufReader<Box<dyn Read>>,
    encoding: Option<&'static Encoding>,
    /// Made when the first line is asked for.
    decoder: Option<Decoder>,
    decoded: String,
    /// How much of `decoded` has been handed out, and how much is known to have no further line end.
    taken: usize,
    searched: usize,
    stop: Option<Stop>,
    ending: Option<Ending>,
    /// The last line ended in a CR, which an LF may yet complete.
    follows_return: bool,
    number: u64,
    bytes_read: u64,
}

/// Why nothing comes after what is decoded.
#[derive(Clone, Copy, PartialEq)]
enum Stop {
    End,
    Malformed,
}

#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Lf,
    CrLf,
    Cr,
}

impl Lines {
    /// With no `encoding`, it is the one that the first bytes mark or declare, or else UTF-8.
    pub fn new(reader: impl Read + 'static, encoding: Option<&'static Encoding>) -> Lines {
        Lines {
            reader: BufReader::with_capacity(READ_BYTES, Box::new(reader)),
            encoding,
            decoder: None,
            decoded: String::new(),
            taken: 0,
            searched: 0,
            stop: None,
            ending: None,
            follows_return: false,
            number: 0,
            bytes_read: 0,
        }
    }

    /// Of the line that was read last, from 1.
    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn bytes_read(&self) -> u64 {
        self.bytes_read
    }

    /// The name of the line ending, once a line has been read.
    pub fn ending(&self) -> &'static str {
        match self.ending {
            Some(Ending::CrLf) => "CRLF",
            Some(Ending::Cr) => "CR",
            _ => "LF",
        }
    }

    /// The rest of the input, as it is.
    pub fn raw(&mut self) -> &mut impl BufRead {
        &mut self.reader
    }

    fn read_line(&mut self) -> Result<Option<String>, Error> {
        let (length, ending_length) = loop {
            if let Some(found) = self.find_ending() {
                break found;
            }
            match self.stop {
                None => self.decode_more()?,
                Some(Stop::End) if self.taken == self.decoded.len() => return Ok(None),
                Some(Stop::End) => break (self.decoded.len() - self.taken, 0),
                Some(Stop::Malformed) => {
                    let encoding = self.decoder.as_ref().map_or(UTF_8, Decoder::encoding);
                    return Err(Error::Undecodable { line: self.number + 1, encoding });
                }
            }
        };
        let mut line = &self.decoded[self.taken..][..length];
        self.taken += length + ending_length;
        self.searched = self.taken;
        self.number += 1;
        if self.ending == Some(Ending::CrLf) {
            line = line.strip_suffix('\r').unwrap_or(line);
        }
        if self.number == 1 {
            line = line.trim_start_matches('\u{feff}');
        }
        if line.contains('\0') { Err(Error::Nul { line: self.number }) } else { Ok(Some(line.to_owned())) }
    }

    /// The lengths of the next line and of its ending, if all of it is decoded.
    fn find_ending(&mut self) -> Option<(usize, usize)> {
        if self.taken < self.decoded.len() && std::mem::take(&mut self.follows_return) {
            self.taken += usize::from(self.decoded[self.taken..].starts_with('\n'));
            self.searched = self.taken;
        }
        let unsearched = &self.decoded[self.searched..];
        if self.ending.is_none() {
            // One CR may be data in a first line. Two, or one and no LF at all, are not.
            let is_whole = unsearched.contains('\n') || self.stop.is_some();
            if !is_whole && unsearched.matches('\r').count() < 2 {
                self.searched = self.decoded.len();
                return None;
            }
            let (first, has_lf) =
                self.decoded.split_once('\n').map_or((&*self.decoded, false), |(first, _)| (first, true));
            self.ending = Some(match first.matches('\r').count() {
                1 if has_lf && first.ends_with('\r') => Ending::CrLf,
                0 => Ending::Lf,
                1 if has_lf => Ending::Lf,
                _ => Ending::Cr,
            });
            self.searched = 0;
        }
        let unsearched = &self.decoded[self.searched..];
        let found = if self.ending == Some(Ending::Cr) {
            unsearched.find(['\r', '\n'])
        } else {
            unsearched.find('\n')
        };
        let Some(offset) = found else {
            self.searched = self.decoded.len();
            return None;
        };
        self.follows_return = unsearched[offset..].starts_with('\r');
        Some((self.searched + offset - self.taken, 1))
    }

    /// Goes only as far as the next LF, so that binary data may follow a line.
    fn decode_more(&mut self) -> Result<(), Error> {
        self.decoded.drain(..self.taken);
        self.searched -= std::mem::take(&mut self.taken);
        let available = self.reader.fill_buf()?;
        let encoding =
            || marked(available).or(self.encoding).or_else(|| declared(available)).unwrap_or(UTF_8);
        let decoder = self.decoder.get_or_insert_with(|| encoding().new_decoder_without_bom_handling());
        let bytes = available.split_inclusive(|byte| *byte == b'\n').next().unwrap_or_default();
        // The decoder touches all the room that it is given, so it gets no more than it needs.
        let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
        let mut text = String::with_capacity(room.unwrap_or(bytes.len()));
        let (result, length) =
            decoder.decode_to_string_without_replacement(bytes, &mut text, bytes.is_empty());
        self.stop = match result {
            DecoderResult::Malformed(..) => Some(Stop::Malformed),
            _ => bytes.is_empty().then_some(Stop::End),
        };
        self.decoded.push_str(&text);
        self.reader.consume(length);
        self.bytes_read += length as u64;
        Ok(())
    }
}

impl Iterator for Lines {
    /// A line, without its ending.
    type Item = Result<String, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read_line().transpose()
    }
}
