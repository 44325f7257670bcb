//! What peers say to each other on a link.
//!
//! One rule makes the order of messages matter: **whatever a node knows comes before whatever it says next**. It
//! passes on each transaction and each decision as it learns of them, and it names the place that its log has
//! reached by other means. So a vote, a granted lock or a promise always arrives after all that it was based on.

use bytes::Bytes;
use quire_storage::{
    Asker, Error, Lock, LockOwner, LockStep, LockWait, NodeId, Point, Result, RunId, SpaceId, Timestamp,
};
use serde::{Deserialize, Serialize};

use super::probe::Probe;
use super::protocol::Word;
use crate::settings::CommitProtocol;
use crate::view::Incarnation;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TransactionId {
    pub coordinator: Incarnation,
    pub number: u64,
}

/// A transaction as it is put to the vote, sent and flushed.
#[derive(Serialize, Deserialize)]
pub struct Ballot {
    pub protocol: CommitProtocol,
    /// Its timestamp will be later than this.
    pub floor: Timestamp,
    pub locks: Vec<Lock>,
    pub writes: Bytes,
    /// What its run writes to, if it has one.
    pub run_spaces: Vec<SpaceId>,
}

pub fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_stdvec(value).expect("plain data serializes").into()
}

pub fn decode<'a, T: Deserialize<'a>>(encoded: &'a [u8]) -> Result<T> {
    postcard::from_bytes(encoded)
        .map_err(|_| Error::Damaged("a record of a quorum commit is malformed".into()))
}

/// Numbers a node's requests to its peers.
pub type Call = u64;

const OWNER_BITS: u32 = 44;

/// The id by which every node knows one of `node`'s owners.
pub fn global_owner(node: NodeId, owner: LockOwner) -> LockOwner {
    LockOwner(u64::from(node.0) << OWNER_BITS | local_owner(owner).0)
}

pub fn local_owner(owner: LockOwner) -> LockOwner {
    LockOwner(owner.0 & ((1 << OWNER_BITS) - 1))
}

pub fn home_of(owner: LockOwner) -> NodeId {
    NodeId((owner.0 >> OWNER_BITS) as u32)
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Message {
    /// An encoded [`Ballot`].
    Ballot(TransactionId, Bytes),
    /// An abort also stands for "it is over, and in my log if it committed".
    Word(TransactionId, Word),
    /// This has aborted: answer once that is flushed, so that the sender may forget it.
    Aborted(TransactionId),
    AbortFlushed(TransactionId),
    /// Fetch this run from the sender, which is about to put it to the vote.
    Fetch(Call, RunId),
    Lock {
        call: Call,
        asker: Asker,
        locks: Vec<Lock>,
        patient: bool,
    },
    StopWaiting(LockOwner),
    Unlock(LockOwner, LockStep),
    ListWaits(Call),
    Answer(Call, Result<Answer>),
    Probe(Probe),
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Answer {
    Done,
    Busy,
    Waits(Vec<LockWait>),
}

/// Where a node stands, as of the end of a batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    /// It will propose no timestamp at or below this.
    pub promise: Timestamp,
    /// It will not vote again in this epoch.
    pub is_closed: bool,
    /// It asks for this round to be echoed, for a linearizable read.
    pub round: u64,
    /// The last of the receiver's rounds that it saw before it closed.
    pub echo: u64,
    /// It is catching up, and reads nothing meanwhile.
    pub is_behind: bool,
    /// How far its log has got.
    pub position: u64,
}

/// An empty one shows that the link is alive.
#[derive(Default, Serialize, Deserialize)]
pub struct Batch {
    /// The receiver's log must reach this before it reads on.
    pub needs: Point,
    pub messages: Vec<Message>,
    pub standing: Standing,
}
