//! Every setting, and the values that it takes.
//!
//! A value is accepted only if Quire then behaves as it says, or if no result can depend on it.

use super::{READ_CONSISTENCY, SLOW_LOG, STATEMENT_MEMORY};
use crate::access::SUPERUSER;
use crate::error::{Error, Result, SqlState};
use crate::types::{DateStyle, IntervalStyle, TimeZone, text};

pub struct Setting {
    pub name: &'static str,
    pub default: &'static str,
    pub kind: Kind,
}

#[derive(Clone, Copy)]
pub enum Kind {
    Bool,
    Integer(i64, i64),
    /// A number that may have a unit. The first unit is that of a bare number, and sizes are in the first.
    Measure(&'static [(&'static str, i64)]),
    Real,
    Choice(&'static [&'static str]),
    Text,
    /// Takes only these values, although PostgreSQL has others.
    Only(&'static [&'static str]),
    /// A Boolean that must keep its default.
    Pinned,
    ReadOnly,
    DateStyle,
    Encoding,
    TimeZone,
}

pub const MILLISECONDS: &[(&str, i64)] =
    &[("ms", 1), ("s", 1000), ("min", 60_000), ("h", 3_600_000), ("d", 86_400_000)];
pub const KILOBYTES: &[(&str, i64)] = &[("kB", 1), ("MB", 1 << 10), ("GB", 1 << 20), ("TB", 1 << 30)];

pub const LEVELS: &[&str] = &["serializable", "repeatable read", "read committed", "read uncommitted"];
const SEVERITIES: &[&str] =
    &["debug5", "debug4", "debug3", "debug2", "debug1", "debug", "log", "info", "notice", "warning", "error"];
const COMMIT_LEVELS: &[&str] = &["local", "remote_write", "remote_apply", "on", "off"];
const LOCALES: Kind = Kind::Only(&["C.UTF-8", "C.utf8", "C", "POSIX"]);
const NO_TIMEOUT: Kind = Kind::Only(&["0"]);

/// The settings whose changes a client is told of.
pub const REPORTED: [&str; 13] = [
    "application_name",
    "client_encoding",
    "DateStyle",
    "default_transaction_read_only",
    "in_hot_standby",
    "integer_datetimes",
    "IntervalStyle",
    "is_superuser",
    "server_encoding",
    "server_version",
    "session_authorization",
    "standard_conforming_strings",
    "TimeZone",
];

macro_rules! settings {
    ($($name:expr, $default:expr, $kind:expr;)*) => {
        &[$(Setting { name: $name, default: $default, kind: $kind }),*]
    };
}

