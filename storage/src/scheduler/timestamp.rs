//! Multiversion timestamp ordering (Reed): the transaction's side. `timetable` is the grantor's.
//!
//! Transactions take effect in the order of their timestamps, whatever order they commit in. The store
//! orders versions by commit, so a transaction builds its own. It takes its snapshot before its
//! timestamp, so that has no later transaction in it. Earlier ones that commit afterwards are sent by
//! the grantor when a read needs them, and laid over the snapshot.
//!
//! One clock, the grantor's, gives all the timestamps and never goes back. A transaction that starts
//! after another has ended is therefore later, whatever the nodes' clocks do.

use async_trait::async_trait;

use super::{Commit, Scheduler, conflict};
use crate::span::Footprint;
use crate::{
    Group, HeldLocks, Lock, LockMode, Operation, Reply, Request, Resource, Result, Snapshot, SpaceId, Span,
    Stamp, Writes,
};

pub struct TimestampOrdering {
    snapshot: Snapshot,
    /// These spare a request for what has been allowed already.
    read: Footprint,
    written: Footprint,
    /// A request was abandoned or failed half way. The grantor sends each commit only once, so the
    /// snapshot may lack some for good.
    has_gap: bool,
}

impl TimestampOrdering {
    pub async fn start(held: &mut HeldLocks, snapshot: Snapshot) -> Result<Self> {
        held.ask_lasting(Request::Stamp).await?;
        Ok(Self { snapshot, read: Footprint::default(), written: Footprint::default(), has_gap: false })
    }

    async fn access(
        &mut self,
        held: &mut HeldLocks,
        keys: Footprint,
        is_write: bool,
        patient: bool,
    ) -> Result<bool> {
        let is_allowed = |(space, span)| {
            self.written.surely_covers(space, &span) || !is_write && self.read.surely_covers(space, &span)
        };
        if keys.iter().all(is_allowed) {
            return Ok(true);
        }
        if std::mem::replace(&mut self.has_gap, true) {
            return Err(conflict("an earlier statement was interrupted while it waited for its turn"));
        }
        let reply = held.ask_lasting(Request::Access { keys: keys.clone(), is_write, patient }).await?;
        let Reply::Commits(commits) = reply else {
            self.has_gap = false;
            return Ok(false);
        };
        commits.into_iter().try_for_each(|commit| self.take_in(held.coordinator().group(), commit))?;
        self.has_gap = false;
        if is_write { &mut self.written } else { &mut self.read }.include(&keys);
        Ok(true)
    }

    fn take_in(&mut self, group: &Group, Commit { timestamp, writes }: Commit) -> Result<()> {
        if timestamp <= self.snapshot.timestamp() {
            return Ok(());
        }
        let writes = Writes::decode(writes)?;
        for operation in writes.operations() {
            // It may have built on a commit at a lower level that came just after our snapshot.
            if let Operation::Write(write) = operation
                && !write.space.is_built_in()
                && self.snapshot.get(write.space, write.key)?.as_ref().map(|old| &old.value[..])
                    != write.before
            {
                return Err(conflict("an earlier transaction has seen a commit that this one cannot"));
            }
        }
        let run = group.core().ledger.runs.open(writes.run());
        let run =
            run.map_err(|_| conflict("the writes of an earlier, large transaction are no longer kept"))?;
        self.snapshot.lay_over(Stamp { timestamp, origin: group.node() }, &writes, run);
        Ok(())
    }
}

#[async_trait]
impl Scheduler for TimestampOrdering {
    fn snapshot(&self) -> Option<&Snapshot> {
        Some(&self.snapshot)
    }

    async fn read(
        &mut self,
        held: &mut HeldLocks,
        space: SpaceId,
        span: Span,
        patient: bool,
    ) -> Result<bool> {
        self.access(held, Footprint::of(space, span), false, patient).await
    }

    /// A lock for writing counts as the write, so that an earlier transaction is refused and does not
    /// wait for a later one, which may come to wait for it.
    async fn lock(&mut self, held: &mut HeldLocks, locks: &[Lock], patient: bool) -> Result<bool> {
        let mut keys = Footprint::default();
        for Lock { resource, mode } in locks {
            if let Resource::Key(space, key) = resource
                && !space.is_built_in()
                && mode.covers(LockMode::NO_KEY_UPDATE)
            {
                keys.insert(*space, Span::of_key(key));
            }
        }
        self.access(held, keys, true, patient).await
    }

    async fn write(&mut self, held: &mut HeldLocks, keys: Footprint) -> Result<()> {
        self.access(held, keys, true, true).await.map(drop)
    }

    async fn validate(&mut self, _: &mut HeldLocks, _: bool) -> Result<()> {
        Ok(())
    }
}
