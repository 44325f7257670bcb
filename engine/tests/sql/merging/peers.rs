//! Engines that commit on their own, with the test as their network and their consensus.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use futures::executor::block_on;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use quire_engine::{Blocking, ClusterCall, Engine, Host, HostView, Result, Session, TableMerger, Value};
use quire_storage::backup::{Digests, Event, digests};
use quire_storage::env::{Clock, MemoryDisk, SeededRandom};
use quire_storage::{
    self as storage, ChangeSet, Coordinator, Durability, Env, Freshness, Grant, GrantRequest, Group, GroupId,
    HeldLocks, Key, Local, LockOwner, LockStep, NodeId, Options, Point, Reconciler, Sequence, Share,
    Snapshot, SpaceId, Store, Summary, Timestamp, Writes,
};

use crate::printer::run;

const EPOCH: u64 = 1;

/// Each reading is a millisecond later than the last, at whichever node.
struct Ticking(AtomicI64, Arc<dyn Clock>);

impl Clock for Ticking {
    fn now_micros(&self) -> i64 {
        self.0.fetch_add(1000, Ordering::Relaxed)
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        self.1.sleep(duration)
    }
}

/// What the peers share.
pub struct World {
    seed: u64,
    clock: Arc<Ticking>,
    options: Options,
    /// The commits of the epoch before.
    base: Vec<ChangeSet>,
    /// Every change set, in a causal order, with the store that first had it.
    pub changes: Mutex<Vec<(ChangeSet, Store)>>,
}

fn database(store: &Store) -> Group {
    store.group(Engine::embedded(store.clone()).groups().unwrap()[0])
}

impl World {
    /// Transactions spill at `spill_bytes`.
    pub fn new(seed: u64, spill_bytes: usize, schema: &str) -> Arc<World> {
        let clock =
            Arc::new(Ticking(1_000_000.into(), Env::with_disk(Arc::new(MemoryDisk::default())).clock));
        let options = Options { spill_bytes, segment_bytes: 1 << 16, keep_log: true, ..Options::default() };
        let mut world = World { seed, clock, options, base: Vec::new(), changes: Mutex::default() };
        let store = world.open(0, Options { spill_bytes: 1 << 20, ..world.options.clone() });
        run(
            &mut Engine::embedded(store.clone()).connect(&Blocking, "postgres", "postgres", &[]).unwrap(),
            schema,
        )
        .unwrap();
        let mut log = store.read_log(|_, _| true);
        world.base = std::iter::from_fn(|| log.read().unwrap()).flatten().collect();
        Arc::new(world)
    }

    fn open(&self, node: u32, options: Options) -> Store {
        let random = Arc::new(SeededRandom::new(self.seed << 8 | u64::from(node)));
        let env =
            Env { clock: self.clock.clone(), random, ..Env::with_disk(Arc::new(MemoryDisk::default())) };
        Store::open(env, options).unwrap()
    }

    pub fn peer(self: &Arc<Self>, node: u32) -> Peer {
        let store = self.open(node, self.options.clone());
        store.set_node(NodeId(node));
        let group = database(&store);
        self.base.iter().for_each(|change| block_on(group.receive(change.clone())).unwrap());
        group.decide(group.logged().latest());
        block_on(group.flush()).unwrap();
        let space = SpaceId::for_merging(self.seed, group.id(), EPOCH);
        let reconciler = Reconciler::new(group.clone(), EPOCH, space, Arc::new(TableMerger::default()));
        let node = Arc::new(Node { world: self.clone(), store: store.clone(), group, space, reconciler });
        let engine = Engine::new(store, Arc::new(NodeHost(node.clone())));
        Peer { session: engine.connect(&Blocking, "postgres", "postgres", &[]).unwrap(), engine, node }
    }
}

pub struct Node {
    world: Arc<World>,
    store: Store,
    group: Group,
    space: SpaceId,
    reconciler: Reconciler,
}

impl Node {
    /// Adds this node's latest change sets to the world's.
    fn publish(&self, before: &storage::Positions) {
        let own = self.reconciler.recent(before, &self.group.logged()).unwrap();
        let own = own.into_iter().filter(|change| change.stream.origin == self.group.node());
        self.world.changes.lock().extend(own.map(|change| (change, self.store.clone())));
    }

    /// The changes of schema that this node lacks.
    fn missing_schema_changes(&self) -> bool {
        let logged = self.group.logged();
        let changes = self.world.changes.lock();
        changes.iter().any(|(change, _)| {
            change.stream.origin == NodeId::SCHEMA && change.position > logged.get(change.stream)
        })
    }

    async fn change_schema(&self, writes: Writes, locks: HeldLocks) -> storage::Result<Point> {
        if self.missing_schema_changes() {
            return Err(storage::Error::Conflict("another change of schema came first".into()));
        }
        let before = self.group.logged();
        let staged = self.reconciler.stage(writes, locks.owner()).await?;
        self.publish(&before);
        let change =
            self.reconciler.enactment(&staged, before.get(self.reconciler.stream(NodeId::SCHEMA)) + 1)?;
        self.world.changes.lock().push((change.clone(), self.store.clone()));
        self.reconciler.merge(&mut [change].into(), Some(locks.owner()), || true).await?;
        self.group.flush().await.map(|()| self.group.applied())
    }
}

