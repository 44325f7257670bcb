//! Who holds what, indexed both by resource and by owner.
//!
//! An owner that has gathered very many locks on keys has them replaced by ranges, which also take in
//! the gaps between them. Only gaps that nobody else holds or awaits are taken, so this never waits,
//! and adds no edge to the wait-for graph.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use smallvec::SmallVec;

use super::resource::Area;
use super::{Asker, Backend, Lock, LockMode, LockOwner, LockStep, Predecessor, Resource};
use crate::span::SpanSet;
use crate::{ConcurrencyControl, SpaceId, Span};

/// How many locks an owner gathers before they are coalesced.
pub const COALESCE_AFTER: usize = 50_000;

#[derive(Default)]
pub struct Holders {
    named: BTreeMap<Resource, SmallVec<[Hold; 1]>>,
    spans: BTreeMap<Area, Vec<(Hold, SpanSet)>>,
    owners: BTreeMap<LockOwner, Holdings>,
    pub closed_doors: usize,
}

#[derive(Clone, Copy, PartialEq)]
struct Hold {
    owner: LockOwner,
    mode: LockMode,
    /// Taken at the first step, so that no savepoint frees it.
    is_lasting: bool,
}

impl Hold {
    fn new(owner: LockOwner, step: LockStep, mode: LockMode) -> Self {
        Self { owner, mode, is_lasting: step == LockStep::FIRST }
    }

    fn covers(&self, other: Self) -> bool {
        self.owner == other.owner && self.mode.covers(other.mode) && self.is_lasting >= other.is_lasting
    }
}

#[derive(Default)]
struct Holdings {
    backend: Option<Backend>,
    lasting: Vec<(LockStep, Lock)>,
    /// In order of step.
    others: Vec<(LockStep, Lock)>,
    /// How many were added since the last coalescing.
    gathered: usize,
    /// Once it is in the log.
    commit: Option<Predecessor>,
}

impl Holders {
    pub fn has(&self, owner: LockOwner) -> bool {
        self.owners.contains_key(&owner)
    }

    pub fn backend(&self, owner: LockOwner) -> Option<Backend> {
        self.owners.get(&owner)?.backend
    }

    /// Makes an owner outlive its connection.
    pub fn detach(&mut self, owner: LockOwner) {
        if let Some(holdings) = self.owners.get_mut(&owner) {
            holdings.backend = None;
        }
    }

    pub fn commit_of(&self, owner: LockOwner) -> Option<&Predecessor> {
        self.owners.get(&owner)?.commit.as_ref()
    }

    pub fn note_commit(&mut self, owner: LockOwner, commit: Predecessor) {
        if let Some(holdings) = self.owners.get_mut(&owner) {
            holdings.commit = Some(commit);
        }
    }

    pub fn locks_of(&self, owner: LockOwner) -> Vec<Lock> {
        let holdings = self.owners.get(&owner).into_iter();
        holdings.flat_map(|all| all.lasting.iter().chain(&all.others)).map(|(_, lock)| lock.clone()).collect()
    }

    /// The first holder in the way of `lock` that `accept` takes. One may be offered several times.
    pub fn find_conflict(&self, lock: &Lock, mut accept: impl FnMut(LockOwner) -> bool) -> Option<LockOwner> {
        let mut pick =
            |hold: &Hold| (hold.mode.conflicts_with(lock.mode) && accept(hold.owner)).then_some(hold.owner);
        let named = match &lock.resource {
            Resource::Range(space, span) => {
                let is_inside = |resource: &Resource| matches!(resource, Resource::Key(other, key) if other == space && span.contains(key));
                let onward = self.named.range(Resource::Key(*space, span.start.clone())..);
                onward.take_while(|(key, _)| is_inside(key)).flat_map(|(_, holds)| holds).find_map(&mut pick)
            }
            Resource::Scheduler(own) => {
                let others = ConcurrencyControl::ALL.into_iter().filter(|other| other != own);
                others
                    .filter_map(|other| self.named.get(&Resource::Scheduler(other)))
                    .flatten()
                    .find_map(&mut pick)
            }
            resource => self.named.get(resource).and_then(|holds| holds.iter().find_map(&mut pick)),
        };
        named.or_else(|| {
            let (sets, span) = (self.spans.get(&lock.resource.area()?)?, lock.resource.span());
            sets.iter().filter(|(_, set)| set.overlaps(&span)).find_map(|(hold, _)| pick(hold))
        })
    }

    /// Whether `asker` has no need of `lock`.
    pub fn covers(&self, asker: Asker, lock: &Lock) -> bool {
        let wanted = Hold::new(asker.owner, asker.step, lock.mode);
        let sets = lock.resource.area().and_then(|area| self.spans.get(&area));
        self.named.get(&lock.resource).is_some_and(|holds| holds.iter().any(|hold| hold.covers(wanted)))
            || sets
                .into_iter()
                .flatten()
                .any(|(hold, set)| hold.covers(wanted) && set.covers(&lock.resource.span()))
    }

