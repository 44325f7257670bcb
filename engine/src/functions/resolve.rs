//! Finding the row of the registry that a call means, and one type for several expressions.

use smallvec::SmallVec;

use super::overload::{choose, is_implicit};
use super::{Function, missing, polymorphic, registry};
use crate::error::{Error, Result, SqlState};
use crate::types::{Type, Value};

const MAX_ARGUMENTS: usize = 100;
const TRY_CASTS: &str = "You might need to add explicit type casts.";

/// The overload that a call means.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resolved {
    pub function: &'static Function,
    /// The type that each argument must be cast to, implicitly, before the call.
    pub arguments: Vec<Type>,
    pub result: Type,
    /// A constant that must be passed after the other arguments.
    pub hidden: Option<Value>,
}

impl Resolved {
    fn new(function: &'static Function, given: &[Type]) -> Result<Self> {
        let (mut arguments, result) =
            polymorphic::instantiate(&declared(function, given.len()), function.result, given)?;
        if let Some(widened) = function.widened {
            arguments.fill(widened);
        }
        if function.comparison.is_some() {
            check_comparison(arguments[0], arguments[1])?;
        }
        Ok(Self { function, arguments, result, hidden: None }.returning(result))
    }

    /// For a function that returns `record`: the same call, given the columns that are wanted of it.
    pub fn returning(self, result: Type) -> Self {
        let types = || Value::Types(self.arguments.iter().copied().chain([result]).collect());
        Self { result, hidden: self.function.takes_types.then(types), ..self }
    }
}

/// Arrays and rows are compared as values, which is right only if their parts can be.
fn check_comparison(left: Type, right: Type) -> Result<()> {
    left.element().unwrap_or(left).require_comparable(false)?;
    let (Some(left), Some(right)) = (left.fields(), right.fields()) else { return Ok(()) };
    let mismatch = |message: String| Err(Error::new(SqlState::DATATYPE_MISMATCH, message));
    for (index, ((_, left), (_, right))) in left.iter().zip(right).enumerate() {
        let (left, right, column) = (left.base, right.base, index + 1);
        if left.is_row() && right.is_row() {
            check_comparison(left, right)?;
        } else if left != right {
            return mismatch(format!(
                "cannot compare dissimilar column types {left} and {right} at record column {column}"
            ));
        }
    }
    if left.len() != right.len() {
        return mismatch("cannot compare record types with different numbers of columns".into());
    }
    Ok(())
}

pub fn resolve_function(schema: Option<&str>, name: &str, arguments: &[Type]) -> Result<Resolved> {
    resolve_among(registry::overloads(name).iter(), schema, name, arguments)
}

/// Resolves `f(a, VARIADIC b)`, whose last argument is an array of all the rest.
pub fn resolve_spread(schema: Option<&str>, name: &str, arguments: &[Type]) -> Result<Resolved> {
    let mut elements = arguments.to_vec();
    if let Some(last) = elements.last_mut().filter(|last| **last != Type::Unknown) {
        let refusal = || Error::new(SqlState::DATATYPE_MISMATCH, "VARIADIC argument must be an array");
        *last = last.element().ok_or_else(refusal)?;
    }
    let functions = registry::spreading(name).filter(|function| function.arguments.len() == arguments.len());
    let mut resolved = resolve_among(functions, schema, name, &elements)?;
    if let Some(last) = resolved.arguments.last_mut() {
        *last = last.array()?;
    }
    let result = resolved.result;
    Ok(resolved.returning(result))
}

