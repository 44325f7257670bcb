//! SEARCH and CYCLE, which add columns to a recursive query that say how each row was reached.
//!
//! Each added column is computed from the row's own columns and, after the first round, from the same column of
//! the work table's row that it came of.

use sqlparser::ast;

use super::scope::Field;
use super::{Binder, Query, Relation, Typed, array, call, coerce, operator, part, row, scalar};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Compound, Expr, Operation};
use crate::parse::{Place, Traversal, TraversalKind};
use crate::types::{Type, Value};

/// Adds the columns to the initial term.
pub fn begin(binder: &mut Binder, clauses: &[Traversal], initial: &mut Query) -> Result<()> {
    let own = initial.fields.clone();
    for clause in clauses {
        let key = key(binder, clause, &own, &own)?;
        let values = match clause.kind {
            TraversalKind::Breadth => {
                vec![level(Typed::new(Expr::Constant(Value::Int(0)), Type::Int8), key)?]
            }
            TraversalKind::Depth => vec![path(key)?],
            TraversalKind::Cycle => vec![marks(binder, clause)?.1, path(key)?],
        };
        for (name, value) in clause.added.iter().zip(values) {
            if initial.fields.iter().any(|field| field.name == name.value) {
                let message =
                    format!("column name \"{}\" already used in WITH query column list", name.value);
                return Err(binder.error(SqlState::SYNTAX_ERROR, message, name.span.into()));
            }
            initial.fields.push(Field::new(&name.value, value));
        }
    }
    Ok(())
}

/// Adds them to the recursive term. `first` has the columns of the initial one.
pub fn extend(binder: &mut Binder, clauses: &[Traversal], first: &[Field], step: Query) -> Result<Query> {
    let Query { mut relation, mut fields } = step;
    let width = first.len() - clauses.iter().map(|clause| clause.added.len()).sum::<usize>();
    let (mut pending, mut slots) = (vec![&relation], None);
    while let Some(next) = pending.pop() {
        match next {
            Relation::WorkTable { slots: all, .. } => slots = all.get(width..).map(<[_]>::to_vec),
            Relation::Filter { input, .. } | Relation::Compute { input, .. } => pending.push(input),
            Relation::Join(join) => pending.extend([&join.left, &join.right]),
            _ => {}
        }
    }
    let slots = slots.ok_or_else(|| {
        Error::syntax(
            "with a SEARCH or CYCLE clause, the right side of the UNION must be a SELECT of the query itself",
        )
    })?;
    // `*` does not stand for the added columns.
    let mut surplus = fields.len().saturating_sub(width);
    fields.retain(|field| {
        let is_added = surplus > 0 && field.value.expr.as_slot().is_some_and(|slot| slots.contains(&slot));
        surplus -= usize::from(is_added);
        !is_added
    });
    if fields.len() != width {
        return Ok(Query { relation, fields });
    }
    let mut earlier = slots
        .into_iter()
        .zip(&first[width..])
        .map(|(slot, field)| Typed::new(Expr::Slot(slot), field.value.ty));
    let (own, place) = (fields.clone(), Place::default());
    for clause in clauses {
        let (key, mut before) = (
            key(binder, clause, &first[..width], &own)?,
            earlier.by_ref().take(clause.added.len()).collect::<Vec<_>>(),
        );
        let last = before.remove(before.len() - 1);
        if clause.kind == TraversalKind::Breadth {
            let (depth, one) =
                (part::all_fields(binder, &last, place)?.remove(0).value, Expr::Constant(Value::Int(1)));
            let depth = operator::infix(binder, "+", depth, Typed::new(one, Type::Int8), place)?;
            fields.push(Field::new("", level(depth, key)?));
            continue;
        }
        let key = row::of_fields(key)?;
        if let Some(mark) = before.pop() {
            let (marked, unmarked) = marks(binder, clause)?;
            relation =
                relation.filtered(Some(operator::infix(binder, "<>", mark, marked.clone(), place)?.expr));
            let repeats = array::quantified(binder, key.clone(), "=", false, last.clone(), place)?;
            fields.push(Field::new(
                "",
                Typed::new(Operation::Case.of([repeats, marked.expr, unmarked.expr]), marked.ty),
            ));
        }
        fields.push(Field::new("", call::by_name(binder, "array_append", vec![last, key], place)?));
    }
    Ok(Query { relation, fields })
}

/// The columns of `values` that a clause goes by, with the names and the types that they have in `first`.
fn key(binder: &mut Binder, clause: &Traversal, first: &[Field], values: &[Field]) -> Result<Vec<Field>> {
    let (what, mut key) =
        (if clause.kind == TraversalKind::Cycle { "cycle" } else { "search" }, Vec::<Field>::new());
    for ast::Ident { value: name, span, .. } in &clause.columns {
        let Some(position) = first.iter().position(|field| field.name == *name) else {
            let message = format!("{what} column \"{name}\" not in WITH query column list");
            return Err(binder.error(SqlState::SYNTAX_ERROR, message, (*span).into()));
        };
        if key.iter().any(|field| field.name == *name) {
            let message = format!("{what} column \"{name}\" specified more than once");
            return Err(binder.error(SqlState::DUPLICATE_COLUMN, message, (*span).into()));
        }
        let (ty, value) = (first[position].value.ty.base, binder.copy(&values[position].value)?);
        key.push(Field::new(name, Typed::new(coerce::implicit(binder, value, ty)?, ty)));
    }
    Ok(key)
}

fn level(depth: Typed, key: Vec<Field>) -> Result<Typed> {
    row::of_fields([vec![Field::new("*DEPTH*", depth)], key].concat())
}

fn path(key: Vec<Field>) -> Result<Typed> {
    let row = row::of_fields(key)?;
    Ok(Typed::new(Compound::Array.of([row.expr]), row.ty.array()?))
}

/// What marks a row that closes a cycle, and what marks any other.
fn marks(binder: &mut Binder, clause: &Traversal) -> Result<(Typed, Typed)> {
    let values = scalar::bind_all(binder, clause.marks.iter().copied())?;
    let (values, ty) = coerce::unify(binder, "CYCLE", values)?;
    let [marked, unmarked] = values.try_into().map_err(|_| Error::syntax("syntax error in CYCLE"))?;
    Ok((Typed::new(marked, ty), Typed::new(unmarked, ty)))
}
