//! Guesses how many rows there will be. All that is known is each table's size and its unique indexes.

use std::collections::BTreeMap;

use crate::bind::{Limit, SetCall, TableReference};
use crate::catalog::Names;
use crate::expr::{Expr, Operation, Slot};
use crate::functions::Comparison;
use crate::types::Value;

/// Plans are cached while tables grow, so none is taken to be so small that an index is not worth using.
const MIN_TABLE_ROWS: f64 = 100.0;
/// How many different values a column has, if it is not unique and its table is large.
const DISTINCT_VALUES: f64 = 200.0;
pub const RANGE_SELECTIVITY: f64 = 0.25;

pub struct Statistics<'a> {
    names: &'a Names<'a>,
    /// By the slot of the table's first column.
    table_rows: BTreeMap<Slot, f64>,
    /// For the columns of the tables seen so far: how many different values each has, and whether it is unique.
    columns: BTreeMap<Slot, (f64, bool)>,
}

impl<'a> Statistics<'a> {
    pub fn new(names: &'a Names<'a>) -> Self {
        Self { names, table_rows: BTreeMap::new(), columns: BTreeMap::new() }
    }

    /// The size of a table. Asking makes its columns known to [`Statistics::selectivity`].
    pub fn table_rows(&mut self, reference: &TableReference) -> f64 {
        *self.table_rows.entry(reference.first).or_insert_with(|| {
            let rows = (self.names.estimate_rows(&reference.table) as f64).max(MIN_TABLE_ROWS);
            self.columns
                .extend(reference.slots().map(|slot| (slot, (DISTINCT_VALUES.min(rows / 4.0), false))));
            for index in reference.table.indexes.iter().filter(|index| index.is_unique()) {
                if let [column] = index.columns[..] {
                    self.columns.insert(reference.slot(column.position), (rows, true));
                }
            }
            rows
        })
    }

    /// The fraction of rows that meet all these conditions.
    pub fn selectivity<'e>(&self, conditions: impl IntoIterator<Item = &'e Expr>) -> f64 {
        conditions.into_iter().map(|condition| self.fraction(condition)).product()
    }

    fn fraction(&self, condition: &Expr) -> f64 {
        let Expr::Apply(operation, arguments) = condition else { return 0.5 };
        match operation {
            Operation::And => self.selectivity(arguments),
            Operation::Or => 1.0 - arguments.iter().map(|term| 1.0 - self.fraction(term)).product::<f64>(),
            Operation::Not => 1.0 - self.fraction(&arguments[0]),
            Operation::Compare(Comparison::Equal) => self.equality(arguments),
            Operation::Compare(Comparison::NotEqual) | Operation::IsDistinct => {
                1.0 - self.equality(arguments)
            }
            Operation::In { .. } => (self.equality(&arguments[..1]) * (arguments.len() - 1) as f64).min(1.0),
            Operation::Is(None) => 0.05,
            Operation::Compare(_) | Operation::Call(_) => RANGE_SELECTIVITY,
            _ => 0.5,
        }
    }

    /// A column that is compared with a unique one is taken to refer to it.
    fn equality(&self, operands: &[Expr]) -> f64 {
        let known = operands.iter().filter_map(|operand| self.columns.get(&operand.as_slot()?));
        let deciding = known.max_by(|a, b| a.1.cmp(&b.1).then(a.0.total_cmp(&b.0)));
        1.0 / deciding.map_or(DISTINCT_VALUES, |(values, _)| *values)
    }
}

pub fn groups(rows: f64, keys: usize) -> f64 {
    DISTINCT_VALUES.powi(keys.min(8) as i32).min(rows)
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
        _ => 1000.0,
    });
    rows.fold(1.0, f64::max)
}
