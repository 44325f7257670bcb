//! Locking objects by name. The name may come to stand for something else during the wait.
//!
//! Privileges are checked before the lock as well as after, so that nobody can hold up a table that is not theirs.

use std::sync::Arc;

use quire_storage::LockMode;

use super::{expression, qualify};
use crate::access::{Authority, Extent, Rights};
use crate::catalog::{Catalog, Named, Object, Oid, SYSTEM_SCHEMAS, TEMPORARY, Table, undefined_relation};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::functions::QualifiedName;
use crate::parse::definition::{Kind, Target};
use crate::types::{FullType, Typmod};

/// What the current role must have of an object.
#[derive(Clone, Copy)]
pub enum Demand {
    Ownership,
    /// Its own, or its schema's, as for DROP.
    EitherOwnership,
    Whole(Rights),
    AnyColumn(Rights),
    /// Any privilege at all.
    Acquaintance,
}

/// The latest definition of something that is locked.
pub struct Found {
    pub object: Object,
    /// An index is locked through its table.
    pub index: Option<usize>,
}

impl Found {
    pub fn kind(&self) -> Kind {
        match &self.object {
            Object::Table(_) if self.index.is_some() => Kind::Index,
            Object::Table(_) => Kind::Table,
            Object::Sequence(_) => Kind::Sequence,
            Object::View(_) => Kind::View,
            Object::Schema(_) => Kind::Schema,
            Object::Type(user_type) if user_type.domain.is_some() => Kind::Domain,
            Object::Type(_) => Kind::Type,
            Object::Function(_) => Kind::Function,
        }
    }

    pub fn name(&self) -> &str {
        match (&self.object, self.index) {
            (Object::Table(table), Some(index)) => &table.indexes[index].name,
            (object, _) => object.address().1,
        }
    }

    /// Fails unless a command for this kind of object applies. A domain is a type too.
    pub fn require(&self, kind: Kind) -> Result<()> {
        if self.kind() == kind || (self.kind(), kind) == (Kind::Domain, Kind::Type) {
            return Ok(());
        }
        Err(Error::new(
            SqlState::WRONG_OBJECT_TYPE,
            format!("\"{}\" is not {}", self.name(), with_article(kind)),
        ))
    }

    pub fn check(&self, demand: Demand, authority: &Authority, catalog: &Catalog) -> Result<()> {
        let (oid, schema) =
            (self.object.oid(), self.object.address().0.and_then(|name| catalog.schema_named(name)));
        match demand {
            Demand::Whole(rights) => authority.require(catalog, oid, rights, Extent::Whole),
            Demand::AnyColumn(rights) => authority.require(catalog, oid, rights, Extent::AnyColumn),
            _ if authority.owns(catalog, oid) => Ok(()),
            Demand::Acquaintance => authority.require(catalog, oid, Rights::ALL, Extent::AnyColumn),
            Demand::EitherOwnership if schema.is_some_and(|schema| authority.owns(catalog, schema.oid())) => {
                Ok(())
            }
            Demand::Ownership | Demand::EitherOwnership => {
                let kind = if self.index.is_some() { "index" } else { self.object.kind() };
                authority.require_owner(catalog.privileges(oid).owner, kind, self.name())
            }
        }
    }

    pub fn into_table(self) -> Result<Arc<Table>> {
        self.require(Kind::Table)?;
        let Object::Table(table) = self.object else { return Err(Error::internal("a table is none")) };
        Ok(table)
    }
}

pub fn with_article(kind: Kind) -> String {
    format!("{} {}", if kind == Kind::Index { "an" } else { "a" }, kind.word())
}

/// The inner error says that there is no such object.
pub fn lock_target(
    cx: &mut Context,
    kind: Kind,
    target: &Target,
    mode: LockMode,
    demand: Demand,
) -> Result<Result<Found>> {
    let (name, mut signature) = (qualify(cx, &target.name)?, target.arguments.as_ref().map(|_| Vec::new()));
    for written in target.arguments.iter().flatten() {
        match expression::named_type(cx, "", written) {
            Ok(data_type) => {
                signature.get_or_insert_default().push(FullType { typmod: Typmod::NONE, ..data_type })
            }
            Err(error) if error.state == SqlState::UNDEFINED_OBJECT => return Ok(Err(error)),
            Err(error) => return Err(error),
        }
    }
    lock(cx, kind, &name, signature.as_deref(), mode, demand)
}

