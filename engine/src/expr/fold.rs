//! Constant folding: computes at planning time whatever cannot vary, and simplifies the logic around it.
//!
//! As in PostgreSQL, an error in a constant part fails the statement even if no row reaches it, unless a
//! constant condition of CASE, COALESCE, AND or OR shows that the part is never evaluated.

use std::time::Duration;

use super::{Compound, Environment, Expr, Operation, Slot, Subquery, evaluate};
use crate::catalog::Names;
use crate::error::{Error, Result};
use crate::functions::{AdvisoryCall, CallContext, Comparison, Procedure, QualifiedName, Volatility};
use crate::host::ClusterCall;
use crate::types::{Format, Timestamp, Value};

/// The folded expression has no nested AND or OR, and no cast that changes nothing.
/// Any `parameters` that are given become constants.
pub fn fold(expression: &Expr, parameters: &[Value], names: &Names) -> Result<Expr> {
    let (format, names) = (names.format(), Some(names));
    Folder { parameters, row: &[], format, names, operand: Expr::Operand, nothing: Value::Null }
        .fold(expression)
}

/// The value of an expression that depends on nothing but a row, whose columns have the first slots.
pub fn evaluate_immutable(expression: &Expr, row: &[Value]) -> Result<Value> {
    let format = &Format::default();
    evaluate(
        expression,
        &mut Folder {
            parameters: &[],
            row,
            format,
            names: None,
            operand: Expr::Operand,
            nothing: Value::Null,
        },
    )
}

struct Folder<'a> {
    parameters: &'a [Value],
    row: &'a [Value],
    format: &'a Format,
    names: Option<&'a Names<'a>>,
    /// What to put in place of [`Expr::Operand`].
    operand: Expr,
    /// Stands in for all that a constant expression never reads.
    nothing: Value,
}

impl Folder<'_> {
    fn fold(&mut self, expression: &Expr) -> Result<Expr> {
        match expression {
            Expr::Operand => Ok(self.operand.clone()),
            Expr::Parameter(index) if let Some(value) = self.parameters.get(*index) => {
                Ok(Expr::Constant(value.clone()))
            }
            Expr::Apply(Operation::And, terms) => self.connective(Operation::And, terms),
            Expr::Apply(Operation::Or, terms) => self.connective(Operation::Or, terms),
            Expr::Apply(Operation::Case, arguments) => self.case(arguments),
            Expr::Apply(Operation::Coalesce, arguments) => self.coalesce(arguments),
            Expr::Apply(Operation::Let, arguments) => self.with_operand(&arguments[0], &arguments[1]),
            Expr::Apply(Operation::Every, arguments) => {
                Ok(Operation::Every.of([self.fold(&arguments[0])?, arguments[1].clone()]))
            }
            Expr::Apply(operation, arguments) => {
                let arguments =
                    arguments.iter().map(|argument| self.fold(argument)).collect::<Result<_>>()?;
                self.eager(operation.clone(), arguments)
            }
            leaf => Ok(leaf.clone()),
        }
    }

    /// An operation that always evaluates all its arguments, which are folded already.
    fn eager(&mut self, operation: Operation, mut arguments: Vec<Expr>) -> Result<Expr> {
        let all_constant =
            |arguments: &[Expr]| arguments.iter().all(|argument| argument.as_constant().is_some());
        let has_null = arguments.iter().any(|argument| argument.as_constant().is_some_and(Value::is_null));
        Ok(match operation {
            Operation::Call(function) if function.strict && has_null => Expr::NULL,
            Operation::Compare(_) if arguments.len() == 2 && has_null => Expr::NULL,
            Operation::Cast(cast) if cast.is_noop() || has_null => arguments.remove(0),
            _ if operation.volatility() == Volatility::Immutable && all_constant(&arguments) => {
                Expr::Constant(evaluate(&operation.of(arguments), self)?)
            }
            // `= ANY` of known elements is IN, and `<> ALL` is NOT IN.
            Operation::Compound(Compound::Quantified { operator, all })
                if operator.comparison
                    == Some(if all { Comparison::NotEqual } else { Comparison::Equal })
                    && let Some(elements) =
                        elements(&arguments[1]).filter(|elements| !elements.is_empty()) =>
            {
                arguments.splice(1.., elements);
                self.eager(Operation::In { sorted: false }, arguments)?.negated_if(all)
            }
            Operation::Not => negate(arguments.remove(0)),
            Operation::In { .. } if all_constant(&arguments[1..]) => {
                arguments[1..].sort_by(|a, b| a.as_constant().cmp(&b.as_constant()));
                Operation::In { sorted: true }.of(arguments)
            }
            _ => operation.of(arguments),
        })
    }

    fn connective(&mut self, connective: Operation, terms: &[Expr]) -> Result<Expr> {
        let decisive = connective == Operation::Or;
        let mut kept = Vec::new();
        for term in terms {
            match self.fold(term)? {
                Expr::Constant(Value::Bool(truth)) if truth == decisive => {
                    return Ok(Expr::Constant(Value::Bool(decisive)));
                }
                Expr::Constant(Value::Bool(_)) => {}
                Expr::Apply(inner, terms) if inner == connective => kept.extend(terms),
                term => kept.push(term),
            }
        }
        Ok(match kept.len() {
            0 => Expr::Constant(Value::Bool(!decisive)),
            1 => kept.remove(0),
            _ if kept.iter().all(|term| *term == Expr::NULL) => Expr::NULL,
            _ => connective.of(kept),
        })
    }

    fn case(&mut self, mut arguments: &[Expr]) -> Result<Expr> {
        let mut kept = Vec::new();
        while let [condition, result, rest @ ..] = arguments {
            arguments = rest;
            match self.fold(condition)? {
                Expr::Constant(Value::Bool(true)) => arguments = std::slice::from_ref(result),
                Expr::Constant(_) => {}
                condition => kept.extend([condition, self.fold(result)?]),
            }
        }
        kept.push(self.fold(&arguments[0])?);
        Ok(if kept.len() == 1 { kept.remove(0) } else { Operation::Case.of(kept) })
    }

    fn coalesce(&mut self, arguments: &[Expr]) -> Result<Expr> {
        let mut kept = Vec::new();
        for argument in arguments {
            match self.fold(argument)? {
                Expr::Constant(Value::Null) => {}
                constant @ Expr::Constant(_) => {
                    kept.push(constant);
                    break;
                }
                argument => kept.push(argument),
            }
        }
        Ok(if kept.len() > 1 { Operation::Coalesce.of(kept) } else { kept.pop().unwrap_or(Expr::NULL) })
    }

    fn with_operand(&mut self, operand: &Expr, body: &Expr) -> Result<Expr> {
        let (computed, stand_in) = match self.fold(operand)? {
            computed @ Expr::Apply(..) => (Some(computed), Expr::Operand),
            leaf => (None, leaf),
        };
        let outer = std::mem::replace(&mut self.operand, stand_in);
        let body = self.fold(body)?;
        self.operand = outer;
        Ok(match computed {
            Some(operand) if body.as_constant().is_none() || operand.is_volatile() => {
                Operation::Let.of([operand, body])
            }
            _ => body,
        })
    }
}

