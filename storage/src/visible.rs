//! What readers can see: the current layers, and each group's head.
//!
//! A change set goes into the memtable first, where its timestamp hides it, and appears all at once
//! when its group's head moves. The ledger calls [`Visible::apply`] and [`Visible::freeze`] one at a
//! time, so a frozen memtable holds whole change sets.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::RwLock;

use crate::memtable::Memtable;
use crate::snapshot::{Head, Layers};
use crate::tree::Forest;
use crate::{ChangeSet, GroupId, Operation, Snapshot, SpaceId};

pub type Heads = BTreeMap<GroupId, Head>;

pub struct Visible(RwLock<State>);

struct State {
    layers: Arc<Layers>,
    heads: Heads,
}

impl Visible {
    pub fn new(forest: Arc<Forest>, heads: Heads) -> Self {
        Self(RwLock::new(State {
            layers: Arc::new(Layers { memtables: vec![Arc::default()], forest }),
            heads,
        }))
    }

    pub fn snapshot(&self, group: GroupId) -> Snapshot {
        let state = self.0.read();
        Snapshot {
            layers: state.layers.clone(),
            group,
            head: state.heads.get(&group).copied().unwrap_or_default(),
        }
    }

    pub fn is_dropped(&self, group: GroupId) -> bool {
        self.0.read().heads.get(&group).is_some_and(|head| head.dropped)
    }

    /// The size of the memtable that is being filled.
    pub fn active_bytes(&self) -> usize {
        self.0.read().layers.memtables[0].bytes()
    }

    pub fn apply(&self, change: &ChangeSet) {
        let memtable = self.0.read().layers.memtables[0].clone();
        memtable.apply(change);
        let (mut changes_schema, mut dropped) = (false, Vec::new());
        for operation in change.writes.operations() {
            match operation {
                Operation::Write(write) => changes_schema |= write.space == SpaceId::CATALOG,
                Operation::DropGroup(group) => dropped.push(group),
                Operation::DropSpace(_) => {}
            }
        }
        let heads = &mut self.0.write().heads;
        for group in dropped {
            heads.entry(group).or_default().dropped = true;
        }
        let head = heads.entry(change.stream.group).or_default();
        head.timestamp = head.timestamp.max(change.timestamp);
        if changes_schema {
            head.schema_version = head.timestamp;
        }
    }

    /// Starts a new memtable, and returns the others, with the heads that they reach.
    pub fn freeze(&self) -> (Vec<Arc<Memtable>>, Heads) {
        let mut state = self.0.write();
        let frozen: Vec<_> =
            state.layers.memtables.iter().filter(|memtable| memtable.bytes() > 0).cloned().collect();
        let memtables = [Arc::default()].into_iter().chain(frozen.iter().cloned()).collect();
        state.layers = Arc::new(Layers { memtables, forest: state.layers.forest.clone() });
        (frozen, state.heads.clone())
    }

    /// Replaces the frozen memtables with the forest that they were merged into.
    pub fn install(&self, forest: Arc<Forest>) {
        let mut state = self.0.write();
        state.layers = Arc::new(Layers { memtables: state.layers.memtables[..1].to_vec(), forest });
    }
}
