//! A group's view: its mode, its master, and what counts as its history.

use std::collections::BTreeSet;

use quire_storage::{NodeId, Point, Positions, StreamId};
use serde::{Deserialize, Serialize};

use crate::election::Successor;
use crate::gossip::SchemaOrder;
use crate::roster::Roster;
use crate::settings::{Change, Mode, Settings};
use crate::weights::Quorums;

/// One run of a node's process. A master that restarts has lost its locks, and perhaps change sets
/// that it had already sent, so it is not the same master.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Incarnation {
    pub node: NodeId,
    pub boot: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    pub epoch: u64,
    pub settings: Settings,
    /// Where the mode has none, this is the last that there was.
    pub master: Incarnation,
    /// In force in `eager-quorum`.
    pub quorums: Quorums,
    /// The epoch since which this has been the master. Its locks hold for as long.
    pub reign: u64,
    /// The epoch is over, and the next has not begun.
    pub sealed: bool,
    /// What an epoch without a master has been sealed for.
    pub wanted: Option<Change>,
    /// It began with a handover, and so voided nothing.
    pub planned: bool,
    /// Nodes of which one must report before a failover. In an eager mode each holds every commit
    /// that anybody has seen.
    pub in_sync: BTreeSet<NodeId>,
    /// Rises with each change of that set, so that a late proposal changes nothing.
    pub revision: u64,
    /// The change sets of earlier epochs that stand. Any others are void.
    pub base: Positions,
    /// In force in `lazy-multi-master`.
    pub schema: SchemaOrder,
}

impl View {
    /// A group's first view. It is sealed, so that it opens just as after a failover.
    pub fn first(settings: Settings, preferred_master: NodeId, in_sync: BTreeSet<NodeId>) -> Self {
        let master = Incarnation { node: preferred_master, boot: 0 };
        Self {
            epoch: 0,
            settings,
            master,
            quorums: Quorums::default(),
            reign: 0,
            sealed: true,
            wanted: None,
            planned: false,
            in_sync,
            revision: 0,
            base: Positions::default(),
            schema: SchemaOrder::default(),
        }
    }

    pub fn next(
        &self,
        master: Incarnation,
        successor: Successor,
        in_sync: BTreeSet<NodeId>,
        base: Positions,
    ) -> Self {
        let (epoch, Successor { settings, quorums }) = (self.epoch + 1, successor);
        let reigns_on = master == self.master && self.has_master() && settings.mode.has_master();
        let (reign, planned) =
            (if reigns_on { self.reign } else { epoch }, !self.sealed || !self.has_master());
        Self {
            epoch,
            settings,
            master,
            quorums,
            reign,
            sealed: false,
            wanted: None,
            planned,
            in_sync,
            revision: 0,
            base,
            schema: SchemaOrder::default(),
        }
    }

    /// A first view has one whatever its mode, since only one node has what the group starts from.
    pub fn has_master(&self) -> bool {
        self.settings.mode.has_master() || self.epoch == 0
    }

    /// Whether these nodes are enough to seal and settle a view that has no master.
    pub fn can_be_settled(&self, roster: &Roster, counts: impl Fn(NodeId) -> bool) -> bool {
        match self.settings.mode {
            Mode::EagerQuorum => self.quorums.can_settle(&roster.removed_from(&self.quorums), counts),
            _ => roster.full_members().all(counts),
        }
    }

    /// Whether a node that was ready in `epoch` can be taken to be so in this view.
    pub fn continues(&self, epoch: u64) -> bool {
        !self.sealed && epoch + u64::from(self.planned) >= self.epoch
    }

    pub fn is_multi_master(&self) -> bool {
        self.settings.mode == Mode::LazyMultiMaster && !self.has_master()
    }

    pub fn is_eager_master(&self) -> bool {
        self.settings.mode == Mode::EagerMaster
    }

    /// The last position of `epoch` that stands, as far as this view knows.
    pub fn end_of(&self, epoch: u64) -> u64 {
        if epoch >= self.epoch {
            return u64::MAX;
        }
        self.base.iter().filter(|(stream, _)| stream.epoch == epoch).map(|(_, position)| position).sum()
    }

    /// Whether `point` is part of the group's history.
    pub fn keeps(&self, point: Point) -> bool {
        point.position <= self.end_of(point.epoch)
    }

    /// How many commits the group's history has up to `point`.
    pub fn commits_through(&self, point: Point) -> u64 {
        self.base.iter().filter(|(stream, _)| stream.epoch < point.epoch).map(|(_, count)| count).sum::<u64>()
            + point.position
    }

    /// `positions` without what is void.
    pub fn clamp(&self, positions: &Positions) -> Positions {
        positions.iter().map(|(stream, position)| (stream, self.clamp_one(stream, position))).collect()
    }

    pub fn clamp_one(&self, stream: StreamId, position: u64) -> u64 {
        if stream.epoch >= self.epoch { position } else { position.min(self.base.get(stream)) }
    }
}
