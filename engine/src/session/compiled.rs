//! Planned statements, and keeping them true to the catalog.
//!
//! A statement is planned against what this node knows of the catalog, which costs no waiting. Before it runs
//! it locks the table that it writes, takes its snapshot, and is planned again if the catalog there is another.
//! So it is if the role or the roles are others, and whether it is allowed can therefore be settled with the plan.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use quire_storage::{LockMode, SpaceId};
use sqlparser::ast;

use super::command::Command;
use super::results::Results;
use super::table_locks;
use super::transaction::concurrent_change;
use crate::access::Needs;
use crate::bind::{self, Binder, Parameters};
use crate::catalog::{Catalog, Oid, Reads, Routine, SearchPath};
use crate::client::ColumnDescription;
use crate::context::Context;
use crate::dml::Modification;
use crate::error::{Error, Result, SqlState};
use crate::functions::CallContext;
use crate::parse::Statement;
use crate::plan::Plan;
use crate::types::{FullType, LiteralStyle, Type, Value};

/// A join is planned again once one of its tables is this many times as large, counting from at least so many rows.
const REPLAN_GROWTH: u64 = 4;
const REPLAN_LEAST_ROWS: u64 = 100;
/// A statement that is to read so many rows is worth planning for the very values of its parameters.
const CUSTOM_PLAN_COST: f64 = 20_000.0;

/// A query, a data change or an EXPLAIN of either, with its latest plan.
pub struct Plannable {
    sql: Arc<str>,
    statement: Statement,
    origin: Origin,
    compiled: Mutex<Arc<Compiled>>,
}

/// Where a statement came from, with the declared types of its parameters. `None` is left to be inferred.
pub enum Origin {
    /// A query string, which has no parameters.
    Text,
    /// The client is told its parameters and its columns, so neither may change.
    Prepared(Vec<Option<Type>>),
    /// The shape of a query string, whose positions mean nothing to the client.
    Shape(Vec<Option<Type>>),
    /// One execution of either, with the types and the values of its parameters.
    Custom(Vec<Type>, Vec<Value>),
    /// The body of a function, with the types of its inputs.
    Function(Arc<Routine>, Vec<FullType>),
}

pub struct Compiled {
    command: Command,
    pub parameters: Vec<Type>,
    pub columns: Option<Arc<[ColumnDescription]>>,
    /// Unset if a literal's value depended on the clock.
    pub is_reusable: bool,
    needs_snapshot: bool,
    reads: Reads,
    needs: Needs,
    /// Whether the role has those. It may prepare a statement that it is not allowed to run.
    verdict: Result<()>,
    catalog: Weak<Catalog>,
    search_path: SearchPath,
    /// The zone in which its literals were read.
    literals: LiteralStyle,
    /// The sizes by which it was planned, if they mattered.
    estimates: Vec<(SpaceId, u64)>,
    /// That of the node's statistics, if it drew on them.
    generation: Option<u64>,
    /// Whether each execution is to be planned for the values of its parameters.
    wants_values: bool,
}

impl Plannable {
    pub fn accepts(statement: &Statement) -> bool {
        use ast::Statement::{Delete, Insert, Merge, Update};
        match statement {
            Statement::Standard(inner) => matches!(**inner, Insert(_) | Update(_) | Delete(_) | Merge(_)),
            _ => matches!(statement, Statement::Query(_) | Statement::Explain { .. }),
        }
    }

    /// Plans a statement for the first time. `sql` is the text that its positions refer to.
    pub fn new(cx: &mut Context, sql: &str, statement: Statement, origin: Origin) -> Result<Plannable> {
        Plannable::sharing(cx, sql.into(), statement, origin)
    }

