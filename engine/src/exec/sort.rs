//! Sorts rows by the byte encoding of their keys. Equal rows keep the order in which they came.
//!
//! Rows are sorted in short runs, which are merged as they are read, so no step is too long to cancel. Under a
//! LIMIT only the least rows are kept.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use smallvec::SmallVec;

use super::buffer::Budget;
use super::stream::offset_and_count;
use super::{Operator, Run, start};
use crate::error::Result;
use crate::plan::node;
use crate::types::Value;
use crate::types::key::{self, Order};

const RUN_ROWS: usize = 1 << 14;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    key: SmallVec<[u8; 24]>,
    /// Unique, so the row itself is never compared.
    sequence: u64,
    row: Box<[Value]>,
}

impl Entry {
    fn overhead_bytes(&self) -> usize {
        size_of::<Self>() + self.key.len()
    }
}

/// Takes rows in any order.
#[derive(Default)]
pub struct Sorter {
    /// How many rows are wanted, if not all.
    top: Option<usize>,
    /// Under a limit: the least rows so far, with the greatest of them on top.
    least: BinaryHeap<Entry>,
    unsorted: Vec<Entry>,
    runs: Vec<std::vec::IntoIter<Entry>>,
    count: u64,
}

/// Gives rows in order.
pub struct Sorted {
    runs: Vec<std::vec::IntoIter<Entry>>,
    /// The next row of each run, with the run's number.
    heads: BinaryHeap<Reverse<(Entry, usize)>>,
}

impl Sorter {
    pub fn push<'v>(
        &mut self,
        keys: impl IntoIterator<Item = (&'v Value, Order)>,
        row: impl IntoIterator<Item = Value>,
        budget: &mut Budget,
    ) -> Result<()> {
        let mut key = SmallVec::new();
        keys.into_iter().for_each(|(value, order)| key::encode(value, order, &mut key));
        if self.top == Some(self.least.len()) {
            if self.least.peek().is_none_or(|greatest| greatest.key <= key) {
                return Ok(());
            }
            self.least.pop().inspect(|dropped| budget.refund(&dropped.row, dropped.overhead_bytes()));
        }
        self.count += 1;
        let entry = Entry { key, sequence: self.count, row: row.into_iter().collect() };
        budget.charge(&entry.row, entry.overhead_bytes())?;
        if self.top.is_some() {
            self.least.push(entry);
        } else {
            self.unsorted.push(entry);
            if self.unsorted.len() == RUN_ROWS {
                self.end_run();
            }
        }
        Ok(())
    }

    fn end_run(&mut self) {
        self.unsorted.sort_unstable();
        self.runs.push(std::mem::take(&mut self.unsorted).into_iter());
    }

    pub fn finish(mut self) -> Sorted {
        self.unsorted.extend(self.least.drain());
        self.end_run();
        let heads =
            self.runs.iter_mut().enumerate().filter_map(|(number, run)| Some(Reverse((run.next()?, number))));
        Sorted { heads: heads.collect(), runs: self.runs }
    }
}

impl Iterator for Sorted {
    type Item = Box<[Value]>;

    fn next(&mut self) -> Option<Self::Item> {
        let Reverse((entry, number)) = self.heads.pop()?;
        self.heads.extend(self.runs[number].next().map(|next| Reverse((next, number))));
        Some(entry.row)
    }
}

pub struct Sort {
    plan: Arc<node::Sort>,
    input: Box<dyn Operator>,
    sorted: Option<Sorted>,
}

impl Sort {
    pub fn new(plan: &Arc<node::Sort>) -> Self {
        Self { plan: plan.clone(), input: start(&plan.input), sorted: None }
    }

    fn sort(&mut self, run: &mut Run) -> Result<Sorted> {
        /// Past this a heap is no faster than a full sort, and its last step takes too long.
        const MAX_TOP_ROWS: u64 = 1 << 18;
        let bounds = self.plan.top.as_ref().map(|limit| offset_and_count(limit, run)).transpose()?;
        let top =
            bounds.map(|(offset, count)| offset.saturating_add(count)).filter(|rows| *rows <= MAX_TOP_ROWS);
        let (mut sorter, mut budget) =
            (Sorter { top: top.map(|rows| rows as usize), ..Sorter::default() }, Budget::default());
        while self.input.next(run)? {
            let keys = self.plan.keys.iter().map(|key| (&run.frame.slots[key.slot.0], key.order));
            sorter.push(keys, run.frame.read(&self.plan.carry), &mut budget)?;
        }
        Ok(sorter.finish())
    }
}

impl Operator for Sort {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        run.cx.tick()?;
        if self.sorted.is_none() {
            self.sorted = Some(self.sort(run)?);
        }
        let Some(row) = self.sorted.as_mut().and_then(Iterator::next) else { return Ok(false) };
        run.frame.write(&self.plan.carry, row);
        Ok(true)
    }

    fn rewind(&mut self) {
        self.sorted = None;
        self.input.rewind();
    }
}
