//! Why rows are being read, and what a serializable transaction does about it first.
//!
//! Every key and range goes to the transaction's scheduler before it is read, and the statement's view
//! moves on to whatever snapshot the scheduler then names. At lower levels this happens only while the snapshot
//! passes over a commit that is in doubt, which a read of its keys must wait for.

use quire_storage::{Lock, LockMode, Resource, SpaceId, Span};

use crate::catalog::Table;
use crate::context::Context;
use crate::error::{Error, Result, SqlState};

/// What to do about a lock that cannot be had at once. Of two clauses, the greater counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum OnBusy {
    #[default]
    Wait,
    Skip,
    Fail,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Intent {
    /// How the rows that match are going to be locked.
    pub lock: Option<LockMode>,
    pub on_busy: OnBusy,
}

impl Intent {
    /// That of UPDATE and DELETE.
    pub const CHANGE: Intent = Intent { lock: Some(LockMode::NO_KEY_UPDATE), on_busy: OnBusy::Wait };

    /// Whether a scan must declare what it reads. SKIP LOCKED asks for no consistent view, and declares
    /// only the rows that it gets.
    #[inline]
    pub fn declares(self, cx: &Context) -> bool {
        let has_doubts = || cx.view().is_ok_and(|view| view.snapshot().has_doubts());
        (cx.transaction.storage.is_serializable() || has_doubts()) && self.on_busy != OnBusy::Skip
    }

    /// Takes row locks, and returns false if the row is to be skipped.
    pub fn take(self, cx: &mut Context, table: &Table, locks: &[Lock]) -> Result<bool> {
        let is_granted = cx.try_lock(locks, self.on_busy == OnBusy::Wait)?;
        if !is_granted && self.on_busy == OnBusy::Fail { Err(busy(table)) } else { Ok(is_granted) }
    }

    pub fn declare(self, cx: &mut Context, table: &Table, space: SpaceId, span: Span) -> Result<()> {
        if cx.declare_read(space, span, self.on_busy != OnBusy::Fail)? { Ok(()) } else { Err(busy(table)) }
    }

    /// A row that is to be changed is locked for that at once: two that shared it first would deadlock.
    pub fn declare_key(self, cx: &mut Context, table: &Table, space: SpaceId, key: &[u8]) -> Result<()> {
        let will_change = self.lock.is_some_and(|mode| mode.covers(LockMode::NO_KEY_UPDATE));
        if will_change && space == table.space && cx.transaction.storage.is_serializable() {
            let lock = Lock { resource: Resource::Key(space, key.into()), mode: LockMode::NO_KEY_UPDATE };
            self.take(cx, table, &[lock])?;
        }
        self.declare(cx, table, space, Span::of_key(key))
    }
}

fn busy(table: &Table) -> Error {
    let message = format!("could not obtain lock on row in relation \"{}\"", table.name);
    Error::new(SqlState::LOCK_NOT_AVAILABLE, message)
}

/// The clause that takes a row lock.
pub fn clause_of(mode: LockMode) -> &'static str {
    match mode {
        LockMode::KEY_SHARE => "FOR KEY SHARE",
        LockMode::SHARE_ROW => "FOR SHARE",
        LockMode::NO_KEY_UPDATE => "FOR NO KEY UPDATE",
        _ => "FOR UPDATE",
    }
}
