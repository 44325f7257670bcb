//! Letting a client in: what it must prove, and what else may keep it out.
//!
//! All of it goes by this node's copy of the roles, so that a node which is cut off still takes connections.

use std::net::SocketAddr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use quire_storage::Freshness;

use super::{Authority, Flag, Rights, RoleId, SUPERUSER, Verifier, denied, draft};
use crate::catalog::database;
use crate::engine::Engine;
use crate::error::{Error, Result, SqlState};
use crate::host::Waiter;
use crate::session::{Connection, Session};
use crate::types::Timestamp;

/// How long a login waits for a node that has just started to learn what it has missed.
const CATCH_UP_LIMIT: Duration = Duration::from_millis(500);

/// What an engine keeps for logins.
#[derive(Default)]
pub struct Gate {
    /// Whether the node has had the latest roles at some time since it started.
    has_caught_up: AtomicBool,
    /// The superuser's password for as long as this node's roles have none, as a witness's never do.
    stand_in: OnceLock<Verifier>,
    decoy_secret: OnceLock<Vec<u8>>,
}

/// Who asks for a session.
pub struct Login {
    pub user: String,
    pub database: String,
    /// The start-up parameters other than those two.
    pub options: Vec<(String, String)>,
    /// `None` for a client in this process, which could read the data directory anyway and is trusted.
    pub address: Option<SocketAddr>,
    pub encryption: Option<Encryption>,
}

/// What TLS has agreed on, as `pg_stat_ssl` shows it.
#[derive(Clone)]
pub struct Encryption {
    pub version: &'static str,
    pub cipher: String,
}

impl Engine {
    /// What the client must prove before [`Engine::admit`], or `None` if it need not. A client from afar always
    /// must, and is not told whether it is the role or its password that is missing.
    pub async fn challenge(&self, login: &Login) -> Result<Option<Verifier>> {
        let (gate, Some(address)) = (self.gate(), login.address) else { return Ok(None) };
        if !gate.has_caught_up.load(Ordering::Relaxed) {
            self.env().within(CATCH_UP_LIMIT, self.catch_up_with_roles()).await;
        }
        let (roles, now) = (self.roles()?, Timestamp::from_unix_micros(self.env().clock.now_micros()));
        let role = roles.named(&login.user);
        let is_near = address.ip().to_canonical().is_loopback();
        let verifier = match role.and_then(|role| role.password.as_deref()) {
            Some(_) if role.and_then(|role| role.valid_until).is_some_and(|end| end < now.micros()) => None,
            Some(stored) => Verifier::parse(stored),
            None if let Some(stand_in) = gate.stand_in.get().filter(|_| login.user == SUPERUSER) => {
                Some(stand_in.clone())
            }
            None if is_near && !self.knows_roles() => {
                return Err(Error::new(
                    SqlState::CANNOT_CONNECT_NOW,
                    "this node is joining, and has no copy of the roles yet",
                ));
            }
            None if is_near => return Ok(None),
            None => None,
        };
        Ok(verifier.or_else(|| Some(self.decoy(&login.user))))
    }

    fn knows_roles(&self) -> bool {
        self.gate().has_caught_up.load(Ordering::Relaxed) || self.host().has_joined()
    }

    /// Like a real role's, it is the same at every node that has the superuser's password.
    fn decoy(&self, user: &str) -> Verifier {
        let shared = self.roles().ok().and_then(|roles| roles.get(RoleId::SUPERUSER)?.password.clone());
        let random = || [(); 4].map(|()| self.env().random.next_u64().to_le_bytes()).concat();
        let own = self.gate().decoy_secret.get_or_init(random);
        Verifier::decoy(shared.as_ref().map_or(own, |verifier| verifier.as_bytes()), user)
    }

    async fn catch_up_with_roles(&self) -> bool {
        let has_caught_up = self.begin_system().snapshot(Freshness::Linearizable).await.is_ok();
        self.gate().has_caught_up.fetch_or(has_caught_up, Ordering::Relaxed);
        has_caught_up
    }

    /// Opens a session for a client that has met its challenge.
    pub fn admit(&self, waiter: &dyn Waiter, login: &Login) -> Result<Session> {
        let Login { user, database: name, address, .. } = login;
        let refusal =
            |why| Error::new(SqlState::INVALID_AUTHORIZATION_SPECIFICATION, format!("role \"{user}\" {why}"));
        let roles = self.roles()?;
        let role = roles.named(user).ok_or_else(|| refusal("does not exist"))?;
        // Opening the directory is the way to undo a lockout.
        if !role.has(Flag::Login) && (address.is_some() || role.id != RoleId::SUPERUSER) {
            return Err(refusal("is not permitted to log in"));
        }
        let system = self.begin_system();
        let found = match database::find(&system.latest(), name)? {
            None => database::find(&waiter.block_on(system.snapshot(Freshness::Linearizable))?, name)?,
            found => found,
        };
        let database = found.ok_or_else(|| database::undefined(name))?;
        let authority = Authority::new(self.roles()?, role.id, database.group);
        if !authority.may_on_database(database.group, Rights::CONNECT) {
            return Err(denied(format!("permission denied for database \"{name}\""))
                .with_detail("User does not have CONNECT privilege."));
        }
        Connection::open(self.clone(), database, authority, &login.options, Some(login)).map(Session::new)
    }

    /// Gives the superuser `password`, unless it has one. Returns false if it is known to be left without.
    pub async fn secure_superuser(&self, password: Option<&str>) -> Result<bool> {
        let has_one = || Ok::<_, Error>(self.roles()?.require(RoleId::SUPERUSER)?.password.is_some());
        let is_known = has_one()? || self.catch_up_with_roles().await;
        let password = match password {
            _ if has_one()? => return Ok(true),
            Some(password) => password,
            None if is_known => return Ok(false),
            None => {
                tracing::warn!(
                    "this node has no copy of the roles, and lets nobody in as {SUPERUSER} until it has"
                );
                self.gate().stand_in.get_or_init(|| self.decoy(SUPERUSER));
                return Ok(true);
            }
        };
        let (verifier, mut system) = (Verifier::of(password, &*self.env().random)?, self.begin_system());
        let stored = async {
            let give = |role: &mut super::Role| _ = role.password.get_or_insert_with(|| verifier.text());
            draft::edit_directly(&mut system, |roles| roles.change(RoleId::SUPERUSER, give)).await?;
            system.commit().await?;
            draft::publish(self).await
        };
        if let Err(why) = stored.await {
            tracing::warn!("the password of {SUPERUSER} may hold at this node only, until it stops: {why}");
            self.gate().stand_in.get_or_init(|| verifier);
        }
        Ok(true)
    }
}
