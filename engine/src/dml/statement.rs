//! From the syntax of INSERT, UPDATE and DELETE to a [`Modification`].

use sqlparser::ast::{self, InsertOverriding};

use super::assignments::Assignments;
use super::conflict::OnConflict;
use super::destination::{Destination, is_default, only_name, refuse_value};
use super::targets::Search;
use super::{Action, Filler, Merge, Modification, Rules};
use crate::access::Rights;
use crate::bind::{Binder, Clause, companion};
use crate::catalog::{Column, Names};
use crate::ddl::foreign_syntax;
use crate::error::Result;
use crate::parse::{NamedFactor, inserted_part, position};
use crate::plan;

impl Modification {
    pub fn new(
        names: &Names,
        binder: &mut Binder,
        sql: &str,
        statement: &ast::Statement,
    ) -> Result<Modification> {
        let (destination, action, returning) = match statement {
            ast::Statement::Insert(insert) => plan_insert(binder, sql, insert)?,
            ast::Statement::Merge(tree) => Merge::new(binder, sql, tree)
                .map(|(destination, merge)| (destination, Action::Merge(merge), &None))?,
            other => {
                let change = Change::of(other).ok_or_else(|| foreign_syntax("UPDATE or DELETE"))?;
                change.plan(binder, sql)?
            }
        };
        let returning = match returning {
            Some(items) => {
                let (expressions, outputs) = binder.returning(items)?;
                Some((plan::formula(binder, expressions)?, outputs))
            }
            None => None,
        };
        let Destination { table, view: _, opening } = destination;
        let view_checks =
            opening.checks.into_iter().map(|(view, check)| Ok((view, plan::formula(binder, vec![check])?)));
        let rules = Rules::new(names, table)?.with_view_checks(view_checks.collect::<Result<_>>()?);
        Ok(Modification { rules, action, returning })
    }
}

type Planned<'a> = (Destination, Action, &'a Option<Vec<ast::SelectItem>>);

fn plan_insert<'a>(binder: &mut Binder, sql: &str, insert: &'a ast::Insert) -> Result<Planned<'a>> {
    let ast::Insert {
        insert_token: _,
        optimizer_hints: _,
        or: None,
        ignore: false,
        into: _,
        table: ast::TableObject::TableName(name),
        table_alias,
        columns,
        by_name: false,
        overwrite: false,
        source,
        assignments,
        partitioned: None,
        after_columns,
        overriding,
        has_table_keyword: false,
        on,
        returning,
        output: None,
        replace_into: false,
        priority: None,
        insert_alias: None,
        settings: None,
        format_clause: None,
        multi_table_insert_type: None,
        multi_table_into_clauses: _,
        multi_table_when_clauses: _,
        multi_table_else_clause: _,
    } = insert
    else {
        return Err(foreign_syntax("INSERT"));
    };
    if !assignments.is_empty() || !after_columns.is_empty() || source.is_none() && !columns.is_empty() {
        return Err(foreign_syntax("INSERT"));
    }
    let alias = table_alias.as_ref().map(|alias| alias.alias.value.as_str());
    let destination = Destination::enter(binder, sql, name, alias, "insert into")?;
    let parts = columns.iter().map(|name| inserted_part(only_name(name)?)).collect::<Result<Vec<_>>>()?;
    // A column may be named again for another part of it.
    let is_again = |number: &usize| {
        let is_part =
            |(name, path): &(ast::Ident, Vec<_>)| name.value == parts[*number].0.value && !path.is_empty();
        is_part(&parts[*number]) && parts[..*number].iter().any(is_part)
    };
    let firsts: Vec<_> = (0..parts.len()).filter(|number| !is_again(number)).collect();
    let (table, written) =
        (&destination.table, firsts.iter().map(|number| &parts[*number].0).collect::<Vec<_>>());
    let mut targets = destination.positions(&written)?;
    let rows = match source {
        Some(query) => {
            let mut columns: Vec<_> = targets.iter().map(|target| table.columns[*target].clone()).collect();
            if *overriding == Some(InsertOverriding::User) {
                // These are filled later whatever is written, and DEFAULT must not draw a value of its own.
                columns
                    .iter_mut()
                    .filter(|column| column.is_identity())
                    .for_each(|column| column.default = None);
            }
            let named = parts.iter().filter_map(|(name, path)| {
                Some((&columns[written.iter().position(|first| first.value == name.value)?], &path[..]))
            });
            let columns: Vec<_> = if parts.is_empty() {
                columns.iter().map(|column| (column, &[][..])).collect()
            } else {
                named.collect()
            };
            let places: Vec<_> = parts.iter().map(|(name, _)| position(name)).collect();
            let query = binder.inserted_rows(query, &columns, &places)?;
            Some(plan::query(binder, query)?)
        }
        None => None,
    };
    targets.truncate(rows.as_ref().map_or(0, |plan| plan.outputs().len()));
    destination.opening.need(binder.names(), Rights::INSERT, &targets);
    let given = targets.into_iter().enumerate().map(|(number, target)| {
        let is_written =
            source.as_ref().is_some_and(|source| has_value(source, *firsts.get(number).unwrap_or(&number)));
        is_taken(&table.columns[target], is_written, overriding.as_ref())
            .map(|is_taken| is_taken.then_some(target))
    });
    let filler = Filler::new(binder, table, given.collect::<Result<_>>()?)?;
    let on_conflict =
        on.as_ref().map(|clause| OnConflict::new(binder, sql, &destination, clause)).transpose()?;
    Ok((destination, Action::Insert { source: rows, filler, on_conflict }, returning))
}

