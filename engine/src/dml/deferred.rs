//! The checks of deferrable constraints, and SET CONSTRAINTS.
//!
//! The keys that have yet to be checked are rows in one of the connection's temporary spaces. So they spill to
//! disk, and going back to a savepoint both forgets those noted since and brings back those checked since.

use std::collections::BTreeMap;

use quire_storage::{Cursor, Direction, KeyRange, Lock, LockMode, Resource, SpaceId, Span, WriteKind};
use serde::{Deserialize, Serialize};
use sqlparser::ast;

use super::foreign_keys::{self, Obligation};
use super::targets::lock_all;
use crate::catalog::{Deferral, Index, Oid, Table};
use crate::context::Context;
use crate::ddl;
use crate::error::{Error, Result, SqlState};
use crate::functions::CallContext;
use crate::table::{count_entries, describe_key, duplicate_key, key};
use crate::types::Value;

const PENDING: SpaceId = SpaceId(SpaceId::FIRST_TEMPORARY.0 + 1);
const KEYS_PER_ROW: usize = 1024;

/// What SET CONSTRAINTS has said in this transaction: whether each is deferred.
#[derive(Clone, Default)]
pub struct Timing {
    all: Option<bool>,
    named: BTreeMap<Oid, bool>,
}

impl Timing {
    pub(super) fn defers(&self, constraint: Oid, deferral: Deferral) -> bool {
        let chosen = || self.named.get(&constraint).copied().or(self.all);
        deferral != Deferral::NotDeferrable && chosen().unwrap_or(deferral == Deferral::InitiallyDeferred)
    }
}

/// What a check that has been put off is about.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Subject {
    pub changed_table: Oid,
    /// The table that has the constraint.
    pub table: Oid,
    pub constraint: Oid,
    pub deferral: Deferral,
    /// Whether parents have given the keys up. If not, rows have taken them.
    pub is_release: bool,
}

pub(super) fn postpone(cx: &mut Context, subject: Subject, keys: &[Vec<Value>]) -> Result<()> {
    for keys in keys.chunks(KEYS_PER_ROW) {
        cx.transaction.postponed_count += 1;
        let (number, row) = (
            cx.transaction.postponed_count.to_be_bytes(),
            postcard::to_stdvec(&(subject, keys)).map_err(unreadable)?,
        );
        cx.transaction.storage.write(PENDING, WriteKind::Row, &number, None, Some(row.into()))?;
    }
    Ok(())
}

fn unreadable(error: postcard::Error) -> Error {
    Error::internal(format!("cannot keep a deferred check: {error}"))
}

fn pending(cx: &Context) -> Cursor {
    cx.transaction.storage.scan(&cx.transaction.latest_view(), PENDING, KeyRange::all(), Direction::Forward)
}

/// Makes the checks that are no longer deferred or, before a commit, all of them.
pub fn settle(cx: &mut Context, is_commit: bool) -> Result<()> {
    if cx.transaction.postponed_count == 0 {
        return Ok(());
    } else if is_commit {
        cx.transaction.timing = Timing { all: Some(false), named: BTreeMap::new() };
    }
    let mut cursor = pending(cx);
    while let Some(entry) = cursor.next(&cx.transaction.storage)? {
        let (subject, keys): (Subject, Vec<Vec<Value>>) =
            postcard::from_bytes(entry.value).map_err(unreadable)?;
        if !cx.transaction.timing.defers(subject.constraint, subject.deferral) {
            cx.transaction.storage.write(PENDING, WriteKind::Row, entry.key, None, None)?;
            let obligation = Obligation::resume(cx, subject, keys)?;
            foreign_keys::discharge(cx, vec![obligation])?;
        }
    }
    Ok(())
}

/// The keys that are waiting to be checked have the table's present types and places.
pub fn refuse_if_pending(cx: &Context, table: &Table, command: &str) -> Result<()> {
    let mut cursor = pending(cx);
    while let Some(entry) = cursor.next(&cx.transaction.storage)? {
        if postcard::from_bytes::<Subject>(entry.value).map_err(unreadable)?.changed_table == table.oid {
            let message =
                format!("cannot {command} \"{}\" because it has pending trigger events", table.name);
            return Err(Error::new(SqlState::OBJECT_IN_USE, message));
        }
    }
    Ok(())
}

/// SET CONSTRAINTS. No names means all.
pub fn set(cx: &mut Context, names: &[ast::ObjectName], is_deferred: bool) -> Result<()> {
    if names.is_empty() {
        cx.transaction.timing = Timing { all: Some(is_deferred), named: BTreeMap::new() };
    }
    for name in names {
        let (name, catalog) = (ddl::qualify(cx, name)?, cx.transaction.latest_catalog()?);
        let in_schema = |schema: &str| {
            let constraints =
                catalog.tables().filter(|table| table.schema == schema).flat_map(|table| table.constraints());
            Some(constraints.filter(|(known, ..)| *known == name.name).collect::<Vec<_>>())
                .filter(|found| !found.is_empty())
        };
        let found =
            cx.connection.search_path().candidates(&catalog, name.schema.as_deref()).find_map(in_schema);
        let missing =
            || Error::new(SqlState::UNDEFINED_OBJECT, format!("constraint \"{}\" does not exist", name.name));
        for (own, oid, deferral) in found.ok_or_else(missing)? {
            if is_deferred && deferral == Deferral::NotDeferrable {
                return Err(Error::new(
                    SqlState::WRONG_OBJECT_TYPE,
                    format!("constraint \"{own}\" is not deferrable"),
                ));
            }
            cx.transaction.timing.named.insert(oid, is_deferred);
        }
    }
    if is_deferred { Ok(()) } else { settle(cx, false) }
}

/// Fails unless each key is had by at most one row of a deferrable index.
///
/// Of two transactions that add one key, whichever locks it second sees the other's row. Whoever takes a key away
/// has locked it already, so its outcome is waited for too.
pub(super) fn require_unique(
    cx: &mut Context,
    table: &Table,
    index: &Index,
    keys: &[Vec<Value>],
) -> Result<()> {
    let claimed = || keys.iter().filter(|values| index.nulls_conflict || !values.iter().any(Value::is_null));
    let lock = |values| Lock {
        resource: Resource::Key(index.space, key::prefix(index, values)),
        mode: LockMode::NO_KEY_UPDATE,
    };
    lock_all(cx, claimed().map(lock))?;
    for values in claimed() {
        cx.tick()?;
        let claim = key::prefix(index, values);
        if count_entries(&cx.transaction.storage, index, &claim)? > 1 {
            if cx.transaction.storage.is_serializable() {
                cx.declare_read(index.space, Span::of_range(&KeyRange::prefix(&claim)), true)?;
            }
            return Err(duplicate_key(
                table,
                index,
                &describe_key(table, index.positions(), values, cx.format()),
            ));
        }
    }
    Ok(())
}
