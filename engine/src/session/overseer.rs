//! Stops a statement whose client has stopped reading its results, when waiting on would do harm.

use std::pin::pin;
use std::time::Duration;

use futures::future::select;
use quire_storage::{GroupId, Reply, Request, Transaction};

use super::Connection;
use super::interrupt::Interrupts;
use crate::engine::Engine;
use crate::error::{Error, SqlState};

/// How long a client that does not read may keep another transaction waiting.
const STALL_LIMIT: Duration = Duration::from_secs(5);

/// Lets a [`crate::Client`] that must wait for its reader know when to give up.
pub struct Overseer {
    engine: Engine,
    interrupts: Interrupts,
    group: GroupId,
    process_id: i32,
}

impl Overseer {
    pub(super) fn of(connection: &Connection) -> Overseer {
        let (engine, interrupts) = (connection.engine.clone(), connection.interrupts.clone());
        Overseer { engine, interrupts, group: connection.database.group, process_id: connection.process_id }
    }

    /// The error with which to fail the statement, once it is cancelled, times out or is in another's way.
    pub async fn objection(&self) -> Error {
        let obstruction = async {
            loop {
                self.engine.env().clock.sleep(STALL_LIMIT).await;
                if self.is_waited_for().await {
                    let message = "canceling statement because its client has stopped reading";
                    return Error::new(SqlState::QUERY_CANCELED, message)
                        .with_detail("Another transaction was waiting for its locks.");
                }
            }
        };
        select(pin!(self.interrupts.interruption(None)), pin!(obstruction)).await.factor_first().0
    }

    async fn is_waited_for(&self) -> bool {
        let mut asker = Transaction::begin(self.engine.host().coordinator(self.group));
        let Ok(Reply::Waits(waits)) = asker.ask(Request::Waits).await else { return false };
        let mut blockers = waits.iter().filter_map(|wait| wait.blocker.1);
        blockers.any(|backend| backend.node == asker.group().node() && backend.process_id == self.process_id)
    }
}
