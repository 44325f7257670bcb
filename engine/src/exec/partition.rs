//! Splits rows that outgrow `work_mem` among scratch files by the hash of a key, so that each file can be
//! worked through alone. A file is read back by an operator, which takes the place of the original input.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;

use super::scratch::{Scratch, Tape};
use super::{Input, Operator, Run};
use crate::context::Context;
use crate::error::Result;
use crate::expr::Slot;
use crate::types::Value;

const FILES: usize = 16;
/// Rows that so many splits have not parted share a key, and must fit in memory together.
const MAX_SPLITS: u32 = 4;

/// Whether `bytes` of rows that have been split so many times should be split again.
pub fn is_due(cx: &Context, bytes: usize, splits: u32) -> bool {
    bytes > cx.work_mem_bytes() && splits < MAX_SPLITS
}

pub struct Partitions {
    files: Vec<Option<Scratch>>,
    /// Another for each split, or the rows of one file would all go to one file again.
    hasher: FixedState,
    row: Vec<Value>,
}

impl Partitions {
    pub fn new(splits: u32) -> Self {
        let files = (0..FILES).map(|_| None).collect();
        Self { files, hasher: FixedState::with_seed(splits.into()), row: Vec::new() }
    }

    pub fn push(&mut self, cx: &Context, key: &[Value], row: impl IntoIterator<Item = Value>) -> Result<()> {
        let file = match &mut self.files[self.hasher.hash_one(key) as usize % FILES] {
            Some(file) => file,
            none => none.insert(Scratch::new(cx.connection.engine.env())?),
        };
        self.row.clear();
        self.row.extend(row);
        file.append(&self.row)
    }

    /// An operator for each file, empty or not, that gives its rows in `slots`.
    pub fn replay(self, slots: &[Slot]) -> Result<Vec<Input>> {
        let replay = |file: Option<Scratch>| {
            let tape = file.map(|mut file| file.cut()).transpose()?;
            Ok(Input::unplanned(Replay { tape, slots: slots.into() }))
        };
        self.files.into_iter().map(replay).collect()
    }
}

struct Replay {
    tape: Option<Tape>,
    slots: Vec<Slot>,
}

impl Operator for Replay {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        run.cx.tick()?;
        let Some(tape) = &mut self.tape else { return Ok(false) };
        Ok(tape.read::<Vec<Value>>()?.map(|row| run.frame.write(&self.slots, row)).is_some())
    }

    fn rewind(&mut self) {
        self.tape = None;
    }
}

/// An operator's input, and then the partitions that it has put off.
pub struct Passes {
    original: Input,
    /// The partition that is being read, and those still to come, each with how often its rows have been split.
    current: Option<(Input, u32)>,
    pending: Vec<(Input, u32)>,
}

impl Passes {
    pub fn new(original: Input) -> Self {
        Self { original, current: None, pending: Vec::new() }
    }

    /// The next row of this pass.
    #[inline]
    pub fn next(&mut self, run: &mut Run) -> Result<bool> {
        self.current.as_mut().map_or(&mut self.original, |(input, _)| input).next(run)
    }

    pub fn splits(&self) -> u32 {
        self.current.as_ref().map_or(0, |(_, splits)| *splits)
    }

    pub fn put_off(&mut self, partitions: Partitions, slots: &[Slot]) -> Result<()> {
        let splits = self.splits() + 1;
        self.pending.extend(partitions.replay(slots)?.into_iter().map(|input| (input, splits)));
        Ok(())
    }

    /// Begins the next pass, if there is one.
    pub fn advance(&mut self) -> bool {
        self.current = self.pending.pop();
        self.current.is_some()
    }

    pub fn rewind(&mut self) {
        self.current = None;
        self.pending.clear();
        self.original.rewind();
    }
}
