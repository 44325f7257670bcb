//! The chores that every member does for itself: starting a task for each peer and each group,
//! standing for Raft's leadership when nobody holds it, and saying how much log to keep.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use quire_storage::{GroupId, NodeId, Point};
use tokio::time::{Instant, timeout};

use crate::detector::{self, HEARTBEAT};
use crate::keeper;
use crate::node::Node;
use crate::roster::Roster;
use crate::view::View;

const ELECTION_RETRY_AFTER: Duration = Duration::from_millis(600);

pub async fn run(node: Arc<Node>) {
    let (mut peers, mut groups) = (BTreeSet::from([node.id()]), BTreeSet::new());
    let (mut next_election, mut size) = (Instant::now(), 0);
    let mut vote = node.consensus.vote();
    loop {
        let (changed, roster) = (node.changed().next(), node.roster());
        if let Some(why) =
            node.consensus.failure().or_else(|| roster.was_removed(node.id()).then(Node::removal))
        {
            return node.stop(why);
        }
        for (peer, member) in roster.members.iter().filter(|(peer, _)| peers.insert(**peer)) {
            node.dialer.suggest(*peer, member.address);
            tokio::spawn(detector::watch(node.clone(), *peer));
        }
        for group in roster.views.keys().filter(|group| groups.insert(**group)) {
            tokio::spawn(keeper::keep(node.clone(), *group));
        }
        if std::mem::replace(&mut size, roster.members.len()) != 2 && size == 2 {
            tracing::warn!(
                "a cluster of two nodes cannot fail over, and stops when either does: add a third, or a witness"
            );
        }
        // A new leader's first entry arrives before its status does, and would make this node's log
        // look the longer. The two would then unseat each other in turn.
        if vote != node.consensus.vote() {
            (vote, next_election) = (node.consensus.vote(), Instant::now() + ELECTION_RETRY_AFTER);
        }
        if Instant::now() >= next_election && should_stand(&node, &roster) {
            next_election = Instant::now() + ELECTION_RETRY_AFTER;
            node.consensus.stand_for_election().await;
        }
        roster.views.keys().for_each(|group| node.seat(*group).exports.expire());
        node.store.keep_log_after(log_floor(&node, &roster));
        let _ = timeout(HEARTBEAT, changed).await;
    }
}

/// Whether a majority is without a leader, and this node has the longest log of those that could win.
fn should_stand(node: &Node, roster: &Roster) -> bool {
    let statuses = node.statuses();
    let is_leaderless = |voter: NodeId| statuses.get(&voter).is_some_and(|status| !status.sees_leader);
    let candidates = statuses.iter().filter_map(|(id, status)| Some((status.candidacy?, Reverse(*id))));
    let is_best = candidates.max().is_some_and(|(_, Reverse(best))| best == node.id());
    is_best && is_leaderless(node.id()) && (roster.is_majority(is_leaderless) || roster.voters.is_empty())
}

/// For each group, what every member has applied. A member that is down or stuck counts only until
/// too much log has piled up for it; after that it will be sent the whole group instead.
fn log_floor(node: &Node, roster: &Roster) -> BTreeMap<GroupId, Point> {
    let is_over_limit = node.store.log_bytes() > node.config.kept_log_bytes;
    let floor = |(&group, view): (&GroupId, &Arc<View>)| {
        let counts = |peer: &&NodeId| {
            **peer != node.id()
                && roster.stores_tables(**peer)
                && !(is_over_limit && node.detector.is_out(**peer, group))
        };
        let applied = |peer: &NodeId| Some(node.detector.last_status(*peer)?.groups.get(&group)?.applied);
        // This node may yet have to rewind, for a view that it has or one that it has not heard of.
        let peers = roster
            .members
            .keys()
            .filter(counts)
            .map(|peer| applied(peer).filter(|point| point.epoch <= view.epoch));
        let own = view.clamp(&node.store.group(group).logged()).latest();
        (group, peers.map(Option::unwrap_or_default).fold(own, Point::min))
    };
    // A count says nothing of which change sets a node has there, so the role sets a floor of its own.
    roster.views.iter().filter(|(_, view)| !view.is_multi_master()).map(floor).collect()
}
