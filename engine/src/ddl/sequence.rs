//! CREATE SEQUENCE and ALTER SEQUENCE, and the sequences of serial columns.

use std::sync::Arc;

use quire_storage::LockMode;
use sqlparser::ast;

use super::dependency::{Dependency, change_definition};
use super::lookup::{self, Found, choose_name, duplicate_relation};
use super::{check_owner, expression, qualify, qualify_column, skip_or_fail, undefined_column};
use crate::bind;
use crate::catalog::{Column, ColumnId, Object, Oid, Sequence, Table};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::functions::QualifiedName;
use crate::parse::{SequenceChange, SequenceOptions};
use crate::types::Type;

pub fn create(
    cx: &mut Context,
    name: &ast::ObjectName,
    if_not_exists: bool,
    options: &SequenceOptions,
) -> Result<()> {
    let name = qualify(cx, name)?;
    let schema = cx.connection.search_path().creation_schema(name.schema.as_deref(), &name.name)?;
    if !lookup::claim(cx, &schema, &name.name, None)? {
        return skip_or_fail(cx, if_not_exists, duplicate_relation(&name.name));
    }
    let mut sequence = with_defaults(cx, schema, name.name, Type::Int8)?;
    // A bound that is not given follows from the type and the direction.
    let options = SequenceOptions {
        min: options.min.or(Some(None)),
        max: options.max.or(Some(None)),
        ..options.clone()
    };
    apply_options(cx, &mut sequence, &options)?;
    sequence.start =
        options.start.unwrap_or(if sequence.increment > 0 { sequence.min } else { sequence.max });
    check_within_bounds(&sequence, "START", sequence.start)?;
    if let Some(Some(value)) = options.restart {
        set_position(cx, &sequence, (value, false))?;
    }
    save(cx, sequence)
}

/// Creates the sequence of a serial column, and returns its name.
pub fn create_serial(cx: &mut Context, table: &Table, column: &Column) -> Result<QualifiedName> {
    let claim = |name: &str| lookup::claim(cx, &table.schema, name, Some(table));
    let name = choose_name(&table.name, &[&column.name], "seq", claim)?;
    let mut sequence = with_defaults(cx, table.schema.clone(), name, column.data_type.base)?;
    sequence.owner = Some((table.oid, column.id));
    let name = sequence.full_name();
    save(cx, sequence).map(|()| name)
}

fn with_defaults(cx: &mut Context, schema: String, name: String, data_type: Type) -> Result<Sequence> {
    Ok(Sequence {
        oid: Oid(cx.next_id()?),
        schema,
        name,
        counter: cx.next_id()?,
        data_type,
        start: 1,
        increment: 1,
        min: 1,
        max: data_type.integer_range().1,
        cycle: false,
        owner: None,
        comment: None,
    })
}

pub fn save(cx: &mut Context, sequence: Sequence) -> Result<()> {
    cx.transaction.write_object(sequence.oid, Some(&Object::Sequence(Arc::new(sequence))))
}

pub fn alter(
    cx: &mut Context,
    name: &ast::ObjectName,
    if_exists: bool,
    change: &SequenceChange,
) -> Result<()> {
    let name = qualify(cx, name)?;
    let old = match lookup::lock(cx, &name, LockMode::AccessExclusive)? {
        Some(Found::Sequence(sequence)) => sequence,
        Some(other) => return Err(other.is_not("sequence")),
        None => return skip_or_fail(cx, if_exists, lookup::missing(&name)),
    };
    let options = match change {
        SequenceChange::Owner(role) => return check_owner(role),
        SequenceChange::Rename(new) => return rename(cx, &old, new),
        SequenceChange::Options(options) => options,
    };
    let mut sequence = Sequence::clone(&old);
    apply_options(cx, &mut sequence, options)?;
    sequence.start = options.start.unwrap_or(sequence.start);
    check_within_bounds(&sequence, "START", sequence.start)?;
    if options.restart.is_some() || sequence.counter() != old.counter() {
        let position = match options.restart {
            Some(value) => (value.unwrap_or(sequence.start), false),
            None => cx.transaction.storage.last_value(&old.counter())?,
        };
        replace_counter(cx, &mut sequence)?;
        set_position(cx, &sequence, position)?;
    }
    save(cx, sequence)
}

