//! Prints expressions for EXPLAIN, much as PostgreSQL does.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use super::Program;
use crate::bind::AggregateCall;
use crate::expr::{Compound, Expr, Operation, Part, Slot, Subquery, Test};
use crate::functions::{quote_identifier, quote_literal};
use crate::types::{Format, Value};

/// A computed column whose expression is longer than this is shown by its name.
const MAX_DEFINITION_BYTES: usize = 200;

pub struct Printer<'a> {
    program: &'a Program,
    /// Whether the statement has several relations, so that columns need their names.
    qualifies: bool,
    /// The relation whose columns go without its name all the same.
    pub local: Option<&'a str>,
    /// How to show the slots that are computed.
    definitions: BTreeMap<Slot, String>,
}

impl<'a> Printer<'a> {
    pub fn new(program: &'a Program) -> Self {
        let relations: BTreeSet<_> =
            program.labels.iter().map(|(relation, _)| relation).filter(|name| !name.is_empty()).collect();
        Self { program, qualifies: relations.len() > 1, local: None, definitions: BTreeMap::new() }
    }

    pub fn define(&mut self, slot: Slot, text: String) {
        if text.len() <= MAX_DEFINITION_BYTES {
            self.definitions.insert(slot, text);
        }
    }

    pub fn slot(&self, slot: Slot) -> String {
        let (relation, column) = &self.program.labels[slot.0];
        match self.definitions.get(&slot) {
            Some(definition) => definition.clone(),
            None if !self.qualifies || relation.is_empty() || self.local == Some(relation) => {
                quote_identifier(column).into()
            }
            None => format!("{}.{}", quote_identifier(relation), quote_identifier(column)),
        }
    }

    pub fn conjunction(&self, conditions: &[Expr]) -> String {
        match conditions {
            [only] => self.expression(only),
            _ => format!("({})", self.list(conditions, " AND ")),
        }
    }

    pub fn aggregate(&self, call: &AggregateCall) -> String {
        let arguments = if call.arguments.is_empty() { "*".into() } else { self.list(&call.arguments, ", ") };
        format!("{}({}{arguments})", call.function.name(), if call.distinct { "DISTINCT " } else { "" })
    }

    pub fn expression(&self, expression: &Expr) -> String {
        match expression {
            Expr::Constant(Value::Null) => "NULL".into(),
            Expr::Constant(Value::Bool(truth)) => truth.to_string(),
            Expr::Constant(number @ (Value::Int(_) | Value::Numeric(_))) => {
                number.to_text(&Format::default())
            }
            Expr::Constant(value) => quote_literal(&value.to_text(&Format::default())),
            Expr::Parameter(index) => format!("${}", index + 1),
            Expr::Slot(slot) => self.slot(*slot),
            Expr::Operand => "VALUE".into(),
            Expr::Apply(operation, arguments) => self.operation(operation, arguments),
        }
    }

    fn list(&self, expressions: &[Expr], separator: &str) -> String {
        expressions.iter().map(|expression| self.expression(expression)).collect::<Vec<_>>().join(separator)
    }

    fn row(&self, fields: &[Expr]) -> String {
        if fields.len() == 1 { self.list(fields, "") } else { format!("ROW({})", self.list(fields, ", ")) }
    }

