//! Aborting a saga, for the client that asks or for a node that finds an abort unfinished.
//!
//! An aborter keeps nothing between its transactions: each starts from what is stored. So any number of them
//! can work on one saga, and one that does not know whether it committed has only to look.

use std::ops::Bound;

use quire_storage::{Direction, Key, KeyRange, Snapshot, SpaceId};

use super::record::{self, Saga, State};
use super::{parse_compensation, require_owner, within_compensation};
use crate::access::{Authority, RoleId};
use crate::context::Context;
use crate::error::{Error, Notice, Result, SqlState};
use crate::host::Waiter;
use crate::session::{Errand, identity, settings};

/// How often in a row a compensation may lose a conflict before it is left for later.
const MAX_CONFLICTS: u32 = 10;

/// `quire.saga_abort(name)`.
pub fn abort(cx: &mut Context, name: &str) -> Result<()> {
    cx.transaction.require_writable("quire.saga_abort()")?;
    let asker = &cx.authority().clone();
    // The compensations could need this transaction's locks, and must not outlive its rollback.
    if cx.transaction.is_under_way() || !cx.connection.advisory_locks.is_empty() {
        if mark(cx, name, asker)? {
            let message = format!("saga \"{name}\" will be compensated once this transaction has committed");
            cx.notice(Notice::new(SqlState::SUCCESSFUL_COMPLETION, message));
        } else {
            cx.notice(nothing_to_abort(name));
        }
        return Ok(());
    }
    let mut errand = Errand::on_behalf_of(cx.connection)?;
    let outcome = errand.transact(cx.waiter, |errand| mark(&mut errand.context(cx.waiter)?, name, asker));
    let outcome = outcome.and_then(|exists| match exists {
        true => compensate(&mut errand, cx.waiter, name, Asker::Client(asker)),
        false => {
            cx.notice(nothing_to_abort(name));
            Ok(())
        }
    });
    cx.connection.see(errand.seen())?;
    outcome
}

fn nothing_to_abort(name: &str) -> Notice {
    Notice::new(SqlState::SUCCESSFUL_COMPLETION, format!("saga \"{name}\" does not exist, skipping"))
}

/// Marks a saga as aborting. Returns whether it exists.
fn mark(cx: &mut Context, name: &str, asker: &Authority) -> Result<bool> {
    let Some(saga) = record::lock(cx, name)? else { return Ok(false) };
    require_owner(asker, name, &saga)?;
    record::write_saga(cx, name, Some(&Saga { state: State::Aborting, ..saga })).map(|()| true)
}

pub fn has_due(snapshot: &Snapshot) -> Result<bool> {
    Ok(next_due(snapshot, Bound::Unbounded)?.is_some())
}

fn next_due(snapshot: &Snapshot, start: Bound<Key>) -> Result<Option<Key>> {
    let mut scan =
        snapshot.scan(SpaceId::SAGAS_DUE, KeyRange { start, end: Bound::Unbounded }, Direction::Forward);
    Ok(scan.advance()?.map(|entry| Key::from_slice(entry.key)))
}

/// Goes on with every abort in the errand's database. One that fails does not hold up the others.
pub fn resume(errand: &mut Errand, waiter: &dyn Waiter) -> Result<()> {
    let mut start = Bound::Unbounded;
    while let Some(key) = next_due(&errand.latest(), start)? {
        let is_due_here = record::keeper(errand.connection(), &key).is_none();
        match if is_due_here { compensate(errand, waiter, &record::name(&key)?, Asker::Node) } else { Ok(()) }
        {
            Err(error) if !is_passing(&error) => {
                tracing::warn!(saga = %record::name(&key)?, "a compensation failed: {error}")
            }
            Err(error) if !is_contention(&error) => return Err(error),
            _ => {}
        }
        start = Bound::Excluded(key);
    }
    Ok(())
}

#[derive(Clone, Copy)]
enum Asker<'a> {
    /// Tries a compensation that has failed, so as to have its error or its success to report.
    Client(&'a Authority),
    Node,
}

