//! A clock and tasks that live on a tokio runtime, for simulations.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::time::{Instant, sleep};

use super::{Clock, Random, Tasks};

const SLOWEST_DISK_MILLIS: u64 = 4;

pub struct Runtime {
    started: Instant,
    started_micros: i64,
    random: Arc<dyn Random>,
}

impl Runtime {
    pub fn new(now_micros: i64, random: Arc<dyn Random>) -> Self {
        Self { started: Instant::now(), started_micros: now_micros, random }
    }
}

impl Clock for Runtime {
    fn now_micros(&self) -> i64 {
        self.started_micros + self.started.elapsed().as_micros() as i64
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        sleep(duration).boxed()
    }
}

impl Tasks for Runtime {
    fn spawn(&self, _: &str, work: BoxFuture<'static, ()>) -> io::Result<()> {
        tokio::spawn(work);
        Ok(())
    }

    fn disk_time(&self) -> BoxFuture<'static, ()> {
        self.sleep(Duration::from_millis(self.random.next_u64() % (SLOWEST_DISK_MILLIS + 1)))
    }
}
