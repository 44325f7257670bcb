//! The relations that describe tables, views, indexes and sequences.

use quire_storage::{Direction, KeyRange, SpaceId, Transaction};

use super::data_types::{self, Layout};
use super::definitions::{self, Node};
use super::directory::number;
use super::{Class, Directory, Row, row};
use crate::access::{Extent, Rights};
use crate::catalog::{
    Column, ColumnId, Generated, Index, IndexKind, Object, Oid, Options, Sequence, Table, View,
};
use crate::context::Context;
use crate::error::Result;
use crate::session::sequences::position;
use crate::types::{Array, Type, Value};

pub const HEAP_OID: u32 = 2;
pub const BTREE_OID: u32 = 403;
pub const HASH_OID: u32 = 405;

/// `name=value` for each, or NULL if there are none.
pub fn option_list(options: &Options) -> Result<Value> {
    if options.is_empty() {
        Ok(Value::Null)
    } else {
        Value::list(options.iter().map(|(name, value)| format!("{name}={value}")))
    }
}

/// PostgreSQL enforces foreign keys and deferred keys with triggers, and tools read the flag in that sense.
fn has_triggers(directory: &Directory, table: &Table) -> bool {
    !table.foreign_keys.is_empty()
        || directory.catalog.references_to(table.oid).next().is_some()
        || table.indexes.iter().any(Index::is_deferrable)
}

pub fn pg_class(directory: &Directory, cx: &Context) -> Result<Vec<Row>> {
    let snapshot = cx.transaction.storage.latest();
    let describe = |class: Class| {
        let (oid, (schema, name)) = (class.oid(), class.address());
        let common = row! {
            oid: oid, relname: name, relnamespace: directory.schema_oid(schema), relowner: directory.owner(class.owned_with()),
            relacl: if let Class::Composite(_) = class { Value::Null } else { directory.acl_of(oid)? },
            relkind: class.kind(), relpersistence: if oid.is_temporary() { "t" } else { "p" },
            relispopulated: true, relreplident: "n", reltuples: -1f32,
        };
        let own = match class {
            Class::System(relation) => {
                row! { relnatts: relation.columns.len() as i64, relhasrules: relation.is_view }
            }
            Class::Table(table) => row! {
                reltype: table.type_oids.0, relam: HEAP_OID, relfilenode: oid, relreplident: "d",
                reltuples: snapshot.estimate_rows(table.space) as f32, relhasindex: !table.indexes.is_empty(),
                relnatts: i32::from(table.next_column_id.0), relchecks: table.checks.len() as i64,
                relhastriggers: has_triggers(directory, table), reloptions: option_list(&table.options)?,
            },
            Class::Index(_, index) => row! {
                relam: if index.is_hash { HASH_OID } else { BTREE_OID }, relfilenode: oid,
                relnatts: (index.columns.len() + index.included.len()) as i64, reloptions: option_list(&index.options)?,
            },
            Class::Sequence(_) => row! { relfilenode: oid, relnatts: 3, reltuples: 1f32 },
            Class::View(view) => row! {
                reltype: view.type_oids.0, relnatts: view.columns.len() as i64, relhasrules: true, reloptions: option_list(&view.options)?,
            },
            Class::Composite(_) => row! { reltype: oid, relnatts: class.columns().len() as i64 },
        };
        Ok([common, own].concat())
    };
    directory.classes().map(describe).collect()
}

/// The number of entries, times the mean size of the first few.
pub fn estimate_bytes(storage: &Transaction, space: SpaceId) -> Result<u64> {
    const SAMPLE: u64 = 1000;
    let (view, mut count, mut bytes) = (storage.view(storage.latest()), 0, 0);
    let mut cursor = storage.scan(&view, space, KeyRange::prefix(&[]), Direction::Forward);
    while let Some(entry) = cursor.next(storage)? {
        (count, bytes) = (count + 1, bytes + (entry.key.len() + entry.value.len()) as u64);
        if count == SAMPLE {
            return Ok(bytes.saturating_mul(storage.latest().estimate_rows(space).max(count)) / count);
        }
    }
    Ok(bytes)
}

