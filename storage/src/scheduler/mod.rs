//! The three ways to make transactions serializable, behind one trait.
//!
//! A serializable transaction tells its [`Scheduler`] of each span before it reads it, and of each key
//! that it has written before it commits. A span stands for the keys that are absent too, which is what
//! excludes phantoms. The scheduler says which snapshot to read, and may wait, or refuse.
//!
//! Whatever the scheduler, a transaction locks the rows that it writes, since those at lower levels
//! know nothing else. Nothing that a scheduler has been told is undone by a savepoint: the client has
//! seen what it read. Transactions under different schedulers exclude each other, so a database can
//! change from one to another while in use.

mod locking;
mod optimistic;
mod timestamp;
mod timetable;

use std::fmt;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
pub use timetable::{Booking, Commit, Permission, Timetable};

use crate::span::Footprint;
use crate::{Error, Freshness, HeldLocks, Lock, Request, Result, Snapshot, SpaceId, Span};

/// Names a scheduler.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ConcurrencyControl {
    #[default]
    Locking,
    Optimistic,
    Timestamp,
}

impl ConcurrencyControl {
    pub const ALL: [Self; 3] = [Self::Locking, Self::Optimistic, Self::Timestamp];

    pub fn name(self) -> &'static str {
        match self {
            Self::Locking => "locking",
            Self::Optimistic => "optimistic",
            Self::Timestamp => "timestamp",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|scheduler| scheduler.name() == name)
    }
}

impl fmt::Display for ConcurrencyControl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

/// One transaction's scheduler. A call that is not `patient` returns false in place of waiting.
#[async_trait]
pub trait Scheduler: Send + Sync {
    /// What the transaction reads, which a later call may add to. `None` means the latest state.
    fn snapshot(&self) -> Option<&Snapshot>;

    /// The transaction is about to read `span`.
    async fn read(&mut self, held: &mut HeldLocks, space: SpaceId, span: Span, patient: bool)
    -> Result<bool>;

    /// The transaction is about to take `locks`.
    async fn lock(&mut self, _held: &mut HeldLocks, _locks: &[Lock], _patient: bool) -> Result<bool> {
        Ok(true)
    }

    /// The transaction has added `keys` to its intentions.
    async fn write(&mut self, held: &mut HeldLocks, keys: Footprint) -> Result<()>;

    /// Once this has succeeded, the scheduler has nothing more against a commit.
    async fn validate(&mut self, held: &mut HeldLocks, has_writes: bool) -> Result<()>;
}

/// Starts a transaction, and returns its scheduler and the snapshot that it starts from.
pub async fn start(
    control: ConcurrencyControl,
    held: &mut HeldLocks,
    freshness: Freshness,
    read_only: bool,
) -> Result<(Box<dyn Scheduler>, Snapshot)> {
    held.ask_lasting(Request::Join(control)).await?;
    let snapshot = held.coordinator().snapshot(freshness).await?;
    let scheduler: Box<dyn Scheduler> = match control {
        // It reads the latest state, and each read meets the doubts that there are by then.
        ConcurrencyControl::Locking if !read_only => {
            return Ok((Box::new(locking::Locking::default()), Snapshot { doubts: None, ..snapshot }));
        }
        // Under both of these commits are in serial order, so any snapshot is a state of that order.
        ConcurrencyControl::Locking | ConcurrencyControl::Optimistic => {
            Box::new(optimistic::Optimistic::new(snapshot.clone()))
        }
        ConcurrencyControl::Timestamp => {
            Box::new(timestamp::TimestampOrdering::start(held, snapshot.clone()).await?)
        }
    };
    Ok((scheduler, snapshot))
}

fn conflict(why: &str) -> Error {
    Error::Conflict(format!("could not serialize access: {why}"))
}
