//! What the clients did and saw.

use std::collections::{BTreeMap, BTreeSet};

pub type Key = u32;
/// No two appends use the same element.
pub type Element = u64;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Operation {
    Append(Key, Element),
    Read(Key, Vec<Element>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Outcome {
    Committed,
    /// It got an error, or never asked to commit.
    Failed,
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Transaction {
    pub node: String,
    pub connection: u64,
    /// Readings of one counter that all clients share, so no clock is involved.
    pub began: u64,
    pub ended: u64,
    pub operations: Vec<Operation>,
    pub outcome: Outcome,
}

impl Transaction {
    pub fn appends(&self) -> impl Iterator<Item = (Key, Element)> + '_ {
        self.operations.iter().filter_map(|operation| match operation {
            Operation::Append(key, element) => Some((*key, *element)),
            Operation::Read(..) => None,
        })
    }
}

pub type Lists = BTreeMap<Key, Vec<Element>>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct History {
    pub transactions: Vec<Transaction>,
    /// What each node held once all was quiet.
    pub last: BTreeMap<String, Lists>,
    /// The elements that `quire.lost_transactions` then owned up to.
    pub set_aside: BTreeSet<Element>,
}

impl History {
    pub fn count(&self, outcome: Outcome) -> usize {
        self.transactions.iter().filter(|transaction| transaction.outcome == outcome).count()
    }
}

/// What the history is held to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Promise {
    /// Otherwise snapshot isolation, which allows a cycle with two read-write edges in a row.
    pub serializable: bool,
    /// A transaction comes after every one that ended before it began, on any connection.
    pub real_time: bool,
    /// A commit may be undone, whole, provided that it is set aside.
    pub may_lose: bool,
}
