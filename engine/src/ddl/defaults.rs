//! ALTER DEFAULT PRIVILEGES, and the owner and privileges that a new object starts with.

use quire_storage::{Lock, LockMode, Resource, SpaceId};

use super::grant;
use crate::access::commands::resolve_all;
use crate::access::granting::invalid;
use crate::access::{Acl, Privileges, RoleId, Securable};
use crate::catalog::{DefaultScope, Object, Oid};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::parse::access::{GrantClause, RoleName};

pub fn alter(
    cx: &mut Context,
    roles: &[RoleName],
    schemas: &[String],
    kind: Securable,
    clause: &GrantClause,
) -> Result<()> {
    if grant::names_columns(clause) {
        return Err(invalid("default privileges cannot be set for columns"));
    } else if kind == Securable::Schema && !schemas.is_empty() {
        return Err(invalid("cannot use IN SCHEMA clause when using GRANT/REVOKE ON SCHEMAS"));
    }
    cx.take_snapshot()?;
    let change = grant::change_of(cx, clause)?;
    let roles = resolve_all(cx, if roles.is_empty() { &[RoleName::CurrentUser] } else { roles })?;
    let (rights, actor, catalog) =
        (change.rights_on(kind)?, cx.authority().clone(), cx.transaction.latest_catalog()?);
    let schema_oid = |name: &String| {
        catalog.check_schema(name)?;
        let stored = catalog.schema_named(name).map(Object::oid).filter(|oid| !oid.is_temporary());
        stored.map(Some).ok_or_else(|| Error::unsupported("default privileges in a built-in schema"))
    };
    let schemas = schemas.iter().map(schema_oid).chain(schemas.is_empty().then_some(Ok(None)));
    let schemas = schemas.collect::<Result<Vec<_>>>()?;
    for role in roles {
        actor.require_member_of(role)?;
        for &schema in &schemas {
            let scope = DefaultScope { role, schema, kind };
            update(cx, scope, |acl| change.carry_out(&actor, role, acl, role, rights))?;
        }
    }
    Ok(())
}

pub(super) fn update(
    cx: &mut Context,
    scope: DefaultScope,
    change: impl FnOnce(&mut Acl) -> Result<()>,
) -> Result<()> {
    cx.lock(&[Lock { resource: Resource::Key(SpaceId::CATALOG, scope.key()), mode: LockMode::UPDATE }])?;
    let old = cx.transaction.latest_catalog()?.default_acl(scope);
    let mut acl = old.clone();
    change(&mut acl)?;
    let acl = acl.sorted();
    if acl == old { Ok(()) } else { cx.transaction.write_default_acl(scope, &acl) }
}

/// Gives a new object to `owner`, with that role's default privileges.
pub(super) fn endow(cx: &mut Context, object: &Object, owner: RoleId) -> Result<()> {
    let catalog = cx.transaction.latest_catalog()?;
    let everywhere = DefaultScope { role: owner, schema: None, kind: Securable::of(object) };
    let mut acl = catalog.default_acl(everywhere);
    if let Some(schema) = object.address().0.and_then(|name| catalog.schema_named(name)) {
        let added = catalog.default_acl(DefaultScope { schema: Some(schema.oid()), ..everywhere });
        added.0.into_iter().for_each(|grant| acl.add(grant));
    }
    let acl = Some(acl.sorted()).filter(|acl| *acl != everywhere.initial());
    let privileges = Privileges { acl, ..Privileges::of(owner) };
    if object.oid() == Oid::TEMPORARY_SCHEMA || privileges == *catalog.privileges(object.oid()) {
        return Ok(());
    }
    cx.transaction.write_first_privileges(object.oid(), &privileges)
}
