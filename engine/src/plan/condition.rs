//! Rewrites conditions, and tells what must be known of one before it is moved.

use std::cmp::Ordering;

use crate::expr::{Expr, Operation, Slot, Slots};
use crate::functions::{ColumnBound, Comparison, column_bound, preserves_order};
use crate::types::Value;

/// A condition that reads `columns`' expressions in place of their slots, unless that would change how often
/// something with effects or a subquery runs, or would make it much larger.
pub fn substitute(condition: &Expr, columns: &[(Slot, Expr)]) -> Option<Expr> {
    const MAX_NODES: usize = 200;
    let definition =
        |slot: Slot| columns.iter().find(|(filled, _)| *filled == slot).map(|(_, column)| column);
    let used: Vec<&Expr> = condition.slots().filter_map(definition).collect();
    if used.is_empty() {
        return Some(condition.clone());
    }
    // A subquery's plan reads the slots themselves.
    if condition.has_subquery() || used.iter().any(|column| column.is_volatile() || column.has_subquery()) {
        return None;
    }
    let added: usize = used.iter().map(|column| column.nodes().count() - 1).sum();
    if added > 0 && added + condition.nodes().count() > MAX_NODES {
        return None;
    }
    let mut substituted = condition.clone();
    substituted.replace(&mut |part| definition(part.as_slot()?).cloned());
    Some(substituted)
}

/// Whether a condition is sure not to hold when all of `slots` are NULL, as an outer join makes them.
pub fn rejects_nulls(condition: &Expr, slots: &Slots) -> bool {
    match condition {
        Expr::Apply(Operation::And, terms) => terms.iter().any(|term| rejects_nulls(term, slots)),
        Expr::Apply(Operation::Or, terms) => terms.iter().all(|term| rejects_nulls(term, slots)),
        Expr::Apply(Operation::Not, arguments)
            if let [Expr::Apply(Operation::Is(None), tested)] = &arguments[..] =>
        {
            is_null(&tested[0], slots)
        }
        _ => is_null(condition, slots),
    }
}

/// Whether an expression is sure to be NULL when all of `slots` are.
fn is_null(expression: &Expr, slots: &Slots) -> bool {
    let inputs = match expression {
        Expr::Slot(slot) => return slots.contains(slot),
        Expr::Apply(Operation::Call(function), arguments) if function.strict => &arguments[..],
        Expr::Apply(Operation::Compare(_), arguments) if arguments.len() == 2 => arguments,
        Expr::Apply(Operation::Cast(_) | Operation::Not | Operation::In { .. }, arguments) => &arguments[..1],
        _ => return false,
    };
    inputs.iter().any(|input| is_null(input, slots))
}

/// The operands of an equality that has no effects.
pub fn equated(condition: &Expr) -> Option<[&Expr; 2]> {
    match condition {
        Expr::Apply(Operation::Compare(Comparison::Equal), operands) if let [left, right] = &operands[..] => {
            (!condition.is_volatile()).then_some([left, right])
        }
        _ => None,
    }
}

fn terms(condition: &Expr) -> &[Expr] {
    match condition {
        Expr::Apply(Operation::And, terms) => terms,
        other => std::slice::from_ref(other),
    }
}

fn all_of(mut terms: Vec<Expr>) -> Expr {
    if terms.len() == 1 { terms.remove(0) } else { Operation::And.of(terms) }
}

/// The conjuncts of a folded condition, in the forms that joins and indexes can use best.
pub fn conjuncts(condition: Expr) -> Vec<Expr> {
    let mut all = Vec::new();
    for conjunct in condition.into_conjuncts() {
        match conjunct {
            Expr::Apply(Operation::Or, arms) if !arms.iter().any(Expr::is_volatile) => factor(arms, &mut all),
            other => all.push(other),
        }
    }
    all.into_iter().map(|conjunct| without_cast(&conjunct).unwrap_or(conjunct)).collect()
}

