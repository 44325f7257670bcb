//! Choosing among overloads, and finding one type for several expressions.
//!
//! The steps are those of the "Type Conversion" chapter of PostgreSQL's manual. They give its answers
//! only if the same candidates compete, which is why the registry holds rows such as `real = double
//! precision` although a cast and `double precision = double precision` would compute the same.

use super::{Coercion, Function, cast, missing, registry};
use crate::error::{Error, Result, SqlState};
use crate::types::{Category, Type};

const MAX_ARGUMENTS: usize = 100;
const TRY_CASTS: &str = "You might need to add explicit type casts.";

/// The overload that a call means.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resolved {
    pub function: &'static Function,
    /// The type that each argument must be cast to, implicitly, before the call.
    pub arguments: Vec<Type>,
}

pub fn resolve_function(schema: Option<&str>, name: &str, arguments: &[Type]) -> Result<Resolved> {
    if arguments.len() > MAX_ARGUMENTS {
        let message = format!("cannot pass more than {MAX_ARGUMENTS} arguments to a function");
        return Err(Error::new(SqlState::TOO_MANY_ARGUMENTS, message));
    }
    let searched = schema.unwrap_or("pg_catalog");
    let mut candidates = candidates(name, arguments);
    candidates.retain(|function| function.schema == searched && !function.is_operator());
    let call = || {
        let types: Vec<_> = arguments.iter().map(|ty| ty.name()).collect();
        let schema = schema.map(|schema| format!("{schema}.")).unwrap_or_default();
        format!("{schema}{name}({})", types.join(", "))
    };
    match best(candidates, arguments)[..] {
        [function] => Ok(resolved(function, arguments)),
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
        return Ok(resolved(function, arguments));
    }
    let call = || format!("{}{symbol} {right}", left.map(|left| format!("{left} ")).unwrap_or_default());
    match best(candidates(symbol, arguments), arguments)[..] {
        [function] => Ok(resolved(function, arguments)),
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
        if ty.category() != common.category() {
            let message = format!("{construct} types {common} and {ty} cannot be matched");
            return Err(Error::new(SqlState::DATATYPE_MISMATCH, message));
        }
        if !common.is_preferred() && is_implicit(common, ty) && !is_implicit(ty, common) {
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

fn is_implicit(from: Type, to: Type) -> bool {
    to == Type::Any || cast::least_coercion(from, to) == Some(Coercion::Implicit)
}

/// The declared type at a position, where a variadic function's last type repeats.
fn declared(function: &Function, position: usize) -> Type {
    function.arguments[position.min(function.arguments.len() - 1)]
}

fn accepts(function: &Function, arguments: impl Iterator<Item = Type>) -> bool {
    arguments.enumerate().all(|(position, ty)| is_implicit(ty, declared(function, position)))
}

/// The overloads that the arguments can reach by implicit casts.
fn candidates(name: &str, arguments: &[Type]) -> Vec<&'static Function> {
    let fits = |function: &&Function| {
        let count = function.arguments.len();
        (arguments.len() == count || (function.variadic && arguments.len() > count))
            && accepts(function, arguments.iter().copied())
    };
    registry::overloads(name).iter().filter(fits).collect()
}

/// Narrows the candidates down, to one unless the call is ambiguous.
fn best(mut candidates: Vec<&'static Function>, arguments: &[Type]) -> Vec<&'static Function> {
    let positions = || arguments.iter().copied().enumerate();
    let known = || positions().filter(|(_, ty)| *ty != Type::Unknown);
    let mut keep_most = |matches: fn(Type, Type) -> bool| {
        let score =
            |function| known().filter(|&(position, ty)| matches(ty, declared(function, position))).count();
        let most = candidates.iter().map(|function| score(function)).max();
        candidates.retain(|function| Some(score(function)) == most);
    };
    keep_most(|given, wanted| given == wanted);
    keep_most(|given, wanted| {
        given == wanted || (wanted.is_preferred() && wanted.category() == given.category())
    });

    let unknown = positions().filter(|(_, ty)| *ty == Type::Unknown);
    let guesses: Option<Vec<_>> = unknown.map(|(position, _)| Guess::at(position, &candidates)).collect();
    if let Some(guesses) = guesses {
        keep_unless_none(&mut candidates, |function| guesses.iter().all(|guess| guess.suits(function)));
    }
    // The last resort: if the known arguments share a type, the unknown ones have it too.
    if let Some((_, shared)) = known().next().filter(|(_, first)| known().all(|(_, ty)| ty == *first)) {
        keep_unless_none(&mut candidates, |function| accepts(function, arguments.iter().map(|_| shared)));
    }
    candidates
}

fn keep_unless_none(candidates: &mut Vec<&Function>, keep: impl Fn(&Function) -> bool) {
    if candidates.iter().any(|function| keep(function)) {
        candidates.retain(|function| keep(function));
    }
}

/// What the candidates suggest about an argument of unknown type.
struct Guess {
    position: usize,
    category: Category,
    must_be_preferred: bool,
}

impl Guess {
    /// A string if any candidate takes one; otherwise the category that they all agree on.
    fn at(position: usize, candidates: &[&Function]) -> Option<Self> {
        let types = || candidates.iter().map(|function| declared(function, position));
        let category = match types().any(|ty| ty.category() == Category::String) {
            true => Category::String,
            false => types()
                .next()
                .map(Type::category)
                .filter(|first| types().all(|ty| ty.category() == *first))?,
        };
        let must_be_preferred = types().any(|ty| ty.category() == category && ty.is_preferred());
        Some(Self { position, category, must_be_preferred })
    }

    fn suits(&self, function: &Function) -> bool {
        let ty = declared(function, self.position);
        ty.category() == self.category && (ty.is_preferred() || !self.must_be_preferred)
    }
}

fn resolved(function: &'static Function, arguments: &[Type]) -> Resolved {
    let target = |(position, given): (usize, &Type)| match (declared(function, position), *given) {
        (Type::Any, Type::Unknown) => Type::Text,
        (Type::Any, given) => given,
        (wanted, _) => function.widened.unwrap_or(wanted),
    };
    Resolved { function, arguments: arguments.iter().enumerate().map(target).collect() }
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
        ] {
            let found = resolve_operator(symbol, Some(left), right).unwrap();
            assert_eq!(
                (&found.arguments[..], found.function.result),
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
        assert_eq!(function(None, "array_agg", &[Int4]), "0A000");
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
