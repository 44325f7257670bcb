//! Gives changes of schema one order.
//!
//! The transaction is staged in its node's own stream, and waits until a majority has that. Raft then orders a
//! small change set that enacts it. From there on any node can finish the change, and neither it nor the next
//! needs the node that began it. Until then it has no effect anywhere, so giving up is safe.
//!
//! The transaction keeps its locks meanwhile. An earlier change of schema that it conflicts with wounds it, and is
//! merged before this one is proposed.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use quire_storage::{
    ChangeSet, Error, HeldLocks, NodeId, Point, Positions, Result, Staged, Stamp, Vector, Writes,
};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::Gossip;
use crate::coordinator::master_changed;
use crate::detector::HEARTBEAT;
use crate::roster::Command;
use crate::seat::PATIENCE;
use crate::settings::MinCopies;
use crate::{history, listener};

/// More than can be ordered while one proposal is being repeated.
const REMEMBERED: usize = 128;
/// The slowest that a large change is waited for to travel.
const BYTES_PER_SECOND: u64 = 1 << 20;

/// What Raft keeps of an epoch's changes of schema.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SchemaOrder {
    pub position: u64,
    /// The last change set, encoded. A majority has the others.
    last: Bytes,
    /// The stamps under which the latest were staged.
    staged: VecDeque<Stamp>,
    /// One whose author had not seen this much comes too late: the sweeper has stopped waiting for it.
    floor: Vector,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Enactment {
    position: u64,
    change: Bytes,
    staged: Stamp,
    seen: Vector,
}

impl SchemaOrder {
    pub fn append(
        &mut self,
        Enactment { position, change, staged, seen }: Enactment,
        is_sealed: bool,
    ) -> Result<()> {
        if self.staged.contains(&staged) {
            return Ok(());
        } else if position + (REMEMBERED as u64) <= self.position {
            return Err(Error::unknown_outcome(&"many other changes of schema have overtaken it"));
        }
        let is_fresh = self.floor.iter().all(|(origin, floor)| seen.get(origin) >= Some(floor));
        if is_sealed || position != self.position + 1 || !is_fresh {
            return Err(overtaken());
        }
        (self.position, self.last) = (position, change);
        self.staged.truncate(REMEMBERED - 1);
        self.staged.push_front(staged);
        Ok(())
    }

    pub fn raise_floor(&mut self, floor: Vector) {
        for (origin, position) in floor {
            self.floor.entry(origin).and_modify(|known| *known = position.max(*known)).or_insert(position);
        }
    }
}

fn overtaken() -> Error {
    Error::Conflict("could not serialize access due to a concurrent change of schema or mode".into())
}

/// Merges each change of schema that Raft orders, unless gossip brings it first. Never returns.
pub async fn follow(gossip: &Gossip) {
    let stream = gossip.reconciler.stream(NodeId::SCHEMA);
    let is_behind =
        || gossip.view().is_ok_and(|view| view.schema.position > gossip.group().logged().get(stream));
    loop {
        gossip.node.changed().until(|| is_behind().then_some(())).await;
        let altering = gossip.altering.lock().await;
        if let Err(why) = merge_last(gossip).await {
            tracing::debug!("a change of schema has to wait: {why}");
        }
        drop(altering);
        sleep(HEARTBEAT / 10).await;
    }
}

/// Merges the last change of schema if it can come next. Returns its position, if this node then has it.
async fn merge_last(gossip: &Gossip) -> Result<Option<u64>> {
    let order = &gossip.view()?.schema;
    let last: VecDeque<_> =
        (order.position > 0).then(|| ChangeSet::decode(&order.last)).transpose()?.into_iter().collect();
    Ok(gossip.merge(last, gossip.node.id()).await?.is_empty().then_some(order.position))
}

