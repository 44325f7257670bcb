//! What must be known of a condition before it is moved.

use crate::expr::{Expr, Operation, Slot, Slots};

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
