//! Stopping a statement from outside: cancellation, termination and timeouts.
//!
//! A statement notices at its next wait, or its next pause: see `pace`. A commit is never interrupted, since
//! abandoning one would leave its outcome unknown.

use std::future::Future;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::Duration;

use futures::future::{Either, pending, select};
use quire_storage::Signal;
use quire_storage::env::Clock;

use crate::error::{Error, Result, SqlState};
use crate::host::Waiter;

/// Interrupts a session from another thread.
#[derive(Clone, Default)]
pub struct Canceller(Arc<Flags>);

#[derive(Default)]
struct Flags {
    cancelled: AtomicBool,
    terminated: AtomicBool,
    raised: Signal,
    /// Since 1970, or 0 if the statement has none.
    deadline_micros: AtomicI64,
}

impl Canceller {
    /// Fails the statement that is running, if there is one.
    pub fn cancel(&self) {
        self.0.cancelled.store(true, Ordering::SeqCst);
        self.0.raised.raise();
    }

    /// Fails the statement that is running and all later ones.
    pub fn terminate(&self) {
        self.0.terminated.store(true, Ordering::SeqCst);
        self.0.raised.raise();
    }

    /// Whether the session is of no further use, so that its connection should be closed.
    pub fn is_terminated(&self) -> bool {
        self.0.terminated.load(Ordering::SeqCst)
    }

    /// Waits until the session is terminated.
    pub async fn terminated(&self) {
        self.0.raised.until(|| self.is_terminated().then_some(())).await;
    }

    fn reason_to_stop(&self) -> Option<Error> {
        let is_cancelled = self.0.cancelled.load(Ordering::SeqCst);
        self.check_terminated()
            .err()
            .or_else(|| is_cancelled.then(|| cancelled(SqlState::QUERY_CANCELED, "user request")))
    }

    pub(super) fn check_terminated(&self) -> Result<()> {
        if self.is_terminated() {
            let message = "terminating connection due to administrator command";
            return Err(Error::new(SqlState::ADMIN_SHUTDOWN, message));
        }
        Ok(())
    }
}

/// A session's side of its [`Canceller`], and its statement's deadline.
#[derive(Clone)]
pub struct Interrupts {
    pub canceller: Canceller,
    clock: Arc<dyn Clock>,
}

impl Interrupts {
    pub fn new(clock: Arc<dyn Clock>) -> Interrupts {
        Interrupts { canceller: Canceller::default(), clock }
    }

    /// Forgets a cancellation that came while the session was idle.
    pub fn clear_cancellation(&self) {
        self.canceller.0.cancelled.store(false, Ordering::Relaxed);
    }

    pub fn set_deadline(&self, deadline_micros: Option<i64>) {
        self.canceller.0.deadline_micros.store(deadline_micros.unwrap_or(0), Ordering::Relaxed);
    }

    pub fn check(&self) -> Result<()> {
        match self.canceller.reason_to_stop() {
            Some(error) => Err(error),
            None if self.time_left().is_some_and(|left| left.is_zero()) => Err(statement_timeout()),
            None => Ok(()),
        }
    }

    fn time_left(&self) -> Option<Duration> {
        let deadline =
            Some(self.canceller.0.deadline_micros.load(Ordering::Relaxed)).filter(|micros| *micros != 0);
        let micros = deadline?.saturating_sub(self.clock.now_micros());
        Some(Duration::from_micros(micros.try_into().unwrap_or(0)))
    }

    /// Waits for `future`, or drops it when interrupted.
    pub fn wait<T>(
        &self,
        waiter: &dyn Waiter,
        lock_timeout: Option<Duration>,
        future: impl Future<Output = T>,
    ) -> Result<T> {
        // `select` favours its left side, so a future that is ready at once starts no timer.
        match waiter.block_on(select(pin!(future), pin!(self.interruption(lock_timeout)))) {
            Either::Left((output, _)) => Ok(output),
            Either::Right((error, _)) => Err(error),
        }
    }

    pub(super) async fn interruption(&self, lock_timeout: Option<Duration>) -> Error {
        let timeouts = [
            self.time_left().map(|left| (left, statement_timeout())),
            lock_timeout.map(|limit| (limit, cancelled(SqlState::LOCK_NOT_AVAILABLE, "lock timeout"))),
        ];
        let timeout = async {
            let soonest = timeouts.into_iter().flatten().min_by_key(|(limit, _)| *limit);
            let Some((limit, error)) = soonest else { return pending().await };
            self.clock.sleep(limit).await;
            error
        };
        let request = self.canceller.0.raised.until(|| self.canceller.reason_to_stop());
        select(pin!(request), pin!(timeout)).await.factor_first().0
    }
}

fn statement_timeout() -> Error {
    cancelled(SqlState::QUERY_CANCELED, "statement timeout")
}

fn cancelled(state: SqlState, cause: &str) -> Error {
    Error::new(state, format!("canceling statement due to {cause}"))
}
