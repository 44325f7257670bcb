//! Binds the values that INSERT and UPDATE assign to columns.

use std::borrow::Cow;

use sqlparser::ast::{self, SetExpr};

use super::query::{self, Tail};
use super::scope::Field;
use super::{Binder, Clause, Query, Relation, Typed, coerce, part, row, scalar, subquery};
use crate::catalog::Column;
use crate::error::{Error, Result, SqlState};
use crate::expr::Expr;
use crate::functions::Coercion;
use crate::parse::Place;

pub fn assignment(binder: &mut Binder, tree: &ast::Expr, column: &Column, clause: Clause) -> Result<Expr> {
    if matches!(clause, Clause::Values | Clause::UpdateSet)
        && let ast::Expr::Identifier(ast::Ident { value, quote_style: None, span: _ }) =
            scalar::unparenthesized(tree)
        && value == "default"
    {
        return binder.default(column);
    }
    let value = scalar::in_clause(binder, tree, clause)?;
    assign(binder, value, column, if clause == Clause::Default { "default expression" } else { "expression" })
}

/// Binds `SET a[1] = b`, if that is what this is. `earlier` is what other such assignments have made of the column.
pub fn partial_assignment(
    binder: &mut Binder,
    tree: &ast::Expr,
    column: &Column,
    earlier: Option<&Expr>,
) -> Result<Option<Expr>> {
    let ast::Expr::BinaryOp { left, op: ast::BinaryOperator::Assignment, right } = tree else {
        return Ok(None);
    };
    let path = match &**left {
        ast::Expr::CompoundFieldAccess { root: _, access_chain } => access_chain.clone(),
        ast::Expr::CompoundIdentifier(names) => {
            names[1..].iter().map(|name| ast::AccessExpr::Dot(ast::Expr::Identifier(name.clone()))).collect()
        }
        other => return Err(binder.syntax_error(Place::of(other))),
    };
    let entered = binder.definitions.entered.as_ref();
    let stored =
        entered.and_then(|entered| Some(Expr::Slot(entered.slot(entered.table.position_of(column.id)?))));
    let whole = Typed::new(earlier.cloned().or(stored).unwrap_or(Expr::NULL), column.data_type);
    let value = Typed { place: Place::of(left), ..scalar::in_clause(binder, right, Clause::UpdateSet)? };
    let changed = part::assigned(binder, whole, &path, value, &column.name)?;
    assign(binder, Typed::new(changed, column.data_type.base), column, "expression").map(Some)
}

/// Binds `SET (a, b) = ...`, from a row that is written out or from a subquery.
pub fn row_assignment(binder: &mut Binder, tree: &ast::Expr, columns: &[&Column]) -> Result<Vec<Expr>> {
    binder.scope.current().clause = Clause::UpdateSet;
    let values = match (scalar::unparenthesized(tree), row::parts(tree)) {
        (ast::Expr::Subquery(query), _) => subquery::columns(binder, query)?,
        (_, Some(parts))
            if parts.len() == columns.len()
                && !parts.iter().any(|part| matches!(part, ast::Expr::QualifiedWildcard(..))) =>
        {
            let bind =
                |(part, column): (&ast::Expr, &&Column)| assignment(binder, part, column, Clause::UpdateSet);
            return parts.into_iter().zip(columns).map(bind).collect();
        }
        (_, Some(_)) => row::fields(binder, tree)?,
        (_, None) => {
            let message = "source for a multiple-column UPDATE item must be a sub-SELECT or ROW() expression";
            return Err(binder.error(SqlState::FEATURE_NOT_SUPPORTED, message, Place::of(tree)));
        }
    };
    if values.len() != columns.len() {
        return Err(binder.error(
            SqlState::SYNTAX_ERROR,
            "number of columns does not match number of values",
            Place::of(tree),
        ));
    }
    values
        .into_iter()
        .zip(columns)
        .map(|(value, column)| assign(binder, value, column, "expression"))
        .collect()
}

fn assign(binder: &mut Binder, value: Typed, column: &Column, what: &str) -> Result<Expr> {
    coerce::convert(binder, value, column.data_type, Coercion::Assignment, |_, source| {
        let (name, target) = (&column.name, column.data_type.base);
        let message = format!("column \"{name}\" is of type {target} but {what} is of type {source}");
        Error::new(SqlState::DATATYPE_MISMATCH, message)
            .with_hint("You will need to rewrite or cast the expression.")
    })
}

/// A column that INSERT fills, with the path to the part of it that one value is for.
pub type Inserted<'a> = (&'a Column, &'a [ast::AccessExpr]);

