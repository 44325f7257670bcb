//! A transaction's changes to the roles, and how they commit.
//!
//! Roles are in the system group and a transaction is in its database's, and no deadlock between the two would be
//! found. So a statement takes no lock on the roles. It is kept as an *edit*, which makes its own checks, and is
//! tried on a copy. At commit the roles are locked, the edits are made again on their latest state, the database
//! commits, and then the system group does. Only a failure between those two can part them, and that is 40003.
//!
//! A commit that names a role as an owner or a grantee holds the same lock, shared, so DROP ROLE cannot miss it.

use std::sync::Arc;

use quire_storage::{Freshness, GroupId, Key, Lock, LockMode, Resource, SpaceId, Transaction, WriteKind};

use super::{Authority, RoleId, Roles, dependents};
use crate::context::Context;
use crate::engine::Engine;
use crate::error::{Error, Notice, Result, SqlState};
use crate::host::{ClusterCall, Waiter};
use crate::session::Connection;

/// No row has this key.
const LOCK_KEY: &[u8] = b"a";

/// What an edit works on.
pub struct Editor {
    pub roles: Roles,
    /// Who makes the edit, as things stood before it.
    pub actor: Authority,
    pub notices: Vec<Notice>,
}

type Edit = Arc<dyn Fn(&mut Editor) -> Result<()> + Send + Sync>;

#[derive(Clone)]
pub struct Draft {
    database: GroupId,
    edits: Vec<(RoleId, Edit)>,
    /// The committed roles that it was last tried on.
    base: Arc<Roles>,
    pub roles: Arc<Roles>,
}

impl Draft {
    fn replay(&self, latest: Arc<Roles>) -> Result<Arc<Roles>> {
        self.edits.iter().try_fold(latest, |roles, (role, edit)| {
            make(Authority::new(roles, *role, self.database), edit).map(|editor| Arc::new(editor.roles))
        })
    }

    /// Takes in what others have committed. Edits that no longer apply are left for the commit to report.
    pub fn rebase(&mut self, latest: &Arc<Roles>) {
        if !Arc::ptr_eq(&self.base, latest) {
            self.roles = self.replay(latest.clone()).unwrap_or_else(|_| latest.clone());
            self.base = latest.clone();
        }
    }
}

fn make(actor: Authority, edit: &Edit) -> Result<Editor> {
    let mut editor = Editor { roles: Roles::clone(actor.roles()), actor, notices: Vec::new() };
    edit(&mut editor).map(|()| editor)
}

/// Brings the session up to date with all that has been committed to the roles anywhere.
pub fn catch_up(cx: &mut Context) -> Result<()> {
    cx.wait(cx.connection.engine.begin_system().snapshot(Freshness::Linearizable))??;
    cx.connection.follow_roles()?;
    cx.connection.align();
    Ok(())
}

/// Makes a change to the roles a part of the transaction.
pub fn edit(
    cx: &mut Context,
    edit: impl Fn(&mut Editor) -> Result<()> + Send + Sync + 'static,
) -> Result<()> {
    let (edit, actor): (Edit, _) = (Arc::new(edit), cx.authority().clone());
    let Editor { roles, actor, notices } = make(actor, &edit)?;
    notices.into_iter().for_each(|notice| cx.notice(notice));
    let identity = &mut cx.connection.identity;
    let mut edits = identity.draft.take().map_or_else(Vec::new, |draft| draft.edits);
    edits.push((actor.role(), edit));
    let base = identity.committed.clone();
    identity.draft = Some(Draft { database: actor.database(), edits, base, roles: Arc::new(roles) });
    cx.connection.align();
    Ok(())
}

async fn lock(system: &mut Transaction, mode: LockMode) -> Result<Roles> {
    system
        .lock(&[Lock { resource: Resource::Key(SpaceId::CATALOG, Key::from_slice(LOCK_KEY)), mode }])
        .await?;
    Roles::load(&system.latest())
}

