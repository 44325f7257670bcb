//! The owners and privileges of a database's objects, which are rows of its catalog beside the objects' own.
//!
//! ```text
//! key    'p'  oid (8 bytes, big-endian)        value  format version  postcard(Privileges)
//! key    'f'  postcard(DefaultScope)           value  format version  postcard((DefaultScope, Acl))
//! ```
//!
//! An object without a row belongs to the first superuser, and nothing has been granted on it.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use quire_storage::{Direction, Key, KeyRange, SpaceId, Transaction, View};
use serde::{Deserialize, Serialize};

use super::{Catalog, Object, Oid, decode, encode, oid_key, oid_of, space_of, write_row};
use crate::access::{Acl, Grant, Privileges, Rights, RoleId, Securable};
use crate::error::Result;

const PRIVILEGES_PREFIX: u8 = b'p';
const DEFAULTS_PREFIX: u8 = b'f';

static UNTOUCHED: Privileges = Privileges::of(RoleId::SUPERUSER);

/// As in PostgreSQL 15, everybody may look in `public`, and only the database's owner may create there.
static OF_PUBLIC_SCHEMA: LazyLock<Privileges> = LazyLock::new(|| {
    let owner = RoleId::DATABASE_OWNER;
    let mut acl = Acl::initial(Securable::Schema, owner);
    acl.add(Grant::plain(RoleId::PUBLIC, owner, Rights::USAGE));
    Privileges { acl: Some(acl), ..Privileges::of(owner) }
});

/// The new objects that one ALTER DEFAULT PRIVILEGES is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DefaultScope {
    /// Who creates them.
    pub role: RoleId,
    pub schema: Option<Oid>,
    pub kind: Securable,
}

impl DefaultScope {
    pub fn key(&self) -> Key {
        [DEFAULTS_PREFIX].into_iter().chain(encode(self)).collect()
    }

    /// What holds without a row. A list for all schemas replaces the usual one, and one for a schema adds to that.
    pub fn initial(&self) -> Acl {
        if self.schema.is_some() { Acl::default() } else { Acl::initial(self.kind, self.role).sorted() }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Grants {
    pub by_object: BTreeMap<Oid, Privileges>,
    defaults: BTreeMap<DefaultScope, Acl>,
}

impl Grants {
    /// Reads the rows of one space. Those that speak of columns and schemas which are gone are passed over.
    pub fn load(
        &mut self,
        transaction: &Transaction,
        view: &View,
        space: SpaceId,
        catalog: &Catalog,
    ) -> Result<()> {
        let scan = |prefix| transaction.scan(view, space, KeyRange::prefix(&[prefix]), Direction::Forward);
        let mut rows = scan(PRIVILEGES_PREFIX);
        while let Some(row) = rows.next(transaction)? {
            let (oid, mut privileges) = (oid_of(row.key), decode::<Privileges>(row.value)?);
            let columns = catalog.object(oid).map_or(&[][..], Object::columns);
            privileges.columns.retain(|id, _| columns.iter().any(|column| column.id == *id));
            self.by_object.insert(oid, privileges);
        }
        let mut rows = scan(DEFAULTS_PREFIX);
        while let Some(row) = rows.next(transaction)? {
            let (scope, acl) = decode::<(DefaultScope, Acl)>(row.value)?;
            if scope.schema.is_none_or(|schema| catalog.object(schema).is_some()) {
                self.defaults.insert(scope, acl);
            }
        }
        Ok(())
    }
}

impl Catalog {
    pub fn privileges(&self, oid: Oid) -> &Privileges {
        self.grants.by_object.get(&oid).unwrap_or(if oid == Oid::PUBLIC {
            &OF_PUBLIC_SCHEMA
        } else {
            &UNTOUCHED
        })
    }

    /// What PostgreSQL's `pg_init_privs` has for the schema `public`.
    pub fn initial_public_privileges() -> &'static Privileges {
        &OF_PUBLIC_SCHEMA
    }

    pub fn default_privileges(&self) -> &BTreeMap<DefaultScope, Acl> {
        &self.grants.defaults
    }

    pub fn default_acl(&self, scope: DefaultScope) -> Acl {
        self.grants.defaults.get(&scope).cloned().unwrap_or_else(|| scope.initial())
    }

    /// Whether a role owns anything here, or is in any list.
    pub fn mentions(&self, role: RoleId) -> bool {
        let in_defaults =
            self.grants.defaults.iter().flat_map(|(scope, acl)| acl.roles().chain([scope.role]));
        self.grants
            .by_object
            .values()
            .flat_map(Privileges::roles)
            .chain(in_defaults)
            .any(|named| named == role)
    }
}

/// Stores or, given `None`, removes those of an object that is locked or new.
pub fn write_privileges(
    transaction: &mut Transaction,
    oid: Oid,
    privileges: Option<&Privileges>,
) -> Result<()> {
    let key = oid_key(PRIVILEGES_PREFIX, oid);
    if privileges.is_none() && transaction.get_latest(space_of(oid), &key)?.is_none() {
        return Ok(());
    }
    write_row(transaction, space_of(oid), &key, privileges.map(encode))
}

/// The caller holds the lock on the scope's key.
pub fn write_default_acl(transaction: &mut Transaction, scope: DefaultScope, acl: &Acl) -> Result<()> {
    let row = (*acl != scope.initial()).then(|| encode(&(scope, acl)));
    write_row(transaction, SpaceId::CATALOG, &scope.key(), row)
}
