//! Reads a stored table, whole or through an index.

use std::ops::Bound;
use std::sync::Arc;

use quire_storage::Direction;
use smallvec::SmallVec;

use super::{Operator, Run};
use crate::error::Result;

use crate::functions::{ColumnBound, Comparison, column_bound};
use crate::plan::node::{self, Choices, Probe};
use crate::table::{self, IndexRange};
use crate::types::{Type, Value};

pub struct Scan {
    plan: Arc<node::Scan>,
    started: bool,
    current: Option<table::Scan>,
    range: Range,
}

/// A probe's values, as the index's columns hold them.
#[derive(Default)]
struct Range {
    equal: SmallVec<[Value; 2]>,
    /// Each with whether it is inclusive.
    lower: Option<(Value, bool)>,
    upper: Option<(Value, bool)>,
    /// The column of `equal` that has a list, and the values still to be sought in it, last first.
    listed: usize,
    remaining: Vec<Value>,
}

impl Scan {
    pub fn new(plan: &Arc<node::Scan>) -> Self {
        Self { plan: plan.clone(), started: false, current: None, range: Range::default() }
    }

    /// Opens the next stretch of rows, if there is one.
    fn open(&mut self, run: &mut Run) -> Result<Option<table::Scan>> {
        let node::Scan { reader, probe, direction, guards, .. } = &*self.plan;
        let is_first = !std::mem::replace(&mut self.started, true);
        if is_first && !run.passes(guards)? {
            return Ok(None);
        }
        let Some(probe) = probe else { return is_first.then(|| reader.scan(run.cx, *direction)).transpose() };
        if is_first {
            let Some(range) = Range::new(&self.plan, probe, run)? else { return Ok(None) };
            self.range = range;
        } else {
            let Some(value) = self.range.remaining.pop() else { return Ok(None) };
            self.range.equal[self.range.listed] = value;
        }
        let range = IndexRange {
            equal: &self.range.equal,
            lower: bound(&self.range.lower),
            upper: bound(&self.range.upper),
        };
        reader.range(run.cx, probe.index, &range, *direction).map(Some)
    }
}

impl Operator for Scan {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        loop {
            if let Some(current) = &mut self.current {
                while current.next_into(run.cx, &mut run.frame.slots, |column| self.plan.slots[column].0)? {
                    if run.passes(&self.plan.filters)? {
                        if self.plan.locates {
                            run.frame.locator = Some(current.locator());
                        }
                        return Ok(true);
                    }
                }
            }
            self.current = self.open(run)?;
            if self.current.is_none() {
                return Ok(false);
            }
        }
    }

    fn rewind(&mut self) {
        (self.started, self.current) = (false, None);
    }
}

impl Range {
    /// `None` if no row can match.
    fn new(plan: &node::Scan, probe: &Probe, run: &mut Run) -> Result<Option<Self>> {
        let columns = &plan.reader.table().indexes[probe.index].columns;
        let type_of = |number: usize| probe.types[number];
        let mut range = Self::default();
        for (number, alternatives) in probe.equal.iter().enumerate() {
            let first = if let Choices::Listed(listed) = alternatives
                && let [only] = &listed[..]
            {
                key_value(type_of(number), &run.evaluate(only)?)
            } else {
                let mut values = Vec::new();
                match alternatives {
                    Choices::Listed(listed) => run.evaluate_into(listed, &mut values)?,
                    Choices::Elements(array) => match run.evaluate(array)? {
                        Value::Null => {}
                        array => values.extend_from_slice(array.as_array()?.elements()),
                    },
                }
                range.remaining.extend(values.iter().filter_map(|value| key_value(type_of(number), value)));
                range.remaining.sort_unstable();
                range.remaining.dedup();
                if columns[number].descending == (plan.direction == Direction::Backward) {
                    range.remaining.reverse();
                }
                range.listed = number;
                range.remaining.pop()
            };
            let Some(first) = first else { return Ok(None) };
            range.equal.push(first);
        }
        for (comparison, value) in &probe.bounds {
            match column_bound(type_of(probe.equal.len()), *comparison, &run.evaluate(value)?) {
                ColumnBound::Never => return Ok(None),
                ColumnBound::NotNull => {}
                ColumnBound::Compare(Comparison::Greater, value) => range.lower = Some((value, false)),
                ColumnBound::Compare(Comparison::GreaterOrEqual, value) => range.lower = Some((value, true)),
                ColumnBound::Compare(Comparison::Less, value) => range.upper = Some((value, false)),
                ColumnBound::Compare(_, value) => range.upper = Some((value, true)),
            }
        }
        Ok(Some(range))
    }
}

/// The value of a column's type that equals this one, if any does.
fn key_value(column: Type, value: &Value) -> Option<Value> {
    match column_bound(column, Comparison::Equal, value) {
        ColumnBound::Compare(_, value) => Some(value),
        ColumnBound::Never | ColumnBound::NotNull => None,
    }
}

fn bound(end: &Option<(Value, bool)>) -> Bound<&Value> {
    match end {
        None => Bound::Unbounded,
        Some((value, true)) => Bound::Included(value),
        Some((value, false)) => Bound::Excluded(value),
    }
}
