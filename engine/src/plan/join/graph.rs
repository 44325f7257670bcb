//! The leaves of a join, each planned alone with the conditions that it can check alone, and the links that remain.
//!
//! Equalities are gathered into classes, so `a.x = b.x AND b.x = c.x` lets `a` join `c` directly, and a constant
//! that equals one member restricts them all.

use super::leaves::{Leaf, Leaves, Owners};
use super::set::Set;
use crate::bind::{Relation, TableReference};
use crate::error::Result;
use crate::expr::{Expr, Operation, Slots};
use crate::functions::Comparison;
use crate::plan::condition::{equated, implied};
use crate::plan::node::{Keeps, Node};
use crate::plan::planner::{Planner, Request};

pub struct Graph<'r> {
    pub inputs: Vec<Input<'r>>,
    pub links: Vec<Link>,
    /// Conditions that run a subquery for each row, and so wait for the point at which there are fewest.
    pub deferred: Vec<(Expr, Set)>,
    pub owners: Owners,
}

pub struct Input<'r> {
    pub leaf: Leaf<'r>,
    pub node: Node,
    /// What `node` was asked for.
    pub request: Request,
    /// The leaves that must be joined before it.
    pub requires: Set,
    /// Whether `node` itself reads their columns.
    pub is_lateral: bool,
    /// Whether it reads no outer column and has no effects, so its rows never change.
    pub is_fixed: bool,
    /// If it is little more than a table: that, and all the conditions on it.
    pub table: Option<(&'r TableReference, Vec<Expr>)>,
    /// The numbers of the links that read it.
    pub links: Vec<usize>,
}

pub enum Link {
    Condition {
        condition: Expr,
        leaves: Set,
        selectivity: f64,
    },
    /// Expressions that are all equal, each of another leaf.
    Class(Vec<(Expr, usize)>),
}

impl Input<'_> {
    pub fn is_free(&self) -> bool {
        self.leaf.keeps == Keeps::Pairs && !self.is_lateral
    }
}

/// The conditions, on their way to their places.
struct Sorting<'o> {
    owners: &'o Owners,
    free: Set,
    /// For each leaf.
    filters: Vec<Vec<Expr>>,
    classes: Vec<Vec<(Expr, usize)>>,
}

