//! Rows held in memory. Every such collection has a bound, so that one query cannot exhaust a node.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::fast::FixedState;
use hashbrown::HashTable;

use crate::error::{Error, Result, SqlState};
use crate::plan::node::Keeps;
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
            let message =
                format!("a sort, hash table or stored subquery needs more than {} MiB", MAX_BYTES >> 20);
            return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message));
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
        Value::Array(array) => footprint(array.elements()),
        Value::Record(_) | Value::Jsonb(_) => value.weight_bytes(),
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
    rows: Rows,
    /// Each key's number and its hash. The bound on memory keeps the numbers small.
    numbers: HashTable<(u32, u32)>,
}

#[inline]
fn hash(key: &[Value]) -> u32 {
    let mut hasher = FixedState::default().build_hasher();
    for value in key {
        match value {
            Value::Int(integer) => integer.hash(&mut hasher),
            other => other.hash(&mut hasher),
        }
    }
    let wide = hasher.finish();
    (wide ^ wide >> 32) as u32
}

/// The table uses both ends of a 64-bit hash.
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Keys {
    /// The key's number, and whether it is new.
    #[inline]
    pub fn insert(&mut self, key: &[Value]) -> Result<(usize, bool)> {
        let (hash, number) = (hash(key), self.rows.len());
        if let Some(number) = self.find_hashed(key, hash) {
            return Ok((number, false));
        }
        self.rows.push(key.iter().cloned())?;
        self.numbers.insert_unique(spread(hash), (number as u32, hash), |(_, hash)| spread(*hash));
        Ok((number, true))
    }

    #[inline]
    pub fn find(&self, key: &[Value]) -> Option<usize> {
        self.find_hashed(key, hash(key))
    }

    #[inline]
    fn find_hashed(&self, key: &[Value], hash: u32) -> Option<usize> {
        let is_same = |(number, other): &(u32, u32)| *other == hash && self.get(*number as usize) == key;
        self.numbers.find(spread(hash), is_same).map(|(number, _)| *number as usize)
    }

    pub fn get(&self, number: usize) -> &[Value] {
        self.rows.row(number)
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn bytes(&self) -> usize {
        self.rows.budget.bytes
    }

    pub fn iter(&self) -> impl Iterator<Item = &[Value]> {
        (0..self.len()).map(|number| self.get(number))
    }
}

/// The stored side of a join. The rows of each key are linked in the order they came.
#[derive(Default)]
pub struct Table {
    keys: Keys,
    /// For each key, its first and its last row.
    chains: Vec<(u32, u32)>,
    pub rows: Rows,
    /// For each row, the next with its key. That is never row 0, which stands for none.
    links: Vec<u32>,
}

impl Table {
    /// A key with a NULL matches nothing, so its row is stored only if such rows are kept.
    pub fn insert(
        &mut self,
        key: &[Value],
        row: impl IntoIterator<Item = Value>,
        keeps: Keeps,
    ) -> Result<()> {
        if key.iter().any(Value::is_null) && !keeps.gives_alone(false) {
            return Ok(());
        }
        let added = self.rows.len() as u32;
        match self.keys.insert(key)? {
            (_, true) => self.chains.push((added, added)),
            (number, false) => {
                self.links[std::mem::replace(&mut self.chains[number].1, added) as usize] = added
            }
        }
        self.links.push(0);
        self.rows.push(row)
    }

    /// The first row whose key equals this one, by SQL's `=`.
    #[inline]
    pub fn first(&self, key: &[Value]) -> Option<usize> {
        let number = self.keys.find(key).filter(|_| !key.iter().any(Value::is_null))?;
        Some(self.chains[number].0 as usize)
    }

    pub fn after(&self, row: usize) -> Option<usize> {
        Some(self.links[row] as usize).filter(|next| *next > 0)
    }

    pub fn bytes(&self) -> usize {
        self.keys.bytes() + self.rows.budget.bytes
    }

    /// Every row with its key.
    pub fn entries(&self) -> impl Iterator<Item = (&[Value], &[Value])> {
        self.keys.iter().zip(&self.chains).flat_map(move |(key, (first, _))| {
            let rows = std::iter::successors(Some(*first as usize), |row| self.after(*row));
            rows.map(move |row| (key, self.rows.row(row)))
        })
    }
}
