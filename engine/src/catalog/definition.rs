//! The definitions of tables and sequences, as they are stored.
//!
//! These types are serialised with postcard, which writes fields in order and without names. Any change to
//! their fields or to the order of their variants is a change of the catalog's format version.

use std::sync::Arc;

use quire_storage::SpaceId;
use serde::{Deserialize, Serialize};

use crate::functions::QualifiedName;
use crate::types::key::Order;
use crate::types::{FullType, Type, Value};

/// Identifies a table or a sequence within its database. It survives renames and is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Oid(pub u64);

/// Identifies a column within its table, and is its slot in a stored row. It is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ColumnId(pub u16);

/// What one row of the catalog holds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Object {
    Table(Arc<Table>),
    Sequence(Arc<Sequence>),
}

/// A table, with its indexes and constraints.
///
/// Everything but `ForeignKey::parent_columns` refers to a column by its position in `columns`, which is also
/// its position in a decoded row. Dropping a column renumbers them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Table {
    pub oid: Oid,
    pub schema: String,
    pub name: String,
    /// Where the rows are, in the order of the primary key or else of their row ids.
    pub space: SpaceId,
    /// Another after TRUNCATE or a rewrite, but not when a change of primary key moves the same rows.
    pub lineage: SpaceId,
    /// In ascending order of id. Dropped columns are absent.
    pub columns: Vec<Column>,
    pub next_column_id: ColumnId,
    /// In order of creation. The primary key is among them, and its space is the table's.
    pub indexes: Vec<Index>,
    /// In order of name, which is the order they are checked in.
    pub checks: Vec<Check>,
    pub foreign_keys: Vec<ForeignKey>,
    pub comment: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub id: ColumnId,
    pub name: String,
    pub data_type: FullType,
    pub not_null: bool,
    /// The DEFAULT expression, as SQL.
    pub default: Option<String>,
    /// The value of this column in rows that are older than it.
    pub missing: Value,
    pub comment: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Index {
    pub name: String,
    pub kind: IndexKind,
    pub space: SpaceId,
    pub columns: Vec<IndexColumn>,
    pub comment: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IndexKind {
    PrimaryKey,
    UniqueConstraint,
    /// Made by CREATE UNIQUE INDEX, so DROP INDEX removes it and DROP CONSTRAINT does not.
    Unique,
    Plain,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexColumn {
    pub position: usize,
    pub descending: bool,
    pub nulls_first: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Check {
    pub name: String,
    /// The condition, as SQL.
    pub condition: String,
    /// The zone in which its literals were written, so that it means the same to every session.
    pub time_zone: String,
    pub comment: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ForeignKey {
    /// Survives renames, and rises in order of creation.
    pub id: u64,
    pub name: String,
    pub columns: Vec<usize>,
    pub parent: Oid,
    /// Pairs with `columns`. These are ids, so that the parent may drop other columns on its own.
    pub parent_columns: Vec<ColumnId>,
    pub match_full: bool,
    pub on_delete: Action,
    pub on_update: Action,
    pub comment: Option<String>,
}

/// What happens to the rows that refer to a key when that key goes away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(clippy::enum_variant_names, reason = "NO ACTION is SQL's name for it")]
pub enum Action {
    NoAction,
    Restrict,
    Cascade,
    SetNull,
    SetDefault,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sequence {
    pub oid: Oid,
    pub schema: String,
    pub name: String,
    /// Names the counter in storage, which is not transactional. DDL that moves the sequence starts another
    /// counter, so a rollback returns to this one untouched.
    pub counter: u64,
    pub data_type: Type,
    pub start: i64,
    pub increment: i64,
    pub min: i64,
    pub max: i64,
    pub cycle: bool,
    pub owner: Option<(Oid, ColumnId)>,
    pub comment: Option<String>,
}

impl Object {
    pub fn oid(&self) -> Oid {
        match self {
            Object::Table(table) => table.oid,
            Object::Sequence(sequence) => sequence.oid,
        }
    }
}

impl Column {
    pub fn new(id: ColumnId, name: String, data_type: FullType) -> Column {
        Column { id, name, data_type, not_null: false, default: None, missing: Value::Null, comment: None }
    }
}

impl Table {
    /// A table without columns.
    pub fn new(oid: Oid, schema: String, name: String, space: SpaceId) -> Table {
        Table {
            oid,
            schema,
            name,
            space,
            lineage: space,
            columns: Vec::new(),
            next_column_id: ColumnId(0),
            indexes: Vec::new(),
            checks: Vec::new(),
            foreign_keys: Vec::new(),
            comment: None,
        }
    }

    /// Leads to the rows that have changed their key. Ids have 32 bits, so no other space has this one.
    pub fn forwarding_space(&self) -> SpaceId {
        SpaceId(self.space.0 | 1 << 32)
    }

    /// The position of the column with this name.
    pub fn column_position(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column.name == name)
    }

    pub fn position_of(&self, id: ColumnId) -> Option<usize> {
        self.columns.binary_search_by_key(&id, |column| column.id).ok()
    }

    pub fn primary_key(&self) -> Option<&Index> {
        self.indexes.iter().find(|index| index.is_primary())
    }

    /// The indexes that have entries of their own.
    pub fn secondary_indexes(&self) -> impl Iterator<Item = &Index> {
        self.indexes.iter().filter(|index| !index.is_primary())
    }

    /// The first unique index on exactly these columns, in any order: what a foreign key can refer to.
    pub fn unique_index_on(&self, columns: &[ColumnId]) -> Option<&Index> {
        self.indexes.iter().find(|index| {
            let indexed = || index.positions().map(|position| self.columns[position].id);
            index.is_unique()
                && index.columns.len() == columns.len()
                && columns.iter().all(|wanted| indexed().any(|id| id == *wanted))
        })
    }

    pub fn constraint_names(&self) -> impl Iterator<Item = &str> {
        let keys = self.indexes.iter().filter(|index| index.is_constraint()).map(|index| index.name.as_str());
        let checks = self.checks.iter().map(|check| check.name.as_str());
        keys.chain(checks).chain(self.foreign_keys.iter().map(|key| key.name.as_str()))
    }
}

impl Index {
    pub fn is_primary(&self) -> bool {
        self.kind == IndexKind::PrimaryKey
    }

    pub fn is_unique(&self) -> bool {
        self.kind != IndexKind::Plain
    }

    pub fn is_constraint(&self) -> bool {
        matches!(self.kind, IndexKind::PrimaryKey | IndexKind::UniqueConstraint)
    }

    pub fn positions(&self) -> impl Iterator<Item = usize> + Clone {
        self.columns.iter().map(|column| column.position)
    }
}

impl IndexColumn {
    pub fn order(self) -> Order {
        Order { descending: self.descending, nulls_first: self.nulls_first }
    }
}

impl Sequence {
    pub fn full_name(&self) -> QualifiedName {
        QualifiedName { schema: Some(self.schema.clone()), name: self.name.clone() }
    }

    /// What storage needs to advance the counter.
    pub fn counter(&self) -> quire_storage::Sequence {
        let Sequence { counter: id, start, increment, min, max, cycle, .. } = *self;
        quire_storage::Sequence { id, start, increment, min, max, cycle }
    }
}
