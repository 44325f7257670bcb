//! Has every member take digests of each group at one point of its history, while commits go on.
//!
//! Each first starts a trail of snapshots and says where that begins. The furthest of those points
//! lies on every trail, or soon will, so each then digests its snapshot there. Where nodes commit on
//! their own they pass no common point, so their commits are held until each has what all had.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use quire_storage::backup::{Digests, Trail, digests};
use quire_storage::{Error, GroupId, NodeId, Positions, Result};
use tokio::sync::OwnedRwLockWriteGuard;
use tokio::time::timeout;

use crate::message::Request;
use crate::node::Node;
use crate::seat::PATIENCE;
use crate::transport::Wire;

/// A member that is up may take this long to read all that it has.
const DIGEST_LIMIT: Duration = Duration::from_secs(24 * 3600);

type Points = BTreeMap<GroupId, Positions>;

/// What one member holds, by group. One that has been dropped meanwhile is left out.
pub type Holdings = BTreeMap<GroupId, Digests>;

/// The members that store tables, by name.
pub struct Comparison {
    pub answers: Vec<(String, Result<Holdings>)>,
    pub down: Vec<String>,
}

struct Trails {
    trails: BTreeMap<GroupId, Trail>,
    firsts: Points,
    holds: BTreeMap<GroupId, OwnedRwLockWriteGuard<()>>,
}

impl Trails {
    async fn start(node: &Node, groups: &[GroupId]) -> Result<Self> {
        let (mut trails, mut firsts, mut holds) = (BTreeMap::new(), Points::new(), BTreeMap::new());
        for id in groups.iter().copied() {
            if let Some(gossip) = node.seat(id).gossip() {
                holds.insert(id, gossip.hold_commits().await?);
            }
            let group = node.store.group(id);
            trails.insert(id, Trail::start(group.clone()));
            firsts.insert(id, group.applied_positions());
        }
        Ok(Self { trails, firsts, holds })
    }

    async fn digest_at(self, node: &Node, points: &Points) -> Result<Holdings> {
        let point = |group| points.get(&group).map(Positions::latest).unwrap_or_default();
        let arrivals = self.trails.into_iter().map(|(group, trail)| trail.until(point(group)));
        let behind = |_| Error::Unavailable("it is too far behind the others".into());
        let snapshots = timeout(PATIENCE, join_all(arrivals)).await.map_err(behind)?;
        if self
            .holds
            .into_keys()
            .any(|group| points.get(&group) != Some(&node.store.group(group).applied_positions()))
        {
            return Err(Error::Conflict("it has merged commits of a node that takes no part".into()));
        }
        let snapshots: Vec<_> = snapshots.into_iter().collect::<Result<_>>()?;
        let work = move || {
            snapshots.iter().flatten().map(|snapshot| Ok((snapshot.group(), digests(snapshot)?))).collect()
        };
        node.store.env().in_background("digest", work).await
    }
}

/// One member's part, between the two steps.
enum Party {
    Here(Trails),
    Peer(NodeId, Wire),
}

impl Party {
    async fn start(node: &Node, member: NodeId, groups: &[GroupId]) -> Result<(Self, Points)> {
        if member == node.id() {
            let trails = Trails::start(node, groups).await?;
            let firsts = trails.firsts.clone();
            return Ok((Self::Here(trails), firsts));
        }
        let mut wire = node.dialer.connect(member).await?;
        let firsts = wire.ask(&Request::Compare(groups.to_vec()), PATIENCE).await??;
        Ok((Self::Peer(member, wire), firsts))
    }

    async fn digest_at(self, node: &Node, points: &Points) -> Result<Holdings> {
        match self {
            Self::Here(trails) => trails.digest_at(node, points).await,
            Self::Peer(peer, mut wire) => tokio::select! {
                biased;
                answer = wire.ask(points, DIGEST_LIMIT) => answer?,
                () = node.changed().until(|| node.detector.is_down(peer).then_some(())) => {
                    Err(Error::Unavailable("it went down".into()))
                }
            },
        }
    }
}

pub async fn compare(node: &Node) -> Comparison {
    let roster = node.roster();
    let groups: Vec<_> = roster.views.keys().copied().collect();
    let mut members: Vec<_> =
        roster.members.keys().copied().filter(|member| roster.stores_tables(*member)).collect();
    members.sort_by_key(|member| roster.name(*member));
    let (down, up): (Vec<_>, Vec<_>) =
        members.into_iter().partition(|member| *member != node.id() && node.detector.is_down(*member));

    let parties = join_all(up.iter().map(|member| Party::start(node, *member, &groups))).await;
    let mut points = Points::new();
    for (group, first) in parties.iter().flatten().flat_map(|(_, firsts)| firsts) {
        points.entry(*group).or_default().advance_all(first);
    }
    let points = &points;
    let answers =
        join_all(parties.into_iter().map(|party| async move { party?.0.digest_at(node, points).await }))
            .await;
    let names = |members: Vec<NodeId>| members.into_iter().map(|member| roster.name(member));
    Comparison { answers: names(up).zip(answers).collect(), down: names(down).collect() }
}

/// A peer's side of [`Request::Compare`].
pub async fn take_part(node: &Node, groups: &[GroupId], mut wire: Wire) -> Result<()> {
    let trails = Trails::start(node, groups).await;
    wire.writer.send(&trails.as_ref().map(|trails| &trails.firsts)).await?;
    let trails = trails?;
    let points = wire.reader.receive(PATIENCE * 2).await?;
    let holdings = trails.digest_at(node, &points).await;
    wire.writer.send(&holdings).await
}
