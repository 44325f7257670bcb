//! Runs the cases in `cases/`, each an expression and the answer that PostgreSQL 15 gives.
//!
//! A line is `expression => answer`, where the answer is `type 'text'`, `type NULL` or an SQLSTATE.
//! `SET zone` changes the time zone. An aggregate takes its first argument's rows as a tuple, and a
//! set shows its rows joined by commas.

use std::time::Duration;

use sqlparser::ast::{self, Expr, FunctionArg, FunctionArgExpr, FunctionArguments};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::Parser;

use super::{
    Body, CallContext, Cast, Coercion, QualifiedName, Resolved, common_type, resolve_function,
    resolve_operator,
};
use crate::error::{Error, Result};
use crate::host::ClusterCall;
use crate::types::{Format, FullType, TimeZone, Timestamp, Type, Value, text};

type Typed = (Value, Type);

/// A session that has a time zone and nothing else.
#[derive(Default)]
struct Bare(Format);

impl Bare {
    fn answer(&mut self, expression: &str) -> String {
        let parsed =
            Parser::new(&PostgreSqlDialect {}).try_with_sql(expression).unwrap().parse_expr().unwrap();
        match self.evaluate(&parsed) {
            Ok((value, ty)) => {
                let shown = format!("'{}'", value.to_text(&self.0).replace('\n', "\\n"));
                let suffix = if matches!(ty, Type::Array(_)) { "[]" } else { "" };
                format!("{}{suffix} {}", ty.internal_name(), if value.is_null() { "NULL" } else { &shown })
            }
            Err(error) => error.state.to_string(),
        }
    }

    fn evaluate(&mut self, expression: &Expr) -> Result<Typed> {
        match expression {
            Expr::Nested(inner) => self.evaluate(inner),
            Expr::Value(literal) => match &literal.value {
                ast::Value::Number(digits, _) => text::parse_number(digits),
                ast::Value::Boolean(truth) => Ok(((*truth).into(), Type::Bool)),
                other => Ok((other.clone().into_string().into(), Type::Unknown)),
            },
            Expr::Cast { expr, data_type, .. } => {
                let spelling = data_type.to_string().to_lowercase();
                let mut parts = spelling.split(['(', ',', ')']);
                let name = parts.next().unwrap();
                let target = FullType::from_name(name, &parts.flat_map(str::parse).collect::<Vec<_>>())?;
                let (value, source) = self.evaluate(expr)?;
                Ok((Cast::explicit(source, target)?.apply(value, &self.0)?, target.base))
            }
            Expr::UnaryOp { op, expr } => {
                let operand = self.evaluate(expr)?;
                self.call(resolve_operator(&op.to_string(), None, operand.1)?, vec![operand])
            }
            Expr::BinaryOp { left, op, right } => {
                let (left, right) = (self.evaluate(left)?, self.evaluate(right)?);
                self.call(resolve_operator(&op.to_string(), Some(left.1), right.1)?, vec![left, right])
            }
            Expr::Function(ast::Function { name, args: FunctionArguments::List(list), .. }) => {
                let arguments = list.args.iter().map(|argument| match argument {
                    FunctionArg::Unnamed(FunctionArgExpr::Expr(expression)) => expression,
                    other => panic!("a case cannot use {other}"),
                });
                self.function(name.to_string().trim_matches('"'), &arguments.collect::<Vec<_>>())
            }
            other => panic!("a case cannot use {other}"),
        }
    }

    fn evaluate_all<'a>(
        &mut self,
        expressions: impl IntoIterator<Item = &'a Expr>,
    ) -> Result<(Vec<Typed>, Vec<Type>)> {
        expressions
            .into_iter()
            .map(|expression| self.evaluate(expression).map(|typed| (typed.clone(), typed.1)))
            .collect()
    }

    fn function(&mut self, name: &str, arguments: &[&Expr]) -> Result<Typed> {
        let [Expr::Tuple(rows), rest @ ..] = arguments else {
            let (arguments, types) = self.evaluate_all(arguments.iter().copied())?;
            return self.call(resolve_function(None, name, &types)?, arguments);
        };
        let (rows, row_types) = self.evaluate_all(rows)?;
        let (rest, mut types) = self.evaluate_all(rest.iter().copied())?;
        types.insert(0, common_type("VALUES", &row_types)?);
        let resolved = resolve_function(None, name, &types)?;
        let mut accumulator = resolved.function.accumulator(&self.0)?;
        for row in rows {
            accumulator.add(&self.coerce(&resolved, [vec![row], rest.clone()].concat())?)?;
        }
        Ok((accumulator.finish()?, resolved.result))
    }

    fn coerce(&self, resolved: &Resolved, arguments: Vec<Typed>) -> Result<Vec<Value>> {
        let cast = |((value, source), target): (Typed, &Type)| {
            Cast::find(source, *target, Coercion::Implicit).unwrap().apply(value, &self.0)
        };
        arguments
            .into_iter()
            .zip(&resolved.arguments)
            .map(cast)
            .chain(resolved.hidden.clone().map(Ok))
            .collect()
    }

    fn call(&mut self, resolved: Resolved, arguments: Vec<Typed>) -> Result<Typed> {
        let (function, arguments) = (resolved.function, self.coerce(&resolved, arguments)?);
        if !matches!(function.body, Body::Set(_)) {
            return Ok((function.call(&arguments, self)?, resolved.result));
        }
        let rows = function.call_set(&arguments, self)?.map(|row| Ok(row?.to_text(&self.0)));
        Ok((rows.collect::<Result<Vec<_>>>()?.join(",").into(), resolved.result))
    }
}

