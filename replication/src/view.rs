//! A group's view: its mode, its master, and what counts as its history.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use quire_storage::{ConcurrencyControl, NodeId, Point, Positions};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    /// A commit returns once every in-sync node has flushed it, and nobody sees it before.
    #[default]
    EagerMaster,
    /// A commit returns once the master has flushed it.
    LazyMaster,
}

impl fmt::Display for Mode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::EagerMaster => "eager-master",
            Self::LazyMaster => "lazy-master",
        })
    }
}

/// The fewest nodes that must hold a commit that is promised to outlive a failover.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum MinCopies {
    /// A majority of the members, in which witnesses count.
    #[default]
    Majority,
    All,
    Exactly(u32),
}

impl fmt::Display for MinCopies {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Majority => formatter.write_str("majority"),
            Self::All => formatter.write_str("all"),
            Self::Exactly(count) => count.fmt(formatter),
        }
    }
}

impl FromStr for MinCopies {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        match text {
            "majority" => Ok(Self::Majority),
            "all" => Ok(Self::All),
            _ => text.parse().ok().filter(|count| *count > 0).map(Self::Exactly).ok_or(()),
        }
    }
}

/// What a user chooses about a group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub mode: Mode,
    pub min_copies: MinCopies,
    pub concurrency_control: ConcurrencyControl,
}

/// One run of a node's process. A master that restarts has lost its locks, and perhaps change sets
/// that it had already sent, so it is not the same master.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Incarnation {
    pub node: NodeId,
    pub boot: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    pub epoch: u64,
    pub settings: Settings,
    pub master: Incarnation,
    /// The epoch since which this has been the master. Its locks hold for as long.
    pub reign: u64,
    /// The epoch is over, and the next has not begun.
    pub sealed: bool,
    /// It began with a handover, and so voided nothing.
    pub planned: bool,
    /// Nodes of which one must report before a failover. In an eager mode each holds every commit
    /// that anybody has seen.
    pub in_sync: BTreeSet<NodeId>,
    /// Rises with each change of that set, so that a late proposal changes nothing.
    pub revision: u64,
    /// The change sets of earlier epochs that stand. Any others are void.
    pub base: Positions,
}

impl View {
    /// A group's first view. It is sealed, so that it opens just as after a failover.
    pub fn first(settings: Settings, preferred_master: NodeId, in_sync: BTreeSet<NodeId>) -> Self {
        let master = Incarnation { node: preferred_master, boot: 0 };
        Self {
            epoch: 0,
            settings,
            master,
            reign: 0,
            sealed: true,
            planned: false,
            in_sync,
            revision: 0,
            base: Positions::default(),
        }
    }

    pub fn next(&self, master: Incarnation, mode: Mode, in_sync: BTreeSet<NodeId>, base: Positions) -> Self {
        let epoch = self.epoch + 1;
        let reign = if master == self.master { self.reign } else { epoch };
        let settings = Settings { mode, ..self.settings };
        Self {
            epoch,
            settings,
            master,
            reign,
            sealed: false,
            planned: !self.sealed,
            in_sync,
            revision: 0,
            base,
        }
    }

    /// Whether a node that was ready in `epoch` can be taken to be so in this view.
    pub fn continues(&self, epoch: u64) -> bool {
        !self.sealed && epoch + u64::from(self.planned) >= self.epoch
    }

    pub fn is_eager(&self) -> bool {
        self.settings.mode == Mode::EagerMaster
    }

    /// The last position of `epoch` that stands, as far as this view knows.
    pub fn end_of(&self, epoch: u64) -> u64 {
        if epoch >= self.epoch {
            return u64::MAX;
        }
        self.base.iter().find(|(stream, _)| stream.epoch == epoch).map_or(0, |(_, position)| position)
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
        positions.iter().map(|(stream, position)| (stream, position.min(self.end_of(stream.epoch)))).collect()
    }
}
