//! TRUNCATE, which moves each table to empty spaces.

use std::sync::Arc;

use quire_storage::LockMode;
use sqlparser::ast;

use super::{build, lookup, qualify, save, sequence};
use crate::access::{Extent, Rights};
use crate::catalog::{Object, Table};
use crate::context::Context;
use crate::dml::deferred;
use crate::error::{Error, Notice, Result, SqlState};

pub fn tables(cx: &mut Context, names: &[ast::ObjectName], restart: bool, cascade: bool) -> Result<()> {
    let mut tables: Vec<Arc<Table>> = Vec::new();
    for name in names {
        let name = qualify(cx, name)?;
        let table = lookup::lock_existing(
            cx,
            &name,
            LockMode::AccessExclusive,
            lookup::Demand::Whole(Rights::TRUNCATE),
        )?
        .into_table()?;
        if tables.iter().all(|listed| listed.oid != table.oid) {
            tables.push(table);
        }
    }
    add_children(cx, &mut tables, cascade)?;
    for table in tables {
        deferred::refuse_if_pending(cx, &table, "TRUNCATE")?;
        if restart {
            for owned in sequence::lock_owned(cx, table.oid)? {
                let owner = cx.transaction.latest_catalog()?.privileges(owned.oid).owner;
                cx.authority().require_owner(owner, "sequence", &owned.name)?;
                sequence::restart(cx, Arc::unwrap_or_clone(owned))?;
            }
        }
        empty(cx, table)?;
    }
    Ok(())
}

/// Empties a table that is locked.
pub fn empty(cx: &mut Context, mut table: Arc<Table>) -> Result<()> {
    build::spaces(&table).for_each(|space| cx.transaction.storage.drop_space(space));
    let emptied = Arc::make_mut(&mut table);
    build::move_to_new_spaces(cx, emptied)?;
    emptied.lineage = emptied.space;
    save(cx, Object::Table(table))
}

/// Adds every table that refers to one of `tables`, or without CASCADE fails if that would add any.
fn add_children(cx: &mut Context, tables: &mut Vec<Arc<Table>>, cascade: bool) -> Result<()> {
    let mut next = 0;
    while let Some(parent) = tables.get(next).cloned() {
        next += 1;
        let catalog = cx.transaction.latest_catalog()?;
        for (child, _) in catalog.references_to(parent.oid) {
            let name = &child.name;
            if tables.iter().any(|listed| listed.oid == child.oid) {
                continue;
            } else if !cascade {
                let message = "cannot truncate a table referenced in a foreign key constraint";
                return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message)
                    .with_detail(format!("Table \"{name}\" references \"{}\".", parent.name))
                    .with_hint(format!(
                        "Truncate table \"{name}\" at the same time, or use TRUNCATE ... CASCADE."
                    )));
            }
            cx.authority().require(&catalog, child.oid, Rights::TRUNCATE, Extent::Whole)?;
            // A table whose key was dropped during the wait keeps its rows.
            if let Some(Object::Table(child)) = lookup::lock_oid(cx, child.oid)?
                && child.foreign_keys.iter().any(|key| key.parent == parent.oid)
            {
                cx.notice(Notice::new(
                    SqlState::SUCCESSFUL_COMPLETION,
                    format!("truncate cascades to table \"{name}\""),
                ));
                tables.push(child);
            }
        }
    }
    Ok(())
}
