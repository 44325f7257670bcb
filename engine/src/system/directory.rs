//! Everything that has a name or an OID, built in or not, and how a name is written along a search path.

use std::sync::Arc;

use super::{PG_CATALOG_OID, SystemRelation};
use crate::access::Roles;
use crate::catalog::{
    Catalog, Column, ColumnId, Index, Named, Object, Oid, SearchPath, Sequence, TEMPORARY, Table, UserType,
    View,
};
use crate::context::Context;
use crate::error::Result;
use crate::functions::QualifiedName;
use crate::types::{Format, FullType, Type, Value};

/// The schema `quire` is left out, or pg_dump would take it for a user's.
const SYSTEM_SCHEMAS: [(u32, &str); 2] = [(PG_CATALOG_OID, "pg_catalog"), (13_207, "information_schema")];

pub struct Directory {
    pub catalog: Arc<Catalog>,
    pub path: SearchPath,
    pub format: Format,
    pub database: String,
}

/// Whatever has a row in `pg_class`.
#[derive(Clone, Copy)]
pub enum Class<'a> {
    System(&'static SystemRelation),
    Table(&'a Table),
    Index(&'a Table, &'a Index),
    Sequence(&'a Sequence),
    View(&'a View),
    /// Under the OID of the type.
    Composite(&'a UserType),
}

impl From<Oid> for Value {
    fn from(oid: Oid) -> Self {
        Self::Int(oid.0 as i64)
    }
}

impl<'a> From<Named<'a>> for Class<'a> {
    fn from(named: Named<'a>) -> Self {
        match named {
            Named::Table(table) => Self::Table(table),
            Named::Index(table, index) => Self::Index(table, &table.indexes[index]),
            Named::Sequence(sequence) => Self::Sequence(sequence),
            Named::View(view) => Self::View(view),
        }
    }
}

impl<'a> Class<'a> {
    fn of(object: &'a Object) -> Option<Self> {
        match object {
            Object::Table(table) => Some(Self::Table(table)),
            Object::Sequence(sequence) => Some(Self::Sequence(sequence)),
            Object::View(view) => Some(Self::View(view)),
            Object::Type(ty) if ty.domain.is_none() && ty.data_type.base.is_row() => {
                Some(Self::Composite(ty))
            }
            _ => None,
        }
    }

    pub fn oid(self) -> Oid {
        match self {
            Self::System(relation) => Oid(relation.oid.into()),
            Self::Table(table) => table.oid,
            Self::Index(_, index) => index.oid,
            Self::Sequence(sequence) => sequence.oid,
            Self::View(view) => view.oid,
            Self::Composite(ty) => Oid(ty.name.oid.into()),
        }
    }

    /// Its schema and its name.
    pub fn address(self) -> (&'a str, &'a str) {
        match self {
            Self::System(relation) => (relation.schema, relation.name),
            Self::Table(table) => (&table.schema, &table.name),
            Self::Index(table, index) => (&table.schema, &index.name),
            Self::Sequence(sequence) => (&sequence.schema, &sequence.name),
            Self::View(view) => (&view.schema, &view.name),
            Self::Composite(ty) => (&ty.name.schema, &ty.name.name),
        }
    }

    /// `relkind`.
    pub fn kind(self) -> &'static str {
        match self {
            Self::System(SystemRelation { is_view: true, .. }) | Self::View(_) => "v",
            Self::System(_) | Self::Table(_) => "r",
            Self::Index(..) => "i",
            Self::Sequence(_) => "S",
            Self::Composite(_) => "c",
        }
    }

    pub fn columns(self) -> Vec<Column> {
        let plain = |name: &str, ty: FullType, not_null| Column {
            not_null,
            ..Column::new(ColumnId(0), name.to_owned(), ty)
        };
        let columns: Vec<_> = match self {
            Self::Table(table) => return table.columns.clone(),
            Self::View(view) => return view.columns.clone(),
            Self::System(relation) => relation
                .columns
                .iter()
                .map(|own| plain(own.name, own.ty.into(), !own.default.is_null()))
                .collect(),
            Self::Sequence(_) => {
                [("last_value", Type::Int8), ("log_cnt", Type::Int8), ("is_called", Type::Bool)]
                    .map(|(name, ty)| plain(name, ty.into(), true))
                    .into()
            }
            Self::Composite(ty) => ty
                .data_type
                .base
                .fields()
                .into_iter()
                .flatten()
                .map(|(name, ty)| plain(name, *ty, false))
                .collect(),
            Self::Index(table, index) => {
                let column = |position: usize| {
                    let Column { name, data_type, collation, .. } = &table.columns[position];
                    Column { collation: collation.clone(), ..plain(name, *data_type, false) }
                };
                let keys =
                    index.columns.iter().map(|key| match key.expression().map(|at| &index.expressions[at]) {
                        Some((source, ty)) => plain(&super::deparse::column_name(source), *ty, false),
                        None => column(key.position),
                    });
                keys.chain(index.included.iter().copied().map(column)).collect()
            }
        };
        (0..).zip(columns).map(|(id, column)| Column { id: ColumnId(id), ..column }).collect()
    }
}

/// `attnum`.
pub(super) fn number(id: ColumnId) -> i32 {
    i32::from(id.0) + 1
}

/// The schema that a type is in.
pub fn schema_of(ty: FullType) -> &'static str {
    let name = ty.domain.map(|domain| domain.name).or(ty.base.element().unwrap_or(ty.base).defined_name());
    name.map_or("pg_catalog", |name| &name.schema)
}

impl Directory {
    pub fn of(cx: &mut Context) -> Result<Self> {
        Ok(Self {
            catalog: cx.catalog()?,
            path: cx.connection.search_path().clone(),
            format: cx.connection.settings.format().clone(),
            database: cx.connection.database.name.clone(),
        })
    }

    pub fn roles(&self) -> &Roles {
        self.path.authority().roles()
    }

    pub fn schemas(&self) -> impl Iterator<Item = (Oid, &str)> {
        let stored = self.catalog.objects().filter(|object| matches!(object, Object::Schema(_)));
        let system = SYSTEM_SCHEMAS.into_iter().map(|(oid, name)| (Oid(oid.into()), name));
        system.chain(stored.map(|schema| (schema.oid(), schema.address().1)))
    }

    /// 0 if there is no such schema.
    pub fn schema_oid(&self, name: &str) -> Oid {
        let system =
            SYSTEM_SCHEMAS.iter().find(|(_, known)| *known == name).map(|(oid, _)| Oid((*oid).into()));
        system.or_else(|| self.catalog.schema_named(name).map(Object::oid)).unwrap_or(Oid(0))
    }

    /// The classes that are not built in.
    pub(super) fn stored_classes(&self) -> impl Iterator<Item = Class<'_>> {
        self.catalog.objects().filter_map(Class::of).flat_map(|class| {
            let table = if let Class::Table(table) = class { Some(table) } else { None };
            let indexes = table
                .into_iter()
                .flat_map(|table| table.indexes.iter().map(move |index| Class::Index(table, index)));
            [class].into_iter().chain(indexes)
        })
    }

    pub fn classes(&self) -> impl Iterator<Item = Class<'_>> {
        SystemRelation::all().iter().map(Class::System).chain(self.stored_classes())
    }

    pub fn class(&self, oid: Oid) -> Option<Class<'_>> {
        self.catalog.object(oid).map_or_else(|| self.classes().find(|class| class.oid() == oid), Class::of)
    }

    pub fn class_named(&self, schema: Option<&str>, name: &str) -> Option<Class<'_>> {
        self.path.candidates(&self.catalog, schema).find_map(|schema| {
            (self.catalog.named(schema, name).map(Class::from))
                .or_else(|| SystemRelation::named(schema, name).map(Class::System))
                .or_else(|| self.catalog.type_named(schema, name).and_then(Class::of))
        })
    }

    /// With its schema, unless the path leads to it.
    pub fn class_name(&self, class: Class) -> QualifiedName {
        let (schema, name) = class.address();
        let is_visible = self.class_named(None, name).is_some_and(|found| found.oid() == class.oid());
        QualifiedName { schema: (!is_visible).then(|| schema.to_owned()), name: name.to_owned() }
    }

    pub fn data_type(&self, oid: u32) -> Result<Option<FullType>> {
        let Some(object) = self.catalog.type_by_oid(oid) else {
            return Ok(Type::from_oid(oid).map(FullType::from));
        };
        object.data_type()?.map(|ty| if ty.oid() == oid { Ok(ty) } else { ty.array() }).transpose()
    }

    pub fn is_type_visible(&self, ty: FullType) -> bool {
        self.catalog.type_by_oid(ty.oid()).is_none_or(|object| {
            let name = object.address().1;
            let is_hidden = Type::all().any(|built_in| built_in.internal_name() == name);
            !is_hidden
                && self
                    .path
                    .find_type(&self.catalog, None, name)
                    .is_some_and(|found| found.oid() == object.oid())
        })
    }

    /// What `format_type` gives.
    pub fn type_name(&self, ty: FullType) -> String {
        let Some(object) = self.catalog.type_by_oid(ty.oid()) else { return ty.to_string() };
        let (schema, name) = object.address();
        let name = QualifiedName {
            schema: schema.filter(|_| !self.is_type_visible(ty)).map(str::to_owned),
            name: name.to_owned(),
        };
        let is_array = object.type_oids().is_some_and(|(_, array)| array == ty.oid());
        format!("{name}{}", if is_array { "[]" } else { "" })
    }

    /// The same, where no modifier is spoken of, so that `character` does not mean `character(1)`.
    pub fn bare_type_name(&self, ty: FullType) -> String {
        if self.catalog.type_by_oid(ty.oid()).is_some() { self.type_name(ty) } else { ty.base.to_string() }
    }

    /// `current_schemas`.
    pub fn searched_schemas(&self, with_implicit: bool) -> Vec<&str> {
        let exists = |name: &&str| *name != TEMPORARY || self.catalog.schema_named(name).is_some();
        let listed: Vec<_> = self.path.existing(&self.catalog).collect();
        let all =
            self.path.candidates(&self.catalog, None).filter(|name| self.catalog.check_schema(name).is_ok());
        all.filter(exists).filter(|name| with_implicit || listed.contains(name)).collect()
    }
}