    fn operation(&self, operation: &Operation, arguments: &[Expr]) -> String {
        let first = || self.expression(&arguments[0]);
        let call = |name: &str| format!("{name}({})", self.list(arguments, ", "));
        let infix = |symbol: &str| format!("({})", self.list(arguments, &format!(" {symbol} ")));
        match operation {
            Operation::Call(function) if !function.is_operator() => call(function.name),
            Operation::Call(function) if arguments.len() == 1 => format!("({} {})", function.name, first()),
            Operation::Call(function) => infix(function.name),
            Operation::Cast(cast) => format!("({})::{}", first(), cast.target()),
            Operation::Compare(comparison) => {
                let (left, right) = arguments.split_at(arguments.len() / 2);
                format!("({} {} {})", self.row(left), comparison.symbol(), self.row(right))
            }
            Operation::IsDistinct => infix("IS DISTINCT FROM"),
            Operation::Is(None) => format!("({} IS NULL)", first()),
            Operation::Is(Some(truth)) => {
                format!("({} IS {})", first(), if *truth { "TRUE" } else { "FALSE" })
            }
            Operation::And => infix("AND"),
            Operation::Or => infix("OR"),
            Operation::Not => match &arguments[0] {
                Expr::Apply(Operation::Is(None), tested) => {
                    format!("({} IS NOT NULL)", self.expression(&tested[0]))
                }
                _ => format!("(NOT {})", first()),
            },
            Operation::In { .. } => format!("({} IN ({}))", first(), self.list(&arguments[1..], ", ")),
            Operation::Case => {
                let branches = arguments.chunks(2).map(|branch| match branch {
                    [_, _] => format!("WHEN {}", self.list(branch, " THEN ")),
                    otherwise => format!("ELSE {}", self.list(otherwise, "")),
                });
                format!("CASE {} END", branches.collect::<Vec<_>>().join(" "))
            }
            Operation::Coalesce => call("COALESCE"),
            Operation::Extreme(Ordering::Greater) => call("GREATEST"),
            Operation::Extreme(_) => call("LEAST"),
            Operation::Every => format!("({} FOR EACH VALUE OF {})", self.expression(&arguments[1]), first()),
            Operation::Let => format!("({} WITH VALUE {})", self.expression(&arguments[1]), first()),
            Operation::Compound(compound) => self.compound(*compound, arguments),
            Operation::Subquery(subquery) => self.subquery(*subquery, arguments),
        }
    }

    fn compound(&self, compound: Compound, arguments: &[Expr]) -> String {
        let first = || self.expression(&arguments[0]);
        match compound {
            Compound::Array | Compound::NestedArray => format!("ARRAY[{}]", self.list(arguments, ", ")),
            Compound::Row => format!("ROW({})", self.list(arguments, ", ")),
            Compound::Get(Part::Field { position, width: _ }) => format!("({}).f{}", first(), position + 1),
            Compound::Get(Part::Slice { .. }) => format!("{}[{}]", first(), self.list(&arguments[1..], ":")),
            Compound::Get(_) => format!("{}[{}]", first(), self.list(&arguments[1..], "][")),
            Compound::Set(_) => format!("SET({})", self.list(arguments, ", ")),
            Compound::RowIsNull(is_null) => {
                format!("({} IS {}NULL)", first(), if is_null { "" } else { "NOT " })
            }
            Compound::Quantified { operator, all } => {
                let (quantifier, array) = (if all { "ALL" } else { "ANY" }, self.expression(&arguments[1]));
                format!("({} {} {quantifier} ({array}))", first(), operator.name)
            }
        }
    }

    fn subquery(&self, Subquery { id, test, volatility: _ }: Subquery, arguments: &[Expr]) -> String {
        let (name, plan) = (subplan_name(self.program, id), self.program.subqueries[id].as_ref());
        let left = || self.row(&arguments[..plan.map_or(0, |plan| plan.branch.columns.len())]);
        match test {
            Test::Exists => format!("EXISTS({name})"),
            Test::Array { .. } => format!("ARRAY({name})"),
            Test::Scalar => format!("({name})"),
            Test::Row(comparison) => format!("({} {} ({name}))", left(), comparison.symbol()),
            Test::Any(comparison) => format!("({} {} ANY ({name}))", left(), comparison.symbol()),
        }
    }
}

/// A subquery that runs only once is an InitPlan.
pub fn subplan_name(program: &Program, id: usize) -> String {
    let correlated = program.subqueries[id].as_ref().is_some_and(|plan| plan.correlated);
    format!("{} {}", if correlated { "SubPlan" } else { "InitPlan" }, id + 1)
}
