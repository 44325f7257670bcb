//! GRANT and REVOKE of privileges: finds the objects, and stores what `access::granting` makes of their lists.

use std::collections::BTreeMap;

use quire_storage::LockMode;

use super::lookup::{self, Demand};
use super::{database, qualify, undefined_column};
use crate::access::commands::resolve;
use crate::access::granting::{Change, Subject, invalid};
use crate::access::{Privileges, Rights, RoleId, Securable, draft};
use crate::catalog::{ColumnId, Object, SYSTEM_SCHEMAS, VirtualTable};
use crate::context::Context;
use crate::error::{Error, Notice, Result, SqlState};
use crate::functions::overloads;
use crate::parse::access::{GrantClause, GrantTargets, RoleName};
use crate::parse::definition::{Kind, Target};

/// It keeps other DDL off the object, and lets readers and writers be.
const LOCK: LockMode = LockMode::ShareUpdateExclusive;

/// The change to the objects as wholes. Its rights are empty if only columns are named.
pub(super) fn change_of(cx: &mut Context, clause: &GrantClause) -> Result<Change> {
    let GrantClause { is_grant, privileges, grantees, is_of_option, grantor, cascade } = clause;
    if grantor
        .as_ref()
        .map(|name| resolve(cx, name))
        .transpose()?
        .is_some_and(|role| role != cx.authority().role())
    {
        return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, "grantor must be current user"));
    }
    let grantee = |name: &RoleName| match name {
        RoleName::Named(name) if name == "public" => Ok(RoleId::PUBLIC),
        name => resolve(cx, name),
    };
    let mut whole = privileges.iter().filter(|(_, columns)| columns.is_empty());
    Ok(Change {
        is_grant: *is_grant,
        rights: whole.try_fold(Rights::NONE, |all, (rights, _)| Some(all | (*rights)?)),
        grantees: grantees.iter().map(grantee).collect::<Result<_>>()?,
        is_of_option: *is_of_option,
        cascade: *cascade,
    })
}

pub(super) fn names_columns(clause: &GrantClause) -> bool {
    clause.privileges.iter().any(|(_, columns)| !columns.is_empty())
}

pub fn on_objects(cx: &mut Context, clause: &GrantClause, targets: &GrantTargets) -> Result<()> {
    let is_on_tables = matches!(
        targets,
        GrantTargets::Objects(Kind::Table, _) | GrantTargets::AllInSchemas(Securable::Table, _)
    );
    if names_columns(clause) && !is_on_tables {
        return Err(invalid("column privileges are only valid for relations"));
    }
    let change = change_of(cx, clause)?;
    match targets {
        GrantTargets::Databases(names) => {
            names.iter().try_for_each(|name| on_database(cx, name, change.clone()))
        }
        GrantTargets::Objects(kind, targets) => {
            cx.catch_up_to_write()?;
            cx.take_snapshot()?;
            for target in targets {
                if let Some(object) = find(cx, *kind, target, &change)? {
                    on_object(cx, &object, clause, &change, is_on_tables)?;
                }
            }
            Ok(())
        }
        GrantTargets::AllInSchemas(kind, schemas) => {
            cx.catch_up_to_write()?;
            cx.take_snapshot()?;
            change.rights_on(*kind)?;
            let catalog = cx.transaction.latest_catalog()?;
            for schema in schemas {
                cx.connection.search_path().check_schema(&catalog, schema)?;
                let is_meant =
                    |object: &&Object| Securable::of(object) == *kind && object.address().0 == Some(schema);
                for oid in catalog.objects().filter(is_meant).map(Object::oid) {
                    cx.lock_object(oid, LOCK)?;
                    if let Some(object) = cx.transaction.catalog_for_locked(oid)?.object(oid) {
                        on_object(cx, object, clause, &change, is_on_tables)?;
                    }
                }
            }
            Ok(())
        }
    }
}

fn on_database(cx: &mut Context, name: &str, change: Change) -> Result<()> {
    draft::catch_up(cx)?;
    let database = database::find(cx, name)?;
    draft::edit(cx, move |editor| {
        let mut grantees = change.grantees.iter().filter(|role| **role != RoleId::PUBLIC);
        grantees.try_for_each(|role| editor.roles.require(*role).map(drop))?;
        let (kind, privileges) =
            (Securable::Database, &mut editor.roles.database_mut(database.group).privileges);
        let subject = Subject { kind, name: &database.name, owner: privileges.owner, column: None };
        let mut acl = privileges.effective_acl(kind);
        editor.notices.extend(change.apply(&editor.actor, &subject, &mut acl)?);
        privileges.acl = Some(acl);
        Ok(())
    })
}

