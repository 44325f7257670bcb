//! The hybrid logical clock (Kulkarni and others) that stamps commits.
//!
//! Its readings follow the wall clock, but always rise, and are above every timestamp that this
//! node has seen. The wall clock may jump either way without harm.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::Timestamp;
use crate::env::Clock;

pub struct HybridClock {
    wall: Arc<dyn Clock>,
    latest: AtomicU64,
}

impl HybridClock {
    pub fn new(wall: Arc<dyn Clock>) -> Self {
        Self { wall, latest: AtomicU64::new(0) }
    }

    pub fn tick(&self) -> Timestamp {
        let micros =
            u64::try_from(self.wall.now_micros()).unwrap_or(0).min(u64::MAX >> (Timestamp::COUNTER_BITS + 1));
        self.observe(Timestamp(micros << Timestamp::COUNTER_BITS));
        Timestamp(self.latest.fetch_add(1, Ordering::Relaxed) + 1)
    }

    pub fn observe(&self, seen: Timestamp) {
        self.latest.fetch_max(seen.0, Ordering::Relaxed);
    }
}
