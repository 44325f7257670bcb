//! Taking parts out of a document, and showing it in other ways.

use super::Node;
use crate::error::{Error, Result};
use crate::functions::array::stream;
use crate::functions::registry::Registry;
use crate::functions::{ValueStream, string};
use crate::types::Type::{Int4, Jsonb, Text};
use crate::types::json::{self, Kind, Raw};
use crate::types::{Json, Type, Value};

type Convert = fn(Node) -> Result<Value>;
const SAME: Convert = |node| node.to_value();
const TEXT: Convert = |node| node.to_text();

pub(super) fn register(r: &mut Registry) {
    for ty in [Type::Json, Jsonb] {
        let name = |json, jsonb| if ty == Jsonb { jsonb } else { json };
        for step in [Text, Int4] {
            r.scalar("->", &[ty, step], ty, |a, _| part(a, SAME));
            r.scalar("->>", &[ty, step], Text, |a, _| part(a, TEXT));
        }
        r.scalar("#>", &[ty, Type::TEXT_ARRAY], ty, |a, _| at_path(&a[0], a[1].as_array()?.elements(), SAME));
        r.scalar("#>>", &[ty, Type::TEXT_ARRAY], Text, |a, _| {
            at_path(&a[0], a[1].as_array()?.elements(), TEXT)
        });
        r.scalar(name("json_extract_path", "jsonb_extract_path"), &[ty, Text], ty, |a, _| {
            at_path(&a[0], &a[1..], SAME)
        })
        .variadic();
        r.scalar(name("json_extract_path_text", "jsonb_extract_path_text"), &[ty, Text], Text, |a, _| {
            at_path(&a[0], &a[1..], TEXT)
        })
        .variadic();
        r.scalar(name("json_typeof", "jsonb_typeof"), &[ty], Text, |a, _| {
            Ok(Node::of(&a[0])?.kind().name().into())
        });
        r.scalar(name("json_array_length", "jsonb_array_length"), &[ty], Int4, |a, _| {
            let node = Node::of(&a[0])?;
            let what = match node.kind() {
                Kind::Array => return Ok((node.children()?.len() as i64).into()),
                Kind::Object => "non-array",
                _ => "scalar",
            };
            Err(Error::invalid_parameter(format!("cannot get array length of a {what}")))
        });
        r.set(name("json_array_elements", "jsonb_array_elements"), &[ty], ty, |a, _| {
            elements(&a[0], "json_array_elements", SAME)
        })
        .column("value");
        r.set(name("json_array_elements_text", "jsonb_array_elements_text"), &[ty], Text, |a, _| {
            elements(&a[0], "json_array_elements_text", TEXT)
        })
        .column("value");
        r.set(name("json_each", "jsonb_each"), &[ty], pair(ty), |a, _| members(&a[0], "jsonb_each", SAME));
        r.set(name("json_each_text", "jsonb_each_text"), &[ty], pair(Text), |a, _| {
            members(&a[0], "jsonb_each_text", TEXT)
        });
        r.set(name("json_object_keys", "jsonb_object_keys"), &[ty], Text, |a, _| keys(&a[0]));
    }
    r.scalar("json_strip_nulls", &[Type::Json], Type::Json, |a, _| {
        Ok(without_null_tokens(Raw::new(a[0].as_str()?)).into())
    });
    r.scalar("jsonb_strip_nulls", &[Jsonb], Jsonb, |a, _| Ok(without_nulls(a[0].as_json()?).into()));
    r.scalar("jsonb_pretty", &[Jsonb], Text, |a, _| {
        let mut out = Vec::new();
        write_indented(a[0].as_json()?, 0, &mut out)?;
        Ok(Value::text(String::from_utf8_lossy(&out)))
    });
}

fn pair(value: Type) -> Type {
    Registry::columns(&[("key", Text), ("value", value)])
}

fn part(a: &[Value], convert: Convert) -> Result<Value> {
    let node = Node::of(&a[0])?;
    let found = match (&a[1], node) {
        // To this operator alone, a `jsonb` scalar is an array of itself.
        (Value::Int(0 | -1), Node::Parsed(json)) if json.kind().is_scalar() => Some(node),
        (Value::Int(index), _) => node.element(*index)?,
        (key, _) => node.member(key.as_str()?)?,
    };
    found.map_or(Ok(Value::Null), convert)
}

