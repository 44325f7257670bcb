//! Reading rows: the whole table, a range of an index, or one key.
//!
//! A read in the statement's own view is declared first, if the transaction is serializable: see `intent`.
//! A read in any other view is made under locks that the caller holds.

use std::ops::Bound;
use std::sync::Arc;

use quire_storage::{Cursor, Direction, Key, KeyRange, Span, Stored, Timestamp, Transaction, View};

use super::Intent;
use super::key::{self, IndexRange};
use super::row::Decoder;
use crate::catalog::Table;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::session::concurrent_change;
use crate::types::Value;

/// Reads some columns of a table. It is made once, when a statement is planned.
#[derive(Clone, Debug)]
pub struct Reader(Arc<Columns>, Intent);

#[derive(Debug)]
struct Columns {
    table: Arc<Table>,
    decoder: Decoder,
    yields_key: bool,
}

/// One version of one row.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Locator {
    pub key: Key,
    pub timestamp: Timestamp,
}

/// A read in progress. It borrows nothing, so that a portal can be suspended around it.
pub struct Scan {
    reader: Reader,
    source: Source,
    current: Locator,
}

enum Source {
    /// A lookup by a unique key, already made. `Scan::current` has the row's key.
    One(Option<Stored>),
    Rows(Cursor),
    /// Entries of a secondary index, and the view in which to look up their rows.
    Entries(Cursor, View),
    /// Entries of a secondary index, by its number, whose rows are each declared before they are looked up.
    DeclaredEntries(Cursor, usize),
}

/// The part of an index that is to be read.
enum Keys {
    Nothing,
    One(Key),
    Many(KeyRange),
}

impl Reader {
    /// A row that is read has the columns at these positions, in this order. A last position that is past the
    /// table's columns stands for the row's key, as a `bytea`.
    pub fn new(table: Arc<Table>, columns: &[usize]) -> Reader {
        let stored = columns.strip_suffix(&[table.columns.len()]);
        let decoder = Decoder::new(&table, stored.unwrap_or(columns));
        Reader(Arc::new(Columns { table, decoder, yields_key: stored.is_some() }), Intent::default())
    }

    pub fn with_intent(self, intent: Intent) -> Reader {
        Reader(self.0, intent)
    }

    pub fn intent(&self) -> Intent {
        self.1
    }

    pub fn of_all_columns(table: Arc<Table>) -> Reader {
        let columns: Vec<_> = (0..table.columns.len()).collect();
        Reader::new(table, &columns)
    }

    pub fn table(&self) -> &Arc<Table> {
        &self.0.table
    }

    /// Appends the columns of a stored row to `values`.
    pub fn decode(&self, row: &[u8], values: &mut Vec<Value>) -> Result<()> {
        self.0.decoder.decode(row, values)
    }

    /// Every row in the statement's snapshot, in the order of the primary key.
    pub fn scan(&self, cx: &mut Context, direction: Direction) -> Result<Scan> {
        if self.intent().declares(cx) {
            self.intent().declare(cx, self.table(), self.table().space, Span::all())?;
        }
        Ok(self.scan_in(&cx.transaction.storage, cx.view()?, direction))
    }

    pub fn scan_in(&self, storage: &Transaction, view: &View, direction: Direction) -> Scan {
        self.start(
            Source::Rows(storage.scan(view, self.table().space, KeyRange::all(), direction)),
            Key::new(),
        )
    }

    /// The rows of the statement's snapshot in a range of `table.indexes[index]`, in that index's order.
    pub fn range(
        &self,
        cx: &mut Context,
        index: usize,
        range: &IndexRange,
        direction: Direction,
    ) -> Result<Scan> {
        let (table, intent, keys) = (self.table(), self.intent(), self.keys(index, range));
        if intent.declares(cx) {
            let (space, is_primary) = (table.indexes[index].space, table.indexes[index].is_primary());
            let range = match &keys {
                Keys::Nothing => None,
                Keys::One(key) => {
                    intent.declare_key(cx, table, space, key)?;
                    Some(KeyRange { start: Bound::Included(key.clone()), end: Bound::Included(key.clone()) })
                }
                Keys::Many(range) => {
                    intent.declare(cx, table, space, Span::of_range(range))?;
                    Some(range.clone())
                }
            };
            if let Some(range) = range.filter(|_| !is_primary) {
                let cursor = cx.transaction.storage.scan(cx.view()?, space, range, direction);
                return Ok(self.start(Source::DeclaredEntries(cursor, index), Key::new()));
            }
        }
        self.open(&cx.transaction.storage, cx.view()?, index, keys, direction)
    }

    pub fn range_in(
        &self,
        storage: &Transaction,
        view: &View,
        index: usize,
        range: &IndexRange,
        direction: Direction,
    ) -> Result<Scan> {
        self.open(storage, view, index, self.keys(index, range), direction)
    }

