//! Functions on an enum as a whole. They use only the type of an argument that is NULL.

use super::registry::Registry;
use super::typed;
use crate::error::{Error, Result, SqlState};
use crate::types::Type::{AnyArray, AnyEnum};
use crate::types::{Type, Value};

pub(super) fn register(r: &mut Registry) {
    r.scalar("enum_first", &[AnyEnum], AnyEnum, |a, _| end(labels(a)?.next(), a))
        .takes_nulls()
        .takes_types()
        .stable();
    r.scalar("enum_last", &[AnyEnum], AnyEnum, |a, _| end(labels(a)?.next_back(), a))
        .takes_nulls()
        .takes_types()
        .stable();
    r.optional("enum_range", (&[AnyEnum, AnyEnum], 1), AnyArray, |a, _| match typed(a)?.0 {
        // NULL sorts last, so as an upper bound it already excludes nothing.
        [first, last] => {
            Value::list(labels(a)?.filter(|label| (first.is_null() || label >= first) && label <= last))
        }
        _ => Value::list(labels(a)?),
    })
    .takes_nulls()
    .takes_types()
    .stable();
}

fn labels(a: &[Value]) -> Result<impl DoubleEndedIterator<Item = Value>> {
    let labels = match typed(a)?.1 {
        [Type::Enum(definition), ..] => &definition.labels[..],
        _ => &[],
    };
    Ok(labels.iter().cloned().map(Value::Label))
}

fn end(label: Option<Value>, a: &[Value]) -> Result<Value> {
    let ty = typed(a)?.2;
    label.ok_or_else(|| {
        Error::new(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, format!("enum {ty} contains no values"))
    })
}
