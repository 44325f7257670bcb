//! Notices a node whose wall clock is far ahead of the others'.
//!
//! No clock can make a write unbeatable: one that has seen it replaces it, and has a later timestamp too. But such a
//! node would win every race, and drag the others' timestamps into the future. So it is reported, and while most
//! clocks agree, it takes its timestamps from theirs.

use std::collections::{BTreeMap, BTreeSet};

use quire_storage::{Group, NodeId};

use crate::node::Node;

/// Well above the error of a reading, which is at most a status's round trip.
const FAR_MICROS: i64 = 5_000_000;

/// How far each member's clock is ahead of the middle one, as last heard.
pub fn leads_micros(node: &Node) -> BTreeMap<NodeId, i64> {
    let offset = |member: &NodeId| {
        if *member == node.id() { Some(0) } else { node.detector.clock_offset_micros(*member) }
    };
    let offsets: BTreeMap<_, _> =
        node.roster().members.keys().filter_map(|member| Some((*member, offset(member)?))).collect();
    let mut sorted: Vec<_> = offsets.values().copied().collect();
    sorted.sort_unstable();
    let middle = sorted.get(sorted.len().saturating_sub(1) / 2).copied().unwrap_or(0);
    offsets.into_iter().map(|(member, offset)| (member, offset.saturating_sub(middle))).collect()
}

/// The nodes that have been reported.
#[derive(Default)]
pub struct Watch(BTreeSet<NodeId>);

impl Watch {
    pub fn look(&mut self, node: &Node, group: &Group) {
        let leads = leads_micros(node);
        for (member, lead) in &leads {
            if *lead <= FAR_MICROS {
                self.0.remove(member);
            } else if self.0.insert(*member) {
                let (name, seconds) = (node.roster().name(*member), lead / 1_000_000);
                tracing::warn!("the clock of {name} is {seconds} s ahead of the others: set it right");
            }
        }
        let agreeing = leads.values().filter(|lead| lead.unsigned_abs() <= FAR_MICROS.unsigned_abs()).count();
        let own =
            leads.get(&node.id()).copied().filter(|own| *own > FAR_MICROS && agreeing * 2 > leads.len());
        group.clock().hold_back(own.unwrap_or(0));
    }
}
