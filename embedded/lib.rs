//! Quire inside your own process: PostgreSQL's SQL on a data directory, with no server.
//!
//! ```
//! let database = quiredb::Database::in_memory()?; // or Database::open("path")
//! let mut connection = database.connect()?;
//! connection.batch("CREATE TABLE pets (name text PRIMARY KEY, age int)")?;
//! connection.execute("INSERT INTO pets VALUES ($1, $2)", &[&"Tom", &3])?;
//! let rows = connection.query("SELECT name, age FROM pets WHERE age > $1", &[&2])?;
//! assert_eq!(rows[0].get::<String>("name")?, "Tom");
//! # Ok::<(), quiredb::Error>(())
//! ```
//!
//! A directory is the same as that of `quire serve` and `quire shell`, and one process has it at a time. Give each
//! thread a [`Connection`] of its own: they run in parallel, under the usual isolation levels. Every call blocks,
//! and a commit returns once it is flushed. Whoever can open the directory is its superuser.
//!
//! This crate is Quire's only stable Rust interface. It shows no type of the crates beneath it, and values cross it
//! in PostgreSQL's text form. Left out on purpose: replication, and COPY to or from the client.

#![warn(missing_docs)]

mod connection;
mod error;
mod row;
mod values;

use std::path::Path;
use std::sync::Arc;

use quire_server::{Background, Node};
use quire_storage::env::MemoryDisk;
use quire_storage::{Env, Options};

pub use crate::connection::Connection;
pub use crate::error::{Error, Result};
pub use crate::row::Row;
pub use crate::values::{FromSql, ToSql};

/// An open data directory. It is closed once its clones and its connections have all been dropped.
#[derive(Clone)]
pub struct Database(Arc<Open>);

struct Open {
    node: Arc<Node>,
    upkeep: Option<Background>,
}

impl Database {
    /// Opens a directory, and creates or recovers it if need be. One that belongs to a cluster is read-only.
    pub fn open(directory: impl AsRef<Path>) -> Result<Self> {
        Self::start(Node::open_directory(directory.as_ref()))
    }

    /// An empty database that keeps nothing.
    pub fn in_memory() -> Result<Self> {
        let env = Env::with_disk(Arc::new(MemoryDisk::default()));
        Self::start(Node::open_alone(env, Options::default(), "local"))
    }

    fn start(node: quire_storage::Result<Node>) -> Result<Self> {
        let node = Arc::new(node.map_err(Error::wrap)?);
        let upkeep = Background::start(node.clone()).map_err(|why| {
            Error::wrap(quire_storage::Error::Io(format!("could not start a thread: {why}")))
        })?;
        Ok(Self(Arc::new(Open { node, upkeep: Some(upkeep) })))
    }

    /// Connects to the database `postgres`, which every directory has.
    pub fn connect(&self) -> Result<Connection> {
        self.connect_to("postgres")
    }

    /// Connects to a database that CREATE DATABASE has made.
    pub fn connect_to(&self, name: &str) -> Result<Connection> {
        Connection::open(self.clone(), name)
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.upkeep.take().into_iter().for_each(Background::stop);
        futures::executor::block_on(tokio::task::unconstrained(self.node.close()));
    }
}

impl std::fmt::Debug for Database {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Database").finish_non_exhaustive()
    }
}
