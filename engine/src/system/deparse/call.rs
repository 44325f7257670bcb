//! Printing calls: plain ones, aggregates and windows, and those with a syntax of their own.

use sqlparser::ast::{
    self, Expr, FunctionArg, FunctionArgExpr, FunctionArgumentClause, FunctionArguments, WindowFrameBound,
};

use super::expression::{self, condition, print_all};
use super::term::{Shape, Term, list, unify};
use super::{Printer, query, unknown_form};
use crate::catalog::{ArgumentMode, Namespace, Routine};
use crate::error::Result;
use crate::functions::{Body, Resolved, choose, instantiate, quote_identifier, resolve_function};
use crate::parse::Exclusion;
use crate::system::routines::Procedure;
use crate::types::{FullType, Type};

/// The type that PostgreSQL's function takes at a position, which may be narrower than Quire casts to.
pub fn declared(resolved: &Resolved, position: usize) -> Type {
    match resolved.function.arguments.get(position) {
        Some(ty) if resolved.function.comparison.is_some() && !ty.is_polymorphic() => *ty,
        _ => resolved.arguments[position],
    }
}

pub fn argument(printer: &Printer, term: Term, resolved: &Resolved, position: usize) -> Result<Term> {
    let formal = &resolved.function.arguments;
    match formal[position.min(formal.len() - 1)] {
        Type::Any | Type::Record => Ok(term),
        Type::AnyElement | Type::AnyNonArray => term.assigned(printer, resolved.arguments[position].into()),
        _ => term.coerced(printer, declared(resolved, position)),
    }
}

fn resolve(
    printer: &Printer,
    schema: Option<&str>,
    name: &str,
    terms: Vec<Term>,
) -> Result<(Vec<Term>, Resolved)> {
    let resolved =
        resolve_function(schema, name, &terms.iter().map(|term| term.ty.base).collect::<Vec<_>>())?;
    let terms =
        terms.into_iter().enumerate().map(|(position, term)| argument(printer, term, &resolved, position));
    Ok((terms.collect::<Result<_>>()?, resolved))
}

pub fn plain(printer: &Printer, name: &str, terms: Vec<Term>) -> Result<Term> {
    let (terms, resolved) = resolve(printer, None, name, terms)?;
    Ok(Term::new(format!("{}({})", quote_identifier(name), list(&terms)), resolved.result, Shape::Call))
}

pub fn row(printer: &Printer, fields: Vec<Term>) -> Result<Term> {
    let types = fields.iter().map(|field| Ok(field.clone().assigned(printer, Type::Text.into())?.ty));
    let types = (1..).zip(types).map(|(number, ty): (usize, Result<_>)| Ok((format!("f{number}"), ty?)));
    Ok(Term::new(format!("ROW({})", list(&fields)), Type::row(types.collect::<Result<_>>()?)?, Shape::Closed))
}

