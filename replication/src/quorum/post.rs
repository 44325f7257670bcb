//! This node's links to its peers: what waits to go out on each, and the calls that await an answer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use quire_storage::{NodeId, Result, Signal};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::message::{Answer, Call, Message, Standing};

/// A peer that has been silent for this long is not asked for locks, if others will do.
const SLUGGISH_AFTER: Duration = Duration::from_millis(300);
/// A link that has this much waiting is dropped. The peer then catches up from the log.
const LARGEST_OUTBOX_BYTES: usize = 128 << 20;
const MESSAGE_BYTES: usize = 64;

pub struct Line {
    pub outbox: Vec<Message>,
    bytes: usize,
    /// Raised when there is something to send.
    pub ready: Arc<Signal>,
    /// When it last spoke, unless it then said that it was behind.
    pub heard_at: Option<Instant>,
    /// The peer's first batch has been taken in, and with it all that it knew.
    pub is_open: bool,
    /// The peer's latest round, and what it was last told.
    pub round: u64,
    pub told: Option<Standing>,
}

impl Line {
    pub fn is_overrun(&self) -> bool {
        self.bytes > LARGEST_OUTBOX_BYTES
    }

    pub fn take(&mut self) -> Vec<Message> {
        self.bytes = 0;
        std::mem::take(&mut self.outbox)
    }

    fn push(&mut self, message: Message) {
        self.bytes +=
            MESSAGE_BYTES + if let Message::Ballot(_, ballot) = &message { ballot.len() } else { 0 };
        self.outbox.push(message);
    }
}

#[derive(Default)]
pub struct Post {
    pub lines: BTreeMap<NodeId, Line>,
    calls: BTreeMap<Call, (NodeId, oneshot::Sender<Result<Answer>>)>,
    last_call: Call,
}

impl Post {
    pub fn link(&mut self, peer: NodeId) -> Arc<Signal> {
        let (outbox, ready) = (Vec::new(), Arc::<Signal>::default());
        let line = Line {
            outbox,
            bytes: 0,
            ready: ready.clone(),
            heard_at: None,
            is_open: false,
            round: 0,
            told: None,
        };
        self.lines.insert(peer, line);
        ready
    }

    /// Its calls end unanswered.
    pub fn unlink(&mut self, peer: NodeId) {
        self.lines.remove(&peer);
        self.calls.retain(|_, (callee, _)| *callee != peer);
    }

    /// Excuses what is waiting for `peer` from the limit on that.
    pub fn excuse(&mut self, peer: NodeId) {
        self.lines.entry(peer).and_modify(|line| line.bytes = 0);
    }

    pub fn is_open(&self, peer: NodeId) -> bool {
        self.lines.get(&peer).is_some_and(|line| line.is_open)
    }

    pub fn is_prompt(&self, peer: NodeId, now: Instant) -> bool {
        self.lines
            .get(&peer)
            .and_then(|line| line.heard_at)
            .is_some_and(|heard_at| now < heard_at + SLUGGISH_AFTER)
    }

    /// It is lost unless the peer is linked.
    pub fn send(&mut self, peer: NodeId, message: Message) {
        if let Some(line) = self.lines.get_mut(&peer) {
            line.push(message);
        }
    }

    pub fn broadcast(&mut self, except: Option<NodeId>, message: &Message) {
        let lines = self.lines.iter_mut().filter(|(peer, _)| Some(**peer) != except);
        lines.for_each(|(_, line)| line.push(message.clone()));
    }

    /// Opens a call to `callee`, which may be this node. The receiver fails if the link does.
    pub fn call(&mut self, callee: NodeId) -> (Call, oneshot::Receiver<Result<Answer>>) {
        let (sender, receiver) = oneshot::channel();
        self.last_call += 1;
        self.calls.insert(self.last_call, (callee, sender));
        (self.last_call, receiver)
    }

    pub fn is_awaited(&self, call: Call) -> bool {
        self.calls.contains_key(&call)
    }

    /// Returns whether it was still awaited.
    pub fn hang_up(&mut self, call: Call) -> bool {
        self.calls.remove(&call).is_some()
    }

    pub fn answer(&mut self, call: Call, answer: Result<Answer>) {
        if let Some((_, caller)) = self.calls.remove(&call) {
            let _ = caller.send(answer);
        }
    }
}
