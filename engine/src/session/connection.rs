//! The state of a session that outlasts its transactions.

use std::collections::BTreeMap;
use std::sync::Arc;

use quire_storage::{ConcurrencyControl, Freshness, Group, Point};

use super::activity::Reporter;
use super::advisory::AdvisoryLocks;
use super::identity::Identity;
use super::interrupt::Interrupts;
use super::plan_cache::Cache;
use super::prepared::Prepared;
use super::readers::{Reading, Seat};
use super::routine::Program;
use super::sequences::LastValues;
use super::settings::{READ_CONSISTENCY, Settings};
use super::temporary::TemporaryState;
use super::transaction::Transaction;
use crate::access::Authority;
use crate::access::login::Login;
use crate::catalog::database::Database;
use crate::catalog::{Catalog, CatalogCache, SearchPath};
use crate::client::Client;
use crate::engine::Engine;
use crate::error::{Error, Notice, Result, SqlState};
use crate::host::{CONCURRENCY_CONTROL, Waiter};
use crate::retries::position::{Seen, saw_lost_commit};
use crate::types::Timestamp;

pub struct Connection {
    pub engine: Engine,
    pub database: Database,
    pub group: Group,
    pub seen: Seen,
    /// What `pg_backend_pid()` gives.
    pub process_id: i32,
    pub settings: Settings,
    pub identity: Identity,
    pub reporter: Reporter,
    pub interrupts: Interrupts,
    pub sequences: LastValues,
    pub advisory_locks: AdvisoryLocks,
    pub statement_time: Timestamp,
    /// The same, since 1970.
    pub(super) statement_micros: i64,
    pub temporary: TemporaryState,
    /// The prepared statements that have names.
    pub statements: BTreeMap<String, Prepared>,
    /// The bodies of functions, by how they were called.
    pub(super) programs: Cache<[u8], Arc<Program>>,
    catalogs: Arc<CatalogCache>,
    notices: Vec<Notice>,
    last_birth: u64,
    seat: Arc<Seat>,
}

impl Connection {
    /// `client` is `None` for a session of the engine's own, which takes no role's defaults and counts for no limit.
    pub fn open(
        engine: Engine,
        database: Database,
        authority: Authority,
        options: &[(String, String)],
        client: Option<&Login>,
    ) -> Result<Connection> {
        let role = authority.roles().get(authority.role()).filter(|_| client.is_some());
        let of_role = [None, Some(database.group)].into_iter().filter_map(|scope| role?.settings.get(&scope));
        let stored = [&database.settings].into_iter().chain(of_role).flat_map(Clone::clone).collect();
        let settings = Settings::new(&authority, &stored, options)?;
        let interrupts = Interrupts::new(engine.env().clock.clone());
        let activity = engine.register(
            &database,
            client.map(|login| (login, &authority)),
            interrupts.canceller.clone(),
        )?;
        let process_id = activity.process_id;
        let mut connection = Connection {
            identity: Identity::new(&engine, authority),
            reporter: Reporter::new(activity),
            statement_micros: 0,
            process_id,
            seat: Seat::new(engine.readers(database.group), process_id),
            group: engine.store().group(database.group),
            seen: Seen::nothing_of(database.group),
            catalogs: engine.catalogs(database.group),
            last_birth: engine.env().random.next_u64(),
            statement_time: Timestamp::UNIX_EPOCH,
            sequences: LastValues::default(),
            advisory_locks: AdvisoryLocks::default(),
            temporary: TemporaryState::default(),
            statements: BTreeMap::new(),
            programs: Cache::default(),
            notices: Vec::new(),
            engine,
            database,
            settings,
            interrupts,
        };
        connection.report_rest(super::Status::Idle);
        Ok(connection)
    }

    /// Takes in what has become of the roles on this node.
    #[inline]
    pub fn follow_roles(&mut self) -> Result<()> {
        self.identity.follow(&self.engine)
    }

    /// To be called whenever the settings or the roles may have changed, before names are looked up.
    #[inline]
    pub fn align(&mut self) {
        self.identity.align(self.settings.current());
    }

    /// The database's committed catalog, as far as this node has it.
    pub fn committed_catalog(&self) -> Result<Arc<Catalog>> {
        let reader = quire_storage::Transaction::begin(self.engine.host().coordinator(self.database.group));
        self.catalogs.get(&reader, &reader.latest())
    }

