//! The ACCESS SHARE locks of plain reads, which cost nothing until somebody is in their way.
//!
//! A reader only notes the table in a list of its own session's. Whoever wants ACCESS EXCLUSIVE first *closes*
//! the table on this node, and asks the grantor for a real lock on behalf of each session that has it listed.
//! A reader that finds the table closed asks for its own. So every wait is in the grantor's one queue, where
//! deadlocks are found, and no read asks another node anything unless DDL on its table is under way here.
//!
//! A reader lists and then looks, and a closer closes and then looks, so one of them always sees the other.
//! Readers at other nodes are not waited for: they keep the table as their snapshot has it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use quire_storage::{Error, Freshness, HeldLocks, Lock, LockMode, Resource, SpaceId};

use crate::catalog::Oid;
use crate::context::Context;
use crate::error::Result;

/// Who reads which tables of one database, on this node.
#[derive(Default)]
pub struct Readers {
    /// By process id.
    lists: Mutex<BTreeMap<i32, Arc<Mutex<List>>>>,
    /// Each closed table, with the process id of who closed it.
    closed: Mutex<Vec<(Oid, i32)>>,
    closed_count: AtomicUsize,
}

/// The tables that a transaction has read, in order, each with its real lock if it has come to need one.
type List = Vec<(Oid, Option<HeldLocks>)>;

/// One session's place among the readers.
pub struct Seat {
    readers: Arc<Readers>,
    process_id: i32,
    list: Arc<Mutex<List>>,
}

/// What one transaction has read and closed. Dropping it frees both.
pub struct Reading {
    seat: Arc<Seat>,
    closed: Vec<Oid>,
}

/// How many tables a transaction had read and closed.
#[derive(Clone, Copy, Default)]
pub struct ReadingMark(usize, usize);

impl Seat {
    pub fn new(readers: Arc<Readers>, process_id: i32) -> Arc<Seat> {
        let list = readers.lists.lock().entry(process_id).or_default().clone();
        Arc::new(Seat { readers, process_id, list })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.readers.lists.lock().remove(&self.process_id);
    }
}

impl Reading {
    pub fn new(seat: Arc<Seat>) -> Reading {
        Reading { seat, closed: Vec::new() }
    }

    pub fn mark(&self) -> ReadingMark {
        ReadingMark(self.seat.list.lock().len(), self.closed.len())
    }

    pub fn rollback_to(&mut self, ReadingMark(read, closed): ReadingMark) {
        let Seat { readers, process_id, list } = &*self.seat;
        list.lock().truncate(read);
        for table in self.closed.drain(closed.min(self.closed.len())..) {
            readers.closed.lock().retain(|entry| *entry != (table, *process_id));
            readers.closed_count.fetch_sub(1, Ordering::SeqCst);
        }
    }

    /// Lists a table, and says whether a real lock is needed.
    fn enter(&self, table: Oid) -> bool {
        let Seat { readers, process_id, list } = &*self.seat;
        let mut list = list.lock();
        if list.iter().any(|(listed, _)| *listed == table) {
            return false;
        }
        list.push((table, None));
        drop(list);
        readers.closed_count.load(Ordering::SeqCst) > 0
            && readers.closed.lock().iter().any(|(closed, by)| *closed == table && by != process_id)
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        self.rollback_to(ReadingMark::default());
    }
}

/// Takes ACCESS SHARE on a table until the transaction ends.
pub fn share(cx: &mut Context, table: Oid) -> Result<()> {
    if !cx.transaction.reading.enter(table) {
        return Ok(());
    }
    let seat = cx.transaction.reading.seat.clone();
    match lock_for(cx, seat.process_id, &seat.list, table, true)? {
        // Such a read is promised to a node that is cut off, where the closer can commit nothing either.
        Err(Error::Unavailable(_) | Error::Conflict(_))
            if cx.connection.freshness() == Freshness::Sequential =>
        {
            Ok(())
        }
        outcome => Ok(outcome?),
    }
}

/// Makes this node's readers of a table known to the grantor, before ACCESS EXCLUSIVE is asked of it.
pub fn close(cx: &mut Context, table: Oid) -> Result<()> {
    let Reading { seat, closed } = &mut cx.transaction.reading;
    if closed.contains(&table) {
        return Ok(());
    }
    closed.push(table);
    seat.readers.closed.lock().push((table, seat.process_id));
    seat.readers.closed_count.fetch_add(1, Ordering::SeqCst);
    let mut lists = seat.readers.lists.lock().clone();
    lists.remove(&seat.process_id);
    for (process_id, list) in lists {
        if list.lock().iter().any(|(listed, lock)| *listed == table && lock.is_none()) {
            // It is refused only if another node's DDL is ahead, which does not wait for this reader either.
            lock_for(cx, process_id, &list, table, false)??;
        }
    }
    Ok(())
}

/// Puts a real lock in a session's list, unless the table has left the list meanwhile.
fn lock_for(
    cx: &Context,
    process_id: i32,
    list: &Mutex<List>,
    table: Oid,
    patient: bool,
) -> Result<quire_storage::Result<()>> {
    let coordinator = cx.connection.engine.host().coordinator(cx.connection.database.group);
    let lock = Lock { resource: Resource::Space(SpaceId(table.0)), mode: LockMode::AccessShare };
    let request = HeldLocks::on_behalf_of(coordinator, process_id, lock, patient);
    let held =
        cx.connection.interrupts.wait(cx.waiter, cx.connection.settings.current().lock_timeout, request)?;
    Ok(held.map(|held| {
        if let Some((_, lock @ None)) = list.lock().iter_mut().find(|(listed, _)| *listed == table) {
            *lock = held;
        }
    }))
}
