//! The roles of the cluster and the privileges on its databases, as the system group stores them.
//!
//! ```text
//! key    'a' 'r'  role's id (4 bytes, big-endian)     value  format version  postcard(Role)
//! key    'a' 'd'  database's group (the same)         value  format version  postcard(DatabaseAccess)
//! ```
//!
//! The built-in roles exist without rows, and so does a database's access until it is changed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, LazyLock};

use quire_storage::{Direction, GroupId, KeyRange, Snapshot, SpaceId, Transaction};
use serde::{Deserialize, Serialize};

use super::Privileges;
use crate::catalog::{Options, decode, encode, write_row};
use crate::error::{Error, Result, SqlState};

/// The name of the role that a new cluster has.
pub const SUPERUSER: &str = "postgres";
const ROLES: &[u8] = b"ar";
const DATABASES: &[u8] = b"ad";

/// It survives renames, and is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RoleId(pub u32);

// These are PostgreSQL's numbers.
impl RoleId {
    /// Everybody, as a grantee.
    pub const PUBLIC: RoleId = RoleId(0);
    pub const SUPERUSER: RoleId = RoleId(10);
    /// Its one member is the owner of the database in use.
    pub const DATABASE_OWNER: RoleId = RoleId(6171);
    pub const READ_ALL_DATA: RoleId = RoleId(6181);
    pub const WRITE_ALL_DATA: RoleId = RoleId(6182);
    pub const READ_ALL_STATS: RoleId = RoleId(3375);
    pub const SIGNAL_BACKEND: RoleId = RoleId(4200);
    pub const CHECKPOINT: RoleId = RoleId(4544);
    const MONITOR: RoleId = RoleId(3373);

