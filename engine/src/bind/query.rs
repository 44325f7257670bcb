//! Binds whole queries: set operations, VALUES, and the ORDER BY and LIMIT that may follow any of them.

use sqlparser::ast::{self, SetExpr, SetQuantifier};

use super::locking::Locking;
use super::scope::{Field, Item};
use super::{Binder, Clause, Projection, Query, Relation, SetOperator, Typed, coerce, row, select, with};
use crate::error::{Error, Result, SqlState};
use crate::expr::Expr;
use crate::parse::Place;
use crate::table::Intent;

const UNEVEN_ROWS: &str = "VALUES lists must all be the same length";

/// The clauses that follow a query's body. Parentheses around the body do not part them from it.
#[derive(Clone, Copy, Default)]
pub struct Tail<'t> {
    pub order: &'t [ast::OrderByExpr],
    pub offset: Option<&'t ast::Expr>,
    pub count: Option<&'t ast::Expr>,
    pub fetch: Option<&'t ast::Fetch>,
    pub locks: &'t [ast::LockClause],
    /// What the locking clauses of an outer query ask of this one, which is in its FROM.
    pub inherited: Intent,
}

impl<'t> Tail<'t> {
    pub fn is_empty(&self) -> bool {
        self.first_clause().is_none()
    }

    pub fn first_clause(&self) -> Option<&'static str> {
        let clauses = [
            ("ORDER BY", !self.order.is_empty()),
            ("OFFSET", self.offset.is_some()),
            ("LIMIT", self.count.is_some() || self.fetch.is_some()),
            ("FOR UPDATE/SHARE", !self.locks.is_empty()),
        ];
        clauses.into_iter().find_map(|(name, is_there)| is_there.then_some(name))
    }

    /// Adds the clauses of `tree` to those from outside its parentheses.
    pub fn including(mut self, binder: &Binder, tree: &'t ast::Query) -> Result<Self> {
        let ast::Query {
            with: _,
            body: _,
            order_by,
            limit_clause,
            fetch,
            locks,
            for_clause,
            settings,
            format_clause,
            pipe_operators,
        } = tree;
        let foreign = || binder.syntax_error(Place::of_query(tree));
        let repeated = |clause| Error::syntax(format!("multiple {clause} clauses not allowed"));
        if !locks.is_empty() && !self.locks.is_empty() {
            return Err(Error::unsupported("locking clauses both inside and outside parentheses"));
        } else if for_clause.is_some()
            || settings.is_some()
            || format_clause.is_some()
            || !pipe_operators.is_empty()
        {
            return Err(foreign());
        }
        match order_by {
            None => {}
            Some(_) if !self.order.is_empty() => return Err(repeated("ORDER BY")),
            Some(ast::OrderBy { kind: ast::OrderByKind::Expressions(order), interpolate: None }) => {
                self.order = order
            }
            Some(_) => return Err(foreign()),
        }
        let (count, offset) = match limit_clause {
            None => (None, None),
            Some(ast::LimitClause::LimitOffset { limit, offset, limit_by }) if limit_by.is_empty() => {
                (limit.as_ref(), offset.as_ref().map(|ast::Offset { value, rows: _ }| value))
            }
            Some(_) => return Err(Error::syntax("LIMIT #,# syntax is not supported")),
        };
        if self.offset.and(offset).is_some() {
            return Err(repeated("OFFSET"));
        }
        let limits = [self.count.is_some(), self.fetch.is_some(), count.is_some(), fetch.is_some()];
        if limits.into_iter().filter(|given| *given).count() > 1 {
            return Err(repeated("LIMIT"));
        }
        Ok(Self {
            offset: self.offset.or(offset),
            count: self.count.or(count),
            fetch: self.fetch.or(fetch.as_ref()),
            locks: if locks.is_empty() { self.locks } else { locks },
            ..self
        })
    }
}

/// Binds a query, leaving columns of unknown type for the caller to settle.
pub fn bind(binder: &mut Binder, tree: &ast::Query) -> Result<Query> {
    with_tail(binder, tree, Tail::default())
}

/// Binds a query, making text of columns that have no other type.
pub fn resolved(binder: &mut Binder, tree: &ast::Query) -> Result<Query> {
    inheriting(binder, tree, Intent::default())
}

