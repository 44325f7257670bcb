//! Strict two-phase locking, with locks on ranges in place of predicates.
//!
//! A reader locks the span, shared, and then reads the latest state. A writer locks each key that it
//! changes, index entries too, so an insert waits for whoever has read a range around it. All are held
//! until the commit is visible. Only a deadlock aborts a transaction.

use async_trait::async_trait;

use super::Scheduler;
use crate::span::Footprint;
use crate::{HeldLocks, Lock, LockMode, Reply, Request, Resource, Result, Snapshot, SpaceId, Span};

#[derive(Default)]
pub struct Locking {
    /// Spares a request for what is already locked.
    read: Footprint,
}

#[async_trait]
impl Scheduler for Locking {
    fn snapshot(&self) -> Option<&Snapshot> {
        None
    }

    async fn read(
        &mut self,
        held: &mut HeldLocks,
        space: SpaceId,
        span: Span,
        patient: bool,
    ) -> Result<bool> {
        if !self.read.surely_covers(space, &span) {
            let lock = [Lock { resource: Resource::keys(space, span.clone()), mode: LockMode::SHARE_ROW }];
            if let Reply::Busy = held.ask_lasting(Request::Lock { locks: lock[..].into(), patient }).await? {
                return Ok(false);
            }
            self.read.insert(space, span);
        }
        Ok(true)
    }

    async fn write(&mut self, held: &mut HeldLocks, keys: Footprint) -> Result<()> {
        let lock =
            |(space, span)| Lock { resource: Resource::keys(space, span), mode: LockMode::NO_KEY_UPDATE };
        let locks: Vec<_> = keys.iter().map(lock).collect();
        held.lock(&locks).await
    }

    async fn validate(&mut self, held: &mut HeldLocks, has_writes: bool) -> Result<()> {
        // A failover may have taken the locks away during a read. Only a commit would notice by itself.
        if has_writes { Ok(()) } else { held.ask(Request::Confirm).await.map(drop) }
    }
}
