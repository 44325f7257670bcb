//! The rows of a result, and the engine's client that gathers them.

use std::any::type_name;
use std::sync::Arc;

use bytes::Bytes;
use quire_engine::{Client, ColumnDescription, CommandTag, Format, Notice, SqlState, Value};

use crate::{Error, FromSql, Result};

/// One row of a result.
#[derive(Clone, Debug)]
pub struct Row {
    columns: Arc<[String]>,
    values: Vec<Option<String>>,
}

impl Row {
    /// The names of the columns, in order.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    /// The value of the first column of this name. Only an `Option` can hold NULL.
    pub fn get<T: FromSql>(&self, column: &str) -> Result<T> {
        let missing =
            || Error::new(SqlState::UNDEFINED_COLUMN, format!("the row has no column \"{column}\""));
        self.at(self.columns.iter().position(|name| name == column).ok_or_else(missing)?)
    }

    /// The value at this place, counted from 0.
    pub fn at<T: FromSql>(&self, index: usize) -> Result<T> {
        let missing = || Error::new(SqlState::UNDEFINED_COLUMN, format!("the row has no column {index}"));
        let value = self.values.get(index).ok_or_else(missing)?.as_deref();
        T::from_sql(value).ok_or_else(|| {
            let (state, what) = match value {
                None => (SqlState::NULL_VALUE_NOT_ALLOWED, "NULL"),
                Some(_) => (SqlState::DATATYPE_MISMATCH, "value"),
            };
            let (column, wanted) = (&self.columns[index], type_name::<T>());
            Error::new(state, format!("the {what} in column \"{column}\" cannot be read as {wanted}"))
        })
    }
}

#[derive(Default)]
pub(crate) struct Gathered {
    pub columns: Arc<[String]>,
    /// `None` if they are not wanted.
    pub rows: Option<Vec<Row>>,
    pub count: u64,
}

fn no_copy<T>() -> quire_engine::Result<T> {
    Err(quire_engine::Error::unsupported("COPY to or from an embedded connection"))
}

impl Client for Gathered {
    fn columns(&mut self, columns: &[ColumnDescription]) -> quire_engine::Result<()> {
        self.columns = columns.iter().map(|column| column.name.clone()).collect();
        Ok(())
    }

    fn row(&mut self, values: &[Value], format: &Format) -> quire_engine::Result<()> {
        let text = |value: &Value| match value {
            Value::Null => None,
            // No setting may change what these are read back as.
            Value::Bytea(_) | Value::Float4(_) | Value::Float8(_) => Some(value.to_text(&Format::default())),
            _ => Some(value.to_text(format)),
        };
        if let Some(rows) = &mut self.rows {
            rows.push(Row { columns: self.columns.clone(), values: values.iter().map(text).collect() });
        }
        Ok(())
    }

    fn complete(&mut self, tag: &CommandTag) -> quire_engine::Result<()> {
        self.count = tag.rows.unwrap_or(0);
        Ok(())
    }

    fn empty(&mut self) -> quire_engine::Result<()> {
        Ok(())
    }

    fn notice(&mut self, _: &Notice) -> quire_engine::Result<()> {
        Ok(())
    }

    fn copy_in_start(&mut self, _: bool, _: usize) -> quire_engine::Result<()> {
        no_copy()
    }

    fn copy_in_data(&mut self) -> quire_engine::Result<Option<Bytes>> {
        no_copy()
    }

    fn copy_out_start(&mut self, _: bool, _: usize) -> quire_engine::Result<()> {
        no_copy()
    }

    fn copy_out_data(&mut self, _: &[u8]) -> quire_engine::Result<()> {
        no_copy()
    }

    fn copy_out_end(&mut self) -> quire_engine::Result<()> {
        no_copy()
    }
}