pub const SETTINGS: &[Setting] = settings! {
    // These have effects.
    "application_name",                    "",                 Kind::Text;
    "bytea_output",                        "hex",              Kind::Choice(&["escape", "hex"]);
    "client_min_messages",                 "notice",           Kind::Choice(SEVERITIES);
    "DateStyle",                           "ISO, MDY",         Kind::DateStyle;
    "default_transaction_deferrable",      "off",              Kind::Bool;
    "default_transaction_isolation",       "read committed",   Kind::Choice(LEVELS);
    "default_transaction_read_only",       "off",              Kind::Bool;
    "extra_float_digits",                  "1",                Kind::Integer(-15, 3);
    "idle_in_transaction_session_timeout", "0",                Kind::Measure(MILLISECONDS);
    "IntervalStyle",                       "postgres",         Kind::Choice(IntervalStyle::NAMES);
    "lock_timeout",                        "0",                Kind::Measure(MILLISECONDS);
    SLOW_LOG,                              "-1",               Kind::Measure(MILLISECONDS);
    READ_CONSISTENCY,                      "linearizable",     Kind::Choice(&["linearizable", "sequential"]);
    STATEMENT_MEMORY,                      "2GB",              Kind::Measure(KILOBYTES);
    "search_path",                         "\"$user\", public", Kind::Text;
    "statement_timeout",                   "0",                Kind::Measure(MILLISECONDS);
    "TimeZone",                            "UTC",              Kind::TimeZone;
    "transaction_deferrable",              "off",              Kind::Bool;
    "transaction_isolation",               "read committed",   Kind::Choice(LEVELS);
    "transaction_read_only",               "off",              Kind::Bool;
    "work_mem",                            "64MB",             Kind::Measure(KILOBYTES);

    // Quire has only some of PostgreSQL's behaviours.
    "array_nulls",                         "on",               Kind::Pinned;
    "client_encoding",                     "UTF8",             Kind::Encoding;
    "default_table_access_method",         "heap",             Kind::Only(&["heap"]);
    "default_tablespace",                  "",                 Kind::Only(&["", "pg_default"]);
    "default_with_oids",                   "off",              Kind::Pinned;
    "idle_session_timeout",                "0",                NO_TIMEOUT;
    "lc_messages",                         "C.UTF-8",          LOCALES;
    "lc_monetary",                         "C.UTF-8",          LOCALES;
    "lc_numeric",                          "C.UTF-8",          LOCALES;
    "lc_time",                             "C.UTF-8",          LOCALES;
    "password_encryption",                 "scram-sha-256",    Kind::Only(&["scram-sha-256"]);
    "quote_all_identifiers",               "off",              Kind::Pinned;
    "role",                                "none",             Kind::Text;
    "session_authorization",               SUPERUSER,          Kind::Text;
    "session_replication_role",            "origin",           Kind::Only(&["origin", "local"]);
    "standard_conforming_strings",         "on",               Kind::Pinned;
    "transaction_timeout",                 "0",                NO_TIMEOUT;
    "transform_null_equals",               "off",              Kind::Pinned;

    // These are hints, or govern features that Quire lacks.
    "check_function_bodies",               "on",               Kind::Bool;
    "constraint_exclusion",                "partition",        Kind::Choice(&["partition", "on", "off"]);
    "cpu_index_tuple_cost",                "0.005",            Kind::Real;
    "cpu_operator_cost",                   "0.0025",           Kind::Real;
    "cpu_tuple_cost",                      "0.01",             Kind::Real;
    "cursor_tuple_fraction",               "0.1",              Kind::Real;
    "deadlock_timeout",                    "1s",               Kind::Measure(MILLISECONDS);
    "default_statistics_target",           "100",              Kind::Integer(1, 10_000);
    "default_text_search_config",          "pg_catalog.simple", Kind::Text;
    "default_toast_compression",           "pglz",             Kind::Choice(&["pglz", "lz4"]);
    "effective_cache_size",                "4GB",              Kind::Measure(KILOBYTES);
    "effective_io_concurrency",            "1",                Kind::Integer(0, 1000);
    "enable_bitmapscan",                   "on",               Kind::Bool;
    "enable_hashagg",                      "on",               Kind::Bool;
    "enable_hashjoin",                     "on",               Kind::Bool;
    "enable_indexonlyscan",                "on",               Kind::Bool;
    "enable_indexscan",                    "on",               Kind::Bool;
    "enable_material",                     "on",               Kind::Bool;
    "enable_mergejoin",                    "on",               Kind::Bool;
    "enable_nestloop",                     "on",               Kind::Bool;
        "enable_incremental_sort",             "on",               Kind::Bool;
    "enable_memoize",                      "on",               Kind::Bool;
    "enable_parallel_hash",                "on",               Kind::Bool;
    "enable_gathermerge",                  "on",               Kind::Bool;
    "enable_parallel_append",              "on",               Kind::Bool;
    "enable_partition_pruning",            "on",               Kind::Bool;
    "enable_partitionwise_aggregate",      "off",              Kind::Bool;
    "enable_partitionwise_join",           "off",              Kind::Bool;
    "enable_tidscan",                      "on",               Kind::Bool;
"enable_seqscan",                      "on",               Kind::Bool;
    "enable_sort",                         "on",               Kind::Bool;
    "escape_string_warning",               "on",               Kind::Bool;
        "from_collapse_limit",                 "8",                Kind::Integer(1, 1 << 30);
    "geqo",                                "on",               Kind::Bool;
    "geqo_threshold",                      "12",               Kind::Integer(2, 1 << 30);
    "hash_mem_multiplier",                 "2",                Kind::Real;
    "jit_above_cost",                      "100000",           Kind::Real;
    "join_collapse_limit",                 "8",                Kind::Integer(1, 1 << 30);
    "min_parallel_index_scan_size",        "512kB",            Kind::Measure(KILOBYTES);
    "min_parallel_table_scan_size",        "8MB",              Kind::Measure(KILOBYTES);
    "parallel_setup_cost",                 "1000",             Kind::Real;
    "parallel_tuple_cost",                 "0.1",              Kind::Real;
    "plan_cache_mode",                     "auto",             Kind::Choice(&["auto", "force_generic_plan", "force_custom_plan"]);
"jit",                                 "off",              Kind::Bool;
    "maintenance_work_mem",                "64MB",             Kind::Measure(KILOBYTES);
    "max_parallel_maintenance_workers",    "0",                Kind::Integer(0, 1024);
    "max_parallel_workers",                "0",                Kind::Integer(0, 1024);
    "max_parallel_workers_per_gather",     "0",                Kind::Integer(0, 1024);
    "parallel_leader_participation",       "on",               Kind::Bool;
    "random_page_cost",                    "4",                Kind::Real;
    "row_security",                        "on",               Kind::Bool;
    "seq_page_cost",                       "1",                Kind::Real;
    "synchronize_seqscans",                "on",               Kind::Bool;
    "synchronous_commit",                  "on",               Kind::Choice(COMMIT_LEVELS);
    "temp_buffers",                        "8MB",              Kind::Measure(KILOBYTES);
    "xmloption",                           "content",          Kind::Choice(&["content", "document"]);

    // These are facts.
    "fsync",                               "on",               Kind::ReadOnly;
    "in_hot_standby",                      "off",              Kind::ReadOnly;
    "integer_datetimes",                   "on",               Kind::ReadOnly;
    "is_superuser",                        "on",               Kind::ReadOnly;
    "lc_collate",                          "C.UTF-8",          Kind::ReadOnly;
    "lc_ctype",                            "C.UTF-8",          Kind::ReadOnly;
    "max_connections",                     "10000",            Kind::ReadOnly;
    "max_identifier_length",               "63",               Kind::ReadOnly;
    "max_index_keys",                      "32",               Kind::ReadOnly;
    "server_encoding",                     "UTF8",             Kind::ReadOnly;
    "server_version",                      "15.0",             Kind::ReadOnly;
    "server_version_num",                  "150000",           Kind::ReadOnly;
};

