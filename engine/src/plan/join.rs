//! Orders joins and chooses their methods.
//!
//! Adjacent inner joins are one set of inputs and conditions, to be joined in any order. The order is found
//! greedily: start with one input, and keep adding the connected one that costs least. That is quadratic in the
//! number of inputs, so sixty tables plan quickly. For a few inputs, every start is tried. Outer and lateral
//! joins stay where they were written.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::access;
use super::node::{HashJoin, JoinSide, LoopJoin, Node, Step};
use super::planner::{Planner, Request};
use super::pushdown::rejects_nulls;
use crate::bind::{Join, JoinKind, Relation, TableReference};
use crate::error::Result;
use crate::expr::{Expr, Operation, Slots};
use crate::functions::Comparison;

const MAX_INPUTS_FOR_EVERY_START: usize = 8;

/// One side of a join, planned to run on its own.
#[derive(Clone)]
struct Side<'r> {
    node: Node,
    slots: Slots,
    /// Whether it reads no outer column and has no effects, so its rows never change.
    is_fixed: bool,
    /// If it is a table, what is needed to plan it again with the other side's columns as keys.
    table: Option<(&'r TableReference, Vec<Expr>)>,
}

/// A condition, and the inputs whose columns it reads.
struct Edge {
    condition: Expr,
    inputs: BTreeSet<usize>,
}

/// What adding one input to a join is expected to bring.
#[derive(Clone, Copy)]
struct Choice {
    by_index: bool,
    rows: f64,
    cost: f64,
}

pub fn plan(planner: &mut Planner, join: &Join, request: Request) -> Result<Node> {
    let Request { mut filters, needed, order: _, limit: _ } = request;
    let slots = [join.left.defined_slots(), join.right.defined_slots()];
    // A filter above that drops the rows which an outer join adds makes it less of an outer join.
    let keeps_unmatched = |other: &Slots| !filters.iter().any(|filter| rejects_nulls(filter, other));
    let keeps_left = join.kind != JoinKind::Inner && keeps_unmatched(&slots[1]);
    let keeps_right = join.kind == JoinKind::Full && keeps_unmatched(&slots[0]);
    let conditions = planner.prepare(&join.condition)?.into_conjuncts();
    if !keeps_left && !keeps_right && !join.lateral {
        filters.splice(..0, conditions);
        return inner(planner, join, Request { filters, needed, ..Request::default() });
    }
    let (mut relations, mut slots) = ([&join.left, &join.right], slots);
    if keeps_right && !keeps_left {
        relations.reverse();
        slots.reverse();
    }
    let kind = match (keeps_left, keeps_right) {
        (true, true) => JoinKind::Full,
        (false, false) => JoinKind::Inner,
        _ => JoinKind::Left,
    };
    let request = Request { filters, needed, ..Request::default() };
    in_place(planner, relations, &slots, kind, join.lateral, conditions, request)
}

/// Plans a join whose sides keep their roles.
fn in_place(
    planner: &mut Planner,
    [left, right]: [&Relation; 2],
    [left_slots, right_slots]: &[Slots; 2],
    kind: JoinKind,
    lateral: bool,
    mut conditions: Vec<Expr>,
    mut request: Request,
) -> Result<Node> {
    let mut held = request.hold_back(|filter| kind == JoinKind::Full || filter.reads_any(right_slots));
    if kind == JoinKind::Inner {
        conditions.append(&mut held);
    }
    request.need(&conditions);
    let Request { filters, mut needed, order: _, limit: _ } = request;
    let node = if lateral {
        needed.extend(right.outer_slots());
        let (outer, nulled) = (
            side(planner, left, filters, &needed)?.node,
            needed.intersection(right_slots).copied().collect(),
        );
        let volatile = conditions.extract_if(.., |condition| condition.is_volatile()).collect();
        let inner = planner.plan(right, Request { filters: conditions, needed, ..Request::default() })?;
        let inner = planner.filter(inner, volatile);
        let (rows, cost) = (outer.rows * inner.rows, outer.cost + outer.rows * inner.cost);
        let nulled = (kind == JoinKind::Left).then_some(nulled);
        Node::new(Step::LoopJoin(Arc::new(LoopJoin { outer, inner, nulled })), rows, cost)
    } else {
        let is_right_only = |condition: &mut Expr| {
            kind == JoinKind::Left && !condition.reads_any(left_slots) && !condition.is_volatile()
        };
        let right_filters = conditions.extract_if(.., is_right_only).collect();
        let (left, right) =
            (side(planner, left, filters, &needed)?, side(planner, right, right_filters, &needed)?);
        let listed: Vec<&Expr> = conditions.iter().collect();
        let mut choice = choose(planner, left.node.rows, &right, &listed, kind != JoinKind::Full);
        choice.rows = choice.rows.max(left.node.rows);
        connect(planner, left, right, conditions, kind, choice, &needed).node
    };
    Ok(planner.filter(node, held))
}

