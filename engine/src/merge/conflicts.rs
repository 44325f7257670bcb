//! The writes that have lost, as `quire.conflicts` shows them.
//!
//! While a loser could still come back, it is read off the merge state. Whoever makes its loss final stores it
//! in `SpaceId::CONFLICTS`, under the same key: the loser's timestamp, and a digest of the write.

use std::collections::BTreeMap;

use bytes::Bytes;
use quire_storage::{
    Direction, Group, Key, KeyRange, NodeId, Snapshot, SpaceId, Stamp, Transaction, Workspace, WriteKind,
};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::history::{ANCIENT, Fate, History, Version};
use super::layout::{Layout, Need, Schema};
use super::verdict::{Flaw, Verdict};
use super::{rules, state};
use crate::catalog::{ColumnId, Oid, Table};
use crate::context::Context;
use crate::engine::Engine;
use crate::error::Result;
use crate::table::describe;
use crate::types::{Format, Timestamp, Type, Value};

/// Of the view `quire.conflicts`.
pub const COLUMNS: &[(&str, Type)] = &[
    ("table_name", Type::Text),
    ("reason", Type::Text),
    ("detail", Type::Text),
    ("loser_origin", Type::Text),
    ("loser_committed_at", Type::TimestampTz),
    ("loser_row", Type::Text),
    ("winner_origin", Type::Text),
    ("winner_committed_at", Type::TimestampTz),
    ("winner_row", Type::Text),
];

const DIGEST_BYTES: usize = 16;

#[derive(Serialize, Deserialize)]
pub struct Conflict {
    oid: Oid,
    table: String,
    reason: String,
    detail: Option<String>,
    loser: Side,
    winner: Option<Side>,
}

#[derive(Serialize, Deserialize)]
struct Side {
    stamp: Stamp,
    /// As JSON, unless it was a delete.
    row: Option<String>,
}

impl Side {
    fn of(table: &Table, stamp: Stamp, row: Option<&Bytes>) -> Result<Side> {
        Ok(Side { stamp, row: row.map(|row| describe::row(table, row)).transpose()? })
    }

    fn of_version(table: &Table, version: &Version) -> Result<Side> {
        Side::of(table, version.stamp, version.row())
    }

    /// What a key's history comes to.
    fn of_history(table: &Table, history: &History) -> Result<Side> {
        Side::of(table, history.rank().0, rules::resolve(history)?.row.as_ref())
    }
}

pub fn may_have_losers(history: &History) -> bool {
    !history.id.0.is_built_in() && (history.versions.len() > 1 || history.fate != Fate::Shown)
}

/// The conflicts that a row's history shows, by their keys.
pub fn of_row(work: &Workspace, schema: &Schema, history: &History) -> Result<BTreeMap<Key, Conflict>> {
    let (space, mut conflicts) = (history.id.0, BTreeMap::new());
    let layout = schema.layout(space);
    let former = if layout.is_none() { state::former(work, space)? } else { None };
    let Some(table) = layout.map(|layout| &*layout.table).or(former.as_ref().map(|former| &former.table))
    else {
        return Ok(conflicts);
    };
    let mut add = |salt: Option<u16>, loser: Side, reason: &str, detail, winner| {
        // An ancient row has no stamp to tell it from an earlier one under the same key.
        let ancient = loser.row.as_ref().filter(|_| loser.stamp == ANCIENT);
        let digest = Sha256::digest(state::encode(&(&history.id, loser.stamp, salt, ancient)));
        let key =
            loser.stamp.timestamp.0.to_be_bytes().into_iter().chain(digest.into_iter().take(DIGEST_BYTES));
        let (oid, table) = (table.oid, format!("{}.{}", table.schema, table.name));
        conflicts
            .insert(key.collect(), Conflict { oid, table, reason: reason.into(), detail, loser, winner });
    };

    let candidate = rules::resolve(history)?;
    for (loser, winner) in &candidate.losers {
        let reason = if winner.row().is_some() { "overwritten" } else { "deleted" };
        add(None, Side::of_version(table, loser)?, reason, None, Some(Side::of_version(table, winner)?));
    }
    for (slot, sum) in &candidate.overflows {
        let name =
            table.position_of(ColumnId(*slot)).map_or("a dropped column", |at| &table.columns[at].name);
        let detail = format!("{name} would be {}", Value::Numeric(sum.clone()).to_text(&Format::default()));
        let winner = Side::of_history(table, history)?;
        add(Some(*slot), Side { stamp: winner.stamp, row: None }, "overflow", Some(detail), Some(winner));
    }
    if history.fate != Fate::Shown {
        let (reason, detail, winner) = match layout.zip(candidate.row.as_ref()) {
            Some((layout, row)) => explain(work, layout, history, row)?,
            None => ("schema", "the table was dropped, truncated or rewritten".into(), None),
        };
        add(None, Side::of_history(table, history)?, reason, Some(detail), winner);
    }
    Ok(conflicts)
}

