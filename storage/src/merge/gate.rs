//! How a merge gets its locks from local transactions.
//!
//! A merge holds the locks that a transaction with the same effects would, so local transactions stay as
//! isolated as ever, and none writes over a row that it has not seen. But it never queues, and takes all its
//! locks or none, so it is in no deadlock. Two things keep it from starving. If short transactions keep getting
//! in its way, it closes a gate to those that hold no lock yet. One that stays in its way is wounded: it loses
//! its locks, and can only fail.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use crate::{Group, Lock, LockMode, LockOwner, Resource, Signal};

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
    has_closed: bool,
}

impl<'a> Siege<'a> {
    pub fn new(gate: &'a Gate) -> Self {
        Self { gate, looks: 0, has_closed: false }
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

    /// Waits until nobody that `counts` holds any of `locks`, or until `is_moot`.
    pub async fn outwait(
        &mut self,
        group: &Group,
        locks: &[Lock],
        counts: impl Fn(LockOwner) -> bool,
        is_moot: impl Fn() -> bool,
    ) {
        let (env, grantor, mut met) = (&group.core().env, group.grantor(), BTreeMap::new());
        loop {
            let (blockers, now) = (grantor.locks().blockers(locks, &counts), env.clock.now_micros());
            if blockers.is_empty() || is_moot() {
                return;
            }
            let mut longest = 0;
            for (owner, lock) in blockers {
                let (since, looks) = met.entry(owner).or_insert((now, 0));
                (*since, *looks) = (now.min(*since), *looks + 1);
                longest = longest.max(*looks);
                // Whoever has locked a whole table against writers has asked for them to wait.
                let is_entitled =
                    matches!(lock.resource, Resource::Space(_)) && lock.mode <= LockMode::RowExclusive;
                let is_overdue = now - *since >= WOUND_AFTER_MICROS && *looks >= LEAST_LOOKS_BEFORE_WOUND;
                if (is_overdue && !is_entitled) || self.gate.is_closing.load(Ordering::Relaxed) {
                    grantor.wound(owner);
                }
            }
            self.looks += 1;
            // The gate is of no use against a long transaction.
            self.set_closed(self.looks > CLOSE_AFTER_LOOKS && longest < REOPEN_AFTER_LOOKS);
            env.within(LOOK_EVERY, group.progress().next()).await;
        }
    }
}

impl Drop for Siege<'_> {
    fn drop(&mut self) {
        self.set_closed(false);
    }
}
