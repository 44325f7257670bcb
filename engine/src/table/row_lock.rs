//! Locking one row that a query has found, and learning what has become of it since the snapshot.
//!
//! A foreign key locks the unique key that it refers to, and not the row. So the two locks that are about a
//! row's keys, FOR UPDATE and FOR KEY SHARE, are taken on its entries in unique indexes as well.

use quire_storage::{Lock, LockMode, Resource, Span, Stored, Timestamp};

use super::{Reader, key, row};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::session::concurrent_change;
use crate::types::Value;

pub enum Locked {
    Unchanged,
    /// The values of its latest version.
    Changed(Vec<Value>),
    /// It has been deleted or given another primary key, or it is busy and to be skipped.
    Gone,
}

/// `reader` reads all columns, and has the intent to lock.
pub fn lock_row(cx: &mut Context, reader: &Reader, key: &[u8]) -> Result<Locked> {
    let (table, intent) = (reader.table(), reader.intent());
    let mode = intent.lock.ok_or_else(|| Error::internal("a row is to be locked in no mode"))?;
    let values_of = |stored: &Stored| {
        let mut values = Vec::new();
        reader.decode(&stored.value, &mut values).map(|()| values)
    };
    let key_locks = |stored: &Stored| -> Result<Vec<Lock>> {
        let mut unique = table.secondary_indexes().filter(|index| index.is_unique()).peekable();
        if !matches!(mode, LockMode::UPDATE | LockMode::KEY_SHARE) || unique.peek().is_none() {
            return Ok(Vec::new());
        }
        let values = values_of(stored)?;
        let lock = |space, entry| Lock { resource: Resource::Key(space, entry), mode };
        unique.map(|index| Ok(lock(index.space, key::of_entry(index, &values, key)?))).collect()
    };

    let (mut wanted, mut held) =
        (vec![Lock { resource: Resource::Key(table.space, key.into()), mode }], Vec::new());
    let latest = loop {
        if !intent.take(cx, table, &wanted)? {
            return Ok(Locked::Gone);
        }
        let latest = cx.transaction.storage.get_latest(table.space, key)?;
        wanted = latest.as_ref().map_or(Ok(Vec::new()), key_locks)?;
        if wanted == held {
            break latest;
        }
        held.clone_from(&wanted);
    };
    // What a scan saw without declaring it may be older than what the view shows from here on.
    let is_undeclared = cx.transaction.storage.is_serializable() && !intent.declares(cx);
    if is_undeclared && !cx.declare_read(table.space, Span::of_key(key), false)? {
        return Ok(Locked::Gone);
    }

    let seen = cx.transaction.storage.get(cx.view()?, table.space, key)?;
    let (is_same_row, is_unchanged) = match (&seen, &latest) {
        (Some(seen), Some(latest)) => {
            let is_same_row = row::birth(&seen.value)? == row::birth(&latest.value)?;
            let has_same_keys = mode == LockMode::KEY_SHARE && is_same_row && key_locks(seen)? == held;
            (is_same_row, seen.timestamp == latest.timestamp || has_same_keys)
        }
        _ => (false, seen.is_none() && latest.is_none()),
    };
    match (seen, latest) {
        (Some(seen), _) if is_unchanged && is_undeclared => values_of(&seen).map(Locked::Changed),
        (Some(_), _) if is_unchanged => Ok(Locked::Unchanged),
        (None, None) => Ok(Locked::Gone),
        // This very statement has changed it.
        (_, Some(latest)) if latest.timestamp == Timestamp::UNCOMMITTED => Ok(Locked::Gone),
        _ if cx.transaction.pinned.is_some() => Err(concurrent_change("update")),
        (_, Some(latest)) if is_same_row => values_of(&latest).map(Locked::Changed),
        _ => Ok(Locked::Gone),
    }
}
