//! Spaces that belong to one connection: an intentions list that is never committed.
//!
//! It passes from each of the connection's transactions to the next, and so has their views, savepoints and
//! spilling, while nothing in it is locked, logged or replicated. It keeps every version of a key, so between
//! transactions it is now and then copied without those that are dead.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;

use crate::intentions::{Intentions, Mark};
use crate::{Direction, Group, KeyRange, Result, SpaceId, WriteKind};

/// Less than this is not worth a copy.
const LEAST_GARBAGE_BYTES: usize = 1 << 20;
const KEYS_PER_BATCH: usize = 256;
/// About what a version costs besides its key and value.
const OVERHEAD_BYTES: usize = 100;

#[derive(Default)]
pub struct Temporaries {
    pub(crate) intentions: Intentions,
    /// Where the transaction in hand began.
    committed: Mark,
    /// What has been written to each space since the last copy, and what that copy kept.
    written_bytes: BTreeMap<SpaceId, usize>,
    kept_bytes: usize,
}

impl Temporaries {
    pub fn write(&mut self, group: &Group, space: SpaceId, key: &[u8], value: Option<Bytes>) -> Result<()> {
        if self.intentions.bytes_in_memory() >= group.core().spill_bytes {
            self.intentions.spill(&group.core().env)?;
        }
        *self.written_bytes.entry(space).or_default() +=
            OVERHEAD_BYTES + key.len() + value.as_ref().map_or(0, Bytes::len);
        self.intentions.write(space, WriteKind::Row, key, None, value);
        Ok(())
    }

    pub fn get(&self, space: SpaceId, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.intentions.get(space, key, self.intentions.mark())?.flatten())
    }

    /// A guess by what has been written, with rows taken to be small.
    pub(crate) fn estimate_rows(&self, space: SpaceId) -> u64 {
        self.written_bytes.get(&space).map_or(0, |bytes| (bytes / (2 * OVERHEAD_BYTES)) as u64)
    }

    /// Keeps or undoes what a transaction has done. No view or cursor of it may be used afterwards.
    pub fn end_transaction(&mut self, group: &Group, committed: bool) {
        if !committed {
            self.intentions.rollback_to(self.committed);
        }
        let all_bytes: usize = self.written_bytes.values().sum();
        let dropped = self.written_bytes.iter().filter(|(space, _)| self.intentions.has_dropped(**space));
        let dropped_bytes: usize = dropped.map(|(_, bytes)| bytes).sum();
        if all_bytes >= LEAST_GARBAGE_BYTES && all_bytes >= 2 * self.kept_bytes.min(all_bytes - dropped_bytes)
        {
            match self.copy(group) {
                Ok(copy) => *self = copy,
                // With a full disk the garbage stays, until there is as much again.
                Err(_) => self.kept_bytes = all_bytes,
            }
        }
        self.committed = self.intentions.mark();
    }

    fn copy(&self, group: &Group) -> Result<Temporaries> {
        let (mut copy, mark) = (Temporaries::default(), self.intentions.mark());
        for &space in self.written_bytes.keys().filter(|space| !self.intentions.has_dropped(**space)) {
            let mut rest = KeyRange::all();
            loop {
                let batch = self.intentions.fetch(space, &rest, Direction::Forward, mark, KEYS_PER_BATCH)?;
                let Some(last) = batch.last() else { break };
                rest.start = Bound::Excluded(last.key.clone());
                for version in batch.into_iter().filter(|version| version.value.is_some()) {
                    copy.write(group, space, &version.key, version.value)?;
                }
            }
        }
        copy.kept_bytes = copy.written_bytes.values().sum();
        Ok(copy)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{GroupId, Store};

    #[test]
    fn endless_updates_take_bounded_room_and_a_rollback_undoes_its_own() {
        let store = Store::in_memory();
        let (group, mut temporaries) = (store.group(GroupId(1)), Temporaries::default());
        for round in 0..=200u8 {
            temporaries
                .write(&group, SpaceId::FIRST_TEMPORARY, b"k", Some(vec![round; 50_000].into()))
                .unwrap();
            temporaries.end_transaction(&group, round < 200);
            assert!(temporaries.intentions.bytes_in_memory() < 2 * LEAST_GARBAGE_BYTES);
        }
        assert_eq!(temporaries.get(SpaceId::FIRST_TEMPORARY, b"k").unwrap().unwrap()[0], 199);
    }
}
