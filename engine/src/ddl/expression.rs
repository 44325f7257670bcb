//! The expressions that the catalog stores as SQL: defaults and checks.
//!
//! They are put in a form that means the same in every session. A sequence is named with its schema, and a
//! column without its table. Renaming either rewrites the text.

use std::convert::Infallible;
use std::ops::ControlFlow;
use std::sync::Arc;

use quire_storage::LockMode;
use sqlparser::ast::{self, Expr, visit_expressions_mut};

use super::lookup::{Found, lock_existing};
use crate::bind::{Binder, Clause, Parameters};
use crate::catalog::{Column, Table};
use crate::context::Context;
use crate::error::Result;
use crate::functions::{QualifiedName, quote_literal};
use crate::parse::{on_large_stack, parse_expression};
use crate::plan;
use crate::types::{Format, Type};

/// Checks a DEFAULT clause, and gives it as it is to be stored. DEFAULT NULL is no default.
pub fn default(cx: &mut Context, sql: &str, written: &Expr, column: &Column) -> Result<Option<String>> {
    let names = cx.names()?;
    let mut binder = Binder::new(&names, sql, Parameters::None);
    let bound = binder.assignment(written, column, Clause::Default)?;
    // A literal that depends on the clock or on the time zone is read once, here.
    if (!binder.is_reusable() || column.data_type.base == Type::TimestampTz)
        && let Some(value) =
            plan::formula(&mut binder, vec![bound])?.constant(0).filter(|value| !value.is_null())
    {
        return Ok(Some(quote_literal(&value.to_text(&Format::default()))));
    }
    if matches!(written, Expr::Value(literal) if literal.value == ast::Value::Null) {
        return Ok(None);
    }
    let mut stored = on_large_stack(|| written.clone());
    visit_sequence_names(&mut stored, |name| {
        // The lock keeps the sequence from going before the default that needs it is seen.
        match lock_existing(cx, &name, LockMode::AccessShare)? {
            Found::Sequence(sequence) => Ok(sequence.full_name()),
            other => Err(other.is_not("sequence")),
        }
    })?;
    Ok(Some(print(&stored)))
}

/// The default of a serial column.
pub fn next_value_of(sequence: &QualifiedName) -> String {
    format!("nextval({}::regclass)", quote_literal(&sequence.to_string()))
}

pub fn uses_sequence(default: &str, sequence: &QualifiedName) -> Result<bool> {
    let mut is_used = false;
    if default.contains("val") {
        visit_sequence_names(&mut parse_expression(default)?, |name| {
            is_used |= name == *sequence;
            Ok(name)
        })?;
    }
    Ok(is_used)
}

pub fn rename_sequence(default: &str, old: &QualifiedName, new: &QualifiedName) -> Result<String> {
    let mut expression = parse_expression(default)?;
    visit_sequence_names(&mut expression, |name| Ok(if name == *old { new.clone() } else { name }))?;
    Ok(print(&expression))
}

/// Replaces each sequence that a sequence function names by a literal.
fn visit_sequence_names(
    expression: &mut Expr,
    mut replace: impl FnMut(QualifiedName) -> Result<QualifiedName>,
) -> Result<()> {
    let flow = visit_expressions_mut(expression, |part| {
        let Some(literal) = sequence_literal(part) else { return ControlFlow::Continue(()) };
        let Some(text) = literal.clone().into_string() else { return ControlFlow::Continue(()) };
        *literal = match QualifiedName::parse(&text).and_then(&mut replace).map(|name| name.to_string()) {
            Ok(name) if name.contains('\'') => ast::Value::EscapedStringLiteral(name),
            Ok(name) => ast::Value::SingleQuotedString(name),
            Err(error) => return ControlFlow::Break(error),
        };
        ControlFlow::Continue(())
    });
    flow.break_value().map_or(Ok(()), Err)
}

fn sequence_literal(expression: &mut Expr) -> Option<&mut ast::Value> {
    let Expr::Function(ast::Function { name, args: ast::FunctionArguments::List(list), .. }) = expression
    else {
        return None;
    };
    let ("nextval" | "currval" | "setval") = name.0.last()?.as_ident()?.value.as_str() else { return None };
    let ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(argument)) = list.args.first_mut()? else {
        return None;
    };
    let argument = match argument {
        Expr::Cast { expr, data_type: ast::DataType::Regclass, .. } => &mut **expr,
        other => other,
    };
    match argument {
        Expr::Value(literal) => Some(&mut literal.value),
        _ => None,
    }
}

/// Checks a CHECK clause. Gives it as it is to be stored, and the names of the columns that it reads.
pub fn condition(
    cx: &mut Context,
    sql: &str,
    written: &Expr,
    table: &Table,
) -> Result<(String, Vec<String>)> {
    let names = cx.names()?;
    let mut binder = Binder::new(&names, sql, Parameters::None);
    binder.enter_table(&Arc::new(table.clone()), None);
    binder.condition(written, Clause::Check)?;
    let (mut stored, mut columns) = (on_large_stack(|| written.clone()), Vec::new());
    visit_columns(&mut stored, |column| {
        if table.column_position(&column.value).is_some() && !columns.contains(&column.value) {
            columns.push(column.value.clone());
        }
    });
    Ok((print(&stored), columns))
}

pub fn uses_column(condition: &str, name: &str) -> Result<bool> {
    let mut is_used = false;
    visit_columns(&mut parse_expression(condition)?, |column| is_used |= column.value == name);
    Ok(is_used)
}

pub fn rename_column(condition: &str, old: &str, new: &str) -> Result<String> {
    let mut expression = parse_expression(condition)?;
    visit_columns(&mut expression, |column| {
        if column.value == old {
            *column = ast::Ident::with_quote('"', new);
        }
    });
    Ok(print(&expression))
}

/// Visits each column's name, and removes any table's name from before it.
fn visit_columns(expression: &mut Expr, mut visit: impl FnMut(&mut ast::Ident)) {
    let ControlFlow::<Infallible>::Continue(()) = visit_expressions_mut(expression, |part| {
        if let Expr::CompoundIdentifier(names) = part
            && let Some(column) = names.pop()
        {
            *part = Expr::Identifier(ast::Ident::with_quote('"', column.value));
        }
        if let Expr::Identifier(column) = part {
            visit(column);
        }
        ControlFlow::Continue(())
    });
}

fn print(expression: &Expr) -> String {
    on_large_stack(|| expression.to_string())
}
