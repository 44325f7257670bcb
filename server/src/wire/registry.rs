//! The live sessions, by the keys with which their clients may cancel them, and the two ways to end them all.

use std::collections::BTreeMap;

use futures::channel::oneshot;
use parking_lot::Mutex;
use quire_engine::{Canceller, Error, Result, SqlState};
use quire_storage::Signal;

/// What BackendKeyData gives a client, and CancelRequest brings back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub process_id: i32,
    pub secret: i32,
}

#[derive(Default)]
pub struct Registry {
    state: Mutex<State>,
    /// Raised when it closes, and from then on whenever a session leaves.
    closing: Signal,
}

#[derive(Default)]
struct State {
    /// Dropping the sender asks the connection to close once it is at rest.
    sessions: BTreeMap<Key, (Canceller, Option<oneshot::Sender<()>>)>,
    is_closed: bool,
}

/// Keeps a session in the registry until it is dropped.
pub struct Registration<'a> {
    registry: &'a Registry,
    key: Key,
    pub drain: oneshot::Receiver<()>,
}

impl Registry {
    pub fn register(&self, key: Key, canceller: Canceller) -> Result<Registration<'_>> {
        let mut state = self.state.lock();
        if state.is_closed {
            return Err(Error::new(SqlState::CANNOT_CONNECT_NOW, "the database system is shutting down"));
        }
        let (sender, drain) = oneshot::channel();
        state.sessions.insert(key, (canceller, Some(sender)));
        Ok(Registration { registry: self, key, drain })
    }

    /// A wrong key is ignored, so that guessing teaches nothing.
    pub fn cancel(&self, key: Key) {
        if let Some((canceller, _)) = self.state.lock().sessions.get(&key) {
            canceller.cancel();
        }
    }

    /// Terminates every session, and refuses to register more.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        state.sessions.values().for_each(|(canceller, _)| canceller.terminate());
        self.closing.raise();
    }

    /// Asks every session to end when it can, and refuses to register more. Completes when none is left.
    pub async fn drain(&self) {
        {
            let mut state = self.state.lock();
            state.is_closed = true;
            state.sessions.values_mut().for_each(|(_, drain)| *drain = None);
        }
        self.closing.raise();
        self.closing.until(|| (self.count() == 0).then_some(())).await;
    }

    pub fn count(&self) -> usize {
        self.state.lock().sessions.len()
    }

    pub async fn closed(&self) {
        self.closing.until(|| self.state.lock().is_closed.then_some(())).await;
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        let mut state = self.registry.state.lock();
        state.sessions.remove(&self.key);
        if state.is_closed {
            self.registry.closing.raise();
        }
    }
}
