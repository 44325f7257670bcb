//! The operations that build arrays and rows, and that reach into them or into `jsonb`.

use super::{Expr, Operation};
use crate::error::{Error, Result, SqlState};
use crate::functions::{CallContext, Function, json};
use crate::types::Value;
use crate::types::array::{Array, SliceBounds};

/// Each evaluates all its arguments first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Compound {
    Array,
    /// An array of one more dimension than the arguments.
    NestedArray,
    Row,
    /// A part of the first argument. The others are subscripts.
    Get(Part),
    /// The first argument, with that part replaced by the last. Those between are subscripts.
    Set(Part),
    /// Whether a row is NULL or has only NULLs; or, if false, is not and has none.
    RowIsNull(bool),
    /// Whether an operator holds between the first argument and any, or `all`, of the second's elements.
    Quantified {
        operator: &'static Function,
        all: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Part {
    /// One of a row's `width` fields.
    Field {
        position: usize,
        width: usize,
    },
    Element,
    /// Two subscripts for each dimension. A bit is set for each that was left out.
    Slice {
        open: u16,
    },
    Json,
}

impl Compound {
    pub fn of(self, arguments: impl Into<Vec<Expr>>) -> Expr {
        Operation::Compound(self).of(arguments)
    }

    pub(super) fn apply(self, arguments: &[Value], context: &mut dyn CallContext) -> Result<Value> {
        match (self, arguments) {
            (Self::Array, _) => Array::list(arguments.into()).map(Value::from),
            (Self::NestedArray, _) => Array::nested(arguments).map(Value::from),
            (Self::Row, _) => Value::record(arguments.into()),
            (Self::Get(_), [Value::Null, ..]) | (Self::Quantified { .. }, [_, Value::Null]) => {
                Ok(Value::Null)
            }
            (Self::Get(part), [whole, subscripts @ ..]) => part.get(whole, subscripts),
            (Self::Set(part), [whole, subscripts @ .., value]) => part.set(whole, subscripts, value),
            (Self::RowIsNull(wanted), [Value::Null]) => Ok(wanted.into()),
            (Self::RowIsNull(wanted), [row]) => {
                Ok(row.as_record()?.iter().all(|field| field.is_null() == wanted).into())
            }
            (Self::Quantified { operator, all }, [left, array]) => {
                let mut result = Value::Bool(all);
                for element in array.as_array()?.elements() {
                    context.tick()?;
                    match operator.call(&[left.clone(), element.clone()], context)? {
                        Value::Bool(holds) if holds != all => return Ok(Value::Bool(holds)),
                        Value::Null => result = Value::Null,
                        _ => {}
                    }
                }
                Ok(result)
            }
            _ => Err(Error::internal("an operation has the wrong number of arguments")),
        }
    }
}

impl Part {
    fn get(self, whole: &Value, subscripts: &[Value]) -> Result<Value> {
        Ok(match self {
            Self::Field { position, width: _ } => {
                whole.as_record()?.get(position).cloned().unwrap_or_default()
            }
            _ if subscripts.iter().any(Value::is_null) => Value::Null,
            Self::Element => whole.as_array()?.get(&integers(subscripts)?),
            Self::Slice { open } => whole.as_array()?.slice(&bounds(subscripts, open)?)?.into(),
            Self::Json => json::subscript(whole, subscripts)?,
        })
    }

    fn set(self, whole: &Value, subscripts: &[Value], value: &Value) -> Result<Value> {
        let empty = Array::default();
        let array = || if whole.is_null() { Ok(&empty) } else { whole.as_array() };
        match self {
            Self::Field { position, width } => {
                let mut fields = if whole.is_null() { Vec::new() } else { whole.as_record()?.to_vec() };
                fields.resize(width, Value::Null);
                fields[position] = value.clone();
                Value::record(fields)
            }
            Self::Json => json::assign(whole, subscripts, value),
            _ if subscripts.iter().any(Value::is_null) => Err(Error::new(
                SqlState::NULL_VALUE_NOT_ALLOWED,
                "array subscript in assignment must not be null",
            )),
            Self::Element => array()?.with_element(&integers(subscripts)?, value.clone()).map(Value::from),
            Self::Slice { .. } if value.is_null() => Ok(whole.clone()),
            Self::Slice { open } => {
                array()?.with_slice(&bounds(subscripts, open)?, value.as_array()?).map(Value::from)
            }
        }
    }
}

fn integers(subscripts: &[Value]) -> Result<Vec<i64>> {
    subscripts.iter().map(Value::as_int).collect()
}

fn bounds(subscripts: &[Value], open: u16) -> Result<Vec<SliceBounds>> {
    let integers = integers(subscripts)?;
    let bound = |index: usize| (open >> index & 1 == 0).then_some(integers[index]);
    Ok((0..integers.len() / 2).map(|dimension| (bound(2 * dimension), bound(2 * dimension + 1))).collect())
}
