//! Typed expressions, and their conversion from one type to another.
//!
//! A string literal, NULL or undeclared parameter has the type `unknown` until it is first converted. That
//! reads the literal as a value of the wanted type, or gives the parameter that type.

use super::scope::Field;
use super::{Binder, Parameters};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Expr, Operation};
use crate::functions::{Cast, Coercion, QualifiedName, common_type};
use crate::parse::Place;
use crate::system::{Class, reference};
use crate::types::{Category, FullType, Type, Value, text};

#[derive(Clone, Debug)]
pub struct Typed {
    pub expr: Expr,
    pub ty: FullType,
    /// Where it starts in the text.
    pub place: Place,
}

impl Typed {
    pub fn new(expr: Expr, ty: impl Into<FullType>) -> Self {
        Self { expr, ty: ty.into(), place: Place::default() }
    }

    pub fn boolean(expr: Expr) -> Self {
        Self::new(expr, Type::Bool)
    }

    pub fn unknown(text: &str) -> Self {
        Self::new(Expr::Constant(Value::text(text)), Type::Unknown)
    }

    pub fn null() -> Self {
        Self::new(Expr::NULL, Type::Unknown)
    }

    /// Leaves a NULL behind.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::null())
    }
}

/// Converts a value, or fails with `refusal` if `coercion` has no cast for it.
pub fn convert(
    binder: &mut Binder,
    value: Typed,
    target: FullType,
    coercion: Coercion,
    refusal: impl FnOnce(&Binder, Type) -> Error,
) -> Result<Expr> {
    if value.ty == target && target.base != Type::Unknown {
        return Ok(value.expr);
    }
    let converted = convert_base(binder, value, FullType { domain: None, ..target }, coercion, refusal)?;
    super::domain::constrain(binder, converted, target)
}

fn convert_base(
    binder: &mut Binder,
    mut value: Typed,
    target: FullType,
    coercion: Coercion,
    refusal: impl FnOnce(&Binder, Type) -> Error,
) -> Result<Expr> {
    if value.ty.base == Type::Unknown {
        value = give_type(binder, value, target)?;
    }
    if value.ty == target || FullType::from(value.ty.base) == target {
        return Ok(value.expr);
    }
    match Cast::find(value.ty.base, target, coercion) {
        Some(cast) => Ok(Operation::Cast(cast).of([value.expr])),
        None => Err(binder.locate(refusal(binder, value.ty.base), value.place)),
    }
}

fn give_type(binder: &mut Binder, value: Typed, target: FullType) -> Result<Typed> {
    let Typed { mut expr, ty: _, place } = value;
    // The fields of an interval say how to read its text. Any other modifier is applied afterwards.
    let mut ty = FullType::from(target.base);
    match (&expr, &mut binder.parameters) {
        (Expr::Constant(Value::Text(literal)), _) if target.base.is_object_reference() => {
            expr = Expr::Constant(
                object_reference(binder, target.base, literal)
                    .map_err(|error| binder.locate(error, place))?,
            );
            return Ok(Typed { expr, ty, place });
        }
        (Expr::Constant(Value::Text(literal)), _) => {
            if target.base.contains(&|ty| ty == Type::Interval) {
                ty = target;
            }
            let is_relative = |word: &&str| literal.to_ascii_lowercase().contains(word);
            if target.base.contains(&|ty| ty.category() == Category::DateTime) {
                binder.reusable &= !["now", "today", "tomorrow", "yesterday"].iter().any(is_relative);
            }
            let parsed = read_literal(binder, ty, literal);
            expr = Expr::Constant(parsed.map_err(|error| binder.locate(error, place))?);
        }
        (Expr::Parameter(index), Parameters::Declared(types)) => {
            // A literal that was lifted into this parameter would be read without the interval's fields.
            binder.reusable &= !target.base.contains(&|ty| ty == Type::Interval) || target == ty;
            let earlier = *types[*index].get_or_insert(target.base);
            if earlier != target.base {
                let message = format!("inconsistent types deduced for parameter ${}", index + 1);
                let error = binder.error(SqlState::AMBIGUOUS_PARAMETER, message, place);
                return Err(error.with_detail(format!("{earlier} versus {}", target.base)));
            }
        }
        _ => {}
    }
    // A parameter, or an element of an array, arrives as a name.
    let names = if target.base.element().is_some() { Type::TEXT_ARRAY } else { Type::Text };
    if target.base.contains(&Type::is_object_reference)
        && let Some(cast) = Cast::find(names, ty, Coercion::Explicit)
    {
        expr = Operation::Cast(cast).of([expr]);
    }
    Ok(Typed { expr, ty, place })
}

