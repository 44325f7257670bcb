//! The versioned layer in memory: every commit since the last checkpoint began.
//!
//! One task at a time adds to it, while any number read. Each holds a space's latch for one key, or for one batch of
//! a scan. Nothing is ever removed: a checkpoint retires the whole layer, and the last snapshot that holds it frees it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;

use crate::key::PackedKey;
use crate::tree::TreeId;
use crate::version::{Batches, OwnedVersion, Version, Versions, take_from};
use crate::{Direction, GroupId, KeyRange, Operation, Result, Stamp, Timestamp, Writes};

/// What a version or a change set costs beyond its encoded bytes.
const OVERHEAD_BYTES: usize = 128;

#[derive(Default)]
pub struct Memtable {
    spaces: RwLock<BTreeMap<TreeId, Arc<Space>>>,
    dropped: Mutex<BTreeMap<TreeId, Timestamp>>,
    bytes: AtomicUsize,
}

#[derive(Default)]
struct Space {
    keys: RwLock<BTreeMap<PackedKey, History>>,
    /// Inserts less deletes.
    growth: AtomicI64,
}

/// A committed value, or a deletion.
type Stamped = (Stamp, Option<Bytes>);

/// One key's versions, in order of commit timestamp.
#[derive(Default)]
struct History(SmallVec<[Stamped; 1]>);

impl History {
    fn add(&mut self, stamp: Stamp, value: Option<Bytes>) {
        let versions = &mut self.0;
        let place = versions.iter().rposition(|(other, _)| *other <= stamp).map_or(0, |earlier| earlier + 1);
        versions.insert(place, (stamp, value));
    }

    fn at(&self, time: Timestamp) -> Option<Stamped> {
        let versions = &self.0;
        match versions.last() {
            Some(newest) if newest.0.timestamp <= time => Some(newest.clone()),
            _ => versions[..versions.partition_point(|(stamp, _)| stamp.timestamp <= time)].last().cloned(),
        }
    }
}

impl Memtable {
    pub fn apply(&self, group: GroupId, stamp: Stamp, writes: &Writes) {
        let encoded = writes.encoded();
        let mut bytes = encoded.len() + OVERHEAD_BYTES;
        let mut current: Option<(TreeId, Arc<Space>)> = None;
        for operation in writes.operations() {
            match operation {
                Operation::Write(write) => {
                    let tree = (group, write.space);
                    current.take_if(|(other, _)| *other != tree);
                    let (_, space) = current.get_or_insert_with(|| (tree, self.space_for_writing(tree)));
                    let value = write.after.map(|value| encoded.slice_ref(value));
                    space.keys.write().entry(PackedKey::new(write.key)).or_default().add(stamp, value);
                    let growth = i64::from(write.after.is_some()) - i64::from(write.before.is_some());
                    space.growth.fetch_add(growth, Ordering::Relaxed);
                    bytes += OVERHEAD_BYTES;
                }
                Operation::DropSpace(space) => {
                    self.dropped.lock().insert((group, space), stamp.timestamp);
                }
                Operation::DropGroup(_) => {}
            }
        }
        self.bytes.fetch_add(bytes, Ordering::Relaxed);
    }

    fn space_for_writing(&self, tree: TreeId) -> Arc<Space> {
        let existing = self.spaces.read().get(&tree).cloned();
        existing.unwrap_or_else(|| self.spaces.write().entry(tree).or_default().clone())
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    pub fn growth(&self, tree: TreeId) -> i64 {
        self.spaces.read().get(&tree).map_or(0, |space| space.growth.load(Ordering::Relaxed))
    }

    pub fn trees(&self) -> Vec<TreeId> {
        self.spaces.read().keys().copied().collect()
    }

    pub fn has_dropped(&self, tree: TreeId, time: Timestamp) -> bool {
        self.dropped.lock().get(&tree).is_some_and(|dropped| *dropped <= time)
    }

    /// The newest version of `key` as of `time`.
    pub fn get(&self, tree: TreeId, key: &[u8], time: Timestamp) -> Option<Stamped> {
        self.spaces.read().get(&tree)?.keys.read().get(&PackedKey::new(key))?.at(time)
    }

    pub fn scan(
        &self,
        tree: TreeId,
        range: &KeyRange,
        direction: Direction,
        time: Timestamp,
    ) -> Option<MemtableCursor> {
        let space = self.spaces.read().get(&tree)?.clone();
        Some(MemtableCursor { space, time, batches: Batches::new(range.clone(), direction) })
    }
}

pub struct MemtableCursor {
    space: Arc<Space>,
    time: Timestamp,
    batches: Batches,
}

impl Versions for MemtableCursor {
    #[inline]
    fn current(&self) -> Option<Version<'_>> {
        self.batches.current()
    }

    fn advance(&mut self) -> Result<()> {
        self.batches.advance(|range, direction, count| {
            if range.is_inverted() {
                return Ok(Vec::new());
            }
            let (keys, (start, end)) = (self.space.keys.read(), range.bounds());
            let entries = keys.range((start.map(PackedKey::new), end.map(PackedKey::new)));
            let versions = entries.filter_map(|(key, history)| {
                let (stamp, value) = history.at(self.time)?;
                Some(OwnedVersion { key: key.unpack(), value, stamp })
            });
            Ok(take_from(versions, direction, count))
        })
    }
}
