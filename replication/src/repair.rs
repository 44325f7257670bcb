//! A damaged node repairs itself from its peers.
//!
//! If a page or a run of one group is damaged, the node stops being its master and reloads it. If
//! the damage keeps the node from starting, it sets its files aside and joins as a new member: it
//! can no longer vouch for what it flushed or how it voted, so it must not keep its old identity.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use quire_storage::{Env, Error, Options, Result, Store};
use tokio::time::sleep;

use crate::identity::{self, Saved};
use crate::master::{Master, hand_over};
use crate::message::Handover;
use crate::node::Node;
use crate::seat::Seat;
use crate::transport::Network;
use crate::{Config, consensus};

const LOOK_EVERY: Duration = Duration::from_millis(500);
const READMISSION_LIMIT: Duration = Duration::from_secs(10);

/// Returns once this node's copy of the seat's group is known to be damaged.
pub async fn damage(seat: &Seat) {
    while !seat.is_damaged() {
        sleep(LOOK_EVERY).await;
    }
}

/// Hands a damaged group to a replica, so that this node can reload it. Never returns.
pub async fn abdicate_if_damaged(master: &Arc<Master>, node: &Node, seat: &Seat) {
    damage(seat).await;
    loop {
        let roster = node.roster();
        for heir in roster
            .voters
            .iter()
            .filter(|heir| **heir != node.id() && roster.stores_tables(**heir) && node.is_up(**heir))
        {
            if let Err(why) = hand_over(master, Handover::ToNode(*heir)).await {
                tracing::warn!("could not hand a damaged database to {}: {why}", roster.name(*heir));
            }
        }
        sleep(LOOK_EVERY * 10).await;
    }
}

/// Opens a member's store. If its files are damaged and the cluster can do without them, they are
/// kept under other names, and the store is a new one.
pub async fn open_store(
    env: &Env,
    options: Options,
    network: &Arc<dyn Network>,
    config: &Config,
) -> Result<Store> {
    let options = Options { keep_log: true, ..options };
    let opened = Store::open(env.clone(), options.clone())
        .and_then(|store| identity::check_files(&store).map(|()| store));
    let Err(Error::Damaged(damage)) = opened else { return opened };

    let (saved, roster) = (Saved::read(env), consensus::saved_roster(env).unwrap_or_default());
    let is_ours =
        saved.as_ref().map_or(true, |saved| saved.as_ref().is_some_and(|saved| saved.describes(config)));
    let peers = roster.members.values().map(|member| member.address).chain(config.join);
    let seeds: Vec<SocketAddr> = peers.filter(|peer| *peer != config.address).collect();
    if !is_ours || seeds.is_empty() {
        return Err(Error::Damaged(damage));
    }
    tracing::error!("{damage}: asking the cluster for a new copy");
    let token = env.random.next_u64();
    let place = identity::join(network, config, token, &seeds, READMISSION_LIMIT).await;
    let place = place.map_err(|why| Error::Damaged(format!("{damage}; and it cannot be repaired: {why}")))?;
    let prefix = env.directory().set_all_aside(token)?;
    tracing::warn!(
        "the damaged files are kept as \"{}*\", and may be deleted",
        env.directory().path(&prefix)
    );
    let store = Store::open(env.clone(), options)?;
    Saved::new(config, token, Some(place)).write(env)?;
    Ok(store)
}
