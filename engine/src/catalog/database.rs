//! The list of databases, which is the catalog of the system group.
//!
//! ```text
//! key    'd'  name
//! value  format version (1 byte: 1)  postcard(Database)
//! ```
//!
//! The database `postgres` exists even without a row, so that a node has it before any write has reached it.

use std::collections::BTreeMap;

use quire_storage::{Direction, GroupId, Key, KeyRange, Snapshot, SpaceId, Transaction};
use serde::{Deserialize, Serialize};

use super::{decode, encode, write_row};
use crate::error::{Error, Result, SqlState};

pub const INITIAL_NAME: &str = "postgres";
const INITIAL_GROUP: GroupId = GroupId(1);
const PREFIX: u8 = b'd';

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Database {
    pub name: String,
    pub group: GroupId,
    /// What ALTER DATABASE SET has made the defaults of each connection.
    pub settings: BTreeMap<String, String>,
    pub comment: Option<String>,
}

impl Database {
    pub fn new(name: &str, group: GroupId) -> Database {
        Database { name: name.to_owned(), group, settings: BTreeMap::new(), comment: None }
    }
}

pub fn key(name: &str) -> Key {
    [PREFIX].into_iter().chain(name.bytes()).collect()
}

/// Looks a database up in a snapshot of the system group.
pub fn find(system: &Snapshot, name: &str) -> Result<Option<Database>> {
    match system.get(SpaceId::CATALOG, &key(name))? {
        Some(stored) => decode(&stored.value).map(Some),
        None => Ok((name == INITIAL_NAME).then(|| Database::new(name, INITIAL_GROUP))),
    }
}

/// Every database that this node knows of, in order of creation.
pub fn list(system: &Transaction) -> Result<Vec<Database>> {
    let mut databases = BTreeMap::from([(INITIAL_GROUP, Database::new(INITIAL_NAME, INITIAL_GROUP))]);
    let view = system.view(system.latest());
    let mut cursor = system.scan(&view, SpaceId::CATALOG, KeyRange::prefix(&[PREFIX]), Direction::Forward);
    while let Some(entry) = cursor.next(system)? {
        let database: Database = decode(entry.value)?;
        databases.insert(database.group, database);
    }
    Ok(databases.into_values().collect())
}

/// Stores or, given `None`, removes a database. The caller holds the lock on its key.
pub fn write(system: &mut Transaction, name: &str, database: Option<&Database>) -> Result<()> {
    write_row(system, SpaceId::CATALOG, &key(name), database.map(encode))
}

pub fn undefined(name: &str) -> Error {
    Error::new(SqlState::INVALID_CATALOG_NAME, format!("database \"{name}\" does not exist"))
}
