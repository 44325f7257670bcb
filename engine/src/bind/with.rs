//! Binds WITH, recursive or not.
//!
//! While the recursive term of a query is bound, the query's name stands for the *work table*: the rows of the
//! round before. That counts as reading an outer column, the round's number, so nothing that depends on it is
//! ever taken to be the same in the next round.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use sqlparser::ast::{self, SetExpr, SetQuantifier, Visit, Visitor};

use super::query::{self, Tail};
use super::scope::{CommonName, Field, Source};
use super::{
    Binder, CommonTable, JoinKind, Projection, Query, Recursion, Relation, SetOperator, Typed, coerce,
    traversal,
};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Expr, Slot};
use crate::parse::{Place, Traversal};

/// A WITH query that has yet to be bound.
pub struct Definition<'t> {
    pub tree: &'t ast::Cte,
    pub is_recursive: bool,
    /// Its SEARCH and CYCLE clauses.
    clauses: Vec<Traversal<'t>>,
}

/// Brings the queries of a WITH into scope. Returns those that read outer columns.
pub fn bind(binder: &mut Binder, with: &ast::With) -> Result<Vec<usize>> {
    let mut correlated = Vec::new();
    for definition in in_order(binder, with)? {
        let query = query(binder, &definition)?;
        correlated.extend(define(binder, definition.tree, query));
    }
    Ok(correlated)
}

/// The queries in an order in which they can be bound.
pub fn in_order<'t>(binder: &Binder, with: &'t ast::With) -> Result<Vec<Definition<'t>>> {
    let ast::With { with_token: _, recursive, cte_tables } = with;
    let (mut names, mut pending) = (BTreeSet::new(), Vec::<(Definition, BTreeSet<String>)>::new());
    for tree @ ast::Cte { alias, query, from, materialized: _, closing_paren_token: _ } in cte_tables {
        if let (Some(clause), Some((definition, _))) = (Traversal::of(tree), pending.last_mut()) {
            definition.clauses.push(clause);
            continue;
        }
        let (name, place) = (binder.checked_name(&alias.name)?, Place::from(alias.name.span));
        if from.is_some() {
            return Err(binder.syntax_error(place));
        } else if !names.insert(name) {
            let message = format!("WITH query name \"{name}\" specified more than once");
            return Err(binder.error(SqlState::DUPLICATE_ALIAS, message, place));
        }
        let read = if *recursive { references(query) } else { BTreeSet::new() };
        pending.push((Definition { tree, is_recursive: read.contains(name), clauses: Vec::new() }, read));
    }
    let mut ordered = Vec::new();
    // Under RECURSIVE a query may read any other, so each waits for those that it reads.
    while let Some((first, _)) = pending.first() {
        let is_ready = |(Definition { tree, .. }, read): &(Definition, BTreeSet<String>)| {
            read.iter().all(|name| *name == tree.alias.name.value || !names.contains(name.as_str()))
        };
        let Some(ready) = pending.iter().position(is_ready) else {
            let message = "mutual recursion between WITH items is not implemented";
            return Err(binder.error(
                SqlState::FEATURE_NOT_SUPPORTED,
                message,
                first.tree.alias.name.span.into(),
            ));
        };
        let (definition, _) = pending.remove(ready);
        names.remove(definition.tree.alias.name.value.as_str());
        ordered.push(definition);
    }
    Ok(ordered)
}

pub fn query(binder: &mut Binder, Definition { tree, is_recursive, clauses }: &Definition) -> Result<Query> {
    let place = Place::from(tree.alias.name.span);
    let mut query = match (is_recursive, &clauses[..]) {
        (true, _) => recursive(binder, tree, clauses, place)?,
        (false, []) => query::resolved(binder, &tree.query)?,
        (false, _) => return Err(binder.error(SqlState::SYNTAX_ERROR, "WITH query is not recursive", place)),
    };
    query::rename(binder, &mut query.fields, &tree.alias, "WITH query")
        .map_err(|error| binder.locate(error, place))?;
    Ok(query)
}

