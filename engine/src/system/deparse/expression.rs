//! Printing expressions other than calls.

use sqlparser::ast::{self, AccessExpr, BinaryOperator, Expr, InTarget, Subscript, UnaryOperator};

use super::query::{self, Wanted};
use super::term::{Shape, Term, list, unify};
use super::{Field, MAX_STEPS, Printer, call, unknown_form};
use crate::bind::{operator_symbol, unparenthesized};
use crate::error::Result;
use crate::functions::{common_type, quote_identifier, resolve_operator};
use crate::types::{FullType, Type, Value, text};

pub fn print_all<'t>(printer: &mut Printer, trees: impl IntoIterator<Item = &'t Expr>) -> Result<Vec<Term>> {
    trees.into_iter().map(|tree| print(printer, tree)).collect()
}

pub fn condition(printer: &mut Printer, tree: &Expr) -> Result<Term> {
    print(printer, tree)?.assigned(printer, Type::Bool.into())
}

pub fn print(printer: &mut Printer, tree: &Expr) -> Result<Term> {
    printer.steps += 1;
    match unparenthesized(tree) {
        _ if printer.steps > MAX_STEPS => unknown_form(),
        Expr::Identifier(name) => column(printer, None, name),
        Expr::CompoundIdentifier(names) if let [.., table, name] = &names[..] => {
            column(printer, Some(&table.value), name)
        }
        Expr::Value(literal) => constant(printer, &literal.value),
        Expr::TypedString(literal) => {
            constant(printer, &literal.value.value)?.cast(printer, printer.data_type(&literal.data_type)?)
        }
        Expr::Interval(ast::Interval {
            value,
            leading_field,
            last_field: None,
            leading_precision: None,
            fractional_seconds_precision: None,
        }) => {
            let name = leading_field
                .as_ref()
                .map_or("interval".into(), |field| format!("interval {field}").to_lowercase());
            print(printer, value)?.cast(printer, FullType::from_name(&name, &[])?)
        }
        Expr::Cast { expr, data_type, .. } => match (unparenthesized(expr), printer.data_type(data_type)?) {
            (Expr::Array(elements), target) if target.element().is_some() => {
                array(printer, elements, Some(target))
            }
            (_, target) => print(printer, expr)?.cast(printer, target),
        },
        Expr::Array(elements) => array(printer, elements, None),
        Expr::Tuple(fields) => print_all(printer, fields).and_then(|fields| call::row(printer, fields)),
        Expr::CompoundFieldAccess { root, access_chain } => part(printer, root, access_chain),
        Expr::Case { operand, conditions, else_result, .. } => {
            case(printer, operand.as_deref(), conditions, else_result.as_deref())
        }
        Expr::Collate { expr, collation } => {
            let (term, name) = (print(printer, expr)?, collation.0.last().and_then(|part| part.as_ident()));
            let term = term.assigned(printer, Type::Text.into())?;
            let text = format!(
                "{} COLLATE {}",
                term.within(printer, Shape::Loose, true),
                quote_identifier(name.map_or("", |name| &name.value))
            );
            Ok(Term::operation(printer, text, term.ty, Shape::Loose))
        }
        Expr::Subquery(tree) => {
            subquery(printer, tree).map(|(text, ty)| Term::new(format!("({text})"), ty, Shape::Operator))
        }
        Expr::Exists { subquery: tree, negated } => {
            let text = format!("(EXISTS ({}))", query::print(printer, tree, Wanted::UNNAMED)?.text);
            Ok(negate(printer, Term::new(text, Type::Bool, Shape::Operator), *negated))
        }
        tree @ (Expr::Function(_)
        | Expr::Extract { .. }
        | Expr::AtTimeZone { .. }
        | Expr::Position { .. }
        | Expr::Substring { .. }
        | Expr::Trim { .. }
        | Expr::Overlay { .. }) => call::print(printer, tree),
        tree => operation(printer, tree),
    }
}

