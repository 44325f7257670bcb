//! The open sessions of a node and what each is doing: for the limits on connections, `pg_stat_activity`,
//! `pg_cancel_backend` and the slow-query log.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use quire_storage::GroupId;

use super::{Canceller, Connection, Status};
use crate::access::login::{Encryption, Login};
use crate::access::{Authority, RoleId, denied};
use crate::catalog::database::Database;
use crate::context::Context;
use crate::error::{Error, Notice, Result, SqlState};
use crate::parse::access::without_secrets;

/// How much of a statement is shown and logged.
const SHOWN_BYTES: usize = 1024;
pub const DEFAULT_MAX_CONNECTIONS: usize = 10_000;

/// What others can see of a session.
pub struct Activity {
    pub process_id: i32,
    pub group: GroupId,
    pub database: String,
    /// Who logged in, or `None` if the engine opened the session for itself.
    pub role: Option<RoleId>,
    pub address: Option<SocketAddr>,
    pub encryption: Option<Encryption>,
    pub started_micros: i64,
    pub canceller: Canceller,
    pub awaits_lock: AtomicBool,
    state: Mutex<State>,
}

#[derive(Clone, Default)]
pub struct State {
    /// `None` while a statement is running.
    pub rest: Option<Status>,
    /// The last statement. It may hold a password, which is hidden only when somebody looks.
    query: String,
    pub application: String,
    pub query_micros: Option<i64>,
    pub transaction_micros: Option<i64>,
    pub changed_micros: i64,
}

impl Activity {
    pub fn state(&self) -> State {
        self.state.lock().clone()
    }
}

impl State {
    pub fn query(&self) -> String {
        without_secrets(&self.query).into_owned()
    }
}

pub struct Sessions {
    pub open: BTreeMap<i32, Arc<Activity>>,
    pub max_connections: usize,
    client_count: usize,
    last_id: i32,
}

impl Default for Sessions {
    fn default() -> Sessions {
        Sessions {
            open: BTreeMap::new(),
            max_connections: DEFAULT_MAX_CONNECTIONS,
            client_count: 0,
            last_id: 0,
        }
    }
}

impl Sessions {
    /// Notes a session, and gives it a number that no other open one has.
    pub fn register(
        &mut self,
        database: &Database,
        client: Option<(&Login, &Authority)>,
        canceller: Canceller,
        now_micros: i64,
    ) -> Result<Arc<Activity>> {
        client.map_or(Ok(()), |(_, authority)| self.check_room(database, authority))?;
        self.last_id = self.last_id % i32::MAX + 1;
        while self.open.contains_key(&self.last_id) {
            self.last_id = self.last_id % i32::MAX + 1;
        }
        let activity = Arc::new(Activity {
            process_id: self.last_id,
            group: database.group,
            database: database.name.clone(),
            role: client.map(|(_, authority)| authority.role()),
            address: client.and_then(|(login, _)| login.address),
            encryption: client.and_then(|(login, _)| login.encryption.clone()),
            started_micros: now_micros,
            canceller,
            awaits_lock: AtomicBool::new(false),
            state: Mutex::new(State {
                rest: Some(Status::Idle),
                changed_micros: now_micros,
                ..State::default()
            }),
        });
        self.client_count += usize::from(client.is_some());
        self.open.insert(self.last_id, activity.clone());
        Ok(activity)
    }

    pub fn unregister(&mut self, process_id: i32) {
        let gone = self.open.remove(&process_id);
        self.client_count -= usize::from(gone.is_some_and(|gone| gone.role.is_some()));
    }

    pub fn clients(&self) -> impl Iterator<Item = &Arc<Activity>> {
        self.open.values().filter(|activity| activity.role.is_some())
    }

    fn check_room(&self, database: &Database, authority: &Authority) -> Result<()> {
        let (roles, role) = (authority.roles(), authority.role());
        let reaches = |limit: Option<u32>, counts: &dyn Fn(&Activity) -> bool| {
            limit.is_some_and(|limit| self.clients().filter(|other| counts(other)).count() >= limit as usize)
        };
        let reserved = (self.max_connections / 10).min(3);
        let message = if self.client_count >= self.max_connections {
            "sorry, too many clients already".into()
        } else if authority.is_superuser() {
            return Ok(());
        } else if self.client_count + reserved >= self.max_connections {
            "remaining connection slots are reserved for superusers".into()
        } else if reaches(roles.get(role).and_then(|own| own.connection_limit), &|other| {
            other.role == Some(role)
        }) {
            format!("too many connections for role \"{}\"", authority.name())
        } else if reaches(roles.database(database.group).connection_limit, &|other| {
            other.group == database.group
        }) {
            format!("too many connections for database \"{}\"", database.name)
        } else {
            return Ok(());
        };
        Err(Error::new(SqlState::TOO_MANY_CONNECTIONS, message))
    }
}

