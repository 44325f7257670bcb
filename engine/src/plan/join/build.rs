//! Makes the nodes for the order that was chosen. It works from the top down, so each join carries only the
//! columns that are read above it.

use std::sync::Arc;

use super::cost::{Method, Part, Shape};
use super::graph::Graph;
use super::search::Streaming;
use super::set::Set;
use crate::bind::{Join, Relation};
use crate::error::{Error, Result};
use crate::expr::{Expr, Operation, Slot, Slots};
use crate::functions::Comparison;
use crate::plan::condition::equated;
use crate::plan::grouping;
use crate::plan::node::{HashJoin, JoinSide, Keeps, LoopJoin, Node, Step};
use crate::plan::planner::{Planner, Request};

struct Builder<'b, 'a, 'r> {
    planner: &'b mut Planner<'a>,
    graph: &'b Graph<'r>,
    /// For a streaming plan, the node of its first leaf, and the fraction that its estimates are for.
    first: Option<Node>,
    fraction: f64,
    deferred: Vec<(Expr, Set)>,
}

pub fn tree(
    planner: &mut Planner,
    graph: &Graph,
    part: &Part,
    streaming: Option<Streaming>,
    needed: &Slots,
) -> Result<Node> {
    let mut builder =
        Builder { planner, graph, first: None, fraction: 1.0, deferred: graph.deferred.clone() };
    let needed = with_slots(needed, graph.deferred.iter().map(|(condition, _)| condition));
    let Some(Streaming { part, first, fraction }) = streaming else {
        return Ok(builder.node(part, &needed, f64::INFINITY)?.in_order(false));
    };
    let ordered = first.ordered;
    (builder.first, builder.fraction) = (Some(first), fraction);
    Ok(builder.node(&part, &needed, f64::INFINITY)?.in_order(ordered))
}

fn with_slots<'e>(needed: &Slots, expressions: impl IntoIterator<Item = &'e Expr>) -> Slots {
    needed.iter().copied().chain(expressions.into_iter().flat_map(Expr::slots)).collect()
}

impl Builder<'_, '_, '_> {
    /// `fewest_above` is the least number of rows of any join above this part.
    fn node(&mut self, part: &Part, needed: &Slots, fewest_above: f64) -> Result<Node> {
        let node = match &part.shape {
            Shape::Leaf(number) => {
                let input = &self.graph.inputs[*number];
                let node = self.first.take_if(|_| part.is_pinned).unwrap_or_else(|| input.node.clone());
                if !input.is_free() {
                    return Ok(node);
                }
                node
            }
            Shape::Join(left, right, method) => {
                self.join(part, [left, right], *method, needed, fewest_above.min(part.rows))?
            }
        };
        // A part that is stored once for many runs must not come to depend on an outer column.
        let may_apply =
            |condition: &Expr| fewest_above.is_infinite() || self.graph.owners.has_all(condition.slots());
        let is_due = |(condition, leaves): &mut (Expr, Set)| {
            leaves.is_within(&part.leaves) && part.rows <= fewest_above && may_apply(condition)
        };
        let due = self.deferred.extract_if(.., is_due).map(|(condition, _)| condition).collect();
        Ok(self.planner.filter(node, due))
    }

    fn join(
        &mut self,
        part: &Part,
        [left, right]: [&Part; 2],
        method: Method,
        needed: &Slots,
        fewest: f64,
    ) -> Result<Node> {
        let graph = self.graph;
        let links = graph.links_between(&left.leaves, &right.leaves).into_iter();
        let linking: Vec<Expr> =
            links.map(|link| graph.condition(link, &left.leaves, &right.leaves)).collect();
        let (on, after, keeps) = match right.input(graph).filter(|input| !input.is_free()) {
            Some(input) => (input.leaf.on.clone(), linking, input.leaf.keeps),
            None => (linking, Vec::new(), Keeps::Pairs),
        };
        let above = with_slots(needed, &after);
        let mut below = with_slots(&above, &on);
        if let Some(input) = right.input(graph).filter(|input| input.is_lateral) {
            below.extend(input.leaf.relation.outer_slots());
            below.extend(input.request.filters.iter().flat_map(Expr::slots));
        }
        let of = |slots: &Slots, side: &Part| {
            slots.iter().copied().filter(|slot| graph.owners.is_in(*slot, &side.leaves)).collect()
        };
        let step = match method {
            Method::Loop => {
                let (outer, inner) = (self.node(left, &below, fewest)?, self.probing(right, on)?);
                Step::LoopJoin(Arc::new(LoopJoin { outer, inner, keeps, nulled: of(&above, right) }))
            }
            Method::Drive => {
                let keys =
                    on.iter().filter_map(|condition| graph.key(condition, &left.leaves, &right.leaves));
                let (mut sought, mut conditions) = (Vec::new(), Vec::new());
                for [column, key] in keys {
                    let slot = self.planner.add_slot();
                    sought.push((slot, key.clone()));
                    conditions
                        .push(Operation::Compare(Comparison::Equal).of([column.clone(), Expr::Slot(slot)]));
                }
                let outer = self.node(right, &below, fewest)?;
                let (outer, inner) =
                    (grouping::distinct_keys(self.planner, outer, sought), self.probing(left, conditions)?);
                Step::LoopJoin(Arc::new(LoopJoin { outer, inner, keeps: Keeps::Pairs, nulled: Vec::new() }))
            }
            Method::StoreLeft | Method::StoreRight => {
                let (keys, filters) =
                    split_keys(on, |condition| graph.key(condition, &left.leaves, &right.leaves));
                let read = with_slots(&above, &filters);
                let mut sides = Vec::new();
                for ((side, keys), keeps) in [left, right].into_iter().zip(keys).zip([keeps, Keeps::Pairs]) {
                    let is_fixed = side.is_fixed && graph.owners.has_all(keys.iter().flat_map(Expr::slots));
                    let node = self.node(side, &below, fewest)?;
                    sides.push((self.planner.join_side(node, keys, of(&read, side), keeps), is_fixed));
                }
                let (build, build_is_fixed) = sides.remove(usize::from(method == Method::StoreRight));
                let may_spill = !part.is_pinned && !build.keys.is_empty();
                Step::HashJoin(Arc::new(HashJoin {
                    probe: sides.remove(0).0,
                    build,
                    filters,
                    build_is_fixed,
                    may_spill,
                }))
            }
        };
        let scale = if part.is_pinned { self.fraction } else { 1.0 };
        Ok(self.planner.filter_counted(Node::new(step, part.rows / scale, part.cost / scale), after))
    }

    /// The inner side of a loop: a leaf, with conditions on the outer side's row.
    fn probing(&mut self, part: &Part, conditions: Vec<Expr>) -> Result<Node> {
        let input =
            part.input(self.graph).ok_or_else(|| Error::internal("a loop's inner side is no leaf"))?;
        if input.is_lateral {
            return Ok(self.planner.filter(input.node.clone(), conditions));
        }
        let mut request = input.request.clone();
        request.filters.extend(conditions);
        self.planner.plan(input.leaf.relation, request)
    }
}

