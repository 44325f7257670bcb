//! Making JSON of SQL values.
//!
//! Everything here writes text, with the spaces that PostgreSQL's `json` functions put in, and a `jsonb`
//! function then reads that text.

use crate::error::{Error, Result, SqlState};
use crate::functions::registry::Registry;
use crate::functions::{Accumulator, CallContext, string, typed};
use crate::types::Type::{Any, AnyArray, AnyElement, Bool, Jsonb, Record};
use crate::types::{DateStyle, Dimension, Format, Type, Value, array, json, text};

pub(super) fn register(r: &mut Registry) {
    for ty in [Type::Json, Jsonb] {
        let name = |json, jsonb| if ty == Jsonb { jsonb } else { json };
        r.scalar(name("to_json", "to_jsonb"), &[AnyElement], ty, convert).takes_types().stable();
        let (array, object) =
            (name("json_build_array", "jsonb_build_array"), name("json_build_object", "jsonb_build_object"));
        r.scalar(array, &[], ty, build_array).takes_types();
        r.scalar(array, &[Any], ty, build_array).variadic().takes_nulls().takes_types().stable();
        r.scalar(object, &[], ty, build_object).takes_types();
        r.scalar(object, &[Any], ty, build_object).variadic().takes_nulls().takes_types().stable();
        r.optional(name("json_object", "jsonb_object"), (&[Type::TEXT_ARRAY; 2], 1), ty, object_of_strings)
            .takes_types();
        r.aggregate(name("json_agg", "jsonb_agg"), &[AnyElement], ty, || Box::new(Gathered::default()))
            .takes_nulls()
            .takes_types();
        r.aggregate(name("json_object_agg", "jsonb_object_agg"), &[Any, Any], ty, || {
            Box::new(Gathered::default())
        })
        .takes_nulls()
        .takes_types();
    }
    r.optional("array_to_json", (&[AnyArray, Bool], 1), Type::Json, convert).takes_types().stable();
    r.optional("row_to_json", (&[Record, Bool], 1), Type::Json, convert).takes_types().stable();
}

struct Writer<'a> {
    out: &'a mut Vec<u8>,
    format: &'a Format,
}

/// Reading the text back also holds it to the limit on depth.
fn finish(out: &[u8], result: Type) -> Result<Value> {
    text::parse(result, text::from_utf8(out)?, &Format::default())
}

fn written(result: Type, format: &Format, write: impl FnOnce(&mut Writer) -> Result<()>) -> Result<Value> {
    let mut out = Vec::new();
    write(&mut Writer { out: &mut out, format })?;
    finish(&out, result)
}

impl Writer<'_> {
    fn put(&mut self, text: &str) -> Result<()> {
        self.out.extend_from_slice(text.as_bytes());
        string::check_size(self.out.len())
    }

    fn string(&mut self, text: &str) -> Result<()> {
        json::write_string(text, self.out);
        string::check_size(self.out.len())
    }

    /// `comma` is what parts the outermost items of an array or a row.
    fn value(&mut self, value: &Value, ty: Type, comma: &str) -> Result<()> {
        match value {
            Value::Array(array) => {
                self.array(array.dimensions(), array.elements(), ty.element().unwrap_or(ty), comma)
            }
            Value::Record(record) => {
                self.put("{")?;
                for (index, field) in record.fields().iter().enumerate() {
                    let known = ty.fields().and_then(|fields| fields.get(index));
                    self.put(if index > 0 { comma } else { "" })?;
                    self.string(&known.map_or_else(|| format!("f{}", index + 1), |(name, _)| name.clone()))?;
                    self.put(":")?;
                    self.value(field, known.map_or(Any, |(_, ty)| ty.base), ",")?;
                }
                self.put("}")
            }
            _ => match self.scalar(value, ty) {
                (text, true) => self.put(&text),
                (text, false) => self.string(&text),
            },
        }
    }

    /// A scalar's text, and whether that is already JSON.
    fn scalar(&self, value: &Value, ty: Type) -> (String, bool) {
        let mut text = match value {
            Value::Bool(truth) => truth.to_string(),
            Value::Date(_) | Value::Timestamp(_) | Value::TimestampTz(_) => {
                value.to_text(&Format { date_style: DateStyle::default(), ..self.format.clone() })
            }
            _ => value.to_text(self.format),
        };
        let is_json = match value {
            Value::Null | Value::Bool(_) | Value::Jsonb(_) => true,
            Value::Int(_) => !matches!(ty, Type::Oid | Type::Xid),
            Value::Float4(_) | Value::Float8(_) | Value::Numeric(_) => {
                text.ends_with(|last: char| last.is_ascii_digit())
            }
            Value::Timestamp(moment) | Value::TimestampTz(moment) if moment.is_finite() => {
                text = text.replacen(' ', "T", 1);
                let end = text.strip_suffix(" BC").unwrap_or(&text).len();
                if text[..end - 2].ends_with(['+', '-']) {
                    text.insert_str(end, ":00");
                }
                false
            }
            _ => ty == Type::Json,
        };
        (text, is_json)
    }

    fn array(&mut self, dimensions: &[Dimension], elements: &[Value], ty: Type, comma: &str) -> Result<()> {
        self.put("[")?;
        if let [outer, inner @ ..] = dimensions {
            for (index, part) in elements.chunks(elements.len() / outer.length).enumerate() {
                self.put(if index > 0 { comma } else { "" })?;
                if inner.is_empty() {
                    self.value(&part[0], ty, ",")
                } else {
                    self.array(inner, part, ty, ",")
                }?;
            }
        }
        self.put("]")
    }

    /// A key, which is not NULL, and its value.
    fn member(&mut self, pair: &[Value], types: &[Type]) -> Result<()> {
        if matches!(pair[0], Value::Array(_) | Value::Record(_) | Value::Jsonb(_)) || types[0] == Type::Json {
            return Err(Error::invalid_parameter("key value must be scalar, not array, composite, or json"));
        }
        self.string(&self.scalar(&pair[0], types[0]).0)?;
        self.put(" : ")?;
        self.value(&pair[1], types[1], ",")
    }
}

