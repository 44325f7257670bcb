//! Chooses how to run a bound query.
//!
//! The planner walks the tree of relations once, from the top. It carries down what it wants of each part: the
//! conditions that its rows must meet, the slots that will be read, and an order that would save a sort. So
//! conditions reach the tables, where `access` picks an index, and columns that nobody reads are never decoded.
//! `join` orders the joins by the estimates of `estimate`, and `lookup` decorrelates subqueries that are no joins.
//!
//! A plan holds nothing that varies between executions: parameters, `now()` and outer columns are read when a
//! scan starts. So one plan serves every session until the catalog changes.

mod access;
mod combine;
mod condition;
mod estimate;
mod explain;
mod explanation;
mod grouping;
mod index;
mod join;
mod locking;
mod lookup;
pub mod node;
mod planner;

mod show;

use std::sync::Arc;

pub use self::explanation::{Explanation, Measures};
pub use self::node::NodeId;
use self::node::{Branch, Node};
use self::planner::{Planner, Request};
use crate::bind::{Binder, Output, Query, Relation};
use crate::error::{Error, Result};
use crate::expr::{Expr, Slot};
use crate::types::Value;

/// How to compute the rows of a query.
#[derive(Clone, Debug)]
pub struct Plan {
    program: Arc<Program>,
    outputs: Arc<[Output]>,
}

/// Expressions over one row of the entered table, or over nothing.
#[derive(Clone, Debug)]
pub struct Formula {
    program: Arc<Program>,
    /// Where the row's first column goes.
    first: Slot,
    companions: Arc<[Slot]>,
}

/// All that the executor needs.
#[derive(Debug)]
pub struct Program {
    pub main: Branch,
    /// By id. Those that folding removed are absent.
    pub subqueries: Vec<Option<Subplan>>,
    /// By id. Those that are unread, or planned as part of their only reader, are absent.
    pub common_tables: Vec<Option<(String, Branch)>>,
    /// For each slot, the names of its relation and its column.
    pub labels: Vec<(String, String)>,
    pub uses_statistics: bool,
    /// Whether a partial index might serve, if the values of the parameters were known.
    pub wants_values: bool,
}

#[derive(Debug)]
pub struct Subplan {
    pub branch: Branch,
    /// Whether it reads outer columns, and so must run each time that it is evaluated.
    pub correlated: bool,
    /// Whether a join has taken its place, in a condition.
    pub is_joined: bool,
}

pub fn query(binder: &mut Binder, query: Query) -> Result<Plan> {
    let (outputs, projection) = (query.outputs().into(), query.into_projection());
    let program = program(binder, |planner| planner.branch(&projection, None))?;
    Ok(Plan { program, outputs })
}

/// The rows of the entered table that meet a condition. The plan has no columns: the executor gives each row's
/// locator.
pub fn matching_rows(binder: &mut Binder, filter: Option<Expr>) -> Result<Plan> {
    let table =
        binder.definitions().entered.clone().ok_or_else(|| Error::internal("no table was entered"))?;
    let program = program(binder, |planner| {
        let filters = planner.conditions(&filter.unwrap_or(Expr::TRUE))?;
        planner.located = Some(table.first);
        let node = planner.plan(&Relation::Table(table), Request { filters, ..Request::default() })?;
        Ok(Branch { node, columns: Vec::new() })
    })?;
    Ok(Plan { program, outputs: Arc::default() })
}

pub fn formula(binder: &mut Binder, expressions: Vec<Expr>) -> Result<Formula> {
    let first = binder.definitions().entered.as_ref().map_or(Slot(0), |table| table.first);
    let program = program(binder, |planner| {
        Ok(Branch { node: Node::nothing(), columns: planner.prepare_all(&expressions)? })
    })?;
    Ok(Formula { program, first, companions: binder.definitions().companions[..].into() })
}

fn program(binder: &mut Binder, main: impl FnOnce(&mut Planner) -> Result<Branch>) -> Result<Arc<Program>> {
    binder.with_stack(|binder| {
        let mut planner = Planner::new(binder.names(), binder.definitions());
        let main = main(&mut planner)?;
        Ok(Arc::new(planner.finish(main)))
    })
}

impl Plan {
    pub fn outputs(&self) -> &[Output] {
        &self.outputs
    }

    pub fn program(&self) -> &Arc<Program> {
        &self.program
    }

    /// The work that it is expected to take, in rows read.
    pub fn cost(&self) -> f64 {
        let Program { main, subqueries, common_tables, .. } = &*self.program;
        let subqueries = subqueries.iter().flatten().filter(|plan| !plan.is_joined).map(|plan| &plan.branch);
        let branches = subqueries.chain(common_tables.iter().flatten().map(|(_, branch)| branch));
        branches.chain([main]).map(|branch| branch.node.cost).sum()
    }
}

impl Formula {
    pub fn program(&self) -> &Arc<Program> {
        &self.program
    }

    pub fn first_slot(&self) -> Slot {
        self.first
    }

    pub fn companion_slots(&self) -> &[Slot] {
        &self.companions
    }

    pub fn len(&self) -> usize {
        self.program.main.columns.len()
    }

    /// The value of an expression that needs no evaluating.
    pub fn constant(&self, index: usize) -> Option<&Value> {
        self.program.main.columns[index].as_constant()
    }

    pub fn is_volatile(&self) -> bool {
        self.program.main.columns.iter().any(Expr::is_volatile)
    }
}
