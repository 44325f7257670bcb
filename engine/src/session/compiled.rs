//! Planned statements, and keeping them true to the catalog.
//!
//! A statement is planned against what this node knows of the catalog, which costs no waiting. Before it runs
//! it locks the table that it writes, takes its snapshot, and is planned again if the catalog there is another.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use quire_storage::{LockMode, SpaceId};
use sqlparser::ast;

use super::results::Results;
use super::table_locks;
use super::transaction::concurrent_change;
use crate::bind::{Binder, Parameters};
use crate::catalog::{Catalog, Names, Oid, Reads, SearchPath};
use crate::client::{ColumnDescription, CommandTag};
use crate::context::Context;
use crate::dml::{Modification, Outcome};
use crate::error::{Error, Result, SqlState};
use crate::functions::CallContext;
use crate::parse::Statement;
use crate::plan::{self, Plan};
use crate::types::LiteralStyle;
use crate::types::{Type, Value};

/// A join is planned again once one of its tables is this many times as large, counting from at least so many rows.
const REPLAN_GROWTH: u64 = 4;
const REPLAN_LEAST_ROWS: u64 = 100;

/// A query, a data change or an EXPLAIN of either, with its latest plan.
pub struct Plannable {
    sql: String,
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
}

pub struct Compiled {
    command: Command,
    pub parameters: Vec<Type>,
    pub columns: Option<Arc<[ColumnDescription]>>,
    /// Unset if a literal's value depended on the clock.
    pub is_reusable: bool,
    needs_snapshot: bool,
    reads: Reads,
    catalog: Weak<Catalog>,
    search_path: SearchPath,
    /// The zone in which its literals were read.
    literals: LiteralStyle,
    /// The sizes by which its joins were ordered.
    estimates: Vec<(SpaceId, u64)>,
}

enum Command {
    Query(Plan),
    Modify(Box<Modification>),
    Explain(Vec<String>),
}

impl Plannable {
    pub fn accepts(statement: &Statement) -> bool {
        use ast::Statement::{Delete, Insert, Update};
        match statement {
            Statement::Standard(inner) => matches!(**inner, Insert(_) | Update(_) | Delete(_)),
            _ => matches!(statement, Statement::Query(_) | Statement::Explain { .. }),
        }
    }

    /// Plans a statement for the first time. `sql` is the text that its positions refer to.
    pub fn new(cx: &mut Context, sql: &str, statement: Statement, mut origin: Origin) -> Result<Plannable> {
        let (mut outcome, names_tables) = Compiled::attempt(cx, sql, &statement, &origin);
        // This node may not yet have heard of some DDL. A plan is checked before it runs, but an error or a
        // description goes straight to the client.
        let is_told = match (&origin, &outcome) {
            (Origin::Shape(_), _) | (Origin::Text, Ok(_)) => false,
            (_, Err(error)) => names_tables || error.state == SqlState::UNDEFINED_TABLE,
            (Origin::Prepared(_), Ok(_)) => names_tables,
        };
        if is_told {
            let known = cx.catalog()?;
            cx.catch_up()?;
            if !Arc::ptr_eq(&known, &cx.catalog()?) {
                outcome = Compiled::new(cx, sql, &statement, &origin);
            }
        }
        let compiled = outcome?;
        if let Origin::Prepared(types) = &mut origin {
            *types = compiled.parameters.iter().copied().map(Some).collect();
        }
        Ok(Plannable { sql: sql.to_owned(), statement, origin, compiled: Mutex::new(Arc::new(compiled)) })
    }

    pub fn compiled(&self) -> Arc<Compiled> {
        self.compiled.lock().clone()
    }

    /// Starts the statement on the parameters in `cx`. A data change runs to its end here.
    pub fn start(&self, cx: &mut Context) -> Result<Results> {
        let mut compiled = self.compiled();
        if !compiled.is_reusable && matches!(self.origin, Origin::Prepared(_)) {
            compiled = self.replan(cx, &compiled)?;
        }
        let compiled = self.make_current(cx, compiled)?;
        let columns = compiled.columns.clone();
        match &compiled.command {
            Command::Query(plan) => Ok(Results::of_query(columns, plan)),
            Command::Explain(lines) => {
                let rows: Vec<_> = lines.iter().map(|line| vec![Value::text(line)]).collect();
                Ok(Results::of_rows(columns, rows, CommandTag::new("EXPLAIN")))
            }
            Command::Modify(modification) => {
                let Outcome { tag, returned } = modification.run(cx)?;
                Ok(Results::of_rows(columns, returned, tag))
            }
        }
    }

