//! A planned change of view: another mode, or another master.
//!
//! It is a failover with nothing in doubt. The master seals the epoch itself, by closing its gate;
//! settles it, by waiting until the replicas have everything; and opens the next.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use quire_storage::{Error, NodeId, Point, PreparedTransaction, Result};
use tokio::time::timeout;

use super::Master;
use crate::election::Successor;
use crate::message::Handover;
use crate::roster::Command;
use crate::seat::PATIENCE;
use crate::settings::Change;

/// How long commits are held up for a replica that the new view can do without.
const STRAGGLER_LIMIT: Duration = Duration::from_millis(300);
const SETTLE_LIMIT: Duration = Duration::from_millis(1_500);

/// Returns the epoch in which the change is in force. [`Error::Unavailable`] means that nothing changed.
pub async fn hand_over(master: &Arc<Master>, handover: Handover) -> Result<u64> {
    // As a task of the cluster's thread, it cannot be cancelled half way, or race with the keeper.
    let own = master.clone();
    master
        .node
        .runtime
        .spawn(async move { carry_out(&own, handover).await })
        .await
        .map_err(|_| Error::Closed)?
}

async fn carry_out(master: &Master, handover: Handover) -> Result<u64> {
    let (node, view, group) = (&master.node, &master.view, master.group());
    let (mode, heir) = match handover {
        Handover::ToMode(mode) => (mode, node.id()),
        Handover::ToNode(heir) => (view.settings.mode, heir),
    };
    if (mode, heir) == (view.settings.mode, node.id()) {
        return Ok(view.epoch);
    }
    let (roster, current) = (node.roster(), node.view(group.id()).ok_or_else(Error::dropped_group)?);
    let rules = Successor::after(&roster, &current, &Change::Mode(mode)).map_err(Error::Refused)?;
    let enough = |point: Point| -> Option<BTreeSet<NodeId>> {
        let holders = master.copies.lock().holders(point);
        (holders.contains(&heir) && rules.is_held_by(&roster, |node| holders.contains(&node)))
            .then_some(holders)
    };
    let behind = |_| Error::Unavailable("the nodes that the change needs are down, or too far behind".into());

    // Most of the catching up, and the proof that a majority answers, come before the gate closes.
    let applied = group.applied();
    timeout(PATIENCE, master.heard.until(|| enough(applied))).await.map_err(behind)?;
    node.consensus.propose(Command::Probe, PATIENCE).await?;

    let _gate = master.gate.write().await;
    let base = group.logged();
    let settle = async {
        group.progress().until(|| (group.applied() >= base.latest()).then_some(())).await;
        let all_follow = || {
            enough(base.latest()).filter(|holders| master.copies.lock().close_followers().is_subset(holders))
        };
        let _ = timeout(STRAGGLER_LIMIT, master.heard.until(all_follow)).await;
        master.heard.until(|| enough(base.latest())).await
    };
    let in_sync = timeout(SETTLE_LIMIT, settle).await.map_err(behind)?;
    if mode != view.settings.mode {
        PreparedTransaction::forbid_mode_switch(&group.snapshot())?;
    }
    let successor =
        if heir == node.id() { Some(node.incarnation) } else { master.copies.lock().incarnation(heir) };
    let (Some(successor), false) = (successor, master.is_retired()) else {
        return Err(crate::coordinator::master_changed());
    };

    // From here the epoch is over, whatever comes of the proposal: if that fails, the keeper seals it.
    group.fence(view.epoch + 1);
    let next = view.next(successor, rules.clone(), in_sync, base);
    let command = Command::Open { group: group.id(), view: next.clone(), after_seal: false };
    let outcome = node.consensus.propose(command, PATIENCE).await;
    master.retire();
    let is_in_force = node
        .view(group.id())
        .is_some_and(|now| now.epoch >= next.epoch && (now.settings.mode, now.master) == (mode, successor));
    match outcome {
        _ if is_in_force => Ok(next.epoch),
        Err(Error::Unavailable(why)) => {
            Err(Error::OutcomeUnknown(format!("the change may or may not take effect: {why}")))
        }
        outcome => outcome.map(|()| next.epoch),
    }
}
