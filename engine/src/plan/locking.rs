//! Plans the locking of a query's rows, and what to do again for a row that changed while it was awaited.
//!
//! As in PostgreSQL, the changed row stays joined to the same rows of the other tables. Only the
//! conditions and expressions that depend on it are evaluated again.

use std::sync::Arc;

use super::node::{self, Node, Recheck, Step};
use super::planner::{Planner, Request};
use crate::bind::{JoinKind, Relation, TableReference};
use crate::error::Result;
use crate::expr::Slots;
use crate::table::Reader;

pub fn plan(
    planner: &mut Planner,
    input: &Relation,
    tables: &[TableReference],
    mut request: Request,
) -> Result<Node> {
    let mut rechecks = Vec::new();
    gather(planner, input, &mut tables.iter().flat_map(TableReference::slots).collect(), &mut rechecks)?;
    // Conditions from above go down, to spare locks, and so must be met again too.
    rechecks.extend(request.filters.iter().cloned().map(Recheck::Require));
    request.need(rechecks.iter().map(|recheck| match recheck {
        Recheck::Require(expression) | Recheck::Join(expression, _) | Recheck::Compute(_, expression) => {
            expression
        }
    }));
    request.needed.extend(tables.iter().filter_map(|table| table.slots().last()));
    let locked = |table: &TableReference| {
        (Reader::of_all_columns(table.table.clone()).with_intent(table.intent), table.slots().collect())
    };
    let tables = tables.iter().map(locked).collect();
    let lock = |input| Step::Lock(Arc::new(node::Lock { input, tables, rechecks }));
    Ok(Node::over(planner.plan(input, request)?, 1.0, lock))
}

/// Lists, from the bottom up, what depends on the `changed` slots.
fn gather(
    planner: &mut Planner,
    relation: &Relation,
    changed: &mut Slots,
    rechecks: &mut Vec<Recheck>,
) -> Result<()> {
    let (condition, nullable) = match relation {
        Relation::Sort { input, keys: _ } => return gather(planner, input, changed, rechecks),
        Relation::Compute { input, columns } => {
            gather(planner, input, changed, rechecks)?;
            for (slot, column) in columns {
                if column.reads_any(changed) {
                    rechecks.push(Recheck::Compute(*slot, planner.prepare(column)?));
                    changed.insert(*slot);
                }
            }
            return Ok(());
        }
        Relation::Filter { input, condition } => {
            gather(planner, input, changed, rechecks)?;
            (condition, None)
        }
        Relation::Join(join) => {
            gather(planner, &join.left, changed, rechecks)?;
            if join.kind == JoinKind::Inner {
                gather(planner, &join.right, changed, rechecks)?;
            }
            (&join.condition, (join.kind != JoinKind::Inner).then(|| join.right.defined_slots()))
        }
        _ => return Ok(()),
    };
    if condition.reads_any(changed) {
        let condition = planner.prepare(condition)?;
        changed.extend(nullable.iter().flatten());
        rechecks.push(match nullable {
            Some(slots) => Recheck::Join(condition, slots.into_iter().collect()),
            None => Recheck::Require(condition),
        });
    }
    Ok(())
}
