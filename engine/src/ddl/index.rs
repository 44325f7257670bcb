//! CREATE INDEX and REINDEX, and the indexes of a table that is being edited.

use std::sync::Arc;

use quire_storage::LockMode;
use sqlparser::ast::Expr;

use super::edit::{TableEdit, UNBUILT};
use super::naming::{self, choose_name};
use super::{constraint, expression, lookup, options, qualify, refuse, skip_or_fail};
use crate::bind::{self, Binder, Clause, Parameters};
use crate::catalog::{Index, IndexColumn, IndexKind, Object, Oid, Table};
use crate::context::Context;
use crate::dml::deferred;
use crate::error::{Error, Result, SqlState};
use crate::parse::definition::{CreateIndex, IndexExtras, IndexKey, Kind, Target};
use crate::parse::parse_expression;
use crate::types::FullType;

const MAX_COLUMNS: usize = 32;

pub fn create(cx: &mut Context, sql: &str, statement: &CreateIndex) -> Result<()> {
    // Readers are never held up, and writers always are.
    let CreateIndex { name, if_not_exists, concurrently: _, unique, table, is_hash, keys, extras, predicate } =
        statement;
    // PostgreSQL's SHARE would let two of these rewrite the table's one catalog row at once.
    let table = qualify(cx, table)?;
    let mut edit = TableEdit::of(
        lookup::lock_existing(cx, &table, LockMode::ShareRowExclusive, lookup::Demand::Ownership)?
            .into_table()?,
    );
    naming::require_create(cx, &edit.table.schema)?;
    deferred::refuse_if_pending(cx, &edit.table, "CREATE INDEX")?;
    refuse(*is_hash && (*unique || keys.len() > 1), "a hash index that is unique or has several columns")?;
    let mut index = start(&edit.table, if *unique { IndexKind::Unique } else { IndexKind::Plain }, extras)?;
    index.is_hash = *is_hash;
    keys.iter().try_for_each(|key| add_key(cx, sql, &edit.table, &mut index, key))?;
    if let Some(predicate) = predicate {
        index.predicate =
            Some(expression::over_row(cx, sql, predicate, &edit.table, Clause::IndexPredicate)?.0);
    }
    match add(cx, &mut edit, name.as_deref(), index) {
        Err(error) if error.state == SqlState::DUPLICATE_TABLE => skip_or_fail(cx, *if_not_exists, error),
        outcome => outcome.and_then(|()| edit.finish(cx)),
    }
}

/// An index that has yet to be given its keys, and then to be added.
pub fn start(table: &Table, kind: IndexKind, extras: &IndexExtras) -> Result<Index> {
    let IndexExtras { included, nulls_conflict, options } = extras;
    Ok(Index {
        included: included.iter().map(|name| position(table, name)).collect::<Result<_>>()?,
        nulls_conflict: *nulls_conflict,
        options: options::checked(Kind::Index, options)?,
        ..Index::new(Oid(0), String::new(), kind, UNBUILT, Vec::new())
    })
}

fn position(table: &Table, name: &str) -> Result<usize> {
    table
        .column_position(name)
        .ok_or_else(|| Error::new(SqlState::UNDEFINED_COLUMN, format!("column \"{name}\" does not exist")))
}

fn add_key(cx: &mut Context, sql: &str, table: &Table, index: &mut Index, key: &IndexKey) -> Result<()> {
    let IndexKey { expression: written, collation, operator_class, descending, nulls_first } = key;
    let position = match &*written.tree {
        Expr::Identifier(name) => position(table, &name.value)?,
        _ => {
            index.expressions.push(expression::over_row(cx, sql, written, table, Clause::IndexExpression)?);
            IndexColumn::FIRST_EXPRESSION + index.expressions.len() - 1
        }
    };
    let column = IndexColumn { position, descending: *descending, nulls_first: *nulls_first };
    let data_type = key_type(table, index, column);
    expression::collation(collation.as_ref(), data_type)?;
    if let Some(class) = operator_class {
        // The pattern classes sort by bytes, as every index here does.
        let is_usual = ["text", data_type.base.internal_name()]
            .iter()
            .any(|name| class.strip_suffix("_ops") == Some(name));
        refuse(!is_usual && !class.ends_with("_pattern_ops"), &format!("operator class {class}"))?;
        index.operator_classes.extend((!is_usual).then(|| (index.columns.len(), class.clone())));
    }
    index.columns.push(column);
    Ok(())
}

fn key_type(table: &Table, index: &Index, column: IndexColumn) -> FullType {
    column
        .expression()
        .map_or_else(|| table.columns[column.position].data_type, |number| index.expressions[number].1)
}

fn require_comparable(table: &Table, index: &Index) -> Result<()> {
    let mut types = index.columns.iter().map(|column| key_type(table, index, *column).base);
    types.find(|base| base.require_comparable(true).is_err()).map_or(Ok(()), |base| {
        let message = format!("data type {base} has no default operator class for access method \"btree\"");
        Err(Error::new(SqlState::UNDEFINED_OBJECT, message)
            .with_hint("You must specify an operator class for the index or define a default operator class for the data type."))
    })
}

