//! Walks a range of one space of a run, in either direction.

use std::ops::Range;
use std::sync::Arc;

use super::{Run, RunEntry};
use crate::encoding::Decoder;
use crate::version::{Version, Versions, place_in};
use crate::{Direction, KeyRange, Result, SpaceId, Stamp};

pub struct RunCursor {
    run: Arc<Run>,
    space: SpaceId,
    range: KeyRange,
    direction: Direction,
    stamp: Stamp,
    /// The blocks that are still to come.
    blocks: Range<usize>,
    /// What is left of the current block, with the current entry last.
    entries: Vec<Places>,
}

/// Where the parts of an entry are in the map.
struct Places {
    key: Range<usize>,
    before: Option<Range<usize>>,
    after: Option<Range<usize>>,
}

impl RunCursor {
    /// `None` if the run has nothing in the range. Every version is given `stamp`.
    pub fn new(
        run: &Arc<Run>,
        space: SpaceId,
        range: &KeyRange,
        direction: Direction,
        stamp: Stamp,
    ) -> Option<Self> {
        let index = run.spaces.get(&space).filter(|index| !range.starts_after(&index.last_key))?;
        let first = index.blocks.partition_point(|(key, _)| range.starts_after(key)).saturating_sub(1);
        let blocks = first..index.blocks.partition_point(|(key, _)| !range.ends_before(key));
        (!blocks.is_empty()).then(|| Self {
            run: run.clone(),
            space,
            range: range.clone(),
            direction,
            stamp,
            blocks,
            entries: Vec::new(),
        })
    }

    #[inline]
    pub fn entry(&self) -> Option<RunEntry<'_>> {
        let Places { key, before, after } = self.entries.last()?;
        let part = |place: &Range<usize>| &self.run.map[place.clone()];
        Some(RunEntry { key: part(key), before: before.as_ref().map(part), after: after.as_ref().map(part) })
    }

    pub fn run(&self) -> &Run {
        &self.run
    }

    fn load(&mut self, block: usize) -> Result<()> {
        let mut block = Decoder(self.run.block(self.run.spaces[&self.space].blocks[block].1)?);
        let place = |part| place_in(&self.run.map, part);
        while !block.is_empty() {
            let RunEntry { key, before, after } = RunEntry::decode(&mut block)?;
            if self.range.contains(key) {
                self.entries.push(Places {
                    key: place(key),
                    before: before.map(place),
                    after: after.map(place),
                });
            }
        }
        if self.direction == Direction::Forward {
            self.entries.reverse();
        }
        Ok(())
    }
}

impl Versions for RunCursor {
    #[inline]
    fn current(&self) -> Option<Version<'_>> {
        self.entry().map(|entry| Version { key: entry.key, value: entry.after, stamp: self.stamp })
    }

    fn advance(&mut self) -> Result<()> {
        self.entries.pop();
        while self.entries.is_empty() {
            let next = if self.direction == Direction::Forward {
                self.blocks.next()
            } else {
                self.blocks.next_back()
            };
            let Some(block) = next else { break };
            self.load(block)?;
        }
        Ok(())
    }
}
