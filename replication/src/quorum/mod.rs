//! A peer of one group, for one epoch of `eager-quorum`. No node leads; each coordinates its own transactions.
//!
//! 1. A transaction's `locker` takes each lock at a read or a write quorum of `site`s. A `probe` finds deadlocks.
//! 2. At commit its ballot goes to every node, over a `link`. Each that finds no conflict in its `certifier`
//!    flushes the ballot in its `journal`, and votes with a proposed timestamp.
//! 3. With a write quorum's votes, the `protocol` decides it, in two phases or three.
//! 4. Each node learns from its peers' `promises` when no earlier commit can still turn up. The `scribe` then takes
//!    it from the `docket`, logs it and shows it. All nodes so show one order, that of the timestamps.
//!
//! The `book` ties those together. `docs/quorum.md` has the state tables and the safety argument.

mod book;
mod catch_up;
mod certifier;
mod docket;
mod journal;
mod link;
mod locker;
pub mod message;
#[cfg(test)]
mod model;
mod post;
mod probe;
mod promises;
mod protocol;
mod readers;
mod scribe;
mod site;
mod transactions;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use book::{Book, LARGEST_DOCKET_BYTES};
use catch_up::CatchUp;
pub use journal::Journal;
use journal::Page;
pub use link::accept;
use message::Standing;
use parking_lot::{Mutex, MutexGuard};
use quire_storage::{Error, Group, NodeId, PreparedTransaction, Result, Signal, StreamId, Timestamp};
use readers::Readers;
use scribe::Scribe;
use site::Site;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};
pub use transactions::{InDoubt, ask, commit, in_doubt, unlock};

use crate::Bug;
use crate::detector::HEARTBEAT;
use crate::election::Report;
use crate::node::Node;
use crate::replica::Alignment;
use crate::seat::{Need, PATIENCE, Role, Seat, Trouble};
use crate::view::{Incarnation, View};

const TICK: Duration = Duration::from_millis(10);

fn view_changed() -> Error {
    Error::Conflict("could not serialize access: the database's mode, weights or quorums have changed".into())
}

fn overtaken() -> Error {
    Error::Conflict(
        "could not serialize access: a conflicting transaction has committed first, or a node was lost"
            .into(),
    )
}

pub struct Peer {
    node: Arc<Node>,
    seat: Arc<Seat>,
    /// As the epoch began.
    pub view: Arc<View>,
    locking_order: Vec<NodeId>,
    /// Taken before any other mutex here.
    book: Mutex<Book>,
    readers: Mutex<Readers>,
    site: Site,
    /// Whoever holds this may add to the log.
    scribe: tokio::sync::Mutex<Scribe>,
    catch_up: CatchUp,
    turns: Mutex<BTreeMap<NodeId, Arc<link::Turn>>>,
    journal_due: Signal,
    /// More may be ready to show.
    news: Signal,
    /// A commit has been shown or aborted, and so is in no lock's way.
    cleared: Signal,
    ticked: Signal,
    has_ended: AtomicBool,
}

/// Ends a peer however its task does.
struct End(Arc<Peer>);

impl Drop for End {
    fn drop(&mut self) {
        let peer = &self.0;
        peer.has_ended.store(true, Ordering::SeqCst);
        peer.seat.vacate("the database is changing its mode, weights or quorums");
        peer.group().grantor().revoke_all();
        peer.turns.lock().values().for_each(|turn| turn.changed.raise());
        peer.edit(|book| {
            (book.failure, book.has_cleared) = (Some(view_changed()), true);
            for entry in book.docket.entries.values_mut() {
                entry.doubt.iter().for_each(|doubt| doubt.abandon());
                entry.client = None;
            }
        });
        peer.readers.lock().prune(true);
    }
}

impl Peer {
    /// Takes part in the epoch until the log fails, or the future is dropped.
    pub async fn serve(
        node: &Arc<Node>,
        seat: &Arc<Seat>,
        view: &Arc<View>,
        alignment: Alignment,
    ) -> Result<()> {
        let (group, mut view) = (&seat.group, view.clone());
        if node.has_bug(Bug::QuorumsDoNotOverlap) {
            let quorums = &mut Arc::make_mut(&mut view).quorums;
            (quorums.read, quorums.write) = (1, (quorums.weight(|_| true) / 2).max(1));
        }
        if alignment == Alignment::Aligned {
            group.decide(view.base.latest());
        }
        let me = Incarnation { node: node.id(), boot: node.store.env().random.next_u64() };
        let (readers, scribe, turns, journal_due, news, cleared, ticked, has_ended) = Default::default();
        let peer = Arc::new(Self {
            node: node.clone(),
            seat: seat.clone(),
            view: view.clone(),
            locking_order: view.quorums.in_locking_order(),
            book: Book::recover(
                me,
                view.clone(),
                node.store.clone(),
                group.clone(),
                node.config.planted_bug,
            )?
            .into(),
            site: Site::new(group.clone()),
            catch_up: CatchUp::new(alignment),
            readers,
            scribe,
            turns,
            journal_due,
            news,
            cleared,
            ticked,
            has_ended,
        });
        let _end = End(peer.clone());
        if alignment == Alignment::Aligned {
            peer.book.lock().certifier.set_prepared(scribe::prepared(&peer)?);
        }
        peer.review();
        seat.fill(Role::Peer(peer.clone()), peer.trouble());
        let write_log = async {
            // Commits of this epoch are numbered from the end of the last.
            peer.catch_up.until_sound(&peer).await;
            scribe::show_commits(&peer).await
        };
        tokio::select! {
            biased;
            outcome = scribe::flush_journal(&peer) => outcome,
            outcome = write_log => outcome,
            outcome = peer.keep_time() => outcome,
            () = peer.catch_up.run(&peer) => Ok(()),
            () = catch_up::fetch_runs(&peer) => Ok(()),
        }
    }

