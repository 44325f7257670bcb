//! Chooses how to read one table: all of it, or a part of an index, forwards or backwards.
//!
//! Anything that reads no column of the table and has no effects can bound an index: a constant, a parameter,
//! `now()`, or a column of an outer row. That is all there is to index joins and correlated lookups.

use std::cmp::Ordering;
use std::sync::Arc;

use quire_storage::Direction;

use super::condition::rejects_nulls;
use super::estimate::{self, MIN_TABLE_ROWS};
use super::node::{self, Branch, Choices, Node, Probe, Step};
use super::planner::{self, Planner, Request};
use super::{combine, grouping};
use crate::bind::{AggregateCall, Relation, SortKey, TableReference};
use crate::catalog::{Index, IndexColumn};
use crate::error::Result;
use crate::expr::{Compound, Expr, Operation};
use crate::functions::{Comparison, like_prefix, preserves_order};
use crate::table::{Intent, Reader};
use crate::types::key::Order;
use crate::types::{Type, Value};

/// The cost of finding a key, in rows read in sequence.
const SEEK_COST: f64 = 6.0;

/// What one filter says of one column.
struct Restriction {
    filter: usize,
    position: usize,
    kind: Kind,
    /// Whether an index that applies it makes the filter needless.
    exact: bool,
}

enum Kind {
    OneOf(Choices),
    Bound(Comparison, Expr),
}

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

