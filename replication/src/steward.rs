//! The duties of whichever node leads Raft: replacing lost masters, and keeping Raft's membership in
//! step with the roster. It keeps no state, so a new leader simply carries on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use openraft::{BasicNode, ChangeMembers};
use quire_storage::{Error, GroupId, NodeId, Result};
use tokio::time::{Instant, timeout, timeout_at};

use crate::Bug;
use crate::detector::{HEARTBEAT, Status};
use crate::election::{Report, Successor, elect, succeed};
use crate::message::Request;
use crate::node::Node;
use crate::reconfiguration::is_ready_in;
use crate::roster::{Command, Roster};
use crate::seat::PATIENCE;
use crate::view::View;

pub const REPORT_LIMIT: Duration = Duration::from_secs(2);
/// A master that only the leader cannot reach cannot change its in-sync set, so in time it goes too.
const LONE_SUSPICION_LIMIT: Duration = Duration::from_secs(1);

/// How long a planned change waits for a node that it can do without.
const STRAGGLER_LIMIT: Duration = Duration::from_millis(300);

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
    match (view.sealed, view.has_master()) {
        (true, true) => return reopen(node, roster, group, view).await,
        (true, false) => return open_successor(node, roster, group, view).await,
        (false, false) => return fit_quorums(node, roster, statuses, group, view).await,
        (false, true) => {}
    }
    let master = view.master.node;
    let Some(down_for) = node.detector.down_for(master) else { return Ok(()) };
    let suspects = |voter| statuses.get(&voter).is_some_and(|status| status.suspects.contains(&master));
    if roster.is_majority(suspects) || down_for > LONE_SUSPICION_LIMIT {
        tracing::warn!(group = group.0, "the master, {}, is down: failing over", roster.name(master));
        node.consensus.propose(Command::Seal { group, epoch: view.epoch, wanted: None }, PATIENCE).await?;
    }
    Ok(())
}

/// Seals a view whose quorums do not match the members, if the next could then open.
async fn fit_quorums(
    node: &Node,
    roster: &Roster,
    statuses: &Statuses,
    group: GroupId,
    view: &View,
) -> Result<()> {
    let is_ready = |member| statuses.get(&member).is_some_and(|status| is_ready_in(status, group, view));
    let is_due = |successor: Successor| {
        successor.quorums != view.quorums
            && successor.is_held_by(roster, is_ready)
            && view.can_be_settled(roster, is_ready)
            && !statuses.values().any(|status| status.is_blocked_in(group))
    };
    if Successor::unchanged(roster, view).is_some_and(is_due) {
        node.consensus.propose(Command::Seal { group, epoch: view.epoch, wanted: None }, PATIENCE).await?;
    }
    Ok(())
}

fn ask_for_reports<'a>(
    node: &'a Node,
    roster: &'a Roster,
    group: GroupId,
    sealed: &'a View,
) -> impl Iterator<Item = impl Future<Output = Result<Report>> + Send + 'a> + 'a {
    let ask = move |member: NodeId| async move {
        if member != node.id() {
            return node
                .dialer
                .channel(member)
                .call(&Request::Report { group, epoch: sealed.epoch }, REPORT_LIMIT)
                .await;
        }
        timeout(REPORT_LIMIT, node.seat(group).report(sealed.epoch)).await.map_err(|_| Error::Closed)?
    };
    roster.members.keys().copied().filter(|member| !node.detector.is_down(*member)).map(ask)
}

/// Opens the view after one that had no master, once enough nodes have settled that.
async fn open_successor(node: &Node, roster: &Roster, group: GroupId, sealed: &View) -> Result<()> {
    let mut answers: FuturesUnordered<_> = ask_for_reports(node, roster, group, sealed).collect();
    let (mut reports, hurry) = (Vec::new(), Instant::now() + STRAGGLER_LIMIT);
    while !answers.is_empty() {
        match succeed(roster, sealed, &reports, false) {
            Some(_) => match timeout_at(hurry, answers.next()).await {
                Ok(answer) => reports.extend(answer.and_then(Result::ok)),
                Err(_) => break,
            },
            None => reports.extend(answers.next().await.and_then(Result::ok)),
        }
    }
    let Some(view) = succeed(roster, sealed, &reports, true) else { return Ok(()) };
    node.consensus.propose(Command::Open { group, view, after_seal: true }, PATIENCE).await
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
    let reports: Vec<_> =
        join_all(ask_for_reports(node, roster, group, sealed)).await.into_iter().flatten().collect();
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
