//! A node's account of itself and its cluster, for those who watch it. It holds names and counts, and no row.
//!
//! Making one waits for no lock and no peer, so a node in trouble can still say what the trouble is.

use std::sync::atomic::Ordering;

use quire_replication::{Mode, NodeInfo, NodeRole, NodeState, Survey};
use quire_storage::{GroupId, Totals};

use super::host::Company;
use super::{Node, views};

pub const RELEASE: &str = env!("CARGO_PKG_VERSION");

pub struct Report {
    pub node: String,
    /// What keeps this node from serving any database.
    pub failure: Option<String>,
    /// What keeps it from following the list of databases.
    system_obstacle: Option<String>,
    pub log_bytes: u64,
    /// In order of creation.
    pub databases: Vec<Database>,
}

pub struct Database {
    pub name: String,
    pub group: GroupId,
    pub mode: Mode,
    pub members: Vec<NodeInfo>,
    pub in_doubt: usize,
    pub totals: Totals,
    /// As the store's meter gives it.
    pub histogram: Vec<(Option<u64>, u64)>,
    obstacle_to_readers: Option<String>,
    obstacle_to_writers: Option<String>,
}

/// An error says why not.
pub type Check = Result<(), String>;

fn unless(obstacle: &Option<String>) -> Check {
    obstacle.clone().map_or(Ok(()), Err)
}

impl Report {
    pub fn of(node: &Node) -> Self {
        let (survey, listed) = (node.host.cluster().map(|cluster| cluster.survey()), node.engine.databases());
        let is_stopping = node.is_stopping.load(Ordering::Relaxed);
        let failure = (is_stopping.then(|| "this node is shutting down".to_owned()))
            .or_else(|| node.failure())
            .or_else(|| listed.as_ref().err().map(ToString::to_string));
        let databases = listed.into_iter().flatten();
        Self {
            node: node.name.clone(),
            failure,
            system_obstacle: survey.as_ref().and_then(|survey| survey.obstacle(GroupId::SYSTEM, false)),
            log_bytes: node.store.log_bytes(),
            databases: databases
                .map(|(name, group)| Database::of(node, survey.as_ref(), name, group))
                .collect(),
        }
    }

    /// This node, as a database sees it.
    pub fn own<'a>(&self, database: &'a Database) -> Option<&'a NodeInfo> {
        database.members.iter().find(|member| member.name == self.node)
    }

    /// Whether a client of this database is served here.
    pub fn serves(&self, database: &Database) -> Check {
        unless(&self.failure).and(unless(&database.obstacle_to_readers))
    }

    /// Whether this node serves every database and is a full copy of each, so that the cluster can lean on it.
    pub fn is_ready(&self) -> Check {
        unless(&self.failure).and(unless(&self.system_obstacle))?;
        self.databases.iter().try_for_each(|database| {
            let is_up = self.own(database).is_some_and(|own| own.state == NodeState::Up);
            let check = self.serves(database).and(if is_up {
                Ok(())
            } else {
                Err("this node is catching up".into())
            });
            check.map_err(|why| format!("database \"{}\": {why}", database.name))
        })
    }

    /// Whether writes are best sent here. In a mode with no master, that is so of every node that can take them.
    pub fn is_master(&self, database: &Database) -> Check {
        unless(&self.failure)?;
        match self.own(database).map_or(NodeRole::Replica, |own| own.role) {
            NodeRole::Master | NodeRole::Peer => unless(&database.obstacle_to_writers),
            other => Err(format!("this node is a {}", other.name())),
        }
    }
}

impl Database {
    fn of(node: &Node, survey: Option<&Survey>, name: String, group: GroupId) -> Self {
        let stored = node.store.group(group);
        let (totals, histogram) = (stored.meter().totals(), stored.meter().histogram());
        let (settings, in_doubt) = match &node.host.company {
            Company::Alone(alone) => (alone.settings(group).unwrap_or_default(), 0),
            Company::Cluster(cluster) => (cluster.settings(group), cluster.in_doubt(group).len()),
        };
        let obstacle = |to_writers| survey?.obstacle(group, to_writers);
        Self {
            name,
            group,
            mode: settings.mode,
            members: survey.map_or_else(|| vec![lone_member(node, totals)], |survey| survey.nodes(group)),
            in_doubt,
            totals,
            histogram,
            obstacle_to_readers: obstacle(false),
            obstacle_to_writers: obstacle(true),
        }
    }
}

fn lone_member(node: &Node, totals: Totals) -> NodeInfo {
    let mut member = views::lone_member(&node.name);
    if let Some(tidings) = &mut member.tidings {
        (tidings.totals, tidings.clock_micros) = (totals, node.store.env().clock.now_micros());
    }
    member
}
