//! The definition of a table: its columns, indexes and constraints. It is stored as `definition` says.

use std::collections::BTreeMap;

use quire_storage::SpaceId;
use serde::{Deserialize, Serialize};

use super::{Oid, Source};
use crate::error::Result;
use crate::types::key::Order;
use crate::types::{FullType, Type, TypeName, Value};

/// Identifies a column within its table, and is its slot in a stored row. It is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ColumnId(pub u16);

/// What `WITH (...)` and `SET (...)` have given, by lower-case name.
pub type Options = BTreeMap<String, String>;

/// A table, with its indexes and constraints.
///
/// A `usize` refers to a column by its position in `columns`, which is also its position in a decoded row.
/// Dropping a column renumbers them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Table {
    pub oid: Oid,
    pub schema: String,
    pub name: String,
    /// Those of its row type, and of arrays of that.
    pub type_oids: (u32, u32),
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
    pub on_commit: OnCommit,
    pub options: Options,
    pub comment: Option<String>,
}

/// What becomes of a temporary table when a transaction commits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum OnCommit {
    #[default]
    PreserveRows,
    DeleteRows,
    Drop,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub id: ColumnId,
    pub name: String,
    pub data_type: FullType,
    pub not_null: bool,
    /// The DEFAULT expression, or the one by which `generated` gives the column its values.
    pub default: Option<Source>,
    pub generated: Option<Generated>,
    /// The value of this column in rows that are older than it.
    pub missing: Value,
    /// Only remembered: all that are allowed sort by bytes.
    pub collation: Option<String>,
    pub options: Options,
    pub comment: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Generated {
    /// An identity column. Its default draws on a sequence that it owns.
    Always,
    /// One that also takes values which are given.
    ByDefault,
    /// It is computed from the row's other columns at every write.
    Stored,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Index {
    pub oid: Oid,
    pub name: String,
    pub kind: IndexKind,
    pub space: SpaceId,
    pub columns: Vec<IndexColumn>,
    /// The keys that are not columns: see [`IndexColumn::expression`].
    pub expressions: Vec<(Source, FullType)>,
    /// Only rows for which this is true have entries.
    pub predicate: Option<Source>,
    /// Set by NULLS NOT DISTINCT.
    pub nulls_conflict: bool,
    pub deferral: Deferral,
    /// These three are only remembered: INCLUDE, USING hash, and operator classes by the number of their key.
    pub included: Vec<usize>,
    pub is_hash: bool,
    pub operator_classes: BTreeMap<usize, String>,
    pub options: Options,
    pub comment: Option<String>,
    /// Of the constraint that it serves, if `kind` says that there is one.
    pub constraint_oid: Oid,
    pub constraint_comment: Option<String>,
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
    /// A column's position, or one that no column has and that stands for an expression.
    pub position: usize,
    pub descending: bool,
    pub nulls_first: bool,
}

/// When a constraint is checked, unless SET CONSTRAINTS says otherwise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Deferral {
    #[default]
    NotDeferrable,
    InitiallyImmediate,
    InitiallyDeferred,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Check {
    pub oid: Oid,
    pub name: String,
    pub condition: Source,
    /// Unset by NOT VALID.
    pub is_valid: bool,
    pub comment: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ForeignKey {
    /// Rises in order of creation.
    pub oid: Oid,
    pub name: String,
    pub columns: Vec<usize>,
    pub parent: Oid,
    /// Pairs with `columns`. These are ids, so that the parent may drop other columns on its own.
    pub parent_columns: Vec<ColumnId>,
    pub match_full: bool,
    pub on_delete: Action,
    /// The columns that ON DELETE SET NULL or SET DEFAULT lists, if it lists any.
    pub cleared: Vec<usize>,
    pub on_update: Action,
    pub deferral: Deferral,
    pub is_valid: bool,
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

impl Column {
    pub fn new(id: ColumnId, name: String, data_type: FullType) -> Column {
        let (default, generated, collation, options, comment) = Default::default();
        Column {
            id,
            name,
            data_type,
            not_null: false,
            default,
            generated,
            missing: Value::Null,
            collation,
            options,
            comment,
        }
    }

    pub fn is_identity(&self) -> bool {
        matches!(self.generated, Some(Generated::Always | Generated::ByDefault))
    }

    pub fn is_computed(&self) -> bool {
        self.generated == Some(Generated::Stored)
    }
}

pub(super) fn row_type(
    schema: &str,
    name: &str,
    (oid, array_oid): (u32, u32),
    columns: &[Column],
) -> Result<Type> {
    let fields = columns.iter().map(|column| (column.name.clone(), column.data_type)).collect();
    Type::composite(TypeName { oid, array_oid, schema: schema.to_owned(), name: name.to_owned() }, fields)
}

impl Table {
    /// A table without columns, and as yet without the OIDs of its type.
    pub fn new(oid: Oid, schema: String, name: String, space: SpaceId) -> Table {
        let (type_oids, columns, indexes, checks, foreign_keys, on_commit, options, comment) =
            Default::default();
        let (lineage, next_column_id) = (space, ColumnId(0));
        Table {
            oid,
            schema,
            name,
            type_oids,
            space,
            lineage,
            columns,
            next_column_id,
            indexes,
            checks,
            foreign_keys,
            on_commit,
            options,
            comment,
        }
    }

    /// Leads to the rows that have changed their key. Ids have 32 bits, so no other space has this one.
    pub fn forwarding_space(&self) -> SpaceId {
        SpaceId(self.space.0 | 1 << 32)
    }

    pub fn row_type(&self) -> Result<Type> {
        row_type(&self.schema, &self.name, self.type_oids, &self.columns)
    }

    /// The position of the column with this name.
    pub fn column_position(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column.name == name)
    }

    pub fn position_of(&self, id: ColumnId) -> Option<usize> {
        self.columns.binary_search_by_key(&id, |column| column.id).ok()
    }

    /// The key by which the rows are stored: see [`Index::is_primary`].
    pub fn primary_key(&self) -> Option<&Index> {
        self.indexes.iter().find(|index| index.is_primary())
    }

    /// The primary key, even if it is deferrable.
    pub fn declared_primary_key(&self) -> Option<&Index> {
        self.indexes.iter().find(|index| index.kind == IndexKind::PrimaryKey)
    }

    /// The indexes that have entries of their own.
    pub fn secondary_indexes(&self) -> impl Iterator<Item = &Index> {
        self.indexes.iter().filter(|index| !index.is_primary())
    }

    /// The first unique index on exactly these columns, in any order: what a foreign key can refer to.
    pub fn unique_index_on(&self, columns: &[ColumnId]) -> Option<&Index> {
        self.indexes.iter().find(|index| index.is_unique() && self.is_on(index, columns))
    }

    /// Whether an index is on exactly these columns of every row.
    pub fn is_on(&self, index: &Index, columns: &[ColumnId]) -> bool {
        let indexed = || index.positions().map(|position| self.columns[position].id);
        index.is_plain()
            && index.columns.len() == columns.len()
            && columns.iter().all(|wanted| indexed().any(|id| id == *wanted))
    }

    /// The name, the OID and the timing of each constraint.
    pub fn constraints(&self) -> impl Iterator<Item = (&str, Oid, Deferral)> {
        let keys = self.indexes.iter().filter(|index| index.is_constraint());
        keys.map(|key| (key.name.as_str(), key.constraint_oid, key.deferral))
            .chain(self.checks.iter().map(|check| (check.name.as_str(), check.oid, Deferral::NotDeferrable)))
            .chain(self.foreign_keys.iter().map(|key| (key.name.as_str(), key.oid, key.deferral)))
    }

    pub fn has_constraint(&self, name: &str) -> bool {
        self.constraints().any(|(known, ..)| known == name)
    }
}

impl Index {
    /// An index on plain columns, with no option.
    pub fn new(oid: Oid, name: String, kind: IndexKind, space: SpaceId, columns: Vec<IndexColumn>) -> Index {
        let (
            expressions,
            predicate,
            deferral,
            included,
            operator_classes,
            options,
            comment,
            constraint_comment,
        ) = Default::default();
        let (nulls_conflict, is_hash, constraint_oid) = (false, false, oid);
        Index {
            oid,
            name,
            kind,
            space,
            columns,
            expressions,
            predicate,
            nulls_conflict,
            deferral,
            included,
            is_hash,
            operator_classes,
            options,
            comment,
            constraint_oid,
            constraint_comment,
        }
    }

    /// Whether it is the key by which the rows are stored. A deferrable primary key cannot be.
    pub fn is_primary(&self) -> bool {
        self.kind == IndexKind::PrimaryKey && !self.is_deferrable()
    }

    /// Whether no two of its entries are ever equal. Those of a deferrable key may be, for a while.
    pub fn is_unique(&self) -> bool {
        self.kind != IndexKind::Plain && !self.is_deferrable()
    }

    pub fn is_deferrable(&self) -> bool {
        self.deferral != Deferral::NotDeferrable
    }

    /// Whether it has an entry for every row, and only columns as keys.
    pub fn is_plain(&self) -> bool {
        self.expressions.is_empty() && self.predicate.is_none()
    }

    pub fn is_constraint(&self) -> bool {
        matches!(self.kind, IndexKind::PrimaryKey | IndexKind::UniqueConstraint)
    }

    /// Each key's [`IndexColumn::position`].
    pub fn positions(&self) -> impl Iterator<Item = usize> + Clone {
        self.columns.iter().map(|column| column.position)
    }

    /// Its expressions, and then its predicate.
    pub fn sources(&self) -> impl Iterator<Item = &Source> {
        self.expressions.iter().map(|(source, _)| source).chain(&self.predicate)
    }
}

impl IndexColumn {
    /// The position that stands for an index's first expression.
    pub const FIRST_EXPRESSION: usize = 1 << 30;

    pub fn ascending(position: usize) -> IndexColumn {
        IndexColumn { position, descending: false, nulls_first: false }
    }

    /// Which of [`Index::expressions`] it is, unless it is a column.
    pub fn expression(self) -> Option<usize> {
        self.position.checked_sub(Self::FIRST_EXPRESSION)
    }

    pub fn order(self) -> Order {
        Order { descending: self.descending, nulls_first: self.nulls_first }
    }
}
