//! CREATE SCHEMA, CREATE TABLE and CREATE TABLE AS.

use std::sync::Arc;

use quire_storage::LockMode;
use sqlparser::ast;

use super::edit::TableEdit;
use super::naming::{self, Address};
use super::{
    build, column, constraint, defaults, expression, index, lookup, options, qualify, save, sequence,
    skip_or_fail,
};
use crate::access::Rights;
use crate::access::commands::resolve;
use crate::catalog::{Check, Column, Index, Object, Schema, Source, Table};
use crate::context::Context;
use crate::dml::{Changer, Rules};
use crate::error::{Error, Result, SqlState};
use crate::parse::Statement;
use crate::parse::access::RoleName;
use crate::parse::definition::{Element, Kind, NewTable};
use crate::session::start_inner;
use crate::types::Type;

pub fn schema(
    cx: &mut Context,
    name: Option<&str>,
    if_not_exists: bool,
    owner: Option<&RoleName>,
) -> Result<()> {
    let owner = resolve(cx, owner.unwrap_or(&RoleName::CurrentUser))?;
    naming::require_on_database(cx, Rights::CREATE)?;
    cx.authority().require_member_of(owner)?;
    let name = &name.map_or_else(|| cx.authority().roles().name_of(owner), str::to_owned);
    match naming::claim_schema(cx, name) {
        Err(error) if error.state == SqlState::DUPLICATE_SCHEMA => {
            return skip_or_fail(cx, if_not_exists, error);
        }
        outcome => outcome?,
    }
    let schema = Schema { oid: cx.new_oid(false)?, name: name.to_owned(), comment: None };
    let schema = Object::Schema(Arc::new(schema));
    defaults::endow(cx, &schema, owner)?;
    cx.transaction.write_object(schema.oid(), Some(&schema))
}

/// A table without columns, unless IF NOT EXISTS has skipped it.
fn start(
    cx: &mut Context,
    NewTable { relation, options, on_commit }: &NewTable,
) -> Result<Option<TableEdit>> {
    let Some(address) = Address::of_relation(cx, relation)? else { return Ok(None) };
    let (oid, type_oids) = (address.new_oid(cx)?, address.new_type_oids(cx)?);
    if on_commit.is_some() && !oid.is_temporary() {
        return Err(Error::new(
            SqlState::INVALID_TABLE_DEFINITION,
            "ON COMMIT can only be used on temporary tables",
        ));
    }
    let table = Table::new(oid, address.schema, address.name, build::create_space(cx, oid)?);
    let (on_commit, options) = (on_commit.unwrap_or_default(), options::checked(Kind::Table, options)?);
    Ok(Some(TableEdit::of_new(Table { type_oids, on_commit, options, ..table })))
}

pub fn table(cx: &mut Context, sql: &str, table: &NewTable, elements: &[Element]) -> Result<()> {
    let Some(mut edit) = start(cx, table)? else { return Ok(()) };
    let (mut constraints, mut computed) = (Vec::new(), Vec::new());
    for element in elements {
        match element {
            Element::Column(definition) => {
                let position = column::add(cx, sql, &mut edit, definition)?;
                computed.extend(definition.computed.as_ref().map(|expression| (position, expression)));
                constraints.extend(&definition.constraints);
            }
            Element::Constraint(constraint) => constraints.push(constraint),
            Element::Like(source, included) => copy_like(cx, &mut edit, source, included)?,
        }
    }
    computed
        .into_iter()
        .try_for_each(|(position, expression)| column::compute(cx, sql, &mut edit, position, expression))?;
    constraint::add_all(cx, sql, &mut edit, constraints)?;
    edit.finish(cx)
}