/// Why a row is hidden, and what it has lost to.
fn explain(
    work: &Workspace,
    layout: &Layout,
    history: &History,
    row: &[u8],
) -> Result<(&'static str, String, Option<Side>)> {
    let mut verdict = Verdict::on(work, layout, history, row)?;
    let flaw = verdict
        .flaw
        .take()
        .map_or_else(|| verdict.missing_parent(work, layout, true), |flaw| Ok(Some(flaw)))?;
    Ok(match flaw {
        Some(Flaw::Duplicate(space, rival)) => {
            let winner = Some(Side::of_history(&layout.table, &rival)?);
            match layout.table.indexes.iter().find(|index| index.space == space) {
                Some(index) => ("unique", index.name.clone(), winner),
                None => ("overwritten", "the row was given another primary key".into(), winner),
            }
        }
        Some(Flaw::Orphan(number)) => {
            let link = &layout.references[number].link;
            let parent = match &verdict.needs[number] {
                Need::Key(key) => state::stored_history(work, &(link.parent_index.space, key.clone()), true)?,
                _ => None,
            };
            let removal =
                parent.filter(|parent| parent.winner().is_some_and(|winner| winner.row().is_none()));
            (
                "foreign key",
                link.key.name.clone(),
                removal.map(|parent| Side { stamp: parent.rank().0, row: None }),
            )
        }
        Some(Flaw::Invalid(constraint)) => ("schema", constraint, None),
        None => ("schema", "a constraint has changed since".into(), None),
    })
}

/// The conflicts that one epoch's merge state shows. Once the epoch `is_over` the tables move on, and a history may
/// speak of a row that is gone. Its losers have been stored by then, unless the epoch ended with a restore.
fn unsettled(
    group: &Group,
    snapshot: &Snapshot,
    space: SpaceId,
    is_over: bool,
) -> Result<BTreeMap<Key, Conflict>> {
    let (work, mut conflicts) = (Workspace::new(group, snapshot.clone(), space), BTreeMap::new());
    let schema = Schema::load(&work)?;
    for id in state::rows_where(&work, may_have_losers)? {
        match state::history(&work, &id, schema.is_live(id.0))
            .and_then(|history| of_row(&work, &schema, &history))
        {
            Err(_) if is_over => {}
            found => conflicts.append(&mut found?),
        }
    }
    Ok(conflicts)
}

