//! Keeps the types inside definitions current.
//!
//! A column holds the whole definition of its type, as it was when the column's table was last stored. ALTER TYPE
//! changes only the type's own row, and each catalog that is loaded carries the change to the type's users.

use std::sync::Arc;

use super::{Catalog, Object, Oid};
use crate::error::Result;
use crate::types::{FullType, Type};

/// Deeper types cannot be made, so this only stops a definition that is damaged.
const MAX_NESTING: usize = 64;

impl Object {
    /// The types that it is declared with.
    pub fn used_types(&self) -> Vec<FullType> {
        match self {
            Object::Type(user_type) => match (&user_type.domain, user_type.data_type.base.fields()) {
                (Some(domain), _) => vec![domain.base],
                (None, fields) => fields.unwrap_or_default().iter().map(|(_, field)| *field).collect(),
            },
            Object::Function(routine) => {
                routine.arguments.iter().map(|argument| argument.data_type).chain([routine.result]).collect()
            }
            other => other.columns().iter().map(|column| column.data_type).collect(),
        }
    }
}

/// The object that defines a type, or the elements of an array type.
pub fn definer(catalog: &Catalog, data_type: FullType) -> Option<&Object> {
    let name = data_type.domain.map(|domain| domain.name);
    catalog.type_by_oid(name.or(data_type.base.element().unwrap_or(data_type.base).defined_name())?.oid)
}

/// The objects whose types are out of date, brought up to date.
pub(super) fn refreshed(catalog: &Catalog) -> Result<Vec<(Oid, Object)>> {
    let is_defined =
        |used: &FullType| used.domain.is_some() || used.base.contains(&|part| part.defined_name().is_some());
    let mut changed = Vec::new();
    for object in catalog.objects().filter(|object| object.used_types().iter().any(is_defined)) {
        let (mut object, mut is_stale) = (object.clone(), false);
        for used in types_mut(&mut object) {
            let current = current(catalog, *used, 0)?;
            // Versions of a type are equal, and differ in their stored form.
            is_stale |= postcard::to_stdvec(&current).ok() != postcard::to_stdvec(used).ok();
            *used = current;
        }
        changed.extend(is_stale.then(|| (object.oid(), object)));
    }
    Ok(changed)
}

fn types_mut(object: &mut Object) -> Vec<&mut FullType> {
    match object {
        Object::Table(table) => {
            Arc::make_mut(table).columns.iter_mut().map(|column| &mut column.data_type).collect()
        }
        Object::View(view) => {
            Arc::make_mut(view).columns.iter_mut().map(|column| &mut column.data_type).collect()
        }
        Object::Type(user_type) => {
            let user_type = Arc::make_mut(user_type);
            user_type
                .domain
                .iter_mut()
                .map(|domain| &mut domain.base)
                .chain([&mut user_type.data_type])
                .collect()
        }
        Object::Function(routine) => {
            let routine = Arc::make_mut(routine);
            routine
                .arguments
                .iter_mut()
                .map(|argument| &mut argument.data_type)
                .chain([&mut routine.result])
                .collect()
        }
        Object::Sequence(_) | Object::Schema(_) => Vec::new(),
    }
}

fn current(catalog: &Catalog, mut used: FullType, depth: usize) -> Result<FullType> {
    if let Some(domain) = &mut used.domain
        && let Some(Object::Type(definition)) = catalog.type_by_oid(domain.name.oid)
    {
        domain.name = definition.data_type.domain.map_or(domain.name, |current| current.name);
    }
    let definition = used.base.defined_name().and_then(|name| catalog.type_by_oid(name.oid));
    let base =
        definition.map(Object::data_type).transpose()?.flatten().map_or(used.base, |current| current.base);
    used.base = match (base.element(), base.fields()) {
        _ if depth > MAX_NESTING => base,
        (Some(element), _) if matches!(base, Type::Array(_)) => {
            current(catalog, element.into(), depth + 1)?.base.array()?
        }
        (_, Some(fields)) => {
            let fields =
                fields.iter().map(|(name, field)| Ok((name.clone(), current(catalog, *field, depth + 1)?)));
            let fields = fields.collect::<Result<_>>()?;
            match base.defined_name() {
                Some(name) => Type::composite(name.clone(), fields)?,
                None => Type::row(fields)?,
            }
        }
        _ => base,
    };
    Ok(used)
}
