//! What `WITH (...)` and `SET (...)` may say. Most of it tunes PostgreSQL's storage, and is only remembered.

use super::refuse;
use crate::catalog::{Column, Options};
use crate::error::{Error, Result};
use crate::merge::RULE_OPTION as MERGE_RULE;
use crate::parse::definition::Kind;
use crate::types::Type;
use crate::types::text::parse_bool;

pub fn change(options: &mut Options, changes: &[(String, Option<String>)]) {
    for (name, value) in changes {
        options.remove(name);
        options.extend(value.clone().map(|value| (name.clone(), value)));
    }
}

/// The options of a table, an index or a view, as they are to be stored.
pub fn checked(kind: Kind, options: &Options) -> Result<Options> {
    let known: &[&str] = match kind {
        Kind::Index => &["fillfactor", "deduplicate_items"],
        Kind::View => &["check_option", "security_barrier", "security_invoker"],
        _ => &[
            "fillfactor",
            "toast_tuple_target",
            "parallel_workers",
            "log_autovacuum_min_duration",
            "user_catalog_table",
            "oids",
        ],
    };
    for (name, value) in options {
        let own = name.strip_prefix("toast.").unwrap_or(name);
        refuse(name == "oids" && parse_bool(value) != Some(false), "WITH OIDS")?;
        if name == "check_option" && !matches!(value.as_str(), "local" | "cascaded") {
            return Err(Error::invalid_parameter(format!(
                "invalid value for enum option \"{name}\": {value}"
            )));
        } else if !(known.contains(&own)
            || kind == Kind::Table && (own.starts_with("autovacuum_") || own.starts_with("vacuum_")))
        {
            return Err(unrecognized(name));
        }
    }
    Ok(options.clone().into_iter().filter(|(name, _)| name != "oids").collect())
}

pub fn check_column(column: &Column) -> Result<()> {
    let base = column.data_type.base;
    for (name, value) in &column.options {
        let fault = match (name.as_str(), value.as_str()) {
            ("n_distinct" | "n_distinct_inherited", _) | (MERGE_RULE, "latest") => continue,
            (MERGE_RULE, "sum") if base.is_integer() || base == Type::Numeric => continue,
            (MERGE_RULE, "min" | "max") if base.require_comparable(true).is_ok() => continue,
            (MERGE_RULE, "sum" | "min" | "max") => {
                format!("merge rule \"{value}\" does not apply to type {base}")
            }
            (MERGE_RULE, _) => format!("invalid value for parameter \"{name}\": \"{value}\""),
            _ => return Err(unrecognized(name)),
        };
        return Err(Error::invalid_parameter(fault));
    }
    Ok(())
}

fn unrecognized(name: &str) -> Error {
    Error::invalid_parameter(format!("unrecognized parameter \"{name}\""))
}
