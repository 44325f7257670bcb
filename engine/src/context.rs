//! All that a running statement can reach: its transaction, its snapshot, its parameters and its session.
//!
//! A statement has two views of the database. It reads through its snapshot, and is planned against the
//! catalog as of that snapshot. It locks, checks constraints and writes against the *latest* state.

use std::future::Future;
use std::sync::Arc;
use std::time::Duration;

use quire_storage::{Freshness, Lock, LockMode, Resource, Snapshot, SpaceId, Span, View};
use smallvec::SmallVec;

use crate::access::Authority;
use crate::catalog::database::{self, Database};
use crate::catalog::{Catalog, Names, Oid, Sequence};
use crate::dml::Obligation;
use crate::error::{Error, Notice, Result};
use crate::exec::Rows;
use crate::functions::{AdvisoryCall, CallContext, Procedure, QualifiedName, ValueStream};
use crate::host::{ClusterCall, Waiter};
use crate::merge::conflicts;
use crate::plan::Measures;
use crate::retries::{position, request};
use crate::saga;
use crate::session::{
    Connection, Pace, Transaction, activity, advisory, readers, routine, sequences, settings,
};
use crate::system::{self, Directory};
use crate::types::{Format, Timestamp, Value};

pub struct Context<'a> {
    pub waiter: &'a dyn Waiter,
    pub connection: &'a mut Connection,
    pub transaction: &'a mut Transaction,
    pub frame: Frame,
    pace: Pace<'a>,
}

/// The part of a context that belongs to one statement, which a suspended portal keeps.
#[derive(Default)]
pub struct Frame {
    pub parameters: Vec<Value>,
    /// The sequences that the statement has locked, by the names it used.
    pub locked_sequences: Vec<(QualifiedName, Arc<Sequence>)>,
    /// The tables that it writes. Their identity columns draw on their sequences with no privilege.
    pub targets: SmallVec<[Oid; 2]>,
    /// The rows of each of the statement's stages.
    pub stages: Vec<Rows>,
    /// Present under EXPLAIN ANALYZE.
    pub measures: Option<Measures>,
    /// Present while a statement with several changes gathers what is to be checked at its end.
    pub obligations: Option<Vec<Obligation>>,
    /// How many calls of functions it is inside.
    pub nested_calls: usize,
    /// Whether it has called a volatile function in LANGUAGE sql.
    pub has_called_volatile: bool,
    /// Whether its snapshot is its caller's.
    is_inherited: bool,
    view: Option<View>,
    catalog: Option<Arc<Catalog>>,
}

impl Frame {
    pub fn with_parameters(parameters: Vec<Value>) -> Frame {
        Frame { parameters, ..Frame::default() }
    }

    /// The frame of a function that this statement calls.
    pub fn for_call(&self, arguments: Vec<Value>, shares_snapshot: bool) -> Frame {
        let view = self.view.clone().filter(|_| shares_snapshot);
        let (is_inherited, catalog) = (view.is_some(), self.catalog.clone().filter(|_| view.is_some()));
        Frame {
            view,
            catalog,
            is_inherited,
            nested_calls: self.nested_calls + 1,
            ..Frame::with_parameters(arguments)
        }
    }
}

impl<'a> Context<'a> {
    pub fn new(
        waiter: &'a dyn Waiter,
        connection: &'a mut Connection,
        transaction: &'a mut Transaction,
    ) -> Self {
        Context { waiter, connection, transaction, frame: Frame::default(), pace: Pace::new(waiter) }
    }

    /// What the current role may do.
    pub fn authority(&self) -> &Authority {
        self.connection.search_path().authority()
    }

    /// `$1` is the first.
    pub fn parameters(&self) -> &[Value] {
        &self.frame.parameters
    }

    /// How much one sort or list may hold before it moves to disk.
    pub fn work_mem_bytes(&self) -> usize {
        self.connection.settings.current().work_mem_bytes
    }

    /// Counts one row's worth of work. Now and then it pauses.
    #[inline]
    pub fn tick(&mut self) -> Result<()> {
        self.pace.tick(self.connection)
    }