fn copy_like(
    cx: &mut Context,
    edit: &mut TableEdit,
    name: &ast::ObjectName,
    included: &[&str],
) -> Result<()> {
    let name = qualify(cx, name)?;
    let found =
        lookup::lock_existing(cx, &name, LockMode::AccessShare, lookup::Demand::Whole(Rights::SELECT))?;
    if !matches!(found.kind(), Kind::Table | Kind::View) {
        return Err(Error::new(
            SqlState::WRONG_OBJECT_TYPE,
            format!("relation \"{}\" is invalid in LIKE clause", name.name),
        ));
    }
    let (columns, first, first_id) =
        (found.object.columns(), edit.table.columns.len(), edit.table.next_column_id.0);
    let comment = |comment: &Option<String>| comment.clone().filter(|_| included.contains(&"comments"));
    let renumber = |source: &Source| {
        let positions =
            source.columns.iter().filter_map(|id| columns.iter().position(|column| column.id == *id));
        Source {
            columns: positions.map(|position| crate::catalog::ColumnId(first_id + position as u16)).collect(),
            ..source.clone()
        }
    };
    for model in columns {
        let position = column::append(edit, &model.name, model.data_type)?;
        let Column { not_null, collation, default, generated, comment: own_comment, .. } =
            &mut edit.table.columns[position];
        (*not_null, *collation, *own_comment) =
            (model.not_null, model.collation.clone(), comment(&model.comment));
        match model.generated {
            Some(when) if model.is_identity() && included.contains(&"identity") => {
                let options = sequence::options_of(&*sequence::of_identity(cx, model)?);
                column::add_identity(cx, edit, position, when, &options)?;
            }
            _ if !model.is_identity()
                && included.contains(if model.is_computed() { &"generated" } else { &"defaults" }) =>
            {
                (*default, *generated) = (model.default.as_ref().map(renumber), model.generated);
            }
            _ => {}
        }
    }
    let Object::Table(model) = &found.object else { return Ok(()) };
    for check in model.checks.iter().filter(|_| included.contains(&"constraints")) {
        constraint::check_unused(&edit.table, &check.name)?;
        let (oid, name, condition) = (edit.new_oid(cx)?, check.name.clone(), renumber(&check.condition));
        constraint::add_check(
            &mut edit.table.checks,
            Check { oid, name, condition, is_valid: true, comment: comment(&check.comment) },
        );
    }
    for index in model.indexes.iter().filter(|_| included.contains(&"indexes")) {
        let (predicate, comment, constraint_comment) = (
            index.predicate.as_ref().map(renumber),
            comment(&index.comment),
            comment(&index.constraint_comment),
        );
        let mut index = Index { predicate, comment, constraint_comment, ..index.clone() };
        index.expressions.iter_mut().for_each(|(source, _)| *source = renumber(source));
        let keys = index.columns.iter_mut().filter(|column| column.expression().is_none());
        keys.map(|column| &mut column.position)
            .chain(&mut index.included)
            .for_each(|position| *position += first);
        index::add(cx, edit, None, index)?;
    }
    Ok(())
}

/// Returns how many rows it has filled the table with, if it has.
pub fn table_as(
    cx: &mut Context,
    (sql, query, parameters): (&str, &Statement, &[Type]),
    table: &NewTable,
    names: &[String],
    with_data: bool,
) -> Result<Option<u64>> {
    // The query's names are resolved before the table has its own.
    let Some(mut edit) = start(cx, table)? else { return Ok(None) };
    let mut results = start_inner(cx, sql, query, parameters)?;
    let outputs = results
        .columns
        .clone()
        .ok_or_else(|| Error::new(SqlState::WRONG_OBJECT_TYPE, "prepared statement is not a SELECT"))?;
    if names.len() > outputs.len() {
        return Err(Error::syntax("too many column names were specified"));
    }
    for (number, output) in outputs.iter().enumerate() {
        let name = names.get(number).unwrap_or(&output.name);
        expression::require_storable(cx, output.data_type, name)?;
        expression::hold_type(cx, output.data_type)?;
        column::append(&mut edit, name, output.data_type)?;
    }
    let table = build::apply(cx, edit)?;
    let rules = Rules::new(&cx.latest_names()?, table.clone())?;
    let (mut changer, mut row) = (Changer::of_new_table(cx, &rules), Vec::new());
    while with_data && results.next_into(cx, &mut row)? {
        changer.stage(cx, None, Some(std::mem::take(&mut row)))?;
    }
    changer.flush(cx)?;
    save(cx, Object::Table(table))?;
    Ok(with_data.then(|| changer.applied()))
}
