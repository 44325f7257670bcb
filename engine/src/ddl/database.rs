//! CREATE, ALTER and DROP DATABASE.
//!
//! Each is a transaction of its own in the system group, under a lock on the database's name, and has
//! committed by the time it returns. A database's owner and its limit on connections are kept with the roles, and
//! change as those do.

use std::time::Duration;

use quire_storage::{
    Freshness, GroupId, Lock, LockMode, PreparedTransaction, Resource, SpaceId, Transaction,
};

use super::{refuse, skip_or_fail};
use crate::access::commands::{connection_limit, resolve};
use crate::access::{DatabaseAccess, Flag, Privileges, RoleId, denied, draft};
use crate::catalog::database::{self, Database, INITIAL_NAME};
use crate::context::Context;
use crate::error::{Error, Notice, Result, SqlState};
use crate::parse::access::RoleName;
use crate::parse::{NamedOption, OptionValue, SettingChange};
use crate::session::settings::{self, StoredChange};
use crate::types::text::parse_bool;

/// How long DROP DATABASE waits for sessions that may be on their way out.
const VACATE_LIMIT: Duration = Duration::from_secs(5);
/// Every database starts empty, as if made from one of these.
const TEMPLATES: [&str; 2] = ["template0", "template1"];

/// Starts a system transaction that has the name to itself, and looks the name up.
fn lock(cx: &Context, name: &str) -> Result<(Transaction, Option<Database>)> {
    let mut system = cx.connection.engine.begin_system();
    let resource = Resource::Key(SpaceId::CATALOG, database::key(name));
    cx.wait(system.lock(&[Lock { resource, mode: LockMode::UPDATE }]))??;
    let found = database::find(&system.latest(), name)?;
    Ok((system, found))
}

fn commit(cx: &Context, mut system: Transaction, name: &str, database: Option<&Database>) -> Result<()> {
    database::write(&mut system, name, database)?;
    Ok(cx.waiter.block_on(system.commit())?)
}

pub fn create(cx: &mut Context, name: &str, options: &[NamedOption]) -> Result<()> {
    let mut access =
        DatabaseAccess { privileges: Privileges::of(cx.authority().role()), connection_limit: None };
    for (count, option) in options.iter().enumerate() {
        if options[..count].iter().any(|earlier| earlier.name == option.name) {
            return Err(Error::syntax("conflicting or redundant options").at(option.position));
        }
        check_option(cx, option, &mut access)?;
    }
    if !cx.authority().has(Flag::CreateDatabase) {
        return Err(denied("permission denied to create database"));
    }
    cx.authority().require_member_of(access.privileges.owner)?;
    let (mut system, existing) = lock(cx, name)?;
    if existing.is_some() || TEMPLATES.contains(&name) {
        return Err(Error::new(SqlState::DUPLICATE_DATABASE, format!("database \"{name}\" already exists")));
    }
    let id = cx.wait(system.next_id())??;
    let group = GroupId(id.try_into().map_err(|_| Error::internal("a database's id is out of range"))?);
    let is_plain = access == *cx.authority().roles().database(group);
    cx.wait(draft::edit_directly(&mut system, |roles| {
        roles.require(access.privileges.owner)?;
        *roles.database_mut(group) = access;
        Ok(())
    }))??;
    let host = cx.connection.engine.host();
    cx.waiter.block_on(host.create_database(group))?;
    commit(cx, system, name, Some(&Database::new(name, group))).inspect_err(|error| {
        if error.state != SqlState::STATEMENT_COMPLETION_UNKNOWN {
            cx.waiter.block_on(host.dropped_database(group));
        }
    })?;
    if !is_plain {
        draft::spread(cx.waiter, cx.connection);
    }
    Ok(())
}

fn check_option(cx: &mut Context, option: &NamedOption, access: &mut DatabaseAccess) -> Result<()> {
    let NamedOption { name, value, position } = option;
    let value = if let OptionValue::Text(value) = value { Some(value.as_str()) } else { None };
    let is_honoured = match (name.as_str(), value) {
        ("owner", Some(role)) => {
            access.privileges.owner = resolve(cx, &RoleName::Named(role.to_owned()))?;
            true
        }
        ("connection_limit", Some(limit)) => {
            let invalid = |_| Error::syntax("connection_limit requires an integer value").at(*position);
            access.connection_limit = connection_limit(limit.parse().map_err(invalid)?)?;
            true
        }
        ("locale" | "lc_ctype", Some("C" | "POSIX")) => {
            let message =
                "upper(), lower() and patterns will follow C.UTF-8, which also knows letters outside ASCII";
            cx.notice(Notice::new(SqlState::SUCCESSFUL_COMPLETION, message));
            true
        }
        ("locale" | "lc_ctype" | "lc_collate", locale) => locale.is_none_or(|locale| {
            matches!(locale, "C" | "POSIX") || locale.strip_prefix("C.").is_some_and(settings::is_utf8)
        }),
        ("encoding", encoding) => {
            encoding.is_none_or(|encoding| encoding == "6" || settings::is_utf8(encoding))
        }
        ("template", template) => template.is_none_or(|template| TEMPLATES.contains(&template)),
        ("locale_provider", provider) => {
            provider.is_none_or(|provider| provider.eq_ignore_ascii_case("libc"))
        }
        ("tablespace", tablespace) => tablespace.is_none_or(|tablespace| tablespace == "pg_default"),
        ("allow_connections", state) => state.is_none_or(|state| parse_bool(state) == Some(true)),
        ("is_template", state) => state.is_none_or(|state| parse_bool(state) == Some(false)),
        ("icu_locale" | "oid", value) => value.is_none(),
        ("owner" | "connection_limit" | "strategy" | "collation_version", _) => true,
        _ => return Err(Error::syntax(format!("option \"{name}\" not recognized")).at(*position)),
    };
    refuse(
        !is_honoured,
        &format!("a database with {} \"{}\"", name.to_uppercase(), value.unwrap_or_default()),
    )
}