/// Whether any row has something other than DEFAULT in this place.
fn has_value(source: &ast::Query, number: usize) -> bool {
    match &*source.body {
        ast::SetExpr::Values(values) => {
            values.rows.iter().any(|row| !row.content.get(number).is_some_and(is_default))
        }
        _ => true,
    }
}

/// Whether a column takes what INSERT gives it, rather than its default.
pub(super) fn is_taken(
    column: &Column,
    is_written: bool,
    overriding: Option<&InsertOverriding>,
) -> Result<bool> {
    match overriding {
        Some(overriding) if column.is_identity() => Ok(*overriding == InsertOverriding::System),
        _ if !is_written => Ok(true),
        _ => match refuse_value(column, |name| {
            format!("cannot insert a non-DEFAULT value into column \"{name}\"")
        }) {
            Err(error) if column.is_identity() => {
                Err(error.with_hint("Use OVERRIDING SYSTEM VALUE to override."))
            }
            outcome => outcome.map(|()| true),
        },
    }
}

/// What UPDATE and DELETE have in common.
struct Change<'a> {
    target: &'a ast::TableWithJoins,
    /// FROM or USING.
    others: Option<&'a [ast::TableWithJoins]>,
    selection: &'a Option<ast::Expr>,
    /// `None` for DELETE.
    assignments: Option<&'a [ast::Assignment]>,
    returning: &'a Option<Vec<ast::SelectItem>>,
}

impl<'a> Change<'a> {
    fn of(statement: &'a ast::Statement) -> Option<Change<'a>> {
        match statement {
            ast::Statement::Update(ast::Update {
                update_token: _,
                optimizer_hints: _,
                table: target,
                assignments,
                from,
                selection,
                returning,
                order_by,
                on_cluster: None,
                output: None,
                or: None,
                limit: None,
                settings: None,
            }) if order_by.is_empty() => {
                let others = match from {
                    None => None,
                    Some(ast::UpdateTableFromKind::AfterSet(others)) => Some(&others[..]),
                    Some(ast::UpdateTableFromKind::BeforeSet(_)) => return None,
                };
                Some(Change { target, others, selection, assignments: Some(assignments), returning })
            }
            ast::Statement::Delete(ast::Delete {
                delete_token: _,
                optimizer_hints: _,
                from: ast::FromTable::WithFromKeyword(from),
                using,
                selection,
                returning,
                tables,
                order_by,
                on_cluster: None,
                output: None,
                limit: None,
                settings: None,
            }) if let ([target], [], []) = (&from[..], &tables[..], &order_by[..]) => {
                Some(Change { target, others: using.as_deref(), selection, assignments: None, returning })
            }
            _ => None,
        }
    }

    fn plan(self, binder: &mut Binder, sql: &str) -> Result<Planned<'a>> {
        let factor = NamedFactor::of(&self.target.relation)
            .filter(|factor| self.target.joins.is_empty() && factor.is_target());
        let factor = factor.ok_or_else(|| foreign_syntax("UPDATE or DELETE"))?;
        let alias = factor.alias.as_ref().map(|alias| alias.name.value.as_str());
        let verb = if self.assignments.is_some() { "update" } else { "delete from" };
        let destination = Destination::enter(binder, sql, factor.name, alias, verb)?;
        let joined = self.others.map(|others| companion::join(binder, others)).transpose()?;
        let filter =
            self.selection.as_ref().map(|filter| binder.condition(filter, Clause::Where)).transpose()?;
        let assignments =
            self.assignments.map(|set| Assignments::new(binder, &destination, set)).transpose()?;
        let search = Search::new(binder, joined, destination.opening.restrict(filter))?;
        let action = match assignments {
            Some(assignments) => {
                let is_silent =
                    self.returning.is_none() && !assignments.is_volatile() && !search.is_volatile();
                Action::Update { search, assignments, is_silent }
            }
            None => {
                destination.opening.need(binder.names(), Rights::DELETE, &[]);
                Action::Delete { search }
            }
        };
        Ok((destination, action, self.returning))
    }
}
