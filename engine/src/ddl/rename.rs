//! RENAME and SET SCHEMA. What uses an object knows it by its OID, so only the object itself changes.

use std::sync::Arc;

use super::alter::inapplicable;
use super::edit::TableEdit;
use super::lookup::{self, Found};
use super::{constraint, function, index, naming, save, sequence, types, view};
use crate::catalog::{Object, Routine, SYSTEM_SCHEMAS, Sequence, TEMPORARY, View};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::parse::definition::Part;

pub fn object(cx: &mut Context, found: Found, name: &str) -> Result<()> {
    found.object.address().0.map_or(Ok(()), |schema| naming::require_create(cx, schema))?;
    match (found.object, found.index) {
        (Object::Table(table), Some(number)) => {
            let mut edit = TableEdit::of(table);
            index::rename(cx, &mut edit.table, number, name)?;
            edit.finish(cx)
        }
        (Object::Schema(mut schema), _) => {
            naming::claim_schema(cx, name)?;
            let old = std::mem::replace(&mut Arc::make_mut(&mut schema).name, name.to_owned());
            save(cx, Object::Schema(schema))?;
            for member in
                cx.transaction.latest_catalog()?.objects().filter(|member| member.address().0 == Some(&old))
            {
                if let Some(member) =
                    lookup::lock_oid(cx, member.oid())?.filter(|member| member.address().0 == Some(&old))
                {
                    relocate(cx, member, Some(name), None)?;
                }
            }
            Ok(())
        }
        (object, _) => relocate(cx, object, None, Some(name)),
    }
}

pub fn set_schema(cx: &mut Context, found: Found, schema: &str) -> Result<()> {
    let refusal = |message| Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message));
    match &found.object {
        _ if found.index.is_some() => return Err(inapplicable(&found)),
        object if object.oid().is_temporary() || schema == TEMPORARY => {
            return refusal("cannot move objects into or out of temporary schemas");
        }
        _ if SYSTEM_SCHEMAS.contains(&schema) => return refusal("cannot move objects into a system schema"),
        Object::Sequence(sequence) if sequence.owner.is_some() => {
            return refusal("cannot move an owned sequence into another schema");
        }
        object if object.address().0 == Some(schema) => return Ok(()),
        _ => naming::hold_schema(cx, schema)?,
    }
    let owned = sequence::lock_owned(cx, found.object.oid())?.into_iter().map(Object::Sequence);
    owned.chain([found.object]).try_for_each(|object| relocate(cx, object, Some(schema), None))
}

/// Gives an object that is locked another schema or another name.
fn relocate(
    cx: &mut Context,
    mut object: Object,
    new_schema: Option<&str>,
    new_name: Option<&str>,
) -> Result<()> {
    let (schema, name) = object.address();
    let (schema, name) =
        (new_schema.or(schema).unwrap_or_default().to_owned(), new_name.unwrap_or(name).to_owned());
    if matches!(object, Object::Table(_) | Object::View(_) | Object::Sequence(_)) {
        naming::claim_or_fail(cx, &schema, &name, None)?;
    }
    if object.type_oids().is_some() {
        naming::claim_type(cx, &schema, &name)?;
    }
    match &mut object {
        Object::Table(table) => {
            let mut indexes = table.indexes.iter().filter(|_| new_schema.is_some());
            indexes.try_for_each(|index| naming::claim_or_fail(cx, &schema, &index.name, None))?;
            let table = Arc::make_mut(table);
            (table.schema, table.name) = (schema, name);
        }
        Object::View(view) => *view = Arc::new(View { schema, name, ..(**view).clone() }),
        Object::Sequence(sequence) => *sequence = Arc::new(Sequence { schema, name, ..(**sequence).clone() }),
        Object::Type(user_type) => types::rename(Arc::make_mut(user_type), schema, name)?,
        Object::Function(routine) => {
            *routine = Arc::new(Routine { schema, name, ..(**routine).clone() });
            function::claim(cx, routine)?.map_or(Ok(()), |_| Err(function::duplicate(routine)))?;
        }
        Object::Schema(_) => return Err(Error::internal("a schema is in no schema")),
    }
    save(cx, object)
}

pub fn part(cx: &mut Context, found: Found, part: &Part, new: &str) -> Result<()> {
    match (&found.object, part) {
        (Object::Table(table), _) if found.index.is_none() => {
            let mut edit = TableEdit::of(table.clone());
            match part {
                Part::Column(old) => edit.rename_column(old, new)?,
                Part::Constraint(old) => constraint::rename(cx, &mut edit.table, old, new)?,
            }
            edit.finish(cx)
        }
        (Object::View(old), Part::Column(column)) => view::rename_column(cx, old, column, new),
        (Object::Type(domain), Part::Constraint(old)) => types::rename_check(cx, domain, old, new),
        _ => Err(inapplicable(&found)),
    }
}
