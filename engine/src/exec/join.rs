//! The two ways to join: run one side again for each row of the other, or store one side by key.

use std::sync::Arc;

use super::buffer::{Keys, Rows};
use super::{Operator, Run, start};
use crate::error::Result;
use crate::plan::node;
use crate::types::Value;

pub struct LoopJoin {
    plan: Arc<node::LoopJoin>,
    outer: Box<dyn Operator>,
    inner: Box<dyn Operator>,
    /// Whether the inner side is running for an outer row, which it has matched already.
    matching: bool,
}

impl LoopJoin {
    pub fn new(plan: &Arc<node::LoopJoin>) -> Self {
        Self { plan: plan.clone(), outer: start(&plan.outer), inner: start(&plan.inner), matching: false }
    }
}

impl Operator for LoopJoin {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        if self.matching && self.inner.next(run)? {
            return Ok(true);
        }
        while self.outer.next(run)? {
            self.inner.rewind();
            self.matching = self.inner.next(run)?;
            if self.matching {
                return Ok(true);
            } else if let Some(nulled) = &self.plan.nulled {
                run.frame.clear(nulled);
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn rewind(&mut self) {
        self.matching = false;
        self.outer.rewind();
    }
}

pub struct HashJoin {
    plan: Arc<node::HashJoin>,
    probe: Box<dyn Operator>,
    build: Box<dyn Operator>,
    table: Option<Table>,
    phase: Phase,
    key: Vec<Value>,
}

/// The stored side. The rows of each key are linked in the order they came.
#[derive(Default)]
struct Table {
    keys: Keys,
    /// For each key, its first and its last row.
    chains: Vec<(usize, usize)>,
    rows: Rows,
    /// For each row, the next with its key.
    links: Vec<Option<usize>>,
    matched: Vec<bool>,
}

#[derive(Clone, Copy)]
enum Phase {
    /// The next probe row is due.
    Advancing,
    /// A probe row is in its slots.
    Probing { candidate: Option<usize>, matched: bool },
    /// The probe side has ended, and stored rows that it did not match are due, from this one on.
    Remainder(usize),
}

impl HashJoin {
    pub fn new(plan: &Arc<node::HashJoin>) -> Self {
        let (probe, build) = (start(&plan.probe.node), start(&plan.build.node));
        Self { plan: plan.clone(), probe, build, table: None, phase: Phase::Advancing, key: Vec::new() }
    }
}

impl Table {
    fn fill(side: &node::JoinSide, input: &mut dyn Operator, run: &mut Run) -> Result<Self> {
        let (mut table, mut key) = (Self::default(), Vec::new());
        while input.next(run)? {
            run.evaluate_into(&side.keys, &mut key)?;
            let row = table.rows.len();
            if !key.iter().any(Value::is_null) {
                match table.keys.insert(&key)? {
                    (_, true) => table.chains.push((row, row)),
                    (number, false) => {
                        table.links[std::mem::replace(&mut table.chains[number].1, row)] = Some(row)
                    }
                }
            } else if !side.preserved {
                continue;
            }
            table.rows.push(run.frame.read(&side.carry))?;
            table.links.push(None);
        }
        table.matched = vec![false; table.rows.len()];
        Ok(table)
    }
}

impl Operator for HashJoin {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        let node::HashJoin { probe, build, filters, build_is_fixed: _ } = &*self.plan;
        let table = match &mut self.table {
            Some(table) => table,
            None => self.table.insert(Table::fill(build, &mut *self.build, run)?),
        };
        loop {
            run.cx.tick()?;
            match self.phase {
                Phase::Advancing if (table.rows.len() > 0 || probe.preserved) && self.probe.next(run)? => {
                    run.evaluate_into(&probe.keys, &mut self.key)?;
                    let candidate = table.keys.find(&self.key).map(|number| table.chains[number].0);
                    self.phase = Phase::Probing { candidate, matched: false };
                }
                Phase::Advancing => self.phase = Phase::Remainder(0),
                Phase::Probing { candidate: Some(row), matched } => {
                    run.frame.write(&build.carry, table.rows.row(row).iter().cloned());
                    let matches = run.passes(filters)?;
                    self.phase = Phase::Probing { candidate: table.links[row], matched: matched || matches };
                    if matches {
                        table.matched[row] = true;
                        return Ok(true);
                    }
                }
                Phase::Probing { candidate: None, matched } => {
                    self.phase = Phase::Advancing;
                    if !matched && probe.preserved {
                        run.frame.clear(&build.carry);
                        return Ok(true);
                    }
                }
                Phase::Remainder(row) if !build.preserved || row == table.rows.len() => return Ok(false),
                Phase::Remainder(row) => {
                    self.phase = Phase::Remainder(row + 1);
                    if !table.matched[row] {
                        run.frame.clear(&probe.carry);
                        run.frame.write(&build.carry, table.rows.row(row).iter().cloned());
                        return Ok(true);
                    }
                }
            }
        }
    }

    fn rewind(&mut self) {
        self.phase = Phase::Advancing;
        self.probe.rewind();
        if !self.plan.build_is_fixed {
            self.table = None;
            self.build.rewind();
        } else if let Some(table) = self.table.as_mut().filter(|_| self.plan.build.preserved) {
            table.matched.fill(false);
        }
    }
}
