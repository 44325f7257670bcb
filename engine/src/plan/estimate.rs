//! Guesses how many rows there will be, from the statistics of columns. Conditions are taken to be independent,
//! except for the two ends of a range.

use std::cell::OnceCell;
use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use super::condition::bounded;
use crate::bind::{Limit, SetCall, TableReference};
use crate::catalog::{Names, Table};
use crate::expr::{self, Compound, Expr, Operation, Slot};
use crate::functions::Comparison;
use crate::statistics::{self, ColumnStatistics, TableStatistics};
use crate::types::Value;

/// Plans are cached while tables grow, so an empty one is taken to have this many rows.
pub const MIN_TABLE_ROWS: f64 = 100.0;
/// How many different values something has of which nothing is known.
const DISTINCT_VALUES: f64 = 200.0;
pub const ARRAY_ELEMENTS: usize = 10;
const BOUND_FRACTION: f64 = 0.1;
const CALL_FRACTION: f64 = 0.1;
const NULL_FRACTION: f64 = 0.05;
/// No larger condition is tried on a column's quantiles.
const MAX_TRIED_NODES: usize = 40;

pub struct Estimator<'a> {
    names: &'a Names<'a>,
    /// For each slot that has a stored column's values, its table and its position there.
    columns: BTreeMap<Slot, (Rc<Known>, usize)>,
}

struct Known {
    table: Arc<Table>,
    rows: f64,
    /// Fetched on first use, so that a lookup by key does not depend on them.
    statistics: OnceCell<Option<Arc<TableStatistics>>>,
}

struct Column<'e> {
    table_rows: f64,
    is_unique: bool,
    statistics: Option<&'e ColumnStatistics>,
}

impl Column<'_> {
    fn distinct(&self) -> f64 {
        match self.statistics {
            _ if self.is_unique => self.table_rows,
            Some(statistics) => statistics.distinct(self.table_rows),
            None => DISTINCT_VALUES.min(self.table_rows / 4.0).max(1.0),
        }
    }

    fn filled_fraction(&self) -> f64 {
        self.statistics.map_or(1.0, |statistics| 1.0 - statistics.null_fraction)
    }
}

impl<'a> Estimator<'a> {
    pub fn new(names: &'a Names<'a>) -> Self {
        Self { names, columns: BTreeMap::new() }
    }

    /// The size of a table. Asking makes its columns known.
    pub fn table_rows(&mut self, reference: &TableReference) -> f64 {
        if let Some((known, _)) = self.columns.get(&reference.first) {
            return known.rows;
        }
        let rows = Some(self.names.estimate_rows(&reference.table) as f64).filter(|rows| *rows > 0.0);
        let (table, rows) = (reference.table.clone(), rows.unwrap_or(MIN_TABLE_ROWS));
        let known = Rc::new(Known { table, rows, statistics: OnceCell::new() });
        let positions = 0..reference.table.columns.len();
        self.columns.extend(positions.map(|position| (reference.slot(position), (known.clone(), position))));
        rows
    }

    pub fn uses_statistics(&self) -> bool {
        self.columns.values().any(|(known, _)| known.statistics.get().is_some())
    }

    pub fn work_mem_bytes(&self) -> f64 {
        self.names
            .session()
            .map_or(f64::INFINITY, |(connection, _)| connection.settings.current().work_mem_bytes as f64)
    }

    /// Notes that a slot is filled with an expression.
    pub fn equate(&mut self, slot: Slot, expression: &Expr) {
        if let Some(column) = expression.as_slot().and_then(|source| self.columns.get(&source)) {
            self.columns.insert(slot, column.clone());
        }
    }

