//! One task for each group, which makes this node do what the group's view says.
//!
//! For each epoch in turn: stop committing in earlier ones, rewind whatever the view has made void,
//! and then lead or follow until it is sealed; then report. A role that has no master outlasts the seal, since
//! it has yet to settle its epoch, and makes the report itself. Since one task does all this in order,
//! a node that has reported on an epoch can no longer be answering that epoch's master.

use std::sync::Arc;
use std::time::Duration;

use quire_storage::{GroupId, Positions, Result};
use tokio::time::sleep;

use crate::election::Report;
use crate::master::Master;
use crate::node::Node;
use crate::quorum::{Journal, Peer};
use crate::replica::{self, Alignment};
use crate::roster::Command;
use crate::seat::{PATIENCE, Role, Seat};
use crate::settings::Mode;
use crate::view::View;
use crate::{Bug, gossip, lost};

const RETRY_AFTER: Duration = Duration::from_millis(200);

/// Runs for as long as the group has a view.
pub async fn keep(node: Arc<Node>, group: GroupId) {
    let seat = node.seat(group);
    let _vacate = Vacate(&seat);
    tokio::select! {
        biased;
        () = follow_views(&node, &seat) => {}
        () = lost::list_at_master(&node, &seat) => {}
    }
}

/// A role holds the node, which holds the seat, so the seat is emptied however the task ends.
struct Vacate<'a>(&'a Seat);

impl Drop for Vacate<'_> {
    fn drop(&mut self) {
        self.0.vacate("the database has been dropped");
    }
}

async fn follow_views(node: &Arc<Node>, seat: &Arc<Seat>) {
    let (group, mut reign) = (seat.group.id(), None);
    while let Some(view) = node.view(group) {
        if reign.replace(view.reign) != Some(view.reign) {
            seat.group.grantor().revoke_all();
        }
        seat.group.fence(view.epoch + u64::from(view.sealed));
        seat.group.end_preview_at(view.base.latest());
        // Not interrupted by a newer view: half a rewind would leave the next one guessing.
        let alignment = replica::align(node, seat, &view).await;
        let is_over = || match node.view(group) {
            now if !view.has_master() && !node.config.witness => {
                now.is_none_or(|now| now.epoch != view.epoch)
            }
            Some(now)
                if now.epoch == view.epoch && now.sealed && !view.sealed && node.has_bug(Bug::SkipSeal) =>
            {
                seat.set_report(view.epoch, Ok(report(node, seat, &view, Alignment::Aligned)));
                false
            }
            now => now.is_none_or(|now| (now.epoch, now.sealed) != (view.epoch, view.sealed)),
        };
        tokio::select! {
            biased;
            () = node.changed().until(|| is_over().then_some(())) => {}
            () = serve(node, seat, &view, alignment) => sleep(RETRY_AFTER).await,
        }
        seat.vacate("the database has no master, and too few of the nodes that could replace it answer");
    }
}

fn report(node: &Node, seat: &Seat, view: &View, alignment: Alignment) -> Report {
    let positions = if node.config.witness { Positions::default() } else { view.clamp(&seat.group.logged()) };
    Report {
        from: node.incarnation,
        positions,
        can_lead: !node.config.witness && alignment == Alignment::Aligned,
        has_prepared: false,
    }
}

/// Plays this node's part in `view`. Returns only if that has failed and should be tried again.
async fn serve(node: &Arc<Node>, seat: &Arc<Seat>, view: &Arc<View>, alignment: Result<Alignment>) {
    let alignment = alignment.and_then(|alignment| node.store.stopped().map_or(Ok(alignment), Err));
    if let Err(why) = Journal::discard_before(&seat.group, view.epoch).await {
        tracing::debug!("the votes of an earlier epoch stay for now: {why}");
    }
    if !view.has_master() && !node.config.witness {
        let outcome = async { serve_without_master(node, seat, view, alignment?).await };
        return outcome.await.unwrap_or_else(|why| seat.vacate(&why.to_string()));
    }
    if view.sealed {
        seat.set_report(view.epoch, alignment.clone().map(|alignment| report(node, seat, view, alignment)));
    }
    match alignment {
        Ok(_) if view.sealed => return std::future::pending().await,
        Ok(_) if !view.has_master() => {
            seat.fill(Role::Bystander(view.epoch), None);
            return std::future::pending().await;
        }
        Ok(alignment) if view.master.node != node.id() => {
            return replica::follow(node, seat, view, alignment).await;
        }
        Ok(_) if view.master == node.incarnation && seat.group.may_append(view.epoch) => {
            Master::lead(node, seat, view).await
        }
        Ok(_) => {}
        Err(why) => seat.vacate(&why.to_string()),
    }
    // The master has restarted, failed, or stopped for a handover that did not happen.
    if view.master.node == node.id() && !view.sealed {
        let _ = node
            .consensus
            .propose(Command::Seal { group: seat.group.id(), epoch: view.epoch, wanted: None }, PATIENCE)
            .await;
    }
}

async fn serve_without_master(
    node: &Arc<Node>,
    seat: &Arc<Seat>,
    view: &Arc<View>,
    alignment: Alignment,
) -> Result<()> {
    match view.settings.mode {
        Mode::EagerQuorum => Peer::serve(node, seat, view, alignment).await,
        _ => gossip::serve(node, seat, view, alignment).await,
    }
}