/// Of the request, only the order and the limit count.
pub fn best_path(
    planner: &mut Planner,
    table: &TableReference,
    filters: &[&Expr],
    request: &Request,
) -> Path {
    let (table_rows, order) = (planner.estimator.table_rows(table), &request.order);
    let restrictions: Vec<_> =
        filters.iter().enumerate().flat_map(|(index, filter)| restrictions(table, index, filter)).collect();
    let mut candidates = Vec::new();
    for (number, index) in table.table.indexes.iter().enumerate().filter(|(_, index)| index.is_plain()) {
        let (probe, applied) = probe(number, index, &restrictions);
        let direction = direction(table, index, &probe, filters, order).filter(|_| !order.is_empty());
        let seeks: f64 = probe.equal.iter().map(|values| values.count() as f64).product();
        let (is_keyed, row_cost) =
            (index.is_unique() && probe.equal.len() == index.columns.len(), row_cost(index));
        if !applied.is_empty() || direction.is_some() {
            let cost = seeks * (SEEK_COST + row_cost);
            candidates.push((
                Path { probe: Some(probe), applied, direction, rows: seeks, cost },
                is_keyed,
                row_cost,
            ));
        }
    }
    // Nothing beats a unique key, so the commonest statements need no statistics.
    let by_key =
        candidates.iter().enumerate().filter(|(_, (path, is_keyed, _))| *is_keyed && path.rows == 1.0);
    if let Some((cheapest, _)) = by_key.min_by(|(_, a), (_, b)| a.2.total_cmp(&b.2)) {
        return candidates.swap_remove(cheapest).0;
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
    for (mut path, is_keyed, row_cost) in candidates {
        if !is_keyed {
            let mut used: Vec<usize> = path.applied.iter().map(|(filter, _)| *filter).collect();
            used.dedup();
            let matched = (table_rows
                * planner.estimator.selectivity(used.iter().map(|filter| filters[*filter])))
            .max(1.0);
            (path.cost, path.rows) = (path.rows * SEEK_COST + matched * row_cost, matched);
        }
        path.rows = path.rows.min(rows);
        if burden(&path) < burden(&best) {
            best = path;
        }
    }
    best
}

/// An entry of a secondary index leads to its row by a seek.
fn row_cost(index: &Index) -> f64 {
    if index.is_primary() { 1.0 } else { SEEK_COST }
}

fn probe(number: usize, index: &Index, restrictions: &[Restriction]) -> (Probe, Vec<(usize, bool)>) {
    let (mut probe, mut applied) = (Probe { index: number, ..Probe::default() }, Vec::new());
    for position in index.positions() {
        let relevant = || restrictions.iter().filter(|restriction| restriction.position == position);
        let has_list = probe.equal.iter().any(|values| values.count() > 1);
        let equalities = relevant().filter_map(|restriction| match &restriction.kind {
            Kind::OneOf(values) if values.count() == 1 || !has_list => Some((restriction, values)),
            _ => None,
        });
        if let Some((restriction, values)) = equalities.min_by_key(|(_, values)| values.count()) {
            probe.equal.push(values.clone());
            applied.push((restriction.filter, restriction.exact));
            continue;
        }
        for is_lower in [true, false] {
            let bound = relevant().find_map(|restriction| match &restriction.kind {
                Kind::Bound(comparison, value) if comparison.holds(Ordering::Greater) == is_lower => {
                    Some((restriction, (*comparison, value.clone())))
                }
                _ => None,
            });
            if let Some((restriction, bound)) = bound {
                probe.bounds.push(bound);
                applied.push((restriction.filter, restriction.exact));
            }
        }
        break;
    }
    (probe, applied)
}

/// Which way to read an index to get the rows in `order`, if either does.
fn direction(
    table: &TableReference,
    index: &Index,
    probe: &Probe,
    filters: &[&Expr],
    order: &[SortKey],
) -> Option<Direction> {
    let is_fixed = |number: usize| probe.equal.get(number).is_some_and(|values| values.count() == 1);
    let (fixed, varying): (Vec<_>, Vec<_>) =
        index.columns.iter().enumerate().partition(|(number, _)| is_fixed(*number));
    if index.is_unique() && varying.is_empty() {
        return Some(Direction::Forward);
    }
    let is_key = |column: &IndexColumn, key: &SortKey| table.slot(column.position) == key.slot;
    let (mut varying, mut backward) = (varying.into_iter(), None);
    for key in order.iter().filter(|key| !fixed.iter().any(|(_, column)| is_key(column, key))) {
        let Some((_, column)) = varying.next() else {
            // After the whole primary key, no further key can matter.
            if index.is_primary() { break } else { return None }
        };
        let reverses = column.descending != key.order.descending;
        let excludes_nulls = |filter: &&Expr| rejects_nulls(filter, &[key.slot].into());
        let has_nulls = !table.table.columns[column.position].not_null && !filters.iter().any(excludes_nulls);
        let misplaces_nulls = has_nulls && (column.nulls_first != key.order.nulls_first) != reverses;
        if !is_key(column, key) || misplaces_nulls || *backward.get_or_insert(reverses) != reverses {
            return None;
        }
    }
    Some(if backward == Some(true) { Direction::Backward } else { Direction::Forward })
}

/// Whether an expression has one value for a whole scan of the table.
fn is_known(table: &TableReference, value: &Expr) -> bool {
    !value.is_volatile() && value.slots().all(|slot| table.position(slot).is_none())
}

fn restrictions(table: &TableReference, filter: usize, condition: &Expr) -> Vec<Restriction> {
    let is_known = |value: &Expr| is_known(table, value);
    let restriction = |position, kind, exact| Restriction { filter, position, kind, exact };
    let Expr::Apply(operation, arguments) = condition else { return Vec::new() };
    match (operation, &arguments[..]) {
        (Operation::Compare(comparison), [left, right]) => {
            let ways = [(left, *comparison, right), (right, comparison.flipped(), left)];
            let usable = ways.into_iter().filter(|(_, _, value)| is_known(value));
            let found = usable.filter_map(|(operand, comparison, value)| {
                let position = column(table, operand)?;
                match comparison {
                    Comparison::NotEqual => None,
                    Comparison::Equal => {
                        Some(restriction(position, Kind::OneOf(Choices::Listed(vec![value.clone()])), true))
                    }
                    // A bound beyond all that the column can hold bounds nothing, and lets NULLs through.
                    bound => {
                        let exact = table.table.columns[position].not_null;
                        Some(restriction(position, Kind::Bound(bound, value.clone()), exact))
                    }
                }
            });
            found.collect()
        }
        // `(a, b) > (1, 2)` needs `a >= 1`.
        (Operation::Compare(comparison), [left, rest @ ..])
            if comparison.holds(Ordering::Less) != comparison.holds(Ordering::Greater) =>
        {
            let loose = if comparison.holds(Ordering::Less) {
                Comparison::LessOrEqual
            } else {
                Comparison::GreaterOrEqual
            };
            let first = Operation::Compare(loose).of([left.clone(), rest[rest.len() / 2].clone()]);
            restrictions(table, filter, &first)
                .into_iter()
                .map(|found| Restriction { exact: false, ..found })
                .collect()
        }
        (Operation::In { .. }, [operand, values @ ..]) if values.iter().all(is_known) => Vec::from_iter(
            column(table, operand)
                .map(|position| restriction(position, Kind::OneOf(Choices::Listed(values.into())), true)),
        ),
        (Operation::Compound(Compound::Quantified { operator, all: false }), [operand, array])
            if operator.comparison == Some(Comparison::Equal) && is_known(array) =>
        {
            let kind = || Kind::OneOf(Choices::Elements(array.clone()));
            Vec::from_iter(column(table, operand).map(|position| restriction(position, kind(), true)))
        }
        // `a = 1 OR a = 2` is a list too.
        (Operation::Or, terms) => {
            let (mut shared, mut all_values) = (None, Vec::new());
            for term in terms {
                match restrictions(table, filter, term).pop() {
                    Some(Restriction { position, kind: Kind::OneOf(Choices::Listed(values)), .. })
                        if *shared.get_or_insert(position) == position =>
                    {
                        all_values.extend(values);
                    }
                    _ => return Vec::new(),
                }
            }
            Vec::from_iter(
                shared.map(|position| restriction(position, Kind::OneOf(Choices::Listed(all_values)), true)),
            )
        }
        (Operation::Call(function), [Expr::Slot(slot), Expr::Constant(Value::Text(pattern))])
            if function.name == "~~" =>
        {
            let is_text = |position: &usize| table.table.columns[*position].data_type.base != Type::Char;
            let Some(position) = table.position(*slot).filter(is_text) else { return Vec::new() };
            let bounds = prefix_bounds(like_prefix(pattern)).into_iter();
            bounds
                .map(|(bound, text)| {
                    restriction(position, Kind::Bound(bound, Expr::Constant(Value::text(text))), false)
                })
                .collect()
        }
        _ => Vec::new(),
    }
}

/// The position of the column that an operand is, perhaps under a cast that keeps its order.
fn column(table: &TableReference, operand: &Expr) -> Option<usize> {
    match operand {
        Expr::Apply(Operation::Cast(cast), arguments) if cast.target() == cast.target().base.into() => {
            let position = table.position(arguments[0].as_slot()?)?;
            let ty = table.table.columns[position].data_type.base;
            (cast.source() == ty && preserves_order(ty, cast.target().base)).then_some(position)
        }
        _ => table.position(operand.as_slot()?),
    }
}

/// Bounds that hold all the strings with a prefix.
fn prefix_bounds(prefix: String) -> Vec<(Comparison, String)> {
    let mut after = prefix.clone();
    let Some(last) = after.pop() else { return Vec::new() };
    let upper = (last..=char::MAX).nth(1).map(|next| (Comparison::Less, format!("{after}{next}")));
    [(Comparison::GreaterOrEqual, prefix)].into_iter().chain(upper).collect()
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
