//! What nodes say to each other.

use std::collections::BTreeMap;

use bytes::Bytes;
use openraft::raft::{AppendEntriesRequest, InstallSnapshotRequest, VoteRequest};
use quire_storage::{
    Backend, Durability, GroupId, LockOwner, LockStep, NodeId, Point, Positions, Rebase, Reply, Result,
    RunId, Timestamp, Writes,
};
use serde::{Deserialize, Serialize};

use crate::consensus::Types;
use crate::gossip::Errand;
use crate::history::Wanted;
use crate::roster::{Command, Member};
use crate::settings::Mode;
use crate::view::Incarnation;

/// Each is answered with a `Result` of the type that its comment names.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// The cluster's id and the node's.
    Join(Member),
    /// To Raft's leader: the index at which it was applied, and the outcome.
    Propose(Command),
    AppendEntries(AppendEntriesRequest<Types>),
    Vote(VoteRequest<u32>),
    InstallSnapshot(InstallSnapshotRequest<Types>),
    /// A `Status`.
    Status,
    /// A `Report`, once the node has stopped serving this sealed epoch.
    Report {
        group: GroupId,
        epoch: u64,
    },
    /// To a group's master: the epoch that it has opened.
    HandOver(GroupId, Handover),
    /// Whether the node has applied this much of Raft's log and of each group, after a short wait.
    Applied {
        roster: u64,
        positions: BTreeMap<GroupId, Positions>,
    },
    /// To a peer in `lazy-multi-master`: what the errand says.
    Gossip {
        group: GroupId,
        epoch: u64,
        errand: Errand,
    },
    /// To a group's master: nothing, and then [`Batch`]es, for which it expects [`Feedback`].
    Follow(Follow),
    /// The positions that each group has reached. The caller then sends some for each, and gets their digests.
    Compare(Vec<GroupId>),
    /// Pages of history, up to one that ends it.
    History(Wanted),
    /// The same, with the chunks of this run from this offset on.
    Run(RunId, u64),
    /// To a peer in `eager-quorum`: nothing, and then batches both ways.
    Link {
        group: GroupId,
        epoch: u64,
    },
}

/// A planned change of view.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Handover {
    ToMode(Mode),
    ToNode(NodeId),
}

/// Opens a link. Every message on it belongs to this epoch, and it ends when the epoch does.
#[derive(Serialize, Deserialize)]
pub struct Follow {
    pub from: Incarnation,
    pub group: GroupId,
    pub epoch: u64,
    pub wants: Wants,
    /// A run that an earlier link left unfinished, and how much of it has come.
    pub partial_run: Option<(RunId, u64)>,
}

#[derive(Serialize, Deserialize)]
pub enum Wants {
    ChangesAfter(Positions),
    /// The node's state is past mending, and it needs a whole new one.
    Reload,
    /// A witness only confirms the view.
    Nothing,
}

/// From a master to a replica. An empty one shows that the link is alive.
#[derive(Default, Serialize, Deserialize)]
pub struct Batch {
    /// Where the replica's own commits went. This comes no later than their change sets do.
    pub logged: Vec<(CallId, Point)>,
    pub chunk: Option<Chunk>,
    pub reload: Option<Reload>,
    /// Encoded change sets, in order.
    pub changes: Vec<Bytes>,
    /// All that is visible at the master.
    pub decided: Point,
    /// The master asks whether it still is the master.
    pub round: u64,
    pub replies: Vec<(CallId, Result<Answer>)>,
}

#[derive(Serialize, Deserialize)]
pub struct Answer {
    /// What the replica must have applied before it goes on.
    pub point: Point,
    pub reply: Reply,
    /// Whether some table is locked against readers.
    pub has_closed_door: bool,
}

/// A piece of a run, which goes ahead of whatever names it.
#[derive(Serialize, Deserialize)]
pub struct Chunk {
    pub run: RunId,
    pub offset: u64,
    pub bytes: Bytes,
}

#[derive(Serialize, Deserialize)]
pub struct Reload {
    pub positions: Positions,
    pub timestamp: Timestamp,
    pub writes: Bytes,
}

impl Reload {
    pub fn of(rebase: &Rebase) -> Self {
        Self {
            positions: rebase.positions.clone(),
            timestamp: rebase.timestamp,
            writes: rebase.writes.encoded().clone(),
        }
    }

    pub fn into_rebase(self, group: GroupId) -> Result<Rebase> {
        let Self { positions, timestamp, writes } = self;
        Ok(Rebase { group, positions, timestamp, replaces: true, writes: Writes::decode(writes)? })
    }
}

/// From a replica to its master.
#[derive(Serialize, Deserialize)]
pub struct Feedback {
    pub progress: Progress,
    pub calls: Vec<(CallId, Call)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    /// What the replica has flushed, unless it stores nothing or awaits a reload.
    pub durable: Option<Point>,
    /// The last round that it saw while the view was open.
    pub round: u64,
    pub voters_version: u64,
}

pub type CallId = u64;

/// What a transaction at a replica needs from the master.
#[derive(Serialize, Deserialize)]
pub enum Call {
    /// Confirm the view, for a linearizable read.
    Barrier,
    /// Any step ends the wait of the one before, if that is a request to the grantor.
    Owner(LockOwner, Step),
}

#[derive(Serialize, Deserialize)]
pub enum Step {
    Ask(LockStep, Option<Backend>, quire_storage::Request<'static>),
    StopWaiting,
    /// Has no reply. From the first step, it ends the transaction.
    Unlock(LockStep),
    Upload(Chunk),
    Commit(Bytes, Durability),
}
