//! DISTINCT and the set operations. In all of them, NULLs equal each other.

use std::sync::Arc;

use super::buffer::Keys;
use super::partition::{self, Partitions, Passes};
use super::{Input, Operator, Run, start};
use crate::bind::SetOperator;
use crate::error::Result;
use crate::plan::node;
use crate::types::Value;

/// Gives each key's first row as it comes. Past `work_mem`, rows with keys not seen by then are put off.
pub struct Distinct {
    plan: Arc<node::Distinct>,
    input: Passes,
    seen: Keys,
    overflow: Option<Partitions>,
    key: Vec<Value>,
    /// For sorted rows, the only key that can come again.
    last: Option<Vec<Value>>,
}

impl Distinct {
    pub fn new(plan: &Arc<node::Distinct>) -> Self {
        let (seen, overflow, key, last) = Default::default();
        Self { plan: plan.clone(), input: Passes::new(start(&plan.input)), seen, overflow, key, last }
    }

    fn is_first(&mut self, run: &mut Run) -> Result<bool> {
        run.frame.read_into(&self.plan.keys, &mut self.key);
        if self.plan.is_sorted {
            let is_first = self.last.as_ref() != Some(&self.key);
            std::mem::swap(self.last.get_or_insert_default(), &mut self.key);
            return Ok(is_first);
        } else if let Some(partitions) = &mut self.overflow {
            if self.seen.find(&self.key).is_none() {
                partitions.push(run.cx, &self.key, run.frame.read(&self.plan.carry))?;
            }
            return Ok(false);
        }
        let ((_, is_first), splits) = (self.seen.insert(&self.key)?, self.input.splits());
        self.overflow = partition::is_due(run.cx, self.seen.bytes(), splits).then(|| Partitions::new(splits));
        Ok(is_first)
    }
}

impl Operator for Distinct {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        loop {
            while self.input.next(run)? {
                if self.is_first(run)? {
                    return Ok(true);
                }
            }
            if let Some(partitions) = self.overflow.take() {
                self.input.put_off(partitions, &self.plan.carry)?;
            }
            self.seen = Keys::default();
            if !self.input.advance() {
                return Ok(false);
            }
        }
    }

    fn rewind(&mut self) {
        (self.seen, self.overflow, self.last) = Default::default();
        self.input.rewind();
    }
}

pub struct Append {
    plan: Arc<node::Append>,
    inputs: Vec<Input>,
    current: usize,
}

impl Append {
    pub fn new(plan: &Arc<node::Append>) -> Self {
        Self {
            plan: plan.clone(),
            inputs: plan.inputs.iter().map(|input| start(&input.node)).collect(),
            current: 0,
        }
    }
}

impl Operator for Append {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        while let Some(input) = self.inputs.get_mut(self.current) {
            if input.next(run)? {
                return run.fill(&self.plan.slots, &self.plan.inputs[self.current].columns).map(|()| true);
            }
            self.current += 1;
        }
        Ok(false)
    }

    fn rewind(&mut self) {
        self.current = 0;
        self.inputs.iter_mut().for_each(|input| input.rewind());
    }
}

/// Counts the rows on the right, then lets each row on the left use up one of its equals.
pub struct SetOperation {
    plan: Arc<node::SetOperation>,
    left: Input,
    right: Input,
    counts: Option<(Keys, Vec<u64>)>,
    row: Vec<Value>,
}

impl SetOperation {
    pub fn new(plan: &Arc<node::SetOperation>) -> Self {
        let (left, right) = (start(&plan.left.node), start(&plan.right.node));
        Self { plan: plan.clone(), left, right, counts: None, row: Vec::new() }
    }
}

impl Operator for SetOperation {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        let plan = &*self.plan;
        let is_first = self.counts.is_none();
        let (keys, counts) = self.counts.get_or_insert_default();
        while is_first && self.right.next(run)? {
            run.evaluate_into(&plan.right.columns, &mut self.row)?;
            match keys.insert(&self.row)? {
                (_, true) => counts.push(1),
                (number, false) => counts[number] += u64::from(plan.all),
            }
        }
        while self.left.next(run)? {
            run.evaluate_into(&plan.left.columns, &mut self.row)?;
            let mut use_one = || {
                keys.find(&self.row).is_some_and(|number| {
                    let count = counts[number];
                    counts[number] = count.saturating_sub(1);
                    count > 0
                })
            };
            let is_kept = match (plan.operator, plan.all) {
                (SetOperator::Except, true) => !use_one(),
                // A row that is given joins the excluded ones, so that it is given only once.
                (SetOperator::Except, false) => keys.insert(&self.row)?.1,
                _ => use_one(),
            };
            if is_kept {
                run.frame.write(&plan.slots, self.row.drain(..));
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn rewind(&mut self) {
        self.counts = None;
        self.left.rewind();
        self.right.rewind();
    }
}
