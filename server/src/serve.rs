//! Runs a node as a process: on the real disk and network, until a signal stops it.
//!
//! The calling thread accepts clients and runs the cluster's tasks. Statements run on the workers.

use std::fmt::Display;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use quire_replication::Network;
use quire_storage::{Env, Error, Options, Result};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use crate::node::KEPT_LOG_BYTES;
use crate::workers::Background;
use crate::{Frontend, Node, Workers};

const ACCEPT_RETRY_AFTER: Duration = Duration::from_millis(100);

pub struct Config {
    pub data: PathBuf,
    /// Where clients connect.
    pub listen: SocketAddr,
    /// This node's name in the cluster.
    pub node: String,
    /// Where other nodes connect. Without it the node runs alone.
    pub peer_listen: Option<SocketAddr>,
    /// Any member's peer address.
    pub join: Option<SocketAddr>,
    /// Of the nodes that could take over as master, the highest does.
    pub priority: i32,
    pub witness: bool,
    /// Where every decided commit is copied to.
    pub archive: Option<PathBuf>,
    /// The way to its peers.
    pub network: Arc<dyn Network>,
}

impl Config {
    fn check(&self) -> Result<()> {
        let refuse = |why: String| Err(Error::Refused(why));
        match self.peer_listen {
            _ if self.node.is_empty() => refuse("a node's name cannot be empty".into()),
            _ if !self.listen.ip().is_loopback() => refuse(format!(
                "listening for clients on {} needs a password, and this version of Quire has none: use a loopback address",
                self.listen
            )),
            Some(peers) if !peers.ip().is_loopback() => refuse(format!(
                "listening for peers on {peers} needs a cluster secret, and this version of Quire has none: use a loopback address"
            )),
            Some(peers) if peers.port() == 0 => {
                refuse("--peer-listen needs a fixed port, at which other nodes can find this one".into())
            }
            None if self.join.is_some() || self.witness => {
                refuse("--join and --witness need --peer-listen".into())
            }
            _ if self.witness && self.archive.is_some() => {
                refuse("a witness has no commits to archive".into())
            }
            _ if self.archive.as_ref().is_some_and(|archive| archive.starts_with(&self.data)) => {
                refuse("the archive must be outside the data directory".into())
            }
            _ => Ok(()),
        }
    }
}

fn failed<E: Display>(action: impl Display) -> impl FnOnce(E) -> Error {
    move |why| Error::Refused(format!("could not {action}: {why}"))
}

/// Blocks until SIGTERM or SIGINT. An error says why the node would not start, or had to stop.
pub fn serve(config: Config) -> Result<()> {
    config.check()?;
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed("start"))?;
    runtime.block_on(run(config))
}

async fn run(config: Config) -> Result<()> {
    let clients = TcpListener::bind(config.listen)
        .await
        .map_err(failed(format!("listen for clients on {}", config.listen)))?;
    let address = clients.local_addr().map_err(failed("listen for clients"))?;
    let node = Arc::new(open(&config).await?);
    let archiver = node.archive_to(config.archive.as_ref().map(|path| Env::system(path).directory()))?;
    let mut terminate = signal(SignalKind::terminate()).map_err(failed("catch signals"))?;
    let mut interrupt = signal(SignalKind::interrupt()).map_err(failed("catch signals"))?;
    let workers = Workers::start(Frontend::new(node.engine().clone(), node.engine().env().clone()))
        .map_err(failed("start threads"))?;
    let upkeep = Background::start(node.clone()).map_err(failed("start threads"))?;
    tracing::info!("{} is ready for clients on {address}", config.node);

    let outcome = tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        why = node.expelled() => Err(why),
        () = accept(&clients, &workers) => Ok(()),
    };
    tracing::info!("shutting down");
    drop(clients);
    // Commits in flight need the cluster's tasks, which run on this thread.
    tokio::task::spawn_blocking(|| {
        upkeep.stop();
        workers.stop()
    })
    .await
    .map_err(failed("stop the workers"))?;
    node.close().await;
    if let Some(archiver) = archiver
        && let Err(why) = archiver.finish().await
    {
        tracing::error!("the archive lacks the last commits, which are kept for the next start: {why}");
    }
    outcome
}

async fn open(config: &Config) -> Result<Node> {
    let env = Env::system(&config.data);
    let Some(address) = config.peer_listen else {
        let node = Node::open_alone(env, Options::default(), &config.node)?;
        let belongs =
            format!("\"{}\" belongs to a cluster: start it with --peer-listen", config.data.display());
        return if node.is_read_only() { Err(Error::Refused(belongs)) } else { Ok(node) };
    };
    let Config { join, priority, witness, .. } = *config;
    let name = config.node.clone();
    let member = quire_replication::Config {
        name,
        address,
        join,
        priority,
        witness,
        kept_log_bytes: KEPT_LOG_BYTES,
        planted_bug: None,
    };
    Node::open_member(env, Options::default(), config.network.clone(), member).await
}

async fn accept(clients: &TcpListener, workers: &Workers) {
    loop {
        match clients.accept().await.and_then(|(stream, _)| stream.into_std()) {
            Ok(stream) => workers.assign(stream),
            Err(why) => {
                tracing::warn!("could not accept a client: {why}");
                tokio::time::sleep(ACCEPT_RETRY_AFTER).await;
            }
        }
    }
}
