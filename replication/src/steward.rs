//! The duties of whichever node leads Raft: replacing lost masters, and keeping Raft's membership in
//! step with the roster. It keeps no state, so a new leader simply carries on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use openraft::{BasicNode, ChangeMembers};
use quire_storage::{Error, GroupId, NodeId, Result};
use tokio::time::timeout;

use crate::Bug;
use crate::detector::{HEARTBEAT, Status};
use crate::election::{Report, elect};
use crate::message::Request;
use crate::node::Node;
use crate::roster::{Command, Roster};
use crate::seat::PATIENCE;
use crate::view::View;

pub const REPORT_LIMIT: Duration = Duration::from_secs(2);
/// A master that only the leader cannot reach cannot change its in-sync set, so in time it goes too.
const LONE_SUSPICION_LIMIT: Duration = Duration::from_secs(1);

type Statuses = BTreeMap<NodeId, Arc<Status>>;

pub async fn run(node: Arc<Node>) {
    loop {
        let changed = node.changed().next();
        if node.consensus.standing().leads {
            let (roster, statuses) = (node.roster(), node.statuses());
            let views = join_all(
                roster.views.iter().map(|(group, view)| tend_view(&node, &roster, &statuses, *group, view)),
            );
            for failure in
                views.await.into_iter().chain([tend_members(&node, &statuses).await]).filter_map(Result::err)
            {
                tracing::debug!("the steward will try again: {failure}");
            }
        }
        let _ = timeout(HEARTBEAT, changed).await;
    }
}

async fn tend_view(
    node: &Node,
    roster: &Roster,
    statuses: &Statuses,
    group: GroupId,
    view: &View,
) -> Result<()> {
    if node.store.group(group).is_dropped() {
        return node.consensus.propose(Command::RemoveGroup(group), PATIENCE).await;
    }
    if view.sealed {
        return reopen(node, roster, group, view).await;
    }
    let master = view.master.node;
    let Some(down_for) = node.detector.down_for(master) else { return Ok(()) };
    let suspects = |voter| statuses.get(&voter).is_some_and(|status| status.suspects.contains(&master));
    if roster.is_majority(suspects) || down_for > LONE_SUSPICION_LIMIT {
        tracing::warn!(group = group.0, "the master, {}, is down: failing over", roster.name(master));
        node.consensus.propose(Command::Seal { group, epoch: view.epoch }, PATIENCE).await?;
    }
    Ok(())
}

/// Gathers reports on a sealed view, and opens the next.
async fn reopen(node: &Node, roster: &Roster, group: GroupId, sealed: &View) -> Result<()> {
    let old_master = sealed.master.node;
    if roster.members.contains_key(&old_master)
        && !node.is_up(old_master)
        && !node.detector.is_down(old_master)
    {
        // The whole cluster may be starting, and in a lazy mode only this node has every commit.
        return Ok(());
    }
    let ask = async |member: NodeId| -> Result<Report> {
        if member != node.id() {
            return node
                .dialer
                .channel(member)
                .call(&Request::Report { group, epoch: sealed.epoch }, REPORT_LIMIT)
                .await;
        }
        timeout(REPORT_LIMIT, node.seat(group).report(sealed.epoch)).await.map_err(|_| Error::Closed)?
    };
    let reachable = roster.members.keys().copied().filter(|member| !node.detector.is_down(*member));
    let reports: Vec<_> = join_all(reachable.map(ask)).await.into_iter().flatten().collect();
    let mut sealed = sealed.clone();
    if node.has_bug(Bug::ElectStaleNode) {
        sealed.in_sync = roster.members.keys().copied().collect();
    }
    let Some(view) = elect(roster, &sealed, &reports) else { return Ok(()) };
    node.consensus.propose(Command::Open { group, view, after_seal: true }, PATIENCE).await
}

/// Makes at most one change. A new member learns first, and votes once it has caught up.
async fn tend_members(node: &Node, statuses: &Statuses) -> Result<()> {
    let (roster, (configurations, nodes)) = (node.roster(), node.consensus.membership());
    let Some(voters) = configurations.last().filter(|_| !roster.members.is_empty()) else { return Ok(()) };
    let is_ready = |id: &NodeId| {
        let is_ready_in =
            |status: &Status, group| status.groups.get(group).is_some_and(|group| group.ready_in.is_some());
        statuses.get(id).is_some_and(|status| roster.views.keys().all(|group| is_ready_in(status, group)))
    };
    let gone = |ids: &BTreeSet<u32>| ids.iter().copied().find(|id| roster.was_removed(NodeId(*id)));
    let change = if configurations.len() > 1 {
        // An earlier leader got half way through a change.
        ChangeMembers::AddVoterIds(BTreeSet::new())
    } else if let Some((id, member)) = roster.members.iter().find(|(id, _)| !nodes.contains(&id.0)) {
        ChangeMembers::AddNodes([(id.0, BasicNode::new(member.address))].into())
    } else if let Some(id) = gone(voters) {
        ChangeMembers::RemoveVoters([id].into())
    } else if let Some(id) = gone(&nodes) {
        ChangeMembers::RemoveNodes([id].into())
    } else if let Some(id) = roster.members.keys().find(|id| !voters.contains(&id.0) && is_ready(id)) {
        ChangeMembers::AddVoterIds([id.0].into())
    } else {
        let moved = statuses
            .iter()
            .find(|(id, status)| roster.members.get(id).is_some_and(|known| *known != status.member));
        let Some((id, status)) = moved else { return Ok(()) };
        return node.consensus.propose(Command::Update(*id, status.member.clone()), PATIENCE).await;
    };
    node.consensus.change_membership(change).await
}
