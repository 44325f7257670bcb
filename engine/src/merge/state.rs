//! How merge state is stored in the epoch's space. It is a disk format.
//!
//! ```text
//! key                                          value (postcard)
//! 1  name of a row                             its History
//! 2  name of a row  slot  origin  position     a Step of one of its sums
//! 3  name of a row                             nothing: the row is hidden
//! 4  name of an index's key  name of a row     whether the hidden row holds that key, or waits on it
//! 5  space                                     the Former table that it belonged to
//! ```
//!
//! A *name* is a space, and then a key's length and the key, or else 255 and a long key's SHA-256. Numbers are
//! big-endian. All of it goes once every member has seen the writes that it is about.

use std::ops::Bound;

use bytes::Bytes;
use quire_storage::{Key, KeyRange, NodeId, SpaceId, Timestamp, Workspace, WriteKind};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::RowId;
use super::history::{ANCIENT, Content, Fate, History, Hook};
use crate::catalog::Table;
use crate::error::{Error, Result};
use crate::types::Value;

const HISTORY: u8 = 1;
const STEP: u8 = 2;
const HIDDEN: u8 = 3;
const HOOK: u8 = 4;
const FORMER: u8 = 5;

const LONGEST_NAMED_KEY_BYTES: usize = 128;

/// What one origin had added to a sum before one of its change sets.
#[derive(Serialize, Deserialize)]
pub struct Step {
    pub timestamp: Timestamp,
    pub before: Value,
}

/// A table whose rows a change of schema has done away with. Writes to it may still arrive.
#[derive(Serialize, Deserialize)]
pub struct Former {
    pub timestamp: Timestamp,
    pub table: Table,
}

pub fn encode(record: &impl Serialize) -> Bytes {
    postcard::to_extend(record, Vec::with_capacity(64)).expect("plain data serializes").into()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|_| malformed())
}

fn malformed() -> Error {
    Error::damaged("a record of the merge of concurrent writes is malformed")
}

fn tagged(tag: u8, rest: &[u8]) -> Key {
    let mut key = Key::from_slice(&[tag]);
    key.extend_from_slice(rest);
    key
}

fn named(tag: u8, space: SpaceId, key: &[u8]) -> Key {
    let mut name = tagged(tag, &space.0.to_be_bytes());
    if key.len() <= LONGEST_NAMED_KEY_BYTES {
        name.push(key.len() as u8);
        name.extend_from_slice(key);
    } else {
        name.push(u8::MAX);
        name.extend_from_slice(&Sha256::digest(key));
    }
    name
}

/// A row's history, if it has one. Unless its table `is_live`, the table must not be read without need.
pub fn stored_history(work: &Workspace, (space, key): &RowId, is_live: bool) -> Result<Option<History>> {
    let Some(stored) = work.get(work.space(), &named(HISTORY, *space, key))? else { return Ok(None) };
    let mut history: History = decode(&stored)?;
    let is_as_shown = |content: &Content| matches!(content, Content::AsShown);
    if (is_live && history.fate == Fate::Shown)
        || history.versions.iter().any(|version| is_as_shown(&version.content))
    {
        history.shown = work.get(*space, key)?;
    }
    for version in history.versions.iter_mut().filter(|version| is_as_shown(&version.content)) {
        version.content = Content::Row(history.shown.clone().ok_or_else(malformed)?);
    }
    history.stored = Some(stored);
    Ok(Some(history))
}

pub fn history(work: &Workspace, id: &RowId, is_live: bool) -> Result<History> {
    match stored_history(work, id, is_live)? {
        Some(history) => Ok(history),
        None => Ok(History::of_ancient(id.clone(), if is_live { work.get(id.0, &id.1)? } else { None })),
    }
}

/// Stores a history whose hooks are not set, and sets them.
pub fn store(work: &mut Workspace, mut history: History) -> Result<()> {
    mark_hidden(work, &history, true)?;
    for version in history.versions.iter_mut().filter(|version| version.row().is_some()) {
        if version.row() == history.shown.as_ref() {
            version.content = Content::AsShown;
        }
    }
    let is_needed =
        history.fate != Fate::Shown || history.versions.iter().any(|version| version.stamp != ANCIENT);
    if is_needed || history.stored.is_some() {
        let (key, after) = (named(HISTORY, history.id.0, &history.id.1), is_needed.then(|| encode(&history)));
        work.write(work.space(), WriteKind::Derived, &key, history.stored, after)?;
    }
    Ok(())
}

/// Sets or clears the entries that lead to a row, if it is hidden.
pub fn mark_hidden(work: &mut Workspace, history: &History, is_set: bool) -> Result<()> {
    if history.fate != Fate::Shown {
        let marker = named(HIDDEN, history.id.0, &history.id.1);
        work.put(work.space(), &marker, is_set.then(Bytes::new))?;
        for Hook { space, key, holds } in &history.hooks {
            let mut hook = named(HOOK, *space, key);
            hook.extend_from_slice(&marker[1..]);
            work.put(work.space(), &hook, is_set.then(|| encode(holds)))?;
        }
    }
    Ok(())
}

