//! SET, RESET and SHOW.
//!
//! Settings are transactional: a rollback restores them, and SET LOCAL lasts until the transaction ends. A
//! session therefore holds several whole sets of [`Values`], which share memory until one is changed.

mod stored;
mod table;
mod values;

use std::collections::BTreeMap;
use std::sync::Arc;

use quire_storage::Freshness;

pub use self::stored::{StoredChange, assignment_of, check_privilege};
pub use self::table::is_utf8;
use self::table::{Kind, REPORTED, SETTINGS};
pub use self::values::{Values, unrecognized};
use super::identity::{self, ROLE, SESSION_AUTHORIZATION, User};
use crate::access::{Authority, Roles};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::functions::quote_identifier;
use crate::parse::TransactionModes;
use crate::retries::request;
use crate::types::{Format, Timestamp};

pub const READ_CONSISTENCY: &str = "quire.read_consistency";
const SLOW_LOG: &str = "log_min_duration_statement";
pub const STATEMENT_MEMORY: &str = "quire.statement_memory";

pub struct Settings {
    /// What RESET goes back to: the database's defaults, then the role's, then the client's.
    initial: Arc<Values>,
    /// What a rollback goes back to.
    committed: Arc<Values>,
    state: SettingsState,
    /// The current format, with the transaction's start time.
    format: Format,
    /// What the client was last told.
    reported: Option<Arc<Values>>,
}

/// The settings at one point in a transaction.
#[derive(Clone)]
pub struct SettingsState {
    /// What a commit keeps.
    lasting: Arc<Values>,
    /// That, and what SET LOCAL has done.
    current: Arc<Values>,
}

impl Settings {
    pub fn new(
        login: &Authority,
        stored: &BTreeMap<String, String>,
        options: &[(String, String)],
    ) -> Result<Settings> {
        let mut values = Values::default();
        for (name, value) in stored {
            values.set(name, Some(value))?;
        }
        let slow_after = values.slow_after;
        for (_, arguments) in options.iter().filter(|(name, _)| name == "options") {
            apply_arguments(&mut values, arguments)?;
        }
        for (name, value) in options.iter().filter(|(name, _)| name != "options") {
            values.set(name, Some(value))?;
        }
        if values.slow_after != slow_after {
            check_privilege(login, SLOW_LOG)?;
        }
        let role = match values.given(ROLE).map(|name| (name, identity::choose_role(login, name))) {
            // A default that has gone bad must not lock anybody out.
            Some((name, Err(_))) if stored.get(ROLE).is_some_and(|own| own == name) => None,
            chosen => chosen.map_or(Ok(None), |(_, role)| role)?,
        };
        values.set_user(User { session: login.role(), role }, login.roles());
        let (format, initial) = (values.format.clone(), Arc::new(values));
        let state = SettingsState { lasting: initial.clone(), current: initial.clone() };
        Ok(Settings { committed: initial.clone(), initial, state, format, reported: None })
    }

    pub fn current(&self) -> &Values {
        &self.state.current
    }

    pub fn format(&self) -> &Format {
        &self.format
    }

    fn set(&mut self, name: &str, value: Option<&str>, local: bool) -> Result<()> {
        let value = value.or(self.initial.given(name));
        let mut state = self.state.clone();
        Arc::make_mut(&mut state.current).set(name, value)?;
        if !local {
            Arc::make_mut(&mut state.lasting).set(name, value)?;
        }
        self.restore(state);
        Ok(())
    }

    pub fn initial_user(&self) -> User {
        self.initial.user
    }

    pub fn change_user(&mut self, roles: &Roles, local: bool, change: impl Fn(&mut User)) {
        let SettingsState { lasting, current } = &mut self.state;
        for values in [current].into_iter().chain((!local).then_some(lasting)) {
            let mut user = values.user;
            change(&mut user);
            Arc::make_mut(values).set_user(user, roles);
        }
    }

    pub fn set_request_id(&mut self, id: &str) {
        Arc::make_mut(&mut self.state.current).request_id = id.to_owned();
    }

    pub fn reset_all(&mut self) -> Result<()> {
        let names: Vec<_> = self.current().given_names().map(str::to_owned).collect();
        // As in PostgreSQL, this leaves the user as it is.
        let [lasting, current] =
            [&self.state.lasting, &self.state.current].map(|old| Arc::new(self.initial.for_user_of(old)));
        self.restore(SettingsState { lasting, current });
        // Custom settings stay known.
        names
            .iter()
            .filter(|name| table::find(name).is_none())
            .try_for_each(|name| self.set(name, None, false))
    }

    /// Forgets every SET, between transactions.
    pub fn start_afresh(&mut self) {
        self.committed = self.initial.clone();
        self.end_transaction(false);
    }

