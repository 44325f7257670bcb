//! The master of one group, for one epoch.
//!
//! It grants the group's locks, and orders its commits. Each is sent to the replicas while the
//! master's own flush is under way. In a lazy mode that flush decides it; in an eager mode the
//! replicas' acknowledgements must come too, and until then nobody sees it, here or anywhere.

mod copies;
mod feed;
mod handover;
mod link;
mod remote;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use copies::Copies;
pub use handover::hand_over;
pub use link::serve_link;
use parking_lot::Mutex;
use quire_storage::{
    Decision, Durability, Error, Group, HeldLocks, NodeId, PendingCommit, Point, Result, Signal, Writes,
};
use tokio::sync::{RwLock, RwLockReadGuard};
use tokio::time::{Instant, timeout};

use crate::coordinator::master_changed;
use crate::detector::HEARTBEAT;
use crate::node::Node;
use crate::repair;
use crate::roster::Command;
use crate::seat::{Need, PATIENCE, Role, Seat, Trouble};
use crate::view::View;

pub struct Master {
    node: Arc<Node>,
    seat: Arc<Seat>,
    /// As the epoch began. The in-sync set and the number of copies may have changed since.
    pub view: Arc<View>,
    copies: Mutex<Copies>,
    /// Raised when a replica reports, and when the master retires.
    heard: Signal,
    /// Raised at each look at the replicas' health, and when the master retires.
    reviewed: Signal,
    /// The latest round in which a reader wants the view confirmed.
    round: AtomicU64,
    links: AtomicU64,

    /// Committers share this while they append. A handover takes it for itself.
    gate: RwLock<()>,
    retired: AtomicBool,
}

/// The right to append one commit.
pub struct Pass<'a> {
    master: &'a Master,
    _gate: RwLockReadGuard<'a, ()>,
}

impl Pass<'_> {
    pub async fn append(self, writes: Writes, locks: HeldLocks) -> Result<PendingCommit> {
        let Master { view, seat, .. } = self.master;
        let decision = if view.is_eager_master() { Decision::Later } else { Decision::OnFlush };
        let pending = seat.group.append(view.epoch, decision, writes, locks).await?;
        self.master.edit(|copies| copies.logged = copies.logged.max(pending.point));
        Ok(pending)
    }
}

/// Retires the master however its task ends.
struct Retire(Arc<Master>);

impl Drop for Retire {
    fn drop(&mut self) {
        self.0.retire();
    }
}

impl Master {
    /// Leads until the store fails or a handover has closed the epoch, or the future is dropped.
    pub async fn lead(node: &Arc<Node>, seat: &Arc<Seat>, view: &Arc<View>) {
        tracing::info!(
            group = seat.group.id().0,
            epoch = view.epoch,
            "this node is the master, in {} mode",
            view.settings.mode
        );
        let copies =
            Copies::new(node.id(), node.roster(), view.clone(), seat.group.applied(), Instant::now());
        let master = Arc::new(Self {
            node: node.clone(),
            seat: seat.clone(),
            view: view.clone(),
            copies: copies.into(),
            heard: Signal::default(),
            reviewed: Signal::default(),
            round: AtomicU64::new(0),
            links: AtomicU64::new(0),

            gate: RwLock::new(()),
            retired: AtomicBool::new(false),
        });
        let _retire = Retire(master.clone());
        if !view.is_eager_master() {
            seat.group.decide(view.base.latest());
        }
        seat.fill(Role::Master(master.clone()), master.trouble());
        master.refresh();
        tokio::select! {
            biased;
            () = master.retirement() => {}
            () = master.watch_health() => {}
            () = master.tend_in_sync_set() => {}
            () = repair::abdicate_if_damaged(&master, node, seat) => {}
        }
    }

    fn group(&self) -> &Group {
        &self.seat.group
    }

    fn retire(&self) {
        if !self.retired.swap(true, Ordering::SeqCst) {
            self.group().fence(self.view.epoch + 1);
            self.seat.vacate("the database is changing its master or mode");
            self.heard.raise();
            self.reviewed.raise();
        }
    }

    pub fn is_retired(&self) -> bool {
        self.retired.load(Ordering::SeqCst)
    }

    async fn retirement(&self) {
        self.reviewed.until(|| self.is_retired().then_some(())).await;
    }

    /// Whether all that earlier epochs left is visible here. Some of it may have been acknowledged,
    /// and its locks are gone, so no client is served before.
    pub fn is_settled(&self) -> bool {
        self.group().applied() >= self.view.base.latest()
    }

