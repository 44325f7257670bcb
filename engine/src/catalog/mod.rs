//! What a database contains: its tables and sequences.
//!
//! The catalog is ordinary rows in `SpaceId::CATALOG`, so DDL commits, rolls back and replicates as any
//! write does. There is one row per object, so DDL on different tables never touches the same row:
//!
//! ```text
//! key    'o'  oid (8 bytes, big-endian)
//! value  format version (1 byte: 1)  postcard(Object)
//! ```
//!
//! A [`Catalog`] is those rows decoded at one moment. It never changes, and is shared by every session that
//! sees the same schema version. The list of databases has the same shape, in the system group: see
//! [`database`].

mod cache;
pub mod database;
mod definition;
mod names;
mod repeatable;
mod transaction_views;
mod virtual_table;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use quire_storage::{Direction, KeyRange, SpaceId, Transaction, View, WriteKind};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::cache::CatalogCache;
pub use self::definition::{
    Action, Check, Column, ColumnId, ForeignKey, Index, IndexColumn, IndexKind, Object, Oid, Sequence, Table,
};
pub use self::names::{Names, Reads, Relation, SearchPath, undefined_relation};
pub use self::repeatable::Repeatable;
pub use self::virtual_table::VirtualTable;
use crate::error::{Error, Result};

const FORMAT_VERSION: u8 = 1;
const OBJECT_PREFIX: u8 = b'o';

/// The objects of one database at one moment.
#[derive(Debug, Default)]
pub struct Catalog {
    /// Each object beside the bytes it came from, by which a later load knows that it has not changed.
    objects: BTreeMap<Oid, (Bytes, Object)>,
    /// Schema, then name. An index's name leads to its table.
    names: BTreeMap<String, BTreeMap<String, Oid>>,
    references: BTreeMap<Oid, References>,
    /// The whole definitions of tables that are shown without some indexes: see [`Repeatable`].
    unabridged: BTreeMap<Oid, Arc<Table>>,
}

/// The foreign keys that refer to one table, by id: the table that has each, and which of its keys it is.
type References = BTreeMap<u64, (Arc<Table>, usize)>;

