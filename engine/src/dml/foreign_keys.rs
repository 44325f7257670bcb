//! Enforcing foreign keys and deferrable unique keys, when a statement ends.
//!
//! Two rules keep them under concurrency. A child takes a KEY SHARE lock on the key that it refers to, and
//! then finds it in the latest state. A parent that gives up a key has an UPDATE lock on it, and then looks
//! for children in the latest state. Whichever comes second waits, and then sees what the first did.
//!
//! An action's own changes bring further obligations, which join one queue, so a cascade of any length needs
//! no recursion. PostgreSQL works through such a queue row by row; here each constraint takes all of a
//! statement's rows at once, or as many as fit in `work_mem`, so a child table without an index is not scanned
//! once for each row.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use foldhash::fast::FixedState;
use indexmap::IndexSet;
use quire_storage::{Lock, LockMode, Resource, Span};

use super::changer::Changer;
use super::deferred::{self, Subject};
use super::filler::Filler;
use super::link::{Child, Link};
use super::rules::Rules;
use super::targets::{lock_all, lock_rows};
use crate::bind::{Binder, Parameters};
use crate::catalog::{Action, Catalog, Deferral, Oid, Table};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::exec::Spool;
use crate::functions::CallContext;
use crate::session::{concurrent_change, identity};
use crate::types::Value;

/// How many of the keys to be verified are remembered, so that a repeat is not verified again.
const RECENT_KEYS: usize = 1 << 14;

/// What changes to one table have left to be done about one constraint.
pub struct Obligation {
    subject: Subject,
    /// Where the key's columns are in the changed table.
    positions: Vec<usize>,
    duty: Duty,
}

enum Duty {
    /// Rows have taken these keys, which must exist in the parent or, if the constraint is a key, be unique.
    Verify { earlier: Spool<Vec<Value>>, recent: IndexSet<Vec<Value>, FixedState> },
    /// Parents have given up these keys, for others or (`None`) by being deleted. `action` overrides the key's.
    Release { changes: Spool<(Vec<Value>, Option<Vec<Value>>)>, action: Option<Action>, deletes: bool },
}

impl Obligation {
    /// An empty obligation for each deferrable key, each foreign key that refers to the table, and each that it has.
    pub fn of_table(catalog: &Catalog, table: &Arc<Table>) -> Vec<Obligation> {
        let incoming = catalog.references_to(table.oid).map(|(child, key)| {
            let positions = key.parent_columns.iter().filter_map(|id| table.position_of(*id)).collect();
            (child.oid, key.oid, key.deferral, true, positions)
        });
        let keys = table.indexes.iter().filter(|index| index.is_deferrable());
        let keys =
            keys.map(|key| (table.oid, key.constraint_oid, key.deferral, false, key.positions().collect()));
        let outgoing = table
            .foreign_keys
            .iter()
            .map(|key| (table.oid, key.oid, key.deferral, false, key.columns.clone()));
        let new = |(owner, constraint, deferral, is_release, positions)| {
            Obligation::new(
                Subject { changed_table: table.oid, table: owner, constraint, deferral, is_release },
                positions,
            )
        };
        keys.chain(incoming).chain(outgoing).map(new).collect()
    }

    fn new(subject: Subject, positions: Vec<usize>) -> Obligation {
        let duty = if subject.is_release {
            Duty::Release { changes: Spool::default(), action: None, deletes: false }
        } else {
            Duty::Verify { earlier: Spool::default(), recent: IndexSet::default() }
        };
        Obligation { subject, positions, duty }
    }

    /// One that was put off, and is due.
    pub(super) fn resume(cx: &mut Context, subject: Subject, keys: Vec<Vec<Value>>) -> Result<Obligation> {
        let mut obligation =
            Obligation::new(Subject { deferral: Deferral::NotDeferrable, ..subject }, Vec::new());
        match &mut obligation.duty {
            Duty::Verify { earlier: _, recent } => recent.extend(keys),
            Duty::Release { changes, action, deletes: _ } => {
                *action = Some(Action::NoAction);
                keys.into_iter().try_for_each(|key| changes.push(cx, (key, None)))?;
            }
        }
        Ok(obligation)
    }

