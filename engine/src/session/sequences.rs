//! The sequence functions. A sequence's definition is transactional; its value is not.

use std::collections::BTreeMap;
use std::sync::Arc;

use quire_storage::LockMode;

use crate::access::{Extent, Rights};
use crate::catalog::{Named, Oid, Sequence, undefined_relation};
use crate::context::Context;
use crate::ddl::{identity_of, undefined_column};
use crate::error::{Error, Result, SqlState};
use crate::functions::QualifiedName;

/// What this session has been given by each sequence.
#[derive(Default)]
pub struct LastValues {
    by_sequence: BTreeMap<Oid, i64>,
    last_used: Option<Oid>,
}

pub fn next_value(cx: &mut Context, name: &QualifiedName) -> Result<i64> {
    let sequence = lock(cx, name, "nextval()", Rights::USAGE | Rights::UPDATE)?;
    let next = if sequence.oid.is_temporary() {
        advance_temporary(cx, &sequence)?
    } else {
        cx.wait(cx.transaction.storage.next_value(&sequence.counter()))??
    };
    let Some(value) = next else {
        let (end, limit) =
            if sequence.increment > 0 { ("maximum", sequence.max) } else { ("minimum", sequence.min) };
        let message = format!("nextval: reached {end} value of sequence \"{}\" ({limit})", sequence.name);
        return Err(Error::new(SqlState::SEQUENCE_GENERATOR_LIMIT_EXCEEDED, message));
    };
    cx.connection.sequences.by_sequence.insert(sequence.oid, value);
    cx.connection.sequences.last_used = Some(sequence.oid);
    Ok(value)
}

fn advance_temporary(cx: &mut Context, sequence: &Sequence) -> Result<Option<i64>> {
    let (last, is_called) = position(cx, sequence)?;
    let next = if is_called { last.checked_add(sequence.increment) } else { Some(last) };
    let wrapped = sequence.cycle.then_some(if sequence.increment > 0 { sequence.min } else { sequence.max });
    let next = next.filter(|next| (sequence.min..=sequence.max).contains(next)).or(wrapped);
    next.map(|next| set_position(cx, sequence, next, true).map(|()| next)).transpose()
}

/// A sequence's last value, and whether that has been handed out.
pub fn position(cx: &Context, sequence: &Sequence) -> Result<(i64, bool)> {
    if sequence.oid.is_temporary() {
        return Ok(cx
            .connection
            .temporary
            .positions
            .get(&sequence.counter)
            .copied()
            .unwrap_or((sequence.start, false)));
    }
    Ok(cx.transaction.storage.last_value(&sequence.counter())?)
}

pub fn set_position(cx: &mut Context, sequence: &Sequence, value: i64, is_called: bool) -> Result<()> {
    if sequence.oid.is_temporary() {
        cx.connection.temporary.positions.insert(sequence.counter, (value, is_called));
        return Ok(());
    }
    Ok(cx.waiter.block_on(cx.transaction.storage.set_value(&sequence.counter(), value, is_called))?)
}

pub fn set_value(cx: &mut Context, name: &QualifiedName, value: i64, is_called: bool) -> Result<()> {
    cx.await_predecessors()?;
    let sequence = lock(cx, name, "setval()", Rights::UPDATE)?;
    require(cx, &sequence, Rights::UPDATE)?;
    let Sequence { name, min, max, .. } = &*sequence;
    if !(*min..=*max).contains(&value) {
        let message =
            format!("setval: value {value} is out of bounds for sequence \"{name}\" ({min}..{max})");
        return Err(Error::out_of_range(message));
    }
    set_position(cx, &sequence, value, is_called)?;
    if is_called {
        cx.connection.sequences.by_sequence.insert(sequence.oid, value);
    }
    Ok(())
}