/// Any error but an unknown outcome means that the change will never take effect.
pub async fn commit(gossip: &Gossip, writes: Writes, locks: HeldLocks) -> Result<Point> {
    let (node, group) = (&gossip.node, gossip.group());
    node.consensus.propose(Command::Probe, PATIENCE).await?;
    let altering = gossip.altering.lock().await;
    let staged = gossip.reconciler.stage(writes, locks.owner()).await?;
    let patience = PATIENCE
        + Duration::from_secs(staged.change.writes.run().map_or(0, |run| run.bytes / BYTES_PER_SECOND));
    let scarce = || {
        Error::Unavailable(
            "a change of schema needs a majority of the members, and too few have taken it in".into(),
        )
    };
    // A witness votes, but if the only disk that has the change were lost, no later one could follow it.
    let copies = node.roster().copies(MinCopies::Majority).max(node.roster().full_nodes().min(2));
    timeout(patience, spread(gossip, &staged.change, copies))
        .await
        .ok()
        .filter(|is_enough| *is_enough)
        .ok_or_else(scarce)?;

    let change = order(gossip, &staged, &locks).await?;
    let merged = async {
        let mut changes = [change.clone()].into();
        gossip.reconciler.merge(&mut changes, Some(locks.owner()), || !gossip.has_ended()).await?;
        if changes.is_empty() { group.flush().await } else { Err(master_changed()) }
    };
    merged.await.map_err(|why| Error::unknown_outcome(&why))?;
    drop((altering, locks));
    // Only a courtesy: the client's next statement, at whichever node, is likely to need the change.
    let _ = timeout(patience / 2, spread(gossip, &change, usize::MAX)).await;
    Ok(group.applied())
}

/// Waits until this many nodes have a change set that this one has, or until all that are up do.
async fn spread(gossip: &Gossip, change: &ChangeSet, copies: usize) -> bool {
    let wanted: Positions = [(change.stream, change.position)].into_iter().collect();
    let ask =
        |peer| listener::await_applied(&gossip.node, peer, [(change.stream.group, wanted.clone())].into());
    let (mut answers, mut holders) =
        (gossip.peers().into_iter().map(ask).collect::<FuturesUnordered<_>>(), 1);
    while holders < copies
        && let Some(has_it) = answers.next().await
    {
        holders += usize::from(has_it);
    }
    holders >= copies
}

/// Has Raft put the change after all that are there.
async fn order(gossip: &Gossip, staged: &Staged, locks: &HeldLocks) -> Result<ChangeSet> {
    loop {
        let caught_up = async {
            loop {
                match merge_last(gossip).await? {
                    Some(position) => return Ok::<_, Error>(position),
                    None => sleep(HEARTBEAT / 10).await,
                }
            }
        };
        let position = timeout(PATIENCE, caught_up).await.map_err(|_| overtaken())?? + 1;
        gossip.check_open().and(gossip.group().grantor().check_unharmed(locks.owner()))?;
        let change = gossip.reconciler.enactment(staged, position)?;
        let enactment = Enactment {
            position,
            change: history::encode(&change),
            staged: staged.change.stamp(),
            seen: staged.change.seen(),
        };
        let command = Command::Enact { group: change.stream.group, epoch: gossip.epoch, enactment };
        match gossip.node.consensus.propose(command, PATIENCE).await {
            Ok(()) => return Ok(change),
            Err(Error::Unavailable(why)) => return Err(Error::unknown_outcome(&why)),
            // A proposal that was repeated may have been ordered before its epoch ended.
            Err(Error::Conflict(_)) => match gossip.view() {
                Ok(view) if view.schema.position >= position && !view.sealed => {}
                Ok(_) => return Err(overtaken()),
                Err(_) if gossip.group().logged().get(change.stream) < position => {
                    return Err(master_changed());
                }
                Err(why) => return Err(Error::unknown_outcome(&why)),
            },
            Err(why) => return Err(why),
        }
    }
}

#[cfg(test)]
mod tests {
    use quire_storage::Timestamp;

    use super::*;

    fn enactment(position: u64, time: u64, seen: u64) -> Enactment {
        let staged = Stamp { timestamp: Timestamp(time), origin: NodeId(1) };
        Enactment { position, change: Bytes::new(), staged, seen: [(NodeId(1), seen)].into() }
    }

    #[test]
    fn each_position_is_given_once_and_a_repeat_learns_so() {
        let mut order = SchemaOrder::default();
        assert_eq!(order.append(enactment(1, 10, 0), false), Ok(()));
        assert_eq!(order.append(enactment(1, 11, 0), false), Err(overtaken()));
        assert_eq!(order.append(enactment(2, 11, 0), false), Ok(()));
        assert_eq!(order.append(enactment(1, 10, 0), true), Ok(()));
        assert_eq!(order.append(enactment(3, 12, 0), true), Err(overtaken()));
        order.raise_floor([(NodeId(1), 5)].into());
        assert_eq!(order.append(enactment(3, 12, 4), false), Err(overtaken()));
        assert_eq!((order.append(enactment(3, 13, 5), false), order.position), (Ok(()), 3));
    }
}
