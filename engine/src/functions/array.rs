//! Functions, operators and aggregates on arrays. Subscripts and slices are [`Array`]'s own.

use super::registry::Registry;
use super::{Accumulator, ValueStream, string};
use crate::error::{Error, Result, SqlState};
use crate::types::Type::{
    AnyArray, AnyCompatible, AnyCompatibleArray, AnyElement, AnyNonArray, Bool, Int4, Text,
};
use crate::types::array::{self, subscript_error};
use crate::types::{Array, Dimension, Format, MAX_VALUE_BYTES, Type, Value};

const INTEGERS: Type = Type::Array(&Int4);

pub(super) fn register(r: &mut Registry) {
    register_shapes(r);
    register_joins(r);
    register_searches(r);
    register_strings(r);
    r.set("unnest", &[AnyArray], AnyElement, |a, _| Ok(stream(a[0].as_array()?.elements().into())));
    r.aggregate("array_agg", &[AnyNonArray], AnyArray, || collected(|values| Array::list(values.into())))
        .takes_nulls();
    r.aggregate("array_agg", &[AnyArray], AnyArray, || collected(stack)).takes_nulls();
}

pub(super) fn stream(values: Vec<Value>) -> ValueStream {
    Box::new(values.into_iter().map(Ok))
}

/// The dimension, counted from 1, that the second argument picks of the first.
fn dimension(a: &[Value]) -> Result<Option<Dimension>> {
    let (dimensions, number) = (a[0].as_array()?.dimensions(), a[1].as_int()?);
    Ok(usize::try_from(number - 1).ok().and_then(|index| dimensions.get(index)).copied())
}

fn register_shapes(r: &mut Registry) {
    r.scalar("array_lower", &[AnyArray, Int4], Int4, |a, _| Ok(dimension(a)?.map(|own| own.lower).into()));
    r.scalar("array_upper", &[AnyArray, Int4], Int4, |a, _| Ok(dimension(a)?.map(Dimension::upper).into()));
    r.scalar("array_length", &[AnyArray, Int4], Int4, |a, _| {
        Ok(dimension(a)?.map(|own| own.length as i64).into())
    });
    r.scalar("cardinality", &[AnyArray], Int4, |a, _| Ok((a[0].as_array()?.elements().len() as i64).into()));
    r.scalar("array_ndims", &[AnyArray], Int4, |a, _| {
        Ok(Some(a[0].as_array()?.dimensions().len() as i64).filter(|count| *count > 0).into())
    });
    r.scalar("array_dims", &[AnyArray], Text, |a, _| {
        Ok(Some(a[0].as_array()?.bounds()).filter(|bounds| !bounds.is_empty()).into())
    });
    for count in [2, 3] {
        r.set("generate_subscripts", &[AnyArray, Int4, Bool][..count], Int4, |a, _| {
            let subscripts =
                dimension(a)?.into_iter().flat_map(|own| own.lower..=own.upper()).map(|at| Ok(at.into()));
            Ok(if a.get(2).is_some_and(Value::is_true) {
                Box::new(subscripts.rev())
            } else {
                Box::new(subscripts)
            })
        });
    }
    r.optional("array_fill", (&[AnyElement, INTEGERS, INTEGERS], 2), AnyArray, |a, _| fill(a)).takes_nulls();
    r.scalar("trim_array", &[AnyArray, Int4], AnyArray, |a, _| {
        let (array, count) = (a[0].as_array()?, a[1].as_int()?);
        let outer = array.dimensions().first().copied().unwrap_or(Dimension::from_one(0));
        if !(0..=outer.length as i64).contains(&count) {
            return Err(subscript_error(format!(
                "number of elements to trim must be between 0 and {}",
                outer.length
            )));
        }
        Ok(array.slice(&[(None, Some(outer.upper() - count))])?.into())
    });
}

fn fill(a: &[Value]) -> Result<Value> {
    let integers = |argument: &Value| {
        let null = |message| Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, message);
        let Value::Array(array) = argument else {
            return Err(null("dimension array or low bound array cannot be null"));
        };
        if array.dimensions().len() > 1 {
            return Err(subscript_error("wrong number of array subscripts")
                .with_detail("Dimension array must be one dimensional."));
        }
        array
            .elements()
            .iter()
            .map(|value| value.as_int().map_err(|_| null("dimension values cannot be null")))
            .collect()
    };
    let lengths: Vec<i64> = integers(&a[1])?;
    let lowers = a.get(2).map_or_else(|| Ok(vec![1; lengths.len()]), integers)?;
    if lowers.len() != lengths.len() {
        return Err(subscript_error("wrong number of array subscripts")
            .with_detail("Low bound array has different size than dimensions array."));
    }
    let dimensions =
        lowers.into_iter().zip(lengths).map(|(lower, length)| Dimension { lower, length: length as usize });
    let dimensions: Vec<_> = dimensions.collect();
    let count = array::element_count(&dimensions)?;
    if a[0].weight_bytes().saturating_mul(count) > MAX_VALUE_BYTES {
        return Err(array::too_large());
    }
    Ok(Array::new(&dimensions, vec![a[0].clone(); count])?.into())
}

