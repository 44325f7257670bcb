//! Gives a syntax tree its meaning: resolves names, settles types, and checks all that PostgreSQL checks
//! before it plans.
//!
//! One [`Binder`] serves one statement. A query becomes a [`Relation`] and an expression an [`Expr`], in which
//! every column is a [`Slot`]. The grammar's parts each have a module of functions over the binder: `query`,
//! `with`, `select`, `from` and `grouping` for queries; `scalar`, `operator`, `call`, `aggregate`, `window` and
//! `subquery` for expressions.
//!
//! What must stay true: every field of a syntax node is either handled or refused, and nothing that leaves
//! the binder has the type `unknown`.

mod aggregate;
mod argument;
mod array;
mod call;
mod clause;
mod coerce;
pub mod companion;
pub mod domain;
mod from;
mod grouping;

mod locking;
mod naming;
mod operator;
mod part;
mod query;
mod relation;
pub mod routine;
mod row;
mod scalar;
mod scope;
mod select;
pub mod stage;
mod subquery;
mod table_function;
mod traversal;
pub mod view;
mod window;
mod with;
mod write;

use std::sync::Arc;

use sqlparser::ast;

pub use self::aggregate::{AggregateCall, Aggregator};
pub use self::call::construct;
pub use self::clause::Clause;
use self::coerce::Typed;
pub use self::naming::trim_function;
pub use self::naming::{data_type, output_name};
pub use self::operator::symbol as operator_symbol;
pub use self::relation::{
    CommonTable, GroupingSets, Join, JoinKind, Limit, Projection, Recursion, Relation, SetCall, SetOperator,
    SortKey, TableReference,
};
pub use self::scalar::unparenthesized;
use self::scope::{Field, Level, Scope};
pub use self::window::{Edge, Frame, FrameUnits, WindowCall, Windowed};
pub use self::with::Definition;
use crate::catalog::{Column, Names, Source, Table};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Expr, Slot};
use crate::parse::{self, Place};
use crate::types::{FullType, Type, Value};

/// Text this short cannot nest deeply enough to endanger the caller's stack.
const SHALLOW_SQL_BYTES: usize = 300;

/// What `$1`, `$2`, ... may stand for.
#[derive(Clone, Debug)]
pub enum Parameters {
    /// The statement may have none.
    None,
    /// The statement may use more than these. A type that is not given is inferred from its first use.
    Declared(Vec<Option<Type>>),
}

/// A column of a result.
#[derive(Clone, Debug, PartialEq)]
pub struct Output {
    pub name: String,
    pub ty: FullType,
    /// The table's OID and the column's number, if it is a stored column unchanged.
    pub origin: Option<(u32, i16)>,
}

/// A bound query.
#[derive(Debug)]
pub struct Query {
    relation: Relation,
    fields: Vec<Field>,
}

impl Query {
    pub fn outputs(&self) -> Vec<Output> {
        self.fields.iter().map(Field::output).collect()
    }

    fn has_effects(&self) -> bool {
        self.relation.is_volatile()
            || self.relation.locks_rows()
            || self.fields.iter().any(|field| field.value.expr.is_volatile())
    }

    pub fn into_projection(self) -> Projection {
        let columns = self.fields.into_iter().map(|field| field.value.expr).collect();
        Projection { relation: self.relation, columns }
    }
}

/// What the planner needs besides the tree that it is given.
#[derive(Debug, Default)]
pub struct Definitions {
    /// For each slot, the names of its relation and its column, where it has them.
    pub labels: Vec<(String, String)>,
    pub subqueries: Vec<Projection>,
    /// Each WITH query, and how many FROM items read it.
    pub common_tables: Vec<(CommonTable, usize)>,
    /// The table whose rows a statement changes.
    pub entered: Option<TableReference>,
    /// What such a statement may read beside that table's row.
    pub companions: Vec<Slot>,
    /// The values of the parameters, for a plan that is to run only with these.
    pub known_parameters: Vec<Value>,
}

pub struct Binder<'a> {
    names: &'a Names<'a>,
    /// The text that spans refer to.
    sql: &'a str,
    parameters: Parameters,
    scope: Scope,
    definitions: Definitions,
    /// How many FROM items and set operations there have been, which bounds how deep the tree of relations is.
    relations: usize,
    /// How many expression nodes have been copied, which nesting could otherwise make exponential.
    copied_nodes: usize,
    longest_sql_bytes: usize,
    reusable: bool,
}

