//! GROUP BY with its grouping sets, and the rule that whatever is read after grouping has one value in each
//! group.

use std::collections::BTreeSet;

use sqlparser::ast;

use super::scalar::unparenthesized;
use super::scope::Field;
use super::select::{self, Targets};
use super::{Binder, Clause, GroupingSets, Relation, call};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Expr, Operation, Slot, Slots};
use crate::functions::Comparison;
use crate::parse::{GROUPING_SETS, Place};
use crate::types::Value;

const MAX_SETS: usize = 4096;
const MAX_CUBE_ELEMENTS: usize = 12;

/// The numbers of some keys.
type Set = BTreeSet<usize>;

/// What a GROUP BY says. A plain one has a single set, of all its keys.
pub struct Grouping {
    keys: Vec<Expr>,
    /// For each key, its entry in the select list. Two entries for one expression may be in different sets.
    entries: Vec<usize>,
    has_sets: bool,
    sets: Vec<Set>,
}

impl Grouping {
    pub fn bind(binder: &mut Binder, trees: &[ast::Expr], targets: &mut Targets) -> Result<Self> {
        let has_sets = trees
            .iter()
            .filter_map(call::construct)
            .any(|(name, _)| [GROUPING_SETS, "rollup", "cube"].contains(&name));
        let (keys, entries, mut is_distinct) = (Vec::new(), Vec::new(), false);
        let mut grouping = Self { keys, entries, has_sets, sets: vec![Set::new()] };
        for mut tree in trees {
            if let ast::Expr::Prefixed { prefix, value } = tree
                && matches!(prefix.value.as_str(), "distinct" | "all")
            {
                (tree, is_distinct) = (value, prefix.value == "distinct");
            }
            let sets = grouping.sets_of(binder, tree, targets)?;
            check_count(binder, sets.len() * grouping.sets.len(), tree)?;
            grouping.sets = grouping.sets.iter().flat_map(|a| sets.iter().map(move |b| a | b)).collect();
        }
        let mut seen = BTreeSet::new();
        grouping.sets.retain(|set| !is_distinct || seen.insert(set.clone()));
        Ok(grouping)
    }

    fn sets_of(&mut self, binder: &mut Binder, tree: &ast::Expr, targets: &mut Targets) -> Result<Vec<Set>> {
        let mut sets = Vec::new();
        match call::construct(tree) {
            Some((GROUPING_SETS, parts)) => {
                for part in parts {
                    sets.extend(self.sets_of(binder, part, targets)?);
                    check_count(binder, sets.len(), tree)?;
                }
            }
            Some(("rollup", parts)) if !parts.is_empty() => {
                check_count(binder, parts.len() + 1, tree)?;
                sets.push(Set::new());
                for part in parts {
                    sets.push(&sets[sets.len() - 1] | &self.set_of(binder, part, targets)?);
                }
                sets.reverse();
            }
            Some(("cube", parts)) if parts.len() > MAX_CUBE_ELEMENTS => {
                let message = format!("CUBE is limited to {MAX_CUBE_ELEMENTS} elements");
                return Err(binder.error(SqlState::TOO_MANY_COLUMNS, message, Place::of(tree)));
            }
            Some(("cube", parts)) if !parts.is_empty() => {
                sets.push(Set::new());
                for part in parts {
                    let added = self.set_of(binder, part, targets)?;
                    sets = sets.into_iter().flat_map(|set| [&set | &added, set]).collect();
                }
            }
            _ => sets.push(self.set_of(binder, tree, targets)?),
        }
        Ok(sets)
    }

    fn set_of(&mut self, binder: &mut Binder, tree: &ast::Expr, targets: &mut Targets) -> Result<Set> {
        let (mut pending, mut set) = (vec![tree], Set::new());
        while let Some(tree) = pending.pop() {
            // Here `(a, b)` is only a list, and no row.
            if let ast::Expr::Tuple(parts) = unparenthesized(tree) {
                pending.extend(parts.iter().rev());
                continue;
            }
            let index = targets.find(binder, tree, Clause::GroupBy)?;
            let key = &targets.fields[index].value.expr;
            let (read, level) = (key.slots().collect::<Vec<_>>(), &binder.scope.levels[binder.scope.depth()]);
            if let Some(place) = level.aggregate_among(&read) {
                let message = "aggregate functions are not allowed in GROUP BY";
                return Err(binder.error(SqlState::GROUPING_ERROR, message, place));
            } else if let Some(inner) =
                level.window_calls.iter().find(|inner| read.contains(&inner.call.slot))
            {
                let message = "window functions are not allowed in GROUP BY";
                return Err(binder.error(SqlState::WINDOWING_ERROR, message, inner.place));
            }
            let is_same =
                |(other, entry): (&Expr, &usize)| other == key && (*entry == index || !self.has_sets);
            set.insert(self.keys.iter().zip(&self.entries).position(is_same).unwrap_or_else(|| {
                self.entries.push(index);
                self.keys.push(key.clone());
                self.keys.len() - 1
            }));
        }
        Ok(set)
    }

