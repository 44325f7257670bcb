//! Tables whose rows are computed when they are read: the system relations, the views in `quire`, and sequences.

use std::sync::Arc;

use quire_storage::{SpaceId, Span};

use super::{Oid, Sequence, lock_waits};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::host::Host;
use crate::merge::conflicts;
use crate::saga;
use crate::system::{self, SystemRelation};
use crate::types::{Type, Value};

const SEQUENCE: &[(&str, Type)] =
    &[("last_value", Type::Int8), ("log_cnt", Type::Int8), ("is_called", Type::Bool)];

#[derive(Debug)]
pub struct VirtualTable {
    pub schema: String,
    pub name: String,
    pub columns: Vec<(String, Type)>,
    source: Source,
}

#[derive(Debug)]
enum Source {
    Host,
    Conflicts,
    Sagas,
    LockWaits,
    System(&'static SystemRelation),
    Sequence(Arc<Sequence>),
}

impl VirtualTable {
    fn new(schema: &str, name: &str, columns: &[(&str, Type)], source: Source) -> VirtualTable {
        let columns = columns.iter().map(|(name, data_type)| (name.to_string(), *data_type)).collect();
        VirtualTable { schema: schema.to_owned(), name: name.to_owned(), columns, source }
    }

    /// Looks in a system schema. A relation that PostgreSQL has there and Quire lacks is an error.
    pub fn find(host: &dyn Host, schema: &str, name: &str) -> Result<Option<VirtualTable>> {
        if let Some(relation) = SystemRelation::find(schema, name)? {
            let columns = relation.columns.iter().map(|column| (column.name, column.ty));
            let columns: Vec<_> = columns.chain([("tableoid", Type::Oid)]).collect();
            return Ok(Some(VirtualTable::new(schema, name, &columns, Source::System(relation))));
        }
        let (columns, source) = match (schema, name) {
            ("quire", "lock_waits") => (lock_waits::COLUMNS, Source::LockWaits),
            ("quire", "conflicts") => (conflicts::COLUMNS, Source::Conflicts),
            ("quire", "sagas") => (saga::COLUMNS, Source::Sagas),
            ("quire", _) => match host.views().iter().find(|view| view.name == name) {
                Some(view) => (&view.columns[..], Source::Host),
                None => return Ok(None),
            },
            _ => return Ok(None),
        };
        Ok(Some(VirtualTable::new(schema, name, columns, source)))
    }

    pub fn of_sequence(sequence: &Arc<Sequence>) -> VirtualTable {
        VirtualTable::new(&sequence.schema, &sequence.name, SEQUENCE, Source::Sequence(sequence.clone()))
    }

    /// Whether its rows come from the database. A node that is cut off can still give the others.
    pub fn needs_snapshot(&self) -> bool {
        !matches!(
            self.source,
            Source::Host
                | Source::LockWaits
                | Source::System(SystemRelation {
                    name: "pg_database" | "pg_roles" | "pg_auth_members" | "pg_stat_activity",
                    ..
                })
        )
    }

    /// What a reader needs SELECT on, unless it is open to all.
    pub fn guard(&self) -> Option<Oid> {
        match &self.source {
            Source::Sequence(sequence) => Some(sequence.oid),
            Source::System(relation) if relation.is_secret() => Some(Oid(relation.oid.into())),
            _ => None,
        }
    }

    /// Drops the rows that quote a table which the role cannot read. Such a row has the table's OID at its end.
    fn readable(&self, cx: &Context, mut rows: Vec<Vec<Value>>) -> Result<Vec<Vec<Value>>> {
        let catalog = cx.transaction.latest_catalog()?;
        rows.retain_mut(|row| match row.drain(self.columns.len()..).next() {
            Some(Value::Int(oid)) => cx.authority().may_read(&catalog, Oid(oid as u64)),
            _ => true,
        });
        Ok(rows)
    }

    /// Whether its last column is `tableoid`, which `*` leaves out.
    pub fn has_table_oid(&self) -> bool {
        matches!(self.source, Source::System(_))
    }

    /// The error for a statement that would write to it.
    pub fn cannot_change(&self) -> Error {
        match self.source {
            Source::Sequence(_) => {
                Error::new(SqlState::WRONG_OBJECT_TYPE, format!("cannot change sequence \"{}\"", self.name))
            }
            _ => Error::unsupported(format_args!("changing {}.{}", self.schema, self.name)),
        }
    }

    /// The spaces that it reads directly, where a commit that is in doubt must be waited for.
    fn spaces(&self) -> &'static [SpaceId] {
        match self.source {
            Source::Sagas => &[SpaceId::SAGAS, SpaceId::SAGA_STEPS],
            Source::System(SystemRelation { name: "pg_prepared_xacts", .. }) => &[SpaceId::PREPARED],
            _ => &[],
        }
    }

    pub fn rows(&self, cx: &mut Context) -> Result<Vec<Vec<Value>>> {
        if cx.view().is_ok_and(|view| view.snapshot().has_doubts()) {
            self.spaces()
                .iter()
                .try_for_each(|space| cx.declare_read(*space, Span::all(), true).map(drop))?;
        }
        let engine = &cx.connection.engine;
        match &self.source {
            Source::Host => {
                self.readable(cx, engine.host().view_rows(cx.connection.database.group, &self.name)?)
            }
            Source::Conflicts => conflicts::rows(cx).and_then(|rows| self.readable(cx, rows)),
            Source::Sagas => saga::rows(cx),
            Source::LockWaits => lock_waits::rows(cx),
            Source::System(relation) => system::rows(relation, cx),
            Source::Sequence(sequence) => {
                let (value, is_called) = crate::session::sequences::position(cx, sequence)?;
                Ok(vec![vec![value.into(), Value::Int(0), is_called.into()]])
            }
        }
    }
}
