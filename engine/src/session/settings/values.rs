//! One assignment of values to the settings.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use quire_storage::Freshness;
use sqlparser::ast::TransactionIsolationLevel as Level;

use super::table::{self, KILOBYTES, LEVELS, MILLISECONDS, parse_measure};
use super::{READ_CONSISTENCY, SLOW_LOG, STATEMENT_MEMORY};
use crate::access::{Flag, RoleId, Roles};
use crate::error::{Error, Result, Severity, SqlState};
use crate::retries::request;
use crate::session::identity::{ROLE, SESSION_AUTHORIZATION, User};
use crate::session::transaction::{Isolation, Modes};
use crate::types::{ByteaOutput, Format, IntervalStyle, TimeZone};

const DEFAULT_WORK_MEM_BYTES: usize = 64 << 20;
const DEFAULT_STATEMENT_MEMORY_BYTES: usize = 2 << 30;
/// A lower limit would fail the statement that raises it again.
const LEAST_STATEMENT_MEMORY_BYTES: usize = 16 << 20;
/// A value outside these is taken for the nearer. The greater is well within what one sort may hold.
const WORK_MEM_KILOBYTES: (i64, i64) = (64, 512 << 10);

const USER_SETTINGS: [&str; 3] = [SESSION_AUTHORIZATION, ROLE, "is_superuser"];

/// The settings as text, and those that have effects in the form that their users want.
#[derive(Clone)]
pub struct Values {
    /// Those that have been set, by lower-case name.
    text: BTreeMap<String, String>,
    pub format: Format,
    pub search_path: Arc<[String]>,
    pub user: User,
    pub application: Arc<str>,
    /// How long a statement must take to be logged.
    pub slow_after: Option<Duration>,
    pub default_modes: Modes,
    pub read_consistency: Option<Freshness>,
    pub lock_timeout: Option<Duration>,
    pub statement_timeout: Option<Duration>,
    pub idle_timeout: Option<Duration>,
    pub work_mem_bytes: usize,
    pub statement_memory_bytes: usize,
    /// Empty if the transaction has none.
    pub request_id: String,
    /// `None` if the client wants no notices.
    pub least_severity: Option<Severity>,
}

impl Default for Values {
    fn default() -> Values {
        Values {
            text: BTreeMap::new(),
            format: Format::default(),
            search_path: ["$user".into(), "public".into()].into(),
            user: User::of(RoleId::SUPERUSER),
            application: Arc::default(),
            slow_after: None,
            default_modes: Modes::default(),
            read_consistency: None,
            lock_timeout: None,
            statement_timeout: None,
            idle_timeout: None,
            work_mem_bytes: DEFAULT_WORK_MEM_BYTES,
            statement_memory_bytes: DEFAULT_STATEMENT_MEMORY_BYTES,
            request_id: String::new(),
            least_severity: Some(Severity::Notice),
        }
    }
}

impl Values {
    /// The value that a setting has been given, if any.
    pub fn given(&self, name: &str) -> Option<&str> {
        self.text.get(&name.to_ascii_lowercase()).map(String::as_str)
    }

    pub fn given_names(&self) -> impl Iterator<Item = &str> {
        self.text.keys().map(String::as_str)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.given(name).or_else(|| table::find(name).map(|setting| setting.default))
    }

    /// Sets the user, and the settings that show it.
    pub fn set_user(&mut self, user: User, roles: &Roles) {
        let is_superuser = if roles.has(user.current(), Flag::Superuser) { "on" } else { "off" };
        let role = user.role.map_or("none".into(), |role| roles.name_of(role));
        let texts = [roles.name_of(user.session), role, is_superuser.into()];
        self.text.extend(USER_SETTINGS.map(str::to_owned).into_iter().zip(texts));
        self.user = user;
    }

    /// These values, for the user that `other` has.
    pub fn for_user_of(&self, other: &Values) -> Values {
        let mut values = Values { user: other.user, ..self.clone() };
        values.text.extend(
            USER_SETTINGS
                .into_iter()
                .filter_map(|name| Some((name.to_owned(), other.given(name)?.to_owned()))),
        );
        values
    }

