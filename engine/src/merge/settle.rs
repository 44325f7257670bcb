//! Brings the tables and their indexes into line with the histories, touching only rows that a change bears on.
//!
//! A row is *taken up*, which removes it from its table, and later judged, which shows or hides it. Either may
//! bear on others: the hidden rows that are hooked on its keys, the rivals that it outranks, and its children.
//! They are taken up in turn, parents' tables first, until every row has its verdict.
//!
//! A row whose foreign key runs in a circle is shown on trust, and *doubted*. When its stratum has no more to
//! judge, doubted rows that have no parent are stranded, and their children doubted. That leaves the largest set
//! of rows that all have parents, which is the same whatever came first.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use quire_storage::{Key, KeyRange, Lock, LockMode, Resource, SpaceId, Workspace, WriteKind};

use super::history::{Fate, History};
use super::layout::{Entry, Layout, Need, Reference, Schema, table_lock};
use super::verdict::Verdict;
use super::{RowId, rules, state};
use crate::error::Result;
use crate::types::Value;

/// Parents' keys, each with its values.
type Keys = BTreeMap<Key, Vec<Value>>;

/// The queues are in order of stratum.
pub struct Settler<'a> {
    pub work: &'a mut Workspace,
    schema: &'a Schema,
    /// Indexes that have no entries yet. Nothing is judged until there are none.
    pub unbuilt: Vec<SpaceId>,
    taken_up: BTreeMap<(usize, RowId), History>,
    woken: Vec<RowId>,
    /// The keys that may have gone, by the child's space and which of its references.
    released: BTreeMap<(usize, SpaceId, usize), Keys>,
    doubted: BTreeSet<(usize, RowId)>,
}

impl<'a> Settler<'a> {
    pub fn new(work: &'a mut Workspace, schema: &'a Schema) -> Self {
        let (unbuilt, taken_up, woken, released, doubted) = Default::default();
        Settler { work, schema, unbuilt, taken_up, woken, released, doubted }
    }

    pub fn backlog(&self) -> usize {
        self.taken_up.len()
    }

    fn place_of(&self, id: RowId) -> (usize, RowId) {
        (self.schema.layout(id.0).map_or(0, |layout| layout.stratum), id)
    }

    /// Takes up a row that every write will have seen, under a key that has had none.
    pub fn found(&mut self, id: RowId, row: Bytes) {
        let history = History { shown: None, ..History::of_ancient(id.clone(), Some(row)) };
        self.taken_up.insert(self.place_of(id), history);
    }

    /// Takes a row up, and lets `edit` change its history.
    pub fn take_up(
        &mut self,
        id: RowId,
        edit: impl FnOnce(&mut Workspace, &mut History) -> Result<()>,
    ) -> Result<()> {
        let place = self.place_of(id);
        if let Some(history) = self.taken_up.get_mut(&place) {
            return edit(self.work, history);
        }
        let mut history = state::history(self.work, &place.1, self.schema.is_live(place.1.0))?;
        state::mark_hidden(self.work, &history, false)?;
        let held = std::mem::take(&mut history.hooks).into_iter().filter(|hook| hook.holds);
        for (space, key) in held.map(|hook| (hook.space, hook.key)).chain(self.withdraw(&mut history)?) {
            self.woken.extend(state::hooked_on(self.work, space, &key)?);
        }
        edit(self.work, &mut history)?;
        self.taken_up.insert(place, history);
        Ok(())
    }

    pub fn reconsider(&mut self, id: RowId) -> Result<()> {
        self.take_up(id, |_, _| Ok(()))
    }

    /// Removes a row from its table, if it is there. Returns the unique values that it had.
    fn withdraw(&mut self, history: &mut History) -> Result<Vec<(SpaceId, Key)>> {
        let (space, key) = &history.id;
        let Some(row) = history.shown.take().filter(|_| self.schema.is_live(*space)) else {
            return Ok(Vec::new());
        };
        self.work.write(*space, WriteKind::Row, key, Some(row.clone()), None)?;
        let Some(layout) = self.schema.layout(*space) else { return Ok(Vec::new()) };
        self.work.require(table_lock(&layout.table, LockMode::RowExclusive));
        let (values, address) = (layout.values(&row)?, Bytes::copy_from_slice(key));
        for (space, number) in layout.children.iter().copied() {
            let Some(child) = self.schema.layout(space) else { continue };
            let reference = &child.references[number];
            let released = reference.referenced(&values).map(|key| (reference.link.index_key(&key), key));
            self.released.entry((child.stratum, space, number)).or_default().extend(released);
        }
        let mut claims = Vec::new();
        for Entry { space, kind, key, claim } in
            layout.entries(key, &row, &values, |space| !self.unbuilt.contains(&space))?
        {
            self.work.write(space, kind, &key, Some(address.clone()), None)?;
            claims.extend(claim.map(|claim| (space, claim)));
        }
        Ok(claims)
    }

