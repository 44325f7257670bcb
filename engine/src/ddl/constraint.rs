//! Adding, changing and renaming the constraints of a table that is being edited.

use std::sync::Arc;

use quire_storage::LockMode;

use super::edit::TableEdit;
use super::naming::choose_name;
use super::{expression, index, lookup, qualify};
use crate::access::{Extent, Rights};
use crate::bind::Clause;
use crate::catalog::{
    Action, Check, ColumnId, Deferral, ForeignKey, IndexColumn, IndexKind, Named, Object, Table,
};
use crate::context::Context;
use crate::dml::can_reference;
use crate::error::{Error, Notice, Result, SqlState};
use crate::functions::{Cast, Coercion};
use crate::parse::definition::{Constraint, ConstraintKind, IndexExtras, Reference};
use crate::types::Category;

/// Adds constraints in the order that lets each find what it needs: keys before what refers to them.
pub fn add_all(
    cx: &mut Context,
    sql: &str,
    edit: &mut TableEdit,
    mut constraints: Vec<&Constraint>,
) -> Result<()> {
    constraints.sort_by_key(|constraint| match constraint.kind {
        ConstraintKind::Check(_) => 0,
        ConstraintKind::Key { primary, .. } | ConstraintKind::KeyUsingIndex { primary, .. } => {
            2 - u8::from(primary)
        }
        ConstraintKind::Reference(_) => 3,
    });
    let mut named: Vec<(&Constraint, Option<&str>)> = Vec::new();
    for constraint in constraints {
        // CREATE TABLE makes one index of keys on the same columns.
        match named.iter_mut().find(|(kept, _)| edit.original.is_none() && is_repeat(kept, constraint)) {
            Some((_, name)) => *name = name.or(constraint.name.as_deref()),
            None => named.push((constraint, constraint.name.as_deref())),
        }
    }
    named.into_iter().try_for_each(|(constraint, name)| add(cx, sql, edit, constraint, name))
}

fn is_repeat(first: &Constraint, second: &Constraint) -> bool {
    match (&first.kind, &second.kind) {
        (
            ConstraintKind::Key { primary: _, columns, extras },
            ConstraintKind::Key { primary: false, columns: others, extras: more },
        ) => (columns, extras, first.deferral) == (others, more, second.deferral),
        _ => false,
    }
}

fn add(
    cx: &mut Context,
    sql: &str,
    edit: &mut TableEdit,
    constraint: &Constraint,
    name: Option<&str>,
) -> Result<()> {
    let (deferral, is_valid) = (constraint.deferral, constraint.validate || edit.original.is_none());
    let oid = match &constraint.kind {
        ConstraintKind::Key { primary, columns, extras } => {
            return add_key(cx, edit, name, (*primary, deferral), columns, extras);
        }
        ConstraintKind::KeyUsingIndex { primary, index } => {
            return adopt_index(cx, edit, name, (*primary, deferral), index);
        }
        ConstraintKind::Check(written) => {
            let (table, oid) = (&edit.table, edit.new_oid(cx)?);
            let (condition, _) = expression::over_row(cx, sql, written, table, Clause::Check)?;
            let sole = table.columns.iter().filter(|column| condition.columns == [column.id]);
            let name = constraint_name(
                cx,
                table,
                name,
                &sole.map(|column| column.name.as_str()).collect::<Vec<_>>(),
                "check",
            )?;
            add_check(&mut edit.table.checks, Check { oid, name, condition, is_valid, comment: None });
            oid
        }
        ConstraintKind::Reference(reference) => {
            let columns: Vec<_> = reference.columns.iter().map(String::as_str).collect();
            let name = constraint_name(cx, &edit.table, name, &columns, "fkey")?;
            let key = ForeignKey { deferral, is_valid, ..foreign_key(cx, edit, name, reference)? };
            let oid = key.oid;
            edit.table.foreign_keys.push(key);
            oid
        }
    };
    edit.unproven.extend(is_valid.then_some(oid));
    Ok(())
}

pub fn add_check(checks: &mut Vec<Check>, check: Check) {
    checks.insert(checks.partition_point(|other| other.name < check.name), check);
}

/// The name that was given, or one that no constraint in the schema has.
fn constraint_name(
    cx: &Context,
    table: &Table,
    given: Option<&str>,
    columns: &[&str],
    label: &str,
) -> Result<String> {
    match given {
        Some(name) => check_unused(table, name).map(|()| name.to_owned()),
        None => choose_name(&table.name, columns, label, |name| is_unused_in_schema(cx, table, name)),
    }
}

