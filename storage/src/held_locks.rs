//! An owner's end of its dealings with a grantor, on this node or another.

use std::sync::Arc;

use crate::{Asker, Backend, Coordinator, Lock, LockOwner, LockStep, Reply, Request, Result};

/// The locks of one owner, which are freed when this is dropped. A commit hands them to its log
/// entry, so they last until the outcome is known even if the client has gone.
pub struct HeldLocks {
    coordinator: Arc<dyn Coordinator>,
    owner: LockOwner,
    backend: Option<Backend>,
    next_step: LockStep,
    has_asked: bool,
    has_alarm: bool,
}

impl HeldLocks {
    pub fn new(coordinator: Arc<dyn Coordinator>) -> Self {
        let (owner, next_step) = (coordinator.group().grantor().locks().new_owner(), LockStep(1));
        Self { coordinator, owner, backend: None, next_step, has_asked: false, has_alarm: false }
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
        (self.next_step, self.has_asked) = (self.next_step.max(LockStep(step.0.saturating_add(1))), true);
        self.coordinator.ask(Asker { owner: self.owner, step, backend }, request).await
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
