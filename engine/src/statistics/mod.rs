//! What the planner knows of the values in tables.
//!
//! Statistics are hints, so each node gathers its own and keeps them in memory: nothing is written or
//! replicated, and they work alike in every mode. When the planner finds that a table has none, or has outgrown
//! them, it reads a small table there and then. Of a large one it reads the first rows, and leaves word for the
//! node's upkeep to sample it all. ANALYZE samples at once.

mod column;
mod sample;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use quire_storage::{GroupId, SpaceId, Transaction};

pub use self::column::ColumnStatistics;
use self::sample::Sampler;
use crate::catalog::{ColumnId, Table};
use crate::context::Context;
use crate::engine::Engine;
use crate::error::Result;
use crate::host::Waiter;

/// As many rows as the planner reads for itself.
const GLANCE_ROWS: u64 = 1000;
/// Past this many, all are forgotten: most will be of tables that have been dropped.
const MAX_TABLES: usize = 10_000;
/// Updates change no size, so statistics also age: after this long, and a millisecond more for each row.
const LIFETIME_MICROS: i64 = 600_000_000;

pub struct TableStatistics {
    /// How many rows were read, and how many storage then took the table to have.
    pub counted_rows: u64,
    pub estimated_rows: u64,
    pub columns: BTreeMap<ColumnId, ColumnStatistics>,
    /// Whether the sample is drawn from all the rows, and not just the first.
    is_complete: bool,
    gathered_micros: i64,
}

type TableId = (GroupId, SpaceId);

/// Those of one node.
#[derive(Default)]
pub struct Statistics {
    tables: Mutex<BTreeMap<TableId, Arc<TableStatistics>>>,
    wanted: Mutex<BTreeMap<TableId, Arc<Table>>>,
    generation: AtomicU64,
}

impl TableStatistics {
    fn is_stale(&self, table: &Table, rows: u64, now_micros: i64) -> bool {
        rows.abs_diff(self.estimated_rows) > self.estimated_rows / 5
            || (now_micros - self.gathered_micros - LIFETIME_MICROS) / 1000 > rows as i64
            || table.columns.iter().any(|column| !self.columns.contains_key(&column.id))
    }
}

impl Statistics {
    /// Changes whenever a plan that drew on statistics should be made again.
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Relaxed)
    }

    fn store(&self, id: TableId, statistics: TableStatistics) -> Arc<TableStatistics> {
        let (mut tables, statistics) = (self.tables.lock(), Arc::new(statistics));
        if tables.len() == MAX_TABLES {
            tables.clear();
        }
        tables.insert(id, statistics.clone());
        statistics
    }

    fn publish(&self, id: TableId, statistics: TableStatistics) {
        self.store(id, statistics);
        self.wanted.lock().remove(&id);
        self.generation.fetch_add(1, Ordering::Relaxed);
    }
}

/// What this node has gathered about a table so far.
pub fn known(engine: &Engine, storage: &Transaction, table: &Table) -> Option<Arc<TableStatistics>> {
    engine.statistics().tables.lock().get(&(storage.group().id(), table.space)).cloned()
}

/// The best that can be had without waiting, of a table that has about `rows` rows.
pub fn for_planning(
    engine: &Engine,
    storage: &Transaction,
    table: &Arc<Table>,
    rows: u64,
) -> Option<Arc<TableStatistics>> {
    let (id, now_micros) = ((storage.group().id(), table.space), engine.env().clock.now_micros());
    // Other sessions' temporary tables have the same spaces.
    if table.oid.is_temporary() {
        return None;
    }
    let known = known(engine, storage, table);
    let statistics = match known {
        Some(known) if !known.is_stale(table, rows, now_micros) => return Some(known),
        Some(known) if known.is_complete && known.counted_rows > GLANCE_ROWS && rows > GLANCE_ROWS => known,
        _ => {
            let mut sampler = Sampler::new(storage, &storage.view(storage.latest()), table);
            // Damage is for the statement itself to come upon.
            while sampler.counted_rows() <= GLANCE_ROWS && sampler.step(storage).ok()? {}
            engine.statistics().store(id, sampler.finish(now_micros, || Ok(())).ok()?)
        }
    };
    if statistics.counted_rows > GLANCE_ROWS {
        engine.statistics().wanted.lock().insert(id, table.clone());
    }
    Some(statistics)
}

/// ANALYZE, on the statement's snapshot.
pub fn analyze(cx: &mut Context, table: &Arc<Table>) -> Result<()> {
    if table.oid.is_temporary() {
        return Ok(());
    }
    let mut sampler = Sampler::new(&cx.transaction.storage, cx.view()?, table);
    while sampler.step(&cx.transaction.storage)? {
        cx.tick()?;
    }
    let engine = &cx.connection.engine;
    let statistics = sampler.finish(engine.env().clock.now_micros(), || cx.pause())?;
    engine.statistics().publish((cx.transaction.storage.group().id(), table.space), statistics);
    Ok(())
}

/// Samples the tables that the planner has asked for.
pub fn refresh(engine: &Engine, waiter: &dyn Waiter) -> Result<()> {
    let wanted = std::mem::take(&mut *engine.statistics().wanted.lock());
    wanted.into_iter().try_for_each(|(id, table)| refresh_table(engine, waiter, id, &table))
}

fn refresh_table(
    engine: &Engine,
    waiter: &dyn Waiter,
    id @ (group, _): TableId,
    table: &Arc<Table>,
) -> Result<()> {
    const ROWS_PER_PAUSE: u64 = 1024;
    let storage = Transaction::begin(engine.host().coordinator(group));
    let mut sampler = Sampler::new(&storage, &storage.view(storage.latest()), table);
    while sampler.step(&storage)? {
        if sampler.counted_rows().is_multiple_of(ROWS_PER_PAUSE) {
            waiter.pause();
        }
    }
    let pause = || {
        waiter.pause();
        Ok(())
    };
    engine.statistics().publish(id, sampler.finish(engine.env().clock.now_micros(), pause)?);
    Ok(())
}
