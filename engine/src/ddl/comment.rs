//! COMMENT ON.

use std::sync::Arc;

use quire_storage::LockMode;

use super::lookup::{self, Demand, Found};
use super::{save, undefined_column};
use crate::catalog::{Check, Object};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::parse::definition::{Kind, Part, Target};

pub fn set(
    cx: &mut Context,
    kind: Kind,
    target: &Target,
    part: Option<&Part>,
    text: &Option<String>,
) -> Result<()> {
    // This keeps other DDL off an object, and lets writers be.
    let found = lookup::lock_target(cx, kind, target, LockMode::ShareUpdateExclusive, Demand::Ownership)??;
    if !matches!((found.kind(), part), (Kind::View, Some(Part::Column(_)))) {
        found.require(kind)?;
    }
    let (name, Found { mut object, index }) = (found.name().to_owned(), found);
    let slot = slot(&mut object, index, part).ok_or_else(|| match part {
        Some(Part::Constraint(own)) => Error::new(
            SqlState::UNDEFINED_OBJECT,
            format!("constraint \"{own}\" for {} \"{name}\" does not exist", kind.word()),
        ),
        Some(Part::Column(own)) => undefined_column(&name, own),
        None => Error::internal("an object has no comment"),
    })?;
    *slot = text.clone().filter(|text| !text.is_empty());
    save(cx, object)
}

fn slot<'a>(
    object: &'a mut Object,
    index: Option<usize>,
    part: Option<&Part>,
) -> Option<&'a mut Option<String>> {
    let of_check = |check: &'a mut Check| (&check.name, &mut check.comment);
    let (name, mut slots): (_, Vec<_>) = match (object, part) {
        (Object::Table(table), None) => {
            let table = Arc::make_mut(table);
            return Some(index.map_or(&mut table.comment, |index| &mut table.indexes[index].comment));
        }
        (Object::Sequence(sequence), _) => return Some(&mut Arc::make_mut(sequence).comment),
        (Object::Schema(schema), _) => return Some(&mut Arc::make_mut(schema).comment),
        (Object::Function(routine), _) => return Some(&mut Arc::make_mut(routine).comment),
        (Object::View(view), None) => return Some(&mut Arc::make_mut(view).comment),
        (Object::Type(user_type), None) => return Some(&mut Arc::make_mut(user_type).comment),
        (Object::Type(domain), Some(Part::Column(name) | Part::Constraint(name))) => {
            (name, Arc::make_mut(domain).domain.as_mut()?.checks.iter_mut().map(of_check).collect())
        }
        (Object::View(view), Some(Part::Column(name) | Part::Constraint(name))) => (
            name,
            Arc::make_mut(view)
                .columns
                .iter_mut()
                .map(|column| (&column.name, &mut column.comment))
                .collect(),
        ),
        (Object::Table(table), Some(Part::Column(name))) => (
            name,
            Arc::make_mut(table)
                .columns
                .iter_mut()
                .map(|column| (&column.name, &mut column.comment))
                .collect(),
        ),
        (Object::Table(table), Some(Part::Constraint(name))) => {
            let table = Arc::make_mut(table);
            let keys = table
                .indexes
                .iter_mut()
                .filter(|index| index.is_constraint())
                .map(|key| (&key.name, &mut key.constraint_comment));
            let references = table.foreign_keys.iter_mut().map(|key| (&key.name, &mut key.comment));
            (name, keys.chain(references).chain(table.checks.iter_mut().map(of_check)).collect())
        }
    };
    slots.retain(|(known, _)| *known == name);
    slots.pop().map(|(_, slot)| slot)
}
