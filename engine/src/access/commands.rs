//! CREATE, ALTER and DROP ROLE, and the way in for the other statements on access.
//!
//! Names, clocks and randomness are dealt with when the statement runs. What it then does to the roles, with every
//! check that depends on them, is an edit: see [`draft`].

use super::draft::{self, Editor};
use super::roles::Membership;
use super::{Flag, Role, RoleId, Roles, SUPERUSER, Verifier, denied, dependents};
use crate::context::Context;
use crate::ddl;
use crate::error::{Error, Notice, Result, SqlState};
use crate::functions::CallContext;
use crate::parse::access::{AccessStatement, RoleChange, RoleName, RoleOptions};
use crate::session::settings;
use crate::types::{Type, text};

/// Returns the command's tag.
pub fn run(cx: &mut Context, statement: &AccessStatement) -> Result<&'static str> {
    let command = statement.command();
    cx.transaction.require_writable(command)?;
    match statement {
        AccessStatement::CreateRole { name, options } => create(cx, name, options),
        AccessStatement::AlterRole { role, change } => alter(cx, role, change),
        AccessStatement::DropRole { roles, if_exists } => drop(cx, roles, *if_exists),
        AccessStatement::Membership { is_grant, roles, members, is_of_option, grantor } => {
            draft::catch_up(cx)?;
            let (roles, members) = (resolve_all(cx, roles)?, resolve_all(cx, members)?);
            let grantor = resolve(cx, grantor.as_ref().unwrap_or(&RoleName::CurrentUser))?;
            let (is_grant, is_admin) = (*is_grant, *is_of_option);
            draft::edit(cx, move |editor| {
                let mut pairs =
                    roles.iter().flat_map(|role| members.iter().map(move |member| (*role, *member)));
                pairs.try_for_each(|(role, member)| match is_grant {
                    true => editor.add_member(role, member, Membership { grantor, is_admin }),
                    false => editor.remove_member(role, member, is_admin),
                })
            })
        }
        AccessStatement::Privileges { grant, targets } => ddl::grant::on_objects(cx, grant, targets),
        AccessStatement::DefaultPrivileges { roles, schemas, kind, grant } => {
            ddl::defaults::alter(cx, roles, schemas, *kind, grant)
        }
        AccessStatement::ReassignOwned { roles, heir } => ddl::owner::reassign(cx, roles, heir),
        AccessStatement::DropOwned { roles, cascade } => ddl::owner::drop_owned(cx, roles, *cascade),
        AccessStatement::DatabaseOwner { name, owner } => ddl::database::set_owner(cx, name, owner),
        AccessStatement::DatabaseLimit { name, limit } => ddl::database::set_limit(cx, name, *limit),
    }
    .map(|()| command)
}

pub fn resolve(cx: &mut Context, name: &RoleName) -> Result<RoleId> {
    let name = match name {
        RoleName::CurrentUser => return Ok(cx.authority().role()),
        RoleName::SessionUser => return Ok(cx.connection.settings.current().user.session),
        RoleName::Named(name) => name,
    };
    if cx.authority().roles().named(name).is_none() {
        // This node may be catching up. If it cannot, the role is unknown as far as can be told.
        let _ = draft::catch_up(cx);
    }
    cx.authority().roles().find(name).map(|role| role.id)
}

pub fn resolve_all(cx: &mut Context, names: &[RoleName]) -> Result<Vec<RoleId>> {
    names.iter().map(|name| resolve(cx, name)).collect()
}

/// `CONNECTION LIMIT`, where -1 is none.
pub fn connection_limit(written: i32) -> Result<Option<u32>> {
    if written < -1 {
        return Err(Error::invalid_parameter(format!("invalid connection limit: {written}")));
    }
    Ok(written.try_into().ok())
}

/// The options that change the role itself, in the form in which they are stored.
struct Attributes {
    flags: Vec<(Flag, bool)>,
    password: Option<Option<String>>,
    valid_until: Option<i64>,
    connection_limit: Option<Option<u32>>,
}

