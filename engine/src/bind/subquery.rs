//! Binds subqueries that stand in expressions.

use sqlparser::ast;

use super::scope::Field;
use super::{Binder, Projection, Query, Typed, operator, part, query, row, scalar};
use crate::error::{Result, SqlState};
use crate::expr::{Expr, Operation, Subquery, Test};
use crate::functions::{Comparison, Volatility};
use crate::parse::Place;

/// The subquery's value, under the name of its column.
pub fn scalar(binder: &mut Binder, tree: &ast::Query) -> Result<Field> {
    let place = Place::of_query(tree).back(1);
    let (query, Field { name, value: Typed { ty, .. }, .. }) = one_column(binder, tree, place)?;
    let expr = register(binder, query.into_projection(), Test::Scalar, Vec::new());
    Ok(Field::new(name, Typed { expr, ty, place }))
}

/// The values of its only row. Each is a field of the same subquery, which remembers its result.
pub fn columns(binder: &mut Binder, tree: &ast::Query) -> Result<Vec<Typed>> {
    let place = Place::of_query(tree).back(1);
    let Query { relation, fields } = bind(binder, tree, place)?;
    let Typed { expr, ty, place: _ } = row::of_fields(fields)?;
    let projection = Projection { relation, columns: vec![expr] };
    if projection.is_volatile() && !projection.outer_slots().is_empty() {
        return Err(
            binder.unsupported("assigning several columns from a volatile correlated subquery", place)
        );
    }
    let row = Typed::new(register(binder, projection, Test::Scalar, Vec::new()), ty);
    Ok(part::all_fields(binder, &row, place)?.into_iter().map(|field| field.value).collect())
}

/// `ARRAY(SELECT ...)`
pub fn array(binder: &mut Binder, tree: &ast::Query) -> Result<Typed> {
    let place = Place::of_query(tree).back(2);
    let (query, ty) = one_column(binder, tree, place).map(|(query, field)| (query, field.value.ty))?;
    let is_nested = ty.element().is_some();
    let ty = if is_nested { ty } else { ty.array().map_err(|error| binder.locate(error, place))? };
    Ok(Typed {
        expr: register(binder, query.into_projection(), Test::Array { is_nested }, Vec::new()),
        ty,
        place,
    })
}

fn one_column(binder: &mut Binder, tree: &ast::Query, place: Place) -> Result<(Query, Field)> {
    let query = bind(binder, tree, place)?;
    match query.fields.as_slice() {
        [field] => Ok(field.clone()).map(|field| (query, field)),
        _ => Err(binder.error(SqlState::SYNTAX_ERROR, "subquery must return only one column", place)),
    }
}

pub fn exists(binder: &mut Binder, tree: &ast::Query, negated: bool) -> Result<Typed> {
    let relation = bind(binder, tree, Place::of_query(tree).back(2))?.relation;
    let exists = register(binder, Projection { relation, columns: Vec::new() }, Test::Exists, Vec::new());
    Ok(Typed::boolean(exists.negated_if(negated)))
}

/// `(a, b) = (SELECT ...)`
pub fn row(
    binder: &mut Binder,
    left: &ast::Expr,
    symbol: &str,
    tree: &ast::Query,
    place: Place,
) -> Result<Typed> {
    let (comparison, left, projection) = compared(binder, left, symbol, tree, place)?;
    Ok(Typed::boolean(register(binder, projection, Test::Row(comparison), left)))
}

/// IN, ANY or ALL. A comparison holds for all rows if its negation holds for none.
pub fn quantified(
    binder: &mut Binder,
    left: &ast::Expr,
    symbol: &str,
    all: bool,
    tree: &ast::Query,
    place: Place,
) -> Result<Expr> {
    let (comparison, left, projection) = compared(binder, left, symbol, tree, place)?;
    let comparison = if all { comparison.negated() } else { comparison };
    Ok(register(binder, projection, Test::Any(comparison), left).negated_if(all))
}

fn bind(binder: &mut Binder, tree: &ast::Query, place: Place) -> Result<Query> {
    if let Some(clause) = binder.scope.current().clause.refuses_subqueries_as() {
        return Err(binder.error(
            SqlState::FEATURE_NOT_SUPPORTED,
            format!("cannot use subquery in {clause}"),
            place,
        ));
    }
    query::resolved(binder, tree)
}

fn compared(
    binder: &mut Binder,
    left: &ast::Expr,
    symbol: &str,
    tree: &ast::Query,
    place: Place,
) -> Result<(Comparison, Vec<Expr>, Projection)> {
    let Query { relation, fields } = bind(binder, tree, place)?;
    let is_one_row = matches!(&fields[..], [only] if only.value.ty.base.is_row());
    let left = if is_one_row { vec![scalar::bind(binder, left)?] } else { row::fields(binder, left)? };
    if left.len() != fields.len() {
        let amount = if left.len() < fields.len() { "many" } else { "few" };
        return Err(binder.error(
            SqlState::SYNTAX_ERROR,
            format!("subquery has too {amount} columns"),
            place,
        ));
    }
    let right = fields.into_iter().map(|field| field.value).collect();
    let (comparison, left, columns) = operator::align(binder, symbol, left, right, place)?;
    Ok((comparison, left, Projection { relation, columns }))
}

fn register(binder: &mut Binder, projection: Projection, test: Test, mut arguments: Vec<Expr>) -> Expr {
    let outer = projection.outer_slots();
    // One that reads no outer column runs once, whatever it calls.
    let volatile = !outer.is_empty() && projection.is_volatile();
    let volatility = if volatile { Volatility::Volatile } else { Volatility::Stable };
    arguments.extend(outer.into_iter().map(Expr::Slot));
    let subqueries = &mut binder.definitions.subqueries;
    subqueries.push(projection);
    Operation::Subquery(Subquery { id: subqueries.len() - 1, test, volatility }).of(arguments)
}
