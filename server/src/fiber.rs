//! Runs synchronous code as a future, on a stack of its own.
//!
//! The engine is plain synchronous code that calls a [`Waiter`] wherever it needs a future's result. On a
//! fiber, that call suspends the whole stack and hands the thread back to the runtime. A fiber never moves
//! between threads, and lives for one batch of work, so an idle connection holds no stack.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use quire_engine::Waiter;

use crate::memory;

/// Address space only: memory is spent on the pages that are touched.
const STACK_BYTES: usize = 64 << 20;
/// More than the deepest statement takes, apart from the queries that nest in it.
const SPARE_STACK_BYTES: usize = 16 << 20;

/// Mapping a stack costs more than a point query does, so each thread keeps up to this many.
const SPARE_STACK_LIMIT: usize = 64;

thread_local! {
    static SPARE_STACKS: RefCell<Vec<DefaultStack>> = const { RefCell::new(Vec::new()) };
}

/// Why work has no result. Either way, all that it owned has been dropped.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("could not map a stack: {0}")]
    NoStack(io::Error),
    #[error("the work panicked")]
    Panicked,
}

/// Runs `work` to its end. Dropping the future unwinds `work` from the wait that it is in.
pub async fn run<T: 'static>(work: impl FnOnce(&dyn Waiter) -> T + 'static) -> Result<T, Failure> {
    let stack = match SPARE_STACKS.with_borrow_mut(Vec::pop) {
        Some(stack) => stack,
        None => DefaultStack::new(STACK_BYTES).map_err(Failure::NoStack)?,
    };
    let mut coroutine = Coroutine::with_stack(stack, |yielder, waker| {
        work(&Suspender { yielder, waker: RefCell::new(waker), others_bytes: Cell::new(0) })
    });
    let result = poll_fn(|context| {
        match catch_unwind(AssertUnwindSafe(|| coroutine.resume(context.waker().clone()))) {
            Ok(CoroutineResult::Yield(())) => Poll::Pending,
            Ok(CoroutineResult::Return(output)) => Poll::Ready(Ok(output)),
            Err(_) => Poll::Ready(Err(Failure::Panicked)),
        }
    })
    .await;
    SPARE_STACKS.with_borrow_mut(|spare| {
        if spare.len() < SPARE_STACK_LIMIT {
            spare.push(coroutine.into_stack());
        }
    });
    result
}

struct Suspender<'a> {
    yielder: &'a Yielder<Waker, ()>,
    /// Of the poll that resumed the fiber last.
    waker: RefCell<Waker>,
    /// How the thread's balance of memory has changed while this fiber was suspended.
    others_bytes: Cell<isize>,
}

impl Waiter for Suspender<'_> {
    fn wait(&self, mut future: Pin<&mut dyn Future<Output = ()>>) {
        while future.as_mut().poll(&mut Context::from_waker(&self.waker.borrow())).is_pending() {
            let own_bytes = self.allocated_bytes();
            self.waker.replace(self.yielder.suspend(()));
            self.others_bytes.set(memory::balance().wrapping_sub(own_bytes));
        }
    }

    fn pause(&self) {
        // Unlike a task that wakes itself, one that yields this way runs again only after tokio has polled I/O.
        self.wait(pin!(tokio::task::yield_now()));
    }

    fn is_stack_low(&self) -> bool {
        // This value lies at the base of the fiber's stack.
        let here = 0;
        std::ptr::from_ref(self).addr().abs_diff((&raw const here).addr()) > STACK_BYTES - SPARE_STACK_BYTES
    }

    fn allocated_bytes(&self) -> isize {
        memory::balance().wrapping_sub(self.others_bytes.get())
    }

    fn process_bytes(&self) -> Option<usize> {
        memory::process_bytes()
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};
    use std::rc::Rc;

    use futures::FutureExt;
    use tokio::sync::oneshot;

    use super::*;

    #[test]
    fn a_wait_that_is_ready_does_not_suspend() {
        let finished = run(|waiter| waiter.wait(pin!(ready(())))).now_or_never();
        assert!(matches!(finished, Some(Ok(()))));
    }

    #[tokio::test]
    async fn a_waiting_fiber_lets_another_run() {
        let (sender, receiver) = oneshot::channel();
        let receiving = run(|waiter| waiter.block_on(receiver).unwrap());
        let sending = run(|_| sender.send(7).unwrap());
        assert_eq!(tokio::join!(receiving, sending).0.unwrap(), 7);
    }

    #[tokio::test]
    async fn a_busy_fiber_that_pauses_lets_timers_fire() {
        let fired = Rc::new(Cell::new(false));
        let seen = fired.clone();
        let busy = run(move |waiter| {
            while !seen.get() {
                waiter.pause();
            }
        });
        let timer = tokio::time::sleep(std::time::Duration::from_millis(1)).map(|()| fired.set(true));
        assert!(tokio::join!(busy, timer).0.is_ok());
    }

    #[test]
    fn dropping_a_fiber_drops_what_it_holds() {
        let held = Rc::new(());
        let moved = held.clone();
        let mut fiber = Box::pin(run(move |waiter| {
            let _held = moved;
            waiter.wait(pin!(pending()));
        }));
        assert!(fiber.as_mut().now_or_never().is_none());
        assert_eq!(Rc::strong_count(&held), 2);
        drop(fiber);
        assert_eq!(Rc::strong_count(&held), 1);
    }

    #[tokio::test]
    async fn a_panic_stays_inside_and_the_stack_serves_again() {
        assert!(matches!(run::<()>(|_| panic!("on purpose")).await, Err(Failure::Panicked)));
        assert_eq!(run(|_| 1).await.unwrap(), 1);
        assert_eq!(SPARE_STACKS.with_borrow(Vec::len), 1);
    }
}