    /// The same without a copy of the text, which may hold any number of other statements.
    pub fn sharing(
        cx: &mut Context,
        text: Arc<str>,
        statement: Statement,
        mut origin: Origin,
    ) -> Result<Plannable> {
        let sql = &*text;
        let (mut outcome, names_tables) = Compiled::attempt(cx, sql, &statement, &origin);
        // This node may not yet have heard of some DDL. A plan is checked before it runs, but an error or a
        // description goes straight to the client.
        let is_told = match (&origin, &outcome) {
            (Origin::Shape(_) | Origin::Custom(..) | Origin::Function(..), _) | (Origin::Text, Ok(_)) => {
                false
            }
            (_, Err(error)) => {
                names_tables
                    || matches!(
                        error.state,
                        SqlState::UNDEFINED_TABLE
                            | SqlState::UNDEFINED_FUNCTION
                            | SqlState::UNDEFINED_OBJECT
                            | SqlState::INVALID_SCHEMA_NAME
                            | SqlState::INSUFFICIENT_PRIVILEGE
                    )
            }
            (Origin::Prepared(_), Ok(_)) => names_tables,
        };
        if is_told {
            let known = cx.catalog()?;
            if outcome.is_err() && matches!(statement, Statement::Standard(_)) {
                cx.catch_up_to_write()?;
            }
            cx.catch_up()?;
            if !Arc::ptr_eq(&known, &cx.catalog()?) {
                outcome = Compiled::new(cx, sql, &statement, &origin);
            }
        }
        let compiled = outcome?;
        if let Origin::Prepared(types) = &mut origin {
            *types = compiled.parameters.iter().copied().map(Some).collect();
        }
        Ok(Plannable { sql: text, statement, origin, compiled: Mutex::new(Arc::new(compiled)) })
    }

    pub fn compiled(&self) -> Arc<Compiled> {
        self.compiled.lock().clone()
    }

    /// Starts the statement on the parameters in `cx`. A data change runs to its end here.
    pub fn start(&self, cx: &mut Context) -> Result<Results> {
        let mut compiled = self.compiled();
        if !compiled.is_reusable && matches!(self.origin, Origin::Prepared(_) | Origin::Function(..)) {
            compiled = self.replan(cx, &compiled)?;
        }
        let mut compiled = self.make_current(cx, compiled)?;
        compiled.authorize(cx)?;
        if compiled.wants_values
            && !cx.parameters().is_empty()
            && !matches!(self.origin, Origin::Function(..))
        {
            let origin = Origin::Custom(compiled.parameters.clone(), cx.parameters().into());
            // What fails only for these values may be in a part that no row reaches.
            compiled = Compiled::new(cx, &self.sql, &self.statement, &origin).map_or(compiled, Arc::new);
        }
        compiled.command.start(cx, compiled.columns.clone())
    }

    /// Takes the statement's table lock and then its snapshot, and returns a plan that suits both.
    fn make_current(&self, cx: &mut Context, mut compiled: Arc<Compiled>) -> Result<Arc<Compiled>> {
        cx.transaction.has_queried = true;
        loop {
            for modification in compiled.command.modifications() {
                cx.transaction.require_writable_object(modification.table().oid, modification.command())?;
                cx.lock_object(modification.table().oid, LockMode::RowExclusive)?;
            }
            // A plain INSERT needs no snapshot: its lock has brought this node up to date with the table.
            if compiled.needs_snapshot || cx.transaction.is_repeatable() {
                table_locks::take_snapshot_for(cx, &compiled.reads)?;
            } else {
                cx.forgo_snapshot();
            }
            if compiled.is_current(cx)? {
                return Ok(compiled);
            }
            let old = compiled;
            compiled = self.replan(cx, &old)?;
            if (compiled.targets(), compiled.needs_snapshot, &compiled.reads)
                == (old.targets(), old.needs_snapshot, &old.reads)
            {
                return Ok(compiled);
            }
        }
    }

    fn replan(&self, cx: &mut Context, old: &Compiled) -> Result<Arc<Compiled>> {
        let compiled = match (&self.origin, Compiled::new(cx, &self.sql, &self.statement, &self.origin)) {
            (Origin::Prepared(_), Ok(new)) if new.columns != old.columns => {
                let mut error =
                    Error::new(SqlState::FEATURE_NOT_SUPPORTED, "cached plan must not change result type");
                // On this, JDBC and asyncpg prepare the statement again.
                error.routine = Some("RevalidateCachedQuery");
                return Err(error);
            }
            // The literals have already been read as the old types.
            (Origin::Shape(_), Ok(new)) if new.parameters != old.parameters => {
                return Err(concurrent_change("DDL"));
            }
            (Origin::Shape(_), Err(mut error)) => {
                error.position = None;
                return Err(error);
            }
            (_, outcome) => Arc::new(outcome?),
        };
        *self.compiled.lock() = compiled.clone();
        Ok(compiled)
    }
}

impl Compiled {
    fn new(cx: &mut Context, sql: &str, statement: &Statement, origin: &Origin) -> Result<Compiled> {
        Compiled::attempt(cx, sql, statement, origin).0
    }

