//! Makes a table's stored rows agree with its edited definition.
//!
//! One pass over the latest rows does all that is needed, and most edits need none. A changed primary key, or
//! a column that must be filled or converted row by row, moves the table and all its indexes to new spaces. New spaces are
//! private until commit, so nothing in them is locked.

use std::sync::Arc;

use bytes::Bytes;
use quire_storage::{Direction, Key, LockMode, SpaceId, WriteKind};

use super::edit::{TableEdit, UNBUILT};
use crate::catalog::{Check, ColumnId, ForeignKey, Index, Oid, Table};
use crate::context::Context;
use crate::dml::{Link, compile_checks};
use crate::error::{Error, Result, SqlState};
use crate::exec::Evaluator;
use crate::functions::CallContext;
use crate::plan::Formula;
use crate::session::concurrent_change;
use crate::table::row::{self, Identity};
use crate::table::{Indexer, Reader, count_entries, key};
use crate::types::Value;

/// Returns the definition, with every space in place.
pub fn apply(cx: &mut Context, edit: TableEdit) -> Result<Arc<Table>> {
    let TableEdit { mut table, original, conversions, fills, unproven } = edit;
    let rewrites = !conversions.is_empty() || !fills.is_empty();
    let mut stored = table.clone();
    for column in &mut stored.columns {
        let old = original.iter().flat_map(|original| &original.columns).find(|old| old.id == column.id);
        column.data_type = old.map_or(column.data_type, |old| old.data_type);
    }
    let source = Reader::of_all_columns(Arc::new(stored));
    let key_of = |table: &Table| {
        table
            .primary_key()
            .map(|key| key.positions().map(|at| table.columns[at].id).collect::<Vec<ColumnId>>())
    };
    let moves = original.as_ref().is_some_and(|original| rewrites || key_of(original) != key_of(&table));
    let built = if moves { move_to_new_spaces(cx, &mut table)? } else { place_indexes(cx, &mut table)? };
    if rewrites {
        table.lineage = table.space;
    }
    let table = Arc::new(table);
    let Some(original) = original else { return Ok(table) };

    let was_not_null =
        |id| original.position_of(id).is_some_and(|position| original.columns[position].not_null);
    let needs_proof = |position: &usize| {
        let column = &table.columns[*position];
        let is_filled = original.position_of(column.id).is_none() && !column.missing.is_null();
        column.not_null && (rewrites || !was_not_null(column.id) && !is_filled)
    };
    let checks: Vec<_> = table.checks.iter().filter(|check| unproven.contains(&check.oid)).collect();
    let conditions = compile_checks(&cx.latest_names()?, &table, checks.iter().copied())?;
    let evaluators = |formulas: &[(ColumnId, Formula)]| {
        formulas
            .iter()
            .filter_map(|(id, formula)| Some((table.position_of(*id)?, Evaluator::new(formula))))
            .collect()
    };
    let mut pass = Pass {
        table: &table,
        moves,
        conversions: evaluators(&conversions),
        fills: evaluators(&fills),
        not_null: (0..table.columns.len()).filter(needs_proof).collect(),
        checks: checks.into_iter().zip(conditions.iter().map(Evaluator::new)).collect(),
        indexer: Indexer::new(&cx.transaction.latest_catalog()?, &table)?,
        indexes: built,
        buffer: Vec::new(),
    };
    if moves || !pass.indexes.is_empty() {
        require_snapshot_is_latest(cx, &original)?;
    }
    if moves || pass.not_null.len() + pass.checks.len() + pass.indexes.len() > 0 {
        pass.run(cx, &source)?;
    }
    for key in table.foreign_keys.iter().filter(|key| unproven.contains(&key.oid)) {
        prove_foreign_key(cx, &table, key)?;
    }
    for space in spaces(&original).filter(|old| spaces(&table).all(|kept| kept != *old)) {
        cx.transaction.storage.drop_space(space);
    }
    Ok(table)
}

pub fn spaces(table: &Table) -> impl Iterator<Item = SpaceId> {
    [table.space, table.forwarding_space()]
        .into_iter()
        .chain(table.secondary_indexes().map(|index| index.space))
}

pub fn create_space(cx: &mut Context, table: Oid) -> Result<SpaceId> {
    if table.is_temporary() {
        return Ok(SpaceId(cx.new_oid(true)?.0));
    }
    Ok(cx.connection.interrupts.wait(cx.waiter, None, cx.transaction.storage.create_space())??)
}

/// Gives the table and its indexes empty spaces. Returns which of the indexes have entries of their own.
pub fn move_to_new_spaces(cx: &mut Context, table: &mut Table) -> Result<Vec<usize>> {
    table.space = create_space(cx, table.oid)?;
    table.indexes.iter_mut().for_each(|index| index.space = UNBUILT);
    place_indexes(cx, table)
}

/// Gives a space to each index that has none. Returns which of those have entries of their own.
fn place_indexes(cx: &mut Context, table: &mut Table) -> Result<Vec<usize>> {
    let mut placed = Vec::new();
    for (number, index) in table.indexes.iter_mut().enumerate() {
        if index.is_primary() {
            index.space = table.space;
        } else if index.space == UNBUILT {
            index.space = create_space(cx, table.oid)?;
            placed.push(number);
        }
    }
    Ok(placed)
}

/// What is built from the latest rows is read through a pinned snapshot afterwards, so the two must agree.
fn require_snapshot_is_latest(cx: &mut Context, table: &Arc<Table>) -> Result<()> {
    let Some(pinned) = cx.transaction.pinned_view() else { return Ok(()) };
    let reader = Reader::new(table.clone(), &[]);
    let [mut seen, mut latest] = [pinned, cx.transaction.latest_view()]
        .map(|view| reader.scan_in(&cx.transaction.storage, &view, Direction::Forward));
    loop {
        match (seen.next(cx, &mut Vec::new())?, latest.next(cx, &mut Vec::new())?) {
            (false, false) => return Ok(()),
            (true, true) if seen.locator() == latest.locator() => {}
            _ => return Err(concurrent_change("update")),
        }
    }
}

