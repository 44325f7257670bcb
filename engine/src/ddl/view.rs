//! CREATE VIEW, and the changes to a view.

use std::sync::Arc;

use quire_storage::LockMode;
use sqlparser::ast;

use super::naming::{self, Address};
use super::{expression, lookup, options, save};
use crate::bind::{self, Output};
use crate::catalog::{Column, ColumnId, Object, Oid, Options, View};
use crate::context::Context;
use crate::error::{Error, Notice, Result, SqlState};
use crate::functions::QualifiedName;
use crate::parse::definition::{Kind, NewRelation, Written};

pub fn create(
    cx: &mut Context,
    sql: &str,
    relation: &NewRelation,
    replace: bool,
    names: &[String],
    options: &Options,
    query: &Written<Box<ast::Query>>,
) -> Result<()> {
    let (mut source, (outputs, used)) =
        expression::bind(cx, sql, &query.text, |binder| bind::view::define(binder, &query.tree))?;
    for binding in &mut source.bindings {
        binding.used = used.iter().filter(|(oid, _)| *oid == binding.oid).map(|(_, id)| *id).collect();
    }
    let (columns, options) = (columns(cx, names, outputs)?, options::checked(Kind::View, options)?);
    let reads_temporary = source.bindings.iter().any(|binding| binding.oid.is_temporary());
    let address = Address::new(cx, &relation.name, relation.is_temporary || reads_temporary)?;
    if reads_temporary && !relation.is_temporary {
        cx.notice(Notice::new(
            SqlState::SUCCESSFUL_COMPLETION,
            format!("view \"{}\" will be a temporary view", address.name),
        ));
    }
    let view = if naming::claim(cx, &address.schema, &address.name, None)? {
        let (oid, type_oids) = (address.new_oid(cx)?, address.new_type_oids(cx)?);
        View {
            oid,
            schema: address.schema,
            name: address.name,
            type_oids,
            columns,
            query: source,
            options,
            comment: None,
        }
    } else if replace {
        let name = QualifiedName { schema: Some(address.schema), name: address.name };
        let found = lookup::lock_existing(cx, &name, LockMode::AccessExclusive, lookup::Demand::Ownership)?;
        found.require(Kind::View)?;
        let Object::View(old) = found.object else { return Err(Error::internal("a view is none")) };
        View { columns: extend(&old.columns, columns)?, query: source, options, ..View::clone(&old) }
    } else {
        return Err(naming::duplicate_relation(&address.name));
    };
    store(cx, view)
}

fn columns(cx: &Context, names: &[String], outputs: Vec<Output>) -> Result<Vec<Column>> {
    if names.len() > outputs.len() {
        return Err(Error::syntax("CREATE VIEW specifies more column names than columns"));
    }
    let catalog = cx.transaction.latest_catalog()?;
    let mut columns: Vec<Column> = Vec::new();
    for (id, output) in (0..).zip(outputs) {
        let name = names.get(usize::from(id)).cloned().unwrap_or(output.name);
        if columns.iter().any(|other| other.name == name) {
            return Err(Error::new(
                SqlState::DUPLICATE_COLUMN,
                format!("column \"{name}\" specified more than once"),
            ));
        } else if !output.ty.base.is_storable() {
            expression::require_storable(cx, output.ty, &name)?;
        }
        let shown = output.origin.and_then(|(oid, number)| {
            catalog.object(Oid(oid.into()))?.columns().iter().find(|column| column.id.0 as i16 + 1 == number)
        });
        let collation = shown.and_then(|column| column.collation.clone());
        columns.push(Column { collation, ..Column::new(ColumnId(id), name, output.ty) });
    }
    Ok(columns)
}

/// A view that is replaced may only gain columns, at its end.
fn extend(old: &[Column], new: Vec<Column>) -> Result<Vec<Column>> {
    let fault = |message: String| Error::new(SqlState::INVALID_TABLE_DEFINITION, message);
    if new.len() < old.len() {
        return Err(fault("cannot drop columns from view".into()));
    }
    for (Column { name, data_type, .. }, new) in old.iter().zip(&new) {
        if *name != new.name {
            return Err(fault(format!("cannot change name of view column \"{name}\" to \"{}\"", new.name))
                .with_hint("Use ALTER VIEW ... RENAME COLUMN ... to change name of view column instead."));
        } else if *data_type != new.data_type {
            return Err(fault(format!(
                "cannot change data type of view column \"{name}\" from {data_type} to {}",
                new.data_type
            )));
        }
    }
    Ok(old.iter().cloned().chain(new.into_iter().skip(old.len())).collect())
}

fn store(cx: &mut Context, view: View) -> Result<()> {
    if view.options.contains_key("check_option")
        && let Some(reason) = bind::view::why_not_updatable(&view)?
    {
        let message = "WITH CHECK OPTION is supported only on automatically updatable views";
        return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message).with_hint(reason));
    }
    save(cx, Object::View(Arc::new(view)))
}

pub fn set_options(cx: &mut Context, old: &View, changes: &[(String, Option<String>)]) -> Result<()> {
    let mut view = old.clone();
    options::change(&mut view.options, changes);
    options::checked(Kind::View, &view.options)?;
    store(cx, view)
}

pub fn rename_column(cx: &mut Context, old: &View, name: &str, new: &str) -> Result<()> {
    let mut view = old.clone();
    if view.columns.iter().any(|column| column.name == new) {
        return Err(Error::new(
            SqlState::DUPLICATE_COLUMN,
            format!("column \"{new}\" of relation \"{}\" already exists", view.name),
        ));
    }
    let column = view.columns.iter_mut().find(|column| column.name == name);
    column
        .ok_or_else(|| Error::new(SqlState::UNDEFINED_COLUMN, format!("column \"{name}\" does not exist")))?
        .name = new.to_owned();
    store(cx, view)
}
