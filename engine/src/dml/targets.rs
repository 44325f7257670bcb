//! Finding and locking the rows of an UPDATE or a DELETE.
//!
//! The rows come from the snapshot, and some may have changed by the time they are locked. REPEATABLE READ
//! then fails. READ COMMITTED does as PostgreSQL does: it tests the WHERE clause on the latest version, and
//! goes on from there.
//!
//! It departs from PostgreSQL in one case. A row that has left its primary key may have been deleted or may
//! have moved, and nothing says where to. The statement then restarts on a new snapshot. It keeps its locks,
//! so no row makes it restart twice.

use bytes::Bytes;
use quire_storage::{Key, Lock, LockMode, Resource, Stored};

use super::{Rules, Search};
use crate::catalog::Table;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::exec::{Evaluator, Executor};
use crate::session::concurrent_change;
use crate::table::{Locator, row};

const LOCKS_PER_REQUEST: usize = 1024;

/// The key and latest version of each row to be changed, or `None` if the statement must restart.
pub fn lock_targets(
    cx: &mut Context,
    rules: &Rules,
    search: &Search,
    deletes: bool,
) -> Result<Option<Vec<(Key, Bytes)>>> {
    let table = &rules.table;
    let mut executor = Executor::new(&search.rows);
    let mut found = Vec::new();
    while executor.next(cx)?.is_some() {
        found.push(executor.locator().ok_or_else(|| Error::internal("a search gave a row without its key"))?);
    }
    lock_rows(cx, table, &found, if deletes { LockMode::UPDATE } else { LockMode::NO_KEY_UPDATE })?;

    let latest = cx.transaction.latest_view();
    let mut recheck = None;
    let mut targets = Vec::with_capacity(found.len());
    for Locator { key, timestamp } in found {
        cx.tick()?;
        let bytes = match cx.transaction.storage.get(&latest, table.space, &key)? {
            Some(stored) if stored.timestamp == timestamp => {
                targets.push((key, stored.value));
                continue;
            }
            changed if cx.transaction.is_repeatable() => {
                return Err(concurrent_change(if changed.is_some() { "update" } else { "delete" }));
            }
            Some(stored) if is_same_row(cx, table, &key, &stored)? => stored.value,
            _ if table.primary_key().is_some() => return Ok(None),
            _ => continue,
        };
        let row = rules.decode(key, bytes)?;
        if let Some(formula) = &search.recheck {
            let evaluator = recheck.get_or_insert_with(|| Evaluator::new(formula));
            evaluator.load(&row.values);
            if !evaluator.evaluate(0, cx)?.is_true() {
                continue;
            }
        }
        targets.push((row.key, row.bytes));
    }
    Ok(Some(targets))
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

/// Whether `latest` is a later version of the row that the snapshot has under `key`.
fn is_same_row(cx: &Context, table: &Table, key: &[u8], latest: &Stored) -> Result<bool> {
    match cx.transaction.storage.get(cx.view()?, table.space, key)? {
        Some(seen) => Ok(row::birth(&seen.value)? == row::birth(&latest.value)?),
        None => Ok(false),
    }
}
