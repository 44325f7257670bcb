//! Stores one side of a join by key, and looks up each row of the other.
//!
//! If the stored side outgrows `work_mem`, this becomes a Grace hash join: both sides are split among scratch
//! files by their keys, and the files are joined pair by pair, split again if need be.

use std::sync::Arc;

use super::buffer::Table;
use super::partition::{self, Partitions, Passes};
use super::{Operator, Run, start};
use crate::error::Result;
use crate::plan::node::{self, JoinSide, Keeps};
use crate::types::Value;

pub struct HashJoin {
    plan: Arc<node::HashJoin>,
    /// The two always have the same passes.
    probe: Passes,
    build: Passes,
    table: Table,
    /// For each stored row, if that side's rows can be given alone.
    matched: Vec<bool>,
    /// Whether the table has all the rows of its side.
    is_whole: bool,
    phase: Phase,
    key: Vec<Value>,
}

#[derive(Clone, Copy)]
enum Phase {
    Building,
    /// The next probe row is due.
    Advancing,
    /// A probe row is in its slots, and has been paired already.
    Probing {
        candidate: Option<usize>,
    },
    /// The probe side has ended, and the stored rows that are given alone are due, from this one on.
    Remainder(usize),
}

impl HashJoin {
    pub fn new(plan: &Arc<node::HashJoin>) -> Self {
        Self {
            plan: plan.clone(),
            probe: Passes::new(start(&plan.probe.node)),
            build: Passes::new(start(&plan.build.node)),
            table: Table::default(),
            matched: Vec::new(),
            is_whole: false,
            phase: Phase::Building,
            key: Vec::new(),
        }
    }

    /// Stores this pass's rows. Returns false if it had to put them all off instead.
    fn fill(&mut self, run: &mut Run) -> Result<bool> {
        let (side, splits) = (&self.plan.build, self.build.splits());
        self.table = Table::default();
        while self.build.next(run)? {
            run.frame.read_into(&side.keys, &mut self.key);
            self.table.insert(&self.key, run.frame.read(&side.carry), side.keeps)?;
            if self.plan.may_spill && partition::is_due(run.cx, self.table.bytes(), splits) {
                let mut stored = Partitions::new(splits);
                for (key, row) in std::mem::take(&mut self.table).entries() {
                    run.cx.tick()?;
                    stored.push(run.cx, key, key.iter().chain(row).cloned())?;
                }
                put_off(run, side, &mut self.build, stored)?;
                return put_off(run, &self.plan.probe, &mut self.probe, Partitions::new(splits))
                    .map(|()| false);
            }
        }
        self.is_whole = splits == 0;
        self.matched = vec![false; if side.keeps == Keeps::Pairs { 0 } else { self.table.rows.len() }];
        Ok(true)
    }

    /// The first stored row from `candidate` on that matches the probe row. It is left in its slots.
    #[inline]
    fn find(&mut self, run: &mut Run, mut candidate: Option<usize>) -> Result<Option<usize>> {
        let node::HashJoin { build, filters, .. } = &*self.plan;
        while let Some(row) = candidate {
            run.cx.tick()?;
            if build.keeps.gives_pairs() || !self.matched[row] {
                run.frame.write(&build.carry, self.table.rows.row(row).iter().cloned());
                if run.passes(filters)? {
                    if let Some(matched) = self.matched.get_mut(row) {
                        *matched = true;
                    }
                    if build.keeps.gives_pairs() {
                        return Ok(Some(row));
                    }
                }
            } else if filters.is_empty() {
                // The rows of a key were all marked at once.
                break;
            }
            candidate = self.table.after(row);
        }
        Ok(None)
    }

    /// Reads probe rows until one gives a row of the result.
    fn advance(&mut self, run: &mut Run) -> Result<bool> {
        let keeps = self.plan.probe.keeps;
        while (self.table.rows.len() > 0 || keeps.gives_alone(false)) && self.probe.next(run)? {
            let first = match self.plan.probe.keys[..] {
                [only] => self.table.first(std::slice::from_ref(&run.frame.slots[only.0])),
                _ => {
                    run.frame.read_into(&self.plan.probe.keys, &mut self.key);
                    self.table.first(&self.key)
                }
            };
            match self.find(run, first)? {
                Some(row) if keeps.gives_pairs() => {
                    self.phase = Phase::Probing { candidate: self.table.after(row) }
                }
                found if keeps.gives_alone(found.is_some()) => run.frame.clear(&self.plan.build.carry),
                _ => continue,
            }
            return Ok(true);
        }
        Ok(false)
    }
}

/// Adds the rest of a side's pass to `partitions`.
fn put_off(run: &mut Run, side: &JoinSide, input: &mut Passes, mut partitions: Partitions) -> Result<()> {
    let (slots, mut key) = ([&side.keys[..], &side.carry].concat(), Vec::new());
    while input.next(run)? {
        run.frame.read_into(&side.keys, &mut key);
        partitions.push(run.cx, &key, run.frame.read(&slots))?;
    }
    input.put_off(partitions, &slots)
}

impl Operator for HashJoin {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        loop {
            match self.phase {
                Phase::Building => {
                    self.phase = if self.fill(run)? { Phase::Advancing } else { Phase::Remainder(0) }
                }
                Phase::Advancing => match self.advance(run)? {
                    true => return Ok(true),
                    false => self.phase = Phase::Remainder(0),
                },
                Phase::Probing { candidate } => match self.find(run, candidate)? {
                    Some(row) => {
                        self.phase = Phase::Probing { candidate: self.table.after(row) };
                        return Ok(true);
                    }
                    None => self.phase = Phase::Advancing,
                },
                Phase::Remainder(row) if row < self.matched.len() => {
                    run.cx.tick()?;
                    self.phase = Phase::Remainder(row + 1);
                    if self.plan.build.keeps.gives_alone(self.matched[row]) {
                        run.frame.clear(&self.plan.probe.carry);
                        run.frame.write(&self.plan.build.carry, self.table.rows.row(row).iter().cloned());
                        return Ok(true);
                    }
                }
                Phase::Remainder(_) if self.build.advance() & self.probe.advance() => {
                    self.matched.clear();
                    self.phase = Phase::Building;
                }
                Phase::Remainder(_) => return Ok(false),
            }
        }
    }

    fn rewind(&mut self) {
        self.probe.rewind();
        self.is_whole &= self.plan.build_is_fixed;
        if self.is_whole {
            self.matched.fill(false);
            self.phase = Phase::Advancing;
        } else {
            self.matched.clear();
            self.build.rewind();
            self.phase = Phase::Building;
        }
    }
}
