//! DROP TABLE, DROP INDEX, DROP SEQUENCE and TRUNCATE.

use std::sync::Arc;

use quire_storage::LockMode;
use sqlparser::ast;

use super::dependency::{self, Dependency};
use super::edit::TableEdit;
use super::lookup::{self, Found, with_article};
use super::{build, constraint, foreign_syntax, qualify, sequence, skip_or_fail};
use crate::catalog::{Object, Oid, Table};
use crate::context::Context;
use crate::error::{Error, Notice, Result, SqlState};
use crate::functions::quote_identifier;

/// Drops objects of one `kind`, as [`Found::kind`] names it.
pub fn objects(
    cx: &mut Context,
    kind: &str,
    names: &[ast::ObjectName],
    if_exists: bool,
    cascade: bool,
) -> Result<()> {
    let mut doomed: Vec<Found> = Vec::new();
    for name in names {
        let name = qualify(cx, name)?;
        match lookup::lock(cx, &name, LockMode::AccessExclusive)? {
            Some(found) if found.kind() != kind => {
                let (command, what) = (found.kind().to_uppercase(), with_article(found.kind()));
                return Err(found.is_not(kind).with_hint(format!("Use DROP {command} to remove {what}.")));
            }
            Some(found)
                if doomed.iter().any(|other| (other.oid(), other.name()) == (found.oid(), found.name())) => {}
            Some(found) => doomed.push(found),
            None => {
                let mut error = lookup::missing(&name);
                if error.state == SqlState::UNDEFINED_TABLE {
                    let state = if kind == "index" { SqlState::UNDEFINED_OBJECT } else { error.state };
                    error = Error::new(state, format!("{kind} \"{}\" does not exist", name.name));
                }
                skip_or_fail(cx, if_exists, error)?;
            }
        }
    }
    if kind == "index" {
        return doomed.iter().try_for_each(|index| drop_index(cx, index.oid(), index.name(), cascade));
    }
    drop_relations(cx, &doomed, cascade)
}

fn describe(found: &Found) -> String {
    format!("{} {}", found.kind(), quote_identifier(found.name()))
}

/// Drops tables, with the sequences that they own, or sequences alone.
fn drop_relations(cx: &mut Context, doomed: &[Found], cascade: bool) -> Result<()> {
    let catalog = cx.transaction.latest_catalog()?;
    let (mut dependencies, mut sequences) = (Vec::new(), Vec::new());
    for found in doomed {
        let owned = sequence::lock_owned(cx, found.oid(), None)?;
        for sequence in owned.into_iter().chain(catalog.sequence(found.oid()).cloned()) {
            dependencies.extend(Dependency::on_sequence(cx, &sequence, None)?);
            sequences.push(sequence);
        }
        let references = catalog.references_to(found.oid());
        dependencies
            .extend(references.map(|(child, key)| Dependency::of_foreign_key(child, key, &describe(found))));
    }
    dependencies.retain(|dependency| doomed.iter().all(|found| found.oid() != dependency.table));
    let subject = if let [only] = doomed { Some(describe(only)) } else { None };
    dependency::resolve(cx, subject.as_deref(), dependencies, cascade, None)?;

    sequences.iter().try_for_each(|sequence| sequence::remove(cx, sequence))?;
    for found in doomed {
        if let Found::Table(table) = found {
            build::spaces(table).for_each(|space| cx.transaction.storage.drop_space(space));
            cx.transaction.write_object(table.oid, None)?;
        }
    }
    Ok(())
}

fn drop_index(cx: &mut Context, table: Oid, name: &str, cascade: bool) -> Result<()> {
    // An earlier index of this statement may have been on the same table.
    let Some(Object::Table(table)) = lookup::lock_oid(cx, table)? else { return Ok(()) };
    let Some(index) = table.indexes.iter().position(|index| index.name == name) else { return Ok(()) };
    let subject = format!("index {}", quote_identifier(name));
    if table.indexes[index].is_constraint() {
        let owner = format!("constraint {name} on table {}", quote_identifier(&table.name));
        let message = format!("cannot drop {subject} because {owner} requires it");
        return Err(Error::new(SqlState::DEPENDENT_OBJECTS_STILL_EXIST, message)
            .with_hint(format!("You can drop {owner} instead.")));
    }
    let mut edit = TableEdit::of(table);
    constraint::drop_index(cx, &mut edit.table, index, &subject, cascade)?;
    edit.finish(cx)
}

/// Moves each table to empty spaces.
pub fn truncate(cx: &mut Context, statement: &ast::Truncate) -> Result<()> {
    let ast::Truncate {
        table_names,
        partitions: None,
        table: _,
        if_exists: false,
        identity,
        cascade,
        on_cluster: None,
    } = statement
    else {
        return Err(foreign_syntax("TRUNCATE"));
    };
    let mut tables: Vec<Arc<Table>> = Vec::new();
    for ast::TruncateTableTarget { name, only: _, has_asterisk: _ } in table_names {
        let name = qualify(cx, name)?;
        let table = lookup::lock_existing(cx, &name, LockMode::AccessExclusive)?.into_table()?;
        if tables.iter().all(|listed| listed.oid != table.oid) {
            tables.push(table);
        }
    }
    add_children(cx, &mut tables, *cascade == Some(ast::CascadeOption::Cascade))?;
    for mut table in tables {
        build::spaces(&table).for_each(|space| cx.transaction.storage.drop_space(space));
        let emptied = Arc::make_mut(&mut table);
        build::move_to_new_spaces(cx, emptied)?;
        emptied.lineage = emptied.space;
        if *identity == Some(ast::TruncateIdentityOption::Restart) {
            for owned in sequence::lock_owned(cx, table.oid, None)? {
                sequence::restart(cx, Arc::unwrap_or_clone(owned))?;
            }
        }
        cx.transaction.write_object(table.oid, Some(&Object::Table(table)))?;
    }
    Ok(())
}

/// Adds every table that refers to one of `tables`, or without CASCADE fails if that would add any.
fn add_children(cx: &mut Context, tables: &mut Vec<Arc<Table>>, cascade: bool) -> Result<()> {
    let mut next = 0;
    while let Some(parent) = tables.get(next).cloned() {
        next += 1;
        for (child, _) in cx.transaction.latest_catalog()?.references_to(parent.oid) {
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
