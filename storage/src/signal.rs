//! Waiting for a condition that some other task makes true.

use std::pin::pin;

use tokio::sync::Notify;

/// A condition variable for tasks. Waiters wake in the order in which they came, so a simulation
/// replays; tokio's `watch` picks an order at random.
#[derive(Default)]
pub struct Signal(Notify);

impl Signal {
    /// Makes every waiter look at its condition again.
    pub fn raise(&self) {
        self.0.notify_waiters();
    }

    /// Completes at the first raise after this call, even one before it is polled.
    pub fn next(&self) -> impl Future<Output = ()> + '_ {
        self.0.notified()
    }

    /// Waits until `check` has an answer.
    pub async fn until<T>(&self, mut check: impl FnMut() -> Option<T>) -> T {
        loop {
            // Created before the check, so that a raise in between is not missed.
            let raised = pin!(self.0.notified());
            if let Some(answer) = check() {
                return answer;
            }
            raised.await;
        }
    }
}
