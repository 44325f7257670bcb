//! An owner's end of its dealings with a grantor, on this node or another.

use std::sync::Arc;

use bytes::Bytes;

use crate::{
    Asker, Backend, Coordinator, Error, Key, Lock, LockMode, LockOwner, LockStep, Point, Reply, Request,
    Resource, Result, SpaceId,
};

/// The locks of one owner, which are freed when this is dropped. A commit hands them to its log
/// entry, so they last until the outcome is known even if the client has gone.
pub struct HeldLocks {
    coordinator: Arc<dyn Coordinator>,
    owner: LockOwner,
    backend: Option<Backend>,
    next_step: LockStep,
    has_asked: bool,
    has_alarm: bool,
    /// A lock that was got by following, at which step, and the place of the last commit that it went past.
    inherited: Option<Box<(Lock, LockStep, Point)>>,
}

impl HeldLocks {
    pub fn new(coordinator: Arc<dyn Coordinator>) -> Self {
        let (owner, next_step) = (coordinator.group().grantor().locks().new_owner(), LockStep(1));
        Self {
            coordinator,
            owner,
            backend: None,
            next_step,
            has_asked: false,
            has_alarm: false,
            inherited: None,
        }
    }

    /// Takes one lock in a connection's name, apart from its transaction. `None` if it is taken and the
    /// caller is not `patient`.
    pub async fn on_behalf_of(
        coordinator: Arc<dyn Coordinator>,
        process_id: i32,
        lock: Lock,
        patient: bool,
    ) -> Result<Option<Self>> {
        let mut held = Self::new(coordinator);
        held.work_for(process_id, true);
        Ok(held.take(&[lock], patient).await?.then_some(held))
    }

    /// Takes one lock for a connection, beyond its transactions. Should a failover or a broken link
    /// take the lock away, `on_loss` is called. `None` if it is taken and the caller is not `patient`.
    pub async fn for_connection(
        coordinator: Arc<dyn Coordinator>,
        process_id: i32,
        lock: Lock,
        patient: bool,
        on_loss: impl FnOnce() + Send + 'static,
    ) -> Result<Option<Self>> {
        let Some(mut held) = Self::on_behalf_of(coordinator, process_id, lock, patient).await? else {
            return Ok(None);
        };
        held.has_alarm = true;
        held.coordinator.group().grantor().set_alarm(held.owner, Box::new(on_loss));
        // The lock may have gone before the alarm was set.
        held.ask(Request::Confirm).await?;
        Ok(Some(held))
    }

    pub(crate) fn work_for(&mut self, process_id: i32, outlasts_transactions: bool) {
        self.backend =
            Some(Backend { node: self.coordinator.group().node(), process_id, outlasts_transactions });
    }

    pub fn coordinator(&self) -> &Arc<dyn Coordinator> {
        &self.coordinator
    }

    pub fn owner(&self) -> LockOwner {
        self.owner
    }

    /// The step of the next request.
    pub fn step(&self) -> LockStep {
        self.next_step
    }

    pub async fn ask(&mut self, request: Request<'_>) -> Result<Reply> {
        self.ask_at(self.next_step, self.backend, request).await
    }

    /// Asks for what no savepoint may free.
    pub(crate) async fn ask_lasting(&mut self, request: Request<'_>) -> Result<Reply> {
        self.ask_at(LockStep::FIRST, self.backend, request).await
    }

    /// Makes a request that is numbered elsewhere, on behalf of another node.
    pub async fn ask_at(
        &mut self,
        step: LockStep,
        backend: Option<Backend>,
        request: Request<'_>,
    ) -> Result<Reply> {
        self.put(Asker { owner: self.owner, step, backend, follows: false }, request).await
    }

    async fn put(&mut self, asker: Asker, request: Request<'_>) -> Result<Reply> {
        (self.next_step, self.has_asked) =
            (self.next_step.max(LockStep(asker.step.0.saturating_add(1))), true);
        self.coordinator.ask(asker, request).await
    }

    /// Locks a key for an update, without waiting for holders whose commits are in the log. Returns the version
    /// that those leave, if they have written one. Until [`HeldLocks::await_predecessors`] has returned,
    /// nothing that depends on it may be shown, and no snapshot goes with it.
    pub async fn follow(&mut self, space: SpaceId, key: Key) -> Result<Option<Option<Bytes>>> {
        self.await_predecessors().await?;
        let locks = [Lock { resource: Resource::Key(space, key.clone()), mode: LockMode::NO_KEY_UPDATE }];
        let asker = Asker { owner: self.owner, step: self.next_step, backend: self.backend, follows: true };
        self.put(asker, Request::Lock { locks: locks[..].into(), patient: true }).await?;
        let ([lock], group) = (locks, self.coordinator.group());
        let mut predecessors = group.grantor().locks().predecessors(&lock);
        // Visible commits free their locks in any order, so a later one than these may be gone.
        predecessors.retain(|predecessor| predecessor.point > group.applied());
        self.inherited = predecessors.first().map(|last| Box::new((lock, asker.step, last.point)));
        Ok(predecessors.iter().find_map(|predecessor| predecessor.version(space, &key)))
    }

    #[inline]
    pub fn has_predecessors(&self) -> bool {
        self.inherited.is_some()
    }

    /// Waits until the commits that were followed are visible, or fails.
    pub async fn await_predecessors(&mut self) -> Result<()> {
        let Some((lock, _, point)) = self.inherited.as_deref().cloned() else { return Ok(()) };
        self.lock(&[lock]).await?;
        if self.coordinator.group().applied() < point {
            let why = "could not serialize access: an earlier commit to the same row has not gone through";
            return Err(Error::Conflict(why.into()));
        }
        self.inherited = None;
        Ok(())
    }

    pub async fn lock(&mut self, locks: &[Lock]) -> Result<()> {
        self.take(locks, true).await.map(drop)
    }

    /// Unless `patient`, returns false in place of waiting.
    pub(crate) async fn take(&mut self, locks: &[Lock], patient: bool) -> Result<bool> {
        Ok(!matches!(self.ask(Request::Lock { locks: locks.into(), patient }).await?, Reply::Busy))
    }

    /// Takes all of `locks` at this node, ahead of any who wait, or none if a holder that `counts` is in the way.
    pub(crate) fn seize(&mut self, locks: &[Lock], counts: impl Fn(LockOwner) -> bool) -> bool {
        self.has_asked = true;
        self.coordinator.group().grantor().locks().seize(self.owner, locks, counts)
    }

    pub fn unlock_from(&mut self, step: LockStep) {
        self.inherited.take_if(|inherited| inherited.1 >= step);
        if self.has_asked && step < self.next_step {
            self.coordinator.unlock(self.owner, step);
        }
    }
}

impl Drop for HeldLocks {
    fn drop(&mut self) {
        if self.has_alarm {
            self.coordinator.group().grantor().clear_alarm(self.owner);
        }
        self.unlock_from(LockStep::FIRST);
    }
}
