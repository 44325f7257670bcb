//! The change sets that were merged last, kept in memory so that gossip need not read them from the log.

use std::collections::VecDeque;

use crate::{ChangeSet, Positions};

const KEPT_BYTES: usize = 8 << 20;
const OVERHEAD_BYTES: usize = 300;

/// In the order of this node's log, which is a causal order.
#[derive(Default)]
pub struct Recent {
    /// All that came before them.
    before: Positions,
    changes: VecDeque<ChangeSet>,
    bytes: usize,
}

fn weight(change: &ChangeSet) -> usize {
    change.writes.encoded().len() + OVERHEAD_BYTES
}

impl Recent {
    pub fn after(before: Positions) -> Self {
        Self { before, ..Self::default() }
    }

    pub fn push(&mut self, change: ChangeSet) {
        self.bytes += weight(&change);
        self.changes.push_back(change);
        while let Some(oldest) = self.changes.pop_front_if(|_| self.bytes > KEPT_BYTES) {
            self.bytes -= weight(&oldest);
            self.before.advance(oldest.stream, oldest.position);
        }
    }

    /// Those within `through` and beyond `after`, unless some are no longer here.
    pub fn between(&self, after: &Positions, through: &Positions) -> Option<Vec<ChangeSet>> {
        let is_wanted = |change: &&ChangeSet| {
            (after.get(change.stream)..through.get(change.stream)).contains(&(change.position - 1))
        };
        let count = through.iter().map(|(stream, last)| last.saturating_sub(after.get(stream))).sum::<u64>();
        after.covers(&self.before).then(|| {
            let mut wanted: Vec<_> =
                self.changes.iter().rev().filter(is_wanted).take(count as usize).cloned().collect();
            wanted.reverse();
            wanted
        })
    }
}
