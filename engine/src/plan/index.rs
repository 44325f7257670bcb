//! What conditions let an index do: which part of it holds the rows, and in what order they then come.
//!
//! Anything that reads no column of the table and has no effects can bound an index: a constant, a parameter,
//! `now()`, or a column of an outer row. That is all there is to index joins and correlated lookups.

use std::cmp::Ordering;

use quire_storage::Direction;

use super::condition::rejects_nulls;
use super::node::{Choices, Probe};
use crate::bind::TableReference;
use crate::catalog::IndexColumn;
use crate::expr::{Compound, Expr, Operation};
use crate::functions::{Comparison, like_prefix, preserves_order};
use crate::types::key::Order;
use crate::types::{Type, Value};

/// One index of a table in a query.
pub struct Index<'t> {
    table: &'t TableReference,
    number: usize,
    keys: Vec<Key>,
}

/// A column or an expression that an index is sorted by.
struct Key {
    expression: Expr,
    ty: Type,
    order: Order,
    not_null: bool,
}

/// What one filter says of one key, and whether an index that applies that makes the filter needless.
type Restriction = (Kind, bool);

enum Kind {
    OneOf(Choices),
    Bound(Comparison, Expr),
}

/// Whether an expression has one value for a whole scan of the table.
pub fn is_known(table: &TableReference, value: &Expr) -> bool {
    !value.is_volatile() && value.slots().all(|slot| table.position(slot).is_none())
}

impl Key {
    fn of_column(table: &TableReference, column: IndexColumn) -> Self {
        let (expression, definition) =
            (Expr::Slot(table.slot(column.position)), &table.table.columns[column.position]);
        Self {
            expression,
            ty: definition.data_type.base,
            order: column.order(),
            not_null: definition.not_null,
        }
    }

    /// Whether an operand is this key, perhaps under a cast that keeps its order.
    fn is(&self, operand: &Expr) -> bool {
        *operand == self.expression
            || matches!(operand, Expr::Apply(Operation::Cast(cast), arguments)
                if arguments[0] == self.expression
                    && cast.source() == self.ty
                    && cast.target() == cast.target().base.into()
                    && preserves_order(self.ty, cast.target().base))
    }
}

impl<'t> Index<'t> {
    /// `expressions` are those of its keys that are no columns.
    pub fn new(table: &'t TableReference, number: usize, expressions: &[Expr]) -> Self {
        let definition = &table.table.indexes[number];
        let key = |column: &IndexColumn| match column.expression() {
            None => Key::of_column(table, *column),
            Some(which) => {
                let (expression, ty) = (expressions[which].clone(), definition.expressions[which].1.base);
                Key { expression, ty, order: column.order(), not_null: false }
            }
        };
        Self { table, number, keys: definition.columns.iter().map(key).collect() }
    }

    /// The part to read, and the filters that this draws on, each with whether it is then needless.
    pub fn probe(&self, filters: &[&Expr]) -> (Probe, Vec<(usize, bool)>) {
        let (mut probe, mut applied) = (Probe { index: self.number, ..Probe::default() }, Vec::new());
        for key in &self.keys {
            let (mut equalities, mut bounds) = (Vec::new(), [None, None]);
            let has_list = probe.equal.iter().any(|values| values.count() > 1);
            for (filter, condition) in filters.iter().enumerate() {
                for (kind, exact) in self.restrictions(key, condition) {
                    match kind {
                        Kind::OneOf(values) if has_list && values.count() > 1 => {}
                        Kind::OneOf(values) => equalities.push((values, (filter, exact))),
                        Kind::Bound(comparison, value) => {
                            bounds[usize::from(comparison.holds(Ordering::Less))]
                                .get_or_insert(((comparison, value), (filter, exact)));
                        }
                    }
                }
            }
            probe.types.push(key.ty);
            let Some((values, used)) = equalities.into_iter().min_by_key(|(values, _)| values.count()) else {
                for (bound, used) in bounds.into_iter().flatten() {
                    probe.bounds.push(bound);
                    applied.push(used);
                }
                break;
            };
            probe.equal.push(values);
            applied.push(used);
        }
        (probe, applied)
    }

