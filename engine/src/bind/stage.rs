//! The WITH of a statement that changes rows. Each change is planned apart, so the session goes through the
//! queries one by one, and their names are kept at the statement's own level, where all the plans see them.

use sqlparser::ast::{self, SetExpr};

use super::query::{self, Tail};
use super::scope::{CommonName, Field, Source};
use super::{Binder, Definition, Output, Query, Typed, coerce, with};
use crate::error::Result;
use crate::expr::Expr;

fn is_change(query: &ast::Query) -> bool {
    matches!(*query.body, SetExpr::Insert(_) | SetExpr::Update(_) | SetExpr::Delete(_) | SetExpr::Merge(_))
}

/// Whether a statement is a change, or has one in its WITH.
pub fn has_changes(statement: &ast::Query) -> bool {
    is_change(statement)
        || statement.with.iter().flat_map(|with| &with.cte_tables).any(|tree| is_change(&tree.query))
}

/// The statement's WITH queries in the order to bind them in.
pub fn queries<'t>(binder: &mut Binder, statement: &'t ast::Query) -> Result<Vec<Definition<'t>>> {
    statement
        .with
        .as_ref()
        .map_or(Ok(Vec::new()), |with| binder.with_stack(|binder| with::in_order(binder, with)))
}

/// Brings a WITH query into scope, or returns it if it must be a stage.
pub fn define_query(binder: &mut Binder, definition: &Definition) -> Result<Option<Query>> {
    binder.with_stack(|binder| {
        let query = with::query(binder, definition)?;
        if query.has_effects() {
            return Ok(Some(query));
        }
        with::define(binder, definition.tree, query);
        Ok(None)
    })
}

/// Binds a change that stands in WITH, with its own WITH in scope, and leaves nothing of either behind.
pub fn within<T>(
    binder: &mut Binder,
    change: &ast::Query,
    bind: impl FnOnce(&mut Binder) -> Result<T>,
) -> Result<T> {
    let bound = binder.nested(|binder| {
        change
            .with
            .iter()
            .try_for_each(|tree| binder.with_stack(|binder| with::bind(binder, tree).map(drop)))?;
        bind(binder)
    });
    (binder.definitions.entered, binder.definitions.companions) = (None, Vec::new());
    bound
}

/// Brings a stage into scope. A change without RETURNING has no `outputs`.
pub fn define(binder: &mut Binder, tree: &ast::Cte, number: usize, outputs: Option<&[Output]>) -> Result<()> {
    let field = |output: &Output| Field::new(&output.name, Typed::new(Expr::NULL, output.ty));
    let mut fields: Vec<Field> = outputs.into_iter().flatten().map(field).collect();
    query::rename(binder, &mut fields, &tree.alias, "WITH query")?;
    let (name, source) =
        (tree.alias.name.value.clone(), outputs.map_or(Source::Silent, |_| Source::Stage(number)));
    let outputs = fields.iter().map(Field::output).collect();
    binder.scope.current().common_names.push(CommonName { name, source, outputs, readers: 0 });
    Ok(())
}

/// The statement without its WITH, if that is a query.
pub fn main_query(binder: &mut Binder, statement: &ast::Query) -> Result<Query> {
    binder.with_stack(|binder| {
        let mut query = query::body(binder, &statement.body, Tail::default().including(binder, statement)?)?;
        coerce::resolve_fields(binder, &mut query.fields).map(|()| query)
    })
}

pub fn is_read(binder: &mut Binder, name: &str) -> bool {
    binder.scope.common_name(name).is_some_and(|common| common.readers > 0)
}
