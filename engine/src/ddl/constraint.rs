//! Adding, dropping and renaming the indexes and constraints of a table that is being edited.

use std::sync::Arc;

use quire_storage::LockMode;

use super::dependency::{self, Dependency};
use super::edit::{TableEdit, UNBUILT};
use super::lookup::{self, Found, choose_name};
use super::syntax::{Constraint, ConstraintKind, Reference};
use super::{expression, qualify};
use crate::catalog::{Check, Column, ColumnId, ForeignKey, Index, IndexColumn, IndexKind, Table};
use crate::context::Context;
use crate::dml::can_reference;
use crate::error::{Error, Result, SqlState};
use crate::functions::{CallContext, Cast, Coercion, quote_identifier};
use crate::types::Category;

const MAX_INDEX_COLUMNS: usize = 32;

/// Adds constraints in the order that lets each find what it needs: keys before what refers to them.
pub fn add_all(
    cx: &mut Context,
    sql: &str,
    edit: &mut TableEdit,
    mut constraints: Vec<Constraint>,
) -> Result<()> {
    constraints.sort_by_key(|constraint| match constraint.kind {
        ConstraintKind::Check(_) => 0,
        ConstraintKind::Key { primary, .. } => 2 - u8::from(primary),
        ConstraintKind::Reference(_) => 3,
    });
    if edit.original.is_none() {
        merge_equal_keys(&mut constraints);
    }
    for Constraint { name, kind, validate } in constraints {
        let name = match kind {
            ConstraintKind::Key { .. } if !validate => {
                return Err(Error::unsupported("a key that is NOT VALID"));
            }
            ConstraintKind::Key { primary, columns } => {
                add_key(cx, edit, name, primary, &columns)?;
                continue;
            }
            ConstraintKind::Check(written) => {
                let (condition, columns) = expression::condition(cx, sql, written, &edit.table)?;
                let sole = if let [column] = &columns[..] { vec![column.as_str()] } else { Vec::new() };
                let name = constraint_name(cx, &edit.table, name, &sole, "check")?;
                let time_zone = cx.setting("timezone")?.unwrap_or_default();
                edit.table.checks.push(Check { name: name.clone(), condition, time_zone, comment: None });
                edit.table.checks.sort_by(|left, right| left.name.cmp(&right.name));
                name
            }
            ConstraintKind::Reference(reference) => {
                let name = constraint_name(cx, &edit.table, name, &reference.columns, "fkey")?;
                let key = foreign_key(cx, &edit.table, &name, &reference)?;
                edit.table.foreign_keys.push(key);
                name
            }
        };
        edit.unproven.extend(validate.then_some(name));
    }
    Ok(())
}

/// CREATE TABLE makes one index of keys on the same columns.
fn merge_equal_keys(constraints: &mut Vec<Constraint>) {
    for constraint in std::mem::take(constraints) {
        let is_equal = |kept: &&mut Constraint| match (&kept.kind, &constraint.kind) {
            (ConstraintKind::Key { columns: first, .. }, ConstraintKind::Key { primary: false, columns }) => {
                first == columns
            }
            _ => false,
        };
        match constraints.iter_mut().find(is_equal) {
            Some(kept) => kept.name = kept.name.or(constraint.name),
            None => constraints.push(constraint),
        }
    }
}

/// The name that was given, or one that no constraint in the database has.
fn constraint_name(
    cx: &Context,
    table: &Table,
    given: Option<&str>,
    columns: &[&str],
    label: &str,
) -> Result<String> {
    match given {
        Some(name) => check_unused(table, name).map(|()| name.to_owned()),
        None => choose_name(&table.name, columns, label, |name| is_unused_anywhere(cx, table, name)),
    }
}

fn is_unused_anywhere(cx: &Context, edited: &Table, name: &str) -> Result<bool> {
    let catalog = cx.transaction.latest_catalog()?;
    let others = catalog.tables().map(|table| &**table).filter(|table| table.oid != edited.oid);
    Ok(others.chain([edited]).flat_map(Table::constraint_names).all(|used| used != name))
}

fn check_unused(table: &Table, name: &str) -> Result<()> {
    if table.constraint_names().any(|used| used == name) {
        let message = format!("constraint \"{name}\" for relation \"{}\" already exists", table.name);
        return Err(Error::new(SqlState::DUPLICATE_OBJECT, message));
    }
    Ok(())
}

