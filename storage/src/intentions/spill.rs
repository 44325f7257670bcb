//! The part of an intentions list that has moved to a scratch run.
//!
//! An entry's `after` holds the key's whole history: a mark (varint) and a value (optional bytes)
//! for each write. The run never changes; a rollback only lowers the mark up to which it counts.

use std::hash::BuildHasher;
use std::sync::Arc;

use bytes::Bytes;
use fastbloom::BloomFilter;

use super::{InMemory, Mark};
use crate::encoding::{Decoder, put_optional, put_varint};
use crate::run::{Run, RunCursor, RunWriter};
use crate::version::{OwnedVersion, Version, Versions};
use crate::{Direction, Env, Key, KeyRange, Result, SpaceId, Stamp, Write};

const FILTER_BITS_PER_KEY: usize = 12;

pub struct Spill {
    pub run: Arc<Run>,
    /// Spares most lookups of a new key from reading every run.
    filter: BloomFilter,
    /// Writes from this mark on have been rolled back, or came after the spill.
    pub valid_below: Mark,
}

fn hash(space: SpaceId, key: &[u8]) -> u64 {
    foldhash::quality::FixedState::with_seed(space.0).hash_one(key)
}

/// The last value in `history` that was written before `mark`.
fn value_at(history: Option<&[u8]>, mark: Mark) -> Result<Option<Option<&[u8]>>> {
    let (mut history, mut value) = (Decoder(history.unwrap_or_default()), None);
    while !history.is_empty() && Mark(history.varint()?) < mark {
        value = Some(history.optional()?);
    }
    Ok(value)
}

impl Spill {
    pub fn write(env: &Env, spaces: &InMemory, valid_below: Mark) -> Result<Self> {
        let keys: usize = spaces.iter().map(|(_, (_, keys))| keys.len()).sum();
        let mut filter = BloomFilter::with_num_bits(keys.max(1) * FILTER_BITS_PER_KEY)
            .seed(&0)
            .expected_items(keys.max(1));
        let (mut writer, mut history) = (RunWriter::new(env.scratch_file()?), Vec::new());
        for (&space, &(kind, ref keys)) in spaces.iter() {
            for (key, intent) in keys.iter() {
                history.clear();
                for (mark, value) in &intent.values {
                    put_varint(&mut history, mark.0);
                    put_optional(&mut history, value.as_deref());
                }
                filter.insert_hash(hash(space, key));
                writer.push(Write {
                    space,
                    kind,
                    key,
                    before: intent.before.as_deref(),
                    after: Some(&history),
                })?;
            }
        }
        Ok(Self { run: Arc::new(writer.finish()?.0), filter, valid_below })
    }

    pub fn get(&self, space: SpaceId, key: &[u8], mark: Mark) -> Result<Option<Option<Bytes>>> {
        if !self.run.spans(space, key) || !self.filter.contains_hash(hash(space, key)) {
            return Ok(None);
        }
        let value =
            value_at(self.run.get(space, key)?.and_then(|entry| entry.after), mark.min(self.valid_below))?;
        Ok(value.map(|value| value.map(|value| self.run.share(value))))
    }

    pub fn scan(
        &self,
        space: SpaceId,
        range: &KeyRange,
        direction: Direction,
        mark: Mark,
    ) -> Option<SpillCursor> {
        let cursor = RunCursor::new(&self.run, space, range, direction, Stamp::UNCOMMITTED)?;
        Some(SpillCursor { cursor, mark: mark.min(self.valid_below), value: None })
    }
}

/// The keys of a spill that were written before a mark.
pub struct SpillCursor {
    cursor: RunCursor,
    mark: Mark,
    /// Where the current value is in the entry's history.
    value: Option<std::ops::Range<usize>>,
}

impl SpillCursor {
    /// What the current key held before this spill's first write to it.
    pub fn before(&self) -> Option<&[u8]> {
        self.cursor.entry()?.before
    }

    pub fn to_owned(&self) -> Option<OwnedVersion> {
        let Version { key, value, stamp } = self.current()?;
        Some(OwnedVersion {
            key: Key::from_slice(key),
            value: value.map(|value| self.cursor.run().share(value)),
            stamp,
        })
    }
}

impl Versions for SpillCursor {
    #[inline]
    fn current(&self) -> Option<Version<'_>> {
        let version = self.cursor.current()?;
        Some(Version {
            value: version.value.zip(self.value.clone()).map(|(history, place)| &history[place]),
            ..version
        })
    }

    fn advance(&mut self) -> Result<()> {
        loop {
            self.cursor.advance()?;
            let Some(history) = self.cursor.entry().and_then(|entry| entry.after) else { return Ok(()) };
            if let Some(value) = value_at(Some(history), self.mark)? {
                self.value = value.map(|value| crate::version::place_in(history, value));
                return Ok(());
            }
        }
    }
}
