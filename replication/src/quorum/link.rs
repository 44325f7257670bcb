//! The link between two peers in one epoch. The one with the lower id dials, and from there on both ends are alike.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use quire_storage::{Error, GroupId, LockOwner, LockStep, NodeId, Result, Signal};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::book::Book;
use super::message::{Answer, Batch, Message, Standing};
use super::{Peer, site};
use crate::history;
use crate::message::Request;
use crate::node::Node;
use crate::seat::Role;
use crate::transport::{Reader, Wire, Writer};

const KEEPALIVE: Duration = Duration::from_millis(100);
/// Also how long a link is kept while this node catches up, and the peer's messages pile up.
const SILENCE_LIMIT: Duration = Duration::from_millis(2_500);
const RELINK_AFTER: Duration = Duration::from_millis(20);

/// Keeps a link to `other`, for as long as that is a member.
pub async fn dial(peer: Arc<Peer>, other: NodeId) {
    let node = &peer.node;
    while node.roster().members.contains_key(&other) {
        let link = async {
            node.changed().until(|| (!node.detector.is_down(other)).then_some(())).await;
            peer.catch_up.until_sound(&peer).await;
            let mut wire = node.dialer.connect(other).await?;
            let request = Request::Link { group: peer.group().id(), epoch: peer.view.epoch };
            wire.ask::<()>(&request, SILENCE_LIMIT).await??;
            run(&peer, other, wire).await
        };
        if let Err(why) = link.await {
            tracing::debug!("no link to node {other}: {why}");
        }
        sleep(RELINK_AFTER).await;
    }
}

/// Serves a request to link, until the link ends.
pub async fn accept(node: &Node, other: NodeId, group: GroupId, epoch: u64, mut wire: Wire) -> Result<()> {
    // The caller may have heard of the epoch before this node has.
    let seat = node.seat(group);
    let ready = async {
        let in_epoch = |role| {
            if let Role::Peer(peer) = role {
                Some(peer).filter(|peer| peer.view.epoch >= epoch)
            } else {
                None
            }
        };
        let peer = seat.until_role(in_epoch).await;
        peer.catch_up.until_sound(&peer).await;
        peer
    };
    let Some(peer) = timeout(SILENCE_LIMIT / 2, ready).await.ok().filter(|peer| peer.view.epoch == epoch)
    else {
        let stale = Error::Unavailable(format!("this node is not ready in epoch {epoch}"));
        return wire.writer.send(&Err::<(), _>(stale)).await;
    };
    wire.writer.send(&Ok::<_, Error>(())).await?;
    run(&peer, other, wire).await
}

async fn run(peer: &Arc<Peer>, other: NodeId, mut wire: Wire) -> Result<()> {
    // An earlier link must have freed the peer's locks before this one takes any.
    let turn = peer.turn_to_link(other);
    let (number, _turn) = (turn.supersede(), turn.mutex.lock().await);
    let node = &peer.node;
    let is_obsolete = || {
        let is_gone = node.detector.is_down(other) || node.roster().was_removed(other);
        (is_gone || peer.has_ended() || turn.is_superseded(number)).then_some(())
    };
    if is_obsolete().is_some() {
        return Ok(());
    }
    let (ready, needs) = peer.edit(|book| {
        let ready = book.post.link(other);
        book.introduce(other);
        (ready, peer.group().applied())
    });
    let mut link = Link { peer, other, guests: BTreeSet::new(), fetches: JoinSet::new() };
    tokio::select! {
        biased;
        () = node.changed().until(is_obsolete) => Ok(()),
        () = turn.changed.until(is_obsolete) => Ok(()),
        outcome = link.listen(&mut wire.reader) => outcome,
        outcome = speak(peer, other, &ready, needs, &mut wire.writer) => outcome,
    }
}

async fn speak(
    peer: &Peer,
    other: NodeId,
    ready: &Signal,
    needs: quire_storage::Point,
    writer: &mut Writer,
) -> Result<()> {
    let take_batch = |is_overdue: bool| {
        let mut book = peer.book.lock();
        let (standing, needs) = (peer.standing(&book, other), needs.max(book.copied));
        let line = book.post.lines.get_mut(&other)?;
        if line.is_overrun() {
            return Some(Err(Error::Unavailable("the peer does not keep up".into())));
        }
        (is_overdue || !line.outbox.is_empty() || line.told != Some(standing)).then(|| {
            line.told = Some(standing);
            let standing = Standing { position: peer.position(), ..standing };
            Ok(Batch { needs, messages: line.take(), standing })
        })
    };
    loop {
        let batch =
            timeout(KEEPALIVE, ready.until(|| take_batch(false))).await.ok().or_else(|| take_batch(true));
        writer.send(&batch.ok_or(Error::Closed)??).await?;
    }
}

