//! The statements that define objects, and their grammar.
//!
//! `sqlparser` reads the expressions, queries and types in them. All else is read here, so that a clause is
//! either in these trees or has been refused.

mod alter;
mod clauses;
mod create;
mod function;
mod sequence;
mod table;

use sqlparser::ast::{DataType, Expr, ObjectName, Query};

pub(super) use self::alter::target;
pub use self::alter::{alter, comment, drop, reindex, truncate};
pub(super) use self::clauses::cascade;
pub use self::create::{create, select_into};
pub use self::function::{CreateFunction, FunctionAttributes, FunctionBody};
pub use self::sequence::SequenceOptions;
pub use self::table::index_key;
use super::Statement;
use super::access::RoleName;
use crate::catalog::{Action, Deferral, Generated, OnCommit, Options};

/// A part of a statement, with the text that it was read from.
#[derive(Clone, Debug, PartialEq)]
pub struct Written<T> {
    pub tree: T,
    pub text: String,
}

pub type Expression = Written<Box<Expr>>;

#[derive(Clone, Debug, PartialEq)]
pub enum Definition {
    CreateSchema {
        /// Without one, it is named after its owner.
        name: Option<String>,
        if_not_exists: bool,
        owner: Option<RoleName>,
    },
    CreateTable {
        table: NewTable,
        elements: Vec<Element>,
    },
    /// CREATE TABLE AS, or SELECT INTO. `query` is a query or an EXECUTE.
    CreateTableAs {
        table: NewTable,
        columns: Vec<String>,
        query: Statement,
        with_data: bool,
    },
    CreateIndex(Box<CreateIndex>),
    CreateView {
        view: NewRelation,
        replace: bool,
        columns: Vec<String>,
        options: Options,
        query: Written<Box<Query>>,
    },
    CreateSequence {
        sequence: NewRelation,
        options: SequenceOptions,
    },
    CreateEnum {
        name: ObjectName,
        labels: Vec<String>,
    },
    CreateComposite {
        name: ObjectName,
        fields: Vec<ColumnDefinition>,
    },
    /// A domain is declared much as a column is.
    CreateDomain {
        name: ObjectName,
        column: Box<ColumnDefinition>,
    },
    CreateFunction(Box<CreateFunction>),
    Alter {
        kind: Kind,
        target: Target,
        if_exists: bool,
        change: Alteration,
    },
    Drop {
        kind: Kind,
        targets: Vec<Target>,
        if_exists: bool,
        cascade: bool,
        concurrently: bool,
    },
    Truncate {
        tables: Vec<ObjectName>,
        restart: bool,
        cascade: bool,
    },
    /// No text removes the comment.
    Comment {
        kind: Kind,
        target: Target,
        part: Option<Part>,
        text: Option<String>,
    },
    /// No target means the whole database.
    Reindex(Option<(Kind, Target)>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Schema,
    Table,
    Index,
    View,
    Sequence,
    Type,
    Domain,
    Function,
}

impl Kind {
    const ALL: [Kind; 8] = [
        Kind::Schema,
        Kind::Table,
        Kind::Index,
        Kind::View,
        Kind::Sequence,
        Kind::Type,
        Kind::Domain,
        Kind::Function,
    ];

    /// Its word, and the tags of its ALTER and its DROP.
    pub fn words(self) -> [&'static str; 3] {
        match self {
            Kind::Schema => ["schema", "ALTER SCHEMA", "DROP SCHEMA"],
            Kind::Table => ["table", "ALTER TABLE", "DROP TABLE"],
            Kind::Index => ["index", "ALTER INDEX", "DROP INDEX"],
            Kind::View => ["view", "ALTER VIEW", "DROP VIEW"],
            Kind::Sequence => ["sequence", "ALTER SEQUENCE", "DROP SEQUENCE"],
            Kind::Type => ["type", "ALTER TYPE", "DROP TYPE"],
            Kind::Domain => ["domain", "ALTER DOMAIN", "DROP DOMAIN"],
            Kind::Function => ["function", "ALTER FUNCTION", "DROP FUNCTION"],
        }
    }

    pub fn word(self) -> &'static str {
        self.words()[0]
    }
}