fn register_joins(r: &mut Registry) {
    let (list, element) = (AnyCompatibleArray, AnyCompatible);
    r.scalar("|| array_append", &[list, element], list, |a, _| extend(&a[0], |own| [own, &a[1..]].concat()))
        .takes_nulls();
    r.scalar("|| array_prepend", &[element, list], list, |a, _| extend(&a[1], |own| [&a[..1], own].concat()))
        .takes_nulls();
    r.scalar("|| array_cat", &[list, list], list, |a, _| match a {
        [Value::Null, other] | [other, Value::Null] => Ok(other.clone()),
        _ => concatenate(a[0].as_array()?, a[1].as_array()?).map(Value::from),
    })
    .takes_nulls();
}

/// Gives a list other elements from the same lower bound. NULL is taken as empty.
fn extend(list: &Value, change: impl FnOnce(&[Value]) -> Vec<Value>) -> Result<Value> {
    let list = if list.is_null() { &Array::default() } else { list.as_array()? };
    let lower = match list.dimensions() {
        [] => 1,
        [only] => only.lower,
        _ => {
            return Err(Error::new(
                SqlState::DATA_EXCEPTION,
                "argument must be empty or one-dimensional array",
            ));
        }
    };
    let elements = change(list.elements());
    Ok(Array::new(&[Dimension { lower, length: elements.len() }], elements)?.into())
}

/// Joins along the outer dimension. An array with one dimension fewer is one item of the other.
fn concatenate(left: &Array, right: &Array) -> Result<Array> {
    let refuse =
        |detail: String| Err(subscript_error("cannot concatenate incompatible arrays").with_detail(detail));
    let (outer, inner, added) = match (left.dimensions(), right.dimensions()) {
        ([], _) => return Ok(right.clone()),
        (_, []) => return Ok(left.clone()),
        ([outer, inner @ ..], [other, rest @ ..]) if inner == rest => (outer, inner, other.length),
        ([outer, inner @ ..], item) | (item, [outer, inner @ ..]) if inner == item => (outer, inner, 1),
        (left, right) => {
            return refuse(match left.len().abs_diff(right.len()) {
                0 => "Arrays with differing element dimensions are not compatible for concatenation.".into(),
                1 => "Arrays with differing dimensions are not compatible for concatenation.".into(),
                _ => format!(
                    "Arrays of {} and {} dimensions are not compatible for concatenation.",
                    left.len(),
                    right.len()
                ),
            });
        }
    };
    let dimensions = [&[Dimension { length: outer.length + added, ..*outer }], inner].concat();
    Array::new(&dimensions, [left.elements(), right.elements()].concat())
}

/// Whether each element of `wanted` is in `array`. NULL is in nothing.
fn found_in<'a>(array: &'a Value, wanted: &'a Value) -> Result<impl Iterator<Item = bool> + 'a> {
    let mut present: Vec<_> = array.as_array()?.elements().iter().filter(|value| !value.is_null()).collect();
    present.sort_unstable();
    Ok(wanted.as_array()?.elements().iter().map(move |value| present.binary_search(&value).is_ok()))
}

fn flat<'a>(array: &'a Value, action: &str) -> Result<&'a Array> {
    match array.as_array()? {
        array if array.dimensions().len() > 1 => {
            Err(Error::unsupported(format_args!("{action} multidimensional arrays")))
        }
        array => Ok(array),
    }
}

/// The subscripts at which the first argument holds the second.
fn positions(a: &[Value]) -> Result<impl Iterator<Item = i64>> {
    let array = flat(&a[0], "searching for elements in")?;
    let subscripts = array.dimensions().first().map_or(1, |only| only.lower)..;
    Ok(subscripts.zip(array.elements()).filter(|(_, value)| **value == a[1]).map(|(subscript, _)| subscript))
}

