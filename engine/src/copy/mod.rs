//! COPY, between a table and the client.
//!
//! `options` settles the format. On the way in, `records` cuts the client's bytes into rows, `fields` cuts a
//! row into values, and each row then takes the path of an INSERT. On the way out, `output` writes them.

mod fields;
mod input;
mod options;
mod output;
mod records;

use std::sync::Arc;

use sqlparser::ast;

use crate::catalog::Table;
use crate::client::Client;
use crate::context::Context;
use crate::dml::Destination;
use crate::error::{Error, Result, SqlState};
use crate::parse::{Copy, CopySource};

/// What a binary stream starts with.
const BINARY_SIGNATURE: &[u8; 11] = b"PGCOPY\n\xff\r\n\0";

/// Returns the number of rows copied.
pub fn run(cx: &mut Context, sql: &str, copy: &Copy, client: &mut dyn Client) -> Result<u64> {
    let Copy { source, inward, options, filter } = copy;
    if let CopySource::Table { name, columns } = source
        && !inward
        && let Some(count) = output::copy_feed(cx, name, columns.is_empty() && options.is_empty(), client)?
    {
        return Ok(count);
    }
    let options = options::Options::new(options, *inward)?;
    match source {
        CopySource::Table { name, columns } if *inward => {
            input::copy_from(cx, sql, name, columns, filter.as_ref(), &options, client)
        }
        CopySource::Table { name, columns } => output::copy_table(cx, name, columns, &options, client),
        CopySource::Query(query) => output::copy_query(cx, sql, query, &options, client),
    }
}

/// The positions of the columns that are to be copied. PostgreSQL gives these errors no position in the text.
fn listed_columns(table: &Arc<Table>, names: &[ast::Ident]) -> Result<Vec<usize>> {
    let listed = Destination::of_table(table.clone()).positions(&names.iter().collect::<Vec<_>>());
    let mut positions = listed.map_err(|mut error| {
        error.position = None;
        error
    })?;
    let computed = positions.extract_if(.., |position| table.columns[*position].is_computed()).last();
    match computed.filter(|_| !names.is_empty()) {
        Some(position) => {
            let message = format!("column \"{}\" is a generated column", table.columns[position].name);
            Err(Error::new(SqlState::INVALID_COLUMN_REFERENCE, message)
                .with_detail("Generated columns cannot be used in COPY."))
        }
        None => Ok(positions),
    }
}
