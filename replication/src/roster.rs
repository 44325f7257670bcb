//! What the cluster agrees on: its members, and each group's view. This is Raft's state machine.
//!
//! A proposal may be repeated or arrive late, so every command is either idempotent or names the
//! state that it expects.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;

use quire_storage::{Error, GroupId, NodeId, Result, Share, Vector};
use serde::{Deserialize, Serialize};

use crate::gossip::Enactment;
use crate::settings::{Change, MinCopies, Mode, Settings};
use crate::view::View;
use crate::weights::Quorums;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    pub address: SocketAddr,
    pub priority: i32,
    /// It votes, and stores no tables.
    pub witness: bool,
    /// Drawn when its directory was made. A wiped node has another.
    pub token: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(clippy::large_enum_variant, reason = "commands are few")]
pub enum Command {
    /// Changes nothing, and shows that a majority answers.
    Probe,
    Found {
        founder: Member,
        groups: BTreeMap<GroupId, Settings>,
    },
    /// Admits a node, in place of a member whose directory it has lost.
    Join {
        member: Member,
        replaces: Option<NodeId>,
    },
    /// A member has restarted with another address or priority.
    Update(NodeId, Member),
    Remove(NodeId),
    AddGroup(GroupId),
    RemoveGroup(GroupId),
    /// A change that needs no new epoch.
    Set(GroupId, Change),
    SetInSync {
        group: GroupId,
        epoch: u64,
        revision: u64,
        in_sync: BTreeSet<NodeId>,
    },
    Seal {
        group: GroupId,
        epoch: u64,
        wanted: Option<Change>,
    },
    /// Begins the next epoch: after a seal, or else at the word of the master, which has stopped.
    Open {
        group: GroupId,
        view: View,
        after_seal: bool,
    },
    /// Orders a change of schema in `lazy-multi-master`.
    Enact {
        group: GroupId,
        epoch: u64,
        enactment: Enactment,
    },
    /// Refuses any whose author had not seen this much.
    RaiseFloor {
        group: GroupId,
        epoch: u64,
        floor: Vector,
    },
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Roster {
    pub members: BTreeMap<NodeId, Member>,
    /// The members that count in majorities. A new one does not until it has caught up.
    pub voters: BTreeSet<NodeId>,
    /// Rises when the voters change.
    pub voters_version: u64,
    pub views: BTreeMap<GroupId, Arc<View>>,
    /// Each member's share of the sequences in `lazy-multi-master`.
    pub shares: BTreeMap<NodeId, Share>,
    /// The names of those that have left, whose commits outlive them.
    former_names: BTreeMap<NodeId, String>,
    last_id: u32,
    /// The index of the last entry of Raft's log that was applied.
    pub index: u64,
}

impl Roster {
    pub fn majority(&self) -> usize {
        self.voters.len() / 2 + 1
    }

    pub fn is_majority(&self, holds: impl Fn(NodeId) -> bool) -> bool {
        self.voters.iter().filter(|voter| holds(**voter)).count() >= self.majority()
    }

    pub fn stores_tables(&self, node: NodeId) -> bool {
        self.members.get(&node).is_some_and(|member| !member.witness)
    }

    /// The members that store tables, whether or not they vote yet.
    pub fn full_members(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.members.iter().filter(|(_, member)| !member.witness).map(|(id, _)| *id)
    }

    /// What `settings` come to with the present voters. An error names the rule that would be broken.
    pub fn quorums(&self, settings: &Settings) -> std::result::Result<Quorums, String> {
        let voters = self.members.iter().filter(|(id, member)| !member.witness && self.voters.contains(id));
        Quorums::new(
            voters.map(|(id, member)| (*id, settings.weights.of(&member.name))).collect(),
            settings.quorum,
        )
    }

    /// The nodes that have weight in `quorums`, and are members no longer.
    pub fn removed_from(&self, quorums: &Quorums) -> BTreeSet<NodeId> {
        quorums.weights.keys().copied().filter(|node| self.was_removed(*node)).collect()
    }

    /// The voters that are not witnesses.
    pub fn full_nodes(&self) -> usize {
        self.voters.iter().filter(|voter| self.stores_tables(**voter)).count()
    }

    /// How many nodes must hold a commit.
    pub fn copies(&self, min_copies: MinCopies) -> usize {
        let witnesses =
            self.voters.iter().filter(|voter| self.members.get(voter).is_some_and(|member| member.witness));
        let copies = match min_copies {
            MinCopies::Majority => self.majority().saturating_sub(witnesses.count()),
            MinCopies::All => self.full_nodes(),
            MinCopies::Exactly(count) => count as usize,
        };
        copies.max(1)
    }

    pub fn find(&self, name: &str) -> Option<NodeId> {
        self.members.iter().find(|(_, member)| member.name == name).map(|(id, _)| *id)
    }

    pub fn name(&self, node: NodeId) -> String {
        let name = self.members.get(&node).map(|member| &member.name).or(self.former_names.get(&node));
        name.cloned().unwrap_or_else(|| format!("node {node}"))
    }

