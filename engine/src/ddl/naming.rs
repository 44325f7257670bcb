//! Taking names.
//!
//! A name has no row of its own, only a lock. Whoever is to give an object a name locks it, and then finds it
//! absent from the latest catalog, exactly as with a unique key.

use std::sync::Arc;

use quire_storage::{Lock, LockMode, Resource, SpaceId};
use sqlparser::ast;

use super::{qualify, save, skip_or_fail};
use crate::access::{Rights, denied, permission_denied};
use crate::catalog::{Named, Object, Oid, Schema, TEMPORARY, Table};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::parse::definition::NewRelation;
use crate::types::text::MAX_NAME_BYTES;

/// Where a new object goes.
pub struct Address {
    pub schema: String,
    pub name: String,
}

impl Address {
    /// Settles the schema, and keeps it from being dropped.
    pub fn new(cx: &mut Context, name: &ast::ObjectName, is_temporary: bool) -> Result<Address> {
        let place = name.0.first().and_then(ast::ObjectNamePart::as_ident).map(crate::parse::position);
        let mut name = qualify(cx, name)?;
        if is_temporary && name.schema.get_or_insert_with(|| TEMPORARY.into()) != TEMPORARY {
            let message = "cannot create temporary relation in non-temporary schema";
            return Err(Error::new(SqlState::INVALID_TABLE_DEFINITION, message));
        }
        let schema = cx
            .connection
            .search_path()
            .creation_schema(&*cx.transaction.latest_catalog()?, &name)
            .map_err(|error| error.at(place))?;
        hold_schema(cx, &schema).map_err(|error| error.at(place))?;
        Ok(Address { schema, name: name.name })
    }

    /// The address of a new relation, whose name has been claimed. `None` if IF NOT EXISTS has skipped it.
    pub fn of_relation(cx: &mut Context, relation: &NewRelation) -> Result<Option<Address>> {
        let address = Address::new(cx, &relation.name, relation.is_temporary)?;
        if !claim(cx, &address.schema, &address.name, None)? {
            return skip_or_fail(cx, relation.if_not_exists, duplicate_relation(&address.name))
                .map(|()| None);
        }
        Ok(Some(address))
    }

    pub fn new_oid(&self, cx: &mut Context) -> Result<Oid> {
        cx.new_oid(self.schema == TEMPORARY)
    }

    /// Claims the name for a type, and gives that and its array their OIDs.
    pub fn new_type_oids(&self, cx: &mut Context) -> Result<(u32, u32)> {
        claim_type(cx, &self.schema, &self.name)?;
        Ok((self.new_oid(cx)?.0 as u32, self.new_oid(cx)?.0 as u32))
    }
}

pub fn require_on_database(cx: &Context, rights: Rights) -> Result<()> {
    let database = &cx.connection.database;
    let is_allowed = cx.authority().may_on_database(database.group, rights);
    if is_allowed { Ok(()) } else { Err(permission_denied("database", &database.name)) }
}

/// Fails unless the current role may put objects in a schema.
pub fn require_create(cx: &Context, schema: &str) -> Result<()> {
    if schema != TEMPORARY {
        return cx.authority().require_on_schema(&*cx.transaction.latest_catalog()?, schema, Rights::CREATE);
    }
    require_on_database(cx, Rights::TEMPORARY).map_err(|_| {
        denied(format!(
            "permission denied to create temporary tables in database \"{}\"",
            cx.connection.database.name
        ))
    })
}

/// Keeps a schema from being dropped, for one who is to put an object in it.
pub fn hold_schema(cx: &mut Context, name: &str) -> Result<()> {
    require_create(cx, name)?;
    let mut locked = None;
    loop {
        let catalog = cx.transaction.latest_catalog()?;
        match catalog.schema_named(name).map(Object::oid) {
            None if name == TEMPORARY => {
                let schema = Schema { oid: Oid::TEMPORARY_SCHEMA, name: name.to_owned(), comment: None };
                return save(cx, Object::Schema(Arc::new(schema)));
            }
            Some(oid) if locked.replace(oid) != Some(oid) => cx.lock_object(oid, LockMode::AccessShare)?,
            _ => return catalog.check_schema(name),
        }
    }
}