    /// Changes what is known of the replicas, and acts on any decision that follows.
    fn edit<T>(&self, edit: impl FnOnce(&mut Copies) -> T) -> T {
        let mut copies = self.copies.lock();
        let (output, decided) = (edit(&mut copies), copies.decide());
        drop(copies);
        if let Some(point) = decided {
            let was_settled = self.is_settled();
            self.group().decide(point);
            if !was_settled {
                self.refresh();
            }
        }
        output
    }

    fn is_down(&self) -> impl Fn(NodeId) -> bool {
        |node| self.node.detector.is_down(node)
    }

    /// Catches up with the roster, and tells the seat what is amiss.
    fn refresh(&self) {
        let roster = self.node.roster();
        if roster.is_majority(self.is_down()) {
            // The others may have a new master by now, which grants the same locks.
            self.group().grantor().sound_alarms();
        }
        if let Some(view) =
            roster.views.get(&self.group().id()).filter(|view| view.epoch == self.view.epoch).cloned()
        {
            self.edit(|copies| copies.update(roster, view));
        }
        if !self.is_retired() {
            self.seat.set_trouble(self.trouble());
        }
    }

    fn trouble(&self) -> Option<Trouble> {
        let is_settled = self.is_settled();
        let trouble = self.copies.lock().trouble(is_settled, &self.is_down(), Instant::now());
        let settling = || (Need::Read, "the new master's last commits are not yet on enough nodes".into());
        trouble.or_else(|| (!is_settled).then(settling))
    }

    async fn watch_health(&self) {
        while self.node.store.stopped().is_none() {
            self.refresh();

            self.heard.raise();
            self.reviewed.raise();
            let _ = timeout(HEARTBEAT, self.node.changed().next()).await;
        }
    }

    async fn tend_in_sync_set(&self) {
        loop {
            let review = |copies: &mut Copies| {
                let in_sync = copies.review(self.group().applied(), &self.is_down(), Instant::now())?;
                Some((in_sync, copies.view().revision))
            };
            let Some((in_sync, revision)) = self.edit(review) else {
                let _ = timeout(HEARTBEAT / 2, self.node.changed().next()).await;
                continue;
            };
            let (group, epoch) = (self.group().id(), self.view.epoch);
            tracing::info!(group = group.0, "proposing the in-sync set {in_sync:?}");
            if self
                .node
                .consensus
                .propose(Command::SetInSync { group, epoch, revision, in_sync }, PATIENCE)
                .await
                .is_err()
            {
                tokio::time::sleep(HEARTBEAT).await;
            }
            self.refresh();
        }
    }

    /// Waits until all that is decided is visible, and so would be in an export.
    async fn show_all_decided(&self) {
        let decided = self.copies.lock().decided();
        self.group().progress().until(|| (self.group().applied() >= decided).then_some(())).await;
    }

    /// `None` if this master has retired, in which case nothing has been done.
    pub async fn enter(&self) -> Option<Pass<'_>> {
        let gate = self.gate.read().await;
        (!self.is_retired()).then_some(Pass { master: self, _gate: gate })
    }

    /// Waits until a commit is as safe as was asked, and visible here.
    pub async fn await_commit(&self, mut pending: PendingCommit, durability: Durability) -> Result<Point> {
        let unknown = |why: Error| Error::unknown_outcome(&why);
        if self.view.is_eager_master() {
            // A successor may be unable to decide it, while this node follows that with no trouble of its own.
            let abandoned = async {
                self.retirement().await;
                tokio::time::sleep(PATIENCE).await;
            };
            tokio::select! {
                biased;
                outcome = self.seat.unless_stuck(Need::Write, pending.published()) => outcome.map_err(unknown)??,
                () = abandoned => return Err(Error::unknown_outcome(&"the database's next master has not decided it")),
            }
            return Ok(pending.point);
        }
        pending.published().await?;
        if durability == Durability::Usual {
            return Ok(pending.point);
        }
        let is_copied = || self.copies.lock().secure(pending.point).then_some(pending.point);
        let copied = timeout(PATIENCE, self.heard.until(is_copied)).await;
        copied.map_err(|_| Error::unknown_outcome(&"it has not reached enough nodes (quire.min_copies)"))
    }

    /// Confirms that this was still the master after the call began, and returns what is visible.
    /// Readers that ask during one round trip share the next.
    pub async fn barrier(&self) -> Result<Point> {
        let round = self.round.fetch_add(1, Ordering::SeqCst) + 1;
        self.group().progress().raise();
        let outcome = || match self.is_retired() {
            true => Some(Err(master_changed())),
            // A handover gathers no reports, so from its fence on the heir may be master already.
            false => {
                let is_confirmed = self.copies.lock().is_confirmed(round);
                (is_confirmed && self.group().may_append(self.view.epoch)).then(|| Ok(self.group().applied()))
            }
        };
        self.seat.unless_stuck(Need::Read, self.heard.until(outcome)).await?
    }
}
