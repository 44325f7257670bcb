//! Signatures with `anyelement`, `anyarray` and their kin, and the types that a call gives them.

use super::common_type;
use crate::error::{Error, Result, SqlState};
use crate::types::Type;

/// What the arguments of known type say about each of the two families.
#[derive(Default)]
struct Bindings {
    element: Option<Type>,
    /// Mostly the array of `element`, but it may be `int2vector`.
    array: Option<Type>,
    compatible: Option<Type>,
}

fn bindings(declared: &[Type], given: &[Type]) -> Option<Bindings> {
    let (mut found, mut compatible) = (Bindings::default(), Vec::new());
    let agree = |known: &mut Option<Type>, ty| (*known.get_or_insert(ty) == ty).then_some(());
    for (wanted, given) in declared.iter().zip(given).filter(|(_, given)| **given != Type::Unknown) {
        match wanted {
            Type::AnyElement | Type::AnyNonArray | Type::AnyEnum => agree(&mut found.element, *given)?,
            Type::AnyArray => {
                agree(&mut found.element, given.element()?).and(agree(&mut found.array, *given))?
            }
            Type::AnyCompatible => compatible.push(*given),
            Type::AnyCompatibleArray => compatible.push(given.element()?),
            _ => {}
        }
    }
    if !compatible.is_empty() {
        found.compatible = Some(common_type("argument", &compatible).ok()?);
    }
    let misfits = (declared.contains(&Type::AnyNonArray) && found.element.and_then(Type::element).is_some())
        || (declared.contains(&Type::AnyEnum) && !matches!(found.element, Some(Type::Enum(_))));
    (!misfits).then_some(found)
}

pub(super) fn is_consistent(declared: &[Type], given: &[Type]) -> bool {
    bindings(declared, given).is_some()
}

/// The types that a call's arguments must be cast to, and the type of its result.
pub fn instantiate(declared: &[Type], result: Type, given: &[Type]) -> Result<(Vec<Type>, Type)> {
    let found = bindings(declared, given).unwrap_or_default();
    let element = || {
        let message = "could not determine polymorphic type because input has type unknown";
        found.element.ok_or_else(|| Error::new(SqlState::DATATYPE_MISMATCH, message))
    };
    let compatible = found.compatible.unwrap_or(Type::Text);
    let array_of = |element: Type| match element {
        Type::Array(_) => Err(Error::new(
            SqlState::UNDEFINED_OBJECT,
            format!("could not find array type for data type {element}"),
        )),
        _ => element.array(),
    };
    let concrete = |wanted: Type, given: Type| match wanted {
        Type::AnyElement | Type::AnyNonArray | Type::AnyEnum => element(),
        Type::AnyArray => found.array.map_or_else(|| array_of(element()?), Ok),
        Type::AnyCompatible => Ok(compatible),
        Type::AnyCompatibleArray => array_of(compatible),
        Type::Any if given == Type::Unknown => Ok(Type::Text),
        Type::Any => Ok(given),
        Type::Record if given.is_row() => Ok(given),
        Type::Array(Type::Record) if given.element().is_some() => Ok(given),
        _ => Ok(wanted),
    };
    let arguments = declared.iter().zip(given).map(|(wanted, given)| concrete(*wanted, *given));
    Ok((arguments.collect::<Result<_>>()?, concrete(result, Type::Unknown)?))
}
