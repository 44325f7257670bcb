//! All that a node knows of its epoch's commits, behind one mutex: it feeds each transaction's `protocol`, and
//! carries out the effects on the `docket`, the `certifier`, the `journal` and the `post`. It never waits.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quire_storage::{
    Asker, Error, Group, LockOwner, LockStep, NodeId, Point, Result, Store, Timestamp, Writes,
};
use tokio::time::Instant;

use super::certifier::{Certifier, Obstacle};
use super::docket::{Client, Docket, Entry};
use super::journal::{Journal, Page};
use super::message::{Ballot, Message, TransactionId, decode, encode, local_owner};
use super::post::Post;
use super::promises::Promises;
use super::protocol::{Effect, Outcome, Participant, Rules, Stable, Word};
use crate::Bug;
use crate::view::{Incarnation, View};

/// How long a coordinator waits for votes, and a participant for a coordinator that is still linked.
const VOTE_LIMIT: Duration = Duration::from_millis(2_500);
const DECISION_LIMIT: Duration = Duration::from_secs(3);
const KEEP_LOCKS_FOR: Duration = Duration::from_secs(1);
/// The pause before a recovery is tried again. It doubles, so that a slow disk can finish one.
const RETRY_AFTER: Duration = Duration::from_millis(400);
/// The bully rule: a node gives each linked one that outranks it this long to lead a recovery.
const DEFERENCE: Duration = Duration::from_millis(250);
/// With this much waiting for the log, as behind a blocked commit, the node takes no more commits.
pub const LARGEST_DOCKET_BYTES: usize = 256 << 20;

/// One of this node's lock owners.
#[derive(Default)]
pub struct Owner {
    /// The nodes that it has asked for locks.
    sites: BTreeSet<NodeId>,
    /// It is a connection. It has no commit to be certified, so it cannot outlive any of those nodes.
    is_connection: bool,
    is_committing: bool,
}

pub struct Book {
    /// Each book has an incarnation of its own, since it remembers nothing that was not flushed.
    me: Incarnation,
    view: Arc<View>,
    store: Store,
    group: Group,
    bug: Option<Bug>,
    pub removed: BTreeSet<NodeId>,
    /// The nodes that outrank this one in an election.
    pub seniors: BTreeSet<NodeId>,
    pub docket: Docket,
    pub certifier: Certifier,
    pub promises: Promises,
    pub journal: Journal,
    pub post: Post,
    owners: BTreeMap<LockOwner, Owner>,
    /// Aborts that are remembered, with the nodes that have acknowledged each.
    aborted: BTreeMap<TransactionId, BTreeSet<NodeId>>,
    /// Words from this node to itself.
    echoes: VecDeque<(TransactionId, Word)>,
    last_number: u64,
    /// How far the log has been filled from peers' logs, and not from this book.
    pub copied: Point,
    pub is_behind: bool,
    /// Why the log takes nothing for now.
    pub failure: Option<Error>,
    /// Whether more may be ready to show, and whether a lock may have been cleared.
    pub has_news: bool,
    pub has_cleared: bool,
}

impl Book {
    pub fn recover(
        me: Incarnation,
        view: Arc<View>,
        store: Store,
        group: Group,
        bug: Option<Bug>,
    ) -> Result<Self> {
        let (journal, found) = Journal::recover(&group, view.epoch)?;
        let promises = Promises::new(me.node, view.quorums.clone(), found.ceiling, group.clock());
        let (removed, seniors, docket, certifier, post, owners, aborted, echoes) = Default::default();
        let mut book = Self {
            me,
            view,
            store,
            group,
            bug,
            removed,
            seniors,
            docket,
            certifier,
            promises,
            journal,
            post,
            owners,
            aborted,
            echoes,
            last_number: 0,
            copied: Point::default(),
            is_behind: true,
            failure: None,
            has_news: true,
            has_cleared: false,
        };
        for id in found.aborted {
            book.docket.finish(id);
            book.aborted.insert(id, BTreeSet::new());
        }
        for (id, (encoded, stable)) in found.ballots {
            let entry = book.enter(id, decode(&encoded)?, encoded, me.node)?;
            (entry.has_memos, entry.has_saved_ballot) = (true, entry.lacks_run.is_none());
            let floor = entry.ballot.floor;
            book.docket.fix(id, floor);
            book.step(id, |participant, rules, effects| {
                *participant = Participant::recovered(stable, rules, effects)
            });
        }
        Ok(book)
    }

