//! The functions that exist only over a window, and the arithmetic of `RANGE` offsets.
//!
//! They have no rows in the registry: each needs a row's place in its partition, which only the executor knows.

use std::cmp::Ordering;

use super::arithmetic;
use crate::error::{Error, Result, SqlState};
use crate::types::{Interval, TimeZone, Timestamp, Type, Value, float};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WindowFunction {
    RowNumber,
    Rank,
    DenseRank,
    PercentRank,
    CumulativeDistribution,
    Tile,
    Lag,
    Lead,
    FirstValue,
    LastValue,
    NthValue,
}

const NAMES: [(&str, WindowFunction); 11] = [
    ("row_number", WindowFunction::RowNumber),
    ("rank", WindowFunction::Rank),
    ("dense_rank", WindowFunction::DenseRank),
    ("percent_rank", WindowFunction::PercentRank),
    ("cume_dist", WindowFunction::CumulativeDistribution),
    ("ntile", WindowFunction::Tile),
    ("lag", WindowFunction::Lag),
    ("lead", WindowFunction::Lead),
    ("first_value", WindowFunction::FirstValue),
    ("last_value", WindowFunction::LastValue),
    ("nth_value", WindowFunction::NthValue),
];

impl WindowFunction {
    pub fn named(name: &str) -> Option<Self> {
        NAMES.iter().find(|(known, _)| *known == name).map(|(_, function)| *function)
    }

    pub fn name(self) -> &'static str {
        NAMES[self as usize].0
    }
}

/// The type of a `RANGE` offset on a column of this type, if it can have one.
pub fn offset_type(column: Type) -> Option<Type> {
    match column {
        Type::Int2 | Type::Int4 | Type::Int8 => Some(Type::Int8),
        Type::Float4 | Type::Float8 => Some(Type::Float8),
        Type::Numeric => Some(Type::Numeric),
        Type::Date | Type::Time | Type::Timestamp | Type::TimestampTz | Type::Interval => {
            Some(Type::Interval)
        }
        _ => None,
    }
}

/// How `value` compares with `base` plus or minus `offset`, none of them NULL. Nothing overflows, and an
/// infinite step back from infinity reaches every number.
pub fn compare_shifted(
    value: &Value,
    base: &Value,
    offset: &Value,
    subtracts: bool,
    zone: &TimeZone,
) -> Result<Ordering> {
    let sign = if subtracts { -1 } else { 1 };
    match offset {
        Value::Int(offset @ 0..) => {
            Ok(i128::from(value.as_int()?).cmp(&(i128::from(base.as_int()?) + sign * i128::from(*offset))))
        }
        Value::Float8(offset) if *offset >= 0.0 => {
            let (value, base) = (arithmetic::wide(value)?, arithmetic::wide(base)?);
            let bound = base + sign as f64 * offset;
            Ok(float::compare(
                value,
                if bound.is_nan() && !base.is_nan() && !value.is_nan() { value } else { bound },
            )
            .then(if value.is_nan() && !base.is_nan() {
                Ordering::Greater
            } else {
                Ordering::Equal
            }))
        }
        Value::Numeric(offset) if !offset.is_nan() && !offset.is_negative() => {
            let (value, base) = (value.as_numeric()?, base.as_numeric()?);
            let bound = if subtracts { base.subtract(offset) } else { base.add(offset) }?;
            Ok(match bound.is_nan() && !base.is_nan() {
                true if value.is_nan() => Ordering::Greater,
                true => Ordering::Equal,
                false => value.cmp(&bound),
            })
        }
        // A time of day does not wrap around, and takes no notice of days.
        Value::Interval(offset) if matches!(base, Value::Time(_)) && offset.micros >= 0 => {
            let bound = i128::from(base.as_time()?.micros()) + sign * i128::from(offset.micros);
            Ok(i128::from(value.as_time()?.micros()).cmp(&bound))
        }
        Value::Interval(offset) if !matches!(base, Value::Time(_)) && *offset >= Interval::default() => {
            let step = if subtracts { offset.negate()? } else { *offset };
            match base {
                Value::Interval(base) => Ok(value.as_interval()?.cmp(&base.plus(step)?)),
                Value::TimestampTz(base) => Ok(value.as_timestamp()?.cmp(&base.add(step, zone)?)),
                _ => Ok(local_time(value)?.cmp(&local_time(base)?.add(step, &TimeZone::utc())?)),
            }
        }
        _ => Err(Error::new(
            SqlState::INVALID_PRECEDING_OR_FOLLOWING_SIZE,
            "invalid preceding or following size in window function",
        )),
    }
}

fn local_time(value: &Value) -> Result<Timestamp> {
    match value {
        Value::Date(date) => date.midnight(),
        other => other.as_timestamp(),
    }
}
