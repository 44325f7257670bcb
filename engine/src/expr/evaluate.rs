//! Computes the value of an expression, with SQL's three-valued logic.
//!
//! This recurses as deep as the expression is, on whatever stack the caller has, so each operation has a
//! function of its own and the frames stay small.

use std::cmp::Ordering;

use smallvec::SmallVec;

use super::{Compound, Expr, Operation, Slot, Subquery};
use crate::error::{Error, Result};
use crate::functions::{CallContext, Cast, Comparison, Function};
use crate::types::Value;

/// Where an expression finds all that is not in it.
pub trait Environment {
    fn slot(&self, slot: Slot) -> &Value;

    fn parameter(&self, index: usize) -> Option<&Value>;

    /// What [`Expr::Operand`] stands for.
    fn operand(&mut self) -> &mut Value;

    fn call_context(&mut self) -> &mut dyn CallContext;

    /// Fails if the statement must stop. With large values, any one operation can take long.
    fn poll(&self) -> Result<()>;
    fn subquery(&mut self, subquery: Subquery, arguments: &[Expr]) -> Result<Value>;
}

#[inline]
pub fn evaluate(expression: &Expr, environment: &mut impl Environment) -> Result<Value> {
    match expression {
        Expr::Slot(slot) => Ok(environment.slot(*slot).clone()),
        Expr::Apply(operation, arguments) => apply(operation, arguments, environment),
        leaf => read_leaf(leaf, environment),
    }
}

/// Whether a condition is true, as opposed to false or NULL.
#[inline]
pub fn holds(condition: &Expr, environment: &mut impl Environment) -> Result<bool> {
    if let Expr::Apply(Operation::Compare(comparison), arguments) = condition
        && let [left, right] = &arguments[..]
        && let (Some(left), Some(right)) = (peek(left, environment), peek(right, environment))
    {
        return Ok(!left.is_null() && !right.is_null() && comparison.holds(left.cmp(right)));
    }
    Ok(evaluate(condition, environment)?.is_true())
}

fn apply(operation: &Operation, arguments: &[Expr], environment: &mut impl Environment) -> Result<Value> {
    match operation {
        Operation::Call(function) => call(function, arguments, environment),
        Operation::Cast(cast) => convert(cast, &arguments[0], environment),
        Operation::Compare(comparison) => compare(*comparison, arguments, environment),
        Operation::IsDistinct => is_distinct(arguments, environment),
        Operation::Is(truth) => is(*truth, &arguments[0], environment),
        Operation::And => connect(false, arguments, environment),
        Operation::Or => connect(true, arguments, environment),
        Operation::Not => not(&arguments[0], environment),
        Operation::In { sorted } => is_in(*sorted, arguments, environment),
        Operation::Case => case(arguments, environment),
        Operation::Coalesce => coalesce(arguments, environment),
        Operation::Extreme(ordering) => extreme(*ordering, arguments, environment),
        Operation::Let => with_operand(arguments, environment),
        Operation::Every => every(arguments, environment),
        Operation::Compound(operation) => compound(*operation, arguments, environment),
        Operation::Subquery(subquery) => environment.subquery(*subquery, arguments),
    }
}

/// Compares two rows of one width. `None` is unknown.
pub fn compare_rows(comparison: Comparison, left: &[Value], right: &[Value]) -> Option<bool> {
    let mut unknown = false;
    for (left, right) in left.iter().zip(right) {
        if left.is_null() || right.is_null() {
            // A later pair may still show that the rows differ, but not which is the greater.
            if !matches!(comparison, Comparison::Equal | Comparison::NotEqual) {
                return None;
            }
            unknown = true;
        } else if let ordering @ (Ordering::Less | Ordering::Greater) = left.cmp(right) {
            return Some(comparison.holds(ordering));
        }
    }
    (!unknown).then(|| comparison.holds(Ordering::Equal))
}

/// The value of an expression that needs neither computing nor copying.
#[inline]
fn peek<'a>(expression: &'a Expr, environment: &'a impl Environment) -> Option<&'a Value> {
    match expression {
        Expr::Constant(value) => Some(value),
        Expr::Slot(slot) => Some(environment.slot(*slot)),
        Expr::Parameter(index) => environment.parameter(*index),
        Expr::Operand | Expr::Apply(..) => None,
    }
}

fn read_leaf(leaf: &Expr, environment: &mut impl Environment) -> Result<Value> {
    match leaf {
        Expr::Operand => Ok(environment.operand().clone()),
        _ => peek(leaf, environment).cloned().ok_or_else(|| Error::internal("a parameter has no value")),
    }
}

fn values(arguments: &[Expr], environment: &mut impl Environment) -> Result<SmallVec<[Value; 3]>> {
    let mut values = SmallVec::new();
    for argument in arguments {
        values.push(evaluate(argument, environment)?);
        environment.poll()?;
    }
    Ok(values)
}

