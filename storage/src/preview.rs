//! Showing commits before they have their place in the log.
//!
//! Where quorums order commits, the log takes them strictly by timestamp, so one whose outcome is in doubt
//! would hold up all that follow. A [`Preview`] lays those over the state that the log has reached, and names
//! each commit that it has passed over as a [`Doubt`]. A reader that wants a key which one of those writes
//! waits for its fate, and then sees it if it falls within the preview's horizon. Nobody else waits.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::layer::Layer;
use crate::memtable::Memtable;
use crate::run::Run;
use crate::snapshot::Head;
use crate::span::Footprint;
use crate::{
    Env, Error, Group, NodeId, Operation, Point, Result, Signal, Snapshot, SpaceId, Span, Stamp, Timestamp,
    Writes,
};

/// How long a reader waits for a commit to be decided.
const DOUBT_LIMIT: Duration = Duration::from_millis(3_500);

/// A commit whose outcome, or whose timestamp, is not known here yet.
pub struct Doubt {
    writes: Writes,
    keys: Footprint,
    fate: OnceLock<Result<Option<Shown>>>,
    settled: Signal,
}

type Shown = (Timestamp, Option<Arc<Run>>);

/// The keys that `writes` change. Of a run, which may not have arrived, only the spaces are known.
fn keys_of(writes: &Writes, run_spaces: &[SpaceId]) -> Footprint {
    let mut keys = Footprint::default();
    run_spaces.iter().for_each(|space| keys.insert(*space, Span::all()));
    for operation in writes.operations() {
        match operation {
            Operation::Write(write) => keys.insert(write.space, Span::of_key(write.key)),
            Operation::DropSpace(space) => keys.insert(space, Span::all()),
            Operation::DropGroup(_) => {}
        }
    }
    keys
}

impl Doubt {
    pub fn new(writes: Writes, run_spaces: &[SpaceId]) -> Arc<Self> {
        let keys = keys_of(&writes, run_spaces);
        Arc::new(Self { writes, keys, fate: OnceLock::new(), settled: Signal::default() })
    }

    /// Whether any of `doubts` writes a key that these writes do.
    pub fn overlap<'a>(
        doubts: impl IntoIterator<Item = &'a Arc<Self>>,
        writes: &Writes,
        run_spaces: &[SpaceId],
    ) -> bool {
        let keys = keys_of(writes, run_spaces);
        doubts.into_iter().any(|doubt| doubt.keys.overlaps(&keys))
    }

    /// The commit has this timestamp, and its run is here.
    pub fn commit(&self, group: &Group, timestamp: Timestamp) {
        self.settle(group.core().ledger.runs.open(self.writes.run()).map(|run| Some((timestamp, run))));
    }

    pub fn abort(&self) {
        self.settle(Ok(None));
    }

    /// Its fate will not be learnt in a form that the snapshots which hold this could use.
    pub fn abandon(&self) {
        let why = "could not serialize access: this node has caught up past a commit that was in doubt";
        self.settle(Err(Error::Conflict(why.into())));
    }

    fn settle(&self, fate: Result<Option<Shown>>) {
        self.fate.get_or_init(|| fate);
        self.settled.raise();
    }
}

/// What a snapshot has passed over.
pub(crate) struct Doubts {
    all: Vec<Arc<Doubt>>,
    /// The snapshot with none of them in it.
    without: Snapshot,
}

/// Every commit up to a horizon, but for some that are in doubt.
#[derive(Clone)]
pub struct Preview {
    snapshot: Snapshot,
    /// The topmost layer. Older snapshots share it, so it takes only what is past their horizons.
    memtable: Arc<Memtable>,
    doubts: Option<Arc<Doubts>>,
    /// The log has all of this once it has got here.
    pub(crate) complete_at: Point,
}