fn add_key(
    cx: &mut Context,
    edit: &mut TableEdit,
    name: Option<&str>,
    primary: bool,
    names: &[&str],
) -> Result<()> {
    let (kind, words) = if primary {
        (IndexKind::PrimaryKey, "primary key")
    } else {
        (IndexKind::UniqueConstraint, "unique")
    };
    if primary && edit.table.primary_key().is_some() {
        let message = format!("multiple primary keys for table \"{}\" are not allowed", edit.table.name);
        return Err(Error::new(SqlState::INVALID_TABLE_DEFINITION, message));
    }
    let mut columns = Vec::new();
    for (count, name) in names.iter().enumerate() {
        let position = match edit.position(name) {
            Err(_) if !primary || edit.original.is_none() => {
                let message = format!("column \"{name}\" named in key does not exist");
                return Err(Error::new(SqlState::UNDEFINED_COLUMN, message));
            }
            position => position?,
        };
        if names[..count].contains(name) {
            let message = format!("column \"{name}\" appears twice in {words} constraint");
            return Err(Error::new(SqlState::DUPLICATE_COLUMN, message));
        }
        edit.table.columns[position].not_null |= primary;
        columns.push(IndexColumn { position, descending: false, nulls_first: false });
    }
    add_index(cx, &mut edit.table, name, kind, columns)
}

pub fn add_index(
    cx: &mut Context,
    table: &mut Table,
    name: Option<&str>,
    kind: IndexKind,
    columns: Vec<IndexColumn>,
) -> Result<()> {
    if columns.len() > MAX_INDEX_COLUMNS {
        let message = format!("cannot use more than {MAX_INDEX_COLUMNS} columns in an index");
        return Err(Error::new(SqlState::TOO_MANY_COLUMNS, message));
    }
    let mut index = Index { name: String::new(), kind, space: UNBUILT, columns, comment: None };
    let names: Vec<_> = index.positions().map(|position| table.columns[position].name.as_str()).collect();
    let (names, label) = match kind {
        IndexKind::PrimaryKey => (&[][..], "pkey"),
        IndexKind::UniqueConstraint => (&names[..], "key"),
        IndexKind::Unique | IndexKind::Plain => (&names[..], "idx"),
    };
    index.name = match name {
        Some(name) => claim_index_name(cx, table, &index, name).map(|()| name.to_owned())?,
        None => choose_name(&table.name, names, label, |name| {
            Ok(is_unused_anywhere(cx, table, name)? && lookup::claim(cx, &table.schema, name, Some(table))?)
        })?,
    };
    table.indexes.push(index);
    Ok(())
}

fn claim_index_name(cx: &mut Context, table: &Table, index: &Index, name: &str) -> Result<()> {
    lookup::claim_or_fail(cx, &table.schema, name, Some(table))?;
    if index.is_constraint() { check_unused(table, name) } else { Ok(()) }
}

fn foreign_key(cx: &mut Context, table: &Table, name: &str, reference: &Reference) -> Result<ForeignKey> {
    let parent = lock_parent(cx, table, reference)?;
    let parent = parent.as_deref().unwrap_or(table);
    let positions = |table: &Table, names: &[&str]| -> Result<Vec<usize>> {
        let missing = |name| format!("column \"{name}\" referenced in foreign key constraint does not exist");
        let find = |name| {
            table.column_position(name).ok_or_else(|| Error::new(SqlState::UNDEFINED_COLUMN, missing(name)))
        };
        names.iter().copied().map(find).collect()
    };
    let invalid = |message: &str| Err(Error::new(SqlState::INVALID_FOREIGN_KEY, message));
    let columns = positions(table, &reference.columns)?;
    let referenced = match (&reference.parent_columns[..], parent.primary_key()) {
        ([], Some(primary)) => primary.positions().collect(),
        ([], None) => {
            let message = format!("there is no primary key for referenced table \"{}\"", parent.name);
            return Err(Error::new(SqlState::UNDEFINED_OBJECT, message));
        }
        (names, _) => positions(parent, names)?,
    };
    let parent_columns: Vec<ColumnId> =
        referenced.iter().map(|position| parent.columns[*position].id).collect();
    if (1..referenced.len()).any(|count| referenced[..count].contains(&referenced[count])) {
        return invalid("foreign key referenced-columns list must not contain duplicates");
    } else if parent.unique_index_on(&parent_columns).is_none() {
        let name = &parent.name;
        return invalid(&format!(
            "there is no unique constraint matching given keys for referenced table \"{name}\""
        ));
    } else if columns.len() != referenced.len() {
        return invalid("number of referencing and referenced columns for foreign key disagree");
    }
    for (ours, theirs) in columns.iter().zip(&referenced) {
        check_types(name, &table.columns[*ours], &parent.columns[*theirs])?;
    }
    Ok(ForeignKey {
        id: cx.next_id()?,
        name: name.to_owned(),
        columns,
        parent: parent.oid,
        parent_columns,
        match_full: reference.match_full,
        on_delete: reference.on_delete,
        on_update: reference.on_update,
        comment: None,
    })
}

