//! `regclass` and its kin: from a name to an OID, and back.

use super::routines::{self, Procedure};
use super::{Directory, deparse};
use crate::access::RoleId;
use crate::catalog::{Oid, undefined_relation};
use crate::error::{Error, Result, SqlState};
use crate::functions::{QualifiedName, quote_identifier};
use crate::types::{Label, Type, Value, text};

/// The value of type `ty` for an OID. It is written as the number if nothing has that OID.
pub fn label(directory: &Directory, ty: Type, number: u32) -> Result<Value> {
    let oid = Oid(number.into());
    let name = match ty {
        _ if number == 0 => Some("-".into()),
        Type::Regclass => directory.class(oid).map(|class| directory.class_name(class).to_string()),
        Type::Regtype => directory.data_type(number)?.map(|ty| directory.bare_type_name(ty)),
        Type::Regnamespace => directory
            .schemas()
            .find(|(known, _)| *known == oid)
            .map(|(_, name)| quote_identifier(name).into()),
        Type::Regrole => {
            directory.roles().get(RoleId(number)).map(|role| quote_identifier(&role.name).into())
        }
        _ => Procedure::find(directory, oid).map(|procedure| {
            let (name, types) = (
                procedure.name(directory),
                procedure.signature().into_iter().map(|ty| directory.bare_type_name(ty)),
            );
            if ty == Type::Regproc {
                name.to_string()
            } else {
                format!("{name}({})", types.collect::<Vec<_>>().join(","))
            }
        }),
    };
    Ok(Value::Label(Label { rank: number.into(), name: name.unwrap_or_else(|| number.to_string()).into() }))
}

/// The value of type `ty` for a name, or for the digits of an OID.
pub fn parse(directory: &Directory, ty: Type, input: &str) -> Result<Value> {
    let undefined = |state, kind: &str| {
        Error::new(state, format!("{kind} \"{}\" does not exist", input.trim_matches('"')))
    };
    let oid = match ty {
        _ if input == "-" => Oid(0),
        _ if text::is_digits(input) => {
            Oid(text::parse(Type::Oid, input, &directory.format)?.as_int()? as u64)
        }
        Type::Regclass => {
            let QualifiedName { schema, name } = QualifiedName::parse(input)?;
            schema.iter().try_for_each(|schema| directory.path.check_schema(&directory.catalog, schema))?;
            directory
                .class_named(schema.as_deref(), &name)
                .ok_or_else(|| undefined_relation(schema.as_deref(), &name))?
                .oid()
        }
        Type::Regtype => Oid(deparse::type_named(directory, input)?.oid().into()),
        Type::Regnamespace => match directory.schema_oid(&simple_name(input)?) {
            Oid(0) => return Err(undefined(SqlState::INVALID_SCHEMA_NAME, "schema")),
            oid => oid,
        },
        Type::Regrole => Oid(directory.roles().find(&simple_name(input)?)?.id.0.into()),
        _ => match procedures(directory, input, ty == Type::Regprocedure)?[..] {
            [] => return Err(undefined(SqlState::UNDEFINED_FUNCTION, "function")),
            [oid] => oid,
            _ => {
                return Err(Error::new(
                    SqlState::AMBIGUOUS_FUNCTION,
                    format!("more than one function named \"{input}\""),
                ));
            }
        },
    };
    label(directory, ty, oid.0 as u32)
}

/// Looks up the name or the OID that a cast has left, or each of an array of them.
pub fn resolve(directory: &Directory, ty: Type, value: Value) -> Result<Value> {
    match value {
        Value::Text(name) => parse(directory, ty, &name),
        Value::Int(oid) => label(directory, ty, oid as u32),
        Value::Array(array) => array.map(|element| resolve(directory, ty, element)).map(Value::from),
        other => Ok(other),
    }
}

fn simple_name(input: &str) -> Result<String> {
    match QualifiedName::parse(input)? {
        QualifiedName { schema: None, name } => Ok(name),
        _ => Err(Error::new(SqlState::INVALID_NAME, "invalid name syntax")),
    }
}

/// The functions that `name` or `name(type, ...)` could mean.
fn procedures(directory: &Directory, input: &str, has_signature: bool) -> Result<Vec<Oid>> {
    let (name, signature) = match input.trim_end().strip_suffix(')').and_then(|rest| rest.split_once('(')) {
        _ if !has_signature => (input, None),
        Some((name, list)) => {
            let types = list.split(',').filter(|item| !item.trim().is_empty());
            (
                name,
                Some(
                    types
                        .map(|item| Ok(deparse::type_named(directory, item)?.oid()))
                        .collect::<Result<Vec<_>>>()?,
                ),
            )
        }
        None => return Err(Error::new(SqlState::INVALID_TEXT_REPRESENTATION, "expected a left parenthesis")),
    };
    let QualifiedName { schema, name } = QualifiedName::parse(name)?;
    let fits = |(_, procedure): &(Oid, Procedure)| {
        procedure.address().1 == name
            && schema
                .as_ref()
                .map_or_else(|| procedure.is_visible(directory), |schema| schema == procedure.address().0)
            && signature
                .as_ref()
                .is_none_or(|oids| procedure.signature().iter().map(|ty| ty.oid()).eq(oids.iter().copied()))
    };
    Ok(routines::all(directory).filter(fits).map(|(oid, _)| oid).collect())
}
