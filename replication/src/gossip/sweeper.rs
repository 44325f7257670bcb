//! Finds a horizon, up to which every change set has been seen by all that are still to come, and has merge state
//! reclaimed that far. The member with the lowest id does this, while every member can be reached.
//!
//! A round starts from a vector. Once each member has that much, it says what it has; whatever it commits later has
//! seen the vector. So the round ends with a vector that has every change set which has not. Start from a state whose
//! newest timestamp is the horizon: the first round gathers all that may be as old, and the second all that may not
//! have seen those. The sweep is a change set of this node's, so each node merges it after all of them.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::try_join_all;
use quire_storage::{Error, Key, NodeId, Positions, Result, Summary};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::{Errand, Gossip};
use crate::listener;
use crate::roster::Command;
use crate::seat::PATIENCE;

const SWEEP_EVERY: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
pub struct Voucher {
    pub applied: Positions,
    /// It takes nothing more from a node that has left these, and a node that joins them will start from more.
    members: BTreeSet<NodeId>,
    /// It will commit nothing more.
    is_closed: bool,
}

fn members(gossip: &Gossip) -> BTreeSet<NodeId> {
    gossip.node.roster().full_members().collect()
}

pub async fn vouch(gossip: &Gossip) -> Result<Voucher> {
    // Raft would refuse a change of schema that is under way, once the round has ended.
    drop(gossip.altering.lock().await);
    let (members, is_closed) = (members(gossip), gossip.check_open().is_err());
    gossip.settle().await?;
    Ok(Voucher { applied: gossip.group().published(), members, is_closed })
}

pub async fn voucher_of(gossip: &Gossip, member: NodeId) -> Result<Voucher> {
    if member == gossip.node.id() {
        return vouch(gossip).await;
    }
    gossip.node.dialer.channel(member).call(&gossip.request(Errand::Vouch), PATIENCE).await
}

/// Makes the losses of a sealed epoch final, if that is this node's duty, before the next can write over their rows.
pub async fn conclude(gossip: &Gossip) -> Result<()> {
    let members = members(gossip);
    if members.first() != Some(&gossip.node.id()) {
        return Ok(());
    }
    let vouchers = try_join_all(members.iter().map(|member| voucher_of(gossip, *member))).await?;
    if !vouchers
        .iter()
        .all(|voucher| voucher.is_closed && gossip.group().published().covers(&voucher.applied))
    {
        return Err(Error::Unavailable("some commits have yet to come".into()));
    }
    let reconciler = gossip.reconciler.clone();
    gossip.clerk.run(async move { reconciler.conclude().await }).await
}

/// Never returns.
pub async fn run(gossip: &Gossip) {
    loop {
        sleep(SWEEP_EVERY).await;
        let members = members(gossip);
        let is_due = members.first() == Some(&gossip.node.id())
            && members.iter().all(|member| gossip.node.is_up(*member));
        if is_due && let Err(why) = sweep(gossip, &members).await {
            tracing::debug!("merge state stays for now: {why}");
        }
    }
}

async fn sweep(gossip: &Gossip, members: &BTreeSet<NodeId>) -> Result<()> {
    let (group, space) = (gossip.group().clone(), gossip.space);
    let survey = async move {
        let snapshot = group.snapshot();
        let horizon =
            Summary::has_company(&snapshot, space)?.then_some(Summary::of(&snapshot, space)?.newest);
        Ok((horizon, group.applied_positions()))
    };
    let (Some(horizon), mut reached) = gossip.clerk.run(survey).await? else { return Ok(()) };
    for _ in 0..2 {
        reached = round(gossip, members, reached).await?;
    }
    let mut from = Some(Key::new());
    while let Some(key) = from {
        let _shared = gossip.commits.read().await;
        let reconciler = gossip.reconciler.clone();
        from = gossip.clerk.run(async move { reconciler.sweep(horizon, key).await }).await?;
    }
    Ok(())
}

/// Returns once this node has every change set that has not seen `seen`, with what it then has.
async fn round(gossip: &Gossip, members: &BTreeSet<NodeId>, seen: Positions) -> Result<Positions> {
    let (node, group) = (&gossip.node, gossip.group().id());
    let unsettled = || Error::Unavailable("a member is behind, or has come or gone".into());
    let ask = async |member: &NodeId| {
        let has_seen = *member == node.id()
            || listener::await_applied(node, *member, [(group, seen.clone())].into()).await;
        has_seen.then_some(()).ok_or_else(unsettled)?;
        Some(voucher_of(gossip, *member).await?)
            .filter(|voucher| voucher.members == *members)
            .ok_or_else(unsettled)
    };
    let vouchers = try_join_all(members.iter().map(ask)).await?;

    let floor = seen
        .iter()
        .filter(|(stream, _)| stream.epoch == gossip.epoch)
        .map(|(stream, last)| (stream.origin, last));
    node.consensus
        .propose(Command::RaiseFloor { group, epoch: gossip.epoch, floor: floor.collect() }, PATIENCE)
        .await?;
    let mut wanted = seen.clone();
    wanted.advance(gossip.reconciler.stream(NodeId::SCHEMA), gossip.view()?.schema.position);
    vouchers.iter().for_each(|voucher| wanted.advance_all(&voucher.applied));
    timeout(PATIENCE * 10, gossip.reach(&wanted)).await.map_err(|_| unsettled())?;
    Ok(wanted)
}