fn side<'r>(
    planner: &mut Planner,
    relation: &'r Relation,
    filters: Vec<Expr>,
    needed: &Slots,
) -> Result<Side<'r>> {
    let slots = relation.defined_slots();
    let is_fixed =
        relation.outer_slots().is_empty() && !relation.is_volatile() && all_within(&filters, &slots);
    let table = match relation {
        Relation::Table(table) => Some((table, filters.clone())),
        Relation::Filter { input, condition }
            if let (Relation::Table(table), false) = (&**input, condition.is_volatile()) =>
        {
            Some((table, [planner.prepare(condition)?.into_conjuncts(), filters.clone()].concat()))
        }
        _ => None,
    };
    let node = planner.plan(relation, Request { filters, needed: needed & &slots, ..Request::default() })?;
    Ok(Side { node, slots, is_fixed, table })
}

fn all_within(expressions: &[Expr], slots: &Slots) -> bool {
    expressions
        .iter()
        .all(|expression| !expression.is_volatile() && expression.slots().all(|slot| slots.contains(&slot)))
}

/// Plans `top` as an inner join, together with all the inner joins just below it.
fn inner(planner: &mut Planner, top: &Join, mut request: Request) -> Result<Node> {
    let (mut pending, mut relations) = (vec![&top.right, &top.left], Vec::new());
    while let Some(relation) = pending.pop() {
        match relation {
            Relation::Join(join)
                if join.kind == JoinKind::Inner && !join.lateral && !join.condition.is_volatile() =>
            {
                request.filters.extend(planner.prepare(&join.condition)?.into_conjuncts());
                pending.extend([&join.right, &join.left]);
            }
            _ => relations.push(relation),
        }
    }
    let held = request.hold_back(|filter| filter.is_volatile());
    let defined: Vec<Slots> = relations.iter().map(|relation| relation.defined_slots()).collect();
    let (mut own_filters, mut edges) = (vec![Vec::new(); relations.len()], Vec::new());
    for condition in request.filters {
        let owner = |slot| defined.iter().position(|slots| slots.contains(&slot));
        let inputs: BTreeSet<usize> = condition.slots().filter_map(owner).collect();
        if inputs.len() <= 1 {
            own_filters[inputs.first().copied().unwrap_or(0)].push(condition);
        } else {
            request.needed.extend(condition.slots());
            edges.push(Edge { condition, inputs });
        }
    }
    let sides = relations
        .into_iter()
        .zip(own_filters)
        .map(|(relation, filters)| side(planner, relation, filters, &request.needed));
    let sides = sides.collect::<Result<Vec<_>>>()?;
    if let Some(empty) = sides.iter().find(|side| matches!(side.node.step, Step::Nothing)) {
        return Ok(empty.node.clone());
    }

    let mut starts: Vec<usize> = (0..sides.len()).collect();
    starts.sort_by(|a, b| sides[*a].node.rows.total_cmp(&sides[*b].node.rows));
    starts.truncate(if sides.len() <= MAX_INPUTS_FOR_EVERY_START { sides.len() } else { 1 });
    let orders = starts.into_iter().map(|start| (start, order_from(planner, &sides, &edges, start)));
    let total = |(start, steps): &(usize, Vec<(usize, Choice)>)| {
        sides[*start].node.cost + steps.iter().map(|(_, choice)| choice.cost).sum::<f64>()
    };
    let (start, steps) = orders.min_by(|a, b| total(a).total_cmp(&total(b))).expect("a join has inputs");

    let (mut joined, mut included) = (sides[start].clone(), BTreeSet::from([start]));
    for (next, choice) in steps {
        included.insert(next);
        let ready = edges
            .extract_if(.., |edge| edge.inputs.is_subset(&included))
            .map(|edge| edge.condition)
            .collect();
        joined =
            connect(planner, joined, sides[next].clone(), ready, JoinKind::Inner, choice, &request.needed);
    }
    Ok(planner.filter(joined.node, held))
}

