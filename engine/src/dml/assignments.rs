//! The SET clause of UPDATE and of ON CONFLICT.

use sqlparser::ast;

use super::destination::{Destination, is_default, only_name, refuse_value};
use crate::access::Rights;
use crate::bind::{Binder, Clause};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::exec::Evaluator;

use crate::plan::{self, Formula};
use crate::types::Value;

pub struct Assignments {
    columns: Vec<usize>,
    values: Formula,
}

impl Assignments {
    pub fn new(
        binder: &mut Binder,
        destination: &Destination,
        written: &[ast::Assignment],
    ) -> Result<Assignments> {
        let table = &destination.table;
        let (mut columns, mut values, mut partial) = (Vec::new(), Vec::new(), Vec::new());
        for ast::Assignment { target, value } in written {
            let names = match target {
                ast::AssignmentTarget::ColumnName(name) => std::slice::from_ref(name),
                ast::AssignmentTarget::Tuple(names) => names,
            };
            let positions = names.iter().map(|name| destination.position(only_name(name)?));
            let positions = positions.collect::<Result<Vec<_>>>()?;
            let targets: Vec<_> = positions.iter().map(|position| &table.columns[*position]).collect();
            for (number, column) in targets.iter().enumerate() {
                let own = if let ast::Expr::Tuple(items) = value { items.get(number) } else { Some(value) };
                if !own.is_some_and(is_default) {
                    refuse_value(column, |name| format!("column \"{name}\" can only be updated to DEFAULT"))?;
                }
            }
            // Parts of one column may be assigned to one after another.
            let earlier =
                columns.iter().position(|column| positions == [*column] && partial.contains(column));
            let bound = match target {
                ast::AssignmentTarget::Tuple(_) => binder.row_assignment(value, &targets)?,
                _ if let Some(whole) =
                    binder.partial_assignment(value, targets[0], earlier.map(|index| &values[index]))? =>
                {
                    earlier.into_iter().for_each(|index| drop((columns.remove(index), values.remove(index))));
                    partial.push(positions[0]);
                    vec![whole]
                }
                _ => vec![binder.assignment(value, targets[0], Clause::UpdateSet)?],
            };
            for (position, value) in positions.into_iter().zip(bound) {
                if columns.contains(&position) {
                    let name = &table.columns[position].name;
                    return Err(Error::syntax(format!("multiple assignments to same column \"{name}\"")));
                }
                columns.push(position);
                values.push(value);
            }
        }
        destination.opening.need(binder.names(), Rights::UPDATE, &columns);
        Ok(Assignments { columns, values: plan::formula(binder, values)? })
    }

    pub fn is_volatile(&self) -> bool {
        self.values.is_volatile()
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