fn register_searches(r: &mut Registry) {
    r.scalar("@>", &[AnyArray, AnyArray], Bool, |a, _| Ok(found_in(&a[0], &a[1])?.all(|found| found).into()));
    r.scalar("<@", &[AnyArray, AnyArray], Bool, |a, _| Ok(found_in(&a[1], &a[0])?.all(|found| found).into()));
    r.scalar("&&", &[AnyArray, AnyArray], Bool, |a, _| Ok(found_in(&a[0], &a[1])?.any(|found| found).into()));
    let (list, element) = (AnyCompatibleArray, AnyCompatible);
    r.optional("array_position", (&[list, element, Int4], 2), Int4, |a, _| match a {
        [Value::Null, ..] => Ok(Value::Null),
        [_, _, Value::Null] => {
            Err(Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, "initial position must not be null"))
        }
        _ => {
            let start = string::optional_int(a, 2)?;
            Ok(positions(a)?.find(|subscript| Some(*subscript) >= start).into())
        }
    })
    .takes_nulls();
    r.scalar("array_positions", &[list, element], INTEGERS, |a, _| {
        unless_null(&a[0], || Value::list(positions(a)?))
    })
    .takes_nulls();
    r.scalar("array_remove", &[list, element], list, |a, _| {
        unless_null(&a[0], || {
            flat(&a[0], "removing elements from")?;
            extend(&a[0], |own| own.iter().filter(|value| **value != a[1]).cloned().collect())
        })
    })
    .takes_nulls();
    r.scalar("array_replace", &[list, element, element], list, |a, _| {
        unless_null(&a[0], || {
            Ok(a[0].as_array()?.map(|value| Ok(if value == a[1] { a[2].clone() } else { value }))?.into())
        })
    })
    .takes_nulls();
    r.scalar("width_bucket", &[element, list], Int4, |a, _| match a[1].as_array()? {
        bounds if bounds.dimensions().len() > 1 => {
            Err(subscript_error("thresholds must be one-dimensional array"))
        }
        bounds if bounds.elements().contains(&Value::Null) => {
            Err(Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, "thresholds array must not contain NULLs"))
        }
        bounds => Ok((bounds.elements().partition_point(|bound| *bound <= a[0]) as i64).into()),
    });
}

pub(super) fn unless_null(value: &Value, compute: impl FnOnce() -> Result<Value>) -> Result<Value> {
    if value.is_null() { Ok(Value::Null) } else { compute() }
}

fn register_strings(r: &mut Registry) {
    r.optional("string_to_array", (&[Text; 3], 2), Type::TEXT_ARRAY, |a, _| {
        unless_null(&a[0], || Value::list(split(a)?))
    })
    .takes_nulls();
    for count in [2, 3] {
        r.set("string_to_table", &[Text; 3][..count], Text, |a, _| Ok(stream(split(a)?))).takes_nulls();
    }
    r.optional("array_to_string", (&[AnyArray, Text, Text], 2), Text, |a, context| {
        unless_null(&a[0], || unless_null(&a[1], || join(a, context.format())))
    })
    .takes_nulls()
    .stable();
}

/// A NULL delimiter parts every character, and an empty one none. A third argument is what NULL looks like.
fn split(a: &[Value]) -> Result<Vec<Value>> {
    let text = if a[0].is_null() { "" } else { a[0].as_str()? };
    let parts: Box<dyn Iterator<Item = &str>> = match &a[1] {
        _ if text.is_empty() => return Ok(Vec::new()),
        Value::Null => Box::new(text.split_inclusive(|_| true)),
        delimiter if delimiter.as_str()?.is_empty() => Box::new([text].into_iter()),
        delimiter => Box::new(text.split(delimiter.as_str()?)),
    };
    let values = parts.map(Value::from).map(|part| if Some(&part) == a.get(2) { Value::Null } else { part });
    let values: Vec<_> = values.take(array::MAX_ELEMENTS + 1).collect();
    if values.len() > array::MAX_ELEMENTS { Err(array::too_large()) } else { Ok(values) }
}

fn join(a: &[Value], format: &Format) -> Result<Value> {
    let shown =
        a[0].as_array()?.map(|value| Ok(a.get(2).filter(|_| value.is_null()).cloned().unwrap_or(value)))?;
    string::join_values(shown.elements(), a[1].as_str()?, format)
}

/// Holds a group's values until they are all known.
struct Collected {
    values: Vec<Value>,
    weight_bytes: usize,
    finish: fn(&[Value]) -> Result<Array>,
}

fn collected(finish: fn(&[Value]) -> Result<Array>) -> Box<dyn Accumulator> {
    Box::new(Collected { values: Vec::new(), weight_bytes: 0, finish })
}

impl Accumulator for Collected {
    fn add(&mut self, arguments: &[Value]) -> Result<()> {
        self.weight_bytes += arguments[0].weight_bytes();
        if self.weight_bytes > MAX_VALUE_BYTES || self.values.len() == array::MAX_ELEMENTS {
            return Err(array::too_large());
        }
        self.values.push(arguments[0].clone());
        Ok(())
    }

    fn finish(&self) -> Result<Value> {
        if self.values.is_empty() { Ok(Value::Null) } else { (self.finish)(&self.values).map(Value::from) }
    }
}

fn stack(arrays: &[Value]) -> Result<Array> {
    for array in arrays {
        match array {
            Value::Null => {
                return Err(Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, "cannot accumulate null arrays"));
            }
            _ if arrays[0].as_array()?.elements().is_empty() => {
                return Err(subscript_error("cannot accumulate empty arrays"));
            }
            _ if array.as_array()?.dimensions() != arrays[0].as_array()?.dimensions() => {
                return Err(subscript_error("cannot accumulate arrays of different dimensionality"));
            }
            _ => {}
        }
    }
    Array::nested(arrays)
}