/// The order in which to add the other inputs to `start`.
fn order_from(planner: &mut Planner, sides: &[Side], edges: &[Edge], start: usize) -> Vec<(usize, Choice)> {
    let (mut included, mut rows, mut steps) = (BTreeSet::from([start]), sides[start].node.rows, Vec::new());
    loop {
        // For each input, the conditions that wait for it alone.
        let mut conditions = vec![Vec::new(); sides.len()];
        for edge in edges {
            let mut missing = edge.inputs.difference(&included);
            if let (Some(input), None) = (missing.next(), missing.next()) {
                conditions[*input].push(&edge.condition);
            }
        }
        let any_connected = conditions.iter().any(|conditions| !conditions.is_empty());
        let is_candidate =
            |input: &usize| !included.contains(input) && (!any_connected || !conditions[*input].is_empty());
        let candidates = (0..sides.len()).filter(is_candidate);
        let choices =
            candidates.map(|input| (input, choose(planner, rows, &sides[input], &conditions[input], true)));
        // Every row that a join gives is work for the joins after it.
        let burden = |(_, choice): &(usize, Choice)| choice.cost + choice.rows * 5.0;
        let Some((next, choice)) = choices.min_by(|a, b| burden(a).total_cmp(&burden(b))) else {
            return steps;
        };
        included.insert(next);
        rows = choice.rows;
        steps.push((next, choice));
    }
}

fn choose(
    planner: &mut Planner,
    left_rows: f64,
    right: &Side,
    conditions: &[&Expr],
    may_use_index: bool,
) -> Choice {
    let pairs = left_rows * right.node.rows;
    let rows = (pairs * planner.statistics.selectivity(conditions.iter().copied())).clamp(1.0, 1e100);
    let is_equality =
        |condition: &&Expr| matches!(condition, Expr::Apply(Operation::Compare(Comparison::Equal), _));
    let tried = if conditions.iter().any(is_equality) { rows } else { pairs };
    let hashing = left_rows.min(right.node.rows) + left_rows.max(right.node.rows) * 0.3;
    let stored = Choice { by_index: false, rows, cost: right.node.cost + hashing + tried * 0.2 };
    let Some((table, filters)) = right.table.as_ref().filter(|_| may_use_index && !conditions.is_empty())
    else {
        return stored;
    };
    let filters: Vec<&Expr> = filters.iter().chain(conditions.iter().copied()).collect();
    let cost = left_rows * access::best_path(planner, table, &filters, &[], None).cost;
    if cost < stored.cost { Choice { by_index: true, rows, cost } } else { stored }
}

fn connect<'r>(
    planner: &mut Planner,
    left: Side<'r>,
    right: Side<'r>,
    conditions: Vec<Expr>,
    kind: JoinKind,
    choice: Choice,
    needed: &Slots,
) -> Side<'r> {
    let (slots, cost) = (&left.slots | &right.slots, left.node.cost + choice.cost);
    let is_fixed = left.is_fixed && right.is_fixed && all_within(&conditions, &slots);
    let carry = |side: &Side| needed.intersection(&side.slots).copied().collect();
    let step = match &right.table {
        Some((table, filters)) if choice.by_index => {
            let request = Request {
                filters: [filters.clone(), conditions].concat(),
                needed: needed & &right.slots,
                ..Request::default()
            };
            let inner = access::scan(planner, table, request, false);
            let nulled = (kind == JoinKind::Left).then(|| carry(&right));
            Step::LoopJoin(Arc::new(LoopJoin { outer: left.node, inner, nulled }))
        }
        _ => {
            let ([left_keys, right_keys], mut filters) = hash_keys(conditions, [&left.slots, &right.slots]);
            filters.sort_by_key(Expr::has_subquery);
            let described = |side: Side, keys: Vec<Expr>, preserved| {
                let is_fixed = side.is_fixed && all_within(&keys, &side.slots);
                (JoinSide { carry: carry(&side), node: side.node, keys, preserved }, is_fixed)
            };
            let stores_left = left.node.rows < right.node.rows;
            let left = described(left, left_keys, kind != JoinKind::Inner);
            let right = described(right, right_keys, kind == JoinKind::Full);
            let ((probe, _), (build, build_is_fixed)) =
                if stores_left { (right, left) } else { (left, right) };
            Step::HashJoin(Arc::new(HashJoin { probe, build, filters, build_is_fixed }))
        }
    };
    Side { node: Node::new(step, choice.rows, cost), slots, is_fixed, table: None }
}

/// Splits conditions into equalities between the two sides, as each side's keys, and the rest.
fn hash_keys(conditions: Vec<Expr>, sides: [&Slots; 2]) -> ([Vec<Expr>; 2], Vec<Expr>) {
    let (mut keys, mut rest) = ([Vec::new(), Vec::new()], Vec::new());
    let side_of = |operand: &Expr| match sides.map(|slots| operand.reads_any(slots)) {
        [left, right] if left != right && !operand.is_volatile() => Some(usize::from(right)),
        _ => None,
    };
    for condition in conditions {
        if let Expr::Apply(Operation::Compare(Comparison::Equal), operands) = &condition
            && let [first, second] = &operands[..]
            && let (Some(first_side), Some(second_side)) = (side_of(first), side_of(second))
            && first_side != second_side
        {
            keys[first_side].push(first.clone());
            keys[second_side].push(second.clone());
        } else {
            rest.push(condition);
        }
    }
    (keys, rest)
}
