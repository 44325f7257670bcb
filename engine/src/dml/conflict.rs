//! INSERT ... ON CONFLICT.
//!
//! A proposed row locks its unique keys as any insert does, which waits out whoever else is after them. If one
//! is taken after all, it gives those locks back: DO NOTHING must hold nobody up, and DO UPDATE must lock the
//! row before its keys, as other writers do. The row may change in between, and then it all starts over.

use std::collections::BTreeSet;

use quire_storage::{Key, Lock, LockMode, Resource, Span, Stored};
use sqlparser::ast;

use super::assignments::Assignments;
use super::rules::Rules;
use crate::bind::{Binder, Clause, companion};
use crate::catalog::{Index, Table};
use crate::context::Context;
use crate::ddl::{foreign_syntax, name_parts, refuse};
use crate::error::{Error, Result, SqlState};
use crate::exec::Evaluator;
use crate::parse::position;
use crate::plan::{self, Formula};
use crate::session::concurrent_change;
use crate::table::{StoredRow, key};
use crate::types::Value;

pub struct OnConflict {
    /// The unique indexes in which a conflict is no error.
    arbiters: Vec<Index>,
    /// DO UPDATE's SET and WHERE.
    update: Option<(Assignments, Option<Formula>)>,
}

impl OnConflict {
    pub fn new(binder: &mut Binder, table: &Table, clause: &ast::OnInsert) -> Result<OnConflict> {
        let ast::OnInsert::OnConflict(ast::OnConflict { conflict_target, action }) = clause else {
            return Err(foreign_syntax("INSERT"));
        };
        let arbiters = arbiters(table, conflict_target.as_ref())?;
        let ast::OnConflictAction::DoUpdate(ast::DoUpdate { assignments, selection }) = action else {
            return Ok(OnConflict { arbiters, update: None });
        };
        if conflict_target.is_none() {
            return Err(Error::syntax(
                "ON CONFLICT DO UPDATE requires inference specification or constraint name",
            )
            .with_hint("For example, ON CONFLICT (column_name)."));
        }
        companion::with_excluded(binder, |binder| {
            let assignments = Assignments::new(binder, table, assignments)?;
            let filter =
                selection.as_ref().map(|filter| binder.condition(filter, Clause::Where)).transpose()?;
            let filter = filter.map(|filter| plan::formula(binder, vec![filter])).transpose()?;
            Ok(OnConflict { arbiters, update: Some((assignments, filter)) })
        })
    }
}

fn arbiters(table: &Table, target: Option<&ast::ConflictTarget>) -> Result<Vec<Index>> {
    let unique = table.indexes.iter().filter(|index| index.is_unique());
    let found = match target {
        None => return Ok(unique.cloned().collect()),
        Some(ast::ConflictTarget::Columns { columns, predicate }) => {
            refuse(predicate.is_some(), "ON CONFLICT for a partial index")?;
            let find = |name: &ast::Ident| {
                let message = format!("column \"{}\" does not exist", name.value);
                let missing = Error::new(SqlState::UNDEFINED_COLUMN, message).at(position(name));
                table.column_position(&name.value).ok_or(missing)
            };
            let wanted = columns.iter().map(find).collect::<Result<BTreeSet<_>>>()?;
            unique.filter(|index| index.positions().collect::<BTreeSet<_>>() == wanted).cloned().collect()
        }
        Some(ast::ConflictTarget::OnConstraint(name)) => {
            let [name] = name_parts(name)?[..] else { return Err(foreign_syntax("ON CONFLICT")) };
            if table.constraint_names().all(|known| known != name) {
                let message = format!("constraint \"{name}\" for table \"{}\" does not exist", table.name);
                return Err(Error::new(SqlState::UNDEFINED_OBJECT, message));
            }
            unique.filter(|index| index.is_constraint() && index.name == name).cloned().collect()
        }
    };
    let message = "there is no unique or exclusion constraint matching the ON CONFLICT specification";
    Some(found)
        .filter(|found: &Vec<_>| !found.is_empty())
        .ok_or(Error::new(SqlState::INVALID_COLUMN_REFERENCE, message))
}

/// One statement's use of its ON CONFLICT clause.
pub struct Arbiter<'a> {
    clause: &'a OnConflict,
    rules: &'a Rules,
    update: Option<(&'a Assignments, Evaluator, Option<Evaluator>)>,
    /// The arbiter's keys of the rows that DO UPDATE's statement has written.
    written: BTreeSet<Key>,
}