pub fn current_value(cx: &Context, name: &QualifiedName) -> Result<i64> {
    let sequence = find(cx, name)?;
    require(cx, &sequence, Rights::USAGE | Rights::SELECT)?;
    let value = cx.connection.sequences.by_sequence.get(&sequence.oid);
    value.copied().ok_or_else(|| not_yet_defined(&format!("currval of sequence \"{}\"", sequence.name)))
}

pub fn last_value(cx: &Context) -> Result<i64> {
    let (catalog, values) = (cx.transaction.latest_catalog()?, &cx.connection.sequences);
    let last_used = values.last_used.and_then(|oid| catalog.sequence(oid));
    last_used.map_or(Ok(()), |sequence| require(cx, sequence, Rights::USAGE | Rights::SELECT))?;
    last_used
        .and_then(|sequence| values.by_sequence.get(&sequence.oid).copied())
        .ok_or_else(|| not_yet_defined("lastval"))
}

/// The sequence that a column owns.
pub fn owned_by(cx: &Context, name: &QualifiedName, column: &str) -> Result<Option<QualifiedName>> {
    let (catalog, schema) = (cx.transaction.latest_catalog()?, name.schema.as_deref());
    let Some(Named::Table(table)) = cx.connection.search_path().find(&catalog, schema, &name.name) else {
        return Err(undefined_relation(schema, &name.name));
    };
    let position = table.column_position(column).ok_or_else(|| undefined_column(&table.name, column))?;
    let owner = Some((table.oid, table.columns[position].id));
    Ok(catalog
        .sequences_of(table.oid)
        .find(|sequence| sequence.owner == owner)
        .map(|sequence| sequence.full_name()))
}

fn find(cx: &Context, name: &QualifiedName) -> Result<Arc<Sequence>> {
    let (catalog, schema) = (cx.transaction.latest_catalog()?, name.schema.as_deref());
    match cx.connection.search_path().find(&catalog, schema, &name.name) {
        Some(Named::Sequence(sequence)) => Ok(sequence.clone()),
        Some(_) => {
            Err(Error::new(SqlState::WRONG_OBJECT_TYPE, format!("\"{}\" is not a sequence", name.name)))
        }
        None => Err(undefined_relation(schema, &name.name)),
    }
}

/// Fails unless the current role has any of these rights.
fn require(cx: &Context, sequence: &Sequence, rights: Rights) -> Result<()> {
    if cx.authority().is_superuser() {
        return Ok(());
    }
    cx.authority().require(&*cx.transaction.latest_catalog()?, sequence.oid, rights, Extent::Whole)
}

/// Whether it serves an identity column of a table that the statement writes.
fn serves_target(cx: &Context, sequence: &Sequence) -> bool {
    let column = cx.transaction.latest_catalog().ok().and_then(|catalog| identity_of(&catalog, sequence));
    column.is_some_and(|(table, _)| cx.frame.targets.contains(&table))
}

/// Finds a sequence, and keeps DDL off it for the rest of the transaction.
fn lock(cx: &mut Context, name: &QualifiedName, function: &str, rights: Rights) -> Result<Arc<Sequence>> {
    if let Some((_, sequence)) = cx.frame.locked_sequences.iter().find(|(known, _)| known == name) {
        return Ok(sequence.clone());
    }
    let mut locked = None;
    loop {
        let sequence = find(cx, name)?;
        if locked == Some(sequence.oid) {
            require(cx, &sequence, rights)
                .or_else(|refusal| if serves_target(cx, &sequence) { Ok(()) } else { Err(refusal) })?;
            cx.frame.locked_sequences.push((name.clone(), sequence.clone()));
            return Ok(sequence);
        }
        cx.transaction.require_writable_object(sequence.oid, function)?;
        cx.lock_object(sequence.oid, LockMode::RowExclusive)?;
        locked = Some(sequence.oid);
    }
}

fn not_yet_defined(what: &str) -> Error {
    Error::new(
        SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE,
        format!("{what} is not yet defined in this session"),
    )
}
