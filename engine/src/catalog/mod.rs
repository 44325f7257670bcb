//! What a database contains: its schemas, and their tables, views, sequences, types and functions.
//!
//! The catalog is ordinary rows in `SpaceId::CATALOG`, so DDL commits, rolls back and replicates as any
//! write does. There is one row per object, so DDL on different tables never touches the same row:
//!
//! ```text
//! key    'o'  oid (8 bytes, big-endian)
//! value  format version (1 byte: 1)  postcard(Object)
//! ```
//!
//! The schema `public` exists without a row, and an empty row says that it has been dropped.
//!
//! A [`Catalog`] is those rows decoded at one moment. It never changes, and is shared by every session that
//! sees the same schema version. The list of databases has the same shape, in the system group: see
//! [`database`]. A session's temporary objects are such rows too, in a space of its own. Who owns an object and who
//! may use it is in a row apart: see `privileges`.

mod cache;
pub mod database;
mod definition;
mod lock_waits;
mod names;
mod privileges;
mod repeatable;
mod search_path;
mod source;
mod table;

mod user_types;
mod virtual_table;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use quire_storage::{Direction, KeyRange, SpaceId, Transaction, WriteKind};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::cache::CatalogCache;
pub use self::definition::{
    Argument, ArgumentMode, DomainRules, Object, Oid, Routine, RoutineBody, Schema, Sequence, UserType, View,
};
pub use self::names::{Names, Reads, Relation, undefined_relation};
pub use self::privileges::{DefaultScope, write_default_acl, write_privileges};
pub use self::repeatable::Repeatable;
pub use self::search_path::{SYSTEM_SCHEMAS, SearchPath, TEMPORARY};
pub use self::source::{Binding, Namespace, Source};
use self::table::row_type;
pub use self::table::{
    Action, Check, Column, ColumnId, Deferral, ForeignKey, Generated, Index, IndexColumn, IndexKind,
    OnCommit, Options, Table,
};
pub use self::user_types::definer;
pub use self::virtual_table::VirtualTable;
use crate::error::{Error, Result, SqlState};

const FORMAT_VERSION: u8 = 1;
const OBJECT_PREFIX: u8 = b'o';
const TEMPORARY_OBJECTS: SpaceId = SpaceId::FIRST_TEMPORARY;

/// The objects of one database at one moment.
#[derive(Debug, Default)]
pub struct Catalog {
    /// Each object beside the bytes it came from, by which a later load knows that it has not changed.
    objects: BTreeMap<Oid, (Bytes, Object)>,
    schemas: BTreeMap<String, Oid>,
    /// An index's name leads to its table.
    names: ByName<Oid>,
    type_names: ByName<Oid>,
    routine_names: ByName<Vec<Oid>>,
    /// What defines each type and its array.
    type_oids: BTreeMap<u32, Oid>,
    references: BTreeMap<Oid, References>,
    /// The whole definitions of tables that are shown without some indexes: see [`Repeatable`].
    unabridged: BTreeMap<Oid, Arc<Table>>,
    grants: privileges::Grants,
}

/// Schema, then name.
type ByName<T> = BTreeMap<String, BTreeMap<String, T>>;

/// The foreign keys that refer to one table, by id: the table that has each, and which of its keys it is.
type References = BTreeMap<Oid, (Arc<Table>, usize)>;