/// The rows whose names follow `prefix`, in the entries that `accept` takes.
fn rows_under(
    work: &Workspace,
    prefix: &[u8],
    limit: usize,
    accept: impl Fn(&[u8]) -> bool,
) -> Result<Vec<RowId>> {
    let (mut cursor, mut rows) = (work.scan(work.space(), KeyRange::prefix(prefix)), Vec::new());
    while let Some(entry) = cursor.next(work.transaction())?.filter(|_| rows.len() < limit) {
        if accept(entry.value) {
            let stored = work.get(work.space(), &tagged(HISTORY, &entry.key[prefix.len()..]))?;
            rows.push(decode::<History>(&stored.ok_or_else(malformed)?)?.id);
        }
    }
    Ok(rows)
}

pub fn hidden_rows(work: &Workspace, limit: usize) -> Result<Vec<RowId>> {
    rows_under(work, &[HIDDEN], limit, |_| true)
}

/// The hidden rows whose fate hangs on a key.
pub fn hooked_on(work: &Workspace, space: SpaceId, key: &[u8]) -> Result<Vec<RowId>> {
    rows_under(work, &named(HOOK, space, key), usize::MAX, |_| true)
}

pub fn stranded_holder(work: &Workspace, space: SpaceId, key: &[u8]) -> Result<Option<RowId>> {
    Ok(rows_under(work, &named(HOOK, space, key), 1, |holds| holds == [1])?.pop())
}

/// The rows whose histories `accept` takes. It sees them as they are stored.
pub fn rows_where(work: &Workspace, accept: impl Fn(&History) -> bool) -> Result<Vec<RowId>> {
    let (mut cursor, mut rows) = (work.scan(work.space(), KeyRange::prefix(&[HISTORY])), Vec::new());
    while let Some(entry) = cursor.next(work.transaction())? {
        rows.extend(Some(decode(entry.value)?).filter(&accept).map(|history| history.id));
    }
    Ok(rows)
}

fn steps_of((space, key): &RowId, slot: u16, origin: NodeId) -> Key {
    let mut prefix = named(STEP, *space, key);
    prefix.extend(slot.to_be_bytes().into_iter().chain(origin.0.to_be_bytes()));
    prefix
}

pub fn put_step(
    work: &mut Workspace,
    id: &RowId,
    slot: u16,
    (origin, position): (NodeId, u64),
    step: &Step,
) -> Result<()> {
    let mut key = steps_of(id, slot, origin);
    key.extend(position.to_be_bytes());
    Ok(work.write(work.space(), WriteKind::Derived, &key, None, Some(encode(step)))?)
}

/// An origin's first step beyond `position`, of which there is one.
pub fn step_after(
    work: &Workspace,
    id: &RowId,
    slot: u16,
    (origin, position): (NodeId, u64),
) -> Result<Step> {
    let mut key = steps_of(id, slot, origin);
    let end = KeyRange::prefix(&key).end;
    key.extend(position.to_be_bytes());
    let mut cursor = work.scan(work.space(), KeyRange { start: Bound::Excluded(key), end });
    decode(cursor.next(work.transaction())?.ok_or_else(malformed)?.value)
}

pub fn put_former(work: &mut Workspace, former: &Former) -> Result<()> {
    Ok(work.put(work.space(), &tagged(FORMER, &former.table.space.0.to_be_bytes()), Some(encode(former)))?)
}

pub fn former(work: &Workspace, space: SpaceId) -> Result<Option<Former>> {
    work.get(work.space(), &tagged(FORMER, &space.0.to_be_bytes()))?.map(|stored| decode(&stored)).transpose()
}

fn between(from: &[u8], before: Option<&Key>) -> KeyRange {
    let start = Bound::Included(from.max(&[HISTORY]).into());
    KeyRange { start, end: before.cloned().map_or(Bound::Unbounded, Bound::Excluded) }
}

/// Looks at up to `limit` entries from the key `from` on. Returns the rows among them that have several
/// versions, all through `horizon`, and the key that comes next.
pub fn survey(
    work: &Workspace,
    from: &[u8],
    limit: usize,
    horizon: Timestamp,
) -> Result<(Vec<RowId>, Option<Key>)> {
    let (mut cursor, mut contested) = (work.scan(work.space(), between(from, None)), Vec::new());
    for _ in 0..limit {
        let Some(entry) = cursor.next(work.transaction())? else { return Ok((contested, None)) };
        let history =
            entry.key.starts_with(&[HISTORY]).then(|| decode::<History>(entry.value)).transpose()?;
        let history = history.filter(|history| history.versions.len() > 1 && history.is_through(horizon));
        contested.extend(history.map(|history| history.id));
    }
    Ok((contested, cursor.next(work.transaction())?.map(|entry| entry.key.into())))
}

/// Forgets what no change set that is still to come could tell from its absence.
pub fn reclaim(work: &mut Workspace, from: &[u8], before: Option<&Key>, horizon: Timestamp) -> Result<()> {
    let mut cursor = work.scan(work.space(), between(from, before));
    while let Some(entry) = cursor.next(work.transaction())? {
        let is_spare = match entry.key {
            [HISTORY, ..] => decode(entry.value)
                .map(|history: History| history.fate == Fate::Shown && history.is_through(horizon))?,
            [STEP, ..] => decode::<Step>(entry.value)?.timestamp <= horizon,
            [FORMER, space @ ..] => {
                let mut rows = work.scan(work.space(), KeyRange::prefix(&tagged(HISTORY, space)));
                decode::<Former>(entry.value)?.timestamp <= horizon
                    && rows.next(work.transaction())?.is_none()
            }
            _ => false,
        };
        if is_spare {
            work.write(work.space(), WriteKind::Derived, entry.key, Some(Bytes::new()), None)?;
        }
    }
    Ok(())
}
