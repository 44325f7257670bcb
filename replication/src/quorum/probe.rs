//! Finds deadlocks that span nodes, by chasing edges (Chandy, Misra and Haas). It is a pure state machine: each
//! call is given the waits at this node, and says what to send.
//!
//! A wait that has lasted a while sends a probe after whoever is in its way, and does so again and again, so a
//! lost probe only delays things. A probe passes only through waiters whose id is lower than its sender's, so just
//! one member of a cycle gets its own probe back, and is the victim.
//!
//! The edges were each seen at a different moment, and may never have existed together. So the victim first sends
//! the path round again. Each waiter's own node checks that it is still in the same wait, and passes the path on
//! behind any locks that it freed earlier; the edge into it is then checked where that lock is kept.

use std::collections::BTreeMap;

use quire_storage::{Backend, LockOwner, NodeId};
use serde::{Deserialize, Serialize};

use super::message::{Call, home_of};

/// Who holds or awaits a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Party {
    pub owner: LockOwner,
    pub backend: Option<Backend>,
}

impl Party {
    /// Whether it cannot go on until `waiter` does. A connection's locks wait with its transaction.
    fn depends_on(self, waiter: Self) -> bool {
        let shares_connection = |(own, other): (Backend, Backend)| {
            own.is_connection_of(other) && (own.outlasts_transactions || other.outlasts_transactions)
        };
        self.owner == waiter.owner || self.backend.zip(waiter.backend).is_some_and(shares_connection)
    }
}

/// One edge of the wait-for graph.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edge {
    pub site: NodeId,
    pub waiter: Party,
    /// Names the wait.
    pub call: Call,
    pub blocker: Party,
    /// The kind of lock, in a word.
    pub kind: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Probe {
    /// To every node: go on from the last edge's blocker, if it waits there.
    Chase { round: u64, path: Vec<Edge> },
    /// To the node of the waiter that `cycle[edge]` leads to.
    CheckWaiter { cycle: Vec<Edge>, edge: usize },
    /// To the site of `cycle[edge]`. The edges are checked from last to first.
    CheckEdge { cycle: Vec<Edge>, edge: usize },
}

#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// To every node, this one included.
    Broadcast(Probe),
    Send(NodeId, Probe),
    /// End the wait of this cycle's first edge, which is at this node.
    Abort(Vec<Edge>),
}

#[derive(Default)]
pub struct Chaser {
    round: u64,
    /// For a waiter here and a sender of probes: the sender's wait and round that last passed through.
    passed: BTreeMap<(LockOwner, LockOwner), (NodeId, u64)>,
}

impl Chaser {
    /// Starts a round of probes from the waits among `edges` that `is_overdue`.
    pub fn tick(&mut self, edges: &[Edge], is_overdue: impl Fn(&Edge) -> bool) -> Vec<Action> {
        self.round += 1;
        self.passed.retain(|(waiter, _), _| edges.iter().any(|edge| edge.waiter.owner == *waiter));
        let chase =
            |edge: &Edge| Action::Broadcast(Probe::Chase { round: self.round, path: vec![edge.clone()] });
        edges.iter().filter(|edge| is_overdue(edge)).map(chase).collect()
    }

    /// `edges` are the waits at this node. `is_awaited` says whether a call of this node's own is unanswered.
    pub fn hear(&mut self, probe: Probe, edges: &[Edge], is_awaited: impl Fn(Call) -> bool) -> Vec<Action> {
        match probe {
            Probe::Chase { round, path } => self.chase(round, &path, edges),
            Probe::CheckWaiter { cycle, edge } => {
                let goes_on = is_awaited(cycle[(edge + 1) % cycle.len()].call);
                let check = || Action::Send(cycle[edge].site, Probe::CheckEdge { cycle, edge });
                goes_on.then(check).into_iter().collect()
            }
            Probe::CheckEdge { cycle, edge } if !edges.contains(&cycle[edge]) => Vec::new(),
            Probe::CheckEdge { cycle, edge: 0 } => vec![Action::Abort(cycle)],
            Probe::CheckEdge { cycle, edge } => vec![check_waiter(cycle, edge - 1)],
        }
    }

    fn chase(&mut self, round: u64, path: &[Edge], edges: &[Edge]) -> Vec<Action> {
        let (Some(first), Some(last)) = (path.first(), path.last()) else { return Vec::new() };
        let is_next =
            |edge: &&Edge| last.blocker.depends_on(edge.waiter) && edge.waiter.owner < first.waiter.owner;
        let onward: Vec<_> = edges.iter().filter(is_next).collect();
        let Some(next) = onward.first() else { return Vec::new() };
        let visit = (first.site, round);
        if self.passed.insert((next.waiter.owner, first.waiter.owner), visit) == Some(visit) {
            return Vec::new();
        }
        let extend = |edge: &Edge| {
            let path = [path, std::slice::from_ref(edge)].concat();
            match edge.blocker.depends_on(first.waiter) {
                true => check_waiter(path.clone(), path.len() - 1),
                false => Action::Broadcast(Probe::Chase { round, path }),
            }
        };
        onward.into_iter().map(extend).collect()
    }
}

