//! The defaults that ALTER DATABASE and ALTER ROLE store for later connections.

use super::{SLOW_LOG, Values, is_hosts, join_list};
use crate::access::{Authority, denied};
use crate::catalog::Options;
use crate::error::{Error, Result, SqlState};
use crate::parse::SettingChange;

/// Fails if only a superuser may change this setting. Anybody else could hide from the log, or flood it.
pub fn check_privilege(authority: &Authority, name: &str) -> Result<()> {
    if name == SLOW_LOG && !authority.is_superuser() {
        return Err(denied(format!("permission denied to set parameter \"{name}\"")));
    }
    Ok(())
}

/// The setting, unless it is all of them, and the value, unless it is the default.
pub fn assignment_of(change: &SettingChange) -> Result<(Option<&str>, Option<String>)> {
    Ok(match change {
        SettingChange::Set { name, values } => (Some(name), join_list(name, values)?),
        SettingChange::Reset(name) => (name.as_deref(), None),
    })
}

/// A change that has been checked.
pub struct StoredChange {
    name: Option<String>,
    value: Option<String>,
    is_by_superuser: bool,
}

impl StoredChange {
    pub fn new(authority: &Authority, change: &SettingChange) -> Result<StoredChange> {
        let (name, value) = assignment_of(change)?;
        if let Some(name) = name {
            check_privilege(authority, name)?;
            if is_hosts(name) {
                let message = format!("parameter \"{name}\" cannot be set for one role");
                return Err(Error::new(SqlState::CANT_CHANGE_RUNTIME_PARAM, message));
            }
            // A value that no connection could start with must not be stored.
            Values::default().set(name, value.as_deref())?;
        }
        Ok(StoredChange { name: name.map(str::to_owned), value, is_by_superuser: authority.is_superuser() })
    }

    pub fn apply(&self, settings: &mut Options) {
        match &self.name {
            Some(name) => {
                settings.remove(name);
                settings.extend(self.value.clone().map(|value| (name.clone(), value)));
            }
            None => settings.retain(|name, _| name == SLOW_LOG && !self.is_by_superuser),
        }
    }
}
