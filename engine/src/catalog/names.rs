//! Name lookup: from what a statement says to what it means, by way of the search path.
//!
//! Inside SQL that the catalog stores, names go by what they stood for when it was written: see `source`. The
//! privileges that a statement needs are gathered here too, since here it is known whose view a name is in.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;

use quire_storage::{LockMode, SpaceId, Transaction};

use super::{
    Binding, Catalog, ColumnId, Named, Namespace, Object, Oid, Routine, RoutineBody, SearchPath, Source,
    TEMPORARY, Table, View, VirtualTable,
};
use crate::access::{Extent, Need, Needs, Rights, RoleId};
use crate::error::{Error, Result, SqlState};
use crate::functions::QualifiedName;
use crate::parse::{self, StackMark, too_deep};
use crate::session::{Connection, Pace};
use crate::system::Directory;
use crate::types::{Enum, Format, FullType, Value};

/// How deeply views, domains and inlined functions may rest on one another.
const MAX_NESTED_SOURCES: usize = 100;

/// What can stand in a FROM clause. A sequence is a virtual table of one row.
#[derive(Clone, Debug)]
pub enum Relation {
    Table(Arc<Table>),
    View(Arc<View>),
    Virtual(Arc<VirtualTable>),
}

/// The tables that a statement reads, each with the strongest lock that it takes on their rows.
pub type Reads = BTreeMap<Oid, Option<LockMode>>;

/// Whose privileges count for the SQL that is being bound.
#[derive(Clone, Copy, PartialEq)]
enum Actor {
    Invoker,
    ViewOwner(RoleId),
    /// A check or a computed column, which reads its own row whoever has written it.
    Definition,
}

/// All that binding and planning may ask of a session.
pub struct Names<'a> {
    catalog: Arc<Catalog>,
    /// Absent where only stored SQL is bound.
    session: Option<(&'a Connection, &'a Transaction)>,
    pace: Option<&'a Pace<'a>>,
    /// The base of the large stack, while work is on one.
    stack: Cell<Option<StackMark>>,
    path: SearchPath,
    format: &'a Format,
    /// The stored SQL that is being bound, innermost last.
    sources: RefCell<Vec<Source>>,
    /// The functions whose bodies are being bound.
    routines: RefCell<Vec<Oid>>,
    /// What the names outside stored SQL have stood for.
    bindings: RefCell<Vec<Binding>>,
    labels: RefCell<Vec<(u32, String, i64)>>,

    needs_snapshot: Cell<bool>,
    reads: RefCell<Reads>,
    actor: Cell<Actor>,
    needs: RefCell<Needs>,
    estimates: RefCell<BTreeMap<SpaceId, u64>>,
}

impl<'a> Names<'a> {
    pub fn new(catalog: Arc<Catalog>, connection: &'a Connection, storage: &'a Transaction) -> Self {
        Names {
            session: Some((connection, storage)),
            path: connection.search_path().clone(),
            ..Names::detached(catalog, connection.settings.format())
        }
    }

    /// Names for binding a table's stored expressions outside any session.
    pub fn detached(catalog: Arc<Catalog>, format: &'a Format) -> Self {
        let (sources, routines, bindings, needs_snapshot, reads, estimates) = Default::default();
        Names {
            catalog,
            session: None,
            pace: None,
            stack: Cell::new(None),
            path: SearchPath::default(),
            format,
            labels: RefCell::default(),
            actor: Cell::new(Actor::Invoker),
            needs: RefCell::default(),
            sources,
            routines,
            bindings,
            needs_snapshot,
            reads,
            estimates,
        }
    }

    pub fn paced(self, pace: &'a Pace<'a>) -> Self {
        Names { pace: Some(pace), ..self }
    }

    /// Views and functions that nest share one stack, whose use [`Names::poll`] checks.
    pub fn on_large_stack<T>(&self, work: impl FnOnce() -> T) -> T {
        if self.stack.get().is_some() {
            return work();
        }
        parse::on_large_stack(|| {
            self.stack.set(Some(StackMark::here()));
            let output = work();
            self.stack.set(None);
            output
        })
    }