fn constant(printer: &Printer, literal: &ast::Value) -> Result<Term> {
    let (value, ty) = match literal {
        ast::Value::Number(digits, _) => text::parse_number(digits)?,
        ast::Value::SingleQuotedString(text) | ast::Value::EscapedStringLiteral(text) => {
            (text.into(), Type::Unknown)
        }
        ast::Value::Boolean(truth) => ((*truth).into(), Type::Bool),
        ast::Value::Null => (Value::Null, Type::Unknown),
        _ => return unknown_form(),
    };
    Ok(Term::constant(printer, value, ty))
}

fn column(printer: &mut Printer, table: Option<&str>, name: &ast::Ident) -> Result<Term> {
    for level in printer.levels.iter_mut().rev().filter(|level| !level.is_hidden) {
        let fields = match table.map(|table| level.items.iter().find(|item| item.written == table)) {
            None => &level.fields,
            Some(Some(item)) => &item.fields,
            Some(None) => continue,
        };
        match fields.iter().filter(|field| field.written == name.value).collect::<Vec<_>>()[..] {
            [Field { text, ty, .. }] => {
                level.read.push(text.clone());
                return Ok(Term::new(text.clone(), *ty, Shape::Column));
            }
            [] if table.is_none() => {}
            _ => return unknown_form(),
        }
    }
    let item = printer
        .levels
        .last()
        .and_then(|level| level.items.iter().find(|item| table.is_none() && item.written == name.value));
    let Some(item) = item else { return unknown_form() };
    let ty = item.row_type.map_or_else(
        || {
            Type::row(item.fields.iter().map(|field| (field.name.clone(), field.ty)).collect())
                .map(Into::into)
        },
        Ok,
    )?;
    Ok(Term::new(format!("{}.*", quote_identifier(&item.shown)), ty, Shape::Column))
}

/// A query of one column, and that column's type.
pub fn subquery(printer: &mut Printer, tree: &ast::Query) -> Result<(String, FullType)> {
    let printed = query::print(printer, tree, Wanted::UNNAMED)?;
    if let [(_, ty)] = printed.columns[..] { Ok((printed.text, ty)) } else { unknown_form() }
}

/// A cast that is written around the constructor is applied to each element.
fn array(printer: &mut Printer, tree: &ast::Array, target: Option<FullType>) -> Result<Term> {
    let mut elements = Vec::new();
    for element in &tree.elem {
        elements.push(match (element, target) {
            (Expr::Array(inner), _) => array(printer, inner, target)?,
            (_, None) => print(printer, element)?,
            (_, Some(target)) => match print(printer, element)? {
                term if term.ty.element().is_some() => term.cast(printer, target)?,
                term => term.cast(printer, target.element().unwrap_or(target))?,
            },
        });
    }
    let (elements, ty) = match target {
        Some(target) => (elements, target),
        None => unify(printer, elements)?,
    };
    let suffix =
        if elements.is_empty() { format!("::{}", printer.directory.type_name(ty)) } else { String::new() };
    Ok(Term::new(format!("ARRAY[{}]{suffix}", list(&elements)), ty.array()?, Shape::Closed))
}

fn part(printer: &mut Printer, root: &Expr, mut chain: &[AccessExpr]) -> Result<Term> {
    let mut term = match (root, chain) {
        (Expr::Identifier(table), [AccessExpr::Dot(Expr::Identifier(name)), rest @ ..]) => {
            chain = rest;
            column(printer, Some(&table.value), name)?
        }
        _ => print(printer, root)?,
    };
    let is_subscript = |step: &AccessExpr| matches!(step, AccessExpr::Subscript(_));
    for steps in chain.chunk_by(|earlier, later| is_subscript(earlier) && is_subscript(later)) {
        if let [AccessExpr::Dot(Expr::Identifier(name))] = steps {
            let Some((_, ty)) =
                term.ty.base.fields().into_iter().flatten().find(|(field, _)| *field == name.value)
            else {
                return unknown_form();
            };
            term =
                Term::new(format!("({}).{}", term.text, quote_identifier(&name.value)), *ty, Shape::Column);
            continue;
        }
        let (mut text, mut ty) = (
            if term.shape == Shape::Column { term.text } else { format!("({})", term.text) },
            term.ty.element().unwrap_or(term.ty),
        );
        let literal_type = if term.ty.base == Type::Jsonb { Type::Text } else { Type::Int4 };
        let mut bound = |tree: Option<&Expr>| {
            tree.map_or(Ok(String::new()), |tree| {
                Ok::<_, crate::Error>(print(printer, tree)?.assigned(printer, literal_type.into())?.text)
            })
        };
        for step in steps {
            text += &match step {
                AccessExpr::Subscript(Subscript::Index { index }) => format!("[{}]", bound(Some(index))?),
                AccessExpr::Subscript(Subscript::Slice { lower_bound, upper_bound, stride: None }) => {
                    ty = term.ty;
                    format!("[{}:{}]", bound(lower_bound.as_ref())?, bound(upper_bound.as_ref())?)
                }
                _ => return unknown_form(),
            };
        }
        term = Term::new(text, ty, Shape::Closed);
    }
    Ok(term)
}

