//! The intentions list: a transaction's writes, which nobody else sees until it commits.
//!
//! Every write gets the next [`Mark`], and earlier values of a key are kept. A reader with a mark
//! sees only the writes before it, which is how a statement avoids meeting its own output; and
//! rolling back to a mark undoes those after it. A list that grows large spills to disk.

mod map;
mod spill;

use std::collections::BTreeMap;

use bytes::Bytes;
use map::OrderedMap;
use smallvec::SmallVec;
use spill::Spill;

use crate::run::{RunFiles, RunWriter};
use crate::version::{Layered, OwnedVersion, Versions, take_from};
use crate::{
    Direction, Env, GroupId, Key, KeyRange, Operation, Result, SpaceId, Stamp, Write, WriteKind, Writes,
    WritesBuilder,
};

/// What a write costs in memory beyond its key and values.
const OVERHEAD_BYTES: usize = 250;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark(u64);

type InMemory = OrderedMap<SpaceId, (WriteKind, OrderedMap<Key, Intent>)>;

#[derive(Default)]
pub struct Intentions {
    spaces: InMemory,
    /// Each key that was written in memory, in order, and the bytes in use before that.
    undo: Vec<(Mark, SpaceId, Key, usize)>,
    bytes: usize,
    /// Oldest first, each with the first mark that it holds.
    spills: Vec<(Mark, Spill)>,
    dropped_spaces: BTreeMap<SpaceId, Mark>,
    dropped_groups: BTreeMap<GroupId, Mark>,
    next: Mark,
}

