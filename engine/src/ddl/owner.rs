//! OWNER TO, REASSIGN OWNED and DROP OWNED.

use quire_storage::GroupId;

use super::dependency::Item;
use super::lookup::{self, Found};
use super::{database, defaults, drop, naming, sequence};
use crate::access::commands::{resolve, resolve_all};
use crate::access::granting::strike_out;
use crate::access::{Authority, Privileges, Rights, RoleId, denied, draft};
use crate::catalog::{self, Object, Oid};
use crate::context::Context;
use crate::error::{Error, Notice, Result, SqlState};
use crate::parse::access::RoleName;

/// Changes the owner of something that is locked, and that the current role owns.
pub(super) fn alter(cx: &mut Context, found: &Found, owner: &RoleName) -> Result<()> {
    let (owner, oid, catalog) = (resolve(cx, owner)?, found.object.oid(), cx.transaction.latest_catalog()?);
    match &found.object {
        _ if catalog.privileges(oid).owner == owner => Ok(()),
        _ if found.index.is_some() => {
            let message = format!("cannot change owner of index \"{}\"", found.name());
            cx.notice(Notice::warning(SqlState::WRONG_OBJECT_TYPE, message));
            Ok(())
        }
        Object::Sequence(own) if let Some(table) = own.owner.and_then(|(table, _)| catalog.table(table)) => {
            let message = format!("cannot change owner of sequence \"{}\"", own.name);
            Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message)
                .with_detail(format!("Sequence \"{}\" is linked to table \"{}\".", own.name, table.name)))
        }
        object => hand_over(cx, object, owner),
    }
}

/// Nobody can be made to own what they could not have created. A table's sequences go with it.
fn hand_over(cx: &mut Context, object: &Object, owner: RoleId) -> Result<()> {
    let (actor, catalog) = (cx.authority().clone(), cx.transaction.latest_catalog()?);
    if !actor.is_superuser() {
        actor.require_member_of(owner)?;
        match object.address().0 {
            Some(schema) => actor.of(owner).require_on_schema(&catalog, schema, Rights::CREATE)?,
            None => naming::require_on_database(cx, Rights::CREATE)?,
        }
    }
    let sequences = sequence::lock_owned(cx, object.oid())?;
    for oid in sequences.iter().map(|own| own.oid).chain([object.oid()]) {
        let mut privileges = cx.transaction.latest_catalog()?.privileges(oid).clone();
        privileges.give_to(owner);
        cx.transaction.write_privileges(oid, &privileges)?;
    }
    Ok(())
}

/// The roles whose belongings are to be dealt with. `action` is as in "permission denied to drop objects".
fn owners(cx: &mut Context, names: &[RoleName], action: &str) -> Result<Vec<RoleId>> {
    draft::catch_up(cx)?;
    cx.take_snapshot()?;
    let roles = resolve_all(cx, names)?;
    if !roles.iter().all(|role| cx.authority().acts_as(*role)) {
        return Err(denied(format!("permission denied to {action} objects")));
    } else if let Some(role) = roles.iter().find(|role| role.is_built_in()) {
        let name = cx.authority().roles().name_of(*role);
        let message = format!(
            "cannot {action} objects owned by role {name} because they are required by the database system"
        );
        return Err(Error::new(SqlState::DEPENDENT_OBJECTS_STILL_EXIST, message));
    }
    Ok(roles)
}

/// Locks the objects whose privileges `is_meant` picks, before the wait and after.
fn lock_all(cx: &mut Context, is_meant: impl Fn(&Privileges) -> bool) -> Result<Vec<Object>> {
    let (catalog, mut locked) = (cx.transaction.latest_catalog()?, Vec::new());
    for oid in catalog.objects().map(Object::oid).filter(|oid| is_meant(catalog.privileges(*oid))) {
        let object = lookup::lock_oid(cx, oid)?;
        if is_meant(cx.transaction.latest_catalog()?.privileges(oid)) {
            locked.extend(object);
        }
    }
    Ok(locked)
}

fn databases(cx: &Context, is_meant: impl Fn(&Privileges) -> bool) -> Result<Vec<(GroupId, String)>> {
    let all = catalog::database::list(&cx.connection.engine.begin_system())?.into_iter();
    let meant = all.filter(|own| is_meant(&cx.authority().roles().database(own.group).privileges));
    Ok(meant.map(|own| (own.group, own.name)).collect())
}

pub fn reassign(cx: &mut Context, names: &[RoleName], heir: &RoleName) -> Result<()> {
    let (roles, owner) = (owners(cx, names, "reassign")?, resolve(cx, heir)?);
    if !cx.authority().acts_as(owner) {
        return Err(denied("permission denied to reassign objects"));
    }
    let is_owned = |privileges: &Privileges| roles.contains(&privileges.owner);
    lock_all(cx, is_owned)?.iter().try_for_each(|object| hand_over(cx, object, owner))?;
    databases(cx, is_owned)?.iter().try_for_each(|(_, name)| database::set_owner(cx, name, heir))
}

/// Drops what the roles own in this database, and revokes what they have been granted here or on any database.
pub fn drop_owned(cx: &mut Context, names: &[RoleName], cascade: bool) -> Result<()> {
    let (roles, actor) = (owners(cx, names, "drop")?, cx.authority().clone());
    let owned: Vec<Oid> =
        lock_all(cx, |privileges| roles.contains(&privileges.owner))?.iter().map(Object::oid).collect();
    drop::items(cx, &owned.into_iter().map(Item::whole).collect::<Vec<_>>(), cascade)?;

    let is_granted = |privileges: &Privileges| {
        !roles.contains(&privileges.owner) && privileges.roles().any(|role| roles.contains(&role))
    };
    for object in lock_all(cx, is_granted)? {
        let mut privileges = cx.transaction.latest_catalog()?.privileges(object.oid()).clone();
        revoke_all(&actor, &mut privileges, &roles)?;
        cx.transaction.write_privileges(object.oid(), &privileges)?;
    }
    for &scope in cx.transaction.latest_catalog()?.default_privileges().keys() {
        defaults::update(cx, scope, |acl| {
            if roles.contains(&scope.role) {
                *acl = scope.initial();
                return Ok(());
            }
            strike_out(&actor, scope.role, acl, &roles)
        })?;
    }
    for (group, _) in databases(cx, is_granted)? {
        let roles = roles.clone();
        draft::edit(cx, move |editor| {
            revoke_all(&editor.actor, &mut editor.roles.database_mut(group).privileges, &roles)
        })?;
    }
    Ok(())
}

fn revoke_all(actor: &Authority, privileges: &mut Privileges, roles: &[RoleId]) -> Result<()> {
    let Privileges { owner, acl, columns } = privileges;
    acl.iter_mut().chain(columns.values_mut()).try_for_each(|acl| strike_out(actor, *owner, acl, roles))?;
    columns.retain(|_, acl| !acl.0.is_empty());
    Ok(())
}
