//! What is said about objects of every kind: what each depends on, and its comment.
//!
//! pg_dump orders its output by the dependencies, so each that a restore needs must be here.

use super::classes;
use super::constraints::{self, Constraint};
use super::directory::number;
use super::{Class, Directory, Row, deparse, row};
use crate::catalog::{Column, Namespace, Object, Oid, RoutineBody, Source};
use crate::types::{FullType, Type};

// The OIDs of the relations that list each kind of object.
const PG_TYPE: u32 = 1247;
const PG_PROC: u32 = 1255;
const PG_CLASS: u32 = 1259;
const PG_ATTRDEF: u32 = 2604;
const PG_CONSTRAINT: u32 = 2606;
const PG_NAMESPACE: u32 = 2615;
const PG_REWRITE: u32 = 2618;

// What dropping the other object does: is refused, takes this one along, or is the only way to drop this one.
const NORMAL: &str = "n";
const AUTOMATIC: &str = "a";
const INTERNAL: &str = "i";

/// The relation that lists an object, its OID, and the number of a column or else 0.
type Address = (u32, Oid, i32);

fn address(object: &Object) -> Address {
    let catalog = match object {
        Object::Table(_) | Object::Sequence(_) | Object::View(_) => PG_CLASS,
        Object::Schema(_) => PG_NAMESPACE,
        Object::Type(_) => PG_TYPE,
        Object::Function(_) => PG_PROC,
    };
    (catalog, object.oid(), 0)
}

fn type_address(oid: u32) -> Address {
    (PG_TYPE, Oid(oid.into()), 0)
}

