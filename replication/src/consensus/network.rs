//! Raft's messages, over Quire's connections.

use std::sync::Arc;
use std::time::Duration;

use openraft::error::{InstallSnapshotError, RPCError, RaftError, RemoteError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse,
    VoteRequest, VoteResponse,
};
use openraft::{BasicNode, RaftNetwork, RaftNetworkFactory};
use quire_storage::NodeId;
use serde::de::DeserializeOwned;

use super::Types;
use crate::message::Request;
use crate::transport::{Channel, Dialer};

/// Unlike a multiple of Raft's tick, this never expires together with one. `openraft` would
/// break such a tie at random, and a simulation would not replay.
const BACKOFF: Duration = Duration::from_millis(97);

pub struct Peers(pub Arc<Dialer>);

impl RaftNetworkFactory<Types> for Peers {
    type Network = Peer;

    async fn new_client(&mut self, target: u32, node: &BasicNode) -> Peer {
        if let Ok(address) = node.addr.parse() {
            self.0.suggest(NodeId(target), address);
        }
        Peer { target, channel: self.0.channel(NodeId(target)) }
    }
}

pub struct Peer {
    target: u32,
    channel: Channel,
}

type Answer<T, E = openraft::error::Infallible> = Result<T, RPCError<u32, BasicNode, RaftError<u32, E>>>;

impl Peer {
    async fn call<T, E>(&mut self, request: Request, option: RPCOption) -> Answer<T, E>
    where
        T: DeserializeOwned,
        E: std::error::Error + DeserializeOwned,
    {
        let answer: Result<T, RaftError<u32, E>> =
            self.channel.call(&request, option.hard_ttl()).await.map_err(|why| Unreachable::new(&why))?;
        answer.map_err(|why| RemoteError::new(self.target, why).into())
    }
}

impl RaftNetwork<Types> for Peer {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        option: RPCOption,
    ) -> Answer<AppendEntriesResponse<u32>> {
        self.call(Request::AppendEntries(request), option).await
    }

    async fn vote(&mut self, request: VoteRequest<u32>, option: RPCOption) -> Answer<VoteResponse<u32>> {
        self.call(Request::Vote(request), option).await
    }

    async fn install_snapshot(
        &mut self,
        request: InstallSnapshotRequest<Types>,
        option: RPCOption,
    ) -> Answer<InstallSnapshotResponse<u32>, InstallSnapshotError> {
        self.call(Request::InstallSnapshot(request), option).await
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(BACKOFF))
    }
}
