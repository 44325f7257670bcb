//! What one role may do in one database, by one state of the roles.

use std::fmt;
use std::sync::{Arc, LazyLock};

use quire_storage::GroupId;

use super::{Extent, Flag, Privileges, Rights, RoleId, Roles, Securable};
use crate::catalog::{Catalog, Object, Oid, Table};
use crate::error::{Error, Result, SqlState};
use crate::system::SystemRelation;

/// Clones are cheap. Two are equal if they are of the same role and the very same state of the roles.
#[derive(Clone)]
pub struct Authority(Arc<Standing>);

struct Standing {
    role: RoleId,
    name: String,
    roles: Arc<Roles>,
    database: GroupId,
    is_superuser: bool,
    /// The roles whose privileges it has, itself first.
    sources: Vec<RoleId>,
}

impl PartialEq for Authority {
    fn eq(&self, other: &Authority) -> bool {
        self.is(other.role(), other.roles())
    }
}

impl fmt::Debug for Authority {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

/// The engine's own, where there is no session.
impl Default for Authority {
    fn default() -> Authority {
        static OWN: LazyLock<Authority> =
            LazyLock::new(|| Authority::new(Roles::built_in(), RoleId::SUPERUSER, GroupId::SYSTEM));
        OWN.clone()
    }
}

impl Authority {
    pub fn new(roles: Arc<Roles>, role: RoleId, database: GroupId) -> Authority {
        let (name, is_superuser) = (roles.name_of(role), roles.has(role, Flag::Superuser));
        let sources = roles.ancestry(role, database, true);
        Authority(Arc::new(Standing { role, name, roles, database, is_superuser, sources }))
    }

    /// That of another role, at the same moment.
    pub fn of(&self, role: RoleId) -> Authority {
        if role == self.role() {
            self.clone()
        } else {
            Authority::new(self.0.roles.clone(), role, self.0.database)
        }
    }

    #[inline]
    pub fn is(&self, role: RoleId, roles: &Arc<Roles>) -> bool {
        self.0.role == role && Arc::ptr_eq(&self.0.roles, roles)
    }