/// Splits conditions into equalities between the two sides, as each side's keys, and the rest.
fn split_keys(
    conditions: Vec<Expr>,
    key: impl Fn(&Expr) -> Option<[&Expr; 2]>,
) -> ([Vec<Expr>; 2], Vec<Expr>) {
    let (mut keys, mut rest) = ([Vec::new(), Vec::new()], Vec::new());
    for condition in conditions {
        match key(&condition) {
            Some(operands) => {
                keys.iter_mut().zip(operands).for_each(|(keys, operand)| keys.push(operand.clone()))
            }
            None => rest.push(condition),
        }
    }
    rest.sort_by_key(Expr::has_subquery);
    (keys, rest)
}

/// A full join, through which no condition can pass.
pub fn full(planner: &mut Planner, join: &Join, mut request: Request) -> Result<Node> {
    let (held, conditions) = (request.hold_back(|_| true), planner.conditions(&join.condition)?);
    let (relations, fraction) = ([&join.left, &join.right], planner.estimator.selectivity(&conditions));
    let slots = relations.map(Relation::defined_slots);
    let is_of =
        |operand: &Expr, side: usize| operand.reads_any(&slots[side]) && !operand.reads_any(&slots[1 - side]);
    let (keys, filters) = split_keys(conditions, |condition| {
        let [a, b] = equated(condition)?;
        [[a, b], [b, a]].into_iter().find(|[left, right]| is_of(left, 0) && is_of(right, 1))
    });
    request.need(&filters);
    let mut sides: Vec<JoinSide> = Vec::new();
    for ((relation, slots), keys) in relations.into_iter().zip(&slots).zip(keys) {
        let carry: Vec<Slot> = request.needed.intersection(slots).copied().collect();
        let needed = with_slots(&carry.iter().copied().collect(), &keys);
        let node = planner.plan(relation, Request { needed, ..Request::default() })?;
        sides.push(planner.join_side(node, keys, carry, Keeps::All));
    }
    sides.sort_by(|a, b| b.node.rows.total_cmp(&a.node.rows));
    let (build, probe) = (sides.remove(1), sides.remove(0));
    let rows = (probe.node.rows * build.node.rows * fraction).max(probe.node.rows);
    let (cost, may_spill) =
        (probe.node.cost + build.node.cost + build.node.rows + rows, !build.keys.is_empty());
    let step = Step::HashJoin(Arc::new(HashJoin { probe, build, filters, build_is_fixed: false, may_spill }));
    Ok(planner.filter(Node::new(step, rows, cost), held))
}
