//! Rows held in memory. Every such collection has a bound, so that one query cannot exhaust a node.

use foldhash::fast::FixedState;
use indexmap::IndexSet;

use crate::error::{Error, Result, SqlState};
use crate::types::Value;

const MAX_BYTES: usize = 1 << 30;

/// How much memory one collection holds.
#[derive(Default)]
pub struct Budget {
    bytes: usize,
}

impl Budget {
    /// Accounts for a row, and for `overhead_bytes` that are kept with it.
    pub fn charge(&mut self, row: &[Value], overhead_bytes: usize) -> Result<()> {
        self.bytes += footprint(row) + overhead_bytes;
        if self.bytes > MAX_BYTES {
            let detail =
                format!("One sort, hash table or stored subquery may hold at most {} MiB.", MAX_BYTES >> 20);
            return Err(Error::new(SqlState::OUT_OF_MEMORY, "out of memory").with_detail(detail));
        }
        Ok(())
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn refund(&mut self, row: &[Value], overhead_bytes: usize) {
        self.bytes -= footprint(row) + overhead_bytes;
    }
}

/// Roughly how many bytes a row takes.
pub fn footprint(row: &[Value]) -> usize {
    let contents = row.iter().map(|value| match value {
        Value::Text(text) | Value::Char(text) if text.is_heap_allocated() => text.len(),
        Value::Bytea(bytes) => bytes.len(),
        _ => 0,
    });
    size_of_val(row) + contents.sum::<usize>()
}

/// Rows of one width, in the order they were added.
#[derive(Default)]
pub struct Rows {
    values: Vec<Value>,
    count: usize,
    width: usize,
    budget: Budget,
}

impl Rows {
    pub fn push(&mut self, row: impl IntoIterator<Item = Value>) -> Result<()> {
        let start = self.values.len();
        self.values.extend(row);
        (self.count, self.width) = (self.count + 1, self.values.len() - start);
        // Room for what an operator keeps for each row, such as a link to the next with the same key.
        self.budget.charge(&self.values[start..], 2 * size_of::<usize>())
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn row(&self, index: usize) -> &[Value] {
        &self.values[index * self.width..][..self.width]
    }
}

/// Distinct rows, numbered in the order they were first added. NULLs equal each other.
#[derive(Default)]
pub struct Keys {
    keys: IndexSet<Box<[Value]>, FixedState>,
    pub budget: Budget,
}

impl Keys {
    /// The key's number, and whether it is new.
    pub fn insert(&mut self, key: &[Value]) -> Result<(usize, bool)> {
        const ENTRY_BYTES: usize = 64;
        if let Some(number) = self.find(key) {
            return Ok((number, false));
        }
        self.budget.charge(key, ENTRY_BYTES)?;
        Ok(self.keys.insert_full(key.into()))
    }

    pub fn find(&self, key: &[Value]) -> Option<usize> {
        self.keys.get_index_of(key)
    }

    pub fn get(&self, number: usize) -> Option<&[Value]> {
        self.keys.get_index(number).map(|key| &**key)
    }

    pub fn iter(&self) -> impl Iterator<Item = &[Value]> {
        self.keys.iter().map(|key| &**key)
    }
}
