//! One group's share of a store: what a [`crate::Coordinator`] is built from.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::sequence::SequenceCache;
use crate::store::Core;
use crate::{
    Decision, GroupId, HeldLocks, LockTable, NodeId, PendingCommit, Result, Snapshot, StreamId, Writes,
};

#[derive(Default)]
pub(crate) struct GroupState {
    locks: LockTable,
    pub sequences: SequenceCache,
}

#[derive(Clone)]
pub struct Group {
    id: GroupId,
    core: Arc<Core>,
    state: Arc<GroupState>,
}

impl Group {
    pub(crate) fn new(id: GroupId, core: Arc<Core>, state: Arc<GroupState>) -> Self {
        Self { id, core, state }
    }

    pub fn id(&self) -> GroupId {
        self.id
    }

    /// The stream that this node's commits go into.
    pub fn stream(&self) -> StreamId {
        StreamId { group: self.id, origin: NodeId(self.core.node.load(Ordering::Relaxed)) }
    }

    /// What is visible on this node now. On a replica that may be behind.
    pub fn snapshot(&self) -> Snapshot {
        self.core.ledger.visible.snapshot(self.id)
    }

    pub fn locks(&self) -> &LockTable {
        &self.state.locks
    }

    /// Logs `writes` as this node's next change set. `locks` are freed once it is visible.
    /// An error means that nothing was logged.
    pub async fn append(
        &self,
        epoch: u64,
        decision: Decision,
        writes: Writes,
        locks: HeldLocks,
    ) -> Result<PendingCommit> {
        self.core.checkpoints.admit(&self.core.ledger).await?;
        self.core.ledger.originate(self.stream(), epoch, decision, writes, locks).await
    }

    /// A timestamp and this node's id. The commit that stores it has a later timestamp, which
    /// recovery moves the clock past, so no stored id is ever made again.
    pub(crate) fn new_row_id(&self) -> [u8; 12] {
        let mut id = [0; 12];
        id[..8].copy_from_slice(&self.core.ledger.clock.tick().0.to_be_bytes());
        id[8..].copy_from_slice(&self.stream().origin.0.to_be_bytes());
        id
    }

    pub(crate) fn core(&self) -> &Core {
        &self.core
    }

    pub(crate) fn sequences(&self) -> &SequenceCache {
        &self.state.sequences
    }
}
