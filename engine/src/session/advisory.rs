//! Advisory locks, which mean whatever an application says they do.
//!
//! One that lasts for a transaction is one of its locks like any other. One that lasts for the connection has
//! an owner of its own, and is counted here. If that is lost in a failover the connection is closed, since
//! nothing else would tell the client.

use std::collections::BTreeMap;

use quire_storage::{HeldLocks, Key, Lock, LockMode, Request, Resource};

use crate::context::Context;
use crate::error::{Notice, Result, SqlState};
use crate::functions::AdvisoryCall;

/// A connection's own locks, each with how many times it has been taken.
#[derive(Default)]
pub struct AdvisoryLocks(BTreeMap<(Key, LockMode), (HeldLocks, u64)>);

/// Returns whether the lock was taken, or had been held.
impl AdvisoryLocks {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

pub fn call(cx: &mut Context, call: AdvisoryCall) -> Result<bool> {
    match call {
        AdvisoryCall::Lock { key, mode, patient, for_transaction: true } => {
            cx.transaction.has_locked_object = true;
            cx.try_lock(&[Lock { resource: Resource::Advisory(key), mode }], patient)
        }
        AdvisoryCall::Lock { key, mode, patient, for_transaction: false } => lock(cx, key, mode, patient),
        AdvisoryCall::Unlock { key, mode } => Ok(unlock(cx, (key, mode))),
        AdvisoryCall::UnlockAll => {
            unlock_all(cx);
            Ok(true)
        }
    }
}

fn lock(cx: &mut Context, key: Key, mode: LockMode, patient: bool) -> Result<bool> {
    let connection = &mut *cx.connection;
    if let Some((_, count)) = connection.advisory_locks.0.get_mut(&(key.clone(), mode)) {
        *count += 1;
        return Ok(true);
    }
    let coordinator = connection.engine.host().coordinator(connection.database.group);
    let (lock, canceller) =
        (Lock { resource: Resource::Advisory(key.clone()), mode }, connection.interrupts.canceller.clone());
    let take = HeldLocks::for_connection(coordinator, connection.process_id, lock, patient, move || {
        canceller.terminate()
    });
    let limit = connection.settings.current().lock_timeout;
    let wait = || connection.interrupts.wait(cx.waiter, limit, take);
    let Some(held) = connection.reporter.awaiting_lock(wait)?? else { return Ok(false) };
    connection.advisory_locks.0.insert((key, mode), (held, 1));
    Ok(true)
}

fn unlock(cx: &mut Context, name: (Key, LockMode)) -> bool {
    match cx.connection.advisory_locks.0.remove(&name) {
        None => {
            cx.notice(Notice::warning(
                SqlState::WARNING,
                format!("you don't own a lock of type {:?}Lock", name.1),
            ));
            return false;
        }
        Some((held, 1)) => release(cx, held),
        Some((held, count)) => drop(cx.connection.advisory_locks.0.insert(name, (held, count - 1))),
    }
    true
}

pub fn unlock_all(cx: &mut Context) {
    std::mem::take(&mut cx.connection.advisory_locks.0).into_values().for_each(|(held, _)| release(cx, held));
}

/// Waits for the grantor's word, so that a client on any node who is told next finds the lock free.
fn release(cx: &Context, mut held: HeldLocks) {
    // Without that word, dropping it frees it all the same.
    let _ = cx.wait(held.ask(Request::Release));
}
