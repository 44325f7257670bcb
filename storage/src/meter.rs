//! Counts of what one group's transactions have come to on this node, since it started.
//!
//! A commit costs two relaxed additions here. Nothing is ever decided by these numbers.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

/// The longest commit in each bucket but the last, which has no limit.
const BOUNDS_MICROS: [u64; 15] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 5_000_000,
];

#[derive(Default)]
pub struct Meter {
    buckets: [AtomicU64; BOUNDS_MICROS.len() + 1],
    commit_micros: AtomicU64,
    aborts: AtomicU64,
    clashes: AtomicU64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Totals {
    /// Of transactions that ran here, and wrote.
    pub commits: u64,
    /// The time that those took to commit.
    pub commit_micros: u64,
    /// Transactions that failed for another's sake, and may be retried.
    pub aborts: u64,
    /// Rows of which a merge met writes that did not know of each other.
    pub clashes: u64,
}

impl Meter {
    /// A clock that steps back makes a commit seem to take no time.
    pub(crate) fn note_commit(&self, micros: i64) {
        let micros = micros.try_into().unwrap_or(0);
        self.buckets[BOUNDS_MICROS.partition_point(|bound| *bound < micros)].fetch_add(1, Relaxed);
        self.commit_micros.fetch_add(micros, Relaxed);
    }

    pub fn note_abort(&self) {
        self.aborts.fetch_add(1, Relaxed);
    }

    pub fn note_clash(&self) {
        self.clashes.fetch_add(1, Relaxed);
    }

    pub fn totals(&self) -> Totals {
        Totals {
            commits: self.buckets.iter().map(|bucket| bucket.load(Relaxed)).sum(),
            commit_micros: self.commit_micros.load(Relaxed),
            aborts: self.aborts.load(Relaxed),
            clashes: self.clashes.load(Relaxed),
        }
    }

    /// For each of some rising numbers of microseconds, how many commits took no longer; and last, all commits.
    pub fn histogram(&self) -> Vec<(Option<u64>, u64)> {
        let mut count = 0;
        let step = |(index, bucket): (usize, &AtomicU64)| {
            count += bucket.load(Relaxed);
            (BOUNDS_MICROS.get(index).copied(), count)
        };
        self.buckets.iter().enumerate().map(step).collect()
    }
}
