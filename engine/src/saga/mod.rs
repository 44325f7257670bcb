//! Sagas (Garcia-Molina and Salem): long work as a series of transactions, each with a compensation.
//!
//! A step's compensation is a row that commits with the step. An abort first commits a mark on the saga, and
//! then runs the compensations from last to first, each in a transaction that also removes its row. So any
//! node can take up an abort at any point, and none can run a compensation twice.
//!
//! Every change to a saga is made under the lock on its name, to its latest state. Its steps therefore take
//! turns, and their numbers are in the order of their commits.
//!
//! A saga belongs to the role that began it, and a compensation runs as the role that recorded it, whoever aborts.

mod abort;
mod record;

use std::collections::BTreeSet;

use quire_storage::{Direction, KeyRange, Snapshot, SpaceId};

pub use self::abort::{abort, has_due, resume};
use self::record::{Saga, State, Step};
use crate::access::{Authority, RoleId};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::parse::{self, Statement};
use crate::session::settings;
use crate::types::{Timestamp, Type, Value};

/// Of the view `quire.sagas`.
pub const COLUMNS: &[(&str, Type)] = &[
    ("name", Type::Text),
    ("state", Type::Text),
    ("steps", Type::Int8),
    ("started", Type::TimestampTz),
    ("next_compensation", Type::Text),
    ("sqlstate", Type::Text),
    ("error", Type::Text),
];

/// The settings that bear on what a compensation does. An application's own do too.
const RECORDED_SETTINGS: [&str; 5] =
    ["transaction_isolation", "search_path", "timezone", "bytea_output", "extra_float_digits"];

/// `quire.saga_step(name, sql)`.
pub fn step(cx: &mut Context, name: &str, sql: &str) -> Result<()> {
    cx.transaction.require_writable("quire.saga_step()")?;
    parse_compensation(sql).map_err(|error| within_compensation(error, format!("compensation \"{sql}\"")))?;
    let custom = cx.connection.settings.current().given_names().filter(|name| settings::is_custom(name));
    let names = RECORDED_SETTINGS.into_iter().chain(custom);
    let settings = names.filter_map(|name| Some((name.to_owned(), settings::show(cx, name)?))).collect();
    let step = Step { sql: sql.to_owned(), role: cx.authority().role(), settings };

    let started_micros = cx.connection.engine.env().clock.now_micros();
    let mut saga = record::lock(cx, name)?.unwrap_or(Saga {
        state: State::Open,
        steps: 0,
        started_micros,
        owner: step.role,
    });
    require_open(cx, name, &saga)?;
    saga.steps += 1;
    record::write_step(cx, name, saga.steps, Some(&step))?;
    record::write_saga(cx, name, Some(&saga))
}

/// `quire.saga_commit(name)`: forgets the compensations, when the caller's transaction commits.
pub fn commit(cx: &mut Context, name: &str) -> Result<()> {
    cx.transaction.require_writable("quire.saga_commit()")?;
    let saga = record::lock(cx, name)?.ok_or_else(|| {
        Error::new(SqlState::UNDEFINED_OBJECT, format!("saga \"{name}\" does not exist"))
            .with_detail("It has had no step, or has been committed or aborted already.")
    })?;
    require_open(cx, name, &saga)?;
    for number in 1..=saga.steps {
        cx.tick()?;
        record::write_step(cx, name, number, None)?;
    }
    record::write_saga(cx, name, None)
}

/// The sagas that a role owns, or that have a compensation of its.
pub fn recorded_by(snapshot: &Snapshot, role: RoleId) -> Result<BTreeSet<String>> {
    let (mut steps, mut names) =
        (snapshot.scan(SpaceId::SAGA_STEPS, KeyRange::all(), Direction::Forward), BTreeSet::new());
    while let Some(entry) = steps.advance()? {
        if record::decode::<Step>(entry.value)?.role == role {
            names.insert(record::name(entry.key)?);
        }
    }
    Ok(names)
}

fn require_owner(authority: &Authority, name: &str, saga: &Saga) -> Result<()> {
    authority.require_owner(saga.owner, "saga", &format!("\"{name}\""))
}

fn require_open(cx: &Context, name: &str, saga: &Saga) -> Result<()> {
    require_owner(cx.authority(), name, saga)?;
    if saga.state != State::Open {
        let message = format!("saga \"{name}\" is being aborted");
        return Err(Error::new(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, message));
    }
    Ok(())
}

/// The statements of a compensation, which must fit inside one transaction and need no client.
fn parse_compensation(sql: &str) -> Result<Vec<Statement>> {
    let statements = parse::parse(sql)?;
    let fits = |statement: &Statement| {
        matches!(
            statement,
            Statement::Query(_)
                | Statement::Standard(_)
                | Statement::Define(_)
                | Statement::SetConstraints { .. }
                | Statement::Lock { .. }
                | Statement::Set { .. }
                | Statement::Reset(_)
        )
    };
    if !statements.iter().all(fits) {
        return Err(Error::invalid_parameter(
            "a compensation can hold only queries, data changes, DDL within its database, LOCK, SET and RESET",
        ));
    }
    Ok(statements)
}

/// A position in a compensation would be taken for one in the client's own statement.
fn within_compensation(mut error: Error, context: String) -> Error {
    error.position = None;
    error.with_context(context)
}

/// The rows of `quire.sagas`. A compensation and its error may quote any row, so they are only for its role.
pub fn rows(cx: &mut Context) -> Result<Vec<Vec<Value>>> {
    let (view, mut rows) = (cx.view()?.clone(), Vec::new());
    let mut cursor = record::scan(&cx.transaction.storage, &view, SpaceId::SAGAS);
    while let Some(entry) = cursor.next(&cx.transaction.storage)? {
        let (name, saga) = (record::name(entry.key)?, record::decode::<Saga>(entry.value)?);
        if !cx.authority().acts_as(saga.owner) {
            continue;
        }
        let step = record::read_step(&cx.transaction.storage, &view, entry.key, saga.steps)?;
        let (state, failure) = match saga.state {
            State::Open => ("open", None),
            State::Aborting => ("aborting", None),
            State::Failed { sqlstate, message } => ("failed", Some((sqlstate, message))),
        };
        let ((sqlstate, message), is_shown) = (failure.unzip(), cx.authority().acts_as(step.role));
        rows.push(vec![
            name.into(),
            state.into(),
            Value::Int(saga.steps as i64),
            Value::TimestampTz(Timestamp::from_unix_micros(saga.started_micros)),
            is_shown.then_some(step.sql).into(),
            sqlstate.into(),
            message.filter(|_| is_shown).into(),
        ]);
        cx.tick()?;
    }
    Ok(rows)
}
