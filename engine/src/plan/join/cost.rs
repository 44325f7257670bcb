//! What joining two parts of a graph is expected to give and to cost, by the cheapest method.
//!
//! The unit of cost is a row read from a table in sequence.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::graph::{Graph, Input, Link};
use super::set::Set;
use crate::expr::Expr;
use crate::plan::access;
use crate::plan::node::{Keeps, Node};
use crate::plan::planner::Planner;

const STORE_COST: f64 = 1.5;
const PROBE_COST: f64 = 0.4;
const PAIR_COST: f64 = 0.2;
/// For writing a row to a scratch file and reading it back.
const SPILL_COST: f64 = 2.0;
const STORED_ROW_BYTES: f64 = 128.0;
/// How many times a join that reads outer columns is taken to run.
const REPEATS: f64 = 20.0;

/// A way to join some of the leaves.
pub struct Part {
    pub leaves: Set,
    pub rows: f64,
    pub cost: f64,
    pub is_fixed: bool,
    /// Whether its rows must pass through every join above as they come, neither stored nor put off.
    pub is_pinned: bool,
    pub shape: Shape,
}

impl Part {
    /// The leaf that it is, if it is just one.
    pub fn input<'g, 'r>(&self, graph: &'g Graph<'r>) -> Option<&'g Input<'r>> {
        match self.shape {
            Shape::Leaf(number) => Some(&graph.inputs[number]),
            Shape::Join(..) => None,
        }
    }
}

pub enum Shape {
    Leaf(usize),
    Join(Rc<Part>, Rc<Part>, Method),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Method {
    StoreRight,
    StoreLeft,
    /// The right side is a leaf, which is lateral or is probed through an index.
    Loop,
    /// For a semi join: each distinct key of the right side is sought in an index of the left, which is a leaf.
    Drive,
}

pub struct Costs<'p, 'a, 'r> {
    pub planner: &'p mut Planner<'a>,
    pub graph: &'p Graph<'r>,
    /// By a leaf and some links, the cost of one probe of its table.
    probes: BTreeMap<(usize, Vec<usize>), f64>,
    is_repeated: bool,
}

impl<'p, 'a, 'r> Costs<'p, 'a, 'r> {
    pub fn new(planner: &'p mut Planner<'a>, graph: &'p Graph<'r>) -> Self {
        let is_repeated = graph.inputs.iter().any(|input| !input.is_fixed && !input.is_lateral);
        Self { planner, graph, probes: BTreeMap::new(), is_repeated }
    }

    pub fn leaf(&self, number: usize) -> Part {
        let input = &self.graph.inputs[number];
        let is_pinned = input.table.as_ref().is_some_and(|(table, _)| self.planner.locates(table));
        let Node { rows, cost, .. } = input.node;
        let leaves = Set::from_iter([number]);
        Part { leaves, rows, cost, is_fixed: input.is_fixed, is_pinned, shape: Shape::Leaf(number) }
    }

    /// The leaf that a part is, if it is a dependent one.
    pub fn dependent(&self, part: &Part) -> Option<usize> {
        match part.shape {
            Shape::Leaf(number) if !self.graph.inputs[number].is_free() => Some(number),
            _ => None,
        }
    }

    /// The cheaper way round to join two parts, if they can be joined. Unless `may_cross`, they must be linked.
    pub fn either_way(&mut self, a: &Rc<Part>, b: &Rc<Part>, may_cross: bool) -> Option<Part> {
        let [left, right] = if self.dependent(a).is_some() || b.is_pinned { [b, a] } else { [a, b] };
        let straight = self.join(left, right, may_cross)?;
        let may_turn =
            self.dependent(right).is_none() && matches!(left.shape, Shape::Leaf(_)) && !left.is_pinned;
        let turned = may_turn.then(|| self.join(right, left, may_cross)).flatten();
        Some(turned.filter(|turned| turned.cost < straight.cost).unwrap_or(straight))
    }