    /// Groups a relation, and rewrites all that is computed afterwards to read the groups' keys.
    pub fn apply(
        self,
        binder: &mut Binder,
        input: Relation,
        targets: &mut [Field],
        having: Option<&mut Expr>,
    ) -> Result<Relation> {
        let Self { keys, entries, has_sets: _, mut sets } = self;
        let input = select::expand_for(binder, input, &keys);
        let mut taken = Slots::new();
        let with_slot = |key: Expr| match key.as_slot() {
            Some(slot) if binder.scope.is_local(slot) && taken.insert(slot) => (slot, key),
            _ => (binder.add_slot("", "?column?"), key),
        };
        let mut keys: Vec<(Slot, Expr)> = keys.into_iter().map(with_slot).collect();
        let number = (sets.len() > 1).then(|| binder.add_slot("", "grouping set"));
        let masks = masks(binder, &keys, &sets, number)?;
        let level = binder.scope.current();
        let mut calls: Vec<_> = level.aggregates.drain(..).map(|(call, _)| call).collect();
        let (mut set_calls, mut window_calls) =
            (std::mem::take(&mut level.set_calls), std::mem::take(&mut level.window_calls));
        let mut grouped: Slots = keys.iter().chain(&masks).map(|(slot, _)| *slot).collect();
        grouped.extend(calls.iter().map(|call| call.slot).chain(set_calls.iter().map(|(call, _)| call.slot)));
        grouped.extend(window_calls.iter().map(|pending| pending.call.slot));
        let in_every_set = (0..keys.len()).filter(|key| sets.iter().all(|set| set.contains(key)));
        let common: Slots = in_every_set.map(|key| keys[key].0).collect();

        // A key that is a constant is still NULL in the sets that lack it.
        for (entry, Field { value, .. }) in targets.iter_mut().enumerate().filter(|_| number.is_some()) {
            let own = entries.iter().position(|own| *own == entry).map(|key| &keys[key]);
            if let Some((slot, _)) = own.or_else(|| keys.iter().find(|(_, key)| *key == value.expr)) {
                value.expr = Expr::Slot(*slot);
            }
        }
        let read_afterwards = (targets.iter_mut().map(|field| &mut field.value.expr))
            .chain(set_calls.iter_mut().flat_map(|(call, _)| &mut call.arguments))
            .chain(window_calls.iter_mut().flat_map(|pending| pending.expressions_mut()))
            .chain(calls.iter_mut().flat_map(|call| &mut call.direct))
            .chain(having);
        for expression in read_afterwards {
            expression.replace(&mut |part| {
                let computed = keys.iter().find(|(_, key)| matches!(key, Expr::Apply(..)) && key == part);
                computed.map(|(slot, _)| Expr::Slot(*slot))
            });
            for slot in expression.slots() {
                if !binder.scope.is_local(slot) || grouped.contains(&slot) {
                    continue;
                } else if !follows_from_primary_key(binder, slot, &common) {
                    return Err(ungrouped(binder, slot));
                }
                // Grouping by it as well changes no group.
                sets.iter_mut().for_each(|set| set.extend([keys.len()]));
                keys.push((slot, Expr::Slot(slot)));
                grouped.insert(slot);
            }
        }
        let level = binder.scope.current();
        (level.set_calls, level.window_calls) = (set_calls, window_calls);
        let members = sets.iter().map(|set| (0..keys.len()).map(|key| set.contains(&key)).collect());
        let sets = number.map(|number| GroupingSets { number, members: members.collect() });
        Ok(Relation::Aggregate { input: Box::new(input), keys, calls, sets }.computing(masks))
    }
}

fn check_count(binder: &Binder, sets: usize, tree: &ast::Expr) -> Result<()> {
    if sets > MAX_SETS {
        let message = format!("too many grouping sets present (maximum {MAX_SETS})");
        return Err(binder.error(SqlState::STATEMENT_TOO_COMPLEX, message, Place::of(tree)));
    }
    Ok(())
}

/// The results of the level's calls of GROUPING, as functions of the set's `number`.
fn masks(
    binder: &mut Binder,
    keys: &[(Slot, Expr)],
    sets: &[Set],
    number: Option<Slot>,
) -> Result<Vec<(Slot, Expr)>> {
    let (integer, mut masks) = (|integer| Expr::Constant(Value::Int(integer)), Vec::new());
    for (slot, arguments, place) in std::mem::take(&mut binder.scope.current().groupings) {
        let found = arguments.iter().map(|argument| keys.iter().position(|(_, key)| key == argument));
        let Some(found) = found.collect::<Option<Vec<usize>>>() else {
            let message = "arguments to GROUPING must be grouping expressions of the associated query level";
            return Err(binder.error(SqlState::GROUPING_ERROR, message, place));
        };
        let branches = number.iter().flat_map(|number| sets.iter().zip(0..).map(move |set| (*number, set)));
        let branches = branches.flat_map(|(number, (set, index))| {
            let mask = found.iter().fold(0, |mask, key| mask << 1 | i64::from(!set.contains(key)));
            [Operation::Compare(Comparison::Equal).of([Expr::Slot(number), integer(index)]), integer(mask)]
        });
        let mask = Operation::Case.of(branches.chain([integer(0)]).collect::<Vec<_>>());
        binder.count_copy(&mask)?;
        masks.push((slot, mask));
    }
    Ok(masks)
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