    /// Called from the loops of binding and planning, so that they can be cancelled and share their thread.
    pub fn poll(&self) -> Result<()> {
        self.stack.get().map_or(Ok(()), StackMark::check)?;
        self.pace.zip(self.session).map_or(Ok(()), |(pace, (connection, _))| pace.poll(connection))
    }

    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// Does `bind` with names meaning what they did to `source`, whose positions mean nothing to the client.
    pub fn within<T>(&self, source: &Source, bind: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.sources.borrow().len() == MAX_NESTED_SOURCES {
            return Err(too_deep());
        }
        self.sources.borrow_mut().push(source.clone());
        let outcome = self.acting(Actor::Definition, bind);
        self.sources.borrow_mut().pop();
        outcome.map_err(|mut error| {
            error.position = None;
            error
        })
    }

    /// The same for a view's query, which has its owner's privileges unless it is `security_invoker`.
    pub fn within_view<T>(&self, view: &View, bind: impl FnOnce() -> Result<T>) -> Result<T> {
        let owner = Actor::ViewOwner(self.catalog.privileges(view.oid).owner);
        self.within(&view.query, || {
            self.acting(if view.has("security_invoker") { Actor::Invoker } else { owner }, bind)
        })
    }

    fn acting<T>(&self, actor: Actor, bind: impl FnOnce() -> T) -> T {
        let outer = self.actor.replace(actor);
        let output = bind();
        self.actor.set(outer);
        output
    }

    /// The owner of the view that is being bound, if any.
    pub fn view_owner(&self) -> Option<RoleId> {
        if let Actor::ViewOwner(role) = self.actor.get() { Some(role) } else { None }
    }

    pub fn add_need(&self, need: Need) {
        self.needs.borrow_mut().add(need);
    }

    /// Notes a privilege that the SQL in hand needs on a relation.
    pub fn need(&self, object: Oid, rights: Rights, extent: Extent) {
        self.add_need(Need { role: self.view_owner(), object, rights, extent });
    }

    /// Notes that a value is read which may be a column, by its relation and its number.
    pub fn note_column(&self, origin: Option<(u32, i16)>) {
        if let Some((oid, number)) = origin.filter(|_| self.actor.get() != Actor::Definition) {
            self.need(Oid(oid.into()), Rights::SELECT, Extent::Column(ColumnId(number as u16 - 1)));
        }
    }

    /// Notes that a name has been taken for this function. It is run by the invoker, even from inside a view.
    pub fn note_call(&self, schema: Option<&str>, name: &str, routine: Oid) {
        self.note(Namespace::Function, schema, name, routine);
        self.add_need(Need { role: None, object: routine, rights: Rights::EXECUTE, extent: Extent::Whole });
    }

    /// Takes the needs that have been noted so far.
    pub fn needs(&self) -> Needs {
        self.needs.take()
    }

    /// Fails unless the session has all that has been noted so far.
    pub fn check_needs(&self) -> Result<()> {
        self.needs.borrow().check(&self.catalog, self.path.authority())
    }

    /// Stored SQL has had its schemas checked when it was written.
    pub fn check_usage(&self, schema: Option<&str>) -> Result<()> {
        self.path.check_usage(&self.catalog, schema.filter(|_| self.sources.borrow().is_empty()))
    }

    /// Whether this stored SQL is being bound already.
    pub fn is_within(&self, source: &Source) -> bool {
        self.sources.borrow().contains(source)
    }

    /// Does `bind` with names meaning what they do in a function's body.
    pub fn within_routine<T>(&self, routine: &Routine, bind: impl FnOnce() -> Result<T>) -> Result<T> {
        // Names in a string go by the search path, whatever called it. They are no part of the caller.
        let (outer, noted) = (self.sources.take(), self.bindings.take());
        self.routines.borrow_mut().push(routine.oid);
        let outcome = match &routine.body {
            RoutineBody::Return(source) => self.within(source, || self.acting(Actor::Invoker, bind)),
            RoutineBody::Text(_) => self.acting(Actor::Invoker, bind),
        };
        self.routines.borrow_mut().pop();
        (*self.sources.borrow_mut(), *self.bindings.borrow_mut()) = (outer, noted);
        outcome
    }

    /// Whether to put this function's body in place of a call would go round in a circle, or too deep.
    pub fn is_inside(&self, routine: Oid) -> bool {
        self.routines.borrow().contains(&routine) || self.routines.borrow().len() == MAX_NESTED_SOURCES
    }

    /// `sql`, which has just been bound, in the form in which it is stored.
    pub fn source(&self, sql: String) -> Source {
        Source {
            sql,
            literals: self.format.literal_style(),
            bindings: self.bindings.take(),
            labels: self.labels.take(),

            columns: Vec::new(),
        }
    }

