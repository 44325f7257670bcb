//! Binds rows as values: `ROW(a, b)`, `(a, b)`, and the whole row of a FROM item.

use sqlparser::ast;

use super::scalar::{self, unparenthesized};
use super::scope::{Field, Item};
use super::{Binder, Typed, call, coerce, part, select};
use crate::error::Result;
use crate::expr::{Compound, Expr, Operation};
use crate::parse::Place;
use crate::types::Type;

/// The parts of `(a, b)` or `ROW(a, b)`, if that is what this is.
pub fn parts(tree: &ast::Expr) -> Option<Vec<&ast::Expr>> {
    match unparenthesized(tree) {
        ast::Expr::Tuple(fields) => Some(fields.iter().collect()),
        other => call::construct(other).filter(|(name, _)| *name == "row").map(|(_, fields)| fields),
    }
}

pub fn is_written_out(tree: &ast::Expr) -> bool {
    parts(tree).is_some()
}

/// Binds the fields of a row that is written out. Anything else is a row of one.
pub fn fields(binder: &mut Binder, tree: &ast::Expr) -> Result<Vec<Typed>> {
    let Some(parts) = parts(tree) else { return Ok(vec![scalar::bind(binder, tree)?]) };
    spread(binder, parts)
}

/// Binds a list in which `t.*` stands for several values.
pub fn spread<'t>(binder: &mut Binder, parts: impl IntoIterator<Item = &'t ast::Expr>) -> Result<Vec<Typed>> {
    let mut values = Vec::new();
    for part in parts {
        match expanded(binder, part)? {
            Some(fields) => values.extend(fields.into_iter().map(|field| field.value)),
            None => values.push(scalar::bind(binder, part)?),
        }
        select::check_width(values.len())?;
    }
    Ok(values)
}

/// The fields that `t.*` or `(row).*` stands for, if that is what this is.
pub fn expanded(binder: &mut Binder, tree: &ast::Expr) -> Result<Option<Vec<Field>>> {
    match unparenthesized(tree) {
        ast::Expr::QualifiedWildcard(name, _) => {
            let fields = scalar::item(binder, &scalar::identifiers(name))?.fields.clone();
            fields
                .into_iter()
                .map(|field| scalar::reference(binder, field, Place::of_name(name)).map(Some))
                .collect()
        }
        ast::Expr::CompoundFieldAccess { root, access_chain }
            if let [path @ .., ast::AccessExpr::Dot(ast::Expr::Identifier(last))] = &access_chain[..]
                && (last.value.as_str(), last.quote_style) == ("*", None) =>
        {
            let row = part::bind(binder, root, path)?;
            part::all_fields(binder, &row, Place::of(root)).map(Some)
        }
        _ => Ok(None),
    }
}

pub fn constructor(binder: &mut Binder, tree: &ast::Expr) -> Result<Typed> {
    let values = fields(binder, tree)?.into_iter().zip(1..);
    let mut fields: Vec<Field> =
        values.map(|(value, number)| Field::new(format!("f{number}"), value)).collect();
    coerce::resolve_fields(binder, &mut fields)?;
    of_fields(fields)
}

pub fn of_fields(fields: Vec<Field>) -> Result<Typed> {
    let (values, types): (Vec<_>, _) =
        fields.into_iter().map(|field| (field.value.expr, (field.name, field.value.ty))).unzip();
    Ok(Typed::new(Compound::Row.of(values), Type::row(types)?))
}

pub fn whole(binder: &mut Binder, item: Item, place: Place) -> Result<Typed> {
    let fields = item.fields.into_iter().map(|field| scalar::reference(binder, field, place));
    let mut fields = fields.collect::<Result<Vec<_>>>()?;
    if item.is_scalar {
        return Ok(fields.remove(0).value);
    }
    let mut row = Typed { place, ..of_fields(fields)? };
    if let Some(reference) = &item.table {
        row.ty = reference.table.row_type()?.into();
    }
    binder.count_copy(&row.expr)?;
    // A row that an outer join made up is NULL, and no row of NULLs.
    if let Some(witness) = item.witness {
        row.expr = Operation::Case.of([Operation::Is(None).of([Expr::Slot(witness)]), Expr::NULL, row.expr]);
    }
    Ok(row)
}