/// An object that exists.
#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    pub name: ObjectName,
    /// The types of a function's inputs, if they are given.
    pub arguments: Option<Vec<DataType>>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Part {
    Column(String),
    Constraint(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct NewRelation {
    pub name: ObjectName,
    pub is_temporary: bool,
    pub if_not_exists: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct NewTable {
    pub relation: NewRelation,
    pub options: Options,
    pub on_commit: Option<OnCommit>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Element {
    Column(Box<ColumnDefinition>),
    Constraint(Constraint),
    /// LIKE, with the words that INCLUDING has chosen.
    Like(ObjectName, Vec<&'static str>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct ColumnDefinition {
    pub name: String,
    pub data_type: DataType,
    pub collation: Option<ObjectName>,
    /// `Some(false)` is NULL.
    pub not_null: Option<bool>,
    pub default: Option<Expression>,
    pub identity: Option<(Generated, SequenceOptions)>,
    pub computed: Option<Expression>,
    pub constraints: Vec<Constraint>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Constraint {
    pub name: Option<String>,
    pub kind: ConstraintKind,
    pub deferral: Deferral,
    /// Unset by NOT VALID, which leaves the existing rows unchecked.
    pub validate: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum ConstraintKind {
    Check(Expression),
    Key { primary: bool, columns: Vec<String>, extras: IndexExtras },
    KeyUsingIndex { primary: bool, index: String },
    Reference(Reference),
}

/// What both a key and CREATE INDEX may say of an index.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct IndexExtras {
    pub included: Vec<String>,
    pub nulls_conflict: bool,
    pub options: Options,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Reference {
    pub columns: Vec<String>,
    pub parent: ObjectName,
    /// Empty for the parent's primary key.
    pub parent_columns: Vec<String>,
    pub match_full: bool,
    pub on_delete: Action,
    pub cleared: Vec<String>,
    pub on_update: Action,
}

#[derive(Clone, Debug, PartialEq)]
pub struct CreateIndex {
    pub name: Option<String>,
    pub if_not_exists: bool,
    pub concurrently: bool,
    pub unique: bool,
    pub table: ObjectName,
    pub is_hash: bool,
    pub keys: Vec<IndexKey>,
    pub extras: IndexExtras,
    pub predicate: Option<Expression>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct IndexKey {
    pub expression: Expression,
    pub collation: Option<ObjectName>,
    pub operator_class: Option<String>,
    pub descending: bool,
    pub nulls_first: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Alteration {
    Rename(String),
    RenamePart(Part, String),
    SetSchema(String),
    /// Of a table, a view, an index or a domain. Also a change of any object's owner.
    Actions(Vec<AlterAction>),
    Sequence(SequenceOptions),
    /// The neighbour comes with whether the label goes before it.
    AddLabel {
        label: String,
        if_not_exists: bool,
        neighbour: Option<(bool, String)>,
    },
    RenameLabel(String, String),
    Function(FunctionAttributes),
}

#[derive(Clone, Debug, PartialEq)]
pub enum AlterAction {
    AddColumn {
        column: Box<ColumnDefinition>,
        if_not_exists: bool,
    },
    Drop {
        part: Part,
        if_exists: bool,
        cascade: bool,
    },
    /// A domain's one column is `value`.
    AlterColumn(String, ColumnChange),
    AddConstraint(Constraint),
    AlterConstraint(String, Deferral),
    ValidateConstraint(String),
    Owner(RoleName),
    Options(OptionChanges),
    /// One that tunes what Quire does not have.
    Hint,
}

/// `SET (...)` or, with no values, `RESET (...)`.
pub type OptionChanges = Vec<(String, Option<String>)>;

#[derive(Clone, Debug, PartialEq)]
pub enum ColumnChange {
    Type { data_type: DataType, collation: Option<ObjectName>, using: Option<Expression> },
    Default(Option<Expression>),
    NotNull(bool),
    DropExpression { if_exists: bool },
    AddIdentity(Generated, SequenceOptions),
    SetIdentity(Option<Generated>, SequenceOptions),
    DropIdentity { if_exists: bool },
    Options(OptionChanges),
    Hint,
}
