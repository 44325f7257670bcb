//! The functions, most of them of the schema `quire`, that the session carries out itself, in its own database.

use std::time::Duration;

use super::registry::Registry;
use crate::error::{Error, Result, SqlState};
use crate::types::Type::{Bool, Int8, Text, TimestampTz, Void};
use crate::types::{Timestamp, Value};

#[derive(Clone, Copy, Debug)]
pub enum Procedure<'a> {
    Position,
    WaitFor {
        token: &'a str,
    },
    Committed {
        request_id: &'a str,
    },
    SagaStep {
        saga: &'a str,
        compensation: &'a str,
    },
    SagaCommit {
        saga: &'a str,
    },
    SagaAbort {
        saga: &'a str,
    },
    ForgetConflicts {
        before: Timestamp,
    },
    /// Cancels or, given how long to wait for its end, terminates a session.
    Signal {
        process_id: i64,
        termination: Option<Duration>,
    },
}

pub(super) fn register(r: &mut Registry) {
    r.scalar("quire.position", &[], Text, |_, context| context.perform(Procedure::Position)).volatile();
    r.scalar("quire.wait_for", &[Text], Void, |a, context| {
        context.perform(Procedure::WaitFor { token: a[0].as_str()? })
    })
    .volatile();
    r.scalar("quire.committed", &[Text], Bool, |a, context| {
        context.perform(Procedure::Committed { request_id: a[0].as_str()? })
    })
    .volatile();
    r.scalar("quire.forget_conflicts", &[TimestampTz], Int8, |a, context| {
        context.perform(Procedure::ForgetConflicts { before: a[0].as_timestamp()? })
    })
    .volatile();
    r.scalar("quire.saga_step", &[Text, Text], Void, |a, context| {
        context.perform(Procedure::SagaStep { saga: required(&a[0])?, compensation: required(&a[1])? })
    })
    .volatile()
    .takes_nulls();
    r.scalar("quire.saga_commit", &[Text], Void, |a, context| {
        context.perform(Procedure::SagaCommit { saga: required(&a[0])? })
    })
    .volatile()
    .takes_nulls();
    r.scalar("quire.saga_abort", &[Text], Void, |a, context| {
        context.perform(Procedure::SagaAbort { saga: required(&a[0])? })
    })
    .volatile()
    .takes_nulls();
}

/// A strict function would skip the call, and let a step commit with no compensation.
fn required(argument: &Value) -> Result<&str> {
    if argument.is_null() {
        return Err(Error::new(
            SqlState::NULL_VALUE_NOT_ALLOWED,
            "a saga's name or compensation cannot be null",
        ));
    }
    argument.as_str()
}
