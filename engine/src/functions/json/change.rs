//! Making one `jsonb` document from another. What is not on the path to the change is shared.

use std::collections::BTreeSet;

use super::{Node, parse_index, position};
use crate::error::{Error, Result, SqlState};
use crate::functions::registry::Registry;
use crate::types::Type::{Bool, Int4, Jsonb, Text};
use crate::types::json::{self, Kind};
use crate::types::{Format, Json, Type, Value, array};

const PATH: Type = Type::TEXT_ARRAY;

pub(super) fn register(r: &mut Registry) {
    r.scalar("|| jsonb_concat", &[Jsonb, Jsonb], Jsonb, |a, _| {
        concatenate(a[0].as_json()?, a[1].as_json()?).into_checked_value()
    });
    r.scalar("- jsonb_delete", &[Jsonb, Text], Jsonb, |a, _| without_keys(a[0].as_json()?, &a[1..]));
    r.scalar("-", &[Jsonb, PATH], Jsonb, |a, _| without_keys(a[0].as_json()?, steps(&a[1])?));
    r.scalar("- jsonb_delete", &[Jsonb, Int4], Jsonb, |a, _| match a[0].as_json()?.kind() {
        Kind::Array => change(&a[0], &[a[1].as_int()?.to_string().into()], Edit::Delete),
        Kind::Object => Err(Error::invalid_parameter("cannot delete from object using integer index")),
        _ => Err(Error::invalid_parameter("cannot delete from scalar")),
    });
    r.scalar("#- jsonb_delete_path", &[Jsonb, PATH], Jsonb, |a, _| {
        change(&a[0], steps(&a[1])?, Edit::Delete)
    });
    r.optional("jsonb_set", (&[Jsonb, PATH, Jsonb, Bool], 3), Jsonb, |a, _| set(a, a[2].as_json()?));
    r.optional("jsonb_set_lax", (&[Jsonb, PATH, Jsonb, Bool, Text], 3), Jsonb, |a, _| set_lax(a))
        .takes_nulls();
    r.optional("jsonb_insert", (&[Jsonb, PATH, Jsonb, Bool], 3), Jsonb, |a, _| {
        change(
            &a[0],
            steps(&a[1])?,
            Edit::Insert { value: a[2].as_json()?, after: a.get(3).is_some_and(Value::is_true) },
        )
    });
}

/// `document[a][b]`, whose subscripts are integers or text.
pub fn subscript(document: &Value, subscripts: &[Value]) -> Result<Value> {
    if document.is_null() {
        return Ok(Value::Null);
    }
    Node::of(document)?.follow(&as_steps(subscripts))?.map_or(Ok(Value::Null), Node::to_value)
}

/// `SET document[a][b] = value`, which makes whatever is missing on the way.
pub fn assign(document: &Value, subscripts: &[Value], value: &Value) -> Result<Value> {
    if subscripts.contains(&Value::Null) {
        return Err(Error::new(
            SqlState::NULL_VALUE_NOT_ALLOWED,
            "jsonb subscript in assignment must not be null",
        ));
    }
    let document = match (document, subscripts) {
        (Value::Null, [Value::Int(_), ..]) => &Json::Array([].into()),
        (Value::Null, _) => &Json::Object([].into()),
        _ => document.as_json()?,
    };
    let value = if value.is_null() { &Json::Null } else { value.as_json()? };
    descend(document, &as_steps(subscripts), 0, Edit::Assign(value))?.into_checked_value()
}

fn as_steps(subscripts: &[Value]) -> Vec<Value> {
    let step =
        |subscript: &Value| (!subscript.is_null()).then(|| subscript.to_text(&Format::default())).into();
    subscripts.iter().map(step).collect()
}

fn steps(path: &Value) -> Result<&[Value]> {
    match path.as_array()? {
        path if path.dimensions().len() > 1 => {
            Err(array::subscript_error("wrong number of array subscripts"))
        }
        path => Ok(path.elements()),
    }
}

fn concatenate(left: &Json, right: &Json) -> Json {
    fn elements(json: &Json) -> &[Json] {
        if let Json::Array(elements) = json { elements } else { std::slice::from_ref(json) }
    }
    match (left, right) {
        (Json::Object(left), Json::Object(right)) => Json::object([&left[..], right].concat()),
        _ => Json::Array([elements(left), elements(right)].concat().into()),
    }
}

fn without_keys(json: &Json, keys: &[Value]) -> Result<Value> {
    let keys: BTreeSet<&str> = keys.iter().filter(|key| !key.is_null()).flat_map(Value::as_str).collect();
    let is_listed = |key: &crate::types::Text| keys.contains(key.as_str());
    Ok(Value::from(match json {
        Json::Object(members) => {
            Json::Object(members.iter().filter(|(key, _)| !is_listed(key)).cloned().collect())
        }
        Json::Array(elements) => {
            let kept =
                elements.iter().filter(|element| !matches!(element, Json::String(key) if is_listed(key)));
            Json::Array(kept.cloned().collect())
        }
        _ => return Err(Error::invalid_parameter("cannot delete from scalar")),
    }))
}

fn set(a: &[Value], value: &Json) -> Result<Value> {
    change(&a[0], steps(&a[1])?, Edit::Set { value, creates: a.get(3).is_none_or(Value::is_true) })
}

fn set_lax(a: &[Value]) -> Result<Value> {
    let treatment = a.get(4).map_or(Ok("use_json_null"), Value::as_str).ok();
    match (&a[2], treatment) {
        _ if [0, 1, 3].iter().any(|at| a.get(*at).is_some_and(Value::is_null)) => Ok(Value::Null),
        (Value::Jsonb(value), Some(_)) => set(a, value),
        (_, Some("use_json_null")) => set(a, &Json::Null),
        (_, Some("delete_key")) => change(&a[0], steps(&a[1])?, Edit::Delete),
        (_, Some("return_target")) => Ok(a[0].clone()),
        (_, Some("raise_exception")) => {
            Err(Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, "JSON value must not be null"))
        }
        _ => Err(Error::invalid_parameter(
            "null_value_treatment must be \"delete_key\", \"return_target\", \"use_json_null\", or \"raise_exception\"",
        )),
    }
}