/// Applies all the options but START and RESTART.
fn apply_options(cx: &mut Context, sequence: &mut Sequence, options: &SequenceOptions) -> Result<()> {
    let SequenceOptions { data_type, increment, min, max, start: _, restart: _, cache, cycle, owned_by } =
        options;
    let invalid = |message: &str| Err(Error::invalid_parameter(message));
    let (old_least, old_greatest) = sequence.data_type.integer_range();
    sequence.data_type = data_type
        .as_ref()
        .map_or(Ok(sequence.data_type), |name| bind::data_type(name).map(|full| full.base))?;
    sequence.increment = increment.unwrap_or(sequence.increment);
    sequence.cycle = cycle.unwrap_or(sequence.cycle);
    if !sequence.data_type.is_integer() {
        return invalid("sequence type must be smallint, integer, or bigint");
    } else if sequence.increment == 0 {
        return invalid("INCREMENT must not be zero");
    }
    let (least, greatest) = sequence.data_type.integer_range();
    let (default_min, default_max) = if sequence.increment > 0 { (1, greatest) } else { (least, -1) };
    // A bound that was the old type's becomes the new type's.
    let kept = |bound: i64, old_limit: i64, limit: i64| if bound == old_limit { limit } else { bound };
    sequence.max = max.map_or(kept(sequence.max, old_greatest, greatest), |max| max.unwrap_or(default_max));
    sequence.min = min.map_or(kept(sequence.min, old_least, least), |min| min.unwrap_or(default_min));
    let Sequence { min, max, data_type, .. } = *sequence;
    for (option, bound) in [("MAXVALUE", max), ("MINVALUE", min)] {
        if !(least..=greatest).contains(&bound) {
            return invalid(&format!(
                "{option} ({bound}) is out of range for sequence data type {data_type}"
            ));
        }
    }
    if min >= max {
        return invalid(&format!("MINVALUE ({min}) must be less than MAXVALUE ({max})"));
    } else if let Some(cache @ ..=0) = cache {
        return invalid(&format!("CACHE ({cache}) must be greater than zero"));
    }
    if let Some(owner) = owned_by {
        sequence.owner = owner.as_ref().map(|column| lock_owner(cx, column)).transpose()?;
    }
    Ok(())
}

fn lock_owner(cx: &mut Context, name: &ast::ObjectName) -> Result<(Oid, ColumnId)> {
    let Some((table, column)) = qualify_column(cx, name)? else {
        return Err(Error::syntax("invalid OWNED BY option")
            .with_hint("Specify OWNED BY table.column or OWNED BY NONE."));
    };
    let table = lookup::lock_existing(cx, &table, LockMode::AccessShare)?.into_table()?;
    let position = table.column_position(column).ok_or_else(|| undefined_column(&table, column))?;
    Ok((table.oid, table.columns[position].id))
}

fn check_within_bounds(sequence: &Sequence, option: &str, value: i64) -> Result<()> {
    let fault = match value {
        _ if value < sequence.min => format!("less than MINVALUE ({})", sequence.min),
        _ if value > sequence.max => format!("greater than MAXVALUE ({})", sequence.max),
        _ => return Ok(()),
    };
    Err(Error::invalid_parameter(format!("{option} value ({value}) cannot be {fault}")))
}

/// Sets a counter that no other transaction knows of.
fn set_position(cx: &mut Context, sequence: &Sequence, (value, is_called): (i64, bool)) -> Result<()> {
    check_within_bounds(sequence, "RESTART", value)?;
    if (value, is_called) != (sequence.start, false) {
        cx.wait(cx.transaction.storage.set_value(&sequence.counter(), value, is_called))??;
    }
    Ok(())
}

fn replace_counter(cx: &mut Context, sequence: &mut Sequence) -> Result<()> {
    cx.transaction.storage.drop_sequence(sequence.counter)?;
    sequence.counter = cx.next_id()?;
    Ok(())
}

/// Locks the sequences that belong to a table that is locked, or to one of its columns.
pub fn lock_owned(cx: &mut Context, table: Oid, column: Option<ColumnId>) -> Result<Vec<Arc<Sequence>>> {
    let is_wanted =
        |sequence: &Sequence| sequence.owner.is_some_and(|owner| owner == (table, column.unwrap_or(owner.1)));
    let mut owned = Vec::new();
    for sequence in
        cx.transaction.latest_catalog()?.sequences_of(table).filter(|sequence| is_wanted(sequence))
    {
        // It may be given away during the wait.
        if let Some(Object::Sequence(sequence)) = lookup::lock_oid(cx, sequence.oid)?
            && is_wanted(&sequence)
        {
            owned.push(sequence);
        }
    }
    Ok(owned)
}

/// What TRUNCATE ... RESTART IDENTITY does to a sequence that is locked.
pub fn restart(cx: &mut Context, mut sequence: Sequence) -> Result<()> {
    replace_counter(cx, &mut sequence)?;
    save(cx, sequence)
}

/// Drops a sequence that is locked, and on which nothing depends any more.
pub fn remove(cx: &mut Context, sequence: &Sequence) -> Result<()> {
    cx.transaction.storage.drop_sequence(sequence.counter)?;
    cx.transaction.write_object(sequence.oid, None)
}

/// Renames a sequence that is locked, in its own definition and in the defaults that use it.
pub fn rename(cx: &mut Context, old: &Sequence, name: &str) -> Result<()> {
    lookup::claim_or_fail(cx, &old.schema, name, None)?;
    let new = Sequence { name: name.to_owned(), ..old.clone() };
    for Dependency { table, .. } in Dependency::on_sequence(cx, old, None)? {
        change_definition(cx, table, |table| {
            for default in table.columns.iter_mut().filter_map(|column| column.default.as_mut()) {
                *default = expression::rename_sequence(default, &old.full_name(), &new.full_name())?;
            }
            Ok(())
        })?;
    }
    save(cx, new)
}
