//! Tables whose rows are computed when they are read: the host's views in `quire`, a few of PostgreSQL's
//! catalog relations, and sequences.

use std::sync::Arc;

use super::{Catalog, Index, Object, SearchPath, Sequence, Table, database, transaction_views};
use crate::context::Context;
use crate::engine::SUPERUSER;
use crate::error::{Error, Result, SqlState};
use crate::functions::quote_identifier;
use crate::host::Host;
use crate::merge::conflicts;
use crate::saga;
use crate::types::{Type, Value};

/// PostgreSQL's other catalog relations, without their `pg_`. The statistics views are known by their prefix.
const MISSING_CATALOGS: &str = "\
    aggregate am amop amproc attrdef attribute auth_members authid available_extension_versions \
    available_extensions backend_memory_contexts cast class collation config constraint conversion \
    cursors db_role_setting default_acl depend description enum event_trigger extension file_settings \
    foreign_data_wrapper foreign_server foreign_table group hba_file_rules ident_file_mappings index \
    inherits init_privs language largeobject largeobject_metadata locks matviews namespace opclass \
    operator opfamily parameter_acl partitioned_table policies policy prepared_statements \
    proc publication publication_namespace publication_rel publication_tables range \
    replication_origin replication_origin_status replication_slots rewrite roles rules seclabel \
    seclabels sequence sequences settings shadow shdepend shdescription shmem_allocations shseclabel \
    statistic statistic_ext statistic_ext_data stats stats_ext stats_ext_exprs subscription \
    subscription_rel tablespace timezone_abbrevs timezone_names transform trigger ts_config \
    ts_config_map ts_dict ts_parser ts_template type user user_mapping user_mappings";

const PG_TABLES: &[(&str, Type)] = &[
    ("schemaname", Type::Name),
    ("tablename", Type::Name),
    ("tableowner", Type::Name),
    ("tablespace", Type::Name),
    ("hasindexes", Type::Bool),
    ("hasrules", Type::Bool),
    ("hastriggers", Type::Bool),
    ("rowsecurity", Type::Bool),
];
const PG_INDEXES: &[(&str, Type)] = &[
    ("schemaname", Type::Name),
    ("tablename", Type::Name),
    ("indexname", Type::Name),
    ("tablespace", Type::Name),
    ("indexdef", Type::Text),
];
const PG_VIEWS: &[(&str, Type)] = &[
    ("schemaname", Type::Name),
    ("viewname", Type::Name),
    ("viewowner", Type::Name),
    ("definition", Type::Text),
];
const PG_DATABASE: &[(&str, Type)] = &[
    ("oid", Type::Oid),
    ("datname", Type::Name),
    ("datdba", Type::Oid),
    ("encoding", Type::Int4),
    ("datistemplate", Type::Bool),
    ("datallowconn", Type::Bool),
    ("datconnlimit", Type::Int4),
    ("datcollate", Type::Text),
    ("datctype", Type::Text),
];
const SEQUENCE: &[(&str, Type)] =
    &[("last_value", Type::Int8), ("log_cnt", Type::Int8), ("is_called", Type::Bool)];

/// The numbers by which PostgreSQL's catalog knows its first role and the UTF8 encoding.
const SUPERUSER_OID: i64 = 10;
const UTF8_ENCODING: i64 = 6;

#[derive(Debug)]
pub struct VirtualTable {
    pub schema: String,
    pub name: String,
    pub columns: Vec<(String, Type)>,
    source: Source,
}

#[derive(Debug)]
enum Source {
    Host,
    Conflicts,
    Sagas,
    Databases,
    Tables,
    Indexes,
    Views,

    LockWaits,
    Prepared,
    Sequence(Arc<Sequence>),
}

impl VirtualTable {
    fn new(schema: &str, name: &str, columns: &[(&str, Type)], source: Source) -> VirtualTable {
        let columns = columns.iter().map(|(name, data_type)| (name.to_string(), *data_type)).collect();
        VirtualTable { schema: schema.to_owned(), name: name.to_owned(), columns, source }
    }

    /// Looks in a system schema. A relation that PostgreSQL has there and Quire lacks is an error.
    pub fn find(host: &dyn Host, schema: &str, name: &str) -> Result<Option<VirtualTable>> {
        let (columns, source) = match (schema, name) {
            ("pg_catalog", "pg_tables") => (PG_TABLES, Source::Tables),
            ("pg_catalog", "pg_indexes") => (PG_INDEXES, Source::Indexes),
            ("pg_catalog", "pg_views") => (PG_VIEWS, Source::Views),
            ("pg_catalog", "pg_database") => (PG_DATABASE, Source::Databases),
            ("pg_catalog", "pg_prepared_xacts") => (transaction_views::PREPARED, Source::Prepared),
            ("quire", "lock_waits") => (transaction_views::LOCK_WAITS, Source::LockWaits),
            ("pg_catalog", _) if is_missing_catalog(name) => {
                return Err(Error::unsupported(format_args!("pg_catalog.{name}")));
            }
            ("information_schema", _) => return Err(Error::unsupported("information_schema")),
            ("quire", "conflicts") => (conflicts::COLUMNS, Source::Conflicts),
            ("quire", "sagas") => (saga::COLUMNS, Source::Sagas),
            ("quire", _) => match host.views().iter().find(|view| view.name == name) {
                Some(view) => (&view.columns[..], Source::Host),
                None => return Ok(None),
            },
            _ => return Ok(None),
        };
        Ok(Some(VirtualTable::new(schema, name, columns, source)))
    }