    /// Also says whether it came upon a stored table.
    fn attempt(
        cx: &mut Context,
        sql: &str,
        statement: &Statement,
        origin: &Origin,
    ) -> (Result<Compiled>, bool) {
        let mut names_tables = false;
        (Compiled::build(cx, sql, statement, origin, &mut names_tables), names_tables)
    }

    fn build(
        cx: &mut Context,
        sql: &str,
        statement: &Statement,
        origin: &Origin,
        names_tables: &mut bool,
    ) -> Result<Compiled> {
        let parameters = match origin {
            Origin::Text | Origin::Function(..) => Parameters::None,
            Origin::Prepared(types) | Origin::Shape(types) => Parameters::Declared(types.clone()),
            Origin::Custom(types, _) => Parameters::Declared(types.iter().copied().map(Some).collect()),
        };
        let (catalog, search_path) = (Arc::downgrade(&cx.catalog()?), cx.connection.search_path().clone());
        let generation = cx.connection.engine.statistics().generation();
        let names = cx.names()?;
        let mut binder = Binder::new(&names, sql, parameters);
        if let Origin::Custom(_, values) = origin {
            binder.assume_parameters(values.clone());
        }
        let command = match origin {
            Origin::Function(routine, types) => {
                bind::routine::enter(&mut binder, routine, types);
                names.within_routine(routine, || Command::new(&mut binder, sql, statement)).and_then(
                    |command| match binder.parameter_types() {
                        Ok(used) if used.len() == types.len() => Ok(command),
                        _ => Err(Error::new(
                            SqlState::UNDEFINED_PARAMETER,
                            format!("there is no parameter ${}", types.len() + 1),
                        )),
                    },
                )
            }
            _ => Command::new(&mut binder, sql, statement),
        };
        *names_tables = names.needs_snapshot() || matches!(statement, Statement::Standard(_));
        let command = command?;
        let reads_target = command.modifications().any(Modification::reads_table);
        let uses_statistics = command.plans().any(|plan| plan.program().uses_statistics);
        Ok(Compiled {
            verdict: names.check_needs(),
            needs: names.needs(),
            parameters: binder.parameter_types()?,
            is_reusable: binder.is_reusable(),
            needs_snapshot: names.needs_snapshot() || reads_target,
            reads: if command.runs() { names.reads() } else { Reads::new() },
            columns: command.columns(),
            wants_values: command.plans().map(Plan::cost).sum::<f64>() > CUSTOM_PLAN_COST
                || command.plans().any(|plan| plan.program().wants_values),
            generation: uses_statistics.then_some(generation),
            command,
            catalog,
            search_path,
            estimates: Some(names.estimates())
                .filter(|tables| tables.len() > 1 || uses_statistics)
                .unwrap_or_default(),
            literals: names.format().literal_style(),
        })
    }

    #[inline]
    fn authorize(&self, cx: &mut Context) -> Result<()> {
        self.verdict.clone()?;
        // Such a transaction keeps the catalog of its snapshot, which a REVOKE must get past.
        if cx.transaction.is_serializable() && cx.transaction.pinned.is_some() {
            let latest = cx.transaction.latest_catalog()?;
            if Arc::as_ptr(&latest) != self.catalog.as_ptr() {
                self.needs.recheck(&latest, cx.authority())?;
            }
        }
        cx.frame.targets.clear();
        self.command.modifications().for_each(|modification| cx.frame.targets.push(modification.table().oid));
        Ok(())
    }

    /// Whether planning again would read every name and literal as this plan did, and find no table
    /// much larger and no statistics newer.
    pub fn is_current(&self, cx: &mut Context) -> Result<bool> {
        let has_grown = |(space, rows): &(SpaceId, u64)| {
            cx.transaction.storage.estimate_rows(*space) / REPLAN_GROWTH > (*rows).max(REPLAN_LEAST_ROWS)
        };
        Ok(!self.estimates.iter().any(has_grown)
            && self
                .generation
                .is_none_or(|generation| generation == cx.connection.engine.statistics().generation())
            && self.catalog.as_ptr() == Arc::as_ptr(&cx.catalog()?)
            && self.search_path == *cx.connection.search_path()
            && self.literals == cx.format().literal_style())
    }

    /// The tables that the statement changes.
    pub fn targets(&self) -> Vec<Oid> {
        self.command.modifications().map(|modification| modification.table().oid).collect()
    }
}
