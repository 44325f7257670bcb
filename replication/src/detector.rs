//! Who is up, and how they are doing. Each node asks every other for its status, again and again.
//!
//! What this concludes affects only how soon the cluster acts, never whether that is safe.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quire_storage::{GroupId, NodeId, Point, Totals};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use crate::departure::farewell;
use crate::message::Request;
use crate::node::Node;
use crate::roster::Member;

pub const HEARTBEAT: Duration = Duration::from_millis(100);
/// A peer is down once it has missed two questions in a row, and been silent for a while. So a dead
/// process is noticed sooner than a mute one, and a pause of this node's own condemns nobody.
const ANSWER_LIMIT: Duration = Duration::from_millis(700);
const SILENCE_LIMIT: Duration = Duration::from_millis(500);
/// After a start, how long a peer that has not been heard yet may just be starting too.
const STARTING_GRACE: Duration = Duration::from_secs(2);

#[derive(Clone, Serialize, Deserialize)]
pub struct Status {
    pub member: Member,
    /// The version of Quire that it runs.
    pub release: String,
    /// It has been told to stop, and wants no group.
    pub is_stopping: bool,
    /// Its wall clock.
    pub clock_micros: i64,
    /// It is Raft's leader.
    pub leads: bool,
    /// It hears the leader, or is it.
    pub sees_leader: bool,
    /// The last entry of its Raft log, if it could win an election: it votes, and hears a majority.
    pub candidacy: Option<Option<openraft::LogId<u32>>>,
    pub suspects: BTreeSet<NodeId>,
    pub groups: BTreeMap<GroupId, GroupStatus>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct GroupStatus {
    pub applied: Point,
    /// The epoch in which it is the group's master, or follows it and has caught up.
    pub ready_in: Option<u64>,
    /// It cannot take in more, as when its disk is full or has failed.
    pub is_stuck: bool,
    /// It has a two-phase commit that waits for a coordinator which it cannot reach.
    pub is_blocked: bool,
    pub totals: Totals,
}

impl Status {
    pub fn is_blocked_in(&self, group: GroupId) -> bool {
        self.groups.get(&group).is_some_and(|group| group.is_blocked)
    }
}

#[derive(Default)]
struct Peer {
    /// The last that it sent, however long ago.
    status: Option<Arc<Status>>,
    down_since: Option<Instant>,
    /// How far its clock was then ahead of this node's.
    clock_offset_micros: Option<i64>,
}

#[derive(Default)]
pub struct Detector(Mutex<BTreeMap<NodeId, Peer>>);

impl Detector {
    pub fn last_status(&self, node: NodeId) -> Option<Arc<Status>> {
        self.0.lock().get(&node)?.status.clone()
    }

    /// The status of a peer that is up.
    pub fn status(&self, node: NodeId) -> Option<Arc<Status>> {
        self.0.lock().get(&node).filter(|peer| peer.down_since.is_none())?.status.clone()
    }

    /// For how long a peer has been down. One that has not been heard yet is neither up nor down.
    pub fn down_for(&self, node: NodeId) -> Option<Duration> {
        self.0.lock().get(&node)?.down_since.map(|since| since.elapsed())
    }

    pub fn clock_offset_micros(&self, node: NodeId) -> Option<i64> {
        self.0.lock().get(&node)?.clock_offset_micros
    }

    pub fn is_down(&self, node: NodeId) -> bool {
        self.down_for(node).is_some()
    }

    /// Whether waiting for a peer to apply more of a group is in vain.
    pub fn is_out(&self, node: NodeId, group: GroupId) -> bool {
        let is_stuck = |status: Arc<Status>| status.groups.get(&group).is_some_and(|group| group.is_stuck);
        self.is_down(node) || self.status(node).is_some_and(is_stuck)
    }

    /// Notes a status, or that the peer is down, and says whether anything but its progress changed.
    fn note(&self, node: NodeId, status: Option<Status>, now_micros: i64) -> bool {
        let mut peers = self.0.lock();
        let peer = peers.entry(node).or_default();
        let outline = |peer: &Peer| {
            let status = peer
                .status
                .as_ref()
                .map(|status| (status.leads, status.sees_leader, status.suspects.clone()));
            (peer.down_since.is_some(), status)
        };
        let before = outline(peer);
        match status {
            Some(status) => {
                let clock_offset_micros = Some(status.clock_micros.saturating_sub(now_micros));
                *peer = Peer { status: Some(Arc::new(status)), down_since: None, clock_offset_micros }
            }
            None => peer.down_since = peer.down_since.or(Some(Instant::now())),
        }
        outline(peer) != before
    }
}

/// Keeps asking one peer, for as long as it is a member.
pub async fn watch(node: Arc<Node>, peer: NodeId) {
    let mut channel = node.dialer.channel(peer);
    let (mut misses, mut patient_until) = (0, Instant::now() + STARTING_GRACE);
    while node.roster().members.contains_key(&peer) {
        let was_down = node.detector.is_down(peer);
        let answer = channel.call::<Status>(&Request::Status, ANSWER_LIMIT).await;
        let now_micros = node.store.env().clock.now_micros();
        let changed = match answer {
            Ok(status) => {
                (misses, patient_until) = (0, Instant::now() + SILENCE_LIMIT);
                node.detector.note(peer, Some(status), now_micros)
            }
            Err(removal) if removal == Node::removal() => return node.stop(removal),
            Err(why) => {
                misses += 1;
                let is_down = why == farewell() || (misses >= 2 && Instant::now() >= patient_until);
                if is_down && !was_down {
                    tracing::warn!("{} is down: {why}", node.roster().name(peer));
                }
                is_down && node.detector.note(peer, None, now_micros)
            }
        };
        if was_down && !node.detector.is_down(peer) {
            tracing::info!("{} is up", node.roster().name(peer));
        }
        if changed {
            node.changed().raise();
        }
        sleep(HEARTBEAT).await;
    }
}
