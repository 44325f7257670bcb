//! Finding a row again after its primary key has changed.
//!
//! A row keeps its birth number for life. From its first change of key until it is deleted, its table's
//! forwarding space leads from that number to its present key. The entry commits and replicates with the row,
//! so a waiter at any node finds it, however often the row has moved and whoever has its old key.

use bytes::Bytes;
use quire_storage::{Key, Stored, Transaction, WriteKind};

use super::StoredRow;
use super::row::Identity;
use crate::catalog::Table;
use crate::error::Result;

/// Where a row is in the latest state.
pub enum Whereabouts {
    Here(Stored),
    /// Whoever wants it must lock this key, and then look again.
    Moved(Key),
    Deleted,
}

/// Looks for the row that `seen` is a version of, under a key that the caller has locked.
pub fn locate(storage: &Transaction, table: &Table, key: &[u8], seen: &[u8]) -> Result<Whereabouts> {
    let (birth, latest) = (Identity::of(seen)?.birth, storage.view(storage.latest()));
    if let Some(stored) = storage.get(&latest, table.space, key)?
        && Identity::of(&stored.value)?.birth == birth
    {
        return Ok(Whereabouts::Here(stored));
    }
    Ok(match storage.get(&latest, table.forwarding_space(), &birth.to_be_bytes())? {
        Some(address) if address.value != key => Whereabouts::Moved(Key::from_slice(&address.value)),
        _ => Whereabouts::Deleted,
    })
}

/// Notes that a row has left its key, for another or for good. The lock on the row covers its entry.
pub(super) fn record(
    storage: &mut Transaction,
    table: &Table,
    old: &StoredRow,
    new: Option<&StoredRow>,
) -> Result<()> {
    let Identity { birth, has_moved } = Identity::of(&old.bytes)?;
    if !has_moved && new.is_none() {
        return Ok(());
    }
    let (space, entry) = (table.forwarding_space(), birth.to_be_bytes());
    let before = storage.get_latest(space, &entry)?.map(|address| address.value);
    let after = new.map(|new| Bytes::copy_from_slice(&new.key));
    Ok(storage.write(space, WriteKind::Derived, &entry, before, after)?)
}
