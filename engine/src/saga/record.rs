//! How sagas are stored. It is a disk format.
//!
//! ```text
//! space       key                                               value
//! SAGAS       label                                             1  postcard(Saga)
//! SAGA_STEPS  label  number from 1 (8 bytes, big-endian)        1  postcard(Step)
//! SAGAS_DUE   label                                             empty
//! ```
//!
//! A label is the name, a zero, and the node that began the saga (4 bytes, big-endian): nodes that commit on
//! their own may each begin one of the same name. The 1 is the format's version.
//! A saga has at least one step, and is in `SAGAS_DUE` exactly while it is
//! [`State::Aborting`], so that a node finds its work without reading the open ones.

use bytes::Bytes;
use quire_storage::{
    Cursor, Direction, Key, KeyRange, Lock, LockMode, NodeId, Resource, SpaceId, Transaction, View, WriteKind,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::access::RoleId;
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::session::Connection;

const FORMAT_VERSION: u8 = 1;
const MAX_NAME_BYTES: usize = 1000;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Saga {
    pub state: State,
    /// How many compensations it has, and so the number of the next to run.
    pub steps: u64,
    pub started_micros: i64,
    /// Who took its first step.
    pub owner: RoleId,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum State {
    Open,
    Aborting,
    /// The next compensation failed, and waits for somebody to ask again.
    Failed {
        sqlstate: String,
        message: String,
    },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub sql: String,
    /// Who recorded it, and so whom it runs as.
    pub role: RoleId,
    pub settings: Vec<(String, String)>,
}

/// Locks a saga, whether or not it exists, and reads its latest state.
pub fn lock(cx: &mut Context, name: &str) -> Result<Option<Saga>> {
    if name.len() > MAX_NAME_BYTES {
        let message = format!("a saga's name can take at most {MAX_NAME_BYTES} bytes");
        return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message));
    }
    let resource = Resource::Key(SpaceId::SAGAS, Key::from_slice(name.as_bytes()));
    cx.lock(&[Lock { resource, mode: LockMode::UPDATE }])?;
    let label = label(cx, name)?;
    if let Some(node) = keeper(cx.connection, &label) {
        let message = format!(
            "saga \"{name}\" stays at the node that began it, {}",
            cx.connection.engine.host().node_name(node)
        );
        return Err(Error::new(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, message));
    }
    let stored = cx.transaction.storage.get_latest(SpaceId::SAGAS, &label)?;
    stored.map(|stored| decode(&stored.value)).transpose()
}

/// That of this node's saga of the name, or else of another node's, or else of the one that this node would begin.
pub fn label(cx: &Context, name: &str) -> Result<Key> {
    let (storage, prefix): (_, Key) = (&cx.transaction.storage, name.bytes().chain([0]).collect());
    let own: Key = prefix.iter().copied().chain(storage.group().node().0.to_be_bytes()).collect();
    if storage.get_latest(SpaceId::SAGAS, &own)?.is_some() {
        return Ok(own);
    }
    let mut others = storage.scan(
        &cx.transaction.latest_view(),
        SpaceId::SAGAS,
        KeyRange::prefix(&prefix),
        Direction::Forward,
    );
    Ok(others.next(storage)?.map_or(own, |other| other.key.into()))
}

/// The other node that alone may go on with a saga, since no lock would keep two from running a compensation.
pub fn keeper(connection: &Connection, label: &[u8]) -> Option<NodeId> {
    let node = NodeId(u32::from_be_bytes(*label.last_chunk()?));
    (node != connection.group.node() && connection.is_multi_master()).then_some(node)
}

/// Stores or, given `None`, removes a saga that is locked.
pub fn write_saga(cx: &mut Context, name: &str, saga: Option<&Saga>) -> Result<()> {
    let is_due = saga.is_some_and(|saga| saga.state == State::Aborting);
    let label = label(cx, name)?;
    put(cx, SpaceId::SAGAS_DUE, &label, is_due.then(Bytes::new))?;
    put(cx, SpaceId::SAGAS, &label, saga.map(encode))
}

pub fn write_step(cx: &mut Context, name: &str, number: u64, step: Option<&Step>) -> Result<()> {
    put(cx, SpaceId::SAGA_STEPS, &step_key(&label(cx, name)?, number), step.map(encode))
}

pub fn read_step(storage: &Transaction, view: &View, label: &[u8], number: u64) -> Result<Step> {
    let stored = storage.get(view, SpaceId::SAGA_STEPS, &step_key(label, number))?;
    decode(&stored.ok_or_else(malformed)?.value)
}

pub fn scan(storage: &Transaction, view: &View, space: SpaceId) -> Cursor {
    storage.scan(view, space, KeyRange::all(), Direction::Forward)
}

pub fn name(label: &[u8]) -> Result<String> {
    String::from_utf8(label.iter().copied().take_while(|byte| *byte != 0).collect()).map_err(|_| malformed())
}

fn step_key(label: &[u8], number: u64) -> Key {
    label.iter().copied().chain(number.to_be_bytes()).collect()
}

fn put(cx: &mut Context, space: SpaceId, key: &[u8], after: Option<Bytes>) -> Result<()> {
    let before = cx.transaction.storage.get_latest(space, key)?.map(|stored| stored.value);
    if before != after {
        cx.transaction.storage.write(space, WriteKind::Row, key, before, after)?;
    }
    Ok(())
}

fn encode(record: &impl Serialize) -> Bytes {
    postcard::to_extend(record, vec![FORMAT_VERSION]).expect("plain data serializes").into()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let rest = bytes.strip_prefix(&[FORMAT_VERSION]).ok_or_else(malformed)?;
    postcard::from_bytes(rest).map_err(|_| malformed())
}

fn malformed() -> Error {
    Error::damaged("a saga's record is malformed")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_forms_are_fixed() {
        let state = State::Failed { sqlstate: "23505".into(), message: "m".into() };
        assert_eq!(
            &encode(&Saga { state, steps: 3, started_micros: 4, owner: RoleId(9) })[..],
            b"\x01\x02\x0523505\x01m\x03\x08\x09"
        );
        let step = Step { sql: "q".into(), role: RoleId(9), settings: vec![("a.b".into(), "c".into())] };
        assert_eq!(&encode(&step)[..], b"\x01\x01q\x09\x01\x03a.b\x01c");
        assert_eq!(&step_key(b"s\0", 258)[..], b"s\0\0\0\0\0\0\0\x01\x02");
    }
}
