//! CREATE, ALTER, DROP and TRUNCATE.
//!
//! DDL is ordinary writes to the catalog, inside the client's transaction. It locks each object that it
//! changes and each name that it takes (`lookup`), and then works on the *latest* state, not on a snapshot.
//! Writers hold a conflicting lock on their table, so while DDL has one the table's rows stand still.
//!
//! A statement gathers its changes to a table in a `TableEdit`, and `build` then makes the stored rows agree
//! with them in one pass. Readers at other nodes go on reading the spaces that their snapshot knows.

mod alter;
mod build;
mod comment;
mod constraint;
mod create;
pub mod database;
mod dependency;
mod drop;
mod edit;
mod expression;
mod lookup;
mod sequence;
mod syntax;

use sqlparser::ast::{self, ObjectType};

pub use self::lookup::{Found, lock_existing};
use crate::catalog::Table;
use crate::context::Context;
use crate::engine::SUPERUSER;
use crate::error::{Error, Notice, Result, SqlState};
use crate::functions::QualifiedName;
use crate::parse::Statement;

/// Runs a statement on the objects of the session's database, and returns its command tag.
pub fn run(cx: &mut Context, sql: &str, statement: &Statement) -> Result<&'static str> {
    match statement {
        Statement::Standard(standard) => run_standard(cx, sql, standard),
        Statement::CreateSequence { name, if_not_exists, options } => {
            perform(cx, "CREATE SEQUENCE", |cx| sequence::create(cx, name, *if_not_exists, options))
        }
        Statement::AlterSequence { name, if_exists, change } => {
            perform(cx, "ALTER SEQUENCE", |cx| sequence::alter(cx, name, *if_exists, change))
        }
        Statement::Comment { target, text } => {
            perform(cx, "COMMENT", |cx| comment::set(cx, target, text.clone()))
        }
        _ => Err(Error::internal("not a statement that defines objects")),
    }
}

fn run_standard(cx: &mut Context, sql: &str, statement: &ast::Statement) -> Result<&'static str> {
    match statement {
        ast::Statement::CreateTable(table) => perform(cx, "CREATE TABLE", |cx| create::table(cx, sql, table)),
        ast::Statement::CreateIndex(index) => perform(cx, "CREATE INDEX", |cx| create::index(cx, index)),
        ast::Statement::AlterTable(alteration) => {
            perform(cx, "ALTER TABLE", |cx| alter::table(cx, sql, alteration))
        }
        ast::Statement::AlterIndex {
            name,
            operation: ast::AlterIndexOperation::RenameIndex { index_name },
        } => perform(cx, "ALTER INDEX", |cx| alter::rename_named(cx, name, index_name)),
        ast::Statement::Truncate(truncation) => {
            perform(cx, "TRUNCATE TABLE", |cx| drop::truncate(cx, truncation))
        }
        ast::Statement::Drop {
            object_type,
            if_exists,
            names,
            cascade,
            restrict: _,
            purge: false,
            temporary: false,
            table: None,
        } => {
            let (command, kind) = match object_type {
                ObjectType::Table => ("DROP TABLE", "table"),
                ObjectType::Index => ("DROP INDEX", "index"),
                ObjectType::Sequence => ("DROP SEQUENCE", "sequence"),
                other => return Err(Error::unsupported(format_args!("DROP {other}"))),
            };
            perform(cx, command, |cx| drop::objects(cx, kind, names, *if_exists, *cascade))
        }
        ast::Statement::Drop { .. } => Err(foreign_syntax("DROP")),
        other => {
            let text = other.to_string();
            Err(Error::unsupported(text.split(' ').take(2).collect::<Vec<_>>().join(" ")))
        }
    }
}

fn perform(
    cx: &mut Context,
    command: &'static str,
    work: impl FnOnce(&mut Context) -> Result<()>,
) -> Result<&'static str> {
    cx.transaction.require_writable(command)?;
    // Brings this node up to date, so that a name which is missing here is missing everywhere.
    cx.take_snapshot()?;
    work(cx).map(|()| command)
}

pub fn name_parts(name: &ast::ObjectName) -> Result<Vec<&str>> {
    let parts = name.0.iter().map(|part| part.as_ident().map(|identifier| identifier.value.as_str()));
    parts.collect::<Option<_>>().ok_or_else(|| foreign_syntax("a name"))
}

pub fn qualify(cx: &mut Context, name: &ast::ObjectName) -> Result<QualifiedName> {
    cx.names()?.qualify(&name_parts(name)?)
}

/// Splits `table.column`, where the table's name may be qualified.
fn qualify_column<'a>(
    cx: &mut Context,
    name: &'a ast::ObjectName,
) -> Result<Option<(QualifiedName, &'a str)>> {
    match name_parts(name)?.split_last() {
        Some((column, table @ [_, ..])) => Ok(Some((cx.names()?.qualify(table)?, column))),
        _ => Ok(None),
    }
}

/// Fails with 0A000 if a statement uses `feature`.
pub fn refuse(is_used: bool, feature: &str) -> Result<()> {
    if is_used { Err(Error::unsupported(feature)) } else { Ok(()) }
}

/// `sqlparser` reads other systems' clauses too.
pub fn foreign_syntax(place: &str) -> Error {
    Error::syntax(format!("syntax error in {place}: it has a clause that PostgreSQL does not"))
}

pub fn undefined_column(table: &Table, name: &str) -> Error {
    let message = format!("column \"{name}\" of relation \"{}\" does not exist", table.name);
    Error::new(SqlState::UNDEFINED_COLUMN, message)
}

fn check_owner(role: &str) -> Result<()> {
    if [SUPERUSER, "current_user", "current_role", "session_user"].contains(&role) {
        return Ok(());
    }
    Err(Error::new(SqlState::UNDEFINED_OBJECT, format!("role \"{role}\" does not exist")))
}

/// What IF EXISTS and IF NOT EXISTS do: they turn an error into a notice.
fn skip_or_fail(cx: &mut Context, skip: bool, error: Error) -> Result<()> {
    if !skip {
        return Err(error);
    }
    let is_duplicate = matches!(error.state, SqlState::DUPLICATE_TABLE | SqlState::DUPLICATE_COLUMN);
    let state = if is_duplicate { error.state } else { SqlState::SUCCESSFUL_COMPLETION };
    cx.notice(Notice::new(state, format!("{}, skipping", error.message)));
    Ok(())
}