/// The same, for a subquery in FROM whose rows an outer query may lock.
pub fn inheriting(binder: &mut Binder, tree: &ast::Query, inherited: Intent) -> Result<Query> {
    let mut query = with_tail(binder, tree, Tail { inherited, ..Tail::default() })?;
    coerce::resolve_fields(binder, &mut query.fields)?;
    Ok(query)
}

fn with_tail<'t>(binder: &mut Binder, tree: &'t ast::Query, outer: Tail<'t>) -> Result<Query> {
    let tail = outer.including(binder, tree)?;
    let Some(with) = &tree.with else { return body(binder, &tree.body, tail) };
    binder.nested(|binder| {
        let ids = with::bind(binder, with)?;
        let query = body(binder, &tree.body, tail)?;
        Ok(Query { relation: query.relation.owning(ids), ..query })
    })
}

/// Gives the first columns the names that an alias lists.
pub fn rename(binder: &Binder, fields: &mut [Field], alias: &ast::TableAlias, kind: &str) -> Result<()> {
    let ast::TableAlias { explicit: _, name, columns, at } = alias;
    if columns.len() > fields.len() {
        let (name, available, specified) = (&name.value, fields.len(), columns.len());
        let message =
            format!("{kind} \"{name}\" has {available} columns available but {specified} columns specified");
        return Err(Error::new(SqlState::INVALID_COLUMN_REFERENCE, message));
    } else if let Some(at) = at {
        return Err(binder.syntax_error(Place::from(at.span).back(1)));
    }
    for (field, ast::TableAliasColumnDef { name, data_type }) in fields.iter_mut().zip(columns) {
        // A function that is given types has taken these names already.
        if data_type.is_some() && (field.name != name.value || field.origin.is_some()) {
            return Err(binder.syntax_error(name.span.into()));
        }
        field.name = binder.checked_name(name)?.into();
    }
    Ok(())
}

pub fn body<'t>(binder: &mut Binder, body: &'t SetExpr, tail: Tail<'t>) -> Result<Query> {
    match body {
        SetExpr::Query(inner) => with_tail(binder, inner, tail),
        SetExpr::Select(select) => binder.nested(|binder| select::bind(binder, select, tail)),
        SetExpr::Values(tree) => binder.nested(|binder| {
            Locking::new(Tail { inherited: Intent::default(), ..tail })?
                .refuse("cannot be applied to VALUES")?;
            let query = values(binder, tree)?;
            finish(binder, query, tail, Some("*VALUES*"))
        }),
        SetExpr::SetOperation { left, op, set_quantifier, right } => binder.nested(|binder| {
            Locking::new(tail)?.refuse("is not allowed with UNION/INTERSECT/EXCEPT")?;
            let query = set_operation(binder, left, op, set_quantifier, right)?;
            finish(binder, query, tail, None)
        }),
        SetExpr::Table(_) => Err(Error::unsupported("TABLE in this position")),
        SetExpr::Merge(_) => Err(Error::unsupported("MERGE within a query")),
        SetExpr::Insert(_) | SetExpr::Update(_) | SetExpr::Delete(_) => Err(Error::new(
            SqlState::FEATURE_NOT_SUPPORTED,
            "WITH clause containing a data-modifying statement must be at the top level",
        )),
    }
}

/// Sorts and limits a query that is not a SELECT. Without a `name`, only its own columns can be sorted by.
fn finish(binder: &mut Binder, query: Query, tail: Tail, name: Option<&str>) -> Result<Query> {
    if tail.is_empty() {
        return Ok(query);
    }
    let item = Item { name: name.map(Into::into), fields: query.fields.clone(), ..Item::default() };
    binder.scope.current().items = vec![item];
    select::sort_result(binder, query, tail, name.is_some())
}

/// The rows of VALUES, which all have one length.
pub fn value_rows<'t>(binder: &Binder, tree: &'t ast::Values) -> Result<Vec<&'t [ast::Expr]>> {
    let ast::Values { explicit_row, value_keyword, rows } = tree;
    let checked = rows.iter().map(|row| match row.content.first() {
        Some(_) if *explicit_row || *value_keyword => {
            Err(binder.syntax_error(Place::from(row.opening_token.0.span).back(1)))
        }
        None => Err(binder.syntax_error(row.closing_token.0.span.into())),
        Some(first) if row.content.len() != rows[0].content.len() => {
            Err(binder.error(SqlState::SYNTAX_ERROR, UNEVEN_ROWS, Place::of(first)))
        }
        Some(_) => Ok(row.content.as_slice()),
    });
    checked.collect()
}