    fn group(&self) -> &Group {
        &self.seat.group
    }

    fn stream(&self) -> StreamId {
        StreamId { group: self.group().id(), epoch: self.view.epoch, origin: NodeId::default() }
    }

    /// How many of the epoch's commits are in the log.
    fn position(&self) -> u64 {
        self.group().applied().max(self.stream().at(0)).position
    }

    /// The timestamp of the last of those.
    fn logged_through(&self) -> Timestamp {
        if self.position() == 0 { Timestamp::default() } else { self.group().ordered_at() }
    }

    fn has_ended(&self) -> bool {
        self.has_ended.load(Ordering::SeqCst)
    }

    fn check_open(&self) -> Result<()> {
        if self.has_ended() { Err(view_changed()) } else { Ok(()) }
    }

    /// Changes the book, and sets off all that follows.
    fn edit<T>(&self, edit: impl FnOnce(&mut Book) -> T) -> T {
        let mut book = self.book.lock();
        let output = edit(&mut book);
        self.conclude(book);
        output
    }

    fn conclude(&self, mut book: MutexGuard<Book>) {
        book.hear_echoes();
        self.readers.lock().serve(&book.promises);
        for (other, line) in &book.post.lines {
            if !line.outbox.is_empty() || line.told != Some(self.standing(&book, *other)) {
                line.ready.raise();
            }
        }
        let is_due = !book.journal.is_empty() || book.promises.needs_ceiling();
        let has_cleared = std::mem::take(&mut book.has_cleared);
        let signals =
            [(is_due, &self.journal_due), (book.has_news, &self.news), (has_cleared, &self.cleared)];
        drop(book);
        signals.into_iter().filter(|(is_raised, _)| *is_raised).for_each(|(_, signal)| signal.raise());
    }

    /// What `other` must be told without delay.
    fn standing(&self, book: &Book, other: NodeId) -> Standing {
        Standing {
            promise: book.promises.own(),
            is_closed: book.promises.is_closed,
            round: self.readers.lock().round,
            echo: book.post.lines.get(&other).map_or(0, |line| line.round),
            is_behind: book.is_behind,
            position: 0,
        }
    }

    fn take_page(&self) -> Option<Page> {
        let mut book = self.book.lock();
        let ceiling = book.promises.take_ceiling();
        (ceiling.is_some() || !book.journal.is_empty()).then(|| book.journal.take(ceiling))
    }

    /// Notes whether the log takes records. Fails if it never will again.
    fn note_log_failure(&self, failure: Option<Error>) -> Result<()> {
        self.node.store.stopped().map_or(Ok(()), Err)?;
        let mut book = self.book.lock();
        if book.failure != failure {
            self.seat.is_stuck.store(failure.is_some(), Ordering::Relaxed);
            (book.failure, book.has_news) = (failure, true);
        }
        Ok(())
    }

    fn turn_to_link(&self, other: NodeId) -> Arc<link::Turn> {
        self.turns.lock().entry(other).or_default().clone()
    }

    /// Whether it has caught up, and is linked to a write quorum or to all that are up.
    pub fn is_ready(&self) -> bool {
        let (roster, book) = (self.node.roster(), self.book.lock());
        let is_missing =
            |node: &NodeId| roster.stores_tables(*node) && self.node.is_up(*node) && !book.is_linked(*node);
        let is_linked =
            self.view.quorums.is_write(|node| book.is_linked(node)) || !roster.members.keys().any(is_missing);
        is_linked && self.catch_up.is_sound(self) && !book.is_behind
    }

    pub fn is_blocked(&self) -> bool {
        self.book.lock().is_blocked()
    }

