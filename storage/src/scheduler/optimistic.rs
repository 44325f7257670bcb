//! Optimistic scheduling with backward validation (Kung and Robinson).
//!
//! A transaction reads its snapshot and asks nobody. At commit it reads the same spans in the latest
//! state, and fails if they differ: the first committer wins. Comparing states, and not write sets,
//! keeps no history and catches writers at every level.
//!
//! A commit is validated some time before it is visible. To close that gap a transaction first *claims*
//! what it read and wrote, in key order, and keeps the claims until it is visible. Conflicting
//! transactions therefore validate, and enter the log, one after the other. The log's order is then a
//! serial order, so a transaction that writes nothing needs no validation.

use async_trait::async_trait;

use super::{Scheduler, conflict};
use crate::span::Footprint;
use crate::{
    Direction, Error, HeldLocks, Lock, LockMode, Reply, Request, Resource, Result, Snapshot, SpaceId, Span,
};

/// A comparison that may meet more rows than this does not hold up the caller's thread.
const BACKGROUND_ROWS: u64 = 10_000;

pub struct Optimistic {
    snapshot: Snapshot,
    read: Footprint,
    written: Footprint,
}

impl Optimistic {
    pub fn new(snapshot: Snapshot) -> Self {
        Self { snapshot, read: Footprint::default(), written: Footprint::default() }
    }

    fn claims(&self) -> Vec<Lock> {
        let read = self.read.iter().map(|keys| (keys, LockMode::SHARE_ROW));
        let mut claims: Vec<_> =
            self.written.iter().map(|keys| (keys, LockMode::UPDATE)).chain(read).collect();
        // The sort is stable, so a key that was both read and written needs no upgrade.
        claims.sort_by(|(left, _), (right, _)| left.cmp(right));
        let claim = |((space, span), mode)| Lock { resource: Resource::Claim(space, Box::new(span)), mode };
        claims.into_iter().map(claim).collect()
    }
}

#[async_trait]
impl Scheduler for Optimistic {
    fn snapshot(&self) -> Option<&Snapshot> {
        Some(&self.snapshot)
    }

    async fn read(&mut self, _: &mut HeldLocks, space: SpaceId, span: Span, _: bool) -> Result<bool> {
        self.read.insert(space, span);
        Ok(true)
    }

    async fn write(&mut self, _: &mut HeldLocks, keys: Footprint) -> Result<()> {
        self.written.include(&keys);
        Ok(())
    }

    async fn validate(&mut self, held: &mut HeldLocks, has_writes: bool) -> Result<()> {
        if !has_writes {
            return Ok(());
        }
        match held.ask_lasting(Request::Validate(self.claims())).await {
            Ok(Reply::Busy) => return Err(conflict("a prepared transaction has used the same keys")),
            Err(Error::Deadlock(_)) => {
                return Err(conflict("another transaction is committing the same keys"));
            }
            outcome => outcome?,
        };
        let group = held.coordinator().group();
        let (seen, latest) = (self.snapshot.clone(), group.snapshot());
        if seen.is_same_state(&latest) {
            return Ok(());
        }
        let read = std::mem::take(&mut self.read);
        let is_long = read
            .iter()
            .any(|(space, span)| span.only_key().is_none() && latest.estimate_rows(space) > BACKGROUND_ROWS);
        let compare = move || read.iter().try_for_each(|(space, span)| compare(&seen, &latest, space, &span));
        if is_long { group.core().env.in_background("validate", compare).await } else { compare() }
    }
}

/// Fails unless both snapshots have the same versions in `span`.
fn compare(seen: &Snapshot, latest: &Snapshot, space: SpaceId, span: &Span) -> Result<()> {
    let changed = || Err(conflict("a concurrent transaction has changed what this one read"));
    if let Some(key) = span.only_key() {
        let version =
            |snapshot: &Snapshot| Ok::<_, Error>(snapshot.get(space, key)?.map(|stored| stored.timestamp));
        return if version(seen)? == version(latest)? { Ok(()) } else { changed() };
    }
    let [mut seen, mut latest] =
        [seen, latest].map(|state| state.scan(space, span.to_range(), Direction::Forward));
    loop {
        match (seen.advance()?, latest.advance()?) {
            (None, None) => return Ok(()),
            (Some(old), Some(new)) if (old.key, old.timestamp) == (new.key, new.timestamp) => {}
            _ => return changed(),
        }
    }
}