    /// Pauses if that is overdue, after work that is not worth counting.
    #[inline]
    pub fn poll(&self) -> Result<()> {
        self.pace.poll(self.connection)
    }

    /// Called before work that nests in other work: a subquery, a WITH query or a function's statement.
    pub fn check_stack(&self) -> Result<()> {
        if self.waiter.is_stack_low() { Err(crate::parse::too_deep()) } else { Ok(()) }
    }

    /// Lets others run, and fails if the statement must stop.
    pub fn pause(&self) -> Result<()> {
        self.pace.pause(self.connection)
    }

    /// Waits for `future`, unless the statement is cancelled or times out first.
    pub fn wait<T>(&self, future: impl Future<Output = T>) -> Result<T> {
        self.connection.interrupts.wait(self.waiter, None, future)
    }

    pub fn notice(&mut self, notice: Notice) {
        self.connection.notice(notice);
    }

    /// Gives the statement its snapshot: a fresh one, or the one that its transaction holds on to.
    pub fn take_snapshot(&mut self) -> Result<()> {
        if self.frame.is_inherited {
            return Ok(());
        }
        self.await_predecessors()?;
        let (connection, transaction) = (&self.connection, &self.transaction);
        let snapshot = match &transaction.pinned {
            Some(pinned) => pinned.clone(),
            // Two-phase locking reads the latest state, and its locks bring that up to date.
            None if transaction.storage.is_serializable() => transaction.storage.latest(),
            None if transaction.is_serializable() => {
                let (control, freshness) = (connection.concurrency_control(), connection.freshness());
                // Going back to a savepoint could make it writable again.
                let read_only = transaction.modes.read_only && !transaction.has_savepoints;
                self.wait_for_lock(|storage| storage.serialize(control, freshness, read_only))?
            }
            None => self.fresh_snapshot()?,
        };
        self.connection.see(snapshot.point())?;
        if self.transaction.pins_snapshot() {
            self.transaction.pinned = Some(snapshot.clone());
        }
        self.transaction.has_queried = true;
        self.frame.catalog = Some(self.transaction.catalog_for_reading(&snapshot)?);
        let snapshot = self.transaction.storage.scheduled_snapshot().cloned().unwrap_or(snapshot);
        self.frame.view = Some(self.transaction.storage.view(snapshot));
        Ok(())
    }

    /// Tells a serializable transaction's scheduler of a read, which is then to be made in [`Context::view`].
    /// Unless `patient`, returns false in place of waiting.
    pub fn declare_read(&mut self, space: SpaceId, span: Span, patient: bool) -> Result<bool> {
        let mut view = self.frame.view.take().unwrap_or_else(|| self.transaction.latest_view());
        let outcome = self.wait_for_lock(|storage| storage.read(&mut view, space, span, patient));
        self.frame.view = Some(view);
        outcome
    }

