//! The relations that describe roles, privileges and sessions.

use std::sync::atomic::Ordering;

use quire_storage::GroupId;

use super::classes::option_list;
use super::{Class, Directory, Row, row};
use crate::access::{Acl, Flag, Role, RoleId, Securable};
use crate::catalog::{Catalog, Oid};
use crate::context::Context;
use crate::error::Result;
use crate::session::Status;
use crate::session::activity::Activity;
use crate::types::{Timestamp, Type, Value, text};

const PG_NAMESPACE_OID: u32 = 2615;
/// Default privileges have no OIDs of their own, so they are counted from here.
const FIRST_DEFAULT_ACL_OID: u32 = 3 << 30;
const MASK: &str = "********";

impl From<RoleId> for Value {
    fn from(role: RoleId) -> Value {
        role.0.into()
    }
}

impl Directory {
    pub fn owner(&self, oid: Oid) -> RoleId {
        self.catalog.privileges(oid).owner
    }

    pub fn owner_name(&self, oid: Oid) -> String {
        self.roles().name_of(self.owner(oid))
    }

    /// An `aclitem[]`, or NULL.
    pub fn acl_value(&self, acl: Option<&Acl>) -> Result<Value> {
        acl.map_or(Ok(Value::Null), |acl| Value::list(acl.0.iter().map(|grant| grant.text(self.roles()))))
    }

    pub fn acl_of(&self, oid: Oid) -> Result<Value> {
        self.acl_value(self.catalog.privileges(oid).acl.as_ref())
    }
}

impl Class<'_> {
    /// The object whose owner it has.
    pub fn owned_with(self) -> Oid {
        if let Class::Index(table, _) = self { table.oid } else { self.oid() }
    }
}

/// `None` if it is not one of these.
pub fn rows(directory: &Directory, cx: &Context, relation: &str) -> Result<Option<Vec<Row>>> {
    let roles = || directory.roles().all();
    let users = || roles().filter(|role| role.has(Flag::Login));
    let config = |role: &Role| role.settings.get(&None).map_or(Ok(Value::Null), option_list);
    let rows: Result<_> = match relation {
        "pg_authid" => {
            roles().map(|role| describe_role(role, row! { rolpassword: role.password.as_ref() })).collect()
        }
        "pg_roles" => roles()
            .map(|role| describe_role(role, row! { rolpassword: MASK, rolconfig: config(role)? }))
            .collect(),
        "pg_shadow" => {
            users().map(|role| describe_user(role, role.password.as_deref(), config(role)?)).collect()
        }
        "pg_user" => users().map(|role| describe_user(role, Some(MASK), config(role)?)).collect(),
        "pg_group" => {
            let describe = |group: &Role| {
                let members =
                    roles().filter(|role| role.member_of.contains_key(&group.id)).map(|role| role.id);
                Ok(row! { groname: &group.name, grosysid: group.id, grolist: Value::list(members)? })
            };
            roles().filter(|role| !role.has(Flag::Login)).map(describe).collect()
        }
        "pg_auth_members" => {
            let memberships = roles()
                .flat_map(|member| member.member_of.iter().map(|(role, own)| (*role, member.id, *own)));
            Ok(memberships
                .map(|(role, member, own)| row! { roleid: role, member: member, grantor: own.grantor, admin_option: own.is_admin })
                .collect())
        }
        "pg_default_acl" => (FIRST_DEFAULT_ACL_OID..)
            .zip(directory.catalog.default_privileges())
            .map(|(oid, (scope, acl))| {
                let kind = match scope.kind {
                    Securable::Sequence => "S",
                    Securable::Function => "f",
                    Securable::Type => "T",
                    Securable::Schema => "n",
                    _ => "r",
                };
                Ok(row! {
                    oid: oid, defaclrole: scope.role, defaclnamespace: scope.schema.unwrap_or(Oid(0)),
                    defaclobjtype: kind, defaclacl: directory.acl_value(Some(acl))?,
                })
            })
            .collect(),
        "pg_init_privs" => {
            let acl = directory.acl_value(Catalog::initial_public_privileges().acl.as_ref())?;
            let public = directory.catalog.object(Oid::PUBLIC);
            Ok(Vec::from_iter(public.map(
                |_| row! { objoid: Oid::PUBLIC, classoid: PG_NAMESPACE_OID, privtype: "i", initprivs: acl },
            )))
        }
        "pg_stat_activity" => {
            Ok(cx.connection.engine.clients().iter().map(|own| describe_session(directory, own)).collect())
        }
        "pg_stat_ssl" => {
            let describe = |own: &Activity| {
                let (version, cipher) = own.encryption.as_ref().map(|tls| (tls.version, &tls.cipher)).unzip();
                row! { pid: own.process_id, ssl: version.is_some(), version: version, cipher: cipher }
            };
            Ok(cx
                .connection
                .engine
                .clients()
                .iter()
                .filter(|own| may_watch(directory, own))
                .map(|own| describe(own))
                .collect())
        }
        _ => return Ok(None),
    };
    rows.map(Some)
}

