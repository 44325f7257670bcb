//! What a master knows of its replicas, and what follows from it. No I/O happens here.
//!
//! The invariant of an eager mode: every node in the agreed in-sync set has flushed all that is
//! decided. So the master starts to wait for a node *before* it proposes to add it, and stops only
//! *after* its removal is agreed. In a lazy mode the same holds for the few commits that must outlive
//! a failover, unless so many voters have one that any election will meet it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use quire_storage::{NodeId, Point};
use tokio::time::Instant;

use crate::message::Progress;
use crate::roster::Roster;
use crate::seat::{Need, Trouble};
use crate::settings::MinCopies;
use crate::view::{Incarnation, View};

/// How long an in-sync replica may be without a link, or get no further, before it is dropped.
const UNLINKED_LIMIT: Duration = Duration::from_millis(500);
const STALL_LIMIT: Duration = Duration::from_secs(20);

struct Replica {
    incarnation: Incarnation,
    /// Its present link's number.
    link: Option<u64>,
    /// It is being sent the whole group, and until then holds nothing that counts.
    is_reloading: bool,
    progress: Progress,
    /// When its link last came or went, or it was last not behind, or got further.
    moved: Instant,
}

pub struct Copies {
    me: NodeId,
    roster: Arc<Roster>,
    view: Arc<View>,
    replicas: BTreeMap<NodeId, Replica>,
    started: Instant,
    /// The replicas whose flush a commit waits for.
    awaited: BTreeSet<NodeId>,
    /// Those of them that have been put forward for the in-sync set, in this revision of it.
    proposed: BTreeSet<NodeId>,
    /// The end of the master's own log.
    pub logged: Point,
    decided: Point,
    /// What was decided at the last review. A replica that has this much is close enough to wait for.
    recently_decided: Point,
}

impl Copies {
    pub fn new(me: NodeId, roster: Arc<Roster>, view: Arc<View>, applied: Point, now: Instant) -> Self {
        let awaited = view.in_sync.iter().copied().filter(|node| *node != me).collect();
        let (logged, replicas, proposed) = (view.base.latest(), BTreeMap::new(), BTreeSet::new());
        Self {
            me,
            roster,
            view,
            replicas,
            started: now,
            awaited,
            proposed,
            logged,
            decided: applied,
            recently_decided: applied,
        }
    }

    pub fn view(&self) -> &View {
        &self.view
    }

    /// Takes in a later state of the same epoch.
    pub fn update(&mut self, roster: Arc<Roster>, view: Arc<View>) {
        if view.revision != self.view.revision {
            // Earlier proposals can no longer succeed.
            self.proposed.clear();
            self.awaited = view.in_sync.iter().copied().filter(|node| *node != self.me).collect();
        }
        (self.roster, self.view) = (roster, view);
    }

    pub fn link(&mut self, incarnation @ Incarnation { node, .. }: Incarnation, link: u64, now: Instant) {
        let progress = self.replicas.get(&node).map_or_else(Progress::default, |replica| replica.progress);
        self.replicas.insert(
            node,
            Replica { incarnation, link: Some(link), is_reloading: false, progress, moved: now },
        );
    }

    pub fn incarnation(&self, node: NodeId) -> Option<Incarnation> {
        self.replicas.get(&node).map(|replica| replica.incarnation)
    }

    fn on_link(&mut self, node: NodeId, link: u64) -> Option<&mut Replica> {
        self.replicas.get_mut(&node).filter(|replica| replica.link == Some(link))
    }

    pub fn is_current_link(&mut self, node: NodeId, link: u64) -> bool {
        self.on_link(node, link).is_some()
    }

    pub fn unlink(&mut self, node: NodeId, link: u64, now: Instant) {
        if let Some(replica) = self.on_link(node, link) {
            (replica.link, replica.moved) = (None, now);
        }
    }

