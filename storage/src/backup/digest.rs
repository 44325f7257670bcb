//! Digests by which replicas are compared, and the means to take them at one point while commits go on.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use crate::{Direction, Error, Group, KeyRange, Point, Result, Snapshot, SpaceId};

/// The SHA-256 of the keys and values of each space that has any.
pub type Digests = BTreeMap<SpaceId, [u8; 32]>;

/// Blocks while it reads the whole group.
pub fn digests(snapshot: &Snapshot) -> Result<Digests> {
    let (snapshot, mut digests) = (snapshot.afresh(), Digests::new());
    // Nodes that show the same may have reclaimed their merge state in different orders.
    for space in snapshot.spaces().into_iter().filter(|space| !space.is_for_merging()) {
        let (mut scan, mut hash) = (snapshot.scan(space, KeyRange::all(), Direction::Forward), None);
        while let Some(entry) = scan.advance()? {
            let hash = hash.get_or_insert_with(Sha256::new);
            for part in [entry.key, entry.value] {
                hash.update((part.len() as u64).to_le_bytes());
                hash.update(part);
            }
        }
        digests.extend(hash.map(|hash| (space, hash.finalize().into())));
    }
    Ok(digests)
}

type Steps = Mutex<Vec<Snapshot>>;

/// A group's open trails.
#[derive(Default)]
pub(crate) struct Trails(Mutex<Vec<Weak<Steps>>>);

impl Trails {
    /// Called with the publishing lock held, after each update is applied.
    pub fn extend(&self, snapshot: impl Fn() -> Snapshot) {
        self.0.lock().retain(|trail| trail.upgrade().map(|steps| steps.lock().push(snapshot())).is_some());
    }
}

/// A snapshot after each commit of a group from now on. Replicas that each start one can all find the
/// furthest of their starting points. It grows with every commit, so keep it only for moments.
pub struct Trail {
    group: Group,
    steps: Arc<Steps>,
}

impl Trail {
    pub fn start(group: Group) -> Self {
        let ledger = &group.core().ledger;
        let publishing = ledger.publishing.lock();
        let steps = Arc::new(Mutex::new(vec![ledger.visible.snapshot(group.id())]));
        ledger.lane(group.id()).trails.0.lock().push(Arc::downgrade(&steps));
        drop(publishing);
        Self { group, steps }
    }

    pub fn first(&self) -> Point {
        self.steps.lock()[0].point()
    }

    /// Waits for the snapshot at `point`. `None` if the group has been dropped.
    pub async fn until(self, point: Point) -> Result<Option<Snapshot>> {
        let arrival = || {
            let steps = self.steps.lock();
            match steps.iter().rfind(|snapshot| snapshot.point() == point) {
                _ if self.group.is_dropped() => Some(Ok(None)),
                Some(snapshot) => Some(Ok(Some(snapshot.clone()))),
                None => steps.last().filter(|last| last.point() > point).map(|_| {
                    Err(Error::Conflict(format!("a failover or a reload took it past commit {point}")))
                }),
            }
        };
        self.group.progress().until(arrival).await
    }
}
