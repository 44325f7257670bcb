//! What a node is told at its start, and the combinations that it refuses.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use quire_replication::Network;
use quire_storage::{Error, Result};

/// It holds secrets, and so has no `Debug`.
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
    /// Where the status page, the checks and the metrics are served.
    pub http: Option<SocketAddr>,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    /// For the role `postgres`, if that has none yet.
    pub password: Option<String>,
    pub cluster_secret: Option<Vec<u8>>,
    pub max_connections: Option<usize>,
    /// How long open transactions may go on once the node has been told to stop.
    pub drain_limit: Duration,
    /// What it dials its peers through.
    pub network: Arc<dyn Network>,
}

fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

impl Config {
    /// Whether clients can come from other hosts.
    pub(super) fn is_exposed(&self) -> bool {
        !is_loopback(self.listen)
    }

    pub(super) fn password(&self) -> Option<&str> {
        self.password.as_deref().filter(|password| !password.is_empty())
    }

    pub(super) fn lacks_password(&self) -> Error {
        Error::Refused(format!(
            "listening for clients on {} needs a password for the role postgres: set QUIRE_PASSWORD",
            self.listen
        ))
    }

    pub(super) fn check(&self) -> Result<()> {
        let refuse = |why: String| Err(Error::Refused(why));
        match self.peer_listen {
            _ if self.node.is_empty() => refuse("a node's name cannot be empty".into()),
            _ if self.is_exposed()
                && self.password().is_none()
                && self.join.is_none()
                && !self.data.exists() =>
            {
                Err(self.lacks_password())
            }
            _ if self.tls_cert.is_some() != self.tls_key.is_some() => {
                refuse("--tls-cert and --tls-key go together".into())
            }
            Some(peers) if !is_loopback(peers) && self.cluster_secret.is_none() => refuse(format!(
                "listening for peers on {peers} needs a cluster secret: give every member the same --cluster-secret-file"
            )),
            Some(peers) if peers.port() == 0 => {
                refuse("--peer-listen needs a fixed port, at which other nodes can find this one".into())
            }
            Some(peers) if self.join.is_some_and(|seed| seed.is_ipv4() != peers.is_ipv4()) => {
                refuse("--join and --peer-listen must both be IPv4 or both IPv6".into())
            }
            Some(peers) if is_loopback(peers) && self.join.is_some_and(|seed| !is_loopback(seed)) => {
                refuse(format!(
                    "no other host can reach {peers}: give --peer-listen an address on the network of --join"
                ))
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
