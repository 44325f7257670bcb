//! The functions of the schema `quire` that the session carries out itself, in its own database.

use super::registry::Registry;
use crate::types::Type::{Bool, Text, Void};

#[derive(Clone, Copy, Debug)]
pub enum Procedure<'a> {
    Position,
    WaitFor { token: &'a str },
    Committed { request_id: &'a str },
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
}
