//! Dropping objects and parts of them, with all that depends on them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use quire_storage::LockMode;

use super::dependency::{self, Item, Need, Part};
use super::edit::TableEdit;
use super::lookup::{self, Demand, Found, with_article};
use super::{build, save, sequence, skip_or_fail};
use crate::catalog::{Catalog, Object, Oid};
use crate::context::Context;
use crate::dml::deferred;
use crate::error::{Error, Notice, Result, SqlState};
use crate::functions::quote_identifier;
use crate::parse::definition::{Kind, Target};

/// How many dependents a message lists.
const MOST_LISTED: usize = 100;

pub fn named(cx: &mut Context, kind: Kind, targets: &[Target], if_exists: bool, cascade: bool) -> Result<()> {
    let mut roots = Vec::new();
    for target in targets {
        match lookup::lock_target(cx, kind, target, LockMode::AccessExclusive, Demand::EitherOwnership)? {
            Ok(found) => roots.push(droppable(cx, kind, &found)?),
            Err(missing) if missing.state == SqlState::UNDEFINED_TABLE => {
                let state = if kind == Kind::Index { SqlState::UNDEFINED_OBJECT } else { missing.state };
                let name = super::qualify(cx, &target.name)?.name;
                skip_or_fail(
                    cx,
                    if_exists,
                    Error::new(state, format!("{} \"{name}\" does not exist", kind.word())),
                )?;
            }
            Err(missing) => skip_or_fail(cx, if_exists, missing)?,
        }
    }
    items(cx, &roots, cascade)
}

/// Fails if it is of another kind, or is a part of something else.
fn droppable(cx: &Context, kind: Kind, found: &Found) -> Result<Item> {
    let (catalog, oid) = (cx.transaction.latest_catalog()?, found.object.oid());
    let required_by = |owner: Item| {
        let (name, owner) =
            (quote_identifier(found.name()), owner.describe(&catalog, cx.connection.search_path()));
        let message = format!("cannot drop {} {name} because {owner} requires it", kind.word());
        Err(Error::new(SqlState::DEPENDENT_OBJECTS_STILL_EXIST, message)
            .with_hint(format!("You can drop {owner} instead.")))
    };
    if kind == Kind::Type && !matches!(found.object, Object::Type(_)) {
        return required_by(Item::whole(oid));
    }
    let hint =
        format!("Use DROP {} to remove {}.", found.kind().word().to_uppercase(), with_article(found.kind()));
    found.require(kind).map_err(|error| error.with_hint(hint))?;
    match (&found.object, found.index) {
        (Object::Table(table), Some(index)) => {
            let item = Item::of_index(table, &table.indexes[index]);
            if table.indexes[index].is_constraint() { required_by(item) } else { Ok(item) }
        }
        (Object::Sequence(own), _) if let Some((object, id)) = sequence::identity_of(&catalog, own) => {
            required_by(Item { object, part: Part::Column(id) })
        }
        _ => Ok(Item::whole(oid)),
    }
}

/// Drops what `roots` name, which are locked. Without `cascade` it fails if anything else would have to go.
pub fn items(cx: &mut Context, roots: &[Item], cascade: bool) -> Result<()> {
    let (catalog, doomed) = lock_doomed(cx, roots, cascade)?;
    let lines = doomed.lines(|item, _| {
        format!("drop cascades to {}", item.describe(&catalog, cx.connection.search_path()))
    });
    let state = SqlState::SUCCESSFUL_COMPLETION;
    match doomed.reported.len() {
        0 => {}
        1 => cx.notice(Notice::new(state, lines)),
        count => cx
            .notice(Notice::new(state, format!("drop cascades to {count} other objects")).with_detail(lines)),
    }
    remove(cx, &catalog, &doomed.all)
}

/// Drops temporary objects and what depends on them, without a word.
pub fn drop_objects(cx: &mut Context, oids: impl IntoIterator<Item = Oid>) -> Result<()> {
    let (catalog, doomed) = lock_doomed(cx, &oids.into_iter().map(Item::whole).collect::<Vec<_>>(), true)?;
    remove(cx, &catalog, &doomed.all)
}

/// Each lock may have to wait for a transaction that adds dependents, so the search is made until it finds no more.
fn lock_doomed(cx: &mut Context, roots: &[Item], cascade: bool) -> Result<(Arc<Catalog>, Doomed)> {
    let mut locked: BTreeSet<_> = roots.iter().map(|root| root.object).collect();
    loop {
        let catalog = cx.transaction.latest_catalog()?;
        let doomed = Doomed::find(&catalog, roots);
        if !cascade && !doomed.reported.is_empty() {
            let describe = |item: Item| item.describe(&catalog, cx.connection.search_path());
            let message = match roots {
                [only] => format!("cannot drop {} because other objects depend on it", describe(*only)),
                _ => "cannot drop desired object(s) because other objects depend on them".into(),
            };
            return Err(Error::new(SqlState::DEPENDENT_OBJECTS_STILL_EXIST, message)
                .with_detail(doomed.lines(|item, on| {
                    format!("{} depends on {}", describe(item), describe_needed(&catalog, on, describe))
                }))
                .with_hint("Use DROP ... CASCADE to drop the dependent objects too."));
        }
        let unlocked: Vec<_> =
            doomed.all.iter().map(|item| item.object).filter(|oid| locked.insert(*oid)).collect();
        if unlocked.is_empty() {
            return Ok((catalog, doomed));
        }
        unlocked.into_iter().try_for_each(|oid| lookup::lock_oid(cx, oid).map(drop))?;
    }
}