pub fn pg_attribute(directory: &Directory) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for class in directory.classes() {
        let common = row! { attrelid: class.oid(), attstattarget: -1, attcacheoff: -1, attislocal: true };
        for column in class.columns() {
            let (ty, layout) = (column.data_type, Layout::of(column.data_type.base));
            let own = row! {
                attname: &column.name, attnum: number(column.id), atttypid: ty.oid(),
                atttypmod: if ty.domain.is_some() { -1 } else { ty.typmod.0 }, attndims: i32::from(ty.base.element().is_some()),
                attlen: i32::from(ty.base.size_bytes()), attbyval: layout.is_by_value, attalign: layout.alignment, attstorage: layout.storage,
                attnotnull: column.not_null, atthasdef: has_default(&column), attcollation: data_types::collation_oid(&column),
                attidentity: match column.generated { Some(Generated::Always) => "a", Some(Generated::ByDefault) => "d", _ => "" },
                attgenerated: if column.is_computed() { "s" } else { "" }, attoptions: option_list(&column.options)?,
                attacl: directory.acl_value(directory.catalog.privileges(class.oid()).columns.get(&column.id))?,
            };
            rows.push([common.clone(), own].concat());
        }
        // pg_dump insists that the numbers have no gaps.
        let Class::Table(table) = class else { continue };
        for id in (0..table.next_column_id.0).map(ColumnId).filter(|id| table.position_of(*id).is_none()) {
            let own = row! {
                attname: format!("........pg.dropped.{}........", number(id)), attnum: number(id), attisdropped: true,
                atttypmod: -1, attlen: 4, attalign: "i", attstorage: "p",
            };
            rows.push([common.clone(), own].concat());
        }
    }
    Ok(rows)
}

/// What an identity column draws on is not shown as its default.
pub fn has_default(column: &Column) -> bool {
    column.default.is_some() && !column.is_identity()
}

/// Each default, with the OID that it has in this catalog: they are not stored, so they are counted.
pub fn defaults(directory: &Directory) -> impl Iterator<Item = (u32, Oid, &Column)> {
    let columns = directory
        .catalog
        .objects()
        .flat_map(|object| object.columns().iter().map(|column| (object.oid(), column)));
    (1 << 31..)
        .zip(columns.filter(|(_, column)| has_default(column)))
        .map(|(oid, (class, column))| (oid, class, column))
}

pub fn pg_attrdef(directory: &Directory) -> Vec<Row> {
    let describe = |(oid, class, column): (u32, Oid, &Column)| {
        row! { oid: oid, adrelid: class, adnum: number(column.id), adbin: Node::Default(class, column.id) }
    };
    defaults(directory).map(describe).collect()
}

fn indexes(directory: &Directory) -> impl Iterator<Item = (&Table, &Index)> {
    directory.catalog.tables().flat_map(|table| table.indexes.iter().map(move |index| (&**table, index)))
}

pub fn vector(values: impl Iterator<Item = impl Into<Value>>) -> Result<Value> {
    Array::vector(values.map(Into::into).collect()).map(Value::from)
}

pub fn pg_index(directory: &Directory) -> Result<Vec<Row>> {
    let describe = |(table, index): (&Table, &Index)| {
        let positions = index.positions().chain(index.included.iter().copied());
        let columns = Class::Index(table, index).columns();
        let keys = columns[..index.columns.len()].iter();
        let classes = keys.clone().enumerate().map(|(at, key)| {
            data_types::operator_class_oid(key.data_type.base, index.operator_classes.get(&at))
        });
        Ok(row! {
            indexrelid: index.oid, indrelid: table.oid, indnatts: columns.len() as i64, indnkeyatts: index.columns.len() as i64,
            indisunique: index.kind != IndexKind::Plain, indnullsnotdistinct: index.nulls_conflict,
            indisprimary: index.kind == IndexKind::PrimaryKey, indimmediate: !index.is_deferrable(),
            indisvalid: true, indisready: true, indislive: true,
            indkey: vector(positions.map(|position| table.columns.get(position).map_or(0, |column| number(column.id))))?,
            indcollation: vector(keys.map(data_types::collation_oid))?, indclass: vector(classes)?,
            indoption: vector(index.columns.iter().map(|key| i32::from(key.descending) | i32::from(key.nulls_first) << 1))?,
            indexprs: (!index.expressions.is_empty()).then_some(Node::Keys(index.oid)),
            indpred: index.predicate.as_ref().map(|_| Node::Predicate(index.oid)),
        })
    };
    indexes(directory).map(describe).collect()
}