fn convert(a: &[Value], context: &mut dyn CallContext) -> Result<Value> {
    let (a, types, result) = typed(a)?;
    let comma = if a.get(1).is_some_and(Value::is_true) { ",\n " } else { "," };
    written(result, context.format(), |writer| writer.value(&a[0], types[0], comma))
}

fn build_array(a: &[Value], context: &mut dyn CallContext) -> Result<Value> {
    let (a, types, result) = typed(a)?;
    written(result, context.format(), |writer| {
        writer.put("[")?;
        for (index, (value, ty)) in a.iter().zip(types).enumerate() {
            writer.put(if index > 0 { ", " } else { "" })?;
            writer.value(value, *ty, ",")?;
        }
        writer.put("]")
    })
}

fn build_object(a: &[Value], context: &mut dyn CallContext) -> Result<Value> {
    let (a, types, result) = typed(a)?;
    if a.len() % 2 != 0 {
        return Err(Error::invalid_parameter("argument list must have even number of elements").with_hint(
            format!("The arguments of {result}_build_object() must consist of alternating keys and values."),
        ));
    }
    match (a.iter().step_by(2).position(Value::is_null).map(|pair| pair * 2 + 1), result) {
        (Some(place), Jsonb) => {
            Err(Error::invalid_parameter(format!("argument {place}: key must not be null")))
        }
        (Some(place), _) => Err(Error::invalid_parameter(format!("argument {place} cannot be null"))
            .with_hint("Object keys should be text.")),
        (None, _) => object(a, types, result, context.format()),
    }
}

fn object(pairs: &[Value], types: &[Type], result: Type, format: &Format) -> Result<Value> {
    written(result, format, |writer| {
        writer.put("{")?;
        for (index, (pair, types)) in pairs.chunks(2).zip(types.chunks(2)).enumerate() {
            writer.put(if index > 0 { ", " } else { "" })?;
            writer.member(pair, types)?;
        }
        writer.put("}")
    })
}

fn object_of_strings(a: &[Value], context: &mut dyn CallContext) -> Result<Value> {
    let (a, _, result) = typed(a)?;
    let (first, second) = (a[0].as_array()?, a.get(1).map(Value::as_array).transpose()?);
    let refuse = |message| Err(array::subscript_error(message));
    let pairs = match (first.dimensions(), second.map(|second| (second.dimensions(), second.elements()))) {
        ([only], None) if only.length % 2 != 0 => return refuse("array must have even number of elements"),
        ([_, inner], None) if inner.length != 2 => return refuse("array must have two columns"),
        ([] | [_] | [_, _], None) | ([], Some(([], _))) => first.elements().to_vec(),
        ([keys], Some(([_], values))) if keys.length != values.len() => {
            return refuse("mismatched array dimensions");
        }
        ([_], Some(([_], values))) => first
            .elements()
            .iter()
            .zip(values)
            .flat_map(|(key, value)| [key.clone(), value.clone()])
            .collect(),
        _ => return refuse("wrong number of array subscripts"),
    };
    if pairs.iter().step_by(2).any(Value::is_null) {
        return Err(Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, "null value not allowed for object key"));
    }
    object(&pairs, &vec![Type::Text; pairs.len()], result, context.format())
}

/// `json_agg` and, given two arguments, `json_object_agg`.
#[derive(Default)]
struct Gathered {
    out: Vec<u8>,
    format: Format,
    /// The text that ends it and the type that it is to have, once there is a row.
    ending: Option<(&'static str, Type)>,
}

impl Accumulator for Gathered {
    fn configure(&mut self, format: &Format) {
        self.format = format.clone();
    }

    fn add(&mut self, arguments: &[Value]) -> Result<()> {
        let (values, types, result) = typed(arguments)?;
        let (opening, closing) = if values.len() == 1 { ("[", "]") } else { ("{ ", " }") };
        let is_first = self.ending.replace((closing, result)).is_none();
        let mut writer = Writer { out: &mut self.out, format: &self.format };
        writer.put(if is_first { opening } else { ", " })?;
        match values {
            [value] => {
                writer.put(if !is_first && matches!(value, Value::Array(_) | Value::Record(_)) {
                    "\n "
                } else {
                    ""
                })?;
                writer.value(value, types[0], ",")
            }
            [Value::Null, _] => Err(Error::invalid_parameter("field name must not be null")),
            pair => writer.member(pair, types),
        }
    }

    fn finish(&self) -> Result<Value> {
        self.ending.map_or(Ok(Value::Null), |(closing, result)| {
            finish(&[&self.out, closing.as_bytes()].concat(), result)
        })
    }
}