/// Gives an index its name and its OIDs, and adds it.
pub fn add(cx: &mut Context, edit: &mut TableEdit, name: Option<&str>, mut index: Index) -> Result<()> {
    let table = &edit.table;
    if index.columns.len() + index.included.len() > MAX_COLUMNS {
        return Err(Error::new(
            SqlState::TOO_MANY_COLUMNS,
            format!("cannot use more than {MAX_COLUMNS} columns in an index"),
        ));
    } else if index.kind == IndexKind::PrimaryKey {
        constraint::require_no_primary_key(table)?;
    }
    require_comparable(table, &index)?;
    let (names, label) = match index.kind {
        IndexKind::PrimaryKey => (Vec::new(), "pkey"),
        IndexKind::UniqueConstraint => (key_names(table, &index)?, "key"),
        IndexKind::Unique | IndexKind::Plain => (key_names(table, &index)?, "idx"),
    };
    index.name = match name {
        Some(name) => claim_name(cx, table, &index, name).map(|()| name.to_owned())?,
        None => {
            choose_name(&table.name, &names.iter().map(String::as_str).collect::<Vec<_>>(), label, |name| {
                Ok(constraint::is_unused_in_schema(cx, table, name)?
                    && naming::claim(cx, &table.schema, name, Some(table))?)
            })?
        }
    };
    (index.oid, index.constraint_oid, index.space) = (edit.new_oid(cx)?, edit.new_oid(cx)?, UNBUILT);
    edit.table.indexes.push(index);
    Ok(())
}

/// What an index's own name is made of.
fn key_names(table: &Table, index: &Index) -> Result<Vec<String>> {
    let mut names: Vec<String> = Vec::new();
    for column in
        index.columns.iter().copied().chain(index.included.iter().copied().map(IndexColumn::ascending))
    {
        let stem = match column.expression() {
            Some(number) => bind::output_name(&parse_expression(&index.expressions[number].0.sql)?)
                .replace("?column?", "expr"),
            None => table.columns[column.position].name.clone(),
        };
        let mut candidates = [stem.clone()].into_iter().chain((1..).map(|count| format!("{stem}{count}")));
        names.extend(candidates.find(|name| !names.contains(name)));
    }
    Ok(names)
}

fn claim_name(cx: &mut Context, table: &Table, index: &Index, name: &str) -> Result<()> {
    naming::claim_or_fail(cx, &table.schema, name, Some(table))?;
    if index.is_constraint() { constraint::check_unused(table, name) } else { Ok(()) }
}

pub fn rename(cx: &mut Context, table: &mut Table, index: usize, new: &str) -> Result<()> {
    claim_name(cx, table, &table.indexes[index], new)?;
    table.indexes[index].name = new.to_owned();
    Ok(())
}

/// Makes the indexes agree with a column that has another type.
pub fn follow_type(cx: &Context, table: &mut Table, position: usize) -> Result<()> {
    let (names, entered, id) = (cx.latest_names()?, Arc::new(table.clone()), table.columns[position].id);
    for index in &mut table.indexes {
        if index.sources().any(|source| source.columns.contains(&id)) {
            index.space = UNBUILT;
        }
        for (source, data_type) in &mut index.expressions {
            let mut binder = Binder::new(&names, "", Parameters::None);
            binder.enter_table(&entered, None);
            let (bound, current) = binder.stored_expression(source, Clause::IndexExpression)?;
            if !bound.is_immutable() {
                return Err(Error::new(
                    SqlState::INVALID_OBJECT_DEFINITION,
                    "functions in index expression must be marked IMMUTABLE",
                ));
            }
            *data_type = current;
        }
        require_comparable(&entered, index)?;
    }
    Ok(())
}

/// Builds indexes anew from their tables' rows.
pub fn rebuild(cx: &mut Context, target: Option<&(Kind, Target)>) -> Result<()> {
    let mut only = None;
    if let Some((kind, target)) = target {
        let found =
            lookup::lock_target(cx, *kind, target, LockMode::AccessShare, lookup::Demand::Ownership)??;
        found.require(*kind)?;
        only = Some(found);
    } else {
        cx.authority().require_database_owner(cx.connection.database.group, &cx.connection.database.name)?;
    }
    let is_meant = |table: &Table| {
        only.as_ref().is_none_or(|only| match &only.object {
            Object::Schema(schema) => schema.name == table.schema,
            object => object.oid() == table.oid,
        })
    };
    let index_name = only.as_ref().filter(|only| only.index.is_some()).map(|only| only.name());
    for table in cx.transaction.latest_catalog()?.tables().filter(|table| is_meant(table)) {
        let Some(Object::Table(table)) = lookup::lock_oid(cx, table.oid)? else { continue };
        let mut edit = TableEdit::of(table);
        let indexes =
            edit.table.indexes.iter_mut().filter(|index| index_name.is_none_or(|name| name == index.name));
        indexes.for_each(|index| index.space = UNBUILT);
        edit.finish(cx)?;
    }
    Ok(())
}
