//! A node's handle on its cluster.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use quire_storage::{Coordinator, Error, GroupId, Merger, NodeId, Point, Positions, Result, SpaceId, Store};
use tokio::time::{sleep, timeout};

use crate::comparison::{self, Comparison};
use crate::consensus::Consensus;
use crate::coordinator::ByRole;
use crate::detector::{HEARTBEAT, Status};
use crate::identity::Identity;
use crate::{gossip, listener};

use crate::node::Node;
use crate::quorum::{self, InDoubt};
use crate::roster::Command;
use crate::seat::{Need, PATIENCE, Role};
use crate::settings::{Change, Mode, Settings};
use crate::transport::{Dialer, Listener, Network};
use crate::{Config, Narrator, Survey, departure, reconfiguration, steward, upkeep};

const FIRST_ROSTER_LIMIT: Duration = Duration::from_secs(30);

pub struct Cluster {
    node: Arc<Node>,
    coordinators: Mutex<BTreeMap<GroupId, Arc<ByRole>>>,
}

/// Halts the store when the cluster's tasks end, since they and it hold each other.
struct Halt(Store);

impl Drop for Halt {
    fn drop(&mut self) {
        self.0.halt();
    }
}

/// Not part of an `async fn`, whose code would be compiled again in every crate that awaits it.
fn spawn_tasks(node: &Arc<Node>, listener: Box<dyn Listener>) {
    let tasks =
        (listener::run(node.clone(), listener), upkeep::run(node.clone()), steward::run(node.clone()));
    let halt = Halt(node.store.clone());
    tokio::spawn(async move {
        let _halt = halt;
        futures::join!(tasks.0, tasks.1, tasks.2)
    });
}

impl Cluster {
    /// Founds, joins or rejoins a cluster. A founder brings `groups` with it. The member's tasks run
    /// on the current runtime, which must have a single thread, until that is dropped.
    pub async fn start(
        store: Store,
        network: Arc<dyn Network>,
        narrator: Arc<dyn Narrator>,
        merger: Arc<dyn Merger>,
        config: Config,
        groups: impl FnOnce() -> Result<BTreeMap<GroupId, Settings>>,
    ) -> Result<Self> {
        let address = config.address;
        let listener = network
            .listen(address)
            .await
            .map_err(|why| Error::Refused(format!("could not listen for peers on {address}: {why}")))?;
        let identity = Identity::establish(&store, &network, &config).await?;
        store.set_node(identity.node);
        let dialer = Dialer::new(network, address, Some((identity.cluster, identity.node)));
        let consensus = Consensus::start(store.env(), identity.node, dialer.clone()).await?;
        let node = Arc::new(Node::new(config, identity, store.clone(), dialer, consensus, narrator, merger));
        spawn_tasks(&node, listener);

        if identity.node == NodeId::FOUNDER && node.roster().members.is_empty() {
            let founder = node.config.member(identity.token);
            node.consensus.found(&founder).await?;
            node.consensus.propose(Command::Found { founder, groups: groups()? }, FIRST_ROSTER_LIMIT).await?;
        }
        let is_known =
            || node.stopped().map(Err).or(node.roster().members.contains_key(&node.id()).then_some(Ok(())));
        let unheard =
            Error::Refused(format!("the cluster has accepted this node, but cannot reach it at {address}"));
        timeout(FIRST_ROSTER_LIMIT, node.changed().until(is_known)).await.unwrap_or(Err(unheard))?;
        Ok(Self { node, coordinators: Mutex::default() })
    }

    /// Returns when this node can be a member no longer, with the reason.
    pub async fn stopped(&self) -> Error {
        self.node.changed().until(|| self.node.stopped()).await
    }

    pub fn coordinator(&self, group: GroupId) -> Arc<dyn Coordinator> {
        let create = || Arc::new(ByRole::new(self.node.clone(), self.node.seat(group)));
        self.coordinators.lock().entry(group).or_insert_with(create).clone()
    }

    /// A member gets its vote once it has caught up.
    pub fn has_joined(&self) -> bool {
        self.node.config.witness || self.node.roster().voters.contains(&self.node.id())
    }

