//! CREATE, ALTER, DROP and TRUNCATE.
//!
//! DDL is ordinary writes to the catalog, inside the client's transaction. It locks each object that it
//! changes (`lookup`), each name that it takes (`naming`) and, in ACCESS SHARE mode, each object that it comes to
//! depend on (`expression`). It then works on the *latest* state, not on a snapshot. Writers hold a conflicting
//! lock on their table, so while DDL has one the table's rows stand still.
//!
//! A statement gathers its changes to a table in a `TableEdit`, and `build` then makes the stored rows agree
//! with them in one pass. Readers at other nodes go on reading the spaces that their snapshot knows.

mod alter;
mod build;
mod column;
mod comment;
mod constraint;
mod create;
pub mod database;
pub mod defaults;
mod dependency;
mod drop;
mod edit;
mod expression;
mod function;
pub mod grant;
mod index;
mod lookup;
mod naming;
mod options;
pub mod owner;
mod rename;
mod retype;
mod sequence;
mod truncate;
mod types;
mod view;

use sqlparser::ast;

pub use self::drop::drop_objects;
pub use self::lookup::{Demand, lock_existing};
pub use self::sequence::identity_of;
pub use self::truncate::empty;
use crate::catalog::{Catalog, Object, SearchPath};
use crate::client::CommandTag;
use crate::context::Context;
use crate::error::{Error, Notice, Result, SqlState};
use crate::functions::QualifiedName;
use crate::parse::definition::Definition;
use crate::types::Type;

/// Runs a statement on the objects of the session's database. `parameters` are the types of those in `cx`.
pub fn run(cx: &mut Context, sql: &str, definition: &Definition, parameters: &[Type]) -> Result<CommandTag> {
    let command = command(definition);
    cx.transaction.require_writable(command)?;
    // Brings this node up to date, so that a name which is missing here is missing everywhere.
    cx.catch_up_to_write()?;
    cx.take_snapshot()?;
    match definition {
        Definition::CreateSchema { name, if_not_exists, owner } => {
            create::schema(cx, name.as_deref(), *if_not_exists, owner.as_ref())
        }
        Definition::CreateTable { table, elements } => create::table(cx, sql, table, elements),
        Definition::CreateTableAs { table, columns, query, with_data } => {
            let rows = create::table_as(cx, (sql, query, parameters), table, columns, *with_data)?;
            return Ok(rows.map_or(CommandTag::new(command), |rows| CommandTag::counted("SELECT", rows)));
        }
        Definition::CreateIndex(index) => index::create(cx, sql, index),
        Definition::CreateView { view, replace, columns, options, query } => {
            view::create(cx, sql, view, *replace, columns, options, query)
        }
        Definition::CreateSequence { sequence, options } => sequence::create(cx, sequence, options),
        Definition::CreateEnum { name, labels } => types::create_enum(cx, name, labels),
        Definition::CreateComposite { name, fields } => types::create_composite(cx, sql, name, fields),
        Definition::CreateDomain { name, column } => types::create_domain(cx, sql, name, column),
        Definition::CreateFunction(function) => function::create(cx, sql, function),
        Definition::Alter { kind, target, if_exists, change } => {
            alter::object(cx, sql, *kind, target, *if_exists, change)
        }
        Definition::Drop { kind, targets, if_exists, cascade, concurrently: _ } => {
            drop::named(cx, *kind, targets, *if_exists, *cascade)
        }
        Definition::Truncate { tables, restart, cascade } => truncate::tables(cx, tables, *restart, *cascade),
        Definition::Comment { kind, target, part, text } => {
            comment::set(cx, *kind, target, part.as_ref(), text)
        }
        Definition::Reindex(target) => index::rebuild(cx, target.as_ref()),
    }?;
    Ok(CommandTag::new(command))
}

pub fn command(definition: &Definition) -> &'static str {
    match definition {
        Definition::CreateSchema { .. } => "CREATE SCHEMA",
        Definition::CreateTable { .. } => "CREATE TABLE",
        Definition::CreateTableAs { .. } => "CREATE TABLE AS",
        Definition::CreateIndex(_) => "CREATE INDEX",
        Definition::CreateView { .. } => "CREATE VIEW",
        Definition::CreateSequence { .. } => "CREATE SEQUENCE",
        Definition::CreateEnum { .. } | Definition::CreateComposite { .. } => "CREATE TYPE",
        Definition::CreateDomain { .. } => "CREATE DOMAIN",
        Definition::CreateFunction(_) => "CREATE FUNCTION",
        Definition::Alter { kind, .. } => kind.words()[1],
        Definition::Drop { kind, .. } => kind.words()[2],
        Definition::Truncate { .. } => "TRUNCATE TABLE",
        Definition::Comment { .. } => "COMMENT",
        Definition::Reindex(_) => "REINDEX",
    }
}

/// Stores an object that is locked or new.
fn save(cx: &mut Context, object: Object) -> Result<()> {
    let is_on_temporary = || -> Result<bool> {
        Ok(dependency::needs(&*cx.transaction.latest_catalog()?, &object)
            .iter()
            .any(|need| need.on.object.is_temporary()))
    };
    refuse(
        !object.oid().is_temporary() && is_on_temporary()?,
        "a permanent object that depends on a temporary one",
    )?;
    let catalog = cx.transaction.latest_catalog()?;
    if catalog.object(object.oid()).is_none() {
        // A column's sequence belongs to whoever its table does.
        let table = if let Object::Sequence(own) = &object {
            own.owner.and_then(|(oid, _)| catalog.table(oid))
        } else {
            None
        };
        let owner = table.map_or(cx.authority().role(), |table| catalog.privileges(table.oid).owner);
        defaults::endow(cx, &object, owner)?;
    }
    cx.transaction.write_object(object.oid(), Some(&object))
}

/// What messages call an object.
pub fn describe(catalog: &Catalog, path: &SearchPath, object: &Object) -> String {
    dependency::Item::whole(object.oid()).describe(catalog, path)
}

pub fn name_parts(name: &ast::ObjectName) -> Result<Vec<&str>> {
    let parts = name.0.iter().map(|part| part.as_ident().map(|identifier| identifier.value.as_str()));
    parts.collect::<Option<_>>().ok_or_else(|| foreign_syntax("a name"))
}

pub fn qualify(cx: &mut Context, name: &ast::ObjectName) -> Result<QualifiedName> {
    cx.names()?.qualify(&name_parts(name)?)
}

/// Fails with 0A000 if a statement uses `feature`.
pub fn refuse(is_used: bool, feature: &str) -> Result<()> {
    if is_used { Err(Error::unsupported(feature)) } else { Ok(()) }
}

/// `sqlparser` reads other systems' clauses too.
pub fn foreign_syntax(place: &str) -> Error {
    Error::syntax(format!("syntax error in {place}: it has a clause that PostgreSQL does not"))
}

pub fn undefined_column(relation: &str, name: &str) -> Error {
    Error::new(
        SqlState::UNDEFINED_COLUMN,
        format!("column \"{name}\" of relation \"{relation}\" does not exist"),
    )
}

/// What IF EXISTS and IF NOT EXISTS do: they turn an error into a notice.
pub fn skip_or_fail(cx: &mut Context, skip: bool, error: Error) -> Result<()> {
    if !skip {
        return Err(error);
    }
    let state =
        if error.message.ends_with("already exists") { error.state } else { SqlState::SUCCESSFUL_COMPLETION };
    cx.notice(Notice::new(state, format!("{}, skipping", error.message)));
    Ok(())
}
