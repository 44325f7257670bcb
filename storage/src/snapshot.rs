//! A group as of one moment.
//!
//! A snapshot holds on to the layers that existed when it was taken: the memtables, newest first,
//! over the forest of the last checkpoint. The forest has nothing newer than the snapshot, and
//! what is added to a memtable later has a later timestamp, so reads need no locks and never wait.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::memtable::{Memtable, MemtableCursor};
use crate::tree::{Forest, TreeCursor, TreeId};
use crate::version::{Layered, Version, Versions};
use crate::{Direction, GroupId, KeyRange, Result, SpaceId, Timestamp};

/// A value, and when it was committed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    pub value: Bytes,
    pub timestamp: Timestamp,
}

pub(crate) struct Layers {
    /// The one that is being filled, then those that a checkpoint has frozen.
    pub memtables: Vec<Arc<Memtable>>,
    pub forest: Arc<Forest>,
}

impl Layers {
    pub fn scan_memtables(
        memtables: &[Arc<Memtable>],
        tree: TreeId,
        range: &KeyRange,
        direction: Direction,
        time: Timestamp,
    ) -> impl Iterator<Item = LayerCursor> {
        memtables
            .iter()
            .filter_map(move |memtable| memtable.scan(tree, range, direction, time))
            .map(LayerCursor::Memory)
    }
}

/// How far a group has got.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Head {
    pub timestamp: Timestamp,
    pub schema_version: Timestamp,
    pub dropped: bool,
}

#[derive(Clone)]
pub struct Snapshot {
    pub(crate) layers: Arc<Layers>,
    pub(crate) group: GroupId,
    pub(crate) head: Head,
}

impl Snapshot {
    /// The time of the newest commit that this includes.
    pub fn timestamp(&self) -> Timestamp {
        self.head.timestamp
    }

    /// The time of the newest commit that wrote to [`SpaceId::CATALOG`].
    pub fn schema_version(&self) -> Timestamp {
        self.head.schema_version
    }

    pub fn get(&self, space: SpaceId, key: &[u8]) -> Result<Option<Stored>> {
        let tree = (self.group, space);
        match self.layers.memtables.iter().find_map(|memtable| memtable.get(tree, key, self.head.timestamp)) {
            Some((stamp, value)) => Ok(value.map(|value| Stored { value, timestamp: stamp.timestamp })),
            None => self.layers.forest.get(tree, key),
        }
    }

    /// About how many keys `space` has; later commits may be counted.
    pub fn estimate_rows(&self, space: SpaceId) -> u64 {
        let tree = (self.group, space);
        let growth = self.layers.memtables.iter().map(|memtable| memtable.growth(tree)).sum();
        self.layers.forest.entries(tree).saturating_add_signed(growth)
    }

    pub fn scan(&self, space: SpaceId, range: KeyRange, direction: Direction) -> Scan {
        let tree = (self.group, space);
        let stored = TreeCursor::new(self.layers.forest.clone(), tree, range.clone(), direction);
        let recent =
            Layers::scan_memtables(&self.layers.memtables, tree, &range, direction, self.head.timestamp);
        Scan(Layered::new(recent.chain([LayerCursor::Tree(stored)]), direction))
    }
}

/// A key, its value, and when that was committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub timestamp: Timestamp,
}

impl<'a> Entry<'a> {
    #[inline]
    pub(crate) fn of(version: Version<'a>) -> Option<Self> {
        Some(Self { key: version.key, value: version.value?, timestamp: version.stamp.timestamp })
    }
}

/// The committed entries in a range.
pub struct Scan(Layered<LayerCursor>);

impl Scan {
    /// Moves to the next entry, and returns it.
    #[inline]
    pub fn advance(&mut self) -> Result<Option<Entry<'_>>> {
        self.0.advance()?;
        while self.0.current().is_some_and(|version| version.value.is_none()) {
            self.0.advance()?;
        }
        Ok(self.current())
    }

    #[inline]
    pub(crate) fn current(&self) -> Option<Entry<'_>> {
        self.0.current().and_then(Entry::of)
    }
}

#[allow(
    clippy::large_enum_variant,
    reason = "every scan has a tree cursor; boxing it would cost an allocation"
)]
pub(crate) enum LayerCursor {
    Memory(MemtableCursor),
    Tree(TreeCursor),
}

impl Versions for LayerCursor {
    #[inline]
    fn current(&self) -> Option<Version<'_>> {
        match self {
            Self::Memory(cursor) => cursor.current(),
            Self::Tree(cursor) => cursor.current(),
        }
    }

    #[inline]
    fn advance(&mut self) -> Result<()> {
        match self {
            Self::Memory(cursor) => cursor.advance(),
            Self::Tree(cursor) => cursor.advance(),
        }
    }
}