    pub fn of_sequence(sequence: &Arc<Sequence>) -> VirtualTable {
        VirtualTable::new(&sequence.schema, &sequence.name, SEQUENCE, Source::Sequence(sequence.clone()))
    }

    /// Whether its rows come from the database. A node that is cut off can still give the others.
    pub fn needs_snapshot(&self) -> bool {
        !matches!(self.source, Source::Host | Source::Databases | Source::LockWaits)
    }

    /// The error for a statement that would write to it.
    pub fn cannot_change(&self) -> Error {
        match self.source {
            Source::Sequence(_) => {
                Error::new(SqlState::WRONG_OBJECT_TYPE, format!("cannot change sequence \"{}\"", self.name))
            }
            _ => Error::unsupported(format_args!("changing {}.{}", self.schema, self.name)),
        }
    }

    pub fn rows(&self, cx: &mut Context) -> Result<Vec<Vec<Value>>> {
        let engine = &cx.connection.engine;
        match &self.source {
            Source::Host => engine.host().view_rows(cx.connection.database.group, &self.name),
            Source::Conflicts => conflicts::rows(cx),
            Source::Sagas => saga::rows(cx),
            Source::Databases => {
                Ok(database::list(&engine.begin_system())?.iter().map(database_row).collect())
            }
            Source::LockWaits => transaction_views::lock_waits(cx),
            Source::Prepared => transaction_views::prepared(cx),
            Source::Tables => {
                let catalog = cx.catalog()?;
                let is_parent = |table: &Table| catalog.references_to(table.oid).next().is_some();
                Ok(catalog.tables().map(|table| table_row(table, is_parent(table))).collect())
            }
            Source::Indexes => {
                let catalog = cx.catalog()?;
                let indexes =
                    catalog.tables().flat_map(|table| table.indexes.iter().map(move |index| (table, index)));
                indexes
                    .map(|(table, index)| index_row(&catalog, cx.connection.search_path(), table, index))
                    .collect()
            }
            Source::Views => {
                let (catalog, mut rows) = (cx.catalog()?, Vec::new());
                for object in catalog.objects() {
                    let Object::View(view) = object else { continue };
                    let query = view.query.current_query(&catalog, cx.connection.search_path())?;
                    rows.push([&view.schema, &view.name, SUPERUSER, &query].map(Value::text).to_vec());
                }
                Ok(rows)
            }
            Source::Sequence(sequence) => {
                let (value, is_called) = crate::session::sequences::position(cx, sequence)?;
                Ok(vec![vec![value.into(), Value::Int(0), is_called.into()]])
            }
        }
    }
}

fn is_missing_catalog(name: &str) -> bool {
    name.strip_prefix("pg_").is_some_and(|rest| {
        rest.starts_with("stat_")
            || rest.starts_with("statio_")
            || MISSING_CATALOGS.split(' ').any(|missing| missing == rest)
    })
}

fn database_row(database: &database::Database) -> Vec<Value> {
    vec![
        Value::Int(database.group.0.into()),
        Value::text(&database.name),
        SUPERUSER_OID.into(),
        UTF8_ENCODING.into(),
        false.into(),
        true.into(),
        Value::Int(-1),
        "C.UTF-8".into(),
        "C.UTF-8".into(),
    ]
}

fn table_row(table: &Table, is_parent: bool) -> Vec<Value> {
    // PostgreSQL enforces foreign keys with triggers, and tools read the flag in that sense.
    let has_triggers = is_parent || !table.foreign_keys.is_empty();
    vec![
        Value::text(&table.schema),
        Value::text(&table.name),
        SUPERUSER.into(),
        Value::Null,
        (!table.indexes.is_empty()).into(),
        false.into(),
        has_triggers.into(),
        false.into(),
    ]
}

fn index_row(catalog: &Catalog, path: &SearchPath, table: &Table, index: &Index) -> Result<Vec<Value>> {
    let columns = index.columns.iter().map(|column| {
        let order = match (column.descending, column.nulls_first) {
            (false, false) => "",
            (false, true) => " NULLS FIRST",
            (true, true) => " DESC",
            (true, false) => " DESC NULLS LAST",
        };
        Ok(match column.expression() {
            Some(number) => {
                format!("({}){order}", index.expressions[number].0.current_expression(catalog, path)?)
            }
            None => format!("{}{order}", quote_identifier(&table.columns[column.position].name)),
        })
    });
    let definition = format!(
        "CREATE {}INDEX {} ON {}.{} USING btree ({})",
        if index.is_unique() { "UNIQUE " } else { "" },
        quote_identifier(&index.name),
        quote_identifier(&table.schema),
        quote_identifier(&table.name),
        columns.collect::<Result<Vec<_>>>()?.join(", "),
    );
    let names = [&table.schema, &table.name, &index.name].map(Value::text);
    Ok(names.into_iter().chain([Value::Null, definition.into()]).collect())
}
