//! Carries out the operations of one change set.
//!
//! A change of schema must leave the same state whether a concurrent write came before it or after. So it first
//! takes up every row that its author had not seen as it now is. What stays in the tables is what the author
//! proved its constraints on, and the new indexes are built from that. The rest is then judged as if it had
//! arrived later.

use bytes::Bytes;
use quire_storage::{Arrival, Key, KeyRange, Operations, SpaceId, Workspace, WriteKind};

use super::history::{Content, Fate, History, Version};
use super::layout::{Entry, Layout, Reference, Schema};
use super::operation::Operation;
use super::settle::Settler;
use super::state::{self, Former};
use crate::error::Result;

/// A large change set is settled in parts of this many rows, which changes nothing in the outcome.
const LARGEST_BACKLOG: usize = 50_000;

fn read(work: &Workspace, operations: &mut Operations) -> Result<Option<Operation>> {
    operations.read(work)?.map(|operation| state::decode(&operation)).transpose()
}

pub fn change_set(
    work: &mut Workspace,
    old: &Schema,
    arrival: &Arrival,
    operations: &mut Operations,
) -> Result<()> {
    let (mut next, mut changes_schema) = (read(work, operations)?, false);
    while let Some(Operation::Define(key, after)) = &next {
        work.write(SpaceId::CATALOG, WriteKind::Row, key, work.get(SpaceId::CATALOG, key)?, after.clone())?;
        (next, changes_schema) = (read(work, operations)?, true);
    }
    let new = changes_schema.then(|| Schema::load(work)).transpose()?;
    let mut settler = Settler::new(work, new.as_ref().unwrap_or(old));
    if let Some(new) = &new {
        leave(&mut settler, old, new, arrival)?;
    }
    while let Some(operation) = next {
        // No write can be concurrent with a table's first rows, so a bulk load leaves no histories to reclaim.
        let is_first = |space| {
            !old.is_live(space)
                && new
                    .as_ref()
                    .and_then(|new| new.layout(space))
                    .is_some_and(|layout| layout.references.is_empty())
        };
        match operation {
            Operation::Write { id, row: Some(row), ruling: _ } if is_first(id.0) => settler.found(id, row),
            operation => carry_out(&mut settler, arrival, operation)?,
        }
        if settler.backlog() >= LARGEST_BACKLOG && settler.unbuilt.is_empty() {
            settler.settle()?;
        }
        next = read(settler.work, operations)?;
    }
    new.as_ref().map_or(Ok(()), |new| enter(&mut settler, old, new))?;
    settler.settle()
}

fn carry_out(settler: &mut Settler, arrival: &Arrival, operation: Operation) -> Result<()> {
    match operation {
        Operation::Define(..) => Err(crate::Error::damaged("a change set has its operations out of order")),
        Operation::DropSpace(space) => {
            settler.work.drop_space(space);
            Ok(())
        }
        Operation::Write { id, row, ruling } => settler.take_up(id, |work, history| {
            let mut version = Version::new(arrival, row.map_or(Content::Deleted, Content::Row));
            ruling.map_or(Ok(()), |ruling| ruling.apply(work, arrival, history, &mut version))?;
            if history.versions.iter().any(|other| other.stands() && !other.is_within(&arrival.seen)) {
                work.transaction().group().meter().note_clash();
            }
            history.add(version, &arrival.seen);
            Ok(())
        }),
        Operation::Retire(id) => settler.take_up(id, |_, history| {
            history.retire(arrival);
            Ok(())
        }),
        Operation::Reclaim { from, before, horizon } => {
            settler.settle()?;
            state::reclaim(settler.work, &from, before.as_ref(), horizon)
        }
    }
}

/// The tables whose rows outlive a change of schema, as they were and as they are.
fn survivors<'a>(old: &'a Schema, new: &'a Schema) -> impl Iterator<Item = (&'a Layout, &'a Layout)> {
    old.layouts().filter_map(|old| Some((old, new.layout(old.table.space)?)))
}

fn leave(settler: &mut Settler, old: &Schema, new: &Schema, arrival: &Arrival) -> Result<()> {
    for (old, new) in survivors(old, new) {
        let spaces = new.table.indexes.iter().map(|index| index.space);
        settler.unbuilt.extend(spaces.filter(|space| {
            *space != new.table.space && old.table.indexes.iter().all(|index| index.space != *space)
        }));
    }
    let is_ending = |space| old.is_live(space) && !new.is_live(space);
    for layout in old.layouts().filter(|layout| is_ending(layout.table.space)) {
        state::put_former(
            settler.work,
            &Former { timestamp: arrival.stamp.timestamp, table: (*layout.table).clone() },
        )?;
    }
    let is_unseen = |version: &Version| !version.is_within(&arrival.seen);
    let is_affected = |history: &History| {
        let space = history.id.0;
        !space.is_built_in()
            && (is_ending(space) || history.fate != Fate::Shown || history.versions.iter().any(is_unseen))
    };
    for id in state::rows_where(settler.work, is_affected)? {
        settler.take_up(id, |_, history| {
            history.versions.iter_mut().for_each(|version| version.is_suspect |= is_unseen(version));
            if is_ending(history.id.0) {
                history.retire(arrival);
            }
            Ok(())
        })?;
    }
    Ok(())
}

fn enter(settler: &mut Settler, old: &Schema, new: &Schema) -> Result<()> {
    let unbuilt = std::mem::take(&mut settler.unbuilt);
    for layout in
        new.layouts().filter(|layout| layout.table.indexes.iter().any(|index| unbuilt.contains(&index.space)))
    {
        let mut rows = settler.work.scan(layout.table.space, KeyRange::all());
        while let Some(row) = rows.next(settler.work.transaction())? {
            let entries = layout
                .entries(row.key, row.value, &layout.values(row.value)?, |space| unbuilt.contains(&space))?;
            for Entry { space, kind, key, claim: _ } in entries {
                settler.work.write(space, kind, &key, None, Some(Bytes::copy_from_slice(row.key)))?;
            }
        }
    }
    settler.settle()?;

    // A parent may have gone, with nobody looking for its children, before the foreign key came.
    let identity = |reference: &Reference| (reference.link.key.oid, reference.parent_space());
    for (old, layout) in survivors(old, new) {
        for reference in layout
            .references
            .iter()
            .filter(|new| old.references.iter().all(|old| identity(old) != identity(new)))
        {
            let mut rows = settler.work.scan(layout.table.space, KeyRange::all());
            while let Some(row) = rows.next(settler.work.transaction())? {
                if !reference.is_met(settler.work, &reference.need(&layout.values(row.value)?))? {
                    settler.reconsider((layout.table.space, Key::from_slice(row.key)))?;
                }
            }
        }
    }
    Ok(())
}
