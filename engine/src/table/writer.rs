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
use super::{forwarding, key};
use crate::catalog::{Index, Table};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::functions::{CallContext, quote_identifier};
use crate::session::concurrent_change;
use crate::types::{Format, Value};

const BATCH_ROWS: usize = 256;

/// A row in both its forms.
pub struct StoredRow {
    pub key: Key,
    pub bytes: Bytes,
    pub values: Vec<Value>,
}

struct Change {
    old: Option<StoredRow>,
    new: Option<StoredRow>,
}

/// Changes one table, on which the caller holds a ROW EXCLUSIVE lock.
pub struct Writer {
    table: Arc<Table>,
    staged: Vec<Change>,
    locks: Vec<Lock>,
    buffer: Vec<u8>,
    applied: u64,
}

impl Writer {
    pub fn new(table: Arc<Table>) -> Writer {
        Writer { table, staged: Vec::new(), locks: Vec::new(), buffer: Vec::new(), applied: 0 }
    }

    /// How many changes have been applied. After an error, the next one is the culprit.
    pub fn applied(&self) -> u64 {
        self.applied
    }

    /// Stages an insert, an update or a delete. `old` is the latest version of a row that the caller has
    /// locked: for UPDATE if it is to be deleted, and else at least for NO KEY UPDATE.
    pub fn stage(&mut self, cx: &mut Context, old: Option<StoredRow>, new: Option<Vec<Value>>) -> Result<()> {
        let new = new.map(|values| self.encode(cx, old.as_ref(), values)).transpose()?;
        let change = Change { old, new };
        self.add_locks(&change)?;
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

    fn add_locks(&mut self, change: &Change) -> Result<()> {
        for index in self.table.indexes.iter().filter(|index| index.is_unique()) {
            let exclusive_key = |row: &Option<StoredRow>| match row {
                Some(row) if index.is_primary() => Ok(Some(row.key.clone())),
                Some(row) if key::is_exclusive(index, &row.values) => {
                    key::of_entry(index, &row.values, &row.key).map(Some)
                }
                _ => Ok(None),
            };
            let (old, new) = (exclusive_key(&change.old)?, exclusive_key(&change.new)?);
            let is_locked_by_caller = index.is_primary() && change.new.is_none();
            if old != new && !is_locked_by_caller {
                let lock = |key, mode| Lock { resource: Resource::Key(index.space, key), mode };
                self.locks.extend(old.map(|key| lock(key, LockMode::UPDATE)));
                self.locks.extend(new.map(|key| lock(key, LockMode::NO_KEY_UPDATE)));
            }
        }
        Ok(())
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
            for index in self.table.secondary_indexes() {
                self.write_entry(cx, pinned.as_ref(), index, &change)?;
            }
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
        let kept =
            change.old.as_ref().filter(|old| change.new.as_ref().is_some_and(|new| new.key == old.key));
        if let (Some(old), None) = (&change.old, kept) {
            cx.transaction.storage.write(space, WriteKind::Row, &old.key, Some(old.bytes.clone()), None)?;
            forwarding::record(&mut cx.transaction.storage, &self.table, old, change.new.as_ref())?;
        }
        let Some(new) = &change.new else { return Ok(()) };
        if let (Some(primary), None) = (self.table.primary_key(), kept) {
            self.claim(cx, pinned, primary, &new.key, &new.values)?;
        }
        let before = kept.map(|old| old.bytes.clone());
        Ok(cx.transaction.storage.write(space, WriteKind::Row, &new.key, before, Some(new.bytes.clone()))?)
    }

    fn write_entry(
        &self,
        cx: &mut Context,
        pinned: Option<&View>,
        index: &Index,
        change: &Change,
    ) -> Result<()> {
        if let (Some(old), Some(new)) = (&change.old, &change.new)
            && old.key == new.key
            && index.positions().all(|position| old.values[position] == new.values[position])
        {
            return Ok(());
        }
        if let Some(old) = &change.old {
            let entry = key::of_entry(index, &old.values, &old.key)?;
            let before = Some(Bytes::copy_from_slice(&old.key));
            cx.transaction.storage.write(index.space, WriteKind::Derived, &entry, before, None)?;
        }
        if let Some(new) = &change.new {
            let entry = key::of_entry(index, &new.values, &new.key)?;
            if key::is_exclusive(index, &new.values) {
                self.claim(cx, pinned, index, &entry, &new.values)?;
            }
            let after = Some(Bytes::copy_from_slice(&new.key));
            cx.transaction.storage.write(index.space, WriteKind::Derived, &entry, None, after)?;
        }
        Ok(())
    }

    /// Fails unless a unique key, which is locked, is free.
    fn claim(
        &self,
        cx: &mut Context,
        pinned: Option<&View>,
        index: &Index,
        key: &[u8],
        row: &[Value],
    ) -> Result<()> {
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
            let message = format!("duplicate key value violates unique constraint \"{}\"", index.name);
            let values = index.positions().map(|position| &row[position]);
            let described = describe_key(&self.table, index.positions(), values, cx.format());
            return Err(Error::new(SqlState::UNIQUE_VIOLATION, message)
                .with_detail(format!("Key {described} already exists."))
                .with_table(&self.table.schema, &self.table.name)
                .with_constraint(&index.name));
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

/// Spells a key as errors do: `(a, b)=(1, x)`.
pub fn describe_key<'a>(
    table: &Table,
    positions: impl IntoIterator<Item = usize>,
    values: impl IntoIterator<Item = &'a Value>,
    format: &Format,
) -> String {
    let names: Vec<_> = positions.into_iter().map(|at| quote_identifier(&table.columns[at].name)).collect();
    let values: Vec<_> = values.into_iter().map(|value| value.to_text(format)).collect();
    format!("({})=({})", names.join(", "), values.join(", "))
}
