//! Functions, operators, aggregates and casts.
//!
//! Each is a row in one registry, much as in `pg_proc`: an operator is a function whose name is a
//! symbol. The binder hands [`resolve_function`] or [`resolve_operator`] a name and the types of the
//! arguments, and gets back a row and the types to cast the arguments to, chosen by PostgreSQL's
//! rules. The executor then calls the row's [`Body`], which trusts that those casts were made.
//!
//! Syntax maps onto the registry as it does in PostgreSQL:
//!
//! | Syntax | Row |
//! |---|---|
//! | `LIKE`, `NOT LIKE`, `ILIKE`, `NOT ILIKE` | `~~`, `!~~`, `~~*`, `!~~*`; the pattern is `like_escape(p, e)` given ESCAPE |
//! | `a SIMILAR TO p [ESCAPE e]` | `a ~ similar_to_escape(p [, e])` |
//! | `EXTRACT(f FROM x)`, `x AT TIME ZONE z` | `extract('f', x)`, `timezone(z, x)` |
//! | `POSITION(a IN b)`, `TRIM(..)` | `position(b, a)`; `btrim`, `ltrim`, `rtrim(string [, characters])` |
//! | `SUBSTRING`, `OVERLAY` | `substring(s, from [, for])`, `overlay(s, placing, from [, for])` |
//! | `CURRENT_DATE`, `LOCALTIME`, `CURRENT_USER`, ... | The function of that name, without arguments |
//! | `count(*)` | `count` without arguments |
//!
//! What evaluates its arguments lazily or needs their types (AND, CASE, COALESCE, NULLIF, GREATEST,
//! `pg_typeof`) is the binder's, with the help of [`common_type`].

mod access;
mod advisory;
mod aggregate;
mod arithmetic;
mod array;
mod bytes;
mod cast;
mod catalog;
mod comparison;
mod datetime;
mod degrees;
mod enumeration;
mod formatting;
mod hash;
pub mod hidden;
pub mod json;
mod like;
mod math;
mod missing;
mod named;
mod network;
mod ordered_set;
mod overload;
mod polymorphic;
mod procedure;
mod quoting;
mod regexp;
mod registry;
mod regression;
mod resolve;
mod series;
mod string;
mod system;
#[cfg(test)]
mod testing;
mod window;

use std::time::Duration;

use quire_storage::SpaceId;

pub use self::advisory::AdvisoryCall;
pub use self::cast::{Cast, Coercion};
pub use self::comparison::{ColumnBound, Comparison, column_bound, preserves_order};
pub use self::like::like_prefix;
pub use self::named::{Argument, arrange};
pub use self::ordered_set::OrderedSet;
pub use self::overload::choose;
pub use self::polymorphic::instantiate;
pub use self::procedure::Procedure;
pub use self::quoting::{QualifiedName, quote_identifier, quote_literal};
pub use self::registry::{all_functions, overloads};
pub use self::resolve::{Resolved, common_type, resolve_function, resolve_operator, resolve_spread};
pub use self::window::{WindowFunction, compare_shifted, offset_type};
use crate::catalog::database::Database;
use crate::error::{Error, Result};
use crate::host::ClusterCall;
use crate::system::Directory;
use crate::types::{Format, Timestamp, Type, Value};

/// One overload of a function, an operator or an aggregate.
#[derive(Clone, Debug)]
pub struct Function {
    /// `pg_catalog`, or `quire`.
    pub schema: &'static str,
    pub name: &'static str,
    pub arguments: Vec<Type>,
    /// Whether the last argument may be repeated.
    pub variadic: bool,
    /// Perhaps polymorphic: [`Resolved`] has what a call gives. A row, if it has several OUT parameters.
    pub result: Type,
    /// The name of its only OUT parameter, which is that of its column in FROM.
    pub column: Option<&'static str>,
    /// Whether a NULL argument makes the result NULL (an aggregate: skips the row; a set: is empty).
    pub strict: bool,
    pub volatility: Volatility,
    pub reads_catalog: bool,
    /// Set for `=`, `<>`, `<`, `<=`, `>` and `>=`. Once their arguments have been cast as [`Resolved`]
    /// says, they are exactly [`Value`]'s own order, so they can be hashed, sorted and run inline.
    pub comparison: Option<Comparison>,
    pub body: Body,
    /// For an operator between two types: the wider one, to which both arguments are cast.
    widened: Option<Type>,
    takes_types: bool,
    /// Whether the repeated argument comes as one array.
    spreads: bool,
}

