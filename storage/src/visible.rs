//! What readers can see: the current layers, and each group's head.
//!
//! A change set goes into the memtable first, where its timestamp hides it, and appears all at once
//! when its group's head moves. The ledger calls [`Visible::apply`] and [`Visible::freeze`] one at a
//! time, so a frozen memtable holds whole change sets.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::RwLock;

use crate::damage::Damage;
use crate::layer::Layer;
use crate::memtable::Memtable;
use crate::run::Run;
use crate::snapshot::{Head, Layers};
use crate::tree::Forest;
use crate::{
    ChangeSet, GroupId, NodeId, Operation, Point, Rebase, Snapshot, SpaceId, Stamp, Timestamp, Writes,
};

pub type Heads = BTreeMap<GroupId, Head>;

pub struct Visible(RwLock<State>);

struct State {
    layers: Arc<Layers>,
    /// The first of the layers.
    active: Arc<Memtable>,
    /// How many of the oldest layers a checkpoint has taken.
    frozen: usize,
    heads: Heads,
    /// How many groups have been dropped since the store was opened.
    drops: usize,
}

impl State {
    /// Puts `run`, if any, and then a new memtable on top of the layers.
    fn start_memtable(&mut self, run: Option<Layer>) {
        self.active = Arc::default();
        let older = self.layers.recent.iter().filter(|layer| layer.bytes() > 0).cloned();
        let recent = [Layer::Memtable(self.active.clone())].into_iter().chain(run).chain(older).collect();
        self.layers = Arc::new(Layers {
            recent,
            forest: self.layers.forest.clone(),
            damage: self.layers.damage.clone(),
        });
    }

    fn unfrozen(&self) -> &[Layer] {
        &self.layers.recent[..self.layers.recent.len() - self.frozen]
    }
}

impl Visible {
    pub fn new(forest: Arc<Forest>, heads: Heads) -> Self {
        let active = Arc::<Memtable>::default();
        let layers = Arc::new(Layers {
            recent: vec![Layer::Memtable(active.clone())],
            forest,
            damage: Arc::default(),
        });
        Self(RwLock::new(State { layers, active, frozen: 0, heads, drops: 0 }))
    }

    /// A copy to which change sets can be applied without anybody else seeing them.
    pub fn fork(&self) -> Self {
        let State { layers, active, heads, .. } = &*self.0.read();
        let mut state = State {
            layers: layers.clone(),
            active: active.clone(),
            frozen: 0,
            heads: heads.clone(),
            drops: 0,
        };
        state.start_memtable(None);
        Self(RwLock::new(state))
    }

    pub fn snapshot(&self, group: GroupId) -> Snapshot {
        let state = self.0.read();
        Snapshot {
            layers: state.layers.clone(),
            overlays: 0,
            overlay_time: Timestamp::UNCOMMITTED,
            doubts: None,
            group,
            head: state.heads.get(&group).copied().unwrap_or_default(),
        }
    }

    pub fn head(&self, group: GroupId) -> Head {
        self.0.read().heads.get(&group).copied().unwrap_or_default()
    }

    pub fn damage(&self) -> Arc<Damage> {
        self.0.read().layers.damage.clone()
    }

    pub fn is_dropped(&self, group: GroupId) -> bool {
        self.head(group).dropped
    }

    pub fn dropped_groups(&self) -> Vec<GroupId> {
        self.0.read().heads.iter().filter(|(_, head)| head.dropped).map(|(group, _)| *group).collect()
    }

    pub fn dropped_groups_count(&self) -> usize {
        self.0.read().drops
    }

    /// The size of what no checkpoint has taken yet, with a run counted as `largest_run` at most.
    pub fn backlog_bytes(&self, largest_run: usize) -> usize {
        let weight = |layer: &Layer| {
            if matches!(layer, Layer::Run { .. }) { layer.bytes().min(largest_run) } else { layer.bytes() }
        };
        self.0.read().unfrozen().iter().map(weight).sum()
    }

    /// The size of the memtables, frozen or not.
    pub fn memory_bytes(&self) -> usize {
        self.0
            .read()
            .layers
            .recent
            .iter()
            .filter(|layer| matches!(layer, Layer::Memtable(_)))
            .map(Layer::bytes)
            .sum()
    }

    /// `run` is the one that `change` names, opened.
    pub fn apply(&self, change: &ChangeSet, point: Point, run: Option<Arc<Run>>) {
        self.show(change.stream.group, point, change.stamp(), &change.writes, run.map(|run| (run, false)));
    }

    pub fn rebase(&self, rebase: &Rebase, run: Option<Arc<Run>>) {
        let stamp = Stamp { timestamp: rebase.timestamp, origin: NodeId::default() };
        self.show(
            rebase.group,
            rebase.positions.latest(),
            stamp,
            &rebase.writes,
            run.map(|run| (run, rebase.replaces)),
        );
    }

    fn show(
        &self,
        group: GroupId,
        point: Point,
        mut stamp: Stamp,
        writes: &Writes,
        run: Option<(Arc<Run>, bool)>,
    ) {
        let (memtable, head, ordered_at) = (self.0.read().active.clone(), self.head(group), stamp.timestamp);
        // Snapshots may have seen commits that were since undone, and the new master's clock may
        // be behind those. Time must still rise here, or the old snapshots would change.
        stamp.timestamp = stamp.timestamp.max(Timestamp(head.timestamp.0 + 1));
        memtable.apply(group, stamp, writes);
        let mut changes_schema =
            run.as_ref().is_some_and(|(run, replaces)| *replaces || run.touches(SpaceId::CATALOG));
        let mut dropped = Vec::new();
        for operation in writes.operations() {
            match operation {
                Operation::Write(write) => changes_schema |= write.space == SpaceId::CATALOG,
                Operation::DropGroup(group) => dropped.push(group),
                Operation::DropSpace(_) => {}
            }
        }
        let schema_version = if changes_schema { stamp.timestamp } else { head.schema_version };

        let mut state = self.0.write();
        if let Some((run, replaces)) = run {
            state.start_memtable(Some(Layer::Run { run, group, stamp, replaces }));
        }
        state.heads.insert(
            group,
            Head { point, timestamp: stamp.timestamp, ordered_at, schema_version, dropped: head.dropped },
        );
        state.drops += dropped.len();
        dropped.into_iter().for_each(|group| state.heads.entry(group).or_default().dropped = true);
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
        state.layers = Arc::new(Layers {
            recent: state.unfrozen().to_vec(),
            forest,
            damage: state.layers.damage.clone(),
        });
        state.frozen = 0;
    }
}