    /// The value of an enum that a literal names or, in stored SQL, named when it was written.
    pub fn label(&self, definition: &Enum, name: &str) -> Option<Value> {
        let (oid, sources) = (definition.name.oid, self.sources.borrow());
        let mut known = sources.last().into_iter().flat_map(|source| &source.labels);
        if let Some((.., rank)) = known.find(|(own, label, _)| *own == oid && label == name) {
            return definition.ranked(*rank);
        }
        let label = definition.labels.iter().find(|label| *label.name == *name)?;
        self.labels.borrow_mut().push((oid, name.to_owned(), label.rank));
        Some(Value::Label(label.clone()))
    }

    /// Inside stored SQL, what a name stood for. Outside, `None`.
    fn recall(&self, namespace: Namespace, schema: Option<&str>, name: &str) -> Option<Vec<Binding>> {
        Some(self.sources.borrow().last()?.bound(namespace, schema, name).cloned().collect())
    }

    /// Notes what a name has been taken for.
    pub fn note(&self, namespace: Namespace, schema: Option<&str>, name: &str, oid: Oid) {
        let mut bindings = self.bindings.borrow_mut();
        let is_known = |known: &Binding| {
            (known.namespace, known.schema.as_deref(), &*known.name, known.oid)
                == (namespace, schema, name, oid)
        };
        if self.sources.borrow().is_empty() && !bindings.iter().any(is_known) {
            let columns = self
                .catalog
                .object(oid)
                .filter(|_| namespace == Namespace::Relation)
                .map_or(&[][..], Object::columns);
            let columns = columns.iter().map(|column| (column.id, column.name.clone())).collect();
            bindings.push(Binding {
                namespace,
                schema: schema.map(str::to_owned),
                name: name.to_owned(),
                oid,
                columns,
                used: Vec::new(),
            });
        }
    }

    fn search_path(&self) -> SearchPath {
        if self.sources.borrow().is_empty() {
            return self.path.clone();
        }
        // What it names is known already, and must not be lost for want of USAGE on a schema.
        SearchPath::new(Arc::default(), self.path.authority().of(RoleId::SUPERUSER))
    }

    /// Looks names up along this path, although there is no session.
    pub fn along(self, path: SearchPath) -> Self {
        Names { path, ..self }
    }

    pub fn directory(&self) -> Directory {
        let (catalog, format) = (self.catalog.clone(), self.format.clone());
        Directory { catalog, path: self.search_path(), format, database: self.database().to_owned() }
    }

    /// Notes that the statement will look at the catalog as it runs, so that must not be stale.
    pub fn note_catalog_read(&self) {
        self.needs_snapshot.set(true);
    }

    /// A type that the catalog defines, or that of a table's rows.
    pub fn user_type(&self, schema: Option<&str>, name: &str) -> Result<Option<FullType>> {
        self.check_usage(schema)?;
        let object = match self.recall(Namespace::Type, schema, name) {
            Some(bindings) => bindings.first().and_then(|binding| self.catalog.object(binding.oid)),
            None => self.search_path().find_type(&self.catalog, schema, name),
        };
        let Some(object) = object else { return Ok(None) };
        self.note(Namespace::Type, schema, name, object.oid());
        self.needs_snapshot.set(true);
        object.data_type()
    }

    /// The functions that a name may stand for, those earlier on the path first. The caller notes its choice.
    pub fn routines(&self, schema: Option<&str>, name: &str) -> Result<Vec<Arc<Routine>>> {
        self.check_usage(schema)?;
        let path = self.search_path();
        let schemas = path
            .candidates(&self.catalog, schema)
            .filter(|candidate| schema.is_some() || *candidate != TEMPORARY);
        let found: Vec<_> = match self.recall(Namespace::Function, schema, name) {
            Some(bindings) => {
                bindings.iter().filter_map(|binding| self.catalog.routine(binding.oid)).cloned().collect()
            }
            None => schemas.flat_map(|schema| self.catalog.routines_named(schema, name)).cloned().collect(),
        };
        self.needs_snapshot.set(self.needs_snapshot() || !found.is_empty());
        Ok(found)
    }

