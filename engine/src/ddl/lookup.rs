//! Locking objects by name, and taking names.
//!
//! A name has no row of its own, only a lock. Whoever is to give an object a name locks it, and then finds it
//! absent from the latest catalog, exactly as with a unique key.

use std::sync::Arc;

use quire_storage::{Lock, LockMode, Resource, SpaceId};

use crate::catalog::{Named, Object, Oid, SearchPath, Sequence, Table, undefined_relation};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::functions::QualifiedName;
use crate::types::text::MAX_NAME_BYTES;

/// The latest definition of something that is locked. An index is locked through its table.
pub enum Found {
    Table(Arc<Table>),
    Index(Arc<Table>, usize),
    Sequence(Arc<Sequence>),
}

impl Found {
    pub fn kind(&self) -> &'static str {
        match self {
            Found::Table(_) => "table",
            Found::Index(..) => "index",
            Found::Sequence(_) => "sequence",
        }
    }

    pub fn name(&self) -> &str {
        match self {
            Found::Table(table) => &table.name,
            Found::Index(table, index) => &table.indexes[*index].name,
            Found::Sequence(sequence) => &sequence.name,
        }
    }

    pub fn oid(&self) -> Oid {
        match self {
            Found::Table(table) | Found::Index(table, _) => table.oid,
            Found::Sequence(sequence) => sequence.oid,
        }
    }

    /// The error for a command that wanted another kind of object.
    pub fn is_not(&self, kind: &str) -> Error {
        Error::new(SqlState::WRONG_OBJECT_TYPE, format!("\"{}\" is not {}", self.name(), with_article(kind)))
    }

    pub fn into_table(self) -> Result<Arc<Table>> {
        match self {
            Found::Table(table) => Ok(table),
            other => Err(other.is_not("table")),
        }
    }
}

pub fn with_article(kind: &str) -> String {
    format!("{} {kind}", if kind == "index" { "an" } else { "a" })
}

/// Locks what a name stands for. The name may come to stand for something else during the wait.
pub fn lock(cx: &mut Context, name: &QualifiedName, mode: LockMode) -> Result<Option<Found>> {
    let mut locked = None;
    loop {
        let catalog = cx.transaction.latest_catalog()?;
        let found = match cx.connection.search_path().find(&catalog, name.schema.as_deref(), &name.name) {
            None => return Ok(None),
            Some(Named::Table(table)) => Found::Table(table.clone()),
            Some(Named::Index(table, index)) => Found::Index(table.clone(), index),
            Some(Named::Sequence(sequence)) => Found::Sequence(sequence.clone()),
        };
        if locked == Some(found.oid()) {
            return cx.transaction.catalog_for_locked(found.oid()).map(|_| Some(found));
        }
        cx.lock_object(found.oid(), mode)?;
        locked = Some(found.oid());
    }
}

pub fn lock_existing(cx: &mut Context, name: &QualifiedName, mode: LockMode) -> Result<Found> {
    lock(cx, name, mode)?.ok_or_else(|| missing(name))
}

/// The error for a name that stands for nothing.
pub fn missing(name: &QualifiedName) -> Error {
    let schema = name.schema.as_deref();
    let missing_schema = schema.and_then(|schema| SearchPath::check_schema(schema).err());
    missing_schema.unwrap_or_else(|| undefined_relation(schema, &name.name))
}

/// Locks an object for a change, and returns its latest definition unless it was dropped during the wait.
pub fn lock_oid(cx: &mut Context, oid: Oid) -> Result<Option<Object>> {
    cx.lock_object(oid, LockMode::AccessExclusive)?;
    Ok(cx.transaction.catalog_for_locked(oid)?.object(oid).cloned())
}

/// Locks a name and says whether it is free. `edited` stands in for the catalog's version of that table.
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
    if !is_free(cx)? {
        return Ok(false);
    }
    let key = [b"n", schema.as_bytes(), b"\0", name.as_bytes()].concat();
    cx.lock(&[Lock { resource: Resource::Key(SpaceId::CATALOG, key.into()), mode: LockMode::UPDATE }])?;
    is_free(cx)
}

pub fn claim_or_fail(cx: &mut Context, schema: &str, name: &str, edited: Option<&Table>) -> Result<()> {
    if claim(cx, schema, name, edited)? { Ok(()) } else { Err(duplicate_relation(name)) }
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
