//! Binds operators and predicates: arithmetic, logic, comparisons of values and of rows, IS, BETWEEN, IN, LIKE.

use sqlparser::ast::{self, BinaryOperator, InTarget, UnaryOperator};

use super::scalar::{self, sharing, unparenthesized};
use super::{Binder, Typed, array, call, coerce, row, subquery};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Compound, Expr, Operation};
use crate::functions::{Comparison, Resolved, common_type, resolve_operator};
use crate::parse::Place;
use crate::types::Type;

pub fn bind(binder: &mut Binder, tree: &ast::Expr) -> Result<Typed> {
    use ast::Expr as Form;
    let condition = match tree {
        Form::BinaryOp { left: _, op: op @ (BinaryOperator::And | BinaryOperator::Or), right: _ } => {
            connective(binder, tree, op)
        }
        Form::BinaryOp { left, op, right } => return binary(binder, left, op, right),
        Form::UnaryOp { op: UnaryOperator::Not, expr } => {
            scalar::boolean(binder, expr, "NOT").map(|operand| operand.negated_if(true))
        }
        Form::UnaryOp { op, expr } => return prefix(binder, op, expr, Place::of(tree)),
        Form::IsNull(operand) => is_null(binder, operand, false),
        Form::IsNotNull(operand) => is_null(binder, operand, true),
        Form::IsTrue(operand) => is(binder, operand, Some(true), "IS TRUE"),
        Form::IsNotTrue(operand) => is(binder, operand, Some(true), "IS NOT TRUE"),
        Form::IsFalse(operand) => is(binder, operand, Some(false), "IS FALSE"),
        Form::IsNotFalse(operand) => is(binder, operand, Some(false), "IS NOT FALSE"),
        Form::IsUnknown(operand) => is(binder, operand, None, "IS UNKNOWN"),
        Form::IsNotUnknown(operand) => is(binder, operand, None, "IS NOT UNKNOWN"),
        Form::IsDistinctFrom(left, right) => is_distinct(binder, left, right, false),
        Form::IsNotDistinctFrom(left, right) => is_distinct(binder, left, right, true),
        Form::Between { expr, negated, low, high } => between(binder, expr, *negated, low, high),
        Form::In { expr, target: InTarget::List(list), negated, global: false } => {
            in_list(binder, expr, list, *negated)
        }
        Form::In { expr, target: InTarget::Subquery(query), negated, global: false } => {
            let place = Place::of_query(query).back(2 + usize::from(*negated));
            subquery::quantified(binder, expr, "=", false, query, place).map(|any| any.negated_if(*negated))
        }
        Form::AnyOp { left, compare_op, right, is_some: _ } => {
            quantified(binder, left, compare_op, false, right)
        }
        Form::AllOp { left, compare_op, right } => quantified(binder, left, compare_op, true, right),

        Form::Like { negated, any: false, expr, pattern, escape_char } => {
            matches_pattern(binder, "~~", *negated, expr, pattern, escape_char.as_deref())
        }
        Form::ILike { negated, any: false, expr, pattern, escape_char } => {
            matches_pattern(binder, "~~*", *negated, expr, pattern, escape_char.as_deref())
        }
        Form::SimilarTo { negated, expr, pattern, escape_char } => {
            matches_pattern(binder, "~", *negated, expr, pattern, escape_char.as_deref())
        }
        _ => Err(binder.syntax_error(Place::of(tree))),
    };
    condition.map(Typed::boolean)
}

fn connective(binder: &mut Binder, chain: &ast::Expr, operator: &BinaryOperator) -> Result<Expr> {
    let (name, operation) =
        if *operator == BinaryOperator::And { ("AND", Operation::And) } else { ("OR", Operation::Or) };
    let (mut pending, mut terms) = (vec![chain], Vec::new());
    while let Some(tree) = pending.pop() {
        match unparenthesized(tree) {
            ast::Expr::BinaryOp { left, op, right } if op == operator => pending.extend([&**right, &**left]),
            term => terms.push(scalar::boolean(binder, term, name)?),
        }
    }
    Ok(operation.of(terms))
}