fn resolve_among(
    functions: impl Iterator<Item = &'static Function>,
    schema: Option<&str>,
    name: &str,
    arguments: &[Type],
) -> Result<Resolved> {
    if arguments.len() > MAX_ARGUMENTS {
        let message = format!("cannot pass more than {MAX_ARGUMENTS} arguments to a function");
        return Err(Error::new(SqlState::TOO_MANY_ARGUMENTS, message));
    }
    let searched = schema.unwrap_or("pg_catalog");
    let candidates = functions.filter(|function| function.schema == searched && !function.is_operator());
    let call = || {
        let types: Vec<_> = arguments.iter().map(|ty| ty.name()).collect();
        let schema = schema.map(|schema| format!("{schema}.")).unwrap_or_default();
        format!("{schema}{name}({})", types.join(", "))
    };
    match best(candidates, arguments)[..] {
        [function] => Resolved::new(function, arguments),
        [] if missing::is_function(searched, name) => Err(Error::unsupported(format!("function {}", call()))),
        [] => Err(undefined("function", format!("function {} does not exist", call()))),
        _ => Err(ambiguous("function", format!("function {} is not unique", call()))),
    }
}

/// Resolves a binary operator, or a prefix operator if there is no `left`.
pub fn resolve_operator(symbol: &str, left: Option<Type>, right: Type) -> Result<Resolved> {
    let symbol = if symbol == "!=" { "<>" } else { symbol };
    let pair = [left.unwrap_or(right), right];
    let arguments = &pair[usize::from(left.is_none())..];
    // An untyped operand is first assumed to have the other's type.
    let assumed = match *arguments {
        [Type::Unknown, known] | [known, Type::Unknown] => &[known, known],
        _ => arguments,
    };
    if let Some(function) = registry::overloads(symbol).iter().find(|function| function.arguments == assumed)
    {
        return Resolved::new(function, arguments);
    }
    let call = || format!("{}{symbol} {right}", left.map(|left| format!("{left} ")).unwrap_or_default());
    match best(registry::overloads(symbol).iter(), arguments)[..] {
        [function] => Resolved::new(function, arguments),
        [] if missing::is_operator(symbol, arguments) => {
            Err(Error::unsupported(format!("operator {}", call())))
        }
        [] => Err(undefined("operator", format!("operator does not exist: {}", call()))),
        _ => Err(ambiguous("operator", format!("operator is not unique: {}", call()))),
    }
}

fn undefined(kind: &str, message: String) -> Error {
    Error::new(SqlState::UNDEFINED_FUNCTION, message)
        .with_hint(format!("No {kind} matches the given name and argument types. {TRY_CASTS}"))
}

fn ambiguous(kind: &str, message: String) -> Error {
    Error::new(SqlState::AMBIGUOUS_FUNCTION, message)
        .with_hint(format!("Could not choose a best candidate {kind}. {TRY_CASTS}"))
}

/// The type that the branches of a `construct` such as UNION or CASE are all cast to.
pub fn common_type(construct: &str, types: &[Type]) -> Result<Type> {
    let mut known = types.iter().copied().filter(|ty| *ty != Type::Unknown);
    let mut common = known.next().unwrap_or(Type::Text);
    for ty in known {
        if ty.is_row() && common.is_row() && !is_implicit(ty, common) && !is_implicit(common, ty) {
            common = Type::Record;
        } else if ty.is_row() && common.is_row() {
            common = if is_implicit(ty, common) { common } else { ty };
        } else if ty.category() != common.category() {
            let message = format!("{construct} types {common} and {ty} cannot be matched");
            return Err(Error::new(SqlState::DATATYPE_MISMATCH, message));
        } else if !common.is_preferred() && is_implicit(common, ty) && !is_implicit(ty, common) {
            common = ty;
        }
    }
    match types.iter().find(|ty| !is_implicit(**ty, common)) {
        Some(ty) => Err(Error::new(
            SqlState::CANNOT_COERCE,
            format!("{construct} could not convert type {ty} to {common}"),
        )),
        None => Ok(common),
    }
}

/// The declared types of a call with `count` arguments, where a variadic function's last type repeats.
fn declared(function: &Function, count: usize) -> SmallVec<[Type; 4]> {
    let mut declared = SmallVec::from_slice(&function.arguments);
    if let Some(last) = function.arguments.last().filter(|_| function.variadic && count > declared.len()) {
        declared.resize(count, *last);
    }
    declared
}

