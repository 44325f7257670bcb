//! The intentions list: a transaction's writes, which nobody else sees until it commits.
//!
//! Every write gets the next [`Mark`], and earlier values of a key are kept. A reader with a mark
//! sees only the writes before it, which is how a statement avoids meeting its own output; and
//! rolling back to a mark undoes those after it.

use std::collections::BTreeMap;

use bytes::Bytes;
use smallvec::SmallVec;

use crate::version::{OwnedVersion, take_from};
use crate::{
    Direction, GroupId, Key, KeyRange, Operation, SpaceId, Stamp, Write, WriteKind, Writes, WritesBuilder,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark(u64);

#[derive(Default)]
pub struct Intentions {
    spaces: BTreeMap<SpaceId, (WriteKind, BTreeMap<Key, Intent>)>,
    /// Each key that was written, in order.
    undo: Vec<(Mark, SpaceId, Key)>,
    dropped_spaces: BTreeMap<SpaceId, Mark>,
    dropped_groups: BTreeMap<GroupId, Mark>,
    next: Mark,
}

struct Intent {
    /// The committed value.
    before: Option<Bytes>,
    values: SmallVec<[(Mark, Option<Bytes>); 1]>,
}

impl Intent {
    fn at(&self, mark: Mark) -> Option<&Option<Bytes>> {
        self.values[..self.values.partition_point(|(written, _)| *written < mark)]
            .last()
            .map(|(_, value)| value)
    }
}

impl Intentions {
    /// The mark that comes after all writes so far.
    pub fn mark(&self) -> Mark {
        self.next
    }

    fn take_mark(&mut self) -> Mark {
        self.next.0 += 1;
        Mark(self.next.0 - 1)
    }

    pub fn is_empty(&self) -> bool {
        self.undo.is_empty() && self.dropped_spaces.is_empty() && self.dropped_groups.is_empty()
    }

    pub fn touches(&self, space: SpaceId) -> bool {
        self.spaces.contains_key(&space)
    }

    pub fn write(
        &mut self,
        space: SpaceId,
        kind: WriteKind,
        key: &[u8],
        before: Option<Bytes>,
        after: Option<Bytes>,
    ) {
        let mark = self.take_mark();
        let (_, keys) = self.spaces.entry(space).or_insert_with(|| (kind, BTreeMap::new()));
        let intent =
            keys.entry(Key::from_slice(key)).or_insert_with(|| Intent { before, values: SmallVec::new() });
        intent.values.push((mark, after));
        self.undo.push((mark, space, Key::from_slice(key)));
    }

    pub fn drop_space(&mut self, space: SpaceId) {
        let mark = self.take_mark();
        self.dropped_spaces.entry(space).or_insert(mark);
    }

    pub fn drop_group(&mut self, group: GroupId) {
        let mark = self.take_mark();
        self.dropped_groups.entry(group).or_insert(mark);
    }

    /// What was last written to `key` before `mark`: nothing, a deletion, or a value.
    pub fn get(&self, space: SpaceId, key: &[u8], mark: Mark) -> Option<Option<Bytes>> {
        self.spaces.get(&space)?.1.get(key)?.at(mark).cloned()
    }

    /// The first `count` keys in `range` that were written before `mark`.
    pub fn fetch(
        &self,
        space: SpaceId,
        range: &KeyRange,
        direction: Direction,
        mark: Mark,
        count: usize,
    ) -> Vec<OwnedVersion> {
        let Some((_, keys)) = self.spaces.get(&space) else { return Vec::new() };
        let versions = keys.range::<[u8], _>(range.bounds()).filter_map(|(key, intent)| {
            Some(OwnedVersion {
                value: intent.at(mark)?.clone(),
                key: Key::from_slice(key),
                stamp: Stamp::UNCOMMITTED,
            })
        });
        take_from(versions, direction, count)
    }

    pub fn rollback_to(&mut self, mark: Mark) {
        while let Some((_, space, key)) = self.undo.pop_if(|(written, ..)| *written >= mark) {
            let keys = &mut self.spaces.get_mut(&space).expect("an undo entry has its space").1;
            let values = &mut keys.get_mut(&key).expect("an undo entry has its key").values;
            values.pop();
            if values.is_empty() {
                keys.remove(&key);
            }
        }
        self.dropped_spaces.retain(|_, dropped| *dropped < mark);
        self.dropped_groups.retain(|_, dropped| *dropped < mark);
    }

    /// The net effect: each key's first before-image and last value, in order.
    pub fn into_writes(self) -> Writes {
        let mut writes = WritesBuilder::default();
        for (space, (kind, keys)) in
            self.spaces.into_iter().filter(|(space, _)| !self.dropped_spaces.contains_key(space))
        {
            for (key, intent) in keys {
                let (before, after) =
                    (intent.before.as_deref(), intent.at(self.next).and_then(Option::as_deref));
                if before.is_some() || after.is_some() {
                    writes.push(Operation::Write(Write { space, kind, key: &key, before, after }));
                }
            }
        }
        self.dropped_spaces.keys().for_each(|space| writes.push(Operation::DropSpace(*space)));
        self.dropped_groups.keys().for_each(|group| writes.push(Operation::DropGroup(*group)));
        writes.finish()
    }
}