    pub fn is_built_in(self) -> bool {
        self.0 < 16_384
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Flag {
    Superuser,
    Inherit,
    CreateRole,
    CreateDatabase,
    Login,
    /// This and the next govern what Quire lacks, and are only remembered.
    Replication,
    BypassRowSecurity,
}

impl Flag {
    pub const WORDS: [(Flag, &str); 7] = [
        (Flag::Superuser, "superuser"),
        (Flag::Inherit, "inherit"),
        (Flag::CreateRole, "createrole"),
        (Flag::CreateDatabase, "createdb"),
        (Flag::Login, "login"),
        (Flag::Replication, "replication"),
        (Flag::BypassRowSecurity, "bypassrls"),
    ];
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Role {
    pub id: RoleId,
    pub name: String,
    pub flags: BTreeSet<Flag>,
    /// A [`super::Verifier`], as text.
    pub password: Option<String>,
    /// When the password expires, in a timestamp's microseconds.
    pub valid_until: Option<i64>,
    pub connection_limit: Option<u32>,
    pub member_of: BTreeMap<RoleId, Membership>,
    /// The defaults of its connections: to any database, and to particular ones.
    pub settings: BTreeMap<Option<GroupId>, Options>,
    pub comment: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Membership {
    pub grantor: RoleId,
    pub is_admin: bool,
}

impl Role {
    pub fn new(id: RoleId, name: &str) -> Role {
        let (password, valid_until, connection_limit, member_of, settings, comment) = Default::default();
        let (name, flags) = (name.to_owned(), [Flag::Inherit].into());
        Role { id, name, flags, password, valid_until, connection_limit, member_of, settings, comment }
    }

    pub fn has(&self, flag: Flag) -> bool {
        self.flags.contains(&flag)
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct DatabaseAccess {
    pub privileges: Privileges,
    pub connection_limit: Option<u32>,
}

static UNTOUCHED: DatabaseAccess =
    DatabaseAccess { privileges: Privileges::of(RoleId::SUPERUSER), connection_limit: None };

static BUILT_IN: LazyLock<Arc<Roles>> = LazyLock::new(|| {
    let names = [
        (RoleId::SUPERUSER, SUPERUSER),
        (RoleId::DATABASE_OWNER, "pg_database_owner"),
        (RoleId::READ_ALL_DATA, "pg_read_all_data"),
        (RoleId::WRITE_ALL_DATA, "pg_write_all_data"),
        (RoleId::MONITOR, "pg_monitor"),
        (RoleId::READ_ALL_STATS, "pg_read_all_stats"),
        (RoleId::SIGNAL_BACKEND, "pg_signal_backend"),
        (RoleId::CHECKPOINT, "pg_checkpoint"),
    ];
    let built_in = |(id, name)| {
        let mut role = Role::new(id, name);
        if id == RoleId::SUPERUSER {
            role.flags.extend(Flag::WORDS.map(|(flag, _)| flag));
        } else if id == RoleId::MONITOR {
            let membership = Membership { grantor: RoleId::SUPERUSER, is_admin: false };
            role.member_of.insert(RoleId::READ_ALL_STATS, membership);
        }
        (id, Arc::new(role))
    };
    Arc::new(Roles { roles: names.map(built_in).into(), databases: BTreeMap::new() })
});

/// All of it at one moment.
#[derive(Clone)]
pub struct Roles {
    roles: BTreeMap<RoleId, Arc<Role>>,
    databases: BTreeMap<GroupId, DatabaseAccess>,
}

impl Roles {
    pub fn built_in() -> Arc<Roles> {
        BUILT_IN.clone()
    }

    pub fn load(system: &Snapshot) -> Result<Roles> {
        let mut loaded = Roles::clone(&BUILT_IN);
        let mut rows = system.scan(SpaceId::CATALOG, KeyRange::prefix(&ROLES[..1]), Direction::Forward);
        while let Some(row) = rows.advance()? {
            if row.key.starts_with(ROLES) {
                loaded.insert(decode(row.value)?);
            } else {
                let group = GroupId(row.key.last_chunk().map_or(0, |bytes| u32::from_be_bytes(*bytes)));
                loaded.databases.insert(group, decode(row.value)?);
            }
        }
        Ok(loaded)
    }

    /// Writes what differs from `stored`, which the caller has locked.
    pub(super) fn store(&self, stored: &Roles, system: &mut Transaction) -> Result<()> {
        store_changes(system, ROLES, |id| id.0, &stored.roles, &self.roles)?;
        store_changes(system, DATABASES, |group| group.0, &stored.databases, &self.databases)
    }

    pub fn all(&self) -> impl Iterator<Item = &Role> {
        self.roles.values().map(Arc::as_ref)
    }

    pub fn get(&self, id: RoleId) -> Option<&Role> {
        self.roles.get(&id).map(Arc::as_ref)
    }

    pub fn named(&self, name: &str) -> Option<&Role> {
        self.all().find(|role| role.name == name)
    }

    pub fn find(&self, name: &str) -> Result<&Role> {
        let missing = || Error::new(SqlState::UNDEFINED_OBJECT, format!("role \"{name}\" does not exist"));
        self.named(name).ok_or_else(missing)
    }

    /// For a role that was found by its name a moment ago.
    pub fn require(&self, id: RoleId) -> Result<&Role> {
        let dropped =
            || Error::new(SqlState::UNDEFINED_OBJECT, format!("role {} was concurrently dropped", id.0));
        self.get(id).ok_or_else(dropped)
    }

    /// What `pg_get_userbyid` gives.
    pub fn name_of(&self, id: RoleId) -> String {
        self.get(id).map_or_else(|| format!("unknown (OID={})", id.0), |role| role.name.clone())
    }

    pub fn has(&self, id: RoleId, flag: Flag) -> bool {
        self.get(id).is_some_and(|role| role.has(flag))
    }

    pub fn database(&self, group: GroupId) -> &DatabaseAccess {
        self.databases.get(&group).unwrap_or(&UNTOUCHED)
    }

    /// A role and all that it is a member of, nearest first. With `inheriting`, only those whose privileges it has
    /// without SET ROLE.
    pub fn ancestry(&self, id: RoleId, database: GroupId, inheriting: bool) -> Vec<RoleId> {
        let (mut found, mut next) = (vec![id], 0);
        while let Some(&id) = found.get(next) {
            next += 1;
            let Some(role) = self.get(id).filter(|role| !inheriting || role.has(Flag::Inherit)) else {
                continue;
            };
            let implicit = (self.database(database).privileges.owner == id).then_some(RoleId::DATABASE_OWNER);
            for parent in role.member_of.keys().copied().chain(implicit) {
                if !found.contains(&parent) {
                    found.push(parent);
                }
            }
        }
        found
    }

    pub(super) fn insert(&mut self, role: Role) {
        self.roles.insert(role.id, Arc::new(role));
    }

    pub(super) fn change(&mut self, id: RoleId, change: impl FnOnce(&mut Role)) -> Result<()> {
        let mut role = self.require(id)?.clone();
        change(&mut role);
        self.insert(role);
        Ok(())
    }

    pub(super) fn remove(&mut self, id: RoleId) {
        self.roles.remove(&id);
        for member in self.roles.values_mut().filter(|role| role.member_of.contains_key(&id)) {
            Arc::make_mut(member).member_of.remove(&id);
        }
    }

    pub fn database_mut(&mut self, group: GroupId) -> &mut DatabaseAccess {
        self.databases.entry(group).or_insert_with(|| UNTOUCHED.clone())
    }

    pub fn forget_database(&mut self, group: GroupId) {
        self.databases.remove(&group);
        for role in self.roles.values_mut().filter(|role| role.settings.contains_key(&Some(group))) {
            Arc::make_mut(role).settings.remove(&Some(group));
        }
    }
}

fn store_changes<K: Copy + Ord, T: PartialEq + Serialize>(
    system: &mut Transaction,
    prefix: &[u8],
    number: fn(K) -> u32,
    old: &BTreeMap<K, T>,
    new: &BTreeMap<K, T>,
) -> Result<()> {
    let ids: BTreeSet<_> = old.keys().chain(new.keys()).collect();
    ids.into_iter().filter(|id| old.get(id) != new.get(id)).try_for_each(|id| {
        write_row(
            system,
            SpaceId::CATALOG,
            &[prefix, &number(*id).to_be_bytes()].concat(),
            new.get(id).map(encode),
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::{Acl, Grant, Rights};

    #[test]
    fn the_stored_forms_are_fixed() {
        let mut role =
            Role { password: Some("p".into()), connection_limit: Some(3), ..Role::new(RoleId(20), "r") };
        role.member_of.insert(RoleId(21), Membership { grantor: RoleId::SUPERUSER, is_admin: true });
        assert_eq!(&encode(&role)[..], b"\x01\x14\x01r\x01\x01\x01\x01p\x00\x01\x03\x01\x15\x0a\x01\x00\x00");
        let acl = Some(Acl(vec![Grant::plain(RoleId(20), RoleId(21), Rights::SELECT | Rights::DELETE)]));
        assert_eq!(
            &encode(&Privileges { acl, ..Privileges::of(RoleId(21)) })[..],
            b"\x01\x15\x01\x01\x14\x15\x0a\x00\x00"
        );
    }
}
