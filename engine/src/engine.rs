//! What the sessions of one node share, and the way in.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use quire_storage::{Env, Freshness, GroupId, Signal, Snapshot, Store, Transaction, Write};

use crate::table::describe::{Description, describe};

use crate::catalog::{CatalogCache, database};
use crate::error::{Error, Result, SqlState};
use crate::host::{Alone, Host, Waiter};
use crate::session::readers::Readers;
use crate::session::{Canceller, Connection, Session};
use crate::statistics::Statistics;

/// The only role.
pub(crate) const SUPERUSER: &str = "postgres";

/// The SQL engine of one node. Clones are handles to the same engine.
#[derive(Clone)]
pub struct Engine(Arc<Shared>);

struct Shared {
    store: Store,
    host: Arc<dyn Host>,
    databases: Mutex<BTreeMap<GroupId, PerDatabase>>,
    sessions: Mutex<Sessions>,
    session_ended: Signal,
    statistics: Statistics,
}

#[derive(Default)]
struct PerDatabase {
    catalogs: Arc<CatalogCache>,
    readers: Arc<Readers>,
}

#[derive(Default)]
struct Sessions {
    open: BTreeMap<i32, (GroupId, Canceller)>,
    last_id: i32,
}

impl Engine {
    pub fn new(store: Store, host: Arc<dyn Host>) -> Engine {
        let (databases, sessions, session_ended) = Default::default();
        Engine(Arc::new(Shared {
            store,
            host,
            statistics: Statistics::default(),
            databases,
            sessions,
            session_ended,
        }))
    }

    /// An engine with no cluster behind it.
    pub fn embedded(store: Store) -> Engine {
        Engine::new(store.clone(), Arc::new(Alone(store, Mutex::default())))
    }

    /// Opens a session. `options` are the start-up parameters other than the user and the database.
    pub fn connect(
        &self,
        waiter: &dyn Waiter,
        user: &str,
        database: &str,
        options: &[(String, String)],
    ) -> Result<Session> {
        if user != SUPERUSER {
            let message = format!("role \"{user}\" does not exist");
            return Err(Error::new(SqlState::INVALID_AUTHORIZATION_SPECIFICATION, message));
        }
        // The local list comes first, so that a node that is cut off still lets clients in.
        let system = self.begin_system();
        let found = match database::find(&system.latest(), database)? {
            None => database::find(&waiter.block_on(system.snapshot(Freshness::Linearizable))?, database)?,
            found => found,
        };
        let database = found.ok_or_else(|| database::undefined(database))?;
        Connection::open(self.clone(), database, options).map(Session::new)
    }

    /// The group of every database that this node knows of.
    pub fn groups(&self) -> Result<Vec<GroupId>> {
        Ok(database::list(&self.begin_system())?.into_iter().map(|database| database.group).collect())
    }

    /// The name and group of every database that this node knows of.
    pub fn databases(&self) -> Result<Vec<(String, GroupId)>> {
        let databases = database::list(&self.begin_system())?;
        Ok(databases.into_iter().map(|database| (database.name, database.group)).collect())
    }

    /// The table that a write changed and the row before and after, as text, by the schema of `state`.
    pub fn describe_write(&self, state: &Snapshot, write: Write<'_>) -> Option<Description> {
        let transaction = Transaction::begin(self.host().coordinator(state.group()));
        describe(self.catalogs(state.group()).get(&transaction, state).ok().as_deref(), write)
    }

    pub(crate) fn store(&self) -> &Store {
        &self.0.store
    }

    pub fn env(&self) -> &Env {
        self.0.store.env()
    }

    pub(crate) fn statistics(&self) -> &Statistics {
        &self.0.statistics
    }

    pub(crate) fn host(&self) -> &dyn Host {
        &*self.0.host
    }

    /// A transaction on the list of databases.
    pub(crate) fn begin_system(&self) -> Transaction {
        Transaction::begin(self.host().coordinator(GroupId::SYSTEM))
    }

    pub(crate) fn catalogs(&self, group: GroupId) -> Arc<CatalogCache> {
        self.0.databases.lock().entry(group).or_default().catalogs.clone()
    }

    pub(crate) fn readers(&self, group: GroupId) -> Arc<Readers> {
        self.0.databases.lock().entry(group).or_default().readers.clone()
    }

    pub(crate) fn forget_catalogs(&self, group: GroupId) {
        self.0.databases.lock().remove(&group);
    }

    /// Notes a session, and gives it a number that no other open one has.
    pub(crate) fn register(&self, group: GroupId, canceller: Canceller) -> i32 {
        let sessions = &mut *self.0.sessions.lock();
        loop {
            sessions.last_id = sessions.last_id.checked_add(1).unwrap_or(1);
            if !sessions.open.contains_key(&sessions.last_id) {
                sessions.open.insert(sessions.last_id, (group, canceller));
                return sessions.last_id;
            }
        }
    }

    pub(crate) fn unregister(&self, id: i32) {
        self.0.sessions.lock().open.remove(&id);
        self.0.session_ended.raise();
    }

    /// This node's sessions on a database.
    pub(crate) fn sessions_on(&self, group: GroupId) -> Vec<Canceller> {
        let sessions = self.0.sessions.lock();
        sessions
            .open
            .values()
            .filter(|(on, _)| *on == group)
            .map(|(_, canceller)| canceller.clone())
            .collect()
    }

    /// Waits until this node has no session on a database.
    pub(crate) async fn vacated(&self, group: GroupId) {
        self.0.session_ended.until(|| self.sessions_on(group).is_empty().then_some(())).await;
    }
}
