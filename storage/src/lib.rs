//! A transactional, ordered key-value store. It knows nothing of SQL or of the network.
//!
//! Keys live in *spaces* (a table, an index), and spaces in *groups* (a database). Follow one write:
//!
//! 1. A [`Transaction`] reads a [`Snapshot`], locks the key (`lock`), and notes the new value in its
//!    intentions list, where only it can see it. A long list spills to a `run` on disk.
//! 2. At commit the list becomes a [`ChangeSet`]. The transaction's [`Coordinator`] hands that to the
//!    `ledger`, which stamps it and appends it to the `log`.
//! 3. The log's flusher makes many commits durable with one flush. A commit that is both durable
//!    and decided enters the `memtable`, becomes `visible`, and frees its locks.
//! 4. Later a `checkpoint` merges the memtable into the copy-on-write `tree`, and trims the log.
//! 5. After a crash, `recovery` opens the last checkpoint and replays the log from there.
//!
//! Locks come from a `grantor`, which may be on another node. A serializable transaction also has a
//! `scheduler`, and one that is `prepared` waits in rows of its own for a later commit. Where quorums order
//! commits, a node keeps its votes as `memo`s, and shows a `preview` of what is held up behind one in doubt.
//! Where nothing orders them, each goes through a `merge`, and each node has a `share` of every sequence.
//!
//! Left out on purpose: an undo log, since nothing uncommitted reaches the log or the tree; a
//! buffer pool, since the kernel caches the mapped file; and vacuum, since old versions go when
//! their layer does. `docs/storage.md` has the byte formats and the crash argument.

pub mod backup;
mod change_set;
mod checkpoint;
mod coordinator;
mod cursor;
mod damage;
mod encoding;
pub mod env;
mod envelope;
mod error;
mod grantor;
mod group;
mod held_locks;
mod hybrid_clock;
mod ids;
mod intentions;
mod key;
mod layer;
mod ledger;
mod lock;
mod log;
mod memo;
mod memtable;
mod merge;
mod meter;
mod prepared;
mod preview;
mod rebase;
mod recovery;
mod run;
mod scheduler;
mod sequence;
mod share;
mod signal;
mod snapshot;
mod span;
mod store;
mod stream;
mod temporaries;
mod transaction;
mod tree;
mod version;
mod visible;

pub use change_set::{ChangeSet, Operation, Write, WriteKind, Writes, WritesBuilder};
pub use coordinator::{Coordinator, Durability, Freshness, Local};
pub use cursor::Cursor;
pub use env::Env;
pub use envelope::Envelope;
pub use error::{Error, Result};
pub use grantor::{Grantor, Reply, Request};
pub use group::{Group, LogEntry};
pub use held_locks::HeldLocks;
pub use hybrid_clock::HybridClock;
pub use ids::{GroupId, NodeId, SpaceId, Stamp, Timestamp};
pub use key::{Direction, Key, KeyRange, MAX_KEY_BYTES};
pub use ledger::{Decision, PendingCommit};
pub use lock::{
    Asker, Backend, Lock, LockIndex, LockMode, LockOwner, LockStep, LockTable, LockWait, Resource,
};
pub use log::{LogReader, Lsn};
pub use memo::{Memo, Memos};
pub use merge::{Arrival, Emit, Merger, Operations, Reconciler, Staged, Summary, Vector, Workspace};
pub use meter::{Meter, Totals};
pub use prepared::{Holdings, PreparedTransaction};
pub use preview::{Doubt, Preview};
pub use rebase::{Export, Rebase};
pub use run::{IncomingRun, RunId};
pub use scheduler::ConcurrencyControl;
pub use sequence::{Grant, GrantRequest, Sequence};
pub use share::Share;
pub use signal::Signal;
pub use snapshot::{Entry, Scan, Snapshot, Stored};
pub use span::Span;
pub use store::{Options, Store};
pub use stream::{Point, Positions, StreamId};
pub use temporaries::Temporaries;
pub use transaction::{MAX_VALUE_BYTES, Savepoint, Transaction, View};
pub use tree::FILE_NAME as PAGE_FILE_NAME;
