//! Agreement on the roster, by `openraft`. No commit of a database waits for it.
//!
//! Raft's own election timer is off. The detector starts an election once a majority has lost the
//! leader, so that a node which was cut off disturbs nobody when it returns.

mod network;
mod store;

use std::collections::BTreeSet;
use std::io::Cursor;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use openraft::{BasicNode, ChangeMembers, Config, Raft, ServerState, SnapshotPolicy};
use parking_lot::RwLock;
use quire_storage::{Env, Error, NodeId, Result, Signal};
pub use store::{FILE_NAME, saved_roster};

use crate::message::Request;
use crate::roster::{Command, Member, Roster};
use crate::transport::Dialer;

openraft::declare_raft_types!(pub Types: D = Command, R = Result<()>, NodeId = u32);

const RETRY_AFTER: Duration = Duration::from_millis(20);
const ATTEMPT_LIMIT: Duration = Duration::from_secs(2);

/// The roster as this node has durably applied it.
#[derive(Default)]
pub struct Agreed {
    roster: RwLock<Arc<Roster>>,
    /// Raised when the roster changes, and when a peer comes or goes.
    pub changed: Signal,
}

impl Agreed {
    pub fn roster(&self) -> Arc<Roster> {
        self.roster.read().clone()
    }
}

/// What Raft knows on this node.
pub struct Standing {
    /// It leads, and a majority has answered lately.
    pub leads: bool,
    pub may_stand: bool,
    /// In the order by which voters compare logs. `openraft` lets one term have two leaders, so the term and the
    /// index are not enough.
    pub last_entry: Option<openraft::LogId<u32>>,
}

pub struct Consensus {
    id: NodeId,
    raft: Raft<Types>,
    store: store::RaftStore,
    dialer: Arc<Dialer>,
    pub agreed: Arc<Agreed>,
}

fn failed(why: impl std::fmt::Display) -> Error {
    Error::Unavailable(format!("the cluster could not agree: {why}"))
}

impl Consensus {
    /// Boxed, so that Raft is compiled once, here, and not again in every crate that awaits this.
    pub fn start(env: &Env, id: NodeId, dialer: Arc<Dialer>) -> BoxFuture<'_, Result<Self>> {
        Box::pin(Self::open(env, id, dialer))
    }

    async fn open(env: &Env, id: NodeId, dialer: Arc<Dialer>) -> Result<Self> {
        let config = Config {
            heartbeat_interval: 250,
            // With a range of one value, openraft's draw from ambient randomness decides nothing.
            election_timeout_min: 450,
            election_timeout_max: 451,
            enable_elect: false,
            install_snapshot_timeout: 5_000,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(32),
            max_in_snapshot_log_to_keep: 16,
            ..Config::default()
        };
        let config = Arc::new(config.validate().expect("the constants above are consistent"));
        let agreed = Arc::new(Agreed::default());
        let store = store::RaftStore::open(env.clone(), agreed.clone())?;
        let raft = Raft::new(id.0, config, network::Peers(dialer.clone()), store.clone(), store.clone())
            .await
            .map_err(failed)?;
        Ok(Self { id, raft, store, dialer, agreed })
    }

    /// Makes this node the only voter of a new cluster, unless it has a past.
    pub async fn found(&self, founder: &Member) -> Result<()> {
        if self.raft.is_initialized().await.map_err(failed)? {
            return Ok(());
        }
        self.raft
            .initialize(std::collections::BTreeMap::from([(self.id.0, BasicNode::new(founder.address))]))
            .await
            .map_err(failed)
    }

    pub fn raft(&self) -> &Raft<Types> {
        &self.raft
    }

    /// Why Raft has stopped on this node, if it has.
    pub fn failure(&self) -> Option<Error> {
        self.raft
            .metrics()
            .borrow()
            .running_state
            .as_ref()
            .err()
            .map(|why| Error::Io(format!("consensus has stopped: {why}")))
    }

    /// Whom this node last voted for or followed, and in which term.
    pub fn vote(&self) -> Option<openraft::Vote<u32>> {
        self.store.vote()
    }

    pub fn standing(&self) -> Standing {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow();
        let voters: Vec<_> = metrics.membership_config.membership().voter_ids().collect();
        let is_heard =
            voters == [self.id.0] || metrics.millis_since_quorum_ack.is_some_and(|millis| millis < 1_500);
        Standing {
            leads: metrics.state == ServerState::Leader && is_heard,
            may_stand: voters.contains(&self.id.0),
            last_entry: self.store.last_entry(),
        }
    }

    /// Raft's voters and all of its nodes, as of the last change that this node has logged.
    pub fn membership(&self) -> (Vec<BTreeSet<u32>>, BTreeSet<u32>) {
        let membership = self.raft.metrics().borrow().membership_config.clone();
        (membership.membership().get_joint_config().clone(), membership.nodes().map(|(id, _)| *id).collect())
    }

    pub async fn stand_for_election(&self) {
        if let Err(why) = self.raft.trigger().elect().await {
            tracing::debug!("could not stand for election: {why}");
        }
    }

    pub async fn change_membership(&self, change: ChangeMembers<u32, BasicNode>) -> Result<()> {
        let outcome = tokio::time::timeout(ATTEMPT_LIMIT, self.raft.change_membership(change, false)).await;
        outcome.map_err(failed)?.map(drop).map_err(failed)
    }

    /// Commits `command` as the leader, and returns its index and outcome.
    pub async fn write(&self, command: Command) -> Result<(u64, Result<()>)> {
        let written = tokio::time::timeout(ATTEMPT_LIMIT, self.raft.client_write(command)).await;
        written.map_err(failed)?.map(|written| (written.log_id.index, written.data)).map_err(failed)
    }

    /// Commits `command` through whoever leads, and waits until this node has applied it. After
    /// [`Error::Unavailable`] it may still take effect.
    pub async fn propose(&self, command: Command, limit: Duration) -> Result<()> {
        let until_applied = async {
            let (index, outcome) = loop {
                let leader = self.raft.metrics().borrow().current_leader.map(NodeId);
                let attempt = match leader {
                    Some(leader) if leader == self.id => self.write(command.clone()).await,
                    Some(leader) => {
                        self.dialer
                            .channel(leader)
                            .call(&Request::Propose(command.clone()), ATTEMPT_LIMIT)
                            .await
                    }
                    None => Err(failed("it has no leader")),
                };
                match attempt {
                    Ok(written) => break written,
                    Err(_) => tokio::time::sleep(RETRY_AFTER).await,
                }
            };
            self.agreed.changed.until(|| (self.agreed.roster().index >= index).then_some(())).await;
            outcome
        };
        tokio::time::timeout(limit, until_applied)
            .await
            .map_err(|_| failed("no majority of its members answers"))?
    }
}
