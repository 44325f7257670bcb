//! Changes of a group's settings that a client asks for, and moves of its master.
//!
//! Most settings are one entry in Raft's log. A mode, or the quorums in force, change only with the epoch: the old
//! one is sealed, settled and copied, and the next opens. A master does all that itself, as a handover. Where there
//! is none, Raft seals the view, each node settles and reports, and the steward opens the next.

use std::sync::Arc;
use std::time::Duration;

use quire_storage::{Error, GroupId, NodeId, PreparedTransaction, Result};
use tokio::time::{sleep, timeout};

use crate::detector::{HEARTBEAT, Status};
use crate::election::Successor;
use crate::listener;
use crate::message::{Handover, Request};
use crate::node::Node;
use crate::roster::Command;
use crate::seat::{Need, PATIENCE, Role};
use crate::settings::{Change, Mode};
use crate::view::View;

/// Longer than all the waits of a handover together.
const HANDOVER_LIMIT: Duration = Duration::from_secs(15);
const ATTEMPTS: usize = 5;

fn unknown(why: impl std::fmt::Display) -> Error {
    Error::OutcomeUnknown(format!("the change may or may not take effect: {why}"))
}

/// Commits a command that a client asked for. [`Error::Unavailable`] means that it had no effect.
pub async fn command(node: &Node, command: Command) -> Result<()> {
    node.consensus.propose(Command::Probe, PATIENCE).await?;
    node.consensus.propose(command, PATIENCE).await.map_err(|error| match error {
        Error::Unavailable(why) => unknown(why),
        refusal => refusal,
    })
}

/// Returns the epoch that the change has opened, if it took one.
pub async fn change(node: &Node, group: GroupId, change: &Change) -> Result<Option<u64>> {
    with_retries(async || {
        // This node's roster may be old, and the change would then seem to have been made already.
        node.consensus.propose(Command::Probe, PATIENCE).await?;
        let view = open_view(node, group).await?;
        match change {
            _ if !view.settings.needs_epoch(change) => {
                command(node, Command::Set(group, change.clone())).await.map(|()| None)
            }
            Change::Mode(mode) if view.has_master() => {
                hand_over(node, group, Handover::ToMode(*mode)).await.map(Some)
            }
            _ if view.settings.with(change).as_ref() == Ok(&view.settings) => Ok(Some(view.epoch)),
            _ => seal(node, group, &view, change).await.map(Some),
        }
    })
    .await
}

/// Makes `heir` the group's master, if it has one, and returns the epoch from which that holds.
pub async fn promote(node: &Node, group: GroupId, heir: NodeId) -> Result<Option<u64>> {
    with_retries(async || match node.view(group).is_none_or(|view| view.has_master()) {
        true => hand_over(node, group, Handover::ToNode(heir)).await.map(Some),
        false => Ok(None),
    })
    .await
}

/// A conflict means that the view changed meanwhile.
async fn with_retries<F: Future<Output = Result<Option<u64>>>>(
    attempt: impl Fn() -> F,
) -> Result<Option<u64>> {
    for _ in 1..ATTEMPTS {
        match attempt().await {
            Err(Error::Conflict(_)) => sleep(HEARTBEAT).await,
            outcome => return outcome,
        }
    }
    attempt().await
}

async fn open_view(node: &Node, group: GroupId) -> Result<Arc<View>> {
    let view = || {
        node.view(group).map_or(Some(Err(Error::dropped_group())), |view| (!view.sealed).then_some(Ok(view)))
    };
    let sealed = |_| {
        Error::Unavailable("the database is between two masters or modes, and too few nodes answer".into())
    };
    timeout(PATIENCE, node.changed().until(view)).await.map_err(sealed)?
}

async fn hand_over(node: &Node, group: GroupId, handover: Handover) -> Result<u64> {
    match (node.seat(group).role(Need::Read).await?, node.view(group)) {
        (Role::Replica(_), Some(view)) => {
            let mut channel = node.dialer.channel(view.master.node);
            channel.try_call(&Request::HandOver(group, handover), HANDOVER_LIMIT).await.map_err(unknown)?
        }
        _ => listener::hand_over_here(node, group, handover).await,
    }
}

/// Ends an epoch that has no master, once it looks as if the next could open.
async fn seal(node: &Node, group: GroupId, view: &View, change: &Change) -> Result<u64> {
    let check = async {
        loop {
            match check_can_seal(node, group, view, change) {
                Err(Error::Unavailable(_)) => sleep(HEARTBEAT / 2).await,
                outcome => return outcome,
            }
        }
    };
    timeout(PATIENCE / 2, check).await.unwrap_or_else(|_| check_can_seal(node, group, view, change))?;
    let sealing = Command::Seal { group, epoch: view.epoch, wanted: Some(change.clone()) };
    let is_ours = |now: Arc<View>| now.epoch > view.epoch || now.wanted.as_ref() == Some(change);
    match command(node, sealing).await {
        // A proposal that was repeated finds the view sealed by itself.
        Err(Error::Conflict(_)) if node.view(group).is_some_and(is_ours) => {}
        outcome => outcome?,
    }
    let next = || node.view(group).map_or(Some(None), |now| (now.epoch > view.epoch).then_some(Some(now)));
    let next = timeout(PATIENCE, node.changed().until(next))
        .await
        .map_err(|_| unknown("too few nodes have settled"))?;
    let next = next.ok_or_else(Error::dropped_group)?;
    if next.settings.with(change).as_ref() == Ok(&next.settings) {
        Ok(next.epoch)
    } else if next.epoch > view.epoch + 1 {
        Err(unknown("another change has followed it"))
    } else {
        Err(Error::Conflict("the database's view has changed meanwhile".into()))
    }
}

fn check_can_seal(node: &Node, group: GroupId, view: &View, change: &Change) -> Result<()> {
    let (roster, statuses) = (node.roster(), node.statuses());
    if node.view(group).is_none_or(|now| (now.epoch, now.sealed) != (view.epoch, false)) {
        return Err(Error::Conflict("the database's view has changed meanwhile".into()));
    } else if matches!(change, Change::Mode(_)) {
        PreparedTransaction::forbid_mode_switch(&node.store.group(group).snapshot())?;
    }
    let is_ready =
        |member: NodeId| statuses.get(&member).is_some_and(|status| is_ready_in(status, group, view));
    let successor = Successor::after(&roster, view, change).map_err(Error::Refused)?;
    let lacks = match () {
        () if view.settings.mode == Mode::LazyMultiMaster && !roster.full_members().all(is_ready) => {
            "every member"
        }
        () if !view.can_be_settled(&roster, is_ready) => "a write quorum",
        () if !successor.is_held_by(&roster, is_ready) => "enough nodes for the new setting",
        () if statuses.values().any(|status| status.is_blocked_in(group)) => return Err(Error::in_doubt()),
        () => return Ok(()),
    };
    let missing: Vec<_> =
        roster.full_members().filter(|member| !is_ready(*member)).map(|member| roster.name(member)).collect();
    Err(Error::Unavailable(format!("the change needs {lacks}; missing: {}", missing.join(", "))))
}

pub fn is_ready_in(status: &Status, group: GroupId, view: &View) -> bool {
    status.groups.get(&group).is_some_and(|group| group.ready_in == Some(view.epoch) && !group.is_stuck)
}
