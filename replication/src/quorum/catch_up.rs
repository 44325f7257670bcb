//! Fills this node's log from its peers' logs, for what it has missed, and fetches the runs of large commits.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::Mutex;
use quire_storage::{ChangeSet, Error, LogEntry, NodeId, Point, Rebase, Result, Signal};
use tokio::time::{Instant, sleep, timeout};

use super::book::Book;
use super::docket::Entry;
use super::protocol::Word;
use super::{Peer, scribe};
use crate::detector::HEARTBEAT;
use crate::history::{self, Piece, Pull};
use crate::replica::Alignment;

const RETRY_AFTER: Duration = Duration::from_millis(30);
/// A node that has stayed behind a peer's log for this long cannot be getting there by itself.
const STALL_LIMIT: Duration = Duration::from_millis(600);
const REPAIR_AFTER: Duration = Duration::from_secs(5);

pub struct CatchUp {
    state: Mutex<State>,
    changed: Signal,
}

struct State {
    /// How far the log must get, and who is known to have that much. Whoever waits says so again after each
    /// attempt, since a peer that has crashed may have less than it had.
    wanted: Option<(Point, Option<NodeId>)>,
    needs_reload: bool,
    is_pulling: bool,
    /// The log may have more than the book has been told of.
    is_copying: bool,
}

impl CatchUp {
    pub fn new(alignment: Alignment) -> Self {
        let needs_reload = alignment == Alignment::NeedsReload;
        let state = State { wanted: None, needs_reload, is_pulling: false, is_copying: false };
        Self { state: state.into(), changed: Signal::default() }
    }

    fn has_reached(&self, peer: &Peer, point: Point) -> bool {
        let state = self.state.lock();
        !state.needs_reload && !state.is_copying && peer.group().applied() >= point
    }

    /// Whether the log has all that earlier epochs left, and nothing else of theirs.
    pub fn is_sound(&self, peer: &Peer) -> bool {
        !self.state.lock().needs_reload && peer.group().applied() >= peer.view.base.latest()
    }

    pub fn is_behind(&self, peer: &Peer) -> bool {
        let is_pulling = self.state.lock().is_pulling;
        is_pulling || !self.is_sound(peer)
    }

    /// Waits until the log has reached `point`, which `holder` has.
    pub async fn reach(&self, peer: &Peer, point: Point, holder: Option<NodeId>) {
        while !self.has_reached(peer, point) {
            self.want(point, holder);
            let _ = timeout(RETRY_AFTER, self.changed.until(|| self.has_reached(peer, point).then_some(())))
                .await;
        }
    }

    pub async fn until_sound(&self, peer: &Peer) {
        self.reach(peer, peer.view.base.latest(), None).await;
    }

    fn want(&self, point: Point, holder: Option<NodeId>) {
        self.edit(|state| state.wanted = state.wanted.max(Some((point, holder))));
    }

    fn edit(&self, edit: impl FnOnce(&mut State)) {
        edit(&mut self.state.lock());
        self.changed.raise();
    }

    /// Never returns.
    pub async fn run(&self, peer: &Peer) {
        let (mut stall, mut next_repair) = ((peer.position(), Instant::now()), Instant::now());
        for attempt in 0.. {
            let _ = timeout(HEARTBEAT, self.changed.until(|| self.state.lock().wanted)).await;
            let furthest = peer
                .book
                .lock()
                .promises
                .furthest_position()
                .filter(|(position, _)| *position > peer.position());
            match furthest.filter(|_| stall.0 == peer.position()) {
                Some((position, holder)) if stall.1.elapsed() >= STALL_LIMIT => {
                    self.want(peer.stream().at(position), Some(holder));
                    stall.1 = Instant::now();
                }
                Some(_) => {}
                None => stall = (peer.position(), Instant::now()),
            }
            let repairs = peer.seat.is_damaged() && self.is_sound(peer) && Instant::now() >= next_repair;
            let wanted = self.state.lock().wanted.take();
            let wanted = wanted.filter(|(point, _)| !self.has_reached(peer, *point));
            if wanted.is_none() && !repairs {
                continue;
            }
            let Some(source) = Self::source(peer, wanted.and_then(|(_, holder)| holder), attempt) else {
                sleep(RETRY_AFTER).await;
                continue;
            };
            self.edit(|state| (state.is_pulling, state.needs_reload) = (true, state.needs_reload || repairs));
            let outcome = self.copy_from(peer, source).await;
            // A damaged copy is better than none, until some peer can replace it.
            self.edit(|state| {
                (state.is_pulling, state.needs_reload) = (false, state.needs_reload && !repairs)
            });
            peer.seat
                .is_stuck
                .store(matches!(outcome, Err(Error::DiskFull(_) | Error::Io(_))), Ordering::Relaxed);
            peer.refresh();
            if let Err(why) = outcome {
                tracing::debug!("could not catch up from node {source}: {why}");
                next_repair = Instant::now() + REPAIR_AFTER;
                sleep(RETRY_AFTER).await;
            }
        }
    }