/// Dropping it frees the peer's locks here, and tells the book that the peer is gone.
struct Link<'a> {
    peer: &'a Arc<Peer>,
    other: NodeId,
    /// The peer's owners that have asked for locks here.
    guests: BTreeSet<LockOwner>,
    fetches: JoinSet<()>,
}

impl Link<'_> {
    async fn listen(&mut self, reader: &mut Reader) -> Result<()> {
        let (peer, other) = (self.peer, self.other);
        loop {
            let Batch { needs, messages, standing } = reader.receive(SILENCE_LIMIT).await?;
            let behind = |_| Error::Unavailable("this node is catching up".into());
            timeout(SILENCE_LIMIT, peer.catch_up.reach(peer, needs, Some(other))).await.map_err(behind)?;
            let was_open = peer.edit(|book| {
                // Once it is known to be removed, a recovery may count on its not being heard again.
                if book.removed.contains(&other) {
                    return Err(Node::removal());
                }
                let mut probes = Vec::new();
                messages.into_iter().try_for_each(|message| self.take_in(book, message, &mut probes))?;
                site::hear_probes(peer, book, probes);
                book.promises.note(other, standing, peer.group().clock());
                book.has_news = true;
                let (is_closed, line) =
                    (book.promises.is_closed, book.post.lines.get_mut(&other).ok_or(Error::Closed)?);
                line.heard_at = (!standing.is_behind).then(Instant::now);
                line.round = if is_closed { line.round } else { standing.round };
                Ok(std::mem::replace(&mut line.is_open, true))
            })?;
            if !was_open {
                peer.refresh();
            }
            // The other half of the link shares this task, and a busy socket would starve it.
            tokio::task::consume_budget().await;
        }
    }

    fn take_in(
        &mut self,
        book: &mut Book,
        message: Message,
        probes: &mut Vec<super::probe::Probe>,
    ) -> Result<()> {
        let (peer, other) = (self.peer, self.other);
        match message {
            Message::Ballot(id, encoded) => book.learn(other, id, encoded)?,
            Message::Word(id, word) => book.hear(other, id, word),
            Message::Aborted(id) => book.note_aborted(other, id),
            Message::AbortFlushed(id) => book.note_abort_flushed(other, id),
            Message::Fetch(call, run) => {
                let peer = peer.clone();
                while self.fetches.try_join_next().is_some() {}
                self.fetches.spawn(async move {
                    let fetched = history::fetch_run(&peer.node, &peer.seat, other, run).await;
                    peer.edit(|book| {
                        book.post.send(other, Message::Answer(call, fetched.map(|()| Answer::Done)))
                    });
                });
            }
            Message::Lock { call, asker, locks, patient } => {
                self.guests.insert(asker.owner);
                site::serve(peer, book, call, asker, locks, patient);
            }
            Message::StopWaiting(owner) => peer.site.stop_waiting(owner),
            Message::Unlock(owner, from) => self.unlock(owner, from),
            Message::ListWaits(call) => {
                book.post.send(other, Message::Answer(call, Ok(Answer::Waits(peer.site.waits()))))
            }
            Message::Answer(call, answer) => book.post.answer(call, answer),
            Message::Probe(probe) => probes.push(probe),
        }
        Ok(())
    }

    fn unlock(&mut self, owner: LockOwner, from: LockStep) {
        self.peer.site.stop_waiting(owner);
        self.peer.group().grantor().locks().unlock(owner, from);
        if from == LockStep::FIRST {
            self.guests.remove(&owner);
        }
    }
}

impl Drop for Link<'_> {
    fn drop(&mut self) {
        std::mem::take(&mut self.guests).into_iter().for_each(|owner| self.unlock(owner, LockStep::FIRST));
        self.peer.edit(|book| book.unlink(self.other));
        self.peer.refresh();
    }
}

/// Lets one link to a peer run at a time, and has each end the one before.
#[derive(Default)]
pub struct Turn {
    mutex: tokio::sync::Mutex<()>,
    latest: parking_lot::Mutex<u64>,
    pub changed: Signal,
}

impl Turn {
    fn supersede(&self) -> u64 {
        let mut latest = self.latest.lock();
        *latest += 1;
        self.changed.raise();
        *latest
    }

    fn is_superseded(&self, number: u64) -> bool {
        *self.latest.lock() != number
    }
}
