//! Name lookup: from what a statement says to what it means, by way of the search path.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;

use quire_storage::{LockMode, SpaceId, Transaction};

use super::{Catalog, Named, Oid, Table, VirtualTable};
use crate::error::{Error, Result, SqlState};
use crate::functions::QualifiedName;
use crate::session::Connection;
use crate::types::Format;

/// The only schema that can hold stored objects.
const PUBLIC: &str = "public";
/// The schemas that hold only virtual tables and functions.
const SYSTEM_SCHEMAS: [&str; 3] = ["pg_catalog", "information_schema", "quire"];

/// What can stand in a FROM clause. A sequence is a virtual table of one row.
#[derive(Clone, Debug)]
pub enum Relation {
    Table(Arc<Table>),
    Virtual(Arc<VirtualTable>),
}

/// The tables that a statement reads, each with the strongest lock that it takes on their rows.
pub type Reads = BTreeMap<Oid, Option<LockMode>>;

/// All that binding and planning may ask of a session.
pub struct Names<'a> {
    catalog: Arc<Catalog>,
    connection: &'a Connection,
    storage: &'a Transaction,
    format: &'a Format,
    needs_snapshot: Cell<bool>,
    reads: RefCell<Reads>,
    estimates: RefCell<BTreeMap<SpaceId, u64>>,
}

impl<'a> Names<'a> {
    pub fn new(catalog: Arc<Catalog>, connection: &'a Connection, storage: &'a Transaction) -> Self {
        let format = connection.settings.format();
        Names {
            catalog,
            connection,
            storage,
            format,
            needs_snapshot: Cell::new(false),
            reads: RefCell::default(),
            estimates: RefCell::default(),
        }
    }

    /// The same names, for SQL that was written under other settings.
    pub fn with_format<'b>(&'b self, format: &'b Format) -> Names<'b> {
        Names { format, ..Names::new(self.catalog.clone(), self.connection, self.storage) }
    }

    /// Resolves the name of a relation that is to be read.
    pub fn relation(&self, schema: Option<&str>, name: &str) -> Result<Relation> {
        let relation = self.find(schema, name)?;
        if !matches!(&relation, Relation::Virtual(table) if !table.needs_snapshot()) {
            self.needs_snapshot.set(true);
        }
        if let Relation::Table(table) = &relation {
            self.reads.borrow_mut().entry(table.oid).or_default();
        }
        Ok(relation)
    }

    pub fn note_row_locks(&self, table: &Table, mode: LockMode) {
        self.reads
            .borrow_mut()
            .entry(table.oid)
            .and_modify(|strongest| *strongest = (*strongest).max(Some(mode)));
    }

    /// The tables that have been resolved so far, to be read.
    pub fn reads(&self) -> Reads {
        self.reads.borrow().clone()
    }

    /// Resolves a name, with no intent to read what it names.
    pub fn find(&self, schema: Option<&str>, name: &str) -> Result<Relation> {
        for candidate in self.connection.search_path().candidates(schema) {
            let found = match self.catalog.named(candidate, name) {
                Some(Named::Table(table)) => return Ok(Relation::Table(table.clone())),
                Some(Named::Sequence(sequence)) => Some(VirtualTable::of_sequence(sequence)),
                Some(Named::Index(..)) => {
                    return Err(Error::new(SqlState::WRONG_OBJECT_TYPE, format!("\"{name}\" is an index")));
                }
                None => VirtualTable::find(self.connection.engine.host(), candidate, name)?,
            };
            if let Some(table) = found {
                return Ok(Relation::Virtual(Arc::new(table)));
            }
        }
        Err(undefined_relation(schema, name))
    }

    /// A table as its writers must know it, with the indexes that the snapshot is too old to read.
    pub fn with_all_indexes(&self, table: Arc<Table>) -> Arc<Table> {
        self.catalog.unabridged.get(&table.oid).cloned().unwrap_or(table)
    }

    /// Whether anything resolved so far can be read only through a snapshot.
    pub fn needs_snapshot(&self) -> bool {
        self.needs_snapshot.get()
    }