fn best(functions: impl Iterator<Item = &'static Function>, arguments: &[Type]) -> Vec<&'static Function> {
    let functions: Vec<_> = functions.collect();
    let signatures: Vec<_> = functions.iter().map(|function| declared(function, arguments.len())).collect();
    choose(&signatures, arguments).into_iter().map(|index| functions[index]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::Type::*;

    #[test]
    fn operators_cast_their_operands_as_postgresql_does() {
        for (left, symbol, right, operands, result) in [
            (Int4, "+", Int8, [Int4, Int8], Int8),
            (Int4, "+", Numeric, [Numeric, Numeric], Numeric),
            (Float4, "*", Int4, [Float8, Float8], Float8),
            (Float4, "=", Numeric, [Float8, Float8], Bool),
            (Float4, "=", Unknown, [Float4, Float4], Bool),
            (Int4, "^", Int4, [Float8, Float8], Float8),
            (Varchar, "=", Unknown, [Text, Text], Bool),
            (Char, "=", Varchar, [Char, Char], Bool),
            (Char, "=", Text, [Text, Text], Bool),
            (Unknown, "||", Unknown, [Text, Text], Text),
            (Int4, "||", Unknown, [Int4, Text], Text),
            (Date, "<", TimestampTz, [TimestampTz, TimestampTz], Bool),
            (Date, "+", Interval, [Date, Interval], Timestamp),
            (Timestamp, "+", Unknown, [Timestamp, Interval], Timestamp),
            (Oid, "=", Int4, [Oid, Oid], Bool),
            (Array(&Int4), "||", Unknown, [Array(&Int4), Array(&Int4)], Array(&Int4)),
            (Array(&Int4), "||", Numeric, [Array(&Numeric), Numeric], Array(&Numeric)),
            (Unknown, "=", Array(&Text), [Array(&Text), Array(&Text)], Bool),
            (Jsonb, "->", Unknown, [Jsonb, Text], Jsonb),
        ] {
            let found = resolve_operator(symbol, Some(left), right).unwrap();
            assert_eq!(
                (&found.arguments[..], found.result),
                (&operands[..], result),
                "{left} {symbol} {right}"
            );
        }
    }

    #[test]
    fn failures_are_told_apart() {
        let operator =
            |left, symbol, right| resolve_operator(symbol, Some(left), right).unwrap_err().state.code();
        assert_eq!(operator(Int4, "=", Text), "42883");
        assert_eq!(operator(Unknown, "+", Unknown), "42725");
        assert_eq!(operator(Date, "+", Unknown), "42725");
        assert_eq!(operator(Text, "@@", Text), "0A000");
        let function =
            |schema, name, arguments| resolve_function(schema, name, arguments).unwrap_err().state.code();
        assert_eq!(function(None, "round", &[Float8, Int4]), "42883");
        assert_eq!(function(None, "sync", &[]), "42883");
        assert_eq!(function(Some("public"), "now", &[]), "42883");
        assert_eq!(function(None, "to_tsvector", &[Text]), "0A000");
        assert_eq!(function(None, "cardinality", &[Unknown]), "42804");
    }

    #[test]
    fn a_common_type_is_the_one_that_the_others_reach() {
        assert_eq!(common_type("UNION", &[Int4, Unknown, Numeric, Int8]), Ok(Numeric));
        assert_eq!(common_type("UNION", &[Varchar, Text]), Ok(Varchar));
        assert_eq!(common_type("CASE", &[Unknown]), Ok(Text));
        assert_eq!(common_type("CASE", &[Int4, Text]).unwrap_err().state.code(), "42804");
        assert_eq!(common_type("CASE", &[Date, Time]).unwrap_err().state.code(), "42846");
    }
}
