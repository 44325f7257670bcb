//! Runs sessions and the store's background tasks one at a time, until none can go on.
//!
//! Each session has a thread, since it waits by blocking, but a thread runs only while the scheduler waits for
//! it. So "this statement is waiting" is a fact and not a guess after a sleep, and a script always takes the
//! same course.

use std::future::{Future, poll_fn, ready};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use quire_engine::Waiter;
use quire_storage::Env;
use quire_storage::env::{Clock, MemoryDisk, SeededRandom, Tasks};

/// 2024-02-29 12:00:00 UTC.
const START_MICROS: i64 = 1_709_208_000_000_000;

#[derive(Default)]
pub struct Scheduler {
    tasks: Mutex<Vec<BoxFuture<'static, ()>>>,
    elapsed_micros: Arc<AtomicI64>,
    woken: Arc<Woken>,
}

/// Set when any future is woken.
#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::SeqCst);
    }
}

impl Scheduler {
    pub fn env(self: &Arc<Self>) -> Env {
        let (disk, random) = (Arc::new(MemoryDisk::default()), Arc::new(SeededRandom::new(1)));
        Env { disk, random, clock: self.clone(), tasks: self.clone() }
    }

    pub fn advance(&self, duration: Duration) {
        self.elapsed_micros.fetch_add(duration.as_micros() as i64, Ordering::SeqCst);
    }

    /// Gives the background tasks and then `sessions` a turn, until a whole round wakes nothing.
    pub fn settle(&self, mut sessions: impl FnMut()) {
        let waker = Waker::from(self.woken.clone());
        loop {
            let mut tasks = std::mem::take(&mut *self.tasks.lock());
            tasks.retain_mut(|task| task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
            self.tasks.lock().extend(tasks);
            sessions();
            if !self.woken.0.swap(false, Ordering::SeqCst) {
                return;
            }
        }
    }

    /// Drops the tasks, which hold the store, which holds this.
    pub fn stop(&self) {
        drop(std::mem::take(&mut *self.tasks.lock()));
    }

    /// Starts a thread whose jobs share one `T`.
    pub fn spawn<T: Default + 'static>(&self) -> Worker<T> {
        let (jobs, incoming) = channel::<Job<T>>();
        let ((resume, resumed), (report, reports)) = (channel(), channel());
        let turn = Turn { waker: Waker::from(self.woken.clone()), resumed, report };
        std::thread::spawn(move || {
            let mut state = T::default();
            for job in incoming {
                turn.wait_for_turn();
                let _ = turn.report.send(Some(job(&mut state, &turn)));
            }
        });
        Worker { jobs, resume, reports, is_busy: false }
    }
}

impl Clock for Scheduler {
    fn now_micros(&self) -> i64 {
        START_MICROS + self.elapsed_micros.load(Ordering::SeqCst)
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        let elapsed = self.elapsed_micros.clone();
        let end = elapsed.load(Ordering::SeqCst) as u128 + duration.as_micros();
        // It needs no waker, since every round polls everything.
        Box::pin(poll_fn(move |_| {
            if elapsed.load(Ordering::SeqCst) as u128 >= end { Poll::Ready(()) } else { Poll::Pending }
        }))
    }
}

impl Tasks for Scheduler {
    fn spawn(&self, _: &str, work: BoxFuture<'static, ()>) -> std::io::Result<()> {
        self.tasks.lock().push(work);
        Ok(())
    }

    fn disk_time(&self) -> BoxFuture<'static, ()> {
        Box::pin(ready(()))
    }
}

type Job<T> = Box<dyn FnOnce(&mut T, &dyn Waiter) -> String + Send>;

/// The scheduler's end of a thread.
pub struct Worker<T> {
    jobs: Sender<Job<T>>,
    resume: Sender<()>,
    /// A job's output, or `None` when it stops to wait.
    reports: Receiver<Option<String>>,
    pub is_busy: bool,
}

impl<T> Worker<T> {
    pub fn start(&mut self, job: impl FnOnce(&mut T, &dyn Waiter) -> String + Send + 'static) {
        assert!(!std::mem::replace(&mut self.is_busy, true), "the session is still waiting");
        self.jobs.send(Box::new(job)).expect("the session has not panicked");
    }

    /// Lets the job run until it waits, or ends and gives its output.
    pub fn take_turn(&mut self) -> Option<String> {
        if !self.is_busy {
            return None;
        }
        self.resume.send(()).expect("the session has not panicked");
        let output = self.reports.recv().expect("the session has not panicked");
        self.is_busy = output.is_none();
        output
    }
}

/// The thread's end.
struct Turn {
    waker: Waker,
    resumed: Receiver<()>,
    report: Sender<Option<String>>,
}

impl Turn {
    fn wait_for_turn(&self) {
        self.resumed.recv().expect("a script does not end while a session waits");
    }
}

impl Waiter for Turn {
    fn wait(&self, mut future: Pin<&mut dyn Future<Output = ()>>) {
        while future.as_mut().poll(&mut Context::from_waker(&self.waker)).is_pending() {
            let _ = self.report.send(None);
            self.wait_for_turn();
        }
    }

    fn pause(&self) {}
}
