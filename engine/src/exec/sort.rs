//! Sorts rows by the byte encoding of their keys. Equal rows keep the order in which they came.
//!
//! Rows are sorted in short runs, which are merged as they are read, so no step is too long to cancel. Under a
//! LIMIT only the least rows are kept.
//!
//! Past `work_mem` this becomes an external merge sort. What is held is merged into one long run in a scratch
//! file, again and again, and those runs are merged in as many passes as it takes for their blocks to fit.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::sync::Arc;

use smallvec::SmallVec;

use super::buffer::{Budget, footprint};
use super::scratch::{self, BLOCK_BYTES, Record, Scratch, Tape};
use super::stream::offset_and_count;
use super::{Input, Operator, Run, start};
use crate::context::Context;
use crate::error::Result;
use crate::plan::node;
use crate::types::key::{self, Order};
use crate::types::{Value, stored};

const RUN_ROWS: usize = 1 << 14;
/// The fewest runs that one pass merges, however small `work_mem` is.
const MIN_MERGED_RUNS: usize = 8;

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

impl Record for Entry {
    fn footprint(&self) -> usize {
        self.overhead_bytes() + footprint(&self.row)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        scratch::encode_bytes(&self.key, out);
        stored::write_varint(self.sequence, out);
        scratch::encode_row(&self.row, out);
    }

    fn decode(input: &mut &[u8]) -> Result<Self> {
        let (key, sequence) =
            (SmallVec::from_slice(scratch::decode_bytes(input)?), stored::read_varint(input)?);
        Ok(Entry { key, sequence, row: Vec::decode(input)?.into() })
    }
}

/// Rows in order.
enum SortedRun {
    Held(std::vec::IntoIter<Entry>),
    Written(Tape),
}

impl SortedRun {
    fn next(&mut self) -> Result<Option<Entry>> {
        match self {
            SortedRun::Held(entries) => Ok(entries.next()),
            SortedRun::Written(tape) => tape.read(),
        }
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
    runs: Vec<SortedRun>,
    count: u64,
}

/// Gives rows in order.
pub struct Sorted {
    runs: Vec<SortedRun>,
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
        self.runs.push(SortedRun::Held(std::mem::take(&mut self.unsorted).into_iter()));
    }

    /// Takes out all the rows that are held. Later ones are all kept, whatever the limit.
    fn drain(&mut self) -> Result<Sorted> {
        self.top = None;
        self.unsorted.extend(std::mem::take(&mut self.least));
        self.end_run();
        Sorted::merging(std::mem::take(&mut self.runs))
    }

    pub fn finish(mut self) -> Result<Sorted> {
        self.drain()
    }
}

impl Sorted {
    fn merging(mut runs: Vec<SortedRun>) -> Result<Sorted> {
        let mut heads = BinaryHeap::with_capacity(runs.len());
        for (number, run) in runs.iter_mut().enumerate() {
            heads.extend(run.next()?.map(|entry| Reverse((entry, number))));
        }
        Ok(Sorted { runs, heads })
    }

    fn next_entry(&mut self) -> Result<Option<Entry>> {
        let Some(mut head) = self.heads.peek_mut() else { return Ok(None) };
        let Reverse((least, number)) = &mut *head;
        Ok(Some(match self.runs[*number].next()? {
            Some(next) => std::mem::replace(least, next),
            None => PeekMut::pop(head).0.0,
        }))
    }

    pub fn next_row(&mut self) -> Result<Option<Box<[Value]>>> {
        Ok(self.next_entry()?.map(|entry| entry.row))
    }
}

/// Runs in a scratch file.
struct Spill {
    scratch: Scratch,
    runs: Vec<SortedRun>,
}

impl Spill {
    fn new(cx: &Context) -> Result<Spill> {
        Ok(Spill { scratch: Scratch::new(cx.connection.engine.env())?, runs: Vec::new() })
    }

    fn add(&mut self, cx: &mut Context, mut sorted: Sorted) -> Result<()> {
        while let Some(entry) = sorted.next_entry()? {
            cx.tick()?;
            self.scratch.append(&entry)?;
        }
        self.runs.push(SortedRun::Written(self.scratch.cut()?));
        Ok(())
    }

    /// Each pass writes a file of its own, and frees the one before.
    fn merge(mut self, cx: &mut Context) -> Result<Sorted> {
        let most_runs = (cx.work_mem_bytes() / BLOCK_BYTES).max(MIN_MERGED_RUNS);
        while self.runs.len() > most_runs {
            let mut runs = std::mem::replace(&mut self, Spill::new(cx)?).runs.into_iter();
            while runs.len() > 0 {
                self.add(cx, Sorted::merging(runs.by_ref().take(most_runs).collect())?)?;
            }
        }
        Sorted::merging(self.runs)
    }
}

pub struct Sort {
    plan: Arc<node::Sort>,
    input: Input,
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
        let mut spill = None;
        while self.input.next(run)? {
            let keys = self.plan.keys.iter().map(|key| (&run.frame.slots[key.slot.0], key.order));
            sorter.push(keys, run.frame.read(&self.plan.carry), &mut budget)?;
            if budget.bytes() > run.cx.work_mem_bytes() {
                let spill = match &mut spill {
                    Some(spill) => spill,
                    none => none.insert(Spill::new(run.cx)?),
                };
                spill.add(run.cx, sorter.drain()?)?;
                budget = Budget::default();
            }
        }
        let Some(mut spill) = spill else { return sorter.finish() };
        spill.add(run.cx, sorter.finish()?)?;
        spill.merge(run.cx)
    }
}

impl Operator for Sort {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        run.cx.tick()?;
        let sorted = match &mut self.sorted {
            Some(sorted) => sorted,
            None => {
                let sorted = self.sort(run)?;
                self.sorted.insert(sorted)
            }
        };
        let Some(row) = sorted.next_row()? else { return Ok(false) };
        run.frame.write(&self.plan.carry, row);
        Ok(true)
    }

    fn rewind(&mut self) {
        self.sorted = None;
        self.input.rewind();
    }
}
