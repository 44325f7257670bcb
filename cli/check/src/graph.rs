//! The serialization graph, and its forbidden cycles.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use petgraph::algo::kosaraju_scc;
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::EdgeRef;

use crate::history::{Element, Key};

/// Why one transaction must come before another.
#[derive(Clone, Copy, Debug)]
pub enum Reason {
    WriteWrite { key: Key, first: Element, second: Element },
    WriteRead { key: Key, element: Element },
    ReadWrite { key: Key, unseen: Element },
    RealTime,
    SameConnection,
}

impl Reason {
    pub fn explain(self, earlier: &str, later: &str) -> String {
        let because = match self {
            Self::WriteWrite { key, first, second } => {
                format!("{later} appended {second} to list {key} after {earlier} appended {first}")
            }
            Self::WriteRead { key, element } => {
                format!("{later} saw the {element} that {earlier} appended to list {key}")
            }
            Self::ReadWrite { key, unseen } => {
                format!("{earlier} read list {key} without the {unseen} that {later} appended")
            }
            Self::RealTime => format!("{earlier} had committed when {later} began"),
            Self::SameConnection => "they ran in that order on one connection".to_owned(),
        };
        format!("{earlier} comes before {later}, because {because}")
    }
}

/// An edge between transactions, by their numbers.
pub type Edge = (usize, usize, Reason);

/// Each transaction is two vertices: one is reached by read-write edges, and one by the others.
/// To check snapshot isolation, no read-write edge leaves the first, so every cycle that is left
/// has no two in a row, and those are the ones that it forbids (Cerone and Gotsman).
pub struct Graph {
    graph: DiGraph<(), Reason>,
    serializable: bool,
}

impl Graph {
    pub fn new(transactions: usize, serializable: bool) -> Self {
        let mut graph = DiGraph::new();
        for _ in 0..2 * transactions {
            graph.add_node(());
        }
        Self { graph, serializable }
    }

    pub fn add(&mut self, earlier: usize, later: usize, reason: Reason) {
        if earlier == later {
            return;
        }
        let is_special = !self.serializable && matches!(reason, Reason::ReadWrite { .. });
        let target = NodeIndex::new(2 * later + usize::from(is_special));
        self.graph.add_edge(NodeIndex::new(2 * earlier), target, reason);
        if !self.serializable && !is_special {
            self.graph.add_edge(NodeIndex::new(2 * earlier + 1), target, reason);
        }
    }

    /// One short cycle from each tangle.
    pub fn cycles(&self) -> Vec<Vec<Edge>> {
        let tangles =
            kosaraju_scc(&self.graph).into_iter().filter(|tangle| tangle.len() > 1).map(BTreeSet::from_iter);
        let shortest = |tangle: BTreeSet<_>| {
            tangle.iter().take(20).filter_map(|start| self.cycle(*start, &tangle)).min_by_key(Vec::len)
        };
        tangles.filter_map(shortest).collect()
    }

    /// The shortest cycle through `start`, by breadth-first search.
    fn cycle(&self, start: NodeIndex, tangle: &BTreeSet<NodeIndex>) -> Option<Vec<Edge>> {
        let (mut reached_by, mut queue) = (BTreeMap::new(), VecDeque::from([start]));
        while !reached_by.contains_key(&start) {
            for edge in self.graph.edges(queue.pop_front()?).filter(|edge| tangle.contains(&edge.target())) {
                reached_by.entry(edge.target()).or_insert_with(|| {
                    queue.push_back(edge.target());
                    edge
                });
            }
        }
        let backwards = std::iter::successors(Some(reached_by[&start]), |edge| {
            (edge.source() != start).then(|| reached_by[&edge.source()])
        });
        let mut cycle: Vec<_> = backwards
            .map(|edge| (edge.source().index() / 2, edge.target().index() / 2, *edge.weight()))
            .collect();
        cycle.reverse();
        Some(cycle)
    }
}