    /// Takes the statement's table lock and then its snapshot, and returns a plan that suits both.
    fn make_current(&self, cx: &mut Context, mut compiled: Arc<Compiled>) -> Result<Arc<Compiled>> {
        cx.transaction.has_queried = true;
        loop {
            if let Command::Modify(modification) = &compiled.command {
                cx.transaction.require_writable(modification.command())?;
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
            if (compiled.target(), compiled.needs_snapshot, &compiled.reads)
                == (old.target(), old.needs_snapshot, &old.reads)
            {
                return Ok(compiled);
            }
        }
    }

    fn replan(&self, cx: &mut Context, old: &Compiled) -> Result<Arc<Compiled>> {
        let compiled = match (&self.origin, Compiled::new(cx, &self.sql, &self.statement, &self.origin)) {
            (Origin::Prepared(_), Ok(new)) if new.columns != old.columns => {
                return Err(Error::new(
                    SqlState::FEATURE_NOT_SUPPORTED,
                    "cached plan must not change result type",
                ));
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
            Origin::Text => Parameters::None,
            Origin::Prepared(types) | Origin::Shape(types) => Parameters::Declared(types.clone()),
        };
        let (catalog, search_path) = (Arc::downgrade(&cx.catalog()?), cx.connection.search_path().clone());
        let names = cx.names()?;
        let mut binder = Binder::new(&names, sql, parameters);
        let command = Command::new(&names, &mut binder, sql, statement);
        *names_tables = names.needs_snapshot() || matches!(statement, Statement::Standard(_));
        let command = command?;
        let outputs = match &command {
            Command::Query(plan) => Some(plan.outputs()),
            Command::Modify(modification) => modification.outputs(),
            Command::Explain(_) => None,
        };
        let columns = match &command {
            Command::Explain(_) => Some([ColumnDescription::new("QUERY PLAN", Type::Text)].into()),
            _ => outputs.map(|all| {
                all.iter().map(|output| ColumnDescription::new(&output.name, output.ty)).collect()
            }),
        };
        let reads_target = matches!(&command, Command::Modify(modification) if modification.reads_table());
        Ok(Compiled {
            parameters: binder.parameter_types()?,
            is_reusable: binder.is_reusable(),
            needs_snapshot: names.needs_snapshot() || reads_target,
            reads: if matches!(command, Command::Explain(_)) { Reads::new() } else { names.reads() },
            command,
            columns,
            catalog,
            search_path,
            estimates: Some(names.estimates()).filter(|tables| tables.len() > 1).unwrap_or_default(),
            literals: names.format().literal_style(),
        })
    }

    /// Whether planning again would read every name and literal as this plan did, and find no table
    /// much larger.
    pub fn is_current(&self, cx: &mut Context) -> Result<bool> {
        let has_grown = |(space, rows): &(SpaceId, u64)| {
            cx.transaction.storage.latest().estimate_rows(*space) / REPLAN_GROWTH
                > (*rows).max(REPLAN_LEAST_ROWS)
        };
        Ok(!self.estimates.iter().any(has_grown)
            && self.catalog.as_ptr() == Arc::as_ptr(&cx.catalog()?)
            && self.search_path == *cx.connection.search_path()
            && self.literals == cx.format().literal_style())
    }

    /// The table that the statement changes.
    pub fn target(&self) -> Option<Oid> {
        match &self.command {
            Command::Modify(modification) => Some(modification.table().oid),
            _ => None,
        }
    }
}

impl Command {
    fn new(names: &Names, binder: &mut Binder, sql: &str, statement: &Statement) -> Result<Command> {
        match statement {
            Statement::Query(query) => {
                let query = binder.query(query)?;
                plan::query(binder, query).map(Command::Query)
            }
            Statement::Standard(change) => {
                Ok(Command::Modify(Box::new(Modification::new(names, binder, sql, change)?)))
            }
            Statement::Explain { statement, costs } => match Command::new(names, binder, sql, statement)? {
                Command::Query(plan) => Ok(Command::Explain(plan.explain(None, *costs))),
                Command::Modify(modification) => Ok(Command::Explain(modification.explain(*costs))),
                explained => Ok(explained),
            },
            _ => Err(Error::internal("a utility statement cannot be planned")),
        }
    }
}