    pub fn join(&mut self, left: &Rc<Part>, right: &Rc<Part>, may_cross: bool) -> Option<Part> {
        let (graph, dependent) = (self.graph, self.dependent(right).map(|number| &self.graph.inputs[number]));
        if self.dependent(left).is_some()
            || dependent.is_some_and(|input| !input.requires.is_within(&left.leaves))
        {
            return None;
        }
        let links = graph.links_between(&left.leaves, &right.leaves);
        if links.is_empty() && dependent.is_none() && !may_cross {
            return None;
        }
        let linking: Vec<Expr> =
            links.iter().map(|link| graph.condition(*link, &left.leaves, &right.leaves)).collect();
        let on = dependent.map_or(&linking, |input| &input.leaf.on);
        let keys: Vec<_> =
            on.iter().filter_map(|condition| graph.key(condition, &left.leaves, &right.leaves)).collect();
        let (all_pairs, estimator) = (left.rows * right.rows, &self.planner.estimator);
        let keyed = self.key_selectivity(&keys);
        let others = links.iter().map(|link| match &graph.links[*link] {
            Link::Condition { condition, selectivity, .. }
                if dependent.is_some() || graph.key(condition, &left.leaves, &right.leaves).is_none() =>
            {
                *selectivity
            }
            _ => 1.0,
        });
        let unkeyed = dependent
            .iter()
            .flat_map(|input| &input.leaf.on)
            .filter(|on| graph.key(on, &left.leaves, &right.leaves).is_none());
        let pairs = all_pairs * keyed * estimator.selectivity(unkeyed);
        let keeps = dependent.map_or(Keeps::Pairs, |input| input.leaf.keeps);
        let matched = || (self.matched_fraction(&keys, right.rows) * left.rows).min(pairs);
        // Statistics know nothing of the NULLs that an outer join adds.
        let least = if keeps == Keeps::All { 0.1 } else { 0.0 };
        let rows = others.product::<f64>().max(least)
            * match keeps {
                Keeps::Pairs => pairs,
                Keeps::All => pairs.max(left.rows),
                Keeps::Matched => matched(),
                Keeps::Unmatched => (left.rows - matched()).max(left.rows * 0.1),
            };

        let tried = if keeps.gives_pairs() || keys.len() < on.len() { all_pairs * keyed } else { left.rows };
        let mut choices = vec![(Method::StoreRight, self.hashing(left, right, tried))];
        if dependent.is_some_and(|input| input.is_lateral) {
            choices = vec![(Method::Loop, left.cost + left.rows * right.cost)];
        } else {
            if !left.is_pinned {
                choices.push((Method::StoreLeft, self.hashing(right, left, tried)));
            }
            let identity = if dependent.is_some() { Vec::new() } else { links };
            if let Some(probe) = self.probe(right, identity, on) {
                // A semi or an anti join stops at the first match.
                let read = if keeps.gives_pairs() { 1.0 } else { (left.rows / pairs).clamp(0.3, 1.0) };
                choices.push((Method::Loop, left.cost + left.rows * probe * read));
            }
            if let (Keeps::Matched, true, Shape::Leaf(number)) = (keeps, keys.len() == on.len(), &right.shape)
                && let Some(probe) = self.probe(left, vec![graph.links.len() + number], on)
            {
                let distinct = self.planner.estimator.groups(right.rows, keys.iter().map(|[_, key]| *key));
                choices.push((Method::Drive, right.cost + right.rows * STORE_COST + distinct * probe));
            }
        }
        // Rows that must come in an order cannot come in that of another side's keys.
        choices.retain(|(method, _)| *method != Method::Drive || !left.is_pinned || self.is_located(left));
        let (method, cost) = choices.into_iter().min_by(|a, b| a.1.total_cmp(&b.1))?;
        let leaves = left.leaves.union(&right.leaves);
        let is_closed = |condition: &Expr| {
            !condition.is_volatile() && condition.slots().all(|slot| graph.owners.is_in(slot, &leaves))
        };
        let is_fixed = left.is_fixed && right.is_fixed && on.iter().chain(&linking).all(is_closed);
        let (rows, shape) = (rows.clamp(1.0, 1e100), Shape::Join(left.clone(), right.clone(), method));
        Some(Part { leaves, rows, cost: cost + rows * PAIR_COST, is_fixed, is_pinned: left.is_pinned, shape })
    }

