//! Merging the change sets of nodes that commit on their own, so that all show the same rows.
//!
//! What is shown is a function of the set of change sets, in two steps:
//!
//! 1. Each key has a `history`: the writes to it that no other write has seen. They make one candidate row, by
//!    the later write and the columns' `rules`.
//! 2. A candidate is shown unless the `verdict` finds a flaw: no parent, a later rival for a unique value, or a
//!    constraint that its writer did not know of. Then it is *hidden*, and comes back if the flaw goes away.
//!    `settle` follows one change through to all the rows that it bears on.
//!
//! Neither step ever destroys a loser on its own, since another node may yet learn why it should have won.
//! Only an `operation` does, in a change set like any other. The `author` of a write lists the losers that it
//! touches in `conflicts` and retires them, so that none comes back by surprise; a sweep does so for the rest,
//! once every member has seen them.
//!
//! Left out on purpose: undoing whole transactions, since each row merges on its own; and a foreign key's
//! actions, which ran at the origin for the rows that it knew. `docs/multi-master.md` has the outcomes.

mod apply;
mod author;
pub mod conflicts;
mod history;
mod layout;
mod operation;
mod rules;
mod settle;
mod state;
mod verdict;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use quire_storage::{Arrival, Emit, GroupId, Key, Merger, Operations, SpaceId, Timestamp, Workspace, Writes};

use self::author::Author;
use self::layout::Schema;
pub use self::rules::{RULE_OPTION, check_rules};
use crate::error::{Error, Result, SqlState};

/// A row's space and key.
type RowId = (SpaceId, Key);

/// The merger of SQL's tables.
#[derive(Default)]
pub struct TableMerger {
    /// The schema that each database last needed.
    schemas: Mutex<BTreeMap<GroupId, (SchemaVersion, Arc<Schema>)>>,
}

/// An epoch's space, and how many changes of schema it has had.
type SchemaVersion = (SpaceId, u64);

impl TableMerger {
    /// The schema that `work` shows, which has had this many changes.
    fn schema(&self, work: &Workspace, changes: u64) -> Result<Arc<Schema>> {
        let (group, version) = (work.transaction().group().id(), (work.space(), changes));
        if let Some((_, schema)) = self.schemas.lock().get(&group).filter(|(kept, _)| *kept == version) {
            return Ok(schema.clone());
        }
        let schema = Arc::new(Schema::load(work)?);
        self.schemas.lock().insert(group, (version, schema.clone()));
        Ok(schema)
    }
}

impl Merger for TableMerger {
    fn describe(&self, work: &Workspace, writes: &Writes, emit: Emit<'_>) -> quire_storage::Result<()> {
        let schema = self.schema(work, work.summary()?.schema_changes()).map_err(for_storage)?;
        Author::new(work, &schema, emit).describe(writes).map_err(for_storage)
    }

    fn merge(
        &self,
        work: &mut Workspace,
        arrival: &Arrival,
        operations: &mut Operations,
    ) -> quire_storage::Result<()> {
        let schema = self.schema(work, arrival.schema_changes).map_err(for_storage)?;
        apply::change_set(work, &schema, arrival, operations).map_err(for_storage)
    }

    fn conclude(&self, work: &Workspace, emit: Emit<'_>) -> quire_storage::Result<()> {
        let schema = self.schema(work, work.summary()?.schema_changes()).map_err(for_storage)?;
        Author::new(work, &schema, emit).clear_all().map_err(for_storage)
    }

    fn sweep(
        &self,
        work: &Workspace,
        horizon: Timestamp,
        from: &[u8],
        emit: Emit<'_>,
    ) -> quire_storage::Result<Option<Key>> {
        let schema = self.schema(work, work.summary()?.schema_changes()).map_err(for_storage)?;
        Author::new(work, &schema, emit).sweep(horizon, from).map_err(for_storage)
    }
}

/// No conflict is an error, so what is left is the store's own trouble.
fn for_storage(error: Error) -> quire_storage::Error {
    let message = error.message.clone();
    match error.state {
        SqlState::DISK_FULL => quire_storage::Error::DiskFull(message),
        SqlState::IO_ERROR => quire_storage::Error::Io(message),
        SqlState::PROGRAM_LIMIT_EXCEEDED => quire_storage::Error::TooLarge(message),
        SqlState::SERIALIZATION_FAILURE => quire_storage::Error::Conflict(message),
        _ => quire_storage::Error::Damaged(message),
    }
}