    pub fn note_progress(&mut self, node: NodeId, link: u64, progress: Progress, now: Instant) {
        if let Some(replica) = self.on_link(node, link) {
            if progress.durable != replica.progress.durable {
                replica.moved = now;
            }
            replica.is_reloading &= progress.durable.is_none();
            replica.progress = progress;
        }
    }

    /// A reload discards what the replica has acknowledged, so nothing more may be decided on that.
    pub fn note_reloading(&mut self, node: NodeId, link: u64) {
        if let Some(replica) = self.on_link(node, link) {
            (replica.is_reloading, replica.progress.durable) = (true, None);
        }
    }

    /// A replica that is taking in a long run is not stalled.
    pub fn note_activity(&mut self, node: NodeId, link: u64, now: Instant) {
        if let Some(replica) = self.on_link(node, link) {
            replica.moved = now;
        }
    }

    fn durable(&self, node: NodeId) -> Option<Point> {
        self.replicas.get(&node)?.progress.durable
    }

    pub fn decided(&self) -> Point {
        self.decided
    }

    pub fn required(&self) -> usize {
        self.roster.copies(self.view.settings.min_copies)
    }

    /// The master, and the replicas that have flushed `point`.
    pub fn holders(&self, point: Point) -> BTreeSet<NodeId> {
        self.replicas
            .keys()
            .copied()
            .filter(|node| self.durable(*node) >= Some(point))
            .chain([self.me])
            .collect()
    }

    /// The replicas that are linked, and close behind.
    pub fn close_followers(&self) -> BTreeSet<NodeId> {
        let is_linked = |node: &NodeId| self.replicas.get(node).is_some_and(|replica| replica.link.is_some());
        self.holders(self.recently_decided).into_iter().filter(is_linked).collect()
    }

    /// Moves the decided point of an eager view as far as the acknowledgements allow, and returns it if it moved.
    pub fn decide(&mut self) -> Option<Point> {
        if !self.view.is_eager_master() || self.view.in_sync.len() < self.required() {
            return None;
        }
        let point = self.awaited.iter().map(|node| self.durable(*node)).min().unwrap_or(Some(self.logged))?;
        (point > self.decided).then(|| {
            self.decided = point;
            point
        })
    }

    /// Whether a lazy commit now outlives any failover.
    pub fn secure(&mut self, point: Point) -> bool {
        let holders = self.holders(point);
        if holders.len() < self.required() {
            return false;
        }
        let is_in_sync = self.awaited.is_subset(&holders);
        if is_in_sync {
            self.decided = self.decided.max(point);
        }
        is_in_sync || !self.roster.is_majority(|voter| !holders.contains(&voter))
    }

    /// Whether so many voters have confirmed `round` that no majority can have reported a seal before it.
    pub fn is_confirmed(&self, round: u64) -> bool {
        let confirms = |node: NodeId| {
            let progress = self.replicas.get(&node).map(|replica| replica.progress);
            node == self.me
                || progress.is_some_and(|seen| {
                    seen.round >= round && seen.voters_version <= self.roster.voters_version
                })
        };
        !self.roster.is_majority(|voter| !confirms(voter))
    }

    fn is_live(&self, node: NodeId, is_down: &impl Fn(NodeId) -> bool, now: Instant) -> bool {
        let (limit, moved) = match self.replicas.get(&node) {
            Some(Replica { is_reloading: true, .. }) => return false,
            Some(Replica { link: Some(_), moved, .. }) => (STALL_LIMIT, *moved),
            Some(Replica { moved, .. }) => (UNLINKED_LIMIT, *moved),
            None => (UNLINKED_LIMIT, self.started),
        };
        node == self.me || (!is_down(node) && now < moved + limit)
    }

