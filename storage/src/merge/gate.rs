//! How a merge gets its locks from local transactions.
//!
//! A merge holds the locks that a transaction with the same effects would, so local transactions stay as
//! isolated as ever, and none writes over a row that it has not seen. But it never queues, and takes all its
//! locks or none, so it is in no deadlock. Two things keep it from starving. If short transactions keep getting
//! in its way, it closes a gate to those that hold no lock yet. Whoever is in its way after a second is wounded:
//! it loses its locks, and can only fail. A commit or a merge that is on its way to the log never is.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use crate::{ChangeSet, Group, Lock, LockMode, LockOwner, NodeId, Resource, Signal};

const LOOK_EVERY: Duration = Duration::from_millis(2);
/// These three count looks, of which the flushes of a busy node bring extra ones.
const CLOSE_AFTER_LOOKS: u32 = 8;
const REOPEN_AFTER_LOOKS: u32 = 50;
const LEAST_LOOKS_BEFORE_WOUND: u32 = 100;
const WOUND_AFTER_MICROS: i64 = 1_000_000;

#[derive(Default)]
pub struct Gate {
    closers: AtomicUsize,
    opened: Signal,
    /// No local transaction can commit any more, so none is waited for.
    pub is_closing: AtomicBool,
}

impl Gate {
    pub async fn pass(&self, group: &Group, owner: LockOwner) {
        let is_open = || self.closers.load(Ordering::Relaxed) == 0;
        if !is_open() && !group.grantor().locks().is_holding(owner) {
            self.opened.until(|| is_open().then_some(())).await;
        }
    }
}

/// The waits of one batch of change sets.
pub struct Siege<'a> {
    gate: &'a Gate,
    looks: u32,
    /// Since when, and for how many looks, the change set in hand has waited.
    wait: Option<(i64, u32)>,
    has_closed: bool,
}

impl<'a> Siege<'a> {
    pub fn new(gate: &'a Gate) -> Self {
        Self { gate, looks: 0, wait: None, has_closed: false }
    }

    fn set_closed(&mut self, is_closed: bool) {
        match (std::mem::replace(&mut self.has_closed, is_closed), is_closed) {
            (false, true) => _ = self.gate.closers.fetch_add(1, Ordering::Relaxed),
            (true, false) => {
                self.gate.closers.fetch_sub(1, Ordering::Relaxed);
                self.gate.opened.raise();
            }
            _ => {}
        }
    }

    pub fn note_progress(&mut self) {
        self.wait = None;
    }

    /// Waits until nobody that `counts` holds any of the `locks` that `change` needs, or it has been merged.
    pub async fn outwait(
        &mut self,
        group: &Group,
        change: &ChangeSet,
        locks: &[Lock],
        counts: impl Fn(LockOwner) -> bool,
    ) {
        let (env, grantor) = (&group.core().env, group.grantor());
        // Whoever has locked a whole table against writers has asked for them to wait. But it may itself be
        // waiting for a change of schema.
        let tables = locks.iter().filter(|lock| {
            matches!(lock.resource, Resource::Space(_)) && change.stream.origin != NodeId::SCHEMA
        });
        let as_writer: Vec<_> =
            tables.map(|lock| Lock { mode: lock.mode.min(LockMode::RowExclusive), ..lock.clone() }).collect();
        loop {
            let (mut blockers, now) = (grantor.locks().blockers(locks), env.clock.now_micros());
            blockers.retain(|owner| counts(*owner));
            if blockers.is_empty() || group.logged().get(change.stream) >= change.position {
                return;
            }
            let is_barred = !grantor.locks().blockers(&as_writer).is_disjoint(&blockers);
            let (since, looks) = self
                .wait
                .filter(|_| !is_barred)
                .map_or((now, 0), |(since, looks)| (now.min(since), looks + 1));
            (self.wait, self.looks) = (Some((since, looks)), self.looks.saturating_add(1));
            let is_overdue = now - since >= WOUND_AFTER_MICROS && looks >= LEAST_LOOKS_BEFORE_WOUND;
            // Until then, the gate is of no use against a long transaction.
            self.set_closed(
                is_overdue || (!is_barred && self.looks > CLOSE_AFTER_LOOKS && looks < REOPEN_AFTER_LOOKS),
            );
            if is_overdue || self.gate.is_closing.load(Ordering::Relaxed) {
                blockers.into_iter().for_each(|owner| grantor.wound(owner));
            }
            env.within(LOOK_EVERY, group.progress().next()).await;
        }
    }
}

impl Drop for Siege<'_> {
    fn drop(&mut self) {
        self.set_closed(false);
    }
}
