//! The seam between replication and SQL, for an epoch in which every node commits on its own.
//!
//! Such a change set is not applied as sent. It is a `parcel` of operations that only a [`Merger`]
//! understands, and every node, its origin too, logs it beside the writes that the merger makes of it
//! there. The [`Reconciler`] takes local commits and other nodes' change sets one at a time, and gives the
//! merger a [`Workspace`] that shows all the earlier ones, flushed or not.
//!
//! A change of schema is first *staged*: it spreads like any other, and is only stored. It takes effect
//! with its *enactment*, a change set of the one stream whose order consensus decides.
//!
//! Each such epoch has a space of its own for merge state, so none can mislead a later one.

mod gate;
mod parcel;
mod recent;
mod reconciler;
mod replayer;
mod workspace;

use std::collections::BTreeMap;

pub use parcel::Operations;
pub use reconciler::{Reconciler, Staged};
pub(crate) use replayer::Replayer;
pub use workspace::{Summary, Workspace};

use crate::{Key, NodeId, Result, Stamp, Timestamp, Writes};

/// How far something has got in each origin's stream, within one epoch.
pub type Vector = BTreeMap<NodeId, u64>;

/// Takes the operations of a change set that is being made.
pub type Emit<'a> = &'a mut dyn FnMut(&[u8]) -> Result<()>;

/// A change set that is being merged.
pub struct Arrival {
    pub stamp: Stamp,
    /// Its stream's origin, which for a change of schema is [`NodeId::SCHEMA`], and its position there.
    pub place: (NodeId, u64),
    /// What its author had merged. It is concurrent with every other that is already here.
    pub seen: Vector,
    /// How many changes of schema have been merged before it.
    pub schema_changes: u64,
}

/// Gives meaning to the change sets of an epoch with several origins.
///
/// Storage and replication know nothing of constraints or indexes, so whoever does implements this. What it
/// shows must depend only on the set of change sets, not on their order. It keeps its state in
/// [`Workspace::space`], under keys that do not start with a zero.
pub trait Merger: Send + Sync {
    /// Turns a transaction's writes into operations. Merged here and now, they must show just those writes.
    fn describe(&self, work: &Workspace, writes: &Writes, emit: Emit<'_>) -> Result<()>;

    fn merge(&self, work: &mut Workspace, arrival: &Arrival, operations: &mut Operations) -> Result<()>;

    /// Makes operations that show no change, and after which nothing in the state need be kept. Nothing is to come.
    fn conclude(&self, work: &Workspace, emit: Emit<'_>) -> Result<()>;

    /// Makes operations that reclaim some state, from the key `from` on, and show no change. Whatever is
    /// still to come has seen every change set up to `horizon`. Returns where to go on, if anywhere.
    fn sweep(&self, work: &Workspace, horizon: Timestamp, from: &[u8], emit: Emit<'_>)
    -> Result<Option<Key>>;
}