impl Preview {
    /// One that shows just what the log has reached.
    pub fn start(group: &Group) -> Self {
        let mut snapshot = group.core().ledger.visible.snapshot(group.id());
        let memtable = Arc::<Memtable>::default();
        snapshot.overlay_time = Timestamp::default();
        snapshot.cover([Layer::Memtable(memtable.clone())]);
        Self { snapshot, memtable, doubts: None, complete_at: Point::MAX }
    }

    /// Adds a commit, which is later than any other here that writes one of its keys.
    pub fn add(&mut self, group: &Group, timestamp: Timestamp, writes: &Writes) -> Result<()> {
        let (run, stamp) = (group.core().ledger.runs.open(writes.run())?, stamp_at(timestamp));
        if writes.touches(SpaceId::CATALOG) || run.as_ref().is_some_and(|run| run.touches(SpaceId::CATALOG)) {
            let version = &mut self.snapshot.head.schema_version;
            *version = timestamp.max(Timestamp(version.0 + 1));
        }
        if run.is_some() || timestamp <= self.horizon() {
            let run = run.map(|run| Layer::Run { run, group: group.id(), stamp, replaces: false });
            self.memtable = Arc::default();
            self.snapshot.cover([Layer::Memtable(self.memtable.clone())].into_iter().chain(run));
        }
        self.memtable.apply(group.id(), stamp, writes);
        Ok(())
    }

    /// All up to `horizon` has been added, or is among `doubts`.
    pub fn reach(&mut self, horizon: Timestamp, doubts: Vec<Arc<Doubt>>) {
        self.snapshot.overlay_time = horizon;
        self.doubts =
            (!doubts.is_empty()).then(|| Arc::new(Doubts { all: doubts, without: self.snapshot.clone() }));
    }

    pub(crate) fn horizon(&self) -> Timestamp {
        self.snapshot.overlay_time
    }

    /// How many layers a read goes through before it comes to the log's state.
    pub fn depth(&self) -> usize {
        self.snapshot.overlays
    }

    /// What to show, unless the log has caught up at `head`.
    pub(crate) fn snapshot(&self, head: &Head, with_doubts: bool) -> Option<Snapshot> {
        let is_past = head.point >= self.complete_at
            || (head.point > self.snapshot.head.point && head.ordered_at > self.horizon());
        let doubts = self.doubts.clone().filter(|_| with_doubts);
        (!is_past).then(|| Snapshot { doubts, ..self.snapshot.clone() })
    }
}

fn stamp_at(timestamp: Timestamp) -> Stamp {
    Stamp { timestamp, origin: NodeId::default() }
}

impl Doubts {
    /// Waits for the fate of those that write in `span`, and gives the snapshot with the ones that belong in it.
    /// `None` if there are none to wait for.
    pub async fn settle(
        self: &Arc<Self>,
        env: &Env,
        space: SpaceId,
        span: &Span,
    ) -> Result<Option<Snapshot>> {
        let mut needed = self.all.iter().filter(|doubt| doubt.keys.touches(space, span)).peekable();
        if needed.peek().is_none() {
            return Ok(None);
        }
        let fates = async {
            for doubt in needed {
                doubt.settled.until(|| doubt.fate.get().cloned()).await?;
            }
            Ok(())
        };
        env.within(DOUBT_LIMIT, fates).await.unwrap_or_else(|| Err(Error::in_doubt()))?;

        // One that the log had already taken in lies under later versions.
        let (after, through) = (self.without.head.ordered_at, self.without.overlay_time);
        let mut commits: Vec<_> = (self.all.iter())
            .filter_map(|doubt| Some((doubt.fate.get()?.clone().ok()??, &doubt.writes)))
            .filter(|((timestamp, _), _)| after < *timestamp && *timestamp <= through)
            .collect();
        commits.sort_by_key(|((timestamp, _), _)| *timestamp);
        let mut snapshot = Snapshot { doubts: Some(self.clone()), ..self.without.clone() };
        for ((timestamp, run), writes) in commits {
            snapshot.lay_over(stamp_at(timestamp), writes, run);
        }
        Ok(Some(snapshot))
    }
}