pub fn is_unused_in_schema(cx: &Context, edited: &Table, name: &str) -> Result<bool> {
    let catalog = cx.transaction.latest_catalog()?;
    let others = catalog
        .tables()
        .map(|table| &**table)
        .filter(|table| table.oid != edited.oid && table.schema == edited.schema);
    Ok(!others.chain([edited]).any(|table| table.has_constraint(name)))
}

pub fn check_unused(table: &Table, name: &str) -> Result<()> {
    if table.has_constraint(name) {
        let message = format!("constraint \"{name}\" for relation \"{}\" already exists", table.name);
        return Err(Error::new(SqlState::DUPLICATE_OBJECT, message));
    }
    Ok(())
}

pub fn require_no_primary_key(table: &Table) -> Result<()> {
    let message = || format!("multiple primary keys for table \"{}\" are not allowed", table.name);
    table
        .declared_primary_key()
        .map_or(Ok(()), |_| Err(Error::new(SqlState::INVALID_TABLE_DEFINITION, message())))
}

fn key_kind(primary: bool) -> IndexKind {
    if primary { IndexKind::PrimaryKey } else { IndexKind::UniqueConstraint }
}

fn add_key(
    cx: &mut Context,
    edit: &mut TableEdit,
    name: Option<&str>,
    (primary, deferral): (bool, Deferral),
    names: &[String],
    extras: &IndexExtras,
) -> Result<()> {
    let mut index = index::start(&edit.table, key_kind(primary), extras)?;
    index.deferral = deferral;
    for (count, name) in names.iter().enumerate() {
        let position = match edit.position(name) {
            Err(_) if !primary || edit.original.is_none() => {
                return Err(Error::new(
                    SqlState::UNDEFINED_COLUMN,
                    format!("column \"{name}\" named in key does not exist"),
                ));
            }
            position => position?,
        };
        if names[..count].contains(name) {
            let message = format!(
                "column \"{name}\" appears twice in {} constraint",
                if primary { "primary key" } else { "unique" }
            );
            return Err(Error::new(SqlState::DUPLICATE_COLUMN, message));
        }
        edit.table.columns[position].not_null |= primary;
        index.columns.push(IndexColumn::ascending(position));
    }
    index::add(cx, edit, name, index)
}

/// ADD CONSTRAINT ... USING INDEX.
fn adopt_index(
    cx: &mut Context,
    edit: &mut TableEdit,
    name: Option<&str>,
    (primary, deferral): (bool, Deferral),
    own: &str,
) -> Result<()> {
    let number = edit.table.indexes.iter().position(|index| index.name == own);
    let number = number
        .ok_or_else(|| Error::new(SqlState::UNDEFINED_OBJECT, format!("index \"{own}\" does not exist")))?;
    let index = &edit.table.indexes[number];
    let fault = match index.kind {
        IndexKind::Plain => Some("is not a unique index"),
        _ if index.is_constraint() => {
            let message = format!("index \"{own}\" is already associated with a constraint");
            return Err(Error::new(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, message));
        }
        _ if !index.is_plain() => Some("is a partial index, or contains expressions"),
        _ => index
            .columns
            .iter()
            .any(|column| column.descending || column.nulls_first)
            .then_some("does not have default sorting behavior"),
    };
    if let Some(fault) = fault {
        return Err(Error::new(SqlState::WRONG_OBJECT_TYPE, format!("\"{own}\" {fault}"))
            .with_detail("Cannot create a primary key or unique constraint using such an index."));
    } else if primary {
        require_no_primary_key(&edit.table)?;
        index
            .positions()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|position| edit.table.columns[position].not_null = true);
    }
    check_unused(&edit.table, name.unwrap_or(own))?;
    if let Some(name) = name.filter(|name| *name != own) {
        let message =
            format!("ALTER TABLE / ADD CONSTRAINT USING INDEX will rename index \"{own}\" to \"{name}\"");
        cx.notice(Notice::new(SqlState::SUCCESSFUL_COMPLETION, message));
        index::rename(cx, &mut edit.table, number, name)?;
    }
    let index = &mut edit.table.indexes[number];
    (index.kind, index.deferral) = (key_kind(primary), deferral);
    if index.is_deferrable() {
        index.space = super::edit::UNBUILT;
    }
    Ok(())
}

