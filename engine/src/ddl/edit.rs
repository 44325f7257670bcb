//! A table's definition while one statement changes it.

use std::sync::Arc;

use quire_storage::SpaceId;

use super::{build, expression, save, undefined_column};
use crate::catalog::{ColumnId, IndexColumn, Object, Oid, Table};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::plan::Formula;

/// PostgreSQL gives every table these, and Quire keeps the names free.
const SYSTEM_COLUMNS: [&str; 6] = ["tableoid", "xmin", "cmin", "xmax", "cmax", "ctid"];

/// The space of an index that has yet to be built.
pub const UNBUILT: SpaceId = SpaceId(0);

pub struct TableEdit {
    pub table: Table,
    /// The definition that the stored rows agree with. A table that is being created has none, and no rows.
    pub original: Option<Arc<Table>>,
    /// Columns of another type, each with how to compute it from the old row.
    pub conversions: Vec<(ColumnId, Formula)>,
    /// New columns whose value differs from row to row, and so must be written into each.
    pub fills: Vec<(ColumnId, Formula)>,
    /// The checks and foreign keys that the existing rows must be shown to meet.
    pub unproven: Vec<Oid>,
}

impl TableEdit {
    pub fn of_new(table: Table) -> TableEdit {
        TableEdit { table, original: None, conversions: Vec::new(), fills: Vec::new(), unproven: Vec::new() }
    }

    /// Starts from the latest definition of a table that is locked.
    pub fn of(table: Arc<Table>) -> TableEdit {
        TableEdit { original: Some(table.clone()), ..TableEdit::of_new(Table::clone(&table)) }
    }

    /// Makes the rows agree with the definition, and stores it.
    pub fn finish(self, cx: &mut Context) -> Result<()> {
        crate::merge::check_rules(&self.table)?;
        let table = build::apply(cx, self)?;
        save(cx, Object::Table(table))
    }

    pub fn new_oid(&self, cx: &mut Context) -> Result<Oid> {
        cx.new_oid(self.table.oid.is_temporary())
    }

    pub fn position(&self, column: &str) -> Result<usize> {
        self.table.column_position(column).ok_or_else(|| undefined_column(&self.table.name, column))
    }

    /// Fails unless another column could have this name.
    pub fn check_column_name(&self, name: &str) -> Result<()> {
        let message = match (self.table.column_position(name), &self.original) {
            _ if SYSTEM_COLUMNS.contains(&name) => {
                format!("column name \"{name}\" conflicts with a system column name")
            }
            (Some(_), None) => format!("column \"{name}\" specified more than once"),
            (Some(_), Some(table)) => {
                format!("column \"{name}\" of relation \"{}\" already exists", table.name)
            }
            (None, _) => return Ok(()),
        };
        Err(Error::new(SqlState::DUPLICATE_COLUMN, message))
    }

    /// Removes a column that no index or constraint uses any more.
    pub fn remove_column(&mut self, dropped: usize) {
        self.table.columns.remove(dropped);
        let indexes = self.table.indexes.iter_mut();
        let indexed = indexes.flat_map(|index| {
            index.columns.iter_mut().map(|column| &mut column.position).chain(&mut index.included)
        });
        let referring =
            self.table.foreign_keys.iter_mut().flat_map(|key| key.columns.iter_mut().chain(&mut key.cleared));
        for position in indexed.chain(referring) {
            *position -= usize::from((dropped..IndexColumn::FIRST_EXPRESSION).contains(position));
        }
    }

    pub fn rename_column(&mut self, old: &str, new: &str) -> Result<()> {
        let missing = || Error::new(SqlState::UNDEFINED_COLUMN, format!("column \"{old}\" does not exist"));
        let position = self.table.column_position(old).ok_or_else(missing)?;
        self.check_column_name(new)?;
        let Table { columns, indexes, checks, .. } = &mut self.table;
        columns[position].name = new.to_owned();
        let id = columns[position].id;
        let indexed = indexes.iter_mut().flat_map(|index| {
            index.expressions.iter_mut().map(|(source, _)| source).chain(&mut index.predicate)
        });
        let computed = columns.iter_mut().filter_map(|column| column.default.as_mut());
        let sources = indexed.chain(computed).chain(checks.iter_mut().map(|check| &mut check.condition));
        sources
            .filter(|source| source.columns.contains(&id))
            .try_for_each(|source| expression::rename_column(source, old, new))
    }
}