    fn column(&self, expression: &Expr) -> Option<Column<'_>> {
        let (known, position) = self.columns.get(&expression.as_slot()?)?;
        let statistics = known
            .statistics
            .get_or_init(|| {
                let (connection, storage) = self.names.session()?;
                statistics::for_planning(
                    &connection.engine,
                    storage,
                    &known.table,
                    self.names.estimate_rows(&known.table),
                )
            })
            .as_ref();
        let statistics = statistics.filter(|statistics| statistics.counted_rows > 0);
        let mut unique = known.table.indexes.iter().filter(|index| index.is_unique() && index.is_plain());
        Some(Column {
            table_rows: known.rows,
            is_unique: unique.any(|index| index.positions().eq([*position])),
            statistics: statistics
                .and_then(|statistics| statistics.columns.get(&known.table.columns[*position].id)),
        })
    }

    /// The same, also under a cast, which changes the values but hardly how many there are.
    fn source(&self, expression: &Expr) -> Option<Column<'_>> {
        match expression {
            Expr::Apply(Operation::Cast(_), arguments) => self.column(&arguments[0]),
            _ => self.column(expression),
        }
    }

    /// How many different values an expression has, if it is a column.
    pub fn distinct(&self, expression: &Expr) -> Option<f64> {
        self.source(expression).map(|column| column.distinct())
    }

    pub fn groups<'e>(&self, rows: f64, keys: impl IntoIterator<Item = &'e Expr>) -> f64 {
        keys.into_iter()
            .fold(1.0, |groups, key| (groups * self.distinct(key).unwrap_or(DISTINCT_VALUES)).min(rows))
    }

    /// The fraction of rows that meet all these conditions.
    pub fn selectivity<'e>(&self, conditions: impl IntoIterator<Item = &'e Expr>) -> f64 {
        // For each column, the fractions that pass its tightest lower and upper bound.
        let (mut ranges, mut fraction) = (BTreeMap::<Slot, [f64; 2]>::new(), 1.0);
        for condition in conditions {
            match self.bound(condition) {
                Some((slot, is_upper, passing)) => {
                    let end = &mut ranges.entry(slot).or_insert([1.0; 2])[usize::from(is_upper)];
                    *end = end.min(passing);
                }
                None => fraction *= self.fraction(condition),
            }
        }
        let within = |(slot, [lower, upper]): (Slot, [f64; 2])| {
            let filled = self.column(&Expr::Slot(slot)).map_or(1.0, |column| column.filled_fraction());
            (lower + upper - 1.0).max(1e-4) * filled
        };
        fraction * ranges.into_iter().map(within).product::<f64>()
    }

    /// For a constant bound on a column with quantiles: the column, whether the bound is an upper one, and the
    /// fraction of its values that pass.
    fn bound(&self, condition: &Expr) -> Option<(Slot, bool, f64)> {
        let (column, comparison, value) = bounded(condition)?;
        let is_upper = comparison.holds(Ordering::Less);
        if is_upper == comparison.holds(Ordering::Greater) {
            return None;
        }
        let statistics = self.column(column)?.statistics?;
        let below = statistics.fraction_below(value, comparison.holds(Ordering::Equal) == is_upper)?;
        Some((column.as_slot()?, is_upper, if is_upper { below } else { 1.0 - below }))
    }

    fn fraction(&self, condition: &Expr) -> f64 {
        let Expr::Apply(operation, arguments) = condition else {
            return self.tried(condition).unwrap_or(0.5);
        };
        let of = |term| self.selectivity([term]);
        match (operation, &arguments[..]) {
            (Operation::And, terms) => self.selectivity(terms),
            (Operation::Or, terms) => 1.0 - terms.iter().map(|term| 1.0 - of(term)).product::<f64>(),
            (Operation::Not, [term]) => 1.0 - of(term),
            (Operation::Compare(Comparison::Equal), [left, right]) => self.equality(left, right),
            (Operation::Compare(Comparison::NotEqual) | Operation::IsDistinct, [left, right]) => {
                1.0 - self.equality(left, right)
            }
            (Operation::In { .. }, [operand, items @ ..]) if self.source(operand).is_some() => {
                items.iter().map(|item| self.equality(operand, item)).sum::<f64>().min(1.0)
            }
            (Operation::Compound(Compound::Quantified { operator, all: false }), [operand, array])
                if operator.comparison == Some(Comparison::Equal) && array.as_constant().is_none() =>
            {
                (self.equality(operand, &Expr::Operand) * ARRAY_ELEMENTS as f64).min(0.5)
            }
            (Operation::Is(None), [operand]) => {
                let statistics = self.source(operand).and_then(|column| column.statistics);
                statistics.map_or(NULL_FRACTION, |statistics| statistics.null_fraction)
            }
            _ if let Some(fraction) = self.tried(condition) => fraction,
            (Operation::In { .. }, items) => (items.len() as f64 / DISTINCT_VALUES).min(0.5),
            (Operation::Compare(_), operands)
                if operands.iter().all(|operand| operand.slots().next().is_some()) =>
            {
                1.0 / 3.0
            }
            (Operation::Compare(_), _) => BOUND_FRACTION,
            (Operation::Call(_), _) => CALL_FRACTION,
            _ => 0.5,
        }
    }

    /// Tries a condition on the quantiles of the only column that it reads. This serves LIKE and any other function.
    fn tried(&self, condition: &Expr) -> Option<f64> {
        let slot = condition.slots().next().filter(|first| condition.slots().all(|slot| slot == *first))?;
        let column =
            self.column(&Expr::Slot(slot)).filter(|_| condition.nodes().nth(MAX_TRIED_NODES).is_none())?;
        let (quantiles, mut passed) = (&column.statistics?.quantiles, 0.0f64);
        for run in quantiles.chunk_by(|a, b| a == b) {
            let mut trial = condition.clone();
            trial.replace(&mut |part| part.as_slot().map(|_| Expr::Constant(run[0].clone())));
            let holds = expr::fold(&trial, &[], self.names).ok()?.as_constant()?.is_true();
            passed += if holds { run.len() as f64 } else { 0.0 };
        }
        (!quantiles.is_empty()).then(|| passed.max(0.2) / quantiles.len() as f64 * column.filled_fraction())
    }

    pub fn equality(&self, left: &Expr, right: &Expr) -> f64 {
        for (operand, value) in [(left, right), (right, left)] {
            if let (Some(column), Expr::Constant(value)) = (self.column(operand), value)
                && let (Some(statistics), false) = (column.statistics, column.is_unique)
            {
                return statistics.equal_fraction(value, column.table_rows) * column.filled_fraction();
            }
        }
        // A column that is compared with a unique one is taken to refer to it.
        let columns = || [left, right].into_iter().filter_map(|operand| self.source(operand));
        let deciding = columns()
            .max_by(|a, b| a.is_unique.cmp(&b.is_unique).then(a.distinct().total_cmp(&b.distinct())));
        let filled: f64 = columns().map(|column| column.filled_fraction()).product();
        filled.max(1e-3) / deciding.map_or(DISTINCT_VALUES, |column| column.distinct())
    }
}

pub fn sort_cost(rows: f64) -> f64 {
    rows * (0.5 + 0.1 * rows.log2())
}

/// How many rows a limit reads, if it has a count.
pub fn limit_rows(limit: &Limit) -> Option<f64> {
    let guess = |count: &Expr| match count {
        Expr::Constant(Value::Int(count)) => Some(*count as f64),
        Expr::Constant(_) => None,
        _ => Some(20.0),
    };
    Some((guess(&limit.count)? + guess(&limit.offset).unwrap_or(0.0)).max(1.0))
}

/// How many rows set-returning calls give. Two integers are taken to be the ends of a series.
pub fn set_rows(calls: &[SetCall]) -> f64 {
    let rows = calls.iter().map(|call| match call.arguments[..] {
        [Expr::Constant(Value::Int(first)), Expr::Constant(Value::Int(last))] => {
            last as f64 - first as f64 + 1.0
        }
        _ => 100.0,
    });
    rows.fold(1.0, f64::max)
}