    pub fn is_linked(&self, node: NodeId) -> bool {
        node == self.me.node || self.post.is_open(node)
    }

    fn enter(
        &mut self,
        id: TransactionId,
        ballot: Ballot,
        encoded: Bytes,
        from: NodeId,
    ) -> Result<&mut Entry> {
        let writes = Writes::decode(ballot.writes.clone())?;
        // All that could commit by the stable time was known already.
        let bound = ballot.floor.max(Timestamp(self.promises.stable(&self.removed).0 + 1));
        let lacks_run = writes.run().is_some_and(|run| self.store.read_run(run).is_err()).then_some(from);
        let handle = self.certifier.enter(Obstacle::Commit(id), &ballot.locks);
        self.post.broadcast(Some(from), &Message::Ballot(id, encoded.clone()));
        self.docket.insert(id, Entry { lacks_run, ..Entry::new(ballot, encoded, writes, handle, bound) });
        Ok(self.docket.entries.get_mut(&id).expect("it has just been put in"))
    }

    /// Why this node can take no part in new commits, if it cannot.
    fn refusal(&self) -> Option<Error> {
        let backlog = || {
            Error::Unavailable(
                "too many commits wait behind one that cannot be decided: see quire.in_doubt".into(),
            )
        };
        (self.promises.is_closed.then(super::view_changed))
            .or_else(|| self.failure.clone())
            .or_else(|| (self.docket.bytes > LARGEST_DOCKET_BYTES).then(backlog))
    }

    /// Puts one of this node's transactions to the vote. An error means that nothing was sent.
    pub fn submit(&mut self, mut ballot: Ballot, client: Client) -> Result<()> {
        self.refusal()
            .or_else(|| self.certifier.is_doomed(client.owner).then(super::overtaken))
            .map_or(Ok(()), Err)?;
        (ballot.locks, ballot.floor) = (self.certifier.locks_of(client.owner), self.group.clock().tick());
        self.last_number += 1;
        self.owners.entry(client.owner).or_default().is_committing = true;
        let (id, encoded) =
            (TransactionId { coordinator: self.me, number: self.last_number }, encode(&ballot));
        let entry = self.enter(id, ballot, encoded, self.me.node)?;
        (entry.participant, entry.client, entry.retries) = (Participant::coordinating(), Some(client), 1);
        self.vote(id);
        let absent: Vec<_> =
            self.view.quorums.weights.keys().copied().filter(|node| !self.is_linked(*node)).collect();
        absent.into_iter().for_each(|node| self.hear(node, id, Word::Vote(None)));
        Ok(())
    }

    pub fn learn(&mut self, from: NodeId, id: TransactionId, encoded: Bytes) -> Result<()> {
        if self.docket.entries.contains_key(&id) || self.docket.is_finished(id) {
            return Ok(());
        }
        self.enter(id, decode(&encoded)?, encoded, from)?;
        if id.coordinator.node == self.me.node {
            self.step(id, |own, rules, effects| {
                *own = Participant::recovered(Stable::default(), rules, effects)
            });
        } else {
            self.vote(id);
        }
        Ok(())
    }

    pub fn note_run(&mut self, id: TransactionId) {
        if let Some(entry) = self.docket.entries.get_mut(&id) {
            (entry.lacks_run, entry.has_saved_ballot, self.has_news) = (None, false, true);
            self.vote(id);
        }
    }

    fn vote(&mut self, id: TransactionId) {
        let entries = &self.docket.entries;
        let entry = &entries[&id];
        if entry.lacks_run.is_some() || self.view.quorums.weight_of(self.me.node) == 0 {
            return;
        }
        let is_rival = |other| {
            let Participant { stable, outcome, .. } = &entries[&other].participant;
            other != id && stable.has_voted_yes && outcome.is_none()
        };
        let agrees = self.refusal().is_none() && !self.certifier.conflicts(&entry.ballot.locks, is_rival);
        let proposal = agrees.then(|| self.promises.propose(entry.ballot.floor, self.group.clock()));
        self.step(id, |participant, rules, effects| participant.vote(rules, proposal, effects));
    }