impl<'r> Graph<'r> {
    pub fn new(planner: &mut Planner, leaves: Leaves<'r>, needed: &Slots) -> Result<Self> {
        let Leaves { mut leaves, conditions, owners } = leaves;
        let outer: Vec<Slots> = leaves.iter().map(|leaf| leaf.relation.outer_slots()).collect();
        let lateral: Vec<Set> = outer.iter().map(|slots| owners.of(slots.iter().copied())).collect();
        let is_free = |leaf: &usize| leaves[*leaf].keeps == Keeps::Pairs && lateral[*leaf].is_empty();
        let (free, filters) = ((0..leaves.len()).filter(is_free).collect(), vec![Vec::new(); leaves.len()]);
        let mut sorting = Sorting { owners: &owners, free, filters, classes: Vec::new() };
        // A leaf can check what reads only itself and what it reads anyway.
        let can_check =
            |leaf: usize, read: &Set| read.iter().all(|other| other == leaf || lateral[leaf].contains(other));
        let (mut edges, mut deferred) = (Vec::new(), Vec::new());
        for condition in conditions {
            let read = owners.of(condition.slots());
            let last = read.iter().last().unwrap_or(0);
            if !read.is_empty() && planner.runs_per_row(&condition) && !sorting.is_hashable(&condition) {
                deferred.push((condition, read));
            } else if leaves[last].keeps == Keeps::Pairs && can_check(last, &read) {
                sorting.filters[last].push(condition);
            } else if !sorting.join_classes(&condition) {
                let implied = sorting.restrict_by(&condition, &read);
                edges.push((condition, read, implied));
            }
        }
        for (number, leaf) in leaves.iter_mut().enumerate() {
            let is_own = |condition: &mut Expr| {
                !condition.is_volatile() && can_check(number, &owners.of(condition.slots()))
            };
            sorting.filters[number].extend(leaf.on.extract_if(.., is_own));
        }
        sorting.settle_classes();
        let Sorting { filters, classes, .. } = sorting;

        let linking = (edges.iter().map(|(condition, ..)| condition))
            .chain(deferred.iter().map(|(condition, _)| condition))
            .chain(classes.iter().flatten().map(|(member, _)| member))
            .chain(leaves.iter().flat_map(|leaf| &leaf.on))
            .chain(
                filters
                    .iter()
                    .zip(&lateral)
                    .filter(|(_, read)| !read.is_empty())
                    .flat_map(|(filters, _)| filters),
            );
        let mut needs = vec![Slots::new(); leaves.len()];
        for slot in linking.flat_map(Expr::slots).chain(outer.iter().flatten().chain(needed).copied()) {
            owners.of([slot]).iter().for_each(|leaf| needs[leaf].extend([slot]));
        }
        let mut inputs = Vec::new();
        for (((leaf, filters), needed), (outer, lateral)) in
            leaves.into_iter().zip(filters).zip(needs).zip(outer.iter().zip(lateral))
        {
            let own = Set::from_iter([inputs.len()]);
            let is_fixed = outer.is_empty()
                && !leaf.relation.is_volatile()
                && filters.iter().flat_map(Expr::slots).all(|slot| owners.is_in(slot, &own));
            let read = owners.of(leaf.on.iter().flat_map(Expr::slots)).union(&lateral);
            let requires = read.iter().filter(|other| !own.contains(*other)).collect();
            let table = stored_table(planner, leaf.relation, &filters)?.filter(|_| lateral.is_empty());
            let request = Request { filters, needed, ..Request::default() };
            let (node, is_lateral) = (planner.plan(leaf.relation, request.clone())?, !lateral.is_empty());
            inputs.push(Input {
                leaf,
                node,
                request,
                requires,
                is_lateral,
                is_fixed,
                table,
                links: Vec::new(),
            });
        }
        let edges = edges.into_iter().map(|(condition, leaves, implied)| {
            let fractions =
                [planner.estimator.selectivity([&condition]), planner.estimator.selectivity(&implied)];
            Link::Condition {
                condition,
                leaves,
                selectivity: (fractions[0] / fractions[1].max(1e-9)).min(1.0),
            }
        });
        let links: Vec<Link> = classes.into_iter().map(Link::Class).chain(edges).collect();
        for (number, link) in links.iter().enumerate() {
            match link {
                Link::Condition { leaves, .. } => {
                    leaves.iter().for_each(|leaf| inputs[leaf].links.push(number))
                }
                Link::Class(members) => members.iter().for_each(|(_, leaf)| inputs[*leaf].links.push(number)),
            }
        }
        Ok(Self { inputs, links, deferred, owners })
    }

    /// The numbers of the links that can be checked once `left` has been joined to `right`, and not before.
    pub fn links_between(&self, left: &Set, right: &Set) -> Vec<usize> {
        let is_dependent = right.len() == 1 && right.iter().any(|leaf| !self.inputs[leaf].is_free());
        let (smaller, both) = (if left.len() < right.len() { left } else { right }, left.union(right));
        let is_due = |link: &usize| match &self.links[*link] {
            Link::Condition { leaves, .. } => {
                leaves.is_within(&both)
                    && !leaves.is_within(left)
                    && (is_dependent || !leaves.is_within(right))
            }
            Link::Class(members) => {
                [left, right].iter().all(|side| members.iter().any(|(_, leaf)| side.contains(*leaf)))
            }
        };
        let mut due: Vec<usize> =
            smaller.iter().flat_map(|leaf| self.inputs[leaf].links.iter().copied()).filter(is_due).collect();
        due.sort_unstable();
        due.dedup();
        due
    }

    /// The condition that a link between two sides stands for.
    pub fn condition(&self, link: usize, left: &Set, right: &Set) -> Expr {
        match &self.links[link] {
            Link::Condition { condition, .. } => condition.clone(),
            Link::Class(members) => {
                let member = |side: &Set| {
                    members.iter().find(|(_, leaf)| side.contains(*leaf)).map(|(member, _)| member.clone())
                };
                Operation::Compare(Comparison::Equal)
                    .of([left, right].into_iter().filter_map(member).collect::<Vec<_>>())
            }
        }
    }