    fn keys(&self, index: usize, range: &IndexRange) -> Keys {
        let index = &self.table().indexes[index];
        if range.has_null() {
            Keys::Nothing
        } else if index.is_unique() && range.equal.len() == index.columns.len() {
            Keys::One(key::prefix(index, range.equal))
        } else {
            range.keys(index).map_or(Keys::Nothing, Keys::Many)
        }
    }

    fn open(
        &self,
        storage: &Transaction,
        view: &View,
        index: usize,
        keys: Keys,
        direction: Direction,
    ) -> Result<Scan> {
        let index = &self.table().indexes[index];
        let (source, key) = match keys {
            Keys::Nothing => (Source::One(None), Key::new()),
            Keys::One(key) => match storage.get(view, index.space, &key)? {
                Some(entry) if !index.is_primary() => (
                    Source::One(Some(self.indexed_row(storage, view, &entry.value)?)),
                    Key::from_slice(&entry.value),
                ),
                row => (Source::One(row), key),
            },
            Keys::Many(range) => {
                let cursor = storage.scan(view, index.space, range, direction);
                let source = if index.is_primary() {
                    Source::Rows(cursor)
                } else {
                    Source::Entries(cursor, view.clone())
                };
                (source, Key::new())
            }
        };
        Ok(self.start(source, key))
    }

    /// The row of an index entry that has been declared.
    fn declared_row(&self, cx: &mut Context, index: usize, entry: &[u8], key: &[u8]) -> Result<Stored> {
        let table = self.table();
        self.intent().declare_key(cx, table, table.space, key)?;
        let (storage, view) = (&cx.transaction.storage, cx.view()?);
        // A writer at a lower level does not ask the scheduler, and may have taken the entry away meanwhile.
        if storage.get(view, table.indexes[index].space, entry)?.is_none_or(|found| found.value != key) {
            return Err(concurrent_change("update"));
        }
        self.indexed_row(storage, view, key)
    }

    fn start(&self, source: Source, key: Key) -> Scan {
        Scan { reader: self.clone(), source, current: Locator { key, timestamp: Timestamp::default() } }
    }

    #[inline]
    fn emit(
        &self,
        key: &[u8],
        stored: &[u8],
        values: &mut [Value],
        place: impl Fn(usize) -> usize,
    ) -> Result<bool> {
        if self.0.yields_key {
            values[place(self.0.decoder.width())] = key.into();
        }
        self.0.decoder.decode_into(stored, values, place).map(|()| true)
    }

    /// The row that an index entry points to.
    pub fn indexed_row(&self, storage: &Transaction, view: &View, key: &[u8]) -> Result<Stored> {
        let table = self.table();
        storage.get(view, table.space, key)?.ok_or_else(|| {
            Error::damaged(format!(
                "an index of table \"{}\" points to a row that does not exist",
                table.name
            ))
        })
    }
}

impl Scan {
    /// Appends the next row's columns to `row`, or returns false at the end.
    pub fn next(&mut self, cx: &mut Context, row: &mut Vec<Value>) -> Result<bool> {
        let (start, Columns { decoder, yields_key, .. }) = (row.len(), &*self.reader.0);
        row.resize_with(start + decoder.width() + usize::from(*yields_key), Value::default);
        let outcome = self.next_into(cx, row, |column| start + column);
        if !matches!(outcome, Ok(true)) {
            row.truncate(start);
        }
        outcome
    }

    /// The same, but puts each column in `values` at the `place` of its number.
    #[inline]
    pub fn next_into(
        &mut self,
        cx: &mut Context,
        values: &mut [Value],
        place: impl Fn(usize) -> usize,
    ) -> Result<bool> {
        cx.tick()?;
        let storage = &cx.transaction.storage;
        let stored = match &mut self.source {
            Source::One(stored) => stored.take(),
            Source::Rows(cursor) => {
                let Some(entry) = cursor.next(storage)? else { return Ok(false) };
                self.current.set(entry.key, entry.timestamp);
                return self.reader.emit(entry.key, entry.value, values, place);
            }
            Source::Entries(cursor, view) => {
                let Some(entry) = cursor.next(storage)? else { return Ok(false) };
                self.current.set(entry.value, entry.timestamp);
                Some(self.reader.indexed_row(storage, view, entry.value)?)
            }
            Source::DeclaredEntries(cursor, index) => {
                let Some(entry) = cursor.next(storage)? else { return Ok(false) };
                self.current.set(entry.value, entry.timestamp);
                Some(self.reader.declared_row(cx, *index, entry.key, entry.value)?)
            }
        };
        let Some(stored) = stored else { return Ok(false) };
        self.current.timestamp = stored.timestamp;
        self.reader.emit(&self.current.key, &stored.value, values, place)
    }

    /// The row that `next` last gave.
    pub fn locator(&self) -> Locator {
        self.current.clone()
    }
}

impl Locator {
    fn set(&mut self, key: &[u8], timestamp: Timestamp) {
        self.key.clear();
        self.key.extend_from_slice(key);
        self.timestamp = timestamp;
    }
}