    /// Returns when every row has its verdict.
    pub fn settle(&mut self) -> Result<()> {
        loop {
            while let Some(id) = self.woken.pop() {
                self.reconsider(id)?;
            }
            let released = self.released.first_key_value().map_or(usize::MAX, |((stratum, ..), _)| *stratum);
            let doubted = self.doubted.first().map_or(usize::MAX, |(stratum, _)| *stratum);
            if let Some(next) =
                self.taken_up.first_entry().filter(|next| next.key().0 <= released.min(doubted))
            {
                let history = next.remove();
                self.judge(history)?;
            } else if let Some(next) = self.released.first_entry().filter(|_| released <= doubted) {
                let ((_, space, number), keys) = next.remove_entry();
                self.schema
                    .layout(space)
                    .map_or(Ok(()), |layout| self.release(layout, &layout.references[number], keys))?;
            } else if let Some((_, id)) = self.doubted.pop_first() {
                self.schema.layout(id.0).map_or(Ok(()), |layout| self.strand_if_orphan(layout, &id))?;
            } else {
                return Ok(());
            }
        }
    }

    fn judge(&mut self, mut history: History) -> Result<()> {
        let (space, row) = (history.id.0, rules::resolve(&history)?.row);
        let was_shown = std::mem::take(&mut history.fate) == Fate::Shown;
        match (self.schema.layout(space), row) {
            _ if !self.schema.is_live(space) && history.winner().is_some() => history.fate = Fate::Hidden,
            (_, None) => {}
            (None, row) => {
                self.work.write(space, WriteKind::Row, &history.id.1, None, row.clone())?;
                history.shown = row;
            }
            (Some(layout), Some(row)) => {
                let verdict = Verdict::on(self.work, layout, &history, &row)?;
                if verdict.flaw.is_some() {
                    if was_shown {
                        self.work.transaction().group().meter().note_clash();
                    }
                    (history.fate, history.hooks) = (Fate::Hidden, verdict.hooks(layout, false));
                } else {
                    self.show(layout, &history.id, &row, verdict)?;
                    history.shown = Some(row);
                }
            }
        }
        state::store(self.work, history)
    }

    fn show(&mut self, layout: &Layout, id: &RowId, row: &Bytes, verdict: Verdict) -> Result<()> {
        verdict.outranked.into_iter().try_for_each(|rival| self.reconsider(rival))?;
        self.work.require(table_lock(&layout.table, LockMode::RowExclusive));
        self.work.write(id.0, WriteKind::Row, &id.1, None, Some(row.clone()))?;
        let address = Bytes::copy_from_slice(&id.1);
        for Entry { space, kind, key, claim } in &verdict.entries {
            // The entries of a deferrable key differ, and only their value is locked.
            if let Some(claim) = claim.as_ref().filter(|claim| *claim != key) {
                self.work.require(Lock {
                    resource: Resource::Key(*space, claim.clone()),
                    mode: LockMode::NO_KEY_UPDATE,
                });
            }
            self.work.write(*space, *kind, key, None, Some(address.clone()))?;
        }
        for (space, key) in layout.contacts(&id.1, &verdict.entries).filter(|_| !layout.children.is_empty()) {
            self.woken.extend(state::hooked_on(self.work, space, key)?);
        }
        for (reference, need) in layout.references.iter().zip(verdict.needs) {
            self.doubted.extend(reference.is_cyclic.then(|| (layout.stratum, id.clone())));
            if let Need::Key(key) = need {
                self.work.require(table_lock(&reference.link.parent, LockMode::RowShare));
                self.work.require(Lock {
                    resource: Resource::Key(reference.parent_space(), key),
                    mode: LockMode::KEY_SHARE,
                });
            }
        }
        Ok(())
    }

    /// Finds the children of those of `keys` that have not come back.
    fn release(&mut self, layout: &Layout, reference: &Reference, keys: Keys) -> Result<()> {
        let (mut gone, mut ranges) = (BTreeSet::new(), Vec::new());
        for (key, values) in keys {
            if self.work.get(reference.parent_space(), &key)?.is_none() {
                ranges.push(reference.children_range(&values));
                gone.insert(key);
            }
        }
        // Without an index, one scan serves all the keys.
        let ranges = ranges
            .into_iter()
            .collect::<Option<_>>()
            .unwrap_or_else(|| vec![(layout.table.space, KeyRange::all())]);
        for (space, range) in ranges {
            let mut cursor = self.work.scan(space, range);
            while let Some(entry) = cursor.next(self.work.transaction())? {
                let is_row = space == layout.table.space;
                let id = (layout.table.space, Key::from_slice(if is_row { entry.key } else { entry.value }));
                let stored = if is_row { None } else { self.work.get(id.0, &id.1)? };
                let Some(row) = stored.as_deref().or(is_row.then_some(entry.value)) else { continue };
                match reference.need(&layout.values(row)?) {
                    Need::Key(key) if gone.contains(&key) && reference.is_cyclic => {
                        _ = self.doubted.insert((layout.stratum, id))
                    }
                    Need::Key(key) if gone.contains(&key) => self.reconsider(id)?,
                    _ => {}
                }
            }
        }
        Ok(())
    }

    fn strand_if_orphan(&mut self, layout: &Layout, id: &RowId) -> Result<()> {
        let mut history = state::history(self.work, id, true)?;
        let Some(row) = history.shown.clone() else { return Ok(()) };
        let verdict = Verdict::on(self.work, layout, &history, &row)?;
        if verdict.missing_parent(self.work, layout, true)?.is_none() {
            return Ok(());
        }
        self.withdraw(&mut history)?;
        (history.fate, history.hooks) = (Fate::Stranded, verdict.hooks(layout, true));
        state::store(self.work, history)
    }
}