    pub fn id(&self) -> u64 {
        self.node.identity.cluster
    }

    /// The digests of every member, each group's at one point of its history.
    pub async fn compare(&self) -> Comparison {
        comparison::compare(&self.node).await
    }

    pub fn settings(&self, group: GroupId) -> Settings {
        self.node.view(group).map(|view| view.settings.clone()).unwrap_or_default()
    }

    /// Whether a failover has undone the commit at `point`.
    pub fn is_lost(&self, group: GroupId, point: Point) -> bool {
        self.node.view(group).is_some_and(|view| !view.keeps(point))
    }

    /// The space of a group's merge state, while it is in `lazy-multi-master`.
    pub fn merge_space(&self, group: GroupId) -> Option<SpaceId> {
        let view = self.node.view(group).filter(|view| view.is_multi_master())?;
        Some(gossip::merge_space(&self.node, group, view.epoch))
    }

    pub fn name_of(&self, node: NodeId) -> String {
        self.node.roster().name(node)
    }

    /// How many nodes store tables.
    pub fn full_nodes(&self) -> usize {
        let roster = self.node.roster();
        roster.members.keys().filter(|member| roster.stores_tables(**member)).count()
    }

    /// Each member that stores tables, with its weight: the one in force, or else the one that it would have.
    pub fn weights(&self, group: GroupId) -> Vec<(String, u64)> {
        let (roster, settings) = (self.node.roster(), self.settings(group));
        let in_force = roster.views.get(&group).filter(|_| settings.mode == Mode::EagerQuorum);
        let weight =
            |id, name: &str| in_force.map_or(settings.weights.of(name), |view| view.quorums.weight_of(id));
        roster.full_members().map(|id| (roster.name(id), weight(id, &roster.name(id)))).collect()
    }

    /// Fails with the rule that these settings would break, with the present members.
    pub fn check_quorums(&self, settings: &Settings) -> std::result::Result<(), String> {
        self.node.roster().quorums(settings).map(drop)
    }

    pub fn in_doubt(&self, group: GroupId) -> Vec<InDoubt> {
        match self.node.seat(group).current_role() {
            Some(Role::Peer(peer)) => quorum::in_doubt(&peer),
            _ => Vec::new(),
        }
    }

    /// Gives a new group a view, and waits for its master.
    pub async fn add_group(&self, group: GroupId) -> Result<()> {
        self.node.consensus.propose(Command::AddGroup(group), PATIENCE).await?;
        self.node.seat(group).role(Need::Read).await.map(drop)
    }

    /// Takes away the view of a group that has been dropped. If this fails, the steward will.
    pub async fn remove_group(&self, group: GroupId) {
        self.coordinators.lock().remove(&group);
        let _ = self.node.consensus.propose(Command::RemoveGroup(group), PATIENCE).await;
    }

    /// Returns once the change is in force.
    pub async fn change(&self, group: GroupId, change: &Change) -> Result<()> {
        self.await_epoch(group, reconfiguration::change(&self.node, group, change).await?).await;
        Ok(())
    }

    async fn hand_over(&self, group: GroupId, heir: NodeId) -> Result<()> {
        self.await_epoch(group, reconfiguration::promote(&self.node, group, heir).await?).await;
        Ok(())
    }

    /// After a change that has been made. The waits only spare the client a stale answer or a pause.
    async fn await_epoch(&self, group: GroupId, epoch: Option<u64>) {
        let (node, Some(epoch)) = (&self.node, epoch) else { return self.await_roster().await };
        let is_known = || node.view(group).is_none_or(|view| view.epoch >= epoch).then_some(());
        let _ = timeout(PATIENCE, node.changed().until(is_known)).await;
        self.await_roster().await;
        let lags = |status: &Arc<Status>| {
            status.groups.get(&group).is_some_and(|group| group.ready_in < Some(epoch))
        };
        let all_ready = async {
            while node.statuses().values().any(lags) {
                sleep(HEARTBEAT / 10).await;
            }
        };
        let _ = timeout(HEARTBEAT * 4, all_ready).await;
    }

