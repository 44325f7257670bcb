//! Runs a node as a process: on the real disk and network, until a signal stops it.
//!
//! The calling thread accepts clients and runs the cluster's tasks. Statements run on the workers.
//!
//! A node that is told to stop drains its connections first and hands over its databases next, because a handover
//! would fail the transactions that the drain lets finish.

mod address;
mod config;

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use quire_replication::{Guarded, Secret};
use quire_storage::{Env, Error, Options, Result};
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};

pub use self::config::Config;
use crate::http::Site;
use crate::node::KEPT_LOG_BYTES;
use crate::workers::Background;
use crate::{Frontend, Node, Tls, Workers};

const ACCEPT_RETRY_AFTER: Duration = Duration::from_millis(100);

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

/// The signals that stop a node.
struct Orders([Signal; 2]);

impl Orders {
    fn catch() -> Result<Self> {
        let catch = |kind| signal(kind).map_err(failed("catch signals"));
        Ok(Self([catch(SignalKind::terminate())?, catch(SignalKind::interrupt())?]))
    }

    /// Runs `work`, unless a signal comes first.
    async fn unless_stopped<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => None,
            _ = interrupt.recv() => None,
            output = work => Some(output),
        }
    }
}

async fn run(config: Config) -> Result<()> {
    let mut orders = Orders::catch()?;
    let files = config.tls_cert.as_ref().zip(config.tls_key.as_ref());
    let tls = files.map(|(certificate, key)| Tls::load(certificate, key)).transpose()?;
    let clients = TcpListener::bind(config.listen)
        .await
        .map_err(failed(format!("listen for clients on {}", config.listen)))?;
    let address = clients.local_addr().map_err(failed("listen for clients"))?;
    let serve_site = |at| Site::start(at).map_err(failed(format!("listen for HTTP on {at}")));
    let site = config.http.map(serve_site).transpose()?;
    let Some(node) = orders.unless_stopped(open(&config)).await else { return Ok(()) };
    let node = Arc::new(node?);
    let archiver = node.archive_to(config.archive.as_ref().map(|path| Env::system(path).directory()))?;
    let Some(()) = orders.unless_stopped(secure(&node, &config)).await.transpose()? else { return Ok(()) };
    let frontend = Frontend::new(node.engine().clone(), node.engine().env().clone()).with_tls(tls);
    let workers = Workers::start(frontend.clone()).map_err(failed("start threads"))?;
    let upkeep = Background::start(node.clone()).map_err(failed("start threads"))?;
    site.iter().for_each(|site| site.show(node.clone(), frontend.clone()));
    tracing::info!("{} is ready for clients on {address}", config.node);

    let service = async {
        tokio::select! {
            why = node.expelled() => why,
            never = accept(&clients, &workers) => never,
        }
    };
    let expulsion = orders.unless_stopped(service).await;
    tracing::info!("shutting down");
    node.announce_departure();
    drop(clients);
    orders.unless_stopped(tokio::time::timeout(config.drain_limit, frontend.drain())).await;
    // Commits in flight need the cluster's tasks, which run on this thread.
    tokio::task::spawn_blocking(|| {
        upkeep.stop();
        workers.stop()
    })
    .await
    .map_err(failed("stop the workers"))?;
    if expulsion.is_none() {
        orders.unless_stopped(node.depart()).await;
    }
    node.close().await;
    if let Some(archiver) = archiver
        && let Err(why) = archiver.finish().await
    {
        tracing::error!("the archive lacks the last commits, which are kept for the next start: {why}");
    }
    expulsion.map_or(Ok(()), Err)
}

/// Sets the rules for who may connect, or refuses to go on without a password.
async fn secure(node: &Node, config: &Config) -> Result<()> {
    config.max_connections.into_iter().for_each(|most| node.engine().limit_connections(most));
    if config.password().is_none() && !config.is_exposed() {
        return Ok(());
    }
    let has_password =
        node.engine().secure_superuser(config.password()).await.map_err(failed("set the password"))?;
    if has_password { Ok(()) } else { Err(config.lacks_password()) }
}

async fn open(config: &Config) -> Result<Node> {
    let env = Env::system(&config.data);
    let Some(listen) = config.peer_listen else {
        let node = Node::open_alone(env, Options::default(), &config.node)?;
        let belongs =
            format!("\"{}\" belongs to a cluster: start it with --peer-listen", config.data.display());
        return if node.is_read_only() { Err(Error::Refused(belongs)) } else { Ok(node) };
    };
    let Config { join, priority, witness, .. } = *config;
    let member = quire_replication::Config {
        name: config.node.clone(),
        address: address::advertised(listen, join).map_err(failed("find this host's address"))?,
        join,
        priority,
        witness,
        kept_log_bytes: KEPT_LOG_BYTES,
        planted_bug: None,
    };
    let secret = config.cluster_secret.as_deref().map(Secret::new);
    let network = Guarded { outward: config.network.clone(), listen_at: listen.ip(), secret };
    Node::open_member(env, Options::default(), Arc::new(network), member).await
}

async fn accept<Never>(clients: &TcpListener, workers: &Workers) -> Never {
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
