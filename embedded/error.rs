//! Failures, told apart by SQLSTATE.

use std::fmt;

use quire_engine::SqlState;

/// The result of any call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. A transaction that got one did not commit, unless the code is `40003`.
#[derive(Clone, Debug)]
pub struct Error(quire_engine::Error);

impl Error {
    /// Not `From`, which would show the inner type.
    pub(crate) fn wrap(error: impl Into<quire_engine::Error>) -> Self {
        Self(error.into())
    }

    pub(crate) fn new(state: SqlState, message: impl Into<String>) -> Self {
        Self(quire_engine::Error::new(state, message))
    }

    /// PostgreSQL's five-character SQLSTATE, such as `23505` for a duplicate key.
    pub fn code(&self) -> &str {
        self.0.state.code()
    }

    /// More about it than it displays, such as which key was the duplicate.
    pub fn detail(&self) -> Option<&str> {
        self.0.detail.as_deref()
    }

    /// The constraint that was broken, if one was.
    pub fn constraint(&self) -> Option<&str> {
        self.0.constraint.as_deref()
    }

    /// Whether another transaction got in the way, so that running this one again may succeed.
    pub fn is_retryable(&self) -> bool {
        self.0.is_conflict()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0.message)
    }
}

impl std::error::Error for Error {}
