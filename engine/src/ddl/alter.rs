//! ALTER TABLE, and renaming.

use quire_storage::LockMode;
use sqlparser::ast::{self, AlterColumnOperation as ColumnChange, AlterTableOperation as Change};

use super::edit::TableEdit;
use super::lookup::{self, Found};
use super::syntax::{self, Constraint};
use super::{
    check_owner, constraint, expression, foreign_syntax, name_parts, qualify, sequence, skip_or_fail,
};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};

pub fn table(cx: &mut Context, sql: &str, statement: &ast::AlterTable) -> Result<()> {
    let ast::AlterTable {
        name,
        if_exists,
        only: _,
        operations,
        location: None,
        on_cluster: None,
        table_type: None,
        end_token: _,
    } = statement
    else {
        return Err(foreign_syntax("ALTER TABLE"));
    };
    let name = qualify(cx, name)?;
    let Some(found) = lookup::lock(cx, &name, LockMode::AccessExclusive)? else {
        return skip_or_fail(cx, *if_exists, lookup::missing(&name));
    };
    // These two apply to indexes and sequences as well.
    match &operations[..] {
        [Change::RenameTable { table_name: ast::RenameTableNameKind::To(new) }] => {
            return rename(cx, found, new);
        }
        [Change::OwnerTo { new_owner }] => return check_new_owner(new_owner),
        _ => {}
    }
    let mut edit = TableEdit::of(found.into_table()?);
    if let [Change::RenameColumn { old_column_name, new_column_name }] = &operations[..] {
        edit.rename_column(&old_column_name.value, &new_column_name.value)?;
    } else if let [Change::RenameConstraint { old_name, new_name }] = &operations[..] {
        constraint::rename(cx, &mut edit.table, &old_name.value, &new_name.value)?;
    } else {
        let mut changes: Vec<_> = operations.iter().collect();
        changes.sort_by_key(|change| phase(change));
        let mut constraints = Vec::new();
        for change in changes {
            apply(cx, sql, &mut edit, change, &mut constraints)?;
        }
        constraint::add_all(cx, sql, &mut edit, constraints)?;
    }
    edit.finish(cx)
}

/// As in PostgreSQL, one statement's drops come first and its new columns next, in whatever order written.
fn phase(change: &Change) -> u8 {
    match change {
        Change::DropColumn { .. }
        | Change::DropConstraint { .. }
        | Change::AlterColumn { op: ColumnChange::DropDefault | ColumnChange::DropNotNull, .. } => 0,
        Change::AddColumn { .. } => 1,
        _ => 2,
    }
}

/// Makes one change. Constraints to be added are only gathered.
fn apply<'a>(
    cx: &mut Context,
    sql: &str,
    edit: &mut TableEdit,
    change: &'a Change,
    constraints: &mut Vec<Constraint<'a>>,
) -> Result<()> {
    let is_cascade = |behavior: &Option<_>| *behavior == Some(ast::DropBehavior::Cascade);
    match change {
        Change::AddColumn { column_keyword: _, if_not_exists, column_def, column_position: None } => {
            if let Err(duplicate) = edit.check_column_name(&column_def.name.value) {
                return skip_or_fail(cx, *if_not_exists, duplicate);
            }
            let column = syntax::column(sql, &edit.table.name, column_def, constraints)?;
            edit.add_column(cx, sql, &column)
        }
        Change::DropColumn { has_column_keyword: _, column_names, if_exists, drop_behavior } => {
            let [name] = &column_names[..] else { return Err(foreign_syntax("DROP COLUMN")) };
            match edit.position(&name.value) {
                Ok(position) => edit.drop_column(cx, position, is_cascade(drop_behavior)),
                Err(missing) => skip_or_fail(cx, *if_exists, missing),
            }
        }
        Change::AlterColumn { column_name, op } => alter_column(cx, sql, edit, &column_name.value, op),
        Change::AddConstraint { constraint, not_valid } => {
            constraints.push(Constraint { validate: !not_valid, ..syntax::table_constraint(constraint)? });
            Ok(())
        }
        Change::DropConstraint { name, .. } | Change::ValidateConstraint { name }
            if edit.table.constraint_names().all(|known| known != name.value) =>
        {
            let skip = matches!(change, Change::DropConstraint { if_exists: true, .. });
            skip_or_fail(cx, skip, constraint::undefined(&edit.table, &name.value))
        }
        Change::DropConstraint { if_exists: _, name, drop_behavior } => {
            constraint::drop(cx, &mut edit.table, &name.value, is_cascade(drop_behavior))
        }
        Change::ValidateConstraint { name } => {
            edit.unproven.push(name.value.clone());
            Ok(())
        }
        Change::OwnerTo { new_owner } => check_new_owner(new_owner),
        Change::SetOptionsParens { options } => syntax::check_storage_parameters(options),
        Change::ResetOptions { options: _ } | Change::SetLogged | Change::SetUnlogged => Ok(()),
        Change::RenameTable { .. } | Change::RenameColumn { .. } | Change::RenameConstraint { .. } => {
            Err(foreign_syntax("ALTER TABLE"))
        }
        other => Err(Error::unsupported(format_args!("ALTER TABLE ... {other}"))),
    }
}

