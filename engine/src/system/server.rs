//! The relations that describe the server: its databases, schemas, settings and time zones.

use super::classes::{BTREE_OID, HASH_OID, HEAP_OID, option_list};
use super::routines::{INTERNAL_LANGUAGE_OID, SQL_LANGUAGE_OID};
use super::{Directory, Row, SUPERUSER_OID, UTF8_ENCODING, access, reference, row};
use crate::access::RoleId;
use crate::catalog::database::{self, Database};
use crate::context::Context;
use crate::error::Result;
use crate::session::{Prepared, settings, two_phase};
use crate::types::datetime::MICROS_PER_SECOND;
use crate::types::{Interval, TimeZone, Timestamp, Type, Value};

const DEFAULT_TABLESPACE_OID: u32 = 1663;
const PG_DATABASE_OID: u32 = 1262;
const PG_AUTHID_OID: u32 = 1260;
const LOCALE: &str = "C.UTF-8";

/// No rows, for a relation that describes what Quire does not have.
pub fn rows(directory: &Directory, cx: &mut Context, relation: &str) -> Result<Vec<Row>> {
    let databases = || database::list(&cx.connection.engine.begin_system());
    Ok(match relation {
        "pg_namespace" => {
            let describe = |(oid, name)| Ok(row! { oid: oid, nspname: name, nspowner: directory.owner(oid), nspacl: directory.acl_of(oid)? });
            directory.schemas().map(describe).collect::<Result<_>>()?
        }
        "pg_database" => databases()?.iter().map(|own| describe_database(directory, own)).collect::<Result<_>>()?,
        "pg_shdescription" => {
            let describe = |oid: u32, class: u32, text: &Option<String>| Some(row! { objoid: oid, classoid: class, description: text.as_ref()? });
            let of_roles = directory.roles().all().filter_map(|role| describe(role.id.0, PG_AUTHID_OID, &role.comment));
            databases()?.iter().filter_map(|own| describe(own.group.0, PG_DATABASE_OID, &own.comment)).chain(of_roles).collect()
        }
        "pg_db_role_setting" => {
            let describe = |own: &Database| Ok(row! { setdatabase: own.group.0, setconfig: option_list(&own.settings)? });
            databases()?.iter().filter(|own| !own.settings.is_empty()).map(describe).chain(access::role_settings(directory)).collect::<Result<_>>()?
        }
        "pg_tablespace" => [(DEFAULT_TABLESPACE_OID, "pg_default"), (1664, "pg_global")].map(|(oid, name)| row! { oid: oid, spcname: name, spcowner: SUPERUSER_OID }).into(),
"pg_prepared_statements" => {
    let describe = |(name, own): (&String, &Prepared)| {
        let types = own.parameters().iter().map(|ty| reference::label(directory, Type::Regtype, ty.oid()));
        Ok(row! { name: name, statement: &*crate::parse::access::without_secrets(own.sql()), from_sql: own.is_from_sql(), parameter_types: Value::list(types.collect::<Result<Vec<_>>>()?)? })
    };
    cx.connection.statements.iter().map(describe).collect::<Result<_>>()?
}
"pg_am" => [(HEAP_OID, "heap", "t"), (BTREE_OID, "btree", "i"), (HASH_OID, "hash", "i")]
            .map(|(oid, name, kind)| row! { oid: oid, amname: name, amtype: kind })
            .into(),
        "pg_language" => [(INTERNAL_LANGUAGE_OID, "internal"), (SQL_LANGUAGE_OID, "sql")]
            .map(|(oid, name)| row! { oid: oid, lanname: name, lanowner: SUPERUSER_OID, lanpltrusted: oid == SQL_LANGUAGE_OID })
            .into(),
        "pg_settings" => settings::describe(cx).into_iter().map(describe_setting).collect(),
        "pg_timezone_names" => TimeZone::names().iter().filter_map(|name| describe_zone(name, directory.format.now)).collect(),
        "pg_prepared_xacts" => {
            let transactions = two_phase::list(&cx.connection.engine)?.into_iter().map(|(database, prepared)| {
                let time = Value::TimestampTz(Timestamp::from_unix_micros(prepared.prepared_micros));
                row! { transaction: prepared.id as i64, gid: prepared.name, prepared: time, owner: directory.roles().name_of(RoleId(prepared.owner)), database: database.name }
            });
            transactions.collect()
        }
        _ => Vec::new(),
    })
}

fn describe_database(directory: &Directory, own: &Database) -> Result<Row> {
    let access = directory.roles().database(own.group);
    Ok(row! {
        oid: own.group.0, datname: &own.name, datdba: access.privileges.owner, encoding: UTF8_ENCODING, datlocprovider: "c",
        datallowconn: true, datconnlimit: access.connection_limit.map_or(-1, i64::from), dattablespace: DEFAULT_TABLESPACE_OID,
        datcollate: LOCALE, datctype: LOCALE, datacl: directory.acl_value(access.privileges.acl.as_ref())?,
    })
}

fn describe_setting(own: settings::Description) -> Row {
    row! {
        name: own.name, source: if own.value == own.default { "default" } else { "session" }, setting: own.value, unit: own.unit,
        vartype: own.kind, boot_val: own.default, context: if own.is_fixed { "internal" } else { "user" }, pending_restart: false,
    }
}

fn describe_zone(name: &str, now: Timestamp) -> Option<Row> {
    let zone = TimeZone::from_setting(name)?;
    let offset = Interval::from_micros(zone.offset_seconds(now) * MICROS_PER_SECOND);
    Some(
        row! { name: name, abbrev: zone.abbreviation(now), utc_offset: offset, is_dst: zone.is_shifted(now) },
    )
}
