//! Keeps syntax trees shallow enough for recursion.
//!
//! `sqlparser` limits its own recursion, but builds `a + b + c + ...` in a loop, as a tree of any depth, and
//! dropping that tree recurses. So a statement long enough to matter is parsed on a stack sized for it. There
//! its chains of AND and OR are balanced, and if it is still too deep, it is dropped.

use std::ops::ControlFlow;

use sqlparser::ast::{BinaryOperator, Expr, Query, SetExpr, Value, VisitMut, VisitorMut};
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::MAX_DEPTH;
use super::tokens::word;
use crate::error::{Error, Result, SqlState};

const MAX_LINKS: usize = 2_000_000;
const SHALLOW_JOINS: usize = 12;
const BASE_STACK_BYTES: usize = 128 << 20;
/// More than dropping one level of a tree takes, even without optimisation.
const LINK_STACK_BYTES: usize = 384;
/// Shorter chains of AND or OR are left as they were written.
const BALANCED_CHAIN_LENGTH: usize = 32;

pub fn too_deep() -> Error {
    Error::new(SqlState::STATEMENT_TOO_COMPLEX, "stack depth limit exceeded")
        .with_hint("The statement nests or chains too many expressions or queries.")
}

/// The stack that a statement needs, if it could be too deep for the caller's.
pub fn stack_bytes(tokens: &[TokenWithSpan]) -> Result<Option<usize>> {
    let is_link = |token: &&TokenWithSpan| {
        use Token::{Comma, LParen, Number, RParen, SingleQuotedString};
        !matches!(token.token, Comma | LParen | RParen | Number(..) | SingleQuotedString(_))
    };
    let links = tokens.iter().filter(is_link).count();
    // Array types nest by their brackets, where no visitor looks.
    let dimensions =
        tokens.windows(2).filter(|pair| pair[0] == Token::RBracket && pair[1] == Token::LBracket);
    // Joins nest without parentheses, and `sqlparser` does not count that recursion.
    let joins = tokens.iter().filter(|token| word(token) == Some("join")).count();
    if links > MAX_LINKS || joins > MAX_DEPTH || dimensions.count() > MAX_DEPTH {
        return Err(too_deep());
    }
    Ok((links > MAX_DEPTH / 2 || joins > SHALLOW_JOINS)
        .then_some(BASE_STACK_BYTES + links * LINK_STACK_BYTES))
}

/// Runs work that takes kilobytes of stack for each level of a tree, as cloning one does.
pub fn on_large_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::grow(BASE_STACK_BYTES, work)
}

/// A place on a large stack, from which its use is measured.
#[derive(Clone, Copy)]
pub struct StackMark(usize);

impl StackMark {
    #[inline(always)]
    pub fn here() -> Self {
        let local = 0;
        StackMark((&raw const local).addr())
    }

    /// Fails once most of the stack is used. Each part of a statement is bounded, but parts nest in views and WITH.
    pub fn check(self) -> Result<()> {
        if self.0.abs_diff(Self::here().0) > BASE_STACK_BYTES / 4 * 3 { Err(too_deep()) } else { Ok(()) }
    }
}

pub fn limit(tree: &mut impl VisitMut) -> Result<()> {
    tree.visit(&mut Gauge::default()).continue_value().ok_or_else(too_deep)
}

#[derive(Default)]
struct Gauge {
    depth: usize,
    /// The depth outside each query that is being visited.
    outer_depths: Vec<usize>,
}

impl Gauge {
    fn descend(&mut self, levels: usize) -> ControlFlow<()> {
        self.depth += levels;
        if self.depth > MAX_DEPTH { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

impl VisitorMut for Gauge {
    type Break = ();

    fn pre_visit_expr(&mut self, expression: &mut Expr) -> ControlFlow<()> {
        balance(expression);
        self.descend(1)
    }

    fn post_visit_expr(&mut self, _: &mut Expr) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        self.outer_depths.push(self.depth);
        let (mut pending, mut deepest) = (vec![(&*query.body, 1)], 0);
        while let Some((body, depth)) = pending.pop() {
            deepest = deepest.max(depth);
            if let SetExpr::SetOperation { left, right, .. } = body {
                pending.extend([(&**left, depth + 1), (&**right, depth + 1)]);
            }
        }
        self.descend(deepest)
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth = self.outer_depths.pop().unwrap_or_default();
        ControlFlow::Continue(())
    }
}

/// Regroups a long chain of AND or of OR as a balanced tree, with the terms in the same order.
fn balance(chain: &mut Expr) {
    let Expr::BinaryOp { op: operator @ (BinaryOperator::And | BinaryOperator::Or), .. } = &*chain else {
        return;
    };
    let operator = operator.clone();
    let mut spine = std::iter::successors(Some(&*chain), |link| match link {
        Expr::BinaryOp { left, op, right: _ } if *op == operator => Some(&**left),
        _ => None,
    });
    if spine.nth(BALANCED_CHAIN_LENGTH).is_none() {
        return;
    }
    let (mut rest, mut terms) = (std::mem::replace(chain, Expr::value(Value::Null)), Vec::new());
    loop {
        match rest {
            Expr::BinaryOp { left, op, right } if op == operator => {
                terms.push(right);
                rest = *left;
            }
            first => break terms.push(Box::new(first)),
        }
    }
    let count = terms.len();
    *chain = *join(&mut terms.into_iter().rev(), count, &operator);
}

fn join(terms: &mut impl Iterator<Item = Box<Expr>>, count: usize, operator: &BinaryOperator) -> Box<Expr> {
    if count == 1 {
        return terms.next().expect("the terms were counted");
    }
    let left = join(terms, count / 2, operator);
    Box::new(Expr::BinaryOp { left, op: operator.clone(), right: join(terms, count - count / 2, operator) })
}
