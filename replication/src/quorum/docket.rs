//! The transactions that this node knows of and has not yet put in its log, and the order in which to show them.
//! No I/O happens here.
//!
//! Commits are shown in order of timestamp, so each waits for those that might yet come before it. One that keeps
//! the rest waiting for long is passed over as a doubt. Only the log must then wait for it, and readers of its keys.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quire_storage::{Doubt, LockOwner, NodeId, Operation, Result, SpaceId, Timestamp, Writes};
use rangemap::RangeSet;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::certifier::Certifier;
use super::message::{Ballot, TransactionId};
use super::protocol::Participant;
use crate::view::Incarnation;

/// How long a transaction may hold up later commits. After that its coordinator's hold up none, for a while.
const HOLD_UP_LIMIT: Duration = Duration::from_millis(100);
const TARDY_FOR: Duration = Duration::from_secs(2);

pub struct Entry {
    pub ballot: Ballot,
    pub encoded: Bytes,
    pub writes: Writes,
    pub participant: Participant,
    /// Stands for it in the certifier, until it is shown.
    pub handle: LockOwner,
    /// The least timestamp that it can have.
    pub bound: Timestamp,
    pub since: Instant,
    /// When its commit last made progress, and how often it has been retried.
    pub stirred_at: Instant,
    pub retries: u32,
    pub has_memos: bool,
    pub has_saved_ballot: bool,
    /// Who told of it, while its run has not arrived.
    pub lacks_run: Option<NodeId>,
    pub doubt: Option<Arc<Doubt>>,
    pub client: Option<Client>,
}

/// Who waits for a commit, at its coordinator.
pub struct Client {
    pub owner: LockOwner,
    pub outcome: oneshot::Sender<Result<()>>,
}

impl Entry {
    pub fn new(ballot: Ballot, encoded: Bytes, writes: Writes, handle: LockOwner, bound: Timestamp) -> Self {
        let now = Instant::now();
        Self {
            ballot,
            encoded,
            writes,
            participant: Participant::default(),
            handle,
            bound,
            since: now,
            stirred_at: now,
            retries: 0,
            has_memos: false,
            has_saved_ballot: false,
            lacks_run: None,
            doubt: None,
            client: None,
        }
    }

    /// Every statement reads the schema, so nothing could be shown past a doubt about that.
    fn changes_schema(&self) -> bool {
        let changes =
            |operation| !matches!(operation, Operation::Write(write) if write.space != SpaceId::CATALOG);
        self.writes.operations().any(changes) || self.ballot.run_spaces.contains(&SpaceId::CATALOG)
    }

    pub fn touches(&self, space: SpaceId) -> bool {
        self.writes.touches(space) || self.ballot.run_spaces.contains(&space)
    }
}

/// What can be shown next.
#[derive(Default)]
pub struct Plan {
    pub commits: Vec<(Timestamp, TransactionId, Writes)>,
    /// With those, every commit up to here is shown or among the doubts.
    pub horizon: Timestamp,
    pub doubts: Vec<Arc<Doubt>>,
    /// No doubt can come at or before this, so the log can take all that does.
    pub certain: Timestamp,
}

#[derive(Default)]
pub struct Docket {
    pub entries: BTreeMap<TransactionId, Entry>,
    /// Those that are not shown yet, by their bounds.
    unshown: BTreeSet<(Timestamp, TransactionId)>,
    /// Those that have left. News of them may still come by other ways.
    finished: BTreeMap<Incarnation, RangeSet<u64>>,
    tardy_until: BTreeMap<NodeId, Instant>,
    /// Of the last plan. Readers have seen that far, so no later one may stop short of it.
    horizon: Timestamp,
    pub bytes: usize,
}

impl Docket {
    pub fn is_finished(&self, id: TransactionId) -> bool {
        self.finished.get(&id.coordinator).is_some_and(|numbers| numbers.contains(&id.number))
    }

    pub fn insert(&mut self, id: TransactionId, entry: Entry) {
        self.bytes += entry.encoded.len();
        self.unshown.insert((entry.bound, id));
        self.entries.insert(id, entry);
    }

    pub fn finish(&mut self, id: TransactionId) -> Option<Entry> {
        self.finished.entry(id.coordinator).or_default().insert(id.number..id.number + 1);
        let entry = self.entries.remove(&id)?;
        self.bytes -= entry.encoded.len();
        self.unshown.remove(&(entry.bound, id));
        Some(entry)
    }

