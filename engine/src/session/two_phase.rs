//! PREPARE TRANSACTION, COMMIT PREPARED and ROLLBACK PREPARED. Storage does the work; here are the names.
//!
//! A name is unique in its database by a lock. That it is also unique among databases, as in PostgreSQL, is
//! checked against what this node knows.

use quire_storage::{PreparedTransaction, Transaction};

use super::connection::Connection;
use crate::access::{RoleId, denied};
use crate::catalog::database::{self, Database};
use crate::context::Context;
use crate::engine::Engine;
use crate::error::{Error, Result, SqlState};
use crate::host::Waiter;

const MAX_NAME_BYTES: usize = 199;

/// Every prepared transaction that this node knows of.
pub fn list(engine: &Engine) -> Result<Vec<(Database, PreparedTransaction)>> {
    let mut all = Vec::new();
    for database in database::list(&engine.begin_system())? {
        let prepared = PreparedTransaction::list(&engine.store().group(database.group).snapshot())?;
        all.extend(prepared.into_iter().map(|transaction| (database.clone(), transaction)));
    }
    Ok(all)
}

fn is_elsewhere(connection: &Connection, name: &str) -> Result<bool> {
    let all = list(&connection.engine)?;
    Ok(all
        .iter()
        .any(|(database, prepared)| prepared.name == name && database.group != connection.database.group))
}

pub fn prepare(
    waiter: &dyn Waiter,
    connection: &mut Connection,
    transaction: Transaction,
    name: &str,
    owner: RoleId,
) -> Result<()> {
    connection.require_one_order("PREPARE TRANSACTION")?;
    let in_use = || {
        Error::new(SqlState::DUPLICATE_OBJECT, format!("transaction identifier \"{name}\" is already in use"))
    };
    if name.len() > MAX_NAME_BYTES {
        return Err(Error::invalid_parameter(format!("transaction identifier \"{name}\" is too long")));
    } else if is_elsewhere(connection, name)? {
        return Err(in_use());
    }
    let preparing = connection.interrupts.wait(
        waiter,
        None,
        PreparedTransaction::prepare(transaction, name, owner.0),
    )??;
    connection.commit(waiter, preparing.ok_or_else(in_use)?)
}

pub fn finish(cx: &mut Context, name: &str, commits: bool) -> Result<()> {
    let mut transaction =
        Transaction::begin(cx.connection.engine.host().coordinator(cx.connection.database.group));
    if !cx.authority().is_superuser() && name.len() <= MAX_NAME_BYTES {
        let prepared = cx.wait(PreparedTransaction::lock(&mut transaction, name))??;
        if prepared.is_some_and(|prepared| prepared.owner != cx.authority().role().0) {
            return Err(denied("permission denied to finish prepared transaction")
                .with_hint("Must be superuser or the user that prepared the transaction."));
        }
    }
    // No name that is too long for a key can have been prepared.
    let finishing = match name.len() {
        ..=MAX_NAME_BYTES => cx.wait(PreparedTransaction::finish(transaction, name, commits))??,
        _ => None,
    };
    match finishing {
        Some(finishing) => cx.connection.commit(cx.waiter, finishing),
        None if is_elsewhere(cx.connection, name)? => Err(Error::new(
            SqlState::FEATURE_NOT_SUPPORTED,
            "prepared transaction belongs to another database",
        )
        .with_hint("Connect to the database where the transaction was prepared to finish it.")),
        None => {
            let message = format!("prepared transaction with identifier \"{name}\" does not exist");
            Err(Error::new(SqlState::UNDEFINED_OBJECT, message))
        }
    }
}