impl<'a> Binder<'a> {
    pub fn new(names: &'a Names<'a>, sql: &'a str, parameters: Parameters) -> Self {
        Self {
            names,
            sql,
            parameters,
            scope: Scope::new(),
            definitions: Definitions::default(),
            relations: 0,
            copied_nodes: 0,
            longest_sql_bytes: sql.len(),
            reusable: true,
        }
    }

    pub fn query(&mut self, query: &ast::Query) -> Result<Query> {
        self.with_stack(|binder| query::resolved(binder, query))
    }

    /// The rows that INSERT adds, cast to the types of `targets`. `named` has the positions of the columns'
    /// names if they were written. If not, there may be fewer outputs than targets.
    pub fn inserted_rows(
        &mut self,
        source: &ast::Query,
        targets: &[write::Inserted],
        named: &[usize],
    ) -> Result<Query> {
        let entered = std::mem::take(&mut self.scope.current().items);
        let query = self.with_stack(|binder| write::inserted_rows(binder, source, targets, named));
        self.scope.current().items = entered;
        query
    }

    /// Brings a table's columns into scope, for the expressions of a statement that changes it.
    pub fn enter_table(&mut self, table: &Arc<Table>, alias: Option<&str>) {
        let (reference, item) = from::stored_table(self, table, alias);
        // The row's key comes next, should a join need it.
        self.add_slot(&reference.alias, "row key");
        let level = self.scope.current();
        level.known.push((reference.alias.clone(), table.name.clone()));
        level.items = vec![item];
        self.definitions.entered = Some(reference);
    }

    pub fn condition(&mut self, condition: &ast::Expr, clause: Clause) -> Result<Expr> {
        self.with_stack(|binder| scalar::condition(binder, condition, clause))
    }

    /// The value that SET or a DEFAULT clause gives to a column.
    pub fn assignment(&mut self, value: &ast::Expr, column: &Column, clause: Clause) -> Result<Expr> {
        self.with_stack(|binder| write::assignment(binder, value, column, clause))
    }

    /// The same for `SET a[1] = b`, if that is what this is, given what `earlier` ones made of the column.
    pub fn partial_assignment(
        &mut self,
        value: &ast::Expr,
        column: &Column,
        earlier: Option<&Expr>,
    ) -> Result<Option<Expr>> {
        self.with_stack(|binder| write::partial_assignment(binder, value, column, earlier))
    }

    /// The same for `SET (a, b) = ...`.
    pub fn row_assignment(&mut self, value: &ast::Expr, columns: &[&Column]) -> Result<Vec<Expr>> {
        self.with_stack(|binder| write::row_assignment(binder, value, columns))
    }

    /// A column's default, or NULL if it has none.
    pub fn default(&mut self, column: &Column) -> Result<Expr> {
        let own = column.default.as_ref().or_else(|| domain::default(self, column.data_type));
        match own {
            _ if column.is_computed() => Ok(Expr::NULL),
            Some(source) => {
                self.stored(source, |binder, value| write::assignment(binder, value, column, Clause::Default))
            }
            None => domain::constrain(self, Expr::NULL, column.data_type),
        }
    }

    /// The value of a computed column of the entered table.
    pub fn computed(&mut self, column: &Column) -> Result<Expr> {
        let source =
            column.default.as_ref().ok_or_else(|| Error::internal("a computed column has no expression"))?;
        self.stored(source, |binder, value| write::assignment(binder, value, column, Clause::Generated))
    }

    /// An expression of a definition, with its type. A check or a predicate must be a condition.
    pub fn expression(&mut self, tree: &ast::Expr, clause: Clause) -> Result<(Expr, FullType)> {
        if matches!(clause, Clause::Check | Clause::IndexPredicate) {
            return Ok((self.condition(tree, clause)?, Type::Bool.into()));
        }
        let mut value = self.with_stack(|binder| scalar::in_clause(binder, tree, clause))?;
        coerce::resolve(self, &mut value).map(|()| (value.expr, value.ty))
    }

    pub fn stored_expression(&mut self, source: &Source, clause: Clause) -> Result<(Expr, FullType)> {
        self.stored(source, |binder, tree| binder.expression(tree, clause))
    }

