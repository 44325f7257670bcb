//! Ctrl-C. It cancels the running query, and raises a flag that stops a script or a long printout.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use signal_hook::consts::SIGINT;
use signal_hook::iterator::Signals;

use crate::Failure;
use crate::connection::Canceller;

/// How often a wait looks at the flag.
const GLANCE: Duration = Duration::from_millis(20);

#[derive(Clone, Default)]
pub struct Interrupts {
    raised: Arc<AtomicBool>,
    /// Locked while a cancellation is under way, which keeps the next query from starting in time to be hit.
    cancel: Arc<Mutex<Option<Canceller>>>,
}

impl Interrupts {
    pub fn install() -> Result<Interrupts, Failure> {
        let mut signals = Signals::new([SIGINT]).map_err(Failure::from_doing("handle Ctrl-C"))?;
        let interrupts = Interrupts::default();
        let shared = interrupts.clone();
        thread::spawn(move || {
            for _ in signals.forever() {
                let cancel = shared.cancel.lock();
                shared.raised.store(true, Ordering::Relaxed);
                let Some(canceller) = &*cancel else { continue };
                eprintln!("Cancel request sent");
                // Otherwise a node that has frozen would hold the shell for ever.
                if let Err(error) = canceller.cancel().or_else(|_| canceller.hang_up()) {
                    eprintln!("Could not cancel: {error}");
                }
            }
        });
        Ok(interrupts)
    }

    /// Runs `query`, which Ctrl-C cancels.
    pub fn cancelling<T>(&self, canceller: &Canceller, query: impl FnOnce() -> T) -> T {
        *self.cancel.lock() = Some(canceller.clone());
        let outcome = query();
        *self.cancel.lock() = None;
        outcome
    }

    /// Says whether the time passed without Ctrl-C.
    pub fn sleep(&self, duration: Duration) -> bool {
        let start = Instant::now();
        while let Some(left) = duration.checked_sub(start.elapsed()).filter(|_| !self.is_raised()) {
            thread::sleep(left.min(GLANCE));
        }
        !self.is_raised()
    }

    pub fn is_raised(&self) -> bool {
        self.raised.load(Ordering::Relaxed)
    }

    /// Lowers the flag, and says whether it was up.
    pub fn take(&self) -> bool {
        self.raised.swap(false, Ordering::Relaxed)
    }
}
