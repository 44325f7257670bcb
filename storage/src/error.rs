//! What can go wrong in the store. Each variant corresponds to one SQLSTATE.

use std::{fmt, io};

use serde::{Deserialize, Serialize};

pub type Result<T> = std::result::Result<T, Error>;

/// A transaction that got any of these, except [`Error::OutcomeUnknown`], did not commit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Error {
    /// The caller would have closed a cycle of lock waits. The text describes the cycle.
    #[error("deadlock detected")]
    Deadlock(String),
    /// A concurrent transaction got in the way; a retry may succeed.
    #[error("{0}")]
    Conflict(String),
    /// The nodes that this operation needs cannot be reached.
    #[error("{0}")]
    Unavailable(String),
    /// The commit is in the log, and may or may not take effect.
    #[error("{0}")]
    OutcomeUnknown(String),
    /// This node takes no writes.
    #[error("{0}")]
    ReadOnly(String),
    /// Past a documented limit.
    #[error("{0}")]
    TooLarge(String),
    #[error("{0}")]
    DiskFull(String),
    /// Stored or received bytes fail their checksum or make no sense.
    #[error("{0}")]
    Damaged(String),
    #[error("{0}")]
    Io(String),
    /// The store is not in a state in which it can do this.
    #[error("{0}")]
    Refused(String),
    #[error("the database is shutting down")]
    Closed,
}

impl Error {
    pub fn unknown_outcome(cause: &dyn fmt::Display) -> Self {
        Self::OutcomeUnknown(format!("the outcome of the commit is unknown: {cause}"))
    }

    pub fn in_doubt() -> Self {
        Self::Unavailable("a row is held by a commit that cannot be decided yet: see quire.in_doubt".into())
    }

    pub fn dropped_group() -> Self {
        Self::Refused("the database has been dropped".into())
    }

    /// Describes a failed call, such as `write` on the file at `path`.
    pub fn io(action: &str, path: &str, error: &io::Error) -> Self {
        let message = format!("could not {action} \"{path}\": {error}");
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::DiskFull(message),
            _ => Self::Io(message),
        }
    }
}
