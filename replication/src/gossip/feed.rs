//! Sends one peer the change sets that it lacks, in the order of this node's log, which is a causal order.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use quire_storage::{ChangeSet, Error, NodeId, Positions, Result};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use super::Gossip;
use crate::detector::HEARTBEAT;
use crate::history::{self, LogSource};
use crate::replica::KEEPALIVE;
use crate::transport::Writer;

/// How long a change set is held back, so that more share its message and its flush.
const LINGER: Duration = Duration::from_millis(5);
/// The same while several come in that time. The peer then wakes three threads and flushes for each message.
const BUSY_LINGER: Duration = Duration::from_millis(25);

#[derive(Serialize, Deserialize)]
pub struct Packet {
    /// All that the sender has.
    pub applied: Positions,
    /// `None` ends the feed: the sender's log lacks what would come next.
    pub changes: Option<Vec<Bytes>>,
}

struct Feed<'a> {
    gossip: &'a Gossip,
    /// What the peer has, has been sent, or does not want.
    passed: Positions,
    log: Option<LogSource>,
}

pub async fn run(
    gossip: &Gossip,
    peer: NodeId,
    after: Positions,
    skipped: BTreeSet<NodeId>,
    writer: &mut Writer,
) -> Result<()> {
    let mut feed = Feed { gossip, passed: after, log: None };
    skipped.into_iter().for_each(|origin| feed.passed.advance(gossip.reconciler.stream(origin), u64::MAX));
    let (node, group) = (&gossip.node, gossip.group());
    tokio::select! {
        biased;
        () = node.changed().until(|| node.roster().was_removed(peer).then_some(())) => Ok(()),
        () = gossip.seat.until(|| gossip.has_ended().then_some(())) => Ok(()),
        outcome = async {
            let mut news_due = Instant::now();
            loop {
                let applied = group.published();
                let (reached, changes) = (applied.latest(), feed.fetch(&applied)?);
                let is_last = changes.is_none();
                let is_busy = changes.as_ref().is_some_and(|changes| changes.len() > 1);
                if Instant::now() >= news_due || changes.as_ref().is_none_or(|changes| !changes.is_empty()) {
                    let changes = changes.map(|changes| changes.iter().map(history::encode).collect());
                    writer.send(&Ok::<_, Error>(Packet { applied, changes })).await?;
                    news_due = Instant::now() + HEARTBEAT;
                }
                if is_last {
                    return Ok(());
                } else if feed.log.is_some() && feed.is_behind() {
                    tokio::task::yield_now().await;
                } else {
                    let has_more = || (group.applied() > reached || feed.is_behind()).then_some(());
                    let _ = timeout(KEEPALIVE, group.progress().until(has_more)).await;
                    sleep(if is_busy { BUSY_LINGER } else { LINGER }).await;
                }
            }
        } => outcome,
    }
}

impl Feed<'_> {
    fn is_behind(&self) -> bool {
        !self.passed.covers(&self.gossip.group().published())
    }

    /// The next change sets, from memory if the peer keeps up. `None` if they are not to be had.
    fn fetch(&mut self, applied: &Positions) -> Result<Option<Vec<ChangeSet>>> {
        let (gossip, passed) = (self.gossip, &mut self.passed);
        if let Some(recent) = gossip.reconciler.recent(passed, applied) {
            recent.iter().for_each(|change| passed.advance(change.stream, change.position));
            self.log = None;
            let has_runs = recent
                .iter()
                .filter_map(|change| change.writes.run())
                .all(|run| gossip.node.store.read_run(run).is_ok());
            return Ok(has_runs.then_some(recent));
        }
        let (store, group, view) = (&gossip.node.store, gossip.group().id(), gossip.view()?);
        let log = self.log.get_or_insert_with(|| LogSource::after(store, group, &view, passed));
        let read = log.read(store, (group, &view), passed, |_| true);
        Ok(read.filter(|(_, is_end)| !is_end || passed.covers(applied)).map(|(changes, _)| changes))
    }
}
