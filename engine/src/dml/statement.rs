//! From the syntax of INSERT, UPDATE and DELETE to a [`Modification`].

use std::sync::Arc;

use sqlparser::ast;

use super::{Action, Modification, Rules, Search};
use crate::bind::{Binder, Clause};
use crate::catalog::{Names, Relation, Table};
use crate::context::Context;
use crate::ddl::{foreign_syntax, name_parts, refuse, undefined_column};
use crate::error::{Error, Result, SqlState};
use crate::exec::Evaluator;
use crate::expr::Expr;
use crate::parse::{Place, position};
use crate::plan::{self, Formula};
use crate::types::Value;

impl Modification {
    pub fn new(
        names: &Names,
        binder: &mut Binder,
        sql: &str,
        statement: &ast::Statement,
    ) -> Result<Modification> {
        let (table, action, returning) = match statement {
            ast::Statement::Insert(insert) => plan_insert(names, binder, sql, insert)?,
            ast::Statement::Update(update) => plan_update(names, binder, sql, update)?,
            ast::Statement::Delete(delete) => plan_delete(names, binder, sql, delete)?,
            _ => return Err(Error::internal("not a statement that changes rows")),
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
    refuse(on.is_some(), "INSERT ... ON CONFLICT")?;
    let table = find_table(names, sql, name)?;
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
    Ok((table, Action::Insert { source, filler }, returning))
}

fn plan_update<'a>(
    names: &Names,
    binder: &mut Binder,
    sql: &str,
    update: &'a ast::Update,
) -> Result<Planned<'a>> {
    let ast::Update {
        update_token: _,
        optimizer_hints: _,
        table,
        on_cluster: None,
        assignments,
        from,
        selection,
        returning,
        output: None,
        or: None,
        order_by,
        limit: None,
        settings: None,
    } = update
    else {
        return Err(foreign_syntax("UPDATE"));
    };
    if !order_by.is_empty() {
        return Err(foreign_syntax("UPDATE"));
    }
    refuse(from.is_some(), "UPDATE ... FROM")?;
    let table = enter_table(names, binder, sql, table, "UPDATE")?;
    let filter = selection.as_ref().map(|filter| binder.condition(filter, Clause::Where)).transpose()?;
    let (mut columns, mut values) = (Vec::new(), Vec::new());
    for assignment in assignments {
        for (name, value) in split_assignment(sql, assignment)? {
            let name = column_name(&table, name)?;
            let column = column_position(&table, name)?;
            values.push(binder.assignment(value, &table.columns[column], Clause::UpdateSet)?);
            if columns.contains(&column) {
                return Err(Error::syntax(format!("multiple assignments to same column \"{}\"", name.value)));
            }
            columns.push(column);
        }
    }
    let action = Action::Update {
        search: Search::new(binder, filter)?,
        columns,
        values: plan::formula(binder, values)?,
    };
    Ok((table, action, returning))
}

/// Pairs up both `a = 1` and `(a, b) = (1, 2)`.
fn split_assignment<'a>(
    sql: &str,
    assignment: &'a ast::Assignment,
) -> Result<Vec<(&'a ast::ObjectName, &'a ast::Expr)>> {
    let ast::Assignment { target, value } = assignment;
    match (target, value) {
        (ast::AssignmentTarget::ColumnName(name), _) => Ok(vec![(name, value)]),
        (ast::AssignmentTarget::Tuple(names), ast::Expr::Tuple(values)) if names.len() == values.len() => {
            Ok(names.iter().zip(values).collect())
        }
        (_, ast::Expr::Tuple(_)) => Err(Error::syntax("number of columns does not match number of values")
            .at(Place::of(value).resolve(sql))),
        _ => Err(Error::unsupported("assigning several columns from anything but a list of values")),
    }
}

fn plan_delete<'a>(
    names: &Names,
    binder: &mut Binder,
    sql: &str,
    delete: &'a ast::Delete,
) -> Result<Planned<'a>> {
    let ast::Delete {
        delete_token: _,
        optimizer_hints: _,
        tables,
        from: ast::FromTable::WithFromKeyword(from),
        on_cluster: None,
        using,
        selection,
        returning,
        output: None,
        order_by,
        limit: None,
        settings: None,
    } = delete
    else {
        return Err(foreign_syntax("DELETE"));
    };
    let ([table], [], []) = (&from[..], &tables[..], &order_by[..]) else {
        return Err(foreign_syntax("DELETE"));
    };
    refuse(using.is_some(), "DELETE ... USING")?;
    let table = enter_table(names, binder, sql, table, "DELETE")?;
    let filter = selection.as_ref().map(|filter| binder.condition(filter, Clause::Where)).transpose()?;
    Ok((table, Action::Delete { search: Search::new(binder, filter)? }, returning))
}