    pub fn hear(&mut self, from: NodeId, id: TransactionId, word: Word) {
        let Some(entry) = self.docket.entries.get_mut(&id) else {
            if word.is_question() && self.docket.is_finished(id) {
                self.post.send(from, Message::Word(id, Word::Decided(None)));
            }
            return;
        };
        if let Word::Elect(_) | Word::Propose(..) = word {
            entry.stirred_at = Instant::now();
            entry.retries = entry.retries.max(matches!(word, Word::Elect(_)).into());
        }
        let is_doomed = entry.client.as_ref().is_some_and(|client| self.certifier.is_doomed(client.owner));
        self.step(id, |participant, rules, effects| match is_doomed && participant.is_counting_votes() {
            true => participant.time_out(rules, effects),
            false => participant.hear(rules, from, word, effects),
        });
    }

    /// Lets this node hear what it has said to itself.
    pub fn hear_echoes(&mut self) {
        while let Some((id, word)) = self.echoes.pop_front() {
            self.hear(self.me.node, id, word);
        }
    }

    fn rules(&self, id: TransactionId) -> Rules<'_> {
        Rules {
            me: self.me.node,
            coordinator: id.coordinator.node,
            protocol: self.docket.entries[&id].ballot.protocol,
            quorums: &self.view.quorums,
            removed: &self.removed,
            ignores_counters: self.bug == Some(Bug::NoAttemptCounters),
        }
    }

    fn step(&mut self, id: TransactionId, input: impl FnOnce(&mut Participant, Rules, &mut Vec<Effect>)) {
        let Some(entry) = self.docket.entries.get_mut(&id) else { return };
        let (mut participant, mut effects) = (std::mem::take(&mut entry.participant), Vec::new());
        input(&mut participant, self.rules(id), &mut effects);
        if let Some(timestamp) = participant.timestamp() {
            self.promises.observe(timestamp, self.group.clock());
            // A timestamp below the bound is that of a commit which is in the log already, or of none.
            if participant.outcome.is_some() || timestamp > self.docket.entries[&id].bound {
                self.docket.fix(id, timestamp);
            }
            self.has_news = true;
        }
        self.docket.entries.entry(id).and_modify(|entry| entry.participant = participant);
        for effect in effects {
            match effect {
                Effect::Send(to, word) => self.send(to, Message::Word(id, word)),
                Effect::Broadcast(word) => {
                    self.post.broadcast(None, &Message::Word(id, word));
                    self.echoes.push_back((id, word));
                }
                Effect::SaveAndSend(to, word) => self.save_and_send(id, to, word),
                Effect::Decide(outcome) => self.decide(id, outcome),
            }
        }
    }

    fn send(&mut self, to: NodeId, message: Message) {
        match message {
            Message::Word(id, word) if to == self.me.node => self.echoes.push_back((id, word)),
            message => self.post.send(to, message),
        }
    }

    fn save_and_send(&mut self, id: TransactionId, to: NodeId, word: Word) {
        let entry = self.docket.entries.get_mut(&id).expect("a transaction is saved before it is decided");
        if !std::mem::replace(&mut entry.has_saved_ballot, true) {
            let run = entry.writes.run().filter(|_| entry.lacks_run.is_none());
            self.journal.save_ballot(id, entry.encoded.clone(), run);
        }
        entry.has_memos = true;
        self.journal.save_state(id, entry.participant.stable);
        match word {
            Word::Vote(_) if self.bug == Some(Bug::VoteBeforeFlush) => self.send(to, Message::Word(id, word)),
            _ => self.journal.after_flush(to, Message::Word(id, word)),
        }
    }

    pub fn note_flushed(&mut self, page: Page) {
        if let Some(ceiling) = page.ceiling {
            self.promises.note_flushed(ceiling);
            self.has_news = true;
        }
        page.messages.into_iter().for_each(|(to, message)| self.send(to, message));
    }

    fn decide(&mut self, id: TransactionId, outcome: Outcome) {
        self.post.broadcast(None, &Message::Word(id, Word::Decided(outcome)));
        self.release_committer(id);
        self.has_news = true;
        if outcome.is_some() {
            return self.certifier.doom_rivals(&self.docket.entries[&id].ballot.locks);
        }
        if self.docket.entries[&id].participant.has_been_elected() {
            self.journal.set_aborted(id, true);
            self.aborted.insert(id, BTreeSet::new());
        }
        let Some(entry) = self.finish(id) else { return };
        self.certifier.leave(entry.handle);
        self.has_cleared = true;
        entry.doubt.iter().for_each(|doubt| doubt.abort());
        self.store.discard_run(entry.writes.run());
        if let Some(client) = entry.client {
            let _ = client.outcome.send(Err(self.why_aborted(entry.since)));
        }
    }

    fn release_committer(&mut self, id: TransactionId) {
        if let Some(Client { owner, .. }) = self.docket.entries[&id].client {
            self.owners.entry(owner).and_modify(|owner| owner.is_committing = false);
            self.release(owner, LockStep::FIRST);
        }
    }

    fn why_aborted(&self, since: Instant) -> Error {
        self.refusal().unwrap_or_else(|| {
            if since.elapsed() < VOTE_LIMIT && self.view.quorums.is_write(|node| self.is_linked(node)) {
                return super::overtaken();
            }
            Error::Unavailable("no write quorum has voted on the commit".into())
        })
    }

    /// Forgets a transaction that has aborted, or that is in the log.
    pub fn finish(&mut self, id: TransactionId) -> Option<Entry> {
        let entry = self.docket.finish(id)?;
        if entry.has_memos {
            self.journal.forget(id);
        }
        Some(entry)
    }

    pub fn has_asked(&self, owner: LockOwner, site: NodeId) -> bool {
        self.owners.get(&owner).is_some_and(|owner| owner.sites.contains(&site))
    }

    /// Notes that one of this node's owners is asking `site` for locks.
    pub fn note_site(&mut self, asker: Asker, site: NodeId) {
        let owner = self.owners.entry(asker.owner).or_default();
        owner.is_connection = asker.backend.is_some_and(|backend| backend.outlasts_transactions);
        owner.sites.insert(site);
    }

    /// Frees what one of this node's owners took at `from` and later steps, unless its commit is undecided.
    pub fn release(&mut self, owner: LockOwner, from: LockStep) {
        let Some(Owner { sites, is_committing: false, .. }) = self.owners.get(&owner) else { return };
        for site in sites {
            match *site == self.me.node {
                true => self.group.grantor().locks().unlock(owner, from),
                false => self.post.send(*site, Message::Unlock(owner, from)),
            }
        }
        self.certifier.release(owner, from);
        if from == LockStep::FIRST {
            self.owners.remove(&owner);
        }
    }

    /// Tells a peer that has just linked all that this node knows.
    pub fn introduce(&mut self, peer: NodeId) {
        for (id, entry) in &mut self.docket.entries {
            entry.retries = entry.retries.min(1);
            self.post.send(peer, Message::Ballot(*id, entry.encoded.clone()));
        }
        // Decisions follow every ballot, so that the peer votes on none while it has only half of the story.
        for (id, entry) in &self.docket.entries {
            let decided = entry.participant.outcome.map(|outcome| Message::Word(*id, Word::Decided(outcome)));
            decided.into_iter().for_each(|message| self.post.send(peer, message));
        }
        self.post.excuse(peer);
    }

    pub fn unlink(&mut self, peer: NodeId) {
        self.post.unlink(peer);
        let own = self.docket.unshown().filter(|(_, entry)| entry.participant.is_counting_votes());
        own.map(|(id, _)| id)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| self.hear(peer, id, Word::Vote(None)));
        for (id, _) in
            self.owners.iter().filter(|(_, owner)| owner.is_connection && owner.sites.contains(&peer))
        {
            self.certifier.doom(*id);
            self.group.grantor().sound_alarm(local_owner(*id));
        }
    }

    /// The log is about to take in commits that are not in this book, and may be any of those in doubt.
    pub fn lose_track(&mut self) {
        self.certifier.set_catching_up(true);
        self.docket
            .entries
            .values_mut()
            .filter_map(|entry| entry.doubt.take())
            .for_each(|doubt| doubt.abandon());
    }

    pub fn note_aborted(&mut self, from: NodeId, id: TransactionId) {
        match self.docket.entries.contains_key(&id) {
            true => self.hear(from, id, Word::Decided(None)),
            false => drop(self.docket.finish(id)),
        }
        self.journal.after_flush(from, Message::AbortFlushed(id));
    }

    pub fn note_abort_flushed(&mut self, from: NodeId, id: TransactionId) {
        self.aborted.entry(id).and_modify(|nodes| _ = nodes.insert(from));
    }

    /// Forgets the aborts that all of `peers` have acknowledged, and asks again about the rest.
    pub fn forget_aborts(&mut self, peers: &[NodeId]) {
        if peers.iter().all(|peer| self.post.is_open(*peer)) {
            self.aborted.retain(|id, nodes| {
                let missing: Vec<_> = peers.iter().filter(|peer| !nodes.contains(peer)).collect();
                missing.iter().for_each(|peer| self.post.send(**peer, Message::Aborted(*id)));
                if missing.is_empty() {
                    self.journal.set_aborted(*id, false);
                }
                !missing.is_empty()
            });
        }
    }

    /// Takes the timeout action of each transaction whose wait is over.
    pub fn tick(&mut self, now: Instant) {
        let rank = self.seniors.iter().filter(|node| self.post.is_open(**node)).count() as u32;
        let is_due = |(id, entry): &(TransactionId, &Entry)| {
            let (rules, coordinator) = (self.rules(*id), id.coordinator.node);
            if entry.participant.is_counting_votes() {
                return now >= entry.since + VOTE_LIMIT;
            }
            let backoff = RETRY_AFTER * ((1 << entry.retries.min(4)) & !1);
            let patience = if self.post.is_open(coordinator) { backoff.max(DECISION_LIMIT) } else { backoff };
            entry.participant.outcome.is_none()
                && now >= entry.stirred_at + patience + DEFERENCE * rank
                && (rules.may_block() || rules.is_enough(|node| self.is_linked(node)))
        };
        for id in self.docket.unshown().filter(is_due).map(|(id, _)| id).collect::<Vec<_>>() {
            self.docket
                .entries
                .entry(id)
                .and_modify(|entry| (entry.stirred_at, entry.retries) = (now, entry.retries + 1));
            self.step(id, Participant::time_out);
        }
        // The certifier guards the rows of a commit in doubt, and unlike a lock it keeps nobody waiting for long.
        let is_stuck =
            |entry: &Entry| !entry.participant.is_counting_votes() && now >= entry.since + KEEP_LOCKS_FOR;
        let stuck = self.docket.unshown().filter(|(_, entry)| entry.client.is_some() && is_stuck(entry));
        stuck.map(|(id, _)| id).collect::<Vec<_>>().into_iter().for_each(|id| self.release_committer(id));
        self.has_news |= self.docket.unshown().next().is_some();
    }

    /// Whether a two-phase commit waits for a coordinator that cannot be reached.
    pub fn is_blocked(&self) -> bool {
        let is_orphan = |(id, entry): (TransactionId, &Entry)| {
            entry.participant.outcome.is_none()
                && self.rules(id).may_block()
                && !self.is_linked(id.coordinator.node)
        };
        self.docket.unshown().any(is_orphan)
    }

    /// The nodes without which an undecided or unwitnessed transaction cannot go on.
    pub fn awaited_by(&self, id: TransactionId, entry: &Entry) -> Vec<NodeId> {
        if entry.participant.outcome.is_none() && self.rules(id).may_block() && id.coordinator != self.me {
            return vec![id.coordinator.node];
        }
        self.view.quorums.weights.keys().copied().filter(|node| !self.is_linked(*node)).collect()
    }
}