    /// Takes note of one row's change.
    pub fn note(&mut self, cx: &mut Context, old: Option<&[Value]>, new: Option<&[Value]>) -> Result<()> {
        if let (Some(old), Some(new)) = (old, new)
            && self.positions.iter().all(|position| old[*position] == new[*position])
        {
            return Ok(());
        }
        let key_of =
            |row: &[Value]| self.positions.iter().map(|position| row[*position].clone()).collect::<Vec<_>>();
        match &mut self.duty {
            Duty::Verify { earlier, recent } => {
                recent.extend(new.map(key_of));
                if recent.len() == RECENT_KEYS {
                    recent.drain(..).try_for_each(|key| earlier.push(cx, key))?;
                }
            }
            Duty::Release { changes, action: _, deletes } => {
                if let Some(key) = old.map(key_of).filter(|key| !key.iter().any(Value::is_null)) {
                    *deletes |= new.is_none();
                    changes.push(cx, (key, new.map(key_of)))?;
                }
            }
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        match &self.duty {
            Duty::Verify { earlier, recent } => earlier.is_empty() && recent.is_empty(),
            Duty::Release { changes, .. } => changes.is_empty(),
        }
    }
}

/// Meets the obligations, and those that doing so brings about.
pub fn discharge(cx: &mut Context, obligations: Vec<Obligation>) -> Result<()> {
    let mut enforcer = Enforcer { queue: obligations.into(), rules: BTreeMap::new() };
    while let Some(obligation) = enforcer.queue.pop_front() {
        cx.tick()?;
        cx.await_predecessors()?;
        enforcer.meet(cx, obligation)?;
    }
    Ok(())
}

struct Enforcer {
    queue: VecDeque<Obligation>,
    /// The tables that actions have changed. They are locked, so their rules stay as planned.
    rules: BTreeMap<Oid, Rules>,
}

impl Enforcer {
    fn meet(&mut self, cx: &mut Context, obligation: Obligation) -> Result<()> {
        let Obligation { subject, positions: _, duty } = obligation;
        let is_deferred = cx.transaction.timing.defers(subject.constraint, subject.deferral);
        let catalog = cx.transaction.latest_catalog()?;
        let Some(table) = catalog.table(subject.table) else { return Ok(()) };
        let key = table.foreign_keys.iter().find(|key| key.oid == subject.constraint);
        match (duty, key) {
            (Duty::Verify { earlier, recent }, _) => {
                let index = table.indexes.iter().find(|index| index.constraint_oid == subject.constraint);
                let link = key
                    .filter(|_| !is_deferred)
                    .map(|key| link(cx, subject, key.parent, LockMode::RowShare))
                    .transpose()?
                    .flatten();
                let (mut earlier, mut recent) = (earlier.finish()?, Some(Vec::from_iter(recent)));
                while let Some(keys) = earlier.read_batch(cx)?.or_else(|| recent.take()) {
                    match (&link, index) {
                        _ if is_deferred => deferred::postpone(cx, subject, &keys)?,
                        (Some((link, _)), _) => verify(cx, link, &keys)?,
                        (None, Some(index)) => deferred::require_unique(cx, table, index, &keys)?,
                        (None, None) => {}
                    }
                }
            }
            (Duty::Release { changes, action, deletes }, Some(key)) => {
                // One statement, or one action, either deletes or updates.
                let action = action.unwrap_or(if deletes { key.on_delete } else { key.on_update });
                let only_checks = matches!(action, Action::NoAction | Action::Restrict);
                let mode = if only_checks { LockMode::RowShare } else { LockMode::RowExclusive };
                let Some((link, catalog)) = link(cx, subject, subject.table, mode)? else { return Ok(()) };
                // A key is given up before another row takes it, so no batch meets children that an earlier one moved.
                let mut changes = changes.finish()?;
                while let Some(changes) = changes.read_batch(cx)? {
                    if is_deferred && action == Action::NoAction {
                        deferred::postpone(
                            cx,
                            subject,
                            &changes.into_iter().map(|(key, _)| key).collect::<Vec<_>>(),
                        )?;
                    } else if only_checks {
                        forbid_orphans(cx, &link, &changes, action == Action::Restrict)?;
                    } else {
                        // The child's checks and defaults are its owner's code, which must not run as anybody else.
                        let owner = Some(catalog.privileges(link.child.oid).owner);
                        identity::as_definer(cx, owner, |cx| {
                            self.act(cx, &catalog, &link, action, &changes)
                        })?;
                    }
                }
            }
            (Duty::Release { .. }, None) => {}
        }
        Ok(())
    }

