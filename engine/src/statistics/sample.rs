//! Draws rows evenly from a table in one pass, by reservoir sampling. Only the rows that are drawn are decoded.

use std::sync::Arc;

use quire_storage::env::{Random, SeededRandom};
use quire_storage::{Cursor, Direction, KeyRange, Transaction, View};

use super::{ColumnStatistics, TableStatistics};
use crate::catalog::Table;
use crate::error::Result;
use crate::table::Reader;
use crate::types::Value;

const MAX_ROWS: usize = 30_000;
/// A sample of wide rows has fewer.
const MAX_BYTES: usize = 16 << 20;

pub struct Sampler {
    reader: Reader,
    cursor: Cursor,
    /// In their stored form.
    rows: Vec<Vec<u8>>,
    capacity: usize,
    bytes: usize,
    counted_rows: u64,
    estimated_rows: u64,
    has_ended: bool,
    /// The same rows always give the same sample, and so the same plans.
    random: SeededRandom,
}

impl Sampler {
    pub fn new(storage: &Transaction, view: &View, table: &Arc<Table>) -> Self {
        Self {
            reader: Reader::of_all_columns(table.clone()),
            cursor: storage.scan(view, table.space, KeyRange::all(), Direction::Forward),
            rows: Vec::new(),
            capacity: MAX_ROWS.min(MAX_BYTES / size_of::<Value>() * 2 / table.columns.len().max(1)),
            bytes: 0,
            counted_rows: 0,
            estimated_rows: storage.latest().estimate_rows(table.space),
            has_ended: false,
            random: SeededRandom::new(0),
        }
    }

    pub fn counted_rows(&self) -> u64 {
        self.counted_rows
    }

    /// Reads a row, or returns false at the end.
    pub fn step(&mut self, storage: &Transaction) -> Result<bool> {
        let Some(entry) = self.cursor.next(storage)? else {
            self.has_ended = true;
            return Ok(false);
        };
        self.counted_rows += 1;
        let place = (self.random.next_u64() % self.counted_rows) as usize;
        if self.rows.len() < self.capacity {
            self.rows.push(Vec::new());
            let last = self.rows.len() - 1;
            self.rows.swap(place, last);
        }
        if let Some(row) = self.rows.get_mut(place) {
            self.bytes = self.bytes + entry.value.len() - row.len();
            *row = entry.value.into();
        }
        // The rows are in random order, so any part of them is a fair sample.
        while self.bytes > MAX_BYTES && self.rows.len() > 1 {
            self.bytes -= self.rows.pop().map_or(0, |row| row.len());
            self.capacity = self.rows.len();
        }
        Ok(true)
    }

    /// Calls `pause` after each column.
    pub fn finish(self, gathered_micros: i64, pause: impl Fn() -> Result<()>) -> Result<TableStatistics> {
        let Self { reader, rows, counted_rows, estimated_rows, has_ended: is_complete, .. } = self;
        let (definitions, mut values) = (&reader.table().columns, Vec::new());
        rows.iter().try_for_each(|row| reader.decode(row, &mut values))?;
        let table_rows = if is_complete { counted_rows } else { estimated_rows.max(counted_rows) };
        let columns = definitions.iter().enumerate().map(|(position, column)| {
            let sample = values.iter().skip(position).step_by(definitions.len()).collect();
            pause().map(|()| (column.id, ColumnStatistics::new(sample, table_rows as f64, is_complete)))
        });
        let columns = columns.collect::<Result<_>>()?;
        Ok(TableStatistics { counted_rows, estimated_rows, columns, is_complete, gathered_micros })
    }
}
