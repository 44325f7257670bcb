//! GROUP BY, and the rule that whatever is read after grouping has one value in each group.

use sqlparser::ast;

use super::scalar::unparenthesized;
use super::scope::Field;
use super::select::Targets;
use super::{Binder, Clause, Relation};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Expr, Slot, Slots};
use crate::parse::Place;

/// The distinct expressions that a GROUP BY lists.
pub fn keys(binder: &mut Binder, trees: &[ast::Expr], targets: &mut Targets) -> Result<Vec<Expr>> {
    let (mut pending, mut keys): (Vec<_>, _) = (trees.iter().rev().collect(), Vec::new());
    while let Some(tree) = pending.pop() {
        // Here `(a, b)` is only a list, and no row.
        if let ast::Expr::Tuple(parts) = unparenthesized(tree) {
            pending.extend(parts.iter().rev());
            continue;
        }
        let index = targets.find(binder, tree, Clause::GroupBy)?;
        let key = &targets.fields[index].value.expr;
        let reads = |slot| key.slots().any(|read| read == slot);
        let level = &binder.scope.levels[binder.scope.depth()];
        if let Some((_, place)) = level.aggregates.iter().find(|(call, _)| reads(call.slot)) {
            return Err(binder.error(
                SqlState::GROUPING_ERROR,
                "aggregate functions are not allowed in GROUP BY",
                *place,
            ));
        } else if let Some((_, place)) = level.set_calls.iter().find(|(call, _)| reads(call.slot)) {
            return Err(binder.unsupported("a set-returning function in GROUP BY", *place));
        } else if !keys.contains(key) {
            keys.push(key.clone());
        }
    }
    Ok(keys)
}

/// Groups a relation, and rewrites all that is computed afterwards to read the groups' keys.
pub fn aggregate(
    binder: &mut Binder,
    input: Relation,
    keys: Vec<Expr>,
    targets: &mut [Field],
    having: Option<&mut Expr>,
) -> Result<Relation> {
    let with_slot = |key: Expr| match key.as_slot() {
        Some(slot) if binder.scope.is_local(slot) => (slot, key),
        _ => (binder.add_slot("", "?column?"), key),
    };
    let mut keys: Vec<(Slot, Expr)> = keys.into_iter().map(with_slot).collect();
    let level = binder.scope.current();
    let calls: Vec<_> = level.aggregates.drain(..).map(|(call, _)| call).collect();
    let mut set_calls = std::mem::take(&mut level.set_calls);
    let mut grouped: Slots =
        keys.iter().map(|(slot, _)| *slot).chain(calls.iter().map(|call| call.slot)).collect();
    grouped.extend(set_calls.iter().map(|(call, _)| call.slot));

    let set_arguments = set_calls.iter_mut().flat_map(|(call, _)| &mut call.arguments);
    for expression in targets.iter_mut().map(|field| &mut field.value.expr).chain(set_arguments).chain(having)
    {
        expression.replace(&mut |part| {
            let computed = keys.iter().find(|(_, key)| matches!(key, Expr::Apply(..)) && key == part);
            computed.map(|(slot, _)| Expr::Slot(*slot))
        });
        for slot in expression.slots() {
            if !binder.scope.is_local(slot) || grouped.contains(&slot) {
                continue;
            } else if !follows_from_primary_key(binder, slot, &grouped) {
                return Err(ungrouped(binder, slot));
            }
            // Grouping by it as well changes no group.
            keys.push((slot, Expr::Slot(slot)));
            grouped.insert(slot);
        }
    }
    binder.scope.current().set_calls = set_calls;
    Ok(Relation::Aggregate { input: Box::new(input), keys, calls })
}

fn follows_from_primary_key(binder: &mut Binder, slot: Slot, grouped: &Slots) -> bool {
    let mut tables = binder.scope.current().items.iter().filter_map(|item| item.table.as_ref());
    tables.find(|reference| reference.position(slot).is_some()).is_some_and(|reference| {
        let key = reference.table.primary_key();
        key.is_some_and(|key| key.positions().all(|position| grouped.contains(&reference.slot(position))))
    })
}

fn ungrouped(binder: &Binder, slot: Slot) -> Error {
    let level = &binder.scope.levels[binder.scope.depth()];
    let qualified = level.items.iter().find_map(|item| {
        let field = item.fields.iter().find(|field| field.value.expr.as_slot() == Some(slot))?;
        Some((item.name.as_ref()?, &field.name))
    });
    let (own_table, own_column) = &binder.definitions.labels[slot.0];
    let (table, column) = qualified.unwrap_or((own_table, own_column));
    let found = level.uses.iter().find(|(used, ..)| *used == slot);
    let message = match found {
        Some((_, _, true)) => format!("subquery uses ungrouped column \"{table}.{column}\" from outer query"),
        _ => format!(
            "column \"{table}.{column}\" must appear in the GROUP BY clause or be used in an aggregate function"
        ),
    };
    binder.error(SqlState::GROUPING_ERROR, message, found.map_or_else(Place::default, |(_, place, _)| *place))
}
