//! What a query means, as a tree of relational operators. The planner decides how to run it.
//!
//! No operator lists its output: each puts values in the slots that it defines and leaves the rest alone.

use std::sync::Arc;

use super::{AggregateCall, WindowCall};
use crate::catalog::{Table, VirtualTable};
use crate::expr::{Expr, Slot, Slots};
use crate::functions::{Function, Volatility};
use crate::table::Intent;
use crate::types::key::Order;

#[derive(Debug)]
pub enum Relation {
    Table(TableReference),
    Virtual {
        table: Arc<VirtualTable>,
        alias: String,
        slots: Vec<Slot>,
    },
    Values {
        rows: Vec<Vec<Expr>>,
        slots: Vec<Slot>,
    },
    /// Reads a WITH query, which in turn reads `outer`.
    Common {
        id: usize,
        alias: String,
        slots: Vec<Slot>,
        outer: Slots,
        volatile: bool,
    },
    /// Reads the stored rows of a WITH query that ran before this plan.
    Stage {
        number: usize,
        alias: String,
        slots: Vec<Slot>,
    },
    /// Owns WITH queries that read an outer query's columns, so that they start afresh whenever it does.
    With {
        input: Box<Relation>,
        ids: Vec<usize>,
    },
    Filter {
        input: Box<Relation>,
        condition: Expr,
    },
    Compute {
        input: Box<Relation>,
        columns: Vec<(Slot, Expr)>,
    },
    /// For each input row, runs set-returning functions side by side until all have ended.
    Expand {
        input: Box<Relation>,
        calls: Vec<SetCall>,
        /// Numbers the rows that come of each input row, from 1.
        ordinal: Option<Slot>,
        /// Whether there is a row of NULLs even if no function gives any.
        keeps_empty: bool,
    },
    Recursion(Box<Recursion>),
    /// Reads the rows that the recursion with this `round` gave in its last one.
    WorkTable {
        round: Slot,
        alias: String,
        slots: Vec<Slot>,
    },
    /// Computes window calls over rows that are sorted by `partition` and then by `order`.
    Window {
        input: Box<Relation>,
        partition: Vec<Slot>,
        order: Vec<SortKey>,
        calls: Vec<WindowCall>,
    },
    Join(Box<Join>),
    /// A key that is a plain column keeps that column's slot.
    Aggregate {
        input: Box<Relation>,
        keys: Vec<(Slot, Expr)>,
        calls: Vec<AggregateCall>,
        sets: Option<GroupingSets>,
    },
    /// Keeps the first row for each value of the keys.
    Distinct {
        input: Box<Relation>,
        keys: Vec<Slot>,
    },
    Sort {
        input: Box<Relation>,
        keys: Vec<SortKey>,
    },
    Limit {
        input: Box<Relation>,
        limit: Limit,
    },
    /// Locks each row of these tables, which have slots for their keys.
    Lock {
        input: Box<Relation>,
        tables: Vec<TableReference>,
    },
    /// INTERSECT and EXCEPT have two inputs, and UNION any number.
    Combine {
        operator: SetOperator,
        all: bool,
        inputs: Vec<Projection>,
        slots: Vec<Slot>,
    },
}

/// A stored table, whose columns have consecutive slots.
#[derive(Clone, Debug)]
pub struct TableReference {
    pub table: Arc<Table>,
    pub alias: String,
    pub first: Slot,
    /// Whether the row's key has a slot too, after those of the columns.
    pub has_key_slot: bool,
    pub intent: Intent,
}

/// Expressions over each row of a relation.
#[derive(Debug)]
pub struct Projection {
    pub relation: Relation,
    pub columns: Vec<Expr>,
}

/// A query named by WITH.
#[derive(Debug)]
pub struct CommonTable {
    pub name: String,
    pub query: Projection,
    /// Whether it must be computed apart, however few read it.
    pub materialized: bool,
}

/// The right side may read the left side's columns, unless it is a full join.
#[derive(Debug)]
pub struct Join {
    pub kind: JoinKind,
    pub left: Relation,
    pub right: Relation,
    pub condition: Expr,
}