impl Attributes {
    fn new(cx: &mut Context, options: &RoleOptions) -> Result<Attributes> {
        let password = match options.password.as_ref().map(Option::as_deref) {
            Some(Some("")) => {
                let message = "empty string is not a valid password, clearing password";
                cx.notice(Notice::new(SqlState::SUCCESSFUL_COMPLETION, message));
                Some(None)
            }
            Some(Some(written)) => {
                Some(Some(Verifier::of(written, &*cx.connection.engine.env().random)?.text()))
            }
            other => other.map(|_| None),
        };
        let time = |written: &String| {
            Ok::<_, Error>(text::parse(Type::TimestampTz, written, cx.format())?.as_timestamp()?.micros())
        };
        Ok(Attributes {
            flags: options.flags.clone(),
            password,
            valid_until: options.valid_until.as_ref().map(time).transpose()?,
            connection_limit: options.connection_limit.map(connection_limit).transpose()?,
        })
    }

    fn apply(&self, role: &mut Role) {
        for (flag, is_on) in &self.flags {
            role.flags.remove(flag);
            role.flags.extend(is_on.then_some(*flag));
        }
        role.password = self.password.clone().unwrap_or(role.password.take());
        role.valid_until = self.valid_until.or(role.valid_until);
        role.connection_limit = self.connection_limit.unwrap_or(role.connection_limit);
    }

    fn changes(&self, flag: Flag) -> bool {
        self.flags.iter().any(|(changed, _)| *changed == flag)
    }
}

fn reserved(name: &str) -> Error {
    Error::new(SqlState::RESERVED_NAME, format!("role name \"{name}\" is reserved"))
}

fn check_name(roles: &Roles, name: &str) -> Result<()> {
    if name.starts_with("pg_") {
        Err(reserved(name).with_detail("Role names starting with \"pg_\" are reserved."))
    } else if matches!(name, "public" | "none") {
        Err(reserved(name))
    } else if roles.named(name).is_some() {
        Err(Error::new(SqlState::DUPLICATE_OBJECT, format!("role \"{name}\" already exists")))
    } else {
        Ok(())
    }
}

fn create(cx: &mut Context, name: &str, options: &RoleOptions) -> Result<()> {
    draft::catch_up(cx)?;
    let id = cx.wait(cx.connection.engine.begin_system().next_id())??;
    let id = RoleId(id.try_into().map_err(|_| Error::internal("a role's id is out of range"))?);
    let mut role = Role::new(id, name);
    Attributes::new(cx, options)?.apply(&mut role);
    let (parents, admins) = (resolve_all(cx, &options.in_roles)?, resolve_all(cx, &options.admins)?);
    let members = resolve_all(cx, &options.members)?;
    draft::edit(cx, move |editor| {
        let guarded = [
            (Flag::Superuser, "superusers"),
            (Flag::Replication, "replication users"),
            (Flag::BypassRowSecurity, "bypassrls users"),
        ];
        if let Some((_, kind)) = guarded.iter().find(|(flag, _)| role.has(*flag)) {
            editor.actor.require_superuser(&format!("create {kind}"))?;
        } else if !editor.actor.has(Flag::CreateRole) {
            return Err(denied("permission denied to create role"));
        }
        check_name(&editor.roles, &role.name)?;
        editor.roles.insert(role.clone());
        let grantor = editor.actor.role();
        let pairs = parents.iter().map(|parent| (*parent, id, false));
        let pairs = pairs.chain(admins.iter().map(|admin| (id, *admin, true)));
        pairs.chain(members.iter().map(|member| (id, *member, false))).try_for_each(
            |(role, member, is_admin)| editor.add_member(role, member, Membership { grantor, is_admin }),
        )
    })
}

impl Editor {
    /// Fails unless the actor may change this role. `is_own_affair` if any role may do this to itself.
    fn require_control(&self, id: RoleId, is_own_affair: bool, refusal: &str) -> Result<()> {
        let role = self.roles.require(id)?;
        if role.name.starts_with("pg_") {
            Err(reserved(&role.name).with_detail("Cannot alter reserved roles."))
        } else if role.has(Flag::Superuser) {
            self.actor.require_superuser("alter superusers")
        } else if self.actor.has(Flag::CreateRole) || is_own_affair && id == self.actor.role() {
            Ok(())
        } else {
            Err(denied(refusal))
        }
    }