pub fn symbol(operator: &BinaryOperator) -> String {
    match operator {
        BinaryOperator::PGCustomBinaryOperator(parts) => match parts.as_slice() {
            [schema, symbol] if schema == "pg_catalog" => symbol.clone(),
            _ => parts.join("."),
        },
        other => other.to_string(),
    }
}

fn binary(
    binder: &mut Binder,
    left: &ast::Expr,
    operator: &BinaryOperator,
    right: &ast::Expr,
) -> Result<Typed> {
    let (symbol, place) = (symbol(operator), Place::before(right));
    match (row::is_written_out(left), row::is_written_out(right), unparenthesized(right)) {
        (true, true, _) => {
            let (left, right) = (row::fields(binder, left)?, row::fields(binder, right)?);
            match operator {
                BinaryOperator::Overlaps if left.len() != 2 || right.len() != 2 => Err(binder.error(
                    SqlState::SYNTAX_ERROR,
                    "wrong number of parameters in OVERLAPS expression",
                    place,
                )),
                BinaryOperator::Overlaps => call::by_name(binder, "overlaps", [left, right].concat(), place),
                _ => compare_rows(binder, &symbol, left, right, place).map(Typed::boolean),
            }
        }
        (true, false, ast::Expr::Subquery(query)) => subquery::row(binder, left, &symbol, query, place),
        _ => {
            let (left, right) = (scalar::bind(binder, left)?, scalar::bind(binder, right)?);
            infix(binder, &symbol, left, right, place)
        }
    }
}

pub fn infix(binder: &mut Binder, symbol: &str, left: Typed, right: Typed, place: Place) -> Result<Typed> {
    let resolved = resolve_operator(symbol, Some(left.ty.base), right.ty.base);
    let resolved = resolved.map_err(|error| binder.locate(error, place))?;
    apply(binder, &resolved, vec![left, right])
}

fn prefix(binder: &mut Binder, operator: &UnaryOperator, operand: &ast::Expr, place: Place) -> Result<Typed> {
    let operand = scalar::bind(binder, operand)?;
    let resolved = resolve_operator(&operator.to_string(), None, operand.ty.base);
    let resolved = resolved.map_err(|error| binder.locate(error, place))?;
    apply(binder, &resolved, vec![operand])
}

fn apply(binder: &mut Binder, resolved: &Resolved, operands: Vec<Typed>) -> Result<Typed> {
    let function = resolved.function;
    let operation = function.comparison.map_or(Operation::Call(function), Operation::Compare);
    Ok(Typed::new(operation.of(call::converted(binder, resolved, operands)?), resolved.result))
}

/// Resolves a comparison between two types. Returns the types to convert its operands to.
fn comparison(
    binder: &Binder,
    symbol: &str,
    left: Type,
    right: Type,
    place: Place,
) -> Result<(Comparison, [Type; 2])> {
    let resolved =
        resolve_operator(symbol, Some(left), right).map_err(|error| binder.locate(error, place))?;
    match (resolved.function.comparison, resolved.arguments.as_slice()) {
        (Some(comparison), &[left, right]) => Ok((comparison, [left, right])),
        _ if resolved.result != Type::Bool => {
            let message =
                format!("row comparison operator must yield type boolean, not type {}", resolved.result);
            Err(binder.error(SqlState::DATATYPE_MISMATCH, message, place))
        }
        _ => Err(binder.unsupported(&format!("operator {symbol} on a row or a subquery"), place)),
    }
}

/// Converts two rows, pair by pair, so that they can be compared.
pub fn align(
    binder: &mut Binder,
    symbol: &str,
    left: Vec<Typed>,
    right: Vec<Typed>,
    place: Place,
) -> Result<(Comparison, Vec<Expr>, Vec<Expr>)> {
    if left.len() != right.len() {
        return Err(binder.error(
            SqlState::SYNTAX_ERROR,
            "unequal number of entries in row expressions",
            place,
        ));
    }
    let (mut found, mut lefts, mut rights) = (None, Vec::new(), Vec::new());
    for (left, right) in left.into_iter().zip(right) {
        let (comparison, [left_type, right_type]) =
            comparison(binder, symbol, left.ty.base, right.ty.base, place)?;
        found = Some(comparison);
        lefts.push(coerce::implicit(binder, left, left_type)?);
        rights.push(coerce::implicit(binder, right, right_type)?);
    }
    let empty = || binder.error(SqlState::FEATURE_NOT_SUPPORTED, "cannot compare rows of zero length", place);
    Ok((found.ok_or_else(empty)?, lefts, rights))
}