/// What is done at the end of a path.
#[derive(Clone, Copy)]
enum Edit<'a> {
    Delete,
    Set { value: &'a Json, creates: bool },
    Insert { value: &'a Json, after: bool },
    Assign(&'a Json),
}

impl Edit<'_> {
    /// What to add where a step finds nothing, given the steps after it.
    fn addition(self, rest: &[Value]) -> Result<Option<Json>> {
        match (self, rest) {
            (Self::Set { value, creates: true } | Self::Insert { value, .. }, []) => Ok(Some(value.clone())),
            (Self::Assign(value), _) => {
                let wrap = |inner, step: &Value| match parse_index(step.as_str()?) {
                    Some(index) => {
                        padded(Vec::new(), index, inner).map(|elements| Json::Array(elements.into()))
                    }
                    None => Ok(Json::Object([(step.as_str()?.into(), inner)].into())),
                };
                rest.iter().rev().try_fold(value.clone(), wrap).map(Some)
            }
            _ => Ok(None),
        }
    }
}

/// Appends `last`, after as many nulls as put it at `index`.
fn padded(mut elements: Vec<Json>, index: i64, last: Json) -> Result<Vec<Json>> {
    let length = usize::try_from(index).unwrap_or(0).max(elements.len());
    if length >= array::MAX_ELEMENTS {
        return Err(array::too_large());
    }
    elements.resize(length, Json::Null);
    elements.push(last);
    Ok(elements)
}

fn change(document: &Value, path: &[Value], edit: Edit) -> Result<Value> {
    match (document.as_json()?, edit) {
        (json, Edit::Delete) if json.kind().is_scalar() => {
            Err(Error::invalid_parameter("cannot delete path in scalar"))
        }
        (json, _) if json.kind().is_scalar() => Err(Error::invalid_parameter("cannot set path in scalar")),
        (Json::Array(elements), Edit::Delete | Edit::Set { creates: false, .. }) if elements.is_empty() => {
            Ok(document.clone())
        }
        _ if path.is_empty() => Ok(document.clone()),
        (json, _) => descend(json, path, 0, edit)?.into_checked_value(),
    }
}

/// Takes the step at `level` of a path.
fn descend(json: &Json, path: &[Value], level: usize, edit: Edit) -> Result<Json> {
    if path.len() > json::MAX_DEPTH {
        return Err(json::too_deep());
    } else if path[level].is_null() {
        let message = format!("path element at position {} is null", level + 1);
        return Err(Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, message));
    }
    stacker::maybe_grow(64 << 10, 1 << 20, || match (json, edit) {
        (Json::Object(members), _) => in_object(members.to_vec(), path, level, edit).map(Json::object),
        (Json::Array(elements), _) => Ok(Json::Array(in_array(elements.to_vec(), path, level, edit)?.into())),
        (_, Edit::Assign(_)) => Err(Error::invalid_parameter("cannot replace existing key")
            .with_detail("The path assumes key is a composite object, but it is a scalar value.")),
        _ => Ok(json.clone()),
    })
}

type Members = Vec<(crate::types::Text, Json)>;

fn in_object(mut members: Members, path: &[Value], level: usize, edit: Edit) -> Result<Members> {
    let (key, rest) = (path[level].as_str()?, &path[level + 1..]);
    match (members.iter().position(|(other, _)| other == key), edit) {
        (None, _) => members.extend(edit.addition(rest)?.map(|value| (key.into(), value))),
        (Some(at), _) if !rest.is_empty() => members[at].1 = descend(&members[at].1, path, level + 1, edit)?,
        (Some(at), Edit::Delete) => drop(members.remove(at)),
        (Some(at), Edit::Set { value, .. } | Edit::Assign(value)) => members[at].1 = value.clone(),
        (Some(_), Edit::Insert { .. }) => {
            return Err(Error::invalid_parameter("cannot replace existing key")
                .with_hint("Try using the function jsonb_set to replace key value."));
        }
    }
    Ok(members)
}

fn in_array(mut elements: Vec<Json>, path: &[Value], level: usize, edit: Edit) -> Result<Vec<Json>> {
    let (step, rest, place) = (path[level].as_str()?, &path[level + 1..], level + 1);
    let index = parse_index(step).ok_or_else(|| {
        let message = format!("path element at position {place} is not an integer: \"{step}\"");
        Error::new(SqlState::INVALID_TEXT_REPRESENTATION, message)
    })?;
    match (position(index, elements.len()), edit) {
        (None, Edit::Assign(_)) if index < 0 => {
            return Err(Error::invalid_parameter(format!(
                "path element at position {place} is out of range: {index}"
            )));
        }
        (None, _) => match edit.addition(rest)? {
            Some(value) if matches!(edit, Edit::Assign(_)) => return padded(elements, index, value),
            Some(value) => elements.insert(if index < 0 { 0 } else { elements.len() }, value),
            None => {}
        },
        (Some(at), _) if !rest.is_empty() => elements[at] = descend(&elements[at], path, level + 1, edit)?,
        (Some(at), Edit::Delete) => drop(elements.remove(at)),
        (Some(at), Edit::Set { value, .. } | Edit::Assign(value)) => elements[at] = value.clone(),
        (Some(at), Edit::Insert { value, after }) => elements.insert(at + usize::from(after), value.clone()),
    }
    Ok(elements)
}