/// A session's side of its [`Activity`].
///
/// A statement counts as running until the next one starts or the session comes to rest, so that its commit is a
/// part of it. For the log, only the time in which the engine worked on it counts, and not the client's pauses.
pub struct Reporter {
    pub activity: Arc<Activity>,
    /// The portal whose statement is running, if it has one.
    pub portal: Option<u64>,
    /// The threshold for the running statement, if it has one, and how long it has taken.
    timing: Option<(Duration, i64)>,
    resumed_micros: i64,
}

impl Reporter {
    pub fn new(activity: Arc<Activity>) -> Reporter {
        Reporter { activity, portal: None, timing: None, resumed_micros: 0 }
    }
}

impl Connection {
    /// To be called once the clock has been read.
    pub(super) fn report_start(&mut self, sql: &str) {
        self.log_if_slow();
        let now_micros = self.statement_micros;
        self.reporter.timing = self.settings.current().slow_after.map(|threshold| (threshold, 0));
        (self.reporter.portal, self.reporter.resumed_micros) = (None, now_micros);
        let state = &mut *self.reporter.activity.state.lock();
        state.query.clear();
        state.query.push_str(&sql[..sql.floor_char_boundary(SHOWN_BYTES)]);
        (state.rest, state.query_micros, state.changed_micros) = (None, Some(now_micros), now_micros);
        state.transaction_micros.get_or_insert(now_micros);
    }

    pub(super) fn report_resumption(&mut self) {
        if self.reporter.timing.is_some() {
            self.reporter.resumed_micros = self.engine.env().clock.now_micros();
        }
    }

    pub(super) fn report_pause(&mut self) {
        if let Some((_, spent_micros)) = &mut self.reporter.timing {
            *spent_micros += self.engine.env().clock.now_micros() - self.reporter.resumed_micros;
        }
    }

    pub(super) fn report_rest(&mut self, status: Status) {
        self.log_if_slow();
        self.reporter.portal = None;
        let (state, application) =
            (&mut *self.reporter.activity.state.lock(), &self.settings.current().application);
        (state.rest, state.changed_micros) = (Some(status), self.engine.env().clock.now_micros());
        state.transaction_micros.take_if(|_| status == Status::Idle);
        if state.application != **application {
            state.application = application.to_string();
        }
    }

    fn log_if_slow(&mut self) {
        let is_slow = |(threshold, spent): &(Duration, i64)| *spent >= threshold.as_micros() as i64;
        let Some((_, spent_micros)) = self.reporter.timing.take().filter(is_slow) else { return };
        tracing::info!(
            duration_ms = spent_micros as f64 / 1000.0,
            pid = self.process_id,
            user = self.identity.committed.name_of(self.identity.login),
            database = self.database.name,
            statement = self.reporter.activity.state().query(),
            "slow statement"
        );
    }
}

impl Reporter {
    /// Does `wait`, and shows meanwhile that it is for a lock.
    #[inline]
    pub fn awaiting_lock<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.activity.awaits_lock.store(true, Ordering::Relaxed);
        let output = wait();
        self.activity.awaits_lock.store(false, Ordering::Relaxed);
        output
    }
}

/// `pg_cancel_backend` or, given how long to wait for the end, `pg_terminate_backend`.
pub fn signal(cx: &mut Context, process_id: i64, termination: Option<Duration>) -> Result<bool> {
    let (engine, actor) = (cx.connection.engine.clone(), cx.authority());
    let Some(target) = engine.clients().into_iter().find(|other| i64::from(other.process_id) == process_id)
    else {
        cx.notice(Notice::warning(
            SqlState::WARNING,
            format!("PID {process_id} is not a session of this node"),
        ));
        return Ok(false);
    };
    let (role, words) = (
        target.role.unwrap_or(RoleId::SUPERUSER),
        termination.map(|_| ["terminate", "process", "terminated"]),
    );
    let [verb, noun, participle] = words.unwrap_or(["cancel", "query", "canceled"]);
    if actor.of(role).is_superuser() && !actor.is_superuser() {
        return Err(denied(format!("must be a superuser to {verb} superuser {noun}")));
    } else if !actor.acts_as(role) && !actor.acts_as(RoleId::SIGNAL_BACKEND) {
        let message = format!(
            "must be a member of the role whose {noun} is being {participle} or member of pg_signal_backend"
        );
        return Err(denied(message));
    }
    termination.map_or_else(|| target.canceller.cancel(), |_| target.canceller.terminate());
    // A session may signal itself.
    cx.connection.interrupts.check()?;
    let Some(limit) = termination.filter(|limit| !limit.is_zero()) else { return Ok(true) };
    let has_ended = cx.wait(engine.env().within(limit, engine.ended(target.process_id)))?.is_some();
    if !has_ended {
        let message = format!(
            "backend with PID {process_id} did not terminate within {} milliseconds",
            limit.as_millis()
        );
        cx.notice(Notice::warning(SqlState::WARNING, message));
    }
    Ok(has_ended)
}
