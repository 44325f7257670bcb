//! Reads text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, with LF or CRLF.
//!
//! A code page cannot be told from the bytes, so it is never guessed: the line that does not decode is named.
//! The first line decides whether CRLF is the line ending. In a file with LF endings a carriage return is data,
//! as in the dump of a string that holds one.

use std::io::{self, BufRead, BufReader, Read};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("line {line} is not valid {encoding} text; save the file as UTF-8, or convert it with iconv")]
    Undecodable { line: u64, encoding: &'static str },
    #[error("its lines end in carriage returns alone; save the file with LF or CRLF line endings")]
    CarriageReturns,
}

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16(fn([u8; 2]) -> u16),
}

pub struct Lines {
    reader: BufReader<Box<dyn Read>>,
    /// Unknown until the first line is asked for.
    encoding: Option<Encoding>,
    has_crlf_endings: bool,
    number: u64,
}

impl Lines {
    pub fn new(reader: impl Read + 'static) -> Lines {
        Lines { reader: BufReader::new(Box::new(reader)), encoding: None, has_crlf_endings: false, number: 0 }
    }

    /// Of the line that was read last, from 1.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// The rest of the input, as it is.
    pub fn raw(&mut self) -> &mut impl BufRead {
        &mut self.reader
    }

    fn read_line(&mut self) -> Result<Option<String>, Error> {
        let encoding = match self.encoding {
            Some(encoding) => encoding,
            None => self.detect_encoding()?,
        };
        self.encoding = Some(encoding);
        if self.reader.fill_buf()?.is_empty() {
            return Ok(None);
        }
        self.number += 1;
        let (line, encoding) = match encoding {
            Encoding::Utf8 => (self.read_utf8()?, "UTF-8"),
            Encoding::Utf16(unit) => (self.read_utf16(unit)?, "UTF-16"),
        };
        let line = line.filter(|line| !line.contains('\0'));
        let mut line = line.ok_or(Error::Undecodable { line: self.number, encoding })?;
        if self.number == 1 {
            if line.strip_suffix('\r').is_some_and(|rest| rest.contains('\r')) {
                return Err(Error::CarriageReturns);
            }
            self.has_crlf_endings = line.ends_with("\r\n");
            line.drain(..line.len() - line.trim_start_matches('\u{feff}').len());
        }
        let ending = if self.has_crlf_endings && line.ends_with("\r\n") { "\r\n" } else { "\n" };
        line.truncate(line.strip_suffix(ending).unwrap_or(&line).len());
        Ok(Some(line))
    }

    /// Without a mark, UTF-16 shows in the zero byte of its first character, which no SQL in UTF-8 has.
    fn detect_encoding(&mut self) -> io::Result<Encoding> {
        Ok(match self.reader.fill_buf()? {
            [0xff, ..] | [_, 0, ..] => Encoding::Utf16(u16::from_le_bytes),
            [0xfe | 0, ..] => Encoding::Utf16(u16::from_be_bytes),
            _ => Encoding::Utf8,
        })
    }

    fn read_utf8(&mut self) -> io::Result<Option<String>> {
        let mut bytes = Vec::new();
        self.reader.read_until(b'\n', &mut bytes)?;
        Ok(String::from_utf8(bytes).ok())
    }

    fn read_utf16(&mut self, unit: fn([u8; 2]) -> u16) -> io::Result<Option<String>> {
        let mut units = Vec::new();
        while units.last() != Some(&b'\n'.into()) && !self.reader.fill_buf()?.is_empty() {
            let mut pair = [0; 2];
            match self.reader.read_exact(&mut pair) {
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
                read => read?,
            }
            units.push(unit(pair));
        }
        Ok(String::from_utf16(&units).ok())
    }
}

impl Iterator for Lines {
    /// A line, without its ending.
    type Item = Result<String, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read_line().transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: impl Into<Vec<u8>>) -> Result<Vec<String>, String> {
        Lines::new(io::Cursor::new(bytes.into())).collect::<Result<_, _>>().map_err(|error| error.to_string())
    }

    #[test]
    fn every_way_of_saving_gives_the_same_lines() {
        for mark in ["", "\u{feff}"] {
            for ending in ["\n", "\r\n"] {
                let text = format!("{mark}a é{ending}{ending}Ċ 😀");
                let utf16 =
                    |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
                for bytes in [text.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                    assert_eq!(read(bytes).unwrap(), ["a é", "", "Ċ 😀"]);
                }
            }
        }
    }

    #[test]
    fn a_carriage_return_is_data_where_lines_end_in_lf() {
        assert_eq!(read("a\n'b\r\nc'\n").unwrap(), ["a", "'b\r", "c'"]);
    }

    #[test]
    fn carriage_returns_alone_do_not_pass_for_one_long_line() {
        assert!(read("a\rb\r").unwrap_err().contains("carriage returns alone"));
    }

    #[test]
    fn an_undecodable_line_is_named() {
        assert!(read(*b"ok\ncaf\xe9\n").unwrap_err().starts_with("line 2 is not valid UTF-8"));
        assert!(read(*b"ok\n\nzero \0\n").unwrap_err().starts_with("line 3 is not valid UTF-8"));
        assert!(read(*b"\xff\xfea\0\n\0b").unwrap_err().starts_with("line 2 is not valid UTF-16"));
    }
}