/// What a name in a schema stands for. Tables, views, indexes and sequences share one namespace.
#[derive(Clone, Copy, Debug)]
pub enum Named<'a> {
    Table(&'a Arc<Table>),
    /// A table, and which of its indexes.
    Index(&'a Arc<Table>, usize),
    Sequence(&'a Arc<Sequence>),
    View(&'a Arc<View>),
}

impl Named<'_> {
    /// That of an index is its table's.
    pub fn object_oid(self) -> Oid {
        match self {
            Named::Table(table) | Named::Index(table, _) => table.oid,
            Named::Sequence(sequence) => sequence.oid,
            Named::View(view) => view.oid,
        }
    }
}

impl Catalog {
    /// Reads the catalog that `view` sees, sharing with `previous` the objects that are the same.
    pub fn load(
        transaction: &Transaction,
        view: &quire_storage::View,
        previous: &Catalog,
    ) -> Result<Catalog> {
        let public = Schema {
            oid: Oid::PUBLIC,
            name: "public".into(),
            comment: Some("standard public schema".into()),
        };
        let mut rows = BTreeMap::from([(Oid::PUBLIC, (Bytes::new(), Object::Schema(Arc::new(public))))]);
        for space in [SpaceId::CATALOG, TEMPORARY_OBJECTS] {
            let mut cursor =
                transaction.scan(view, space, KeyRange::prefix(&[OBJECT_PREFIX]), Direction::Forward);
            while let Some(entry) = cursor.next(transaction)? {
                let oid = oid_of(entry.key);
                match previous.objects.get(&oid) {
                    _ if entry.value.is_empty() => rows.remove(&oid),
                    Some(row) if row.0 == entry.value => rows.insert(oid, row.clone()),
                    _ => rows.insert(oid, (Bytes::copy_from_slice(entry.value), decode(entry.value)?)),
                };
            }
        }
        let mut catalog = Catalog::default();
        rows.into_values().for_each(|(bytes, object)| catalog.add(bytes, object));
        for (oid, object) in user_types::refreshed(&catalog)? {
            catalog.add(catalog.objects[&oid].0.clone(), object);
        }
        let mut grants = privileges::Grants::default();
        for space in [SpaceId::CATALOG, TEMPORARY_OBJECTS] {
            grants.load(transaction, view, space, &catalog)?;
        }
        Ok(Catalog { grants, ..catalog })
    }

    fn add(&mut self, bytes: Bytes, object: Object) {
        let (oid, (schema, name)) = (object.oid(), object.address());
        let (schema, name) = (schema.unwrap_or_default().to_owned(), name.to_owned());
        if let Some((own, array)) = object.type_oids() {
            self.type_oids.extend([(own, oid), (array, oid)]);
            self.type_names.entry(schema.clone()).or_default().insert(name.clone(), oid);
        }
        match &object {
            Object::Table(table) => {
                let indexes = table.indexes.iter().map(|index| index.name.clone());
                self.names.entry(schema).or_default().extend(indexes.chain([name]).map(|name| (name, oid)));
                for (index, key) in table.foreign_keys.iter().enumerate() {
                    self.references.entry(key.parent).or_default().insert(key.oid, (table.clone(), index));
                }
            }
            Object::Sequence(_) | Object::View(_) => {
                _ = self.names.entry(schema).or_default().insert(name, oid)
            }
            Object::Schema(_) => _ = self.schemas.insert(name, oid),
            Object::Function(_) if !self.objects.contains_key(&oid) => {
                self.routine_names.entry(schema).or_default().entry(name).or_default().push(oid);
            }
            Object::Function(_) | Object::Type(_) => {}
        }
        self.objects.insert(oid, (bytes, object));
    }

    pub fn object(&self, oid: Oid) -> Option<&Object> {
        self.objects.get(&oid).map(|(_, object)| object)
    }

    /// Every object, oldest first, and the temporary ones last.
    pub fn objects(&self) -> impl Iterator<Item = &Object> {
        self.objects.values().map(|(_, object)| object)
    }

    pub fn temporary_objects(&self) -> impl Iterator<Item = &Object> {
        self.objects.range(Oid::TEMPORARY_SCHEMA..).map(|(_, (_, object))| object)
    }

    pub fn table(&self, oid: Oid) -> Option<&Arc<Table>> {
        if let Object::Table(table) = self.object(oid)? { Some(table) } else { None }
    }

    pub fn sequence(&self, oid: Oid) -> Option<&Arc<Sequence>> {
        if let Object::Sequence(sequence) = self.object(oid)? { Some(sequence) } else { None }
    }

    pub fn routine(&self, oid: Oid) -> Option<&Arc<Routine>> {
        if let Object::Function(routine) = self.object(oid)? { Some(routine) } else { None }
    }

    /// Every table, oldest first.
    pub fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.objects.keys().filter_map(|oid| self.table(*oid))
    }

    pub fn schema_named(&self, name: &str) -> Option<&Object> {
        self.object(*self.schemas.get(name)?)
    }

    /// Fails unless a name can be qualified by this schema.
    pub fn check_schema(&self, name: &str) -> Result<()> {
        if self.schemas.contains_key(name) || name == TEMPORARY || SYSTEM_SCHEMAS.contains(&name) {
            return Ok(());
        }
        Err(Error::new(SqlState::INVALID_SCHEMA_NAME, format!("schema \"{name}\" does not exist")))
    }

    /// A type, or a table or a view for the type of its rows.
    pub fn type_named(&self, schema: &str, name: &str) -> Option<&Object> {
        self.object(*self.type_names.get(schema)?.get(name)?)
    }

    /// The same, by the OID of the type or of its array.
    pub fn type_by_oid(&self, oid: u32) -> Option<&Object> {
        self.object(*self.type_oids.get(&oid)?)
    }

    pub fn routines_named<'a>(
        &'a self,
        schema: &str,
        name: &str,
    ) -> impl Iterator<Item = &'a Arc<Routine>> + use<'a> {
        let oids = self.routine_names.get(schema).and_then(|names| names.get(name));
        oids.into_iter().flatten().filter_map(|oid| self.routine(*oid))
    }

    /// The sequences that belong to columns of this table.
    pub fn sequences_of(&self, table: Oid) -> impl Iterator<Item = &Arc<Sequence>> {
        let sequences = self.objects.keys().filter_map(|oid| self.sequence(*oid));
        sequences.filter(move |sequence| sequence.owner.is_some_and(|(owner, _)| owner == table))
    }

    pub fn named(&self, schema: &str, name: &str) -> Option<Named<'_>> {
        let named = self.relation(*self.names.get(schema)?.get(name)?)?;
        match named {
            Named::Table(table) if table.name != name => {
                Some(Named::Index(table, table.indexes.iter().position(|index| index.name == name)?))
            }
            _ => Some(named),
        }
    }

    /// A table, a view or a sequence.
    pub fn relation(&self, oid: Oid) -> Option<Named<'_>> {
        match self.object(oid)? {
            Object::Table(table) => Some(Named::Table(table)),
            Object::Sequence(sequence) => Some(Named::Sequence(sequence)),
            Object::View(view) => Some(Named::View(view)),
            _ => None,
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
    if object.is_none() {
        write_privileges(transaction, oid, None)?;
    }
    let row = object.map(encode).or((oid == Oid::PUBLIC).then(Bytes::new));
    write_row(transaction, space_of(oid), &oid_key(OBJECT_PREFIX, oid), row)
}

/// Whether a row of the catalog is an object's definition.
pub fn is_object_key(key: &[u8]) -> bool {
    key.first() == Some(&OBJECT_PREFIX)
}

fn oid_key(prefix: u8, oid: Oid) -> Vec<u8> {
    [prefix].into_iter().chain(oid.0.to_be_bytes()).collect()
}

fn oid_of(key: &[u8]) -> Oid {
    Oid(key.last_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes)))
}

fn space_of(oid: Oid) -> SpaceId {
    if oid.is_temporary() { TEMPORARY_OBJECTS } else { SpaceId::CATALOG }
}

pub fn write_row(
    transaction: &mut Transaction,
    space: SpaceId,
    key: &[u8],
    after: Option<Bytes>,
) -> Result<()> {
    let before = transaction.get_latest(space, key)?.map(|stored| stored.value);
    Ok(transaction.write(space, WriteKind::Row, key, before, after)?)
}

pub fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_extend(value, vec![FORMAT_VERSION])
        .expect("a definition is plain data, and a Vec has room")
        .into()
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
        let bytes = b"\x01\x01\x07\x06public\x01s\x08\x17\x02\x02\x02\x12\x00\x02\x01\x05\x02\x00";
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
            cache: 1,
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
