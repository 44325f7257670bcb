//! Evaluates subqueries in expressions.
//!
//! One that reads outer columns runs again for each value of them, and stops as soon as its result is known.
//! Unless it is volatile, its results are remembered. Any other runs once, when it is first needed, and its
//! rows are kept in a hash set.

use std::collections::HashMap;

use foldhash::fast::FixedState;

use super::buffer::{Budget, Keys, footprint};
use super::{Input, Run, start};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Expr, Subquery, Test, compare_rows};
use crate::functions::{Comparison, Volatility};
use crate::plan::Subplan;
use crate::types::array::Array;
use crate::types::{Value, stored};

/// How much of its results one correlated subquery remembers.
const MAX_MEMO_BYTES: usize = 8 << 20;

pub enum SubqueryState {
    Correlated(Box<Correlated>),
    /// The result of EXISTS, or the only row if there is one.
    Row(Option<Vec<Value>>),
    /// The rows without NULLs, and those with.
    Set(Box<[Keys; 2]>),
}

pub struct Correlated {
    operator: Input,
    /// By the stored form of the arguments, in which even `1.0` and `1.00` differ.
    memo: HashMap<Box<[u8]>, Value, FixedState>,
    memo_bytes: usize,
    key: Vec<u8>,
}

pub fn evaluate(run: &mut Run, subquery: Subquery, arguments: &[Expr]) -> Result<Value> {
    let Subquery { id, test, volatility } = subquery;
    let plan =
        run.program.subqueries[id].as_ref().ok_or_else(|| Error::internal("a subquery has no plan"))?;
    let width = if matches!(test, Test::Row(_) | Test::Any(_)) { plan.branch.columns.len() } else { 0 };
    if let (Some(SubqueryState::Row(row)), 0) = (&run.frame.subqueries[id], width) {
        return Ok(result_of_row(test, &[], row.as_deref()));
    }
    run.cx.check_stack()?;
    let mut values = Vec::new();
    run.evaluate_into(arguments, &mut values)?;
    let left = &values[..width];
    let mut state = run.frame.subqueries[id].take().map_or_else(|| first_state(run, plan, test), Ok)?;
    let result = match (&mut state, test) {
        (SubqueryState::Correlated(state), _) if volatility == Volatility::Volatile => {
            state.run(run, plan, test, left)?
        }
        (SubqueryState::Correlated(state), _) => {
            state.remembering(&values, |state| state.run(run, plan, test, left))?
        }
        (SubqueryState::Set(rows), Test::Any(comparison)) => any_stored(run, rows, comparison, left)?,
        (SubqueryState::Set(_), _) => return Err(Error::internal("a subquery changed its test")),
        (SubqueryState::Row(row), _) => result_of_row(test, left, row.as_deref()),
    };
    run.frame.subqueries[id] = Some(state);
    Ok(result)
}

impl Correlated {
    fn run(&mut self, run: &mut Run, plan: &Subplan, test: Test, left: &[Value]) -> Result<Value> {
        self.operator.rewind();
        match test {
            Test::Any(comparison) => any_row(run, plan, &mut self.operator, comparison, left),
            _ => Ok(result_of_row(test, left, only_row(run, plan, &mut self.operator, test)?.as_deref())),
        }
    }

    fn remembering(
        &mut self,
        arguments: &[Value],
        compute: impl FnOnce(&mut Self) -> Result<Value>,
    ) -> Result<Value> {
        self.key.clear();
        arguments.iter().for_each(|argument| stored::encode(argument, &mut self.key));
        if let Some(result) = self.memo.get(self.key.as_slice()) {
            return Ok(result.clone());
        }
        let result = compute(self)?;
        let entry_bytes = size_of::<Box<[u8]>>() + self.key.len() + footprint(std::slice::from_ref(&result));
        if self.memo_bytes + entry_bytes <= MAX_MEMO_BYTES {
            self.memo_bytes += entry_bytes;
            self.memo.insert(self.key.as_slice().into(), result.clone());
        }
        Ok(result)
    }
}