/// The rows of `pg_db_role_setting` that are for roles.
pub fn role_settings(directory: &Directory) -> impl Iterator<Item = Result<Row>> {
    directory.roles().all().flat_map(|role| {
        role.settings.iter().map(|(database, settings)| {
            Ok(row! { setdatabase: database.map_or(0, |GroupId(id)| id), setrole: role.id, setconfig: option_list(settings)? })
        })
    })
}

fn valid_until(role: &Role) -> Result<Value> {
    role.valid_until.map_or(Ok(Value::Null), |micros| Timestamp::from_raw(micros).map(Value::TimestampTz))
}

fn describe_role(role: &Role, own: Row) -> Result<Row> {
    let common = row! {
        oid: role.id, rolname: &role.name, rolsuper: role.has(Flag::Superuser), rolinherit: role.has(Flag::Inherit),
        rolcreaterole: role.has(Flag::CreateRole), rolcreatedb: role.has(Flag::CreateDatabase),
        rolcanlogin: role.has(Flag::Login), rolreplication: role.has(Flag::Replication),
        rolbypassrls: role.has(Flag::BypassRowSecurity), rolconnlimit: role.connection_limit.map_or(-1, i64::from),
        rolvaliduntil: valid_until(role)?,
    };
    Ok([common, own].concat())
}

fn describe_user(role: &Role, password: Option<&str>, config: Value) -> Result<Row> {
    Ok(row! {
        usename: &role.name, usesysid: role.id, usecreatedb: role.has(Flag::CreateDatabase), usesuper: role.has(Flag::Superuser),
        userepl: role.has(Flag::Replication), usebypassrls: role.has(Flag::BypassRowSecurity), passwd: password,
        valuntil: valid_until(role)?, useconfig: config,
    })
}

fn may_watch(directory: &Directory, session: &Activity) -> bool {
    session
        .role
        .into_iter()
        .chain([RoleId::READ_ALL_STATS])
        .any(|role| directory.path.authority().acts_as(role))
}

fn describe_session(directory: &Directory, own: &Activity) -> Row {
    let (state, role) = (own.state(), own.role.unwrap_or(RoleId::SUPERUSER));
    let public = row! {
        datid: own.group.0, datname: &own.database, pid: own.process_id, usesysid: role,
        usename: directory.roles().get(role).map(|role| &role.name), application_name: &state.application,
    };
    if !may_watch(directory, own) {
        return [public, row! { query: "<insufficient privilege>" }].concat();
    }
    let time =
        |micros: Option<i64>| micros.map(|micros| Value::TimestampTz(Timestamp::from_unix_micros(micros)));
    let (name, wait) = match state.rest {
        None => ("active", own.awaits_lock.load(Ordering::Relaxed).then_some(("Lock", None))),
        Some(status) => {
            let name = match status {
                Status::Idle => "idle",
                Status::InTransaction => "idle in transaction",
                Status::Failed => "idle in transaction (aborted)",
            };
            (name, Some(("Client", Some("ClientRead"))))
        }
    };
    let private = row! {
        client_addr: own.address.and_then(|address| text::parse(Type::Inet, &address.ip().to_canonical().to_string(), &directory.format).ok()),
        client_port: own.address.map_or(-1, |address| i32::from(address.port())), backend_start: time(Some(own.started_micros)),
        xact_start: time(state.transaction_micros), query_start: time(state.query_micros), state_change: time(Some(state.changed_micros)),
        wait_event_type: wait.map(|(kind, _)| kind), wait_event: wait.and_then(|(_, event)| event), state: name, query: state.query(),
        backend_type: "client backend",
    };
    [public, private].concat()
}