pub fn print(printer: &mut Printer, tree: &Expr) -> Result<Term> {
    let field_name;
    // Each `$` is an argument, by its place from 0.
    let (name, operands, template): (_, Vec<&Expr>, String) = match tree {
        Expr::Function(call) => return function(printer, call),
        Expr::Extract { field, expr, .. } => {
            let field = field.to_string().trim_matches('\'').to_lowercase();
            field_name = Expr::value(ast::Value::SingleQuotedString(field.clone()));
            ("extract", vec![&field_name, expr], format!("EXTRACT({field} FROM $1)"))
        }
        Expr::AtTimeZone { timestamp, time_zone } => {
            ("timezone", vec![time_zone, timestamp], "($1 AT TIME ZONE $0)".into())
        }
        Expr::Position { expr, r#in } => ("position", vec![r#in, expr], "POSITION(($1) IN ($0))".into()),
        Expr::Substring { expr, substring_from: Some(from), substring_for, special, shorthand } => {
            let operands: Vec<_> =
                [expr, from].into_iter().chain(substring_for).map(|tree| &**tree).collect();
            if *special {
                return print_all(printer, operands).and_then(|terms| {
                    plain(printer, if *shorthand { "substr" } else { "substring" }, terms)
                });
            }
            (
                "substring",
                operands,
                format!("SUBSTRING($0 FROM $1{})", if substring_for.is_some() { " FOR $2" } else { "" }),
            )
        }
        Expr::Trim { trim_where, trim_what, expr, trim_characters } => {
            let operands: Vec<_> = [&**expr]
                .into_iter()
                .chain(trim_what.as_deref())
                .chain(trim_characters.iter().flatten())
                .collect();
            let (side, characters) = (
                trim_where.as_ref().unwrap_or(&ast::TrimWhereField::Both),
                if operands.len() > 1 { " $1" } else { "" },
            );
            (crate::bind::trim_function(Some(side)), operands, format!("TRIM({side}{characters} FROM $0)"))
        }
        Expr::Overlay { expr, overlay_what, overlay_from, overlay_for } => {
            let operands = [expr, overlay_what, overlay_from]
                .into_iter()
                .chain(overlay_for)
                .map(|tree| &**tree)
                .collect();
            (
                "overlay",
                operands,
                format!(
                    "OVERLAY($0 PLACING $1 FROM $2{})",
                    if overlay_for.is_some() { " FOR $3" } else { "" }
                ),
            )
        }
        _ => return unknown_form(),
    };
    let terms = print_all(printer, operands)?;
    let (terms, resolved) = resolve(printer, None, name, terms)?;
    let mut pieces = template.split('$');
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let Some(term) = piece.get(..1).and_then(|digit| terms.get(digit.parse::<usize>().ok()?)) else {
            return unknown_form();
        };
        text +=
            &if name == "timezone" { term.within(printer, Shape::Loose, true) } else { term.text.clone() };
        text += &piece[1..];
    }
    Ok(Term::new(text, resolved.result, Shape::Call))
}

pub fn arguments(printer: &mut Printer, trees: &[FunctionArg]) -> Result<Vec<Term>> {
    let print = |tree: &FunctionArg| match tree {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(tree)) => expression::print(printer, tree),
        _ => unknown_form(),
    };
    trees.iter().map(print).collect()
}

pub fn split_name(name: &ast::ObjectName) -> Result<(Option<&str>, &str)> {
    match name.0.iter().filter_map(|part| part.as_ident()).collect::<Vec<_>>()[..] {
        [name] => Ok((None, &name.value)),
        [.., schema, name] => Ok((Some(&schema.value), &name.value)),
        [] => unknown_form(),
    }
}

/// A function and its arguments, printed apart.
pub struct Callee {
    pub name: String,
    pub arguments: String,
    pub result: FullType,
    /// The name of its only OUT parameter.
    pub column: Option<String>,
    is_aggregate: bool,
}

pub fn callee(printer: &Printer, schema: Option<&str>, name: &str, terms: Vec<Term>) -> Result<Callee> {
    let bound = printer.bindings(Namespace::Function, schema, name);
    let routines: Vec<_> =
        bound.iter().filter_map(|binding| printer.directory.catalog.routine(binding.oid)).collect();
    let types: Vec<_> = terms.iter().map(|term| term.ty.base).collect();
    let signatures: Vec<Vec<_>> = routines
        .iter()
        .map(|routine| routine.inputs().take(types.len()).map(|input| input.data_type.base).collect())
        .collect();
    match (&choose(&signatures, &types)[..], resolve_function(schema, name, &types)) {
        ([chosen], Err(_)) => return stored_callee(printer, routines[*chosen], &signatures[*chosen], terms),
        _ if !routines.is_empty() => return unknown_form(),
        _ => {}
    }
    let (terms, Resolved { function, result, .. }) = resolve(printer, schema, name, terms)?;
    let fixed = function.arguments.len().saturating_sub(1);
    let arguments = match function.arguments.last() {
        Some(last) if function.variadic && *last != Type::Any => {
            format!("{}, VARIADIC ARRAY[{}]", list(&terms[..fixed]), list(&terms[fixed..]))
        }
        _ => list(&terms),
    };
    let (name, is_aggregate) = (
        Procedure::BuiltIn(function).name(printer.directory).to_string(),
        matches!(function.body, Body::Aggregate(_)),
    );
    Ok(Callee {
        name,
        arguments,
        result: result.into(),
        column: function.column.map(str::to_owned),
        is_aggregate,
    })
}