/// `(a AND b) OR (a AND c)` is `a AND (b OR c)`.
fn factor(arms: Vec<Expr>, conjuncts: &mut Vec<Expr>) {
    /// Each term of the first arm is sought in every other.
    const MAX_TERMS: usize = 100;
    let is_common = |term: &&Expr| arms[1..].iter().all(|arm| terms(arm).contains(term));
    let common: Vec<Expr> = terms(&arms[0]).iter().take(MAX_TERMS).filter(is_common).cloned().collect();
    if common.is_empty() {
        return conjuncts.push(Operation::Or.of(arms));
    }
    let rest =
        |arm: &Expr| terms(arm).iter().filter(|term| !common.contains(term)).cloned().collect::<Vec<_>>();
    let rests: Vec<Vec<Expr>> = arms.iter().map(rest).collect();
    conjuncts.extend(common);
    if !rests.iter().any(Vec::is_empty) {
        conjuncts.push(Operation::Or.of(rests.into_iter().map(all_of).collect::<Vec<_>>()));
    }
}

/// Restates a comparison of a widened column with a constant in the column's own type.
fn without_cast(condition: &Expr) -> Option<Expr> {
    let Expr::Apply(Operation::Compare(comparison), operands) = condition else { return None };
    let [Expr::Apply(Operation::Cast(cast), column), Expr::Constant(value)] = &operands[..] else {
        return None;
    };
    let (source, target) = (cast.source(), cast.target());
    match column_bound(source, *comparison, value) {
        ColumnBound::Compare(comparison, value)
            if target == target.base.into() && preserves_order(source, target.base) =>
        {
            Some(Operation::Compare(comparison).of([column[0].clone(), Expr::Constant(value)]))
        }
        _ => None,
    }
}

/// A weaker condition that an OR implies, made only of terms that are `usable`.
pub fn implied(condition: &Expr, usable: impl Fn(&Expr) -> bool) -> Option<Expr> {
    let Expr::Apply(Operation::Or, arms) = condition else { return None };
    let weaker = arms.iter().map(|arm| {
        let kept: Vec<Expr> = terms(arm).iter().filter(|term| usable(term)).cloned().collect();
        (!kept.is_empty()).then(|| all_of(kept))
    });
    Some(Operation::Or.of(weaker.collect::<Option<Vec<_>>>()?))
}

/// Whether `wanted` is sure to hold wherever `known` does. Both are folded.
pub fn implies(known: &Expr, wanted: &Expr) -> bool {
    match (known, wanted) {
        _ if known == wanted => true,
        (_, Expr::Apply(Operation::And, terms)) => terms.iter().all(|term| implies(known, term)),
        (Expr::Apply(Operation::Or, arms), _) => arms.iter().all(|arm| implies(arm, wanted)),
        (Expr::Apply(Operation::And, terms), _) => terms.iter().any(|term| implies(term, wanted)),
        (Expr::Apply(Operation::In { .. }, list), _) => list[1..].iter().all(|item| {
            implies(&Operation::Compare(Comparison::Equal).of([list[0].clone(), item.clone()]), wanted)
        }),
        (_, Expr::Apply(Operation::Or, arms)) => arms.iter().any(|arm| implies(known, arm)),
        (_, Expr::Apply(Operation::Not, negated))
            if let Expr::Apply(Operation::Is(None), tested) = &negated[0] =>
        {
            tested[0].as_slot().is_some_and(|slot| rejects_nulls(known, &[slot].into()))
        }
        (_, Expr::Apply(Operation::In { .. }, list)) => {
            bounded(known).is_some_and(|(operand, comparison, value)| {
                (operand, comparison) == (&list[0], Comparison::Equal)
                    && list[1..].iter().any(|item| item.as_constant() == Some(value))
            })
        }
        _ => bounded(known).zip(bounded(wanted)).is_some_and(|((a, has, first), (b, needs, second))| {
            // How a value that passes the first may compare with the second's constant.
            let fits = |side: Ordering| match (side, first.cmp(second)) {
                (Ordering::Equal, between) | (between, Ordering::Equal) => needs.holds(between),
                (side, between) if side == between => needs.holds(side),
                _ => false,
            };
            a == b
                && [Ordering::Less, Ordering::Equal, Ordering::Greater]
                    .into_iter()
                    .filter(|side| has.holds(*side))
                    .all(fits)
        }),
    }
}

/// The parts of a comparison with a constant, which comes last.
pub fn bounded(condition: &Expr) -> Option<(&Expr, Comparison, &Value)> {
    let Expr::Apply(Operation::Compare(comparison), operands) = condition else { return None };
    match &operands[..] {
        [operand, Expr::Constant(value)] => Some((operand, *comparison, value)),
        [Expr::Constant(value), operand] => Some((operand, comparison.flipped(), value)),
        _ => None,
    }
}
