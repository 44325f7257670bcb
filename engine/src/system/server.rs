//! The relations that describe the server: its databases, schemas, one role, settings and time zones.

use super::classes::{BTREE_OID, HASH_OID, HEAP_OID, option_list};
use super::routines::{INTERNAL_LANGUAGE_OID, SQL_LANGUAGE_OID};
use super::{Directory, Row, SUPERUSER_OID, UTF8_ENCODING, reference, row};
use crate::catalog::Oid;
use crate::catalog::database::{self, Database};
use crate::context::Context;
use crate::engine::SUPERUSER;
use crate::error::Result;
use crate::session::{Prepared, settings, two_phase};
use crate::types::datetime::MICROS_PER_SECOND;
use crate::types::{Interval, TimeZone, Timestamp, Type, Value};

const DEFAULT_TABLESPACE_OID: u32 = 1663;
const PG_DATABASE_OID: u32 = 1262;
/// The role that PostgreSQL gives the schema `public` to. pg_dump remarks on any other owner.
const DATABASE_OWNER: (u32, &str) = (6171, "pg_database_owner");
const LOCALE: &str = "C.UTF-8";

/// No rows, for a relation that describes what Quire does not have.
pub fn rows(directory: &Directory, cx: &mut Context, relation: &str) -> Result<Vec<Row>> {
    let databases = || database::list(&cx.connection.engine.begin_system());
    Ok(match relation {
        "pg_namespace" => {
    // Any other privileges on `public` would make pg_dump write commands to bring them about.
    let privileges = Value::list([format!("{0}=UC/{0}", DATABASE_OWNER.1), format!("=U/{}", DATABASE_OWNER.1)])?;
    let describe = |(oid, name)| row! { oid: oid, nspname: name, nspowner: schema_owner(oid), nspacl: (oid == Oid::PUBLIC).then(|| privileges.clone()) };
    directory.schemas().map(describe).collect()
}
"pg_database" => databases()?.iter().map(describe_database).collect(),
        "pg_shdescription" => {
            let describe = |own: Database| Some(row! { objoid: own.group.0, classoid: PG_DATABASE_OID, description: own.comment? });
            databases()?.into_iter().filter_map(describe).collect()
        }
        "pg_db_role_setting" => {
            let describe = |own: &Database| Ok(row! { setdatabase: own.group.0, setconfig: option_list(&own.settings)? });
            databases()?.iter().filter(|own| !own.settings.is_empty()).map(describe).collect::<Result<_>>()?
        }
        "pg_authid" | "pg_roles" => [(SUPERUSER_OID, SUPERUSER), DATABASE_OWNER].map(describe_role).into(),
        "pg_shadow" | "pg_user" => {
            vec![row! { usename: SUPERUSER, usesysid: SUPERUSER_OID, usecreatedb: true, usesuper: true, userepl: true, usebypassrls: true }]
        }
        "pg_tablespace" => [(DEFAULT_TABLESPACE_OID, "pg_default"), (1664, "pg_global")].map(|(oid, name)| row! { oid: oid, spcname: name, spcowner: SUPERUSER_OID }).into(),
"pg_prepared_statements" => {
    let describe = |(name, own): (&String, &Prepared)| {
        let types = own.parameters().iter().map(|ty| reference::label(directory, Type::Regtype, ty.oid()));
        Ok(row! { name: name, statement: own.sql(), from_sql: own.is_from_sql(), parameter_types: Value::list(types.collect::<Result<Vec<_>>>()?)? })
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
                row! { transaction: prepared.id as i64, gid: prepared.name, prepared: time, owner: SUPERUSER, database: database.name }
            });
            transactions.collect()
        }
        _ => Vec::new(),
    })
}

pub fn schema_owner(schema: Oid) -> u32 {
    if schema == Oid::PUBLIC { DATABASE_OWNER.0 } else { SUPERUSER_OID }
}

/// `pg_get_userbyid`.
pub fn role_name(oid: u32) -> String {
    let role = [(SUPERUSER_OID, SUPERUSER), DATABASE_OWNER].into_iter().find(|(known, _)| *known == oid);
    role.map_or_else(|| format!("unknown (OID={oid})"), |(_, name)| name.to_owned())
}

fn describe_role((oid, name): (u32, &str)) -> Row {
    let can = oid == SUPERUSER_OID;
    row! {
        oid: oid, rolname: name, rolsuper: can, rolinherit: true, rolcreaterole: can, rolcreatedb: can,
        rolcanlogin: can, rolreplication: can, rolbypassrls: can, rolconnlimit: -1,
    }
}

fn describe_database(own: &Database) -> Row {
    row! {
        oid: own.group.0, datname: &own.name, datdba: SUPERUSER_OID, encoding: UTF8_ENCODING, datlocprovider: "c",
        datallowconn: true, datconnlimit: -1, dattablespace: DEFAULT_TABLESPACE_OID, datcollate: LOCALE, datctype: LOCALE,
    }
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
