//! Errors and notices, as a client sees them.
//!
//! Clients branch on the SQLSTATE, so each condition carries the code that PostgreSQL gives it. An
//! [`Error`] is one pointer wide, which keeps `Result<Value>` cheap on the paths that do not fail.

use std::fmt;
use std::ops::{Deref, DerefMut};

/// The result of anything in the engine that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A five-character condition code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SqlState(&'static str);

macro_rules! sql_states {
    ($($code:literal $name:ident)*) => {
        impl SqlState {
            $(pub const $name: Self = Self($code);)*
        }
    };
}

// The names are PostgreSQL's condition names.
sql_states! {
    "00000" SUCCESSFUL_COMPLETION
    "01000" WARNING
    "01006" PRIVILEGE_NOT_REVOKED
    "01007" PRIVILEGE_NOT_GRANTED
    "08006" CONNECTION_FAILURE
    "08P01" PROTOCOL_VIOLATION
    "0A000" FEATURE_NOT_SUPPORTED
    "0LP01" INVALID_GRANT_OPERATION
    "21000" CARDINALITY_VIOLATION
    "22000" DATA_EXCEPTION
    "22001" STRING_DATA_RIGHT_TRUNCATION
    "22003" NUMERIC_VALUE_OUT_OF_RANGE
    "22004" NULL_VALUE_NOT_ALLOWED
    "22007" INVALID_DATETIME_FORMAT
    "22008" DATETIME_FIELD_OVERFLOW
    "22009" INVALID_TIME_ZONE_DISPLACEMENT_VALUE
    "2200C" INVALID_USE_OF_ESCAPE_CHARACTER
    "2200H" SEQUENCE_GENERATOR_LIMIT_EXCEEDED
    "22011" SUBSTRING_ERROR
    "22012" DIVISION_BY_ZERO
    "22013" INVALID_PRECEDING_OR_FOLLOWING_SIZE
    "22014" INVALID_ARGUMENT_FOR_NTILE
    "22016" INVALID_ARGUMENT_FOR_NTH_VALUE
    "22015" INTERVAL_FIELD_OVERFLOW
    "2201B" INVALID_REGULAR_EXPRESSION
    "2201E" INVALID_ARGUMENT_FOR_LOGARITHM
    "2201F" INVALID_ARGUMENT_FOR_POWER_FUNCTION
    "2201G" INVALID_ARGUMENT_FOR_WIDTH_BUCKET_FUNCTION
    "2201W" INVALID_ROW_COUNT_IN_LIMIT_CLAUSE
    "2201X" INVALID_ROW_COUNT_IN_RESULT_OFFSET_CLAUSE
    "22021" CHARACTER_NOT_IN_REPERTOIRE
    "22023" INVALID_PARAMETER_VALUE
    "22025" INVALID_ESCAPE_SEQUENCE
    "22P05" UNTRANSLATABLE_CHARACTER
    "2202E" ARRAY_SUBSCRIPT_ERROR
    "22033" INVALID_SQL_JSON_SUBSCRIPT
    "22036" NON_NUMERIC_SQL_JSON_ITEM
    "22038" SINGLETON_SQL_JSON_ITEM_REQUIRED
    "22039" SQL_JSON_ARRAY_NOT_FOUND
    "2203A" SQL_JSON_MEMBER_NOT_FOUND
    "2203B" SQL_JSON_NUMBER_NOT_FOUND
    "2203C" SQL_JSON_OBJECT_NOT_FOUND
    "22P02" INVALID_TEXT_REPRESENTATION
    "22P03" INVALID_BINARY_REPRESENTATION
    "22P04" BAD_COPY_FILE_FORMAT
    "23001" RESTRICT_VIOLATION
    "23502" NOT_NULL_VIOLATION
    "23503" FOREIGN_KEY_VIOLATION
    "23505" UNIQUE_VIOLATION
    "23514" CHECK_VIOLATION
    "25000" INVALID_TRANSACTION_STATE
    "25001" ACTIVE_SQL_TRANSACTION
    "25006" READ_ONLY_SQL_TRANSACTION
    "25P01" NO_ACTIVE_SQL_TRANSACTION
    "25P02" IN_FAILED_SQL_TRANSACTION
    "25P03" IDLE_IN_TRANSACTION_SESSION_TIMEOUT
    "26000" INVALID_SQL_STATEMENT_NAME
    "27000" TRIGGERED_DATA_CHANGE_VIOLATION
    "28000" INVALID_AUTHORIZATION_SPECIFICATION
    "28P01" INVALID_PASSWORD
    "2BP01" DEPENDENT_OBJECTS_STILL_EXIST
    "34000" INVALID_CURSOR_NAME
    "3B001" INVALID_SAVEPOINT_SPECIFICATION
    "3D000" INVALID_CATALOG_NAME
    "3F000" INVALID_SCHEMA_NAME
    "40001" SERIALIZATION_FAILURE
    "40003" STATEMENT_COMPLETION_UNKNOWN
    "40P01" DEADLOCK_DETECTED
    "42501" INSUFFICIENT_PRIVILEGE
    "42601" SYNTAX_ERROR
    "42602" INVALID_NAME
    "42611" INVALID_COLUMN_DEFINITION
    "42622" NAME_TOO_LONG
    "42701" DUPLICATE_COLUMN
    "42702" AMBIGUOUS_COLUMN
    "42703" UNDEFINED_COLUMN
    "42704" UNDEFINED_OBJECT
    "42710" DUPLICATE_OBJECT
    "42712" DUPLICATE_ALIAS
    "42723" DUPLICATE_FUNCTION
    "42725" AMBIGUOUS_FUNCTION
    "42803" GROUPING_ERROR
    "42804" DATATYPE_MISMATCH
    "42809" WRONG_OBJECT_TYPE
    "42830" INVALID_FOREIGN_KEY
    "42846" CANNOT_COERCE
    "42883" UNDEFINED_FUNCTION
    "428C9" GENERATED_ALWAYS
    "42939" RESERVED_NAME
    "42P01" UNDEFINED_TABLE
    "42P02" UNDEFINED_PARAMETER
    "42P03" DUPLICATE_CURSOR
    "42P04" DUPLICATE_DATABASE
    "42P05" DUPLICATE_PREPARED_STATEMENT
    "42P06" DUPLICATE_SCHEMA
    "42P07" DUPLICATE_TABLE
    "42P08" AMBIGUOUS_PARAMETER
    "42P09" AMBIGUOUS_ALIAS
    "42P10" INVALID_COLUMN_REFERENCE
    "42P11" INVALID_CURSOR_DEFINITION
    "42P13" INVALID_FUNCTION_DEFINITION
    "42P16" INVALID_TABLE_DEFINITION
    "42P17" INVALID_OBJECT_DEFINITION
    "42P18" INDETERMINATE_DATATYPE
    "42P19" INVALID_RECURSION
    "42P20" WINDOWING_ERROR
    "44000" WITH_CHECK_OPTION_VIOLATION
    "53100" DISK_FULL
    "53200" OUT_OF_MEMORY
    "53300" TOO_MANY_CONNECTIONS
    "54000" PROGRAM_LIMIT_EXCEEDED
    "54001" STATEMENT_TOO_COMPLEX
    "54011" TOO_MANY_COLUMNS
    "54023" TOO_MANY_ARGUMENTS
    "55000" OBJECT_NOT_IN_PREREQUISITE_STATE
    "55006" OBJECT_IN_USE
    "55P02" CANT_CHANGE_RUNTIME_PARAM
    "55P03" LOCK_NOT_AVAILABLE
    "57014" QUERY_CANCELED
    "57P01" ADMIN_SHUTDOWN
    "57P03" CANNOT_CONNECT_NOW
    "57P04" DATABASE_DROPPED
    "58030" IO_ERROR
    "XX000" INTERNAL_ERROR
    "XX001" DATA_CORRUPTED
}

