//! Chooses the master that follows a sealed view: a bully election among the nodes that may win.
//!
//! Unlike Garcia-Molina's algorithm it exchanges no messages of its own, and safety does not rest
//! on its timeouts. A node reports only after it has durably learnt of the seal and stopped
//! answering the old master, so once a majority has reported, that master can confirm no read; and
//! once one in-sync node has, it can acknowledge no eager commit.

use std::cmp::Reverse;

use quire_storage::Positions;
use serde::{Deserialize, Serialize};

use crate::roster::Roster;
use crate::view::{Incarnation, View};

/// What a node has of a sealed view.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub from: Incarnation,
    /// Its durable change sets, apart from void ones.
    pub positions: Positions,
    /// It stores tables, and they need no reload.
    pub can_lead: bool,
}

/// The next view, or `None` if it is not safe to open one on these reports.
pub fn elect(roster: &Roster, sealed: &View, reports: &[Report]) -> Option<View> {
    if !roster.is_majority(|voter| reports.iter().any(|report| report.from.node == voter)) {
        return None;
    }
    // The list is empty only if an operator has removed the last node on it.
    if !sealed.in_sync.is_empty() && !reports.iter().any(|report| sealed.in_sync.contains(&report.from.node))
    {
        return None;
    }
    let freshest = reports.iter().map(|report| report.positions.latest()).max()?;
    let holds_enough = |report: &&Report| match sealed.is_eager() || sealed.epoch == 0 {
        true => sealed.in_sync.contains(&report.from.node),
        false => report.positions.latest() == freshest,
    };
    let qualified = || reports.iter().filter(|report| report.can_lead).filter(holds_enough);
    let winner = qualified().max_by_key(|report| {
        let (node, was_master) = (report.from.node, report.from.node == sealed.master.node);
        let priority = roster.members.get(&node).map(|member| member.priority);
        // A new group joins the others at their master, whatever its priority.
        (was_master && sealed.epoch == 0, priority, was_master, Reverse(node))
    })?;
    let still_in_sync = sealed.in_sync.iter().copied().filter(|_| !sealed.is_eager() && sealed.epoch > 0);
    let in_sync = qualified().map(|report| report.from.node).chain(still_in_sync).collect();
    Some(sealed.next(winner.from, sealed.settings.mode, in_sync, winner.positions.clone()))
}

#[cfg(test)]
mod tests {
    use quire_storage::{NodeId, StreamId};

    use super::*;
    use crate::roster::tests::{GROUP, cluster};
    use crate::view::Mode;

    /// Reports from `(node, position)` pairs.
    fn reports(nodes: &[(u32, u64)]) -> Vec<Report> {
        let stream = StreamId { group: GROUP, epoch: 1, origin: NodeId(1) };
        let report = |&(node, position): &(u32, u64)| Report {
            from: Incarnation { node: NodeId(node), boot: 2 },
            positions: [(stream, position)].into_iter().collect(),
            can_lead: true,
        };
        nodes.iter().map(report).collect()
    }

    fn winner(roster: &Roster, view: &View, nodes: &[(u32, u64)]) -> Option<u32> {
        elect(roster, view, &reports(nodes)).map(|view| view.master.node.0)
    }

    fn prefer(roster: &mut Roster, node: u32) {
        roster.members.get_mut(&NodeId(node)).unwrap().priority = 9;
    }

    #[test]
    fn eager_takes_the_highest_priority_that_is_in_sync() {
        let mut roster = cluster(5, Mode::EagerMaster);
        let mut view = (*roster.views[&GROUP]).clone();
        assert_eq!(winner(&roster, &view, &[(2, 7), (3, 7)]), None, "no majority");
        assert_eq!(winner(&roster, &view, &[(3, 8), (2, 7), (1, 7)]), Some(1), "the old master, on a tie");
        prefer(&mut roster, 4);
        assert_eq!(winner(&roster, &view, &[(2, 8), (3, 8), (4, 7)]), Some(4));
        view.in_sync = [1, 3].map(NodeId).into();
        assert_eq!(winner(&roster, &view, &[(2, 8), (3, 7), (4, 8)]), Some(3));
        assert_eq!(winner(&roster, &view, &[(2, 8), (4, 8), (5, 8)]), None, "all may be stale");
    }

    #[test]
    fn lazy_takes_the_freshest() {
        let mut roster = cluster(3, Mode::LazyMaster);
        prefer(&mut roster, 3);
        let view = &roster.views[&GROUP];
        assert_eq!(winner(&roster, view, &[(2, 8), (3, 7)]), Some(2));
        assert_eq!(winner(&roster, view, &[(2, 8), (3, 8)]), Some(3));
        let mut reports = reports(&[(2, 8), (3, 7)]);
        reports[0].can_lead = false;
        assert_eq!(elect(&roster, view, &reports), None, "a commit on a majority would be lost");
    }
}