    /// Splits a name as it was written. A third part can only be this database's name.
    pub fn qualify(&self, parts: &[&str]) -> Result<QualifiedName> {
        let (schema, name) = match parts {
            [name] => (None, name),
            [schema, name] => (Some(schema), name),
            [database, schema, name] if *database == self.database() => (Some(schema), name),
            [_, _, _] => {
                let message =
                    format!("cross-database references are not implemented: \"{}\"", parts.join("."));
                return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message));
            }
            _ => {
                let message = format!("improper qualified name (too many dotted names): {}", parts.join("."));
                return Err(Error::syntax(message));
            }
        };
        Ok(QualifiedName { schema: schema.map(|schema| schema.to_string()), name: name.to_string() })
    }

    pub fn database(&self) -> &str {
        &self.connection.database.name
    }

    pub fn estimate_rows(&self, table: &Table) -> u64 {
        *self
            .estimates
            .borrow_mut()
            .entry(table.space)
            .or_insert_with(|| self.storage.latest().estimate_rows(table.space))
    }

    /// The session that the statement is planned for.
    pub fn session(&self) -> Option<(&'a Connection, &'a Transaction)> {
        Some((self.connection, self.storage))
    }

    /// The sizes that have been asked for so far.
    pub fn estimates(&self) -> Vec<(SpaceId, u64)> {
        self.estimates.borrow().iter().map(|(space, rows)| (*space, *rows)).collect()
    }

    /// The settings under which literals are read.
    pub fn format(&self) -> &Format {
        self.format
    }
}

/// The schemas in which an unqualified name is looked for. Some may not exist.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SearchPath(Arc<[String]>);

impl SearchPath {
    pub fn new(schemas: Vec<String>) -> SearchPath {
        SearchPath(schemas.into())
    }

    /// The schemas to try for a name, in order. `pg_catalog` comes first unless the path places it.
    pub fn candidates<'a>(&'a self, schema: Option<&'a str>) -> impl Iterator<Item = &'a str> {
        let implicit = (!self.0.iter().any(|listed| listed == "pg_catalog")).then_some("pg_catalog");
        let listed = if schema.is_some() { &[] } else { &self.0[..] };
        schema.or(implicit).into_iter().chain(listed.iter().map(String::as_str))
    }

    pub fn find<'c>(&self, catalog: &'c Catalog, schema: Option<&str>, name: &str) -> Option<Named<'c>> {
        self.candidates(schema).find_map(|schema| catalog.named(schema, name))
    }

    /// The first schema on the path that exists.
    pub fn current_schema(&self) -> Option<&str> {
        self.0.iter().map(String::as_str).find(|schema| Self::check_schema(schema).is_ok())
    }

    pub fn check_schema(schema: &str) -> Result<()> {
        if schema == PUBLIC || SYSTEM_SCHEMAS.contains(&schema) {
            return Ok(());
        }
        Err(Error::new(SqlState::INVALID_SCHEMA_NAME, format!("schema \"{schema}\" does not exist")))
    }

    /// The schema in which to create an object of this name.
    pub fn creation_schema(&self, schema: Option<&str>, name: &str) -> Result<String> {
        let schema = schema.or(self.current_schema()).ok_or_else(|| {
            Error::new(SqlState::INVALID_SCHEMA_NAME, "no schema has been selected to create in")
        })?;
        if schema == "pg_temp" {
            return Err(Error::unsupported("a temporary relation"));
        }
        Self::check_schema(schema)?;
        if schema != PUBLIC {
            let message = format!("permission denied to create \"{schema}.{name}\"");
            return Err(Error::new(SqlState::INSUFFICIENT_PRIVILEGE, message)
                .with_detail("System catalog modifications are currently disallowed."));
        }
        Ok(schema.to_owned())
    }
}

pub fn undefined_relation(schema: Option<&str>, name: &str) -> Error {
    let name = schema.map_or_else(|| name.to_owned(), |schema| format!("{schema}.{name}"));
    Error::new(SqlState::UNDEFINED_TABLE, format!("relation \"{name}\" does not exist"))
}