impl SqlState {
    /// The code as it is sent, such as `"42P01"`.
    pub fn code(self) -> &'static str {
        self.0
    }
}

impl fmt::Display for SqlState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

/// The fields of an error or a notice.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub state: SqlState,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    /// Where in the query text, in characters from 1.
    pub position: Option<usize>,
    /// What was being done, such as `COPY t, line 3`.
    pub context: Option<String>,
    pub schema: Option<String>,
    pub table: Option<String>,
    pub column: Option<String>,
    pub constraint: Option<String>,
    /// The function of PostgreSQL's that raises it, where drivers go by that name.
    pub routine: Option<&'static str>,
}

/// A failed statement. Its [`Report`]'s fields are reached directly: `error.state`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Box<Report>);

impl Error {
    /// Whether another transaction got in the way, so that a retry may succeed.
    pub fn is_conflict(&self) -> bool {
        matches!(self.state, SqlState::SERIALIZATION_FAILURE | SqlState::DEADLOCK_DETECTED)
    }

    #[cold]
    pub fn new(state: SqlState, message: impl Into<String>) -> Self {
        Self(Box::new(Report {
            state,
            message: message.into(),
            detail: None,
            hint: None,
            position: None,
            context: None,
            schema: None,
            table: None,
            column: None,
            constraint: None,
            routine: None,
        }))
    }