#[derive(Default)]
struct Dependencies(Vec<(Address, Address, &'static str)>);

impl Dependencies {
    fn add(&mut self, dependent: Address, kind: &'static str, on: Address) {
        self.0.push((dependent, on, kind));
    }

    fn on_type(&mut self, dependent: Address, ty: FullType) {
        if Type::from_oid(ty.oid()).is_none() {
            self.add(dependent, NORMAL, type_address(ty.oid()));
        }
    }

    /// On the whole relation, if no column is given.
    fn on_columns(
        &mut self,
        dependent: Address,
        kind: &'static str,
        class: Oid,
        numbers: impl Iterator<Item = i32>,
    ) {
        let before = self.0.len();
        numbers.for_each(|number| self.add(dependent, kind, (PG_CLASS, class, number)));
        if self.0.len() == before {
            self.add(dependent, kind, (PG_CLASS, class, 0));
        }
    }

    fn on_source(&mut self, directory: &Directory, dependent: Address, source: &Source) {
        for binding in &source.bindings {
            match (binding.namespace, directory.catalog.object(binding.oid).and_then(Object::type_oids)) {
                (Namespace::Relation, _) => {
                    self.on_columns(dependent, NORMAL, binding.oid, binding.used.iter().copied().map(number))
                }
                (Namespace::Function, _) => self.add(dependent, NORMAL, (PG_PROC, binding.oid, 0)),
                (Namespace::Type, oids) => {
                    oids.into_iter().for_each(|(oid, _)| self.add(dependent, NORMAL, type_address(oid)))
                }
            }
        }
    }

    fn of_object(&mut self, directory: &Directory, object: &Object) {
        let own = address(object);
        if let (Some(schema), _) = object.address() {
            self.add(own, NORMAL, (PG_NAMESPACE, directory.schema_oid(schema), 0));
        }
        if let Some((ty, array)) = object.type_oids() {
            self.add(type_address(array), INTERNAL, type_address(ty));
            if own.0 == PG_CLASS {
                self.add(type_address(ty), INTERNAL, own);
            }
        }
        match object {
            Object::View(view) => {
                let rule = (PG_REWRITE, view.oid, 0);
                self.add(rule, INTERNAL, own);
                self.on_source(directory, rule, &view.query);
                deparse::grouping_keys(directory, view)
                    .into_iter()
                    .for_each(|key| self.add(rule, NORMAL, (PG_CONSTRAINT, key, 0)));
            }
            Object::Type(ty) if let Some(domain) = &ty.domain => {
                self.on_type(own, domain.base);
                domain.default.iter().for_each(|source| self.on_source(directory, own, source));
            }
            Object::Function(routine) => {
                self.on_type(own, routine.result);
                for argument in &routine.arguments {
                    self.on_type(own, argument.data_type);
                    argument.default.iter().for_each(|source| self.on_source(directory, own, source));
                }
                if let RoutineBody::Return(source) = &routine.body {
                    self.on_source(directory, own, source);
                }
            }
            _ => {}
        }
    }

    fn of_class(&mut self, directory: &Directory, class: Class) {
        let own = (PG_CLASS, class.oid(), 0);
        match class {
            Class::Index(_, index) if index.is_constraint() => {
                return self.add(own, INTERNAL, (PG_CONSTRAINT, index.constraint_oid, 0));
            }
            Class::Index(table, index) => {
                let ids = index
                    .positions()
                    .filter_map(|position| table.columns.get(position))
                    .map(|column| column.id);
                let ids = ids.chain(index.sources().flat_map(|source| source.columns.iter().copied()));
                self.on_columns(own, AUTOMATIC, table.oid, ids.map(number));
                return index.sources().for_each(|source| self.on_source(directory, own, source));
            }
            Class::Sequence(sequence) if let Some((table, column)) = sequence.owner => {
                let kind = if classes::is_identity(directory, sequence) { INTERNAL } else { AUTOMATIC };
                self.add(own, kind, (PG_CLASS, table, number(column)));
            }
            Class::Composite(ty) => self.add(own, INTERNAL, type_address(ty.name.oid)),
            _ => {}
        }
        class
            .columns()
            .iter()
            .for_each(|column| self.on_type((PG_CLASS, class.oid(), number(column.id)), column.data_type));
    }

    fn of_constraint(&mut self, directory: &Directory, constraint: Constraint) {
        let own = (PG_CONSTRAINT, constraint.oid(), 0);
        let numbers = |columns: Vec<&Column>| {
            columns.iter().map(|column| number(column.id)).collect::<Vec<_>>().into_iter()
        };
        if let Some(table) = constraint.table() {
            self.on_columns(own, AUTOMATIC, table.oid, numbers(constraint.columns()));
        }
        match constraint {
            Constraint::Key(..) => {}
            Constraint::Check(_, check) => self.on_source(directory, own, &check.condition),
            Constraint::Domain(ty, check) => {
                self.add(own, AUTOMATIC, type_address(ty.name.oid));
                self.on_source(directory, own, &check.condition);
            }
            Constraint::Foreign(_, _, parent) => {
                self.on_columns(own, NORMAL, parent.oid, numbers(constraint.parent_columns()));
                constraint
                    .index()
                    .into_iter()
                    .for_each(|index| self.add(own, NORMAL, (PG_CLASS, index.oid, 0)));
            }
        }
    }
}

pub fn pg_depend(directory: &Directory) -> Vec<Row> {
    let mut all = Dependencies::default();
    directory.catalog.objects().for_each(|object| all.of_object(directory, object));
    directory.stored_classes().for_each(|class| all.of_class(directory, class));
    constraints::all(directory).for_each(|constraint| all.of_constraint(directory, constraint));
    for (oid, class, column) in classes::defaults(directory) {
        let own = (PG_ATTRDEF, Oid(oid.into()), 0);
        all.add(
            own,
            if column.is_computed() { INTERNAL } else { AUTOMATIC },
            (PG_CLASS, class, number(column.id)),
        );
        column.default.iter().for_each(|source| all.on_source(directory, own, source));
    }
    all.0.sort_unstable();
    all.0.dedup();
    let describe = |(own, on, kind): (Address, Address, &str)| {
        row! { classid: own.0, objid: own.1, objsubid: own.2, refclassid: on.0, refobjid: on.1, refobjsubid: on.2, deptype: kind }
    };
    all.0.into_iter().map(describe).collect()
}

/// The comments on an object, its columns and its indexes.
fn comments_within(object: &Object) -> impl Iterator<Item = (Address, &String)> {
    let (own, indexes) = match object {
        Object::Table(table) => (&table.comment, &table.indexes[..]),
        Object::Sequence(sequence) => (&sequence.comment, &[][..]),
        Object::View(view) => (&view.comment, &[][..]),
        Object::Schema(schema) => (&schema.comment, &[][..]),
        Object::Type(ty) => (&ty.comment, &[][..]),
        Object::Function(routine) => (&routine.comment, &[][..]),
    };
    let columns =
        object.columns().iter().map(|column| ((PG_CLASS, object.oid(), number(column.id)), &column.comment));
    let indexes = indexes.iter().map(|index| ((PG_CLASS, index.oid, 0), &index.comment));
    let all = [(address(object), own)].into_iter().chain(columns).chain(indexes);
    all.filter_map(|(address, comment)| Some((address, comment.as_ref()?)))
}

fn comments(directory: &Directory) -> impl Iterator<Item = (Address, &String)> {
    let on_constraints =
        constraints::all(directory).filter_map(|own| Some(((PG_CONSTRAINT, own.oid(), 0), own.comment()?)));
    directory.catalog.objects().flat_map(comments_within).chain(on_constraints)
}

/// The comment on an object, or on its column if that is not 0.
pub fn comment(directory: &Directory, catalog: Option<u32>, oid: Oid, column: i64) -> Option<&String> {
    let is_wanted = |(own, _): &(Address, _)| {
        catalog.is_none_or(|catalog| catalog == own.0) && own.1 == oid && i64::from(own.2) == column
    };
    let found = match directory.catalog.object(oid) {
        Some(object) => comments_within(object).find(is_wanted),
        None => comments(directory).find(is_wanted),
    };
    found.map(|(_, comment)| comment)
}

pub fn pg_description(directory: &Directory) -> Vec<Row> {
    comments(directory)
        .map(|(own, comment)| row! { classoid: own.0, objoid: own.1, objsubid: own.2, description: comment })
        .collect()
}