fn case(
    printer: &mut Printer,
    operand: Option<&Expr>,
    branches: &[ast::CaseWhen],
    otherwise: Option<&Expr>,
) -> Result<Term> {
    let (outer, inner) = (printer.line(0), printer.line(4));
    printer.indent += 4;
    let operand =
        operand.map(|tree| print(printer, tree)?.assigned(printer, Type::Text.into())).transpose()?;
    let mut tests = Vec::new();
    let mut results = vec![print(printer, otherwise.unwrap_or(&Expr::value(ast::Value::Null)))?];
    for branch in branches {
        let test = print(printer, &branch.condition)?;
        let ty = match &operand {
            Some(operand) => resolve_operator("=", Some(operand.ty.base), test.ty.base)?.arguments[1],
            None => Type::Bool,
        };
        tests.push(test.assigned(printer, ty.into())?);
        results.push(print(printer, &branch.result)?);
    }
    printer.indent -= 4;
    let (results, ty) = unify(printer, results)?;
    let branches: String = tests
        .iter()
        .zip(&results[1..])
        .map(|(test, result)| format!("{inner}WHEN {} THEN {}", test.text, result.text))
        .collect();
    let operand = operand.map(|operand| format!(" {}", operand.text)).unwrap_or_default();
    Ok(Term::new(
        format!("{outer}CASE{operand}{branches}{inner}ELSE {}{outer}END", results[0].text),
        ty,
        Shape::Closed,
    ))
}