    fn is_located(&self, part: &Part) -> bool {
        matches!(part.shape, Shape::Leaf(number) if self.leaf(number).is_pinned)
    }

    fn hashing(&self, probe: &Part, build: &Part, tried: f64) -> f64 {
        let share = if self.is_repeated && build.is_fixed { 1.0 / REPEATS } else { 1.0 };
        let spills = build.rows * STORED_ROW_BYTES > self.planner.estimator.work_mem_bytes();
        let spilling = if spills { (probe.rows + build.rows) * SPILL_COST } else { 0.0 };
        probe.cost
            + probe.rows * PROBE_COST
            + (build.cost + build.rows * STORE_COST) * share
            + spilling
            + tried * PAIR_COST
    }

    /// The cost of finding the rows of a table that meet some conditions on one row from elsewhere, if an index helps.
    fn probe(&mut self, part: &Part, identity: Vec<usize>, conditions: &[Expr]) -> Option<f64> {
        let Shape::Leaf(number) = part.shape else { return None };
        let input = &self.graph.inputs[number];
        let (table, filters) = input.table.as_ref().filter(|_| !conditions.is_empty())?;
        if conditions.iter().any(Expr::is_volatile) {
            return None;
        }
        // The index can be given only what does not read the leaf's computed columns.
        let is_plain = |condition: &&Expr| {
            condition
                .slots()
                .all(|slot| table.position(slot).is_some() || !self.graph.owners.is_in(slot, &part.leaves))
        };
        let cost = *self.probes.entry((number, identity)).or_insert_with(|| {
            let filters: Vec<&Expr> = filters.iter().chain(conditions).filter(is_plain).collect();
            access::best_path(self.planner, table, &filters, &Default::default()).cost
        });
        // Reading it all for each row would be ruinous if there were more rows than expected.
        Some(cost).filter(|cost| *cost < input.node.cost)
    }

    /// Equalities that between them name one row of a table are not independent: they match that row.
    fn key_selectivity(&self, keys: &[[&Expr; 2]]) -> f64 {
        let independent: f64 =
            keys.iter().map(|[left, right]| self.planner.estimator.equality(left, right)).product();
        if keys.len() < 2 {
            return independent;
        }
        let slots: Vec<_> = keys.iter().flatten().filter_map(|operand| operand.as_slot()).collect();
        let read = self.graph.owners.of(slots.iter().copied());
        let named =
            read.iter().filter_map(|leaf| self.graph.inputs[leaf].table.as_ref()).filter(|(table, _)| {
                let mut unique = table.table.indexes.iter().filter(|index| {
                    index.is_unique() && index.is_plain() && index.columns.len() == keys.len()
                });
                unique.any(|index| index.positions().all(|position| slots.contains(&table.slot(position))))
            });
        let rows =
            named.map(|(table, _)| self.planner.names.estimate_rows(&table.table) as f64).fold(0.0, f64::max);
        if rows > 0.0 { independent.max(1.0 / rows) } else { independent }
    }

    /// The fraction of the left side's rows whose keys are among those of so many rows on the right.
    fn matched_fraction(&self, keys: &[[&Expr; 2]], right_rows: f64) -> f64 {
        let estimator = &self.planner.estimator;
        let fraction = |[left, right]: &[&Expr; 2]| {
            let offered = estimator.distinct(right).unwrap_or(right_rows).min(right_rows);
            estimator.distinct(left).map_or(0.5, |wanted| (offered / wanted).min(1.0))
        };
        keys.iter().map(fraction).reduce(f64::min).unwrap_or(0.5)
    }
}
