//! Writing rows, with their index entries.
//!
//! Changes are staged, and then applied a batch at a time, so that a batch costs one lock request. A unique
//! value is claimed by locking its key and then finding that key absent from the latest state. Whoever
//! vacates a unique key locks it too, so the claimant learns how that transaction ended.
//!
//! Claims take NO KEY UPDATE locks and vacating takes UPDATE. A foreign key's KEY SHARE lock therefore holds
//! off the removal of a key, and nothing else.

use std::sync::Arc;

use bytes::Bytes;
use quire_storage::{Key, Lock, LockMode, Resource, Span, View, WriteKind};

use super::row::{self, Identity};
use super::{Entry, Indexer, forwarding, key};
use crate::catalog::{Index, Table};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::functions::CallContext;
use crate::session::concurrent_change;
use crate::types::Value;

const BATCH_ROWS: usize = 256;

/// A row in both its forms.
pub struct StoredRow {
    pub key: Key,
    pub bytes: Bytes,
    pub values: Vec<Value>,
}

/// The number of a secondary index, the entry to remove from it, and the entry to add.
type EntryChange = (usize, Option<Entry>, Option<Entry>);

struct Change {
    old: Option<StoredRow>,
    new: Option<StoredRow>,

    entries: Vec<EntryChange>,
}

/// Changes one table, on which the caller holds a ROW EXCLUSIVE lock.
pub struct Writer {
    table: Arc<Table>,
    indexer: Indexer,
    /// Which of its transaction's writers it is.
    number: u64,
    staged: Vec<Change>,
    locks: Vec<Lock>,
    buffer: Vec<u8>,
    applied: u64,
}

impl Writer {
    pub fn new(cx: &mut Context, indexer: Indexer) -> Writer {
        cx.transaction.writer_count += 1;
        let (table, number) = (indexer.table().clone(), cx.transaction.writer_count);
        Writer {
            table,
            indexer,
            number,
            staged: Vec::new(),
            locks: Vec::new(),
            buffer: Vec::new(),
            applied: 0,
        }
    }

    /// How many changes have been applied. After an error, the next one is the culprit.
    pub fn applied(&self) -> u64 {
        self.applied
    }

    /// Stages an insert, an update or a delete. `old` is the latest version of a row that the caller has
    /// locked: for UPDATE if it is to be deleted, and else at least for NO KEY UPDATE.
    pub fn stage(&mut self, cx: &mut Context, old: Option<StoredRow>, new: Option<Vec<Value>>) -> Result<()> {
        let new = new.map(|values| self.encode(cx, old.as_ref(), values)).transpose()?;
        let change = Change { entries: self.entries(old.as_ref(), new.as_ref())?, old, new };
        self.add_locks(&change);
        self.staged.push(change);
        if self.staged.len() >= BATCH_ROWS { self.flush(cx) } else { Ok(()) }
    }

    fn encode(&mut self, cx: &mut Context, old: Option<&StoredRow>, values: Vec<Value>) -> Result<StoredRow> {
        let key = match (self.table.primary_key(), old) {
            (Some(primary), _) => key::of_row(primary, &values)?,
            (None, Some(old)) => old.key.clone(),
            (None, None) => Key::from_slice(&cx.transaction.storage.new_row_id()),
        };
        let identity = match old {
            Some(old) if old.key == key => Identity::of(&old.bytes)?,
            Some(old) => Identity { has_moved: true, ..Identity::of(&old.bytes)? },
            None => Identity::new(cx.connection.next_birth()),
        };
        Ok(StoredRow { key, bytes: row::encode(&self.table, identity, &values, &mut self.buffer), values })
    }

    fn entries(&self, old: Option<&StoredRow>, new: Option<&StoredRow>) -> Result<Vec<EntryChange>> {
        let (mut entries, kept) = (Vec::new(), old.zip(new).filter(|(old, new)| old.key == new.key));
        for (number, index) in self.table.indexes.iter().enumerate().filter(|(_, index)| !index.is_primary())
        {
            if index.is_plain()
                && kept.is_some_and(|(old, new)| index.positions().all(|at| old.values[at] == new.values[at]))
            {
                continue;
            }
            let entry = |row: Option<&StoredRow>| {
                row.map_or(Ok(None), |row| self.indexer.entry(number, &row.values, &row.key))
            };
            let (removed, added) = (entry(old)?, entry(new)?);
            if kept.is_none() || removed != added {
                entries.push((number, removed, added));
            }
        }
        Ok(entries)
    }

    /// The claims of a deferrable key are locked when it is checked.
    fn add_locks(&mut self, change: &Change) {
        let mut lock = |index: &Index, old: Option<&[u8]>, new: Option<&[u8]>| {
            let lock = |key: &[u8], mode| Lock { resource: Resource::Key(index.space, key.into()), mode };
            if old != new {
                self.locks.extend(old.map(|key| lock(key, LockMode::UPDATE)));
                self.locks.extend(
                    new.filter(|_| !index.is_deferrable()).map(|key| lock(key, LockMode::NO_KEY_UPDATE)),
                );
            }
        };
        // The caller has locked a row that is to be deleted.
        if let (Some(primary), Some(new)) = (self.table.primary_key(), &change.new) {
            lock(primary, change.old.as_ref().map(|old| &old.key[..]), Some(&new.key));
        }
        for (number, old, new) in &change.entries {
            lock(
                &self.table.indexes[*number],
                old.as_ref().and_then(Entry::claimed),
                new.as_ref().and_then(Entry::claimed),
            );
        }
    }