    pub fn start_transaction(&mut self, now: Timestamp) {
        self.format.now = now;
    }

    pub fn end_transaction(&mut self, committed: bool) {
        if Arc::ptr_eq(&self.state.current, &self.committed)
            && Arc::ptr_eq(&self.state.lasting, &self.committed)
        {
            return;
        }
        if committed {
            self.committed = self.state.lasting.clone();
        }
        self.restore(SettingsState { lasting: self.committed.clone(), current: self.committed.clone() });
    }

    pub fn save(&self) -> SettingsState {
        self.state.clone()
    }

    pub fn restore(&mut self, state: SettingsState) {
        self.format = Format { now: self.format.now, ..state.current.format.clone() };
        self.state = state;
    }

    /// The reported settings that have changed since the last call.
    pub fn take_changes(&mut self) -> Vec<(&'static str, String)> {
        if self.reported.as_ref().is_some_and(|reported| Arc::ptr_eq(reported, &self.state.current)) {
            return Vec::new();
        }
        let before = self.reported.replace(self.state.current.clone());
        let values = REPORTED.iter().filter_map(|name| Some((*name, self.current().get(name)?)));
        let changed =
            values.filter(|(name, value)| before.as_ref().and_then(|old| old.get(name)) != Some(value));
        changed.map(|(name, value)| (name, value.to_owned())).collect()
    }
}

/// Applies the start-up parameter `options`: `-c name=value` and `--name=value`, with `\` before a space.
fn apply_arguments(values: &mut Values, arguments: &str) -> Result<()> {
    let mut words = vec![String::new()];
    let mut characters = arguments.chars();
    while let Some(character) = characters.next() {
        match (character, words.last_mut()) {
            ('\\', Some(word)) => word.extend(characters.next()),
            (other, Some(word)) if !other.is_whitespace() => word.push(other),
            _ => words.push(String::new()),
        }
    }
    let mut words = words.iter().map(String::as_str).filter(|word| !word.is_empty());
    while let Some(word) = words.next() {
        let assignment =
            if word == "-c" { words.next() } else { word.strip_prefix("--").or(word.strip_prefix("-c")) };
        let Some((name, value)) = assignment.and_then(|assignment| assignment.split_once('=')) else {
            return Err(Error::syntax(format!("invalid command-line argument for server process: {word}")));
        };
        values.set(&name.replace('-', "_"), Some(value))?;
    }
    Ok(())
}

/// Makes one value of the list that SET was given. An empty list means the default.
pub fn join_list(name: &str, list: &[String]) -> Result<Option<String>> {
    match (name, list) {
        (_, []) => Ok(None),
        ("search_path", _) => {
            Ok(Some(list.iter().map(|name| quote_identifier(name)).collect::<Vec<_>>().join(", ")))
        }
        ("datestyle", _) | (_, [_]) => Ok(Some(list.join(", "))),
        _ => Err(Error::invalid_parameter(format!("SET {name} takes only one argument"))),
    }
}

/// A built-in setting, as `pg_settings` shows it.
pub struct Description {
    pub name: &'static str,
    /// This and the default are in the unit, if there is one.
    pub value: String,
    pub default: String,
    pub unit: Option<&'static str>,
    pub kind: &'static str,
    pub is_fixed: bool,
}

pub fn describe(cx: &Context) -> Vec<Description> {
    let describe = |&table::Setting { name, default, ref kind }| {
        let units = if let Kind::Measure(units) = kind { *units } else { &[] };
        let in_unit = |text: &str| {
            table::parse_measure(text, units)
                .filter(|_| !units.is_empty())
                .map_or(text.into(), |count| count.to_string())
        };
        Description {
            name,
            value: in_unit(&show(cx, name).unwrap_or_default()),
            default: in_unit(default),
            unit: units.first().map(|(unit, _)| *unit),
            kind: match kind {
                Kind::Bool | Kind::Pinned => "bool",
                Kind::Integer(..) | Kind::Measure(_) => "integer",
                Kind::Real => "real",
                Kind::Choice(_) => "enum",
                _ => "string",
            },
            is_fixed: matches!(kind, Kind::ReadOnly),
        }
    };
    SETTINGS.iter().map(describe).collect()
}

/// Whether a setting is one that an application has made up.
pub fn is_custom(name: &str) -> bool {
    table::find(name).is_none()
}

/// Whether a setting belongs to the database as a whole, and so to the host.
pub fn is_hosts(name: &str) -> bool {
    name.starts_with("quire.") && ![READ_CONSISTENCY, STATEMENT_MEMORY, request::SETTING].contains(&name)
}