    /// Deletes or updates the children of keys that have gone.
    fn act(
        &mut self,
        cx: &mut Context,
        catalog: &Catalog,
        link: &Link,
        action: Action,
        changes: &[(Vec<Value>, Option<Vec<Value>>)],
    ) -> Result<()> {
        let is_delete = changes.iter().any(|(_, new)| new.is_none());
        let deletes = action == Action::Cascade && is_delete;
        let is_set = |position: &usize| {
            !is_delete || link.key.cleared.is_empty() || link.key.cleared.contains(position)
        };
        let keys: Vec<_> = changes.iter().map(|(old, _)| &old[..]).collect();
        let children =
            lock_children(cx, link, &keys, if deletes { LockMode::UPDATE } else { LockMode::NO_KEY_UPDATE })?;
        if children.is_empty() {
            return Ok(());
        }
        require_visible(cx, link, &children)?;

        let table = &link.child;
        let rules = match self.rules.get(&table.oid) {
            Some(rules) => rules.clone(),
            None => Rules::new(&cx.names()?, table.clone())?,
        };
        self.rules.insert(table.oid, rules.clone());
        let mut defaults = match action {
            Action::SetDefault => Some(key_defaults(cx, link)?).map(|filler| (filler.evaluator(), filler)),
            _ => None,
        };
        let mut changer = Changer::with_obligations(cx, &rules, Obligation::of_table(catalog, table));
        for Child { key_index, locator } in children {
            let stored = cx.transaction.storage.get_latest(table.space, &locator.key)?;
            let old = rules
                .decode(locator.key, stored.ok_or_else(|| Error::internal("a locked row is gone"))?.value)?;
            let key = match (action, &changes[key_index].1, &mut defaults) {
                (Action::Cascade, None, _) => None,
                (Action::Cascade, Some(new), _) => Some(link.assign_to_child(new, cx.format())?),
                (_, _, Some((evaluator, filler))) => {
                    let row = filler.fill(cx, evaluator, std::iter::empty())?;
                    Some(link.key.columns.iter().map(|position| row[*position].clone()).collect())
                }
                _ => Some(vec![Value::Null; link.key.columns.len()]),
            };
            let mut new = key.map(|key| {
                let mut row = old.values.clone();
                link.key
                    .columns
                    .iter()
                    .zip(key)
                    .filter(|(position, _)| is_set(position))
                    .for_each(|(position, value)| row[*position] = value);
                row
            });
            if let Some(row) = &mut new {
                changer.complete(cx, row)?;
            }
            changer.stage(cx, Some(old), new)?;
        }
        self.queue.extend(changer.into_obligations(cx)?);
        // A default, or a new key once rounded to the child's type, may be the very key that went.
        if deletes || action == Action::SetNull { Ok(()) } else { forbid_orphans(cx, link, changes, false) }
    }
}

/// Locks the table at a foreign key's other end. Meanwhile the key may have been dropped, or renamed.
fn link(
    cx: &mut Context,
    subject: Subject,
    other: Oid,
    mode: LockMode,
) -> Result<Option<(Link, Arc<Catalog>)>> {
    cx.lock_object(other, mode)?;
    let catalog = cx.transaction.catalog_for_locked(other)?;
    let found = catalog.table(subject.table).and_then(|child| {
        let key = child.foreign_keys.iter().find(|key| key.oid == subject.constraint)?;
        Some(Link::new(key, child, catalog.table(key.parent)?))
    });
    Ok(found.transpose()?.map(|link| (link, catalog)))
}

/// Fills in the defaults of the key's columns, and of no others.
fn key_defaults(cx: &mut Context, link: &Link) -> Result<Filler> {
    let others = (0..link.child.columns.len()).filter(|position| !link.key.columns.contains(position));
    Filler::new(&mut Binder::new(&cx.names()?, "", Parameters::None), &link.child, others.map(Some).collect())
}

/// Makes sure that each of the children's keys has a parent, and will until this transaction ends.
fn verify(cx: &mut Context, link: &Link, child_keys: &[Vec<Value>]) -> Result<()> {
    let format = cx.format().clone();
    let as_parent =
        |key: &Vec<Value>| link.as_parent(key, &format).filter(|key| !key.iter().any(Value::is_null));
    let lock = |key: Vec<Value>| Lock {
        resource: Resource::Key(link.parent_index.space, link.index_key(&key)),
        mode: LockMode::KEY_SHARE,
    };
    lock_all(cx, child_keys.iter().filter_map(as_parent).map(lock))?;
    if cx.transaction.storage.is_serializable() {
        for key in child_keys.iter().filter_map(as_parent) {
            cx.tick()?;
            cx.declare_read(link.parent_index.space, Span::of_key(&link.index_key(&key)), true)?;
        }
    }

    // An index that is younger than the snapshot cannot say what that has.
    let is_readable =
        cx.catalog()?.table(link.parent.oid).is_none_or(|seen| seen.indexes.contains(&link.parent_index));
    let (latest, pinned) =
        (cx.transaction.latest_view(), cx.transaction.pinned_view().filter(|_| is_readable));
    for child_key in child_keys {
        cx.tick()?;
        if !link.needs_parent(child_key)? {
            continue;
        }
        let Some(key) = as_parent(child_key) else { return Err(link.missing_parent(child_key, &format)) };
        let exists = link.has_parent(cx, &latest, &key)?;
        let is_visible = pinned.as_ref().map_or(Ok(exists), |view| link.has_parent(cx, view, &key))?;
        if is_visible && !exists {
            return Err(concurrent_change("update"));
        }
        // An action may have changed or deleted the child since it was noted.
        if !is_visible && !link.children(cx, Some(&latest), &[&key])?.is_empty() {
            return Err(link.missing_parent(child_key, &format));
        }
    }
    Ok(())
}

/// Fails if a key that has gone has children. Unless `restrict`, another row may have taken the key over.
fn forbid_orphans(
    cx: &mut Context,
    link: &Link,
    changes: &[(Vec<Value>, Option<Vec<Value>>)],
    restrict: bool,
) -> Result<()> {
    let latest = cx.transaction.latest_view();
    let mut keys = Vec::new();
    for (key, _) in changes {
        cx.tick()?;
        if restrict || !link.has_parent(cx, &latest, key)? {
            keys.push(&key[..]);
        }
    }
    // The lock waits out a transaction that is deleting the child.
    match lock_children(cx, link, &keys, LockMode::KEY_SHARE)?.first() {
        Some(child) => Err(link.still_referenced(keys[child.key_index], cx.format())),
        None => Ok(()),
    }
}

/// Finds and locks the latest children of keys that are locked, so that they can gain no others.
fn lock_children(cx: &mut Context, link: &Link, keys: &[&[Value]], mode: LockMode) -> Result<Vec<Child>> {
    let is_declared = cx.transaction.storage.is_serializable() && !keys.is_empty();
    let declared =
        is_declared.then(|| cx.seeing_own_writes(|cx| link.children(cx, None, keys))).transpose()?;
    'search: while !keys.is_empty() {
        let children = link.children(cx, Some(&cx.transaction.latest_view()), keys)?;
        lock_rows(cx, &link.child, children.iter().map(|child| &child.locator), mode)?;
        let latest = cx.transaction.latest_view();
        for Child { locator, .. } in &children {
            let stored = cx.transaction.storage.get(&latest, link.child.space, &locator.key)?;
            if stored.is_none_or(|stored| stored.timestamp != locator.timestamp) {
                continue 'search;
            }
        }
        if cx.transaction.pinned.is_some() && declared.is_some_and(|declared| declared != children) {
            return Err(concurrent_change("update"));
        }
        return Ok(children);
    }
    Ok(Vec::new())
}

/// REPEATABLE READ may change only the versions that its snapshot has.
fn require_visible(cx: &Context, link: &Link, children: &[Child]) -> Result<()> {
    let Some(pinned) = cx.transaction.pinned_view() else { return Ok(()) };
    for Child { locator, .. } in children {
        let seen = cx.transaction.storage.get(&pinned, link.child.space, &locator.key)?;
        if seen.is_none_or(|seen| seen.timestamp != locator.timestamp) {
            return Err(concurrent_change("update"));
        }
    }
    Ok(())
}
