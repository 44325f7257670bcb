//! Puts one node's commits and the change sets of the others through a merger, one at a time.
//!
//! Every write to the group during the epoch passes here. So the workspace, which starts afresh whenever the
//! log has caught up with it, is always the state that the next change set lands on, and no merge waits for a
//! flush.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::Mutex;

use super::gate::{Gate, Siege};
use super::parcel::{Label, Purpose};
use super::recent::Recent;
use super::workspace::ROOMY_BYTES;
use super::{Emit, Merger, Workspace};
use crate::{
    Asker, ChangeSet, Coordinator, Error, Group, HeldLocks, Key, Local, Lock, LockOwner, NodeId,
    PendingCommit, Point, Positions, Reply, Request, Resource, Result, SpaceId, StreamId, Timestamp, Writes,
};

/// How many change sets from elsewhere are merged before a local commit has its turn.
const MERGES_PER_TURN: usize = 64;

pub struct Reconciler {
    group: Group,
    /// Frees the locks of merges.
    local: Arc<dyn Coordinator>,
    epoch: u64,
    space: SpaceId,
    merger: Arc<dyn Merger>,
    desk: tokio::sync::Mutex<Desk>,
    gate: Gate,
    recent: Mutex<Recent>,
}

#[derive(Default)]
struct Desk {
    /// Taken while it is in use, so that a failure leaves nothing half done.
    work: Option<Workspace>,
    /// The owners whose effects it has. A later merge need not wait for their locks.
    logged: BTreeSet<LockOwner>,
}

/// What a change set comes to here.
struct Outcome {
    effects: Writes,
    locks: Vec<Lock>,
    /// Gone if the effects have outgrown it.
    work: Option<Workspace>,
}

/// A change of schema that is in this node's log, and has yet to be enacted.
pub struct Staged {
    pub change: ChangeSet,
    locks: Vec<Lock>,
}

impl Reconciler {
    /// `space` is the epoch's: see [`SpaceId::for_merging`].
    pub fn new(group: Group, epoch: u64, space: SpaceId, merger: Arc<dyn Merger>) -> Self {
        group.clock().observe(group.snapshot().timestamp());
        let (local, recent) = (Arc::new(Local::new(group.clone())), Recent::after(group.logged()).into());
        Self { group, local, epoch, space, merger, desk: Default::default(), gate: Gate::default(), recent }
    }

    pub fn stream(&self, origin: NodeId) -> StreamId {
        StreamId { group: self.group.id(), epoch: self.epoch, origin }
    }

    /// Answers a local transaction as its grantor.
    pub async fn serve(&self, asker: Asker, request: Request<'_>) -> Result<Reply> {
        self.gate.pass(&self.group, asker.owner).await;
        let reply = self.group.serve(asker, request).await;
        self.group.grantor().check_unharmed(asker.owner).and(reply)
    }

    /// Takes no more commits, so that merges need wait for no local transaction.
    pub fn close(&self) {
        self.gate.is_closing.store(true, Ordering::Relaxed);
    }

    /// Waits until all that is under way is visible.
    pub async fn settle(&self) -> Result<()> {
        drop(self.desk.lock().await);
        self.group.flush().await
    }

    /// The change sets beyond `after` and within `through`, in causal order, if they are all in memory.
    pub fn recent(&self, after: &Positions, through: &Positions) -> Option<Vec<ChangeSet>> {
        self.recent.lock().between(after, through)
    }

    pub fn changes_schema(&self, writes: &Writes) -> Result<bool> {
        let run = self.group.core().ledger.runs.open(writes.run())?;
        Ok(writes.touches(SpaceId::CATALOG) || run.is_some_and(|run| run.touches(SpaceId::CATALOG)))
    }

    /// Commits a transaction that leaves the schema alone, and returns once it is flushed and visible here.
    pub async fn commit(&self, writes: Writes, locks: HeldLocks) -> Result<Point> {
        let owner = locks.owner();
        self.group.grantor().shield(owner)?;
        let (_, mut pending) = self.submit(Purpose::Commit, writes, owner, locks).await?;
        pending.published().await.map(|()| pending.point)
    }

    /// Logs a transaction that changes the schema, to no effect as yet. Its owner keeps its locks.
    pub async fn stage(&self, writes: Writes, owner: LockOwner) -> Result<Staged> {
        let mut locks = self.group.grantor().locks().locks_of(owner);
        locks.retain(|lock| match lock.resource {
            Resource::Space(object) => !object.is_temporary(),
            Resource::Key(space, _) => space == SpaceId::CATALOG,
            _ => false,
        });
        let (change, mut pending) =
            self.submit(Purpose::Stage, writes, owner, HeldLocks::new(self.local.clone())).await?;
        let failed = |why| Error::Unavailable(format!("could not log a change of schema: {why}"));
        pending.published().await.map(|()| Staged { change, locks }).map_err(failed)
    }

