//! ALTER: finds the object and hands it to who can change it. The actions of ALTER TABLE are carried out here.

use std::sync::Arc;

use quire_storage::LockMode;

use super::dependency::{Item, Part as Piece};
use super::edit::TableEdit;
use super::lookup::{self, Demand, Found};
use super::{
    column, constraint, drop, function, options, owner, rename, retype, sequence, skip_or_fail, types,
    undefined_column, view,
};
use crate::catalog::{Object, Table};
use crate::context::Context;
use crate::dml::deferred;
use crate::error::{Error, Result, SqlState};
use crate::parse::definition::{
    AlterAction, Alteration, ColumnChange, Constraint, ConstraintKind, Kind, Part, Target,
};

pub fn object(
    cx: &mut Context,
    sql: &str,
    kind: Kind,
    target: &Target,
    if_exists: bool,
    change: &Alteration,
) -> Result<()> {
    let found = match lookup::lock_target(cx, kind, target, lock_mode(change), Demand::Ownership)? {
        Ok(found) => found,
        Err(missing) => return skip_or_fail(cx, if_exists, missing),
    };
    // ALTER TABLE takes any relation, and so does ALTER INDEX to rename it.
    if kind != Kind::Table && !matches!((kind, change), (Kind::Index, Alteration::Rename(_))) {
        found.require(kind)?;
    }
    match (change, &found.object) {
        (Alteration::Rename(name), _) => rename::object(cx, found, name),
        (Alteration::RenamePart(part, name), _) => rename::part(cx, found, part, name),
        (Alteration::SetSchema(schema), _) => rename::set_schema(cx, found, schema),
        (Alteration::Sequence(options), Object::Sequence(old)) => sequence::alter(cx, old, options),
        (Alteration::Function(attributes), Object::Function(old)) => function::alter(cx, old, attributes),
        (Alteration::AddLabel { .. } | Alteration::RenameLabel(..), Object::Type(old)) => {
            types::alter_enum(cx, old, change)
        }
        (Alteration::Actions(actions), Object::Table(old)) if found.index.is_none() => {
            let owner = actions
                .iter()
                .rev()
                .find_map(|action| if let AlterAction::Owner(role) = action { Some(role) } else { None });
            table(cx, sql, old, actions)?;
            owner.map_or(Ok(()), |role| owner::alter(cx, &found, role))
        }
        (Alteration::Actions(actions), _) => {
            actions.iter().try_for_each(|action| other(cx, sql, &found, action))
        }
        _ => Err(inapplicable(&found)),
    }
}

/// The least is one that keeps other DDL off the object's row in the catalog.
fn lock_mode(change: &Alteration) -> LockMode {
    let of_action = |action: &AlterAction| match action {
        AlterAction::ValidateConstraint(_)
        | AlterAction::Options(_)
        | AlterAction::Hint
        | AlterAction::AlterColumn(_, ColumnChange::Hint) => LockMode::ShareUpdateExclusive,
        AlterAction::AddConstraint(Constraint { kind: ConstraintKind::Reference(_), .. }) => {
            LockMode::ShareRowExclusive
        }
        _ => LockMode::AccessExclusive,
    };
    match change {
        Alteration::Actions(actions) => {
            actions.iter().map(of_action).max().unwrap_or(LockMode::AccessExclusive)
        }
        Alteration::AddLabel { .. } => LockMode::ShareUpdateExclusive,
        _ => LockMode::AccessExclusive,
    }
}

pub fn inapplicable(found: &Found) -> Error {
    let message =
        format!("this ALTER action cannot be performed on {} \"{}\"", found.kind().word(), found.name());
    Error::new(SqlState::WRONG_OBJECT_TYPE, message)
}

/// An action on anything but a table.
fn other(cx: &mut Context, sql: &str, found: &Found, action: &AlterAction) -> Result<()> {
    // An earlier action may have changed it.
    let latest = cx.transaction.latest_catalog()?.object(found.object.oid()).cloned();
    match (action, latest, found.index) {
        (AlterAction::Owner(role), ..) => owner::alter(cx, found, role),
        (_, Some(Object::Type(domain)), _) if domain.domain.is_some() => {
            types::alter_domain(cx, sql, &domain, action)
        }
        (AlterAction::Options(changes), Some(Object::View(old)), _) => view::set_options(cx, &old, changes),
        (AlterAction::AlterColumn(_, ColumnChange::Default(_)), Some(Object::View(_)), _) => {
            Err(Error::unsupported("a default on a view"))
        }
        (AlterAction::Options(changes), Some(Object::Table(table)), Some(index)) => {
            let mut edit = TableEdit::of(table);
            options::change(&mut edit.table.indexes[index].options, changes);
            options::checked(Kind::Index, &edit.table.indexes[index].options)?;
            edit.finish(cx)
        }
        (AlterAction::Hint | AlterAction::AlterColumn(_, ColumnChange::Hint), _, Some(_)) => Ok(()),
        _ => Err(inapplicable(found)),
    }
}

