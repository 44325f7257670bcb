//! The hybrid logical clock (Kulkarni and others) that stamps commits.
//!
//! Its readings follow the wall clock, but always rise, and are above every timestamp that this
//! node has seen. The wall clock may jump either way without harm.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};

use crate::Timestamp;
use crate::env::Clock;

pub struct HybridClock {
    wall: Arc<dyn Clock>,
    latest: AtomicU64,
    /// How far the wall clock is known to be ahead.
    lead_micros: AtomicI64,
}

impl HybridClock {
    pub fn new(wall: Arc<dyn Clock>) -> Self {
        Self { wall, latest: AtomicU64::new(0), lead_micros: AtomicI64::new(0) }
    }

    pub fn tick(&self) -> Timestamp {
        let wall = self.wall.now_micros().saturating_sub(self.lead_micros.load(Ordering::Relaxed));
        let micros = u64::try_from(wall).unwrap_or(0).min(u64::MAX >> (Timestamp::COUNTER_BITS + 1));
        self.observe(Timestamp(micros << Timestamp::COUNTER_BITS));
        Timestamp(self.latest.fetch_add(1, Ordering::Relaxed) + 1)
    }

    /// Makes it follow a time that is this far behind the wall clock.
    pub fn hold_back(&self, lead_micros: i64) {
        self.lead_micros.store(lead_micros, Ordering::Relaxed);
    }

    pub fn observe(&self, seen: Timestamp) {
        self.latest.fetch_max(seen.0, Ordering::Relaxed);
    }
}
