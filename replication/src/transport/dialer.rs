//! The calling side of a connection.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quire_storage::{Error, NodeId, Result};
use serde::de::DeserializeOwned;

use super::{Hello, Network, Versions, Wire};
use crate::message::Request;

const CONNECT_LIMIT: Duration = Duration::from_secs(2);

pub struct Dialer {
    network: Arc<dyn Network>,
    address: SocketAddr,
    /// The cluster and this node, once it has joined.
    identity: Option<(u64, NodeId)>,
    addresses: Mutex<BTreeMap<NodeId, SocketAddr>>,
}

impl Dialer {
    pub fn new(network: Arc<dyn Network>, address: SocketAddr, identity: Option<(u64, NodeId)>) -> Arc<Self> {
        Arc::new(Self { network, address, identity, addresses: Mutex::default() })
    }

    /// Notes where a node is on record as being, unless it has been heard from.
    pub fn suggest(&self, node: NodeId, address: SocketAddr) {
        self.addresses.lock().entry(node).or_insert(address);
    }

    /// Notes where a node itself says that it is.
    pub fn learn(&self, node: NodeId, address: SocketAddr) {
        self.addresses.lock().insert(node, address);
    }

    /// Fails with [`Error::Refused`] if the other side turns us away.
    pub async fn connect(&self, node: NodeId) -> Result<Wire> {
        let address = self.addresses.lock().get(&node).copied();
        let address =
            address.ok_or_else(|| Error::Unavailable(format!("node {node} has no known address")))?;
        let unreachable =
            |why: &dyn std::fmt::Display| Error::Unavailable(format!("could not reach {address}: {why}"));
        let socket = tokio::time::timeout(CONNECT_LIMIT, self.network.connect(self.address, address)).await;
        let socket = socket.map_err(|why| unreachable(&why))?;
        let mut wire =
            Wire::new(socket.map_err(|why| why.downcast().unwrap_or_else(|why| unreachable(&why)))?);
        let parties = self.identity.map(|(cluster, me)| (cluster, me, node));
        let hello = Hello { versions: Versions::OWN, address: self.address, parties };
        let version = wire.ask(&hello, CONNECT_LIMIT).await??;
        Versions::only(version)
            .agree(Versions::OWN)
            .map_err(|why| Error::Refused(format!("{address} {why}")))?;
        wire.reader.trust();
        Ok(wire)
    }

    pub fn channel(self: &Arc<Self>, node: NodeId) -> Channel {
        Channel { dialer: self.clone(), node, wire: None }
    }
}

/// Requests to one node, one at a time, over a connection that is made again when it breaks.
pub struct Channel {
    dialer: Arc<Dialer>,
    node: NodeId,
    wire: Option<Wire>,
}

impl Channel {
    /// The outer error is the connection's, after which the request may or may not have been served.
    pub async fn try_call<T: DeserializeOwned>(
        &mut self,
        request: &Request,
        limit: Duration,
    ) -> Result<Result<T>> {
        let call = async {
            // Taken, so that a call which is abandoned leaves no answer for the next to misread.
            let mut wire = match self.wire.take() {
                Some(wire) => wire,
                None => self.dialer.connect(self.node).await?,
            };
            let answer = wire.ask(request, limit).await?;
            self.wire = Some(wire);
            Ok(answer)
        };
        let answer = tokio::time::timeout(limit, call).await;
        answer.map_err(|_| Error::Unavailable(format!("node {} does not answer", self.node)))?
    }

    pub async fn call<T: DeserializeOwned>(&mut self, request: &Request, limit: Duration) -> Result<T> {
        self.try_call(request, limit).await?
    }
}
