//! CREATE SEQUENCE and ALTER SEQUENCE, and the sequences of serial and identity columns.

use std::sync::Arc;

use quire_storage::LockMode;
use sqlparser::ast;

use super::dependency::{self, Item};
use super::naming::{self, Address, choose_name};
use super::{expression, lookup, name_parts, undefined_column};
use crate::catalog::{Catalog, Column, ColumnId, Object, Oid, Sequence, Source, Table};
use crate::context::Context;
use crate::error::{Error, Result, SqlState};
use crate::parse::definition::{NewRelation, SequenceOptions};
use crate::session::sequences;
use crate::types::Type;

pub fn create(cx: &mut Context, relation: &NewRelation, options: &SequenceOptions) -> Result<()> {
    if options.name.is_some() {
        return Err(Error::syntax("invalid sequence option SEQUENCE NAME"));
    }
    let Some(address) = Address::of_relation(cx, relation)? else { return Ok(()) };
    let sequence = define(cx, address, Type::Int8, options)?;
    save(cx, sequence)
}

/// Creates the sequence of a serial or an identity column, and returns the default that draws on it.
pub fn create_owned(
    cx: &mut Context,
    table: &Table,
    column: &Column,
    options: &SequenceOptions,
) -> Result<Source> {
    if options.data_type.is_some() || options.owned_by.is_some() {
        return Err(Error::syntax("conflicting or redundant options"));
    }
    let name = match options.name.as_ref().map(name_parts).transpose()?.and_then(|mut parts| parts.pop()) {
        Some(name) => {
            naming::claim_or_fail(cx, &table.schema, name, Some(table)).map(|()| name.to_owned())?
        }
        None => choose_name(&table.name, &[&column.name], "seq", |name| {
            naming::claim(cx, &table.schema, name, Some(table))
        })?,
    };
    let sequence =
        define(cx, Address { schema: table.schema.clone(), name }, column.data_type.base, options)?;
    let default = Source::next_value_of(sequence.oid, sequence.full_name());
    save(cx, Sequence { owner: Some((table.oid, column.id)), ..sequence }).map(|()| default)
}

fn define(
    cx: &mut Context,
    address: Address,
    data_type: Type,
    options: &SequenceOptions,
) -> Result<Sequence> {
    let mut sequence = Sequence {
        oid: address.new_oid(cx)?,
        counter: address.new_oid(cx)?.0,
        schema: address.schema,
        name: address.name,
        data_type,
        start: 1,
        increment: 1,
        min: 1,
        max: data_type.integer_range().1,
        cycle: false,
        cache: 1,
        owner: None,
        comment: None,
    };
    // A bound that is not given follows from the type and the direction.
    let bounded = SequenceOptions {
        min: options.min.or(Some(None)),
        max: options.max.or(Some(None)),
        ..options.clone()
    };
    apply_options(cx, &mut sequence, None, &bounded)?;
    sequence.start =
        options.start.unwrap_or(if sequence.increment > 0 { sequence.min } else { sequence.max });
    check_within_bounds(&sequence, "START", sequence.start)?;
    if let Some(Some(value)) = options.restart {
        set_position(cx, &sequence, (value, false))?;
    }
    Ok(sequence)
}

/// The options that would make another like it.
pub fn options_of(sequence: &Sequence) -> SequenceOptions {
    let Sequence { start, increment, min, max, cycle, cache, .. } = *sequence;
    let (min, max) = (Some(Some(min)), Some(Some(max)));
    SequenceOptions {
        start: Some(start),
        increment: Some(increment),
        min,
        max,
        cycle: Some(cycle),
        cache: Some(cache),
        ..SequenceOptions::default()
    }
}

fn save(cx: &mut Context, sequence: Sequence) -> Result<()> {
    super::save(cx, Object::Sequence(Arc::new(sequence)))
}

/// Locks the sequence of an identity column.
pub fn of_identity(cx: &mut Context, column: &Column) -> Result<Arc<Sequence>> {
    let oid = column.default.iter().flat_map(|default| &default.bindings).next().map(|binding| binding.oid);
    match oid.map(|oid| lookup::lock_oid(cx, oid)).transpose()?.flatten() {
        Some(Object::Sequence(sequence)) => Ok(sequence),
        _ => Err(Error::internal("an identity column has no sequence")),
    }
}

/// The identity column that a sequence serves, if any.
pub fn identity_of(catalog: &Catalog, sequence: &Sequence) -> Option<(Oid, ColumnId)> {
    let (table, id) = sequence.owner?;
    let column =
        catalog.object(table)?.columns().iter().find(|column| column.id == id && column.is_identity())?;
    column.default.as_ref()?.bindings.iter().any(|binding| binding.oid == sequence.oid).then_some((table, id))
}

