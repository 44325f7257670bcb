//! The layers of commits that lie over the page file until a checkpoint takes them in.

use std::sync::Arc;

use bytes::Bytes;

use crate::memtable::{Memtable, MemtableCursor};
use crate::run::{Run, RunCursor};
use crate::tree::{TreeCursor, TreeId};
use crate::version::{Version, Versions};
use crate::{Direction, GroupId, KeyRange, Result, Stamp, Timestamp};

#[derive(Clone)]
pub enum Layer {
    /// Many ordinary commits.
    Memtable(Arc<Memtable>),
    /// One large commit, or, if it `replaces`, all that the group has: older layers are then hidden.
    Run { run: Arc<Run>, group: GroupId, stamp: Stamp, replaces: bool },
}

impl Layer {
    pub fn bytes(&self) -> usize {
        match self {
            Self::Memtable(memtable) => memtable.bytes(),
            Self::Run { run, .. } => run.bytes(),
        }
    }

    /// The newest version of `key` as of `time`, which may be a deletion.
    #[inline]
    pub fn get(&self, tree: TreeId, key: &[u8], time: Timestamp) -> Result<Option<(Stamp, Option<Bytes>)>> {
        match self {
            Self::Memtable(memtable) => Ok(memtable.get(tree, key, time)),
            Self::Run { run, group, stamp, .. } if *group == tree.0 && stamp.timestamp <= time => {
                Ok(run.get(tree.1, key)?.map(|entry| (*stamp, entry.after.map(|value| run.share(value)))))
            }
            Self::Run { .. } => Ok(None),
        }
    }

    pub fn scan(
        &self,
        tree: TreeId,
        range: &KeyRange,
        direction: Direction,
        time: Timestamp,
    ) -> Option<LayerCursor> {
        match self {
            Self::Memtable(memtable) => {
                memtable.scan(tree, range, direction, time).map(LayerCursor::Memtable)
            }
            Self::Run { run, group, stamp, .. } if *group == tree.0 && stamp.timestamp <= time => {
                RunCursor::new(run, tree.1, range, direction, *stamp).map(LayerCursor::Run)
            }
            Self::Run { .. } => None,
        }
    }

    /// Inserts less deletes.
    pub fn growth(&self, tree: TreeId) -> i64 {
        match self {
            Self::Memtable(memtable) => memtable.growth(tree),
            Self::Run { run, group, .. } if *group == tree.0 => run.growth(tree.1),
            Self::Run { .. } => 0,
        }
    }

    pub fn trees(&self) -> Vec<TreeId> {
        match self {
            Self::Memtable(memtable) => memtable.trees(),
            Self::Run { run, group, .. } => run.spaces().map(|(space, _)| (*group, space)).collect(),
        }
    }

    pub fn has_dropped(&self, tree: TreeId, time: Timestamp) -> bool {
        matches!(self, Self::Memtable(memtable) if memtable.has_dropped(tree, time))
    }

    /// Those of `layers`, newest first, that count for `group`, and whether the forest under them does.
    #[inline]
    pub fn in_force(layers: &[Self], group: GroupId) -> (&[Self], bool) {
        let last = layers
            .iter()
            .position(|layer| matches!(layer, Self::Run { group: own, replaces: true, .. } if *own == group));
        last.map_or((layers, true), |last| (&layers[..=last], false))
    }
}

#[allow(
    clippy::large_enum_variant,
    reason = "every scan has a tree cursor; boxing it would cost an allocation"
)]
pub enum LayerCursor {
    Memtable(MemtableCursor),
    Run(RunCursor),
    Tree(TreeCursor),
}

impl Versions for LayerCursor {
    #[inline]
    fn current(&self) -> Option<Version<'_>> {
        match self {
            Self::Memtable(cursor) => cursor.current(),
            Self::Run(cursor) => cursor.current(),
            Self::Tree(cursor) => cursor.current(),
        }
    }

    #[inline]
    fn advance(&mut self) -> Result<()> {
        match self {
            Self::Memtable(cursor) => cursor.advance(),
            Self::Run(cursor) => cursor.advance(),
            Self::Tree(cursor) => cursor.advance(),
        }
    }
}
