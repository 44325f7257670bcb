//! What readers can see: the current layers, and each group's head.
//!
//! A change set goes into the memtable first, where its timestamp hides it, and appears all at once
//! when its group's head moves. The ledger calls [`Visible::apply`] and [`Visible::freeze`] one at a
//! time, so a frozen memtable holds whole change sets.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::RwLock;

use crate::layer::Layer;
use crate::memtable::Memtable;
use crate::run::Run;
use crate::snapshot::{Head, Layers};
use crate::tree::Forest;
use crate::{ChangeSet, GroupId, Operation, Snapshot, SpaceId};

pub type Heads = BTreeMap<GroupId, Head>;

pub struct Visible(RwLock<State>);

struct State {
    layers: Arc<Layers>,
    /// The first of the layers.
    active: Arc<Memtable>,
    /// How many of the oldest layers a checkpoint has taken.
    frozen: usize,
    heads: Heads,
}

impl State {
    /// Puts `run`, if any, and then a new memtable on top of the layers.
    fn start_memtable(&mut self, run: Option<Layer>) {
        self.active = Arc::default();
        let older = self.layers.recent.iter().filter(|layer| layer.bytes() > 0).cloned();
        let recent = [Layer::Memtable(self.active.clone())].into_iter().chain(run).chain(older).collect();
        self.layers = Arc::new(Layers { recent, forest: self.layers.forest.clone() });
    }

    fn unfrozen(&self) -> &[Layer] {
        &self.layers.recent[..self.layers.recent.len() - self.frozen]
    }
}

impl Visible {
    pub fn new(forest: Arc<Forest>, heads: Heads) -> Self {
        let active = Arc::<Memtable>::default();
        let layers = Arc::new(Layers { recent: vec![Layer::Memtable(active.clone())], forest });
        Self(RwLock::new(State { layers, active, frozen: 0, heads }))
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

    /// The size of what no checkpoint has taken yet, with a run counted as `largest_run` at most.
    pub fn backlog_bytes(&self, largest_run: usize) -> usize {
        let weight = |layer: &Layer| {
            if matches!(layer, Layer::Run { .. }) { layer.bytes().min(largest_run) } else { layer.bytes() }
        };
        self.0.read().unfrozen().iter().map(weight).sum()
    }

    /// `run` is the one that `change` names, opened.
    pub fn apply(&self, change: &ChangeSet, run: Option<Arc<Run>>) {
        let memtable = self.0.read().active.clone();
        memtable.apply(change);
        let mut changes_schema = run.as_ref().is_some_and(|run| run.touches(SpaceId::CATALOG));
        let mut dropped = Vec::new();
        for operation in change.writes.operations() {
            match operation {
                Operation::Write(write) => changes_schema |= write.space == SpaceId::CATALOG,
                Operation::DropGroup(group) => dropped.push(group),
                Operation::DropSpace(_) => {}
            }
        }
        let mut state = self.0.write();
        if let Some(run) = run {
            state.start_memtable(Some(Layer::Run { run, group: change.stream.group, stamp: change.stamp() }));
        }
        let heads = &mut state.heads;
        for group in dropped {
            heads.entry(group).or_default().dropped = true;
        }
        let head = heads.entry(change.stream.group).or_default();
        head.timestamp = head.timestamp.max(change.timestamp);
        if changes_schema {
            head.schema_version = head.timestamp;
        }
    }

    /// Starts a new memtable, and returns the other layers, with the heads that they reach.
    pub fn freeze(&self) -> (Vec<Layer>, Heads) {
        let mut state = self.0.write();
        state.start_memtable(None);
        state.frozen = state.layers.recent.len() - 1;
        (state.layers.recent[1..].to_vec(), state.heads.clone())
    }

    /// Replaces the frozen layers with the forest that they were merged into.
    pub fn install(&self, forest: Arc<Forest>) {
        let mut state = self.0.write();
        state.layers = Arc::new(Layers { recent: state.unfrozen().to_vec(), forest });
        state.frozen = 0;
    }
}