/// Keeps writers off the parent until they can see the key. `None` if the table refers to itself.
fn lock_parent(cx: &mut Context, table: &Table, reference: &Reference) -> Result<Option<Arc<Table>>> {
    let name = qualify(cx, reference.parent)?;
    let is_visible =
        cx.connection.search_path().candidates(name.schema.as_deref()).any(|one| one == table.schema);
    if is_visible && name.name == table.name {
        return Ok(None);
    }
    match lookup::lock_existing(cx, &name, LockMode::ShareRowExclusive)? {
        Found::Table(parent) => Ok(Some(parent)),
        _ => Err(Error::new(
            SqlState::WRONG_OBJECT_TYPE,
            format!("referenced relation \"{}\" is not a table", name.name),
        )),
    }
}

fn check_types(constraint: &str, child: &Column, parent: &Column) -> Result<()> {
    let (ours, theirs) = (child.data_type.base, parent.data_type.base);
    if can_reference(ours, theirs) {
        return Ok(());
    }
    let are_times =
        ours.category() == Category::DateTime && Cast::find(theirs, ours, Coercion::Implicit).is_some();
    if are_times || Cast::find(ours, theirs, Coercion::Implicit).is_some() {
        return Err(Error::unsupported(format_args!("a foreign key from {ours} to {theirs}")));
    }
    let (child, parent) = (&child.name, &parent.name);
    Err(Error::new(
        SqlState::DATATYPE_MISMATCH,
        format!("foreign key constraint \"{constraint}\" cannot be implemented"),
    )
    .with_detail(format!(
        "Key columns \"{child}\" and \"{parent}\" are of incompatible types: {ours} and {theirs}."
    )))
}

pub fn undefined(table: &Table, name: &str) -> Error {
    let message = format!("constraint \"{name}\" of relation \"{}\" does not exist", table.name);
    Error::new(SqlState::UNDEFINED_OBJECT, message)
}

/// The error of the commands that word it differently.
pub fn undefined_for(table: &Table, name: &str) -> Error {
    let message = format!("constraint \"{name}\" for table \"{}\" does not exist", table.name);
    Error::new(SqlState::UNDEFINED_OBJECT, message)
}

pub fn key_named(table: &Table, name: &str) -> Option<usize> {
    table.indexes.iter().position(|index| index.is_constraint() && index.name == name)
}

/// Drops a constraint that exists.
pub fn drop(cx: &mut Context, table: &mut Table, name: &str, cascade: bool) -> Result<()> {
    table.checks.retain(|check| check.name != name);
    table.foreign_keys.retain(|key| key.name != name);
    let subject = format!("constraint {name} on table {}", quote_identifier(&table.name));
    key_named(table, name).map_or(Ok(()), |index| drop_index(cx, table, index, &subject, cascade))
}

pub fn drop_index(
    cx: &mut Context,
    table: &mut Table,
    index: usize,
    subject: &str,
    cascade: bool,
) -> Result<()> {
    let index = format!("index {}", quote_identifier(&table.indexes.remove(index).name));
    let dependencies = Dependency::on_missing_keys(&*cx.transaction.latest_catalog()?, table, &index);
    dependency::resolve(cx, Some(subject), dependencies, cascade, Some(table))
}

pub fn rename(cx: &mut Context, table: &mut Table, old: &str, new: &str) -> Result<()> {
    if let Some(index) = key_named(table, old) {
        return rename_index(cx, table, index, new);
    } else if table.constraint_names().all(|name| name != old) {
        return Err(undefined_for(table, old));
    }
    check_unused(table, new)?;
    let checks = table.checks.iter_mut().map(|check| &mut check.name);
    for name in
        checks.chain(table.foreign_keys.iter_mut().map(|key| &mut key.name)).filter(|name| *name == old)
    {
        *name = new.to_owned();
    }
    table.checks.sort_by(|left, right| left.name.cmp(&right.name));
    Ok(())
}

pub fn rename_index(cx: &mut Context, table: &mut Table, index: usize, new: &str) -> Result<()> {
    claim_index_name(cx, table, &table.indexes[index], new)?;
    table.indexes[index].name = new.to_owned();
    Ok(())
}