    /// The change set that would give effect to `staged` as the epoch's change of schema with this number.
    pub fn enactment(&self, staged: &Staged, position: u64) -> Result<ChangeSet> {
        let Staged { change, locks } = staged;
        let earlier =
            self.group.logged().iter().filter(|(stream, _)| stream.epoch < self.epoch).collect::<Vec<_>>();
        let own = change.dependencies.iter().filter(|(stream, _)| stream.origin != NodeId::SCHEMA);
        let dependencies = earlier.into_iter().chain(own).chain([(change.stream, change.position)]).collect();
        let purpose = Purpose::Enact { staged: change.stamp(), seen: change.seen(), locks: locks.clone() };
        let writes = Label { space: self.space, purpose }.pack(&self.group.core().env, false, |_| Ok(()))?;
        let (stream, timestamp) = (self.stream(NodeId::SCHEMA), self.group.clock().tick());
        Ok(ChangeSet { stream, position, timestamp, dependencies, writes })
    }

    /// Has every node reclaim some merge state, from the key `from` on. Returns where to go on, if anywhere.
    pub async fn sweep(&self, horizon: Timestamp, from: Key) -> Result<Option<Key>> {
        let mut desk = self.desk.lock().await;
        self.check_open()?;
        let (work, mut next) = (self.workspace(&mut desk, false).await?, None);
        let fill = |emit: Emit<'_>| self.merger.sweep(&work, horizon, &from, emit).map(|rest| next = rest);
        let label = Label {
            space: self.space,
            purpose: if from.is_empty() { Purpose::Sweep(horizon) } else { Purpose::Commit },
        };
        let parcel = label.pack(&self.group.core().env, false, fill)?;
        let (_, mut pending) =
            self.originate(&mut desk, work, parcel, HeldLocks::new(self.local.clone())).await?;
        drop(desk);
        pending.published().await.map(|()| next)
    }

    /// Makes every loss final, if any is not. Call it once the epoch is closed everywhere, and all of it is here.
    pub async fn conclude(&self) -> Result<()> {
        let mut desk = self.desk.lock().await;
        let (work, label) =
            (self.workspace(&mut desk, true).await?, Label { space: self.space, purpose: Purpose::Commit });
        let parcel = label.pack(&self.group.core().env, false, |emit| self.merger.conclude(&work, emit))?;
        if parcel.operations().nth(1).is_some() {
            self.originate(&mut desk, work, parcel, HeldLocks::new(self.local.clone()))
                .await?
                .1
                .published()
                .await?;
        }
        Ok(())
    }

    /// Asked at the desk, so that [`Reconciler::settle`] outlasts whoever has passed.
    fn check_open(&self) -> Result<()> {
        if self.gate.is_closing.load(Ordering::Relaxed) || !self.group.may_append(self.epoch) {
            return Err(Error::Conflict(
                "could not serialize access: the database's mode is changing".into(),
            ));
        }
        Ok(())
    }

    /// Merges change sets from the front, for as long as each can come next, and drops repeats. It does not wait
    /// for their flush, nor for the locks of `ally`. Once `is_wanted` is false, [`Reconciler::settle`] outlasts it.
    pub async fn merge(
        &self,
        changes: &mut VecDeque<ChangeSet>,
        ally: Option<LockOwner>,
        is_wanted: impl Fn() -> bool,
    ) -> Result<()> {
        let mut siege = Siege::new(&self.gate);
        loop {
            let (mut desk, mut wanted) = (self.desk.lock().await, None);
            for _ in 0..MERGES_PER_TURN {
                let logged = self.group.logged();
                while changes.pop_front_if(|change| change.position <= logged.get(change.stream)).is_some() {}
                let Some(change) = changes.front().filter(|change| change.follows(&logged) && is_wanted())
                else {
                    return Ok(());
                };
                wanted = self.merge_one(&mut desk, change, ally).await?.map(|locks| (change.clone(), locks));
                if wanted.is_some() {
                    break;
                }
                siege.note_progress();
            }
            let Some((change, locks)) = wanted else { continue };
            drop(desk);
            let is_logged = |owner| self.desk.try_lock().is_ok_and(|desk| desk.logged.contains(&owner));
            siege
                .outwait(&self.group, &change, &locks, |owner| Some(owner) != ally && !is_logged(owner))
                .await;
        }
    }