fn check_waiter(cycle: Vec<Edge>, edge: usize) -> Action {
    Action::Send(home_of(cycle[(edge + 1) % cycle.len()].waiter.owner), Probe::CheckWaiter { cycle, edge })
}

/// The cycle in words, for the victim's error.
pub fn describe(cycle: &[Edge], name_of: impl Fn(NodeId) -> String) -> String {
    let name = |party: Party| match party.backend {
        Some(backend) => format!("rocess {} on {}", backend.process_id, name_of(backend.node)),
        None => format!("rocess of transaction {}", party.owner.0),
    };
    let line = |Edge { site, waiter, blocker, kind, .. }: &Edge| {
        let article = if kind.starts_with('a') { "an" } else { "a" };
        let (waiter, site, blocker) = (name(*waiter), name_of(*site), name(*blocker));
        format!("P{waiter} waits for {article} {kind} lock at {site}; blocked by p{blocker}.")
    };
    cycle.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;
    use crate::quorum::message::global_owner;

    /// Transaction `n` runs at node `n`.
    fn party(number: u32) -> Party {
        Party { owner: global_owner(NodeId(number), LockOwner(1)), backend: None }
    }

    #[derive(Default)]
    struct Scene {
        edges: Vec<Edge>,
        chasers: [Chaser; 5],
        post: VecDeque<(NodeId, Probe)>,
        victims: Vec<Party>,
    }

    impl Scene {
        /// From (waiter, blocker, site).
        fn new(edges: &[(u32, u32, u32)]) -> Self {
            let edge = |&(waiter, blocker, site): &(u32, u32, u32)| Edge {
                site: NodeId(site),
                waiter: party(waiter),
                call: waiter.into(),
                blocker: party(blocker),
                kind: "row".into(),
            };
            Self { edges: edges.iter().map(edge).collect(), ..Self::default() }
        }

        fn at(&self, site: NodeId) -> Vec<Edge> {
            self.edges.iter().filter(|edge| edge.site == site).cloned().collect()
        }

        fn act(&mut self, actions: Vec<Action>) {
            for action in actions {
                match action {
                    Action::Broadcast(probe) => {
                        self.post.extend((1..5).map(|node| (NodeId(node), probe.clone())))
                    }
                    Action::Send(node, probe) => self.post.push_back((node, probe)),
                    Action::Abort(cycle) => {
                        self.victims.push(cycle[0].waiter);
                        self.edges.retain(|edge| edge.waiter != cycle[0].waiter);
                    }
                }
            }
        }

        /// One round. `meddle` sees each probe before it arrives, and says whether it does.
        fn round(&mut self, mut meddle: impl FnMut(&mut Vec<Edge>, &Probe) -> bool) {
            for node in 1..5 {
                let edges = self.at(NodeId(node));
                let actions = self.chasers[node as usize].tick(&edges, |_| true);
                self.act(actions);
            }
            while let Some((node, probe)) = self.post.pop_front() {
                if meddle(&mut self.edges, &probe) {
                    let (here, all) = (self.at(node), &self.edges);
                    let is_awaited = |call| all.iter().any(|edge| edge.call == call);
                    let actions = self.chasers[node.0 as usize].hear(probe, &here, is_awaited);
                    self.act(actions);
                }
            }
        }
    }

    const RING: [(u32, u32, u32); 4] = [(1, 2, 2), (2, 3, 3), (3, 1, 1), (4, 1, 1)];

    #[test]
    fn a_cycle_has_one_victim_and_a_bystander_is_spared() {
        let mut scene = Scene::new(&RING);
        (0..3).for_each(|_| scene.round(|_, _| true));
        assert_eq!(scene.victims, [party(3)]);
    }

    #[test]
    fn whichever_probe_is_lost_the_next_round_finds_the_cycle() {
        for lost in 0..60 {
            let (mut scene, mut count) = (Scene::new(&RING), 0..);
            (0..2).for_each(|_| scene.round(|_, _| count.next() != Some(lost)));
            assert_eq!(scene.victims, [party(3)], "probe {lost}");
        }
    }

    #[test]
    fn a_cycle_that_was_never_whole_aborts_nobody() {
        for gone in 0..3 {
            let mut scene = Scene::new(&RING);
            let (edge, mut was_found) = (scene.edges[gone].clone(), false);
            scene.round(|edges, probe| {
                was_found |= matches!(probe, Probe::CheckWaiter { .. });
                edges.retain(|other| !was_found || *other != edge);
                true
            });
            assert!(was_found && scene.victims.is_empty());
        }
    }
}
