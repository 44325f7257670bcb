//! Binds the parts of values, to be read or assigned to: fields of rows, and subscripts of arrays and of `jsonb`.

use sqlparser::ast::{self, AccessExpr, Subscript};

use super::scope::Field;
use super::{Binder, Typed, coerce, scalar};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Compound, Expr, Operation, Part};
use crate::functions::Coercion;
use crate::parse::Place;
use crate::types::array::check_dimension_count;
use crate::types::{FullType, Type, Value};

/// One step into a value.
struct Step {
    part: Part,
    subscripts: Vec<Expr>,
    ty: FullType,
}

impl Step {
    fn get(self, whole: Expr) -> Typed {
        let expr = match (whole, self.part) {
            (
                Expr::Apply(Operation::Compound(Compound::Row), mut fields),
                Part::Field { position, width: _ },
            ) => fields.swap_remove(position),
            (whole, part) => Compound::Get(part).of([vec![whole], self.subscripts].concat()),
        };
        Typed::new(expr, self.ty)
    }
}

pub fn bind(binder: &mut Binder, root: &ast::Expr, mut path: &[AccessExpr]) -> Result<Typed> {
    let mut value = match root {
        // Without parentheses, the names in front are those of a column.
        ast::Expr::Identifier(first) => {
            let mut names = vec![first.clone()];
            while let [AccessExpr::Dot(ast::Expr::Identifier(name)), rest @ ..] = path {
                names.push(name.clone());
                path = rest;
            }
            scalar::column(binder, &names)?.value
        }
        _ => scalar::bind(binder, root)?,
    };
    while !path.is_empty() {
        if let (Type::Name, AccessExpr::Subscript(_)) = (value.ty.base, &path[0]) {
            value = super::call::by_name(binder, "pg_name_bytes", vec![value], Place::of(root))?;
        }

        value = step(binder, value.ty, &mut path, Place::of(root))?.get(value.expr);
    }
    Ok(value)
}

/// The type of the place that `path` leads to.
pub fn type_at(binder: &mut Binder, mut ty: FullType, mut path: &[AccessExpr]) -> Result<FullType> {
    while !path.is_empty() {
        ty = step(binder, ty, &mut path, Place::default())?.ty;
    }
    Ok(ty)
}

/// `whole`, with `value` in the place that `path` leads to.
pub fn assigned(
    binder: &mut Binder,
    whole: Typed,
    mut path: &[AccessExpr],
    value: Typed,
    column: &str,
) -> Result<Expr> {
    let Step { part, subscripts, ty } = step(binder, whole.ty, &mut path, value.place)?;
    let inner = if path.is_empty() {
        coerce::convert(binder, value, ty, Coercion::Assignment, |_, source| {
            let what =
                if matches!(part, Part::Field { .. }) { "subfield of" } else { "subscripted assignment to" };
            let message =
                format!("{what} \"{column}\" requires type {} but expression is of type {source}", ty.base);
            Error::new(SqlState::DATATYPE_MISMATCH, message)
                .with_hint("You will need to rewrite or cast the expression.")
        })?
    } else {
        let old = Step { part, subscripts: subscripts.clone(), ty }.get(binder.copy(&whole)?.expr);
        assigned(binder, old, path, value, column)?
    };
    Ok(Compound::Set(part).of([whole.expr].into_iter().chain(subscripts).chain([inner]).collect::<Vec<_>>()))
}

pub fn all_fields(binder: &mut Binder, row: &Typed, place: Place) -> Result<Vec<Field>> {
    let Some(fields) = row.ty.base.fields() else {
        return Err(binder.error(
            SqlState::WRONG_OBJECT_TYPE,
            format!("type {} is not composite", row.ty.base),
            place,
        ));
    };
    let field = |(position, (name, ty)): (usize, &(String, FullType))| {
        let step =
            Step { part: Part::Field { position, width: fields.len() }, subscripts: Vec::new(), ty: *ty };
        Ok(Field::new(name, Typed { place, ..step.get(binder.copy(row)?.expr) }))
    };
    fields.iter().enumerate().map(field).collect()
}

