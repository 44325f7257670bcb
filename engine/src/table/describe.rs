//! Puts a stored write into words, for the list of commits that a failover undid.

use quire_storage::{SpaceId, Write};

use super::row::Decoder;
use crate::catalog::{self, Catalog, Object, Table};
use crate::error::Result;
use crate::types::{Format, Value};

/// A table's OID, which is 0 if it has none, its name, and the row before and after.
pub type Description = (u64, String, Option<String>, Option<String>);

/// `None` for what is not a user's data. A row that cannot be decoded, as when its table has since
/// been dropped, is given in hexadecimal.
pub fn describe(catalog: Option<&Catalog>, write: Write<'_>) -> Option<Description> {
    let table = catalog.and_then(|catalog| catalog.tables().find(|table| table.space == write.space));
    let name = match table {
        Some(table) => format!("{}.{}", table.schema, table.name),
        None if write.space == SpaceId::CATALOG => "pg_catalog.pg_class".to_owned(),
        None if write.space.is_built_in() => return None,
        None => format!("(dropped table {})", write.space.0),
    };
    let show = |stored: &[u8]| {
        let decoded = table.map_or_else(|| object(stored), |table| row(table, stored));
        let decoded = decoded.ok().filter(|_| {
            table.is_some() || write.space == SpaceId::CATALOG && catalog::is_object_key(write.key)
        });
        decoded.unwrap_or_else(|| Value::Bytea(stored.into()).to_text(&Format::default()))
    };
    Some((table.map_or(0, |table| table.oid.0), name, write.before.map(show), write.after.map(show)))
}

fn object(stored: &[u8]) -> Result<String> {
    Ok(match catalog::decode(stored)? {
        Object::Table(table) => {
            let columns: Vec<_> =
                table.columns.iter().map(|column| format!("{} {}", column.name, column.data_type)).collect();
            format!("table {}.{} ({})", table.schema, table.name, columns.join(", "))
        }
        other => {
            let (schema, name) = other.address();
            format!(
                "{} {}{name}",
                other.kind(),
                schema.map(|schema| format!("{schema}.")).unwrap_or_default()
            )
        }
    })
}

/// A JSON object of each column's text form.
pub fn row(table: &Table, stored: &[u8]) -> Result<String> {
    let mut values = Vec::new();
    Decoder::new(table, &Vec::from_iter(0..table.columns.len())).decode(stored, &mut values)?;
    let fields = table.columns.iter().zip(values).map(|(column, value)| {
        let text = (!value.is_null()).then(|| value.to_text(&Format::default()));
        format!("{}: {}", serde_json::Value::from(column.name.as_str()), serde_json::Value::from(text))
    });
    Ok(format!("{{{}}}", fields.collect::<Vec<_>>().join(", ")))
}
