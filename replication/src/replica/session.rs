//! How transactions at a replica reach the master. A session lasts as long as one link, and the
//! locks that were granted through it no longer.
//!
//! Every reply names a point, and the caller waits until this node has applied that much. That is
//! what makes a local read, after a barrier or a lock, as good as one at the master.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use quire_storage::{
    Asker, Durability, Error, Group, LockOwner, LockStep, Point, Reply, Request, Result, Writes,
};
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::coordinator::master_changed;
use crate::detector::HEARTBEAT;
use crate::message::{Answer, Call, CallId, Step};
use crate::node::Node;
use crate::runs::OutgoingRun;
use crate::seat::PATIENCE;

pub struct Session {
    node: Arc<Node>,
    group: Group,
    pub epoch: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    last_call: CallId,
    outbox: Vec<(CallId, Call)>,
    waiting: BTreeMap<CallId, oneshot::Sender<Result<Answer>>>,
    /// Where the master has logged the commits that are still waiting.
    logged: BTreeMap<CallId, Point>,
    /// What the master had decided when it was first heard.
    target: Option<Point>,
    /// Once the link has ended: how far this node's log then reached.
    closed_at: Option<Point>,
}

/// A call that has not been answered yet. Dropping it forgets the call.
struct Calling<'a> {
    session: &'a Session,
    id: CallId,
    reply: oneshot::Receiver<Result<Answer>>,
    /// A lock request's owner, whose wait at the master must end with ours.
    waiter: Option<LockOwner>,
}

impl Calling<'_> {
    /// `None` if the link ended first.
    async fn reply(&mut self) -> Option<Result<Answer>> {
        (&mut self.reply).await.ok()
    }
}

impl Drop for Calling<'_> {
    fn drop(&mut self) {
        let mut state = self.session.state.lock();
        state.logged.remove(&self.id);
        let was_waiting = state.waiting.remove(&self.id).is_some();
        drop(state);
        if let Some(owner) = self.waiter.filter(|_| was_waiting) {
            self.session.post(Call::Owner(owner, Step::StopWaiting), None);
        }
    }
}

impl Session {
    pub(super) fn new(node: Arc<Node>, group: Group, epoch: u64) -> Self {
        Self { node, group, epoch, state: Mutex::default() }
    }

    pub(super) fn close(&self) {
        let logged = self.group.logged().latest();
        let mut state = self.state.lock();
        (state.closed_at, state.waiting, state.outbox) = (Some(logged), BTreeMap::new(), Vec::new());
        drop(state);
        self.group.grantor().sound_alarms();
        self.group.grantor().locks().note_closed_door(false);
        self.group.progress().raise();
    }

    fn is_closed(&self) -> bool {
        self.state.lock().closed_at.is_some()
    }

    pub(super) fn has_calls(&self) -> bool {
        !self.state.lock().outbox.is_empty()
    }

    pub(super) fn take_calls(&self) -> Vec<(CallId, Call)> {
        std::mem::take(&mut self.state.lock().outbox)
    }

    pub(super) fn note_logged(&self, logged: Vec<(CallId, Point)>) {
        let state = &mut *self.state.lock();
        state.logged.extend(logged.into_iter().filter(|(id, _)| state.waiting.contains_key(id)));
    }

    pub(super) fn note_master_at(&self, decided: Point) {
        self.state.lock().target.get_or_insert(decided);
    }

    pub(super) fn deliver(&self, replies: Vec<(CallId, Result<Answer>)>) {
        for (id, reply) in replies {
            if let Some(caller) = self.state.lock().waiting.remove(&id) {
                let _ = caller.send(reply);
            }
        }
    }

    pub fn has_caught_up(&self) -> bool {
        let target = self.state.lock().target;
        target.is_some_and(|target| self.group.applied() >= target)
    }

    /// Queues a call, unless the link has ended.
    fn post(&self, call: Call, caller: Option<oneshot::Sender<Result<Answer>>>) -> Option<CallId> {
        let mut state = self.state.lock();
        if state.closed_at.is_some() {
            return None;
        }
        state.last_call += 1;
        let id = state.last_call;
        state.outbox.push((id, call));
        state.waiting.extend(caller.map(|caller| (id, caller)));
        drop(state);
        self.group.progress().raise();
        Some(id)
    }

