//! Request ids: at most one transaction commits under each.
//!
//! An id is a key in [`SpaceId::REQUESTS`], with no value. A transaction locks and writes it as soon as it is
//! given the id, so the key commits, replicates and is lost exactly as the transaction does. That lock is
//! held until the outcome is known, and a commit is refused once its locks are gone. So whoever else gets
//! the lock finds every earlier attempt settled.

use bytes::Bytes;
use quire_storage::{Freshness, Key, Lock, LockMode, Request, Resource, SpaceId, Timestamp, WriteKind};

use super::PATIENCE;
use crate::context::Context;
use crate::error::{Error, Result, SqlState};

pub const SETTING: &str = "quire.request_id";
const CONSTRAINT: &str = "quire_request_id";
const MAX_ID_BYTES: usize = 1000;

pub(super) fn lock(id: &[u8], mode: LockMode) -> Lock {
    Lock { resource: Resource::Key(SpaceId::REQUESTS, Key::from_slice(id)), mode }
}

fn check_length(id: &str) -> Result<()> {
    if id.len() > MAX_ID_BYTES {
        let message = format!("a request id can take at most {MAX_ID_BYTES} bytes");
        return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message));
    }
    Ok(())
}

/// The error for any way of setting an id that would not tie it to one transaction's work.
pub fn needs_transaction() -> Error {
    let message = format!("parameter \"{SETTING}\" can only be set with SET LOCAL, in a transaction block");
    Error::new(SqlState::NO_ACTIVE_SQL_TRANSACTION, message)
}

/// SET, RESET or `set_config`. An empty id is none.
pub fn set(cx: &mut Context, id: &str, local: bool) -> Result<()> {
    let current = &cx.connection.settings.current().request_id;
    if !local && !id.is_empty() {
        return Err(needs_transaction());
    } else if id == current {
        return Ok(());
    } else if !current.is_empty() {
        let message = format!("this transaction already has the request id \"{current}\"");
        return Err(Error::new(SqlState::ACTIVE_SQL_TRANSACTION, message));
    }
    check_length(id)?;
    cx.transaction.require_writable("SET LOCAL quire.request_id")?;
    cx.lock(&[lock(id.as_bytes(), LockMode::UPDATE)])?;
    // Asked under the lock, which a change of mode would take away.
    cx.connection.require_one_order(SETTING)?;
    let storage = &mut cx.transaction.storage;
    match storage.get_latest(SpaceId::REQUESTS, id.as_bytes())? {
        None => storage.write(SpaceId::REQUESTS, WriteKind::Row, id.as_bytes(), None, Some(Bytes::new()))?,
        // RESET ALL forgets the setting, but the id stays the transaction's.
        Some(own) if own.timestamp == Timestamp::UNCOMMITTED => {}
        Some(_) => {
            let message = format!("duplicate key value violates unique constraint \"{CONSTRAINT}\"");
            return Err(Error::new(SqlState::UNIQUE_VIOLATION, message)
                .with_detail(format!("A transaction with the request id \"{id}\" has already committed."))
                .with_constraint(CONSTRAINT));
        }
    }
    cx.connection.settings.set_request_id(id);
    Ok(())
}

/// `quire.committed(id)`.
pub fn committed(cx: &mut Context, id: &str) -> Result<bool> {
    cx.connection.require_one_order("quire.committed()")?;
    check_length(id)?;
    let storage = &mut cx.transaction.storage;
    let savepoint = storage.savepoint();
    let settle = async {
        // A deposed master would grant the lock without knowing of an attempt at its successor.
        storage.snapshot(Freshness::Linearizable).await?;
        storage.ask(Request::Fence(lock(id.as_bytes(), LockMode::SHARE_ROW))).await?;
        storage.lock(&[lock(id.as_bytes(), LockMode::SHARE_ROW)]).await
    };
    let settle = cx.connection.engine.env().within(PATIENCE, settle);
    cx.connection.interrupts.wait(cx.waiter, None, settle)?.ok_or_else(|| {
        Error::new(SqlState::CANNOT_CONNECT_NOW, format!("the outcome of request \"{id}\" is not known yet"))
            .with_detail("A transaction with this id is still open, or its commit cannot be decided.")
    })??;
    let view = cx.transaction.latest_view();
    cx.connection.see(view.snapshot().point())?;
    let found = cx.transaction.storage.get(&view, SpaceId::REQUESTS, id.as_bytes())?;
    cx.transaction.storage.rollback_to(savepoint);
    if found.as_ref().is_some_and(|own| own.timestamp == Timestamp::UNCOMMITTED) {
        let message = format!("request \"{id}\" is this transaction, which has yet to end");
        return Err(Error::new(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, message));
    }
    Ok(found.is_some())
}