fn foreign_key(
    cx: &mut Context,
    edit: &TableEdit,
    name: String,
    reference: &Reference,
) -> Result<ForeignKey> {
    let Reference { columns, parent: _, parent_columns, match_full, on_delete, cleared, on_update } =
        reference;
    let (table, parent) = (&edit.table, lock_parent(cx, &edit.table, reference)?);
    let parent = parent.as_deref().unwrap_or(table);
    let (columns, mut cleared, mut seen) =
        (positions(table, columns)?, positions(table, cleared)?, std::collections::BTreeSet::new());
    cleared.retain(|position| seen.insert(*position));
    if let Some(stray) = cleared.iter().find(|position| !columns.contains(position)) {
        let message = format!(
            "column \"{}\" referenced in ON DELETE SET action must be part of foreign key",
            table.columns[*stray].name
        );
        return Err(Error::new(SqlState::INVALID_COLUMN_REFERENCE, message));
    }
    let parent_columns = referenced_key(parent, parent_columns)?;
    let catalog = cx.transaction.latest_catalog()?;
    for id in parent_columns.iter().filter(|_| parent.oid != table.oid) {
        cx.authority().require(&catalog, parent.oid, Rights::REFERENCES, Extent::Column(*id))?;
    }
    if columns.len() != parent_columns.len() {
        return Err(Error::new(
            SqlState::INVALID_FOREIGN_KEY,
            "number of referencing and referenced columns for foreign key disagree",
        ));
    }
    let sets = |action| matches!(action, Action::SetNull | Action::SetDefault);
    if columns.iter().any(|position| table.columns[*position].is_computed())
        && (sets(*on_update) || *on_update == Action::Cascade || sets(*on_delete))
    {
        let event = if sets(*on_delete) { "DELETE" } else { "UPDATE" };
        return Err(Error::syntax(format!(
            "invalid ON {event} action for foreign key constraint containing generated column"
        )));
    }
    let key = ForeignKey {
        oid: edit.new_oid(cx)?,
        name,
        columns,
        parent: parent.oid,
        parent_columns,
        match_full: *match_full,
        on_delete: *on_delete,
        cleared,
        on_update: *on_update,
        deferral: Deferral::NotDeferrable,
        is_valid: true,
        comment: None,
    };
    check_types(&key, table, parent).map(|()| key)
}

fn positions(table: &Table, names: &[String]) -> Result<Vec<usize>> {
    let missing = |name| {
        Error::new(
            SqlState::UNDEFINED_COLUMN,
            format!("column \"{name}\" referenced in foreign key constraint does not exist"),
        )
    };
    names.iter().map(|name| table.column_position(name).ok_or_else(|| missing(name))).collect()
}

fn referenced_key(parent: &Table, names: &[String]) -> Result<Vec<ColumnId>> {
    let name = &parent.name;
    let referenced = match (names, parent.declared_primary_key()) {
        ([], Some(primary)) => primary.positions().collect(),
        ([], None) => {
            return Err(Error::new(
                SqlState::UNDEFINED_OBJECT,
                format!("there is no primary key for referenced table \"{name}\""),
            ));
        }
        (names, _) => positions(parent, names)?,
    };
    let ids: Vec<_> = referenced.iter().map(|position| parent.columns[*position].id).collect();
    if (1..ids.len()).any(|count| ids[..count].contains(&ids[count])) {
        Err(Error::new(
            SqlState::INVALID_FOREIGN_KEY,
            "foreign key referenced-columns list must not contain duplicates",
        ))
    } else if parent.unique_index_on(&ids).is_some() {
        Ok(ids)
    } else if parent.indexes.iter().any(|index| index.is_deferrable() && parent.is_on(index, &ids)) {
        let key = if names.is_empty() { "primary key" } else { "unique constraint" };
        Err(Error::new(
            SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE,
            format!("cannot use a deferrable {key} for referenced table \"{name}\""),
        ))
    } else {
        Err(Error::new(
            SqlState::INVALID_FOREIGN_KEY,
            format!("there is no unique constraint matching given keys for referenced table \"{name}\""),
        ))
    }
}

/// Keeps writers off the parent until they can see the key. `None` if the table refers to itself.
fn lock_parent(cx: &mut Context, table: &Table, reference: &Reference) -> Result<Option<Arc<Table>>> {
    let (name, catalog) = (qualify(cx, &reference.parent)?, cx.transaction.latest_catalog()?);
    let is_own = |schema: &str| schema == table.schema && name.name == table.name;
    let has_name =
        |schema: &&str| is_own(schema) || matches!(catalog.named(schema, &name.name), Some(Named::Table(_)));
    if cx
        .connection
        .search_path()
        .candidates(&catalog, name.schema.as_deref())
        .find(has_name)
        .is_some_and(is_own)
    {
        return Ok(None);
    }
    match lookup::lock_existing(
        cx,
        &name,
        LockMode::ShareRowExclusive,
        lookup::Demand::AnyColumn(Rights::REFERENCES),
    )? {
        lookup::Found { object: Object::Table(parent), index: None }
            if parent.oid.is_temporary() == table.oid.is_temporary() =>
        {
            Ok(Some(parent))
        }
        lookup::Found { object: Object::Table(_), index: None } => {
            let sort = if table.oid.is_temporary() { "temporary" } else { "permanent" };
            Err(Error::new(
                SqlState::INVALID_TABLE_DEFINITION,
                format!("constraints on {sort} tables may reference only {sort} tables"),
            ))
        }
        _ => Err(Error::new(
            SqlState::WRONG_OBJECT_TYPE,
            format!("referenced relation \"{}\" is not a table", name.name),
        )),
    }
}