fn no_session<T>() -> Result<T> {
    Err(Error::unsupported("a session"))
}

#[rustfmt::skip]
impl CallContext for Bare {
    fn format(&self) -> &Format { &self.0 }
    fn statement_time(&self) -> Timestamp { self.0.now }
    fn clock_time(&self) -> Timestamp { self.0.now }
    fn random(&mut self) -> u64 { u64::MAX }
    fn sleep(&mut self, _: Duration) -> Result<()> { Ok(()) }
    fn tick(&mut self) -> Result<()> { Ok(()) }
    fn user(&self) -> &str { "postgres" }
    fn database(&self) -> &str { "postgres" }
    fn current_schema(&self) -> Option<String> { None }
    fn backend_pid(&self) -> i32 { 1 }
    fn setting(&self, _: &str) -> Result<Option<String>> { Ok(None) }
    fn set_setting(&mut self, _: &str, _: Option<&str>, _: bool) -> Result<String> { no_session() }
    fn next_value(&mut self, _: &QualifiedName) -> Result<i64> { no_session() }
    fn current_value(&mut self, _: &QualifiedName) -> Result<i64> { no_session() }
    fn set_value(&mut self, _: &QualifiedName, _: i64, _: bool) -> Result<()> { no_session() }
    fn last_value(&mut self) -> Result<i64> { no_session() }
    fn serial_sequence(&mut self, _: &QualifiedName, _: &str) -> Result<Option<QualifiedName>> { no_session() }
    fn perform(&mut self, _: super::Procedure<'_>) -> Result<Value> { no_session() }
    fn advisory(&mut self, _: super::AdvisoryCall) -> Result<bool> { no_session() }
    fn cluster(&mut self, _: ClusterCall<'_>) -> Result<()> { no_session() }
}

fn check(cases: &str) {
    let mut session = Bare::default();
    let mut failures = Vec::new();
    for line in cases.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        if let Some(zone) = line.strip_prefix("SET ") {
            session.0.time_zone = TimeZone::from_setting(zone).unwrap();
            continue;
        }
        let (expression, expected) = line.split_once(" => ").unwrap();
        let answer = session.answer(expression);
        if answer != expected {
            failures.push(format!("{line}\n    but got {answer}"));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn numbers() {
    check(include_str!("cases/numbers.txt"));
}

#[test]
fn strings() {
    check(include_str!("cases/strings.txt"));
}

#[test]
fn containers() {
    check(include_str!("cases/containers.txt"));
}

#[test]
fn times() {
    check(include_str!("cases/times.txt"));
}

/// Calls every overload on the ends of its arguments' ranges, where arithmetic and slicing go wrong.
#[test]
fn extreme_arguments_never_panic() {
    let spellings = [
        "0",
        "1",
        "-1",
        "-32768",
        "2147483647",
        "-2147483648",
        "9223372036854775807",
        "-9223372036854775808",
        "1e-300",
        "-1e300",
        "NaN",
        "infinity",
        "-infinity",
        "",
        "é%\\",
        "year",
        "24:00",
        "24:00-15:59",
        "{}",
        "{-1,2147483647}",
        "[-2147483648:-2147483648]={NULL}",
        "[2147483646:2147483646][1:1]={{0}}",
        "[[], {\"0\": null}]",
        "4714-11-24 BC",
        "294276-12-31 23:59:59.999999",
        "5874897-12-31",
        "2147483647 mons 2147483647 days 9223372036854775807 us",
        "-2147483648 mons -2147483648 days -9223372036854775808 us",
    ];
    let mut session = Bare::default();
    session.0.time_zone = TimeZone::from_setting("Pacific/Auckland").unwrap();
    let extremes =
        |ty| spellings.iter().flat_map(|input| text::parse(ty, input, &Format::default())).collect();
    for function in super::registry::all_functions().filter(|function| function.comparison.is_none()) {
        let concrete = |ty: &Type| match ty {
            Type::AnyArray | Type::AnyCompatibleArray => Type::Array(&Type::Int4),
            ty if ty.is_polymorphic() => Type::Int4,
            ty => function.widened.unwrap_or(*ty),
        };
        let types: Vec<_> = function.arguments.iter().map(concrete).collect();
        let mut choices: Vec<Vec<Value>> = types.iter().copied().map(extremes).collect();
        if function.takes_types {
            choices.push(vec![Value::Types(types.into_iter().chain([concrete(&function.result)]).collect())]);
        }
        let combinations: usize = choices.iter().map(Vec::len).product();
        // An odd stride samples long signatures without always picking the same values.
        for mut combination in (0..combinations).step_by((combinations / 300) | 1) {
            let mut pick = |values: &Vec<Value>| {
                let index = combination % values.len();
                combination /= values.len();
                values[index].clone()
            };
            let arguments: Vec<_> = choices.iter().map(&mut pick).collect();
            let outcome = match function.body {
                Body::Scalar(_) => {
                    function.call(&arguments, &mut session).map(|value| drop(value.to_text(&session.0)))
                }
                Body::Set(_) => function
                    .call_set(&arguments, &mut session)
                    .and_then(|rows| rows.take(3).try_for_each(|row| row.map(drop))),
                Body::Aggregate(start) => {
                    let mut accumulator = start();
                    (0..2)
                        .try_for_each(|_| accumulator.add(&arguments))
                        .and_then(|()| accumulator.finish().map(drop))
                }
            };
            assert!(
                !outcome.is_err_and(|error| error.state.code() == "XX000"),
                "{} {arguments:?}",
                function.name
            );
        }
    }
}