fn call(function: &Function, arguments: &[Expr], environment: &mut impl Environment) -> Result<Value> {
    match arguments {
        [left, right] => {
            let values = [evaluate(left, environment)?, evaluate(right, environment)?];
            environment.poll()?;
            function.call(&values, environment.call_context())
        }
        _ => function.call(&values(arguments, environment)?, environment.call_context()),
    }
}

fn compound(operation: Compound, arguments: &[Expr], environment: &mut impl Environment) -> Result<Value> {
    operation.apply(&values(arguments, environment)?, environment.call_context())
}

fn convert(cast: &Cast, argument: &Expr, environment: &mut impl Environment) -> Result<Value> {
    let value = evaluate(argument, environment)?;
    environment.poll()?;
    cast.run(value, environment.call_context())
}

fn compare(comparison: Comparison, arguments: &[Expr], environment: &mut impl Environment) -> Result<Value> {
    if let [left, right] = arguments
        && let (Some(left), Some(right)) = (peek(left, environment), peek(right, environment))
    {
        let unknown = left.is_null() || right.is_null();
        return Ok(if unknown { Value::Null } else { Value::Bool(comparison.holds(left.cmp(right))) });
    }
    let values = values(arguments, environment)?;
    let (left, right) = values.split_at(values.len() / 2);
    Ok(compare_rows(comparison, left, right).map_or(Value::Null, Value::Bool))
}

fn is_distinct(arguments: &[Expr], environment: &mut impl Environment) -> Result<Value> {
    Ok(Value::Bool(evaluate(&arguments[0], environment)? != evaluate(&arguments[1], environment)?))
}

fn is(truth: Option<bool>, argument: &Expr, environment: &mut impl Environment) -> Result<Value> {
    Ok(Value::Bool(evaluate(argument, environment)? == truth.map_or(Value::Null, Value::Bool)))
}

/// AND, which any false term decides, or OR, which any true one does.
fn connect(decisive: bool, terms: &[Expr], environment: &mut impl Environment) -> Result<Value> {
    let mut result = Value::Bool(!decisive);
    for term in terms {
        match evaluate(term, environment)? {
            Value::Bool(truth) if truth == decisive => return Ok(Value::Bool(decisive)),
            Value::Null => result = Value::Null,
            _ => {}
        }
    }
    Ok(result)
}

fn not(argument: &Expr, environment: &mut impl Environment) -> Result<Value> {
    Ok(match evaluate(argument, environment)? {
        Value::Bool(truth) => Value::Bool(!truth),
        _ => Value::Null,
    })
}

fn is_in(sorted: bool, arguments: &[Expr], environment: &mut impl Environment) -> Result<Value> {
    let (sought, list) = (evaluate(&arguments[0], environment)?, &arguments[1..]);
    let (mut found, mut has_null) = (false, false);
    if sorted {
        found = list.binary_search_by(|item| item.as_constant().cmp(&Some(&sought))).is_ok();
        has_null = matches!(list.last(), Some(Expr::Constant(Value::Null)));
    } else {
        for item in list {
            let item = evaluate(item, environment)?;
            found |= item == sought;
            has_null |= item.is_null();
        }
    }
    Ok(if sought.is_null() || has_null && !found { Value::Null } else { Value::Bool(found) })
}

fn case(mut arguments: &[Expr], environment: &mut impl Environment) -> Result<Value> {
    while let [condition, result, rest @ ..] = arguments {
        if evaluate(condition, environment)?.is_true() {
            return evaluate(result, environment);
        }
        arguments = rest;
    }
    evaluate(&arguments[0], environment)
}

fn coalesce(arguments: &[Expr], environment: &mut impl Environment) -> Result<Value> {
    for argument in arguments {
        let value = evaluate(argument, environment)?;
        if !value.is_null() {
            return Ok(value);
        }
    }
    Ok(Value::Null)
}

fn extreme(ordering: Ordering, arguments: &[Expr], environment: &mut impl Environment) -> Result<Value> {
    let mut best = Value::Null;
    for argument in arguments {
        let value = evaluate(argument, environment)?;
        if best.is_null() || !value.is_null() && value.cmp(&best) == ordering {
            best = value;
        }
    }
    Ok(best)
}

fn with_operand(arguments: &[Expr], environment: &mut impl Environment) -> Result<Value> {
    let operand = evaluate(&arguments[0], environment)?;
    let outer = std::mem::replace(environment.operand(), operand);
    let result = evaluate(&arguments[1], environment);
    *environment.operand() = outer;
    result
}

fn every(arguments: &[Expr], environment: &mut impl Environment) -> Result<Value> {
    let Value::Array(array) = evaluate(&arguments[0], environment)? else { return Ok(Value::Null) };
    let outer = std::mem::take(environment.operand());
    let mut outcomes = array.elements().iter().map(|element| {
        *environment.operand() = element.clone();
        environment.poll().and_then(|()| evaluate(&arguments[1], environment))
    });
    let failure = outcomes.find(|outcome| matches!(outcome, Err(_) | Ok(Value::Bool(false))));
    *environment.operand() = outer;
    failure.unwrap_or(Ok(Value::Bool(true)))
}
