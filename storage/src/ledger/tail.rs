//! A group's newest change sets from this node, kept in memory so that replication need not read
//! them back from the log.

use std::collections::VecDeque;

use crate::{ChangeSet, Point, StreamId};

const TAIL_BYTES: usize = 4 << 20;
const OVERHEAD_BYTES: usize = 200;

/// Consecutive change sets of one stream.
#[derive(Default)]
pub struct Tail {
    changes: VecDeque<ChangeSet>,
    bytes: usize,
}

fn weight(change: &ChangeSet) -> usize {
    change.writes.encoded().len() + OVERHEAD_BYTES
}

impl Tail {
    pub fn push(&mut self, change: ChangeSet) {
        self.forget_while(|tail, oldest| tail.bytes > TAIL_BYTES || oldest.stream != change.stream);
        self.bytes += weight(&change);
        self.changes.push_back(change);
    }

    pub fn forget_through(&mut self, point: Point) {
        self.forget_while(|_, oldest| oldest.point() <= point);
    }

    fn forget_while(&mut self, is_spare: impl Fn(&Self, &ChangeSet) -> bool) {
        while self.changes.front().is_some_and(|oldest| is_spare(self, oldest)) {
            self.bytes -= self.changes.pop_front().as_ref().map_or(0, weight);
        }
    }

    /// Those beyond position `after` and up to `through`, unless the first is no longer here.
    pub fn between(&self, stream: StreamId, after: u64, through: Point) -> Option<Vec<ChangeSet>> {
        let oldest = self.changes.front().filter(|oldest| oldest.stream == stream)?;
        let skipped = ((after + 1).checked_sub(oldest.position)? as usize).min(self.changes.len());
        Some(self.changes.range(skipped..).take_while(|change| change.point() <= through).cloned().collect())
    }
}
