//! This node's place in one group: its role there for now, and whether that can serve clients.
//!
//! The keeper fills and empties the seat, and transactions wait on it. No wait outlasts a spell of
//! trouble by more than [`PATIENCE`], which is how no statement waits for ever on a lost peer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use quire_storage::{Error, Group, Result, Signal, Timestamp};
use tokio::time::Instant;

use crate::election::Report;
use crate::gossip::Gossip;
use crate::history::Exports;
use crate::master::Master;
use crate::quorum::Peer;
use crate::replica::Session;
use crate::runs::ArrivingRun;

/// With the time that it takes to notice trouble, this stays under five seconds.
pub const PATIENCE: Duration = Duration::from_millis(3_200);

/// The gap between one link and the next, as at a handover, is not worth showing.
const READY_LINGERS_FOR: Duration = Duration::from_millis(400);

#[derive(Clone)]
pub enum Role {
    Master(Arc<Master>),
    Replica(Arc<Session>),
    Peer(Arc<Peer>),
    Gossip(Arc<Gossip>),
    /// A witness, in this epoch of a mode that has no master for it to confirm.
    Bystander(u64),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    Read,
    Write,
}

/// What is missing, and the least need that it stands in the way of.
pub type Trouble = (Need, String);

pub struct Seat {
    pub group: Group,
    state: Mutex<State>,
    changed: Signal,
    /// This node holds lost commits that the master has not listed yet.
    pub has_unlisted_losses: AtomicBool,
    /// Its last link failed for a reason of its own, and it has got no further since.
    pub is_stuck: AtomicBool,
    pub exports: Exports,
    /// The run that is being pulled from a peer.
    pub arriving: tokio::sync::Mutex<ArrivingRun>,
}

struct State {
    role: Option<Role>,
    trouble: Option<Trouble>,
    /// While the view is sealed: its epoch, and what this node has of it.
    report: Option<(u64, Result<Report>)>,
    /// When this node was last seen to be ready, and in which epoch.
    was_ready: Option<(Instant, u64)>,
    /// Damage to states before this one has been mended by a reload.
    reloaded_at: Timestamp,
}

impl Seat {
    pub fn new(group: Group) -> Self {
        let state = State {
            role: None,
            trouble: Some((Need::Read, "this node has not found the database's master yet".into())),
            report: None,
            was_ready: None,
            reloaded_at: Timestamp::default(),
        };
        Self {
            group,
            state: state.into(),
            changed: Signal::default(),
            has_unlisted_losses: AtomicBool::new(false),
            is_stuck: AtomicBool::new(false),
            exports: Exports::default(),
            arriving: Default::default(),
        }
    }

    fn edit(&self, edit: impl FnOnce(&mut State)) {
        edit(&mut self.state.lock());
        self.changed.raise();
    }

    pub fn fill(&self, role: Role, trouble: Option<Trouble>) {
        self.edit(|state| (state.role, state.trouble, state.report) = (Some(role), trouble, None));
    }

    pub fn vacate(&self, why: &str) {
        self.edit(|state| (state.role, state.trouble) = (None, Some((Need::Read, why.to_owned()))));
    }

    /// Says what ails the role that is in the seat.
    pub fn set_trouble(&self, trouble: Option<Trouble>) {
        let state = self.state.lock();
        if state.role.is_some() && state.trouble != trouble {
            drop(state);
            self.edit(|state| state.trouble = trouble);
        }
    }

    pub fn set_report(&self, epoch: u64, report: Result<Report>) {
        self.edit(|state| state.report = Some((epoch, report)));
    }

    pub async fn report(&self, epoch: u64) -> Result<Report> {
        let report = || self.state.lock().report.clone().filter(|(sealed, _)| *sealed == epoch);
        self.changed.until(report).await.1
    }

    pub fn current_role(&self) -> Option<Role> {
        self.state.lock().role.clone()
    }

    pub fn gossip(&self) -> Option<Arc<Gossip>> {
        if let Some(Role::Gossip(gossip)) = self.current_role() { Some(gossip) } else { None }
    }

    /// Waits for a role that `pick` accepts, whatever ails it.
    pub async fn until_role<T>(&self, pick: impl Fn(Role) -> Option<T>) -> T {
        self.changed.until(|| self.current_role().and_then(&pick)).await
    }

    /// The epoch in which this node is the group's master, or follows it and has caught up.
    pub fn ready_in(&self) -> Option<u64> {
        let epoch = match self.current_role() {
            Some(Role::Master(master)) => master.is_settled().then_some(master.view.epoch),
            Some(Role::Replica(session)) => session.has_caught_up().then_some(session.epoch),
            Some(Role::Peer(peer)) => peer.is_ready().then_some(peer.view.epoch),
            Some(Role::Gossip(gossip)) => gossip.is_ready().then_some(gossip.epoch),
            Some(Role::Bystander(epoch)) => Some(epoch),
            None => None,
        };
        let mut state = self.state.lock();
        state.was_ready = epoch.map(|epoch| (Instant::now(), epoch)).or(state.was_ready);
        let (_, epoch) = state.was_ready.filter(|(seen, _)| seen.elapsed() < READY_LINGERS_FOR)?;
        (!self.has_unlisted_losses.load(Ordering::Relaxed)).then_some(epoch)
    }

    pub fn is_damaged(&self) -> bool {
        self.group.damaged_at() >= Some(self.state.lock().reloaded_at)
    }

    pub fn note_reload(&self) {
        self.state.lock().reloaded_at = self.group.snapshot().timestamp();
    }

    pub fn trouble(&self, need: Need) -> Option<String> {
        self.state.lock().trouble.as_ref().filter(|(least, _)| *least <= need).map(|(_, what)| what.clone())
    }

    pub fn is_untroubled(&self) -> bool {
        self.state.lock().trouble.is_none()
    }

    /// Waits until `check` has an answer. It is asked whenever the role or its trouble changes.
    pub async fn until<T>(&self, check: impl FnMut() -> Option<T>) -> T {
        self.changed.until(check).await
    }

    /// The role, once it can serve `need`.
    pub async fn role(&self, need: Need) -> Result<Role> {
        self.role_where(need, |_| true).await
    }

    pub async fn role_where(&self, need: Need, is_wanted: impl Fn(&Role) -> bool) -> Result<Role> {
        let usable = || {
            let state = self.state.lock();
            state.role.clone().filter(|role| {
                state.trouble.as_ref().is_none_or(|(least, _)| *least > need) && is_wanted(role)
            })
        };
        self.unless_stuck(need, self.changed.until(usable)).await
    }

    /// Runs `work`, but gives up once something has stood in the way of `need` for too long.
    pub async fn unless_stuck<T>(&self, need: Need, work: impl Future<Output = T>) -> Result<T> {
        let stuck = async {
            loop {
                let first = self.changed.until(|| self.trouble(need)).await;
                let recovery = self.changed.until(|| self.trouble(need).is_none().then_some(()));
                if tokio::time::timeout(PATIENCE, recovery).await.is_err() {
                    return self.trouble(need).unwrap_or(first);
                }
            }
        };
        tokio::select! {
            biased;
            output = work => Ok(output),
            what = stuck => Err(Error::Unavailable(what)),
        }
    }
}
