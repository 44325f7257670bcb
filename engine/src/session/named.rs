//! PREPARE, EXECUTE and DEALLOCATE; DECLARE, FETCH, MOVE and CLOSE.
//!
//! They share their names with the protocol's statements and portals, so each side can use what the other made.

use std::sync::Arc;

use sqlparser::ast;

use super::Connection;
use super::block::Block;
use super::compiled::{Origin, Plannable};
use super::portal::Portal;
use super::prepared::Prepared;
use super::results::Results;
use crate::bind::{self, Binder, Clause, Parameters};
use crate::catalog::{Column, ColumnId};
use crate::client::{ColumnDescription, CommandTag};
use crate::context::{Context, Frame};
use crate::error::{Error, Result, SqlState};
use crate::exec::{Evaluator, Spool};
use crate::host::Waiter;
use crate::parse::{Declare, Motion, Statement, on_large_stack};
use crate::plan;
use crate::types::{Type, Value};

pub fn find_statement<'a>(connection: &'a Connection, name: &str) -> Result<&'a Prepared> {
    let missing = || {
        Error::new(
            SqlState::INVALID_SQL_STATEMENT_NAME,
            format!("prepared statement \"{name}\" does not exist"),
        )
    };
    connection.statements.get(name).ok_or_else(missing)
}

pub fn keep_statement(connection: &mut Connection, name: &str, prepared: Prepared) -> Result<()> {
    if connection.statements.contains_key(name) {
        return Err(Error::new(
            SqlState::DUPLICATE_PREPARED_STATEMENT,
            format!("prepared statement \"{name}\" already exists"),
        ));
    }
    connection.statements.insert(name.to_owned(), prepared);
    Ok(())
}

pub fn prepare(
    cx: &mut Context,
    sql: &str,
    name: &str,
    types: &[ast::DataType],
    statement: &Statement,
) -> Result<()> {
    let names = cx.names()?;
    let declared = types.iter().map(|written| {
        Ok(Some(bind::data_type(&names, written)?.base).filter(|base| *base != Type::Unknown))
    });
    let declared = declared.collect::<Result<_>>()?;
    let prepared = Prepared::planned(cx, sql, on_large_stack(|| statement.clone()), declared, None)?;
    keep_statement(cx.connection, name, prepared)
}

pub fn deallocate(connection: &mut Connection, name: Option<&str>) -> Result<&'static str> {
    match name {
        Some(name) => {
            find_statement(connection, name).map(drop).map(|()| drop(connection.statements.remove(name)))?
        }
        None => connection.statements.clear(),
    }
    Ok(if name.is_some() { "DEALLOCATE" } else { "DEALLOCATE ALL" })
}

/// Starts the query of a statement that has one inside, or an EXECUTE. `types` are those of the parameters in `cx`.
pub fn start_inner(cx: &mut Context, sql: &str, statement: &Statement, types: &[Type]) -> Result<Results> {
    let Statement::Execute { name, arguments } = statement else {
        let origin = if types.is_empty() {
            Origin::Text
        } else {
            Origin::Prepared(types.iter().copied().map(Some).collect())
        };
        return Plannable::new(cx, sql, on_large_stack(|| statement.clone()), origin)?.start(cx);
    };
    let prepared = find_statement(cx.connection, name)?.clone();
    let (wanted, given) = (prepared.parameters().len(), arguments.len());
    if wanted != given && wanted > 0 {
        return Err(Error::syntax(format!("wrong number of parameters for prepared statement \"{name}\""))
            .with_detail(format!("Expected {wanted} parameters but got {given}.")));
    }
    let names = cx.names()?;
    let mut binder =
        Binder::new(&names, sql, Parameters::Declared(types.iter().copied().map(Some).collect()));
    let bound =
        arguments.iter().zip(prepared.parameters()).zip(1..).map(|((argument, data_type), number)| {
            binder.assignment(
                argument,
                &Column::new(ColumnId(0), format!("${number}"), (*data_type).into()),
                Clause::Execute,
            )
        });
    let bound = bound.collect::<Result<_>>()?;
    let mut evaluator = Evaluator::new(&plan::formula(&mut binder, bound)?);
    let values = (0..wanted).map(|index| evaluator.evaluate(index, cx)).collect::<Result<_>>()?;
    cx.frame = Frame::with_parameters(values);
    prepared.plannable().ok_or_else(|| Error::unsupported("EXECUTE of a utility statement"))?.start(cx)
}

/// The rows are gathered here, since the statement's snapshot ends with its context.
pub fn execute(cx: &mut Context, sql: &str, statement: &Statement, types: &[Type]) -> Result<Results> {
    start_inner(cx, sql, statement, types)?.gather(cx)
}

pub fn declare(
    block: &mut Block,
    waiter: &dyn Waiter,
    sql: &str,
    statement: &Declare,
    (types, values): (&[Type], &[Value]),
) -> Result<()> {
    let Declare { name, is_binary, scrolls, holds, query } = statement;
    if !holds {
        block.require_block("DECLARE CURSOR")?;
    }
    block.require_free_portal(name)?;
    crate::ddl::refuse(*is_binary, "a BINARY cursor")?;
    let mut locks_rows = false;
    if let Statement::Query(query) = query {
        crate::ddl::refuse(bind::stage::has_changes(query), "a cursor whose query changes rows")?;
        locks_rows = !query.locks.is_empty();
    }
    crate::ddl::refuse(
        locks_rows && (*holds || *scrolls == Some(true)),
        "a cursor with SCROLL or WITH HOLD that locks rows",
    )?;
    let mut cx = block.context(waiter)?;
    cx.frame.parameters = values.to_vec();
    let (results, frame) = (start_inner(&mut cx, sql, query, types)?, cx.frame);
    let portal = Portal::of_cursor(
        block.open_portal(),
        frame,
        results,
        scrolls.or(locks_rows.then_some(false)),
        *holds,
    );
    block.portals.insert(name.clone(), portal);
    Ok(())
}

pub fn close(block: &mut Block, name: Option<&str>) -> Result<&'static str> {
    match name {
        Some(name) => drop(block.portals.remove(name).ok_or_else(|| undefined_cursor(name))?),
        None => block.portals.clear(),
    }
    Ok(if name.is_some() { "CLOSE CURSOR" } else { "CLOSE CURSOR ALL" })
}

fn undefined_cursor(name: &str) -> Error {
    Error::new(SqlState::INVALID_CURSOR_NAME, format!("cursor \"{name}\" does not exist"))
}

pub fn fetch(
    block: &mut Block,
    waiter: &dyn Waiter,
    name: &str,
    motion: Motion,
    gives_rows: bool,
) -> Result<Results> {
    let (name, mut portal) = block.portals.remove_entry(name).ok_or_else(|| undefined_cursor(name))?;
    let (mut rows, columns) = (Spool::default(), portal.columns.clone());
    let count = portal.travel(block, waiter, motion, gives_rows.then_some(&mut rows));
    block.portals.insert(name, portal);
    let tag = CommandTag::counted(if gives_rows { "FETCH" } else { "MOVE" }, count?);
    Ok(Results::of_rows(columns.filter(|_| gives_rows), rows.finish()?, tag))
}

/// The columns that a FETCH or an EXECUTE would give just now.
pub fn columns(block: &Block, statement: &Statement) -> Option<Arc<[ColumnDescription]>> {
    match statement {
        Statement::Fetch { name, motion: _, gives_rows: true } => block.portals.get(name)?.columns.clone(),
        Statement::Execute { name, arguments: _ } => {
            block.connection.statements.get(name)?.columns().map(Arc::from)
        }
        _ => None,
    }
}
