//! Locking one row that a query has found, and learning what has become of it since the snapshot.
//!
//! A foreign key locks the unique key that it refers to, and not the row. So the two locks that are about a
//! row's keys, FOR UPDATE and FOR KEY SHARE, are taken on its entries in unique indexes as well.

use quire_storage::{Key, Lock, LockMode, Resource, Span, Stored, Timestamp};

use super::forwarding::{Whereabouts, locate};
use super::{Reader, indexer};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::session::concurrent_change;
use crate::types::Value;

pub enum Locked {
    Unchanged,
    /// The values of its latest version.
    Changed(Vec<Value>),
    /// It has been deleted, or it is busy and to be skipped.
    Gone,
}

/// `reader` reads all columns, and has the intent to lock.
pub fn lock_row(cx: &mut Context, reader: &Reader, key: &[u8]) -> Result<Locked> {
    let (table, intent) = (reader.table(), reader.intent());
    let mode = intent.lock.ok_or_else(|| Error::internal("a row is to be locked in no mode"))?;
    let Some(mut held) = lock_keys(cx, reader, key, mode)? else { return Ok(Locked::Gone) };
    // What a scan saw without declaring it may be older than what the view shows from here on.
    let is_undeclared = cx.transaction.storage.is_serializable() && !intent.declares(cx);
    if is_undeclared && !cx.declare_read(table.space, Span::of_key(key), false)? {
        return Ok(Locked::Gone);
    }
    let Some(seen) = cx.transaction.storage.get(cx.view()?, table.space, key)? else {
        return Ok(Locked::Gone);
    };

    let mut address = Key::from_slice(key);
    loop {
        let whereabouts = locate(&cx.transaction.storage, table, &address, &seen.value)?;
        if let Whereabouts::Here(latest) = &whereabouts {
            let has_same_keys = *address == *key
                && mode == LockMode::KEY_SHARE
                && entry_locks(reader, key, &seen, mode)? == held;
            if seen == *latest || has_same_keys {
                return if is_undeclared {
                    values_of(reader, &seen).map(Locked::Changed)
                } else {
                    Ok(Locked::Unchanged)
                };
            } else if latest.timestamp == Timestamp::UNCOMMITTED {
                // This very statement has changed it.
                return Ok(Locked::Gone);
            }
        }
        address = match whereabouts {
            _ if cx.transaction.pinned.is_some() => return gone_since_snapshot(cx, reader, key, &seen),
            Whereabouts::Here(latest) => return values_of(reader, &latest).map(Locked::Changed),
            Whereabouts::Deleted => return Ok(Locked::Gone),
            Whereabouts::Moved(address) => address,
        };
        match lock_keys(cx, reader, &address, mode)? {
            Some(locks) => held = locks,
            None => return Ok(Locked::Gone),
        }
    }
}

/// A pinned snapshot's row may have been taken away by this transaction, but by no other.
fn gone_since_snapshot(cx: &Context, reader: &Reader, key: &[u8], seen: &Stored) -> Result<Locked> {
    let own =
        cx.transaction.pinned_view().map(|view| cx.transaction.storage.get(&view, reader.table().space, key));
    if own.transpose()?.flatten().as_ref() == Some(seen) {
        Err(concurrent_change("update"))
    } else {
        Ok(Locked::Gone)
    }
}

/// Locks a key and the unique entries of the row that has it. Returns the latter, or `None` to skip the row.
fn lock_keys(cx: &mut Context, reader: &Reader, key: &[u8], mode: LockMode) -> Result<Option<Vec<Lock>>> {
    let table = reader.table();
    let (mut wanted, mut held) =
        (vec![Lock { resource: Resource::Key(table.space, key.into()), mode }], Vec::new());
    while reader.intent().take(cx, table, &wanted)? {
        let latest = cx.transaction.storage.get_latest(table.space, key)?;
        wanted = latest.map_or(Ok(Vec::new()), |latest| entry_locks(reader, key, &latest, mode))?;
        if wanted == held {
            return Ok(Some(held));
        }
        held.clone_from(&wanted);
    }
    Ok(None)
}

fn entry_locks(reader: &Reader, key: &[u8], stored: &Stored, mode: LockMode) -> Result<Vec<Lock>> {
    let mut unique =
        reader.table().secondary_indexes().filter(|index| index.is_unique() && index.is_plain()).peekable();
    if !matches!(mode, LockMode::UPDATE | LockMode::KEY_SHARE) || unique.peek().is_none() {
        return Ok(Vec::new());
    }
    let values = values_of(reader, stored)?;
    let lock = |space, entry| Lock { resource: Resource::Key(space, entry), mode };
    unique
        .map(|index| {
            Ok(lock(index.space, indexer::entry(index, index.positions().map(|at| &values[at]), key)?.key))
        })
        .collect()
}

fn values_of(reader: &Reader, stored: &Stored) -> Result<Vec<Value>> {
    let mut values = Vec::new();
    reader.decode(&stored.value, &mut values).map(|()| values)
}
