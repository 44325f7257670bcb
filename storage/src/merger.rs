//! The seam between replication and SQL, for commits that have no single order.

use crate::{ChangeSet, Result, Snapshot, Writes};

/// Reconciles a change set from another origin with the local state.
///
/// Storage and replication know nothing of constraints or indexes, so whoever does implements this.
/// The state that results must depend only on the set of change sets, not on their order.
pub trait Merger: Send + Sync {
    /// The writes that stand for `change` on this node, derived ones included.
    fn merge(&self, change: &ChangeSet, local: &Snapshot) -> Result<Writes>;
}
