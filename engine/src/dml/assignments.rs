//! The SET clause of UPDATE and of ON CONFLICT.

use sqlparser::ast;

use super::statement::{column_name, column_position};
use crate::bind::{Binder, Clause};
use crate::catalog::Table;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::exec::Evaluator;
use crate::parse::Place;
use crate::plan::{self, Formula};
use crate::types::Value;

pub struct Assignments {
    columns: Vec<usize>,
    values: Formula,
}

impl Assignments {
    pub fn new(
        binder: &mut Binder,
        sql: &str,
        table: &Table,
        written: &[ast::Assignment],
    ) -> Result<Assignments> {
        let (mut columns, mut values) = (Vec::new(), Vec::new());
        for assignment in written {
            for (name, value) in split(sql, assignment)? {
                let name = column_name(table, name)?;
                let column = column_position(table, name)?;
                values.push(binder.assignment(value, &table.columns[column], Clause::UpdateSet)?);
                if columns.contains(&column) {
                    return Err(Error::syntax(format!(
                        "multiple assignments to same column \"{}\"",
                        name.value
                    )));
                }
                columns.push(column);
            }
        }
        Ok(Assignments { columns, values: plan::formula(binder, values)? })
    }

    /// What [`Assignments::apply`] needs during one statement.
    pub fn evaluator(&self) -> Evaluator {
        Evaluator::new(&self.values)
    }

    /// The row that `old` becomes.
    pub fn apply(
        &self,
        cx: &mut Context,
        evaluator: &mut Evaluator,
        old: &[Value],
        companions: &[Value],
    ) -> Result<Vec<Value>> {
        evaluator.load_with(old, companions);
        let mut row = old.to_vec();
        for (index, column) in self.columns.iter().enumerate() {
            row[*column] = evaluator.evaluate(index, cx)?;
        }
        Ok(row)
    }
}

/// Pairs up both `a = 1` and `(a, b) = (1, 2)`.
fn split<'a>(
    sql: &str,
    assignment: &'a ast::Assignment,
) -> Result<Vec<(&'a ast::ObjectName, &'a ast::Expr)>> {
    let ast::Assignment { target, value } = assignment;
    match (target, value) {
        (ast::AssignmentTarget::ColumnName(name), _) => Ok(vec![(name, value)]),
        (ast::AssignmentTarget::Tuple(names), ast::Expr::Tuple(values)) if names.len() == values.len() => {
            Ok(names.iter().zip(values).collect())
        }
        (_, ast::Expr::Tuple(_)) => Err(Error::syntax("number of columns does not match number of values")
            .at(Place::of(value).resolve(sql))),
        _ => Err(Error::unsupported("assigning several columns from anything but a list of values")),
    }
}
