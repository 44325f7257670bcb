//! What a stopped member last heard of its cluster, for deciding what a backup of it can be trusted with.

use std::collections::BTreeMap;

use quire_storage::{Env, GroupId, NodeId, Point, Result};

use crate::roster::Roster;
use crate::{Settings, consensus, identity};

pub struct Survivor {
    pub cluster: u64,
    node: NodeId,
    roster: Roster,
}

impl Survivor {
    /// `None` unless the directory is a member of a cluster.
    pub fn read(env: &Env) -> Result<Option<Self>> {
        let survivor = |(cluster, node)| Ok(Self { cluster, node, roster: consensus::saved_roster(env)? });
        identity::saved_place(env)?.map(survivor).transpose()
    }

    pub fn stores_tables(&self) -> bool {
        self.roster.stores_tables(self.node)
    }

    pub fn settings(&self) -> BTreeMap<GroupId, Settings> {
        self.roster.views.iter().map(|(group, view)| (*group, view.settings.clone())).collect()
    }

    /// Whether no failover that this node heard of voided the commit at `point`.
    pub fn may_stand(&self, group: GroupId, point: Point) -> bool {
        self.roster.views.get(&group).is_none_or(|view| view.keeps(point))
    }

    /// The groups in which a commit could be acknowledged without this node having it.
    pub fn lagging(&self) -> impl Iterator<Item = GroupId> + '_ {
        let views = self.roster.views.iter();
        views.filter_map(|(group, view)| {
            let has_all = if view.is_eager_master() {
                view.in_sync.contains(&self.node)
            } else {
                view.has_master() && view.master.node == self.node
            };
            (!has_all).then_some(*group)
        })
    }
}