    /// What the name of a stored relation stands for, as in a `regclass`.
    pub fn named(&self, schema: Option<&str>, name: &str) -> Option<Named<'_>> {
        self.check_usage(schema).ok()?;
        let named = match self.recall(Namespace::Relation, schema, name) {
            Some(bindings) => match self.catalog.relation(bindings.first()?.oid)? {
                Named::Table(table)
                    if let Some(index) = table.indexes.iter().position(|index| index.name == name) =>
                {
                    Named::Index(table, index)
                }
                other => other,
            },
            None => self.search_path().find(&self.catalog, schema, name)?,
        };
        self.note(Namespace::Relation, schema, name, named.object_oid());
        Some(named)
    }

    /// Resolves the name of a relation that is to be read.
    pub fn relation(&self, schema: Option<&str>, name: &str) -> Result<Relation> {
        let relation = self.find(schema, name)?;
        if !matches!(&relation, Relation::Virtual(table) if !table.needs_snapshot()) {
            self.needs_snapshot.set(true);
        }
        let (oid, is_stored) = match &relation {
            Relation::Table(table) => (Some(table.oid), true),
            Relation::View(view) => (Some(view.oid), true),
            Relation::Virtual(table) => (table.guard(), false),
        };
        oid.into_iter().for_each(|oid| self.need(oid, Rights::SELECT, Extent::AnyColumn));
        oid.into_iter().filter(|_| is_stored).for_each(|oid| self.note_dependency(oid));
        Ok(relation)
    }

    /// Notes an object that DDL must leave alone until the statement's transaction ends.
    pub fn note_dependency(&self, oid: Oid) {
        self.needs_snapshot.set(true);
        self.reads.borrow_mut().entry(oid).or_default();
    }

    pub fn note_row_locks(&self, table: &Table, mode: LockMode) {
        self.need(table.oid, Rights::UPDATE, Extent::AnyColumn);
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
        let stored = |named| match named {
            Named::Table(table) => Ok(Relation::Table(table.clone())),
            Named::View(view) => Ok(Relation::View(view.clone())),
            Named::Sequence(sequence) => Ok(Relation::Virtual(Arc::new(VirtualTable::of_sequence(sequence)))),
            Named::Index(..) => {
                Err(Error::new(SqlState::WRONG_OBJECT_TYPE, format!("\"{name}\" is an index")))
            }
        };
        if let Some(binding) = self.recall(Namespace::Relation, schema, name).and_then(|mut all| all.pop()) {
            let named = self.catalog.relation(binding.oid).ok_or_else(|| undefined_relation(schema, name))?;
            return match binding.recall(named) {
                Some(Object::Table(table)) => Ok(Relation::Table(table)),
                Some(Object::View(view)) => Ok(Relation::View(view)),
                _ => stored(named),
            };
        }
        self.check_usage(schema)?;
        // What a stored definition has not bound is built in, whatever its reader has put ahead of that.
        let is_stored = !self.sources.borrow().is_empty();
        for candidate in self.search_path().candidates(&self.catalog, schema) {
            if let Some(named) = self.catalog.named(candidate, name).filter(|_| !is_stored) {
                self.note(Namespace::Relation, schema, name, named.object_oid());
                return stored(named);
            } else if let Some((connection, _)) = self.session
                && let Some(table) = VirtualTable::find(connection.engine.host(), candidate, name)?
            {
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
        self.session.map_or("", |(connection, _)| &connection.database.name)
    }

    pub fn estimate_rows(&self, table: &Table) -> u64 {
        *self
            .estimates
            .borrow_mut()
            .entry(table.space)
            .or_insert_with(|| self.session.map_or(0, |(_, storage)| storage.estimate_rows(table.space)))
    }

    /// The session that the statement is planned for.
    pub fn session(&self) -> Option<(&'a Connection, &'a Transaction)> {
        self.session
    }

    /// The sizes that have been asked for so far.
    pub fn estimates(&self) -> Vec<(SpaceId, u64)> {
        self.estimates.borrow().iter().map(|(space, rows)| (*space, *rows)).collect()
    }

    pub fn format(&self) -> &Format {
        self.format
    }

    /// The settings under which literals are read.
    pub fn literal_format(&self) -> Cow<'_, Format> {
        match self.sources.borrow().last() {
            Some(source) => Cow::Owned(self.format.with_literal_style(&source.literals)),
            None => Cow::Borrowed(self.format),
        }
    }
}

pub fn undefined_relation(schema: Option<&str>, name: &str) -> Error {
    let name = schema.map_or_else(|| name.to_owned(), |schema| format!("{schema}.{name}"));
    Error::new(SqlState::UNDEFINED_TABLE, format!("relation \"{name}\" does not exist"))
}