struct Intent {
    /// What the key held before the first of these writes.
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
        self.undo.is_empty()
            && self.spills.is_empty()
            && self.dropped_spaces.is_empty()
            && self.dropped_groups.is_empty()
    }

    pub fn bytes_in_memory(&self) -> usize {
        self.bytes
    }

    fn newest_spills(&self) -> impl Iterator<Item = &Spill> {
        self.spills.iter().rev().map(|(_, spill)| spill)
    }

    pub fn touches(&self, space: SpaceId) -> bool {
        self.spaces.get(&space).is_some() || self.newest_spills().any(|spill| spill.run.touches(space))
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
        self.undo.push((mark, space, Key::from_slice(key), self.bytes));
        self.bytes +=
            OVERHEAD_BYTES + 2 * key.len() + before.iter().chain(&after).map(Bytes::len).sum::<usize>();
        let (_, keys) = self.spaces.get_or_insert_with(space, || (kind, OrderedMap::default()));
        let intent =
            keys.get_or_insert_with(Key::from_slice(key), || Intent { before, values: SmallVec::new() });
        intent.values.push((mark, after));
    }

    pub fn drop_space(&mut self, space: SpaceId) {
        let mark = self.take_mark();
        self.dropped_spaces.entry(space).or_insert(mark);
    }

    pub fn has_dropped(&self, space: SpaceId) -> bool {
        self.dropped_spaces.contains_key(&space)
    }

    pub fn drop_group(&mut self, group: GroupId) {
        let mark = self.take_mark();
        self.dropped_groups.entry(group).or_insert(mark);
    }

    /// Moves what is in memory to disk. If that fails, nothing has changed.
    pub fn spill(&mut self, env: &Env) -> Result<()> {
        if let Some((first, ..)) = self.undo.first() {
            self.spills.push((*first, Spill::write(env, &self.spaces, self.next)?));
            self.undo.clear();
            (self.spaces, self.bytes) = (InMemory::default(), 0);
        }
        Ok(())
    }

    /// What was last written to `key` before `mark`: nothing, a deletion, or a value.
    pub fn get(&self, space: SpaceId, key: &[u8], mark: Mark) -> Result<Option<Option<Bytes>>> {
        if let Some(value) = self.spaces.get(&space).and_then(|(_, keys)| keys.get(key)?.at(mark)) {
            return Ok(Some(value.clone()));
        }
        self.newest_spills().find_map(|spill| spill.get(space, key, mark).transpose()).transpose()
    }

    /// The first `count` keys in `range` that were written before `mark`.
    pub fn fetch(
        &self,
        space: SpaceId,
        range: &KeyRange,
        direction: Direction,
        mark: Mark,
        count: usize,
    ) -> Result<Vec<OwnedVersion>> {
        let keys = self.spaces.get(&space).into_iter().flat_map(|(_, keys)| keys.range(range.bounds()));
        let in_memory = keys.filter_map(|(key, intent)| {
            Some(OwnedVersion {
                value: intent.at(mark)?.clone(),
                key: Key::from_slice(key),
                stamp: Stamp::UNCOMMITTED,
            })
        });
        let mut versions = take_from(in_memory, direction, count);
        if !self.spills.is_empty() {
            let mut spilled = Layered::new(
                self.newest_spills().filter_map(|spill| spill.scan(space, range, direction, mark)),
                direction,
            );
            for _ in 0..count {
                spilled.advance()?;
                versions.extend(spilled.on_current().next().and_then(|newest| newest.to_owned()));
            }
            // The sort is stable, so of two versions of a key the one from memory is kept.
            versions.sort_by(|left, right| direction.compare(&left.key, &right.key));
            versions.dedup_by(|later, earlier| later.key == earlier.key);
            versions.truncate(count);
        }
        Ok(versions)
    }

    pub fn rollback_to(&mut self, mark: Mark) {
        while let Some((_, space, key, bytes)) = self.undo.pop_if(|(written, ..)| *written >= mark) {
            let keys = &mut self.spaces.get_mut(&space).expect("an undo entry has its space").1;
            let values = &mut keys.get_mut(&key).expect("an undo entry has its key").values;
            values.pop();
            if values.is_empty() {
                keys.remove(&key);
            }
            self.bytes = bytes;
        }
        self.spills.retain(|(first, _)| *first < mark);
        if let Some((_, spill)) = self.spills.last_mut() {
            spill.valid_below = spill.valid_below.min(mark);
        }
        self.dropped_spaces.retain(|_, dropped| *dropped < mark);
        self.dropped_groups.retain(|_, dropped| *dropped < mark);
    }

    /// The keys that have ended up changed since `mark`, unless the list has spilled. Of a before-image it says
    /// only whether there is one.
    pub fn writes_since(&self, mark: Mark) -> Option<Writes> {
        let mut writes = self.spills.is_empty().then(WritesBuilder::default)?;
        let dropped = self.dropped_spaces.iter().filter(|(_, dropped)| **dropped >= mark);
        dropped.for_each(|(space, _)| writes.push(Operation::DropSpace(*space)));
        let recent = &self.undo[self.undo.partition_point(|(written, ..)| *written < mark)..];
        let mut keys: Vec<_> = recent.iter().map(|(_, space, key, _)| (*space, key)).collect();
        keys.sort_unstable();
        keys.dedup();
        for (space, key) in keys.into_iter().filter(|(space, _)| !self.has_dropped(*space)) {
            let (kind, intents) = self.spaces.get(&space).expect("an undo entry has its space");
            let intent = intents.get(key).expect("an undo entry has its key");
            let [before, after] =
                [mark, self.next].map(|mark| intent.at(mark).unwrap_or(&intent.before).as_deref());
            if before != after {
                writes.push(Operation::Write(Write {
                    space,
                    kind: *kind,
                    key,
                    before: before.map(|_| &[][..]),
                    after,
                }));
            }
        }
        Some(writes.finish())
    }

    /// The net effect: each key's first before-image and last value, in order.
    pub async fn into_writes(mut self, env: &Env) -> Result<Writes> {
        let mut writes = WritesBuilder::default();
        self.dropped_spaces.keys().for_each(|space| writes.push(Operation::DropSpace(*space)));
        self.dropped_groups.keys().for_each(|group| writes.push(Operation::DropGroup(*group)));
        if !self.spills.is_empty() {
            let own_env = env.clone();
            let merge = move || {
                self.spill(&own_env)?;
                RunFiles::write(&own_env, |writer| self.merge_spills(writer))
            };
            return Ok(writes.finish_with(env.in_background("commit", merge).await?));
        }
        for (&space, &(kind, ref keys)) in
            self.spaces.iter().filter(|(space, _)| !self.dropped_spaces.contains_key(space))
        {
            for (key, intent) in keys.iter() {
                let (before, after) =
                    (intent.before.as_deref(), intent.at(self.next).and_then(Option::as_deref));
                if before.is_some() || after.is_some() {
                    writes.push(Operation::Write(Write { space, kind, key, before, after }));
                }
            }
        }
        Ok(writes.finish())
    }

    fn merge_spills(&self, writer: &mut RunWriter) -> Result<()> {
        let spaces: BTreeMap<_, _> = self.newest_spills().flat_map(|spill| spill.run.spaces()).collect();
        let (everything, direction) = (KeyRange::all(), Direction::Forward);
        for (space, kind) in spaces.into_iter().filter(|(space, _)| !self.dropped_spaces.contains_key(space))
        {
            let cursors =
                self.newest_spills().filter_map(|spill| spill.scan(space, &everything, direction, self.next));
            let mut spilled = Layered::new(cursors, direction);
            spilled.advance()?;
            while let Some(version) = spilled.current() {
                let before = spilled.on_current().last().and_then(|oldest| oldest.before());
                if before.is_some() || version.value.is_some() {
                    writer.push(Write { space, kind, key: version.key, before, after: version.value })?;
                }
                spilled.advance()?;
            }
        }
        Ok(())
    }
}