fn first_state(run: &mut Run, plan: &Subplan, test: Test) -> Result<SubqueryState> {
    let mut operator = start(&plan.branch.node);
    if plan.correlated {
        let state = Correlated { operator, memo: HashMap::default(), memo_bytes: 0, key: Vec::new() };
        return Ok(SubqueryState::Correlated(Box::new(state)));
    } else if !matches!(test, Test::Any(_)) {
        return only_row(run, plan, &mut operator, test).map(SubqueryState::Row);
    }
    let (mut rows, mut row) = (Box::<[Keys; 2]>::default(), Vec::new());
    while operator.next(run)? {
        run.evaluate_into(&plan.branch.columns, &mut row)?;
        rows[usize::from(row.iter().any(Value::is_null))].insert(&row)?;
    }
    Ok(SubqueryState::Set(rows))
}

fn only_row(run: &mut Run, plan: &Subplan, operator: &mut Input, test: Test) -> Result<Option<Vec<Value>>> {
    if let Test::Array { is_nested } = test {
        return collect(run, plan, operator, is_nested).map(|array| Some(vec![array]));
    } else if !operator.next(run)? {
        return Ok(None);
    }
    let mut row = Vec::new();
    run.evaluate_into(&plan.branch.columns, &mut row)?;
    if test != Test::Exists && operator.next(run)? {
        let message = "more than one row returned by a subquery used as an expression";
        return Err(Error::new(SqlState::CARDINALITY_VIOLATION, message));
    }
    Ok(Some(row))
}

fn collect(run: &mut Run, plan: &Subplan, operator: &mut Input, is_nested: bool) -> Result<Value> {
    let (mut elements, mut budget) = (Vec::new(), Budget::default());
    while operator.next(run)? {
        elements.push(run.evaluate(&plan.branch.columns[0])?);
        budget.charge(&elements[elements.len() - 1..], 0)?;
    }
    if is_nested { Array::nested(&elements) } else { Array::list(elements) }.map(Value::from)
}

fn result_of_row(test: Test, left: &[Value], row: Option<&[Value]>) -> Value {
    match (test, row) {
        (Test::Exists, _) => Value::Bool(row.is_some()),
        (_, None) => Value::Null,
        (Test::Scalar | Test::Array { .. }, Some(row)) => row[0].clone(),
        (Test::Row(comparison) | Test::Any(comparison), Some(row)) => {
            compare_rows(comparison, left, row).map_or(Value::Null, Value::Bool)
        }
    }
}

/// Folds one comparison into the result of ANY. Returns whether that settles it.
fn settles(result: &mut Value, holds: Option<bool>) -> bool {
    if holds != Some(false) {
        *result = holds.map_or(Value::Null, Value::Bool);
    }
    holds == Some(true)
}

fn any_row(
    run: &mut Run,
    plan: &Subplan,
    operator: &mut Input,
    comparison: Comparison,
    left: &[Value],
) -> Result<Value> {
    let (mut result, mut row) = (Value::Bool(false), Vec::new());
    while operator.next(run)? {
        run.evaluate_into(&plan.branch.columns, &mut row)?;
        if settles(&mut result, compare_rows(comparison, left, &row)) {
            break;
        }
    }
    Ok(result)
}

fn any_stored(
    run: &mut Run,
    [complete, with_nulls]: &[Keys; 2],
    comparison: Comparison,
    left: &[Value],
) -> Result<Value> {
    let (is_equality, has_null) = (comparison == Comparison::Equal, left.iter().any(Value::is_null));
    if is_equality && complete.find(left).is_some() {
        return Ok(Value::Bool(true));
    }
    // After the lookup, equality can only be false or unknown, and only a NULL can make it unknown.
    let compared = (!is_equality || has_null).then(|| complete.iter());
    let mut result = Value::Bool(false);
    for row in with_nulls.iter().chain(compared.into_iter().flatten()) {
        run.cx.tick()?;
        if settles(&mut result, compare_rows(comparison, left, row)) || is_equality && result.is_null() {
            break;
        }
    }
    Ok(result)
}