fn operation(printer: &mut Printer, tree: &Expr) -> Result<Term> {
    let mut test = |operand, words: &str| {
        let operand = print(printer, operand)?;
        Ok(Term::operation(
            printer,
            format!("{} IS {words}", operand.within(printer, Shape::Loose, true)),
            Type::Bool,
            Shape::Operator,
        ))
    };
    match tree {
        Expr::IsNull(operand) => test(operand, "NULL"),
        Expr::IsNotNull(operand) => test(operand, "NOT NULL"),
        Expr::IsTrue(operand) => test(operand, "TRUE"),
        Expr::IsNotTrue(operand) => test(operand, "NOT TRUE"),
        Expr::IsFalse(operand) => test(operand, "FALSE"),
        Expr::IsNotFalse(operand) => test(operand, "NOT FALSE"),
        Expr::IsUnknown(operand) => test(operand, "UNKNOWN"),
        Expr::IsNotUnknown(operand) => test(operand, "NOT UNKNOWN"),
        Expr::BinaryOp { op: op @ (BinaryOperator::And | BinaryOperator::Or), .. } => {
            chain(printer, tree, op)
        }
        Expr::BinaryOp { left, op, right } => {
            let (left, right) = (print(printer, left)?, print(printer, right)?);
            infix(printer, left, &operator_symbol(op), right)
        }
        Expr::UnaryOp { op: UnaryOperator::Not, expr } => {
            condition(printer, expr).map(|term| negate(printer, term, true))
        }
        Expr::UnaryOp { op, expr } => {
            let operand = print(printer, expr)?;
            let resolved = resolve_operator(&op.to_string(), None, operand.ty.base)?;
            let operand =
                operand.coerced(printer, resolved.arguments[0])?.within(printer, Shape::Loose, true);
            Ok(Term::operation(printer, format!("{op} {operand}"), resolved.result, Shape::Operator))
        }
        Expr::IsDistinctFrom(left, right) | Expr::IsNotDistinctFrom(left, right) => {
            let (left, right) = (print(printer, left)?, print(printer, right)?);
            let ([left, right], _) = operands(printer, left, "=", right)?;
            let text = format!(
                "{} IS DISTINCT FROM {}",
                left.within(printer, Shape::Loose, true),
                right.within(printer, Shape::Loose, false)
            );
            Ok(negate(
                printer,
                Term::operation(printer, text, Type::Bool, Shape::Operator),
                matches!(tree, Expr::IsNotDistinctFrom(..)),
            ))
        }
        Expr::Between { expr, negated, low, high } => {
            let (value, low, high) = (print(printer, expr)?, print(printer, low)?, print(printer, high)?);
            let (first, second, shape) =
                if *negated { ("<", ">", Shape::Or) } else { (">=", "<=", Shape::And) };
            Ok(connect(
                printer,
                &[infix(printer, value.clone(), first, low)?, infix(printer, value, second, high)?],
                shape,
            ))
        }
        Expr::In { expr, target: InTarget::List(items), negated, .. } => {
            in_list(printer, expr, items, *negated)
        }
        Expr::In { expr, target: InTarget::Subquery(tree), negated, .. } => {
            against_query(printer, expr, "=", "ANY", tree).map(|term| negate(printer, term, *negated))
        }
        Expr::AnyOp { left, compare_op, right, .. } | Expr::AllOp { left, compare_op, right } => {
            let (symbol, quantifier) =
                (operator_symbol(compare_op), if matches!(tree, Expr::AnyOp { .. }) { "ANY" } else { "ALL" });
            if let Expr::Subquery(tree) = &**right {
                return against_query(printer, left, &symbol, quantifier, tree);
            }
            let (left, right) = (print(printer, left)?, print(printer, right)?);
            against_array(printer, left, &symbol, quantifier, right)
        }
        Expr::Like { negated, expr, pattern, escape_char, .. } => {
            matches_pattern(printer, "~~", *negated, expr, pattern, escape_char.as_deref())
        }
        Expr::ILike { negated, expr, pattern, escape_char, .. } => {
            matches_pattern(printer, "~~*", *negated, expr, pattern, escape_char.as_deref())
        }
        Expr::SimilarTo { negated, expr, pattern, escape_char } => {
            matches_pattern(printer, "~", *negated, expr, pattern, escape_char.as_deref())
        }
        _ => unknown_form(),
    }
}

fn negate(printer: &Printer, term: Term, negated: bool) -> Term {
    if negated {
        Term::operation(
            printer,
            format!("NOT {}", term.within(printer, Shape::Not, true)),
            Type::Bool,
            Shape::Not,
        )
    } else {
        term
    }
}

fn connect(printer: &Printer, terms: &[Term], shape: Shape) -> Term {
    let texts: Vec<_> = terms.iter().map(|term| term.within(printer, shape, true)).collect();
    Term::operation(
        printer,
        texts.join(if shape == Shape::And { " AND " } else { " OR " }),
        Type::Bool,
        shape,
    )
}

/// Parentheses keep a part of a chain apart, unless it comes first.
fn chain(printer: &mut Printer, tree: &Expr, operator: &BinaryOperator) -> Result<Term> {
    let (mut pending, mut terms) = (vec![tree], Vec::new());
    while let Some(tree) = pending.pop() {
        match if terms.is_empty() { unparenthesized(tree) } else { tree } {
            Expr::BinaryOp { left, op, right } if op == operator => pending.extend([&**right, &**left]),
            term => terms.push(condition(printer, term)?),
        }
    }
    Ok(connect(printer, &terms, if *operator == BinaryOperator::And { Shape::And } else { Shape::Or }))
}

/// The operands with their casts, and the type of the result.
pub fn operands(printer: &Printer, left: Term, symbol: &str, right: Term) -> Result<([Term; 2], Type)> {
    if left.ty.base.is_row() {
        return unknown_form();
    }
    let resolved = resolve_operator(symbol, Some(left.ty.base), right.ty.base)?;
    Ok((
        [call::argument(printer, left, &resolved, 0)?, call::argument(printer, right, &resolved, 1)?],
        resolved.result,
    ))
}