/// A right join is a left join with its sides exchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetOperator {
    Union,
    Intersect,
    Except,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SortKey {
    pub slot: Slot,
    pub order: Order,
}

/// NULL is no offset and no limit.
#[derive(Clone, Debug)]
pub struct Limit {
    pub offset: Expr,
    pub count: Expr,
    /// For WITH TIES, the sort keys: rows that equal the last one in these are kept too.
    pub ties: Vec<Slot>,
}

#[derive(Clone, Debug)]
pub struct SetCall {
    pub slot: Slot,
    pub function: &'static Function,
    pub arguments: Vec<Expr>,
}

/// Groups the same rows in several ways. A key that a set lacks is NULL in that set's groups.
#[derive(Clone, Debug)]
pub struct GroupingSets {
    /// Says which set a group is of, from 0.
    pub number: Slot,
    /// For each set, whether it has each key.
    pub members: Vec<Vec<bool>>,
}

/// Gives the rows of `initial`, and then those of `step` round after round, until a round has none.
#[derive(Debug)]
pub struct Recursion {
    pub initial: Projection,
    pub step: Projection,
    /// Whether rows that have been given before are given again.
    pub all: bool,
    pub round: Slot,
    pub slots: Vec<Slot>,
}

impl TableReference {
    pub fn slot(&self, position: usize) -> Slot {
        Slot(self.first.0 + position)
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        (0..self.table.columns.len() + usize::from(self.has_key_slot)).map(|position| self.slot(position))
    }

    /// The position of the column that has this slot, if it is one of this table's.
    pub fn position(&self, slot: Slot) -> Option<usize> {
        slot.0.checked_sub(self.first.0).filter(|position| *position < self.table.columns.len())
    }
}

impl Projection {
    /// The slots that it reads and that something outside it must fill.
    pub fn outer_slots(&self) -> Slots {
        let defined = self.relation.defined_slots();
        let read = self.columns.iter().flat_map(Expr::slots).filter(|slot| !defined.contains(slot));
        read.chain(self.relation.outer_slots()).collect()
    }

    pub fn is_volatile(&self) -> bool {
        self.relation.is_volatile() || self.columns.iter().any(Expr::is_volatile)
    }
}

impl Relation {
    /// One row with no columns: what a SELECT without FROM reads.
    pub fn single_row() -> Self {
        Self::Values { rows: vec![Vec::new()], slots: Vec::new() }
    }

    pub fn computing(self, columns: Vec<(Slot, Expr)>) -> Self {
        if columns.is_empty() { self } else { Self::Compute { input: Box::new(self), columns } }
    }

    pub fn sorted(self, keys: Vec<SortKey>) -> Self {
        if keys.is_empty() { self } else { Self::Sort { input: Box::new(self), keys } }
    }

    pub fn owning(self, ids: Vec<usize>) -> Self {
        if ids.is_empty() { self } else { Self::With { input: Box::new(self), ids } }
    }

    pub fn filtered(self, condition: Option<Expr>) -> Self {
        match condition {
            Some(condition) => Self::Filter { input: Box::new(self), condition },
            None => self,
        }
    }

    /// Every slot that this or any operator under it fills.
    pub fn defined_slots(&self) -> Slots {
        let mut defined = Slots::new();
        for operator in self.operators() {
            match operator {
                Self::Table(table) => defined.extend(table.slots()),
                Self::Virtual { slots, .. }
                | Self::Values { slots, .. }
                | Self::Common { slots, .. }
                | Self::WorkTable { slots, .. }
                | Self::Stage { slots, .. }
                | Self::Combine { slots, .. } => defined.extend(slots),
                Self::Compute { columns, .. } => defined.extend(columns.iter().map(|(slot, _)| slot)),
                Self::Expand { calls, ordinal, .. } => {
                    defined.extend(calls.iter().map(|call| call.slot).chain(*ordinal))
                }
                Self::Window { calls, .. } => defined.extend(calls.iter().map(|call| call.slot)),
                Self::Recursion(recursion) => {
                    defined.extend(recursion.slots.iter().chain([&recursion.round]))
                }
                Self::Aggregate { keys, calls, sets, .. } => {
                    defined
                        .extend(keys.iter().map(|(slot, _)| *slot).chain(calls.iter().map(|call| call.slot)));
                    defined.extend(sets.iter().map(|sets| sets.number));
                }
                Self::With { .. }
                | Self::Filter { .. }
                | Self::Join(_)
                | Self::Distinct { .. }
                | Self::Sort { .. }
                | Self::Lock { .. }
                | Self::Limit { .. } => {}
            }
        }
        defined
    }

