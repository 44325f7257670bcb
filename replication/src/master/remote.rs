//! Transactions that run at a replica, as the master sees them: their locks, and their commits.
//!
//! Each has a task that takes its steps in order. The tasks end with the link, and free their locks,
//! except that a commit which is in the log keeps its own until it is decided.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use quire_storage::{Durability, HeldLocks, Local, LockOwner, LockStep, Point, Result, Writes};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::link::Link;
use crate::coordinator::master_changed;
use crate::message::{Call, CallId, Step};
use crate::runs::ArrivingRun;
use crate::seat::Need;

type Steps = mpsc::UnboundedReceiver<(CallId, Step)>;

pub struct Remote {
    link: Arc<Link>,
    /// A transaction waits for each reply before its next request, so these queues stay short.
    transactions: BTreeMap<LockOwner, mpsc::UnboundedSender<(CallId, Step)>>,
    tasks: JoinSet<()>,
}

impl Remote {
    pub fn new(link: Arc<Link>) -> Self {
        Self { link, transactions: BTreeMap::new(), tasks: JoinSet::new() }
    }

    pub fn serve(&mut self, id: CallId, call: Call) {
        while self.tasks.try_join_next().is_some() {}
        let link = self.link.clone();
        match call {
            Call::Barrier => drop(self.tasks.spawn(async move { link.reply(id, barrier(&link).await) })),
            Call::Owner(owner, Step::Unlock(LockStep::FIRST)) => drop(self.transactions.remove(&owner)),
            Call::Owner(owner, step) => {
                let steps = self.transactions.entry(owner).or_insert_with(|| {
                    let (sender, steps) = mpsc::unbounded_channel();
                    self.tasks.spawn(transaction(link, steps));
                    sender
                });
                // The task has ended only if the transaction has committed, and then has no more to say.
                let _ = steps.send((id, step));
            }
        }
    }
}

async fn barrier(link: &Link) -> Result<Point> {
    link.master.seat.role(Need::Read).await?;
    link.master.barrier().await
}

async fn transaction(link: Arc<Link>, mut steps: Steps) {
    let (master, seat) = (&link.master, &link.master.seat);
    let mut locks = HeldLocks::new(Arc::new(Local::new(seat.group.clone())));
    let (mut next, mut upload) = (steps.recv().await, ArrivingRun::default());
    while let Some((id, step)) = next {
        match step {
            Step::Ask(step, backend, request) => {
                let ask = async {
                    seat.role(Need::Write).await?;
                    seat.unless_stuck(Need::Write, locks.ask_at(step, backend, request)).await?
                };
                tokio::select! {
                    biased;
                    outcome = ask => link.answer(id, outcome.map(|reply| (master.group().applied(), reply))),
                    later = steps.recv() => {
                        next = later;
                        continue;
                    }
                }
            }
            Step::StopWaiting => {}
            Step::Unlock(from) => locks.unlock_from(from),
            Step::Upload(chunk) => {
                link.reply(id, upload.take_in(&master.node.store, chunk).await.map(|()| Point::default()))
            }
            Step::Commit(writes, durability) => {
                return link.reply(id, commit(&link, id, writes, locks, durability).await);
            }
        }
        next = steps.recv().await;
    }
}

async fn commit(
    link: &Link,
    id: CallId,
    writes: Bytes,
    locks: HeldLocks,
    durability: Durability,
) -> Result<Point> {
    let (master, writes) = (&link.master, Writes::decode(writes)?);
    let run = writes.run();
    let append = async {
        master.seat.role(Need::Write).await?;
        master.enter().await.ok_or_else(master_changed)?.append(writes, locks).await
    };
    let pending = append.await.inspect_err(|_| master.node.store.discard_run(run))?;
    // The feed runs on this thread, so it cannot send the change set before these are noted.
    let point = pending.point;
    link.outbox.lock().logged.push((id, point));
    link.uploaded.lock().extend(run.map(|run| run.number));
    master.await_commit(pending, durability).await
}
