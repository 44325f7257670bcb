//! The statements that have no plan, and who carries each out.

use std::sync::Arc;

use sqlparser::ast;

use super::block::Block;
use super::results::Results;
use super::{advisory, identity, named, settings, table_locks, temporary, two_phase};
use crate::access::{self, RoleId};
use crate::catalog::Relation;
use crate::client::{Client, ColumnDescription, CommandTag};
use crate::context::Context;
use crate::dml::deferred;
use crate::error::{Error, Notice, Result, SqlState};
use crate::host::Waiter;
use crate::parse::Statement;
use crate::parse::definition::Definition;
use crate::retries::request;
use crate::types::{Type, Value};
use crate::{copy, ddl};

/// The columns of a utility statement's rows, if it has any.
pub fn columns(block: &Block, statement: &Statement) -> Option<Arc<[ColumnDescription]>> {
    let names = match statement {
        Statement::Show(Some(name)) => &[settings::display_name(name)][..],
        Statement::Show(None) => &["name", "setting", "description"],
        _ => return named::columns(block, statement),
    };
    Some(names.iter().map(|name| ColumnDescription::new(name, Type::Text)).collect())
}

pub fn run(
    block: &mut Block,
    waiter: &dyn Waiter,
    sql: &str,
    statement: &Statement,
    parameters: (&[Type], &[Value]),
    client: &mut dyn Client,
) -> Result<Results> {
    if !Block::is_exit(statement) {
        block.refuse_if_failed()?;
    }
    let command = match statement {
        Statement::Begin { modes, start } => {
            block.begin(waiter, *modes)?;
            if *start { "START TRANSACTION" } else { "BEGIN" }
        }
        Statement::Commit { chain } => block.end(waiter, true, *chain)?,
        Statement::Rollback { chain } => block.end(waiter, false, *chain)?,
        Statement::Savepoint(name) => block.savepoint(waiter, name).map(|()| "SAVEPOINT")?,
        Statement::Release(name) => block.release(waiter, name).map(|()| "RELEASE")?,
        Statement::RollbackTo(name) => block.rollback_to(name).map(|()| "ROLLBACK")?,
        Statement::PrepareTransaction(name) => block.prepare(waiter, name)?,
        Statement::FinishPrepared { name, commits } => {
            let command = if *commits { "COMMIT PREPARED" } else { "ROLLBACK PREPARED" };
            block.require_alone(command)?;
            two_phase::finish(&mut block.context(waiter)?, name, *commits).map(|()| command)?
        }
        Statement::Lock { tables, mode, nowait } => {
            block.require_block("LOCK TABLE")?;
            table_locks::lock_tables(&mut block.context(waiter)?, tables, *mode, *nowait)
                .map(|()| "LOCK TABLE")?
        }

        Statement::SetTransaction { modes, session: true } => {
            settings::set_default_modes(&mut block.context(waiter)?, *modes).map(|()| "SET")?
        }
        Statement::SetTransaction { modes, session: false } => {
            block.warn_if_alone("SET TRANSACTION");
            block.context(waiter)?.transaction.change_modes(*modes).map(|()| "SET")?
        }
        Statement::Set { name, values, local } => {
            if *local {
                // The id would be spent on a transaction that does nothing.
                if name == request::SETTING && block.is_alone() {
                    return Err(request::needs_transaction());
                }
                block.warn_if_alone("SET LOCAL");
            }
            let value = settings::join_list(name, values)?;
            settings::set(&mut block.context(waiter)?, name, value.as_deref(), *local).map(|()| "SET")?
        }
        Statement::Reset(Some(name)) => {
            settings::set(&mut block.context(waiter)?, name, None, false).map(|()| "RESET")?
        }
        Statement::Reset(None) => block.context(waiter)?.connection.settings.reset_all().map(|()| "RESET")?,
        Statement::Show(name) => {
            let rows = show(&block.context(waiter)?, name.as_deref())?;
            return Ok(Results::of_rows(columns(block, statement), rows, CommandTag::new("SHOW")));
        }
        Statement::Discard(what) => discard(block, waiter, what)?,
        Statement::SetConstraints { names, deferred } => {
            block.warn_if_alone("SET CONSTRAINTS");
            deferred::set(&mut block.context(waiter)?, names, *deferred).map(|()| "SET CONSTRAINTS")?
        }

        Statement::Prepare { name, types, statement } => {
            named::prepare(&mut block.context(waiter)?, sql, name, types, statement).map(|()| "PREPARE")?
        }
        Statement::Execute { .. } => {
            return named::execute(
                &mut with_parameters(block, waiter, parameters.1)?,
                sql,
                statement,
                parameters.0,
            );
        }
        Statement::Deallocate(name) => named::deallocate(&mut block.connection, name.as_deref())?,
        Statement::Declare(declare) => {
            named::declare(block, waiter, sql, declare, parameters).map(|()| "DECLARE CURSOR")?
        }
        Statement::Fetch { name, motion, gives_rows } => {
            return named::fetch(block, waiter, name, *motion, *gives_rows);
        }
        Statement::Close(name) => named::close(block, name.as_deref())?,

        Statement::CreateDatabase { name, options } => {
            alone(block, waiter, "CREATE DATABASE", |cx| ddl::database::create(cx, name, options))?
        }
        Statement::DropDatabase { name, if_exists, force } => {
            alone(block, waiter, "DROP DATABASE", |cx| ddl::database::drop(cx, name, *if_exists, *force))?
        }
        Statement::AlterDatabase { name, change } => {
            alone(block, waiter, "ALTER DATABASE", |cx| ddl::database::alter(cx, name, change))?
        }
        Statement::CommentOnDatabase { name, text } => {
            alone(block, waiter, "COMMENT ON DATABASE", |cx| ddl::database::comment(cx, name, text))?;
            "COMMENT"
        }

        Statement::Vacuum { vacuum, analyze, tables } => {
            if *vacuum {
                block.require_alone("VACUUM")?;
            }
            maintain(&mut block.context(waiter)?, tables, *analyze)?;
            if *vacuum { "VACUUM" } else { "ANALYZE" }
        }
        Statement::Access(statement) => access::commands::run(&mut block.context(waiter)?, statement)?,
        Statement::Unlisten => "UNLISTEN",
        Statement::Checkpoint => {
            let cx = block.context(waiter)?;
            if !cx.authority().acts_as(RoleId::CHECKPOINT) {
                return Err(access::denied(
                    "must be superuser or have privileges of pg_checkpoint to do CHECKPOINT",
                ));
            }
            cx.wait(cx.connection.engine.store().checkpoint())?.map(|()| "CHECKPOINT")?
        }
        Statement::Copy(copy) => {
            let rows = copy::run(&mut block.context(waiter)?, sql, copy, client)?;
            return Ok(Results::of_tag(CommandTag::counted("COPY", rows)));
        }
        Statement::Define(definition) => {
            match &**definition {
                Definition::CreateIndex(index) if index.concurrently => {
                    block.require_alone("CREATE INDEX CONCURRENTLY")?
                }
                Definition::Drop { concurrently: true, .. } => {
                    block.require_alone("DROP INDEX CONCURRENTLY")?
                }
                _ => {}
            }
            return ddl::run(
                &mut with_parameters(block, waiter, parameters.1)?,
                sql,
                definition,
                parameters.0,
            )
            .map(Results::of_tag);
        }
        Statement::Query(_) | Statement::Standard(_) | Statement::Explain { .. } => {
            return Err(Error::internal("a planned statement was not planned"));
        }
    };
    Ok(Results::of_tag(CommandTag::new(command)))
}

