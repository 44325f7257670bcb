//! ALTER COLUMN ... TYPE.

use std::sync::Arc;

use sqlparser::ast;

use super::dependency::{self, Item, Part};
use super::edit::TableEdit;
use super::{column, constraint, expression, index, lookup, options, sequence};
use crate::bind::{Binder, Clause, Parameters};
use crate::catalog::{Column, Object};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::parse::definition::Expression;
use crate::plan;
use crate::types::{FullType, Type, Typmod};

pub fn column(
    cx: &mut Context,
    sql: &str,
    edit: &mut TableEdit,
    position: usize,
    (data_type, collation): (&ast::DataType, Option<&ast::ObjectName>),
    using: Option<&Expression>,
) -> Result<()> {
    let old = edit.table.columns[position].clone();
    let data_type = expression::storable_type(cx, sql, data_type, &old.name)?;
    let new = Column { data_type, collation: expression::collation(collation, data_type)?, ..old.clone() };
    refuse_if_read(cx, edit, &old)?;
    options::check_column(&new)?;
    if new.is_identity() {
        column::require_integer(data_type)?;
        let sequence = sequence::of_identity(cx, &old)?;
        sequence::retype(cx, &sequence, data_type.base)?;
    }

    let names = cx.latest_names()?;
    let mut binder = Binder::new(&names, sql, Parameters::None);
    // USING reads the row as it was, whatever else this statement does to it.
    binder.enter_table(&edit.original.clone().unwrap_or_else(|| Arc::new(edit.table.clone())), None);
    let own = ast::Expr::Identifier(ast::Ident::with_quote('"', &old.name));
    let uncastable = |what: String| {
        Error::new(
            SqlState::DATATYPE_MISMATCH,
            format!("{what} cannot be cast automatically to type {}", data_type.base),
        )
    };
    let converted =
        binder.assignment(using.map_or(&own, |using| &using.tree), &new, Clause::Using).map_err(|error| {
            match using {
                _ if !error.message.starts_with(&format!("column \"{}\" is of type", old.name)) => error,
                Some(_) => uncastable(format!("result of USING clause for column \"{}\"", old.name))
                    .with_hint("You might need to add an explicit cast."),
                None => uncastable(format!("column \"{}\"", old.name)).with_hint(format!(
                    "You might need to specify \"USING {}::{data_type}\".",
                    crate::functions::quote_identifier(&old.name)
                )),
            }
        })?;
    let conversion = plan::formula(&mut binder, vec![converted])?;
    let default = if new.is_computed() { binder.computed(&new) } else { binder.default(&new) };
    default.map_err(|_| uncastable(format!("default for column \"{}\"", old.name)))?;

    edit.table.columns[position] = new;
    if using.is_some() || !is_widening(old.data_type, data_type) {
        edit.conversions.push((old.id, conversion));
    }
    let checks =
        edit.table.checks.iter().filter(|check| check.is_valid && check.condition.columns.contains(&old.id));
    let keys = edit.table.foreign_keys.iter().filter(|key| key.is_valid && key.columns.contains(&position));
    edit.unproven.extend(checks.map(|check| check.oid).chain(keys.map(|key| key.oid)));
    index::follow_type(cx, &mut edit.table, position)
}

/// Whether every value of the old type is one of the new, stored alike.
fn is_widening(old: FullType, new: FullType) -> bool {
    let is_string = |data_type: FullType| matches!(data_type.base, Type::Text | Type::Varchar);
    let has_room = new.typmod == Typmod::NONE
        || is_string(new) && old.typmod != Typmod::NONE && old.typmod.0 <= new.typmod.0;
    let is_wider_integer =
        old.base.is_integer() && new.base.is_integer() && old.base.size_bytes() <= new.base.size_bytes();
    old == new
        || new.domain.is_none()
            && has_room
            && (old.base == new.base || is_string(old) && is_string(new) || is_wider_integer)
}

fn refuse_if_read(cx: &Context, edit: &TableEdit, column: &Column) -> Result<()> {
    let (catalog, name) = (cx.transaction.latest_catalog()?, &column.name);
    let item = Item { object: edit.table.oid, part: Part::Column(column.id) };
    for need in catalog
        .objects()
        .flat_map(|object| dependency::needs(&catalog, object))
        .filter(|need| need.on == item)
    {
        let (user, detail) = match (catalog.object(need.dependent.object), need.dependent.part) {
            (Some(Object::View(view)), _) => {
                ("a view or rule", format!("rule _RETURN on view {} depends on column \"{name}\"", view.name))
            }
            (Some(Object::Table(table)), Part::Column(id)) if let Some(other) = table.position_of(id) => (
                "a generated column",
                format!("Column \"{name}\" is used by generated column \"{}\".", table.columns[other].name),
            ),
            _ => continue,
        };
        let message = format!("cannot alter type of a column used by {user}");
        return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message).with_detail(detail));
    }
    Ok(())
}

/// Checks the foreign keys that meet a table's columns which have been given other types, once that is stored.
pub fn check_references(cx: &mut Context, old: &crate::catalog::Table) -> Result<()> {
    let catalog = cx.transaction.latest_catalog()?;
    let Some(new) = catalog.table(old.oid) else { return Ok(()) };
    let is_changed = |id| {
        let types = [old, new].map(|table| table.position_of(id).map(|at| table.columns[at].data_type));
        types[0] != types[1] || old.lineage != new.lineage
    };
    for (child, key) in
        catalog.references_to(old.oid).filter(|(_, key)| key.parent_columns.iter().copied().any(is_changed))
    {
        let Some(Object::Table(child)) = lookup::lock_oid(cx, child.oid)? else { continue };
        if let Some(key) = child.foreign_keys.iter().find(|latest| latest.oid == key.oid) {
            constraint::check_types(key, &child, new)?;
            if key.is_valid {
                super::build::prove_foreign_key(cx, &child, key)?;
            }
        }
    }
    for key in &new.foreign_keys {
        catalog.table(key.parent).map_or(Ok(()), |parent| constraint::check_types(key, new, parent))?;
    }
    Ok(())
}
