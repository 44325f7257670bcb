//! CREATE FUNCTION and ALTER FUNCTION.

use std::sync::Arc;

use super::naming::{self, Address};
use super::{expression, lookup, save};
use crate::bind::{self, Clause};
use crate::catalog::{Argument, ArgumentMode, Column, ColumnId, Object, Oid, Options, Routine, RoutineBody};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::functions::Volatility;
use crate::parse::definition::{CreateFunction, FunctionAttributes, FunctionBody};
use crate::session::{routine, settings};
use crate::types::{FullType, Type, Typmod};

const MAX_ARGUMENTS: usize = 100;

fn invalid(message: impl Into<String>) -> Error {
    Error::new(SqlState::INVALID_FUNCTION_DEFINITION, message)
}

pub fn create(cx: &mut Context, sql: &str, statement: &CreateFunction) -> Result<()> {
    let CreateFunction { name, replace, arguments: _, result: _, returns_set, attributes } = statement;
    match (attributes.language.as_deref(), &attributes.body) {
        (Some("sql"), _) | (None, Some(FunctionBody::Return(_))) => {}
        (Some("plpgsql"), _) => return Err(Error::unsupported("PL/pgSQL")),
        (Some(other), _) => return Err(Error::unsupported(format_args!("LANGUAGE {other}"))),
        (None, _) => return Err(invalid("no language specified")),
    }
    let (address, arguments) = (Address::new(cx, name, false)?, arguments(cx, sql, statement)?);
    let mut routine = Routine {
        oid: Oid(0),
        result: result(cx, sql, statement, &arguments)?,
        schema: address.schema.clone(),
        name: address.name.clone(),
        arguments,
        returns_set: *returns_set,
        is_strict: false,
        volatility: Volatility::Volatile,
        body: RoutineBody::Text(String::new()),
        options: Options::new(),
        settings: Options::new(),
        comment: None,
    };
    apply(cx, &mut routine, attributes)?;
    routine.body = match attributes.body.as_ref().ok_or_else(|| invalid("no function body specified"))? {
        FunctionBody::Text(text) => RoutineBody::Text(text.clone()),
        FunctionBody::Return(_) if routine.is_polymorphic() => {
            return Err(invalid(
                "SQL function with unquoted function body cannot have polymorphic arguments",
            ));
        }
        FunctionBody::Return(written) => {
            let (source, _) = expression::bind(cx, sql, &written.text, |binder| {
                bind::routine::enter(binder, &routine, &routine.signature());
                binder.expression(&written.tree, Clause::Returning)
            })?;
            RoutineBody::Return(source)
        }
    };
    match claim(cx, &routine)? {
        Some(_) if !replace => return Err(duplicate(&routine)),
        Some(old) => {
            let owner = cx.transaction.latest_catalog()?.privileges(old.oid).owner;
            cx.authority().require_owner(owner, "function", &old.name)?;
            (routine.oid, routine.comment) =
                check_replacement(&old, &routine).map(|()| (old.oid, old.comment.clone()))?
        }
        None => routine.oid = address.new_oid(cx)?,
    }
    let routine = Arc::new(routine);
    save(cx, Object::Function(routine.clone()))?;
    // It is stored first, since it may call itself.
    let checks_body = settings::show(cx, "check_function_bodies").as_deref() == Some("on");
    if checks_body { routine::check(cx, &routine) } else { Ok(()) }
}

fn declared_type(cx: &mut Context, sql: &str, written: &sqlparser::ast::DataType) -> Result<FullType> {
    let data_type = expression::data_type(cx, sql, written)?;
    Ok(if data_type.domain.is_some() { data_type } else { FullType { typmod: Typmod::NONE, ..data_type } })
}

fn arguments(cx: &mut Context, sql: &str, statement: &CreateFunction) -> Result<Vec<Argument>> {
    if statement.arguments.len() > MAX_ARGUMENTS {
        return Err(Error::new(
            SqlState::TOO_MANY_ARGUMENTS,
            format!("functions cannot have more than {MAX_ARGUMENTS} arguments"),
        ));
    }
    let mut arguments: Vec<Argument> = Vec::new();
    for written in &statement.arguments {
        let (name, mode, data_type) =
            (written.name.clone(), written.mode, declared_type(cx, sql, &written.data_type)?);
        let clashes = |other: &Argument| {
            other.name == name
                && (other.mode.is_input() && mode.is_input() || other.mode.is_output() && mode.is_output())
        };
        if let Some(name) = name.as_ref().filter(|_| arguments.iter().any(clashes)) {
            return Err(invalid(format!("parameter name \"{name}\" used more than once")));
        } else if mode.is_input() && arguments.iter().any(|other| other.mode == ArgumentMode::Variadic) {
            return Err(invalid("VARIADIC parameter must be the last input parameter"));
        } else if mode == ArgumentMode::Variadic && data_type.base.element().is_none() {
            return Err(invalid("VARIADIC parameter must be an array"));
        }
        let default = match &written.default {
            Some(_) if !mode.is_input() => {
                return Err(invalid("only input parameters can have default values"));
            }
            Some(default) => {
                let column = Column::new(ColumnId(0), name.clone().unwrap_or_default(), data_type);
                Some(
                    expression::bind(cx, sql, &default.text, |binder| {
                        binder.assignment(&default.tree, &column, Clause::Default)
                    })?
                    .0,
                )
            }
            None if mode.is_input() && arguments.iter().any(|other| other.default.is_some()) => {
                return Err(invalid(
                    "input parameters after one with a default value must also have defaults",
                ));
            }
            None => None,
        };
        arguments.push(Argument { name, mode, data_type, default });
    }
    Ok(arguments)
}

