//! MERGE: joins a source to the table, and for each row of the join does the first WHEN clause that holds.
//!
//! As in an UPDATE, the rows that are to be changed are all locked before any is. One that has changed since the
//! snapshot is judged again in its latest version, and counts as unmatched if it is gone or no longer joins.

use std::collections::BTreeSet;

use bytes::Bytes;
use quire_storage::{Key, Lock, LockMode, Resource};
use sqlparser::ast::{self, MergeAction, MergeClauseKind, MergeInsertKind};

use super::assignments::Assignments;
use super::destination::{Destination, is_default, only_name};
use super::statement::is_taken;
use super::targets::{self, LOCKS_PER_REQUEST, Target};
use super::{Changer, Filler, Rules};
use crate::access::Rights;
use crate::bind::{Binder, Clause, companion};
use crate::context::Context;
use crate::ddl::foreign_syntax;
use crate::error::{Error, Result, SqlState};
use crate::exec::{Evaluator, Executor, Spool, Spooled};
use crate::expr::Expr;
use crate::parse::{NamedFactor, merge_overriding};
use crate::plan::{self, Formula, Plan};
use crate::types::Value;

pub struct Merge {
    /// Gives the key of the table's row, or NULL, and then the source's columns.
    pub rows: Plan,
    /// The ON condition.
    joins: Formula,
    clauses: Vec<When>,
}

struct When {
    is_matched: bool,
    condition: Formula,
    effect: Effect,
}

enum Effect {
    Insert(Formula, Filler),
    Update(Assignments),
    Delete,
    Nothing,
}

impl Merge {
    pub fn new(binder: &mut Binder, sql: &str, tree: &ast::Merge) -> Result<(Destination, Merge)> {
        let target = NamedFactor::of(&tree.table).filter(|factor| factor.is_target());
        let (Some(target), ast::TableFactor::NestedJoin { table_with_joins: source, .. }) =
            (target, &tree.source)
        else {
            return Err(foreign_syntax("MERGE"));
        };
        let alias = target.alias.as_ref().map(|alias| alias.name.value.as_str());
        let destination = Destination::enter(binder, sql, target.name, alias, "merge into")?;
        if let Some(view) = &destination.view {
            let message = format!("cannot execute MERGE on relation \"{}\"", view.name);
            return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message)
                .with_detail("This operation is not supported for views."));
        }
        // Whether a row matches shows, even if no column is read.
        destination.opening.need(binder.names(), Rights::SELECT, &[]);
        let joined = companion::join(binder, std::slice::from_ref(source))?;
        let on = binder.condition(&tree.on, Clause::JoinOn)?;
        let clauses = tree.clauses.iter().map(|clause| match clause.clause_kind {
            MergeClauseKind::Matched => When::new(binder, &destination, clause),
            _ => companion::without_table(binder, |binder| When::new(binder, &destination, clause)),
        });
        let clauses = clauses.collect::<Result<Vec<_>>>()?;
        let joins = plan::formula(binder, vec![on.clone()])?;
        let inserts = clauses.iter().any(|clause| matches!(clause.effect, Effect::Insert(..)));
        let rows = plan::query(
            binder,
            if inserts { joined.keeping_others(on)? } else { joined.matching(Some(on))? },
        )?;
        Ok((destination, Merge { rows, joins, clauses }))
    }

    /// Hands every change to `changer`.
    pub fn stage(&self, cx: &mut Context, rules: &Rules, changer: &mut Changer) -> Result<()> {
        let mut run = Run::new(self, rules);
        let found = run.find_and_lock(cx)?;
        let mut targets = run.bring_up_to_date(cx, found)?;
        while let Some((Target { key, bytes, companions }, number)) = targets.read()? {
            cx.tick()?;
            let old = (!key.is_empty()).then(|| rules.decode(key, bytes)).transpose()?;
            let mut new = match (&self.clauses[number].effect, &mut run.effects[number][..], &old) {
                (Effect::Insert(formula, filler), [values, defaults], _) => {
                    values.load_with(&[], &companions);
                    let given = (0..formula.len()).map(|index| values.evaluate(index, cx));
                    let given = given.collect::<Result<Vec<_>>>()?;
                    Some(filler.fill(cx, defaults, given.into_iter())?)
                }
                (Effect::Update(assignments), [values], Some(old)) => {
                    Some(assignments.apply(cx, values, &old.values, &companions)?)
                }
                _ => None,
            };
            new.iter_mut().try_for_each(|row| changer.complete(cx, row))?;
            changer.stage(cx, old, new)?;
        }
        Ok(())
    }
}

