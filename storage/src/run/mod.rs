//! A run: writes in key order, in an immutable file. It is how a transaction outgrows memory.
//!
//! An intentions list spills to scratch runs. Its commit merges those into one durable run, which
//! the change set names in place of holding the writes. That run travels to other nodes in chunks,
//! becomes visible whole as a layer of its own, and is read from there by the next checkpoint.
//!
//! ```text
//! file  = envelope (empty) | blocks | envelope (index) | offset of that envelope: u64
//! block = length: u32 | CRC-32C of the writes: u32 | writes, all in one space
//! write = key (bytes), before (optional bytes), after (optional bytes)
//! ```

mod cursor;
mod files;
mod writer;

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use cursor::RunCursor;
pub use files::{IncomingRun, LoggedRuns, RunFiles};
pub use writer::RunWriter;

use crate::encoding::Decoder;
use crate::env::NamedFile;
use crate::{Envelope, Error, Result, SpaceId, Write, WriteKind};

const ENVELOPE: Envelope = Envelope { magic: *b"QuireRun", version: 1 };

/// Names a durable run, the same on every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunId {
    pub number: u64,
    pub bytes: u64,
}

#[derive(Serialize, Deserialize)]
struct SpaceIndex {
    kind: WriteKind,
    /// Inserts less deletes.
    growth: i64,
    /// Each block's first key and offset.
    blocks: Vec<(Box<[u8]>, u64)>,
    last_key: Vec<u8>,
}

#[derive(Clone, Copy)]
pub struct RunEntry<'a> {
    pub key: &'a [u8],
    pub before: Option<&'a [u8]>,
    pub after: Option<&'a [u8]>,
}

impl<'a> RunEntry<'a> {
    #[inline]
    fn decode(decoder: &mut Decoder<'a>) -> Result<Self> {
        Ok(Self { key: decoder.bytes()?, before: decoder.optional()?, after: decoder.optional()? })
    }
}

pub struct Run {
    map: Bytes,
    path: String,
    spaces: BTreeMap<SpaceId, SpaceIndex>,
}

impl Run {
    fn open(file: &NamedFile) -> Result<Self> {
        let (map, path) = (file.map()?, file.path());
        ENVELOPE.open::<()>(&map, path)?;
        let index =
            map.last_chunk().and_then(|offset| map.get(usize::try_from(u64::from_le_bytes(*offset)).ok()?..));
        let spaces: BTreeMap<_, SpaceIndex> = ENVELOPE.open(index.unwrap_or_default(), path)?;
        if !spaces.values().all(|index| !index.blocks.is_empty() && index.blocks.is_sorted()) {
            return Err(Error::Damaged(format!("\"{path}\" is damaged: its index makes no sense")));
        }
        Ok(Self { spaces, path: path.to_owned(), map })
    }

    pub fn bytes(&self) -> usize {
        self.map.len()
    }

    pub fn spaces(&self) -> impl Iterator<Item = (SpaceId, WriteKind)> + '_ {
        self.spaces.iter().map(|(space, index)| (*space, index.kind))
    }

    pub fn touches(&self, space: SpaceId) -> bool {
        self.spaces.contains_key(&space)
    }

    pub fn growth(&self, space: SpaceId) -> i64 {
        self.spaces.get(&space).map_or(0, |index| index.growth)
    }

    /// Whether `key` lies between the least and the greatest of its space.
    pub fn spans(&self, space: SpaceId, key: &[u8]) -> bool {
        self.spaces.get(&space).is_some_and(|index| *key <= *index.last_key && *key >= *index.blocks[0].0)
    }

    pub fn get(&self, space: SpaceId, key: &[u8]) -> Result<Option<RunEntry<'_>>> {
        if !self.spans(space, key) {
            return Ok(None);
        }
        let blocks = &self.spaces[&space].blocks;
        let mut block =
            Decoder(self.block(blocks[blocks.partition_point(|(first, _)| **first <= *key) - 1].1)?);
        while !block.is_empty() {
            let entry = RunEntry::decode(&mut block)?;
            if entry.key >= key {
                return Ok(Some(entry).filter(|entry| entry.key == key));
            }
        }
        Ok(None)
    }

    /// A part of this run that keeps the file mapped.
    pub fn share(&self, part: &[u8]) -> Bytes {
        self.map.slice_ref(part)
    }

    fn block(&self, offset: u64) -> Result<&[u8]> {
        let sound = || {
            let mut decoder = Decoder(self.map.get(offset as usize..)?);
            let (length, checksum) = (decoder.u32().ok()?, decoder.u32().ok()?);
            decoder.take(length.into()).ok().filter(|writes| length > 0 && crc32c::crc32c(writes) == checksum)
        };
        sound().ok_or_else(|| Error::Damaged(format!("\"{}\" is damaged at byte {offset}", self.path)))
    }

    pub fn visit(&self, mut visit: impl FnMut(Write<'_>) -> Result<()>) -> Result<()> {
        for (&space, index) in &self.spaces {
            for (_, offset) in &index.blocks {
                let mut block = Decoder(self.block(*offset)?);
                while !block.is_empty() {
                    let RunEntry { key, before, after } = RunEntry::decode(&mut block)?;
                    visit(Write { space, kind: index.kind, key, before, after })?;
                }
            }
        }
        Ok(())
    }
}