    fn set_attributes(&mut self, id: RoleId, attributes: &Attributes) -> Result<()> {
        let role = self.roles.require(id)?;
        for (flag, word) in [(Flag::Superuser, "superuser"), (Flag::Replication, "replication")] {
            if role.has(flag) || attributes.changes(flag) {
                self.actor.require_superuser(&format!("alter {word} roles or change {word} attribute"))?;
            }
        }
        if attributes.changes(Flag::BypassRowSecurity) {
            self.actor.require_superuser("change bypassrls attribute")?;
        }
        let Attributes { flags, password, valid_until, connection_limit } = attributes;
        let is_password =
            password.is_some() && flags.is_empty() && valid_until.is_none() && connection_limit.is_none();
        self.require_control(id, is_password, "permission denied")?;
        // Upkeep runs as this role, and it is the way back into a directory that has been locked.
        if id == RoleId::SUPERUSER && flags.contains(&(Flag::Superuser, false)) {
            return Err(Error::unsupported(format_args!("taking SUPERUSER from the role \"{SUPERUSER}\"")));
        }
        self.roles.change(id, |role| attributes.apply(role))
    }
}

fn alter(cx: &mut Context, role: &RoleName, change: &RoleChange) -> Result<()> {
    draft::catch_up(cx)?;
    let id = resolve(cx, role)?;
    match change.clone() {
        RoleChange::Options(options) => {
            let attributes = Attributes::new(cx, &options)?;
            draft::edit(cx, move |editor| editor.set_attributes(id, &attributes))
        }
        RoleChange::Rename(name) => {
            if let Some(user) = in_use(cx, id) {
                return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, format!("{user} cannot be renamed")));
            }
            draft::edit(cx, move |editor| {
                editor.require_control(id, false, "permission denied to rename role")?;
                ddl::refuse(id == RoleId::SUPERUSER, &format!("renaming the role \"{SUPERUSER}\""))?;
                check_name(&editor.roles, &name)?;
                editor.roles.change(id, |role| role.name.clone_from(&name))
            })
        }
        RoleChange::Setting { database, change } => {
            let group =
                database.map(|name| ddl::database::find(cx, &name)).transpose()?.map(|found| found.group);
            let change = settings::StoredChange::new(cx.authority(), &change)?;
            draft::edit(cx, move |editor| {
                editor.require_control(id, true, "permission denied")?;
                editor.roles.change(id, |role| {
                    change.apply(role.settings.entry(group).or_default());
                    role.settings.retain(|_, settings| !settings.is_empty());
                })
            })
        }
        RoleChange::Comment(text) => draft::edit(cx, move |editor| {
            editor.require_control(id, false, "must have CREATEROLE privilege")?;
            editor.roles.change(id, |role| role.comment = text.clone().filter(|text| !text.is_empty()))
        }),
    }
}

/// What the session knows a role as, if it is one of its own.
fn in_use(cx: &Context, id: RoleId) -> Option<&'static str> {
    let user = cx.connection.settings.current().user;
    if id == cx.authority().role() || id == user.current() {
        return Some("current user");
    }
    (id == user.session || id == cx.connection.identity.login).then_some("session user")
}

fn drop(cx: &mut Context, names: &[String], if_exists: bool) -> Result<()> {
    draft::catch_up(cx)?;
    let refusal = || denied("permission denied to drop role");
    if !cx.authority().has(Flag::CreateRole) {
        return Err(refusal());
    }
    for name in names {
        let roles = cx.authority().roles().clone();
        let role = match roles.find(name) {
            Ok(role) => role,
            Err(missing) => {
                ddl::skip_or_fail(cx, if_exists, missing)?;
                continue;
            }
        };
        let (id, name) = (role.id, name.clone());
        if let Some(user) = in_use(cx, id) {
            return Err(Error::new(SqlState::OBJECT_IN_USE, format!("{user} cannot be dropped")));
        }
        draft::edit(cx, move |editor| {
            if editor.roles.has(id, Flag::Superuser) {
                editor.actor.require_superuser("drop superusers")?;
            }
            if !editor.actor.has(Flag::CreateRole) {
                return Err(refusal());
            } else if id.is_built_in() {
                let message =
                    format!("cannot drop role {name} because it is required by the database system");
                return Err(Error::new(SqlState::DEPENDENT_OBJECTS_STILL_EXIST, message));
            }
            editor.roles.remove(id);
            Ok(())
        })?;
        dependents::refuse_any(cx, &roles, role)?;
    }
    Ok(())
}