fn stored_callee(
    printer: &Printer,
    routine: &Routine,
    signature: &[Type],
    terms: Vec<Term>,
) -> Result<Callee> {
    if routine.inputs().any(|input| input.mode == ArgumentMode::Variadic) {
        return unknown_form();
    }
    let (types, result) = instantiate(
        signature,
        routine.result.base,
        &terms.iter().map(|term| term.ty.base).collect::<Vec<_>>(),
    )?;
    let terms = terms.into_iter().zip(types).zip(routine.inputs()).map(|((term, ty), input)| {
        match input.data_type.domain {
            Some(_) => term.cast(printer, input.data_type),
            None => term.coerced(printer, ty),
        }
    });
    Ok(Callee {
        name: Procedure::Stored(routine).name(printer.directory).to_string(),
        arguments: list(&terms.collect::<Result<Vec<_>>>()?),
        result: FullType { base: result, ..routine.result },
        column: routine
            .arguments
            .iter()
            .find(|argument| argument.mode.is_output())
            .and_then(|output| output.name.clone()),
        is_aggregate: false,
    })
}

fn function(printer: &mut Printer, call: &ast::Function) -> Result<Term> {
    let (schema, name) = split_name(&call.name)?;
    let written = match &call.args {
        FunctionArguments::List(written) if !call.within_group.is_empty() && call.filter.is_none() => {
            return ordered_set(printer, name, &written.args, &call.within_group);
        }
        _ if !call.within_group.is_empty() => return unknown_form(),
        FunctionArguments::None => {
            return Ok(Term::new(
                name.to_uppercase(),
                resolve_function(None, name, &[])?.result,
                Shape::Closed,
            ));
        }
        FunctionArguments::Subquery(tree) => {
            let (text, ty) = expression::subquery(printer, tree)?;
            return Ok(Term::new(format!("ARRAY({text})"), ty.array()?, Shape::Operator));
        }
        FunctionArguments::List(written) => written,
    };
    let (is_star, read) = (
        matches!(written.args[..], [FunctionArg::Unnamed(FunctionArgExpr::Wildcard)]),
        printer.level().read.len(),
    );
    let mut terms = if is_star { Vec::new() } else { arguments(printer, &written.args)? };
    let keyword = |terms: &[Term], ty| {
        Ok(Term::new(format!("{}({})", name.to_uppercase(), list(terms)), ty, Shape::Closed))
    };
    let window_type = match (schema, name, &mut terms[..]) {
        (None, "row", _) => return row(printer, terms),
        (None, "grouping", _) => return keyword(&terms, Type::Int4.into()),
        (None, "coalesce" | "greatest" | "least", _) => {
            return unify(printer, terms).and_then(|(terms, ty)| keyword(&terms, ty));
        }
        (None, "nullif", [left, right]) => {
            return expression::operands(printer, left.clone(), "=", right.clone())
                .and_then(|(terms, _)| keyword(&terms, terms[0].ty));
        }
        (None, "current_timestamp" | "current_time" | "localtimestamp" | "localtime", [_]) => {
            return keyword(&terms, resolve_function(None, name, &[])?.result.into());
        }
        _ if call.over.is_none() => None,
        (_, "row_number" | "rank" | "dense_rank", []) => Some(Type::Int8),
        (_, "percent_rank" | "cume_dist", []) => Some(Type::Float8),
        (_, "ntile", [_]) => Some(Type::Int4),
        (_, "lag" | "lead" | "first_value" | "last_value" | "nth_value", [value] | [value, _]) => {
            Some(value.ty.base)
        }
        (_, "lag" | "lead", [value, _, default]) => {
            let (pair, ty) = unify(printer, vec![value.clone(), default.clone()])?;
            (*value, *default) = (pair[0].clone(), pair[1].clone());
            Some(ty.base)
        }
        _ => None,
    };
    let callee = match window_type {
        Some(ty) => Callee {
            name: name.to_owned(),
            arguments: list(&terms),
            result: ty.into(),
            column: None,
            is_aggregate: false,
        },
        None => callee(printer, schema, name, terms)?,
    };
    let distinct =
        if written.duplicate_treatment == Some(ast::DuplicateTreatment::Distinct) { "DISTINCT " } else { "" };
    let order = match &written.clauses[..] {
        [] => String::new(),
        [FunctionArgumentClause::OrderBy(keys)] => {
            format!(" ORDER BY {}", query::sort_keys(printer, keys, &[])?)
        }
        _ => return unknown_form(),
    };
    let mut text =
        format!("{}({distinct}{}{order})", callee.name, if is_star { "*" } else { &callee.arguments });
    if let Some(filter) = &call.filter {
        text += &format!(" FILTER (WHERE {})", condition(printer, filter)?.text);
    }
    match &call.over {
        Some(ast::WindowType::NamedWindow(name)) => {
            text += &format!(" OVER {}", quote_identifier(&name.value))
        }
        Some(ast::WindowType::WindowSpec(tree)) => text += &format!(" OVER {}", window(printer, tree)?),
        None if callee.is_aggregate => printer.level().read.truncate(read),
        None => {}
    }
    Ok(Term::new(text, callee.result, Shape::Call))
}

