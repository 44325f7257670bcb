//! Every replicated group as of one instant.

use std::collections::BTreeMap;

use crate::ledger::{Update, apply};
use crate::{GroupId, Point, Positions, Snapshot, Store, Timestamp};

/// Its snapshots check each page's checksum again, whatever earlier reads have found.
pub struct Moment {
    pub(super) groups: BTreeMap<GroupId, (Snapshot, Positions)>,
    pub(super) dropped: Vec<GroupId>,
}

impl Moment {
    /// What is visible now.
    pub fn take(store: &Store) -> Self {
        Self::deciding(store, |_, _| false)
    }

    /// What would be visible if the undecided commits that `stands` accepts were decided. The store
    /// itself decides nothing.
    pub fn deciding(store: &Store, stands: impl Fn(GroupId, Point) -> bool) -> Self {
        let ledger = &store.core().ledger;
        let publishing = ledger.publishing.lock();
        let (visible, mut reached) = (ledger.visible.fork(), BTreeMap::new());
        for (group, lane) in ledger.lanes().into_iter().filter(|(group, _)| *group != GroupId::LOCAL) {
            let queue = lane.queue.lock();
            let mut positions = queue.applied.positions.clone();
            for pending in queue.pending.iter().take_while(|pending| stands(group, pending.point)) {
                apply(&visible, pending);
                match &pending.update {
                    Update::Change(change) => positions.advance(change.stream, change.position),
                    Update::Rebase(rebase) => positions.clone_from(&rebase.positions),
                }
            }
            reached.insert(group, positions);
        }
        drop(publishing);
        reached.retain(|group, positions| positions.len() > 0 && !visible.is_dropped(*group));
        let groups = reached.into_iter().map(|(group, at)| (group, (visible.snapshot(group).afresh(), at)));
        Self { groups: groups.collect(), dropped: visible.dropped_groups() }
    }

    /// One for each group that has been written to.
    pub fn snapshots(&self) -> impl Iterator<Item = &Snapshot> {
        self.groups.values().map(|(snapshot, _)| snapshot)
    }

    /// The time of the newest commit.
    pub fn timestamp(&self) -> Timestamp {
        self.snapshots().map(Snapshot::timestamp).max().unwrap_or_default()
    }

    /// About how many keys there are in all.
    pub fn estimate_entries(&self) -> u64 {
        let of_group = |snapshot: &Snapshot| -> u64 {
            snapshot.spaces().into_iter().map(|space| snapshot.estimate_rows(space)).sum()
        };
        self.snapshots().map(of_group).sum()
    }
}

/// The commits that are logged and not yet visible.
pub fn undecided(store: &Store) -> Vec<(GroupId, Point)> {
    let (ledger, mut points) = (&store.core().ledger, Vec::new());
    for (group, lane) in ledger.lanes().into_iter().filter(|(group, _)| !ledger.visible.is_dropped(*group)) {
        let queue = lane.queue.lock();
        let changes = queue.pending.iter().filter(|pending| matches!(pending.update, Update::Change(_)));
        points.extend(changes.map(|pending| (group, pending.point)));
    }
    points
}
