//! Membership, views, and streams of change sets. It knows nothing of SQL.
//!
//! The members agree, by Raft, on a `roster`: who they are, and each group's `view`, which names its
//! mode and its master. Commits never wait for that. Follow one at a replica, in `eager-master`:
//!
//! 1. The transaction's `coordinator` finds a `replica` session in this node's `seat`, and asks the
//!    `master` for locks through it. At commit it sends the writes the same way.
//! 2. The master logs the change set, and its feeds send that to every replica while it flushes.
//! 3. Each replica flushes and says so. Once all that are in sync have, the master decides the
//!    commit, shows it, frees its locks, and tells the replicas, which show it too.
//!
//! When the `detector` finds a master gone, the `steward` seals its view; each node's `keeper` stops
//! and reports what it has; the `election` picks a successor; and a new epoch opens.
//!
//! In `eager-quorum` the seat holds a `quorum` peer instead, and in `lazy-multi-master` a `gossip`.
//! A `reconfiguration` moves between modes, and a `departure` stops a node without a failover.
//!
//! Left out on purpose: leases, or any other use of clocks for safety; and consensus of our own.
//! `docs/replication.md` has the protocols and their safety arguments.

mod cluster;
mod comparison;
mod consensus;
mod coordinator;
mod departure;
mod detector;
mod election;
#[cfg(test)]
mod fuzz;
mod gossip;
mod history;
mod identity;
mod keeper;
mod listener;
mod lost;
mod master;
mod message;
mod node;
mod quorum;
mod reconfiguration;
mod repair;
mod replica;
mod roster;
mod runs;
mod seat;
mod settings;
mod steward;
mod survey;
mod survivor;
mod transport;
mod upkeep;
mod view;
mod weights;

use std::net::SocketAddr;

pub use cluster::Cluster;
pub use comparison::Comparison;
pub use identity::membership;
pub use lost::{LostWrite, Narrator, RowChange, lost_writes};
pub use quorum::InDoubt;
pub use repair::open_store;
pub use settings::{Change, CommitProtocol, MinCopies, Mode, Settings};
pub use survey::{NodeInfo, NodeRole, NodeState, Survey, Tidings};
pub use survivor::Survivor;
pub use transport::{Guarded, Listener, Network, Secret, Socket, Tcp};
pub use weights::{QuorumRule, Quorums, Weights};

#[derive(Clone)]
pub struct Config {
    pub name: String,
    /// Where this node listens for its peers, and dials them from.
    pub address: SocketAddr,
    /// A member to ask for admission, if this node is not one yet.
    pub join: Option<SocketAddr>,
    pub priority: i32,
    pub witness: bool,
    /// The most log that is kept for the sake of nodes that are down.
    pub kept_log_bytes: u64,

    pub planted_bug: Option<Bug>,
}

impl Config {
    fn member(&self, token: u64) -> roster::Member {
        roster::Member {
            name: self.name.clone(),
            address: self.address,
            priority: self.priority,
            witness: self.witness,
            token,
        }
    }
}

/// A deliberate mistake, by which the simulator shows that it would catch one. No flag sets this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// A replica acknowledges what it has not flushed.
    AcknowledgeBeforeFlush,
    /// A node reports on a sealed view, and goes on serving it.
    SkipSeal,
    /// A node that is not in sync may become master.
    ElectStaleNode,
    /// A linearizable read takes the local snapshot as it is.
    SkipReadBarrier,
    /// Half of the weight is taken for a write quorum, and any node for a read quorum.
    QuorumsDoNotOverlap,
    /// A node votes before it has flushed the ballot.
    VoteBeforeFlush,
    /// A recovery heeds any attempt, and any pre-commit, however old.
    NoAttemptCounters,
}
