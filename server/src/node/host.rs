//! The cluster, or the lack of one, as the engine sees it.

use std::sync::Arc;

use async_trait::async_trait;
use quire_engine::{ClusterCall, Error, Feed, Host, HostView, Result, SqlState, Value};
use quire_replication::{Cluster, lost_writes};
use quire_storage::{Coordinator, GroupId, NodeId, Point, SpaceId, Store};

use super::alone::Alone;
use super::{settings, views};
use crate::backup::feeds;

pub enum Company {
    Alone(Alone),
    Cluster(Cluster),
}

pub struct NodeHost {
    store: Store,
    pub company: Company,
    views: Vec<HostView>,
}

impl NodeHost {
    pub fn new(store: Store, company: Company) -> Self {
        Self { store, company, views: views::all() }
    }

    pub fn cluster(&self) -> Option<&Cluster> {
        match &self.company {
            Company::Cluster(cluster) => Some(cluster),
            Company::Alone(_) => None,
        }
    }
}

#[async_trait]
impl Host for NodeHost {
    fn coordinator(&self, group: GroupId) -> Arc<dyn Coordinator> {
        match &self.company {
            Company::Alone(alone) => alone.coordinator(group),
            Company::Cluster(cluster) => cluster.coordinator(group),
        }
    }

    async fn create_database(&self, group: GroupId) -> Result<()> {
        if let Some(cluster) = self.cluster() {
            cluster.add_group(group).await?;
        }
        Ok(())
    }

    async fn dropped_database(&self, group: GroupId) {
        if let Some(cluster) = self.cluster() {
            cluster.remove_group(group).await;
        }
    }

    fn setting(&self, group: GroupId, name: &str) -> Option<String> {
        match (name, &self.company) {
            ("quire.node", Company::Alone(alone)) => Some(alone.name.clone()),
            ("quire.node", Company::Cluster(cluster)) => {
                Some(cluster.name_of(self.store.group(group).node()))
            }
            _ => settings::show(&self.company, group, name),
        }
    }

    async fn alter_setting(&self, group: GroupId, name: &str, value: Option<&str>) -> Result<()> {
        let change = settings::read(&self.company, group, name, value)?;
        Ok(match &self.company {
            Company::Cluster(cluster) => cluster.change(group, &change).await,
            Company::Alone(alone) => alone.change_settings(group, &change).await,
        }?)
    }

    fn has_joined(&self) -> bool {
        self.cluster().is_none_or(|cluster| cluster.has_joined())
    }

    fn is_lost(&self, group: GroupId, point: Point) -> bool {
        self.cluster().is_some_and(|cluster| cluster.is_lost(group, point))
    }

    fn merge_space(&self, group: GroupId) -> Option<SpaceId> {
        self.cluster()?.merge_space(group)
    }

    fn node_name(&self, node: NodeId) -> String {
        self.cluster().map_or_else(|| format!("node {node}"), |cluster| cluster.name_of(node))
    }

    fn views(&self) -> &[HostView] {
        &self.views
    }

    fn view_rows(&self, group: GroupId, name: &str) -> Result<Vec<Vec<Value>>> {
        Ok(match (name, &self.company) {
            (views::NODES, Company::Cluster(cluster)) => {
                cluster.survey().nodes(group).into_iter().map(views::node).collect()
            }
            (views::NODES, Company::Alone(alone)) => vec![views::node(views::lone_member(&alone.name))],
            (views::IN_DOUBT, _) => self
                .cluster()
                .into_iter()
                .flat_map(|cluster| cluster.in_doubt(group))
                .map(views::in_doubt)
                .collect(),
            _ => {
                lost_writes(&self.store.group(group).snapshot())?.into_iter().map(views::lost_write).collect()
            }
        })
    }

    async fn feed(&self, name: &str) -> Result<Option<Feed>> {
        Ok(feeds::open(name, &self.store, self, self.cluster()).await?)
    }

    async fn call(&self, call: ClusterCall<'_>) -> Result<()> {
        let Some(cluster) = self.cluster() else { return call.without_cluster() };
        match call {
            ClusterCall::Promote(name) | ClusterCall::RemoveNode(name) if !cluster.has_node(name) => {
                return Err(Error::new(
                    SqlState::UNDEFINED_OBJECT,
                    format!("node \"{name}\" does not exist"),
                ));
            }
            ClusterCall::Sync => cluster.sync().await,
            ClusterCall::Promote(name) => cluster.promote(name).await?,
            ClusterCall::RemoveNode(name) => cluster.remove_node(name).await?,
        }
        Ok(())
    }
}