/// Locks a name, whatever it is to be the name of. That of a schema is in the schema "".
pub fn lock_name(cx: &mut Context, schema: &str, name: &str) -> Result<()> {
    if schema == TEMPORARY {
        return Ok(());
    }
    let key = [b"n", schema.as_bytes(), b"\0", name.as_bytes()].concat();
    cx.lock(&[Lock { resource: Resource::Key(SpaceId::CATALOG, key.into()), mode: LockMode::UPDATE }])
}

/// Locks a relation's name and says whether it is free. `edited` stands in for the catalog's version of that table.
pub fn claim(cx: &mut Context, schema: &str, name: &str, edited: Option<&Table>) -> Result<bool> {
    let is_free = |cx: &Context| -> Result<bool> {
        let has_name =
            |table: &Table| table.name == name || table.indexes.iter().any(|index| index.name == name);
        Ok(match (cx.transaction.latest_catalog()?.named(schema, name), edited) {
            (_, Some(edited)) if has_name(edited) => false,
            (Some(Named::Index(table, _)), Some(edited)) => table.oid == edited.oid,
            (named, _) => named.is_none(),
        })
    };
    Ok(is_free(cx)? && lock_name(cx, schema, name).and_then(|()| is_free(cx))?)
}

pub fn claim_or_fail(cx: &mut Context, schema: &str, name: &str, edited: Option<&Table>) -> Result<()> {
    if claim(cx, schema, name, edited)? { Ok(()) } else { Err(duplicate_relation(name)) }
}

pub fn claim_type(cx: &mut Context, schema: &str, name: &str) -> Result<()> {
    lock_name(cx, schema, name)?;
    match cx.transaction.latest_catalog()?.type_named(schema, name) {
        Some(_) => Err(Error::new(SqlState::DUPLICATE_OBJECT, format!("type \"{name}\" already exists"))),
        None => Ok(()),
    }
}

pub fn claim_schema(cx: &mut Context, name: &str) -> Result<()> {
    require_on_database(cx, Rights::CREATE)?;
    if name.starts_with("pg_") {
        return Err(Error::new(SqlState::RESERVED_NAME, format!("unacceptable schema name \"{name}\""))
            .with_detail("The prefix \"pg_\" is reserved for system schemas."));
    }
    lock_name(cx, "", name)?;
    match cx.transaction.latest_catalog()?.check_schema(name) {
        Ok(()) => Err(Error::new(SqlState::DUPLICATE_SCHEMA, format!("schema \"{name}\" already exists"))),
        Err(_) => Ok(()),
    }
}

pub fn duplicate_relation(name: &str) -> Error {
    Error::new(SqlState::DUPLICATE_TABLE, format!("relation \"{name}\" already exists"))
}

/// The first of `table_columns_label`, `table_columns_label1` and so on that `accept` takes.
pub fn choose_name(
    table: &str,
    columns: &[&str],
    label: &str,
    mut accept: impl FnMut(&str) -> Result<bool>,
) -> Result<String> {
    let columns = columns.join("_");
    let (mut name, mut attempt) = (compose(table, &columns, label), 0u64);
    while !accept(&name)? {
        attempt += 1;
        name = compose(table, &columns, &format!("{label}{attempt}"));
    }
    Ok(name)
}

/// Joins the parts, shortening the longer of the first two until the whole fits.
fn compose(table: &str, columns: &str, label: &str) -> String {
    let room = MAX_NAME_BYTES - label.len() - if columns.is_empty() { 1 } else { 2 };
    let table_bytes = table.len().min(room.saturating_sub(columns.len()).max(room.div_ceil(2)));
    let table = &table[..table.floor_char_boundary(table_bytes)];
    match &columns[..columns.floor_char_boundary(room - table_bytes)] {
        "" => format!("{table}_{label}"),
        columns => format!("{table}_{columns}_{label}"),
    }
}
