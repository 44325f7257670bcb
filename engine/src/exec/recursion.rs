//! Runs a recursive query: each round reads the rows of the round before, and its rows are given as they come.

use std::sync::Arc;

use super::buffer::{Keys, Rows};
use super::{Input, Operator, Run, start};
use crate::error::Result;
use crate::plan::node;
use crate::types::Value;

pub struct Recursion {
    plan: Arc<node::Recursion>,
    initial: Input,
    step: Input,
    /// 0 is that of the initial term.
    round: i64,
    given: Rows,
    /// For UNION, the rows of every round.
    seen: Keys,
    row: Vec<Value>,
}

impl Recursion {
    pub fn new(plan: &Arc<node::Recursion>) -> Self {
        let (initial, step) = (start(&plan.initial.node), start(&plan.step.node));
        let (given, seen, row) = Default::default();
        Self { plan: plan.clone(), initial, step, round: 0, given, seen, row }
    }
}

impl Operator for Recursion {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        loop {
            let (input, term) = match self.round {
                0 => (&mut self.initial, &self.plan.initial),
                _ => (&mut self.step, &self.plan.step),
            };
            if input.next(run)? {
                run.evaluate_into(&term.columns, &mut self.row)?;
                if self.plan.all || self.seen.insert(&self.row)?.1 {
                    self.given.push(self.row.iter().cloned())?;
                    run.frame.write(&self.plan.slots, self.row.drain(..));
                    return Ok(true);
                }
            } else if self.given.len() == 0 {
                return Ok(false);
            } else {
                self.round += 1;
                run.frame.slots[self.plan.round.0] = Value::Int(self.round);
                run.frame.work_tables.insert(self.plan.round, std::mem::take(&mut self.given));
                self.step.rewind();
            }
        }
    }

    fn rewind(&mut self) {
        (self.round, self.given, self.seen) = Default::default();
        self.initial.rewind();
    }
}

pub struct WorkTable {
    plan: Arc<node::WorkTable>,
    position: usize,
}

impl WorkTable {
    pub fn new(plan: &Arc<node::WorkTable>) -> Self {
        Self { plan: plan.clone(), position: 0 }
    }
}

impl Operator for WorkTable {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        run.cx.tick()?;
        let rows = run.frame.work_tables.get(&self.plan.round).filter(|rows| self.position < rows.len());
        let Some(rows) = rows else { return Ok(false) };
        for (slot, value) in self.plan.slots.iter().zip(rows.row(self.position)) {
            run.frame.slots[slot.0] = value.clone();
        }
        self.position += 1;
        Ok(true)
    }

    fn rewind(&mut self) {
        self.position = 0;
    }
}
