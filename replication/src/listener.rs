//! The answering side of connections between nodes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use quire_storage::{Error, GroupId, NodeId, Positions, Result};
use tokio::time::{sleep, timeout};

use crate::coordinator::master_changed;
use crate::detector::HEARTBEAT;
use crate::gossip;
use crate::master::{hand_over, serve_link};
use crate::message::{Handover, Request};
use crate::node::Node;
use crate::roster::{Command, Member};
use crate::seat::{Need, PATIENCE, Role};
use crate::steward::REPORT_LIMIT;
use crate::transport::{GREETING_LIMIT, Hello, Listener, Versions, Wire};
use crate::{comparison, departure, history, quorum};

/// A caller that has gone without closing would otherwise keep its connection for ever.
const IDLE_LIMIT: Duration = Duration::from_secs(30);
pub const APPLIED_LIMIT: Duration = Duration::from_millis(500);

pub async fn run(node: Arc<Node>, mut listener: Box<dyn Listener>) {
    loop {
        match listener.accept().await {
            Ok(socket) => {
                let node = node.clone();
                tokio::spawn(async move {
                    if let Err(why) = serve(&node, Wire::new(socket)).await {
                        tracing::debug!("a peer's connection ended: {why}");
                    }
                });
            }
            Err(why) => {
                tracing::warn!("could not accept a peer's connection: {why}");
                sleep(HEARTBEAT).await;
            }
        }
    }
}

/// The caller, if it is a member; or the reason to turn it away.
fn admit(node: &Node, hello: Hello) -> Result<Option<NodeId>> {
    let refuse = |why: String| Err(Error::Refused(format!("{} {why}", node.config.address)));
    match hello.parties {
        None => Ok(None),
        Some((cluster, ..)) if cluster != node.identity.cluster => {
            refuse("belongs to another cluster".into())
        }
        Some((_, caller, _)) if node.roster().was_removed(caller) => Err(Node::removal()),
        Some((.., meant)) if ![node.id(), NodeId::default()].contains(&meant) => {
            refuse("is now another member of the cluster".into())
        }
        Some((_, caller, _)) => {
            node.dialer.learn(caller, hello.address);
            Ok(Some(caller))
        }
    }
}

async fn serve(node: &Node, mut wire: Wire) -> Result<()> {
    let hello: Hello = wire.reader.receive(GREETING_LIMIT).await?;
    let version = Versions::OWN.agree(hello.versions);
    let version = version.map_err(|why| Error::Refused(format!("{} {why}", node.config.address)));
    let admission = version.and_then(|version| Ok((version, admit(node, hello)?)));
    wire.writer.send(&admission.as_ref().map(|(version, _)| version)).await?;
    let (_, Some(caller)) = admission? else {
        let Request::Join(member) = wire.reader.receive(GREETING_LIMIT).await? else { return Ok(()) };
        return wire.writer.send(&join(node, member).await).await;
    };
    wire.reader.trust();
    loop {
        let request = wire.reader.receive(IDLE_LIMIT).await?;
        let (writer, raft) = (&mut wire.writer, node.consensus.raft());
        if let Err(refusal) = admit(node, hello) {
            return writer.send(&Err::<(), _>(refusal)).await;
        }
        match request {
            Request::Join(member) => writer.send(&join(node, member).await).await?,
            Request::Propose(command) => writer.send(&node.consensus.write(command).await).await?,
            Request::AppendEntries(request) => {
                writer.send(&Ok::<_, Error>(raft.append_entries(request).await)).await?
            }
            Request::Vote(request) => writer.send(&Ok::<_, Error>(raft.vote(request).await)).await?,
            Request::InstallSnapshot(request) => {
                writer.send(&Ok::<_, Error>(raft.install_snapshot(request).await)).await?
            }
            Request::Status if node.departure.is_done() => {
                writer.send(&Err::<(), _>(departure::farewell())).await?
            }
            Request::Status => writer.send(&Ok::<_, Error>(node.status())).await?,
            Request::Report { group, epoch } => {
                let report = timeout(REPORT_LIMIT, node.seat(group).report(epoch)).await;
                writer.send(&report.unwrap_or_else(|_| Err(master_changed()))).await?;
            }
            Request::HandOver(group, handover) => {
                writer.send(&hand_over_here(node, group, handover).await).await?
            }
            Request::Applied { roster, positions } => {
                writer.send(&Ok::<_, Error>(has_applied(node, roster, positions).await)).await?
            }
            Request::Compare(groups) => return comparison::take_part(node, &groups, wire).await,
            Request::History(wanted) => history::serve(node, caller, wanted, writer).await?,
            Request::Run(run, offset) => history::serve_run(node, run, offset, writer).await?,
            Request::Link { group, epoch } => return quorum::accept(node, caller, group, epoch, wire).await,
            Request::Gossip { group, epoch, errand } => {
                return gossip::answer(node, caller, (group, epoch), errand, wire).await;
            }
            Request::Follow(follow) => return serve_link(node, caller, follow, wire).await,
        }
    }
}

async fn join(node: &Node, member: Member) -> Result<(u64, NodeId)> {
    // Only one process can listen at an address, so a member by this name there has been wiped.
    let is_wiped = |known: &Member| {
        (&known.name, known.address) == (&member.name, member.address) && known.token != member.token
    };
    let replaces = node.roster().members.iter().find(|(_, known)| is_wiped(known)).map(|(id, _)| *id);
    node.consensus.propose(Command::Join { member: member.clone(), replaces }, PATIENCE).await?;
    let id = node.roster().members.iter().find(|(_, known)| known.token == member.token).map(|(id, _)| *id);
    Ok((node.identity.cluster, id.ok_or_else(Node::removal)?))
}

pub async fn hand_over_here(node: &Node, group: GroupId, handover: Handover) -> Result<u64> {
    match node.seat(group).role(Need::Read).await? {
        Role::Master(master) => hand_over(&master, handover).await,
        _ => Err(master_changed()),
    }
}

/// Waits until a peer has this node's roster, and these positions as far as they stand. Returns false if that is
/// in vain.
pub async fn await_applied(node: &Node, peer: NodeId, positions: BTreeMap<GroupId, Positions>) -> bool {
    let (mut channel, groups) = (node.dialer.channel(peer), Vec::from_iter(positions.keys().copied()));
    let request = Request::Applied { roster: node.roster().index, positions };
    loop {
        match channel.call(&request, APPLIED_LIMIT * 2).await {
            Ok(true) => return true,
            Ok(false) if groups.iter().any(|group| node.detector.is_out(peer, *group)) => return false,
            Ok(false) => {}
            Err(_) if node.detector.is_down(peer) || node.roster().was_removed(peer) => return false,
            Err(_) => sleep(HEARTBEAT).await,
        }
    }
}

async fn has_applied(node: &Node, roster: u64, positions: BTreeMap<GroupId, Positions>) -> bool {
    let waits = positions.into_iter().map(async |(id, wanted)| {
        let group = node.store.group(id);
        let standing = || node.view(id).map_or_else(|| wanted.clone(), |view| view.clamp(&wanted));
        group
            .progress()
            .until(|| (group.is_dropped() || group.published().covers(&standing())).then_some(()))
            .await;
    });
    let has_roster = node.changed().until(|| (node.roster().index >= roster).then_some(()));
    timeout(APPLIED_LIMIT, futures::future::join(has_roster, join_all(waits))).await.is_ok()
}