    /// Sets the statement's time, and returns it in microseconds since 1970.
    pub fn read_clock(&mut self) -> i64 {
        let now_micros = self.engine.env().clock.now_micros();
        (self.statement_time, self.statement_micros) = (Timestamp::from_unix_micros(now_micros), now_micros);
        now_micros
    }

    /// Starts the clock on a statement.
    pub fn start_statement(&mut self) -> Result<()> {
        let now_micros = self.read_clock();
        let limit = self.settings.current().statement_timeout;
        self.interrupts.set_deadline(limit.map(|limit| now_micros.saturating_add(limit.as_micros() as i64)));
        self.interrupts.check()?;
        self.follow_roles()?;
        let stands = self.seen.stands(self.engine.host(), self.group.applied());
        self.close_unless(stands)
    }

    /// Notes that the connection is about to read the state at `point`, which this node has reached.
    #[inline]
    pub fn see(&mut self, point: Point) -> Result<()> {
        let stands = self.seen.advance(self.engine.host(), point);
        self.close_unless(stands)
    }

    #[inline]
    fn close_unless(&self, seen_stands: bool) -> Result<()> {
        if seen_stands {
            return Ok(());
        }
        self.interrupts.canceller.terminate();
        Err(saw_lost_commit())
    }

    /// Commits, which cannot be interrupted. The connection has then seen that commit.
    pub fn commit(&mut self, waiter: &dyn Waiter, storage: quire_storage::Transaction) -> Result<()> {
        self.interrupts.canceller.check_terminated()?;
        if let Some(point) = waiter.block_on(storage.commit_with_point())? {
            // A loss is for the next statement to report, since this one has succeeded.
            self.seen.advance(self.engine.host(), point);
        }
        Ok(())
    }

    pub fn begin(&mut self) -> Result<Transaction> {
        let group = self.database.group;
        if self.group.is_dropped() {
            self.engine.forget_catalogs(group);
            self.interrupts.canceller.terminate();
            let message =
                format!("terminating connection because database \"{}\" was dropped", self.database.name);
            return Err(Error::new(SqlState::DATABASE_DROPPED, message));
        }
        self.settings.start_transaction(self.statement_time);
        let mut storage = quire_storage::Transaction::begin(self.engine.host().coordinator(group));
        storage.work_for(self.process_id);
        let catalogs = self.temporary.lend(&mut storage).unwrap_or_else(|| self.catalogs.clone());
        Ok(Transaction::new(
            storage,
            self.settings.current().default_modes,
            catalogs,
            Reading::new(self.seat.clone()),
        ))
    }

    pub fn search_path(&self) -> &SearchPath {
        self.identity.path()
    }

    /// `quire.read_consistency`, whose default follows the database's mode.
    pub fn freshness(&self) -> Freshness {
        self.settings.current().read_consistency.unwrap_or_else(|| {
            match self.engine.host().setting(self.database.group, READ_CONSISTENCY).as_deref() {
                Some("sequential") => Freshness::Sequential,
                _ => Freshness::Linearizable,
            }
        })
    }

    /// Whether the database's nodes commit on their own.
    pub fn is_multi_master(&self) -> bool {
        self.engine.host().merge_space(self.database.group).is_some()
    }

    /// For what needs all of the database's commits to have one order.
    pub fn require_one_order(&self, feature: &str) -> Result<()> {
        if self.is_multi_master() {
            Err(Error::unsupported(format_args!("{feature} in the mode lazy-multi-master")))
        } else {
            Ok(())
        }
    }

    pub fn concurrency_control(&self) -> ConcurrencyControl {
        let name = self.engine.host().setting(self.database.group, CONCURRENCY_CONTROL);
        name.and_then(|name| ConcurrencyControl::named(&name)).unwrap_or_default()
    }

    /// A number for a new row: see `table::row`. Each session counts from a random start.
    pub fn next_birth(&mut self) -> u64 {
        self.last_birth = self.last_birth.wrapping_add(1);
        self.last_birth
    }

    pub fn notice(&mut self, notice: Notice) {
        if self.settings.current().least_severity.is_some_and(|least| notice.severity >= least) {
            self.notices.push(notice);
        }
    }

    pub fn send_notices(&mut self, client: &mut dyn Client) -> Result<()> {
        self.notices.drain(..).try_for_each(|notice| client.notice(&notice))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.engine.unregister(self.process_id);
    }
}