    /// Which way to read the probed part to get the rows in `order`, if either does.
    pub fn direction(&self, probe: &Probe, filters: &[&Expr], order: &[(Expr, Order)]) -> Option<Direction> {
        let definition = &self.table.table.indexes[self.number];
        let is_fixed = |number: usize| probe.equal.get(number).is_some_and(|values| values.count() == 1);
        if definition.is_unique() && (0..self.keys.len()).all(is_fixed) {
            return Some(Direction::Forward);
        }
        // Entries that are equal in a secondary index are in the order of their rows.
        let primary = self.table.table.primary_key().filter(|primary| primary.is_primary());
        let suffix = primary.iter().flat_map(|primary| &primary.columns).filter(|_| !definition.is_primary());
        let suffix: Vec<Key> = suffix.map(|column| Key::of_column(self.table, *column)).collect();
        let keys = || self.keys.iter().chain(&suffix).enumerate();
        let (mut varying, mut backward) = (keys().filter(|(number, _)| !is_fixed(*number)), None);
        for (wanted, order) in order {
            if keys().any(|(number, key)| is_fixed(number) && key.expression == *wanted) {
                continue;
            }
            let Some((_, key)) = varying.next() else {
                // After the whole primary key, no further key can matter.
                if primary.is_some() { break } else { return None }
            };
            let reverses = key.order.descending != order.descending;
            let excludes_nulls =
                |filter: &&Expr| wanted.as_slot().is_some_and(|slot| rejects_nulls(filter, &[slot].into()));
            let has_nulls = !key.not_null && !filters.iter().any(excludes_nulls);
            let misplaces_nulls = has_nulls && (key.order.nulls_first != order.nulls_first) != reverses;
            if key.expression != *wanted || misplaces_nulls || *backward.get_or_insert(reverses) != reverses {
                return None;
            }
        }
        Some(if backward == Some(true) { Direction::Backward } else { Direction::Forward })
    }

    fn restrictions(&self, key: &Key, condition: &Expr) -> Vec<Restriction> {
        let is_known = |value: &Expr| is_known(self.table, value);
        let one_of = |values: Vec<Expr>| vec![(Kind::OneOf(Choices::Listed(values)), true)];
        let (operation, arguments) = match condition {
            _ if *condition == key.expression => return one_of(vec![Expr::TRUE]),
            Expr::Apply(operation, arguments) => (operation, &arguments[..]),
            _ => return Vec::new(),
        };
        match (operation, arguments) {
            (Operation::Not, [operand]) if *operand == key.expression => {
                one_of(vec![Expr::Constant(Value::Bool(false))])
            }
            (Operation::Compare(comparison), [left, right]) => {
                let mut ways = [(left, *comparison, right), (right, comparison.flipped(), left)].into_iter();
                match ways.find(|(operand, _, value)| key.is(operand) && is_known(value)) {
                    None | Some((_, Comparison::NotEqual, _)) => Vec::new(),
                    Some((_, Comparison::Equal, value)) => one_of(vec![value.clone()]),
                    // A bound beyond all that the column can hold bounds nothing, and lets NULLs through.
                    Some((_, bound, value)) => vec![(Kind::Bound(bound, value.clone()), key.not_null)],
                }
            }
            // `(a, b) > (1, 2)` needs `a >= 1`.
            (Operation::Compare(comparison), [left, rest @ ..])
                if comparison.holds(Ordering::Less) != comparison.holds(Ordering::Greater) =>
            {
                let loose = if comparison.holds(Ordering::Less) {
                    Comparison::LessOrEqual
                } else {
                    Comparison::GreaterOrEqual
                };
                let first = Operation::Compare(loose).of([left.clone(), rest[rest.len() / 2].clone()]);
                self.restrictions(key, &first).into_iter().map(|(kind, _)| (kind, false)).collect()
            }
            (Operation::In { .. }, [operand, values @ ..])
                if key.is(operand) && values.iter().all(is_known) =>
            {
                one_of(values.into())
            }
            (Operation::Compound(Compound::Quantified { operator, all: false }), [operand, array])
                if operator.comparison == Some(Comparison::Equal) && key.is(operand) && is_known(array) =>
            {
                vec![(Kind::OneOf(Choices::Elements(array.clone())), true)]
            }
            // `a = 1 OR a = 2` is a list too.
            (Operation::Or, terms) => {
                let lists = terms.iter().map(|term| match self.restrictions(key, term).pop() {
                    Some((Kind::OneOf(Choices::Listed(values)), _)) => Some(values),
                    _ => None,
                });
                lists.collect::<Option<Vec<_>>>().map_or_else(Vec::new, |lists| one_of(lists.concat()))
            }
            (Operation::Call(function), [operand, Expr::Constant(Value::Text(pattern))])
                if function.name == "~~" && *operand == key.expression && key.ty != Type::Char =>
            {
                let bounds = prefix_bounds(like_prefix(pattern)).into_iter();
                bounds
                    .map(|(bound, text)| (Kind::Bound(bound, Expr::Constant(Value::text(text))), false))
                    .collect()
            }
            _ => Vec::new(),
        }
    }
}

/// Bounds that hold all the strings with a prefix.
fn prefix_bounds(prefix: String) -> Vec<(Comparison, String)> {
    let mut after = prefix.clone();
    let Some(last) = after.pop() else { return Vec::new() };
    let upper = (last..=char::MAX).nth(1).map(|next| (Comparison::Less, format!("{after}{next}")));
    [(Comparison::GreaterOrEqual, prefix)].into_iter().chain(upper).collect()
}