    /// Applies what is staged, in order.
    pub fn flush(&mut self, cx: &mut Context) -> Result<()> {
        let mut staged = std::mem::take(&mut self.staged);
        let locked = cx.lock(&self.locks);
        self.locks.clear();
        locked?;
        let pinned = cx.transaction.pinned_view();
        for change in staged.drain(..) {
            cx.tick()?;
            self.write_row(cx, pinned.as_ref(), &change)?;
            self.write_entries(cx, pinned.as_ref(), &change)?;
            self.applied += 1;
        }
        self.staged = staged;
        if cx.transaction.storage.is_serializable() {
            cx.wait_for_lock(|storage| storage.declare_writes())?;
        }
        Ok(())
    }

    fn write_row(&self, cx: &mut Context, pinned: Option<&View>, change: &Change) -> Result<()> {
        let space = self.table.space;
        if let Some(old) = change.old.as_ref().filter(|_| cx.transaction.writer_count != self.number)
            && cx
                .transaction
                .storage
                .get_latest(space, &old.key)?
                .is_none_or(|latest| latest.value != old.bytes)
        {
            let message =
                "tuple to be updated was already modified by an operation triggered by the current command";
            return Err(Error::new(SqlState::TRIGGERED_DATA_CHANGE_VIOLATION, message));
        }
        let kept =
            change.old.as_ref().filter(|old| change.new.as_ref().is_some_and(|new| new.key == old.key));
        if let (Some(old), None) = (&change.old, kept) {
            cx.transaction.storage.write(space, WriteKind::Row, &old.key, Some(old.bytes.clone()), None)?;
            forwarding::record(&mut cx.transaction.storage, &self.table, old, change.new.as_ref())?;
        }
        let Some(new) = &change.new else { return Ok(()) };
        if let (Some(primary), None) = (self.table.indexes.iter().position(Index::is_primary), kept) {
            self.claim(cx, pinned, primary, &new.key, &new.values)?;
        }
        let before = kept.map(|old| old.bytes.clone());
        Ok(cx.transaction.storage.write(space, WriteKind::Row, &new.key, before, Some(new.bytes.clone()))?)
    }

    fn write_entries(&self, cx: &mut Context, pinned: Option<&View>, change: &Change) -> Result<()> {
        for (number, removed, added) in &change.entries {
            let index = &self.table.indexes[*number];
            if let (Some(entry), Some(old)) = (removed, &change.old) {
                let before = Some(Bytes::copy_from_slice(&old.key));
                cx.transaction.storage.write(index.space, WriteKind::Derived, &entry.key, before, None)?;
            }
            if let (Some(entry), Some(new)) = (added, &change.new) {
                if entry.claim.is_some() && !index.is_deferrable() {
                    self.claim(cx, pinned, *number, &entry.key, &new.values)?;
                }
                let after = Some(Bytes::copy_from_slice(&new.key));
                cx.transaction.storage.write(index.space, WriteKind::Derived, &entry.key, None, after)?;
            }
        }
        Ok(())
    }

    /// Fails unless a unique key, which is locked, is free.
    fn claim(
        &self,
        cx: &mut Context,
        pinned: Option<&View>,
        number: usize,
        key: &[u8],
        row: &[Value],
    ) -> Result<()> {
        let index = &self.table.indexes[number];
        let is_seen =
            |cx: &Context| pinned.map(|view| cx.transaction.storage.get(view, index.space, key)).transpose();
        if cx.transaction.storage.get_latest(index.space, key)?.is_some() {
            if cx.transaction.storage.is_serializable() {
                // The error tells the client that the key exists, which its other reads must agree with.
                cx.declare_read(index.space, Span::of_key(key), true)?;
                if is_seen(cx)? == Some(None) {
                    return Err(concurrent_change("insert"));
                }
            }
            return Err(duplicate_key(&self.table, index, &self.indexer.describe(number, row, cx.format())?));
        }
        if cx.transaction.has_savepoints && cx.transaction.storage.is_serializable() {
            // The client learns that the key was free, and a rollback to a savepoint would free its lock.
            cx.declare_read(index.space, Span::of_key(key), true)?;
        }
        // The snapshot would have to show two rows under this key.
        if is_seen(cx)?.flatten().is_some() {
            return Err(concurrent_change("delete"));
        }
        Ok(())
    }
}

pub fn duplicate_key(table: &Table, index: &Index, key: &str) -> Error {
    Error::new(
        SqlState::UNIQUE_VIOLATION,
        format!("duplicate key value violates unique constraint \"{}\"", index.name),
    )
    .with_detail(format!("Key {key} already exists."))
    .with_table(&table.schema, &table.name)
    .with_constraint(&index.name)
}