    /// Returns whether the owner's locks should be coalesced.
    pub fn add(&mut self, Asker { owner, step, backend, .. }: Asker, lock: Lock) -> bool {
        self.index(Hold::new(owner, step, lock.mode), &lock);
        let holdings =
            self.owners.entry(owner).or_insert_with(|| Holdings { backend, ..Holdings::default() });
        if step == LockStep::FIRST { &mut holdings.lasting } else { &mut holdings.others }.push((step, lock));
        holdings.gathered += 1;
        holdings.gathered >= COALESCE_AFTER
    }

    fn index(&mut self, hold: Hold, lock: &Lock) {
        self.closed_doors += usize::from(lock.closes_door());
        let Some(area) = lock.resource.area().filter(|_| lock.resource.is_span()) else {
            return self.named.entry(lock.resource.clone()).or_default().push(hold);
        };
        let sets = self.spans.entry(area).or_default();
        let place = sets.iter().position(|(other, _)| *other == hold).unwrap_or_else(|| {
            sets.push((hold, SpanSet::default()));
            sets.len() - 1
        });
        sets[place].1.insert(lock.resource.span());
    }

    /// Takes locks out of the index. Spans have merged there, so they are put in again from what is `kept`.
    fn unindex(
        &mut self,
        owner: LockOwner,
        gone: impl Iterator<Item = (LockStep, Lock)>,
        kept: [&[(LockStep, Lock)]; 2],
    ) {
        let mut areas = Vec::new();
        for (step, lock) in gone {
            self.closed_doors -= usize::from(lock.closes_door());
            if lock.resource.is_span() {
                areas.extend(lock.resource.area().filter(|area| !areas.contains(area)));
            } else if let Entry::Occupied(mut holds) = self.named.entry(lock.resource) {
                holds.get_mut().retain(|hold| *hold != Hold::new(owner, step, lock.mode));
                if holds.get().is_empty() {
                    holds.remove();
                }
            }
        }
        for area in areas {
            self.spans.entry(area).or_default().retain(|(hold, _)| hold.owner != owner);
            let is_here = |lock: &Lock| lock.resource.is_span() && lock.resource.area() == Some(area);
            for (step, lock) in kept.into_iter().flatten().filter(|(_, lock)| is_here(lock)) {
                self.index(Hold::new(owner, *step, lock.mode), lock);
            }
            if self.spans[&area].is_empty() {
                self.spans.remove(&area);
            }
        }
    }

    pub fn release(&mut self, owner: LockOwner, from: LockStep) {
        let Some(mut holdings) = self.owners.remove(&owner) else { return };
        if from == LockStep::FIRST {
            return self.unindex(owner, holdings.lasting.into_iter().chain(holdings.others), [&[], &[]]);
        }
        let gone = holdings.others.split_off(holdings.others.partition_point(|(step, _)| *step < from));
        holdings.gathered = holdings.gathered.saturating_sub(gone.len());
        self.unindex(owner, gone.into_iter(), [&holdings.lasting, &holdings.others]);
        self.owners.insert(owner, holdings);
    }

    /// Coalesces the locks that `owner` has gathered. A range is freed with the earliest lock in it.
    pub fn coalesce(&mut self, owner: LockOwner, is_awaited: impl Fn(&Lock) -> bool) {
        let Some(mut holdings) = self.owners.remove(&owner) else { return };
        let mut groups: BTreeMap<(SpaceId, LockMode, bool), Vec<(Span, LockStep)>> = BTreeMap::new();
        let mut gone = Vec::new();
        for list in [&mut holdings.lasting, &mut holdings.others] {
            let recent = list.len().saturating_sub(holdings.gathered)..;
            let is_keys = |(_, lock): &mut (LockStep, Lock)| matches!(lock.resource.area(), Some(Area::Keys(space)) if !space.is_built_in());
            gone.extend(list.extract_if(recent, is_keys));
        }
        for (step, Lock { resource, mode }) in &gone {
            if let Some(Area::Keys(space)) = resource.area() {
                groups
                    .entry((space, *mode, *step == LockStep::FIRST))
                    .or_default()
                    .push((resource.span(), *step));
            }
        }
        self.unindex(owner, gone.into_iter(), [&holdings.lasting, &holdings.others]);
        for ((space, mode, is_lasting), mut spans) in groups {
            let lock_on = |span| Lock { resource: Resource::keys(space, span), mode };
            let is_free = |gap: Span| {
                gap.is_empty() || {
                    let lock = lock_on(gap);
                    !is_awaited(&lock) && self.find_conflict(&lock, |other| other != owner).is_none()
                }
            };
            spans.sort_unstable();
            spans.dedup_by(|(next, next_step), (stretch, step)| {
                let joins = is_free(stretch.gap_before(next));
                if joins {
                    stretch.extend_through(std::mem::take(next));
                    *step = (*step).min(*next_step);
                }
                joins
            });
            for (span, step) in spans {
                let lock = lock_on(span);
                self.index(Hold { owner, mode, is_lasting }, &lock);
                if is_lasting { &mut holdings.lasting } else { &mut holdings.others }.push((step, lock));
            }
        }
        holdings.others.sort_by_key(|(step, _)| *step);
        self.owners.insert(owner, Holdings { gathered: 0, ..holdings });
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.named.is_empty() && self.spans.is_empty() && self.owners.is_empty()
    }
}