fn with_parameters<'a>(
    block: &'a mut Block,
    waiter: &'a dyn Waiter,
    values: &[Value],
) -> Result<Context<'a>> {
    let mut cx = block.context(waiter)?;
    cx.frame.parameters = values.to_vec();
    Ok(cx)
}

/// Runs a command on the list of databases, which commits by itself.
fn alone(
    block: &mut Block,
    waiter: &dyn Waiter,
    command: &'static str,
    work: impl FnOnce(&mut Context) -> Result<()>,
) -> Result<&'static str> {
    block.require_alone(command)?;
    let mut cx = block.context(waiter)?;
    cx.transaction.require_writable(command)?;
    work(&mut cx)?;
    block.commit_implicit(waiter).map(|()| command)
}

fn show(cx: &Context, name: Option<&str>) -> Result<Vec<Vec<Value>>> {
    match name {
        Some(name) => {
            Ok(vec![vec![settings::show(cx, name).ok_or_else(|| settings::unrecognized(name))?.into()]])
        }
        None => {
            let row = |name: &str| vec![name.into(), settings::show(cx, name).into(), Value::Null];
            Ok(settings::all_names().into_iter().map(row).collect())
        }
    }
}

fn discard(block: &mut Block, waiter: &dyn Waiter, what: &str) -> Result<&'static str> {
    if what == "all" {
        block.require_alone("DISCARD ALL")?;
        identity::set(&mut block.context(waiter)?, identity::SESSION_AUTHORIZATION, None, false)?;
        identity::set(&mut block.context(waiter)?, identity::ROLE, None, false)?;
        advisory::unlock_all(&mut block.context(waiter)?);
        block.connection.settings.reset_all()?;
        block.connection.statements.clear();
        block.portals.clear();
    }
    if matches!(what, "all" | "temp") {
        temporary::discard(&mut block.context(waiter)?)?;
    }
    if what == "all" {
        block.commit_implicit(waiter)?;
    }
    if matches!(what, "all" | "sequences") {
        block.connection.sequences = Default::default();
    }
    // No plan outlives its catalog, so DISCARD PLANS has nothing to do.
    match what {
        "all" => Ok("DISCARD ALL"),
        "sequences" => Ok("DISCARD SEQUENCES"),
        "plans" => Ok("DISCARD PLANS"),
        "temp" => Ok("DISCARD TEMP"),
        _ => Err(Error::unsupported(format_args!("DISCARD {what}"))),
    }
}

/// VACUUM only checks its names. No tables means all of them.
fn maintain(cx: &mut Context, tables: &[(ast::ObjectName, Vec<ast::Ident>)], analyze: bool) -> Result<()> {
    cx.take_snapshot()?;
    let mut found: Vec<_> = cx.catalog()?.tables().filter(|_| tables.is_empty()).cloned().collect();
    for (name, columns) in tables {
        let name = ddl::qualify(cx, name)?;
        if let Relation::Table(table) = cx.names()?.find(name.schema.as_deref(), &name.name)? {
            if let Some(column) = columns.iter().find(|column| table.column_position(&column.value).is_none())
            {
                return Err(ddl::undefined_column(&table.name, &column.value));
            }
            found.push(table);
        }
    }
    let (catalog, owns_all) = (cx.catalog()?, cx.authority().owns_database(cx.connection.database.group));
    for table in &found {
        if !owns_all && !cx.authority().owns(&catalog, table.oid) {
            let message = format!(
                "skipping \"{}\" --- only table or database owner can {verb} it",
                table.name,
                verb = if analyze { "analyze" } else { "vacuum" }
            );
            cx.notice(Notice::warning(SqlState::WARNING, message));
        } else if analyze {
            crate::statistics::analyze(cx, table)?;
        }
    }
    Ok(())
}