    pub fn was_removed(&self, node: NodeId) -> bool {
        node.0 <= self.last_id && !self.members.contains_key(&node)
    }

    /// An error leaves the roster as it was.
    pub fn apply(&mut self, command: Command) -> Result<()> {
        match command {
            Command::Found { founder, groups } if self.last_id == 0 => {
                let first =
                    |settings| Arc::new(View::first(settings, NodeId::FOUNDER, [NodeId::FOUNDER].into()));
                self.views = groups.into_iter().map(|(group, settings)| (group, first(settings))).collect();
                self.admit(founder);
            }
            Command::Probe | Command::Found { .. } => {}
            Command::Join { member, replaces } => return self.join(member, replaces),
            Command::Update(node, member) => {
                self.members.entry(node).and_modify(|known| *known = member);
            }
            Command::Remove(node) => return self.remove(node),
            Command::AddGroup(group) => {
                let master =
                    self.views.get(&GroupId::SYSTEM).map_or(NodeId::FOUNDER, |system| system.master.node);
                let in_sync = self.members.keys().copied().filter(|node| self.stores_tables(*node)).collect();
                self.views
                    .entry(group)
                    .or_insert_with(|| Arc::new(View::first(Settings::default(), master, in_sync)));
            }
            Command::RemoveGroup(group) => drop(self.views.remove(&group)),
            Command::Set(group, change) => {
                let view = self.edit(group, |view| !view.settings.needs_epoch(&change))?;
                view.settings = view.settings.with(&change).map_err(Error::Refused)?;
            }
            Command::SetInSync { group, epoch, revision, in_sync } => {
                let in_sync = self.only_members(in_sync);
                let view = self
                    .edit(group, |view| !view.sealed && (view.epoch, view.revision) == (epoch, revision))?;
                (view.in_sync, view.revision) = (in_sync, revision + 1);
            }
            Command::Seal { group, epoch, wanted } => {
                let view =
                    self.edit(group, |view| view.epoch == epoch && (!view.sealed || view.has_master()))?;
                (view.sealed, view.wanted) = (true, wanted);
            }
            Command::Enact { group, epoch, enactment } => {
                let view = self.edit(group, |view| view.epoch == epoch)?;
                return view.schema.append(enactment, view.sealed);
            }
            Command::RaiseFloor { group, epoch, floor } => {
                self.edit(group, |view| view.epoch == epoch)?.schema.raise_floor(floor)
            }
            Command::Open { group, view, after_seal } => {
                let (in_sync, is_member) =
                    (self.only_members(view.in_sync.clone()), self.stores_tables(view.master.node));
                let is_next = |old: &View| old.epoch + 1 == view.epoch && old.sealed == after_seal;
                // Any setting that needs no epoch may have changed since the view was drawn up.
                let Settings { mode, weights, quorum, .. } = view.settings.clone();
                let keeps_quorums = |old: &Settings| (&old.weights, old.quorum) == (&weights, quorum);
                let old = self.edit(group, |old| {
                    is_member
                        && is_next(old)
                        && (old.settings.mode == Mode::EagerQuorum
                            || after_seal
                            || keeps_quorums(&old.settings))
                })?;
                let settings = Settings {
                    weights,
                    quorum,
                    ..old.settings.with(&Change::Mode(mode)).map_err(Error::Conflict)?
                };
                *old = View { in_sync, settings, ..view };
            }
        }
        Ok(())
    }

    fn only_members(&self, nodes: BTreeSet<NodeId>) -> BTreeSet<NodeId> {
        nodes.into_iter().filter(|node| self.members.contains_key(node)).collect()
    }

    fn edit(&mut self, group: GroupId, is_expected: impl Fn(&View) -> bool) -> Result<&mut View> {
        let view = self.views.get_mut(&group).filter(|view| is_expected(view));
        view.map(Arc::make_mut)
            .ok_or_else(|| Error::Conflict("the database's view has changed meanwhile".into()))
    }

    fn admit(&mut self, member: Member) {
        self.last_id += 1;
        // In turn, so that a share which has been given up rests for as long as it can.
        let mut in_turn = (0..Share::COUNT)
            .map(|skipped| Share(((self.last_id - 1 + u32::from(skipped)) % u32::from(Share::COUNT)) as u8));
        let free = in_turn.find(|share| !member.witness && self.shares.values().all(|taken| taken != share));
        self.shares.extend(free.map(|share| (NodeId(self.last_id), share)));
        self.members.insert(NodeId(self.last_id), member);
    }

