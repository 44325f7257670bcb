//! The shapes of the system relations, as `relations.txt` lists them.

use std::sync::LazyLock;

use super::Row;
use crate::catalog::Oid;
use crate::error::{Error, Result};
use crate::types::{Format, FullType, Label, Type, Value, text};

/// What tools may look for and Quire does not keep, without the `pg_`. An empty relation would mislead.
const MISSING: &str = "\
    available_extension_versions backend_memory_contexts config cursors file_settings hba_file_rules \
    ident_file_mappings locks replication_origin_status replication_slots \
    shmem_allocations statistic statistic_ext_data stats stats_ext stats_ext_exprs timezone_abbrevs";

#[derive(Debug)]
pub struct SystemRelation {
    pub oid: u32,
    pub schema: &'static str,
    pub name: &'static str,
    pub is_view: bool,
    pub columns: Vec<SystemColumn>,
}

#[derive(Debug)]
pub struct SystemColumn {
    pub name: &'static str,
    pub ty: Type,
    /// NULL unless the column is NOT NULL.
    pub default: Value,
}

static RELATIONS: LazyLock<Vec<SystemRelation>> = LazyLock::new(|| {
    parse(include_str!("relations.txt")).expect("the list of system relations is well formed")
});

fn parse(list: &'static str) -> Option<Vec<SystemRelation>> {
    let mut relations = Vec::<SystemRelation>::new();
    for line in list.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        if line.starts_with(' ') {
            let relation = relations.last_mut()?;
            for column in line.split_terminator(',') {
                relation.columns.push(parse_column(column, relation.is_view)?);
            }
        } else {
            let [kind, oid, schema, name] = line.split([' ', '.']).collect::<Vec<_>>()[..] else {
                return None;
            };
            relations.push(SystemRelation {
                oid: oid.parse().ok()?,
                schema,
                name,
                is_view: kind == "view",
                columns: Vec::new(),
            });
        }
    }
    Some(relations)
}

fn parse_column(column: &'static str, is_view: bool) -> Option<SystemColumn> {
    let (name, spelling) = column.trim().split_once(' ')?;
    let element = Type::all().find(|ty| ty.internal_name() == spelling.trim_end_matches(['[', ']', '?']))?;
    let ty = if spelling.contains('[') { element.array().ok()? } else { element };
    let zero = |input| text::parse(FullType::from(ty), input, &Format::default()).ok();
    let default = match ty {
        _ if is_view || spelling.ends_with('?') => Value::Null,
        Type::Regproc => Value::Label(Label { rank: 0, name: "-".into() }),
        _ => ["", "0", "{}"].into_iter().find_map(zero)?,
    };
    Some(SystemColumn { name, ty, default })
}

impl SystemRelation {
    pub fn all() -> &'static [Self] {
        &RELATIONS
    }

    pub fn by_oid(oid: Oid) -> Option<&'static Self> {
        RELATIONS.iter().find(|relation| u64::from(relation.oid) == oid.0)
    }

    /// Whether it shows passwords, and so is not for everybody to read.
    pub fn is_secret(&self) -> bool {
        matches!(self.name, "pg_authid" | "pg_shadow")
    }

    pub fn named(schema: &str, name: &str) -> Option<&'static Self> {
        let could_be = schema == "information_schema" || name.starts_with("pg_");
        could_be
            .then(|| RELATIONS.iter().find(|relation| relation.name == name && relation.schema == schema))?
    }

    /// As [`Self::named`], but a relation that PostgreSQL has and Quire lacks is an error.
    pub fn find(schema: &str, name: &str) -> Result<Option<&'static Self>> {
        let is_missing = |rest: &str| {
            rest.starts_with("stat_")
                || rest.starts_with("statio_")
                || MISSING.split(' ').any(|missing| missing == rest)
        };
        match Self::named(schema, name) {
            None if schema == "information_schema"
                || (schema == "pg_catalog" && name.strip_prefix("pg_").is_some_and(is_missing)) =>
            {
                Err(Error::unsupported(format_args!("{schema}.{name}")))
            }
            found => Ok(found),
        }
    }

    /// Puts a row's values in the order of the columns. `tableoid` comes last.
    pub(super) fn arrange(&self, row: Row) -> Result<Vec<Value>> {
        let defaults = self.columns.iter().map(|column| column.default.clone());
        let mut values: Vec<_> = defaults.chain([self.oid.into()]).collect();
        for (name, value) in row {
            let position = self.columns.iter().position(|column| column.name == name);
            values
                [position.ok_or_else(|| Error::internal(format!("{} has no column {name}", self.name)))?] =
                value;
        }
        Ok(values)
    }
}