/// Applies `operation` to each pair.
fn pairwise(operation: &Operation, left: Vec<Expr>, right: Vec<Expr>) -> Vec<Expr> {
    left.into_iter().zip(right).map(|(left, right)| operation.clone().of([left, right])).collect()
}

fn compare_rows(
    binder: &mut Binder,
    symbol: &str,
    left: Vec<Typed>,
    right: Vec<Typed>,
    place: Place,
) -> Result<Expr> {
    let (comparison, mut left, right) = align(binder, symbol, left, right, place)?;
    let compare = Operation::Compare(comparison);
    if comparison == Comparison::Equal {
        // Taken apart, each pair can use an index.
        return Ok(Operation::And.of(pairwise(&compare, left, right)));
    }
    left.extend(right);
    Ok(compare.of(left))
}

fn is_null(binder: &mut Binder, operand: &ast::Expr, negated: bool) -> Result<Expr> {
    let mut fields = row::fields(binder, operand)?;
    if !row::is_written_out(operand) && fields[0].ty.base.is_row() {
        return Ok(Compound::RowIsNull(!negated).of([fields.remove(0).expr]));
    }
    let tests = fields.into_iter().map(|field| Operation::Is(None).of([field.expr]).negated_if(negated));
    Ok(Operation::And.of(tests.collect::<Vec<_>>()))
}

fn is(binder: &mut Binder, operand: &ast::Expr, truth: Option<bool>, construct: &str) -> Result<Expr> {
    let operand = scalar::boolean(binder, operand, construct)?;
    Ok(Operation::Is(truth).of([operand]).negated_if(construct.starts_with("IS NOT")))
}

fn is_distinct(binder: &mut Binder, left: &ast::Expr, right: &ast::Expr, negated: bool) -> Result<Expr> {
    let place = Place::before(right).back(2 + usize::from(negated));
    let bind = match row::is_written_out(left) && row::is_written_out(right) {
        true => row::fields,
        false => |binder: &mut Binder, tree: &ast::Expr| scalar::bind_all(binder, [tree]),
    };
    let (left, right) = (bind(binder, left)?, bind(binder, right)?);
    // Any value can be tested against NULL, even one that has no `=`.
    if let ([value], [null]) = (&left[..], &right[..])
        && (&null.expr, null.ty.base) == (&Expr::NULL, Type::Unknown)
        && value.ty.base != Type::Unknown
    {
        return Ok(Operation::Is(None).of([value.expr.clone()]).negated_if(!negated));
    }
    let (_, left, right) = align(binder, "=", left, right, place)?;
    Ok(Operation::Or.of(pairwise(&Operation::IsDistinct, left, right)).negated_if(negated))
}

fn between(
    binder: &mut Binder,
    operand: &ast::Expr,
    negated: bool,
    low: &ast::Expr,
    high: &ast::Expr,
) -> Result<Expr> {
    let place = Place::before(low).back(usize::from(negated));
    let (low, symmetric) = match low {
        ast::Expr::Prefixed { prefix, value } => (&**value, prefix.value == "symmetric"),
        low => (low, false),
    };
    let (above, below, connective) =
        if negated { ("<", ">", Operation::Or) } else { (">=", "<=", Operation::And) };
    let operand = scalar::bind(binder, operand)?;
    let result = sharing(operand, |operand| {
        let within = |binder: &mut Binder, low: Typed, high: Typed| {
            let low = infix(binder, above, operand.clone(), low, place)?.expr;
            Ok::<_, Error>(
                connective.clone().of([low, infix(binder, below, operand.clone(), high, place)?.expr]),
            )
        };
        let (low, high) = (scalar::bind(binder, low)?, scalar::bind(binder, high)?);
        if !symmetric {
            return within(binder, low, high).map(Typed::boolean);
        }
        let (low_again, high_again) = (binder.copy(&low)?, binder.copy(&high)?);
        let both_ways = [within(binder, low, high)?, within(binder, high_again, low_again)?];
        Ok(Typed::boolean(if negated { Operation::And.of(both_ways) } else { Operation::Or.of(both_ways) }))
    });
    Ok(result?.expr)
}

