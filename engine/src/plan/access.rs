//! Chooses how to read one table: all of it, or a part of an index, forwards or backwards.

use std::sync::Arc;

use quire_storage::Direction;

use super::condition::implies;
use super::estimate::{self, MIN_TABLE_ROWS};
use super::index::{Index, is_known};
use super::node::{self, Branch, Node, Probe, Step};
use super::planner::{self, Planner, Request};
use super::{combine, grouping};
use crate::bind::{AggregateCall, Relation, SortKey, TableReference};
use crate::error::Result;
use crate::expr::{Expr, Operation};
use crate::table::{Intent, Reader};
use crate::types::key::Order;

/// The cost of finding a key, in rows read in sequence.
const SEEK_COST: f64 = 6.0;

/// One way to read the table.
pub struct Path {
    probe: Option<Probe>,
    /// The filters that the probe draws on, and whether it makes each needless.
    applied: Vec<(usize, bool)>,
    direction: Option<Direction>,
    pub rows: f64,
    pub cost: f64,
}

pub fn scan(planner: &mut Planner, table: &TableReference, request: Request) -> Node {
    let locates = planner.locates(table);
    let filters: Vec<&Expr> = request.filters.iter().collect();
    let Path { mut probe, applied, direction, rows, cost } = best_path(planner, table, &filters, &request);
    let Request { filters: all_filters, mut needed, .. } = request;
    let mut filters = Vec::new();
    for (index, filter) in all_filters.into_iter().enumerate() {
        let uses = || applied.iter().filter(|(used, _)| *used == index);
        if let Some(probe) = probe.as_mut().filter(|_| uses().next().is_some()) {
            probe.conditions.push(filter.clone());
        }
        if !uses().any(|(_, exact)| *exact) {
            needed.extend(filter.slots());
            filters.push(filter);
        }
    }
    filters.sort_by_key(Expr::has_subquery);
    let guards = filters.extract_if(.., |filter| is_known(table, filter)).collect();
    let (positions, slots): (Vec<_>, _) =
        table.slots().enumerate().filter(|(_, slot)| needed.contains(slot)).unzip();
    let scan = node::Scan {
        reader: Reader::new(table.table.clone(), &positions).with_intent(if locates {
            Intent::CHANGE
        } else {
            table.intent
        }),
        alias: table.alias.clone(),
        slots,
        probe,
        direction: direction.unwrap_or(Direction::Forward),
        guards,
        filters,
        locates,
    };
    Node::new(Step::Scan(Arc::new(scan)), rows, cost).in_order(direction.is_some())
}

/// A path through an index, whose `rows` are as yet only the number of keys that it seeks.
struct Candidate {
    path: Path,
    /// Whether each key gives one row at most.
    is_keyed: bool,
    row_cost: f64,
    /// What the rows in the index meet, if it is a partial one.
    predicate: Vec<Expr>,
}

/// Of the request, only the order and the limit count.
pub fn best_path(
    planner: &mut Planner,
    table: &TableReference,
    filters: &[&Expr],
    request: &Request,
) -> Path {
    let table_rows = planner.estimator.table_rows(table);
    let wanted = |key: &SortKey| {
        (planner.sort_keys.get(&key.slot).cloned().unwrap_or(Expr::Slot(key.slot)), key.order)
    };
    let (order, wanted_values) = (request.order.iter().map(wanted).collect::<Vec<_>>(), planner.wants_values);
    let numbers = 0..table.table.indexes.len();
    let mut candidates: Vec<_> =
        numbers.filter_map(|number| candidate(planner, table, number, filters, &order)).collect();
    // Nothing beats a unique key, so the commonest statements need no statistics.
    let by_key = candidates.extract_if(.., |candidate| candidate.is_keyed && candidate.path.rows == 1.0);
    if let Some(cheapest) = by_key.min_by(|a, b| a.row_cost.total_cmp(&b.row_cost)) {
        planner.wants_values = wanted_values;
        return cheapest.path;
    }
    let rows = (table_rows * planner.estimator.selectivity(filters.iter().copied())).max(1.0);
    let mut best = Path {
        probe: None,
        applied: Vec::new(),
        direction: None,
        rows,
        cost: table_rows.max(MIN_TABLE_ROWS),
    };
    // What a path costs the query as a whole: more if it lacks the order, or less if it can stop early.
    let burden = |path: &Path| match (path.direction, request.limit) {
        (None, _) if request.is_grouping && !order.is_empty() => path.cost + rows * grouping::HASHING_COST,
        (None, _) if !order.is_empty() => path.cost + estimate::sort_cost(rows),
        (_, Some(limit)) => SEEK_COST + path.cost * (limit / rows).min(1.0),
        (_, None) => path.cost,
    };
    for Candidate { mut path, is_keyed, row_cost, predicate } in candidates {
        if !is_keyed {
            let mut used: Vec<usize> = path.applied.iter().map(|(filter, _)| *filter).collect();
            used.dedup();
            let met = used.iter().map(|filter| filters[*filter]).chain(&predicate);
            let matched = (table_rows * planner.estimator.selectivity(met)).max(1.0);
            (path.cost, path.rows) = (path.rows * SEEK_COST + matched * row_cost, matched);
        }
        path.rows = path.rows.min(rows);
        if burden(&path) < burden(&best) {
            best = path;
        }
    }
    best
}

