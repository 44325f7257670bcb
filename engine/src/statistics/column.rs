//! The summary of one column: how many NULLs and different values it has, and its quantiles.
//!
//! The quantiles serve as a histogram and as a list of common values both, since a common value is several of them.

use std::ops::Range;

use crate::exec::footprint;
use crate::types::Value;

const QUANTILES: usize = 128;
/// A column with longer values has no quantiles.
const MAX_QUANTILE_BYTES: usize = 32 << 10;

pub struct ColumnStatistics {
    pub null_fraction: f64,
    /// How many different values there were, in how many rows.
    distinct: f64,
    rows: f64,
    /// Evenly spaced among the values that are not NULL, from the least to the greatest. There may be none.
    pub quantiles: Vec<Value>,
}

impl ColumnStatistics {
    /// `sample` is some of `rows` values. Unless it `is_fair`, it says nothing of their range.
    pub(super) fn new(mut sample: Vec<&Value>, rows: f64, is_fair: bool) -> Self {
        let drawn = sample.len().max(1) as f64;
        sample.retain(|value| !value.is_null());
        sample.sort_unstable();
        let (found, runs) = (sample.len() as f64, || sample.chunk_by(|a, b| a == b));
        let (different, singles) =
            (runs().count() as f64, runs().filter(|run| run.len() == 1).count() as f64);
        // Haas and Stokes's estimator Duj1: values that were drawn only once suggest others that were missed.
        let distinct =
            found * different / (found - singles + singles * drawn / rows.max(1.0)).max(f64::MIN_POSITIVE);
        let count = if is_fair { QUANTILES.min(sample.len()) } else { 0 };
        let mut quantiles: Vec<Value> =
            (0..count).map(|index| sample[index * (sample.len() - 1) / (count - 1).max(1)].clone()).collect();
        if footprint(&quantiles) > MAX_QUANTILE_BYTES {
            quantiles = Vec::new();
        }
        Self {
            null_fraction: 1.0 - found / drawn,
            distinct: distinct.max(1.0),
            rows: rows.max(1.0),
            quantiles,
        }
    }

    /// A column whose values seldom repeat is taken to gain more as its table grows to `rows`.
    pub fn distinct(&self, rows: f64) -> f64 {
        if self.distinct > self.rows / 10.0 {
            (self.distinct * rows / self.rows).max(1.0)
        } else {
            self.distinct
        }
    }

    fn places_of(&self, value: &Value) -> Range<usize> {
        self.quantiles.partition_point(|other| other < value)
            ..self.quantiles.partition_point(|other| other <= value)
    }

    /// Of the values that are not NULL, the fraction that equal this one.
    pub fn equal_fraction(&self, value: &Value, rows: f64) -> f64 {
        let total = self.quantiles.len().max(1) as f64;
        if let places @ 2.. = self.places_of(value).len() {
            return places as f64 / total;
        }
        let common = || self.quantiles.chunk_by(|a, b| a == b).filter(|run| run.len() > 1);
        let rest = 1.0 - common().map(<[Value]>::len).sum::<usize>() as f64 / total;
        rest.max(0.5 / total) / (self.distinct(rows) - common().count() as f64).max(1.0)
    }

    /// Of the same, the fraction that are less than this one, or no greater if `inclusive`.
    pub fn fraction_below(&self, value: &Value, inclusive: bool) -> Option<f64> {
        let (places, total) = (self.places_of(value), self.quantiles.len());
        if total < 2 {
            return None;
        } else if !places.is_empty() || places.start == 0 || places.start == total {
            return Some(if inclusive { places.end } else { places.start } as f64 / total as f64);
        }
        let [low, high, value] =
            [&self.quantiles[places.start - 1], &self.quantiles[places.start], value].map(magnitude);
        let part =
            Some((value - low) / (high - low)).filter(|part| (0.0..=1.0).contains(part)).unwrap_or(0.5);
        Some((places.start as f64 - 0.5 + part) / total as f64)
    }
}

/// Where a value is on the number line, or NaN.
fn magnitude(value: &Value) -> f64 {
    match value {
        Value::Int(integer) => *integer as f64,
        Value::Float4(number) => (*number).into(),
        Value::Float8(number) => *number,
        Value::Numeric(number) => number.to_float(),
        Value::Date(date) => date.days().into(),
        Value::Timestamp(moment) | Value::TimestampTz(moment) => moment.micros() as f64,
        _ => f64::NAN,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_tells_common_values_from_rare_ones() {
        let values: Vec<Value> = (0..2000).map(|n| Value::Int(if n % 2 == 0 { 0 } else { n })).collect();
        let column = ColumnStatistics::new(values.iter().collect(), 2000.0, true);
        assert_eq!(column.distinct(2000.0).round(), 1001.0);
        assert_eq!(column.distinct(4000.0).round(), 2002.0);
        assert!((column.equal_fraction(&0.into(), 2000.0) - 0.5).abs() < 0.01);
        assert!((column.equal_fraction(&7.into(), 2000.0) - 0.0005).abs() < 0.0001);
        assert!((column.fraction_below(&1000.into(), false).unwrap() - 0.75).abs() < 0.01);
    }
}