    fn call(&self, call: Call) -> Result<Calling<'_>> {
        let waiter = if let Call::Owner(owner, Step::Ask(..)) = call { Some(owner) } else { None };
        let (caller, reply) = oneshot::channel();
        Ok(Calling {
            session: self,
            id: self.post(call, Some(caller)).ok_or_else(master_changed)?,
            reply,
            waiter,
        })
    }

    /// Makes a call, and catches up with its reply.
    async fn call_and_catch_up(&self, call: Call) -> Result<Reply> {
        let Answer { point, reply, has_closed_door } =
            self.call(call)?.reply().await.ok_or_else(master_changed)??;
        self.group.grantor().locks().note_closed_door(has_closed_door);
        let outcome = || match self.is_closed() {
            true => Some(Err(master_changed())),
            false => (self.group.applied() >= point && self.has_caught_up()).then_some(Ok(())),
        };
        let caught_up = timeout(PATIENCE, self.group.progress().until(outcome)).await;
        caught_up.map_err(|_| {
            Error::Unavailable("this node is still catching up with the database's master".into())
        })??;
        Ok(reply)
    }

    pub async fn barrier(&self) -> Result<()> {
        self.call_and_catch_up(Call::Barrier).await.map(drop)
    }

    pub async fn ask(
        &self,
        Asker { owner, step, backend, .. }: Asker,
        request: Request<'_>,
    ) -> Result<Reply> {
        self.call_and_catch_up(Call::Owner(owner, Step::Ask(step, backend, request.into_owned()))).await
    }

    pub fn unlock(&self, owner: LockOwner, from: LockStep) {
        self.post(Call::Owner(owner, Step::Unlock(from)), None);
    }

    pub async fn commit(&self, owner: LockOwner, writes: Writes, durability: Durability) -> Result<Point> {
        if let Some(run) = writes.run() {
            let mut outgoing = OutgoingRun::open(&self.node.store, run, 0)?;
            while let Some(chunk) = outgoing.next_chunk()? {
                self.call(Call::Owner(owner, Step::Upload(chunk)))?
                    .reply()
                    .await
                    .ok_or_else(master_changed)??;
            }
        }
        let mut calling =
            self.call(Call::Owner(owner, Step::Commit(writes.encoded().clone(), durability)))?;
        let reply = calling.reply().await.transpose()?.map(|answer| answer.point);
        let point = reply.or(self.state.lock().logged.get(&calling.id).copied());
        let is_safe_when_seen = reply.is_some() || durability == Durability::Usual;

        // The client must see its own commit here, and a failover may yet undo a lazy one.
        let outcome = || match point {
            Some(point) => self.fate_of(point).filter(|fate| fate.is_err() || is_safe_when_seen),
            None => self.never_arrived().then(|| Err(master_changed())),
        };
        if let Some(outcome) =
            self.group.progress().until(|| outcome().map(Some).or(self.is_closed().then_some(None))).await
        {
            return outcome;
        }
        let settled = async {
            loop {
                if let Ok(outcome) = timeout(HEARTBEAT / 5, self.group.progress().until(outcome)).await {
                    return outcome;
                }
            }
        };
        timeout(PATIENCE, settled)
            .await
            .unwrap_or_else(|_| Err(Error::unknown_outcome(&"the master could not be reached")))
    }

    /// Whether the commit at `point` is visible here or void, if it is either.
    fn fate_of(&self, point: Point) -> Option<Result<Point>> {
        // In this order: once a later epoch is applied, the view that says how this one ended is known.
        let (applied, view) = (self.group.applied(), self.node.view(self.group.id())?);
        if view.keeps(point) { (applied >= point).then_some(Ok(point)) } else { Some(Err(master_changed())) }
    }

    /// Whether a commit that the master never mentioned is known not to stand. It would have
    /// mentioned it before sending it, and this link brought all of the epoch that stands.
    fn never_arrived(&self) -> bool {
        let (closed_at, view) = (self.state.lock().closed_at, self.node.view(self.group.id()));
        closed_at.zip(view).is_some_and(|(closed_at, view)| {
            let end = view.end_of(self.epoch);
            end == 0 || closed_at >= Point { epoch: self.epoch, position: end }
        })
    }
}