/// Values for parts of one column come out as one, in the place of the first.
pub fn inserted_rows<'a>(
    binder: &mut Binder,
    source: &ast::Query,
    targets: &[Inserted<'a>],
    named: &[usize],
) -> Result<Query> {
    binder.scope.current().clause = Clause::UpdateSet;
    let stand_in = |(column, path): &Inserted<'a>| match path {
        [] => Ok(Cow::Borrowed(*column)),
        _ => part::type_at(binder, column.data_type, path)
            .map(|ty| Cow::Owned(Column::new(column.id, column.name.clone(), ty))),
    };
    let stand_ins = targets.iter().map(stand_in).collect::<Result<Vec<_>>>()?;
    let query =
        converted_rows(binder, source, &stand_ins.iter().map(AsRef::as_ref).collect::<Vec<_>>(), named)?;
    let (mut fields, mut assembled) = (Vec::<Field>::new(), Vec::<(usize, &Column)>::new());
    for (field, (column, path)) in query.fields.into_iter().zip(targets) {
        if path.is_empty() {
            fields.push(field);
            continue;
        }
        let earlier = assembled.iter().find(|(_, earlier)| earlier.id == column.id).map(|(index, _)| *index);
        let index = earlier.unwrap_or_else(|| {
            assembled.push((fields.len(), column));
            fields.push(Field::new(&column.name, Typed::new(Expr::NULL, column.data_type)));
            fields.len() - 1
        });
        binder.count_relation()?;
        let whole = part::assigned(binder, fields[index].value.take(), path, field.value, &column.name)?;
        fields[index].value = Typed::new(whole, column.data_type);
    }
    for (index, column) in assembled {
        let whole = Typed::new(fields[index].value.take().expr, column.data_type.base);
        fields[index].value = Typed::new(assign(binder, whole, column, "expression")?, column.data_type);
    }
    Ok(Query { relation: query.relation, fields })
}

fn converted_rows(
    binder: &mut Binder,
    source: &ast::Query,
    targets: &[&Column],
    named: &[usize],
) -> Result<Query> {
    // In a bare VALUES, each expression is converted on its own, and may be DEFAULT.
    if let (None, SetExpr::Values(values)) = (&source.with, &*source.body)
        && Tail::default().including(binder, source)?.is_empty()
    {
        return binder.nested(|binder| inserted_values(binder, values, targets, named));
    }
    let mut query = query::bind(binder, source)?;
    check_count(binder, query.fields.iter().map(|field| field.value.place).collect(), targets, named)?;
    for (field, column) in query.fields.iter_mut().zip(targets) {
        field.value = Typed::new(assign(binder, field.value.take(), column, "expression")?, column.data_type);
    }
    Ok(query)
}

fn inserted_values(
    binder: &mut Binder,
    values: &ast::Values,
    targets: &[&Column],
    named: &[usize],
) -> Result<Query> {
    let trees = query::value_rows(binder, values)?;
    check_count(binder, trees[0].iter().map(Place::of).collect(), targets, named)?;
    let targets = &targets[..trees[0].len()];
    let mut bind_row = |row: &&[ast::Expr]| -> Result<Vec<Expr>> {
        row.iter()
            .zip(targets)
            .map(|(tree, column)| assignment(binder, tree, column, Clause::Values))
            .collect()
    };
    let mut rows = trees.iter().map(&mut bind_row).collect::<Result<Vec<_>>>()?;
    let (relation, columns) = if rows.len() == 1 {
        (Relation::single_row(), rows.remove(0))
    } else {
        let slots: Vec<_> = targets.iter().map(|column| binder.add_slot("*VALUES*", &column.name)).collect();
        let columns = slots.iter().copied().map(Expr::Slot).collect();
        (Relation::Values { rows, slots }, columns)
    };
    let field =
        |(value, column): (Expr, &&Column)| Field::new(&column.name, Typed::new(value, column.data_type));
    Ok(Query { relation, fields: columns.into_iter().zip(targets).map(field).collect() })
}

fn check_count(binder: &Binder, values: Vec<Place>, targets: &[&Column], named: &[usize]) -> Result<()> {
    match (values.get(targets.len()), named.get(values.len())) {
        (Some(extra), _) => Err(binder.error(
            SqlState::SYNTAX_ERROR,
            "INSERT has more expressions than target columns",
            *extra,
        )),
        (_, Some(extra)) => Err(Error::syntax("INSERT has more target columns than expressions").at(*extra)),
        (None, None) => Ok(()),
    }
}
