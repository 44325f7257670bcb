//! The seam between transactions and replication.
//!
//! A mode answers two questions: who grants locks, and when a commit returns. A [`Coordinator`] is
//! one mode's answers for one group. [`Local`] gives those of a node that runs alone.

use std::sync::Arc;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use crate::{
    Decision, Grant, GrantRequest, Group, Lock, LockOwner, LockStep, Point, Result, Sequence, Snapshot,
    Writes,
};

/// How recent a snapshot must be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    /// It includes every commit that was acknowledged, anywhere, before it was asked for.
    Linearizable,
    /// It includes this node's own commits, and is no older than any taken here before.
    Sequential,
}

/// How safe a commit must be before it returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Durability {
    /// As safe as the mode makes any commit.
    Usual,
    /// It must outlive a failover, even in a mode that may lose others.
    Copied,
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

    /// Gives `writes` their place in the order of commits, and returns when the mode's promise holds
    /// and they are visible here, with that place. Any error but an unknown outcome means that they
    /// never will be.
    async fn commit(&self, writes: Writes, locks: HeldLocks, durability: Durability) -> Result<Point>;

    /// Durably gives this node values of a sequence that no other node will get.
    async fn grant(self: Arc<Self>, sequence: &Sequence, request: GrantRequest) -> Result<Option<Grant>>;
}

/// The locks of one owner, which are freed when this is dropped. A commit hands them to its log
/// entry, so they last until the outcome is known even if the client has gone.
pub struct HeldLocks {
    coordinator: Arc<dyn Coordinator>,
    owner: LockOwner,
    next_step: LockStep,
}

impl HeldLocks {
    pub fn new(coordinator: Arc<dyn Coordinator>) -> Self {
        Self { owner: coordinator.group().locks().new_owner(), coordinator, next_step: LockStep::FIRST }
    }

    pub fn coordinator(&self) -> &Arc<dyn Coordinator> {
        &self.coordinator
    }

    pub fn owner(&self) -> LockOwner {
        self.owner
    }

    /// The step of the next request.
    pub fn step(&self) -> LockStep {
        self.next_step
    }

    pub async fn lock(&mut self, locks: &[Lock]) -> Result<()> {
        self.lock_at(self.next_step, locks).await
    }

    /// Makes a request that is numbered elsewhere, on behalf of another node.
    pub async fn lock_at(&mut self, step: LockStep, locks: &[Lock]) -> Result<()> {
        self.next_step = LockStep(step.0.saturating_add(1));
        self.coordinator.lock(self.owner, step, locks).await
    }

    pub fn unlock_from(&mut self, step: LockStep) {
        if step < self.next_step {
            self.coordinator.unlock(self.owner, step);
        }
    }
}

impl Drop for HeldLocks {
    fn drop(&mut self) {
        self.unlock_from(LockStep::FIRST);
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

    async fn commit(&self, writes: Writes, locks: HeldLocks, _: Durability) -> Result<Point> {
        let mut pending = self.0.append(0, Decision::OnFlush, writes, locks).await?;
        pending.published().await.map(|()| pending.point)
    }

    async fn grant(self: Arc<Self>, sequence: &Sequence, request: GrantRequest) -> Result<Option<Grant>> {
        sequence.grant(self, request).await
    }
}