/// What a name in a schema stands for. Tables, indexes and sequences share one namespace.
#[derive(Clone, Copy, Debug)]
pub enum Named<'a> {
    Table(&'a Arc<Table>),
    /// A table, and which of its indexes.
    Index(&'a Arc<Table>, usize),
    Sequence(&'a Arc<Sequence>),
}

impl Catalog {
    /// Reads the catalog that `view` sees, sharing with `previous` the objects that are the same.
    pub fn load(transaction: &Transaction, view: &View, previous: &Catalog) -> Result<Catalog> {
        let mut catalog = Catalog::default();
        let range = KeyRange::prefix(&[OBJECT_PREFIX]);
        let mut cursor = transaction.scan(view, SpaceId::CATALOG, range, Direction::Forward);
        while let Some(entry) = cursor.next(transaction)? {
            let oid = entry.key.last_chunk().map(|bytes| Oid(u64::from_be_bytes(*bytes)));
            match oid.and_then(|oid| previous.objects.get(&oid)) {
                Some((bytes, object)) if bytes == entry.value => catalog.add(bytes.clone(), object.clone()),
                _ => catalog.add(Bytes::copy_from_slice(entry.value), decode(entry.value)?),
            }
        }
        Ok(catalog)
    }

    fn add(&mut self, bytes: Bytes, object: Object) {
        let oid = object.oid();
        match &object {
            Object::Table(table) => {
                let names = self.names.entry(table.schema.clone()).or_default();
                names.insert(table.name.clone(), oid);
                names.extend(table.indexes.iter().map(|index| (index.name.clone(), oid)));
                for (index, key) in table.foreign_keys.iter().enumerate() {
                    self.references.entry(key.parent).or_default().insert(key.id, (table.clone(), index));
                }
            }
            Object::Sequence(sequence) => {
                self.names.entry(sequence.schema.clone()).or_default().insert(sequence.name.clone(), oid);
            }
        }
        self.objects.insert(oid, (bytes, object));
    }

    pub fn object(&self, oid: Oid) -> Option<&Object> {
        self.objects.get(&oid).map(|(_, object)| object)
    }

    pub fn table(&self, oid: Oid) -> Option<&Arc<Table>> {
        match self.object(oid)? {
            Object::Table(table) => Some(table),
            Object::Sequence(_) => None,
        }
    }

    pub fn sequence(&self, oid: Oid) -> Option<&Arc<Sequence>> {
        match self.object(oid)? {
            Object::Sequence(sequence) => Some(sequence),
            Object::Table(_) => None,
        }
    }

    /// Every table, oldest first.
    pub fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.objects.keys().filter_map(|oid| self.table(*oid))
    }

    /// The sequences that belong to columns of this table.
    pub fn sequences_of(&self, table: Oid) -> impl Iterator<Item = &Arc<Sequence>> {
        let sequences = self.objects.keys().filter_map(|oid| self.sequence(*oid));
        sequences.filter(move |sequence| sequence.owner.is_some_and(|(owner, _)| owner == table))
    }

    pub fn named(&self, schema: &str, name: &str) -> Option<Named<'_>> {
        match self.object(*self.names.get(schema)?.get(name)?)? {
            Object::Sequence(sequence) => Some(Named::Sequence(sequence)),
            Object::Table(table) if table.name == name => Some(Named::Table(table)),
            Object::Table(table) => table
                .indexes
                .iter()
                .position(|index| index.name == name)
                .map(|index| Named::Index(table, index)),
        }
    }

    /// The foreign keys that refer to this table, oldest first, each with the table that has it.
    pub fn references_to(&self, parent: Oid) -> impl Iterator<Item = (&Arc<Table>, &ForeignKey)> {
        let references = self.references.get(&parent).into_iter().flat_map(BTreeMap::values);
        references.map(|(child, index)| (child, &child.foreign_keys[*index]))
    }
}

/// Stores or, given `None`, removes an object. The caller holds a lock on it that excludes other DDL.
pub fn write_object(transaction: &mut Transaction, oid: Oid, object: Option<&Object>) -> Result<()> {
    let mut key = vec![OBJECT_PREFIX];
    key.extend(oid.0.to_be_bytes());
    write_row(transaction, &key, object)
}

fn write_row(transaction: &mut Transaction, key: &[u8], value: Option<&impl Serialize>) -> Result<()> {
    let before = transaction.get_latest(SpaceId::CATALOG, key)?.map(|stored| stored.value);
    let after = value.map(|value| {
        let bytes = postcard::to_extend(value, vec![FORMAT_VERSION]);
        Bytes::from(bytes.expect("a definition is plain data, and a Vec has room"))
    });
    Ok(transaction.write(SpaceId::CATALOG, WriteKind::Row, key, before, after)?)
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let damaged = |why: String| Error::damaged(format!("cannot read the catalog: {why}"));
    match bytes {
        [FORMAT_VERSION, rest @ ..] => postcard::from_bytes(rest).map_err(|error| damaged(error.to_string())),
        _ => Err(damaged("a row has a format that this version of Quire does not know".into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::Type;

    #[test]
    fn the_stored_form_of_a_definition_is_fixed() {
        let bytes = b"\x01\x01\x07\x06public\x01s\x08\x17\x02\x02\x02\x12\x00\x01\x05\x02\x00";
        let sequence = Sequence {
            oid: Oid(7),
            schema: "public".into(),
            name: "s".into(),
            counter: 8,
            data_type: Type::Int4,
            start: 1,
            increment: 1,
            min: 1,
            max: 9,
            cycle: false,
            owner: Some((Oid(5), ColumnId(2))),
            comment: None,
        };
        assert_eq!(decode::<Object>(bytes).unwrap(), Object::Sequence(Arc::new(sequence)));
    }

    #[test]
    fn an_unknown_format_is_refused() {
        assert_eq!(decode::<Object>(b"\x02\x00").unwrap_err().state.code(), "XX001");
    }
}