impl Search {
    fn new(binder: &mut Binder, filter: Option<Expr>) -> Result<Search> {
        let recheck = filter.clone().map(|filter| plan::formula(binder, vec![filter])).transpose()?;
        Ok(Search { rows: plan::matching_rows(binder, filter)?, recheck })
    }
}

fn enter_table(
    names: &Names,
    binder: &mut Binder,
    sql: &str,
    target: &ast::TableWithJoins,
    command: &str,
) -> Result<Arc<Table>> {
    let ast::TableWithJoins { relation, joins } = target;
    let ast::TableFactor::Table {
        name,
        alias,
        args: None,
        with_hints,
        version: None,
        with_ordinality: false,
        partitions,
        json_path: None,
        sample: None,
        index_directives,
        // No table has descendants, so ONLY changes nothing.
        inheritance: _,
    } = relation
    else {
        return Err(foreign_syntax(command));
    };
    let has_columns = alias.as_ref().is_some_and(|alias| !alias.columns.is_empty());
    if has_columns || joins.len() + with_hints.len() + partitions.len() + index_directives.len() > 0 {
        return Err(foreign_syntax(command));
    }
    let table = find_table(names, sql, name)?;
    binder.enter_table(&table, alias.as_ref().map(|alias| alias.name.value.as_str()));
    Ok(table)
}

fn find_table(names: &Names, sql: &str, name: &ast::ObjectName) -> Result<Arc<Table>> {
    let found =
        names.qualify(&name_parts(name)?).and_then(|name| names.find(name.schema.as_deref(), &name.name));
    match found.map_err(|error| error.at(Place::of_name(name).resolve(sql)))? {
        Relation::Table(table) => Ok(table),
        Relation::Virtual(relation) => Err(relation.cannot_change()),
    }
}

fn column_name<'a>(table: &Table, name: &'a ast::ObjectName) -> Result<&'a ast::Ident> {
    let first =
        name.0.first().and_then(|part| part.as_ident()).ok_or_else(|| foreign_syntax("a column name"))?;
    if name.0.len() > 1 {
        column_position(table, first)?;
        return Err(Error::unsupported("assigning to a field of a column").at(position(first)));
    }
    Ok(first)
}

fn column_position(table: &Table, name: &ast::Ident) -> Result<usize> {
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

/// Makes whole rows of the values given for some columns, with defaults for the others.
pub struct Filler {
    width: usize,
    given: Vec<usize>,
    /// The other columns that have defaults, and those defaults.
    defaulted: Vec<usize>,
    defaults: Formula,
}

impl Filler {
    pub fn new(binder: &mut Binder, table: &Table, given: Vec<usize>) -> Result<Filler> {
        let width = table.columns.len();
        let is_defaulted =
            |position: &usize| table.columns[*position].default.is_some() && !given.contains(position);
        let defaulted: Vec<_> = (0..width).filter(is_defaulted).collect();
        let defaults = defaulted
            .iter()
            .map(|position| binder.default(&table.columns[*position]))
            .collect::<Result<_>>()?;
        Ok(Filler { width, given, defaulted, defaults: plan::formula(binder, defaults)? })
    }

    /// What [`Filler::fill`] needs during one statement.
    pub fn evaluator(&self) -> Evaluator {
        Evaluator::new(&self.defaults)
    }

    pub fn fill(
        &self,
        cx: &mut Context,
        defaults: &mut Evaluator,
        given: impl Iterator<Item = Value>,
    ) -> Result<Vec<Value>> {
        let mut row = vec![Value::Null; self.width];
        for (position, value) in self.given.iter().zip(given) {
            row[*position] = value;
        }
        for (index, position) in self.defaulted.iter().enumerate() {
            row[*position] = defaults.evaluate(index, cx)?;
        }
        Ok(row)
    }
}