/// Changes the roles within a transaction of the system group's own.
pub async fn edit_directly(
    system: &mut Transaction,
    edit: impl FnOnce(&mut Roles) -> Result<()>,
) -> Result<()> {
    let stored = lock(system, LockMode::UPDATE).await?;
    let mut roles = stored.clone();
    edit(&mut roles)?;
    roles.store(&stored, system)
}

/// What is left to do about roles and privileges once the database has committed.
pub struct Pending {
    /// It holds the lock on the roles, and has any changes to them.
    system: Option<Transaction>,
    has_changed_privileges: bool,
}

/// Does all that can fail before either commit. `None` for a transaction that has nothing to do with access.
pub fn before_commit(cx: &mut Context) -> Result<Option<Pending>> {
    let (draft, named) = (cx.connection.identity.draft.clone(), &cx.transaction.named_roles);
    let has_changed_privileges = cx.transaction.has_changed_privileges;
    if draft.is_none() && named.is_empty() {
        return Ok(has_changed_privileges.then_some(Pending { system: None, has_changed_privileges }));
    }
    let mut system = cx.connection.engine.begin_system();
    let mode = if draft.is_some() { LockMode::UPDATE } else { LockMode::KEY_SHARE };
    let stored = match cx.wait(lock(&mut system, mode))? {
        // A database may work where the system group does not, and no role is being dropped there.
        Err(error) if draft.is_none() && error.state == SqlState::CANNOT_CONNECT_NOW => {
            cx.connection.engine.roles()?
        }
        outcome => Arc::new(outcome?),
    };
    let roles = draft.map_or(Ok(stored.clone()), |draft| draft.replay(stored.clone()))?;
    let catalog = cx.transaction.latest_catalog()?;
    for role in named.iter().filter(|role| catalog.mentions(**role)) {
        roles.require(*role)?;
    }
    for dropped in stored.all().filter(|role| roles.get(role.id).is_none()) {
        dependents::refuse_any(cx, &roles, dropped)?;
    }
    roles.store(&stored, &mut system)?;
    Ok(Some(Pending { system: Some(system), has_changed_privileges }))
}

impl Pending {
    /// `is_partial` says that the database has committed writes of the same transaction.
    pub fn commit(self, waiter: &dyn Waiter, connection: &mut Connection, is_partial: bool) -> Result<()> {
        let system = self.system.filter(Transaction::has_writes);
        let is_news = self.has_changed_privileges || system.is_some();
        system.map_or(Ok(()), |system| waiter.block_on(system.commit())).map_err(|why| match is_partial {
            false => Error::from(why),
            true => Error::new(
                SqlState::STATEMENT_COMPLETION_UNKNOWN,
                format!("the transaction has committed, but its changes to roles may not have: {why}"),
            ),
        })?;
        if is_news {
            spread(waiter, connection);
        }
        Ok(())
    }
}

/// Waits for [`publish`]. The commit stands even if that fails, or the client will not wait for it.
pub fn spread(waiter: &dyn Waiter, connection: &Connection) {
    let _ = connection.interrupts.wait(waiter, None, publish(&connection.engine));
}

/// Sees that every node that is up has what has just been committed, since checks read a node's own copy.
pub(super) async fn publish(engine: &Engine) -> Result<()> {
    engine.host().call(ClusterCall::Sync).await?;
    // A node notes on disk that a commit is decided only with the next one. Until then, were it to restart without
    // its peers, it would go by the old passwords and privileges. So here is a next one, which changes nothing.
    let mut system = engine.begin_system();
    let resource = Resource::Key(SpaceId::SETTINGS, Key::from_slice(LOCK_KEY));
    system.lock(&[Lock { resource, mode: LockMode::UPDATE }]).await?;
    system.write(SpaceId::SETTINGS, WriteKind::Row, LOCK_KEY, None, None)?;
    Ok(system.commit().await?)
}