    /// Gives a setting a value or, given `None`, its built-in default.
    pub fn set(&mut self, name: &str, value: Option<&str>) -> Result<()> {
        let name = name.to_ascii_lowercase();
        let mut text = match table::find(&name) {
            Some(setting) => setting.normalise(value.unwrap_or(setting.default))?,
            None => check_custom_name(&name).map(|()| value.unwrap_or_default().to_owned())?,
        };
        if name == "datestyle" {
            let style = value.and_then(|value| self.format.date_style.changed_by(value)).unwrap_or_default();
            (self.format.date_style, text) = (style, style.to_string());
        }
        let timeout = || parse_measure(&text, MILLISECONDS).filter(|ms| *ms > 0).map(|ms| ms as u64);
        match (name.as_str(), text.as_str()) {
            ("bytea_output", "hex") => self.format.bytea_output = ByteaOutput::Hex,
            ("bytea_output", _) => self.format.bytea_output = ByteaOutput::Escape,
            ("client_min_messages", "error") => self.least_severity = None,
            ("client_min_messages", "warning") => self.least_severity = Some(Severity::Warning),
            ("client_min_messages", _) => self.least_severity = Some(Severity::Notice),
            ("default_transaction_deferrable", state) => self.default_modes.deferrable = state == "on",
            ("default_transaction_isolation", level) => {
                self.default_modes.isolation = Isolation::from_level(isolation_level(level))?;
            }
            ("default_transaction_read_only", state) => self.default_modes.read_only = state == "on",
            ("extra_float_digits", digits) => self.format.extra_float_digits = digits.parse().unwrap_or(1),
            ("idle_in_transaction_session_timeout", _) => {
                self.idle_timeout = timeout().map(Duration::from_millis)
            }
            ("intervalstyle", name) => {
                self.format.interval_style = IntervalStyle::from_name(name).unwrap_or_default()
            }
            ("lock_timeout", _) => self.lock_timeout = timeout().map(Duration::from_millis),
            (READ_CONSISTENCY, "sequential") => self.read_consistency = Some(Freshness::Sequential),
            (READ_CONSISTENCY, _) => self.read_consistency = value.map(|_| Freshness::Linearizable),
            ("search_path", list) => self.search_path = split_names(list)?.into(),
            ("application_name", name) => self.application = name.into(),
            (SLOW_LOG, time) => {
                self.slow_after = parse_measure(time, MILLISECONDS)
                    .and_then(|ms| ms.try_into().ok())
                    .map(Duration::from_millis)
            }
            ("statement_timeout", _) => self.statement_timeout = timeout().map(Duration::from_millis),
            (STATEMENT_MEMORY, size) => {
                let kilobytes = parse_measure(size, KILOBYTES).unwrap_or_default() as usize;
                self.statement_memory_bytes =
                    kilobytes.saturating_mul(1024).max(LEAST_STATEMENT_MEMORY_BYTES);
            }
            ("work_mem", size) => {
                let (least, most) = WORK_MEM_KILOBYTES;
                self.work_mem_bytes =
                    (parse_measure(size, KILOBYTES).unwrap_or(least).clamp(least, most) as usize) << 10;
            }
            ("timezone", _) => {
                self.format.time_zone = value.and_then(TimeZone::from_setting).unwrap_or_else(TimeZone::utc);
            }
            _ => {}
        }
        // A custom setting goes on existing, empty, once it has been reset.
        match (value, table::find(&name)) {
            (None, Some(_)) => self.text.remove(&name),
            _ => self.text.insert(name, text),
        };
        Ok(())
    }
}

/// The level that one of [`LEVELS`] names.
pub fn isolation_level(name: &str) -> Level {
    let levels = [Level::Serializable, Level::RepeatableRead, Level::ReadCommitted, Level::ReadUncommitted];
    LEVELS
        .iter()
        .zip(levels)
        .find(|(known, _)| **known == name)
        .map_or(Level::ReadCommitted, |(_, level)| level)
}

/// An application may keep settings of its own, under any name with a dot that is not Quire's.
fn check_custom_name(name: &str) -> Result<()> {
    match name.split_once('.') {
        _ if name == request::SETTING => Err(request::needs_transaction()),
        Some((prefix, _)) if prefix != "quire" && !name.split('.').any(str::is_empty) => Ok(()),
        _ => Err(unrecognized(name)),
    }
}

pub fn unrecognized(name: &str) -> Error {
    Error::new(SqlState::UNDEFINED_OBJECT, format!("unrecognized configuration parameter \"{name}\""))
}

/// Splits `a, "B"` into its identifiers.
fn split_names(list: &str) -> Result<Vec<String>> {
    let invalid = || {
        Error::invalid_parameter(format!("invalid value for parameter \"search_path\": \"{list}\""))
            .with_detail("List syntax is invalid.")
    };
    if list.trim().is_empty() {
        return Ok(Vec::new());
    }
    let mut is_quoted = false;
    let items = list.split(|next| {
        is_quoted ^= next == '"';
        next == ',' && !is_quoted
    });
    let name = |item: &str| match item.strip_prefix('"') {
        Some(rest) => rest.strip_suffix('"').map(|name| name.replace("\"\"", "\"")),
        None => (!item.is_empty() && !item.contains(char::is_whitespace)).then(|| item.to_ascii_lowercase()),
    };
    items.map(|item| name(item.trim()).ok_or_else(invalid)).collect()
}