/// What is to be done with each row.
struct Pass<'a> {
    table: &'a Table,
    moves: bool,
    conversions: Vec<(usize, Evaluator)>,
    fills: Vec<(usize, Evaluator)>,
    not_null: Vec<usize>,
    checks: Vec<(&'a Check, Evaluator)>,
    indexer: Indexer,
    indexes: Vec<usize>,
    buffer: Vec<u8>,
}

impl Pass<'_> {
    fn run(&mut self, cx: &mut Context, source: &Reader) -> Result<()> {
        let mut scan =
            source.scan_in(&cx.transaction.storage, &cx.transaction.latest_view(), Direction::Forward);
        let mut values = Vec::new();
        while scan.next(cx, &mut values)? {
            self.conversions.iter_mut().for_each(|(_, conversion)| conversion.load(&values));
            for (position, conversion) in &mut self.conversions {
                values[*position] = conversion.evaluate(0, cx)?;
            }
            for (position, fill) in &mut self.fills {
                fill.load(&values);
                values[*position] = fill.evaluate(0, cx)?;
            }
            self.prove(cx, &values)?;
            let row_key = if self.moves { self.write_row(cx, &values)? } else { scan.locator().key };
            for number in self.indexes.iter().copied() {
                let Some(entry) = self.indexer.entry(number, &values, &row_key)? else { continue };
                let index = &self.table.indexes[number];
                if let Some(claim) = entry.claimed() {
                    self.require_unique(cx, number, claim, &values)?;
                }
                let after = Some(Bytes::copy_from_slice(&row_key));
                cx.transaction.storage.write(index.space, WriteKind::Derived, &entry.key, None, after)?;
            }
            values.clear();
        }
        Ok(())
    }

    fn prove(&mut self, cx: &mut Context, values: &[Value]) -> Result<()> {
        let Table { schema, name: table, columns, .. } = self.table;
        if let Some(position) = self.not_null.iter().find(|position| values[**position].is_null()) {
            let name = &columns[*position].name;
            let message = format!("column \"{name}\" of relation \"{table}\" contains null values");
            return Err(Error::new(SqlState::NOT_NULL_VIOLATION, message)
                .with_table(schema, table)
                .with_column(name));
        }
        for (Check { name, .. }, condition) in &mut self.checks {
            condition.load(values);
            if condition.evaluate(0, cx)? == Value::Bool(false) {
                let message =
                    format!("check constraint \"{name}\" of relation \"{table}\" is violated by some row");
                return Err(Error::new(SqlState::CHECK_VIOLATION, message)
                    .with_table(schema, table)
                    .with_constraint(name));
            }
        }
        Ok(())
    }

    fn write_row(&mut self, cx: &mut Context, values: &[Value]) -> Result<Key> {
        let row_key = match self.table.indexes.iter().position(Index::is_primary) {
            Some(primary) => {
                let row_key = key::of_row(&self.table.indexes[primary], values)?;
                self.require_unique(cx, primary, &row_key, values).map(|()| row_key)?
            }
            None => Key::from_slice(&cx.transaction.storage.new_row_id()),
        };
        let bytes =
            row::encode(self.table, Identity::new(cx.connection.next_birth()), values, &mut self.buffer);
        cx.transaction.storage.write(self.table.space, WriteKind::Row, &row_key, None, Some(bytes))?;
        Ok(row_key)
    }

    fn require_unique(&self, cx: &Context, number: usize, key: &[u8], values: &[Value]) -> Result<()> {
        let (index, storage) = (&self.table.indexes[number], &cx.transaction.storage);
        let is_taken = if index.is_deferrable() {
            count_entries(storage, index, key)? > 0
        } else {
            storage.get_latest(index.space, key)?.is_some()
        };
        if !is_taken {
            return Ok(());
        }
        let key = self.indexer.describe(number, values, cx.format())?;
        Err(Error::new(
            SqlState::UNIQUE_VIOLATION,
            format!("could not create unique index \"{}\"", index.name),
        )
        .with_detail(format!("Key {key} is duplicated."))
        .with_table(&self.table.schema, &self.table.name)
        .with_constraint(&index.name))
    }
}

/// Checks every row against the parent, whose lock keeps writers off and so stands in for locks on its rows.
pub fn prove_foreign_key(cx: &mut Context, table: &Arc<Table>, key: &ForeignKey) -> Result<()> {
    cx.lock_object(key.parent, LockMode::ShareRowExclusive)?;
    let catalog = cx.transaction.catalog_for_locked(key.parent)?;
    let parent = catalog.table(key.parent).filter(|parent| parent.oid != table.oid).unwrap_or(table);
    let (link, latest) = (Link::new(key, table, parent)?, cx.transaction.latest_view());
    let mut scan = Reader::new(table.clone(), &key.columns).scan_in(
        &cx.transaction.storage,
        &latest,
        Direction::Forward,
    );
    let (mut values, mut previous) = (Vec::new(), Vec::new());
    while scan.next(cx, &mut values)? {
        if values != previous && link.needs_parent(&values)? {
            let parent_key = link.as_parent(&values, cx.format());
            if !parent_key.map_or(Ok(false), |parent_key| link.has_parent(cx, &latest, &parent_key))? {
                return Err(link.missing_parent(&values, cx.format()));
            }
        }
        std::mem::swap(&mut values, &mut previous);
        values.clear();
    }
    Ok(())
}
