//! One group's pending change sets, and how far the group has got. No I/O happens here, so recovery
//! rebuilds a queue by feeding it the log just as the ledger did.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::log::{Lsn, Record};
use crate::run::Run;
use crate::{ChangeSet, Error, GroupId, HeldLocks, Memos, Point, Positions, Rebase, Result, Writes};

/// What a checkpoint keeps of a queue.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Applied {
    pub positions: Positions,
    /// The frame of the last rebase. The group's records up to there are history.
    rebased_at: Option<Lsn>,
}

pub enum Update {
    Change(ChangeSet),
    Rebase(Rebase),
}

impl Update {
    pub fn group(&self) -> GroupId {
        match self {
            Self::Change(change) => change.stream.group,
            Self::Rebase(rebase) => rebase.group,
        }
    }

    pub fn writes(&self) -> &Writes {
        match self {
            Self::Change(ChangeSet { writes, .. }) | Self::Rebase(Rebase { writes, .. }) => writes,
        }
    }
}

pub struct Pending {
    pub update: Update,
    /// The run that the update names, opened.
    pub run: Option<Arc<Run>>,
    pub frame: Lsn,
    /// How far the group has got once this is applied.
    pub point: Point,
    needs_decision: bool,
    /// Unset for a commit that other records, here or elsewhere, have already made safe.
    pub needs_flush: bool,
    pub committer: Option<Committer>,
}

pub struct Committer {
    pub locks: HeldLocks,
    pub outcome: oneshot::Sender<Result<()>>,
}

impl Committer {
    pub fn tell(self, outcome: Result<()>) {
        drop(self.locks);
        // A committer that has stopped waiting has already reported an unknown outcome.
        let _ = self.outcome.send(outcome);
    }
}

#[derive(Default)]
pub struct Queue {
    /// In log order.
    pub pending: VecDeque<Pending>,
    pub logged: Positions,
    pub applied: Applied,
    pub decided: Point,
    /// The point of the last update to leave the queue.
    taken: Point,
    /// This node originates nothing in an earlier epoch.
    pub fence: u64,
    pub memos: Memos,
    /// The frame of the last record.
    pub last_frame: Option<Lsn>,
}

impl Queue {
    pub fn after(applied: Applied, memos: Memos) -> Self {
        let (logged, taken) = (applied.positions.clone(), applied.positions.latest());
        Self { logged, applied, decided: taken, taken, fence: taken.epoch, memos, ..Self::default() }
    }

    /// Whether a record adds anything. Replay meets some that the checkpoint already has.
    pub fn is_news(&self, frame: Lsn, record: &Record) -> bool {
        let is_new = |change: &ChangeSet| change.position > self.logged.get(change.stream);
        let is_recent = self.applied.rebased_at.is_none_or(|rebased| frame > rebased);
        matches!(record, Record::Memo(..)) || (is_recent && record.change_set().is_none_or(is_new))
    }

    pub fn check_order(&self, change: &ChangeSet) -> Result<()> {
        let early =
            || Error::Refused(format!("change set {} came before those that it follows", change.point()));
        change.follows(&self.logged).then_some(()).ok_or_else(early)
    }

    /// Takes in a record that is news, and returns what it displaces.
    pub fn push(
        &mut self,
        frame: Lsn,
        record: Record,
        run: Option<Arc<Run>>,
        committer: Option<Committer>,
    ) -> Vec<Pending> {
        let mut displaced = Vec::new();
        self.last_frame = Some(frame);
        let (update, needs_decision) = match record {
            Record::Committed(change) => (Update::Change(change), false),
            Record::Pending(change) => (Update::Change(change), true),
            Record::Merged(change, writes) => (Update::Change(ChangeSet { writes, ..change }), false),
            Record::Decided(_, point) => {
                self.decided = self.decided.max(point);
                return displaced;
            }
            Record::Memo(_, key, memo) => {
                match memo {
                    Some(memo) => self.memos.insert(key, memo),
                    None => self.memos.remove(&key),
                };
                return displaced;
            }
            Record::Rebase(rebase) => {
                let kept = rebase.positions.latest();
                displaced.extend(std::iter::from_fn(|| {
                    self.pending.pop_back_if(|last| rebase.replaces || last.point > kept)
                }));
                // What lies under an undone commit was visible, even if that decision was never logged.
                if !rebase.writes.encoded().is_empty() {
                    self.decided = self.decided.max(kept);
                }
                self.logged = rebase.positions.clone();
                (Update::Rebase(rebase), false)
            }
        };
        if let Update::Change(change) = &update {
            self.logged.advance(change.stream, change.position);
            self.fence = self.fence.max(change.stream.epoch);
        }
        self.pending.push_back(Pending {
            update,
            run,
            frame,
            point: self.logged.latest(),
            needs_decision,
            needs_flush: true,
            committer,
        });
        displaced
    }

    /// How far the records before `end` reach.
    pub fn point_before(&self, end: Lsn) -> Point {
        let count = self.pending.partition_point(|pending| pending.frame < end);
        count.checked_sub(1).map_or(self.taken, |last| self.pending[last].point)
    }

    /// Takes what is both durable and decided. The caller applies it, then calls [`Queue::note_applied`].
    pub fn take_ready(&mut self, durable: Lsn) -> Vec<Pending> {
        let decided = self.decided;
        let is_ready = |next: &mut Pending| {
            (!next.needs_flush || next.frame < durable) && (!next.needs_decision || next.point <= decided)
        };
        let ready: Vec<_> = std::iter::from_fn(|| self.pending.pop_front_if(is_ready)).collect();
        self.taken = ready.last().map_or(self.taken, |last| last.point);
        ready
    }

    pub fn note_applied(&mut self, pending: &Pending) {
        match &pending.update {
            Update::Change(change) => self.applied.positions.advance(change.stream, change.position),
            Update::Rebase(rebase) => {
                self.applied =
                    Applied { positions: rebase.positions.clone(), rebased_at: Some(pending.frame) }
            }
        }
    }
}
