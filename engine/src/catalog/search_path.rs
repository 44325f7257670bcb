//! The schemas in which a name without one is looked for, which are only those that the role may use.

use std::sync::Arc;

use super::{Catalog, Named, Object};
use crate::access::{Authority, Rights};
use crate::error::{Error, Result, SqlState};
use crate::functions::QualifiedName;

/// The schema of a session's temporary objects.
pub const TEMPORARY: &str = "pg_temp";
/// The schemas that hold only what is built in.
pub const SYSTEM_SCHEMAS: [&str; 3] = ["pg_catalog", "information_schema", "quire"];

/// Some of its schemas may not exist.
#[derive(Clone, Debug, Default)]
pub struct SearchPath {
    /// As the setting has them, with `$user`.
    written: Arc<[String]>,
    authority: Authority,
}

impl PartialEq for SearchPath {
    fn eq(&self, other: &SearchPath) -> bool {
        self.authority == other.authority && self.is_of(&other.written)
    }
}

impl SearchPath {
    pub fn new(written: Arc<[String]>, authority: Authority) -> SearchPath {
        SearchPath { written, authority }
    }

    #[inline]
    pub fn is_of(&self, written: &Arc<[String]>) -> bool {
        Arc::ptr_eq(&self.written, written) || self.written == *written
    }

    /// Whose path it is.
    pub fn authority(&self) -> &Authority {
        &self.authority
    }

    fn usable<'a>(&'a self, catalog: &'a Catalog) -> impl Iterator<Item = &'a str> {
        let schemas =
            self.written.iter().map(|name| if name == "$user" { self.authority.name() } else { name });
        schemas.filter(|name| self.check_usage(catalog, Some(name)).is_ok())
    }

    /// Fails if a name is qualified by a schema that the role may not look in.
    pub fn check_usage(&self, catalog: &Catalog, schema: Option<&str>) -> Result<()> {
        let schema = schema.filter(|_| !self.authority.is_superuser());
        schema.map_or(Ok(()), |schema| self.authority.require_on_schema(catalog, schema, Rights::USAGE))
    }

    /// The same, and also if there is no such schema.
    pub fn check_schema(&self, catalog: &Catalog, schema: &str) -> Result<()> {
        catalog.check_schema(schema).and_then(|()| self.check_usage(catalog, Some(schema)))
    }

    /// The schemas to try for a name, in order. `pg_temp` and `pg_catalog` come first unless the path places them.
    /// A schema that is given is taken as it is: see [`SearchPath::check_usage`].
    pub fn candidates<'a>(
        &'a self,
        catalog: &'a Catalog,
        schema: Option<&'a str>,
    ) -> impl Iterator<Item = &'a str> {
        let implicit = [TEMPORARY, "pg_catalog"]
            .into_iter()
            .filter(|name| !self.written.iter().any(|listed| listed == name));
        let path = implicit.chain(self.usable(catalog));
        schema.into_iter().chain(path.filter(move |_| schema.is_none()))
    }

    pub fn find<'c>(&self, catalog: &'c Catalog, schema: Option<&str>, name: &str) -> Option<Named<'c>> {
        self.candidates(catalog, schema).find_map(|schema| catalog.named(schema, name))
    }

    /// A type, or a table or a view for the type of its rows.
    pub fn find_type<'c>(
        &self,
        catalog: &'c Catalog,
        schema: Option<&str>,
        name: &str,
    ) -> Option<&'c Object> {
        self.candidates(catalog, schema).find_map(|schema| catalog.type_named(schema, name))
    }

    /// An object's name, with its schema unless the path leads to it.
    pub fn spell(&self, catalog: &Catalog, object: &Object) -> QualifiedName {
        let (schema, name) = object.address();
        let has_name = |schema: &&str| match object {
            Object::Type(_) => catalog.type_named(schema, name).is_some(),
            Object::Function(_) => {
                *schema != TEMPORARY && catalog.routines_named(schema, name).next().is_some()
            }
            _ => catalog.named(schema, name).is_some(),
        };
        let found = self.candidates(catalog, None).find(has_name);
        QualifiedName { schema: schema.filter(|_| schema != found).map(str::to_owned), name: name.to_owned() }
    }

    /// The schemas on the path that exist.
    pub fn existing<'a>(&'a self, catalog: &'a Catalog) -> impl Iterator<Item = &'a str> {
        self.usable(catalog).filter(|schema| catalog.check_schema(schema).is_ok())
    }

    /// The schema in which to create an object of this name.
    pub fn creation_schema(&self, catalog: &Catalog, name: &QualifiedName) -> Result<String> {
        let schema = name.schema.as_deref().or(self.existing(catalog).next());
        let schema = schema.ok_or_else(|| {
            Error::new(SqlState::INVALID_SCHEMA_NAME, "no schema has been selected to create in")
        })?;
        catalog.check_schema(schema)?;
        if SYSTEM_SCHEMAS.contains(&schema) {
            let message = format!("permission denied to create \"{schema}.{}\"", name.name);
            return Err(Error::new(SqlState::INSUFFICIENT_PRIVILEGE, message)
                .with_detail("System catalog modifications are currently disallowed."));
        }
        Ok(schema.to_owned())
    }
}
