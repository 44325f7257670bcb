//! Makes the operations of this node's own change sets.
//!
//! A commit must show just what its transaction wrote, and no write may vanish unlisted. So before a write
//! replaces the versions of a row, those that have lost are listed as conflicts; and the hidden rows that it
//! could bring back are listed and retired.

use std::collections::BTreeSet;

use bytes::Bytes;
use quire_storage::{Emit, Key, SpaceId, Timestamp, Workspace, Write, WriteKind, Writes};

use super::history::{Fate, History};
use super::layout::{Layout, Schema};
use super::operation::Operation;
use super::rules::Ruling;
use super::{RowId, conflicts, for_storage, state};
use crate::error::Result;
use crate::session::concurrent_change;

/// How much one change set of a sweep deals with, since commits wait for it.
const SWEPT_AT_A_TIME: usize = 2048;

pub struct Author<'a> {
    work: &'a Workspace,
    schema: &'a Schema,
    emit: Emit<'a>,
    /// The rows whose losers have been dealt with.
    cleared: BTreeSet<RowId>,
    has_hidden_rows: Option<bool>,
}

impl<'a> Author<'a> {
    pub fn new(work: &'a Workspace, schema: &'a Schema, emit: Emit<'a>) -> Self {
        Author { work, schema, emit, cleared: BTreeSet::new(), has_hidden_rows: None }
    }

    fn emit(&mut self, operation: &Operation) -> Result<()> {
        Ok((self.emit)(&state::encode(operation))?)
    }

    pub fn describe(mut self, writes: &Writes) -> Result<()> {
        let mut changes_schema = false;
        self.work.visit(writes, |write| {
            changes_schema |= write.space == SpaceId::CATALOG;
            match write.kind {
                WriteKind::Row => self.write(write, changes_schema).map_err(for_storage),
                WriteKind::Derived => Ok(()),
            }
        })?;
        for operation in writes.operations() {
            match operation {
                quire_storage::Operation::DropSpace(space) if space == self.work.space() => {
                    return Err(concurrent_change("change of mode"));
                }
                quire_storage::Operation::DropSpace(space) => self.emit(&Operation::DropSpace(space))?,
                _ => {}
            }
        }
        if changes_schema { self.clear_all() } else { Ok(()) }
    }

    pub fn clear_all(mut self) -> Result<()> {
        state::rows_where(self.work, conflicts::may_have_losers)?
            .into_iter()
            .try_for_each(|id| self.clear(id))
    }

    /// A change of schema deals with every loser at its end.
    fn write(&mut self, write: Write<'_>, changes_schema: bool) -> Result<()> {
        let (id, row) = ((write.space, Key::from_slice(write.key)), write.after.map(Bytes::copy_from_slice));
        if write.space == SpaceId::CATALOG {
            return self.emit(&Operation::Define(id.1, row));
        }
        let Some(layout) = self.schema.layout(write.space) else {
            return self.emit(&Operation::Write { id, row, ruling: None });
        };
        let history = state::stored_history(self.work, &id, true)?;
        if !changes_schema {
            if history.as_ref().is_some_and(conflicts::may_have_losers) {
                self.clear(id.clone())?;
            }
            self.clear_neighbours(layout, write)?;
        }
        let Layout { table, decoder, rules, .. } = layout;
        let ruling = (!rules.is_empty())
            .then(|| Ruling::of(table, decoder, rules, write.before, write.after, history.is_none()));
        self.emit(&Operation::Write { id, row, ruling: ruling.transpose()?.map(Box::new) })
    }

    fn clear_neighbours(&mut self, layout: &Layout, write: Write<'_>) -> Result<()> {
        if self.has_hidden_rows.is_none() {
            self.has_hidden_rows = Some(!state::hidden_rows(self.work, 1)?.is_empty());
        }
        for row in write
            .before
            .into_iter()
            .chain(write.after)
            .filter(|_| self.has_hidden_rows == Some(true))
            .collect::<Vec<_>>()
        {
            let entries = layout.entries(write.key, row, &layout.values(row)?, |_| true)?;
            for (space, key) in layout.contacts(write.key, &entries) {
                state::hooked_on(self.work, space, key)?.into_iter().try_for_each(|id| self.clear(id))?;
            }
        }
        Ok(())
    }

    /// Lists a row's losers. If it is hidden, retires it, and the rows that only it keeps hidden.
    fn clear(&mut self, id: RowId) -> Result<()> {
        let mut queue = vec![id];
        while let Some(id) = queue.pop() {
            if !self.cleared.insert(id.clone()) {
                continue;
            }
            let history = self.history(&id)?;
            for (key, conflict) in conflicts::of_row(self.work, self.schema, &history)? {
                if self.work.get(SpaceId::CONFLICTS, &key)?.is_none() {
                    let row = Some(state::encode(&conflict));
                    self.emit(&Operation::Write { id: (SpaceId::CONFLICTS, key), row, ruling: None })?;
                }
            }
            for hook in history.hooks.iter().filter(|hook| hook.holds) {
                queue.extend(state::hooked_on(self.work, hook.space, &hook.key)?);
            }
            if history.fate != Fate::Shown {
                self.emit(&Operation::Retire(id))?;
            }
        }
        Ok(())
    }

    fn history(&self, id: &RowId) -> Result<History> {
        state::history(self.work, id, self.schema.is_live(id.0))
    }

    /// Once no hidden row is as old as the horizon, no two rows that are that old are rivals. Their stamps can
    /// then be forgotten, since each would lose to any other row anyway.
    pub fn sweep(mut self, horizon: Timestamp, from: &[u8]) -> Result<Option<Key>> {
        for id in state::hidden_rows(self.work, usize::MAX)? {
            if self.cleared.len() >= SWEPT_AT_A_TIME {
                return Ok(Some(from.into()));
            } else if self.history(&id)?.rank().0.timestamp <= horizon {
                self.clear(id)?;
            }
        }
        let (contested, before) = state::survey(self.work, from, SWEPT_AT_A_TIME, horizon)?;
        contested.into_iter().try_for_each(|id| self.clear(id))?;
        self.emit(&Operation::Reclaim { from: from.into(), before: before.clone(), horizon })?;
        Ok(before)
    }
}
