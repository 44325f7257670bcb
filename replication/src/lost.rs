//! The commits that a lazy failover undid, kept so that a person can put them back.
//!
//! A node that rewinds first stashes their rows in its own local group, since there may be no master
//! just then. Later it moves them into the group itself, where every node can list them. A row's key
//! is its change set's point, so it does no harm if several nodes do this, or one does it twice.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use quire_storage::{
    ChangeSet, Direction, Error, GroupId, Key, KeyRange, Local, Lock, LockMode, Point, Resource, Result,
    Snapshot, SpaceId, Transaction, Write, WriteKind,
};
use serde::{Deserialize, Serialize};

use crate::coordinator::ByRole;
use crate::node::Node;
use crate::seat::Seat;

const ROWS_AT_A_TIME: usize = 500;
const RETRY_AFTER: Duration = Duration::from_millis(100);

/// Puts a write into words, for whoever knows what its bytes mean.
pub trait Narrator: Send + Sync {
    /// `state` has the write applied. `None` leaves it unlisted, as of no interest to a user.
    fn narrate(&self, state: &Snapshot, write: Write<'_>) -> Option<RowChange>;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RowChange {
    /// What the engine knows the table by, whatever it is called later.
    pub table_id: u64,
    pub table: String,
    pub before: Option<String>,
    pub after: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LostWrite {
    /// Names the transaction.
    pub point: Point,
    pub origin: String,
    pub committed_micros: i64,
    pub change: RowChange,
}

/// Every lost write that a group lists, oldest first.
pub fn lost_writes(snapshot: &Snapshot) -> Result<Vec<LostWrite>> {
    let (mut scan, mut writes) =
        (snapshot.scan(SpaceId::LOST, KeyRange::all(), Direction::Forward), Vec::new());
    while let Some(entry) = scan.advance()? {
        writes.push(
            postcard::from_bytes(entry.value)
                .map_err(|_| Error::Damaged("a lost transaction's record is malformed".into()))?,
        );
    }
    Ok(writes)
}

fn begin_local(node: &Node) -> Transaction {
    Transaction::begin(Arc::new(Local::new(node.store.group(GroupId::LOCAL))))
}

fn put(transaction: &mut Transaction, key: &[u8], value: Option<bytes::Bytes>) -> Result<()> {
    let before = transaction.get_latest(SpaceId::LOST, key)?.map(|stored| stored.value);
    transaction.write(SpaceId::LOST, WriteKind::Row, key, before, value)
}

/// Lost writes on their way into the local group. Only a group's keeper touches its keys there.
pub struct Stash<'a> {
    node: &'a Node,
    seat: &'a Seat,
    transaction: Transaction,
}

impl<'a> Stash<'a> {
    pub fn new(node: &'a Node, seat: &'a Seat) -> Self {
        Self { node, seat, transaction: begin_local(node) }
    }

    pub fn add(&mut self, change: &ChangeSet) -> Result<()> {
        let (state, point, origin) =
            (self.seat.group.snapshot(), change.point(), self.node.roster().name(change.stream.origin));
        let (committed_micros, mut index) = (change.timestamp.micros(), 0);
        self.node.store.visit_writes(&change.writes, |write| {
            index += 1;
            let narrated = (write.kind == WriteKind::Row).then(|| self.node.narrator.narrate(&state, write));
            let Some(row) = narrated.flatten() else { return Ok(()) };
            let lost = LostWrite { point, origin: origin.clone(), committed_micros, change: row };
            let key = [change.stream.group.0.into(), point.epoch, point.position, index]
                .map(u64::to_be_bytes)
                .concat();
            put(
                &mut self.transaction,
                &key,
                Some(postcard::to_stdvec(&lost).expect("plain data serializes").into()),
            )
        })
    }

    pub async fn save(self) -> Result<()> {
        self.transaction.commit().await?;
        self.seat.has_unlisted_losses.store(true, Ordering::Relaxed);
        self.node.changed().raise();
        Ok(())
    }
}

/// Moves what is stashed for a group into the group, whenever there is any. Never returns.
pub async fn list_at_master(node: &Arc<Node>, seat: &Arc<Seat>) {
    let coordinator = Arc::new(ByRole::new(node.clone(), seat.clone()));
    loop {
        match list_some(node, seat, &coordinator).await {
            Ok(0) => {
                node.changed().until(|| seat.has_unlisted_losses.load(Ordering::Relaxed).then_some(())).await
            }
            Ok(_) => {}
            Err(_) => tokio::time::sleep(RETRY_AFTER).await,
        }
    }
}

async fn list_some(node: &Node, seat: &Seat, coordinator: &Arc<ByRole>) -> Result<usize> {
    let (mut local, mut rows) = (begin_local(node), Vec::new());
    let mut scan = local.latest().scan(
        SpaceId::LOST,
        KeyRange::prefix(&u64::from(seat.group.id().0).to_be_bytes()),
        Direction::Forward,
    );
    while let Some(entry) = scan.advance()?.filter(|_| rows.len() < ROWS_AT_A_TIME) {
        rows.push((Key::from_slice(entry.key), bytes::Bytes::copy_from_slice(entry.value)));
    }
    seat.has_unlisted_losses.store(!rows.is_empty(), Ordering::Relaxed);
    if rows.is_empty() {
        return Ok(0);
    }
    let mut listing = Transaction::begin(coordinator.clone());
    listing.lock(&[Lock { resource: Resource::Space(SpaceId::LOST), mode: LockMode::Exclusive }]).await?;
    for (key, value) in &rows {
        put(&mut listing, key, Some(value.clone()))?;
        put(&mut local, key, None)?;
    }
    listing.require_copies();
    listing.commit().await?;
    local.commit().await.map(|()| rows.len())
}