    /// Looks over the replicas, and returns the in-sync set to propose, if it should change.
    pub fn review(
        &mut self,
        applied: Point,
        is_down: &impl Fn(NodeId) -> bool,
        now: Instant,
    ) -> Option<BTreeSet<NodeId>> {
        for replica in self.replicas.values_mut() {
            if replica.link.is_some() && replica.progress.durable.is_none_or(|durable| durable >= self.logged)
            {
                replica.moved = now;
            }
        }
        let close = self.close_followers();
        self.recently_decided = applied;
        let live: BTreeSet<_> =
            self.roster.members.keys().copied().filter(|node| self.is_live(*node, is_down, now)).collect();
        let is_bound = |node: &NodeId| self.view.in_sync.contains(node) || self.proposed.contains(node);
        self.awaited = self
            .awaited
            .union(&close)
            .copied()
            .filter(|node| is_bound(node) || live.contains(node))
            .collect();

        // An earlier master may have acknowledged any of the base, decided here or not.
        let owed = self.decided.max(self.view.base.latest());
        let has_all = |node: &NodeId| self.view.in_sync.contains(node) || self.durable(*node) >= Some(owed);
        let mut wanted: BTreeSet<_> =
            self.awaited.intersection(&live).copied().filter(has_all).chain([self.me]).collect();
        // Dropping too many would not let commits go on, and would leave fewer to take over.
        let dead = self.view.in_sync.difference(&live).copied();
        wanted.extend(dead.take(self.required().saturating_sub(wanted.len())).collect::<Vec<_>>());
        if wanted == self.view.in_sync && self.proposed.is_subset(&wanted) {
            return None;
        }
        self.proposed.extend(&wanted);
        Some(wanted)
    }