/// Brings a query into scope. Returns its id if it reads outer columns.
pub fn define(binder: &mut Binder, tree: &ast::Cte, query: Query) -> Option<usize> {
    let (name, id, outputs) =
        (tree.alias.name.value.clone(), binder.definitions.common_tables.len(), query.outputs());
    let materialized = tree.materialized == Some(ast::CteAsMaterialized::Materialized) || query.has_effects();
    let query = query.into_projection();
    let is_correlated = !query.outer_slots().is_empty();
    binder.definitions.common_tables.push((CommonTable { name: name.clone(), query, materialized }, 0));
    binder.scope.current().common_names.push(CommonName {
        name,
        source: Source::Query(id),
        outputs,
        readers: 0,
    });
    is_correlated.then_some(id)
}

fn recursive(binder: &mut Binder, tree: &ast::Cte, clauses: &[Traversal], place: Place) -> Result<Query> {
    let (name, mut whole, mut tail, mut withs) =
        (&tree.alias.name.value, &*tree.query, Tail::default(), Vec::new());
    let (initial, quantifier, step) = loop {
        tail = tail.including(binder, whole)?;
        withs.extend(&whole.with);
        match &*whole.body {
            SetExpr::Query(inner) => whole = inner,
            SetExpr::SetOperation { left, op: ast::SetOperator::Union, set_quantifier, right } => {
                break (left, set_quantifier, right);
            }
            SetExpr::Insert(_) | SetExpr::Update(_) | SetExpr::Delete(_) => {
                let message =
                    format!("recursive query \"{name}\" must not contain data-modifying statements");
                return Err(binder.error(SqlState::INVALID_RECURSION, message, place));
            }
            _ => {
                let form = "non-recursive-term UNION [ALL] recursive-term";
                let message = format!("recursive query \"{name}\" does not have the form {form}");
                return Err(binder.error(SqlState::INVALID_RECURSION, message, place));
            }
        }
    };
    let misplaced = |binder: &Binder, where_: &str| {
        let message = format!("recursive reference to query \"{name}\" must not appear {where_}");
        binder.error(SqlState::INVALID_RECURSION, message, place)
    };
    if withs.iter().any(|with| references(*with).contains(name)) {
        return Err(misplaced(binder, "within a subquery"));
    } else if references(&**initial).contains(name) {
        return Err(misplaced(binder, "within its non-recursive term"));
    } else if let Some(clause) = tail.first_clause() {
        let message = format!("{clause} in a recursive query is not implemented");
        return Err(binder.error(SqlState::FEATURE_NOT_SUPPORTED, message, place));
    }
    binder.count_relation()?;
    binder.nested(|binder| {
        let mut ids = Vec::new();
        for with in withs {
            ids.extend(bind(binder, with)?);
        }
        let mut initial = query::body(binder, initial, Tail::default())?;
        coerce::resolve_fields(binder, &mut initial.fields)?;
        query::rename(binder, &mut initial.fields, &tree.alias, "WITH query")?;
        traversal::begin(binder, clauses, &mut initial)?;
        let (round, outputs) = (binder.add_slot(name, "round"), initial.outputs());
        let names = &mut binder.scope.current().common_names;
        names.push(CommonName { name: name.clone(), source: Source::WorkTable(round), outputs, readers: 0 });
        let step = query::body(binder, step, Tail::default())?;
        if binder.scope.current().common_names.pop().is_some_and(|name| name.readers > 1) {
            return Err(misplaced(binder, "more than once"));
        } else if let Some(where_) =
            misplacement(binder, &step.relation, round, step.fields.iter().map(|field| &field.value.expr))
        {
            return Err(misplaced(binder, where_));
        } else if aggregates_work_table(&step.relation) {
            let message = "aggregate functions are not allowed in a recursive query's recursive term";
            return Err(binder.error(SqlState::INVALID_RECURSION, message, place));
        }
        let step = if clauses.is_empty() {
            step
        } else {
            traversal::extend(binder, clauses, &initial.fields, step)?
        };
        let query = union(binder, name, [initial, step], *quantifier == SetQuantifier::All, round)?;
        Ok(Query { relation: query.relation.owning(ids), ..query })
    })
}

