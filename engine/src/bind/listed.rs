//! `x = ANY (ARRAY[a, b])`, which is how PostgreSQL prints `x IN (a, b)`, and so how a dump spells such a CHECK.
//!
//! There are no array values. An array that is written out is taken for the list of its elements.

use sqlparser::ast::{self, ArrayElemTypeDef, CastKind, DataType};

use super::operator::infix;
use super::scalar::{self, sharing, unparenthesized};
use super::{Binder, Typed, coerce, data_type};
use crate::error::{Result, SqlState};
use crate::expr::{Expr, Operation};
use crate::parse::Place;
use crate::types::Type;

/// The elements of an array that is written out, and the type that they are cast to, if any.
pub struct Elements<'a>(&'a [ast::Expr], Option<&'a DataType>);

pub fn elements(array: &ast::Expr) -> Option<Elements<'_>> {
    let (array, element_type) = match unparenthesized(array) {
        ast::Expr::Cast {
            kind: CastKind::Cast | CastKind::DoubleColon,
            expr,
            data_type: DataType::Array(ArrayElemTypeDef::SquareBracket(element_type, _)),
            format: None,
        } => (unparenthesized(expr), Some(&**element_type)),
        other => (other, None),
    };
    match array {
        ast::Expr::Array(ast::Array { elem, named: true }) if !elem.is_empty() => {
            Some(Elements(elem, element_type))
        }
        _ => None,
    }
}

pub fn quantified(
    binder: &mut Binder,
    left: &ast::Expr,
    symbol: &str,
    all: bool,
    Elements(trees, element_type): Elements,
    place: Place,
) -> Result<Expr> {
    let left = scalar::bind(binder, left)?;
    let result = sharing(left, |left| {
        let elements = scalar::bind_all(binder, trees)?;
        let elements: Vec<Typed> = match element_type.map(data_type).transpose()? {
            Some(target) => {
                let cast = |element| coerce::explicit(binder, element, target, || place);
                elements.into_iter().map(cast).collect::<Result<_>>()?
            }
            None => {
                let (elements, common) = coerce::unify(binder, "ARRAY", elements)?;
                elements.into_iter().map(|element| Typed::new(element, common)).collect()
            }
        };
        let mut tests = Vec::new();
        for element in elements {
            let test = infix(binder, symbol, left.clone(), element, place)?;
            if test.ty.base != Type::Bool {
                let message = "op ANY/ALL (array) requires operator to yield boolean";
                return Err(binder.error(SqlState::WRONG_OBJECT_TYPE, message, place));
            }
            tests.push(test.expr);
        }
        Ok(Typed::boolean(if all { Operation::And.of(tests) } else { Operation::Or.of(tests) }))
    });
    Ok(result?.expr)
}