    /// Returns the locks that it needs, if it could not have them.
    async fn merge_one(
        &self,
        desk: &mut Desk,
        change: &ChangeSet,
        ally: Option<LockOwner>,
    ) -> Result<Option<Vec<Lock>>> {
        let work = self.workspace(desk, is_slow(change)).await?;
        let mut outcome = self.work_out(desk, work, change).await?;
        let (mut held, locks) = (HeldLocks::new(self.local.clone()), std::mem::take(&mut outcome.locks));
        // Another merge may be unable to look at the desk, and would take this one for a transaction in its way.
        self.group.grantor().shield(held.owner())?;
        if held.seize(&locks, |owner| Some(owner) != ally && !desk.logged.contains(&owner)) {
            return self.log(desk, change.clone(), outcome, held).await.map(|_| None);
        }
        self.group.core().ledger.runs.discard_quietly(outcome.effects.run());
        desk.work = outcome.work.map(Workspace::without_last);
        Ok(Some(locks))
    }

    async fn submit(
        &self,
        purpose: Purpose,
        writes: Writes,
        author: LockOwner,
        locks: HeldLocks,
    ) -> Result<(ChangeSet, PendingCommit)> {
        let (mut desk, core) = (self.desk.lock().await, self.group.core());
        self.check_open().and(self.group.grantor().check_unharmed(author))?;
        let (run, label) = (writes.run(), Label { space: self.space, purpose });
        let work = self.workspace(&mut desk, run.is_some()).await?;
        let (env, merger) = (core.env.clone(), self.merger.clone());
        let pack = move || {
            Ok((label.pack(&env, run.is_some(), |emit| merger.describe(&work, &writes, emit))?, work))
        };
        let (parcel, work) =
            if run.is_some() { core.env.in_background("commit", pack).await? } else { pack()? };
        core.ledger.runs.discard_quietly(run);
        let run = parcel.run();
        self.originate(&mut desk, work, parcel, locks)
            .await
            .inspect_err(|_| core.ledger.runs.discard_quietly(run))
    }

    async fn originate(
        &self,
        desk: &mut Desk,
        work: Workspace,
        writes: Writes,
        locks: HeldLocks,
    ) -> Result<(ChangeSet, PendingCommit)> {
        let (stream, timestamp) = (self.stream(self.group.node()), self.group.clock().tick());
        let change = ChangeSet::next_of(stream, &self.group.logged(), timestamp, writes);
        let outcome = self.work_out(desk, work, &change).await?;
        self.log(desk, change.clone(), outcome, locks).await.map(|pending| (change, pending))
    }

    async fn workspace(&self, desk: &mut Desk, wants_clean: bool) -> Result<Workspace> {
        if self.group.has_pending() {
            match desk.work.take() {
                Some(work) if !wants_clean && work.bytes_in_memory() < ROOMY_BYTES => return Ok(work),
                _ => self.group.flush().await?,
            }
        }
        *desk = Desk::default();
        Ok(Workspace::new(&self.group, self.group.snapshot(), self.space))
    }

    async fn work_out(&self, desk: &mut Desk, mut work: Workspace, change: &ChangeSet) -> Result<Outcome> {
        loop {
            if is_slow(change) {
                let (merger, change) = (self.merger.clone(), change.clone());
                let merge = move || work.merge(&*merger, &change).map(|()| work);
                work = self.group.core().env.in_background("merge", merge).await?;
            } else {
                work.merge(&*self.merger, change)?;
            }
            let effects = work.effects();
            let locks = if change.stream.origin == self.group.node() {
                Vec::new()
            } else {
                work.take_locks(effects.as_ref())
            };
            match effects {
                Some(effects) => return Ok(Outcome { effects, locks, work: Some(work) }),
                None if work.has_earlier_effects() => work = self.workspace(desk, true).await?,
                None => return Ok(Outcome { effects: work.into_effects().await?, locks, work: None }),
            }
        }
    }

    async fn log(
        &self,
        desk: &mut Desk,
        change: ChangeSet,
        outcome: Outcome,
        locks: HeldLocks,
    ) -> Result<PendingCommit> {
        let (owner, run) = (locks.owner(), outcome.effects.run());
        let pending = self.group.append_merged(change.clone(), outcome.effects, locks).await;
        let pending = pending.inspect_err(|_| self.group.core().ledger.runs.discard_quietly(run))?;
        self.recent.lock().push(change);
        desk.logged.insert(owner);
        desk.work = outcome.work;
        Ok(pending)
    }
}

/// Whether merging it may take too long for the caller's thread.
fn is_slow(change: &ChangeSet) -> bool {
    change.writes.run().is_some() || change.stream.origin == NodeId::SCHEMA
}
