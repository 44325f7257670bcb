//! From the syntax of INSERT, UPDATE and DELETE to a [`Modification`].

use std::sync::Arc;

use sqlparser::ast;

use super::assignments::Assignments;
use super::conflict::OnConflict;
use super::targets::Search;
use super::{Action, Filler, Modification, Rules};
use crate::bind::{Binder, Clause, companion};
use crate::catalog::{Names, Relation, Table};
use crate::ddl::{foreign_syntax, name_parts, undefined_column};
use crate::error::{Error, Result, SqlState};
use crate::parse::{NamedFactor, Place, position};
use crate::plan;

impl Modification {
    pub fn new(
        names: &Names,
        binder: &mut Binder,
        sql: &str,
        statement: &ast::Statement,
    ) -> Result<Modification> {
        let (table, action, returning) = match statement {
            ast::Statement::Insert(insert) => plan_insert(names, binder, sql, insert)?,
            other => {
                let change = Change::of(other).ok_or_else(|| foreign_syntax("UPDATE or DELETE"))?;
                change.plan(names, binder, sql)?
            }
        };
        let returning = match returning {
            Some(items) => {
                let (expressions, outputs) = binder.returning(items)?;
                Some((plan::formula(binder, expressions)?, outputs))
            }
            None => None,
        };
        Ok(Modification { rules: Rules::new(names, table)?, action, returning })
    }
}

type Planned<'a> = (Arc<Table>, Action, &'a Option<Vec<ast::SelectItem>>);

fn plan_insert<'a>(
    names: &Names,
    binder: &mut Binder,
    sql: &str,
    insert: &'a ast::Insert,
) -> Result<Planned<'a>> {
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
        // It bears only on identity columns, of which there are none.
        overriding: _,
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
    let table = names.with_all_indexes(find_table(names, sql, name)?);
    let written = columns.iter().map(|name| column_name(&table, name)).collect::<Result<Vec<_>>>()?;
    let mut targets = target_columns(&table, &written)?;
    let source = match source {
        Some(query) => {
            let columns: Vec<_> = targets.iter().map(|target| &table.columns[*target]).collect();
            let places: Vec<_> = written.iter().map(|name| position(name)).collect();
            let query = binder.inserted_rows(query, &columns, &places)?;
            Some(plan::query(binder, query)?)
        }
        None => None,
    };
    targets.truncate(source.as_ref().map_or(0, |plan| plan.outputs().len()));
    let filler = Filler::new(binder, &table, targets)?;
    binder.enter_table(&table, table_alias.as_ref().map(|alias| alias.alias.value.as_str()));
    let on_conflict = on.as_ref().map(|clause| OnConflict::new(binder, &table, clause)).transpose()?;
    Ok((table, Action::Insert { source, filler, on_conflict }, returning))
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

    fn plan(self, names: &Names, binder: &mut Binder, sql: &str) -> Result<Planned<'a>> {
        let factor = NamedFactor::of(&self.target.relation).filter(|factor| {
            self.target.joins.is_empty()
                && factor.arguments.is_none()
                && !factor.with_ordinality
                && factor.alias.as_ref().is_none_or(|alias| alias.columns.is_empty())
        });
        let factor = factor.ok_or_else(|| foreign_syntax("UPDATE or DELETE"))?;
        let table = find_table(names, sql, factor.name)?;
        binder.enter_table(&table, factor.alias.as_ref().map(|alias| alias.name.value.as_str()));
        let joined = self.others.map(|others| companion::join(binder, others)).transpose()?;
        let filter =
            self.selection.as_ref().map(|filter| binder.condition(filter, Clause::Where)).transpose()?;
        let assignments = self.assignments.map(|set| Assignments::new(binder, &table, set)).transpose()?;
        let search = Search::new(binder, joined, filter)?;
        let action = match assignments {
            Some(assignments) => Action::Update { search, assignments },
            None => Action::Delete { search },
        };
        Ok((table, action, self.returning))
    }
}

fn find_table(names: &Names, sql: &str, name: &ast::ObjectName) -> Result<Arc<Table>> {
    let found =
        names.qualify(&name_parts(name)?).and_then(|name| names.find(name.schema.as_deref(), &name.name));
    match found.map_err(|error| error.at(Place::of_name(name).resolve(sql)))? {
        Relation::Table(table) => Ok(table),
        Relation::Virtual(relation) => Err(relation.cannot_change()),
    }
}

pub fn column_name<'a>(table: &Table, name: &'a ast::ObjectName) -> Result<&'a ast::Ident> {
    let first =
        name.0.first().and_then(|part| part.as_ident()).ok_or_else(|| foreign_syntax("a column name"))?;
    if name.0.len() > 1 {
        column_position(table, first)?;
        return Err(Error::unsupported("assigning to a field of a column").at(position(first)));
    }
    Ok(first)
}

pub fn column_position(table: &Table, name: &ast::Ident) -> Result<usize> {
    table.column_position(&name.value).ok_or_else(|| undefined_column(table, &name.value).at(position(name)))
}

/// The positions of the columns that INSERT or COPY lists; of all of them, if it lists none.
pub fn target_columns(table: &Table, names: &[&ast::Ident]) -> Result<Vec<usize>> {
    if names.is_empty() {
        return Ok((0..table.columns.len()).collect());
    }
    let mut targets = Vec::new();
    for name in names {
        let target = column_position(table, name)?;
        if targets.contains(&target) {
            let message = format!("column \"{}\" specified more than once", name.value);
            return Err(Error::new(SqlState::DUPLICATE_COLUMN, message).at(position(name)));
        }
        targets.push(target);
    }
    Ok(targets)
}
