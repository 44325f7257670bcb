//! INSERT ... ON CONFLICT.
//!
//! A proposed row locks its unique keys as any insert does, which waits out whoever else is after them. If one
//! is taken after all, it gives those locks back: DO NOTHING must hold nobody up, and DO UPDATE must lock the
//! row before its keys, as other writers do. The row may change in between, and then it all starts over.

use std::collections::BTreeSet;

use std::sync::Arc;

use quire_storage::{Key, Lock, LockMode, Resource, Span, Stored};
use sqlparser::ast;

use super::assignments::Assignments;
use super::destination::Destination;
use super::rules::Rules;
use crate::access::Rights;
use crate::bind::{Binder, Clause, Parameters, companion};
use crate::catalog::{IndexKind, Table};
use crate::context::Context;
use crate::ddl::{foreign_syntax, name_parts, refuse};
use crate::error::{Error, Result, SqlState};
use crate::exec::Evaluator;
use crate::expr::{self, Expr, Operation, Slot};
use crate::parse::{conflict_key, position};
use crate::plan::{self, Formula};
use crate::session::concurrent_change;
use crate::table::{Entry, Indexer, StoredRow};
use crate::types::Value;

pub struct OnConflict {
    /// The unique indexes in which a conflict is no error, by number.
    arbiters: Vec<usize>,
    /// DO UPDATE's SET and WHERE.
    update: Option<(Assignments, Option<Formula>)>,
}

impl OnConflict {
    pub fn new(
        binder: &mut Binder,
        sql: &str,
        destination: &Destination,
        clause: &ast::OnInsert,
    ) -> Result<OnConflict> {
        let ast::OnInsert::OnConflict(ast::OnConflict { conflict_target, action }) = clause else {
            return Err(foreign_syntax("INSERT"));
        };
        refuse(
            destination.view.is_some() && conflict_target.is_some(),
            "ON CONFLICT with a target on a view",
        )?;
        let arbiters = arbiters(binder, sql, &destination.table, conflict_target.as_ref())?;
        for index in arbiters
            .iter()
            .filter(|_| conflict_target.is_some())
            .map(|number| &destination.table.indexes[*number])
        {
            let plain = index.positions().filter(|position| *position < destination.table.columns.len());
            destination.opening.need(binder.names(), Rights::SELECT, &plain.collect::<Vec<_>>());
        }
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
            let assignments = Assignments::new(binder, destination, assignments)?;
            let filter =
                selection.as_ref().map(|filter| binder.condition(filter, Clause::Where)).transpose()?;
            let filter = filter.map(|filter| plan::formula(binder, vec![filter])).transpose()?;
            Ok(OnConflict { arbiters, update: Some((assignments, filter)) })
        })
    }
}

fn arbiters(
    binder: &Binder,
    sql: &str,
    table: &Arc<Table>,
    target: Option<&ast::ConflictTarget>,
) -> Result<Vec<usize>> {
    let unique = (0..table.indexes.len()).filter(|number| table.indexes[*number].kind != IndexKind::Plain);
    let found: Vec<_> = match target {
        None => unique.collect(),
        Some(ast::ConflictTarget::Columns { columns, predicate }) => {
            let (keys, conditions) = inference(binder, sql, table, columns, predicate.as_ref())?;
            let indexer = Indexer::new(binder.names().catalog(), table)?;
            let fits = |number: &usize| {
                let (index, formulas) = (&table.indexes[*number], indexer.formulas(*number));
                let own = index.columns.iter().map(|key| {
                    key.expression().map_or(Expr::Slot(Slot(key.position)), |at| formulas.keys[at].clone())
                });
                let (own, required) = (
                    own.collect::<Vec<_>>(),
                    formulas.predicate.clone().map(Expr::into_conjuncts).unwrap_or_default(),
                );
                own.iter().all(|key| keys.contains(key))
                    && keys.iter().all(|key| own.contains(key))
                    && required.iter().all(|one| implies(&conditions, one))
            };
            unique.filter(fits).collect()
        }
        Some(ast::ConflictTarget::OnConstraint(name)) => {
            let [name] = name_parts(name)?[..] else { return Err(foreign_syntax("ON CONFLICT")) };
            if !table.has_constraint(name) {
                let message = format!("constraint \"{name}\" for table \"{}\" does not exist", table.name);
                return Err(Error::new(SqlState::UNDEFINED_OBJECT, message));
            }
            unique
                .filter(|number| {
                    table.indexes[*number].is_constraint() && table.indexes[*number].name == name
                })
                .collect()
        }
    };
    if found.is_empty() && target.is_some() {
        let message = "there is no unique or exclusion constraint matching the ON CONFLICT specification";
        return Err(Error::new(SqlState::INVALID_COLUMN_REFERENCE, message));
    } else if found.iter().any(|number| table.indexes[*number].is_deferrable()) {
        let message =
            "ON CONFLICT does not support deferrable unique constraints/exclusion constraints as arbiters";
        return Err(Error::new(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, message));
    }
    Ok(found)
}