fn infix(printer: &Printer, left: Term, symbol: &str, right: Term) -> Result<Term> {
    let ([left, right], ty) = operands(printer, left, symbol, right)?;
    let shape = match symbol {
        "+" | "-" => Shape::Sum,
        "*" | "/" | "%" => Shape::Product,
        _ => Shape::Operator,
    };
    let text =
        format!("{} {symbol} {}", left.within(printer, shape, true), right.within(printer, shape, false));
    Ok(Term::operation(printer, text, ty, shape))
}

fn matches_pattern(
    printer: &mut Printer,
    symbol: &str,
    negated: bool,
    value: &Expr,
    pattern: &Expr,
    escape: Option<&Expr>,
) -> Result<Term> {
    let (value, mut parts) =
        (print(printer, value)?, print_all(printer, [pattern].into_iter().chain(escape))?);
    let pattern = match (symbol, escape) {
        ("~", _) => call::plain(printer, "similar_to_escape", parts)?,
        (_, Some(_)) => call::plain(printer, "like_escape", parts)?,
        (_, None) => parts.remove(0),
    };
    infix(printer, value, &format!("{}{symbol}", if negated { "!" } else { "" }), pattern)
}

/// Two or more items that read no column become an array, and the rest are compared one by one.
fn in_list(printer: &mut Printer, value: &Expr, items: &[Expr], negated: bool) -> Result<Term> {
    let (symbol, quantifier, shape) =
        if negated { ("<>", "ALL", Shape::And) } else { ("=", "ANY", Shape::Or) };
    let (value, mut fixed, mut varying) = (print(printer, value)?, Vec::new(), Vec::new());
    for item in items {
        let before = printer.level().read.len();
        let term = print(printer, item)?;
        if printer.level().read.len() == before { &mut fixed } else { &mut varying }.push(term);
    }
    let mut tests = Vec::new();
    match common_type("IN", &[&value].into_iter().chain(&fixed).map(|term| term.ty.base).collect::<Vec<_>>())
    {
        Ok(common) if fixed.len() > 1 && common.element().is_none() => {
            let elements =
                fixed.into_iter().map(|term| term.coerced(printer, common)).collect::<Result<Vec<_>>>()?;
            let array = Term::new(format!("ARRAY[{}]", list(&elements)), common.array()?, Shape::Closed);
            tests.push(against_array(printer, value.clone(), symbol, quantifier, array)?);
        }
        _ => varying = [fixed, varying].concat(),
    }
    for item in varying {
        tests.push(infix(printer, value.clone(), symbol, item)?);
    }
    tests
        .into_iter()
        .reduce(|earlier, later| connect(printer, &[earlier, later], shape))
        .map_or_else(unknown_form, Ok)
}

fn against_array(
    printer: &Printer,
    value: Term,
    symbol: &str,
    quantifier: &str,
    array: Term,
) -> Result<Term> {
    let resolved =
        resolve_operator(symbol, Some(value.ty.base), array.ty.base.element().unwrap_or(Type::Unknown))?;
    let value = call::argument(printer, value, &resolved, 0)?.within(printer, Shape::Loose, true);
    let array =
        array.coerced(printer, call::declared(&resolved, 1).array()?)?.within(printer, Shape::Loose, false);
    Ok(Term::operation(printer, format!("{value} {symbol} {quantifier} ({array})"), Type::Bool, Shape::Loose))
}

fn against_query(
    printer: &mut Printer,
    value: &Expr,
    symbol: &str,
    quantifier: &str,
    tree: &ast::Query,
) -> Result<Term> {
    let (value, (text, ty)) = (print(printer, value)?, subquery(printer, tree)?);
    let ([value, _], _) = operands(printer, value, symbol, Term::new(String::new(), ty, Shape::Column))?;
    let test =
        if (symbol, quantifier) == ("=", "ANY") { "IN".into() } else { format!("{symbol} {quantifier}") };
    // Unlike PostgreSQL's, this keeps an operand whole that would otherwise be read as part of the test.
    let value = if matches!(value.shape, Shape::Sum | Shape::Product) {
        value.text
    } else {
        value.within(printer, Shape::Loose, true)
    };
    Ok(Term::new(format!("({value} {test} ({text}))"), Type::Bool, Shape::Operator))
}