fn result(
    cx: &mut Context,
    sql: &str,
    statement: &CreateFunction,
    arguments: &[Argument],
) -> Result<FullType> {
    let declared = statement.result.as_ref().map(|written| declared_type(cx, sql, written)).transpose()?;
    let outputs = arguments.iter().filter(|argument| argument.mode.is_output()).zip(1..);
    let outputs: Vec<_> = outputs
        .map(|(output, number)| {
            (output.name.clone().unwrap_or_else(|| format!("column{number}")), output.data_type)
        })
        .collect();
    let (implied, result) = match &outputs[..] {
        [] => (declared, declared.ok_or_else(|| invalid("function result type must be specified"))?),
        [(_, only)] => (Some(*only), *only),
        _ => (Some(Type::Record.into()), Type::row(outputs)?.into()),
    };
    match implied.filter(|implied| declared.is_some_and(|declared| declared != *implied)) {
        Some(implied) => {
            Err(invalid(format!("function result type must be {implied} because of OUT parameters")))
        }
        None if result.base.is_polymorphic()
            && !arguments.iter().any(|one| one.mode.is_input() && one.data_type.base.is_polymorphic()) =>
        {
            Err(invalid("cannot determine result data type"))
        }
        None => Ok(result),
    }
}

fn apply(cx: &Context, routine: &mut Routine, attributes: &FunctionAttributes) -> Result<()> {
    let FunctionAttributes { language: _, body: _, volatility, is_strict, options, settings: changes } =
        attributes;
    if options.get("leakproof").is_some_and(|state| crate::types::text::parse_bool(state) != Some(false)) {
        cx.authority().require_superuser("define a leakproof function")?;
    }
    routine.volatility = volatility.unwrap_or(routine.volatility);
    routine.is_strict = is_strict.unwrap_or(routine.is_strict);
    routine.options.extend(options.clone());
    for (name, values) in changes {
        routine.settings.retain(|known, _| name.as_ref().is_some_and(|name| name != known));
        if let Some(name) = name
            && let Some(value) = settings::join_list(name, values)?
        {
            settings::check_privilege(cx.authority(), name)?;
            settings::Values::default().set(name, Some(&value))?;
            routine.settings.insert(name.clone(), value);
        }
    }
    Ok(())
}

/// Locks a function's name, and the function that has that name and those inputs already, if there is one.
pub fn claim(cx: &mut Context, routine: &Routine) -> Result<Option<Arc<Routine>>> {
    naming::lock_name(cx, &routine.schema, &routine.name)?;
    let catalog = cx.transaction.latest_catalog()?;
    let Some(rival) = catalog
        .routines_named(&routine.schema, &routine.name)
        .find(|other| other.signature() == routine.signature())
    else {
        return Ok(None);
    };
    Ok(match lookup::lock_oid(cx, rival.oid)? {
        Some(Object::Function(rival)) if (&rival.schema, &rival.name) == (&routine.schema, &routine.name) => {
            Some(rival)
        }
        _ => None,
    })
}

pub fn duplicate(routine: &Routine) -> Error {
    Error::new(
        SqlState::DUPLICATE_FUNCTION,
        format!("function \"{}\" already exists with same argument types", routine.name),
    )
}

/// What calls the old function must be able to call the new.
fn check_replacement(old: &Routine, new: &Routine) -> Result<()> {
    let mut inputs = old.inputs().zip(new.inputs());
    let fault = if (old.result, old.returns_set) != (new.result, new.returns_set) {
        "cannot change return type of existing function".into()
    } else if let Some(name) =
        inputs.clone().find_map(|(old, new)| old.name.as_ref().filter(|_| old.name != new.name))
    {
        format!("cannot change name of input parameter \"{name}\"")
    } else if inputs.any(|(old, new)| old.default.is_some() && new.default.is_none()) {
        "cannot remove parameter defaults from existing function".into()
    } else {
        return Ok(());
    };
    let types: Vec<_> = old.signature().iter().map(ToString::to_string).collect();
    Err(invalid(fault).with_hint(format!("Use DROP FUNCTION {}({}) first.", old.name, types.join(","))))
}

pub fn alter(cx: &mut Context, old: &Routine, attributes: &FunctionAttributes) -> Result<()> {
    if attributes.language.is_some() || attributes.body.is_some() {
        return Err(Error::syntax("syntax error in ALTER FUNCTION"));
    }
    let mut routine = old.clone();
    apply(cx, &mut routine, attributes)?;
    save(cx, Object::Function(Arc::new(routine)))
}