/// When a call may give a different result for the same arguments. Ordered, safest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub enum Volatility {
    /// Never, so a plan may hold the result.
    Immutable,
    /// Between statements, so it may bound an index scan.
    Stable,
    /// At any call, or it has effects.
    Volatile,
}

pub type ScalarBody = fn(&[Value], &mut dyn CallContext) -> Result<Value>;
pub type SetBody = fn(&[Value], &mut dyn CallContext) -> Result<ValueStream>;
/// The rows of a set-returning function, made on demand.
pub type ValueStream = Box<dyn Iterator<Item = Result<Value>>>;

#[derive(Clone, Copy, Debug)]
pub enum Body {
    Scalar(ScalarBody),
    Aggregate(fn() -> Box<dyn Accumulator>),
    Set(SetBody),
}

/// The state of one aggregate over one group. DISTINCT, ORDER BY and FILTER are the executor's.
pub trait Accumulator {
    /// Called before the first row.
    fn configure(&mut self, _: &Format) {}

    /// Takes one row's arguments, NULLs and all.
    fn add(&mut self, arguments: &[Value]) -> Result<()>;

    /// Takes back a row that was added, as a window's frame moves on. Returns false, having changed nothing, if
    /// the result would not then be exactly that over the other rows.
    fn remove(&mut self, _arguments: &[Value]) -> Result<bool> {
        Ok(false)
    }

    /// The result over the rows so far.
    fn finish(&self) -> Result<Value>;
}

impl Function {
    /// Calls a scalar function or an operator.
    #[inline]
    pub fn call(&self, arguments: &[Value], context: &mut dyn CallContext) -> Result<Value> {
        match self.body {
            Body::Scalar(_) if self.skips(arguments) => Ok(Value::Null),
            Body::Scalar(body) if self.spreads => match self.spread(arguments)? {
                Some(arguments) if !self.skips(&arguments) => body(&arguments, context),
                _ => Ok(Value::Null),
            },
            Body::Scalar(body) => body(arguments, context),
            _ => Err(self.misused()),
        }
    }

    /// Starts a set-returning function.
    pub fn call_set(&self, arguments: &[Value], context: &mut dyn CallContext) -> Result<ValueStream> {
        match self.body {
            Body::Set(_) if self.skips(arguments) => Ok(Box::new(std::iter::empty())),
            Body::Set(body) => body(arguments, context),
            _ => Err(self.misused()),
        }
    }

    /// Starts an aggregate on an empty group.
    pub fn accumulator(&self, format: &Format) -> Result<Box<dyn Accumulator>> {
        match self.body {
            Body::Aggregate(start) => {
                let mut accumulator = start();
                accumulator.configure(format);
                Ok(accumulator)
            }
            _ => Err(self.misused()),
        }
    }

    /// Whether it is `json_populate_record` or one of its kin.
    pub fn fills_rows(&self) -> bool {
        self.takes_types && (self.name.ends_with("_record") || self.name.ends_with("_recordset"))
    }

    pub fn is_operator(&self) -> bool {
        !self.name.starts_with(|first: char| first.is_ascii_alphabetic())
    }

    #[inline]
    fn skips(&self, arguments: &[Value]) -> bool {
        self.strict && arguments.iter().any(Value::is_null)
    }