/// What a foreign key needs of a key is its index.
fn describe_needed(catalog: &Catalog, item: Item, describe: impl Fn(Item) -> String) -> String {
    let mut indexes = catalog.table(item.object).into_iter().flat_map(|table| &table.indexes);
    let index = indexes.find(|index| item.part == Part::Constraint(index.constraint_oid));
    describe(index.map_or(item, |index| Item { part: Part::Index(index.oid), ..item }))
}

struct Doomed {
    all: BTreeSet<Item>,
    /// Those that need CASCADE, each with the first thing that it was found to depend on.
    reported: Vec<(Item, Item)>,
}

impl Doomed {
    fn find(catalog: &Catalog, roots: &[Item]) -> Doomed {
        let mut dependents: BTreeMap<Item, Vec<Need>> = BTreeMap::new();
        for need in catalog.objects().flat_map(|object| dependency::needs(catalog, object)) {
            dependents.entry(need.on).or_default().push(need);
        }
        let (mut all, mut reported) = (BTreeSet::new(), Vec::new());
        let mut silent: BTreeSet<_> = roots.iter().copied().collect();
        let (mut pending, mut blamed): (Vec<_>, _) = (roots.iter().rev().copied().collect(), BTreeMap::new());
        while let Some(item) = pending.pop() {
            if all.insert(item) {
                reported.push((item, *blamed.get(&item).unwrap_or(&item)));

                let mut needs: Vec<_> = dependents.get(&item).into_iter().flatten().collect();
                needs.sort_by_key(|need| match need.dependent.part {
                    Part::Index(oid) | Part::Constraint(oid) => oid,
                    _ => need.dependent.object,
                });
                silent.extend(needs.iter().filter(|need| need.is_automatic).map(|need| need.dependent));
                for need in needs.iter().rev() {
                    blamed.entry(need.dependent).or_insert(item);
                    pending.push(need.dependent);
                }
            }
        }
        let is_within = |Item { object, part }: Item| match part {
            Part::Whole => false,
            Part::Default(id) if all.contains(&Item { object, part: Part::Column(id) }) => true,
            _ => all.contains(&Item::whole(object)),
        };
        reported.retain(|(item, _)| !silent.contains(item) && !is_within(*item));
        Doomed { all, reported }
    }

    fn lines(&self, line: impl Fn(Item, Item) -> String) -> String {
        let rest = self.reported.len().saturating_sub(MOST_LISTED);
        let listed = self.reported.iter().take(MOST_LISTED).map(|(item, on)| line(*item, *on));
        listed.chain((rest > 0).then(|| format!("and {rest} other objects"))).collect::<Vec<_>>().join("\n")
    }
}

fn remove(cx: &mut Context, catalog: &Catalog, items: &BTreeSet<Item>) -> Result<()> {
    let mut parts: BTreeMap<Oid, Vec<Part>> = BTreeMap::new();
    items.iter().for_each(|item| parts.entry(item.object).or_default().push(item.part));
    for (oid, parts) in parts {
        match (catalog.object(oid).cloned(), parts.contains(&Part::Whole)) {
            (Some(Object::Table(table)), true) => {
                deferred::refuse_if_pending(cx, &table, "DROP TABLE")?;
                build::spaces(&table).for_each(|space| cx.transaction.storage.drop_space(space));
                cx.transaction.write_object(oid, None)?;
            }
            (Some(Object::Sequence(own)), true) => sequence::remove(cx, &own)?,
            (_, true) => cx.transaction.write_object(oid, None)?,
            (Some(Object::Table(table)), false) => remove_parts(TableEdit::of(table), &parts).finish(cx)?,
            (Some(Object::Type(mut domain)), false) => {
                let rules = Arc::make_mut(&mut domain).domain.iter_mut();
                rules.for_each(|rules| {
                    rules.checks.retain(|check| !parts.contains(&Part::Constraint(check.oid)))
                });
                save(cx, Object::Type(domain))?;
            }
            _ => {}
        }
    }
    Ok(())
}

fn remove_parts(mut edit: TableEdit, parts: &[Part]) -> TableEdit {
    let table = &mut edit.table;
    table.indexes.retain(|index| {
        !parts.contains(&Part::Index(index.oid)) && !parts.contains(&Part::Constraint(index.constraint_oid))
    });
    table.checks.retain(|check| !parts.contains(&Part::Constraint(check.oid)));
    table.foreign_keys.retain(|key| !parts.contains(&Part::Constraint(key.oid)));
    for position in (0..table.columns.len()).rev() {
        let column = &mut edit.table.columns[position];
        if parts.contains(&Part::Column(column.id)) {
            edit.remove_column(position);
        } else if parts.contains(&Part::Default(column.id)) {
            (column.default, column.generated) = (None, None);
        }
    }
    edit
}
