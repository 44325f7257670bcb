//! The objects that the catalog stores, apart from tables and their indexes.
//!
//! All definitions are serialised with postcard, which writes fields in order and without names. Any change to
//! their fields or to the order of their variants is a change of the catalog's format version.

use std::sync::Arc;

use quire_storage::SpaceId;
use serde::{Deserialize, Serialize};

use super::{Check, Column, ColumnId, Options, Source, Table, row_type};
use crate::error::Result;
use crate::functions::{QualifiedName, Volatility};
use crate::types::{FullType, Type, TypeName};

/// Identifies an object, an index or a constraint within its database. It survives renames, is never reused,
/// and fits in 31 bits. That of a temporary object is unique only in its session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Oid(pub u64);

impl Oid {
    /// The schema that a new database has, under PostgreSQL's number for it.
    pub const PUBLIC: Oid = Oid(2200);
    /// The schema of a session's temporary objects, which is there once it has had one.
    pub const TEMPORARY_SCHEMA: Oid = Oid(SpaceId::FIRST_TEMPORARY.0);

    pub fn is_temporary(self) -> bool {
        SpaceId(self.0).is_temporary()
    }
}

/// What one row of the catalog holds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Object {
    Table(Arc<Table>),
    Sequence(Arc<Sequence>),
    View(Arc<View>),
    Schema(Arc<Schema>),
    Type(Arc<UserType>),
    Function(Arc<Routine>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Schema {
    pub oid: Oid,
    pub name: String,
    pub comment: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sequence {
    pub oid: Oid,
    pub schema: String,
    pub name: String,
    /// Names the counter in storage, which is not transactional. DDL that moves the sequence starts another
    /// counter, so a rollback returns to this one untouched.
    pub counter: u64,
    pub data_type: Type,
    pub start: i64,
    pub increment: i64,
    pub min: i64,
    pub max: i64,
    pub cycle: bool,
    /// Only remembered.
    pub cache: i64,
    /// The column with which it is dropped.
    pub owner: Option<(Oid, ColumnId)>,
    pub comment: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct View {
    pub oid: Oid,
    pub schema: String,
    pub name: String,
    /// Those of its row type, and of arrays of that.
    pub type_oids: (u32, u32),
    /// A column's id is its position.
    pub columns: Vec<Column>,
    pub query: Source,
    /// WITH CHECK OPTION is `check_option`, as `local` or `cascaded`.
    pub options: Options,
    pub comment: Option<String>,
}

/// An enum, a composite type or a domain.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UserType {
    pub name: TypeName,
    /// What a column of this type has.
    pub data_type: FullType,
    pub domain: Option<DomainRules>,
    pub comment: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DomainRules {
    /// What it was declared over, which may be another domain.
    pub base: FullType,
    pub not_null: bool,
    pub default: Option<Source>,
    /// In order of name. Each reads `value`.
    pub checks: Vec<Check>,
}

/// A function in LANGUAGE sql.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Routine {
    pub oid: Oid,
    pub schema: String,
    pub name: String,
    /// Inputs and outputs, as they were written. The columns of RETURNS TABLE come last.
    pub arguments: Vec<Argument>,
    /// Several outputs make an unnamed row type.
    pub result: FullType,
    pub returns_set: bool,
    pub is_strict: bool,
    pub volatility: Volatility,
    pub body: RoutineBody,
    /// `security`; and `leakproof`, `parallel`, `cost` and `rows`, which are only remembered.
    pub options: Options,
    /// What SET clauses give to settings during a call.
    pub settings: Options,
    pub comment: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum RoutineBody {
    /// Statements in a string, whose names are looked up when it is called.
    Text(String),
    /// `RETURN expression`.
    Return(Source),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Argument {
    pub name: Option<String>,
    pub mode: ArgumentMode,
    pub data_type: FullType,
    pub default: Option<Source>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ArgumentMode {
    In,
    Out,
    InOut,
    Variadic,
    Table,
}

impl ArgumentMode {
    pub fn is_input(self) -> bool {
        matches!(self, Self::In | Self::InOut | Self::Variadic)
    }

    pub fn is_output(self) -> bool {
        matches!(self, Self::Out | Self::InOut | Self::Table)
    }
}

impl Object {
    pub fn oid(&self) -> Oid {
        match self {
            Object::Table(table) => table.oid,
            Object::Sequence(sequence) => sequence.oid,
            Object::View(view) => view.oid,
            Object::Schema(schema) => schema.oid,
            Object::Type(user_type) => Oid(user_type.name.oid.into()),
            Object::Function(routine) => routine.oid,
        }
    }

    /// Its schema and its name. A schema is in none.
    pub fn address(&self) -> (Option<&str>, &str) {
        match self {
            Object::Table(table) => (Some(&table.schema), &table.name),
            Object::Sequence(sequence) => (Some(&sequence.schema), &sequence.name),
            Object::View(view) => (Some(&view.schema), &view.name),
            Object::Schema(schema) => (None, &schema.name),
            Object::Type(user_type) => (Some(&user_type.name.schema), &user_type.name.name),
            Object::Function(routine) => (Some(&routine.schema), &routine.name),
        }
    }

    /// What messages call it.
    pub fn kind(&self) -> &'static str {
        match self {
            Object::Table(_) => "table",
            Object::Sequence(_) => "sequence",
            Object::View(_) => "view",
            Object::Schema(_) => "schema",
            Object::Type(_) => "type",
            Object::Function(_) => "function",
        }
    }

    /// The columns of a table or a view.
    pub fn columns(&self) -> &[Column] {
        match self {
            Object::Table(table) => &table.columns,
            Object::View(view) => &view.columns,
            _ => &[],
        }
    }

    /// The type that it is, or that its rows have.
    pub fn data_type(&self) -> Result<Option<FullType>> {
        Ok(match self {
            Object::Table(table) => Some(table.row_type()?.into()),
            Object::View(view) => Some(view.row_type()?.into()),
            Object::Type(user_type) => Some(user_type.data_type),
            _ => None,
        })
    }

    /// The OIDs of that type and of its array.
    pub fn type_oids(&self) -> Option<(u32, u32)> {
        match self {
            Object::Table(table) => Some(table.type_oids),
            Object::View(view) => Some(view.type_oids),
            Object::Type(user_type) => Some((user_type.name.oid, user_type.name.array_oid)),
            _ => None,
        }
    }
}

impl Sequence {
    pub fn full_name(&self) -> QualifiedName {
        QualifiedName { schema: Some(self.schema.clone()), name: self.name.clone() }
    }

    /// What storage needs to advance the counter.
    pub fn counter(&self) -> quire_storage::Sequence {
        let Sequence { counter: id, start, increment, min, max, cycle, .. } = *self;
        quire_storage::Sequence { id, start, increment, min, max, cycle }
    }
}

impl View {
    /// Whether a Boolean option is on.
    pub fn has(&self, option: &str) -> bool {
        self.options.get(option).is_some_and(|state| crate::types::text::parse_bool(state) != Some(false))
    }

    pub fn row_type(&self) -> Result<Type> {
        row_type(&self.schema, &self.name, self.type_oids, &self.columns)
    }
}

impl Routine {
    pub fn inputs(&self) -> impl Iterator<Item = &Argument> + Clone {
        self.arguments.iter().filter(|argument| argument.mode.is_input())
    }

    /// Whether it is SECURITY DEFINER, and so runs as its owner.
    pub fn is_definers(&self) -> bool {
        self.options.get("security").is_some_and(|whose| whose == "definer")
    }

    pub fn is_polymorphic(&self) -> bool {
        self.inputs().any(|argument| argument.data_type.base.is_polymorphic())
    }

    /// What tells it from other functions of its name.
    pub fn signature(&self) -> Vec<FullType> {
        self.inputs().map(|argument| argument.data_type).collect()
    }
}