/// SET or, given no value, RESET.
pub fn set(cx: &mut Context, name: &str, value: Option<&str>, local: bool) -> Result<()> {
    let name = name.to_ascii_lowercase();
    check_privilege(cx.authority(), &name)?;
    if name == ROLE || name == SESSION_AUTHORIZATION {
        return identity::set(cx, &name, value, local).map(|()| cx.connection.align());
    }
    if name == request::SETTING {
        return request::set(cx, value.unwrap_or_default(), local);
    }
    if is_hosts(&name) && show(cx, &name).is_some() {
        let message = format!("parameter \"{name}\" cannot be set for one session");
        return Err(
            Error::new(SqlState::CANT_CHANGE_RUNTIME_PARAM, message).with_hint("Use ALTER DATABASE ... SET.")
        );
    }
    let is_mode =
        matches!(name.as_str(), "transaction_isolation" | "transaction_read_only" | "transaction_deferrable");
    let Some(setting) = table::find(&name).filter(|_| is_mode) else {
        return cx.connection.settings.set(&name, value, local).map(|()| cx.connection.align());
    };
    let value = setting.normalise(value.unwrap_or(setting.default))?;
    cx.transaction.change_modes(TransactionModes {
        isolation: (name == "transaction_isolation").then(|| values::isolation_level(&value)),
        read_only: (name == "transaction_read_only").then_some(value == "on"),
        deferrable: (name == "transaction_deferrable").then_some(value == "on"),
    })
}

/// SET SESSION CHARACTERISTICS AS TRANSACTION.
pub fn set_default_modes(cx: &mut Context, modes: TransactionModes) -> Result<()> {
    let changes = [
        ("default_transaction_isolation", modes.isolation.map(|level| level.to_string())),
        ("default_transaction_read_only", modes.read_only.map(|state| state.to_string())),
        ("default_transaction_deferrable", modes.deferrable.map(|state| state.to_string())),
    ];
    let mut given = changes.iter().filter(|(_, value)| value.is_some());
    given.try_for_each(|(name, value)| set(cx, name, value.as_deref(), false))
}

pub fn show(cx: &Context, name: &str) -> Option<String> {
    let switch = |is_on| if is_on { "on" } else { "off" };
    let (name, modes) = (name.to_ascii_lowercase(), cx.transaction.modes);
    let value = match name.as_str() {
        "transaction_isolation" => modes.isolation.name(),
        "transaction_read_only" => switch(modes.read_only),
        "transaction_deferrable" => switch(modes.deferrable),
        READ_CONSISTENCY if cx.connection.freshness() == Freshness::Sequential => "sequential",
        "max_connections" => return Some(cx.connection.engine.max_connections().to_string()),
        request::SETTING => &cx.connection.settings.current().request_id,
        _ if is_hosts(&name) => {
            return cx.connection.engine.host().setting(cx.connection.database.group, &name);
        }
        _ => cx.connection.settings.current().get(&name)?,
    };
    Some(value.to_owned())
}

/// The name as SHOW heads its column.
pub fn display_name(name: &str) -> &str {
    table::find(name).map_or(name, |setting| setting.name)
}

/// The settings that SHOW ALL lists, in order.
pub fn all_names() -> Vec<&'static str> {
    let mut names: Vec<_> = SETTINGS.iter().map(|setting| setting.name).collect();
    names.sort_by_key(|name| name.to_ascii_lowercase());
    names
}

#[cfg(test)]
mod tests {
    use super::*;

    fn start(options: &[(&str, &str)]) -> Result<Settings> {
        let database =
            BTreeMap::from([("timezone".into(), "Asia/Tokyo".into()), ("jit".into(), "on".into())]);
        let options: Vec<_> =
            options.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
        Settings::new(&Authority::default(), &database, &options)
    }

    #[test]
    fn a_clients_options_override_the_databases_defaults() {
        let arguments = r"-c TimeZone=utc --application-name=a\ b -clock_timeout=2000";
        let settings = start(&[("options", arguments), ("DateStyle", "ISO")]).unwrap();
        let values =
            ["TimeZone", "jit", "application_name", "lock_timeout"].map(|name| settings.current().get(name));
        assert_eq!(values, ["UTC", "on", "a b", "2s"].map(Some));
        assert_eq!(start(&[("options", "-x")]).err().unwrap().state.code(), "42601");
        assert_eq!(start(&[("client_encoding", "LATIN1")]).err().unwrap().state.code(), "0A000");
    }

    #[test]
    fn changes_are_reported_once_and_so_is_their_rollback() {
        let mut settings = start(&[]).unwrap();
        assert_eq!(settings.take_changes().len(), REPORTED.len());
        settings.set("timezone", Some("UTC"), false).unwrap();
        assert_eq!(settings.take_changes(), [("TimeZone", "UTC".to_owned())]);
        assert_eq!(settings.take_changes(), []);
        settings.end_transaction(false);
        assert_eq!(settings.take_changes(), [("TimeZone", "Asia/Tokyo".to_owned())]);
    }
}