    /// The operands of an equality between the two sides, the left one's first.
    pub fn key<'e>(&self, condition: &'e Expr, left: &Set, right: &Set) -> Option<[&'e Expr; 2]> {
        let [first, second] = equated(condition)?;
        let is_of = |operand: &Expr, side: &Set| {
            let read = self.owners.of(operand.slots());
            !read.is_empty() && read.is_within(side)
        };
        [[first, second], [second, first]].into_iter().find(|[a, b]| is_of(a, left) && is_of(b, right))
    }
}

impl Sorting<'_> {
    fn is_hashable(&self, condition: &Expr) -> bool {
        let sides =
            equated(condition).map(|operands| operands.map(|operand| self.owners.of(operand.slots())));
        sides.is_some_and(|[left, right]| !left.is_empty() && !right.is_empty() && !left.meets(&right))
    }

    /// Returns false unless this is an equality between two free leaves.
    fn join_classes(&mut self, condition: &Expr) -> bool {
        let member = |operand: &Expr| {
            let read = self.owners.of(operand.slots());
            let leaf = read.iter().next().filter(|_| read.len() == 1 && read.is_within(&self.free));
            Some((operand.clone(), leaf.filter(|_| !operand.has_subquery())?))
        };
        let Some([Some(first), Some(second)]) = equated(condition).map(|operands| operands.map(member))
        else {
            return false;
        };
        let is_touched = |class: &mut Vec<_>| class.contains(&first) || class.contains(&second);
        let mut class: Vec<_> = self.classes.extract_if(.., is_touched).flatten().collect();
        for member in [first, second] {
            if !class.contains(&member) {
                class.push(member);
            }
        }
        self.classes.push(class);
        true
    }

    /// Gives leaves what a condition over several implies for each alone, and returns that.
    fn restrict_by(&mut self, condition: &Expr, read: &Set) -> Vec<Expr> {
        let mut all = Vec::new();
        for leaf in read.iter().filter(|leaf| self.free.contains(*leaf)) {
            let is_own = |part: &Expr| !part.has_subquery() && self.owners.of(part.slots()).iter().eq([leaf]);
            let restriction = implied(condition, is_own);
            all.extend(restriction.clone());
            self.filters[leaf].extend(restriction);
        }
        all
    }

    /// A class that equals a known value becomes a filter on each member. So do two members of one leaf.
    fn settle_classes(&mut self) {
        let equal = |left: &Expr, right: &Expr| {
            Operation::Compare(Comparison::Equal).of([left.clone(), right.clone()])
        };
        for class in std::mem::take(&mut self.classes) {
            let known = class.iter().enumerate().find_map(|(index, (member, leaf))| {
                let pairs =
                    self.filters[*leaf].iter().filter_map(equated).flat_map(|[a, b]| [[a, b], [b, a]]);
                let mut values = pairs.filter(|[operand, _]| *operand == member).map(|[_, value]| value);
                values
                    .find(|value| self.owners.of(value.slots()).is_empty())
                    .map(|value| (index, value.clone()))
            });
            let mut kept: Vec<(Expr, usize)> = Vec::new();
            for (index, (member, leaf)) in class.into_iter().enumerate() {
                match (&known, kept.iter().find(|(_, other)| *other == leaf)) {
                    (Some((source, _)), _) if *source == index => {}
                    (Some((_, value)), _) | (_, Some((value, _))) => {
                        self.filters[leaf].push(equal(&member, value))
                    }
                    (None, None) => kept.push((member, leaf)),
                }
            }
            self.classes.extend((!kept.is_empty()).then_some(kept));
        }
    }
}

/// The table under a relation that only filters it and computes columns, and all the conditions on that table.
fn stored_table<'r>(
    planner: &mut Planner,
    mut relation: &'r Relation,
    filters: &[Expr],
) -> Result<Option<(&'r TableReference, Vec<Expr>)>> {
    let (whole, mut conditions) = (relation, Vec::new());
    let table = loop {
        relation = match relation {
            Relation::Table(table) if !whole.is_volatile() => break table,
            Relation::Compute { input, .. } => input,
            Relation::Filter { input, condition } => {
                conditions.push(condition);
                input
            }
            _ => return Ok(None),
        };
    };
    let mut filters = filters.to_vec();
    for condition in conditions {
        filters.extend(planner.conditions(condition)?);
    }
    Ok(Some((table, filters)))
}