fn read_literal(binder: &Binder, ty: FullType, literal: &str) -> Result<Value> {
    let format = binder.names.literal_format();
    match (ty.base, ty.base.element()) {
        (Type::Enum(definition), _) if let Some(label) = binder.names.label(definition, literal) => Ok(label),
        (_, Some(element @ Type::Enum(_))) => {
            let labels =
                text::parse(Type::TEXT_ARRAY, literal, &format)?.as_array()?.map(|name| match name {
                    Value::Null => Ok(Value::Null),
                    name => read_literal(binder, element.into(), name.as_str()?),
                })?;
            Ok(Value::Array(labels.into()))
        }
        _ => text::parse(ty, literal, &format),
    }
}

/// Stored SQL remembers the relation that a `regclass` stood for, as it does any other.
fn object_reference(binder: &Binder, ty: Type, literal: &str) -> Result<Value> {
    let name = QualifiedName::parse(literal).ok().filter(|_| ty == Type::Regclass);
    match name.and_then(|name| binder.names.named(name.schema.as_deref(), &name.name)) {
        Some(named) => reference::label(&binder.names.directory(), ty, Class::from(named).oid().0 as u32),
        None => reference::parse(&binder.names.directory(), ty, literal),
    }
}

/// Whether [`implicit`] can convert a value.
pub fn is_implicit(value: &Typed, target: Type) -> bool {
    Cast::find(value.ty.base, target, Coercion::Implicit).is_some()
}

/// Converts an argument to the type that resolution chose for it.
pub fn implicit(binder: &mut Binder, value: Typed, target: Type) -> Result<Expr> {
    let target = match (target, value.ty.base) {
        (Type::Any | Type::Unknown, Type::Unknown) => Type::Text,
        (Type::Any, _) => return Ok(value.expr),
        _ => target,
    };
    convert(binder, value, target.into(), Coercion::Implicit, |_, source| {
        Error::new(SqlState::CANNOT_COERCE, format!("cannot cast type {source} to {target}"))
    })
}

/// A cast that was written. `place` is where to report that there is none.
pub fn explicit(
    binder: &mut Binder,
    value: Typed,
    target: FullType,
    place: impl Fn() -> Place,
) -> Result<Typed> {
    if target.base.contains(&Type::is_object_reference) {
        binder.names.note_catalog_read();
    }
    let expr = convert(binder, value, target, Coercion::Explicit, |binder, source| {
        binder.locate(Cast::refusal(source, target.base), place())
    })?;
    Ok(Typed::new(expr, target))
}

/// Converts the argument of a construct, such as WHERE or LIMIT, that needs one particular type.
pub fn required(binder: &mut Binder, value: Typed, target: Type, construct: &str) -> Result<Expr> {
    convert(binder, value, target.into(), Coercion::Assignment, |_, source| {
        let message = format!("argument of {construct} must be type {target}, not type {source}");
        Error::new(SqlState::DATATYPE_MISMATCH, message)
    })
}

/// Makes text of a value that nothing has given a type.
pub fn resolve(binder: &mut Binder, value: &mut Typed) -> Result<()> {
    if value.ty.base == Type::Unknown {
        *value = give_type(binder, value.take(), Type::Text.into())?;
    }
    Ok(())
}

/// Resolves a value by which rows are to be grouped, or `ordered`.
pub fn comparable(binder: &mut Binder, value: &mut Typed, ordered: bool) -> Result<()> {
    resolve(binder, value)?;
    value.ty.base.require_comparable(ordered).map_err(|error| binder.locate(error, value.place))
}

pub fn resolve_fields(binder: &mut Binder, fields: &mut [Field]) -> Result<()> {
    fields.iter_mut().try_for_each(|field| resolve(binder, &mut field.value))
}

/// Converts the alternatives of a construct, such as CASE or UNION, to the one type that they all fit.
pub fn unify(binder: &mut Binder, construct: &str, values: Vec<Typed>) -> Result<(Vec<Expr>, FullType)> {
    let types: Vec<Type> = values.iter().map(|value| value.ty.base).collect();
    let common = common_type(construct, &types).map_err(|error| {
        let mut known = values.iter().filter(|value| value.ty.base != Type::Unknown);
        let category = known.next().map(|first| first.ty.base.category());
        let misfit = known.find(|value| Some(value.ty.base.category()) != category);
        binder.locate(error, misfit.map_or_else(Place::default, |value| value.place))
    })?;
    let ty = match values.first() {
        Some(first) if first.ty.base == common && values.iter().all(|value| value.ty == first.ty) => first.ty,
        _ => common.into(),
    };
    let converted = values.into_iter().map(|value| {
        convert(binder, value, common.into(), Coercion::Implicit, |_, source| {
            Error::new(
                SqlState::CANNOT_COERCE,
                format!("{construct} could not convert type {source} to {common}"),
            )
        })
    });
    Ok((converted.collect::<Result<_>>()?, ty))
}