    pub fn returning(&mut self, items: &[ast::SelectItem]) -> Result<(Vec<Expr>, Vec<Output>)> {
        let mut fields = self.with_stack(|binder| select::targets(binder, items, Clause::Returning))?;
        coerce::resolve_fields(self, &mut fields)?;
        let outputs = fields.iter().map(Field::output).collect();
        Ok((fields.into_iter().map(|field| field.value.expr).collect(), outputs))
    }

    /// The type of each parameter, once the whole statement is bound.
    pub fn parameter_types(&self) -> Result<Vec<Type>> {
        let Parameters::Declared(types) = &self.parameters else { return Ok(Vec::new()) };
        let determined = types.iter().zip(1..).map(|(ty, number)| {
            let message = || format!("could not determine data type of parameter ${number}");
            ty.ok_or_else(|| Error::new(SqlState::INDETERMINATE_DATATYPE, message()))
        });
        determined.collect()
    }

    /// False if the value of a literal, such as `'now'`, depends on when it was bound.
    pub fn is_reusable(&self) -> bool {
        self.reusable
    }

    pub fn assume_parameters(&mut self, values: Vec<Value>) {
        self.definitions.known_parameters = values;
    }

    pub fn names(&self) -> &'a Names<'a> {
        self.names
    }

    pub fn definitions(&self) -> &Definitions {
        &self.definitions
    }

    /// Runs work that recurses over this statement, on a larger stack if it may need one.
    pub fn with_stack<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        if self.longest_sql_bytes <= SHALLOW_SQL_BYTES {
            return work(self);
        }
        // Calls within the work are on the large stack already.
        let longest_sql_bytes = std::mem::take(&mut self.longest_sql_bytes);
        let result = self.names.on_large_stack(|| work(self));
        self.longest_sql_bytes = self.longest_sql_bytes.max(longest_sql_bytes);
        result
    }

    /// Binds an expression from the catalog, whose positions mean nothing to the client.
    fn stored<T>(
        &mut self,
        source: &Source,
        bind: impl FnOnce(&mut Self, &ast::Expr) -> Result<T>,
    ) -> Result<T> {
        self.longest_sql_bytes = self.longest_sql_bytes.max(source.sql.len());
        let clause = self.scope.current().clause;
        let bound = self.names.within(source, || {
            parse::parse_expression(&source.sql)
                .and_then(|tree| self.with_stack(|binder| bind(binder, &tree)))
        });
        self.scope.current().clause = clause;
        bound
    }

    /// Binds something as a query level of its own.
    fn nested<T>(&mut self, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.scope.levels.push(Level::default());
        let result = bind(self);
        self.scope.levels.pop();
        result
    }

    /// Makes a slot that belongs to the current query level.
    fn add_slot(&mut self, relation: &str, column: &str) -> Slot {
        self.definitions.labels.push((relation.into(), column.into()));
        self.scope.add_slot()
    }

    fn count_relation(&mut self) -> Result<()> {
        self.names.poll()?;
        self.relations += 1;
        if self.relations > parse::MAX_DEPTH { Err(parse::too_deep()) } else { Ok(()) }
    }

    fn count_copy(&mut self, expression: &Expr) -> Result<()> {
        const MAX_COPIED_NODES: usize = 2_000_000;
        self.copied_nodes += expression.nodes().count();
        if self.copied_nodes > MAX_COPIED_NODES { Err(parse::too_deep()) } else { Ok(()) }
    }

    fn copy(&mut self, value: &Typed) -> Result<Typed> {
        self.count_copy(&value.expr).map(|()| value.clone())
    }

    fn locate(&self, error: Error, place: Place) -> Error {
        error.at(place.resolve(self.sql))
    }

    fn error(&self, state: SqlState, message: impl Into<String>, place: Place) -> Error {
        self.locate(Error::new(state, message), place)
    }

    fn unsupported(&self, feature: &str, place: Place) -> Error {
        self.locate(Error::unsupported(feature), place)
    }

    /// For syntax that `sqlparser` accepts and PostgreSQL does not.
    fn syntax_error(&self, place: Place) -> Error {
        match place.resolve(self.sql) {
            Some(position) => parse::syntax_error(self.sql, position),
            None => Error::syntax("syntax error"),
        }
    }

    fn checked_name<'n>(&self, identifier: &'n ast::Ident) -> Result<&'n str> {
        parse::checked_name(self.sql, identifier)
    }
}