    /// Valid PostgreSQL that Quire lacks: "`feature` is not supported".
    pub fn unsupported(feature: impl fmt::Display) -> Self {
        Self::new(SqlState::FEATURE_NOT_SUPPORTED, format!("{feature} is not supported"))
    }

    pub fn syntax(message: impl Into<String>) -> Self {
        Self::new(SqlState::SYNTAX_ERROR, message)
    }

    pub fn invalid_parameter(message: impl Into<String>) -> Self {
        Self::new(SqlState::INVALID_PARAMETER_VALUE, message)
    }

    pub fn out_of_range(message: impl Into<String>) -> Self {
        Self::new(SqlState::NUMERIC_VALUE_OUT_OF_RANGE, message)
    }

    pub fn division_by_zero() -> Self {
        Self::new(SqlState::DIVISION_BY_ZERO, "division by zero")
    }

    /// Stored bytes that cannot be what was written.
    pub fn damaged(message: impl Into<String>) -> Self {
        Self::new(SqlState::DATA_CORRUPTED, message)
    }

    /// A bug in Quire that need not take the node down.
    pub fn internal(message: impl Into<String>) -> Self {
        Self::new(SqlState::INTERNAL_ERROR, message)
    }

    pub fn with_detail(mut self, detail: impl Into<String>) -> Self {
        self.detail = Some(detail.into());
        self
    }

    pub fn with_hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    pub fn with_context(mut self, context: impl Into<String>) -> Self {
        self.context = Some(context.into());
        self
    }

    pub fn with_table(mut self, schema: impl Into<String>, table: impl Into<String>) -> Self {
        self.schema = Some(schema.into());
        self.table = Some(table.into());
        self
    }

    pub fn with_column(mut self, column: impl Into<String>) -> Self {
        self.column = Some(column.into());
        self
    }

    pub fn with_constraint(mut self, constraint: impl Into<String>) -> Self {
        self.constraint = Some(constraint.into());
        self
    }

    /// Points at a character of the query text, unless an inner caller has already pointed closer.
    pub fn at(mut self, position: impl Into<Option<usize>>) -> Self {
        self.position = self.position.or(position.into());
        self
    }
}

impl Deref for Error {
    type Target = Report;

    fn deref(&self) -> &Report {
        &self.0
    }
}

impl DerefMut for Error {
    fn deref_mut(&mut self) -> &mut Report {
        &mut self.0
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<quire_storage::Error> for Error {
    fn from(error: quire_storage::Error) -> Self {
        use quire_storage::Error::*;
        let message = error.to_string();
        let state = match error {
            Deadlock(cycle) => return Self::new(SqlState::DEADLOCK_DETECTED, message).with_detail(cycle),
            Conflict(_) => SqlState::SERIALIZATION_FAILURE,
            Unavailable(_) => SqlState::CANNOT_CONNECT_NOW,
            OutcomeUnknown(_) => SqlState::STATEMENT_COMPLETION_UNKNOWN,
            ReadOnly(_) => SqlState::READ_ONLY_SQL_TRANSACTION,
            TooLarge(_) => SqlState::PROGRAM_LIMIT_EXCEEDED,
            DiskFull(_) => SqlState::DISK_FULL,
            Damaged(_) => SqlState::DATA_CORRUPTED,
            Io(_) => SqlState::IO_ERROR,
            Refused(_) => SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE,
            Closed => SqlState::ADMIN_SHUTDOWN,
        };
        Self::new(state, message)
    }
}

/// How much a [`Notice`] matters, least first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Notice,
    Warning,
}

impl Severity {
    pub fn name(self) -> &'static str {
        match self {
            Self::Notice => "NOTICE",
            Self::Warning => "WARNING",
        }
    }
}

/// A remark to the client about a statement that carries on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    pub severity: Severity,
    pub report: Report,
}

impl Notice {
    pub fn new(state: SqlState, message: impl Into<String>) -> Self {
        Self { severity: Severity::Notice, report: *Error::new(state, message).0 }
    }

    pub fn warning(state: SqlState, message: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, ..Self::new(state, message) }
    }

    pub fn with_detail(mut self, detail: impl Into<String>) -> Self {
        self.report.detail = Some(detail.into());
        self
    }
}

impl Deref for Notice {
    type Target = Report;

    fn deref(&self) -> &Report {
        &self.report
    }
}