    fn find(&self, name: &str) -> Result<NodeId> {
        self.node
            .roster()
            .find(name)
            .ok_or_else(|| Error::Refused(format!("the cluster has no node named \"{name}\"")))
    }

    pub fn has_node(&self, name: &str) -> bool {
        self.find(name).is_ok()
    }

    /// Makes a node the master of every group, losing nothing.
    pub async fn promote(&self, name: &str) -> Result<()> {
        let (heir, roster) = (self.find(name)?, self.node.roster());
        if !roster.stores_tables(heir) {
            return Err(Error::Refused(format!("\"{name}\" is a witness, and cannot be a master")));
        }
        join_all(roster.views.keys().map(|group| self.hand_over(*group, heir))).await.into_iter().collect()
    }

    /// Takes a node out of the cluster. If it is up, its groups are first handed to another.
    pub async fn remove_node(&self, name: &str) -> Result<()> {
        let (leaver, roster, node) = (self.find(name)?, self.node.roster(), &self.node);
        let others = roster.members.iter().filter(|(id, member)| **id != leaver && !member.witness);
        let heir =
            others.max_by_key(|(id, member)| (node.is_up(**id), member.priority, std::cmp::Reverse(**id)));
        let (heir, _) =
            heir.ok_or_else(|| Error::Refused(format!("\"{name}\" is the last node that stores tables")))?;
        if leaver == node.id() {
            return Err(Error::Refused("a node cannot remove itself: connect to another".into()));
        }
        for (group, _) in
            roster.views.iter().filter(|(_, view)| view.master.node == leaver && node.is_up(leaver))
        {
            self.hand_over(*group, *heir).await?;
        }
        for role in roster
            .views
            .keys()
            .filter(|_| node.is_up(leaver) && roster.stores_tables(leaver))
            .filter_map(|group| node.seat(*group).gossip())
        {
            gossip::drain(&role, leaver).await?;
        }
        reconfiguration::command(node, Command::Remove(leaver)).await?;
        let _ = timeout(
            PATIENCE,
            node.changed().until(|| (!node.roster().voters.contains(&leaver)).then_some(())),
        )
        .await;
        Ok(())
    }

    /// Returns when every node that is up has applied all that this one has.
    pub async fn sync(&self) {
        let groups = self.node.roster().views.keys().copied().collect::<Vec<_>>();
        let logged =
            groups.iter().map(async |group| self.node.store.group(*group).until_shown_is_logged().await);
        let _ = timeout(PATIENCE, join_all(logged)).await;
        self.await_peers(
            groups
                .into_iter()
                .map(|group| (group, self.node.store.group(group).applied_positions()))
                .collect(),
        )
        .await;
    }

    async fn await_roster(&self) {
        let _ = timeout(PATIENCE, self.await_peers(BTreeMap::new())).await;
    }

    /// Waits until each peer that is up has this node's roster, and these positions if it stores tables.
    async fn await_peers(&self, positions: BTreeMap<GroupId, Positions>) {
        let (node, roster) = (&self.node, self.node.roster());
        let waits = roster.members.iter().filter(|(peer, _)| **peer != node.id()).map(|(peer, member)| {
            listener::await_applied(
                node,
                *peer,
                if member.witness { BTreeMap::new() } else { positions.clone() },
            )
        });
        join_all(waits).await;
    }

    /// What this node now knows of every member.
    pub fn survey(&self) -> Survey<'_> {
        Survey::new(&self.node)
    }

    /// Lets the peers know that this node will stop, so that none hands it a group.
    pub fn announce_departure(&self) {
        self.node.departure.begin();
    }

    /// Leaves the cluster's work to the other nodes, as far as they can take it. This one must then stop.
    pub async fn depart(&self) {
        departure::abdicate(&self.node).await;
        self.node.store.return_sequences().await;
        let _ = timeout(PATIENCE, self.sync()).await;
        departure::take_leave(&self.node).await;
    }
}
