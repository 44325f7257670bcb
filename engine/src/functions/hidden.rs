//! Functions that no name leads to, by which the binder calls what the catalog defines.

use std::sync::LazyLock;

use super::registry::Registry;
use super::{Function, Volatility};
use crate::error::{Error, SqlState};
use crate::types::Type::Any;
use crate::types::Value;

static ROWS: LazyLock<Vec<Function>> = LazyLock::new(|| {
    let mut r = Registry::default();
    r.scalar("domain_check", &[], Any, |a, _| match &a[1] {
        Value::Bool(false) if a[3].is_null() => Err(Error::new(SqlState::NOT_NULL_VIOLATION, a[2].as_str()?)),
        Value::Bool(false) => {
            Err(Error::new(SqlState::CHECK_VIOLATION, a[2].as_str()?).with_constraint(a[3].as_str()?))
        }
        _ => Ok(a[0].clone()),
    })
    .takes_nulls();
    for is_volatile in [false, true] {
        let one = r.scalar("sql_function", &[], Any, |a, context| {
            context.call_routine(a[0].as_bytes()?, &a[1..])?.next().unwrap_or(Ok(Value::Null))
        });
        if is_volatile { one.volatile() } else { one.stable() }.takes_nulls();
        let set =
            r.set("sql_function", &[], Any, |a, context| context.call_routine(a[0].as_bytes()?, &a[1..]));
        if is_volatile { set.volatile() } else { set.stable() }.takes_nulls();
    }
    r.scalar("array", &[], Any, |a, _| Value::list(a.iter().cloned())).takes_nulls();
    r.into_rows()
});

/// Of a value, a condition, a message, and a constraint's name unless it is NOT NULL. It fails if the condition is
/// false, and else gives the value.
pub fn domain_check() -> &'static Function {
    &ROWS[0]
}

/// Of an encoded call, and the arguments. It needs a session, so it is never immutable.
pub fn routine_call(volatility: Volatility, returns_set: bool) -> &'static Function {
    &ROWS[1 + 2 * usize::from(volatility == Volatility::Volatile) + usize::from(returns_set)]
}

/// Gathers the arguments of a variadic input.
pub fn array() -> &'static Function {
    &ROWS[5]
}
