//! The members, as one node sees them at one moment. This is for showing, and nothing is decided by it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use quire_storage::{GroupId, NodeId, Totals};

use crate::detector::Status;
use crate::gossip;
use crate::node::Node;
use crate::roster::{Member, Roster};
use crate::seat::Need;
use crate::settings::Mode;

/// One member, as one group sees it.
pub struct NodeInfo {
    pub name: String,
    /// Where its peers reach it. A node that runs alone has none.
    pub address: Option<SocketAddr>,
    pub priority: i32,
    pub role: NodeRole,
    pub state: NodeState,
    /// How many commits it is behind the master, or else the furthest peer, if that is known.
    pub lag: Option<u64>,
    /// How far its clock is ahead of the middle one, if that is known.
    pub clock_lead_micros: Option<i64>,
    /// Unless it is down.
    pub tidings: Option<Tidings>,
}

/// What a member last said of itself.
pub struct Tidings {
    /// The version of Quire that it runs.
    pub release: String,
    pub is_stopping: bool,
    /// The members that it cannot reach.
    pub unreached: Vec<String>,
    pub totals: Totals,
    /// Its clock as it counted those.
    pub clock_micros: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeRole {
    Master,
    Replica,
    /// In a mode that has no master.
    Peer,
    Witness,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeState {
    Up,
    CatchingUp,
    Down,
}

impl NodeRole {
    pub fn name(self) -> &'static str {
        match self {
            Self::Master => "master",
            Self::Replica => "replica",
            Self::Peer => "peer",
            Self::Witness => "witness",
        }
    }
}

impl NodeState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::CatchingUp => "catching-up",
            Self::Down => "down",
        }
    }
}

pub struct Survey<'a> {
    node: &'a Node,
    roster: Arc<Roster>,
    statuses: BTreeMap<NodeId, Arc<Status>>,
    leads: BTreeMap<NodeId, i64>,
}

impl<'a> Survey<'a> {
    pub(crate) fn new(node: &'a Node) -> Self {
        Self { node, roster: node.roster(), statuses: node.statuses(), leads: gossip::leads_micros(node) }
    }

    /// What keeps this node from serving the group's readers, or else its writers too, if anything does.
    pub fn obstacle(&self, group: GroupId, to_writers: bool) -> Option<String> {
        let Some(view) = self.roster.views.get(&group) else {
            return Some("the database has no master yet".into());
        };
        let seat = self.node.seat(group);
        let is_current = || seat.ready_in().is_some_and(|epoch| view.continues(epoch));
        seat.trouble(if to_writers { Need::Write } else { Need::Read })
            .or_else(|| (!is_current()).then(|| "this node is catching up".into()))
    }

    pub fn nodes(&self, group: GroupId) -> Vec<NodeInfo> {
        let (roster, statuses) = (&self.roster, &self.statuses);
        let (view, leads) = (roster.views.get(&group), &self.leads);
        let has_peers = view.is_some_and(|view| !view.has_master());
        let master = view.filter(|view| !view.sealed && !has_peers).map(|view| view.master.node);
        let applied = |id: NodeId| Some(statuses.get(&id)?.groups.get(&group)?.applied);
        let furthest = if has_peers {
            statuses.keys().filter_map(|id| applied(*id)).max()
        } else {
            master.and_then(applied)
        };
        let is_current = |id: NodeId, group: &GroupId| {
            let (view, ready_in) =
                (roster.views.get(group), statuses[&id].groups.get(group).and_then(|status| status.ready_in));
            view.zip(ready_in).is_some_and(|(view, epoch)| {
                let awaits_weight = || {
                    roster
                        .quorums(&view.settings)
                        .is_ok_and(|due| due.weight_of(id) != view.quorums.weight_of(id))
                };
                view.continues(epoch)
                    && !(view.settings.mode == Mode::EagerQuorum && awaits_weight())
                    && (!view.is_eager_master() || view.in_sync.contains(&id) || !roster.stores_tables(id))
            })
        };
        let describe = |(&id, member): (&NodeId, &Member)| NodeInfo {
            name: member.name.clone(),
            address: Some(member.address),
            priority: member.priority,
            clock_lead_micros: leads.get(&id).copied(),
            tidings: statuses.get(&id).map(|status| Tidings {
                release: status.release.clone(),
                is_stopping: status.is_stopping,
                unreached: status.suspects.iter().map(|suspect| roster.name(*suspect)).collect(),
                totals: status.groups.get(&group).map(|group| group.totals).unwrap_or_default(),
                clock_micros: status.clock_micros,
            }),
            role: match id {
                _ if member.witness => NodeRole::Witness,
                _ if has_peers => NodeRole::Peer,
                _ if master == Some(id) => NodeRole::Master,
                _ => NodeRole::Replica,
            },
            state: match statuses.contains_key(&id) {
                false => NodeState::Down,
                true if roster.voters.contains(&id)
                    && [GroupId::SYSTEM, group].iter().all(|group| is_current(id, group)) =>
                {
                    NodeState::Up
                }
                true => NodeState::CatchingUp,
            },
            lag: view.zip(furthest).zip(applied(id).filter(|_| !member.witness)).map(
                |((view, ahead), behind)| {
                    view.commits_through(ahead).saturating_sub(view.commits_through(behind))
                },
            ),
        };
        roster.members.iter().map(describe).collect()
    }
}
