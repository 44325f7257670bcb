//! Adding a column to a table that is being edited, and changing one in any way but its type.

use std::sync::Arc;

use sqlparser::ast;

use super::edit::TableEdit;
use super::{expression, name_parts, options, refuse, retype, sequence, skip_or_fail};
use crate::bind::{Binder, Clause, Parameters};
use crate::catalog::{Column, Generated};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::exec::Evaluator;
use crate::parse::definition::{ColumnChange, ColumnDefinition, Expression, SequenceOptions};
use crate::plan;
use crate::types::{FullType, Type};

/// Dropped columns count, since each keeps its slot in every row.
const MAX_COLUMNS: u16 = 1600;

/// Adds a column with nothing but a name and a type, and returns its position.
pub fn append(edit: &mut TableEdit, name: &str, data_type: FullType) -> Result<usize> {
    edit.check_column_name(name)?;
    let id = edit.table.next_column_id;
    if id.0 >= MAX_COLUMNS {
        return Err(Error::new(
            SqlState::TOO_MANY_COLUMNS,
            format!("tables can have at most {MAX_COLUMNS} columns"),
        ));
    }
    edit.table.next_column_id.0 += 1;
    edit.table.columns.push(Column::new(id, name.to_owned(), data_type));
    Ok(edit.table.columns.len() - 1)
}

/// Adds a column, without its constraints. If it is computed, [`compute`] must follow.
pub fn add(
    cx: &mut Context,
    sql: &str,
    edit: &mut TableEdit,
    definition: &ColumnDefinition,
) -> Result<usize> {
    let ColumnDefinition {
        name,
        data_type,
        collation,
        not_null,
        default,
        identity,
        computed,
        constraints: _,
    } = definition;
    let serial = serial_type(data_type);
    let data_type =
        serial.map_or_else(|| expression::storable_type(cx, sql, data_type, name), |base| Ok(base.into()))?;
    let position = append(edit, name, data_type)?;
    let mut column = edit.table.columns[position].clone();
    column.collation = expression::collation(collation.as_ref(), data_type)?;
    column.not_null = not_null.unwrap_or(serial.is_some() || identity.is_some());
    column.generated = computed.as_ref().map(|_| Generated::Stored);
    if serial.is_some() {
        let fault = match () {
            () if default.is_some() || computed.is_some() => Some("multiple default values specified"),
            () if identity.is_some() => Some("both default and identity specified"),
            () => (!column.not_null).then_some("conflicting NULL/NOT NULL declarations"),
        };
        if let Some(fault) = fault {
            return Err(Error::syntax(format!(
                "{fault} for column \"{name}\" of table \"{}\"",
                edit.table.name
            )));
        }
        column.default = Some(sequence::create_owned(cx, &edit.table, &column, &SequenceOptions::default())?);
    } else if let Some(default) = default {
        column.default = expression::default(cx, sql, default, &column)?;
    }
    edit.table.columns[position] = column;
    if let Some((when, options)) = identity {
        add_identity(cx, edit, position, *when, options)?;
    }
    Ok(position)
}

fn serial_type(data_type: &ast::DataType) -> Option<Type> {
    let ast::DataType::Custom(name, modifiers) = data_type else { return None };
    match (&name_parts(name).ok()?[..], &modifiers[..]) {
        (["smallserial" | "serial2"], []) => Some(Type::Int2),
        (["serial" | "serial4"], []) => Some(Type::Int4),
        (["bigserial" | "serial8"], []) => Some(Type::Int8),
        _ => None,
    }
}

pub fn add_identity(
    cx: &mut Context,
    edit: &mut TableEdit,
    position: usize,
    when: Generated,
    options: &SequenceOptions,
) -> Result<()> {
    require_integer(edit.table.columns[position].data_type)?;
    let default = sequence::create_owned(cx, &edit.table, &edit.table.columns[position], options)?;
    let column = &mut edit.table.columns[position];
    (column.default, column.generated) = (Some(default), Some(when));
    Ok(())
}

pub fn require_integer(data_type: FullType) -> Result<()> {
    if data_type.base.is_integer() && data_type.domain.is_none() {
        return Ok(());
    }
    Err(Error::invalid_parameter("identity column type must be smallint, integer, or bigint"))
}

/// Gives a computed column its expression, which may read any column that is not computed.
pub fn compute(
    cx: &mut Context,
    sql: &str,
    edit: &mut TableEdit,
    position: usize,
    written: &Expression,
) -> Result<()> {
    let (source, _) = expression::over_row(cx, sql, written, &edit.table, Clause::Generated)?;
    if let Some(other) =
        edit.table.columns.iter().find(|other| other.is_computed() && source.columns.contains(&other.id))
    {
        let message =
            format!("cannot use generated column \"{}\" in column generation expression", other.name);
        return Err(Error::new(SqlState::INVALID_OBJECT_DEFINITION, message)
            .with_detail("A generated column cannot reference another generated column."));
    }
    edit.table.columns[position].default = Some(source);
    initial_value(cx, edit, position).map(drop)
}

