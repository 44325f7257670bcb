//! What else must go when an object is dropped: foreign keys that refer to it, and defaults that draw on it.
//!
//! Dependencies are not stored. They are read off the definitions once the object is locked, when no more
//! can come.

use std::sync::Arc;

use super::{expression, lookup};
use crate::catalog::{Catalog, ColumnId, ForeignKey, Object, Oid, Sequence, Table};
use crate::context::Context;
use crate::error::{Error, Notice, Result, SqlState};
use crate::functions::quote_identifier;

pub struct Dependency {
    /// The table that has the dependent part.
    pub table: Oid,
    part: Part,
    /// How messages name the part, and what it depends on.
    description: String,
    on: String,
}

enum Part {
    ForeignKey(u64),
    /// A column's default, unless it has been replaced by the time that its table is locked.
    Default(ColumnId, Option<String>),
}

impl Dependency {
    pub fn of_foreign_key(child: &Table, key: &ForeignKey, on: &str) -> Dependency {
        let description = format!("constraint {} on table {}", key.name, quote_identifier(&child.name));
        Dependency { table: child.oid, part: Part::ForeignKey(key.id), description, on: on.to_owned() }
    }

    /// The foreign keys that refer to a key which the edited table no longer has.
    pub fn on_missing_keys(catalog: &Catalog, edited: &Table, on: &str) -> Vec<Dependency> {
        let own = edited.foreign_keys.iter().filter(|key| key.parent == edited.oid).map(|key| (edited, key));
        let others = catalog.references_to(edited.oid).filter(|(child, _)| child.oid != edited.oid);
        own.chain(others.map(|(child, key)| (&**child, key)))
            .filter(|(_, key)| edited.unique_index_on(&key.parent_columns).is_none())
            .map(|(child, key)| Dependency::of_foreign_key(child, key, on))
            .collect()
    }

    /// The defaults that use a sequence which is locked. `edited` stands in for its version in the catalog.
    pub fn on_sequence(cx: &Context, sequence: &Sequence, edited: Option<&Table>) -> Result<Vec<Dependency>> {
        let (catalog, name) = (cx.transaction.latest_catalog()?, sequence.full_name());
        let mut dependencies = Vec::new();
        for table in catalog.tables() {
            let table = edited.filter(|edited| edited.oid == table.oid).unwrap_or(table);
            for column in &table.columns {
                if column
                    .default
                    .as_ref()
                    .map_or(Ok(false), |default| expression::uses_sequence(default, &name))?
                {
                    let owner = quote_identifier(&table.name);
                    dependencies.push(Dependency {
                        table: table.oid,
                        part: Part::Default(column.id, column.default.clone()),
                        description: format!("default value for column {} of table {owner}", column.name),
                        on: format!("sequence {}", quote_identifier(&sequence.name)),
                    });
                }
            }
        }
        Ok(dependencies)
    }

    fn remove_from(&self, table: &mut Table) {
        match &self.part {
            Part::ForeignKey(id) => table.foreign_keys.retain(|key| key.id != *id),
            Part::Default(id, default) => {
                let mut columns = table.columns.iter_mut();
                if let Some(column) = columns.find(|column| column.id == *id && column.default == *default) {
                    column.default = None;
                }
            }
        }
    }
}

/// Removes the dependent parts under CASCADE, and else fails if there are any. `subject` is what is being
/// dropped, if that is one thing.
pub fn resolve(
    cx: &mut Context,
    subject: Option<&str>,
    dependencies: Vec<Dependency>,
    cascade: bool,
    mut edited: Option<&mut Table>,
) -> Result<()> {
    let lines =
        |line: fn(&Dependency) -> String| dependencies.iter().map(line).collect::<Vec<_>>().join("\n");
    if !cascade && !dependencies.is_empty() {
        let message = match subject {
            Some(subject) => format!("cannot drop {subject} because other objects depend on it"),
            None => "cannot drop desired object(s) because other objects depend on them".into(),
        };
        return Err(Error::new(SqlState::DEPENDENT_OBJECTS_STILL_EXIST, message)
            .with_detail(lines(|one| format!("{} depends on {}", one.description, one.on)))
            .with_hint("Use DROP ... CASCADE to drop the dependent objects too."));
    }
    let (state, list) =
        (SqlState::SUCCESSFUL_COMPLETION, lines(|one| format!("drop cascades to {}", one.description)));
    match dependencies.len() {
        0 => {}
        1 => cx.notice(Notice::new(state, list)),
        count => {
            cx.notice(Notice::new(state, format!("drop cascades to {count} other objects")).with_detail(list))
        }
    }
    for dependency in dependencies {
        match &mut edited {
            Some(table) if table.oid == dependency.table => dependency.remove_from(table),
            _ => change_definition(cx, dependency.table, |table| {
                dependency.remove_from(table);
                Ok(())
            })?,
        }
    }
    Ok(())
}

/// Locks a table and, if it is still there, makes a change to it that no row needs to follow.
pub fn change_definition(
    cx: &mut Context,
    oid: Oid,
    change: impl FnOnce(&mut Table) -> Result<()>,
) -> Result<()> {
    let Some(Object::Table(mut table)) = lookup::lock_oid(cx, oid)? else { return Ok(()) };
    change(Arc::make_mut(&mut table))?;
    cx.transaction.write_object(oid, Some(&Object::Table(table)))
}
