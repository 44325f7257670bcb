//! The seam between transactions and replication.
//!
//! A mode answers two questions: who grants locks, and when a commit returns. A [`Coordinator`] is
//! one mode's answers for one group. [`Local`] gives those of a node that runs alone.

use std::sync::Arc;

use async_trait::async_trait;

use crate::{
    Decision, Grant, GrantRequest, Group, Lock, LockOwner, LockStep, PendingCommit, Result, Sequence,
    Snapshot, Writes,
};

/// How recent a snapshot must be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    /// It includes every commit that was acknowledged, anywhere, before it was asked for.
    Linearizable,
    /// It includes this node's own commits, and is no older than any taken here before.
    Sequential,
}

#[async_trait]
pub trait Coordinator: Send + Sync {
    fn group(&self) -> &Group;

    async fn snapshot(&self, freshness: Freshness) -> Result<Snapshot>;

    /// Takes `locks` in order. Once it returns, the group's local snapshot includes all that their
    /// last holders committed. An owner may be a transaction or a whole connection.
    async fn lock(&self, owner: LockOwner, step: LockStep, locks: &[Lock]) -> Result<()>;

    /// Frees the locks that `owner` took at `from` and later steps.
    fn unlock(&self, owner: LockOwner, from: LockStep);

    /// Gives `writes` their place in the order of commits, and logs them, still unseen.
    /// An error means that they will never take effect.
    async fn prepare(&self, writes: Writes, locks: HeldLocks) -> Result<PendingCommit>;

    /// Returns when the mode's promise holds and the commit is visible here.
    async fn decide(&self, pending: PendingCommit) -> Result<()>;

    /// Durably gives this node values of a sequence that no other node will get.
    async fn grant(self: Arc<Self>, sequence: &Sequence, request: GrantRequest) -> Result<Option<Grant>>;
}

/// The locks of one owner, which are freed when this is dropped. A commit hands them to its log
/// entry, so they last until the outcome is known even if the client has gone.
pub struct HeldLocks {
    pub(crate) coordinator: Arc<dyn Coordinator>,
    pub(crate) owner: LockOwner,
    pub(crate) next_step: LockStep,
}

impl Drop for HeldLocks {
    fn drop(&mut self) {
        if self.next_step > LockStep::FIRST {
            self.coordinator.unlock(self.owner, LockStep::FIRST);
        }
    }
}

/// Locks are granted here, and a commit returns once it is flushed here.
pub struct Local(Group);

impl Local {
    pub fn new(group: Group) -> Self {
        Self(group)
    }
}

#[async_trait]
impl Coordinator for Local {
    fn group(&self) -> &Group {
        &self.0
    }

    async fn snapshot(&self, _: Freshness) -> Result<Snapshot> {
        Ok(self.0.snapshot())
    }

    async fn lock(&self, owner: LockOwner, step: LockStep, locks: &[Lock]) -> Result<()> {
        self.0.locks().lock(owner, step, locks).await
    }

    fn unlock(&self, owner: LockOwner, from: LockStep) {
        self.0.locks().unlock(owner, from);
    }

    async fn prepare(&self, writes: Writes, locks: HeldLocks) -> Result<PendingCommit> {
        self.0.append(0, Decision::OnFlush, writes, locks).await
    }

    async fn decide(&self, mut pending: PendingCommit) -> Result<()> {
        pending.published().await
    }

    async fn grant(self: Arc<Self>, sequence: &Sequence, request: GrantRequest) -> Result<Option<Grant>> {
        sequence.grant(self, request).await
    }
}