fn initial_value(cx: &Context, edit: &TableEdit, position: usize) -> Result<plan::Formula> {
    let (names, column) = (cx.latest_names()?, &edit.table.columns[position]);
    let mut binder = Binder::new(&names, "", Parameters::None);
    binder.enter_table(&Arc::new(edit.table.clone()), None);
    let value = if column.is_computed() { binder.computed(column)? } else { binder.default(column)? };
    plan::formula(&mut binder, vec![value])
}

/// Settles what a new column has in the rows that are there already.
pub fn fill(cx: &mut Context, edit: &mut TableEdit, position: usize) -> Result<()> {
    let formula = initial_value(cx, edit, position)?;
    let column = &mut edit.table.columns[position];
    // A domain may refuse the default, which matters only if there is a row.
    if formula.is_volatile() || column.is_computed() || column.data_type.domain.is_some() {
        edit.fills.push((column.id, formula));
    } else {
        column.missing = Evaluator::new(&formula).evaluate(0, cx)?;
    }
    Ok(())
}

pub fn alter(
    cx: &mut Context,
    sql: &str,
    edit: &mut TableEdit,
    name: &str,
    change: &ColumnChange,
) -> Result<()> {
    let position = edit.position(name)?;
    let is_key =
        edit.table.declared_primary_key().is_some_and(|key| key.positions().any(|other| other == position));
    let (table, subject) = (edit.table.oid, format!("column \"{name}\" of relation \"{}\"", edit.table.name));
    let unready =
        |fault: &str| Error::new(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, format!("{subject} {fault}"));
    let column = &mut edit.table.columns[position];
    match change {
        ColumnChange::Type { data_type, collation, using } => {
            return retype::column(cx, sql, edit, position, (data_type, collation.as_ref()), using.as_ref());
        }
        ColumnChange::Default(_) | ColumnChange::NotNull(false) if column.is_identity() => {
            return Err(Error::syntax(format!("{subject} is an identity column")));
        }
        ColumnChange::Default(_) if column.is_computed() => {
            return Err(Error::syntax(format!("{subject} is a generated column")));
        }
        ColumnChange::Default(None) => column.default = None,
        ColumnChange::Default(Some(default)) => {
            column.default = expression::default(cx, sql, default, column)?
        }
        ColumnChange::NotNull(false) if is_key => {
            return Err(Error::new(
                SqlState::INVALID_TABLE_DEFINITION,
                format!("column \"{name}\" is in a primary key"),
            ));
        }
        ColumnChange::NotNull(not_null) => column.not_null = *not_null,
        ColumnChange::DropExpression { if_exists } if !column.is_computed() => {
            return skip_or_fail(cx, *if_exists, unready("is not a stored generated column"));
        }
        ColumnChange::DropExpression { if_exists: _ } => (column.default, column.generated) = (None, None),
        ColumnChange::AddIdentity(..) if !column.not_null => {
            return Err(unready("must be declared NOT NULL before identity can be added"));
        }
        ColumnChange::AddIdentity(..) if column.is_identity() => {
            return Err(unready("is already an identity column"));
        }
        ColumnChange::AddIdentity(..) if column.default.is_some() => {
            return Err(unready("already has a default value"));
        }
        ColumnChange::AddIdentity(when, options) => return add_identity(cx, edit, position, *when, options),
        ColumnChange::SetIdentity(..) | ColumnChange::DropIdentity { .. } if !column.is_identity() => {
            let skip = *change == ColumnChange::DropIdentity { if_exists: true };
            return skip_or_fail(cx, skip, unready("is not an identity column"));
        }
        ColumnChange::SetIdentity(when, options) => {
            refuse(
                options.owned_by.is_some() || options.data_type.is_some(),
                "changing the owner or the type of an identity's sequence",
            )?;
            column.generated = when.or(column.generated);
            let sequence = sequence::of_identity(cx, column)?;
            sequence::alter(cx, &sequence, options)?;
        }
        ColumnChange::DropIdentity { if_exists: _ } => {
            let sequence = sequence::of_identity(cx, column)?;
            (column.default, column.generated) = (None, None);
            sequence::remove_identity(cx, &sequence, table)?;
        }
        ColumnChange::Options(changes) => {
            options::change(&mut column.options, changes);
            options::check_column(column)?;
        }
        ColumnChange::Hint => {}
    }
    Ok(())
}
