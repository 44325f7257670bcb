//! Binds functions that stand in FROM: one, or several side by side in ROWS FROM, perhaps WITH ORDINALITY.
//!
//! A function that returns a row has a column for each field.

use std::mem;

use sqlparser::ast;

use super::scope::{Field, Item};
use super::{Binder, Relation, SetCall, Typed, call, data_type, part, scalar};
use crate::error::{Result, SqlState};
use crate::expr::{Expr, Operation};
use crate::functions::Comparison;
use crate::parse::{Place, ROWS_FROM};
use crate::types::{Type, Value};

pub fn bind(
    binder: &mut Binder,
    name: &ast::ObjectName,
    arguments: &[ast::FunctionArg],
    with_ordinality: bool,
    alias: Option<&ast::TableAlias>,
) -> Result<(Relation, Item)> {
    let (place, definition) = (Place::of_name(name), definition(binder, alias)?);
    let (mut results, columns): (Vec<_>, Vec<_>) =
        results(binder, name, arguments, definition)?.into_iter().unzip();
    let calls = set_calls(binder, &mut results)?;
    let own_name = results[0].name.clone();
    let label = alias.map_or(own_name.clone(), |alias| alias.name.value.clone());
    let problem = match (definition, &results[..]) {
        (Some(_), [_, _, ..]) => Some("several functions cannot have one column definition list"),
        (Some(_), _) if with_ordinality => {
            Some("WITH ORDINALITY cannot be used with a column definition list")
        }
        (Some(ty), [only]) if only.value.ty.base != ty => {
            Some("a column definition list is only allowed for functions returning \"record\"")
        }
        _ if results.iter().any(|result| result.value.ty.base == Type::Record) => {
            Some("a column definition list is required for functions returning \"record\"")
        }
        _ => None,
    };
    if let Some(message) = problem {
        return Err(binder.error(SqlState::SYNTAX_ERROR, message, place));
    }
    let is_mixed = !calls.is_empty() && calls.len() < results.len();
    let ordinal = (with_ordinality || is_mixed).then(|| binder.add_slot(&label, "ordinality"));

    // A function that returns one value has it in the first row.
    let (one, mut singles, is_alone) = (Expr::Constant(Value::Int(1)), Vec::new(), results.len() == 1);
    for (Field { name, value, origin: _ }, own) in results.iter_mut().zip(&columns) {
        let call = calls.iter().find(|call| value.expr.as_slot() == Some(call.slot));
        let own = own.as_deref().or(call.and_then(|call| call.function.column));
        if let Some(column) = own.or(is_alone.then_some(&label)) {
            *name = column.into();
        }
        if call.is_none() {
            let slot = binder.add_slot(&label, name);
            let mut single = mem::replace(&mut value.expr, Expr::Slot(slot));
            if let Some(ordinal) = ordinal.filter(|_| is_mixed) {
                let is_first = Operation::Compare(Comparison::Equal).of([Expr::Slot(ordinal), one.clone()]);
                single = Operation::Case.of([is_first, single, Expr::NULL]);
            }
            singles.push((slot, single));
        }
    }
    let relation = if calls.is_empty() {
        let (slots, row) = singles.into_iter().chain(ordinal.map(|slot| (slot, one))).unzip();
        Relation::Values { rows: vec![row], slots }
    } else {
        Relation::Expand { input: Box::new(Relation::single_row()), calls, ordinal, keeps_empty: is_mixed }
            .computing(singles)
    };
    let is_scalar = is_alone && !with_ordinality && !results[0].value.ty.base.is_row();
    let (relation, mut fields) = spread(binder, relation, results, place)?;
    let numbered = ordinal.filter(|_| with_ordinality).map(|slot| Typed::new(Expr::Slot(slot), Type::Int8));
    fields.extend(numbered.map(|value| Field::new("ordinality", value)));
    let written = alias.iter().flat_map(|alias| &alias.columns).map(|column| Some(&column.name.value));
    for (field, name) in fields.iter().zip(written.chain(std::iter::repeat(None))) {
        if let Some(slot) = field.value.expr.as_slot() {
            binder.definitions.labels[slot.0] = (label.clone(), name.unwrap_or(&field.name).clone());
        }
    }
    Ok((relation, Item { name: Some(own_name), fields, is_scalar, ..Item::default() }))
}

