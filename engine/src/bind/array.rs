//! Binds `ARRAY[...]`, and ANY or ALL over an array.

use sqlparser::ast;

use super::scalar::{self, unparenthesized};
use super::{Binder, Typed, coerce};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Compound, Expr};
use crate::functions::resolve_operator;
use crate::parse::Place;
use crate::types::{FullType, Type};

/// An array that is cast as soon as it is built has that `target` as its type, and its elements are cast one by one.
pub fn constructor(
    binder: &mut Binder,
    tree: &ast::Array,
    target: Option<FullType>,
    place: Place,
) -> Result<Typed> {
    let mut elements = Vec::new();
    for element in &tree.elem {
        elements.push(match unparenthesized(element) {
            ast::Expr::Array(inner) => Typed { place, ..constructor(binder, inner, target, place)? },
            _ => scalar::bind(binder, element)?,
        });
    }
    let is_nested = elements.iter().any(|element| element.ty.base.element().is_some());
    let (elements, ty) = match target.and_then(|target| Some((target, target.element()?))) {
        Some((array, element)) => {
            let wanted = if is_nested { array } else { element };
            let cast = |element: Typed| {
                let place = element.place;
                coerce::explicit(binder, element, wanted, || place).map(|cast| cast.expr)
            };
            (elements.into_iter().map(cast).collect::<Result<Vec<_>>>()?, array)
        }
        None if elements.is_empty() => {
            let error = Error::new(SqlState::INDETERMINATE_DATATYPE, "cannot determine type of empty array")
                .with_hint("Explicitly cast to the desired type, for example ARRAY[]::integer[].");
            return Err(binder.locate(error, place));
        }
        None => {
            let (elements, ty) = coerce::unify(binder, "ARRAY", elements)?;
            (elements, if is_nested { ty } else { ty.array().map_err(|error| binder.locate(error, place))? })
        }
    };
    Ok(Typed::new(if is_nested { Compound::NestedArray } else { Compound::Array }.of(elements), ty))
}

pub fn quantified(
    binder: &mut Binder,
    left: Typed,
    symbol: &str,
    all: bool,
    array: Typed,
    place: Place,
) -> Result<Expr> {
    let problem = |binder: &Binder, what: &str| {
        binder.error(SqlState::WRONG_OBJECT_TYPE, format!("op ANY/ALL (array) requires {what}"), place)
    };
    let element = array.ty.base.element().or((array.ty.base == Type::Unknown).then_some(Type::Unknown));
    let element = element.ok_or_else(|| problem(binder, "array on right side"))?;
    let resolved =
        resolve_operator(symbol, Some(left.ty.base), element).map_err(|error| binder.locate(error, place))?;
    if resolved.result != Type::Bool {
        return Err(problem(binder, "operator to yield boolean"));
    } else if resolved.arguments[1].element().is_some() {
        let message = format!("could not find array type for data type {}", resolved.arguments[1]);
        return Err(binder.error(SqlState::UNDEFINED_OBJECT, message, place));
    }
    let left = coerce::implicit(binder, left, resolved.arguments[0])?;
    let array = match resolved.arguments[1] {
        wanted if wanted == element => array.expr,
        wanted => coerce::implicit(binder, array, wanted.array()?)?,
    };
    Ok(Compound::Quantified { operator: resolved.function, all }.of([left, array]))
}
