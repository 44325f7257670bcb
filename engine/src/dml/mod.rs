//! INSERT, UPDATE, DELETE and MERGE, and the constraints that they must keep.
//!
//! `statement` plans them. An UPDATE or a DELETE runs in two steps: `targets` finds its rows on the snapshot
//! and locks them all, and only then is anything written. Every change, COPY's too, goes through a
//! [`Changer`], which checks the row's own constraints (`rules`), hands it to `table::Writer`, and notes what
//! `foreign_keys` must look into when the statement ends, or `deferred` when the transaction does.

mod assignments;
mod changer;
mod conflict;
pub mod deferred;
mod destination;
mod filler;
mod foreign_keys;
mod link;
mod merge;
mod rules;
mod statement;
mod targets;

use std::sync::Arc;

use self::assignments::Assignments;
pub use self::changer::Changer;
use self::conflict::{Arbiter, OnConflict};
pub use self::destination::Destination;
pub use self::filler::Filler;
pub use self::foreign_keys::{Obligation, discharge};
pub use self::link::{Link, can_reference};
use self::merge::Merge;
pub use self::rules::{Rules, compile_checks};
use self::targets::{Purpose, Search, Target};
use crate::bind::Output;
use crate::catalog::Table;
use crate::client::CommandTag;
use crate::context::Context;
use crate::error::Result;
use crate::exec::{Evaluator, Executor, Spool, Spooled};
use crate::plan::{Formula, Plan};
use crate::types::Value;

/// A planned INSERT, UPDATE, DELETE or MERGE.
pub struct Modification {
    rules: Rules,
    action: Action,
    returning: Option<(Formula, Vec<Output>)>,
}

enum Action {
    /// No source means DEFAULT VALUES.
    Insert {
        source: Option<Plan>,
        filler: Filler,
        on_conflict: Option<OnConflict>,
    },
    Update {
        search: Search,
        assignments: Assignments,
        /// Whether nothing comes of a row's values but its new version.
        is_silent: bool,
    },
    Delete {
        search: Search,
    },
    Merge(Merge),
}

pub struct Outcome {
    pub tag: CommandTag,
    pub returned: Spooled<Vec<Value>>,
}

impl Modification {
    pub fn table(&self) -> &Arc<Table> {
        &self.rules.table
    }

    pub fn command(&self) -> &'static str {
        match self.action {
            Action::Insert { .. } => "INSERT",
            Action::Update { .. } => "UPDATE",
            Action::Delete { .. } => "DELETE",
            Action::Merge(_) => "MERGE",
        }
    }

    /// Whether it looks for rows in the table that it changes.
    pub fn reads_table(&self) -> bool {
        !matches!(self.action, Action::Insert { .. })
    }

    pub fn outputs(&self) -> Option<&[Output]> {
        self.returning.as_ref().map(|(_, outputs)| &outputs[..])
    }

    /// How it finds the rows that it adds or changes.
    pub fn plan(&self) -> Option<&Plan> {
        match &self.action {
            Action::Insert { source, .. } => source.as_ref(),
            Action::Update { search, .. } | Action::Delete { search } => Some(&search.rows),
            Action::Merge(merge) => Some(&merge.rows),
        }
    }

    /// Runs to the end. The caller has locked the table, and knows the plan to be current.
    pub fn run(&self, cx: &mut Context) -> Result<Outcome> {
        // An error may quote a row that is not yet safe to show.
        self.change(cx).map_err(|error| cx.await_predecessors().err().unwrap_or(error))
    }

    fn change(&self, cx: &mut Context) -> Result<Outcome> {
        let mut changer = Changer::new(cx, &self.rules)?;
        let mut returning = Returning::new(self.returning.as_ref().map(|(formula, _)| formula));
        self.stage(cx, &mut changer, &mut returning).map_err(|error| changer.earliest_error(cx, error))?;
        changer.flush(cx)?;
        let tag = CommandTag::counted(self.command(), changer.applied());
        changer.finish(cx)?;
        Ok(Outcome { tag, returned: returning.rows.finish()? })
    }

    /// Hands every change to `changer`.
    fn stage(&self, cx: &mut Context, changer: &mut Changer, returning: &mut Returning) -> Result<()> {
        match &self.action {
            Action::Insert { source, filler, on_conflict } => {
                if on_conflict.is_some() {
                    cx.await_predecessors()?;
                }
                let mut defaults = filler.evaluator();
                let mut arbiter = on_conflict.as_ref().map(|clause| Arbiter::new(clause, &self.rules));
                let mut insert = |cx: &mut Context, given: &[Value]| {
                    let mut row = filler.fill(cx, &mut defaults, given.iter().cloned())?;
                    changer.complete(cx, &mut row)?;
                    let Some(arbiter) = &mut arbiter else {
                        returning.add(cx, &row, &[])?;
                        return changer.stage(cx, None, Some(row));
                    };
                    changer.flush(cx)?;
                    let Some((old, mut row)) = arbiter.decide(cx, row)? else { return Ok(()) };
                    if old.is_some() {
                        changer.complete(cx, &mut row)?;
                    }
                    returning.add(cx, &row, &[])?;
                    changer.stage(cx, old, Some(row))
                };
                let Some(source) = source else { return insert(cx, &[]) };
                let mut executor = Executor::new(source);
                while let Some(given) = executor.next(cx)? {
                    insert(cx, given)?;
                }
            }
            &Action::Update { ref search, ref assignments, is_silent } => {
                let mut targets = search.lock(cx, &self.rules, Purpose::Update { is_silent })?;
                let mut evaluator = assignments.evaluator();
                while let Some(Target { key, bytes, companions }) = targets.read()? {
                    let old = self.rules.decode(key, bytes)?;
                    let mut row = assignments.apply(cx, &mut evaluator, &old.values, &companions)?;
                    changer.complete(cx, &mut row)?;
                    returning.add(cx, &row, &companions)?;
                    changer.stage(cx, Some(old), Some(row))?;
                }
            }
            Action::Merge(merge) => merge.stage(cx, &self.rules, changer)?,
            Action::Delete { search } => {
                let mut targets = search.lock(cx, &self.rules, Purpose::Delete)?;
                while let Some(Target { key, bytes, companions }) = targets.read()? {
                    let old = self.rules.decode(key, bytes)?;
                    returning.add(cx, &old.values, &companions)?;
                    changer.stage(cx, Some(old), None)?;
                }
            }
        }
        Ok(())
    }
}

/// The rows of a RETURNING clause, which are held back until every constraint has passed.
struct Returning {
    evaluator: Option<(Evaluator, usize)>,
    rows: Spool<Vec<Value>>,
}

impl Returning {
    fn new(formula: Option<&Formula>) -> Returning {
        Returning {
            evaluator: formula.map(|formula| (Evaluator::new(formula), formula.len())),
            rows: Spool::default(),
        }
    }

    fn add(&mut self, cx: &mut Context, row: &[Value], companions: &[Value]) -> Result<()> {
        if let Some((evaluator, width)) = &mut self.evaluator {
            evaluator.load_with(row, companions);
            let returned = (0..*width).map(|index| evaluator.evaluate(index, cx)).collect::<Result<_>>()?;
            self.rows.push(cx, returned)?;
        }
        Ok(())
    }
}
