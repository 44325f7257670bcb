//! Finding and locking the rows of an UPDATE or a DELETE.
//!
//! The rows come from the snapshot, and some may have changed by the time they are locked. REPEATABLE READ
//! then fails. READ COMMITTED does as PostgreSQL does: it follows the row, to another primary key if need be,
//! tests the WHERE clause on the latest version, and goes on from there.

use std::collections::BTreeSet;

use bytes::Bytes;
use quire_storage::{Key, Lock, LockMode, Resource, Stored, Timestamp};

use super::Rules;
use crate::bind::Binder;
use crate::bind::companion::Joined;
use crate::catalog::Table;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::exec::scratch::{self, Record};
use crate::exec::{Evaluator, Executor, Spool, Spooled};
use crate::expr::Expr;
use crate::plan::{self, Formula, Plan};
use crate::session::concurrent_change;
use crate::table::Locator;
use crate::table::forwarding::{Whereabouts, locate};
use crate::types::{Value, stored};

pub const LOCKS_PER_REQUEST: usize = 1024;

/// How to find the rows that a WHERE clause picks.
pub struct Search {
    /// Gives locators; or, if other tables are joined, rows of a key and its companions.
    pub rows: Plan,
    /// The clause again, for a row that has changed since the snapshot.
    recheck: Option<Formula>,
}

/// The latest version of a row that is locked.
pub struct Target {
    pub key: Key,
    pub bytes: Bytes,
    /// What it was joined to.
    pub companions: Vec<Value>,
}

impl Record for Target {
    fn footprint(&self) -> usize {
        size_of::<Self>() + self.key.len() + self.bytes.len() + self.companions.footprint()
    }

    fn encode(&self, out: &mut Vec<u8>) {
        scratch::encode_bytes(&self.key, out);
        scratch::encode_bytes(&self.bytes, out);
        self.companions.encode(out);
    }

    fn decode(input: &mut &[u8]) -> Result<Self> {
        let key = Key::from_slice(scratch::decode_bytes(input)?);
        let bytes = Bytes::copy_from_slice(scratch::decode_bytes(input)?);
        Ok(Target { key, bytes, companions: Vec::decode(input)? })
    }
}

impl Record for Locator {
    fn footprint(&self) -> usize {
        size_of::<Self>() + self.key.len()
    }

    fn encode(&self, out: &mut Vec<u8>) {
        scratch::encode_bytes(&self.key, out);
        stored::write_varint(self.timestamp.0, out);
    }

    fn decode(input: &mut &[u8]) -> Result<Self> {
        let key = Key::from_slice(scratch::decode_bytes(input)?);
        Ok(Locator { key, timestamp: Timestamp(stored::read_varint(input)?) })
    }
}

/// A row of the snapshot, with what it was joined to.
type Found = (Locator, Vec<Value>);

impl Search {
    pub fn new(binder: &mut Binder, joined: Option<Joined>, filter: Option<Expr>) -> Result<Search> {
        let recheck = filter.clone().map(|filter| plan::formula(binder, vec![filter])).transpose()?;
        let rows = match joined {
            Some(joined) => plan::query(binder, joined.matching(filter)?)?,
            None => plan::matching_rows(binder, filter)?,
        };
        Ok(Search { rows, recheck })
    }

    /// The rows to be changed.
    pub fn lock(&self, cx: &mut Context, rules: &Rules, mode: LockMode) -> Result<Spooled<Target>> {
        let table = &rules.table;
        let mut found = self.find_and_lock(cx, table, mode)?;
        let latest = cx.transaction.latest_view();
        let mut recheck = None;
        let mut targets = Spool::default();
        while let Some((Locator { key, timestamp }, companions)) = found.read()? {
            cx.tick()?;
            if let Some(stored) = cx.transaction.storage.get(&latest, table.space, &key)?
                && stored.timestamp == timestamp
                && (timestamp != Timestamp::UNCOMMITTED || stored == seen(cx, table, &key)?)
            {
                targets.push(cx, Target { key, bytes: stored.value, companions })?;
                continue;
            }
            let Some((key, bytes)) = follow(cx, table, key, mode)? else { continue };
            let row = rules.decode(key, bytes)?;
            if let Some(formula) = &self.recheck {
                let evaluator = recheck.get_or_insert_with(|| Evaluator::new(formula));
                evaluator.load_with(&row.values, &companions);
                if !evaluator.evaluate(0, cx)?.is_true() {
                    continue;
                }
            }
            targets.push(cx, Target { key: row.key, bytes: row.bytes, companions })?;
        }
        targets.finish()
    }

