//! Assembles a node: a store, the engine over it, and perhaps a cluster between the two.

mod alone;
mod host;
mod report;
mod settings;
mod views;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use alone::Alone;
pub use alone::settings_key;
use host::{Company, NodeHost};
use quire_engine::{Engine, TableMerger, Upkeep};
use quire_replication::{Cluster, Narrator, Network, RowChange};
use quire_storage::backup::{Archiver, Lineage};
use quire_storage::env::Directory;
use quire_storage::{Env, Error, GroupId, Options, Result, Snapshot, Store, Write};
pub use report::{Check, Database, RELEASE, Report};

use crate::fiber;

/// The most log that a member keeps for others that are down.
pub const KEPT_LOG_BYTES: u64 = 1 << 30;

pub struct Node {
    name: String,
    is_stopping: AtomicBool,
    store: Store,
    engine: Engine,
    host: Arc<NodeHost>,
}

impl Node {
    /// Opens a directory with no network. One that belongs to a cluster is read-only, since a write
    /// that the other members never hear of would set it apart from them.
    pub fn open_directory(path: &Path) -> Result<Self> {
        Self::open_alone(Env::system(path), Options::default(), "local")
    }

    pub fn open_alone(env: Env, options: Options, name: &str) -> Result<Self> {
        let store = Store::open(env, Options { keep_log: true, ..options })?;
        let alone = Alone::new(store.clone(), name)?;
        if !alone.is_read_only() {
            store.keep_no_log();
        }
        Ok(Self::assemble(alone.name.clone(), store, Company::Alone(alone)))
    }

    /// Founds, joins or rejoins a cluster, whose tasks then run on the current runtime.
    pub async fn open_member(
        env: Env,
        options: Options,
        network: Arc<dyn Network>,
        config: quire_replication::Config,
    ) -> Result<Self> {
        let store = quire_replication::open_store(&env, options, &network, &config).await?;
        let (name, local) = (config.name.clone(), Engine::embedded(store.clone()));
        let groups = || {
            let groups = local
                .groups()
                .map_err(|why| Error::Damaged(why.to_string()))?
                .into_iter()
                .chain([GroupId::SYSTEM]);
            groups.map(|group| Ok((group, alone::stored_settings(&store, group)?))).collect()
        };
        let cluster = Cluster::start(
            store.clone(),
            network,
            Arc::new(EngineNarrator(local.clone())),
            Arc::new(TableMerger::default()),
            config,
            groups,
        )
        .await?;
        Ok(Self::assemble(name, store, Company::Cluster(cluster)))
    }

    fn assemble(name: String, store: Store, company: Company) -> Self {
        let host = Arc::new(NodeHost::new(store.clone(), company));
        let engine = Engine::new(store.clone(), host.clone());
        Self { name, is_stopping: AtomicBool::new(false), engine, store, host }
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// Copies every commit that is decided here into `directory`. Given none, lets go of the log that
    /// an earlier run kept for its archive.
    pub fn archive_to(&self, directory: Option<Directory>) -> Result<Option<Archiver>> {
        let Some(directory) = directory else {
            if Archiver::abandon(&self.store)? {
                tracing::warn!(
                    "this node had an archive and is started without --archive, so that archive ends here"
                );
            }
            return Ok(None);
        };
        let lineage = Lineage::of(&self.store, self.host.cluster().map(Cluster::id))?;
        Archiver::start(&self.store, directory, lineage).map(Some)
    }

    /// The engine's background work, which never ends. The future must stay on one thread, and may be
    /// dropped at any time.
    pub fn upkeep(&self) -> impl Future<Output = ()> + use<> {
        let (engine, is_read_only) = (self.engine.clone(), self.is_read_only());
        async move {
            if is_read_only {
                return std::future::pending().await;
            }
            let mut upkeep = Upkeep::new(engine.clone());
            loop {
                let round = fiber::run(move |waiter| {
                    upkeep.round(waiter);
                    upkeep
                });
                upkeep = round.await.unwrap_or_else(|failure| {
                    tracing::error!(%failure, "background work failed");
                    Upkeep::new(engine.clone())
                });
                engine.env().clock.sleep(Upkeep::INTERVAL).await;
            }
        }
    }

    pub fn is_read_only(&self) -> bool {
        matches!(&self.host.company, Company::Alone(alone) if alone.is_read_only())
    }

    /// Returns when this node can no longer be a member of its cluster, with the reason.
    pub async fn expelled(&self) -> Error {
        match &self.host.company {
            Company::Cluster(cluster) => cluster.stopped().await,
            Company::Alone(_) => std::future::pending().await,
        }
    }

    /// What has gone wrong that only a restart can mend.
    pub fn failure(&self) -> Option<String> {
        self.store.stopped().filter(|why| *why != Error::Closed).map(|why| why.to_string())
    }

    /// Fails the checks for readiness from now on, and warns the other members.
    pub fn announce_departure(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        self.host.cluster().into_iter().for_each(Cluster::announce_departure);
    }

    /// Leaves the cluster's work to the other members. The node must then be closed.
    pub async fn depart(&self) {
        if let Some(cluster) = self.host.cluster() {
            cluster.depart().await;
        }
    }

    /// Takes a last checkpoint, so that the next start is quick. Nothing is lost if that fails.
    pub async fn close(&self) {
        if let Err(why) = self.store.close().await {
            tracing::warn!("could not take a last checkpoint: {why}");
        }
    }
}

struct EngineNarrator(Engine);

impl Narrator for EngineNarrator {
    fn narrate(&self, state: &Snapshot, write: Write<'_>) -> Option<RowChange> {
        let (table_id, table, before, after) = self.0.describe_write(state, write)?;
        Some(RowChange { table_id, table, before, after })
    }
}
