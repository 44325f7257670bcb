//! Finds a cheap order in which to join a graph's leaves.
//!
//! For a few leaves, dynamic programming tries every tree without a cross product. For more, or if a cross product
//! is needed, greedy operator ordering keeps joining the two parts that are cheapest to join, which takes
//! quadratic time.

use std::rc::Rc;

use super::cost::{Costs, Part};
use crate::error::Result;
use crate::plan::estimate;
use crate::plan::node::Node;
use crate::plan::planner::Request;

const MAX_EXHAUSTIVE_LEAVES: usize = 8;

/// A plan that starts from one leaf and passes each of its rows straight through all the joins.
pub struct Streaming {
    pub part: Rc<Part>,
    pub first: Node,
    /// Its estimates are for this fraction of the first leaf's rows.
    pub fraction: f64,
}

pub fn cheapest(costs: &mut Costs) -> Result<Rc<Part>> {
    let leaves: Vec<_> = (0..costs.graph.inputs.len()).map(|number| Rc::new(costs.leaf(number))).collect();
    let exhaustive = (leaves.len() <= MAX_EXHAUSTIVE_LEAVES).then(|| exhaustive(costs, &leaves));
    exhaustive.flatten().map_or_else(|| greedy(costs, leaves), Ok)
}

fn exhaustive(costs: &mut Costs, leaves: &[Rc<Part>]) -> Option<Rc<Part>> {
    // By the bits of its leaves, the cheapest way to join each subset.
    let mut best: Vec<Option<Rc<Part>>> = vec![None; 1 << leaves.len()];
    leaves.iter().enumerate().for_each(|(number, leaf)| best[1 << number] = Some(leaf.clone()));
    for subset in 1..best.len() {
        let halves = std::iter::successors(Some(subset), |half| Some(half.checked_sub(1)? & subset)).skip(1);
        for half in halves.take_while(|half| *half > subset ^ half) {
            if let (Some(a), Some(b)) = (&best[subset ^ half], &best[half])
                && let Some(joined) = costs.either_way(a, b, false)
                && best[subset].as_ref().is_none_or(|known| joined.cost < known.cost)
            {
                best[subset] = Some(Rc::new(joined));
            }
        }
    }
    best.pop().flatten()
}

/// What a join adds to the work so far. Every row that it gives is work for the joins after it.
fn burden(joined: &Part, sides: [&Part; 2]) -> f64 {
    let done = sides.iter().filter(|side| side.leaves.len() > 1).map(|side| side.cost);
    joined.cost - done.sum::<f64>() + joined.rows * 5.0
}

fn greedy(costs: &mut Costs, leaves: Vec<Rc<Part>>) -> Result<Rc<Part>> {
    let (mut parts, mut candidates) = (Vec::<Rc<Part>>::new(), Vec::<(f64, Part)>::new());
    let mut fresh = leaves;
    loop {
        for part in fresh.drain(..) {
            costs.planner.names.poll()?;
            let joins = parts.iter().filter_map(|other| {
                costs.either_way(other, &part, false).map(|joined| (burden(&joined, [other, &part]), joined))
            });
            candidates.extend(joins);
            parts.push(part);
        }
        if let [whole] = &parts[..] {
            return Ok(whole.clone());
        }
        let joined = match (0..candidates.len()).min_by(|a, b| candidates[*a].0.total_cmp(&candidates[*b].0))
        {
            Some(cheapest) => candidates.remove(cheapest).1,
            None => {
                let mut free: Vec<_> = parts.iter().filter(|part| costs.dependent(part).is_none()).collect();
                free.sort_by(|a, b| a.rows.total_cmp(&b.rows));
                let crossed = free.get(..2).and_then(|pair| costs.either_way(pair[0], pair[1], true));
                crossed.expect("a dependent leaf that waits does so for two parts that are not linked")
            }
        };
        parts.retain(|part| !part.leaves.meets(&joined.leaves));
        candidates.retain(|(_, candidate)| !candidate.leaves.meets(&joined.leaves));
        fresh.push(Rc::new(joined));
    }
}

/// A plan that gives the order that is asked for, or its first rows early, if that beats `other`.
pub fn streaming(costs: &mut Costs, request: &Request, other: &Part) -> Result<Option<Streaming>> {
    let (graph, fraction) = (costs.graph, request.limit.map_or(1.0, |limit| (limit / other.rows).min(1.0)));
    let ordering = graph.owners.of(request.order.iter().map(|key| key.slot));
    let firsts = match (&request.order[..], ordering.len()) {
        _ if request.is_grouping || other.is_pinned => 0..0,
        ([], _) if fraction < 1.0 && graph.inputs.len() <= MAX_EXHAUSTIVE_LEAVES => 0..graph.inputs.len(),
        (order, 1) if graph.owners.has_all(order.iter().map(|key| key.slot)) => {
            ordering.iter().next().map_or(0..0, |leaf| leaf..leaf + 1)
        }
        _ => 0..0,
    };
    let mut to_beat =
        other.cost + if request.order.is_empty() { 0.0 } else { estimate::sort_cost(other.rows) };
    let mut best = None;
    for (number, input) in firsts.map(|number| (number, &graph.inputs[number])) {
        if !input.is_free() || input.table.is_none() {
            continue;
        }
        let (order, limit) = (request.order.clone(), Some(input.node.rows * fraction));
        let first =
            costs.planner.plan(input.leaf.relation, Request { order, limit, ..input.request.clone() })?;
        if !first.ordered && !request.order.is_empty() {
            continue;
        }
        let (rows, cost) = ((first.rows * fraction).max(1.0), first.cost * fraction);
        let start = Part { rows, cost, is_pinned: true, ..costs.leaf(number) };
        if let Some(part) = extend(costs, start)?.filter(|part| part.cost < to_beat) {
            to_beat = part.cost;
            best = Some(Streaming { part, first, fraction });
        }
    }
    Ok(best)
}

/// Joins the other leaves to a part one by one, cheapest first.
fn extend(costs: &mut Costs, start: Part) -> Result<Option<Rc<Part>>> {
    let others = (0..costs.graph.inputs.len()).filter(|number| !start.leaves.contains(*number));
    let (mut others, mut part) =
        (others.map(|number| Rc::new(costs.leaf(number))).collect::<Vec<_>>(), Rc::new(start));
    while !others.is_empty() {
        costs.planner.names.poll()?;
        let joins = others.iter().filter_map(|other| {
            costs.join(&part, other, false).map(|joined| (burden(&joined, [&part, other]), joined))
        });
        let Some((_, cheapest)) = joins.min_by(|a, b| a.0.total_cmp(&b.0)) else { return Ok(None) };
        part = Rc::new(cheapest);
        others.retain(|other| !other.leaves.meets(&part.leaves));
    }
    Ok(Some(part))
}
