//! A group as of one moment.
//!
//! A snapshot holds on to the layers that existed when it was taken: the recent ones, newest first,
//! over the forest of the last checkpoint. The forest has nothing newer than the snapshot, and
//! what is added to a memtable later has a later timestamp, so no read waits for a transaction.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::damage::Damage;
use crate::layer::{Layer, LayerCursor};
use crate::memtable::Memtable;
use crate::preview::Doubts;
use crate::run::Run;
use crate::tree::{Forest, TreeCursor};
use crate::version::{Layered, Version, Versions};
use crate::{Direction, Error, GroupId, KeyRange, Point, Result, SpaceId, Stamp, Timestamp, Writes};

/// A value, and when it was committed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    pub value: Bytes,
    pub timestamp: Timestamp,
}

pub(crate) struct Layers {
    /// Newest first, starting with the memtable that is being filled.
    pub recent: Vec<Layer>,
    pub forest: Arc<Forest>,
    pub damage: Arc<Damage>,
}

/// How far a group has got.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Head {
    pub point: Point,
    pub timestamp: Timestamp,
    /// The last commit's own timestamp. The one above may have been moved on, to keep it rising.
    pub ordered_at: Timestamp,
    pub schema_version: Timestamp,
    pub dropped: bool,
}

#[derive(Clone)]
pub struct Snapshot {
    pub(crate) layers: Arc<Layers>,
    /// How many of the first layers have been laid over it, and count although they are later.
    pub(crate) overlays: usize,
    /// The time as of which those are read.
    pub(crate) overlay_time: Timestamp,
    pub(crate) doubts: Option<Arc<Doubts>>,
    pub(crate) group: GroupId,
    pub(crate) head: Head,
}

impl Snapshot {
    pub fn group(&self) -> GroupId {
        self.group
    }

    /// The time of the newest commit that this includes.
    pub fn timestamp(&self) -> Timestamp {
        self.head.timestamp
    }

    /// Whether nothing has been committed between this and `other`. It may say no when nothing has.
    pub(crate) fn is_same_state(&self, other: &Self) -> bool {
        self.overlays + other.overlays == 0 && self.timestamp() == other.timestamp()
    }

    /// Whether it passes over commits that are in doubt, so that each read must be declared first.
    #[inline]
    pub fn has_doubts(&self) -> bool {
        self.doubts.is_some()
    }

    /// How far into the group's history this reaches.
    pub fn point(&self) -> Point {
        self.head.point
    }

    /// The time of the newest commit that wrote to [`SpaceId::CATALOG`].
    pub fn schema_version(&self) -> Timestamp {
        self.head.schema_version
    }

    pub fn get(&self, space: SpaceId, key: &[u8]) -> Result<Option<Stored>> {
        self.find(space, key).inspect_err(|error| self.note_damage(error))
    }

    fn note_damage(&self, error: &Error) {
        self.layers.damage.note(self.group, self.head.timestamp, error);
    }

    fn find(&self, space: SpaceId, key: &[u8]) -> Result<Option<Stored>> {
        let (tree, (recent, forest)) = ((self.group, space), self.layers());
        for (depth, layer) in recent.iter().enumerate() {
            if let Some((stamp, value)) = layer.get(tree, key, self.time_at(depth))? {
                return Ok(value.map(|value| Stored { value, timestamp: stamp.timestamp }));
            }
        }
        forest.map_or(Ok(None), |forest| forest.get(tree, key))
    }

    /// About how many keys `space` has; later commits may be counted.
    pub fn estimate_rows(&self, space: SpaceId) -> u64 {
        let (tree, (recent, forest)) = ((self.group, space), self.layers());
        forest
            .map_or(0, |forest| forest.entries(tree))
            .saturating_add_signed(recent.iter().map(|layer| layer.growth(tree)).sum())
    }

    pub fn scan(&self, space: SpaceId, range: KeyRange, direction: Direction) -> Scan {
        let (tree, (recent, forest)) = ((self.group, space), self.layers());
        let stored = forest
            .map(|forest| LayerCursor::Tree(TreeCursor::new(forest.clone(), tree, range.clone(), direction)));
        let recent = recent
            .iter()
            .enumerate()
            .filter_map(|(depth, layer)| layer.scan(tree, &range, direction, self.time_at(depth)));
        Scan(Layered::new(recent.chain(stored), direction), self.clone())
    }

    /// The same snapshot, but one that checks each page again when it reads it.
    pub(crate) fn afresh(&self) -> Self {
        let layers = Layers {
            recent: self.layers.recent.clone(),
            forest: self.layers.forest.afresh(),
            damage: self.layers.damage.clone(),
        };
        Self { layers: Arc::new(layers), ..self.clone() }
    }

    /// Every space that may have keys.
    pub fn spaces(&self) -> BTreeSet<SpaceId> {
        let (recent, forest) = self.layers();
        let trees =
            recent.iter().flat_map(Layer::trees).chain(forest.into_iter().flat_map(|forest| forest.trees()));
        let exists = |tree: &_| !recent.iter().any(|layer| layer.has_dropped(*tree, self.head.timestamp));
        trees.filter(|(group, _)| *group == self.group).filter(exists).map(|(_, space)| space).collect()
    }

    /// Adds a later commit to this snapshot alone. `run` is the one that `writes` names.
    pub(crate) fn lay_over(&mut self, stamp: Stamp, writes: &Writes, run: Option<Arc<Run>>) {
        let (memtable, group) = (Memtable::default(), self.group);
        memtable.apply(group, stamp, writes);
        let run = run.map(|run| Layer::Run { run, group, stamp, replaces: false });
        self.cover([Layer::Memtable(Arc::new(memtable))].into_iter().chain(run));
    }

    /// Lays `layers`, newest first, over this snapshot alone.
    pub(crate) fn cover(&mut self, layers: impl IntoIterator<Item = Layer>) {
        let mut recent: Vec<_> = layers.into_iter().collect();
        self.overlays += recent.len();
        recent.extend(self.layers.recent.iter().cloned());
        self.layers = Arc::new(Layers {
            recent,
            forest: self.layers.forest.clone(),
            damage: self.layers.damage.clone(),
        });
    }

    #[inline]
    fn time_at(&self, depth: usize) -> Timestamp {
        if depth < self.overlays { self.overlay_time } else { self.head.timestamp }
    }

    #[inline]
    fn layers(&self) -> (&[Layer], Option<&Arc<Forest>>) {
        let (recent, has_forest) = Layer::in_force(&self.layers.recent, self.group);
        (recent, has_forest.then_some(&self.layers.forest))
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
pub struct Scan(Layered<LayerCursor>, Snapshot);

impl Scan {
    /// Moves to the next entry, and returns it.
    #[inline]
    pub fn advance(&mut self) -> Result<Option<Entry<'_>>> {
        self.0.advance().inspect_err(|error| self.1.note_damage(error))?;
        while self.0.current().is_some_and(|version| version.value.is_none()) {
            self.0.advance().inspect_err(|error| self.1.note_damage(error))?;
        }
        Ok(self.current())
    }

    #[inline]
    pub(crate) fn current(&self) -> Option<Entry<'_>> {
        self.0.current().and_then(Entry::of)
    }
}
