//! This node as a place where locks are kept, for its own transactions and its peers'.
//!
//! The lock table finds a deadlock at once if all of its waits are here. The rest are left to probes.

use std::collections::{BTreeMap, VecDeque};
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use quire_storage::{Asker, Error, Group, Lock, LockOwner, LockWait, Result};
use tokio::task::AbortHandle;
use tokio::time::Instant;

use super::Peer;
use super::book::Book;
use super::message::{Answer, Call, Message, home_of};
use super::probe::{self, Action, Chaser, Edge, Party, Probe};

/// How long a wait lasts before it sends probes, and then how often it does.
const PROBE_EVERY: Duration = Duration::from_millis(50);

pub struct Site {
    group: Group,
    state: Mutex<State>,
}

struct State {
    waits: BTreeMap<LockOwner, Wait>,
    /// This node's owners that have their locks, and wait for a prepared transaction all the same.
    blocked: BTreeMap<LockOwner, LockWait>,
    chaser: Chaser,
    probed_at: Instant,
}

struct Wait {
    call: Call,
    since: Instant,
    /// A peer's request, and the task that is woken for it. Dropping the request leaves the queue at once.
    guest: Option<(BoxFuture<'static, Result<bool>>, AbortHandle)>,
}

pub fn answer(outcome: Result<bool>) -> Result<Answer> {
    outcome.map(|is_granted| if is_granted { Answer::Done } else { Answer::Busy })
}

impl Site {
    pub fn new(group: Group) -> Self {
        let (waits, blocked, chaser) = Default::default();
        Self { group, state: State { waits, blocked, chaser, probed_at: Instant::now() }.into() }
    }

    /// Notes that one of this node's owners waits here, until [`Site::stop_waiting`].
    pub fn note_wait(&self, owner: LockOwner, call: Call) {
        self.state.lock().waits.insert(owner, Wait { call, since: Instant::now(), guest: None });
    }

    pub fn stop_waiting(&self, owner: LockOwner) {
        let wait = self.state.lock().waits.remove(&owner);
        wait.and_then(|wait| wait.guest).into_iter().for_each(|(_, task)| task.abort());
    }

    pub fn note_blocked(&self, owner: LockOwner, wait: Option<LockWait>) {
        let blocked = &mut self.state.lock().blocked;
        match wait {
            Some(wait) => blocked.insert(owner, wait),
            None => blocked.remove(&owner),
        };
    }

    pub fn waits(&self) -> Vec<LockWait> {
        let blocked: Vec<_> = self.state.lock().blocked.values().cloned().collect();
        [self.group.grantor().locks().waits(), blocked].concat()
    }

    pub fn has_waits(&self) -> bool {
        !self.state.lock().waits.is_empty()
    }

    fn edges(&self) -> Vec<Edge> {
        let state = self.state.lock();
        let party = |(owner, backend)| Party { owner, backend };
        let edge = |LockWait { lock, waiter, blocker, .. }| {
            let (call, kind) = (state.waits.get(&waiter.0)?.call, lock.resource.kind().to_owned());
            Some(Edge { site: self.group.node(), waiter: party(waiter), call, blocker: party(blocker), kind })
        };
        self.group.grantor().locks().waits().into_iter().filter_map(edge).collect()
    }
}

/// Takes locks for a peer's transaction, and answers when that is done.
pub fn serve(peer: &Arc<Peer>, book: &mut Book, call: Call, asker: Asker, locks: Vec<Lock>, patient: bool) {
    let (owner, group) = (asker.owner, peer.group().clone());
    peer.site.stop_waiting(owner);
    let mut request =
        async move { group.grantor().locks().lock(asker, &locks, patient, |_| true).await }.boxed();
    if let Poll::Ready(outcome) = request.poll_unpin(&mut Context::from_waker(Waker::noop())) {
        return book.post.send(home_of(owner), Message::Answer(call, answer(outcome)));
    }
    let own = peer.clone();
    let task = tokio::spawn(async move {
        let outcome = poll_fn(|context| match own.site.state.lock().waits.get_mut(&owner) {
            Some(Wait { guest: Some((request, _)), .. }) => request.poll_unpin(context),
            _ => Poll::Pending,
        });
        let outcome = outcome.await;
        own.site.state.lock().waits.remove(&owner);
        own.edit(|book| book.post.send(home_of(owner), Message::Answer(call, answer(outcome))));
    });
    let wait = Wait { call, since: Instant::now(), guest: Some((request, task.abort_handle())) };
    peer.site.state.lock().waits.insert(owner, wait);
}

/// Sends probes after those who have kept a wait here going for a while.
pub fn send_probes(peer: &Peer, book: &mut Book, now: Instant) {
    let is_overdue = |since: Instant| now >= since + PROBE_EVERY;
    let state = peer.site.state.lock();
    if is_overdue(state.probed_at) && state.waits.values().any(|wait| is_overdue(wait.since)) {
        drop(state);
        let edges = peer.site.edges();
        let mut state = peer.site.state.lock();
        let State { chaser, waits, probed_at, .. } = &mut *state;
        *probed_at = now;
        let actions = chaser
            .tick(&edges, |edge| waits.get(&edge.waiter.owner).is_some_and(|wait| is_overdue(wait.since)));
        drop(state);
        act(peer, book, edges, actions.into());
    }
}

pub fn hear_probes(peer: &Peer, book: &mut Book, probes: Vec<Probe>) {
    if !probes.is_empty() {
        let me = peer.node.id();
        act(peer, book, peer.site.edges(), probes.into_iter().map(|probe| Action::Send(me, probe)).collect());
    }
}

fn act(peer: &Peer, book: &mut Book, mut edges: Vec<Edge>, mut actions: VecDeque<Action>) {
    let me = peer.node.id();
    while let Some(action) = actions.pop_front() {
        match action {
            Action::Broadcast(probe) => {
                book.post.broadcast(None, &Message::Probe(probe.clone()));
                actions.push_back(Action::Send(me, probe));
            }
            Action::Send(to, probe) if to != me => book.post.send(to, Message::Probe(probe)),
            Action::Send(_, probe) => {
                actions.extend(
                    peer.site.state.lock().chaser.hear(probe, &edges, |call| book.post.is_awaited(call)),
                )
            }
            Action::Abort(cycle) if edges.contains(&cycle[0]) => {
                let (Edge { waiter, call, .. }, roster) = (&cycle[0], peer.node.roster());
                let deadlock = Err(Error::Deadlock(probe::describe(&cycle, |node| roster.name(node))));
                edges.retain(|edge| edge.waiter != *waiter);
                peer.site.stop_waiting(waiter.owner);
                match home_of(waiter.owner) {
                    home if home == me => book.post.answer(*call, deadlock),
                    home => book.post.send(home, Message::Answer(*call, deadlock)),
                }
            }
            Action::Abort(_) => {}
        }
    }
}