fn in_list(binder: &mut Binder, operand: &ast::Expr, list: &[ast::Expr], negated: bool) -> Result<Expr> {
    let place =
        list.first().map_or_else(Place::default, |first| Place::before(first).back(1 + usize::from(negated)));
    let mut alternatives = Vec::new();
    if row::is_written_out(operand) && list.iter().all(row::is_written_out) {
        let operand = row::fields(binder, operand)?;
        for item in list {
            let left = operand.iter().map(|field| binder.copy(field)).collect::<Result<_>>()?;
            let right = row::fields(binder, item)?;
            alternatives.push(compare_rows(binder, "=", left, right, place)?);
        }
        return Ok(Operation::Or.of(alternatives).negated_if(negated));
    }
    let operand = scalar::bind(binder, operand)?;
    let result = sharing(operand, |operand| {
        // As in PostgreSQL, the items that read no column take one type if they can, and the rest are compared
        // one by one.
        let items = scalar::bind_all(binder, list)?.into_iter();
        let (mut singles, fixed): (Vec<Typed>, Vec<Typed>) =
            items.partition(|item| item.expr.slots().any(|slot| binder.scope.is_local(slot)));
        let types: Vec<Type> = [operand].into_iter().chain(&fixed).map(|value| value.ty.base).collect();
        match common_type("IN", &types) {
            Ok(common) if fixed.len() > 1 && !common.is_row() => {
                let (_, [left_type, right_type]) = comparison(binder, "=", operand.ty.base, common, place)?;
                let mut arguments = vec![coerce::implicit(binder, operand.clone(), left_type)?];
                for item in fixed {
                    let item = Typed::new(coerce::implicit(binder, item, common)?, common);
                    arguments.push(coerce::implicit(binder, item, right_type)?);
                }
                alternatives.push(Operation::In { sorted: false }.of(arguments));
            }
            _ => singles.extend(fixed),
        }
        for item in singles {
            let equal = infix(binder, if negated { "<>" } else { "=" }, operand.clone(), item, place)?;
            alternatives.push(equal.expr.negated_if(negated));
        }
        Ok(Typed::boolean(Operation::Or.of(alternatives).negated_if(negated)))
    });
    Ok(result?.expr)
}

fn quantified(
    binder: &mut Binder,
    left: &ast::Expr,
    operator: &BinaryOperator,
    all: bool,
    right: &ast::Expr,
) -> Result<Expr> {
    let place = Place::before(right).back(1);
    let symbol = symbol(operator);
    let array = match unparenthesized(right) {
        ast::Expr::Subquery(query) if matches!(&*symbol, "=" | "<>" | "<" | "<=" | ">" | ">=") => {
            return subquery::quantified(binder, left, &symbol, all, query, place);
        }
        ast::Expr::Subquery(query) => subquery::array(binder, query)?,
        _ => scalar::bind(binder, right)?,
    };
    let left = scalar::bind(binder, left)?;
    array::quantified(binder, left, &symbol, all, array, place.back(1))
}

fn matches_pattern(
    binder: &mut Binder,
    symbol: &str,
    negated: bool,
    text: &ast::Expr,
    pattern: &ast::Expr,
    escape: Option<&ast::Expr>,
) -> Result<Expr> {
    let is_similar = symbol == "~";
    let place = Place::before(pattern).back(usize::from(negated) + usize::from(is_similar));
    let text = scalar::bind(binder, text)?;
    let mut arguments = scalar::bind_all(binder, [pattern].into_iter().chain(escape))?;
    let pattern = match escape {
        _ if is_similar => call::by_name(binder, "similar_to_escape", arguments, place)?,
        Some(_) => call::by_name(binder, "like_escape", arguments, place)?,
        None => arguments.remove(0),
    };
    Ok(infix(binder, &format!("{}{symbol}", if negated { "!" } else { "" }), text, pattern, place)?.expr)
}
