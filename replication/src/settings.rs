//! What a user chooses about a group.

use std::fmt;
use std::str::FromStr;

use quire_storage::ConcurrencyControl;
use serde::{Deserialize, Serialize};

use crate::weights::{QuorumRule, Weights};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    /// A commit returns once every in-sync node has flushed it, and nobody sees it before.
    #[default]
    EagerMaster,
    /// A commit returns once the master has flushed it.
    LazyMaster,
    /// A commit returns once a write quorum has flushed it.
    EagerQuorum,
    /// A commit returns once its own node has flushed it.
    LazyMultiMaster,
}

impl Mode {
    pub const ALL: [Self; 4] =
        [Self::EagerMaster, Self::EagerQuorum, Self::LazyMaster, Self::LazyMultiMaster];

    pub fn name(self) -> &'static str {
        match self {
            Self::EagerMaster => "eager-master",
            Self::LazyMaster => "lazy-master",
            Self::EagerQuorum => "eager-quorum",
            Self::LazyMultiMaster => "lazy-multi-master",
        }
    }

    pub fn has_master(self) -> bool {
        matches!(self, Self::EagerMaster | Self::LazyMaster)
    }

    pub fn is_eager(self) -> bool {
        matches!(self, Self::EagerMaster | Self::EagerQuorum)
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum CommitProtocol {
    #[default]
    ThreePhase,
    TwoPhase,
}

impl CommitProtocol {
    pub const ALL: [Self; 2] = [Self::ThreePhase, Self::TwoPhase];

    pub fn name(self) -> &'static str {
        match self {
            Self::ThreePhase => "three-phase",
            Self::TwoPhase => "two-phase",
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub mode: Mode,
    pub min_copies: MinCopies,
    pub concurrency_control: ConcurrencyControl,
    pub weights: Weights,
    pub quorum: QuorumRule,
    pub commit_protocol: CommitProtocol,
}

/// One `ALTER DATABASE … SET`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    Mode(Mode),
    MinCopies(MinCopies),
    ConcurrencyControl(ConcurrencyControl),
    Weights(Weights),
    Quorum(QuorumRule),
    CommitProtocol(CommitProtocol),
}

impl Settings {
    /// An error says why the result would make no sense, whoever the members are.
    pub fn with(&self, change: &Change) -> Result<Self, String> {
        let mut new = self.clone();
        match change.clone() {
            Change::Mode(mode) => new.mode = mode,
            Change::MinCopies(min_copies) => new.min_copies = min_copies,
            Change::ConcurrencyControl(control) => new.concurrency_control = control,
            Change::Weights(weights) => new.weights = weights,
            Change::Quorum(quorum) => new.quorum = quorum,
            Change::CommitProtocol(protocol) => new.commit_protocol = protocol,
        }
        if new.mode == Mode::EagerQuorum && new.concurrency_control == ConcurrencyControl::Timestamp {
            return Err("The mode eager-quorum has no scheduler \"timestamp\".".into());
        }
        Ok(new)
    }

    /// Whether `change` can take effect only with a new epoch.
    pub fn needs_epoch(&self, change: &Change) -> bool {
        match change {
            Change::Mode(_) => true,
            Change::Weights(_) | Change::Quorum(_) => self.mode == Mode::EagerQuorum,
            _ => false,
        }
    }
}
