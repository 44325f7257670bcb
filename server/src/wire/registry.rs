//! The live sessions, by the keys with which their clients may cancel them.

use std::collections::BTreeMap;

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
    closing: Signal,
}

#[derive(Default)]
struct State {
    sessions: BTreeMap<Key, Canceller>,
    is_closed: bool,
}

/// Keeps a session in the registry until it is dropped.
pub struct Registration<'a> {
    registry: &'a Registry,
    key: Key,
}

impl Registry {
    pub fn register(&self, key: Key, canceller: Canceller) -> Result<Registration<'_>> {
        let mut state = self.state.lock();
        if state.is_closed {
            return Err(Error::new(SqlState::CANNOT_CONNECT_NOW, "the database system is shutting down"));
        }
        state.sessions.insert(key, canceller);
        Ok(Registration { registry: self, key })
    }

    /// A wrong key is ignored, so that guessing teaches nothing.
    pub fn cancel(&self, key: Key) {
        if let Some(canceller) = self.state.lock().sessions.get(&key) {
            canceller.cancel();
        }
    }

    /// Terminates every session, and refuses to register more.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        state.sessions.values().for_each(Canceller::terminate);
        self.closing.raise();
    }

    pub async fn closed(&self) {
        self.closing.until(|| self.state.lock().is_closed.then_some(())).await;
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.registry.state.lock().sessions.remove(&self.key);
    }
}
