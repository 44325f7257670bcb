//! Stopping a node on purpose, so that the others need no failover and wait out no timeout.
//!
//! It hands its groups to another node, lets its peers fetch what only it has, and then tells them to count it as
//! down. Every step is a courtesy with a time limit: a node that skips them has merely crashed.

use std::cmp::Reverse;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::future::join_all;
use quire_storage::{Error, GroupId, NodeId};
use tokio::time::{sleep, timeout};

use crate::detector::HEARTBEAT;
use crate::node::Node;
use crate::reconfiguration::{self, is_ready_in};

const HANDOVER_LIMIT: Duration = Duration::from_secs(8);
const FAREWELL_LIMIT: Duration = Duration::from_millis(700);

#[derive(Default)]
pub struct Departure {
    has_begun: AtomicBool,
    is_done: AtomicBool,
}

impl Departure {
    pub fn begin(&self) {
        self.has_begun.store(true, Ordering::Relaxed);
    }

    pub fn has_begun(&self) -> bool {
        self.has_begun.load(Ordering::Relaxed)
    }

    pub fn is_done(&self) -> bool {
        self.is_done.load(Ordering::Relaxed)
    }
}

/// What a node that has left says in place of its status.
pub fn farewell() -> Error {
    Error::Unavailable("it has been shut down".into())
}

/// Hands over every group of which this node is the master, as far as others can take them.
pub async fn abdicate(node: &Node) {
    let roster = node.roster();
    let handovers = join_all(roster.views.keys().map(|group| hand_over(node, *group)));
    if timeout(HANDOVER_LIMIT, handovers).await.is_err() {
        tracing::warn!("could not hand over every database in time, so the others will fail over");
    }
}

async fn hand_over(node: &Node, group: GroupId) {
    let mut tried = Vec::new();
    while let Some(heir) = heirs(node, group).into_iter().find(|heir| !tried.contains(heir)) {
        tried.push(heir);
        let outcome = tokio::select! {
            outcome = reconfiguration::promote(node, group, heir) => outcome.map(drop),
            () = node.changed().until(|| node.detector.is_down(heir).then_some(())) => Err(farewell()),
        };
        let name = node.roster().name(heir);
        match outcome {
            Ok(()) => return tracing::info!(group = group.0, "handed over to {name}"),
            Err(why) => tracing::warn!(group = group.0, "could not hand over to {name}: {why}"),
        }
    }
}

/// Who could take the group from this node, best first. Nobody can if this node is not its master.
fn heirs(node: &Node, group: GroupId) -> Vec<NodeId> {
    let roster = node.roster();
    let view = roster.views.get(&group).filter(|view| {
        view.has_master() && !view.sealed && view.master == node.incarnation && node.hears_majority()
    });
    let Some(view) = view else { return Vec::new() };
    let rank = |id: &NodeId| {
        let status = node.detector.status(*id).filter(|status| !status.is_stopping)?;
        // A node that this one has heard from a moment too early is still better than none.
        let is_ready = is_ready_in(&status, group, view);
        roster.stores_tables(*id).then_some((Reverse((is_ready, status.member.priority)), *id))
    };
    let mut ranked: Vec<_> = roster.voters.iter().filter_map(rank).collect();
    ranked.sort();
    ranked.into_iter().map(|(_, id)| id).collect()
}

/// Tells the peers that this node is down. It stays until they have acted on that, since it may lead Raft.
pub async fn take_leave(node: &Node) {
    node.departure.is_done.store(true, Ordering::Relaxed);
    let is_awaited = || {
        let (roster, me) = (node.roster(), node.id());
        let peers: Vec<_> = roster.members.keys().filter_map(|peer| node.detector.status(*peer)).collect();
        let needs_copy = roster.views.values().any(|view| {
            view.is_eager_master()
                && view.in_sync.contains(&me)
                && view.in_sync.len() > roster.copies(view.settings.min_copies)
        });
        !peers.is_empty() && (needs_copy || peers.iter().any(|peer| !peer.suspects.contains(&me)))
    };
    let noticed = async {
        while is_awaited() {
            sleep(HEARTBEAT / 10).await;
        }
    };
    let _ = timeout(FAREWELL_LIMIT, noticed).await;
}
