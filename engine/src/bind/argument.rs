//! Binds the arguments of a call, which may have names, and of which the last may be VARIADIC.

use sqlparser::ast::{self, FunctionArg, FunctionArgExpr};

use super::call::Call;
use super::{Binder, Typed, row, scalar};
use crate::error::{Error, Result, SqlState};
use crate::functions::{Argument, arrange};
use crate::parse::Place;

/// The values in the order that they were written. Their names, and VARIADIC, are noted in `call`.
pub fn bind<'t>(binder: &mut Binder, call: &mut Call<'t>, trees: &'t [FunctionArg]) -> Result<Vec<Typed>> {
    let mut values = Vec::new();
    for tree in trees {
        let (name, tree) = match tree {
            _ if call.spreads => return Err(binder.syntax_error(call.place)),
            FunctionArg::Unnamed(tree) => (None, tree),
            FunctionArg::Named { name, arg, operator: _ } => (Some(name.value.as_str()), arg),
            FunctionArg::ExprNamed { .. } => return Err(binder.syntax_error(call.place)),
        };
        let value = match tree {
            FunctionArgExpr::Expr(ast::Expr::Prefixed { prefix, value }) if prefix.value == "variadic" => {
                call.spreads = true;
                scalar::bind(binder, value)?
            }
            FunctionArgExpr::Expr(tree) => scalar::bind(binder, tree)?,
            FunctionArgExpr::QualifiedWildcard(name) => {
                let item = scalar::item(binder, &scalar::identifiers(name))?.clone();
                row::whole(binder, item, Place::of_name(name))?
            }
            FunctionArgExpr::Wildcard | FunctionArgExpr::WildcardWithOptions(_) => {
                return Err(binder.syntax_error(call.place));
            }
        };
        let problem = match name {
            Some(name) if call.names.contains(&Some(name)) => {
                Some(format!("argument name \"{name}\" used more than once"))
            }
            None if call.has_names() => Some("positional argument cannot follow named argument".into()),
            _ => None,
        };
        if let Some(message) = problem {
            return Err(binder.error(SqlState::SYNTAX_ERROR, message, value.place));
        }
        call.names.push(name);
        values.push(value);
    }
    Ok(values)
}

/// Puts the arguments of a built-in function in the order of its parameters, with defaults for those left out.
pub fn in_order(binder: &Binder, call: &Call, mut values: Vec<Typed>) -> Result<Vec<Typed>> {
    if !call.has_names() {
        return Ok(values);
    }
    let order =
        arrange(call.name, &call.names).ok_or_else(|| binder.locate(undefined(call, &values), call.place))?;
    let value = |argument| match argument {
        Argument::Written(index) => values[index].take(),
        Argument::Default(literal) => Typed::unknown(literal),
    };
    Ok(order.into_iter().map(value).collect())
}

/// The error for arguments that suit no function of that name.
pub fn undefined<'v>(call: &Call, values: impl IntoIterator<Item = &'v Typed>) -> Error {
    let describe = |(index, value): (usize, &Typed)| match call.names.get(index) {
        Some(Some(name)) => format!("{name} => {}", value.ty.base),
        _ => value.ty.base.to_string(),
    };
    let types: Vec<String> = values.into_iter().enumerate().map(describe).collect();
    let schema = call.schema.map(|schema| format!("{schema}.")).unwrap_or_default();
    let message = format!("function {schema}{}({}) does not exist", call.name, types.join(", "));
    Error::new(SqlState::UNDEFINED_FUNCTION, message).with_hint(
        "No function matches the given name and argument types. You might need to add explicit type casts.",
    )
}