/// As in PostgreSQL, drops come first, then changes of type and then new columns, in whatever order written.
fn phase(action: &AlterAction) -> u8 {
    use ColumnChange::{Default, DropExpression, DropIdentity, NotNull, Type};
    match action {
        AlterAction::AlterColumn(
            _,
            Default(None) | NotNull(false) | DropExpression { .. } | DropIdentity { .. },
        ) => 0,
        AlterAction::AlterColumn(_, Type { .. }) => 1,
        AlterAction::AddColumn { .. } => 2,
        _ => 3,
    }
}

fn table(cx: &mut Context, sql: &str, table: &Arc<Table>, actions: &[AlterAction]) -> Result<()> {
    deferred::refuse_if_pending(cx, table, "ALTER TABLE")?;
    let mut table = table.clone();
    for action in actions {
        if let AlterAction::Drop { part, if_exists, cascade } = action {
            match find_part(&table, part) {
                Ok(part) => drop::items(cx, &[Item { object: table.oid, part }], *cascade)?,
                Err(missing) => skip_or_fail(cx, *if_exists, missing)?,
            }
            table = cx.transaction.latest_catalog()?.table(table.oid).cloned().unwrap_or(table);
        }
    }
    let (mut edit, mut constraints, mut actions) =
        (TableEdit::of(table.clone()), Vec::new(), Vec::from_iter(actions));
    actions.sort_by_key(|action| phase(action));
    actions.iter().try_for_each(|action| apply(cx, sql, &mut edit, action, &mut constraints))?;
    constraint::add_all(cx, sql, &mut edit, constraints)?;
    for action in &actions {
        match action {
            AlterAction::ValidateConstraint(name) => constraint::validate(&mut edit, name)?,
            AlterAction::AlterConstraint(name, deferral) => {
                constraint::set_deferral(&mut edit.table, name, *deferral)?
            }
            _ => {}
        }
    }
    edit.finish(cx)?;
    if actions.iter().any(|action| phase(action) == 1) {
        retype::check_references(cx, &table)
    } else {
        Ok(())
    }
}

fn find_part(table: &Table, part: &Part) -> Result<Piece> {
    match part {
        Part::Column(name) => {
            let position = table.column_position(name).ok_or_else(|| undefined_column(&table.name, name))?;
            Ok(Piece::Column(table.columns[position].id))
        }
        Part::Constraint(name) => {
            let found = table.constraints().find(|(known, ..)| known == name);
            found.map(|(_, oid, _)| Piece::Constraint(oid)).ok_or_else(|| constraint::undefined(table, name))
        }
    }
}

/// Makes one change to the columns or the options. Constraints to be added are only gathered.
fn apply<'a>(
    cx: &mut Context,
    sql: &str,
    edit: &mut TableEdit,
    action: &'a AlterAction,
    constraints: &mut Vec<&'a Constraint>,
) -> Result<()> {
    match action {
        AlterAction::AddColumn { column: definition, if_not_exists } => {
            if let Err(duplicate) = edit.check_column_name(&definition.name) {
                return skip_or_fail(cx, *if_not_exists, duplicate);
            }
            let position = column::add(cx, sql, edit, definition)?;
            if let Some(expression) = &definition.computed {
                column::compute(cx, sql, edit, position, expression)?;
            }
            constraints.extend(&definition.constraints);
            column::fill(cx, edit, position)?;
        }
        AlterAction::AlterColumn(name, change) => column::alter(cx, sql, edit, name, change)?,
        AlterAction::AddConstraint(constraint) => constraints.push(constraint),
        AlterAction::Options(changes) => {
            options::change(&mut edit.table.options, changes);
            edit.table.options = options::checked(Kind::Table, &edit.table.options)?;
        }
        AlterAction::Drop { .. }
        | AlterAction::ValidateConstraint(_)
        | AlterAction::AlterConstraint(..)
        | AlterAction::Owner(_)
        | AlterAction::Hint => {}
    }
    Ok(())
}