/// Locks an object. `None` if it is built in, and everybody has what is being granted.
fn find(cx: &mut Context, kind: Kind, target: &Target, change: &Change) -> Result<Option<Object>> {
    let name = qualify(cx, &target.name)?;
    let fixed = |public: Rights| {
        if change.is_grant && !change.is_of_option && change.rights == Some(public) {
            return Ok(None);
        }
        Err(Error::unsupported(format_args!(
            "changing the privileges on the built-in {} {name}",
            kind.word()
        )))
    };
    if kind == Kind::Schema && SYSTEM_SCHEMAS.contains(&name.name.as_str()) {
        return fixed(Rights::USAGE);
    }
    let missing = match lookup::lock_target(cx, kind, target, LOCK, Demand::Acquaintance)? {
        Ok(found) => {
            // TABLE takes any relation but an index.
            if !matches!((kind, found.kind()), (Kind::Table, Kind::View | Kind::Sequence)) {
                found.require(kind)?;
            }
            crate::ddl::refuse(
                kind == Kind::Type && !matches!(found.object, Object::Type(_)),
                "a privilege on a table's row type",
            )?;
            return Ok(Some(found.object));
        }
        Err(missing) => missing,
    };
    let schema = name.schema.as_deref().unwrap_or("pg_catalog");
    match kind {
        Kind::Table
            if let Some(table) = VirtualTable::find(cx.connection.engine.host(), schema, &name.name)? =>
        {
            fixed(if table.guard().is_some() { Rights::ALL } else { Rights::SELECT })
        }
        Kind::Function if overloads(&name.name).iter().any(|function| function.schema == schema) => {
            fixed(Rights::ALL)
        }
        _ => Err(missing),
    }
}

fn on_object(
    cx: &mut Context,
    object: &Object,
    clause: &GrantClause,
    change: &Change,
    is_as_table: bool,
) -> Result<()> {
    let (oid, kind, name) = (object.oid(), Securable::of(object), object.address().1);
    let (actor, mut change) = (cx.authority().clone(), change.clone());
    let mut privileges = cx.transaction.latest_catalog()?.privileges(oid).clone();
    let (old, owner) = (privileges.effective_acl(kind), privileges.owner);
    if kind == Securable::Sequence && is_as_table && change.rights_on(kind).is_err() {
        let message = format!("sequence \"{name}\" only supports USAGE, SELECT, and UPDATE privileges");
        cx.notice(Notice::warning(SqlState::INVALID_GRANT_OPERATION, message));
        change.rights = change.rights.map(|rights| rights & kind.rights());
    }
    let mut notices = Vec::new();
    if change.rights != Some(Rights::NONE) {
        let subject = Subject { kind, name, owner, column: None };
        notices.extend(change.apply(&actor, &subject, privileges.acl.insert(old.clone()))?);
    }
    for (id, (column, rights)) in column_rights(object, clause, &change, &privileges)? {
        let subject = Subject { kind: Securable::Column, name, owner, column: Some((column, &old)) };
        let acl = privileges.columns.entry(id).or_default();
        notices.extend(Change { rights: Some(rights), ..change.clone() }.apply(&actor, &subject, acl)?);
    }
    privileges.columns.retain(|_, acl| !acl.0.is_empty());
    notices.into_iter().for_each(|notice| cx.notice(notice));
    cx.transaction.write_privileges(oid, &privileges)
}

/// What is to change on each column. What is revoked on a table is revoked on its columns too.
fn column_rights<'a>(
    object: &'a Object,
    clause: &GrantClause,
    change: &Change,
    privileges: &Privileges,
) -> Result<BTreeMap<ColumnId, (&'a str, Rights)>> {
    let implied = change.rights.unwrap_or(Rights::ALL) & Securable::Column.rights();
    let listed = object.columns().iter().filter(|column| privileges.columns.contains_key(&column.id));
    let revoked = listed.filter(|_| !change.is_grant && !implied.is_empty());
    let mut all: BTreeMap<_, _> =
        revoked.map(|column| (column.id, (column.name.as_str(), implied))).collect();
    for (rights, names) in &clause.privileges {
        for name in names {
            let rights = Change { rights: *rights, ..change.clone() }.rights_on(Securable::Column)?;
            let column = object.columns().iter().find(|column| column.name == *name);
            let column = column.ok_or_else(|| undefined_column(object.address().1, name))?;
            let (_, own) = all.entry(column.id).or_insert((&column.name, rights));
            *own = *own | rights;
        }
    }
    Ok(all)
}