fn at_path(document: &Value, path: &[Value], convert: Convert) -> Result<Value> {
    Node::of(document)?.follow(path)?.map_or(Ok(Value::Null), convert)
}

fn elements(document: &Value, json_name: &str, convert: Convert) -> Result<ValueStream> {
    let node = Node::of(document)?;
    Err(Error::invalid_parameter(match (node.kind(), node) {
        (Kind::Array, _) => {
            return node
                .children()?
                .into_iter()
                .map(|(_, node)| convert(node))
                .collect::<Result<_>>()
                .map(stream);
        }
        (Kind::Object, Node::Parsed(_)) => "cannot extract elements from an object".into(),
        (_, Node::Parsed(_)) => "cannot extract elements from a scalar".into(),
        (Kind::Object, _) => format!("cannot call {json_name} on a non-array"),
        _ => format!("cannot call {json_name} on a scalar"),
    }))
}

fn members(document: &Value, jsonb_name: &str, convert: Convert) -> Result<ValueStream> {
    let node = Node::of(document)?;
    Err(Error::invalid_parameter(match (node.kind(), node) {
        (Kind::Object, _) => {
            let rows = node
                .children()?
                .into_iter()
                .map(|(key, node)| Value::record(vec![Value::text(key), convert(node)?]));
            return rows.collect::<Result<_>>().map(stream);
        }
        (_, Node::Parsed(_)) => format!("cannot call {jsonb_name} on a non-object"),
        (Kind::Array, _) => "cannot deconstruct an array as an object".into(),
        _ => "cannot deconstruct a scalar".into(),
    }))
}

fn keys(document: &Value) -> Result<ValueStream> {
    let node = Node::of(document)?;
    let what = match node.kind() {
        Kind::Object => {
            return Ok(stream(node.children()?.into_iter().map(|(key, _)| Value::text(key)).collect()));
        }
        Kind::Array => "an array",
        _ => "a scalar",
    };
    let ty = if matches!(node, Node::Parsed(_)) { Jsonb } else { Type::Json };
    Err(Error::invalid_parameter(format!("cannot call {ty}_object_keys on {what}")))
}

fn without_nulls(json: &Json) -> Json {
    match json {
        Json::Array(elements) => {
            let mut kept = Vec::new();
            for element in elements.iter() {
                kept.push(without_nulls(element));
            }
            Json::Array(kept.into())
        }
        Json::Object(members) => {
            let mut kept = Vec::new();
            for (key, value) in members.iter().filter(|(_, value)| *value != Json::Null) {
                kept.push((key.clone(), without_nulls(value)));
            }
            Json::Object(kept.into())
        }
        scalar => scalar.clone(),
    }
}

fn without_null_tokens(document: Raw) -> String {
    let mut kept = Vec::new();
    for token in document.tokens() {
        match (&kept[..], token) {
            ([.., ",", _, ":"], "null") => kept.truncate(kept.len() - 3),
            ([.., _, ":"], "null") => kept.truncate(kept.len() - 2),
            ([.., "{"], ",") => {}
            _ => kept.push(token),
        }
    }
    kept.concat()
}

fn write_indented(json: &Json, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    let start_line = |depth: usize, out: &mut Vec<u8>| {
        out.push(b'\n');
        out.resize(out.len() + 4 * depth, b' ');
        string::check_size(out.len())
    };
    let [opening, closing] = match json {
        Json::Array(_) => *b"[]",
        Json::Object(_) => *b"{}",
        scalar => {
            scalar.write_text(out);
            return Ok(());
        }
    };
    out.push(opening);
    for (index, (key, child)) in Node::Parsed(json).children()?.into_iter().enumerate() {
        out.extend((index > 0).then_some(b','));
        start_line(depth + 1, out)?;
        if opening == b'{' {
            json::write_string(&key, out);
            out.extend_from_slice(b": ");
        }
        if let Node::Parsed(child) = child {
            write_indented(child, depth + 1, out)?;
        }
    }
    start_line(depth, out)?;
    out.push(closing);
    Ok(())
}
