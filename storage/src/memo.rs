//! Small durable facts that a replication protocol keeps beside a group's data, such as its votes.
//!
//! A memo is a record of the log, so it shares the flushes of commits. Each checkpoint carries all that are
//! in force, so one can stay for any time without holding the log back. No snapshot or peer ever sees them.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Key, RunId};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Memo {
    pub body: Bytes,
    /// A run that is kept for as long as the memo is.
    pub run: Option<RunId>,
}

pub type Memos = BTreeMap<Key, Memo>;
