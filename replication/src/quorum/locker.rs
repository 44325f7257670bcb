//! Takes a transaction's locks at a quorum of nodes.
//!
//! Every request goes through its nodes one at a time, and all in the same order. Two that want one row therefore
//! meet at the first node that they share, where one queues behind the other: neither can hold part of a quorum
//! that the other is waiting for. Any nodes of enough weight will do, so one that is slow to answer is passed by.

use std::collections::BTreeSet;
use std::pin::pin;
use std::time::Duration;

use futures::FutureExt;
use quire_storage::{Asker, Error, Lock, LockMode, LockOwner, LockWait, NodeId, Resource, Result};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::certifier::Obstacle;
use super::message::{Answer, Call, Message};
use super::{Peer, site, view_changed};
use crate::seat::{Need, PATIENCE};

const LOOK_EVERY: Duration = Duration::from_millis(50);
/// How long a request that must not wait gives a commit, which has let go of its locks, to be shown.
const IMPATIENCE: Duration = Duration::from_millis(250);

/// Where a lock must be held. Any two that conflict share a node.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    Here,
    ReadQuorum,
    WriteQuorum,
    /// A write quorum, and every other node that answers.
    Everywhere,
}

impl Reach {
    fn of(lock: &Lock) -> Self {
        match lock.resource {
            // Every write takes one of the weak table locks, and only DDL takes the rest.
            Resource::Space(_) | Resource::Door(_) if lock.mode <= LockMode::RowExclusive => Self::Here,
            Resource::Space(_) | Resource::Door(_) => Self::Everywhere,
            // The certifier alone compares these with other nodes'.
            Resource::Claim(..) | Resource::Scheduler(_) => Self::Here,
            _ if lock.mode <= LockMode::RowShare => Self::ReadQuorum,
            _ => Self::WriteQuorum,
        }
    }
}

/// Which nodes a request may use. Each is tried only if those before it leave too few.
#[derive(Clone, Copy)]
enum Pick {
    /// Those that have the owner's other locks. A node that has just come back would be out of order with these.
    Familiar,
    /// Those that answer promptly, and keep to the order.
    Onward,
    Prompt,
    Any,
}

impl Pick {
    const ALL: [Self; 4] = [Self::Familiar, Self::Onward, Self::Prompt, Self::Any];
}

/// One request for locks.
#[derive(Clone, Copy)]
pub struct Locker<'a> {
    pub peer: &'a Peer,
    pub asker: Asker,
    pub locks: &'a [Lock],
    pub patient: bool,
}

/// Ends a wait at a site when its caller stops waiting.
struct Waiting<'a> {
    peer: &'a Peer,
    site: NodeId,
    owner: LockOwner,
    call: Call,
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let Self { peer, site, owner, call } = *self;
        if site == peer.node.id() {
            peer.site.stop_waiting(owner);
            peer.book.lock().post.hang_up(call);
        } else if peer.book.lock().post.hang_up(call) {
            peer.edit(|book| book.post.send(site, Message::StopWaiting(owner)));
        }
    }
}

/// Takes a wait off the list that `quire.lock_waits` shows.
struct Blocked<'a>(&'a Peer, LockOwner);

impl Drop for Blocked<'_> {
    fn drop(&mut self) {
        self.0.site.note_blocked(self.1, None);
    }
}

