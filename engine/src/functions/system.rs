//! Functions of the session: who and where it is, its settings, and sequences.

use std::time::Duration;

use super::QualifiedName;
use super::registry::Registry;
use crate::error::{Error, Result, SqlState};
use crate::host::ClusterCall;
use crate::types::Type::{Any, Bool, Float8, Int4, Int8, Name, Regclass, Text, Void};
use crate::types::{Type, Uuid, Value};

/// Tools read the number after "PostgreSQL" to learn which dialect to speak.
const VERSION: &str = concat!("PostgreSQL 15.0 (Quire ", env!("CARGO_PKG_VERSION"), ")");
const MAX_SLEEP_SECONDS: f64 = 1e9;

pub(super) fn register(r: &mut Registry) {
    r.scalar("version", &[], Text, |_, _| Ok(VERSION.into())).stable();
    r.scalar("current_database current_catalog", &[], Name, |_, context| Ok(context.database().into()))
        .stable();
    r.scalar("current_schema", &[], Name, |_, context| Ok(context.current_schema().into())).stable();
    r.scalar("pg_backend_pid", &[], Int4, |_, context| Ok(context.backend_pid().into())).stable();
    r.scalar("pg_client_encoding getdatabaseencoding", &[], Name, |_, _| Ok("UTF8".into())).stable();
    r.scalar("num_nulls", &[Any], Int4, |a, _| Ok(count(a, true))).variadic().takes_nulls();
    r.scalar("num_nonnulls", &[Any], Int4, |a, _| Ok(count(a, false))).variadic().takes_nulls();
    r.scalar("quire.sync", &[], Void, |_, context| context.cluster(ClusterCall::Sync).map(|()| Value::VOID))
        .volatile();
    r.scalar("quire.promote", &[Text], Void, |a, context| {
        context.cluster(ClusterCall::Promote(a[0].as_str()?)).map(|()| Value::VOID)
    })
    .volatile();
    r.scalar("quire.remove_node", &[Text], Void, |a, context| {
        context.cluster(ClusterCall::RemoveNode(a[0].as_str()?)).map(|()| Value::VOID)
    })
    .volatile();
    r.scalar("pg_sleep", &[Float8], Void, |a, context| {
        let seconds = a[0].as_float8()?.clamp(0.0, MAX_SLEEP_SECONDS);
        context.sleep(Duration::try_from_secs_f64(seconds).unwrap_or_default()).map(|()| Value::VOID)
    })
    .volatile();
    r.scalar("gen_random_uuid", &[], Type::Uuid, |_, context| {
        Ok(Uuid::from_random(u128::from(context.random()) << 64 | u128::from(context.random())).into())
    })
    .volatile();
    register_settings(r);
    super::advisory::register(r);
    register_sequences(r);
    super::procedure::register(r);
}

fn count(arguments: &[Value], nulls: bool) -> Value {
    Value::Int(arguments.iter().filter(|argument| argument.is_null() == nulls).count() as i64)
}

fn register_settings(r: &mut Registry) {
    r.optional("current_setting", (&[Text, Bool], 1), Text, |a, context| {
        let (name, missing_ok) = (a[0].as_str()?, a.get(1).is_some_and(Value::is_true));
        match context.setting(name)? {
            None if !missing_ok => Err(Error::new(
                SqlState::UNDEFINED_OBJECT,
                format!("unrecognized configuration parameter \"{name}\""),
            )),
            setting => Ok(setting.into()),
        }
    })
    .stable();
    r.scalar("set_config", &[Text, Text, Bool], Text, |a, context| {
        if a[0].is_null() {
            return Err(Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, "SET requires parameter name"));
        }
        let value = if a[1].is_null() { None } else { Some(a[1].as_str()?) };
        Ok(context.set_setting(a[0].as_str()?, value, a[2].is_true())?.into())
    })
    .volatile()
    .takes_nulls();
}

fn relation(value: &Value) -> Result<QualifiedName> {
    QualifiedName::parse(value.as_str()?)
}

fn register_sequences(r: &mut Registry) {
    r.scalar("nextval", &[Regclass], Int8, |a, context| Ok(context.next_value(&relation(&a[0])?)?.into()))
        .volatile();
    r.scalar("currval", &[Regclass], Int8, |a, context| Ok(context.current_value(&relation(&a[0])?)?.into()))
        .volatile();
    r.scalar("lastval", &[], Int8, |_, context| Ok(context.last_value()?.into())).volatile();
    r.optional("setval", (&[Regclass, Int8, Bool], 2), Int8, |a, context| {
        context.set_value(&relation(&a[0])?, a[1].as_int()?, a.get(2).is_none_or(Value::is_true))?;
        Ok(a[1].clone())
    })
    .volatile();
    r.scalar("pg_get_serial_sequence", &[Text, Text], Text, |a, context| {
        Ok(context.serial_sequence(&relation(&a[0])?, a[1].as_str()?)?.map(|name| name.to_string()).into())
    })
    .stable();
}