    pub fn role(&self) -> RoleId {
        self.0.role
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    pub fn roles(&self) -> &Arc<Roles> {
        &self.0.roles
    }

    pub fn database(&self) -> GroupId {
        self.0.database
    }

    pub fn is_superuser(&self) -> bool {
        self.0.is_superuser
    }

    /// Attributes are never inherited, and a superuser needs none.
    pub fn has(&self, flag: Flag) -> bool {
        self.is_superuser() || self.0.roles.has(self.role(), flag)
    }

    pub(super) fn sources(&self) -> &[RoleId] {
        &self.0.sources
    }

    /// Whether it has a role's privileges, and so counts as the owner of what that role owns.
    pub fn acts_as(&self, role: RoleId) -> bool {
        self.is_superuser() || self.0.sources.contains(&role)
    }

    /// Whether it could SET ROLE to this one.
    pub fn is_member_of(&self, role: RoleId) -> bool {
        self.acts_as(role) || self.0.roles.ancestry(self.role(), self.0.database, false).contains(&role)
    }

    /// Whether it holds a role WITH ADMIN OPTION.
    pub fn administers(&self, role: RoleId) -> bool {
        let is_admin = |id| {
            self.0.roles.get(id).and_then(|own| own.member_of.get(&role)).is_some_and(|own| own.is_admin)
        };
        self.is_superuser()
            || self.0.roles.ancestry(self.role(), self.0.database, false).into_iter().any(is_admin)
    }

    /// The rights that it has on an object as a whole, and those that it may grant.
    pub fn holdings(&self, kind: Securable, privileges: &Privileges) -> (Rights, Rights) {
        if self.is_superuser() {
            return (Rights::ALL, Rights::ALL);
        }
        let (mut rights, options) = privileges.effective_acl(kind).given_to(|role| self.counts(role));
        let (reads, writes) = match kind {
            Securable::Table | Securable::Sequence => {
                (Rights::SELECT, Rights::INSERT | Rights::UPDATE | Rights::DELETE)
            }
            Securable::Schema => (Rights::USAGE, Rights::USAGE),
            _ => Default::default(),
        };
        for (role, implied) in [(RoleId::READ_ALL_DATA, reads), (RoleId::WRITE_ALL_DATA, writes)] {
            if self.acts_as(role) {
                rights = rights | implied;
            }
        }
        (rights, if self.acts_as(privileges.owner) { Rights::ALL } else { options })
    }

    fn counts(&self, grantee: RoleId) -> bool {
        grantee == RoleId::PUBLIC || self.acts_as(grantee)
    }

    /// The same for an object of the catalog or a system relation, or for a part of either.
    pub fn holdings_in(&self, catalog: &Catalog, oid: Oid, extent: Extent) -> (Rights, Rights) {
        let (object, privileges) = (catalog.object(oid), catalog.privileges(oid));
        let mut whole = self.holdings(object.map_or(Securable::Table, Securable::of), privileges);
        if object.is_none() && SystemRelation::by_oid(oid).is_some_and(|relation| !relation.is_secret()) {
            whole.0 = whole.0 | Rights::SELECT;
        }
        let columns = privileges.columns.iter().filter(|(id, _)| extent.takes_in(**id));
        let parts = columns.map(|(_, acl)| acl.given_to(|role| self.counts(role)));
        parts.fold(whole, |(rights, options), part| (rights | part.0, options | part.1))
    }

    /// Whether it has any of these rights.
    pub fn may(&self, catalog: &Catalog, oid: Oid, rights: Rights, extent: Extent) -> bool {
        self.is_superuser() || self.holdings_in(catalog, oid, extent).0.overlaps(rights)
    }

    pub fn may_read(&self, catalog: &Catalog, oid: Oid) -> bool {
        self.may(catalog, oid, Rights::SELECT, Extent::Whole)
    }

    /// Fails unless it has any of these rights.
    pub fn require(&self, catalog: &Catalog, oid: Oid, rights: Rights, extent: Extent) -> Result<()> {
        if self.may(catalog, oid, rights, extent) {
            return Ok(());
        }
        Err(match (catalog.object(oid), SystemRelation::by_oid(oid)) {
            (Some(object), _) => permission_denied(object.kind(), object.address().1),
            (_, Some(relation)) => {
                permission_denied(if relation.is_view { "view" } else { "table" }, relation.name)
            }
            _ => denied("permission denied"),
        })
    }

    /// Only a stored schema can be out of bounds.
    pub fn require_on_schema(&self, catalog: &Catalog, name: &str, rights: Rights) -> Result<()> {
        match catalog.schema_named(name).map(Object::oid) {
            Some(oid) if !oid.is_temporary() => self.require(catalog, oid, rights, Extent::Whole),
            _ => Ok(()),
        }
    }

    pub fn may_on_database(&self, group: GroupId, rights: Rights) -> bool {
        self.holdings(Securable::Database, &self.0.roles.database(group).privileges).0.overlaps(rights)
    }

    pub fn owns(&self, catalog: &Catalog, oid: Oid) -> bool {
        self.acts_as(catalog.privileges(oid).owner)
    }

    pub fn owns_database(&self, group: GroupId) -> bool {
        self.acts_as(self.0.roles.database(group).privileges.owner)
    }

    pub fn require_owner(&self, owner: RoleId, kind: &str, name: &str) -> Result<()> {
        if self.acts_as(owner) { Ok(()) } else { Err(denied(format!("must be owner of {kind} {name}"))) }
    }

    pub fn require_database_owner(&self, group: GroupId, name: &str) -> Result<()> {
        self.require_owner(self.0.roles.database(group).privileges.owner, "database", name)
    }

    pub fn require_member_of(&self, role: RoleId) -> Result<()> {
        let refusal = || denied(format!("must be member of role \"{}\"", self.0.roles.name_of(role)));
        if self.is_member_of(role) { Ok(()) } else { Err(refusal()) }
    }

    /// `action` follows "must be superuser to".
    pub fn require_superuser(&self, action: &str) -> Result<()> {
        if self.is_superuser() { Ok(()) } else { Err(denied(format!("must be superuser to {action}"))) }
    }

    /// A broken constraint quotes a row, which may hold values that the writer is not allowed to read.
    pub fn withhold_values(&self, catalog: &Catalog, error: &mut Error) {
        let named = error.schema.as_ref().zip(error.table.as_ref());
        let table = named.and_then(|(schema, name)| catalog.table(catalog.named(schema, name)?.object_oid()));
        let is_readable = |table: &Table| {
            let keys = table.foreign_keys.iter().filter(|key| Some(&key.name) == error.constraint.as_ref());
            keys.map(|key| key.parent).chain([table.oid]).all(|oid| self.may_read(catalog, oid))
        };
        if !table.is_some_and(|table| is_readable(table)) {
            error.detail = None;
        }
    }
}

pub fn denied(message: impl Into<String>) -> Error {
    Error::new(SqlState::INSUFFICIENT_PRIVILEGE, message)
}

pub fn permission_denied(kind: &str, name: &str) -> Error {
    denied(format!("permission denied for {kind} {name}"))
}
