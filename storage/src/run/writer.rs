//! Writes a run from start to end.

use std::collections::BTreeMap;

use super::{ENVELOPE, Run, SpaceIndex};
use crate::encoding::{put_bytes, put_optional};
use crate::env::NamedFile;
use crate::{Result, SpaceId, Write};

const BLOCK_BYTES: usize = 8 << 10;
const BLOCK_HEAD_BYTES: usize = 8;
const BUFFER_BYTES: usize = 1 << 20;

pub struct RunWriter {
    file: NamedFile,
    spaces: BTreeMap<SpaceId, SpaceIndex>,
    buffer: Vec<u8>,
    written: u64,
    /// The unfinished block's space, and where it starts in the buffer.
    block: Option<(SpaceId, usize)>,
}

impl RunWriter {
    pub fn new(file: NamedFile) -> Self {
        Self { file, spaces: BTreeMap::new(), buffer: ENVELOPE.seal(&()), written: 0, block: None }
    }

    /// Each space's keys must come in rising order.
    pub fn push(&mut self, Write { space, kind, key, before, after }: Write<'_>) -> Result<()> {
        if self.block.is_some_and(|(open, start)| open != space || self.buffer.len() - start >= BLOCK_BYTES) {
            self.end_block(BUFFER_BYTES)?;
        }
        let empty = || SpaceIndex { kind, growth: 0, blocks: Vec::new(), last_key: Vec::new() };
        let index = self.spaces.entry(space).or_insert_with(empty);
        assert!(index.blocks.is_empty() || *index.last_key < *key, "a run is written in key order");
        if self.block.is_none() {
            index.blocks.push((key.into(), self.written + self.buffer.len() as u64));
            self.block = Some((space, self.buffer.len()));
            self.buffer.extend([0; BLOCK_HEAD_BYTES]);
        }
        key.clone_into(&mut index.last_key);
        index.growth += i64::from(after.is_some()) - i64::from(before.is_some());
        put_bytes(&mut self.buffer, key);
        put_optional(&mut self.buffer, before);
        put_optional(&mut self.buffer, after);
        Ok(())
    }

    /// Ends the block, and writes the buffer out if it has reached `buffer_bytes`.
    fn end_block(&mut self, buffer_bytes: usize) -> Result<()> {
        if let Some((_, start)) = self.block.take() {
            let (head, writes) = self.buffer[start..].split_at_mut(BLOCK_HEAD_BYTES);
            let length = u32::try_from(writes.len()).expect("the size of a value is limited");
            head[..4].copy_from_slice(&length.to_le_bytes());
            head[4..].copy_from_slice(&crc32c::crc32c(writes).to_le_bytes());
        }
        if self.buffer.len() >= buffer_bytes {
            self.file.write(self.written, &self.buffer)?;
            self.written += self.buffer.len() as u64;
            self.buffer.clear();
        }
        Ok(())
    }

    /// Completes the file, but does not flush it.
    pub fn finish(mut self) -> Result<(Run, NamedFile)> {
        self.end_block(0)?;
        let mut tail = ENVELOPE.seal(&self.spaces);
        tail.extend(self.written.to_le_bytes());
        self.file.write(self.written, &tail)?;
        Ok((Run { map: self.file.map()?, path: self.file.path().to_owned(), spaces: self.spaces }, self.file))
    }
}
