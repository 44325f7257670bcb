//! Making rows of JSON objects: each field takes the member of its name.

use super::Node;
use crate::error::{Error, Result, SqlState};
use crate::functions::array::stream;
use crate::functions::registry::Registry;
use crate::functions::{CallContext, ValueStream, typed};
use crate::types::Type::{AnyElement, Jsonb, Record};
use crate::types::json::Kind;
use crate::types::{Array, Format, FullType, Type, Value, array, text};

pub(super) fn register(r: &mut Registry) {
    for ty in [Type::Json, Jsonb] {
        let name = |json, jsonb| if ty == Jsonb { jsonb } else { json };
        r.scalar(name("json_populate_record", "jsonb_populate_record"), &[AnyElement, ty], AnyElement, one)
            .takes_nulls()
            .takes_types()
            .stable();
        r.scalar(name("json_to_record", "jsonb_to_record"), &[ty], Record, one).takes_types().stable();
        r.set(
            name("json_populate_recordset", "jsonb_populate_recordset"),
            &[AnyElement, ty],
            AnyElement,
            many,
        )
        .takes_nulls()
        .takes_types()
        .stable();
        r.set(name("json_to_recordset", "jsonb_to_recordset"), &[ty], Record, many)
            .takes_nulls()
            .takes_types()
            .stable();
    }
}

struct Call<'a> {
    /// The row that gives the fields which the document lacks, or NULL.
    base: &'a Value,
    document: &'a Value,
    fields: &'static [(String, FullType)],
    name: String,
}

impl<'a> Call<'a> {
    fn new(a: &'a [Value], suffix: &str) -> Result<Self> {
        let (a, types, result) = typed(a)?;
        let (base, verb) = if a.len() == 2 { (&a[0], "populate") } else { (&Value::Null, "to") };
        let name = format!("{}_{verb}_{suffix}", types[a.len() - 1]);
        let fields = result.fields().ok_or_else(|| match result {
            Record => Error::new(SqlState::FEATURE_NOT_SUPPORTED, format!("could not determine row type for result of {name}"))
                .with_hint("Provide a non-null record argument, or call the function in the FROM clause using a column definition list."),
            _ => Error::new(SqlState::DATATYPE_MISMATCH, format!("first argument of {name} must be a row type")),
        })?;
        if a.len() == 2 && !base.is_null() && types[0] != result {
            return Err(Error::new(
                SqlState::DATATYPE_MISMATCH,
                "function return row and query-specified return row do not match",
            ));
        }
        Ok(Self { base, document: &a[a.len() - 1], fields, name })
    }
}

fn one(a: &[Value], context: &mut dyn CallContext) -> Result<Value> {
    match Call::new(a, "record")? {
        Call { base, document: Value::Null, .. } => Ok(base.clone()),
        Call { base, document, fields, .. } => row(Node::of(document)?, fields, base, context.format()),
    }
}

fn many(a: &[Value], context: &mut dyn CallContext) -> Result<ValueStream> {
    let Call { base, document, fields, name } = Call::new(a, "recordset")?;
    if document.is_null() {
        return Ok(stream(Vec::new()));
    }
    let node = Node::of(document)?;
    if node.kind() != Kind::Array {
        return Err(Error::invalid_parameter(format!("cannot call {name} on a non-array")));
    }
    let rows = node.children()?.into_iter().map(|(_, element)| match element.kind() {
        Kind::Object => row(element, fields, base, context.format()),
        _ => Err(Error::invalid_parameter(format!("argument of {name} must be an array of objects"))),
    });
    rows.collect::<Result<_>>().map(stream)
}

fn row(node: Node, fields: &[(String, FullType)], base: &Value, format: &Format) -> Result<Value> {
    if node.kind() != Kind::Object {
        let what = if node.kind() == Kind::Array { "an array" } else { "a scalar" };
        return Err(Error::invalid_parameter(format!("cannot call populate_composite on {what}")));
    }
    let (members, base) = (node.children()?, if base.is_null() { &[] } else { base.as_record()? });
    let values = fields.iter().enumerate().map(|(index, (name, ty))| {
        let base = base.get(index).unwrap_or(&Value::Null);
        let member = members.iter().rfind(|(key, _)| key == name);
        member.map_or_else(|| Ok(base.clone()), |(_, member)| field(*member, *ty, base, format))
    });
    Value::record(values.collect::<Result<_>>()?)
}

fn field(node: Node, ty: FullType, base: &Value, format: &Format) -> Result<Value> {
    match (node.kind(), ty.base, ty.element()) {
        (Kind::Null, ..) => Ok(Value::Null),
        (_, Type::Json | Jsonb, _) => text::parse(ty, &node.source(), format),
        (Kind::String, ..) => text::parse(ty, node.to_text()?.as_str()?, format),
        (_, Type::Composite(composite), _) => row(node, &composite.fields, base, format),
        (_, _, Some(element)) => {
            // The first element of each level says how many dimensions there are.
            let (mut dimensions, mut first) = (1, node.element(0)?);
            while let Some(inner) = first.filter(|first| first.kind() == Kind::Array) {
                (dimensions, first) = (dimensions + 1, inner.element(0)?);
                array::check_dimension_count(dimensions)?;
            }
            nested(node, dimensions, element, format)
        }
        _ => text::parse(ty, &node.source(), format),
    }
}

fn nested(node: Node, dimensions: usize, element: FullType, format: &Format) -> Result<Value> {
    let invalid = |message| Error::new(SqlState::INVALID_TEXT_REPRESENTATION, message);
    if dimensions == 0 {
        return field(node, element, &Value::Null, format);
    } else if node.kind() != Kind::Array {
        return Err(invalid("expected JSON array"));
    }
    let parts = node.children()?.into_iter().map(|(_, child)| nested(child, dimensions - 1, element, format));
    let parts = parts.collect::<Result<Vec<_>>>()?;
    if dimensions == 1 {
        return Value::list(parts);
    }
    Array::nested(&parts).map(Value::from).map_err(|_| {
        invalid("malformed JSON array")
            .with_detail("Multidimensional arrays must have sub-arrays with matching dimensions.")
    })
}