/// Drops the sequence of a column of `table` that ceases to be an identity.
pub fn remove_identity(cx: &mut Context, sequence: &Sequence, table: Oid) -> Result<()> {
    let catalog = cx.transaction.latest_catalog()?;
    let others = catalog.objects().filter(|object| object.oid() != table);
    if others
        .flat_map(|object| dependency::needs(&catalog, object))
        .any(|need| need.on == Item::whole(sequence.oid))
    {
        let message = format!("cannot drop sequence {} because other objects depend on it", sequence.name);
        return Err(Error::new(SqlState::DEPENDENT_OBJECTS_STILL_EXIST, message));
    }
    remove(cx, sequence)
}

pub fn alter(cx: &mut Context, old: &Sequence, options: &SequenceOptions) -> Result<()> {
    if options.owned_by.is_some() && identity_of(&*cx.transaction.latest_catalog()?, old).is_some() {
        return Err(Error::new(
            SqlState::FEATURE_NOT_SUPPORTED,
            "cannot change ownership of identity sequence",
        ));
    }
    change(cx, old, None, options)
}

pub fn retype(cx: &mut Context, old: &Sequence, data_type: Type) -> Result<()> {
    change(cx, old, Some(data_type), &SequenceOptions::default())
}

fn change(
    cx: &mut Context,
    old: &Sequence,
    data_type: Option<Type>,
    options: &SequenceOptions,
) -> Result<()> {
    let mut sequence = old.clone();
    apply_options(cx, &mut sequence, data_type, options)?;
    sequence.start = options.start.unwrap_or(sequence.start);
    check_within_bounds(&sequence, "START", sequence.start)?;
    if options.restart.is_some() || sequence.counter() != old.counter() {
        let position = match options.restart {
            Some(value) => (value.unwrap_or(sequence.start), false),
            None => sequences::position(cx, old)?,
        };
        // Other nodes may be drawing on the counter, and a fresh one would not know how far they have got.
        let is_shared = cx.connection.is_multi_master() && options.restart.is_none() && position.1;
        if is_shared && quire_storage::Share::deals_alike(&old.counter(), &sequence.counter()) {
            check_within_bounds(&sequence, "RESTART", position.0)?;
        } else {
            replace_counter(cx, &mut sequence)?;
            set_position(cx, &sequence, position)?;
        }
    }
    save(cx, sequence)
}

/// Applies all the options but START and RESTART.
fn apply_options(
    cx: &mut Context,
    sequence: &mut Sequence,
    new_type: Option<Type>,
    options: &SequenceOptions,
) -> Result<()> {
    let SequenceOptions {
        data_type,
        increment,
        min,
        max,
        start: _,
        restart: _,
        cache,
        cycle,
        owned_by,
        name: _,
    } = options;
    let invalid = |message: &str| Err(Error::invalid_parameter(message));
    let (old_least, old_greatest) = sequence.data_type.integer_range();
    let written = data_type.as_ref().map(|written| expression::data_type(cx, "", written)).transpose()?;
    sequence.data_type = written.map(|full| full.base).or(new_type).unwrap_or(sequence.data_type);
    sequence.cache = cache.unwrap_or(sequence.cache);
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
        sequence.owner = owner.as_ref().map(|column| lock_owner(cx, &sequence.schema, column)).transpose()?;
    }
    Ok(())
}

fn lock_owner(cx: &mut Context, schema: &str, name: &ast::ObjectName) -> Result<(Oid, ColumnId)> {
    let parts = name_parts(name)?;
    let Some((column, table @ [_, ..])) = parts.split_last() else {
        return Err(Error::syntax("invalid OWNED BY option")
            .with_hint("Specify OWNED BY table.column or OWNED BY NONE."));
    };
    let table = cx.names()?.qualify(table)?;
    let table =
        lookup::lock_existing(cx, &table, LockMode::AccessShare, lookup::Demand::Ownership)?.into_table()?;
    if table.schema != schema {
        let message = "sequence must be in same schema as table it is linked to";
        return Err(Error::new(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, message));
    }
    let position = table.column_position(column).ok_or_else(|| undefined_column(&table.name, column))?;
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
        sequences::set_position(cx, sequence, value, is_called)?;
    }
    Ok(())
}

fn replace_counter(cx: &mut Context, sequence: &mut Sequence) -> Result<()> {
    drop_counter(cx, sequence)?;
    sequence.counter = cx.new_oid(sequence.oid.is_temporary())?.0;
    Ok(())
}

/// Locks the sequences that belong to a table that is locked.
pub fn lock_owned(cx: &mut Context, table: Oid) -> Result<Vec<Arc<Sequence>>> {
    let is_wanted = |sequence: &Sequence| sequence.owner.is_some_and(|(owner, _)| owner == table);
    let mut owned = Vec::new();
    for sequence in cx.transaction.latest_catalog()?.sequences_of(table) {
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
    drop_counter(cx, sequence)?;
    cx.transaction.write_object(sequence.oid, None)
}

fn drop_counter(cx: &mut Context, sequence: &Sequence) -> Result<()> {
    if sequence.oid.is_temporary() {
        Ok(())
    } else {
        Ok(cx.transaction.storage.drop_sequence(sequence.counter)?)
    }
}
