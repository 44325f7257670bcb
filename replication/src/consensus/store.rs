//! Raft's vote, log and state machine. They are small and change seldom, so they share one file,
//! which is replaced whole.
//!
//! The roster is flushed before the rest of the node sees it. A node that has acted on a seal
//! therefore still knows of it after a crash.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io::Cursor;
use std::ops::RangeBounds;
use std::sync::Arc;

use openraft::storage::{LogFlushed, RaftLogStorage, RaftStateMachine};
use openraft::{
    BasicNode, Entry, EntryPayload, LogId, LogState, RaftLogReader, RaftSnapshotBuilder, Snapshot,
    SnapshotMeta, StorageError, StorageIOError, StoredMembership, Vote,
};
use parking_lot::Mutex;
use quire_storage::{Env, Envelope, NodeId};
use serde::{Deserialize, Serialize};

use super::{Agreed, Types};
use crate::roster::Roster;

pub const FILE_NAME: &str = "consensus";
const ENVELOPE: Envelope = Envelope { magic: *b"QuireRft", version: 1 };

type Stored<T> = Result<T, StorageError<u32>>;
type Membership = StoredMembership<u32, BasicNode>;

#[derive(Default, Serialize, Deserialize)]
struct State {
    vote: Option<Vote<u32>>,
    purged: Option<LogId<u32>>,
    log: BTreeMap<u64, Entry<Types>>,
    applied: Option<LogId<u32>>,
    membership: Membership,
    roster: Roster,
}

impl State {
    fn read(env: &Env) -> quire_storage::Result<Self> {
        let directory = env.directory();
        directory
            .read(FILE_NAME)?
            .map_or_else(|| Ok(Self::default()), |sealed| ENVELOPE.open(&sealed, &directory.path(FILE_NAME)))
    }

    fn last_entry(&self) -> Option<LogId<u32>> {
        self.log.last_key_value().map(|(_, entry)| entry.log_id).or(self.purged)
    }

    fn apply(&mut self, entry: Entry<Types>) -> quire_storage::Result<()> {
        (self.applied, self.roster.index) = (Some(entry.log_id), entry.log_id.index);
        match entry.payload {
            EntryPayload::Blank => {}
            EntryPayload::Normal(command) => return self.roster.apply(command),
            EntryPayload::Membership(membership) => {
                self.roster.voters = membership.voter_ids().map(NodeId).collect();
                self.roster.voters_version = entry.log_id.index;
                self.membership = StoredMembership::new(Some(entry.log_id), membership);
            }
        }
        Ok(())
    }

    /// The state machine is durable, so a snapshot is simply its present state.
    fn snapshot(&self) -> Snapshot<Types> {
        let snapshot_id = self.roster.index.to_string();
        let meta =
            SnapshotMeta { last_log_id: self.applied, last_membership: self.membership.clone(), snapshot_id };
        Snapshot { meta, snapshot: Box::new(Cursor::new(ENVELOPE.seal(&self.roster))) }
    }
}

pub fn saved_roster(env: &Env) -> quire_storage::Result<Roster> {
    State::read(env).map(|state| state.roster)
}

#[derive(Clone)]
pub struct RaftStore {
    env: Env,
    agreed: Arc<Agreed>,
    state: Arc<Mutex<State>>,
    /// Held from a change until it is on disk, so that the files are written in order.
    saving: Arc<tokio::sync::Mutex<()>>,
}

impl RaftStore {
    pub fn open(env: Env, agreed: Arc<Agreed>) -> quire_storage::Result<Self> {
        let state = State::read(&env)?;
        *agreed.roster.write() = Arc::new(state.roster.clone());
        Ok(Self { env, agreed, state: Arc::new(state.into()), saving: Arc::default() })
    }

    pub fn vote(&self) -> Option<Vote<u32>> {
        self.state.lock().vote
    }

    pub fn last_entry(&self) -> Option<LogId<u32>> {
        self.state.lock().last_entry()
    }

    async fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> Stored<T> {
        let _saving = self.saving.lock().await;
        let (output, sealed, roster) = {
            let mut state = self.state.lock();
            (change(&mut state), ENVELOPE.seal(&*state), state.roster.clone())
        };
        loop {
            let (directory, sealed) = (self.env.directory(), sealed.clone());
            match self.env.in_background("consensus", move || directory.replace(FILE_NAME, &sealed)).await {
                Ok(_) => break,
                // Raft would take an error as fatal, and the disk may have room again soon.
                Err(quire_storage::Error::DiskFull(_)) => {
                    tokio::time::sleep(std::time::Duration::from_millis(200)).await
                }
                Err(why) => return Err(StorageIOError::write(&why).into()),
            }
        }
        if roster.index != self.agreed.roster().index || self.agreed.roster().voters.is_empty() {
            *self.agreed.roster.write() = Arc::new(roster);
            self.agreed.changed.raise();
        }
        Ok(output)
    }
}

impl RaftLogReader<Types> for RaftStore {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Stored<Vec<Entry<Types>>> {
        Ok(self
            .state
            .lock()
            .log
            .iter()
            .filter(|(index, _)| range.contains(*index))
            .map(|(_, entry)| entry.clone())
            .collect())
    }
}

impl RaftLogStorage<Types> for RaftStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Stored<LogState<Types>> {
        let state = self.state.lock();
        Ok(LogState { last_purged_log_id: state.purged, last_log_id: state.last_entry() })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<u32>) -> Stored<()> {
        self.change(|state| state.vote = Some(*vote)).await
    }

    async fn read_vote(&mut self) -> Stored<Option<Vote<u32>>> {
        Ok(self.state.lock().vote)
    }

    async fn append<I: IntoIterator<Item = Entry<Types>> + Send>(
        &mut self,
        entries: I,
        flushed: LogFlushed<Types>,
    ) -> Stored<()> {
        self.change(|state| state.log.extend(entries.into_iter().map(|entry| (entry.log_id.index, entry))))
            .await?;
        flushed.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, from: LogId<u32>) -> Stored<()> {
        self.change(|state| state.log.retain(|index, _| *index < from.index)).await
    }

    async fn purge(&mut self, through: LogId<u32>) -> Stored<()> {
        self.change(|state| {
            state.log.retain(|index, _| *index > through.index);
            state.purged = Some(through);
        })
        .await
    }
}

impl RaftSnapshotBuilder<Types> for RaftStore {
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Types>> {
        let _saved = self.saving.lock().await;
        Ok(self.state.lock().snapshot())
    }
}

impl RaftStateMachine<Types> for RaftStore {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> Stored<(Option<LogId<u32>>, Membership)> {
        let state = self.state.lock();
        Ok((state.applied, state.membership.clone()))
    }

    async fn apply<I: IntoIterator<Item = Entry<Types>> + Send>(
        &mut self,
        entries: I,
    ) -> Stored<Vec<quire_storage::Result<()>>> {
        self.change(|state| entries.into_iter().map(|entry| state.apply(entry)).collect()).await
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<Cursor<Vec<u8>>>> {
        Ok(Box::default())
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta<u32, BasicNode>,
        snapshot: Box<Cursor<Vec<u8>>>,
    ) -> Stored<()> {
        let roster = ENVELOPE
            .open(snapshot.get_ref(), "the leader's snapshot")
            .map_err(|why| StorageIOError::read(&why))?;
        self.change(|state| {
            (state.applied, state.membership, state.roster) =
                (meta.last_log_id, meta.last_membership.clone(), roster)
        })
        .await
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        Ok(Some(self.build_snapshot().await?).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}