    fn missing(&self, book: &Book, kind: &str, size: u64) -> String {
        let (quorums, roster) = (&self.view.quorums, self.node.roster());
        let absent = quorums.weights.keys().filter(|node| !book.is_linked(**node));
        let names = absent.map(|node| roster.name(*node)).collect::<Vec<_>>().join(", ");
        let weight = quorums.weight(|node| book.is_linked(node));
        format!("no {kind} quorum: it takes weight {size}, and {weight} can be reached; missing: {names}")
    }

    fn trouble(&self) -> Option<Trouble> {
        let (quorums, book) = (&self.view.quorums, self.book.lock());
        let weight = quorums.weight(|node| book.is_linked(node));
        Some(match () {
            () if book.promises.is_closed => {
                (Need::Read, "the database is changing its mode, weights or quorums".into())
            }
            () if !self.catch_up.is_sound(self) => (Need::Read, "this node is still catching up".into()),
            () if weight < quorums.read => (Need::Read, self.missing(&book, "read", quorums.read)),
            () if weight < quorums.write => (Need::Write, self.missing(&book, "write", quorums.write)),
            () => return None,
        })
    }

    /// Tells the seat what is amiss.
    fn refresh(&self) {
        if !self.has_ended() {
            self.seat.set_trouble(self.trouble());
        }
    }

    /// Catches up with the roster. Once the view is sealed, this node votes no more.
    fn review(&self) {
        let (roster, weights) = (self.node.roster(), &self.view.quorums.weights);
        let rank = |node: NodeId| (roster.members.get(&node).map(|member| member.priority), Reverse(node));
        let is_open = roster
            .views
            .get(&self.group().id())
            .is_some_and(|now| now.epoch == self.view.epoch && !now.sealed);
        self.edit(|book| {
            book.removed = weights.keys().copied().filter(|node| roster.was_removed(*node)).collect();
            book.seniors =
                weights.keys().copied().filter(|node| rank(*node) > rank(self.node.id())).collect();
            book.promises.is_closed |= !is_open;
            book.has_news = true;
        });
    }

    /// Dials the peers, takes timeout actions, and reports once a sealed epoch has been settled.
    async fn keep_time(self: &Arc<Self>) -> Result<()> {
        let (node, mut dialed, mut links) = (&self.node, BTreeSet::new(), JoinSet::new());
        let (mut reviewed, mut next_chores, mut has_reported) = (0, Instant::now(), false);
        loop {
            let (changed, roster, now) = (node.changed().next(), node.roster(), Instant::now());
            let others = || {
                roster
                    .members
                    .keys()
                    .copied()
                    .filter(|other| *other != node.id() && roster.stores_tables(*other))
            };
            if std::mem::replace(&mut reviewed, roster.index) != roster.index {
                self.review();
                for other in others().filter(|other| *other > node.id() && dialed.insert(*other)) {
                    links.spawn(link::dial(self.clone(), other));
                }
            }
            let (is_busy, is_sealed, bytes) = self.edit(|book| {
                book.is_behind = self.catch_up.is_behind(self);
                book.tick(now);
                site::send_probes(self, book, now);
                if now >= next_chores {
                    next_chores = now + PATIENCE;
                    book.forget_aborts(&others().collect::<Vec<_>>());
                    self.readers.lock().prune(false);
                }
                let is_busy = !book.docket.entries.is_empty() || book.promises.is_closed;
                (
                    is_busy,
                    book.promises.is_closed && book.promises.is_sealed(&book.removed),
                    book.docket.bytes,
                )
            });
            if bytes > LARGEST_DOCKET_BYTES * 2 {
                return Err(Error::Unavailable("this node cannot log its peers' commits".into()));
            }
            self.refresh();
            self.ticked.raise();
            if is_sealed && !has_reported && self.readers.lock().has_shown_all() {
                self.report().await?;
                has_reported = true;
            }
            let _ = timeout(if is_busy || self.site.has_waits() { TICK } else { HEARTBEAT }, changed).await;
        }
    }

    /// The log holds every commit that the epoch will ever have.
    async fn report(&self) -> Result<()> {
        self.group().flush().await?;
        let has_prepared = !PreparedTransaction::list(&self.group().snapshot())?.is_empty();
        let report = Report {
            from: self.node.incarnation,
            positions: self.group().logged(),
            can_lead: true,
            has_prepared,
        };
        self.seat.set_report(self.view.epoch, Ok(report));
        Ok(())
    }

    /// Waits until this node shows, or has as a doubt, every commit that anybody had seen before the call.
    pub async fn barrier(&self) -> Result<()> {
        let Some(shown) = self.edit(|book| self.readers.lock().add(&book.promises)) else {
            return self.check_open();
        };
        self.check_open()?;
        let late = |_| match self.trouble() {
            Some((_, what)) => Error::Unavailable(what),
            None => Error::Unavailable(
                "a commit that this read must see cannot be decided yet: see quire.in_doubt".into(),
            ),
        };
        timeout(PATIENCE, shown).await.map_err(late)?.map_err(|_| view_changed())
    }
}
