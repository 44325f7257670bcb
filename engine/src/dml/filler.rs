//! The defaults of the columns that INSERT or COPY leaves out.

use crate::bind::Binder;
use crate::catalog::Table;
use crate::context::Context;
use crate::error::Result;
use crate::exec::Evaluator;
use crate::plan::{self, Formula};
use crate::types::Value;

/// Makes whole rows of the values given for some columns, with defaults for the others.
pub struct Filler {
    width: usize,
    /// The column that each given value is for, unless it is to be ignored.
    given: Vec<Option<usize>>,
    /// The other columns that have defaults, and those defaults.
    defaulted: Vec<usize>,
    defaults: Formula,
}

impl Filler {
    pub fn new(binder: &mut Binder, table: &Table, given: Vec<Option<usize>>) -> Result<Filler> {
        let width = table.columns.len();
        let is_defaulted = |position: &usize| {
            let column = &table.columns[*position];
            (column.default.is_some() || column.data_type.domain.is_some())
                && !column.is_computed()
                && !given.contains(&Some(*position))
        };
        let defaulted: Vec<_> = (0..width).filter(is_defaulted).collect();
        let defaults = defaulted
            .iter()
            .map(|position| binder.default(&table.columns[*position]))
            .collect::<Result<_>>()?;
        Ok(Filler { width, given, defaulted, defaults: plan::formula(binder, defaults)? })
    }

    /// What [`Filler::fill`] needs during one statement.
    pub fn evaluator(&self) -> Evaluator {
        Evaluator::new(&self.defaults)
    }

    pub fn fill(
        &self,
        cx: &mut Context,
        defaults: &mut Evaluator,
        given: impl Iterator<Item = Value>,
    ) -> Result<Vec<Value>> {
        let mut row = vec![Value::Null; self.width];
        for (position, value) in self.given.iter().zip(given) {
            if let Some(position) = position {
                row[*position] = value;
            }
        }
        for (index, position) in self.defaulted.iter().enumerate() {
            row[*position] = defaults.evaluate(index, cx)?;
        }
        Ok(row)
    }
}