/// Locks a relation of any kind.
pub fn lock_existing(
    cx: &mut Context,
    name: &QualifiedName,
    mode: LockMode,
    demand: Demand,
) -> Result<Found> {
    lock(cx, Kind::Table, name, None, mode, demand)?
}

fn lock(
    cx: &mut Context,
    kind: Kind,
    name: &QualifiedName,
    signature: Option<&[FullType]>,
    mode: LockMode,
    demand: Demand,
) -> Result<Result<Found>> {
    let mut locked = None;
    loop {
        let catalog = cx.transaction.latest_catalog()?;
        let found = match find(cx, &catalog, kind, name, signature) {
            Err(error)
                if matches!(error.state, SqlState::AMBIGUOUS_FUNCTION | SqlState::INSUFFICIENT_PRIVILEGE) =>
            {
                return Err(error);
            }
            Err(missing) => return Ok(Err(missing)),
            Ok(found) => found,
        };
        found.check(demand, cx.authority(), &catalog)?;
        let oid = found.object.oid();
        if locked.replace(oid) == Some(oid) {
            return cx.transaction.catalog_for_locked(oid).map(|_| Ok(found));
        }
        cx.lock_object(oid, mode)?;
    }
}

fn find(
    cx: &Context,
    catalog: &Catalog,
    kind: Kind,
    name: &QualifiedName,
    signature: Option<&[FullType]>,
) -> Result<Found> {
    let (path, schema) = (cx.connection.search_path(), name.schema.as_deref());
    schema.map_or(Ok(()), |schema| path.check_schema(catalog, schema))?;
    let (object, index) = match kind {
        Kind::Schema if name.name == TEMPORARY || SYSTEM_SCHEMAS.contains(&name.name.as_str()) => {
            return Err(Error::new(
                SqlState::INSUFFICIENT_PRIVILEGE,
                format!("schema \"{}\" is built in", name.name),
            ));
        }
        Kind::Schema => (catalog.check_schema(&name.name).map(|()| catalog.schema_named(&name.name))?, None),
        Kind::Type | Kind::Domain => (path.find_type(catalog, schema, &name.name), None),
        Kind::Function => (catalog.object(find_function(cx, catalog, name, signature)?), None),
        _ => {
            let named = path
                .find(catalog, schema, &name.name)
                .ok_or_else(|| undefined_relation(schema, &name.name))?;
            (
                catalog.object(named.object_oid()),
                if let Named::Index(_, index) = named { Some(index) } else { None },
            )
        }
    };
    let missing = || Error::new(SqlState::UNDEFINED_OBJECT, format!("type \"{name}\" does not exist"));
    Ok(Found { object: object.ok_or_else(missing)?.clone(), index })
}

fn find_function(
    cx: &Context,
    catalog: &Catalog,
    name: &QualifiedName,
    signature: Option<&[FullType]>,
) -> Result<Oid> {
    let schemas = cx.connection.search_path().candidates(catalog, name.schema.as_deref());
    let mut overloads = schemas.flat_map(|schema| catalog.routines_named(schema, &name.name));
    let Some(signature) = signature else {
        return match (overloads.next(), overloads.next()) {
            (Some(only), None) => Ok(only.oid),
            (None, _) => Err(Error::new(
                SqlState::UNDEFINED_FUNCTION,
                format!("could not find a function named \"{name}\""),
            )),
            _ => Err(Error::new(
                SqlState::AMBIGUOUS_FUNCTION,
                format!("function name \"{name}\" is not unique"),
            )
            .with_hint("Specify the argument list to select the function unambiguously.")),
        };
    };
    overloads.find(|routine| routine.signature() == signature).map(|routine| routine.oid).ok_or_else(|| {
        let types: Vec<_> = signature.iter().map(ToString::to_string).collect();
        Error::new(
            SqlState::UNDEFINED_FUNCTION,
            format!("function {name}({}) does not exist", types.join(", ")),
        )
    })
}

/// Locks an object for a change, and returns its latest definition unless it was dropped during the wait.
pub fn lock_oid(cx: &mut Context, oid: Oid) -> Result<Option<Object>> {
    cx.lock_object(oid, LockMode::AccessExclusive)?;
    Ok(cx.transaction.catalog_for_locked(oid)?.object(oid).cloned())
}