pub fn drop(cx: &mut Context, name: &str, if_exists: bool, force: bool) -> Result<()> {
    let (mut system, found) = lock(cx, name)?;
    let Some(Database { group, .. }) = found else {
        return skip_or_fail(cx, if_exists, database::undefined(name));
    };
    cx.authority().require_database_owner(group, name)?;
    if group == cx.connection.database.group {
        return Err(Error::new(SqlState::OBJECT_IN_USE, "cannot drop the currently open database"));
    }
    refuse(name == INITIAL_NAME, &format!("dropping the database \"{INITIAL_NAME}\""))?;
    let engine = &cx.connection.engine;
    let snapshot = cx.wait(engine.host().coordinator(group).snapshot(Freshness::Linearizable))?;
    // A database whose master is gone for good must still be droppable.
    let snapshot = snapshot.unwrap_or_else(|_| engine.store().group(group).snapshot());
    if let count @ 1.. = PreparedTransaction::list(&snapshot)?.len() {
        let prepared = if count == 1 {
            "is 1 prepared transaction".into()
        } else {
            format!("are {count} prepared transactions")
        };
        let message = format!("database \"{name}\" is being accessed by other users");
        return Err(Error::new(SqlState::OBJECT_IN_USE, message)
            .with_detail(format!("There {prepared} using the database.")));
    }
    if force {
        let (sessions, actor) = (engine.sessions_on(group), cx.authority());
        let may_end = |role| {
            actor.acts_as(role) || actor.acts_as(RoleId::SIGNAL_BACKEND) && !actor.of(role).is_superuser()
        };
        if !sessions.iter().filter_map(|session| session.role).all(may_end) {
            return Err(denied(
                "must be a member of the role whose process is being terminated or member of pg_signal_backend",
            ));
        }
        sessions.iter().for_each(|session| session.canceller.terminate());
    } else if cx.wait(engine.env().within(VACATE_LIMIT, engine.vacated(group)))?.is_none() {
        let others = match engine.sessions_on(group).len() {
            1 => "is 1 other session".into(),
            count => format!("are {count} other sessions"),
        };
        return Err(Error::new(
            SqlState::OBJECT_IN_USE,
            format!("database \"{name}\" is being accessed by other users"),
        )
        .with_detail(format!("There {others} using the database.")));
    }
    cx.wait(draft::edit_directly(&mut system, |roles| {
        roles.forget_database(group);
        Ok(())
    }))??;
    system.drop_group(group);
    commit(cx, system, name, None)?;
    engine.forget_catalogs(group);
    cx.waiter.block_on(engine.host().dropped_database(group));
    Ok(())
}

pub fn alter(cx: &mut Context, name: &str, change: &SettingChange) -> Result<()> {
    let (setting, value) = settings::assignment_of(change)?;
    if let Some(setting) = setting.filter(|setting| settings::is_hosts(setting)) {
        let group = find(cx, name)?.group;
        cx.authority().require_database_owner(group, name)?;
        return cx.waiter.block_on(cx.connection.engine.host().alter_setting(
            group,
            setting,
            value.as_deref(),
        ));
    }
    let change = StoredChange::new(cx.authority(), change)?;
    update(cx, name, |database| change.apply(&mut database.settings))
}

pub fn set_owner(cx: &mut Context, name: &str, owner: &RoleName) -> Result<()> {
    draft::catch_up(cx)?;
    let (Database { name, group, .. }, owner) = (find(cx, name)?, resolve(cx, owner)?);
    draft::edit(cx, move |editor| {
        if editor.roles.database(group).privileges.owner == owner {
            return Ok(());
        }
        editor.actor.require_database_owner(group, &name)?;
        editor.actor.require_member_of(editor.roles.require(owner)?.id)?;
        if !editor.actor.has(Flag::CreateDatabase) {
            return Err(denied("permission denied to change owner of database"));
        }
        editor.roles.database_mut(group).privileges.give_to(owner);
        Ok(())
    })
}

pub fn set_limit(cx: &mut Context, name: &str, limit: i32) -> Result<()> {
    draft::catch_up(cx)?;
    let (Database { name, group, .. }, limit) = (find(cx, name)?, connection_limit(limit)?);
    draft::edit(cx, move |editor| {
        editor.actor.require_database_owner(group, &name)?;
        editor.roles.database_mut(group).connection_limit = limit;
        Ok(())
    })
}

pub fn comment(cx: &mut Context, name: &str, text: &Option<String>) -> Result<()> {
    update(cx, name, |database| database.comment = text.clone().filter(|text| !text.is_empty()))
}

/// Looks a database up without a lock, which a node that may not write can do too.
pub fn find(cx: &Context, name: &str) -> Result<Database> {
    let system = cx.connection.engine.begin_system();
    let snapshot = cx.wait(system.snapshot(Freshness::Linearizable))??;
    database::find(&snapshot, name)?.ok_or_else(|| database::undefined(name))
}

fn update(cx: &Context, name: &str, change: impl FnOnce(&mut Database)) -> Result<()> {
    let (system, found) = lock(cx, name)?;
    let mut database = found.ok_or_else(|| database::undefined(name))?;
    cx.authority().require_database_owner(database.group, name)?;
    change(&mut database);
    commit(cx, system, name, Some(&database))
}
