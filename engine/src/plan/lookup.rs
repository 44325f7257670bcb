//! Decorrelation. A subquery that picks its rows by equality with outer columns, and has no index to do so, would
//! read a whole table for each outer row. It is given a second plan, which computes its rows for all keys at once,
//! grouped if it is an aggregate, and stores them by key.
//!
//! The executor changes to that plan once the direct one has cost as much. So the whole never costs much more than
//! twice the better of the two, however many outer rows there turn out to be.

use std::sync::Arc;

use super::condition::equated;
use super::grouping::Grouping;
use super::node::{JoinSide, Keeps, Lookup, Node, Step};
use super::planner::{Planner, Request};
use crate::bind::{AggregateCall, Relation};
use crate::error::Result;
use crate::expr::{Expr, Slot, Slots};

/// A direct plan that costs less is as good as a lookup.
const MIN_DIRECT_COST: f64 = 100.0;
/// If it takes more runs than this for storing to pay, the direct plan has an index.
const MAX_PATIENCE: f64 = 100.0;

/// The conditions on a relation, by how they read outer columns.
#[derive(Default)]
struct Correlation {
    own: Vec<Expr>,
    /// The operands of the equalities between the relation and the outer row.
    inner_keys: Vec<Expr>,
    outer_keys: Vec<Expr>,
    others: Vec<Expr>,
    defined: Slots,
}

impl Correlation {
    fn of(relation: &Relation, filters: &[Expr], direct: &Node) -> Option<Self> {
        if direct.cost < MIN_DIRECT_COST {
            return None;
        }
        let mut this = Self { defined: relation.defined_slots(), ..Self::default() };
        for filter in filters {
            let mut ways = equated(filter).into_iter().flat_map(|[a, b]| [[a, b], [b, a]]);
            if this.is_own(filter) {
                this.own.push(filter.clone());
            } else if let Some([inner, outer]) = ways.find(|[inner, outer]| {
                this.is_own(inner) && inner.reads_any(&this.defined) && !outer.reads_any(&this.defined)
            }) {
                this.inner_keys.push(inner.clone());
                this.outer_keys.push(outer.clone());
            } else {
                this.others.push(filter.clone());
            }
        }
        // Storing may be given up half-way, which a shared WITH query could not recover from.
        let is_common = |operator: &Relation| matches!(operator, Relation::Common { .. });
        let is_storable = || {
            relation.outer_slots().is_empty()
                && !relation.is_volatile()
                && !relation.locks_rows()
                && !relation.operators().any(is_common)
        };
        (!this.inner_keys.is_empty() && is_storable()).then_some(this)
    }

    fn is_own(&self, expression: &Expr) -> bool {
        !expression.is_volatile() && expression.slots().all(|slot| self.defined.contains(&slot))
    }
}

pub fn may_help(relation: &Relation, filters: &[Expr], direct: &Node) -> bool {
    Correlation::of(relation, filters, direct).is_some()
}

/// Improves on `direct`, the plan for `relation` that `request` led to.
pub fn rows(planner: &mut Planner, relation: &Relation, request: &Request, direct: Node) -> Result<Node> {
    let is_ordered = direct.ordered && !request.order.is_empty();
    let Some(correlation) = Correlation::of(relation, &request.filters, &direct).filter(|_| !is_ordered)
    else {
        return Ok(direct);
    };
    let mut below =
        Request { filters: correlation.own, needed: request.needed.clone(), ..Request::default() };
    below.need(&correlation.others);
    let carry = below.needed.intersection(&correlation.defined).copied().collect();
    below.need(&correlation.inner_keys);
    let stored = planner.plan(relation, below)?;
    let stored = planner.join_side(stored, correlation.inner_keys, carry, Keeps::Pairs);
    Ok(match lookup(&direct, correlation.outer_keys, stored, Node::nothing()) {
        Some(node) => planner.filter_counted(node, correlation.others),
        None => direct,
    })
}

/// Improves on `direct`, which aggregates all the rows of `relation` that pass `filters`.
pub fn aggregates(
    planner: &mut Planner,
    relation: &Relation,
    filters: &[Expr],
    calls: &[AggregateCall],
    direct: &Node,
) -> Result<Option<Node>> {
    let Some(correlation) = Correlation::of(relation, filters, direct) else { return Ok(None) };
    let mut arguments = calls.iter().flat_map(AggregateCall::expressions);
    if !correlation.others.is_empty() || !arguments.all(|argument| correlation.is_own(argument)) {
        return Ok(None);
    }
    let keys: Vec<(Slot, Expr)> = correlation
        .inner_keys
        .into_iter()
        .map(|key| (key.as_slot().unwrap_or_else(|| planner.add_slot()), key))
        .collect();
    let (slots, carry) =
        (keys.iter().map(|(slot, _)| *slot).collect(), calls.iter().map(|call| call.slot).collect());
    let node =
        Grouping { keys, calls: calls.into(), sets: None }.plan(planner, relation, correlation.own, &[])?;
    let missing =
        Grouping { keys: Vec::new(), calls: calls.into(), sets: None }.over(planner, Node::nothing(), true);
    Ok(lookup(
        direct,
        correlation.outer_keys,
        JoinSide { node, keys: slots, carry, keeps: Keeps::Pairs },
        missing,
    ))
}

fn lookup(direct: &Node, keys: Vec<Expr>, stored: JoinSide, missing: Node) -> Option<Node> {
    let patience = ((stored.node.cost + stored.node.rows) / direct.cost).ceil();
    let lookup = Lookup { direct: direct.clone(), keys, stored, missing, patience: patience as u64 };
    (patience <= MAX_PATIENCE).then(|| Node::new(Step::Lookup(Arc::new(lookup)), direct.rows, direct.cost))
}
