//! What all of one member's tasks share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::Mutex;
use quire_storage::{Error, GroupId, Merger, NodeId, Signal, Store};

use crate::consensus::Consensus;
use crate::departure::Departure;
use crate::detector::{Detector, GroupStatus, Status};
use crate::identity::Identity;
use crate::roster::Roster;
use crate::seat::{Role, Seat};
use crate::transport::Dialer;
use crate::view::{Incarnation, View};
use crate::{Bug, Config, Narrator};

pub struct Node {
    pub config: Config,
    pub identity: Identity,
    pub incarnation: Incarnation,
    pub store: Store,
    pub dialer: Arc<Dialer>,
    pub consensus: Consensus,
    pub detector: Detector,
    pub departure: Departure,
    /// Where the member's tasks run.
    pub runtime: tokio::runtime::Handle,
    pub narrator: Arc<dyn Narrator>,
    pub merger: Arc<dyn Merger>,
    seats: Mutex<BTreeMap<GroupId, Arc<Seat>>>,
    stopped: Mutex<Option<Error>>,
}

impl Node {
    pub fn new(
        config: Config,
        identity: Identity,
        store: Store,
        dialer: Arc<Dialer>,
        consensus: Consensus,
        narrator: Arc<dyn Narrator>,
        merger: Arc<dyn Merger>,
    ) -> Self {
        let incarnation = Incarnation { node: identity.node, boot: store.env().random.next_u64() };
        let (detector, departure, seats, stopped) = Default::default();
        Self {
            config,
            identity,
            incarnation,
            store,
            dialer,
            consensus,
            detector,
            departure,
            runtime: tokio::runtime::Handle::current(),
            narrator,
            merger,
            seats,
            stopped,
        }
    }

    pub fn id(&self) -> NodeId {
        self.identity.node
    }

    pub fn roster(&self) -> Arc<Roster> {
        self.consensus.agreed.roster()
    }

    pub fn view(&self, group: GroupId) -> Option<Arc<View>> {
        self.roster().views.get(&group).cloned()
    }

    /// Raised when the roster changes, when a peer comes or goes, and when this node must stop.
    pub fn changed(&self) -> &Signal {
        &self.consensus.agreed.changed
    }

    pub fn seat(&self, group: GroupId) -> Arc<Seat> {
        self.seats.lock().entry(group).or_insert_with(|| Arc::new(Seat::new(self.store.group(group)))).clone()
    }

    pub fn is_up(&self, node: NodeId) -> bool {
        node == self.id() || self.detector.status(node).is_some()
    }

    pub fn hears_majority(&self) -> bool {
        self.roster().is_majority(|voter| self.is_up(voter))
    }

    pub fn has_bug(&self, bug: Bug) -> bool {
        self.config.planted_bug == Some(bug)
    }

    pub fn status(&self) -> Status {
        let (roster, standing) = (self.roster(), self.consensus.standing());
        let peers = || roster.members.keys().copied();
        let group_status = |group: &GroupId| {
            let seat = self.seat(*group);
            (
                *group,
                GroupStatus {
                    applied: seat.group.applied(),
                    ready_in: seat.ready_in(),
                    is_blocked: matches!(seat.current_role(), Some(Role::Peer(peer)) if peer.is_blocked()),
                    totals: seat.group.meter().totals(),
                    is_stuck: seat.is_stuck.load(Ordering::Relaxed) || self.store.stopped().is_some(),
                },
            )
        };
        Status {
            member: self.config.member(self.identity.token),
            release: env!("CARGO_PKG_VERSION").into(),
            is_stopping: self.departure.has_begun(),
            clock_micros: self.store.env().clock.now_micros(),
            leads: standing.leads,
            sees_leader: standing.leads
                || peers().any(|peer| self.detector.status(peer).is_some_and(|status| status.leads)),
            candidacy: (standing.may_stand && (self.hears_majority() || roster.members.is_empty()))
                .then_some(standing.last_entry),
            suspects: peers().filter(|peer| self.detector.is_down(*peer)).collect(),
            groups: roster.views.keys().map(group_status).collect(),
        }
    }

    /// The status of every member that is up, this one included.
    pub fn statuses(&self) -> BTreeMap<NodeId, Arc<Status>> {
        let peers = self
            .roster()
            .members
            .keys()
            .filter_map(|peer| Some((*peer, self.detector.status(*peer)?)))
            .collect::<Vec<_>>();
        peers.into_iter().chain([(self.id(), Arc::new(self.status()))]).collect()
    }

    /// What a node is told, and stops with, once it is no longer a member.
    pub fn removal() -> Error {
        Error::Refused(
            "this node has been removed from its cluster: to come back, it must join with an empty directory"
                .into(),
        )
    }

    /// Notes that this node can be a member no longer.
    pub fn stop(&self, why: Error) {
        self.stopped.lock().get_or_insert(why);
        self.changed().raise();
    }

    pub fn stopped(&self) -> Option<Error> {
        self.stopped.lock().clone()
    }
}