pub fn find(name: &str) -> Option<&'static Setting> {
    SETTINGS.iter().find(|setting| setting.name.eq_ignore_ascii_case(name))
}

pub fn is_utf8(encoding: &str) -> bool {
    // PostgreSQL ignores all punctuation here, and asyncpg sends the name in quotes.
    let name = encoding.to_ascii_lowercase().replace(|part: char| !part.is_ascii_alphanumeric(), "");
    matches!(name.as_str(), "utf8" | "unicode")
}

impl Setting {
    /// Checks a value, and spells it as SHOW will.
    pub fn normalise(&self, value: &str) -> Result<String> {
        let name = self.name;
        let invalid =
            || Error::invalid_parameter(format!("invalid value for parameter \"{name}\": \"{value}\""));
        let lacking = || Error::unsupported(format_args!("setting \"{name}\" to \"{value}\""));
        let choose =
            |choices: &[&'static str]| choices.iter().copied().find(|one| one.eq_ignore_ascii_case(value));
        let switch = || text::parse_bool(value).map(|is_on| if is_on { "on" } else { "off" });
        let spelling = match self.kind {
            Kind::Text => value,
            Kind::Bool | Kind::Pinned => match switch() {
                Some(state) if matches!(self.kind, Kind::Bool) || state == self.default => state,
                Some(_) => return Err(lacking()),
                None => {
                    return Err(Error::invalid_parameter(format!(
                        "parameter \"{name}\" requires a Boolean value"
                    )));
                }
            },
            Kind::Integer(min, max) => {
                let number = parse_measure(value, &[]).ok_or_else(invalid)?;
                return self.within(number, "", min, max).map(|number| number.to_string());
            }
            Kind::Measure(units) => {
                let number = parse_measure(value, units).ok_or_else(invalid)?;
                let least = if self.default == "-1" { -1 } else { 0 };
                let number = self.within(number, &format!(" {}", units[0].0), least, i32::MAX.into())?;
                let unit = units.iter().rfind(|(_, size)| number > 0 && number % size == 0);
                return Ok(unit.map_or(number.to_string(), |(unit, size)| format!("{}{unit}", number / size)));
            }
            Kind::Real => value.parse::<f64>().map(|_| value).map_err(|_| invalid())?,
            Kind::Choice(choices) => choose(choices)
                .or(switch().filter(|state| choices.contains(state)))
                .ok_or_else(|| invalid().with_hint(format!("Available values: {}.", choices.join(", "))))?,
            Kind::Only(choices) => choose(choices).ok_or_else(lacking)?,
            Kind::ReadOnly => {
                let message = format!("parameter \"{name}\" cannot be changed");
                return Err(Error::new(SqlState::CANT_CHANGE_RUNTIME_PARAM, message));
            }
            Kind::DateStyle => {
                return Ok(DateStyle::default().changed_by(value).ok_or_else(invalid)?.to_string());
            }
            Kind::Encoding if is_utf8(value) => self.default,
            // SQL_ASCII asks for no conversion, and is what a client in the C locale sends.
            Kind::Encoding => choose(&["SQL_ASCII"]).ok_or_else(lacking)?,
            Kind::TimeZone => {
                return Ok(TimeZone::from_setting(value).ok_or_else(invalid)?.name().to_owned());
            }
        };
        Ok(spelling.to_owned())
    }

    fn within(&self, number: i64, unit: &str, min: i64, max: i64) -> Result<i64> {
        if (min..=max).contains(&number) {
            return Ok(number);
        }
        let name = self.name;
        Err(Error::invalid_parameter(format!(
            "{number}{unit} is outside the valid range for parameter \"{name}\" ({min} .. {max})"
        )))
    }
}

/// Reads a number with an optional unit, and rounds it to a whole number of the first unit.
pub fn parse_measure(value: &str, units: &[(&str, i64)]) -> Option<i64> {
    let value = value.trim();
    let (number, unit) =
        value.split_at(value.trim_end_matches(|last: char| last.is_ascii_alphabetic()).len());
    let size = if unit.is_empty() { 1 } else { units.iter().find(|(known, _)| *known == unit)?.1 };
    Some((number.trim_end().parse::<f64>().ok()? * size as f64).round_ties_even() as i64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_default_is_in_its_normal_form() {
        for setting in SETTINGS.iter().filter(|setting| !matches!(setting.kind, Kind::ReadOnly)) {
            assert_eq!(setting.normalise(setting.default).unwrap(), setting.default, "{}", setting.name);
        }
        assert!(REPORTED.iter().all(|name| find(name).is_some_and(|setting| setting.name == *name)));
    }
}
