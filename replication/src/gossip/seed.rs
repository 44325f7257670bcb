//! Gives this node a state to merge into: what earlier epochs left, or a copy of a peer's.
//!
//! A copy replaces everything, so it is taken only if it includes every change set that this node has.

use std::time::Duration;

use quire_storage::{Error, NodeId, Positions, Result};
use tokio::time::{sleep, timeout};

use super::Gossip;
use crate::detector::HEARTBEAT;
use crate::history::{Piece, Pull};
use crate::node::Node;
use crate::replica::Alignment;
use crate::seat::{PATIENCE, Seat};
use crate::view::View;
use crate::{listener, repair};

const REPAIR_AFTER: Duration = Duration::from_secs(2);

/// Returns once this node shows all that earlier epochs left, and nothing else of theirs.
pub async fn reach_base(node: &Node, seat: &Seat, view: &View, alignment: Alignment) -> Result<()> {
    let (group, mut needs_reload) = (&seat.group, alignment == Alignment::NeedsReload);
    for attempt in 0.. {
        if !needs_reload {
            group.decide(view.base.latest());
            group.flush().await?;
            if group.applied_positions().covers(&view.base) {
                break;
            }
        }
        seat.vacate("this node lacks commits from before the database's mode changed, and is fetching them");
        let sources: Vec<_> =
            node.roster().full_members().filter(|peer| *peer != node.id() && node.is_up(*peer)).collect();
        let before = group.logged();
        if let Some(source) = sources.get(attempt % sources.len().max(1)) {
            match pull(node, seat, view, *source, (!needs_reload).then(|| before.clone())).await {
                Ok(has_reloaded) => needs_reload &= !has_reloaded,
                Err(why) => tracing::debug!("could not catch up from {source}: {why}"),
            }
        }
        if group.logged() == before {
            sleep(HEARTBEAT / 2).await;
        }
    }
    Ok(())
}

/// Returns whether the group was reloaded.
async fn pull(
    node: &Node,
    seat: &Seat,
    view: &View,
    source: NodeId,
    after: Option<Positions>,
) -> Result<bool> {
    let (group, mut pull) = (&seat.group, Pull::start(node, seat, source, view.epoch, after).await?);
    while let Some(piece) = pull.next().await? {
        match piece {
            Piece::Changes(changes) => {
                for change in changes.into_iter().filter(|change| change.stream.epoch < view.epoch) {
                    group.receive(change).await?;
                }
                group.decide(group.logged().latest());
            }
            Piece::Reload(rebase) => {
                if !rebase.positions.covers(&view.clamp(&group.logged()))
                    || rebase.positions.latest().epoch > view.epoch
                {
                    node.store.discard_run(rebase.writes.run());
                    return Err(Error::Unavailable(
                        "the peer's copy lacks commits that this node has".into(),
                    ));
                }
                group.rebase(rebase).await?;
                seat.note_reload();
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// Whether a peer has, or soon gets, all that this node has by now.
pub async fn holds_all(node: &Node, seat: &Seat, peer: NodeId) -> bool {
    let own = [(seat.group.id(), seat.group.logged())].into();
    timeout(PATIENCE, listener::await_applied(node, peer, own)).await.unwrap_or(false)
}

/// Returns a peer that can replace this node's copy, once that is known to be damaged.
pub async fn await_damage(gossip: &Gossip) -> NodeId {
    repair::damage(&gossip.seat).await;
    loop {
        sleep(REPAIR_AFTER).await;
        for peer in gossip.peers() {
            if holds_all(&gossip.node, &gossip.seat, peer).await {
                return peer;
            }
        }
    }
}

/// Replaces this node's copy. It commits nothing meanwhile.
pub async fn reload(node: &Node, seat: &Seat, view: &View, source: NodeId) -> Result<()> {
    pull(node, seat, view, source, None).await.map(drop)
}
