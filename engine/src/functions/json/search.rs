//! Whether a `jsonb` document contains another, or has a key.

use crate::error::Result;
use crate::functions::CallContext;
use crate::functions::registry::Registry;
use crate::types::Type::{Bool, Jsonb, Text};
use crate::types::{Json, Type, Value};

pub(super) fn register(r: &mut Registry) {
    r.scalar("@> jsonb_contains", &[Jsonb, Jsonb], Bool, |a, context| whole_contains(&a[0], &a[1], context));
    r.scalar("<@ jsonb_contained", &[Jsonb, Jsonb], Bool, |a, context| whole_contains(&a[1], &a[0], context));
    r.scalar("? jsonb_exists", &[Jsonb, Text], Bool, |a, _| Ok(has(a[0].as_json()?, a[1].as_str()?).into()));
    r.scalar("?| jsonb_exists_any", &[Jsonb, Type::TEXT_ARRAY], Bool, |a, context| {
        Ok(any_key(a, true, context)?.into())
    });
    r.scalar("?& jsonb_exists_all", &[Jsonb, Type::TEXT_ARRAY], Bool, |a, context| {
        Ok((!any_key(a, false, context)?).into())
    });
}

fn has(json: &Json, key: &str) -> bool {
    let is_key = |json: &Json| matches!(json, Json::String(string) if string == key);
    match json {
        Json::Array(elements) => elements.iter().any(is_key),
        _ => is_key(json) || json.member(key).is_some(),
    }
}

/// Whether any of the keys is there or, unless `is_present`, is missing.
fn any_key(a: &[Value], is_present: bool, context: &mut dyn CallContext) -> Result<bool> {
    for key in a[1].as_array()?.elements().iter().filter(|key| !key.is_null()) {
        context.tick()?;
        if has(a[0].as_json()?, key.as_str()?) == is_present {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Only at the top does an array contain a bare scalar.
fn whole_contains(whole: &Value, part: &Value, context: &mut dyn CallContext) -> Result<Value> {
    Ok(Value::Bool(match (whole.as_json()?, part.as_json()?) {
        (Json::Array(elements), part) if part.kind().is_scalar() => elements.contains(part),
        (whole, part) => contains(whole, part, context)?,
    }))
}

fn contains(whole: &Json, part: &Json, context: &mut dyn CallContext) -> Result<bool> {
    context.tick()?;
    match (whole, part) {
        (Json::Object(_), Json::Object(members)) => {
            for (key, wanted) in members.iter() {
                match whole.member(key) {
                    Some(found) if contains(found, wanted, context)? => {}
                    _ => return Ok(false),
                }
            }
            Ok(true)
        }
        (Json::Array(elements), Json::Array(wanted)) => {
            'wanted: for wanted in wanted.iter() {
                for element in elements.iter() {
                    if contains(element, wanted, context)? {
                        continue 'wanted;
                    }
                }
                return Ok(false);
            }
            Ok(true)
        }
        _ => Ok(whole == part),
    }
}
