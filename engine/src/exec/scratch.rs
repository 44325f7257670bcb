//! Records in a scratch file, for work that outgrows `work_mem`.
//!
//! ```text
//! block  length of its records (8 bytes)  CRC-32C of its offset and its records (4 bytes)  whole records
//! ```
//!
//! The file has no name and is never flushed: it is of no use after a crash, and goes when it is dropped.

use std::sync::Arc;

use quire_storage::Env;
use quire_storage::env::NamedFile;

use super::buffer::footprint;
use crate::error::{Error, Result};
use crate::types::{Value, stored};

/// A block ends with the record that takes it past this. Each open [`Tape`] holds one in memory.
pub const BLOCK_BYTES: usize = 32 << 10;
const HEADER_BYTES: usize = 12;

/// What can be put in a scratch file.
pub trait Record: Sized {
    /// Roughly how much memory it takes.
    fn footprint(&self) -> usize;

    fn encode(&self, out: &mut Vec<u8>);

    fn decode(input: &mut &[u8]) -> Result<Self>;
}

impl Record for Vec<Value> {
    fn footprint(&self) -> usize {
        size_of::<Self>() + footprint(self)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        encode_row(self, out);
    }

    fn decode(input: &mut &[u8]) -> Result<Self> {
        let width = stored::read_varint(input)?.min(input.len() as u64);
        let mut row = Vec::with_capacity(width as usize);
        for _ in 0..width {
            row.push(stored::decode(input)?);
        }
        Ok(row)
    }
}

impl Record for usize {
    fn footprint(&self) -> usize {
        size_of::<Self>()
    }

    fn encode(&self, out: &mut Vec<u8>) {
        stored::write_varint(*self as u64, out);
    }

    fn decode(input: &mut &[u8]) -> Result<Self> {
        stored::read_varint(input).map(|number| number as usize)
    }
}

impl<T: Record> Record for Option<T> {
    fn footprint(&self) -> usize {
        self.as_ref().map_or(size_of::<Self>(), T::footprint)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        stored::write_varint(self.is_some().into(), out);
        self.iter().for_each(|record| record.encode(out));
    }

    fn decode(input: &mut &[u8]) -> Result<Self> {
        (stored::read_varint(input)? == 1).then(|| T::decode(input)).transpose()
    }
}

impl<A: Record, B: Record> Record for (A, B) {
    fn footprint(&self) -> usize {
        self.0.footprint() + self.1.footprint()
    }

    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
        self.1.encode(out);
    }

    fn decode(input: &mut &[u8]) -> Result<Self> {
        Ok((A::decode(input)?, B::decode(input)?))
    }
}

pub fn encode_row(row: &[Value], out: &mut Vec<u8>) {
    stored::write_varint(row.len() as u64, out);
    row.iter().for_each(|value| stored::encode(value, out));
}

pub fn encode_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    stored::write_varint(bytes.len() as u64, out);
    out.extend_from_slice(bytes);
}

pub fn decode_bytes<'a>(input: &mut &'a [u8]) -> Result<&'a [u8]> {
    let length = stored::read_varint(input)? as usize;
    input.split_off(..length).ok_or_else(|| Error::damaged("a record in a scratch file is cut short"))
}

fn checksum(offset: u64, records: &[u8]) -> [u8; 4] {
    crc32c::crc32c_append(crc32c::crc32c(&offset.to_le_bytes()), records).to_le_bytes()
}

/// Writes tapes to one file, one after another.
pub struct Scratch {
    file: Arc<NamedFile>,
    /// Where the tape that is being written starts, and where its next block goes.
    start: u64,
    end: u64,
    block: Vec<u8>,
}

impl Scratch {
    pub fn new(env: &Env) -> Result<Scratch> {
        Ok(Scratch { file: Arc::new(env.scratch_file()?), start: 0, end: 0, block: vec![0; HEADER_BYTES] })
    }

    pub fn append(&mut self, record: &impl Record) -> Result<()> {
        record.encode(&mut self.block);
        if self.block.len() >= BLOCK_BYTES { self.end_block() } else { Ok(()) }
    }

    fn end_block(&mut self) -> Result<()> {
        let (header, records) = self.block.split_at_mut(HEADER_BYTES);
        header[..8].copy_from_slice(&(records.len() as u64).to_le_bytes());
        header[8..].copy_from_slice(&checksum(self.end, records));
        self.file.write(self.end, &self.block)?;
        self.end += self.block.len() as u64;
        self.block.truncate(HEADER_BYTES);
        Ok(())
    }

    /// The records that were appended since the last cut.
    pub fn cut(&mut self) -> Result<Tape> {
        if self.block.len() > HEADER_BYTES {
            self.end_block()?;
        }
        let offset = std::mem::replace(&mut self.start, self.end);
        Ok(Tape { file: self.file.clone(), offset, end: self.end, records: Vec::new(), read_bytes: 0 })
    }
}

/// Records to be read once, in the order in which they were written.
pub struct Tape {
    file: Arc<NamedFile>,
    /// Of the next block.
    offset: u64,
    end: u64,
    records: Vec<u8>,
    read_bytes: usize,
}

impl Tape {
    pub fn read<T: Record>(&mut self) -> Result<Option<T>> {
        if self.read_bytes == self.records.len() {
            if self.offset == self.end {
                return Ok(None);
            }
            self.read_block()?;
        }
        let mut rest = &self.records[self.read_bytes..];
        let record = T::decode(&mut rest)?;
        self.read_bytes = self.records.len() - rest.len();
        Ok(Some(record))
    }

    fn read_block(&mut self) -> Result<()> {
        let damaged = || Error::damaged(format!("scratch file \"{}\" is damaged", self.file.path()));
        let (header, start) =
            (self.file.read(self.offset, HEADER_BYTES as u64)?, self.offset + HEADER_BYTES as u64);
        let (length, expected) = header.split_first_chunk().ok_or_else(damaged)?;
        let length = u64::from_le_bytes(*length);
        if length > self.end.saturating_sub(start) {
            return Err(damaged());
        }
        let records = self.file.read(start, length)?;
        if checksum(self.offset, &records) != expected {
            return Err(damaged());
        }
        (self.offset, self.records, self.read_bytes) = (start + length, records, 0);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use quire_storage::env::MemoryDisk;

    use super::*;
    use crate::error::SqlState;

    #[test]
    fn a_flipped_bit_anywhere_in_a_block_is_caught() {
        let env = Env::with_disk(Arc::new(MemoryDisk::default()));
        let row = vec![Value::Int(7), Value::text("seven"), Value::Null];
        let written = || {
            let mut scratch = Scratch::new(&env).unwrap();
            scratch.append(&row).unwrap();
            scratch.cut().unwrap()
        };
        assert_eq!(written().read().unwrap(), Some(row.clone()));
        for bit in 0..written().end * 8 {
            let mut tape = written();
            let byte = tape.file.read(bit / 8, 1).unwrap()[0];
            tape.file.write(bit / 8, &[byte ^ (1 << (bit % 8))]).unwrap();
            assert_eq!(tape.read::<Vec<Value>>().unwrap_err().state, SqlState::DATA_CORRUPTED, "bit {bit}");
        }
    }
}