    /// Does `work` with a view that has the statement's own writes too.
    pub fn seeing_own_writes<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let view = self.transaction.pinned_view().unwrap_or_else(|| self.transaction.latest_view());
        let own = self.frame.view.replace(view);
        let output = work(self);
        self.frame.view = own;
        output
    }

    /// One linearizable snapshot has every commit from before the transaction, and so do later local ones.
    fn fresh_snapshot(&mut self) -> Result<Snapshot> {
        let freshness =
            if self.transaction.has_caught_up { Freshness::Sequential } else { self.connection.freshness() };
        let snapshot = self.wait(self.transaction.storage.snapshot(freshness))??;
        self.transaction.has_caught_up |= freshness == Freshness::Linearizable;
        Ok(snapshot)
    }

    /// Brings the catalog that the statement is planned against as far as a snapshot would, without taking one.
    pub fn catch_up(&mut self) -> Result<()> {
        self.fresh_snapshot()?;
        self.forgo_snapshot();
        Ok(())
    }

    /// A write needs the node that orders commits anyway. So unlike a read, it is never refused, or found to have
    /// nothing to do, because this node is behind.
    pub fn catch_up_to_write(&mut self) -> Result<()> {
        if !self.transaction.has_caught_up && !self.connection.is_multi_master() {
            self.wait(self.transaction.storage.snapshot(Freshness::Linearizable))??;
            self.transaction.has_caught_up = true;
        }
        Ok(())
    }

    /// Makes the statement do without a snapshot, on what this node knows of the catalog by now.
    pub fn forgo_snapshot(&mut self) {
        if !self.frame.is_inherited {
            (self.frame.view, self.frame.catalog) = (None, None);
        }
    }

    pub fn view(&self) -> Result<&View> {
        self.frame.view.as_ref().ok_or_else(|| Error::internal("a table was read without a snapshot"))
    }

    /// The catalog that the statement is planned against.
    pub fn catalog(&mut self) -> Result<Arc<Catalog>> {
        let catalog = match (&self.frame.catalog, &self.transaction.pinned) {
            (Some(catalog), _) => return Ok(catalog.clone()),
            (None, Some(pinned)) => self.transaction.catalog_for_reading(&pinned.clone())?,
            (None, None) => self.transaction.latest_catalog()?,
        };
        Ok(self.frame.catalog.insert(catalog).clone())
    }

    /// What the binder and the planner need.
    pub fn names(&mut self) -> Result<Names<'_>> {
        Ok(Names::new(self.catalog()?, self.connection, &self.transaction.storage).paced(&self.pace))
    }

    /// The same, by the latest catalog.
    pub fn latest_names(&self) -> Result<Names<'_>> {
        Ok(Names::new(self.transaction.latest_catalog()?, self.connection, &self.transaction.storage)
            .paced(&self.pace))
    }

    /// Takes locks until the transaction ends, in one request.
    pub fn lock(&mut self, locks: &[Lock]) -> Result<()> {
        self.try_lock(locks, true).map(drop)
    }

    /// Unless `patient`, returns false in place of waiting.
    pub fn try_lock(&mut self, locks: &[Lock], patient: bool) -> Result<bool> {
        if locks.is_empty() {
            Ok(true)
        } else {
            self.wait_for_lock(|storage| storage.try_lock(locks, patient))
        }
    }

    /// Waits for any commit whose row an UPDATE has taken over while it was being flushed: see `dml::targets`.
    #[inline]
    pub fn await_predecessors(&mut self) -> Result<()> {
        if !self.transaction.storage.locks().has_predecessors() {
            return Ok(());
        }
        self.wait_for_lock(|storage| storage.locks().await_predecessors())
    }

    /// As [`Context::wait`], for a call that may wait for other transactions, and so obeys `lock_timeout`.
    pub fn wait_for_lock<'s, T, F: Future<Output = quire_storage::Result<T>>>(
        &'s mut self,
        call: impl FnOnce(&'s mut quire_storage::Transaction) -> F,
    ) -> Result<T> {
        let limit = self.connection.settings.current().lock_timeout;
        let wait =
            || self.connection.interrupts.wait(self.waiter, limit, call(&mut self.transaction.storage));
        let output = self.connection.reporter.awaiting_lock(wait)??;
        // What is locked is read from the latest state.
        self.connection.see(self.connection.group.applied()).map(|()| output)
    }

    /// A number that nothing else has had, in this database or, for a temporary object, in this session.
    pub fn new_oid(&mut self, is_temporary: bool) -> Result<Oid> {
        if is_temporary {
            self.connection.temporary.next_id()
        } else {
            Ok(Oid(self.wait(self.transaction.storage.next_id())??))
        }
    }

    /// Locks an object as a whole, unless it is this session's own.
    pub fn lock_object(&mut self, oid: Oid, mode: LockMode) -> Result<()> {
        if oid.is_temporary() {
            self.transaction.has_used_temporary = true;
            return Ok(());
        }
        self.transaction.has_locked_object = true;
        if mode == LockMode::AccessExclusive {
            readers::close(self, oid)?;
        }
        self.lock(&[Lock { resource: Resource::Space(SpaceId(oid.0)), mode }])
    }
}

