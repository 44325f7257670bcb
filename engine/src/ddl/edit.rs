//! A table's definition while one statement changes it, and the changes to its columns.

use std::sync::Arc;

use quire_storage::SpaceId;

use super::dependency::{self, Dependency};
use super::syntax::ColumnSpec;
use super::{build, expression, sequence, undefined_column};
use crate::bind::{Binder, Parameters};
use crate::catalog::{Column, ColumnId, Object, Table};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::exec::Evaluator;
use crate::functions::quote_identifier;
use crate::plan::{self, Formula};

/// Dropped columns count, since each keeps its slot in every row.
const MAX_COLUMNS: u16 = 1600;
/// PostgreSQL gives every table these, and Quire keeps the names free.
const SYSTEM_COLUMNS: [&str; 6] = ["tableoid", "xmin", "cmin", "xmax", "cmax", "ctid"];

/// The space of an index that has yet to be built.
pub const UNBUILT: SpaceId = SpaceId(0);

pub struct TableEdit {
    pub table: Table,
    /// The definition that the stored rows agree with. A table that is being created has none, and no rows.
    pub original: Option<Arc<Table>>,
    /// New columns whose default differs from row to row, and so must be written into each.
    pub fills: Vec<(ColumnId, Formula)>,
    /// The checks and foreign keys that the existing rows must be shown to meet.
    pub unproven: Vec<String>,
}

impl TableEdit {
    pub fn of_new(table: Table) -> TableEdit {
        TableEdit { table, original: None, fills: Vec::new(), unproven: Vec::new() }
    }

    /// Starts from the latest definition of a table that is locked.
    pub fn of(table: Arc<Table>) -> TableEdit {
        TableEdit { original: Some(table.clone()), ..TableEdit::of_new(Table::clone(&table)) }
    }

    /// Makes the rows agree with the definition, and stores it.
    pub fn finish(self, cx: &mut Context) -> Result<()> {
        let table = build::apply(cx, self)?;
        cx.transaction.write_object(table.oid, Some(&Object::Table(table)))
    }

    pub fn position(&self, column: &str) -> Result<usize> {
        self.table.column_position(column).ok_or_else(|| undefined_column(&self.table, column))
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

    pub fn add_column(&mut self, cx: &mut Context, sql: &str, spec: &ColumnSpec) -> Result<()> {
        self.check_column_name(spec.name)?;
        let id = self.table.next_column_id;
        if id.0 >= MAX_COLUMNS {
            let message = format!("tables can have at most {MAX_COLUMNS} columns");
            return Err(Error::new(SqlState::TOO_MANY_COLUMNS, message));
        }
        self.table.next_column_id.0 += 1;
        let mut column =
            Column { not_null: spec.not_null, ..Column::new(id, spec.name.to_owned(), spec.data_type) };
        if spec.is_serial {
            column.default =
                Some(expression::next_value_of(&sequence::create_serial(cx, &self.table, &column)?));
        } else if let Some(default) = spec.default {
            column.default = expression::default(cx, sql, default, &column)?;
        }
        if self.original.is_some() && column.default.is_some() {
            let names = cx.names()?;
            let mut binder = Binder::new(&names, "", Parameters::None);
            let default = binder.default(&column)?;
            let formula = plan::formula(&mut binder, vec![default])?;
            if formula.is_volatile() {
                self.fills.push((id, formula));
            } else {
                column.missing = Evaluator::new(&formula).evaluate(0, cx)?;
            }
        }
        self.table.columns.push(column);
        Ok(())
    }

    /// Drops a column, with the indexes and constraints of this table that use it.
    pub fn drop_column(&mut self, cx: &mut Context, dropped: usize, cascade: bool) -> Result<()> {
        let Column { id, name, .. } = self.table.columns[dropped].clone();
        let subject = format!("column {name} of table {}", quote_identifier(&self.table.name));
        self.table.columns[dropped].default = None;
        self.table.foreign_keys.retain(|key| !key.columns.contains(&dropped));
        self.table.indexes.retain(|index| index.positions().all(|position| position != dropped));
        for check in std::mem::take(&mut self.table.checks) {
            if !expression::uses_column(&check.condition, &name)? {
                self.table.checks.push(check);
            }
        }

        let catalog = cx.transaction.latest_catalog()?;
        let owned = sequence::lock_owned(cx, self.table.oid, Some(id))?;
        let mut dependencies = Dependency::on_missing_keys(&catalog, &self.table, &subject);
        for sequence in &owned {
            dependencies.extend(Dependency::on_sequence(cx, sequence, Some(&self.table))?);
        }
        dependency::resolve(cx, Some(&subject), dependencies, cascade, Some(&mut self.table))?;
        owned.iter().try_for_each(|sequence| sequence::remove(cx, sequence))?;

        self.table.columns.remove(dropped);
        let indexed = self.table.indexes.iter_mut().flat_map(|index| &mut index.columns);
        let referring = self.table.foreign_keys.iter_mut().flat_map(|key| &mut key.columns);
        for position in indexed.map(|column| &mut column.position).chain(referring) {
            *position -= usize::from(*position > dropped);
        }
        Ok(())
    }

    pub fn rename_column(&mut self, old: &str, new: &str) -> Result<()> {
        let missing = || Error::new(SqlState::UNDEFINED_COLUMN, format!("column \"{old}\" does not exist"));
        let position = self.table.column_position(old).ok_or_else(missing)?;
        self.check_column_name(new)?;
        self.table.columns[position].name = new.to_owned();
        for check in &mut self.table.checks {
            check.condition = expression::rename_column(&check.condition, old, new)?;
        }
        Ok(())
    }
}
