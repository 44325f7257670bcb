//! Bound expressions: names resolved, types settled, every cast explicit.
//!
//! A running statement has one array of values, and each column that any part of it reads or computes has a
//! [`Slot`] of its own there. So an expression means the same wherever the planner moves it, and a reference
//! to an outer query's column is no different from any other.

mod compound;
mod evaluate;
mod fold;

use std::cmp::Ordering;
use std::collections::BTreeSet;

pub use self::compound::{Compound, Part};
pub use self::evaluate::{Environment, compare_rows, evaluate, holds};
pub use self::fold::{evaluate_immutable, fold};
use crate::functions::{Cast, Comparison, Function, Volatility};
use crate::types::{Value, stored};

/// The place of one column in the values of a running statement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(pub usize);

pub type Slots = BTreeSet<Slot>;

#[derive(Clone, Debug)]
pub enum Expr {
    Constant(Value),
    /// `$1` is `Parameter(0)`.
    Parameter(usize),
    Slot(Slot),
    /// The value that the nearest enclosing [`Operation::Let`] computed, or that [`Operation::Every`] has come to.
    Operand,
    Apply(Operation, Vec<Expr>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Operation {
    Call(&'static Function),
    Cast(Cast),
    /// The first half of the arguments against the second half, as rows. Usually each is one value.
    Compare(Comparison),
    IsDistinct,
    /// IS NULL, IS TRUE or IS FALSE.
    Is(Option<bool>),
    And,
    Or,
    Not,
    /// Whether the first argument equals any other. If `sorted`, those are constants in ascending order.
    In {
        sorted: bool,
    },
    /// Pairs of a condition and a result, then the result if none holds.
    Case,
    Coalesce,
    /// GREATEST or LEAST: the argument that compares this way with all the others.
    Extreme(Ordering),
    /// Computes the first argument once, and then the second, which sees it as [`Expr::Operand`].
    Let,
    /// Whether the second argument is false for no element of the first, which it sees as [`Expr::Operand`].
    Every,
    Compound(Compound),
    /// The arguments are the row to compare, if the test has one, and then the outer slots that it reads.
    Subquery(Subquery),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Subquery {
    /// Its place among the statement's subqueries.
    pub id: usize,
    pub test: Test,
    pub volatility: Volatility,
}

/// How a subquery's rows become one value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Test {
    Exists,
    /// The only column of the only row.
    Scalar,
    /// An array of the only column, whose values may be arrays themselves.
    Array {
        is_nested: bool,
    },
    /// A comparison with the only row.
    Row(Comparison),
    /// Whether a comparison holds for any row.
    Any(Comparison),
}

/// Expressions are equal if they are sure to give the same result, so `1.0` and `1.00` differ.
impl PartialEq for Expr {
    fn eq(&self, other: &Self) -> bool {
        let encoded = |value| {
            let mut bytes = Vec::new();
            stored::encode(value, &mut bytes);
            bytes
        };
        match (self, other) {
            (Self::Constant(a), Self::Constant(b)) => a == b && encoded(a) == encoded(b),
            (Self::Parameter(a), Self::Parameter(b)) => a == b,
            (Self::Slot(a), Self::Slot(b)) => a == b,
            (Self::Operand, Self::Operand) => true,
            (Self::Apply(a, a_arguments), Self::Apply(b, b_arguments)) => {
                a == b && a_arguments == b_arguments
            }
            _ => false,
        }
    }
}

impl Operation {
    pub fn of(self, arguments: impl Into<Vec<Expr>>) -> Expr {
        Expr::Apply(self, arguments.into())
    }

    fn volatility(&self) -> Volatility {
        match self {
            Self::Call(function) => function.volatility,
            Self::Compound(Compound::Quantified { operator, all: _ }) => operator.volatility,
            Self::Cast(cast) => cast.volatility(),
            Self::Subquery(subquery) => subquery.volatility,
            _ => Volatility::Immutable,
        }
    }
}

impl Expr {
    pub const NULL: Self = Self::Constant(Value::Null);
    pub const TRUE: Self = Self::Constant(Value::Bool(true));

    pub fn negated_if(self, negated: bool) -> Self {
        if negated { Operation::Not.of([self]) } else { self }
    }

    pub fn as_slot(&self) -> Option<Slot> {
        match self {
            Self::Slot(slot) => Some(*slot),
            _ => None,
        }
    }

    pub fn as_constant(&self) -> Option<&Value> {
        match self {
            Self::Constant(value) => Some(value),
            _ => None,
        }
    }

    /// This expression and all those inside it, in the order they were written.
    pub fn nodes(&self) -> impl Iterator<Item = &Expr> {
        let mut pending: smallvec::SmallVec<[&Expr; 8]> = smallvec::smallvec![self];
        std::iter::from_fn(move || {
            let node = pending.pop()?;
            if let Self::Apply(_, arguments) = node {
                pending.extend(arguments.iter().rev());
            }
            Some(node)
        })
    }

    pub fn depth(&self) -> usize {
        let Self::Apply(_, arguments) = self else { return 1 };
        1 + arguments.iter().map(Self::depth).max().unwrap_or(0)
    }

    /// The slots that it reads, with repeats.
    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.nodes().filter_map(Self::as_slot)
    }

    pub fn reads_any(&self, slots: &Slots) -> bool {
        self.slots().any(|slot| slots.contains(&slot))
    }

    pub fn is_volatile(&self) -> bool {
        self.nodes()
            .any(|node| matches!(node, Self::Apply(operation, _) if operation.volatility() == Volatility::Volatile))
    }

    pub fn is_immutable(&self) -> bool {
        self.nodes().all(|node| !matches!(node, Self::Apply(operation, _) if operation.volatility() != Volatility::Immutable))
    }

    pub fn has_subquery(&self) -> bool {
        self.nodes().any(|node| matches!(node, Self::Apply(Operation::Subquery(_), _)))
    }

    /// Replaces the outermost parts for which `replacement` gives something.
    pub fn replace(&mut self, replacement: &mut impl FnMut(&Expr) -> Option<Expr>) {
        if let Some(replaced) = replacement(self) {
            *self = replaced;
        } else if let Self::Apply(_, arguments) = self {
            for argument in arguments {
                argument.replace(replacement);
            }
        }
    }

    /// The conditions that must all hold for this folded one to hold.
    pub fn into_conjuncts(self) -> Vec<Expr> {
        match self {
            Self::Apply(Operation::And, terms) => terms,
            Self::Constant(Value::Bool(true)) => Vec::new(),
            other => vec![other],
        }
    }
}
