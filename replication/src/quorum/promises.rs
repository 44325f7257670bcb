//! What the nodes have promised about timestamps, and what follows from it. No I/O happens here.
//!
//! A node's *promise* is a time at or below which it will never propose again. It follows the highest commit
//! timestamp that the node has heard of, but never passes a *ceiling* that the node has flushed, and from which
//! it starts again after a crash.
//!
//! - A commit's timestamp is the highest proposal of a write quorum, and a node tells of each transaction before
//!   its next promise. So once a set that meets every write quorum has promised a time, this node knows of every
//!   transaction that could ever commit by then: the time is *stable*.
//! - A commit is shown only once a set that meets every read quorum has promised its timestamp: it is *witnessed*.
//!   So the highest promise of any read quorum is past every commit that anybody has seen.

use std::collections::{BTreeMap, BTreeSet};

use quire_storage::{HybridClock, NodeId, Timestamp};

use super::message::Standing;
use crate::weights::{MOST_VOTERS, Quorums};

/// About a second. The ceiling is kept this far ahead, so that it seldom needs a flush of its own.
const HEADROOM: u64 = 1 << 30;
/// The promise of a node that has closed. A transaction that is first heard of after it lies beyond.
pub const FOR_EVER: Timestamp = Timestamp(u64::MAX - 1);

pub struct Promises {
    me: NodeId,
    quorums: Quorums,
    /// The highest commit timestamp or promise that this node has heard of.
    heard: Timestamp,
    /// The highest of that and its own proposals.
    used: Timestamp,
    logged_ceiling: Timestamp,
    flushed_ceiling: Timestamp,
    peers: BTreeMap<NodeId, Standing>,
    pub is_closed: bool,
}

impl Promises {
    pub fn new(me: NodeId, quorums: Quorums, ceiling: Timestamp, clock: &HybridClock) -> Self {
        clock.observe(ceiling);
        let (logged_ceiling, flushed_ceiling, peers) = (ceiling, ceiling, BTreeMap::new());
        Self {
            me,
            quorums,
            heard: ceiling,
            used: ceiling,
            logged_ceiling,
            flushed_ceiling,
            peers,
            is_closed: false,
        }
    }

    pub fn own(&self) -> Timestamp {
        self.heard.min(self.flushed_ceiling)
    }

    pub fn observe(&mut self, timestamp: Timestamp, clock: &HybridClock) {
        clock.observe(timestamp);
        (self.heard, self.used) = (self.heard.max(timestamp), self.used.max(timestamp));
    }

    /// A timestamp after `floor` that no node will propose for anything else.
    pub fn propose(&mut self, floor: Timestamp, clock: &HybridClock) -> Timestamp {
        clock.observe(floor);
        let place = self.quorums.weights.range(..self.me).count() as u64;
        let proposal = Timestamp(clock.tick().0.next_multiple_of(MOST_VOTERS) + place);
        clock.observe(proposal);
        self.used = self.used.max(proposal);
        proposal
    }

    pub fn needs_ceiling(&self) -> bool {
        self.used.0 + HEADROOM / 2 > self.logged_ceiling.0
    }

    /// A new ceiling, if one is due. It must be flushed no later than any vote that has been cast.
    pub fn take_ceiling(&mut self) -> Option<Timestamp> {
        self.needs_ceiling().then(|| {
            self.logged_ceiling = Timestamp(self.used.0 + HEADROOM);
            self.logged_ceiling
        })
    }

    pub fn note_flushed(&mut self, ceiling: Timestamp) {
        self.flushed_ceiling = self.flushed_ceiling.max(ceiling);
    }

    /// Takes in where a peer stands, once all that it said before has been.
    pub fn note(&mut self, peer: NodeId, standing: Standing, clock: &HybridClock) {
        self.observe(standing.promise, clock);
        let known = self.peers.entry(peer).or_default();
        let (promise, echo) = (known.promise.max(standing.promise), known.echo.max(standing.echo));
        *known = Standing { promise, echo, is_closed: known.is_closed || standing.is_closed, ..standing };
    }

    /// The furthest position that any peer's log has reached.
    pub fn furthest_position(&self) -> Option<(u64, NodeId)> {
        self.peers.iter().map(|(peer, standing)| (standing.position, *peer)).max()
    }

    fn has_closed(&self, node: NodeId) -> bool {
        if node == self.me {
            self.is_closed
        } else {
            self.peers.get(&node).is_some_and(|peer| peer.is_closed)
        }
    }

    fn promise_of(&self, node: NodeId) -> Timestamp {
        if node == self.me {
            self.own()
        } else {
            self.peers.get(&node).map(|peer| peer.promise).unwrap_or_default()
        }
    }

    /// Whether so many nodes have closed that the epoch can neither commit nor read any more.
    pub fn is_sealed(&self, removed: &BTreeSet<NodeId>) -> bool {
        self.quorums.can_settle(removed, |node| self.has_closed(node))
    }

    fn promised_by(&self, weight: u64, removed: &BTreeSet<NodeId>) -> Timestamp {
        let promise = |node| if self.has_closed(node) { FOR_EVER } else { self.promise_of(node) };
        if self.is_sealed(removed) { FOR_EVER } else { self.quorums.reached_by(weight, promise) }
    }

    pub fn stable(&self, removed: &BTreeSet<NodeId>) -> Timestamp {
        self.promised_by(self.quorums.meeting(self.quorums.write), removed)
    }

    pub fn witnessed(&self, removed: &BTreeSet<NodeId>) -> Timestamp {
        self.promised_by(self.quorums.meeting(self.quorums.read), removed)
    }

    /// Once a read quorum has echoed `round`: a time past every commit that had been seen when that began.
    pub fn barrier(&self, round: u64) -> Option<Timestamp> {
        let has_echoed = |node: NodeId| match node == self.me {
            true => !self.is_closed,
            false => self.peers.get(&node).is_some_and(|peer| peer.echo >= round),
        };
        let promises =
            self.quorums.weights.keys().filter(|node| has_echoed(**node)).map(|node| self.promise_of(*node));
        promises.max().filter(|_| self.quorums.weight(has_echoed) >= self.quorums.read)
    }
}
