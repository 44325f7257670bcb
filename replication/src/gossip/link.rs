//! Fetches and merges what one peer has.
//!
//! A change set comes straight from its origin while that can be reached, and otherwise from every peer. So a
//! link may have to wait for what another brings. None waits for ever: the earliest change set that this node
//! lacks can come next, and is at the front of some link.

use std::collections::{BTreeSet, VecDeque};
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use quire_storage::{ChangeSet, Error, NodeId, Positions, Result};
use tokio::time::{sleep, timeout};

use super::feed::Packet;
use super::{Acquaintance, Errand, Gossip, seed};
use crate::detector::HEARTBEAT;
use crate::history;
use crate::replica::LINK_SILENCE_LIMIT;

const RELINK_AFTER: Duration = Duration::from_millis(50);
/// How long other peers have to bring what one's log lacks.
const GAP_PATIENCE: Duration = Duration::from_secs(2);

/// Why a link has ended, if not by an error.
enum Ending {
    /// Other origins are to be skipped.
    Rerouted,
    /// The peer has this much, and its log does not reach back far enough.
    Gap(Positions),
}

struct Link<'a> {
    gossip: &'a Gossip,
    peer: NodeId,
}

/// Keeps a link to each member. Returns a peer from which this node must be reloaded.
pub async fn keep_all(gossip: &Gossip) -> NodeId {
    let (mut links, mut known) = (FuturesUnordered::new(), BTreeSet::new());
    loop {
        let changed = gossip.node.changed().next();
        links.extend(
            gossip
                .peers()
                .into_iter()
                .filter(|peer| known.insert(*peer))
                .map(|peer| Link { gossip, peer }.keep()),
        );
        tokio::select! {
            biased;
            Some(Some(source)) = links.next() => return source,
            () = changed => {}
            () = sleep(HEARTBEAT) => {}
        }
    }
}

impl Link<'_> {
    /// Returns the peer if this node must be reloaded from it, and nothing once it is no member.
    async fn keep(self) -> Option<NodeId> {
        let node = &self.gossip.node;
        tokio::select! {

            biased;
            () = node.changed().until(|| node.roster().was_removed(self.peer).then_some(())) => {}
            () = self.relink() => return Some(self.peer),
        }
        self.gossip.state.lock().peers.remove(&self.peer);
        None
    }

    fn note(&self, edit: impl FnOnce(&mut Acquaintance)) {
        edit(self.gossip.state.lock().peers.entry(self.peer).or_default());
    }

    async fn relink(&self) {
        let (gossip, mut last_complaint) = (self.gossip, String::new());
        loop {
            let ending = self.follow().await;
            if !matches!(ending, Ok(Ending::Rerouted)) {
                self.note(|peer| (peer.is_lost, peer.goal) = (true, None));
            }
            match ending {
                Ok(Ending::Rerouted) => continue,
                Ok(Ending::Gap(wanted)) if self.needs_reload(&wanted).await => return,
                Ok(Ending::Gap(_)) | Err(Error::Unavailable(_) | Error::Conflict(_)) => {}
                Err(why) => {
                    let complaint = format!(
                        "this node cannot merge what {} sends: {why}",
                        gossip.node.roster().name(self.peer)
                    );
                    if complaint != last_complaint {
                        tracing::warn!(group = gossip.group().id().0, "{complaint}");
                    }
                    gossip
                        .seat
                        .is_stuck
                        .fetch_or(matches!(why, Error::DiskFull(_) | Error::Io(_)), Ordering::Relaxed);
                    last_complaint = complaint;
                }
            }
            sleep(RELINK_AFTER).await;
        }
    }

    async fn needs_reload(&self, wanted: &Positions) -> bool {
        let gossip = self.gossip;
        let lacking = || {
            wanted
                .iter()
                .map(|(stream, last)| last.saturating_sub(gossip.group().logged().get(stream)))
                .sum::<u64>()
        };
        let (before, is_established) = (lacking(), gossip.is_established());
        if is_established {
            sleep(GAP_PATIENCE).await;
        }
        before > 0 && lacking() == before && seed::holds_all(&gossip.node, &gossip.seat, self.peer).await
    }

    /// This node, and the peers whose own links are thought to work.
    fn skipped(&self) -> BTreeSet<NodeId> {
        let (gossip, peers) = (self.gossip, self.gossip.peers());
        let state = gossip.state.lock();
        let is_direct = |other: &NodeId| {
            *other != self.peer
                && !gossip.node.detector.is_down(*other)
                && state.peers.get(other).is_none_or(|other| !other.is_lost)
        };
        peers.into_iter().filter(is_direct).chain([gossip.node.id()]).collect()
    }

    async fn follow(&self) -> Result<Ending> {
        let (gossip, group) = (self.gossip, self.gossip.group());
        let mut wire = gossip.node.dialer.connect(self.peer).await?;
        let skipped = self.skipped();
        wire.writer
            .send(&gossip.request(Errand::Feed { after: group.logged(), skipped: skipped.clone() }))
            .await?;
        while self.skipped() == skipped {
            let Packet { applied, changes } =
                wire.reader.receive::<Result<Packet>>(LINK_SILENCE_LIMIT).await??;
            self.note(|peer| peer.applied.clone_from(&applied));
            let Some(changes) = changes else { return Ok(Ending::Gap(applied)) };
            self.note(|peer| (peer.is_lost, peer.goal) = (false, peer.goal.take().or(Some(applied))));
            let mut changes = self.unpack(&changes).await?;
            while !changes.is_empty() {
                // The routes may change back, but the peer would not send these again.
                if self.skipped() != skipped {
                    return Ok(Ending::Rerouted);
                }
                changes = gossip.merge(changes, self.peer).await?;
                gossip.seat.is_stuck.store(false, Ordering::Relaxed);
                let is_due = |next: &ChangeSet| group.logged().covers(&next.dependencies);
                let _ = timeout(
                    HEARTBEAT,
                    group.progress().until(|| changes.front().is_none_or(is_due).then_some(())),
                )
                .await;
            }
            // The other links share this task, and a busy socket would starve them.
            tokio::task::yield_now().await;
        }
        Ok(Ending::Rerouted)
    }

    /// Decodes change sets, and fetches the runs of those that are news.
    async fn unpack(&self, encoded: &[bytes::Bytes]) -> Result<VecDeque<ChangeSet>> {
        let (gossip, changes) =
            (self.gossip, encoded.iter().map(ChangeSet::decode).collect::<Result<VecDeque<_>>>()?);
        for change in &changes {
            if change.stream != gossip.reconciler.stream(change.stream.origin) {
                return Err(Error::Refused("it has sent a change set of another database or epoch".into()));
            }
            if let Some(run) =
                change.writes.run().filter(|_| change.position > gossip.group().logged().get(change.stream))
            {
                history::fetch_run(&gossip.node, &gossip.seat, self.peer, run).await?;
            }
        }
        Ok(changes)
    }
}
