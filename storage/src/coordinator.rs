//! The seam between transactions and replication.
//!
//! A mode answers two questions: who grants locks, and when a commit returns. A [`Coordinator`] is
//! one mode's answers for one group. [`Local`] gives those of a node that runs alone.

use std::sync::Arc;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use crate::{
    Asker, Decision, Grant, GrantRequest, Group, HeldLocks, LockOwner, LockStep, Point, Reply, Request,
    Result, Sequence, Share, Snapshot, Writes,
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

    /// Puts a request to whoever grants the locks. Once it returns, the group's local snapshot includes
    /// all that was visible there, and so all that the last holder of a lock committed.
    async fn ask(&self, asker: Asker, request: Request<'_>) -> Result<Reply>;

    /// Frees the locks that `owner` took at `from` and later steps.
    fn unlock(&self, owner: LockOwner, from: LockStep);

    /// Gives `writes` their place in the order of commits, and returns when the mode's promise holds
    /// and they are visible here, with that place. Any error but an unknown outcome means that they
    /// never will be.
    async fn commit(&self, writes: Writes, locks: HeldLocks, durability: Durability) -> Result<Point>;

    /// This node's share of every sequence, in a mode that deals them out.
    fn share(&self) -> Result<Option<Share>> {
        Ok(None)
    }

    /// Durably gives this node values of a sequence that no other node will get.
    async fn grant(self: Arc<Self>, sequence: &Sequence, request: GrantRequest) -> Result<Option<Grant>>;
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

    async fn ask(&self, asker: Asker, request: Request<'_>) -> Result<Reply> {
        self.0.serve(asker, request).await
    }

    fn unlock(&self, owner: LockOwner, from: LockStep) {
        self.0.grantor().unlock(owner, from);
    }

    async fn commit(&self, writes: Writes, locks: HeldLocks, _: Durability) -> Result<Point> {
        let mut pending = self.0.append(0, Decision::OnFlush, writes, locks).await?;
        pending.published().await.map(|()| pending.point)
    }

    async fn grant(self: Arc<Self>, sequence: &Sequence, request: GrantRequest) -> Result<Option<Grant>> {
        sequence.grant(self, request).await
    }
}
