//! What the sessions of one node share, and the way in.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use quire_storage::{Env, GroupId, Signal, Snapshot, Store, Timestamp, Transaction, Write};

use crate::table::describe::{Description, describe};

use crate::access::login::{Gate, Login};
use crate::access::{Authority, Roles};
use crate::catalog::CatalogCache;
use crate::catalog::database::{self, Database};
use crate::error::Result;
use crate::host::{Alone, Host, Waiter};
use crate::session::activity::{Activity, Sessions};
use crate::session::readers::Readers;
use crate::session::{Canceller, Session};
use crate::statistics::Statistics;

/// The SQL engine of one node. Clones are handles to the same engine.
#[derive(Clone)]
pub struct Engine(Arc<Shared>);

struct Shared {
    store: Store,
    host: Arc<dyn Host>,
    databases: Mutex<BTreeMap<GroupId, PerDatabase>>,
    sessions: Mutex<Sessions>,
    session_ended: Signal,
    /// With the schema version of the system group that they were read at.
    roles: Mutex<Option<(Timestamp, Arc<Roles>)>>,
    gate: Gate,
    statistics: Statistics,
}

#[derive(Default)]
struct PerDatabase {
    catalogs: Arc<CatalogCache>,
    readers: Arc<Readers>,
}

impl Engine {
    pub fn new(store: Store, host: Arc<dyn Host>) -> Engine {
        let (databases, sessions, session_ended, roles, gate) = Default::default();
        Engine(Arc::new(Shared {
            store,
            host,
            statistics: Statistics::default(),
            databases,
            sessions,
            session_ended,
            roles,
            gate,
        }))
    }

    /// An engine with no cluster behind it.
    pub fn embedded(store: Store) -> Engine {
        Engine::new(store.clone(), Arc::new(Alone(store, Mutex::default())))
    }

    /// Opens a session, and asks for no password. `options` are the start-up parameters other than the user and the database.
    pub fn connect(
        &self,
        waiter: &dyn Waiter,
        user: &str,
        database: &str,
        options: &[(String, String)],
    ) -> Result<Session> {
        let (user, database, options) = (user.to_owned(), database.to_owned(), options.to_vec());
        self.admit(waiter, &Login { user, database, options, address: None, encryption: None })
    }

    /// How many clients may have sessions at once.
    pub fn limit_connections(&self, max_connections: usize) {
        self.0.sessions.lock().max_connections = max_connections;
    }

    pub(crate) fn max_connections(&self) -> usize {
        self.0.sessions.lock().max_connections
    }

    /// This node's copy of the roles, which is the same allocation for as long as they stay the same.
    pub(crate) fn roles(&self) -> Result<Arc<Roles>> {
        let mut cached = self.0.roles.lock();
        let system = self.store().group(GroupId::SYSTEM).snapshot();
        match &*cached {
            Some((version, roles)) if *version == system.schema_version() => Ok(roles.clone()),
            _ => Ok(cached.insert((system.schema_version(), Arc::new(Roles::load(&system)?))).1.clone()),
        }
    }

    pub(crate) fn gate(&self) -> &Gate {
        &self.0.gate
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

    /// Notes a session, unless it is a client's and there are too many.
    pub(crate) fn register(
        &self,
        database: &Database,
        client: Option<(&Login, &Authority)>,
        canceller: Canceller,
    ) -> Result<Arc<Activity>> {
        self.0.sessions.lock().register(database, client, canceller, self.env().clock.now_micros())
    }

    pub(crate) fn unregister(&self, process_id: i32) {
        self.0.sessions.lock().unregister(process_id);
        self.0.session_ended.raise();
    }

    pub(crate) fn clients(&self) -> Vec<Arc<Activity>> {
        self.0.sessions.lock().clients().cloned().collect()
    }

    /// This node's sessions on a database.
    pub(crate) fn sessions_on(&self, group: GroupId) -> Vec<Arc<Activity>> {
        self.0.sessions.lock().open.values().filter(|session| session.group == group).cloned().collect()
    }

    pub(crate) async fn ended(&self, process_id: i32) {
        self.0
            .session_ended
            .until(|| (!self.0.sessions.lock().open.contains_key(&process_id)).then_some(()))
            .await;
    }

    /// Waits until this node has no session on a database.
    pub(crate) async fn vacated(&self, group: GroupId) {
        self.0.session_ended.until(|| self.sessions_on(group).is_empty().then_some(())).await;
    }
}