fn ordered_set(
    printer: &mut Printer,
    name: &str,
    direct: &[FunctionArg],
    order: &[ast::OrderByExpr],
) -> Result<Term> {
    let (read, direct, key) = (
        printer.level().read.len(),
        arguments(printer, direct)?,
        expression::print(printer, &order[0].expr)?,
    );
    let fractions = direct.into_iter().map(|term| {
        if term.ty.element().is_some() { unknown_form() } else { term.coerced(printer, Type::Float8) }
    });
    let (fractions, ty) = match (name, key.ty.base) {
        ("mode" | "percentile_disc", _) | ("percentile_cont", Type::Float8 | Type::Interval) => {
            (fractions.collect::<Result<Vec<_>>>()?, key.ty)
        }
        _ => return unknown_form(),
    };
    let text = format!(
        "{name}({}) WITHIN GROUP (ORDER BY {})",
        list(&fractions),
        query::sort_keys(printer, order, &[])?
    );
    printer.level().read.truncate(read);
    Ok(Term::new(text, ty, Shape::Call))
}

pub fn window(printer: &mut Printer, tree: &ast::WindowSpec) -> Result<String> {
    let (order, Exclusion::Nothing) = Exclusion::split(&tree.order_by) else { return unknown_form() };
    let mut parts: Vec<String> =
        tree.window_name.iter().map(|name| quote_identifier(&name.value).into()).collect();
    if !tree.partition_by.is_empty() {
        parts.push(format!("PARTITION BY {}", query::keys(printer, &tree.partition_by, &[])?));
    }
    if !order.is_empty() {
        parts.push(format!("ORDER BY {}", query::sort_keys(printer, order, &[])?));
    }
    if let Some(ast::WindowFrame { units, start_bound, end_bound }) = &tree.window_frame {
        let mut bound = |bound: &WindowFrameBound| match bound {
            WindowFrameBound::Preceding(Some(offset)) => {
                Ok(format!("{} PRECEDING", expression::print(printer, offset)?.text))
            }
            WindowFrameBound::Following(Some(offset)) => {
                Ok(format!("{} FOLLOWING", expression::print(printer, offset)?.text))
            }
            fixed => Ok::<_, crate::Error>(fixed.to_string()),
        };
        parts.push(match end_bound {
            Some(end) => format!("{units} BETWEEN {} AND {}", bound(start_bound)?, bound(end)?),
            None => format!("{units} {}", bound(start_bound)?),
        });
    }
    Ok(format!("({})", parts.join(" ")))
}
