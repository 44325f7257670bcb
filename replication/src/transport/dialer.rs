//! The calling side of a connection.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quire_storage::{Error, NodeId, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Network, Wire};
use crate::message::Request;

pub const PROTOCOL_VERSION: u32 = 1;
const CONNECT_LIMIT: Duration = Duration::from_secs(2);

/// The first message. Its layout is the same in every version.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Hello {
    pub protocol: u32,
    pub address: SocketAddr,
    /// The cluster, the caller and the node that it means to reach (0 for any). A node that is joining knows none.
    pub parties: Option<(u64, NodeId, NodeId)>,
}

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
        let mut wire = Wire::new(socket.map_err(|why| unreachable(&why))?.map_err(|why| unreachable(&why))?);
        let parties = self.identity.map(|(cluster, me)| (cluster, me, node));
        wire.ask::<()>(&Hello { protocol: PROTOCOL_VERSION, address: self.address, parties }, CONNECT_LIMIT)
            .await??;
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
