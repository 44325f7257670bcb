//! Backing up, restoring and verifying a node. The formats and the checks are `quire_storage::backup`'s
//! and the engine's; this is what they need to know of clusters and of the real machine.
//!
//! A running node gives its `feeds` to an ordinary client as COPY output. A `stopped` directory is
//! opened in the caller's process. `restore` builds a new one.

pub(crate) mod feeds;
mod restore;
mod stopped;
mod vote;

use std::collections::BTreeMap;

pub use feeds::{BACKUP_QUERY, COMPARISON_QUERY, VERIFICATION_QUERY, read_event};
pub use quire_engine::TableMerger;
use quire_engine::types::{Timestamp, text};
use quire_engine::{Format, Type, Value};
use quire_replication::Settings;
use quire_storage::{
    Env, Error, GroupId, Operation, Result, SpaceId, Write, WriteKind, Writes, WritesBuilder,
};
pub use restore::restore;
pub use stopped::Stopped;

use crate::node::settings_key;

/// Reads a time as SQL would, in UTC unless it names a zone. Gives microseconds since 1970.
pub fn parse_time(input: &str) -> Result<i64> {
    let now = Timestamp::from_unix_micros(Env::system("").clock.now_micros());
    match text::parse(Type::TimestampTz, input, &Format { now, ..Format::default() }) {
        Ok(Value::TimestampTz(time)) if time.is_finite() => {
            Ok(time.micros().saturating_sub(Timestamp::UNIX_EPOCH.micros()))
        }
        Ok(_) => Err(Error::Refused(format!("\"{input}\" is not a finite time"))),
        Err(why) => Err(Error::Refused(why.message.clone())),
    }
}

/// A cluster keeps its databases' settings in its roster, and a node that runs alone in its store.
fn as_amendments(settings: &BTreeMap<GroupId, Settings>) -> Writes {
    let mut writes = WritesBuilder::default();
    for (group, settings) in settings {
        let (key, value) =
            (settings_key(*group), postcard::to_stdvec(settings).expect("plain data serializes"));
        let write = Write {
            space: SpaceId::SETTINGS,
            kind: WriteKind::Row,
            key: &key,
            before: None,
            after: Some(&value),
        };
        writes.push(Operation::Write(write));
    }
    writes.finish()
}
