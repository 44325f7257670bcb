//! The `pg_advisory_*` family. Each takes its key as one `bigint` or as two `integer`s, which never clash.

use quire_storage::{Key, LockMode};

use super::registry::Registry;
use super::{CallContext, ScalarBody};
use crate::error::Result;
use crate::types::Type::{Bool, Int4, Int8, Void};
use crate::types::Value;

pub enum AdvisoryCall {
    Lock { key: Key, mode: LockMode, patient: bool, for_transaction: bool },
    Unlock { key: Key, mode: LockMode },
    UnlockAll,
}

pub(super) fn register(r: &mut Registry) {
    let rows: [(_, _, ScalarBody); 10] = [
        ("pg_advisory_lock", Void, lock::<true, false, false>),
        ("pg_advisory_lock_shared", Void, lock::<true, false, true>),
        ("pg_advisory_xact_lock", Void, lock::<true, true, false>),
        ("pg_advisory_xact_lock_shared", Void, lock::<true, true, true>),
        ("pg_try_advisory_lock", Bool, lock::<false, false, false>),
        ("pg_try_advisory_lock_shared", Bool, lock::<false, false, true>),
        ("pg_try_advisory_xact_lock", Bool, lock::<false, true, false>),
        ("pg_try_advisory_xact_lock_shared", Bool, lock::<false, true, true>),
        ("pg_advisory_unlock", Bool, unlock::<false>),
        ("pg_advisory_unlock_shared", Bool, unlock::<true>),
    ];
    for (name, result, body) in rows {
        r.scalar(name, &[Int8], result, body).volatile();
        r.scalar(name, &[Int4, Int4], result, body).volatile();
    }
    r.scalar("pg_advisory_unlock_all", &[], Void, |_, context| {
        context.advisory(AdvisoryCall::UnlockAll).map(|_| Value::VOID)
    })
    .volatile();
}

fn key(arguments: &[Value]) -> Result<Key> {
    let mut key = Key::new();
    arguments.iter().try_for_each(|part| part.as_int().map(|part| key.extend(part.to_be_bytes())))?;
    Ok(key)
}

fn mode(is_shared: bool) -> LockMode {
    if is_shared { LockMode::Share } else { LockMode::Exclusive }
}

fn lock<const PATIENT: bool, const FOR_TRANSACTION: bool, const SHARED: bool>(
    arguments: &[Value],
    context: &mut dyn CallContext,
) -> Result<Value> {
    let (key, mode) = (key(arguments)?, mode(SHARED));
    let is_taken = context.advisory(AdvisoryCall::Lock {
        key,
        mode,
        patient: PATIENT,
        for_transaction: FOR_TRANSACTION,
    })?;
    Ok(if PATIENT { Value::VOID } else { is_taken.into() })
}

fn unlock<const SHARED: bool>(arguments: &[Value], context: &mut dyn CallContext) -> Result<Value> {
    Ok(context.advisory(AdvisoryCall::Unlock { key: key(arguments)?, mode: mode(SHARED) })?.into())
}