    /// Moves a transaction's bound.
    pub fn fix(&mut self, id: TransactionId, timestamp: Timestamp) {
        if let Some(entry) = self.entries.get_mut(&id).filter(|entry| entry.bound != timestamp)
            && self.unshown.remove(&(entry.bound, id))
        {
            entry.bound = timestamp;
            self.unshown.insert((timestamp, id));
        }
    }

    pub fn unshown(&self) -> impl Iterator<Item = (TransactionId, &Entry)> {
        self.unshown.iter().map(|(_, id)| (*id, &self.entries[id]))
    }

    /// Takes the commits that can be shown. The log has all up to `logged`. See `promises` for the other two times.
    pub fn plan(
        &mut self,
        [logged, stable, witnessed]: [Timestamp; 3],
        certifier: &Certifier,
        now: Instant,
    ) -> Plan {
        let stable = stable.max(logged);
        let (mut plan, mut passed) =
            (Plan { horizon: stable, certain: stable, ..Plan::default() }, Vec::new());
        for &(bound, id) in self.unshown.iter().take_while(|(bound, _)| *bound <= stable) {
            let entry = self.entries.get_mut(&id).expect("what is unshown has an entry");
            let follows_doubt = || {
                !passed.is_empty()
                    && (Doubt::overlap(&plan.doubts, &entry.writes, &entry.ballot.run_spaces)
                        || certifier.conflicts(&entry.ballot.locks, |other| passed.contains(&other)))
            };
            let is_ready =
                bound <= logged || (bound <= witnessed && entry.lacks_run.is_none() && !follows_doubt());
            if is_ready && entry.participant.outcome.is_some() {
                plan.commits.push((bound, id, entry.writes.clone()));
                continue;
            }
            let before = Timestamp(bound.0.saturating_sub(1));
            let is_late = now >= entry.since + HOLD_UP_LIMIT;
            let is_tardy = self.tardy_until.get(&id.coordinator.node).is_some_and(|until| now < *until);
            plan.certain = plan.certain.min(before);
            if !(bound <= self.horizon || entry.doubt.is_some() || is_late || is_tardy)
                || entry.changes_schema()
            {
                plan.horizon = before.max(logged);
                break;
            } else if is_late {
                self.tardy_until.insert(id.coordinator.node, now + TARDY_FOR);
            }
            let doubt =
                entry.doubt.get_or_insert_with(|| Doubt::new(entry.writes.clone(), &entry.ballot.run_spaces));
            plan.doubts.push(doubt.clone());
            passed.push(id);
        }
        // The bound of the one that holds up the rest may be the very timestamp of a commit.
        plan.commits.retain(|(timestamp, ..)| *timestamp <= plan.horizon);
        plan.commits.iter().for_each(|(bound, id, _)| _ = self.unshown.remove(&(*bound, *id)));
        self.horizon = plan.horizon;
        plan
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Enters a transaction of `node`, which has committed at `bound` or is undecided.
    fn enter(docket: &mut Docket, node: u32, bound: u64, is_decided: bool) {
        let (protocol, floor, locks, writes, run_spaces) = Default::default();
        let ballot = Ballot { protocol, floor, locks, writes, run_spaces };
        let mut entry = Entry::new(ballot, Bytes::new(), Writes::default(), LockOwner(0), Timestamp(bound));
        entry.participant.outcome = is_decided.then_some(Some(Timestamp(bound)));
        docket.insert(
            TransactionId { coordinator: Incarnation { node: NodeId(node), boot: 0 }, number: 1 },
            entry,
        );
    }

    /// How many commits are shown, and through when.
    fn plan(docket: &mut Docket, now: Instant) -> (usize, u64) {
        let plan = docket.plan([0, 100, 100].map(Timestamp), &Certifier::default(), now);
        (plan.commits.len(), plan.horizon.0)
    }

    #[test]
    fn a_commit_is_shown_only_within_the_horizon_and_stays_there() {
        for (decided, undecided) in [(1, 2), (2, 1)] {
            let (mut docket, started) = (Docket::default(), Instant::now());
            enter(&mut docket, decided, 50, true);
            enter(&mut docket, undecided, 50, false);
            assert_eq!(plan(&mut docket, started), (0, 49));
            assert_eq!(plan(&mut docket, Instant::now() + HOLD_UP_LIMIT), (1, 100));
            docket.entries.values_mut().for_each(|entry| entry.doubt = None);
            docket.tardy_until.clear();
            assert_eq!(plan(&mut docket, started), (0, 100));
        }
    }
}
