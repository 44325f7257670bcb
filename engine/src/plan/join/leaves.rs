//! Takes a tree of joins apart, and turns the subqueries of EXISTS, NOT EXISTS and IN into further leaves.

use std::collections::BTreeMap;

use super::set::Set;
use crate::bind::{Join, JoinKind, Relation};
use crate::error::Result;
use crate::expr::{Expr, Operation, Slot, Subquery, Test};
use crate::functions::Comparison;
use crate::plan::condition::rejects_nulls;
use crate::plan::node::Keeps;
use crate::plan::planner::Planner;
use crate::types::Value;

pub struct Leaf<'r> {
    pub relation: &'r Relation,
    /// What joining it gives of the rows that it is joined to.
    pub keeps: Keeps,
    /// Unless that is just pairs, the conditions by which they match.
    pub on: Vec<Expr>,
}

impl Leaf<'_> {
    /// Whether the join is empty if this is.
    pub fn is_required(&self) -> bool {
        !self.keeps.gives_alone(false)
    }
}

pub struct Leaves<'r> {
    /// The first is free.
    pub leaves: Vec<Leaf<'r>>,
    /// What every row of the whole join must meet.
    pub conditions: Vec<Expr>,
    pub owners: Owners,
}

/// Which leaf fills each slot.
#[derive(Default)]
pub struct Owners(BTreeMap<Slot, usize>);

impl Owners {
    pub fn of(&self, slots: impl IntoIterator<Item = Slot>) -> Set {
        slots.into_iter().filter_map(|slot| self.0.get(&slot).copied()).collect()
    }

    pub fn is_in(&self, slot: Slot, leaves: &Set) -> bool {
        self.0.get(&slot).is_some_and(|leaf| leaves.contains(*leaf))
    }

    pub fn has_all(&self, slots: impl IntoIterator<Item = Slot>) -> bool {
        slots.into_iter().all(|slot| self.0.contains_key(&slot))
    }
}

impl<'r> Leaves<'r> {
    pub fn new<'a: 'r>(
        planner: &mut Planner<'a>,
        relation: &'r Relation,
        conditions: Vec<Expr>,
    ) -> Result<Self> {
        let mut this = Self { leaves: Vec::new(), conditions, owners: Owners::default() };
        let mut pending = vec![Leaf { relation, keeps: Keeps::Pairs, on: Vec::new() }];
        while let Some(leaf) = pending.pop() {
            match (leaf.relation, leaf.keeps) {
                (Relation::Filter { input, condition }, Keeps::Pairs) if !condition.is_volatile() => {
                    this.conditions.extend(planner.conditions(condition)?);
                    pending.push(Leaf { relation: input, ..leaf });
                }
                (Relation::Join(join), Keeps::Pairs) if let Some((left, right, keeps)) = this.sides(join) => {
                    let mut on = planner.conditions(&join.condition)?;
                    if keeps == Keeps::Pairs {
                        this.conditions.splice(..0, on.drain(..));
                    }
                    pending.extend([Leaf { relation: right, keeps, on }, Leaf { relation: left, ..leaf }]);
                }
                _ => this.add(leaf),
            }
        }
        // A subquery that runs once is better left alone, in a join that may run many times.
        let is_repeated = !this.conditions.iter().all(|condition| this.owners.has_all(condition.slots()))
            || !this.leaves.iter().all(|leaf| this.owners.has_all(leaf.relation.outer_slots()));
        for condition in std::mem::take(&mut this.conditions) {
            match this.semi_join(planner, &condition, is_repeated)? {
                Some(leaf) => this.add(leaf),
                None => this.conditions.push(condition),
            }
        }
        Ok(this)
    }

    fn add(&mut self, leaf: Leaf<'r>) {
        self.owners.0.extend(leaf.relation.defined_slots().into_iter().map(|slot| (slot, self.leaves.len())));
        self.leaves.push(leaf);
    }

    /// `None` for a full join. A condition that drops the rows which an outer join adds makes it less of one.
    fn sides(&self, join: &'r Join) -> Option<(&'r Relation, &'r Relation, Keeps)> {
        let may_be_null = |side: &Relation| {
            let slots = if self.conditions.is_empty() { Default::default() } else { side.defined_slots() };
            !self.conditions.iter().any(|condition| rejects_nulls(condition, &slots))
        };
        let keeps_left = join.kind != JoinKind::Inner && may_be_null(&join.right);
        match (keeps_left, join.kind == JoinKind::Full && may_be_null(&join.left)) {
            (false, false) => Some((&join.left, &join.right, Keeps::Pairs)),
            (true, false) => Some((&join.left, &join.right, Keeps::All)),
            (false, true) => Some((&join.right, &join.left, Keeps::All)),
            (true, true) => None,
        }
    }

    /// The leaf that a condition can become, if it is a subquery that reads the other leaves only in its WHERE.
    fn semi_join<'a: 'r>(
        &self,
        planner: &mut Planner<'a>,
        condition: &Expr,
        is_repeated: bool,
    ) -> Result<Option<Leaf<'r>>> {
        let (tested, keeps) = match condition {
            Expr::Apply(Operation::Not, arguments) => (&arguments[0], Keeps::Unmatched),
            _ => (condition, Keeps::Matched),
        };
        let Expr::Apply(Operation::Subquery(Subquery { id, test, volatility: _ }), arguments) = tested else {
            return Ok(None);
        };
        let projection = &planner.definitions.subqueries[*id];
        let mut relation = match (test, keeps) {
            (Test::Exists, _) => without_tail(&projection.relation),
            // NOT IN is no anti join, since one NULL makes it fail for every row.
            (Test::Any(Comparison::Equal), Keeps::Matched) => &projection.relation,
            _ => return Ok(None),
        };
        let mut filter = &Expr::TRUE;
        if let Relation::Filter { input, condition } = relation {
            (relation, filter) = (input, condition);
        }
        if self.owners.of(tested.slots()).is_empty()
            || tested.is_volatile()
            || projection.is_volatile()
            || is_repeated && projection.outer_slots().is_empty()
            || !self.owners.of(relation.outer_slots()).is_empty()
            || !self.owners.of(relation.defined_slots()).is_empty()
        {
            return Ok(None);
        }
        let mut on = planner.conditions(filter)?;
        for (left, right) in arguments.iter().zip(&projection.columns) {
            on.extend(
                planner
                    .conditions(&Operation::Compare(Comparison::Equal).of([left.clone(), right.clone()]))?,
            );
        }
        planner.note_joined(*id);
        Ok(Some(Leaf { relation, keeps, on }))
    }
}

/// Leaves out what cannot change whether a relation has rows.
fn without_tail(mut relation: &Relation) -> &Relation {
    loop {
        relation = match relation {
            Relation::Sort { input, .. }
            | Relation::Distinct { input, .. }
            | Relation::Compute { input, .. } => input,
            Relation::Limit { input, limit } if limit.offset == Expr::NULL && is_positive(&limit.count) => {
                input
            }
            _ => return relation,
        };
    }
}

fn is_positive(count: &Expr) -> bool {
    match count {
        Expr::Apply(Operation::Cast(cast), arguments) if cast.is_noop() => is_positive(&arguments[0]),
        _ => matches!(count, Expr::Constant(Value::Int(1..))),
    }
}
