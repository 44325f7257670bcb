//! Chooses the view that follows a sealed one, and its master: a bully election among the nodes that may win.
//!
//! Unlike Garcia-Molina's algorithm it exchanges no messages of its own, and safety does not rest
//! on its timeouts. A node reports only after it has durably learnt of the seal and stopped
//! answering the old master, so once a majority has reported, that master can confirm no read; and
//! once one in-sync node has, it can acknowledge no eager commit.

use std::cmp::Reverse;

use quire_storage::{NodeId, Positions};
use serde::{Deserialize, Serialize};

use crate::roster::Roster;
use crate::settings::{Change, Mode, Settings};
use crate::view::{Incarnation, View};
use crate::weights::{QuorumRule, Quorums, Weights};

/// What a node has of a sealed view.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub from: Incarnation,
    /// Its durable change sets, apart from void ones.
    pub positions: Positions,
    /// It stores tables, and they need no reload.
    pub can_lead: bool,
    /// Where there is no master: a transaction is prepared, so the mode must stay.
    pub has_prepared: bool,
}

/// The rules of a view that is yet to open.
#[derive(Clone)]
pub struct Successor {
    pub settings: Settings,
    pub quorums: Quorums,
}

impl Successor {
    /// An error says why the change makes no sense.
    pub fn after(roster: &Roster, view: &View, change: &Change) -> Result<Self, String> {
        Self::of(roster, view.settings.with(change)?)
    }

    fn of(roster: &Roster, settings: Settings) -> Result<Self, String> {
        let quorums =
            if settings.mode == Mode::EagerQuorum { roster.quorums(&settings)? } else { Quorums::default() };
        Ok(Self { settings, quorums })
    }

    /// The view's own settings, for the members that there are now. Quorums that no longer fit them stay as they
    /// were while all their nodes do, and otherwise give way to the defaults.
    pub fn unchanged(roster: &Roster, view: &View) -> Option<Self> {
        let majority = Settings { quorum: QuorumRule::Majority, ..view.settings.clone() };
        let even = Settings { weights: Weights::default(), ..majority.clone() };
        let fitted = |settings| Self::of(roster, settings).ok();
        fitted(view.settings.clone())
            .or_else(|| Self::as_before(roster, view))
            .or_else(|| fitted(majority))
            .or_else(|| fitted(even))
    }

    fn as_before(roster: &Roster, view: &View) -> Option<Self> {
        let is_whole = view.epoch > 0 && roster.removed_from(&view.quorums).is_empty();
        is_whole.then(|| Self { settings: view.settings.clone(), quorums: view.quorums.clone() })
    }

    /// Whether it can open with only these nodes holding all that came before.
    pub fn is_held_by(&self, roster: &Roster, holds: impl Fn(NodeId) -> bool) -> bool {
        let count = roster.full_members().filter(|node| holds(*node)).count();
        match self.settings.mode {
            Mode::EagerQuorum => self.quorums.is_write(holds),
            Mode::EagerMaster => count >= roster.copies(self.settings.min_copies),
            Mode::LazyMaster => count > 0,
            // A node that is then cut off must be able to go on alone.
            Mode::LazyMultiMaster => count >= roster.copies(crate::MinCopies::Majority),
        }
    }
}

/// The view after one that had no master. Each report there is final. Unless `may_refuse`, it is the one that was wanted.
pub fn succeed(roster: &Roster, sealed: &View, reports: &[Report], may_refuse: bool) -> Option<View> {
    let mut base = Positions::default();
    reports.iter().for_each(|report| base.advance_all(&report.positions));
    let holders: Vec<_> =
        reports.iter().filter(|report| report.can_lead && report.positions == base).collect();
    let holds = |node| holders.iter().any(|report| report.from.node == node);
    if !sealed.can_be_settled(roster, holds) {
        return None;
    }
    let is_allowed = |change: &&Change| {
        !matches!(change, Change::Mode(_)) || !holders.iter().any(|report| report.has_prepared)
    };
    let wanted = match &sealed.wanted {
        Some(change) => {
            Some(change).filter(is_allowed).and_then(|change| Successor::after(roster, sealed, change).ok())
        }
        None => Successor::unchanged(roster, sealed),
    };
    let others = [Successor::unchanged(roster, sealed), Successor::as_before(roster, sealed)]
        .into_iter()
        .filter(|_| may_refuse);
    let is_held = |successor: &Successor| successor.is_held_by(roster, holds);
    let successor = [wanted].into_iter().chain(others).flatten().find(is_held)?;
    let master = holders.iter().max_by_key(|report| rank(roster, sealed, report))?.from;
    Some(sealed.next(master, successor, holders.iter().map(|report| report.from.node).collect(), base))
}

fn rank(roster: &Roster, sealed: &View, report: &Report) -> impl Ord + use<> {
    let (node, was_master) = (report.from.node, report.from.node == sealed.master.node);
    let priority = roster.members.get(&node).map(|member| member.priority);
    // A new group joins the others at their master, whatever its priority.
    (was_master && sealed.epoch == 0, priority, was_master, Reverse(node))
}

/// The view after one that had a master, or `None` if it is not safe to open one on these reports.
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
    let holds_enough = |report: &&Report| match sealed.is_eager_master() || sealed.epoch == 0 {
        true => sealed.in_sync.contains(&report.from.node),
        false => report.positions.latest() == freshest,
    };
    let qualified = || reports.iter().filter(|report| report.can_lead).filter(holds_enough);
    let winner = qualified().max_by_key(|report| rank(roster, sealed, report))?;
    let still_in_sync =
        sealed.in_sync.iter().copied().filter(|_| !sealed.is_eager_master() && sealed.epoch > 0);
    let in_sync = qualified().map(|report| report.from.node).chain(still_in_sync).collect();
    Some(sealed.next(winner.from, Successor::unchanged(roster, sealed)?, in_sync, winner.positions.clone()))
}

#[cfg(test)]
mod tests {
    use quire_storage::StreamId;

    use super::*;
    use crate::roster::tests::{GROUP, cluster};

    /// Reports from `(node, position)` pairs.
    fn reports(nodes: &[(u32, u64)]) -> Vec<Report> {
        let stream = StreamId { group: GROUP, epoch: 1, origin: NodeId(1) };
        let report = |&(node, position): &(u32, u64)| Report {
            from: Incarnation { node: NodeId(node), boot: 2 },
            positions: [(stream, position)].into_iter().collect(),
            can_lead: true,
            has_prepared: false,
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
