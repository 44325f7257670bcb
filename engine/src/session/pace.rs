//! When a long statement pauses: to let others use its thread, and to stop if it has been cancelled, has timed
//! out or holds too much memory.
//!
//! Every loop *ticks*. A statement pauses after a thousand ticks, which needs no clock and so replays in a
//! simulation. One tick can be any amount of work, though, so it also pauses at the first tick after each
//! [`heartbeat`].

use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering};

use super::Connection;
use super::settings::STATEMENT_MEMORY;
use crate::error::{Error, Result, SqlState};
use crate::host::Waiter;

const TICKS_PER_PAUSE: u32 = 1024;

static BEATS: AtomicU32 = AtomicU32::new(0);

/// Makes every statement in the process pause at its next tick. A server calls it many times a second.
pub fn heartbeat() {
    BEATS.fetch_add(1, Ordering::Relaxed);
}

pub struct Pace<'a> {
    waiter: &'a dyn Waiter,
    ticks: Cell<u32>,
    /// The count of heartbeats at the last pause.
    beats: Cell<u32>,
    allocated_at_start: isize,
}

impl<'a> Pace<'a> {
    pub fn new(waiter: &'a dyn Waiter) -> Self {
        let beats = BEATS.load(Ordering::Relaxed).into();
        Pace { waiter, ticks: Cell::new(0), beats, allocated_at_start: waiter.allocated_bytes() }
    }

    /// Counts one row's worth of work.
    #[inline]
    pub fn tick(&self, connection: &Connection) -> Result<()> {
        self.ticks.set(self.ticks.get().wrapping_add(1));
        if self.ticks.get().is_multiple_of(TICKS_PER_PAUSE) {
            self.pause(connection)
        } else {
            self.poll(connection)
        }
    }

    /// Pauses only if there has been a heartbeat. For work that is nearly always too small to count.
    #[inline]
    pub fn poll(&self, connection: &Connection) -> Result<()> {
        if self.beats.get() == BEATS.load(Ordering::Relaxed) { Ok(()) } else { self.pause(connection) }
    }

    /// Between statements, each of which may be too short to see a heartbeat.
    pub fn share_thread(&self) {
        if self.beats.get() != BEATS.load(Ordering::Relaxed) {
            self.step_aside();
        }
    }

    fn step_aside(&self) {
        self.waiter.pause();
        self.beats.set(BEATS.load(Ordering::Relaxed));
    }

    #[cold]
    pub fn pause(&self, connection: &Connection) -> Result<()> {
        self.step_aside();
        connection.interrupts.check()?;
        let limit_bytes = connection.settings.current().statement_memory_bytes;
        let held = self.waiter.allocated_bytes().wrapping_sub(self.allocated_at_start);
        // What the statement handed to another thread still counts, although that one may have freed it.
        let is_real = || self.waiter.process_bytes().is_none_or(|bytes| bytes > limit_bytes);
        if usize::try_from(held).is_ok_and(|held| held > limit_bytes) && is_real() {
            let message = format!("statement needs more than {} MiB of memory", limit_bytes >> 20);
            let hint = format!("Work on fewer rows at a time, or raise {STATEMENT_MEMORY}.");
            return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message).with_hint(hint));
        }
        Ok(())
    }
}
