//! Ctrl-C. It cancels the running query, and raises a flag that stops a script or a long printout.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use parking_lot::Mutex;
use signal_hook::consts::SIGINT;
use signal_hook::iterator::Signals;

use crate::Failure;

type Cancel = Box<dyn Fn() -> io::Result<()> + Send>;

#[derive(Clone, Default)]
pub struct Interrupts {
    raised: Arc<AtomicBool>,
    /// Locked while a cancellation is under way, which keeps the next query from starting in time to be hit.
    cancel: Arc<Mutex<Option<Cancel>>>,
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
                match cancel.as_ref().map(|cancel| cancel()) {
                    Some(Ok(())) => eprintln!("Cancel request sent"),
                    Some(Err(error)) => eprintln!("Could not send cancel request: {error}"),
                    None => {}
                }
            }
        });
        Ok(interrupts)
    }

    /// Runs `query`, during which Ctrl-C calls `cancel`.
    pub fn cancelling<T>(
        &self,
        cancel: impl Fn() -> io::Result<()> + Send + 'static,
        query: impl FnOnce() -> T,
    ) -> T {
        *self.cancel.lock() = Some(Box::new(cancel));
        let outcome = query();
        *self.cancel.lock() = None;
        outcome
    }

    pub fn is_raised(&self) -> bool {
        self.raised.load(Ordering::Relaxed)
    }

    /// Lowers the flag, and says whether it was up.
    pub fn take(&self) -> bool {
        self.raised.swap(false, Ordering::Relaxed)
    }
}