fn values(binder: &mut Binder, tree: &ast::Values) -> Result<Query> {
    let trees = value_rows(binder, tree)?;
    let mut columns: Vec<Vec<Typed>> = Vec::new();
    binder.scope.current().clause = Clause::Values;
    for (number, row) in trees.iter().enumerate() {
        let values = row::spread(binder, row.iter())?;
        if number == 0 {
            columns.resize(values.len(), Vec::new());
        } else if values.len() != columns.len() {
            return Err(binder.error(SqlState::SYNTAX_ERROR, UNEVEN_ROWS, Place::of(&row[0])));
        }
        columns.iter_mut().zip(values).for_each(|(column, value)| column.push(value));
    }
    let (mut rows, mut slots, mut fields) = (vec![Vec::new(); trees.len()], Vec::new(), Vec::new());
    for (column, number) in columns.into_iter().zip(1..) {
        let (name, place) = (format!("column{number}"), column[0].place);
        let (column, ty) = coerce::unify(binder, "VALUES", column)?;
        rows.iter_mut().zip(column).for_each(|(row, value)| row.push(value));
        let slot = binder.add_slot("*VALUES*", &name);
        slots.push(slot);
        fields.push(Field::new(name, Typed { expr: Expr::Slot(slot), ty, place }));
    }
    Ok(Query { relation: Relation::Values { rows, slots }, fields })
}

pub fn check_widths(binder: &Binder, operator: &str, left: &Query, right: &Query) -> Result<()> {
    if left.fields.len() != right.fields.len() {
        let place = right.fields.first().map_or_else(Place::default, |field| field.value.place);
        let message = format!("each {operator} query must have the same number of columns");
        return Err(binder.error(SqlState::SYNTAX_ERROR, message, place));
    }
    Ok(())
}

fn set_operation(
    binder: &mut Binder,
    left: &SetExpr,
    operator: &ast::SetOperator,
    quantifier: &SetQuantifier,
    right: &SetExpr,
) -> Result<Query> {
    let (name, operator) = match operator {
        ast::SetOperator::Union => ("UNION", SetOperator::Union),
        ast::SetOperator::Intersect => ("INTERSECT", SetOperator::Intersect),
        ast::SetOperator::Except | ast::SetOperator::Minus => ("EXCEPT", SetOperator::Except),
    };
    let all = match quantifier {
        SetQuantifier::All => true,
        SetQuantifier::Distinct | SetQuantifier::None => false,
        _ => return Err(Error::syntax("syntax error at or near \"by\"")),
    };
    let (left, right) = (body(binder, left, Tail::default())?, body(binder, right, Tail::default())?);
    check_widths(binder, name, &left, &right)?;
    let mut inputs =
        [left.relation, right.relation].map(|relation| Projection { relation, columns: Vec::new() });
    let (mut slots, mut fields) = (Vec::new(), Vec::new());
    for (left, right) in left.fields.into_iter().zip(right.fields) {
        let place = left.value.place;
        let (columns, ty) = coerce::unify(binder, name, vec![left.value, right.value])?;
        if operator != SetOperator::Union || !all {
            ty.base.require_comparable(false).map_err(|error| binder.locate(error, place))?;
        }
        inputs.iter_mut().zip(columns).for_each(|(input, column)| input.columns.push(column));
        let slot = binder.add_slot("", &left.name);
        slots.push(slot);
        fields.push(Field::new(left.name, Typed { expr: Expr::Slot(slot), ty, place }));
    }
    let [left, right] = inputs;
    let mut inputs = match left.relation {
        // A chain of unions is one union, however long it is.
        Relation::Combine { operator: SetOperator::Union, all: left_all, inputs, slots }
            if operator == SetOperator::Union
                && (left_all || !all)
                && left.columns.iter().map(Expr::as_slot).eq(slots.iter().copied().map(Some)) =>
        {
            inputs
        }
        relation => {
            binder.count_relation()?;
            vec![Projection { relation, columns: left.columns }]
        }
    };
    inputs.push(right);
    Ok(Query { relation: Relation::Combine { operator, all, inputs, slots }, fields })
}
