//! Whom a session acts as: SET ROLE, SET SESSION AUTHORIZATION and SECURITY DEFINER.
//!
//! The session user and the role are settings, so a rollback restores them. The authority that follows from them
//! is kept in the search path, which also depends on it, and is worked out again only when something has changed.

use std::sync::Arc;

use quire_storage::{Group, GroupId, Point};

use super::settings::Values;
use crate::access::draft::Draft;
use crate::access::{Authority, RoleId, Roles, denied};
use crate::catalog::SearchPath;
use crate::context::Context;
use crate::engine::Engine;
use crate::error::{Error, Result};

pub const ROLE: &str = "role";
pub const SESSION_AUTHORIZATION: &str = "session_authorization";

/// The part of it that is a setting.
#[derive(Clone, Copy, PartialEq)]
pub struct User {
    pub session: RoleId,
    /// What SET ROLE has chosen.
    pub role: Option<RoleId>,
}

impl User {
    pub fn of(session: RoleId) -> User {
        User { session, role: None }
    }

    pub fn current(self) -> RoleId {
        self.role.unwrap_or(self.session)
    }
}

pub struct Identity {
    /// Who logged in.
    pub login: RoleId,
    /// Whom [`as_definer`] has made it for the while.
    definer: Option<RoleId>,
    /// This node's roles, as of `seen` or later.
    pub committed: Arc<Roles>,
    /// What the transaction in hand has made of them.
    pub draft: Option<Draft>,
    system: Group,
    seen: Option<Point>,
    path: SearchPath,
}

impl Identity {
    pub fn new(engine: &Engine, authority: Authority) -> Identity {
        Identity {
            login: authority.role(),
            definer: None,
            committed: authority.roles().clone(),
            draft: None,
            system: engine.store().group(GroupId::SYSTEM),
            seen: None,
            path: SearchPath::new(Arc::default(), authority),
        }
    }

    pub fn path(&self) -> &SearchPath {
        &self.path
    }

    /// Takes in whatever has reached this node since the last call.
    #[inline]
    pub fn follow(&mut self, engine: &Engine) -> Result<()> {
        let applied = Some(self.system.applied());
        if applied != self.seen {
            (self.committed, self.seen) = (engine.roles()?, applied);
        }
        Ok(())
    }

    /// Makes the authority and the search path those of these settings.
    #[inline]
    pub fn align(&mut self, values: &Values) {
        self.draft.iter_mut().for_each(|draft| draft.rebase(&self.committed));
        let roles = self.draft.as_ref().map_or(&self.committed, |draft| &draft.roles);
        let (role, old) = (self.definer.unwrap_or(values.user.current()), self.path.authority());
        if !old.is(role, roles) {
            self.path = SearchPath::new(
                values.search_path.clone(),
                Authority::new(roles.clone(), role, old.database()),
            );
        } else if !self.path.is_of(&values.search_path) {
            self.path = SearchPath::new(values.search_path.clone(), old.clone());
        }
    }
}

fn named(authority: &Authority, name: &str) -> Result<RoleId> {
    authority
        .roles()
        .find(name)
        .map(|role| role.id)
        .map_err(|missing| Error::invalid_parameter(&missing.message))
}

/// The role that `session` asks to take by this name.
pub fn choose_role(session: &Authority, name: &str) -> Result<Option<RoleId>> {
    match (name != "none").then(|| named(session, name)).transpose()? {
        Some(role) if !session.is_member_of(role) => {
            Err(denied(format!("permission denied to set role \"{name}\"")))
        }
        role => Ok(role),
    }
}

/// SET or, given no value, RESET of [`ROLE`] or [`SESSION_AUTHORIZATION`].
pub fn set(cx: &mut Context, name: &str, value: Option<&str>, local: bool) -> Result<()> {
    let (authority, connection) = (cx.authority().clone(), &mut *cx.connection);
    let (login, settings) = (connection.identity.login, &mut connection.settings);
    if connection.identity.definer.is_some() {
        return Err(denied(format!("cannot set parameter \"{name}\" within security-definer function")));
    } else if name == ROLE {
        let session = authority.of(settings.current().user.session);
        let role = value.map_or(Ok(settings.initial_user().role), |name| choose_role(&session, name))?;
        settings.change_user(authority.roles(), local, |user| user.role = role);
    } else {
        let session = value.map_or(Ok(login), |name| named(&authority, name))?;
        if session != login && !authority.of(login).is_superuser() {
            let name = value.unwrap_or_default();
            return Err(denied(format!("permission denied to set session authorization \"{name}\"")));
        }
        settings.change_user(authority.roles(), local, |user| *user = User::of(session));
    }
    Ok(())
}

/// Makes an errand's transaction that of `role`, with no way back to more than that role could log in to.
pub fn impersonate(cx: &mut Context, role: RoleId) -> Result<()> {
    cx.connection.follow_roles()?;
    cx.connection.identity.committed.require(role)?;
    cx.connection.identity.login = role;
    super::settings::set(cx, SESSION_AUTHORIZATION, None, true)
}

/// Does `work` as the owner of what it runs, if one is given: a SECURITY DEFINER function's, or a table's.
pub fn as_definer<T>(cx: &mut Context, owner: Option<RoleId>, work: impl FnOnce(&mut Context) -> T) -> T {
    let outer = cx.connection.identity.definer;
    cx.connection.identity.definer = owner.or(outer);
    cx.connection.align();
    let output = work(cx);
    cx.connection.identity.definer = outer;
    cx.connection.align();
    output
}