    /// The matching rows of the snapshot. One that joins several rows is taken with the first.
    fn find_and_lock(&self, cx: &mut Context, table: &Table, mode: LockMode) -> Result<Spooled<Found>> {
        let mut executor = Executor::new(&self.rows);
        let (mut found, mut locks, mut joined_keys) = (Spool::default(), Vec::new(), BTreeSet::new());
        while let Some(row) = executor.next(cx)? {
            let (locator, companions) = match row.split_first() {
                None => (executor.locator().ok_or_else(lost_row)?, Vec::new()),
                Some((key, companions)) => {
                    let key = Key::from_slice(key.as_bytes()?);
                    if !joined_keys.insert(key.clone()) {
                        continue;
                    }
                    (Locator { timestamp: seen(cx, table, &key)?.timestamp, key }, companions.to_vec())
                }
            };
            locks.push(Lock { resource: Resource::Key(table.space, locator.key.clone()), mode });
            found.push(cx, (locator, companions))?;
            if locks.len() == LOCKS_PER_REQUEST {
                cx.lock(&locks)?;
                locks.clear();
            }
        }
        cx.lock(&locks)?;
        found.finish()
    }
}

/// Whether another part of this statement has changed a row of its snapshot. A row is changed only once.
pub fn is_changed_already(cx: &Context, table: &Table, key: &[u8]) -> Result<bool> {
    let (storage, seen) = (&cx.transaction.storage, seen(cx, table, key)?.value);
    let own = storage.get(&storage.view(cx.view()?.snapshot().clone()), table.space, key)?;
    Ok(own.is_none_or(|own| own.value != seen))
}

/// The key and the latest version of a row that has changed since the snapshot, locked, unless it is deleted.
pub fn follow(cx: &mut Context, table: &Table, mut key: Key, mode: LockMode) -> Result<Option<(Key, Bytes)>> {
    if is_changed_already(cx, table, &key)? {
        return Ok(None);
    }
    let seen = seen(cx, table, &key)?.value;
    loop {
        match (locate(&cx.transaction.storage, table, &key, &seen)?, &cx.transaction.pinned) {
            (Whereabouts::Deleted, Some(_)) => return Err(concurrent_change("delete")),
            (_, Some(_)) => return Err(concurrent_change("update")),
            (Whereabouts::Deleted, None) => return Ok(None),
            (Whereabouts::Here(latest), None) if latest.timestamp == Timestamp::UNCOMMITTED => {
                return Ok(None);
            }
            (Whereabouts::Here(latest), None) => return Ok(Some((key, latest.value))),
            (Whereabouts::Moved(address), None) => key = address,
        }
        cx.lock(&[Lock { resource: Resource::Key(table.space, key.clone()), mode }])?;
    }
}

/// The snapshot's version of a row that was found in it.
pub fn seen(cx: &Context, table: &Table, key: &[u8]) -> Result<Stored> {
    cx.transaction.storage.get(cx.view()?, table.space, key)?.ok_or_else(lost_row)
}

fn lost_row() -> Error {
    Error::internal("a search gave a row that cannot be located")
}

pub fn lock_rows<'a>(
    cx: &mut Context,
    table: &Table,
    rows: impl IntoIterator<Item = &'a Locator>,
    mode: LockMode,
) -> Result<()> {
    lock_all(
        cx,
        rows.into_iter().map(|row| Lock { resource: Resource::Key(table.space, row.key.clone()), mode }),
    )
}

/// Takes any number of locks, in requests of a bounded size.
pub fn lock_all(cx: &mut Context, mut locks: impl Iterator<Item = Lock>) -> Result<()> {
    loop {
        let request: Vec<_> = locks.by_ref().take(LOCKS_PER_REQUEST).collect();
        cx.lock(&request)?;
        if request.len() < LOCKS_PER_REQUEST {
            return Ok(());
        }
        cx.pause()?;
    }
}
