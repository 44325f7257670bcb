//! Linearizable reads that are waiting: first for a read quorum to echo their round, and then for this node to
//! show all that the quorum has promised. Readers that arrive during one round trip share the next.

use std::collections::VecDeque;

use quire_storage::Timestamp;
use tokio::sync::oneshot;

use super::promises::{FOR_EVER, Promises};

#[derive(Default)]
pub struct Readers {
    pub round: u64,
    asking: VecDeque<(u64, oneshot::Sender<()>)>,
    waiting: Vec<(Timestamp, oneshot::Sender<()>)>,
    /// Every commit up to here is shown, or is a doubt.
    horizon: Timestamp,
    /// Whether they are all in the log too.
    is_whole: bool,
}

impl Readers {
    /// `None` if this node is a read quorum by itself, and shows enough already.
    pub fn add(&mut self, promises: &Promises) -> Option<oneshot::Receiver<()>> {
        let (reader, receiver) = oneshot::channel();
        match promises.barrier(u64::MAX) {
            Some(target) if target <= self.horizon => return None,
            Some(target) => self.waiting.push((target, reader)),
            None => {
                self.round += 1;
                self.asking.push_back((self.round, reader));
            }
        }
        Some(receiver)
    }

    pub fn note_shown(&mut self, horizon: Timestamp, is_whole: bool) {
        (self.horizon, self.is_whole) = (horizon, is_whole);
    }

    /// Whether the log has every commit that the epoch will ever have.
    pub fn has_shown_all(&self) -> bool {
        self.horizon == FOR_EVER && self.is_whole
    }

    pub fn serve(&mut self, promises: &Promises) {
        while let Some(target) = self.asking.front().and_then(|(round, _)| promises.barrier(*round)) {
            self.waiting.extend(self.asking.pop_front().map(|(_, reader)| (target, reader)));
        }
        let horizon = self.horizon;
        self.waiting
            .extract_if(.., |(target, _)| *target <= horizon)
            .for_each(|(_, reader)| _ = reader.send(()));
    }

    /// Forgets those who have given up or, at the end of the epoch, all.
    pub fn prune(&mut self, is_over: bool) {
        self.asking.retain(|(_, reader)| !is_over && !reader.is_closed());
        self.waiting.retain(|(_, reader)| !is_over && !reader.is_closed());
    }
}
