//! Locks each row on its way out, for FOR UPDATE and its weaker forms.
//!
//! This stands above the sort and below the limit, so only rows that are given are locked, and one that is
//! skipped makes room for the next. As in PostgreSQL, a row that has changed keeps its place in the order.

use std::sync::Arc;

use super::{Input, Operator, Run, start};
use crate::error::Result;
use crate::expr::Slot;
use crate::plan::node::{self, Recheck};
use crate::table::{Locked, lock_row};
use crate::types::Value;

pub struct Lock {
    plan: Arc<node::Lock>,
    input: Input,
    /// What the input left in the slots that have been overwritten, which it may still rely on.
    replaced: Vec<(Slot, Value)>,
}

impl Lock {
    pub fn new(plan: &Arc<node::Lock>) -> Self {
        Self { plan: plan.clone(), input: start(&plan.input), replaced: Vec::new() }
    }

    /// Locks the current row of each table, and returns whether the result still stands.
    fn lock(&mut self, run: &mut Run) -> Result<bool> {
        let mut replace = |run: &mut Run, slot: Slot, value| {
            self.replaced.push((slot, std::mem::replace(&mut run.frame.slots[slot.0], value)));
        };
        let mut has_changed = false;
        for (reader, slots) in &self.plan.tables {
            let key = run.frame.slots[slots[slots.len() - 1].0].as_bytes()?;
            match lock_row(run.cx, reader, key)? {
                Locked::Unchanged => {}
                Locked::Gone => return Ok(false),
                Locked::Changed(values) => {
                    has_changed = true;
                    slots.iter().zip(values).for_each(|(slot, value)| replace(run, *slot, value));
                }
            }
        }
        for recheck in self.plan.rechecks.iter().filter(|_| has_changed) {
            match recheck {
                Recheck::Require(condition) => {
                    if !run.evaluate(condition)?.is_true() {
                        return Ok(false);
                    }
                }
                Recheck::Join(condition, nullable) => {
                    if !run.evaluate(condition)?.is_true() {
                        nullable.iter().for_each(|slot| replace(run, *slot, Value::Null));
                    }
                }
                Recheck::Compute(slot, expression) => {
                    let value = run.evaluate(expression)?;
                    replace(run, *slot, value);
                }
            }
        }
        Ok(true)
    }
}

impl Operator for Lock {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        loop {
            self.replaced.drain(..).rev().for_each(|(slot, value)| run.frame.slots[slot.0] = value);
            if !self.input.next(run)? {
                return Ok(false);
            }
            if self.lock(run)? {
                return Ok(true);
            }
        }
    }

    fn rewind(&mut self) {
        self.replaced.clear();
        self.input.rewind();
    }
}
