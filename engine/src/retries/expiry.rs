//! Forgetting request ids, no sooner than 24 hours after their commits.
//!
//! No wall clock takes part, since one that jumped ahead would make fresh ids look old. A database keeps a
//! list of marks, each the timestamp of its latest commit at the time. A node adds a mark only after it has
//! seen the list stand still for an hour by its own timer. So marks are at least an hour apart, whichever nodes
//! made them, and an id no later than a mark with 24 successors has expired. Timestamps serve only for order.
//!
//! ```text
//! space          key    value
//! REQUEST_MARKS  empty  up to 25 timestamps, oldest first (8 bytes each, big-endian)
//! ```

use std::ops::Bound;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use quire_storage::{
    Direction, Error, GroupId, Key, KeyRange, Lock, LockMode, Resource, Result, Snapshot, SpaceId, Timestamp,
    Transaction, WriteKind,
};

use super::{PATIENCE, request};
use crate::engine::Engine;

const MARK_EVERY: Duration = Duration::from_secs(3600);
const KEPT_MARKS: usize = 25;
const MARK_BYTES: usize = size_of::<Timestamp>();
/// How many ids one transaction of a sweep looks at.
const IDS_PER_STEP: usize = 256;

/// One node's part in the expiry of one database's ids.
pub struct Expiry {
    group: GroupId,
    /// The marks as they were when the timer was started.
    marks: Option<Bytes>,
    timer: BoxFuture<'static, ()>,
    sweep: Option<Sweep>,
}

/// A pass over all the ids.
struct Sweep {
    /// Ids up to this have expired.
    horizon: Timestamp,
    start: Bound<Key>,
}

impl Expiry {
    pub fn new(engine: &Engine, group: GroupId) -> Result<Expiry> {
        let marks = read_marks(&engine.store().group(group).snapshot())?;
        Ok(Expiry { group, marks, timer: engine.env().clock.sleep(MARK_EVERY), sweep: None })
    }

    /// Does at most one small transaction. Returns whether another is due.
    pub async fn step(&mut self, engine: &Engine) -> Result<bool> {
        if let Some(sweep) = &mut self.sweep {
            if !sweep.step(engine, self.group).await? {
                self.sweep = None;
            }
        } else if self.timer.as_mut().now_or_never().is_some() {
            let horizon = add_mark(engine, self.group, self.marks.take()).await;
            // A timer that has fired must not be polled again, whatever fails here.
            self.timer = engine.env().clock.sleep(MARK_EVERY);
            *self = Expiry::new(engine, self.group)?;
            self.sweep = horizon?.map(|horizon| Sweep { horizon, start: Bound::Unbounded });
        }
        Ok(self.sweep.is_some())
    }
}

fn read_marks(snapshot: &Snapshot) -> Result<Option<Bytes>> {
    Ok(snapshot.get(SpaceId::REQUEST_MARKS, &[])?.map(|stored| stored.value))
}

async fn begin_with(engine: &Engine, group: GroupId, locks: &[Lock]) -> Result<Transaction> {
    let mut transaction = Transaction::begin(engine.host().coordinator(group));
    let locked = engine.env().within(PATIENCE, transaction.lock(locks)).await;
    locked.ok_or_else(|| Error::Unavailable("an expired request id is locked".into()))??;
    Ok(transaction)
}

/// Adds a mark, if there are ids and the marks are still `seen`. Returns the mark that this makes a day old.
async fn add_mark(engine: &Engine, group: GroupId, seen: Option<Bytes>) -> Result<Option<Timestamp>> {
    let mut ids =
        engine.store().group(group).snapshot().scan(SpaceId::REQUESTS, KeyRange::all(), Direction::Forward);
    if ids.advance()?.is_none() {
        return Ok(None);
    }
    let lock = Lock { resource: Resource::Key(SpaceId::REQUEST_MARKS, Key::new()), mode: LockMode::UPDATE };
    let mut transaction = begin_with(engine, group, &[lock]).await?;
    let latest = transaction.latest();
    if read_marks(&latest)? != seen {
        return Ok(None);
    }
    let mut marks = [seen.as_deref().unwrap_or_default(), &latest.timestamp().0.to_be_bytes()].concat();
    marks.drain(..marks.len().saturating_sub(KEPT_MARKS * MARK_BYTES));
    let oldest = marks.first_chunk().filter(|_| marks.len() == KEPT_MARKS * MARK_BYTES);
    let horizon = oldest.map(|oldest| Timestamp(u64::from_be_bytes(*oldest)));
    transaction.write(SpaceId::REQUEST_MARKS, WriteKind::Row, &[], seen, Some(marks.into()))?;
    transaction.commit().await.map(|()| horizon)
}

impl Sweep {
    /// Returns whether there may be more.
    async fn step(&mut self, engine: &Engine, group: GroupId) -> Result<bool> {
        let range = KeyRange { start: self.start.clone(), end: Bound::Unbounded };
        let mut scan =
            engine.store().group(group).snapshot().scan(SpaceId::REQUESTS, range, Direction::Forward);
        let (mut expired, mut count) = (Vec::new(), 0);
        while count < IDS_PER_STEP
            && let Some(entry) = scan.advance()?
        {
            count += 1;
            // Ids that this step fails to remove are left to the next sweep.
            self.start = Bound::Excluded(Key::from_slice(entry.key));
            expired.extend((entry.timestamp <= self.horizon).then(|| Key::from_slice(entry.key)));
        }
        let locks: Vec<_> = expired.iter().map(|id| request::lock(id, LockMode::UPDATE)).collect();
        let mut transaction = begin_with(engine, group, &locks).await?;
        for id in &expired {
            let stored = transaction.get_latest(SpaceId::REQUESTS, id)?;
            if let Some(stored) = stored.filter(|stored| stored.timestamp <= self.horizon) {
                transaction.write(SpaceId::REQUESTS, WriteKind::Row, id, Some(stored.value), None)?;
            }
        }
        transaction.commit().await.map(|()| count == IDS_PER_STEP)
    }
}
