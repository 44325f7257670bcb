//! Who a data directory is in its cluster, and how it first becomes someone.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use quire_storage::env::Directory;
use quire_storage::{Env, Envelope, Error, GroupId, NodeId, Result, Store};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use crate::message::Request;
use crate::transport::{Dialer, Network};
use crate::{Config, Settings, consensus};

const FILE_NAME: &str = "member";
const ENVELOPE: Envelope = Envelope { magic: *b"QuireMem", version: 1 };
/// Nodes are often started together, so the one to join may not be up yet.
const JOIN_LIMIT: Duration = Duration::from_secs(30);
const JOIN_ATTEMPT_LIMIT: Duration = Duration::from_secs(6);
const SEED_LIMIT: Duration = Duration::from_millis(200);
const JOIN_RETRY_AFTER: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize)]
pub struct Saved {
    name: String,
    witness: bool,
    /// Saved before the first request to join, so that a repeat after a crash is known for one.
    token: u64,
    place: Option<(u64, NodeId)>,
}

impl Saved {
    pub fn new(config: &Config, token: u64, place: Option<(u64, NodeId)>) -> Self {
        Self { name: config.name.clone(), witness: config.witness, token, place }
    }

    pub fn describes(&self, config: &Config) -> bool {
        self.name == config.name && self.witness == config.witness
    }

    pub fn read(env: &Env) -> Result<Option<Self>> {
        let directory = env.directory();
        let saved = directory
            .read(FILE_NAME)?
            .map(|sealed| ENVELOPE.open(&sealed, &directory.path(FILE_NAME)))
            .transpose()?;
        if saved.is_none() && directory.read(consensus::FILE_NAME)?.is_some() {
            return Err(Error::Damaged(format!("\"{}\" is missing", directory.path(FILE_NAME))));
        }
        Ok(saved)
    }

    pub fn write(&self, env: &Env) -> Result<()> {
        env.directory().replace(FILE_NAME, &ENVELOPE.seal(self)).map(drop)
    }
}

/// If a directory is a member of a cluster: its name, and each group's settings as it last heard them.
pub fn membership(env: &Env) -> Result<Option<(String, BTreeMap<GroupId, Settings>)>> {
    let Some(saved) = Saved::read(env)?.filter(|saved| saved.place.is_some()) else { return Ok(None) };
    let views = consensus::saved_roster(env)?.views;
    Ok(Some((saved.name, views.into_iter().map(|(group, view)| (group, view.settings.clone())).collect())))
}

/// If a directory is a member of a cluster: which, and as which node.
pub fn saved_place(env: &Env) -> Result<Option<(u64, NodeId)>> {
    Ok(Saved::read(env)?.and_then(|saved| saved.place))
}

#[derive(Clone, Copy)]
pub struct Identity {
    pub cluster: u64,
    pub node: NodeId,
    pub token: u64,
}

impl Identity {
    /// Reads the directory's identity; or joins a cluster, or founds one, and saves it.
    pub async fn establish(store: &Store, network: &Arc<dyn Network>, config: &Config) -> Result<Self> {
        let (env, path) = (store.env(), store.env().directory().path(""));
        let saved = Saved::read(env)?.filter(|saved| saved.place.is_some() || saved.describes(config));
        let mut saved = saved.unwrap_or_else(|| Saved::new(config, env.random.next_u64(), None));
        if !saved.describes(config) {
            let kind = if saved.witness { "witness" } else { "node" };
            let flags = if saved.witness { " --witness" } else { "" };
            let name = &saved.name;
            return Err(Error::Refused(format!(
                "\"{path}\" belongs to the {kind} \"{name}\": start it with --node {name}{flags}"
            )));
        }
        let (cluster, node) = match (saved.place, config.join.filter(|seed| *seed != config.address)) {
            (Some((cluster, node)), seed) => {
                if let Some(seed) = seed {
                    refuse_strangers(env, network, config, (cluster, node), seed).await?;
                }

                return Ok(Self { cluster, node, token: saved.token });
            }
            (None, None) if config.witness => {
                return Err(Error::Refused("a witness cannot found a cluster: give it --join".into()));
            }
            (None, None) if env.directory().list()?.iter().any(|name| Directory::is_set_aside(name)) => {
                return Err(Error::Refused(format!(
                    "the repair of \"{path}\" was interrupted: give it --join"
                )));
            }
            (None, None) => (env.random.next_u64(), NodeId::FOUNDER),
            (None, Some(_)) if store.logged().iter().next().is_some() => {
                return Err(Error::Refused(format!(
                    "\"{path}\" already holds data, which joining would discard: use an empty directory, or leave out --join to found a cluster with this one"
                )));
            }
            (None, Some(seed)) => {
                saved.write(env)?;
                join(network, config, saved.token, &[seed], JOIN_LIMIT).await?
            }
        };
        saved.place = Some((cluster, node));
        saved.write(env)?;
        Ok(Self { cluster, node, token: saved.token })
    }
}

/// Checks that a member's own files are sound. One that has forgotten its votes could break Raft's promises.
pub fn check_files(store: &Store) -> Result<()> {
    let (env, directory) = (store.env(), store.env().directory());
    let has_replicated = store.logged().iter().any(|(stream, _)| stream.epoch > 0);
    if Saved::read(env)?.is_some() && has_replicated && directory.read(consensus::FILE_NAME)?.is_none() {
        return Err(Error::Damaged(format!("\"{}\" is missing", directory.path(consensus::FILE_NAME))));
    }
    consensus::saved_roster(env).map(drop)
}

/// Asks each of `seeds` in turn for admission, and returns the cluster's id and this node's.
pub async fn join(
    network: &Arc<dyn Network>,
    config: &Config,
    token: u64,
    seeds: &[SocketAddr],
    limit: Duration,
) -> Result<(u64, NodeId)> {
    let (dialer, anyone) = (Dialer::new(network.clone(), config.address, None), NodeId::default());
    let (deadline, mut seeds) = (Instant::now() + limit, seeds.iter().cycle());
    loop {
        let seed = *seeds.next().expect("there is a seed");
        dialer.learn(anyone, seed);
        match dialer.channel(anyone).call(&Request::Join(config.member(token)), JOIN_ATTEMPT_LIMIT).await {
            Err(Error::Unavailable(why)) if Instant::now() < deadline => {
                tracing::debug!("not joined yet: {why}")
            }
            outcome => {
                return outcome
                    .map_err(|why| Error::Refused(format!("could not join the cluster at {seed}: {why}")));
            }
        }
        sleep(JOIN_RETRY_AFTER).await;
    }
}

/// A member needs no seed, and its seed may be down. But a member that is pointed at another cluster
/// is a mistake, which would otherwise go unnoticed.
async fn refuse_strangers(
    env: &Env,
    network: &Arc<dyn Network>,
    config: &Config,
    place: (u64, NodeId),
    seed: SocketAddr,
) -> Result<()> {
    let (dialer, anyone) = (Dialer::new(network.clone(), config.address, Some(place)), NodeId::default());
    dialer.learn(anyone, seed);
    let Ok(Err(Error::Refused(why))) = timeout(SEED_LIMIT, dialer.connect(anyone)).await else {
        return Ok(());
    };
    // A seed that was wiped has founded a cluster of its own, which must not stop the others from restarting.
    let is_known = consensus::saved_roster(env)?.members.values().any(|member| member.address == seed);
    if is_known {
        Ok(())
    } else {
        Err(Error::Refused(format!("could not join the cluster at {seed}: {why}")))
    }
}
