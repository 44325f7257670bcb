//! COMMENT ON.

use quire_storage::LockMode;
use sqlparser::ast;

use super::edit::TableEdit;
use super::lookup::{Found, lock_existing};
use super::{constraint, qualify, qualify_column, sequence};
use crate::catalog::{SearchPath, Sequence};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::parse::CommentTarget;

/// Keeps other DDL off an object, and lets writers be.
const MODE: LockMode = LockMode::ShareUpdateExclusive;

pub fn set(cx: &mut Context, target: &CommentTarget, text: Option<String>) -> Result<()> {
    let comment = text.filter(|text| !text.is_empty());
    let mut edit;
    let slot = match target {
        // The schemas are built in, and have no row to keep a comment in.
        CommentTarget::Schema(name) => return SearchPath::check_schema(name),
        CommentTarget::Database(_) => return Err(Error::internal("a database is not an object within one")),
        CommentTarget::Relation { kind, name } => match lock(cx, name)? {
            found if found.kind() != *kind => return Err(found.is_not(kind)),
            Found::Sequence(old) => return sequence::save(cx, Sequence { comment, ..Sequence::clone(&old) }),
            Found::Table(table) => {
                edit = TableEdit::of(table);
                &mut edit.table.comment
            }
            Found::Index(table, index) => {
                edit = TableEdit::of(table);
                &mut edit.table.indexes[index].comment
            }
        },
        CommentTarget::Column(name) => {
            let (table, column) =
                qualify_column(cx, name)?.ok_or_else(|| Error::syntax("column name must be qualified"))?;
            edit = TableEdit::of(lock_existing(cx, &table, MODE)?.into_table()?);
            let position = edit.position(column)?;
            &mut edit.table.columns[position].comment
        }
        CommentTarget::Constraint { name, table } => {
            edit = TableEdit::of(lock(cx, table)?.into_table()?);
            let missing = constraint::undefined_for(&edit.table, name);
            let keys = edit.table.indexes.iter_mut().filter(|index| index.is_constraint());
            let mut slots = keys
                .map(|key| (&key.name, &mut key.comment))
                .chain(edit.table.checks.iter_mut().map(|check| (&check.name, &mut check.comment)))
                .chain(edit.table.foreign_keys.iter_mut().map(|key| (&key.name, &mut key.comment)));
            slots.find(|(known, _)| *known == name).ok_or(missing)?.1
        }
    };
    *slot = comment;
    edit.finish(cx)
}

fn lock(cx: &mut Context, name: &ast::ObjectName) -> Result<Found> {
    let name = qualify(cx, name)?;
    lock_existing(cx, &name, MODE)
}
