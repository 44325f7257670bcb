//! CREATE, ALTER and DROP DATABASE.
//!
//! Each is a transaction of its own in the system group, under a lock on the database's name, and has
//! committed by the time it returns.

use std::time::Duration;

use quire_storage::{
    Freshness, GroupId, Lock, LockMode, PreparedTransaction, Resource, SpaceId, Transaction,
};

use super::{check_owner, refuse, skip_or_fail};
use crate::catalog::database::{self, Database, INITIAL_NAME};
use crate::context::Context;
use crate::error::{Error, Notice, Result, SqlState};
use crate::parse::{DatabaseChange, NamedOption, OptionValue};
use crate::session::settings::{self, Values};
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
    for (count, option) in options.iter().enumerate() {
        if options[..count].iter().any(|earlier| earlier.name == option.name) {
            return Err(Error::syntax("conflicting or redundant options").at(option.position));
        }
        check_option(cx, option)?;
    }
    let (system, existing) = lock(cx, name)?;
    if existing.is_some() || TEMPLATES.contains(&name) {
        return Err(Error::new(SqlState::DUPLICATE_DATABASE, format!("database \"{name}\" already exists")));
    }
    let id = cx.wait(system.next_id())??;
    let group = GroupId(id.try_into().map_err(|_| Error::internal("a database's id is out of range"))?);
    let host = cx.connection.engine.host();
    cx.waiter.block_on(host.create_database(group))?;
    commit(cx, system, name, Some(&Database::new(name, group))).inspect_err(|error| {
        if error.state != SqlState::STATEMENT_COMPLETION_UNKNOWN {
            cx.waiter.block_on(host.dropped_database(group));
        }
    })
}

fn check_option(cx: &mut Context, option: &NamedOption) -> Result<()> {
    let NamedOption { name, value, position } = option;
    let value = if let OptionValue::Text(value) = value { Some(value.as_str()) } else { None };
    let is_honoured = match (name.as_str(), value) {
        ("owner", Some(role)) => return check_owner(role),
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
        ("connection_limit", limit) => limit.is_none_or(|limit| limit == "-1"),
        ("allow_connections", state) => state.is_none_or(|state| parse_bool(state) == Some(true)),
        ("is_template", state) => state.is_none_or(|state| parse_bool(state) == Some(false)),
        ("icu_locale" | "oid", value) => value.is_none(),
        ("owner" | "strategy" | "collation_version", _) => true,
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
        engine.sessions_on(group).iter().for_each(|session| session.terminate());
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
    system.drop_group(group);
    commit(cx, system, name, None)?;
    engine.forget_catalogs(group);
    cx.waiter.block_on(engine.host().dropped_database(group));
    Ok(())
}

pub fn alter(cx: &mut Context, name: &str, change: &DatabaseChange) -> Result<()> {
    let (setting, value) = match change {
        DatabaseChange::Set { name, values } => (Some(name), settings::join_list(name, values)?),
        DatabaseChange::Reset(name) => (name.as_ref(), None),
        DatabaseChange::Owner(role) => return find(cx, name).and_then(|_| check_owner(role)),
    };
    match setting {
        Some(setting) if settings::is_hosts(setting) => {
            let group = find(cx, name)?.group;
            cx.waiter.block_on(cx.connection.engine.host().alter_setting(group, setting, value.as_deref()))
        }
        Some(setting) => {
            // A value that no connection could start with must not be stored.
            Values::default().set(setting, value.as_deref())?;
            update(cx, name, |database| {
                database.settings.remove(setting);
                database.settings.extend(value.map(|value| (setting.clone(), value)));
            })
        }
        None => update(cx, name, |database| database.settings.clear()),
    }
}

pub fn comment(cx: &mut Context, name: &str, text: &Option<String>) -> Result<()> {
    update(cx, name, |database| database.comment = text.clone().filter(|text| !text.is_empty()))
}

/// Looks a database up without a lock, which a node that may not write can do too.
fn find(cx: &Context, name: &str) -> Result<Database> {
    let system = cx.connection.engine.begin_system();
    let snapshot = cx.wait(system.snapshot(Freshness::Linearizable))??;
    database::find(&snapshot, name)?.ok_or_else(|| database::undefined(name))
}

fn update(cx: &Context, name: &str, change: impl FnOnce(&mut Database)) -> Result<()> {
    let (system, found) = lock(cx, name)?;
    let mut database = found.ok_or_else(|| database::undefined(name))?;
    change(&mut database);
    commit(cx, system, name, Some(&database))
}
