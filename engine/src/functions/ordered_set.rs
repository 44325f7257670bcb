//! The aggregates that are written with WITHIN GROUP, which see all of a group's rows at once, in order.

use std::cmp::Ordering;

use super::WindowFunction;
use crate::error::{Error, Result};
use crate::types::key::Order;
use crate::types::{Format, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OrderedSet {
    Mode,
    ContinuousPercentile,
    DiscretePercentile,
    /// What a ranking function would give for the direct arguments, if they were one more row.
    Hypothetical(WindowFunction),
}

impl OrderedSet {
    pub fn named(name: &str) -> Option<Self> {
        use WindowFunction::{CumulativeDistribution, DenseRank, PercentRank, Rank};
        match name {
            "mode" => Some(Self::Mode),
            "percentile_cont" => Some(Self::ContinuousPercentile),
            "percentile_disc" => Some(Self::DiscretePercentile),
            _ => WindowFunction::named(name)
                .filter(|function| {
                    matches!(function, Rank | DenseRank | PercentRank | CumulativeDistribution)
                })
                .map(Self::Hypothetical),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Mode => "mode",
            Self::ContinuousPercentile => "percentile_cont",
            Self::DiscretePercentile => "percentile_disc",
            Self::Hypothetical(function) => function.name(),
        }
    }

    /// The result for `rows`, which are sorted as `orders` says.
    pub fn compute(self, direct: &[Value], rows: &[Box<[Value]>], orders: &[Order]) -> Result<Value> {
        let values = || rows.iter().map(|row| &row[0]).filter(|value| !value.is_null()).collect::<Vec<_>>();
        match self {
            Self::Hypothetical(function) => Ok(hypothetical(function, direct, rows, orders)),
            // Of equally long runs, the first wins.
            Self::Mode => {
                let values = values();
                let longest = values.chunk_by(|a, b| a == b).rev().max_by_key(|run| run.len());
                Ok(longest.map_or(Value::Null, |run| run[0].clone()))
            }
            _ => match (&direct[0], values()) {
                (Value::Array(_), values) if values.is_empty() => Ok(Value::Null),
                (Value::Array(fractions), values) => {
                    fractions.map(|fraction| self.percentile(&fraction, &values)).map(Value::from)
                }
                (fraction, values) => self.percentile(fraction, &values),
            },
        }
    }

    fn percentile(self, fraction: &Value, values: &[&Value]) -> Result<Value> {
        if fraction.is_null() {
            return Ok(Value::Null);
        } else if !(0.0..=1.0).contains(&fraction.as_float8()?) {
            let fraction = fraction.to_text(&Format::default());
            return Err(Error::out_of_range(format!("percentile value {fraction} is not between 0 and 1")));
        }
        let (fraction, Some(last)) = (fraction.as_float8()?, values.len().checked_sub(1)) else {
            return Ok(Value::Null);
        };
        if self == Self::DiscretePercentile {
            return Ok(values[((fraction * values.len() as f64).ceil() as usize).saturating_sub(1)].clone());
        }
        let place = fraction * last as f64;
        match (values[place.floor() as usize], values[place.ceil() as usize]) {
            (exact, _) if place.fract() == 0.0 => Ok(exact.clone()),
            (Value::Interval(low), high) => {
                Ok(high.as_interval()?.minus(*low)?.scale(|field| field * place.fract())?.plus(*low)?.into())
            }
            (low, high) => {
                Ok((low.as_float8()? + place.fract() * (high.as_float8()? - low.as_float8()?)).into())
            }
        }
    }
}

fn hypothetical(function: WindowFunction, added: &[Value], rows: &[Box<[Value]>], orders: &[Order]) -> Value {
    let compare = |row: &[Value]| {
        let mut pairs =
            row.iter().zip(added).zip(orders).map(|((a, b), order)| match (a.is_null(), b.is_null()) {
                (false, false) if order.descending => b.cmp(a),
                (false, false) => a.cmp(b),
                (a, b) if order.nulls_first => b.cmp(&a),
                (a, b) => a.cmp(&b),
            });
        pairs.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
    };
    let before = rows.partition_point(|row| compare(row).is_lt());
    match function {
        WindowFunction::DenseRank => (rows[..before].chunk_by(|a, b| a == b).count() as i64 + 1).into(),
        WindowFunction::PercentRank => (before as f64 / rows.len().max(1) as f64).into(),
        WindowFunction::CumulativeDistribution => {
            ((rows.partition_point(|row| compare(row).is_le()) + 1) as f64 / (rows.len() + 1) as f64).into()
        }
        _ => (before as i64 + 1).into(),
    }
}
