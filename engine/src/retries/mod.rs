//! What lets a client carry on after a failure, at this node or another: request ids, by which it learns
//! whether a transaction committed, and positions, by which it never sees time go backwards.

pub mod expiry;
pub mod position;
pub mod request;

use std::time::Duration;

/// How long a function here waits before it fails with 57P03.
const PATIENCE: Duration = Duration::from_secs(4);