/// The result has the types of the first term, which the second must not widen.
fn union(
    binder: &mut Binder,
    name: &str,
    [initial, step]: [Query; 2],
    all: bool,
    round: Slot,
) -> Result<Query> {
    query::check_widths(binder, "UNION", &initial, &step)?;
    let (mut slots, mut fields, mut columns) = (Vec::new(), Vec::new(), Vec::new());
    for ((first, later), number) in initial.fields.iter().zip(step.fields).zip(1..) {
        let (mut both, ty) = coerce::unify(binder, "UNION", vec![first.value.clone(), later.value])?;
        if ty != first.value.ty {
            let message = format!(
                "recursive query \"{name}\" column {number} has type {} in non-recursive term but type {ty} overall",
                first.value.ty
            );
            let error = Error::new(SqlState::DATATYPE_MISMATCH, message)
                .with_hint("Cast the output of the non-recursive term to the correct type.");
            return Err(binder.locate(error, first.value.place));
        }
        let slot = binder.add_slot(name, &first.name);
        columns.extend(both.pop());
        slots.push(slot);
        fields.push(Field::new(&first.name, Typed::new(Expr::Slot(slot), ty)));
    }
    let (initial, step) = (initial.into_projection(), Projection { relation: step.relation, columns });
    Ok(Query {
        relation: Relation::Recursion(Box::new(Recursion { initial, step, all, round, slots })),
        fields,
    })
}

/// Where the work table is read, if more of its rows could there make for fewer results.
fn misplacement<'e>(
    binder: &Binder,
    relation: &Relation,
    round: Slot,
    columns: impl IntoIterator<Item = &'e Expr>,
) -> Option<&'static str> {
    let reads = |relation: &Relation| relation.outer_slots().contains(&round);
    let mut in_subquery = columns.into_iter().flat_map(Expr::slots).any(|slot| slot == round);
    for operator in relation.operators() {
        operator
            .for_each_expression(|expression| in_subquery |= expression.slots().any(|slot| slot == round));
        match operator {
            Relation::Join(join)
                if join.kind != JoinKind::Inner && reads(&join.right)
                    || join.kind == JoinKind::Full && reads(&join.left) =>
            {
                return Some("within an outer join");
            }
            Relation::Combine { operator: SetOperator::Intersect, all: true, .. } if reads(operator) => {
                return Some("within INTERSECT");
            }
            Relation::Combine { operator: SetOperator::Except, all, inputs, slots: _ }
                if inputs.iter().skip(usize::from(!all)).any(|input| reads(&input.relation)) =>
            {
                return Some("within EXCEPT");
            }
            Relation::Common { id, outer, .. } if outer.contains(&round) => {
                let Projection { relation, columns } = &binder.definitions.common_tables[*id].0.query;
                if let found @ Some(_) = misplacement(binder, relation, round, columns) {
                    return found;
                }
            }
            _ => {}
        }
    }
    in_subquery.then_some("within a subquery")
}

fn aggregates_work_table(relation: &Relation) -> bool {
    let is_work_table = |relation: &Relation| matches!(relation, Relation::WorkTable { .. });
    relation.operators().any(|operator| match operator {
        Relation::Aggregate { input, calls, .. } => !calls.is_empty() && input.operators().any(is_work_table),
        _ => false,
    })
}

/// The unqualified names of the relations that a tree reads, other than those that it defines itself.
fn references(tree: &impl Visit) -> BTreeSet<String> {
    let mut finder = References::default();
    let ControlFlow::Continue(()) = tree.visit(&mut finder);
    finder.found
}

#[derive(Default)]
struct References {
    found: BTreeSet<String>,
    /// The WITH queries around this point, each with its depth and whether its name is in scope yet.
    defined: Vec<(String, *const ast::Query, usize, bool)>,
    depth: usize,
}

impl Visitor for References {
    type Break = std::convert::Infallible;

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<Self::Break> {
        self.depth += 1;
        if let Some(with) = &query.with {
            let entry = |tree: &ast::Cte| {
                (tree.alias.name.value.clone(), &raw const *tree.query, self.depth, with.recursive)
            };
            self.defined.extend(with.cte_tables.iter().map(entry));
        }
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &ast::Query) -> ControlFlow<Self::Break> {
        self.depth -= 1;
        self.defined.retain(|(_, _, depth, _)| *depth <= self.depth);
        for (_, body, _, in_scope) in &mut self.defined {
            *in_scope |= std::ptr::eq(*body, query);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &ast::TableFactor) -> ControlFlow<Self::Break> {
        if let ast::TableFactor::Table { name, args: None, .. } = factor
            && let [ast::ObjectNamePart::Identifier(name)] = &name.0[..]
            && !self.defined.iter().any(|(defined, .., in_scope)| *in_scope && *defined == name.value)
        {
            self.found.insert(name.value.clone());
        }
        ControlFlow::Continue(())
    }
}