#[async_trait]
impl Coordinator for Node {
    fn group(&self) -> &Group {
        &self.group
    }

    async fn snapshot(&self, _: Freshness) -> storage::Result<Snapshot> {
        Ok(self.group.snapshot())
    }

    async fn ask(
        &self,
        asker: storage::Asker,
        request: storage::Request<'_>,
    ) -> storage::Result<storage::Reply> {
        self.reconciler.serve(asker, request).await
    }

    fn unlock(&self, owner: LockOwner, from: LockStep) {
        self.group.grantor().unlock(owner, from);
    }

    async fn commit(&self, writes: Writes, locks: HeldLocks, _: Durability) -> storage::Result<Point> {
        if self.reconciler.changes_schema(&writes)? {
            return self.change_schema(writes, locks).await;
        }
        let before = self.group.logged();
        self.reconciler.commit(writes, locks).await.inspect(|_| self.publish(&before))
    }

    fn share(&self) -> storage::Result<Option<Share>> {
        Ok(Some(Share(self.group.node().0 as u8 - 1)))
    }

    async fn grant(
        self: Arc<Self>,
        sequence: &Sequence,
        request: GrantRequest,
    ) -> storage::Result<Option<Grant>> {
        sequence.grant(self, request).await
    }
}

struct NodeHost(Arc<Node>);

#[async_trait]
impl Host for NodeHost {
    fn coordinator(&self, group: GroupId) -> Arc<dyn Coordinator> {
        if group == self.0.group.id() {
            self.0.clone()
        } else {
            Arc::new(Local::new(self.0.store.group(group)))
        }
    }

    async fn create_database(&self, _: GroupId) -> Result<()> {
        Ok(())
    }

    async fn dropped_database(&self, _: GroupId) {}

    fn setting(&self, _: GroupId, _: &str) -> Option<String> {
        None
    }

    async fn alter_setting(&self, _: GroupId, _: &str, _: Option<&str>) -> Result<()> {
        Ok(())
    }

    fn merge_space(&self, _: GroupId) -> Option<SpaceId> {
        Some(self.0.space)
    }

    fn views(&self) -> &[HostView] {
        &[]
    }

    fn view_rows(&self, _: GroupId, _: &str) -> Result<Vec<Vec<Value>>> {
        Ok(Vec::new())
    }

    async fn call(&self, call: ClusterCall<'_>) -> Result<()> {
        call.without_cluster()
    }
}

pub struct Peer {
    pub session: Session,
    pub engine: Engine,
    node: Arc<Node>,
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.node.store.halt();
    }
}

impl Peer {
    /// The rows of a query, or what any other statement says.
    pub fn sql(&mut self, sql: &str) -> Vec<String> {
        let lines = run(&mut self.session, sql).unwrap_or_else(|error| panic!("{sql}: {error:?}"));
        if lines.last().is_some_and(|tag| tag.starts_with("SELECT")) {
            lines[1..lines.len() - 1].iter().map(|row| row.replace(" | ", "|")).collect()
        } else {
            lines
        }
    }

    pub fn has(&self, change: &ChangeSet) -> bool {
        change.position <= self.node.group.logged().get(change.stream)
    }

    /// Which of the world's change sets could come next.
    pub fn deliverable(&self) -> Vec<usize> {
        let (logged, changes) = (self.node.group.logged(), self.node.world.changes.lock());
        (0..changes.len()).filter(|number| changes[*number].0.follows(&logged)).collect()
    }

    /// Merges one of the world's change sets, and does not wait for it to be visible.
    pub fn receive(&self, number: usize) {
        let (change, source) = self.node.world.changes.lock()[number].clone();
        if let Some(run) = change.writes.run().filter(|_| !self.has(&change)) {
            let mut incoming = self.node.store.receive_run(run).unwrap();
            incoming.write(&source.read_run(run).unwrap().read(0, run.bytes).unwrap()).unwrap();
            block_on(incoming.finish(self.node.store.env())).unwrap();
        }
        let mut changes = VecDeque::from([change]);
        block_on(self.node.reconciler.merge(&mut changes, None, || true)).unwrap();
        assert!(changes.is_empty());
    }

    pub fn flush(&self) {
        block_on(self.node.group.flush()).unwrap();
    }

    pub fn catch_up(&self) {
        let count = self.node.world.changes.lock().len();
        (0..count).for_each(|number| self.receive(number));
        self.flush();
    }

    pub fn sweep(&self, horizon: Timestamp) {
        let (before, mut from) = (self.node.group.logged(), Some(Key::new()));
        while let Some(key) = from {
            from = block_on(self.node.reconciler.sweep(horizon, key)).unwrap();
        }
        self.node.publish(&before);
    }

    pub fn has_merge_state(&self) -> bool {
        Summary::has_company(&self.node.group.snapshot(), self.node.space).unwrap()
    }

    /// Of every table and index, once those are found to agree.
    pub fn verified_digests(&self) -> Digests {
        let mut report = |event| if let Event::Finding(what) = event { panic!("{what}") } else { Ok(()) };
        quire_engine::verify(&self.node.store, &mut report).unwrap();
        digests(&self.node.group.snapshot()).unwrap()
    }
}
