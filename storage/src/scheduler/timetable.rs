//! Timestamp ordering at the grantor: who may read or write what, and when.
//!
//! Two rules do it all. Any access waits for the earlier transactions that mean to write its keys. A
//! write is refused if a later transaction has read or written its keys. The second departs from Reed,
//! who would slip the version in below; here the versions of a key must commit in order.
//!
//! Only running transactions have entries. One that leaves hands on what the others must remember: its
//! keys to those that are earlier, and its writes to those that are later.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::conflict;
use crate::lock::lost_locks;
use crate::span::Footprint;
use crate::{LockOwner, Result, Stamp, Timestamp, Writes};

/// A transaction's encoded writes, and the time at which the store has them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Commit {
    pub(super) timestamp: Timestamp,
    pub(super) writes: Bytes,
}

/// What others must know of a transaction.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Booking {
    /// Absent while it takes its snapshot. It will be later than all that have one.
    stamp: Option<Stamp>,
    /// What it has written or is waiting to write.
    intended: Footprint,
    /// What it has been allowed to read or write.
    accessed: Footprint,
}

#[derive(Default)]
struct Entry {
    booking: Booking,
    /// What later transactions, which have left, accessed.
    forbidden: Footprint,
    /// The commits of earlier transactions that it has not been sent, in order, and their keys.
    unseen: Vec<Arc<(Commit, Footprint)>>,
    logged: Option<Commit>,
}

impl Entry {
    fn is_before(&self, stamp: Option<Stamp>) -> bool {
        self.booking.stamp.is_some_and(|own| stamp.is_none_or(|other| own < other))
    }
}

pub enum Permission {
    Given(Vec<Commit>),
    /// Ask again once this writer has left.
    After(LockOwner),
}

#[derive(Default)]
pub struct Timetable(BTreeMap<LockOwner, Entry>);

impl Timetable {
    /// From here on the transaction is told of commits, which its snapshot may or may not have.
    pub fn join(&mut self, owner: LockOwner) {
        self.0.insert(owner, Entry::default());
    }

    fn entry(&mut self, owner: LockOwner) -> Result<&mut Entry> {
        self.0.get_mut(&owner).ok_or_else(lost_locks)
    }

    pub fn stamp(&mut self, owner: LockOwner, stamp: Stamp) -> Result<()> {
        self.entry(owner)?.booking.stamp = Some(stamp);
        Ok(())
    }

    pub fn access(
        &mut self,
        owner: LockOwner,
        keys: &Footprint,
        is_write: bool,
        patient: bool,
    ) -> Result<Permission> {
        let stamp = self.entry(owner)?.booking.stamp;
        let (mut writer, mut is_too_late) = (None, is_write && self.entry(owner)?.forbidden.overlaps(keys));
        for (other, entry) in self.0.iter().filter(|(other, _)| **other != owner) {
            let is_earlier = entry.is_before(stamp);
            // SKIP LOCKED passes over a later transaction's row as well, and is not refused for it.
            if (is_earlier || is_write && !patient) && entry.booking.intended.overlaps(keys) {
                writer = writer.max(Some((entry.booking.stamp, *other)));
            }
            is_too_late |= is_write && !is_earlier && entry.booking.accessed.overlaps(keys);
        }
        if is_too_late && (patient || writer.is_none()) {
            return Err(conflict(
                "a transaction with a later timestamp has read or written what this one writes",
            ));
        }
        let entry = self.entry(owner)?;
        // Noted before the wait, so that later transactions queue behind this one and do not doom it.
        if is_write && (patient || writer.is_none()) {
            entry.booking.intended.include(keys);
        }
        if let Some((_, writer)) = writer {
            return Ok(Permission::After(writer));
        }
        entry.booking.accessed.include(keys);
        // A commit may build on any before it, so those go with it.
        let needed =
            entry.unseen.iter().rposition(|commit| commit.1.overlaps(keys)).map_or(0, |last| last + 1);
        Ok(Permission::Given(entry.unseen.drain(..needed).map(|commit| commit.0.clone()).collect()))
    }

    pub fn note_logged(&mut self, owner: LockOwner, timestamp: Timestamp, writes: &Writes) {
        if let Some(entry) = self.0.get_mut(&owner) {
            entry.logged = Some(Commit { timestamp, writes: writes.encoded().clone() });
        }
    }

    pub fn leave(&mut self, owner: LockOwner) {
        let Some(Entry { booking, logged, .. }) = self.0.remove(&owner) else { return };
        let commit = logged.map(|commit| Arc::new((commit, booking.intended)));
        for entry in self.0.values_mut() {
            if entry.is_before(booking.stamp) {
                entry.forbidden.include(&booking.accessed);
            } else {
                entry.unseen.extend(commit.clone());
            }
        }
    }

    pub fn booking(&self, owner: LockOwner) -> Option<Booking> {
        self.0.get(&owner).map(|entry| entry.booking.clone())
    }

    pub fn restore(&mut self, owner: LockOwner, booking: Booking) {
        self.0.insert(owner, Entry { booking, ..Entry::default() });
    }
}