    /// The arguments as if the array's elements had been written out. A NULL array has none to give.
    fn spread(&self, arguments: &[Value]) -> Result<Option<Vec<Value>>> {
        let last = self.arguments.len() - 1;
        let elements = match &arguments[last] {
            Value::Null if self.name != "format" => return Ok(None),
            Value::Null => &[],
            array => array.as_array()?.elements(),
        };
        let mut spread = [&arguments[..last], elements].concat();
        if self.takes_types {
            let (_, types, result) = typed(arguments)?;
            let repeated = std::iter::repeat_n(types[last].element().unwrap_or(Type::Text), elements.len());
            spread
                .push(Value::Types(types[..last].iter().copied().chain(repeated).chain([result]).collect()));
        }
        Ok(Some(spread))
    }

    fn misused(&self) -> Error {
        Error::internal(format!("{} was called as the wrong kind of function", self.name))
    }
}

/// For a function that takes types: its arguments, their types, and the type of its result.
fn typed(arguments: &[Value]) -> Result<(&[Value], &[Type], Type)> {
    if let [values @ .., Value::Types(types)] = arguments
        && let [types @ .., result] = &types[..]
    {
        return Ok((values, types, *result));
    }
    Err(Error::internal("a function was called without its types"))
}

/// Rows live in the one registry, so they are equal only to themselves.
impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for Function {}

/// All that a function may know or do beyond its arguments.
pub trait CallContext {
    /// The session's time zone and output settings, and the start of its transaction.
    fn format(&self) -> &Format;

    fn statement_time(&self) -> Timestamp;

    fn clock_time(&self) -> Timestamp;

    /// 64 uniformly random bits.
    fn random(&mut self) -> u64;

    /// Waits, unless the statement is cancelled first.
    fn sleep(&mut self, duration: Duration) -> Result<()>;

    /// Called from long loops, so that the statement can be cancelled and can share its thread.
    fn tick(&mut self) -> Result<()>;

    fn user(&self) -> &str;

    fn session_user(&self) -> String {
        self.user().to_owned()
    }

    fn database(&self) -> &str;

    /// The first schema on the search path that exists.
    fn current_schema(&self) -> Option<String>;

    fn backend_pid(&self) -> i32;

    /// What SHOW would give, or `None` if there is no such setting.
    fn setting(&self, name: &str) -> Result<Option<String>>;

    /// Does SET, or SET LOCAL; no value means RESET. Returns what SHOW would then give.
    fn set_setting(&mut self, name: &str, value: Option<&str>, local: bool) -> Result<String>;

    /// `nextval`.
    fn next_value(&mut self, sequence: &QualifiedName) -> Result<i64>;

    /// `currval`.
    fn current_value(&mut self, sequence: &QualifiedName) -> Result<i64>;

    /// `setval`.
    fn set_value(&mut self, sequence: &QualifiedName, value: i64, is_called: bool) -> Result<()>;

    /// `lastval`.
    fn last_value(&mut self) -> Result<i64>;

    /// The sequence that a column owns, if any.
    fn serial_sequence(&mut self, table: &QualifiedName, column: &str) -> Result<Option<QualifiedName>>;

    /// Takes or frees an advisory lock, and says whether it did.
    fn advisory(&mut self, call: AdvisoryCall) -> Result<bool>;

    fn cluster(&mut self, call: ClusterCall<'_>) -> Result<()>;

    /// Runs a function in LANGUAGE sql, which takes a session.
    fn call_routine(&mut self, _call: &[u8], _arguments: &[Value]) -> Result<ValueStream> {
        Err(Error::internal("a function was called outside a session"))
    }

    fn perform(&mut self, procedure: Procedure<'_>) -> Result<Value>;

    /// This and the two that follow need a session, which not every caller of a function has.
    fn directory(&mut self) -> Result<Directory> {
        Err(Error::unsupported("reading the catalog here"))
    }

    fn databases(&mut self) -> Result<Vec<Database>> {
        Err(Error::unsupported("listing databases here"))
    }

    /// About how much the keys and values of a table or an index come to.
    fn estimate_bytes(&mut self, _: SpaceId) -> Result<u64> {
        Err(Error::unsupported("measuring a relation here"))
    }
}
