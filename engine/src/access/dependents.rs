//! What keeps a role from being dropped: all that it owns or has been granted, in every database.

use quire_storage::{Freshness, PreparedTransaction, Snapshot, Transaction};

use super::{Privileges, Role, RoleId, Roles, Securable};
use crate::catalog::{Catalog, Object, SearchPath, database};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::{ddl, saga};

/// How many dependents a message lists.
const MOST_LISTED: usize = 100;

pub fn refuse_any(cx: &Context, roles: &Roles, role: &Role) -> Result<()> {
    let (engine, mut lines, mut elsewhere) = (&cx.connection.engine, Vec::new(), Vec::new());
    for own in database::list(&engine.begin_system())? {
        let privileges = &roles.database(own.group).privileges;
        lines.extend(tie(privileges, role.id).map(|tie| format!("{tie} database {}", own.name)));
        let reader = Transaction::begin(engine.host().coordinator(own.group));
        // A database whose master is gone for good must not keep every role for ever.
        let snapshot = cx.wait(reader.snapshot(Freshness::Linearizable))?.unwrap_or_else(|_| reader.latest());
        if own.group == cx.connection.database.group {
            lines.extend(within(
                &*cx.transaction.latest_catalog()?,
                &snapshot,
                cx.connection.search_path(),
                role,
            )?);
            continue;
        }
        let catalog = engine.catalogs(own.group).get(&reader, &snapshot)?;
        match within(&catalog, &snapshot, &SearchPath::default(), role)?.len() {
            0 => {}
            1 => elsewhere.push(format!("1 object in database {}", own.name)),
            count => elsewhere.push(format!("{count} objects in database {}", own.name)),
        }
    }
    if lines.len() > MOST_LISTED {
        let rest = lines.drain(MOST_LISTED..).count();
        lines.push(format!("and {rest} other objects"));
    }
    lines.append(&mut elsewhere);
    if lines.is_empty() {
        return Ok(());
    }
    let message = format!("role \"{}\" cannot be dropped because some objects depend on it", role.name);
    Err(Error::new(SqlState::DEPENDENT_OBJECTS_STILL_EXIST, message).with_detail(lines.join("\n")))
}

fn tie(privileges: &Privileges, role: RoleId) -> Option<&'static str> {
    if privileges.owner == role {
        return Some("owner of");
    }
    privileges.acl.iter().any(|acl| acl.roles().any(|named| named == role)).then_some("privileges for")
}

fn within(catalog: &Catalog, snapshot: &Snapshot, path: &SearchPath, role: &Role) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for object in catalog.objects() {
        let (privileges, described) =
            (catalog.privileges(object.oid()), || ddl::describe(catalog, path, object));
        lines.extend(tie(privileges, role.id).map(|tie| format!("{tie} {}", described())));
        for column in object.columns().iter().filter(|_| privileges.owner != role.id) {
            if privileges.columns.get(&column.id).is_some_and(|acl| acl.roles().any(|named| named == role.id))
            {
                lines.push(format!("privileges for column {} of {}", column.name, described()));
            }
        }
    }
    for (scope, acl) in catalog.default_privileges() {
        let tie = match scope.role == role.id {
            true => "owner of",
            false if acl.roles().any(|named| named == role.id) => "privileges for",
            false => continue,
        };
        let kind = if scope.kind == Securable::Table { "relation" } else { scope.kind.word() };
        let schema = scope.schema.and_then(|oid| catalog.object(oid)).map(Object::address);
        let schema = schema.map(|(_, name)| format!(" in schema {name}")).unwrap_or_default();
        let creator = path.authority().roles().name_of(scope.role);
        lines.push(format!("{tie} default privileges on new {kind}s belonging to role {creator}{schema}"));
    }
    let prepared = PreparedTransaction::list(snapshot)?.into_iter().filter(|own| own.owner == role.id.0);
    lines.extend(prepared.map(|own| format!("owner of prepared transaction \"{}\"", own.name)));
    lines.extend(
        saga::recorded_by(snapshot, role.id)?.iter().map(|name| format!("compensation of saga \"{name}\"")),
    );
    Ok(lines)
}
