//! The view `quire.lock_waits`.

use quire_storage::{Backend, LockMode, LockOwner, LockWait, Reply, Request, Resource, SpaceId, Transaction};

use super::Catalog;
use crate::context::Context;

use crate::error::{Error, Result};

use crate::table::clause_of;
use crate::types::{Type, Value};

pub const COLUMNS: &[(&str, Type)] = &[
    ("waiter", Type::Int8),
    ("waiter_pid", Type::Int4),
    ("blocker", Type::Int8),
    ("blocker_pid", Type::Int4),
    ("blocker_gid", Type::Text),
    ("locktype", Type::Text),
    ("relation", Type::Name),
    ("mode", Type::Text),
];

pub fn rows(cx: &mut Context) -> Result<Vec<Vec<Value>>> {
    let mut asker = Transaction::begin(cx.connection.engine.host().coordinator(cx.connection.database.group));
    let Reply::Waits(waits) = cx.wait(asker.ask(Request::Waits))?? else {
        return Err(Error::internal("a grantor gave the wrong reply"));
    };
    let (catalog, here) = (cx.transaction.latest_catalog()?, asker.group().node());
    let party = |(owner, backend): (LockOwner, Option<Backend>)| {
        let process_id = backend.filter(|backend| backend.node == here).map(|backend| backend.process_id);
        [Value::Int(owner.0 as i64), process_id.into()]
    };
    let row = |LockWait { lock, waiter, blocker, prepared }| {
        let what = [
            prepared.into(),
            lock.resource.kind().into(),
            relation(&catalog, &lock.resource).into(),
            mode(&lock.resource, lock.mode).into(),
        ];
        party(waiter).into_iter().chain(party(blocker)).chain(what).collect()
    };
    Ok(waits.into_iter().map(row).collect())
}

fn relation(catalog: &Catalog, resource: &Resource) -> Option<String> {
    let (Resource::Space(space)
    | Resource::Door(space)
    | Resource::Key(space, _)
    | Resource::Range(space, _)
    | Resource::Claim(space, _)) = resource
    else {
        return None;
    };
    let table = catalog.tables().find(|table| {
        [SpaceId(table.oid.0), table.space].contains(space)
            || table.indexes.iter().any(|index| index.space == *space)
    });
    table.map(|table| table.name.clone())
}

fn mode(resource: &Resource, mode: LockMode) -> String {
    match resource {
        Resource::Key(..) | Resource::Range(..) | Resource::Claim(..) => clause_of(mode).into(),
        _ => format!("{mode:?}Lock"),
    }
}