/// Takes a field's name, or all the subscripts, from the front of a path.
fn step(binder: &mut Binder, whole: FullType, path: &mut &[AccessExpr], place: Place) -> Result<Step> {
    let subscripts: Vec<&Subscript> = (path.iter())
        .map_while(
            |access| if let AccessExpr::Subscript(subscript) = access { Some(subscript) } else { None },
        )
        .collect();
    let first = &path[0];
    *path = &path[subscripts.len().max(1)..];
    match (first, whole.element()) {
        (AccessExpr::Dot(ast::Expr::Identifier(name)), _) => {
            field(whole.base, name).map_err(|error| binder.locate(error, place))
        }
        (AccessExpr::Dot(other), _) => Err(binder.syntax_error(Place::of(other))),
        (_, Some(element)) => array_step(binder, whole, element, &subscripts),
        _ if whole.base == Type::Jsonb => json_step(binder, &subscripts, place),
        _ => {
            let message =
                format!("cannot subscript type {} because it does not support subscripting", whole.base);
            Err(binder.error(SqlState::DATATYPE_MISMATCH, message, place))
        }
    }
}

fn field(row: Type, name: &ast::Ident) -> Result<Step> {
    let (fields, wanted) = (row.fields().unwrap_or_default(), &name.value);
    let (state, message) = match fields.iter().position(|(known, _)| known == wanted) {
        Some(position) => {
            let part = Part::Field { position, width: fields.len() };
            return Ok(Step { part, subscripts: Vec::new(), ty: fields[position].1 });
        }
        None if wanted == "*" && name.quote_style.is_none() => {
            (SqlState::FEATURE_NOT_SUPPORTED, "row expansion via \"*\" is not supported here".into())
        }
        None if !row.is_row() => {
            let message =
                format!("column notation .{wanted} applied to type {row}, which is not a composite type");
            (SqlState::WRONG_OBJECT_TYPE, message)
        }
        None if row.defined_name().is_some() => {
            (SqlState::UNDEFINED_COLUMN, format!("column \"{wanted}\" not found in data type {row}"))
        }
        None => (
            SqlState::UNDEFINED_COLUMN,
            format!("could not identify column \"{wanted}\" in record data type"),
        ),
    };
    Err(Error::new(state, message))
}

/// If any subscript is a slice, all are, and a lone number is the upper bound.
fn array_step(binder: &mut Binder, array: FullType, element: FullType, trees: &[&Subscript]) -> Result<Step> {
    check_dimension_count(trees.len())?;
    let (is_slice, one) =
        (trees.iter().any(|tree| matches!(tree, Subscript::Slice { .. })), Expr::Constant(Value::Int(1)));
    let (mut subscripts, mut open) = (Vec::new(), 0);
    for tree in trees {
        let bounds = match tree {
            Subscript::Index { index } => {
                subscripts.extend(is_slice.then(|| one.clone()));
                vec![Some(index)]
            }
            Subscript::Slice { lower_bound, upper_bound, stride: None } => {
                vec![lower_bound.as_ref(), upper_bound.as_ref()]
            }
            Subscript::Slice { stride: Some(stride), .. } => {
                return Err(binder.syntax_error(Place::before(stride)));
            }
        };
        for bound in bounds {
            open |= u16::from(bound.is_none()) << subscripts.len();
            subscripts.push(bound.map_or(Ok(one.clone()), |tree| integer(binder, tree))?);
        }
    }
    let (part, ty) = if is_slice { (Part::Slice { open }, array) } else { (Part::Element, element) };
    Ok(Step { part, subscripts, ty })
}

fn integer(binder: &mut Binder, tree: &ast::Expr) -> Result<Expr> {
    let value = scalar::bind(binder, tree)?;
    coerce::convert(binder, value, Type::Int4.into(), Coercion::Assignment, |_, _| {
        Error::new(SqlState::DATATYPE_MISMATCH, "array subscript must have type integer")
    })
}

fn json_step(binder: &mut Binder, trees: &[&Subscript], place: Place) -> Result<Step> {
    let mut subscripts = Vec::new();
    for tree in trees {
        let Subscript::Index { index } = tree else {
            return Err(binder.error(
                SqlState::DATATYPE_MISMATCH,
                "jsonb subscript does not support slices",
                place,
            ));
        };
        let value = scalar::bind(binder, index)?;
        let Some(ty) = [Type::Text, Type::Int4].into_iter().find(|ty| coerce::is_implicit(&value, *ty))
        else {
            let error = Error::new(
                SqlState::DATATYPE_MISMATCH,
                format!("subscript type {} is not supported", value.ty.base),
            )
            .with_hint("jsonb subscript must be coercible to either integer or text.");
            return Err(binder.locate(error, value.place));
        };
        subscripts.push(coerce::implicit(binder, value, ty)?);
    }
    Ok(Step { part: Part::Json, subscripts, ty: Type::Jsonb.into() })
}
