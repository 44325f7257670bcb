//! Plans set operations and recursion.

use std::sync::Arc;

use super::grouping;
use super::node::{self, Branch, Node, Step};
use super::planner::{Planner, Request};
use crate::bind::{Projection, Recursion, SetOperator};
use crate::error::{Error, Result};
use crate::expr::{Expr, Slot};

pub fn plan(
    planner: &mut Planner,
    operator: SetOperator,
    all: bool,
    inputs: &[Projection],
    slots: &[Slot],
    mut request: Request,
) -> Result<Node> {
    let mut filled = Vec::new();
    for input in inputs {
        filled.push(slots.iter().copied().zip(planner.prepare_all(&input.columns)?).collect::<Vec<_>>());
    }
    let mut requests = vec![Request::default(); inputs.len()];
    let held = request.hold_back(|filter| {
        let pushed: Option<Vec<_>> =
            filled.iter().map(|columns| planner.push_through(filter, columns)).collect();
        let stays = pushed.is_none();
        requests
            .iter_mut()
            .zip(pushed.into_iter().flatten())
            .for_each(|(below, pushed)| below.filters.extend(pushed));
        stays
    });
    // Only UNION ALL does not compare whole rows.
    let is_read = |index: &usize| {
        let is_volatile = || filled.iter().any(|columns| columns[*index].1.is_volatile());
        operator != SetOperator::Union || !all || request.needed.contains(&slots[*index]) || is_volatile()
    };
    let read: Vec<usize> = (0..slots.len()).filter(is_read).collect();
    let slots: Vec<Slot> = read.iter().map(|index| slots[*index]).collect();
    let mut branches = Vec::new();
    for ((input, columns), mut below) in inputs.iter().zip(filled).zip(requests) {
        let columns: Vec<Expr> = read.iter().map(|index| columns[*index].1.clone()).collect();
        below.need(&columns);
        branches.push(Branch { node: planner.plan(&input.relation, below)?, columns });
    }
    let node = match operator {
        SetOperator::Union if all => append(branches, slots),
        SetOperator::Union => {
            grouping::first_of_each(planner, append(branches, slots.clone()), &slots, slots.clone(), false)
        }
        SetOperator::Intersect | SetOperator::Except => {
            let [left, right] =
                branches.try_into().map_err(|_| Error::internal("a set operation needs two inputs"))?;
            let (rows, cost) =
                (left.node.rows, left.node.cost + right.node.cost + left.node.rows + right.node.rows);
            Node::new(
                Step::SetOperation(Arc::new(node::SetOperation { operator, all, left, right, slots })),
                rows,
                cost,
            )
        }
    };
    Ok(planner.filter(node, held))
}

pub fn append(inputs: Vec<Branch>, slots: Vec<Slot>) -> Node {
    let (rows, cost) = inputs
        .iter()
        .fold((0.0, 0.0), |(rows, cost), input| (rows + input.node.rows, cost + input.node.cost));
    Node::new(Step::Append(Arc::new(node::Append { inputs, slots })), rows, cost)
}

pub fn recursion(planner: &mut Planner, recursion: &Recursion, request: Request) -> Result<Node> {
    const ROUNDS: f64 = 10.0;
    let Recursion { initial, step, all, round, slots } = recursion;
    let (initial, step) = (planner.branch(initial, None)?, planner.branch(step, None)?);
    let (rows, cost) =
        (initial.node.rows + ROUNDS * step.node.rows, initial.node.cost + ROUNDS * step.node.cost);
    let recursion = node::Recursion { initial, step, all: *all, round: *round, slots: slots.clone() };
    Ok(planner.filter(Node::new(Step::Recursion(Arc::new(recursion)), rows, cost), request.filters))
}