impl CallContext for Context<'_> {
    fn format(&self) -> &Format {
        self.connection.settings.format()
    }

    fn statement_time(&self) -> Timestamp {
        self.connection.statement_time
    }

    fn clock_time(&self) -> Timestamp {
        Timestamp::from_unix_micros(self.connection.engine.env().clock.now_micros())
    }

    fn random(&mut self) -> u64 {
        self.connection.engine.env().random.next_u64()
    }

    fn sleep(&mut self, duration: Duration) -> Result<()> {
        self.wait(self.connection.engine.env().clock.sleep(duration))
    }

    fn tick(&mut self) -> Result<()> {
        Context::tick(self)
    }

    fn user(&self) -> &str {
        self.authority().name()
    }

    fn session_user(&self) -> String {
        self.authority().roles().name_of(self.connection.settings.current().user.session)
    }

    fn database(&self) -> &str {
        &self.connection.database.name
    }

    fn current_schema(&self) -> Option<String> {
        let catalog = self.transaction.latest_catalog().ok()?;
        self.connection.search_path().existing(&catalog).next().map(str::to_owned)
    }

    fn backend_pid(&self) -> i32 {
        self.connection.process_id
    }

    fn setting(&self, name: &str) -> Result<Option<String>> {
        Ok(settings::show(self, name))
    }

    fn set_setting(&mut self, name: &str, value: Option<&str>, local: bool) -> Result<String> {
        settings::set(self, name, value, local)?;
        Ok(settings::show(self, name).unwrap_or_default())
    }

    fn next_value(&mut self, sequence: &QualifiedName) -> Result<i64> {
        sequences::next_value(self, sequence)
    }

    fn current_value(&mut self, sequence: &QualifiedName) -> Result<i64> {
        sequences::current_value(self, sequence)
    }

    fn set_value(&mut self, sequence: &QualifiedName, value: i64, is_called: bool) -> Result<()> {
        sequences::set_value(self, sequence, value, is_called)
    }

    fn last_value(&mut self) -> Result<i64> {
        sequences::last_value(self)
    }

    fn serial_sequence(&mut self, table: &QualifiedName, column: &str) -> Result<Option<QualifiedName>> {
        sequences::owned_by(self, table, column)
    }

    fn call_routine(&mut self, call: &[u8], arguments: &[Value]) -> Result<ValueStream> {
        routine::call(self, call, arguments)
    }

    fn perform(&mut self, procedure: Procedure<'_>) -> Result<Value> {
        match procedure {
            Procedure::Position => Ok(position::token(self.connection).into()),
            Procedure::WaitFor { token } => position::wait_for(self, token).map(|()| Value::VOID),
            Procedure::Committed { request_id } => request::committed(self, request_id).map(Value::from),
            Procedure::SagaStep { saga, compensation } => {
                saga::step(self, saga, compensation).map(|()| Value::VOID)
            }
            Procedure::ForgetConflicts { before } => conflicts::forget(self, before).map(Value::Int),
            Procedure::Signal { process_id, termination } => {
                activity::signal(self, process_id, termination).map(Value::from)
            }
            Procedure::SagaCommit { saga } => saga::commit(self, saga).map(|()| Value::VOID),
            Procedure::SagaAbort { saga } => saga::abort(self, saga).map(|()| Value::VOID),
        }
    }

    fn directory(&mut self) -> Result<Directory> {
        Directory::of(self)
    }

    fn databases(&mut self) -> Result<Vec<Database>> {
        database::list(&self.connection.engine.begin_system())
    }

    fn estimate_bytes(&mut self, space: SpaceId) -> Result<u64> {
        system::estimate_bytes(&self.transaction.storage, space)
    }

    fn advisory(&mut self, call: AdvisoryCall) -> Result<bool> {
        advisory::call(self, call)
    }

    fn cluster(&mut self, call: ClusterCall<'_>) -> Result<()> {
        match call {
            ClusterCall::Sync => {}
            ClusterCall::Promote(_) => self.authority().require_superuser("promote a node")?,
            ClusterCall::RemoveNode(_) => self.authority().require_superuser("remove a node")?,
        }
        self.wait(self.connection.engine.host().call(call))?
    }
}