impl When {
    fn new(binder: &mut Binder, destination: &Destination, tree: &ast::MergeClause) -> Result<When> {
        let condition =
            tree.predicate.as_ref().map(|condition| binder.condition(condition, Clause::MergeWhen));
        let condition = condition.transpose()?.unwrap_or(Expr::TRUE);
        let effect = match &tree.action {
            MergeAction::Insert(insert) => insertion(binder, destination, insert)?,
            MergeAction::Update(ast::MergeUpdateExpr { kind: ast::MergeUpdateKind::Set(set), .. }) => {
                Effect::Update(Assignments::new(binder, destination, set)?)
            }
            MergeAction::Update(_) => return Err(foreign_syntax("MERGE")),
            MergeAction::Delete { .. } => {
                destination.opening.need(binder.names(), Rights::DELETE, &[]);
                Effect::Delete
            }
            MergeAction::DoNothing { .. } => Effect::Nothing,
        };
        let is_matched = tree.clause_kind == MergeClauseKind::Matched;
        Ok(When { is_matched, condition: plan::formula(binder, vec![condition])?, effect })
    }
}

fn insertion(
    binder: &mut Binder,
    destination: &Destination,
    insert: &ast::MergeInsertExpr,
) -> Result<Effect> {
    let names = insert.columns.iter().map(only_name).collect::<Result<Vec<_>>>()?;
    let (positions, overriding) = (destination.positions(&names)?, merge_overriding(insert));
    let written = match &insert.kind {
        MergeInsertKind::Values(values) => &values.rows[0].content[..],
        _ => &[],
    };
    if written.len() > positions.len() {
        return Err(Error::syntax("INSERT has more expressions than target columns"));
    } else if written.len() < names.len() {
        return Err(Error::syntax("INSERT has more target columns than expressions"));
    }
    destination.opening.need(binder.names(), Rights::INSERT, &positions[..written.len()]);
    let (mut given, mut values) = (Vec::new(), Vec::new());
    for (position, value) in positions.into_iter().zip(written).filter(|(_, value)| !is_default(value)) {
        let column = &destination.table.columns[position];
        values.push(binder.assignment(value, column, Clause::Values)?);
        given.push(is_taken(column, true, overriding.as_ref())?.then_some(position));
    }
    Ok(Effect::Insert(plan::formula(binder, values)?, Filler::new(binder, &destination.table, given)?))
}

/// A row of the join, with the number of its clause. The key is empty if the source's row matches none.
type Decided = (Target, usize);

/// One execution.
struct Run<'a> {
    merge: &'a Merge,
    rules: &'a Rules,
    mode: LockMode,
    /// For each clause.
    conditions: Vec<Evaluator>,
    effects: Vec<Vec<Evaluator>>,
}

impl<'a> Run<'a> {
    fn new(merge: &'a Merge, rules: &'a Rules) -> Self {
        let effects = merge.clauses.iter().map(|clause| match &clause.effect {
            Effect::Insert(values, filler) => vec![Evaluator::new(values), filler.evaluator()],
            Effect::Update(assignments) => vec![assignments.evaluator()],
            Effect::Delete | Effect::Nothing => Vec::new(),
        });
        let deletes = merge.clauses.iter().any(|clause| matches!(clause.effect, Effect::Delete));
        let mode = if deletes { LockMode::UPDATE } else { LockMode::NO_KEY_UPDATE };
        let conditions = merge.clauses.iter().map(|clause| Evaluator::new(&clause.condition)).collect();
        Run { merge, rules, mode, conditions, effects: effects.collect() }
    }