/// The row type that an alias gives, if its columns have types.
fn definition(binder: &Binder, alias: Option<&ast::TableAlias>) -> Result<Option<Type>> {
    let columns = alias.map_or(&[][..], |alias| &alias.columns);
    if columns.iter().all(|column| column.data_type.is_none()) {
        return Ok(None);
    }
    let field = |ast::TableAliasColumnDef { name, data_type: written }: &ast::TableAliasColumnDef| {
        let written = written.as_ref().ok_or_else(|| binder.syntax_error(name.span.into()))?;
        Ok((name.value.clone(), data_type(binder.names, written)?))
    };
    Type::row(columns.iter().map(field).collect::<Result<_>>()?).map(Some)
}

/// The value of each call, under its function's name, and the name of its only OUT argument. There is at least one.
fn results(
    binder: &mut Binder,
    name: &ast::ObjectName,
    arguments: &[ast::FunctionArg],
    definition: Option<Type>,
) -> Result<Vec<(Field, Option<String>)>> {
    let mut result = |name: &ast::ObjectName, arguments: &[ast::FunctionArg]| {
        let own_name = scalar::identifiers(name).pop().map(|name| name.value).unwrap_or_default();
        let calls = match arguments {
            // `unnest(a, b)` is `ROWS FROM (unnest(a), unnest(b))`.
            &[_, _, ..] if own_name == "unnest" => arguments.chunks(1).collect(),
            _ => vec![arguments],
        };
        let bound = calls.into_iter().map(|arguments| call::in_from(binder, name, arguments, definition));
        bound
            .map(|bound| bound.map(|(value, column)| (Field::new(&own_name, value), column)))
            .collect::<Result<Vec<_>>>()
    };
    if name.to_string() != ROWS_FROM || arguments.is_empty() {
        return result(name, arguments);
    }
    let mut all = Vec::new();
    for argument in arguments {
        match call::positional(argument) {
            Some(
                tree @ ast::Expr::Function(ast::Function {
                    name,
                    args: ast::FunctionArguments::List(list),
                    ..
                }),
            ) if call::is_plain(tree) => {
                all.extend(result(name, &list.args)?);
            }
            _ => return Err(binder.syntax_error(Place::of_name(name))),
        }
    }
    Ok(all)
}

fn set_calls(binder: &mut Binder, results: &mut [Field]) -> Result<Vec<SetCall>> {
    let pending = mem::take(&mut binder.scope.current().set_calls);
    let is_result = |slot| results.iter().any(|result| result.value.expr.as_slot() == Some(slot));
    if let Some((_, place)) = pending.iter().find(|(call, _)| !is_result(call.slot)) {
        let message = "set-returning functions must appear at top level of FROM";
        return Err(binder.error(SqlState::FEATURE_NOT_SUPPORTED, message, *place));
    }
    for Field { value, .. } in results {
        if pending
            .iter()
            .any(|(call, _)| value.expr.as_slot() == Some(call.slot) && call.function.fills_rows())
        {
            value.expr = super::domain::constrain(binder, value.expr.clone(), value.ty)?;
        }
    }
    Ok(pending.into_iter().map(|(call, _)| call).collect())
}

/// Replaces each result that is a row by its fields.
fn spread(
    binder: &mut Binder,
    relation: Relation,
    results: Vec<Field>,
    place: Place,
) -> Result<(Relation, Vec<Field>)> {
    let (mut fields, mut computed) = (Vec::new(), Vec::new());
    for result in results {
        if !result.value.ty.base.is_row() {
            fields.push(result);
            continue;
        }
        for mut field in part::all_fields(binder, &result.value, place)? {
            let slot = binder.add_slot("", &field.name);
            computed.push((slot, mem::replace(&mut field.value.expr, Expr::Slot(slot))));
            fields.push(field);
        }
    }
    Ok((relation.computing(computed), fields))
}