/// The target's keys and the parts of its WHERE clause, in the form that an [`Indexer`] has its own.
fn inference(
    outer: &Binder,
    sql: &str,
    table: &Arc<Table>,
    keys: &[ast::Ident],
    predicate: Option<&ast::Expr>,
) -> Result<(Vec<Expr>, Vec<Expr>)> {
    let mut binder = Binder::new(outer.names(), sql, Parameters::None);
    binder.enter_table(table, outer.definitions().entered.as_ref().map(|entered| entered.alias.as_str()));
    let mut bind = |tree: &ast::Expr, clause| {
        let (bound, _) = binder.expression(tree, clause)?;
        binder.with_stack(|binder| expr::fold(&bound, &[], binder.names()))
    };
    let keys = keys.iter().map(|name| match conflict_key(name)? {
        Some(key) if key.descending || key.nulls_first => Err(Error::new(
            SqlState::INVALID_COLUMN_REFERENCE,
            "ASC/DESC is not allowed in ON CONFLICT clause",
        )
        .at(position(name))),
        Some(key) => bind(&key.expression.tree, Clause::IndexExpression).map_err(|mut error| {
            error.position = Some(position(name));
            error
        }),
        None => bind(&ast::Expr::Identifier(name.clone()), Clause::IndexExpression),
    });
    let keys = keys.collect::<Result<_>>()?;
    let predicate = predicate.map(|tree| bind(tree, Clause::IndexPredicate)).transpose()?;
    Ok((keys, predicate.map(Expr::into_conjuncts).unwrap_or_default()))
}

fn implies(conditions: &[Expr], required: &Expr) -> bool {
    conditions.contains(required)
        || matches!(required, Expr::Apply(Operation::Or, terms) if terms.iter().any(|term| conditions.contains(term)))
}

/// One statement's use of its ON CONFLICT clause.
pub struct Arbiter<'a> {
    clause: &'a OnConflict,
    rules: &'a Rules,
    update: Option<(&'a Assignments, Evaluator, Option<Evaluator>)>,
    /// The arbiters' keys of the rows that DO UPDATE's statement has written.
    written: BTreeSet<(usize, Key)>,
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
            self.written.extend(self.keys(&change.1)?);
        }
        Ok(Some(change))
    }

    /// The row's key in each arbiter in which it could conflict.
    fn keys(&self, row: &[Value]) -> Result<Vec<(usize, Key)>> {
        let mut keys = Vec::new();
        for number in self.clause.arbiters.iter().copied() {
            if let Some(Entry { key, claim: Some(_) }) = self.rules.indexer.entry(number, row, &[])? {
                keys.push((number, key));
            }
        }
        Ok(keys)
    }

    /// The row in the way, locked if it is to be updated. If there is none, the proposed keys are locked.
    fn find_conflict(&self, cx: &mut Context, proposed: &[Value]) -> Result<Option<StoredRow>> {
        let (space, keys) = (self.rules.table.space, self.keys(proposed)?);
        let space_of = |number: &usize| self.rules.table.indexes[*number].space;
        if keys.iter().any(|key| self.written.contains(key)) {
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
            cx.lock(&keys.iter().map(|(index, key)| lock(space_of(index), key)).collect::<Vec<_>>())?;
            let Some((row_key, _)) = self.holder(cx, &keys)? else { return Ok(None) };
            cx.transaction.storage.rollback_to(before);
            if self.update.is_some() {
                cx.lock(&[lock(space, &row_key)])?;
            }
            if cx.transaction.storage.is_serializable() {
                for (space, key) in
                    keys.iter().map(|(index, key)| (space_of(index), key)).chain([(space, &row_key)])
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
    fn holder(&self, cx: &Context, keys: &[(usize, Key)]) -> Result<Option<(Key, Stored)>> {
        let (storage, latest) = (&cx.transaction.storage, cx.transaction.latest_view());
        for (number, key) in keys {
            let index = &self.rules.table.indexes[*number];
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
