//! Plans aggregates, DISTINCT and windows. Rows that an index brings together are grouped as they come, and others
//! in a hash table.

use std::sync::Arc;

use super::node::{self, Node, Step};
use super::planner::{Planner, Request};
use super::{access, lookup};
use crate::bind::{AggregateCall, GroupingSets, Relation, SortKey, WindowCall};
use crate::error::Result;
use crate::expr::{Expr, Slot, Slots};
use crate::types::key::Order;

/// What it costs to find a row's group in a hash table.
pub const HASHING_COST: f64 = 0.5;

/// An aggregate whose expressions are prepared.
pub struct Grouping {
    pub keys: Vec<(Slot, Expr)>,
    pub calls: Vec<AggregateCall>,
    pub sets: Option<GroupingSets>,
}

impl Grouping {
    fn expressions(&self) -> impl Iterator<Item = &Expr> {
        self.keys.iter().map(|(_, key)| key).chain(self.calls.iter().flat_map(AggregateCall::expressions))
    }

    /// Groups the rows of `input` that pass `filters`. The node says whether its groups come in `order`.
    pub fn plan(
        self,
        planner: &mut Planner,
        input: &Relation,
        filters: Vec<Expr>,
        order: &[SortKey],
    ) -> Result<Node> {
        let mut below = Request { filters, is_grouping: true, ..Request::default() };
        below.need(self.expressions());
        let slots: Vec<Slot> = self.keys.iter().map(|(slot, _)| *slot).collect();
        if self.sets.is_none() && self.keys.iter().all(|(slot, key)| key.as_slot() == Some(*slot)) {
            below.order = adjacent(&slots, order);
        }
        let (asks, gives_order) = (!below.order.is_empty(), below.order.starts_with(order));
        let input = planner.plan(input, below)?;
        let is_sorted = slots.is_empty() && self.sets.is_none() || asks && input.ordered;
        Ok(self.over(planner, input, is_sorted).in_order(is_sorted && gives_order))
    }

    pub fn over(self, planner: &Planner, input: Node, is_sorted: bool) -> Node {
        let groups = |has: &dyn Fn(usize) -> bool| {
            let keys = self.keys.iter().enumerate().filter(|(index, _)| has(*index));
            planner.estimator.groups(input.rows, keys.map(|(_, (_, key))| key))
        };
        let (rows, passes) = match &self.sets {
            Some(sets) => (sets.members.iter().map(|set| groups(&|key| set[key])).sum(), sets.members.len()),
            None => (groups(&|_| true), 1),
        };
        let per_row = self.calls.len() as f64 * 0.2 + if is_sorted { 0.1 } else { HASHING_COST };
        let cost = input.cost + input.rows * passes as f64 * per_row;
        let read = self.expressions().flat_map(Expr::slots).chain(self.sets.iter().map(|sets| sets.number));
        let carry = read.collect::<Slots>().into_iter().collect();
        let Self { keys, calls, sets } = self;
        Node::new(
            Step::Aggregate(Arc::new(node::Aggregate { input, keys, calls, sets, is_sorted, carry })),
            rows,
            cost,
        )
    }
}

/// An order in which rows with equal `keys` are adjacent. It begins as `wanted` does, if it can.
fn adjacent(keys: &[Slot], wanted: &[SortKey]) -> Vec<SortKey> {
    let mut order: Vec<SortKey> = wanted.iter().copied().take_while(|key| keys.contains(&key.slot)).collect();
    for slot in keys {
        if order.iter().all(|key| key.slot != *slot) {
            order.push(SortKey { slot: *slot, order: Order::ASCENDING });
        }
    }
    order
}

pub fn aggregate(
    planner: &mut Planner,
    mut input: &Relation,
    keys: &[(Slot, Expr)],
    calls: &[AggregateCall],
    sets: Option<&GroupingSets>,
    mut request: Request,
) -> Result<Node> {
    let computed_keys = keys.iter().filter(|(slot, key)| key.as_slot() != Some(*slot)).map(|(slot, _)| *slot);
    let results: Slots = computed_keys.chain(calls.iter().map(|call| call.slot)).collect();
    // A set without keys has a row even for no input, so no filter can go below.
    let held = request.hold_back(|filter| keys.is_empty() || sets.is_some() || filter.reads_any(&results));
    let keys =
        keys.iter().map(|(slot, key)| Ok((*slot, planner.prepare(key)?))).collect::<Result<Vec<_>>>()?;
    let mut prepared = Vec::new();
    for call in calls
        .iter()
        .filter(|call| request.needed.contains(&call.slot) || call.expressions().any(Expr::is_volatile))
    {
        let order = call
            .order
            .iter()
            .map(|(key, order)| Ok((planner.prepare(key)?, *order)))
            .collect::<Result<_>>()?;
        let (arguments, direct) = (planner.prepare_all(&call.arguments)?, planner.prepare_all(&call.direct)?);
        prepared.push(AggregateCall {
            arguments,
            filter: planner.prepare(&call.filter)?,
            order,
            direct,
            ..*call
        });
    }
    let grouping = Grouping { keys, calls: prepared.clone(), sets: sets.cloned() };
    let node = if !grouping.keys.is_empty() || sets.is_some() {
        grouping.plan(planner, input, request.filters, &request.order)?
    } else if prepared.is_empty() {
        // There is one group, and nothing is asked about it.
        grouping.over(planner, Node::nothing(), true)
    } else if let Some(firsts) = access::extremes(planner, input, &prepared)? {
        grouping.over(planner, firsts, true)
    } else {
        let (whole, mut filters) = (input, Vec::new());
        if let Relation::Filter { input: unfiltered, condition } = input
            && !condition.is_volatile()
        {
            (input, filters) = (unfiltered, planner.conditions(condition)?);
        }
        let again = Grouping { keys: Vec::new(), calls: prepared.clone(), sets: None };
        let direct = grouping.plan(planner, input, filters.clone(), &[])?;
        match lookup::aggregates(planner, input, &filters, &prepared, &direct)? {
            Some(node) => node,
            // The rows themselves may still be worth storing.
            None if lookup::may_help(input, &filters, &direct) => {
                again.plan(planner, whole, Vec::new(), &[])?
            }
            None => direct,
        }
    };
    Ok(planner.filter(node, held))
}

