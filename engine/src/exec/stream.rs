//! Operators that handle each row as it comes, and store none.

use std::iter::Fuse;
use std::sync::Arc;

use super::{Input, Operator, Run, start};
use crate::bind;
use crate::error::{Error, Result, SqlState};
use crate::expr::Expr;
use crate::functions::ValueStream;
use crate::plan::node;
use crate::types::Value;

pub struct Filter {
    plan: Arc<node::Filter>,
    input: Input,
}

impl Filter {
    pub fn new(plan: &Arc<node::Filter>) -> Self {
        Self { plan: plan.clone(), input: start(&plan.input) }
    }
}

impl Operator for Filter {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        while self.input.next(run)? {
            if run.passes(&self.plan.filters)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn rewind(&mut self) {
        self.input.rewind();
    }
}

pub struct Compute {
    plan: Arc<node::Compute>,
    input: Input,
}

impl Compute {
    pub fn new(plan: &Arc<node::Compute>) -> Self {
        Self { plan: plan.clone(), input: start(&plan.input) }
    }
}

impl Operator for Compute {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        if !self.input.next(run)? {
            return Ok(false);
        }
        for (slot, column) in &self.plan.columns {
            run.frame.slots[slot.0] = run.evaluate(column)?;
        }
        Ok(true)
    }

    fn rewind(&mut self) {
        self.input.rewind();
    }
}

pub struct Expand {
    plan: Arc<node::Expand>,
    input: Input,
    /// One for each call, for the current input row.
    streams: Vec<Fuse<ValueStream>>,
    arguments: Vec<Value>,
    /// How many rows have come of the current input row.
    count: i64,
}

impl Expand {
    pub fn new(plan: &Arc<node::Expand>) -> Self {
        Self {
            plan: plan.clone(),
            input: start(&plan.input),
            streams: Vec::new(),
            arguments: Vec::new(),
            count: 0,
        }
    }
}

impl Operator for Expand {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        loop {
            run.cx.tick()?;
            let mut any_left = false;
            for (call, stream) in self.plan.calls.iter().zip(&mut self.streams) {
                let value = stream.next().transpose()?;
                any_left |= value.is_some();
                run.frame.slots[call.slot.0] = value.unwrap_or_default();
            }
            if any_left || self.plan.keeps_empty && self.count == 0 && !self.streams.is_empty() {
                self.count += 1;
                run.frame.write(self.plan.ordinal.as_slice(), [Value::Int(self.count)]);
                return Ok(true);
            }
            self.count = 0;
            self.streams.clear();
            if !self.input.next(run)? {
                return Ok(false);
            }
            for call in &self.plan.calls {
                run.evaluate_into(&call.arguments, &mut self.arguments)?;
                self.streams.push(call.function.call_set(&self.arguments, run.cx)?.fuse());
            }
        }
    }

    fn rewind(&mut self) {
        self.streams.clear();
        self.input.rewind();
    }
}

pub struct Limit {
    plan: Arc<node::Limit>,
    input: Input,
    /// How many more rows to give, ties aside. `None` before the first.
    remaining: Option<u64>,
    /// The sort keys of the last row within the count.
    last: Vec<Value>,
}

impl Limit {
    pub fn new(plan: &Arc<node::Limit>) -> Self {
        Self { plan: plan.clone(), input: start(&plan.input), remaining: None, last: Vec::new() }
    }
}

impl Operator for Limit {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        let limit = &self.plan.limit;
        let remaining = match self.remaining {
            Some(remaining) => remaining,
            None => {
                let (offset, count) = offset_and_count(limit, run)?;
                for _ in 0..if count == 0 { 0 } else { offset } {
                    if !self.input.next(run)? {
                        return Ok(false);
                    }
                }
                count
            }
        };
        self.remaining = Some(remaining.saturating_sub(1));
        if remaining == 0 {
            return Ok(!self.last.is_empty()
                && self.input.next(run)?
                && run.frame.read(&limit.ties).eq(self.last.iter().cloned()));
        }
        let found = self.input.next(run)?;
        if remaining == 1 {
            self.last.extend(run.frame.read(&limit.ties));
        }
        Ok(found)
    }

    fn rewind(&mut self) {
        self.remaining = None;
        self.last.clear();
        self.input.rewind();
    }
}

/// No count is the greatest count.
pub fn offset_and_count(limit: &bind::Limit, run: &mut Run) -> Result<(u64, u64)> {
    let mut number = |expression: &Expr, state, clause| match run.evaluate(expression)? {
        Value::Null => Ok(None),
        value => u64::try_from(value.as_int()?)
            .map(Some)
            .map_err(|_| Error::new(state, format!("{clause} must not be negative"))),
    };
    let offset = number(&limit.offset, SqlState::INVALID_ROW_COUNT_IN_RESULT_OFFSET_CLAUSE, "OFFSET")?;
    let count = number(&limit.count, SqlState::INVALID_ROW_COUNT_IN_LIMIT_CLAUSE, "LIMIT")?;
    Ok((offset.unwrap_or(0), count.unwrap_or(u64::MAX)))
}