    /// The peer that is known to have what is wanted, or else each that is up in turn.
    fn source(peer: &Peer, holder: Option<NodeId>, attempt: usize) -> Option<NodeId> {
        let (node, roster) = (&peer.node, peer.node.roster());
        let is_usable = |other: &NodeId| {
            *other != node.id() && roster.stores_tables(*other) && !node.detector.is_down(*other)
        };
        let others: Vec<_> = roster.members.keys().copied().filter(is_usable).collect();
        holder.filter(is_usable).or_else(|| others.get(attempt.checked_rem(others.len())?).copied())
    }

    async fn copy_from(&self, peer: &Peer, source: NodeId) -> Result<()> {
        let after = (!self.state.lock().needs_reload).then(|| peer.group().logged());
        let mut pull = Pull::start(&peer.node, &peer.seat, source, peer.view.epoch, after).await?;
        while let Some(piece) = pull.next().await? {
            let mut scribe = peer.scribe.lock().await;
            self.edit(|state| state.is_copying = true);
            let outcome = match piece {
                Piece::Changes(changes) => self.take_changes(peer, changes).await,
                Piece::Reload(rebase) => self.reload(peer, rebase).await,
            };
            let prepared = scribe.note_copy(peer).await.and_then(|()| scribe::prepared(peer));
            let noted = peer.edit(|book| {
                book.certifier.set_catching_up(false);
                (book.has_news, book.has_cleared) = (true, true);
                prepared.map(|prepared| book.certifier.set_prepared(prepared))
            });
            self.edit(|state| state.is_copying = false);
            outcome.and(noted)?;
        }
        Ok(())
    }

    async fn take_changes(&self, peer: &Peer, mut changes: Vec<ChangeSet>) -> Result<()> {
        let logged = peer.group().logged();
        changes.retain(|change| change.position > logged.get(change.stream));
        let Some(last) = changes.last() else { return Ok(()) };
        peer.edit(|book| {
            // No two commits have the same timestamp, so one that is known here is recognised by it.
            let known = book
                .docket
                .entries
                .iter()
                .filter_map(|(id, entry)| Some((entry.participant.timestamp()?, *id)));
            let known: BTreeMap<_, _> = known.collect();
            let mut is_strange = false;
            for change in &changes {
                match known.get(&change.timestamp).filter(|_| change.stream == peer.stream()) {
                    Some(id) => book.hear(peer.node.id(), *id, Word::Decided(Some(change.timestamp))),
                    None => is_strange = true,
                }
            }
            if is_strange {
                book.lose_track();
            }
            book.copied = book.copied.max(last.point());
        });
        peer.group().record(changes.into_iter().map(LogEntry::Safe).collect()).await.map(drop)
    }

    async fn reload(&self, peer: &Peer, rebase: Rebase) -> Result<()> {
        // This node's votes for the commits in its log are gone, so that must never be set back.
        if !rebase.positions.covers(&peer.view.clamp(&peer.group().logged())) {
            peer.node.store.discard_run(rebase.writes.run());
            return Err(Error::Unavailable("the peer is itself behind".into()));
        }
        peer.edit(|book| {
            book.lose_track();
            book.copied = book.copied.max(rebase.positions.latest());
            let may_be_in = |entry: &&mut Entry| entry.participant.outcome.is_none();
            for client in
                book.docket.entries.values_mut().filter(may_be_in).filter_map(|entry| entry.client.as_mut())
            {
                let outcome = std::mem::replace(&mut client.outcome, tokio::sync::oneshot::channel().0);
                let _ = outcome.send(Err(Error::unknown_outcome(&"this node has been reloaded")));
            }
        });
        peer.group().rebase(rebase).await?;
        peer.seat.note_reload();
        self.state.lock().needs_reload = false;
        Ok(())
    }
}

/// Fetches the run of each transaction that has been heard of without it. Never returns.
pub async fn fetch_runs(peer: &Arc<Peer>) {
    for attempt in 0_usize.. {
        let lacking = |book: &Book| -> Vec<_> {
            let lacks = |(id, entry): (_, &Entry)| Some((id, entry.writes.run()?, entry.lacks_run?));
            book.docket.unshown().filter_map(lacks).collect()
        };
        let runs =
            peer.ticked.until(|| Some(lacking(&peer.book.lock())).filter(|runs| !runs.is_empty())).await;
        for (id, run, teller) in runs {
            let linked: Vec<_> = peer.book.lock().post.lines.keys().copied().collect();
            let other = attempt.checked_rem(linked.len()).map(|index| linked[index]);
            for source in [teller].into_iter().filter(|teller| linked.contains(teller)).chain(other) {
                if history::fetch_run(&peer.node, &peer.seat, source, run).await.is_ok() {
                    peer.edit(|book| book.note_run(id));
                    break;
                }
            }
        }
        sleep(RETRY_AFTER).await;
    }
}
