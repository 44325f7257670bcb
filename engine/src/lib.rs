//! Quire's SQL engine: PostgreSQL's dialect over `quire_storage`. It knows nothing of the network or of
//! replication modes, and can be embedded as a library.
//!
//! Follow `UPDATE accounts SET balance = balance - 10 WHERE id = 7` through it:
//!
//! 1. A [`Session`] gets the text. If it has seen a statement of that shape, it has the plan already, and
//!    lifts out the `10` and the `7` as parameters.
//! 2. Otherwise `parse` makes a tree, `bind` resolves its names in the `catalog` and its operators in the
//!    registry of `functions`, `access` says whether the role may, and `plan` picks the primary key to find the row by.
//! 3. The session locks the table against DDL and takes a snapshot. If the catalog in that snapshot is not
//!    the one that it planned with, it plans again.
//! 4. `exec` finds the row in the snapshot, through `table`, which knows how rows and indexes are stored.
//! 5. `dml` locks the row, deals with any newer version as the isolation level demands, computes the new
//!    one, checks the constraints, and hands it back to `table` to be written.
//! 6. The session commits, and only then tells its [`Client`] `UPDATE 1`.
//!
//! The engine is synchronous code. Wherever it needs a lock, a snapshot or a commit it hands a future to a
//! [`Waiter`], which blocks a thread or suspends a coroutine. So it can wait in the middle of an expression,
//! and a slow client holds back a scan without any buffering. The cluster reaches it only through a [`Host`],
//! and time and randomness only through the store's `Env`, so a simulation replays.
//!
//! Left out on purpose: row locks for readers, who have snapshots; vacuum, since storage keeps no dead rows; and
//! any guess at SQL that is not built, which fails with 0A000. `docs/sql.md` lists what is.
//!
//! ```
//! use quire_engine::{Blocking, Engine, types::Type};
//!
//! let engine = Engine::embedded(quire_storage::Store::in_memory());
//! let mut session = engine.connect(&Blocking, "postgres", "postgres", &[])?;
//! let statement = session.prepare(&Blocking, "SELECT $1 + 1", &[])?;
//! assert_eq!(statement.parameters(), [Type::Int4]);
//! # Ok::<(), quire_engine::Error>(())
//! ```

mod access;
mod bind;
mod catalog;
mod client;
mod context;
mod copy;
mod ddl;
mod dml;
mod engine;
pub mod error;
mod exec;
mod expr;
mod functions;
mod host;
mod merge;
mod parse;
mod plan;
mod retries;
mod saga;
mod session;
mod statistics;
mod system;
mod table;
pub mod types;
mod upkeep;

pub use access::Verifier;
pub use access::login::{Encryption, Login};
pub use client::{Client, ColumnDescription, CommandTag};
pub use engine::Engine;
pub use error::{Error, Notice, Report, Result, Severity, SqlState};
pub use host::{Blocking, ClusterCall, Feed, Host, HostView, Waiter};
pub use merge::TableMerger;
pub use session::activity::DEFAULT_MAX_CONNECTIONS;
pub use session::{Canceller, Overseer, Portal, Prepared, Progress, Session, Status, heartbeat};
pub use table::verify::{Names, verify};
pub use types::{Format, FullType, Type, Value};
pub use upkeep::Upkeep;