fn elements(array: &Expr) -> Option<Vec<Expr>> {
    match array {
        Expr::Constant(Value::Array(array)) => {
            Some(array.elements().iter().cloned().map(Expr::Constant).collect())
        }
        Expr::Apply(Operation::Compound(Compound::Array), elements) => Some(elements.clone()),
        _ => None,
    }
}

/// Moves NOT inwards, where it leaves comparisons that an index can serve.
fn negate(expression: Expr) -> Expr {
    let negate_all = |terms: Vec<Expr>| terms.into_iter().map(negate).collect::<Vec<_>>();
    match expression {
        Expr::Apply(Operation::Not, mut arguments) => arguments.remove(0),
        Expr::Apply(Operation::Compare(comparison), arguments) => {
            Operation::Compare(comparison.negated()).of(arguments)
        }
        Expr::Apply(Operation::And, terms) => Operation::Or.of(negate_all(terms)),
        Expr::Apply(Operation::Or, terms) => Operation::And.of(negate_all(terms)),
        other => Operation::Not.of([other]),
    }
}

fn not_constant<T>() -> Result<T> {
    Err(Error::internal("an immutable function used the session"))
}

impl Environment for Folder<'_> {
    fn slot(&self, slot: Slot) -> &Value {
        self.row.get(slot.0).unwrap_or(&self.nothing)
    }

    fn parameter(&self, _: usize) -> Option<&Value> {
        None
    }

    fn operand(&mut self) -> &mut Value {
        &mut self.nothing
    }

    fn call_context(&mut self) -> &mut dyn CallContext {
        self
    }

    fn poll(&self) -> Result<()> {
        self.names.map_or(Ok(()), Names::poll)
    }

    fn subquery(&mut self, _: Subquery, _: &[Expr]) -> Result<Value> {
        not_constant()
    }
}

/// Only immutable functions are called with this, and they use nothing of it but `tick`.
impl CallContext for Folder<'_> {
    fn format(&self) -> &Format {
        self.format
    }

    fn statement_time(&self) -> Timestamp {
        self.format.now
    }

    fn clock_time(&self) -> Timestamp {
        self.format.now
    }

    fn random(&mut self) -> u64 {
        0
    }

    fn sleep(&mut self, _: Duration) -> Result<()> {
        not_constant()
    }

    fn tick(&mut self) -> Result<()> {
        self.poll()
    }

    fn user(&self) -> &str {
        ""
    }

    fn database(&self) -> &str {
        ""
    }

    fn current_schema(&self) -> Option<String> {
        None
    }

    fn backend_pid(&self) -> i32 {
        0
    }

    fn setting(&self, _: &str) -> Result<Option<String>> {
        not_constant()
    }

    fn set_setting(&mut self, _: &str, _: Option<&str>, _: bool) -> Result<String> {
        not_constant()
    }

    fn next_value(&mut self, _: &QualifiedName) -> Result<i64> {
        not_constant()
    }

    fn current_value(&mut self, _: &QualifiedName) -> Result<i64> {
        not_constant()
    }

    fn set_value(&mut self, _: &QualifiedName, _: i64, _: bool) -> Result<()> {
        not_constant()
    }

    fn last_value(&mut self) -> Result<i64> {
        not_constant()
    }

    fn serial_sequence(&mut self, _: &QualifiedName, _: &str) -> Result<Option<QualifiedName>> {
        not_constant()
    }

    fn perform(&mut self, _: Procedure<'_>) -> Result<Value> {
        not_constant()
    }

    fn advisory(&mut self, _: AdvisoryCall) -> Result<bool> {
        not_constant()
    }

    fn cluster(&mut self, _: ClusterCall<'_>) -> Result<()> {
        not_constant()
    }
}
