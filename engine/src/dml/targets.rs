//! Finding and locking the rows of an UPDATE or a DELETE.
//!
//! The rows come from the snapshot, and some may have changed by the time they are locked. REPEATABLE READ
//! then fails. READ COMMITTED does as PostgreSQL does: it follows the row, to another primary key if need be,
//! tests the WHERE clause on the latest version, and goes on from there.
//!
//! An UPDATE of one row that shows nothing of it need not wait for the flush of the row's last writer: it takes
//! that *predecessor's* version, and commits after it or not at all. The transaction does wait before anything
//! could give that version away: another snapshot, a check of a key, an error, or a row that no longer matches.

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
use crate::table::forwarding::{Whereabouts, locate};
use crate::table::row::Identity;
use crate::table::{Locator, StoredRow};
use crate::types::{Value, stored};

pub const LOCKS_PER_REQUEST: usize = 1024;

/// How to find the rows that a WHERE clause picks.
pub struct Search {
    /// Gives locators; or, if other tables are joined, rows of a key and its companions.
    pub rows: Plan,
    /// The clause again, for a row that has changed since the snapshot.
    recheck: Option<Formula>,
}

#[derive(Clone, Copy)]
pub enum Purpose {
    Update { is_silent: bool },
    Delete,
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
    pub fn lock(&self, cx: &mut Context, rules: &Rules, purpose: Purpose) -> Result<Spooled<Target>> {
        let (table, mut recheck, mut targets) = (&rules.table, None, Spool::default());
        let (mode, is_silent) = match purpose {
            Purpose::Update { is_silent } => (LockMode::NO_KEY_UPDATE, is_silent),
            Purpose::Delete => (LockMode::UPDATE, false),
        };
        let (mut found, unlocked, count) = self.find(cx, table, mode)?;
        let mut inherited = None;
        match &unlocked[..] {
            [Lock { resource: Resource::Key(space, key), .. }]
                if is_silent && count == 1 && may_follow(cx, table) =>
            {
                inherited = cx.wait_for_lock(|storage| storage.locks().follow(*space, key.clone()))?;
            }
            _ => cx.lock(&unlocked)?,
        }
        let mut latest = cx.transaction.latest_view();
        while let Some((Locator { key, timestamp }, companions)) = found.read()? {
            cx.tick()?;
            if let Some(Some(bytes)) = &inherited
                && Identity::of(bytes)?.birth == Identity::of(&seen(cx, table, &key)?.value)?.birth
                && self.matches(cx, &mut recheck, &rules.decode(key.clone(), bytes.clone())?, &companions)?
            {
                targets.push(cx, Target { key, bytes: bytes.clone(), companions })?;
                continue;
            } else if inherited.is_some() {
                cx.await_predecessors()?;
                latest = cx.transaction.latest_view();
            }
            if let Some(stored) = cx.transaction.storage.get(&latest, table.space, &key)?
                && stored.timestamp == timestamp
                && (timestamp != Timestamp::UNCOMMITTED || stored == seen(cx, table, &key)?)
            {
                targets.push(cx, Target { key, bytes: stored.value, companions })?;
                continue;
            }
            let Some((key, bytes)) = follow(cx, table, key, mode)? else { continue };
            let row = rules.decode(key, bytes)?;
            if self.matches(cx, &mut recheck, &row, &companions)? {
                targets.push(cx, Target { key: row.key, bytes: row.bytes, companions })?;
            }
        }
        targets.finish()
    }

    pub fn is_volatile(&self) -> bool {
        self.recheck.as_ref().is_some_and(Formula::is_volatile)
    }

    /// Tests the clause on a later version of a row.
    fn matches(
        &self,
        cx: &mut Context,
        evaluator: &mut Option<Evaluator>,
        row: &StoredRow,
        companions: &[Value],
    ) -> Result<bool> {
        let Some(formula) = &self.recheck else { return Ok(true) };
        let evaluator = evaluator.get_or_insert_with(|| Evaluator::new(formula));
        evaluator.load_with(&row.values, companions);
        Ok(evaluator.evaluate(0, cx)?.is_true())
    }

    /// The matching rows of the snapshot, the locks that the last few of them still need, and their number. A row
    /// that joins several is taken with the first.
    fn find(
        &self,
        cx: &mut Context,
        table: &Table,
        mode: LockMode,
    ) -> Result<(Spooled<Found>, Vec<Lock>, u64)> {
        let mut count = 0;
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
            count += 1;
            if locks.len() == LOCKS_PER_REQUEST {
                cx.lock(&locks)?;
                locks.clear();
            }
        }
        Ok((found.finish()?, locks, count))
    }
}

/// Whether another part of this statement has changed a row of its snapshot. A row is changed only once.
pub fn is_changed_already(cx: &Context, table: &Table, key: &[u8]) -> Result<bool> {
    let (storage, seen) = (&cx.transaction.storage, seen(cx, table, key)?.value);
    let own = storage.get(&storage.view(cx.view()?.snapshot().clone()), table.space, key)?;
    Ok(own.is_none_or(|own| own.value != seen))
}

/// Whether the statement is all that runs, in a transaction that takes the latest version of a row.
fn may_follow(cx: &Context, table: &Table) -> bool {
    !cx.transaction.is_repeatable()
        && !cx.transaction.storage.is_private(table.space)
        && cx.frame.nested_calls == 0
        && cx.frame.obligations.is_none()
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