/// One row for each value of some expressions, in slots of their own.
pub fn distinct_keys(planner: &Planner, input: Node, keys: Vec<(Slot, Expr)>) -> Node {
    Grouping { keys, calls: Vec::new(), sets: None }.over(planner, input, false)
}

pub fn distinct(
    planner: &mut Planner,
    input: &Relation,
    keys: &[Slot],
    mut request: Request,
) -> Result<Node> {
    let defined = input.defined_slots();
    let others = &defined - &keys.iter().copied().collect();
    let held = request.hold_back(|filter| filter.reads_any(&others));
    request.needed.extend(keys);
    let carry = request.needed.intersection(&defined).copied().collect();
    let leads = |sort: &[SortKey]| sort.starts_with(&adjacent(keys, sort));
    let (input, is_sorted, ordered) = match input {
        // DISTINCT ON, whose sort decides which row comes first.
        Relation::Sort { keys: sort, .. } if leads(sort) => {
            let input = planner.plan(input, Request { limit: None, ..request })?;
            let ordered = input.ordered;
            (input, true, ordered)
        }
        _ => {
            let (order, is_grouping) =
                (adjacent(keys, &request.order), request.order.is_empty() || request.is_grouping);
            let gives_order = order.starts_with(&request.order);
            let input = planner.plan(input, Request { order, is_grouping, limit: None, ..request })?;
            let is_sorted = input.ordered;
            (input, is_sorted, is_sorted && gives_order)
        }
    };
    Ok(planner.filter(first_of_each(planner, input, keys, carry, is_sorted).in_order(ordered), held))
}

pub fn first_of_each(
    planner: &Planner,
    input: Node,
    keys: &[Slot],
    carry: Vec<Slot>,
    is_sorted: bool,
) -> Node {
    let columns: Vec<Expr> = keys.iter().copied().map(Expr::Slot).collect();
    let (rows, cost) =
        (planner.estimator.groups(input.rows, &columns), input.cost + input.rows * HASHING_COST);
    Node::new(
        Step::Distinct(Arc::new(node::Distinct { input, keys: keys.into(), is_sorted, carry })),
        rows,
        cost,
    )
}

pub fn window(
    planner: &mut Planner,
    input: &Relation,
    partition: &[Slot],
    order: &[SortKey],
    calls: &[WindowCall],
    mut request: Request,
) -> Result<Node> {
    // Only a filter that takes or leaves whole partitions can go below.
    let defined = input.defined_slots();
    let varying: Slots = calls
        .iter()
        .map(|call| call.slot)
        .chain(defined.iter().copied())
        .filter(|slot| !partition.contains(slot))
        .collect();
    let held = request.hold_back(|filter| filter.reads_any(&varying));
    let is_needed =
        |call: &&WindowCall| request.needed.contains(&call.slot) || call.expressions().any(Expr::is_volatile);
    let mut calls: Vec<WindowCall> = calls.iter().filter(is_needed).cloned().collect();
    for expression in calls.iter_mut().flat_map(WindowCall::expressions_mut) {
        *expression = planner.prepare(expression)?;
    }
    request.need(calls.iter().flat_map(WindowCall::expressions));
    request.needed.extend(partition.iter().copied().chain(order.iter().map(|key| key.slot)));
    let carry = request.needed.intersection(&defined).copied().collect();
    let mut node = planner.plan(input, Request { limit: None, ..request })?;
    if !calls.is_empty() {
        let (rows, cost, ordered) = (node.rows, node.cost + node.rows * calls.len() as f64, node.ordered);
        let window =
            node::Window { input: node, partition: partition.into(), order: order.into(), calls, carry };
        node = Node::new(Step::Window(Arc::new(window)), rows, cost).in_order(ordered);
    }
    Ok(planner.filter(node, held))
}