/// Runs a saga's compensations until none is left or one fails.
fn compensate(errand: &mut Errand, waiter: &dyn Waiter, name: &str, asker: Asker) -> Result<()> {
    let mut conflicts = 0;
    loop {
        let (mut attempted, mut author) = (None, None);
        let error = match errand
            .transact(waiter, |errand| run_next(errand, waiter, name, asker, (&mut attempted, &mut author)))
        {
            Ok(true) => {
                conflicts = 0;
                continue;
            }
            Ok(false) => return Ok(()),
            Err(error) => error,
        };
        conflicts += 1;
        if error.is_conflict() && conflicts < MAX_CONFLICTS && !errand.is_terminated() {
            continue;
        } else if is_passing(&error) {
            return Err(error.with_hint(format!("The abort of saga \"{name}\" goes on in the background.")));
        }
        let Some(saga) = attempted else { return Err(error) };
        errand.transact(waiter, |errand| note_failure(&mut errand.context(waiter)?, name, &saga, &error))?;
        let error = match (asker, author) {
            (Asker::Client(asker), Some(author)) if !asker.acts_as(author) => {
                Error::new(error.state, "a compensation that another role has recorded has failed")
            }
            _ => error,
        };
        return Err(within_compensation(error, format!("compensation {} of saga \"{name}\"", saga.steps)));
    }
}

/// Runs the last compensation and removes it. Returns whether there may be more to do. The saga as it was
/// found is left in `attempted`, and the role that recorded the compensation in `author`.
fn run_next(
    errand: &mut Errand,
    waiter: &dyn Waiter,
    name: &str,
    asker: Asker,
    (attempted, author): (&mut Option<Saga>, &mut Option<RoleId>),
) -> Result<bool> {
    let mut cx = errand.context(waiter)?;
    cx.pause()?;
    let saga = match record::lock(&mut cx, name)? {
        Some(saga) if saga.state == State::Aborting => attempted.insert(saga),
        Some(saga) if saga.state != State::Open && matches!(asker, Asker::Client(_)) => {
            attempted.insert(saga)
        }
        // One that is open is another saga, which has taken the name since.
        _ => return Ok(false),
    };
    let step = record::read_step(
        &cx.transaction.storage,
        &cx.transaction.latest_view(),
        &record::label(&cx, name)?,
        saga.steps,
    )?;
    *author = Some(step.role);
    identity::impersonate(&mut cx, step.role)?;
    for (setting, value) in &step.settings {
        settings::set(&mut cx, setting, Some(value), true)?;
    }
    for statement in parse_compensation(&step.sql)? {
        errand.run(waiter, &step.sql, statement)?;
    }
    let (mut cx, rest) =
        (errand.context(waiter)?, Saga { state: State::Aborting, steps: saga.steps - 1, ..*saga });
    record::write_step(&mut cx, name, saga.steps, None)?;
    record::write_saga(&mut cx, name, Some(&rest).filter(|rest| rest.steps > 0))?;
    Ok(rest.steps > 0)
}

/// Stores the error, unless another aborter has got past that compensation meanwhile.
fn note_failure(cx: &mut Context, name: &str, attempted: &Saga, error: &Error) -> Result<()> {
    let Some(saga) = record::lock(cx, name)? else { return Ok(()) };
    if saga.state == State::Open || saga.steps != attempted.steps {
        return Ok(());
    }
    let state = State::Failed { sqlstate: error.state.code().to_owned(), message: error.message.clone() };
    record::write_saga(cx, name, Some(&Saga { state, ..saga }))
}

/// Whether it was other transactions that stood in the way.
fn is_contention(error: &Error) -> bool {
    error.is_conflict() || error.state == SqlState::LOCK_NOT_AVAILABLE
}

/// Whether an error is no fault of the compensation, which may well succeed later or at another node.
fn is_passing(error: &Error) -> bool {
    is_contention(error)
        || matches!(
            error.state,
            SqlState::STATEMENT_COMPLETION_UNKNOWN
                | SqlState::CANNOT_CONNECT_NOW
                | SqlState::QUERY_CANCELED
                | SqlState::ADMIN_SHUTDOWN
                | SqlState::DATABASE_DROPPED
                | SqlState::DISK_FULL
                | SqlState::IO_ERROR
        )
}