fn alter_column(
    cx: &mut Context,
    sql: &str,
    edit: &mut TableEdit,
    name: &str,
    change: &ColumnChange,
) -> Result<()> {
    let position = edit.position(name)?;
    let is_key = edit.table.primary_key().is_some_and(|key| key.positions().any(|other| other == position));
    let column = &mut edit.table.columns[position];
    match change {
        ColumnChange::SetNotNull => column.not_null = true,
        ColumnChange::DropNotNull if is_key => {
            let message = format!("column \"{name}\" is in a primary key");
            return Err(Error::new(SqlState::INVALID_TABLE_DEFINITION, message));
        }
        ColumnChange::DropNotNull => column.not_null = false,
        ColumnChange::SetDefault { value } => column.default = expression::default(cx, sql, value, column)?,
        ColumnChange::DropDefault => column.default = None,
        ColumnChange::SetDataType { .. } => return Err(Error::unsupported("changing the type of a column")),
        ColumnChange::AddGenerated { .. } => return Err(Error::unsupported("an identity column")),
        ColumnChange::GenericOptions { .. } => return Err(Error::unsupported("OPTIONS on a column")),
    }
    Ok(())
}

fn check_new_owner(owner: &ast::Owner) -> Result<()> {
    match owner {
        ast::Owner::Ident(role) => check_owner(&role.value),
        ast::Owner::CurrentRole | ast::Owner::CurrentUser | ast::Owner::SessionUser => Ok(()),
    }
}

/// ALTER INDEX ... RENAME TO, which in PostgreSQL takes any kind of relation.
pub fn rename_named(cx: &mut Context, old: &ast::ObjectName, new: &ast::ObjectName) -> Result<()> {
    let old = qualify(cx, old)?;
    let found = lookup::lock_existing(cx, &old, LockMode::AccessExclusive)?;
    rename(cx, found, new)
}

fn rename(cx: &mut Context, found: Found, new: &ast::ObjectName) -> Result<()> {
    let [new] = name_parts(new)?[..] else { return Err(foreign_syntax("RENAME TO")) };
    match found {
        Found::Table(table) => {
            lookup::claim_or_fail(cx, &table.schema, new, None)?;
            let mut edit = TableEdit::of(table);
            edit.table.name = new.to_owned();
            edit.finish(cx)
        }
        Found::Index(table, index) => {
            let mut edit = TableEdit::of(table);
            constraint::rename_index(cx, &mut edit.table, index, new)?;
            edit.finish(cx)
        }
        Found::Sequence(found) => sequence::rename(cx, &found, new),
    }
}
