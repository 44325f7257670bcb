//! `pg_catalog` and `information_schema`: Quire's catalog, shown as PostgreSQL shows its own.
//!
//! Nothing here is stored. A system relation is a list of columns in `relations.txt` and a function that makes
//! its rows from a [`Directory`], which is the statement's catalog as seen along its search path. The planner
//! scans those rows as it would a table's, so any query over them works, and they agree with the statement's
//! snapshot. A relation for a feature that Quire lacks, such as `pg_trigger`, is there and empty.
//!
//! Follow psql's `\d t`. It joins `pg_class` to `pg_attribute` (`classes`), and names each type with
//! `format_type` (`directory`). It hands `pg_attrdef.adbin`, which is only the address of an expression, to
//! `pg_get_expr` (`definitions`), and that prints the stored SQL in PostgreSQL's spelling (`deparse`).

mod access;
mod classes;
mod constraints;
mod data_types;
pub mod definitions;
mod deparse;
mod dependencies;
mod directory;
mod information_schema;
pub mod reference;
mod relation;
pub mod routines;
mod server;

pub use self::classes::estimate_bytes;
pub use self::dependencies::comment;
pub use self::directory::{Class, Directory, schema_of};
pub use self::relation::SystemRelation;
use crate::context::Context;
use crate::error::Result;
use crate::types::Value;

/// PostgreSQL's numbers for its first role, and for the UTF8 encoding.
pub const SUPERUSER_OID: u32 = 10;
pub const UTF8_ENCODING: i32 = 6;
const PG_CATALOG_OID: u32 = 11;

/// The columns of a row that differ from their defaults, by name.
type Row = Vec<(&'static str, Value)>;

macro_rules! row {
    ($($column:ident: $value:expr),* $(,)?) => {
        vec![$((stringify!($column), crate::types::Value::from($value))),*]
    };
}
use row;

pub fn rows(relation: &SystemRelation, cx: &mut Context) -> Result<Vec<Vec<Value>>> {
    let directory = &Directory::of(cx)?;
    let rows = match relation.name {
        name if relation.schema == "information_schema" => information_schema::rows(directory, name)?,
        "pg_class" => classes::pg_class(directory, cx)?,
        "pg_attribute" => classes::pg_attribute(directory)?,
        "pg_attrdef" => classes::pg_attrdef(directory),
        "pg_index" => classes::pg_index(directory)?,
        "pg_sequence" => classes::pg_sequence(directory),
        "pg_sequences" => classes::pg_sequences(directory, cx)?,
        "pg_rewrite" => classes::pg_rewrite(directory),
        "pg_tables" => classes::pg_tables(directory),
        "pg_views" => classes::pg_views(directory),
        "pg_indexes" => classes::pg_indexes(directory),
        "pg_constraint" => constraints::pg_constraint(directory)?,
        "pg_type" => data_types::pg_type(directory)?,
        "pg_enum" => data_types::pg_enum(directory),
        "pg_cast" => data_types::pg_cast(),
        "pg_collation" => data_types::pg_collation(),
        "pg_opclass" => data_types::pg_opclass(),
        "pg_proc" => routines::pg_proc(directory)?,
        "pg_aggregate" => routines::pg_aggregate(),
        "pg_operator" => routines::pg_operator(),
        "pg_depend" => dependencies::pg_depend(directory),
        "pg_description" => dependencies::pg_description(directory),
        name if let Some(rows) = access::rows(directory, cx, name)? => rows,
        name => server::rows(directory, cx, name)?,
    };
    rows.into_iter().map(|row| cx.tick().and_then(|()| relation.arrange(row))).collect()
}
