//! Locks on whole tables: LOCK TABLE, and what a statement needs on the tables that it reads.
//!
//! Below SERIALIZABLE a plain read's lock is known only to its own node (`readers`), and DDL elsewhere cannot harm
//! its snapshot. But whoever writes LOCK TABLE expects every reader to wait. So ACCESS EXCLUSIVE, when asked for
//! by name, also closes the table's *door*, and a reader looks at one flag to learn whether any door is closed.

use std::collections::BTreeSet;

use quire_storage::{Lock, LockMode, Request, Resource, SpaceId};
use sqlparser::ast;

use super::readers;
use crate::access::{Extent, Rights};
use crate::catalog::{Object, Oid, Reads, Relation};
use crate::context::Context;
use crate::ddl;
use crate::error::{Error, Result, SqlState};
use crate::table::clause_of;

pub fn lock_tables(cx: &mut Context, names: &[ast::ObjectName], mode: LockMode, nowait: bool) -> Result<()> {
    for name in names {
        let (name, mut locked) = (ddl::qualify(cx, name)?, None);
        // Asking the grantor anything brings this node's catalog up to date, and takes no snapshot.
        cx.wait_for_lock(|storage| storage.ask(Request::Confirm))?;
        // The name may come to stand for another table during the wait.
        loop {
            let oid = match cx.latest_names()?.find(name.schema.as_deref(), &name.name)? {
                Relation::Table(table) => table.oid,
                Relation::View(view) => view.oid,
                Relation::Virtual(_) => {
                    return Err(Error::new(
                        SqlState::WRONG_OBJECT_TYPE,
                        format!("cannot lock relation \"{}\"", name.name),
                    ));
                }
            };
            if locked.replace(oid) == Some(oid) {
                break;
            }
            lock_with_sources(cx, oid, mode, nowait)?;
        }
    }
    Ok(())
}

/// Locks a table, or a view and all that it reads.
fn lock_with_sources(cx: &mut Context, oid: Oid, mode: LockMode, nowait: bool) -> Result<()> {
    let changes = Rights::UPDATE | Rights::DELETE | Rights::TRUNCATE;
    let rights = match mode {
        LockMode::AccessShare => Rights::SELECT,
        LockMode::RowExclusive => changes | Rights::INSERT,
        _ => changes,
    };
    let (mut pending, mut seen) = (vec![(oid, cx.authority().role())], BTreeSet::new());
    while let Some((oid, role)) = pending.pop() {
        cx.authority().of(role).require(&*cx.transaction.latest_catalog()?, oid, rights, Extent::Whole)?;
        let mut locks = vec![Lock { resource: Resource::Space(SpaceId(oid.0)), mode }];
        if mode == LockMode::AccessExclusive && !oid.is_temporary() {
            readers::close(cx, oid)?;
            locks.push(door(oid, mode));
        }
        cx.transaction.has_locked_object = true;
        let is_granted = oid.is_temporary() || cx.try_lock(&locks, !nowait)?;
        let catalog = cx.transaction.latest_catalog()?;
        match catalog.object(oid) {
            object if !is_granted => {
                let message = format!(
                    "could not obtain lock on relation \"{}\"",
                    object.map_or("", |object| object.address().1)
                );
                return Err(Error::new(SqlState::LOCK_NOT_AVAILABLE, message));
            }
            Some(Object::View(view)) => {
                let sources = view.query.bindings.iter().filter(|binding| !binding.columns.is_empty());
                let role = if view.has("security_invoker") {
                    cx.authority().role()
                } else {
                    catalog.privileges(oid).owner
                };
                pending
                    .extend(sources.map(|binding| (binding.oid, role)).filter(|source| seen.insert(*source)));
            }
            _ => {}
        }
    }
    Ok(())
}

fn door(table: Oid, mode: LockMode) -> Lock {
    Lock { resource: Resource::Door(SpaceId(table.0)), mode }
}

/// Takes the table locks that these reads need, and then the statement's snapshot.
pub fn take_snapshot_for(cx: &mut Context, reads: &Reads) -> Result<()> {
    let is_serializable = cx.transaction.is_serializable();
    for (table, row_locks) in reads {
        if table.is_temporary() {
            cx.transaction.has_used_temporary = true;
            continue;
        }
        if let Some(mode) = row_locks {
            cx.transaction.require_writable(&format!("SELECT {}", clause_of(*mode)))?;
            cx.lock_object(*table, LockMode::RowShare)?;
        }
        // A scheduler knows rows by their space, which DDL could otherwise replace.
        if is_serializable && !cx.transaction.read_tables.contains(table) {
            let lock = Lock { resource: Resource::Space(SpaceId(table.0)), mode: LockMode::AccessShare };
            cx.wait_for_lock(|storage| storage.lock_to_the_end(lock))?;
            cx.transaction.read_tables.insert(*table);
        } else if !is_serializable {
            readers::share(cx, *table)?;
        }
    }
    let is_first = cx.transaction.pinned.is_none();
    cx.take_snapshot()?;
    if cx.transaction.storage.group().grantor().locks().has_closed_door()
        && !is_serializable
        && !reads.is_empty()
    {
        let before = cx.transaction.storage.savepoint();
        cx.lock(&reads.keys().map(|table| door(*table, LockMode::AccessShare)).collect::<Vec<_>>())?;
        cx.transaction.storage.rollback_to(before);
        if is_first {
            (cx.transaction.pinned, cx.transaction.repeatable) = (None, None);
        }
        cx.take_snapshot()?;
    }
    if cx.transaction.pinned.is_some() {
        let catalog = cx.catalog()?;
        if let Some(repeatable) = &mut cx.transaction.repeatable {
            repeatable
                .read
                .extend(reads.keys().filter_map(|oid| catalog.table(*oid)).map(|table| table.space));
        }
        let mut locked = reads.iter().filter(|(_, row_locks)| is_serializable || row_locks.is_some());
        locked.try_for_each(|(table, _)| cx.transaction.catalog_for_locked(*table).map(drop))?;
    }
    Ok(())
}