    /// The number of the first clause that holds, unless that does nothing.
    fn choose(
        &mut self,
        cx: &mut Context,
        row: Option<&[Value]>,
        companions: &[Value],
    ) -> Result<Option<usize>> {
        for (number, clause) in self.merge.clauses.iter().enumerate() {
            if clause.is_matched == row.is_some() {
                self.conditions[number].load_with(row.unwrap_or_default(), companions);
                if self.conditions[number].evaluate(0, cx)?.is_true() {
                    return Ok(Some(number).filter(|_| !matches!(clause.effect, Effect::Nothing)));
                }
            }
        }
        Ok(None)
    }

    /// The rows of the join for which something is to be done, as the snapshot has them.
    fn find_and_lock(&mut self, cx: &mut Context) -> Result<Spooled<Decided>> {
        let (table, mut executor) = (&self.rules.table, Executor::new(&self.merge.rows));
        let (mut found, mut locks, mut keys) = (Spool::default(), Vec::new(), BTreeSet::new());
        while let Some([key, companions @ ..]) = executor.next(cx)? {
            let key = Key::from_slice(if key.is_null() { &[] } else { key.as_bytes()? });
            let bytes = if key.is_empty() { Bytes::new() } else { targets::seen(cx, table, &key)?.value };
            let old = (!key.is_empty()).then(|| self.rules.decode(key.clone(), bytes.clone())).transpose()?;
            let Some(number) = self.choose(cx, old.as_ref().map(|old| &old.values[..]), companions)? else {
                continue;
            };
            if !key.is_empty() {
                if !keys.insert(key.clone()) {
                    return Err(second_time());
                }
                locks.push(Lock { resource: Resource::Key(table.space, key.clone()), mode: self.mode });
            }
            found.push(cx, (Target { key, bytes, companions: companions.into() }, number))?;
            if locks.len() == LOCKS_PER_REQUEST {
                cx.lock(&std::mem::take(&mut locks))?;
            }
        }
        cx.lock(&locks)?;
        found.finish()
    }

    fn bring_up_to_date(
        &mut self,
        cx: &mut Context,
        mut found: Spooled<Decided>,
    ) -> Result<Spooled<Decided>> {
        let (table, latest) = (&self.rules.table, cx.transaction.latest_view());
        let (mut decided, mut joins) = (Spool::default(), Evaluator::new(&self.merge.joins));
        while let Some((Target { key, bytes, companions }, number)) = found.read()? {
            cx.tick()?;
            if key.is_empty()
                || cx.transaction.storage.get(&latest, table.space, &key)?
                    == Some(targets::seen(cx, table, &key)?)
            {
                decided.push(cx, (Target { key, bytes, companions }, number))?;
                continue;
            } else if targets::is_changed_already(cx, table, &key)? {
                return Err(second_time());
            }
            let mut old = targets::follow(cx, table, key, self.mode)?
                .map(|(key, bytes)| self.rules.decode(key, bytes))
                .transpose()?;
            if let Some(row) = &old {
                joins.load_with(&row.values, &companions);
                if !joins.evaluate(0, cx)?.is_true() {
                    old = None;
                }
            }
            if let Some(number) = self.choose(cx, old.as_ref().map(|old| &old.values[..]), &companions)? {
                let (key, bytes) = old.map(|old| (old.key, old.bytes)).unwrap_or_default();
                decided.push(cx, (Target { key, bytes, companions }, number))?;
            }
        }
        decided.finish()
    }
}

fn second_time() -> Error {
    Error::new(SqlState::CARDINALITY_VIOLATION, "MERGE command cannot affect row a second time")
        .with_hint("Ensure that not more than one source row matches any one target row.")
}