/// The row to replace, if any, and the row to write.
type Change = (Option<StoredRow>, Vec<Value>);

impl<'a> Arbiter<'a> {
    pub fn new(clause: &'a OnConflict, rules: &'a Rules) -> Self {
        let update = clause.update.as_ref();
        let update = update.map(|(set, filter)| (set, set.evaluator(), filter.as_ref().map(Evaluator::new)));
        Arbiter { clause, rules, update, written: BTreeSet::new() }
    }

    /// What to write for a proposed row, if anything. All earlier changes must have been applied.
    pub fn decide(&mut self, cx: &mut Context, proposed: Vec<Value>) -> Result<Option<Change>> {
        let change = match (self.find_conflict(cx, &proposed)?, &mut self.update) {
            (None, _) => (None, proposed),
            (Some(_), None) => return Ok(None),
            (Some(old), Some((assignments, evaluator, filter))) => {
                if let Some(filter) = filter {
                    filter.load_with(&old.values, &proposed);
                    if !filter.evaluate(0, cx)?.is_true() {
                        return Ok(None);
                    }
                }
                let new = assignments.apply(cx, evaluator, &old.values, &proposed)?;
                (Some(old), new)
            }
        };
        if self.update.is_some() {
            let first = self.keys(&change.1)?.into_iter().next();
            self.written.extend(first.map(|(_, key)| key));
        }
        Ok(Some(change))
    }

    /// The row's key in each arbiter in which it could conflict.
    fn keys(&self, row: &[Value]) -> Result<Vec<(&'a Index, Key)>> {
        let exclusive = self.clause.arbiters.iter().filter(|index| key::is_exclusive(index, row));
        exclusive.map(|index| Ok((index, key::of_entry(index, row, &[])?))).collect()
    }

    /// The row in the way, locked if it is to be updated. If there is none, the proposed keys are locked.
    fn find_conflict(&self, cx: &mut Context, proposed: &[Value]) -> Result<Option<StoredRow>> {
        let (space, keys) = (self.rules.table.space, self.keys(proposed)?);
        if keys.iter().any(|(_, key)| self.written.contains(key)) {
            let message = "ON CONFLICT DO UPDATE command cannot affect row a second time";
            return Err(Error::new(SqlState::CARDINALITY_VIOLATION, message).with_hint(
                "Ensure that no rows proposed for insertion within the same command have duplicate constrained values.",
            ));
        }
        let lock = |space, key: &Key| Lock {
            resource: Resource::Key(space, key.clone()),
            mode: LockMode::NO_KEY_UPDATE,
        };
        loop {
            let before = cx.transaction.storage.savepoint();
            cx.lock(&keys.iter().map(|(index, key)| lock(index.space, key)).collect::<Vec<_>>())?;
            let Some((row_key, _)) = self.holder(cx, &keys)? else { return Ok(None) };
            cx.transaction.storage.rollback_to(before);
            if self.update.is_some() {
                cx.lock(&[lock(space, &row_key)])?;
            }
            if cx.transaction.storage.is_serializable() {
                for (space, key) in
                    keys.iter().map(|(index, key)| (index.space, key)).chain([(space, &row_key)])
                {
                    cx.declare_read(space, Span::of_key(key), true)?;
                }
            }
            let Some((key, latest)) = self.holder(cx, &keys)?.filter(|(key, _)| *key == row_key) else {
                cx.pause()?;
                continue;
            };
            if let Some(pinned) = cx.transaction.pinned_view()
                && cx
                    .transaction
                    .storage
                    .get(&pinned, space, &key)?
                    .is_none_or(|seen| seen.timestamp != latest.timestamp)
            {
                return Err(concurrent_change("update"));
            }
            return self.rules.decode(key, latest.value).map(Some);
        }
    }

    /// The latest row that has one of these keys, with its own key.
    fn holder(&self, cx: &Context, keys: &[(&Index, Key)]) -> Result<Option<(Key, Stored)>> {
        let (storage, latest) = (&cx.transaction.storage, cx.transaction.latest_view());
        for (index, key) in keys {
            let Some(found) = storage.get(&latest, index.space, key)? else { continue };
            if index.is_primary() {
                return Ok(Some((key.clone(), found)));
            }
            let row = self.rules.reader.indexed_row(storage, &latest, &found.value)?;
            return Ok(Some((Key::from_slice(&found.value), row)));
        }
        Ok(None)
    }
}