pub fn pg_indexes(directory: &Directory) -> Vec<Row> {
    let describe = |(table, index): (&Table, &Index)| {
        row! { schemaname: &table.schema, tablename: &table.name, indexname: &index.name, indexdef: definitions::index(directory, table, index, false) }
    };
    indexes(directory).map(describe).collect()
}

pub fn pg_tables(directory: &Directory) -> Vec<Row> {
    let describe = |class: Class| {
        let ((schema, name), table) =
            (class.address(), if let Class::Table(table) = class { Some(table) } else { None });
        row! {
            schemaname: schema, tablename: name, tableowner: directory.owner_name(class.oid()), hasrules: false, rowsecurity: false,
            hasindexes: table.is_some_and(|table| !table.indexes.is_empty()),
            hastriggers: table.is_some_and(|table| has_triggers(directory, table)),
        }
    };
    directory.classes().filter(|class| class.kind() == "r").map(describe).collect()
}

pub fn views(directory: &Directory) -> impl Iterator<Item = &View> {
    directory
        .catalog
        .objects()
        .filter_map(|object| if let Object::View(view) = object { Some(&**view) } else { None })
}

pub fn pg_views(directory: &Directory) -> Vec<Row> {
    let describe = |view: &View| {
        row! { schemaname: &view.schema, viewname: &view.name, viewowner: directory.owner_name(view.oid), definition: definitions::view(directory, view, false) }
    };
    views(directory).map(describe).collect()
}

/// In PostgreSQL a view's query is a rule, which has the view's OID here.
pub fn pg_rewrite(directory: &Directory) -> Vec<Row> {
    let describe = |view: &View| {
        row! { oid: view.oid, rulename: "_RETURN", ev_class: view.oid, ev_type: "1", ev_enabled: "O", is_instead: true, ev_qual: "<>" }
    };
    views(directory).map(describe).collect()
}

pub fn sequences(directory: &Directory) -> impl Iterator<Item = &Sequence> {
    directory
        .catalog
        .objects()
        .filter_map(|object| if let Object::Sequence(sequence) = object { Some(&**sequence) } else { None })
}

pub fn is_identity(directory: &Directory, sequence: &Sequence) -> bool {
    let column = sequence.owner.and_then(|(table, id)| {
        directory.catalog.table(table)?.columns.iter().find(|column| column.id == id)
    });
    column.is_some_and(Column::is_identity)
}

pub fn pg_sequence(directory: &Directory) -> Vec<Row> {
    let describe = |own: &Sequence| {
        row! {
            seqrelid: own.oid, seqtypid: own.data_type.oid(), seqstart: own.start, seqincrement: own.increment,
            seqmax: own.max, seqmin: own.min, seqcache: own.cache, seqcycle: own.cycle,
        }
    };
    sequences(directory).map(describe).collect()
}

pub fn pg_sequences(directory: &Directory, cx: &Context) -> Result<Vec<Row>> {
    let describe = |own: &Sequence| {
        let (last_value, is_called) = position(cx, own)?;
        let is_shown =
            cx.authority().may(&directory.catalog, own.oid, Rights::SELECT | Rights::USAGE, Extent::Whole);
        Ok(row! {
            schemaname: &own.schema, sequencename: &own.name, sequenceowner: directory.owner_name(own.oid),
            data_type: super::reference::label(directory, Type::Regtype, own.data_type.oid())?,
            start_value: own.start, min_value: own.min, max_value: own.max, increment_by: own.increment,
            cycle: own.cycle, cache_size: own.cache, last_value: (is_called && is_shown).then_some(last_value),
        })
    };
    sequences(directory).map(describe).collect()
}