    /// The slots that it reads and that something outside it must fill.
    pub fn outer_slots(&self) -> Slots {
        let mut read = Slots::new();
        for operator in self.operators() {
            operator.for_each_expression(|expression| read.extend(expression.slots()));
            match operator {
                Self::Common { outer, .. } => read.extend(outer),
                Self::WorkTable { round, .. } => read.extend([round]),
                _ => {}
            }
        }
        if read.is_empty() { read } else { &read - &self.defined_slots() }
    }

    pub fn is_volatile(&self) -> bool {
        self.operators().any(|operator| {
            let mut volatile = match operator {
                Self::Expand { calls, .. } => {
                    calls.iter().any(|call| call.function.volatility == Volatility::Volatile)
                }
                Self::Common { volatile, .. } => *volatile,
                _ => false,
            };
            operator.for_each_expression(|expression| volatile |= expression.is_volatile());
            volatile
        })
    }

    pub fn locks_rows(&self) -> bool {
        self.operators().any(|operator| matches!(operator, Self::Lock { .. }))
    }

    /// This operator and all those under it.
    pub fn operators(&self) -> impl Iterator<Item = &Relation> {
        let mut pending = vec![self];
        std::iter::from_fn(move || {
            let operator = pending.pop()?;
            match operator {
                Self::Table(_)
                | Self::Virtual { .. }
                | Self::Values { .. }
                | Self::Common { .. }
                | Self::WorkTable { .. }
                | Self::Stage { .. } => {}
                Self::Recursion(recursion) => {
                    pending.extend([&recursion.initial.relation, &recursion.step.relation])
                }
                Self::Window { input, .. }
                | Self::With { input, .. }
                | Self::Filter { input, .. }
                | Self::Compute { input, .. }
                | Self::Expand { input, .. }
                | Self::Aggregate { input, .. }
                | Self::Distinct { input, .. }
                | Self::Sort { input, .. }
                | Self::Lock { input, .. }
                | Self::Limit { input, .. } => pending.push(input),
                Self::Join(join) => pending.extend([&join.left, &join.right]),
                Self::Combine { inputs, .. } => pending.extend(inputs.iter().map(|input| &input.relation)),
            }
            Some(operator)
        })
    }

    /// Visits this operator's own expressions.
    pub fn for_each_expression<'a>(&'a self, mut visit: impl FnMut(&'a Expr)) {
        match self {
            Self::Values { rows, .. } => rows.iter().flatten().for_each(visit),
            Self::Filter { condition, .. } => visit(condition),
            Self::Compute { columns, .. } => columns.iter().map(|(_, column)| column).for_each(visit),
            Self::Expand { calls, .. } => calls.iter().flat_map(|call| &call.arguments).for_each(visit),
            Self::Window { calls, .. } => calls.iter().flat_map(WindowCall::expressions).for_each(visit),
            Self::Recursion(recursion) => {
                recursion.initial.columns.iter().chain(&recursion.step.columns).for_each(visit)
            }
            Self::Join(join) => visit(&join.condition),
            Self::Aggregate { keys, calls, .. } => {
                let arguments = calls.iter().flat_map(AggregateCall::expressions);
                keys.iter().map(|(_, key)| key).chain(arguments).for_each(visit);
            }
            Self::Limit { limit, .. } => [&limit.offset, &limit.count].into_iter().for_each(visit),
            Self::Combine { inputs, .. } => inputs.iter().flat_map(|input| &input.columns).for_each(visit),
            Self::Table(_)
            | Self::Virtual { .. }
            | Self::Common { .. }
            | Self::WorkTable { .. }
            | Self::Stage { .. }
            | Self::With { .. }
            | Self::Distinct { .. }
            | Self::Lock { .. }
            | Self::Sort { .. } => {}
        }
    }
}