/// `None` if the index may lack rows, or is of no use.
fn candidate(
    planner: &mut Planner,
    table: &TableReference,
    number: usize,
    filters: &[&Expr],
    order: &[(Expr, Order)],
) -> Option<Candidate> {
    let (expressions, predicate) = planner.index_formulas(table, number)?;
    // A literal that has been lifted into a parameter matches neither a predicate nor a part of an expression.
    let could_match = |formula: &Expr| {
        let has_parameter = |filter: &Expr| filter.nodes().any(|part| matches!(part, Expr::Parameter(_)));
        let (slots, has_literal) =
            (formula.slots().collect(), formula.nodes().any(|part| part.as_constant().is_some()));
        has_literal && filters.iter().any(|filter| has_parameter(filter) && filter.reads_any(&slots))
    };
    let unmet: Vec<_> =
        predicate.iter().filter(|wanted| !filters.iter().any(|known| implies(known, wanted))).collect();
    if !unmet.is_empty() {
        planner.wants_values |= unmet.into_iter().all(could_match);
        return None;
    }
    let (index, definition) = (Index::new(table, number, &expressions), &table.table.indexes[number]);
    let (probe, applied) = index.probe(filters);
    planner.wants_values |= applied.is_empty() && expressions.iter().any(could_match);
    let direction = (!order.is_empty()).then(|| index.direction(&probe, filters, order)).flatten();
    if applied.is_empty() && direction.is_none() && predicate.is_empty() {
        return None;
    }
    let seeks: f64 = probe.equal.iter().map(|values| values.count() as f64).product();
    let is_keyed = definition.is_unique() && probe.equal.len() == definition.columns.len();
    // An entry of a secondary index leads to its row by a seek.
    let row_cost = if definition.is_primary() { 1.0 } else { SEEK_COST };
    let path =
        Path { probe: Some(probe), applied, direction, rows: seeks, cost: seeks * (SEEK_COST + row_cost) };
    Some(Candidate { path, is_keyed, row_cost, predicate })
}

/// If the aggregates are all `min` or `max` of indexed columns of one table, a plan for just the first row in
/// each one's order. Aggregating those few rows gives what aggregating them all would.
pub fn extremes(planner: &mut Planner, input: &Relation, calls: &[AggregateCall]) -> Result<Option<Node>> {
    let is_table = match input {
        Relation::Filter { input, condition } => {
            matches!(**input, Relation::Table(_)) && !condition.is_volatile() && !condition.has_subquery()
        }
        other => matches!(other, Relation::Table(_)),
    };
    let mut branches = Vec::new();
    for call in calls {
        let ([Expr::Slot(slot)], "min" | "max", true) =
            (&call.arguments[..], call.function.name(), is_table && call.filter == Expr::TRUE)
        else {
            return Ok(None);
        };
        let order = Order { descending: call.function.name() == "max", nulls_first: false };
        let request = Request {
            filters: vec![Operation::Is(None).of([Expr::Slot(*slot)]).negated_if(true)],
            needed: calls.iter().flat_map(AggregateCall::expressions).flat_map(Expr::slots).collect(),
            order: vec![SortKey { slot: *slot, order }],
            is_grouping: false,
            limit: Some(1.0),
        };
        let node = planner.plan(input, request)?;
        if !node.ordered {
            return Ok(None);
        }
        branches.push(Branch { node: planner::first_row(node), columns: Vec::new() });
    }
    Ok(match branches.len() {
        0 | 1 => branches.pop().map(|branch| branch.node),
        _ => Some(combine::append(branches, Vec::new())),
    })
}
