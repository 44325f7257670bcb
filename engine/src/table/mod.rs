//! Tables as keys and values: how rows and index entries are laid out, read and written.
//!
//! A table's rows are clustered by primary key in one space, and each other index has a space of its own.
//! [`row`] and [`key`] give the bytes. A [`Reader`] turns a snapshot back into rows, and takes no locks. A
//! [`Writer`] keeps the indexes in step with the rows and enforces uniqueness; the other constraints are
//! `dml`'s.

pub mod describe;
pub mod forwarding;
mod indexer;
mod intent;
pub mod key;
mod reader;
pub mod row;
mod row_lock;
pub mod verify;
mod writer;

pub use self::indexer::{Entry, Indexer, count_entries, describe_key};
pub use self::intent::{Intent, OnBusy, clause_of};
pub use self::key::IndexRange;
pub use self::reader::{Locator, Reader, Scan};
pub use self::row_lock::{Locked, lock_row};
pub use self::writer::{StoredRow, Writer, duplicate_key};