impl Locker<'_> {
    /// Unless patient, returns false in place of waiting.
    pub async fn take(&self) -> Result<bool> {
        let (peer, reach) = (self.peer, self.locks.iter().map(Reach::of).max().unwrap_or(Reach::Here));
        if peer.book.lock().certifier.holds(self.asker, self.locks) {
            return Ok(true);
        }
        let need = if reach > Reach::ReadQuorum { Need::Write } else { Need::Read };
        if !peer.seat.unless_stuck(need, self.gather(reach)).await?? {
            return Ok(false);
        }
        if self.locks.iter().any(|lock| matches!(lock.resource, Resource::Advisory(_))) {
            // Its last holder's commits need not have named it.
            peer.barrier().await?;
        }
        match self.asker.backend {
            Some(backend) if backend.outlasts_transactions => Ok(true),
            _ => self.clear().await,
        }
    }

    async fn gather(&self, reach: Reach) -> Result<bool> {
        let mut granted = BTreeSet::new();
        loop {
            let sites = Pick::ALL.into_iter().find_map(|pick| self.choose(reach, &granted, pick));
            let Some(sites) = sites else {
                self.peer.check_open()?;
                sleep(LOOK_EVERY).await;
                continue;
            };
            let Some(site) = sites.into_iter().find(|site| !granted.contains(site)) else { return Ok(true) };
            let is_passed_by =
                || self.choose(reach, &granted, Pick::Prompt).is_some_and(|sites| !sites.contains(&site));
            match self.ask(site, is_passed_by).await? {
                Some(true) => drop(granted.insert(site)),
                Some(false) => return Ok(false),
                None => {}
            }
        }
    }

    /// The nodes at which to hold the locks, in order, if there are enough to `pick` from.
    fn choose(&self, reach: Reach, granted: &BTreeSet<NodeId>, pick: Pick) -> Option<Vec<NodeId>> {
        let (peer, me) = (self.peer, self.peer.node.id());
        let quorums = &peer.view.quorums;
        let size = match reach {
            Reach::Here => return Some(vec![me]),
            Reach::ReadQuorum => quorums.read,
            Reach::WriteQuorum | Reach::Everywhere => quorums.write,
        };
        let (book, now) = (peer.book.lock(), Instant::now());
        let order = &peer.locking_order;
        let passed = &order[..order.iter().rposition(|node| granted.contains(node)).unwrap_or(0)];
        let answers = |node: &NodeId| {
            let is_prompt = *node == me || book.post.is_prompt(*node, now);
            let is_onward = is_prompt && !passed.contains(node);
            book.is_linked(*node)
                && (granted.contains(node)
                    || match pick {
                        Pick::Familiar => {
                            is_onward
                                && (reach == Reach::Everywhere || book.has_asked(self.asker.owner, *node))
                        }
                        Pick::Onward => is_onward,
                        Pick::Prompt => is_prompt,
                        Pick::Any => true,
                    })
        };
        let (mut sites, mut others, own) =
            (Vec::new(), 0, if answers(&me) { quorums.weight_of(me) } else { 0 });
        for node in peer.locking_order.iter().copied().filter(answers) {
            let is_needed = reach == Reach::Everywhere || others + own < size;
            if is_needed || node == me {
                sites.push(node);
                others += if node == me { 0 } else { quorums.weight_of(node) };
            }
        }
        if reach == Reach::Everywhere {
            let weightless =
                book.post.lines.keys().chain([&me]).filter(|node| quorums.weight_of(**node) == 0);
            sites.extend(weightless.copied().filter(answers).collect::<BTreeSet<_>>());
        }
        (quorums.weight(|node| sites.contains(&node)) >= size).then_some(sites)
    }

    /// Asks one node. `None` if its link has broken, or if it `is_passed_by` meanwhile.
    async fn ask(&self, site: NodeId, is_passed_by: impl Fn() -> bool) -> Result<Option<bool>> {
        let (Self { peer, asker, locks, patient }, owner) = (*self, self.asker.owner);
        peer.check_open()?;
        if site == peer.node.id() {
            peer.book.lock().note_site(asker, site);
            let mut request = pin!(peer.group().grantor().locks().lock(asker, locks, patient, |_| true));
            if let Some(outcome) = request.as_mut().now_or_never() {
                return outcome.map(Some);
            }
            let (call, deadlock) = peer.book.lock().post.call(site);
            let _waiting = Waiting { peer, site, owner, call };
            peer.site.note_wait(owner, call);
            let answer = tokio::select! {
                biased;
                outcome = request => site::answer(outcome),
                answer = deadlock => answer.unwrap_or_else(|_| Err(view_changed())),
            };
            return answer.map(|answer| Some(matches!(answer, Answer::Done)));
        }
        let opened = peer.edit(|book| {
            book.post.is_open(site).then(|| {
                book.note_site(asker, site);
                let (call, answer) = book.post.call(site);
                book.post.send(site, Message::Lock { call, asker, locks: locks.to_vec(), patient });
                (call, answer)
            })
        });
        let Some((call, mut answer)) = opened else { return Ok(None) };
        let _waiting = Waiting { peer, site, owner, call };
        loop {
            match timeout(LOOK_EVERY, &mut answer).await {
                Ok(Ok(answer)) => return answer.map(|answer| Some(matches!(answer, Answer::Done))),
                Err(_) if peer.book.lock().post.is_prompt(site, Instant::now()) || !is_passed_by() => {}
                _ => return Ok(None),
            }
        }
    }

    /// Waits until this node shows what the last holders committed, and no prepared transaction is in the way.
    async fn clear(&self) -> Result<bool> {
        let (Self { peer, asker, locks, patient }, started) = (*self, Instant::now());
        let mut blocked = None;
        loop {
            let cleared = peer.cleared.next();
            let (obstacle, since) = {
                let mut book = peer.book.lock();
                match book.certifier.hold(asker, locks) {
                    _ if book.certifier.is_doomed(asker.owner) => return Err(super::overtaken()),
                    Ok(()) => return Ok(true),
                    Err(Obstacle::Commit(id)) => (Obstacle::Commit(id), book.docket.entries[&id].since),
                    Err(obstacle) => (obstacle, started),
                }
            };
            peer.check_open()?;
            let is_claim = matches!(locks[0].resource, Resource::Claim(..));
            let deadline = match &obstacle {
                Obstacle::Prepared(_) if !patient || is_claim => return Ok(false),
                Obstacle::Prepared(name) => {
                    let (waiter, blocker) = ((asker.owner, asker.backend), (LockOwner(0), None));
                    let wait =
                        LockWait { lock: locks[0].clone(), waiter, blocker, prepared: Some(name.clone()) };
                    blocked.get_or_insert_with(|| Blocked(peer, asker.owner));
                    peer.site.note_blocked(asker.owner, Some(wait));
                    peer.seat.unless_stuck(Need::Write, cleared).await?;
                    continue;
                }
                _ if patient => since + PATIENCE,
                _ => since + IMPATIENCE,
            };
            match (timeout_at(deadline, cleared).await, obstacle) {
                (Ok(()), _) => {}
                (Err(_), Obstacle::CatchingUp) => {
                    return Err(Error::Unavailable("this node is still catching up".into()));
                }
                (Err(_), _) if patient => return Err(Error::in_doubt()),
                (Err(_), _) => return Ok(false),
            }
        }
    }
}