/// The rows of `quire.conflicts`, in the order of the losers' commits, each with its table's OID at its end.
pub fn rows(cx: &mut Context) -> Result<Vec<Vec<Value>>> {
    let (snapshot, mut conflicts) = (cx.view()?.snapshot().clone(), BTreeMap::new());
    for space in snapshot.spaces().into_iter().filter(|space| space.is_for_merging()) {
        let is_over = cx.connection.engine.host().merge_space(snapshot.group()) != Some(space);
        conflicts.append(&mut unsettled(&cx.connection.group, &snapshot, space, is_over)?);
    }
    let mut stored =
        cx.transaction.storage.scan(cx.view()?, SpaceId::CONFLICTS, KeyRange::all(), Direction::Forward);
    while let Some(entry) = stored.next(&cx.transaction.storage)? {
        conflicts.insert(entry.key.into(), state::decode(entry.value)?);
        cx.tick()?;
    }
    let name = |node: NodeId| Value::text(cx.connection.engine.host().node_name(node));
    let side = |side: Option<Side>| {
        let stamp = side.as_ref().map(|side| side.stamp).filter(|stamp| *stamp != ANCIENT);
        let time =
            stamp.map(|stamp| Value::TimestampTz(Timestamp::from_unix_micros(stamp.timestamp.micros())));
        [stamp.map(|stamp| name(stamp.origin)).into(), time.into(), side.and_then(|side| side.row).into()]
    };
    let row = |Conflict { oid, table, reason, detail, loser, winner }| {
        [&[table.into(), reason.into(), detail.into()], &side(Some(loser)), &side(winner), &[oid.into()][..]]
            .concat()
    };
    Ok(conflicts.into_values().map(row).collect())
}

/// `quire.forget_conflicts(before)`. Returns how many stored conflicts it has removed.
pub fn forget(cx: &mut Context, before: Timestamp) -> Result<i64> {
    cx.transaction.require_writable("quire.forget_conflicts()")?;
    cx.authority().require_database_owner(cx.connection.database.group, &cx.connection.database.name)?;
    cx.lock(&[whole_list()])?;
    let (latest, mut count) = (cx.transaction.latest_view(), 0);
    let mut stored =
        cx.transaction.storage.scan(&latest, SpaceId::CONFLICTS, KeyRange::all(), Direction::Forward);
    while let Some(entry) = stored.next(&cx.transaction.storage)? {
        let lost_at = state::decode::<Conflict>(entry.value)?.loser.stamp.timestamp;
        if Timestamp::from_unix_micros(lost_at.micros()) >= before {
            break;
        }
        let conflict = Some(Bytes::copy_from_slice(entry.value));
        cx.transaction.storage.write(SpaceId::CONFLICTS, WriteKind::Row, entry.key, conflict, None)?;
        count += 1;
        cx.tick()?;
    }
    Ok(count)
}

fn whole_list() -> quire_storage::Lock {
    quire_storage::Lock {
        resource: quire_storage::Resource::Space(SpaceId::CONFLICTS),
        mode: quire_storage::LockMode::Exclusive,
    }
}

/// Stores the conflicts that the merge state of finished epochs shows, and drops that state.
pub async fn close_finished_epochs(engine: &Engine, group: &Group) -> Result<()> {
    // The host is asked after the snapshot is taken, so it knows of any epoch that the snapshot has.
    let finished = |snapshot: &Snapshot| -> Vec<_> {
        let current = engine.host().merge_space(group.id());
        snapshot
            .spaces()
            .into_iter()
            .filter(|space| space.is_for_merging() && Some(*space) != current)
            .collect()
    };
    if finished(&group.snapshot()).is_empty() {
        return Ok(());
    }
    let mut transaction = Transaction::begin(engine.host().coordinator(group.id()));
    transaction.lock(&[whole_list()]).await?;
    let latest = transaction.latest();
    for space in finished(&latest) {
        for (key, conflict) in unsettled(group, &latest, space, true)? {
            if transaction.get_latest(SpaceId::CONFLICTS, &key)?.is_none() {
                transaction.write(
                    SpaceId::CONFLICTS,
                    WriteKind::Row,
                    &key,
                    None,
                    Some(state::encode(&conflict)),
                )?;
            }
        }
        transaction.drop_space(space);
    }
    Ok(transaction.commit().await?)
}