pub fn check_types(key: &ForeignKey, child: &Table, parent: &Table) -> Result<()> {
    let referenced = key.parent_columns.iter().filter_map(|id| parent.position_of(*id));
    let mut pairs = key
        .columns
        .iter()
        .zip(referenced)
        .map(|(ours, theirs)| (&child.columns[*ours], &parent.columns[theirs]));
    let Some((child, parent)) =
        pairs.find(|(ours, theirs)| !can_reference(ours.data_type.base, theirs.data_type.base))
    else {
        return Ok(());
    };
    let (ours, theirs) = (child.data_type.base, parent.data_type.base);
    let are_times =
        ours.category() == Category::DateTime && Cast::find(theirs, ours, Coercion::Implicit).is_some();
    if are_times || Cast::find(ours, theirs, Coercion::Implicit).is_some() {
        return Err(Error::unsupported(format_args!("a foreign key from {ours} to {theirs}")));
    }
    let (child, parent) = (&child.name, &parent.name);
    Err(Error::new(
        SqlState::DATATYPE_MISMATCH,
        format!("foreign key constraint \"{}\" cannot be implemented", key.name),
    )
    .with_detail(format!(
        "Key columns \"{child}\" and \"{parent}\" are of incompatible types: {ours} and {theirs}."
    )))
}

pub fn undefined(table: &Table, name: &str) -> Error {
    Error::new(
        SqlState::UNDEFINED_OBJECT,
        format!("constraint \"{name}\" of relation \"{}\" does not exist", table.name),
    )
}

/// The error of the commands that word it differently.
pub fn undefined_for(table: &Table, name: &str) -> Error {
    Error::new(
        SqlState::UNDEFINED_OBJECT,
        format!("constraint \"{name}\" for table \"{}\" does not exist", table.name),
    )
}

fn inapplicable(table: &Table, name: &str, wanted: &str) -> Error {
    if !table.has_constraint(name) {
        return undefined(table, name);
    }
    Error::new(
        SqlState::WRONG_OBJECT_TYPE,
        format!("constraint \"{name}\" of relation \"{}\" is not a {wanted} constraint", table.name),
    )
}

pub fn validate(edit: &mut TableEdit, name: &str) -> Result<()> {
    let refusal = inapplicable(&edit.table, name, "foreign key or check");
    let checks = edit.table.checks.iter_mut().map(|check| (&check.name, check.oid, &mut check.is_valid));
    let mut all =
        checks.chain(edit.table.foreign_keys.iter_mut().map(|key| (&key.name, key.oid, &mut key.is_valid)));
    let (_, oid, is_valid) = all.find(|(known, ..)| *known == name).ok_or(refusal)?;
    edit.unproven.extend((!std::mem::replace(is_valid, true)).then_some(oid));
    Ok(())
}

pub fn set_deferral(table: &mut Table, name: &str, deferral: Deferral) -> Result<()> {
    let refusal = inapplicable(table, name, "foreign key");
    table
        .foreign_keys
        .iter_mut()
        .find(|key| key.name == name)
        .map(|key| key.deferral = deferral)
        .ok_or(refusal)
}

pub fn rename(cx: &mut Context, table: &mut Table, old: &str, new: &str) -> Result<()> {
    if let Some(index) = table.indexes.iter().position(|index| index.is_constraint() && index.name == old) {
        return index::rename(cx, table, index, new);
    } else if !table.has_constraint(old) {
        return Err(undefined_for(table, old));
    }
    check_unused(table, new)?;
    let names = table
        .checks
        .iter_mut()
        .map(|check| &mut check.name)
        .chain(table.foreign_keys.iter_mut().map(|key| &mut key.name));
    names.filter(|name| *name == old).for_each(|name| *name = new.to_owned());
    table.checks.sort_by(|left, right| left.name.cmp(&right.name));
    Ok(())
}
