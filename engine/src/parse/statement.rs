//! The statements that the parser yields.
//!
//! Queries and data changes are `sqlparser`'s trees. The utility statements, which it
//! lacks or reads loosely, have the plain forms below.

use quire_storage::LockMode;
use sqlparser::ast;

use super::access::AccessStatement;
use super::definition::Definition;
use super::stateful::{Declare, Motion};

/// One SQL statement. Every identifier in it is final: folded, unquoted and cut to 63 bytes.
#[derive(Clone, Debug, PartialEq)]
pub enum Statement {
    /// SELECT, VALUES, TABLE, or WITH in front of one of them.
    Query(Box<ast::Query>),
    /// INSERT, UPDATE or DELETE.
    Standard(Box<ast::Statement>),
    Explain {
        statement: Box<Statement>,
        options: ExplainOptions,
    },
    Copy(Box<Copy>),
    Define(Box<Definition>),
    Access(Box<AccessStatement>),

    /// BEGIN, or START TRANSACTION, which differs only in its command tag.
    Begin {
        modes: TransactionModes,
        start: bool,
    },
    /// COMMIT or END.
    Commit {
        chain: bool,
    },
    /// ROLLBACK or ABORT.
    Rollback {
        chain: bool,
    },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    PrepareTransaction(String),
    /// COMMIT PREPARED or ROLLBACK PREPARED.
    FinishPrepared {
        name: String,
        commits: bool,
    },
    Lock {
        tables: Vec<ast::ObjectName>,
        mode: LockMode,
        nowait: bool,
    },
    /// SET TRANSACTION, or with `session`, SET SESSION CHARACTERISTICS AS TRANSACTION.
    SetTransaction {
        modes: TransactionModes,
        session: bool,
    },

    /// SET. Special spellings arrive under the setting's name: TIME ZONE as `timezone`, NAMES as
    /// `client_encoding`, SCHEMA as `search_path`, ROLE as `role`, SESSION AUTHORIZATION as
    /// `session_authorization`. `values` is the comma-separated list, and is empty for DEFAULT.
    Set {
        name: String,
        values: Vec<String>,
        local: bool,
    },
    /// RESET of one setting, or of all.
    Reset(Option<String>),
    /// SHOW of one setting, or of all.
    Show(Option<String>),
    /// DISCARD, with `all`, `plans`, `sequences` or `temp`.
    Discard(String),
    /// SET CONSTRAINTS. No names means all.
    SetConstraints {
        names: Vec<ast::ObjectName>,
        deferred: bool,
    },

    Prepare {
        name: String,
        types: Vec<ast::DataType>,
        statement: Box<Statement>,
    },
    Execute {
        name: String,
        arguments: Vec<ast::Expr>,
    },
    /// DEALLOCATE of one prepared statement, or of all.
    Deallocate(Option<String>),
    Declare(Box<Declare>),
    /// FETCH, or MOVE.
    Fetch {
        name: String,
        motion: Motion,
        gives_rows: bool,
    },
    /// CLOSE of one cursor, or of all.
    Close(Option<String>),

    CreateDatabase {
        name: String,
        options: Vec<NamedOption>,
    },
    DropDatabase {
        name: String,
        if_exists: bool,
        force: bool,
    },
    AlterDatabase {
        name: String,
        change: SettingChange,
    },
    /// No text removes the comment.
    CommentOnDatabase {
        name: String,
        text: Option<String>,
    },

    /// VACUUM, or ANALYZE alone if `vacuum` is false. No tables means all of them.
    Vacuum {
        vacuum: bool,
        analyze: bool,
        tables: Vec<(ast::ObjectName, Vec<ast::Ident>)>,
    },
    Checkpoint,
    /// No session listens, but pools send this whenever they take a connection back.
    Unlisten,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ExplainOptions {
    pub analyze: bool,
    pub costs: bool,
    pub timing: bool,
    pub summary: bool,
    pub json: bool,
}

/// What BEGIN or SET TRANSACTION asked for. `None` leaves a characteristic as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct TransactionModes {
    pub isolation: Option<ast::TransactionIsolationLevel>,
    pub read_only: Option<bool>,
    pub deferrable: Option<bool>,
}

/// An option of COPY or CREATE DATABASE, under its lower-case name.
#[derive(Clone, Debug, PartialEq)]
pub struct NamedOption {
    pub name: String,
    pub value: OptionValue,
    /// Where the name stands in the SQL text.
    pub position: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub enum OptionValue {
    /// No value was written, or DEFAULT was.
    Absent,
    /// A word, a string or a number.
    Text(String),
    /// A list of column names.
    Columns(Vec<String>),
    /// `*`
    All,
}

/// COPY. The old unparenthesised options arrive under their modern names: `CSV HEADER` is
/// `format csv, header`, and `FORCE NOT NULL a` is `force_not_null (a)`.
#[derive(Clone, Debug, PartialEq)]
pub struct Copy {
    pub source: CopySource,
    /// COPY FROM rather than COPY TO.
    pub inward: bool,
    pub options: Vec<NamedOption>,
    /// The WHERE clause of COPY FROM.
    pub filter: Option<ast::Expr>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum CopySource {
    Table { name: ast::ObjectName, columns: Vec<ast::Ident> },
    Query(Box<ast::Query>),
}

/// What ALTER DATABASE or ALTER ROLE does to the defaults of connections.
#[derive(Clone, Debug, PartialEq)]
pub enum SettingChange {
    /// `values` is empty for DEFAULT.
    Set { name: String, values: Vec<String> },
    /// RESET of one setting, or of all.
    Reset(Option<String>),
}