    /// What stands in the way of clients, if anything does.
    pub fn trouble(
        &self,
        is_settled: bool,
        is_down: &impl Fn(NodeId) -> bool,
        now: Instant,
    ) -> Option<Trouble> {
        let names = |nodes: Vec<NodeId>| {
            nodes.into_iter().map(|node| self.roster.name(node)).collect::<Vec<_>>().join(", ")
        };
        if !self.roster.is_majority(|voter| !is_down(voter)) {
            let down = names(self.roster.voters.iter().copied().filter(|voter| is_down(*voter)).collect());
            let counts_nodes =
                self.view.is_eager_master() && self.view.settings.min_copies != MinCopies::Majority;
            // Of two voters, the other cannot take over alone, so reads here are still current.
            let need = if self.roster.is_majority(is_down) || !is_settled { Need::Read } else { Need::Write };
            if need == Need::Read || !counts_nodes {
                return Some((
                    need,
                    format!("the master cannot reach a majority of the cluster; missing: {down}"),
                ));
            }
        }
        let dead: Vec<_> =
            self.awaited.iter().copied().filter(|node| !self.is_live(*node, is_down, now)).collect();
        let live = self.view.in_sync.iter().filter(|node| !dead.contains(node)).count();
        if !self.view.is_eager_master() || (dead.is_empty() && live >= self.required()) {
            return None;
        }
        let is_missing = |node: &NodeId| {
            self.roster.stores_tables(*node) && (dead.contains(node) || !self.view.in_sync.contains(node))
        };
        let (required, missing) =
            (self.required(), names(self.roster.members.keys().copied().filter(is_missing).collect()));
        let what = format!(
            "too few copies: a commit needs {required} (quire.min_copies), and {live} can be made; missing: {missing}"
        );
        Some((if is_settled { Need::Write } else { Need::Read }, what))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::roster::Command;
    use crate::roster::tests::{GROUP, cluster};
    use crate::settings::Mode;

    struct Scene {
        roster: Roster,
        copies: Copies,
        now: Instant,
    }

    fn at(position: u64) -> Point {
        Point { epoch: 1, position }
    }

    impl Scene {
        fn new() -> Self {
            let (roster, now) = (cluster(3, Mode::EagerMaster), Instant::now());
            let mut copies = Copies::new(
                NodeId(1),
                Arc::new(roster.clone()),
                roster.views[&GROUP].clone(),
                Point::default(),
                now,
            );
            (2..=3).for_each(|node| copies.link(Incarnation { node: NodeId(node), boot: 0 }, 0, now));
            Self { roster, copies, now }
        }

        fn flushed(&mut self, node: u32, position: u64) -> Option<Point> {
            self.copies.note_progress(
                NodeId(node),
                0,
                Progress { durable: Some(at(position)), ..Progress::default() },
                self.now,
            );
            self.copies.decide()
        }

        fn review(&mut self, down: &[u32]) -> Option<Vec<u32>> {
            let wanted = self.copies.review(self.copies.decided, &|node| down.contains(&node.0), self.now);
            wanted.map(|nodes| nodes.into_iter().map(|node| node.0).collect())
        }

        fn agree(&mut self, nodes: &[u32]) -> Option<Point> {
            let (revision, in_sync) =
                (self.copies.view.revision, nodes.iter().copied().map(NodeId).collect());
            self.roster.apply(Command::SetInSync { group: GROUP, epoch: 1, revision, in_sync }).unwrap();
            self.copies.update(Arc::new(self.roster.clone()), self.roster.views[&GROUP].clone());
            self.copies.decide()
        }
    }

    #[test]
    fn a_dead_replica_is_awaited_until_its_removal_is_agreed() {
        let mut scene = Scene::new();
        assert_eq!((scene.flushed(2, 5), scene.flushed(3, 4)), (None, Some(at(4))));
        assert_eq!((scene.review(&[3]), scene.copies.decide()), (Some(vec![1, 2]), None));
        assert_eq!(scene.agree(&[1, 2]), Some(at(5)));
        assert_eq!(scene.review(&[2, 3]), None, "a majority is the fewest");
        assert!(scene.copies.trouble(true, &|node| node.0 > 1, scene.now).is_some());
    }

    #[test]
    fn a_replica_that_may_have_been_added_is_awaited_until_that_is_settled() {
        let mut scene = Scene::new();
        scene.agree(&[1, 2]);
        assert_eq!((scene.flushed(2, 5), scene.review(&[])), (Some(at(5)), None));
        assert_eq!((scene.flushed(3, 5), scene.review(&[])), (None, Some(vec![1, 2, 3])));
        assert_eq!((scene.review(&[3]), scene.flushed(2, 6)), (Some(vec![1, 2]), None));
        assert_eq!(scene.agree(&[1, 2]), Some(at(6)));
    }

    #[test]
    fn a_replica_is_not_in_sync_until_it_has_all_that_the_last_master_may_have_acknowledged() {
        let mut scene = Scene::new();
        let view = Arc::make_mut(scene.roster.views.get_mut(&GROUP).unwrap());
        view.base.advance(quire_storage::StreamId { group: GROUP, epoch: 1, origin: NodeId(1) }, 10);
        scene.agree(&[1]);
        assert_eq!((scene.flushed(3, 9), scene.review(&[])), (None, None));
        assert_eq!((scene.flushed(3, 10), scene.review(&[])), (None, Some(vec![1, 3])));
    }

    #[test]
    fn beside_a_witness_a_lone_copy_is_secure_only_once_the_other_node_is_agreed_to_be_out() {
        let mut scene = Scene::new();
        scene.roster.members.get_mut(&NodeId(3)).unwrap().witness = true;
        scene.agree(&[1, 2]);
        assert!(!scene.copies.secure(at(1)));
        scene.agree(&[1]);
        assert!(scene.copies.secure(at(1)));
    }

    #[test]
    fn a_round_needs_enough_voters_to_rule_out_a_seal() {
        let mut scene = Scene::new();
        assert!(!scene.copies.is_confirmed(1));
        scene.copies.note_progress(NodeId(2), 0, Progress { round: 1, ..Progress::default() }, scene.now);
        assert!(scene.copies.is_confirmed(1) && !scene.copies.is_confirmed(2));
    }
}