    fn join(&mut self, member: Member, replaces: Option<NodeId>) -> Result<()> {
        if self.last_id == 0 {
            return Err(Error::Unavailable("the cluster is still being founded".into()));
        }
        if self.members.values().any(|known| known.token == member.token) {
            return Ok(());
        }
        for (_, known) in self.members.iter().filter(|(id, _)| Some(**id) != replaces) {
            if known.name == member.name {
                return Err(Error::Refused(format!(
                    "the cluster already has a node named \"{}\", at {}: choose another name with --node, or first call quire.remove_node",
                    known.name, known.address
                )));
            }
            if known.address == member.address {
                return Err(Error::Refused(format!(
                    "{} is the address of the cluster's node \"{}\"",
                    known.address, known.name
                )));
            }
        }
        replaces.map_or(Ok(()), |lost| self.remove(lost))?;
        self.admit(member);
        Ok(())
    }

    fn remove(&mut self, node: NodeId) -> Result<()> {
        let is_only_copy = |view: &Arc<View>| match view.settings.mode {
            Mode::EagerMaster => view.in_sync.iter().eq([&node]),
            Mode::EagerQuorum => {
                view.epoch > 0 && view.quorums.is_write(|other| other == node || self.was_removed(other))
            }
            _ => false,
        };
        if self.views.values().any(is_only_copy) {
            let name = self.name(node);
            return Err(Error::Refused(format!(
                "node \"{name}\" is the only one known to hold every commit of some database"
            )));
        }
        self.former_names.extend(self.members.remove(&node).map(|member| (node, member.name)));
        self.shares.remove(&node);
        for view in self.views.values_mut().map(Arc::make_mut) {
            view.revision += u64::from(view.in_sync.remove(&node));
            view.sealed |= view.has_master() && view.master.node == node;
        }
        Ok(())
    }
}

#[cfg(test)]
pub mod tests {
    use quire_storage::Positions;

    use super::*;
    use crate::election::Successor;
    use crate::view::Incarnation;

    pub const GROUP: GroupId = GroupId::SYSTEM;

    pub fn member(number: u32) -> Member {
        let address = SocketAddr::from(([127, 0, 0, number as u8], 1));
        Member { name: format!("n{number}"), address, priority: 0, witness: false, token: number.into() }
    }

    /// Nodes 1 to `size`, all voters and in sync, with node 1 the master in epoch 1.
    pub fn cluster(size: u32, mode: Mode) -> Roster {
        let mut roster = Roster::default();
        roster
            .apply(Command::Found { founder: member(1), groups: [(GROUP, Settings::default())].into() })
            .unwrap();
        (2..=size).for_each(|number| {
            roster.apply(Command::Join { member: member(number), replaces: None }).unwrap()
        });
        roster.voters = roster.members.keys().copied().collect();
        let master = Incarnation { node: NodeId(1), boot: 1 };
        let successor = Successor::after(&roster, &roster.views[&GROUP], &Change::Mode(mode)).unwrap();
        let view = roster.views[&GROUP].next(master, successor, roster.voters.clone(), Positions::default());
        roster.apply(Command::Open { group: GROUP, view, after_seal: true }).unwrap();
        roster
    }

    #[test]
    fn only_a_majority_counts_witnesses() {
        let mut roster = cluster(3, Mode::EagerMaster);
        let copies = |roster: &Roster| {
            [MinCopies::Majority, MinCopies::All, MinCopies::Exactly(2)].map(|rule| roster.copies(rule))
        };
        assert_eq!(copies(&roster), [2, 3, 2]);
        roster.members.get_mut(&NodeId(3)).unwrap().witness = true;
        assert_eq!(copies(&roster), [1, 2, 2]);
    }

    #[test]
    fn a_sealed_master_can_neither_drop_a_replica_nor_hand_over() {
        let mut roster = cluster(3, Mode::EagerMaster);
        roster.apply(Command::Seal { group: GROUP, epoch: 1, wanted: None }).unwrap();
        let (old, alone) = (roster.views[&GROUP].clone(), BTreeSet::from([NodeId(1)]));
        let lazy = Successor::after(&roster, &old, &Change::Mode(Mode::LazyMaster)).unwrap();
        let view = old.next(old.master, lazy, alone.clone(), Positions::default());
        assert!(
            roster.apply(Command::SetInSync { group: GROUP, epoch: 1, revision: 0, in_sync: alone }).is_err()
        );
        assert!(roster.apply(Command::Open { group: GROUP, view, after_seal: false }).is_err());
        assert_eq!(roster.views[&GROUP], old);
    }

    #[test]
    fn joining_is_idempotent_and_names_are_unique() {
        let mut roster = cluster(2, Mode::EagerMaster);
        let wiped = Member { token: 99, ..member(2) };
        roster.apply(Command::Join { member: member(2), replaces: None }).unwrap();
        assert!(matches!(
            roster.apply(Command::Join { member: wiped.clone(), replaces: None }),
            Err(Error::Refused(_))
        ));
        roster.apply(Command::Join { member: wiped, replaces: Some(NodeId(2)) }).unwrap();
        assert_eq!((roster.find("n2"), roster.was_removed(NodeId(2))), (Some(NodeId(3)), true));
        assert!(
            matches!(roster.apply(Command::Remove(NodeId(1))), Err(Error::Refused(_))),
            "it has the only copy"
        );
    }
}
