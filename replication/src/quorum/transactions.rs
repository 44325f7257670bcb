//! What a peer does for the transactions that run on its node.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use quire_storage::{
    Asker, Error, Holdings, Lock, LockMode, LockOwner, LockStep, LockWait, NodeId, Point, Reply, Request,
    Resource, Result, RunId, Timestamp, Writes,
};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::docket::Client;
use super::locker::Locker;
use super::message::{Answer, Ballot, Call, Message, global_owner};
use super::protocol::Phase;
use super::{Peer, overtaken, view_changed};
use crate::seat::Need;
use crate::settings::CommitProtocol;

/// How long a client waits for its commit to be decided and shown, and how long a list of waits for a peer's.
const COMMIT_LIMIT: Duration = Duration::from_millis(4_500);
const LISTING_LIMIT: Duration = Duration::from_secs(1);
/// A commit that is younger than this is just under way.
const IN_DOUBT_AFTER: Duration = Duration::from_millis(100);

pub async fn ask(peer: &Peer, asker: Asker, request: Request<'_>) -> Result<Reply> {
    let asker = Asker { owner: global_owner(peer.node.id(), asker.owner), ..asker };
    let reply = |is_granted| if is_granted { Reply::Done } else { Reply::Busy };
    peer.check_open()?;
    match request {
        Request::Lock { locks, patient } => {
            return Locker { peer, asker, locks: &locks, patient }.take().await.map(reply);
        }
        Request::Validate(claims) => {
            return Locker { peer, asker, locks: &claims, patient: true }.take().await.map(reply);
        }
        Request::Confirm => {
            peer.barrier().await?;
            if peer.book.lock().certifier.is_doomed(asker.owner) {
                return Err(overtaken());
            }
        }
        Request::Fence(lock) => fence(peer, asker, lock).await?,
        Request::Release => peer.edit(|book| book.release(asker.owner, LockStep::FIRST)),
        Request::Stamp | Request::Access { .. } => return Err(view_changed()),
        Request::Join(scheduler) => {
            let locks = [Lock { resource: Resource::Scheduler(scheduler), mode: LockMode::AccessExclusive }];
            Locker { peer, asker, locks: &locks, patient: true }.take().await?;
        }
        Request::Finish(_) => {}
        Request::Prepare(_) => {
            let locks = peer.book.lock().certifier.locks_of(asker.owner);
            return Ok(Reply::Holdings(Box::new(Holdings::of_locks(locks))));
        }
        Request::Waits => return Ok(Reply::Waits(waits(peer).await)),
    }
    Ok(Reply::Done)
}

pub fn unlock(peer: &Peer, owner: LockOwner, from: LockStep) {
    peer.edit(|book| book.release(global_owner(peer.node.id(), owner), from));
}

/// An owner whose locks go when this does.
struct Errand<'a>(&'a Peer, LockOwner);

impl Drop for Errand<'_> {
    fn drop(&mut self) {
        unlock(self.0, self.1, LockStep::FIRST);
    }
}

/// Commits nothing under `lock`, which dooms whoever still believes that it holds one that conflicts.
async fn fence(peer: &Peer, asker: Asker, lock: Lock) -> Result<()> {
    if peer.book.lock().certifier.holds(asker, std::slice::from_ref(&lock)) {
        return Ok(());
    }
    loop {
        let errand = Errand(peer, peer.group().grantor().locks().new_owner());
        let asker = Asker { owner: global_owner(peer.node.id(), errand.1), ..asker };
        let attempt = async {
            Locker { peer, asker, locks: std::slice::from_ref(&lock), patient: true }.take().await?;
            commit(peer, errand.1, Writes::default()).await
        };
        match attempt.await {
            Err(Error::Conflict(_)) if peer.seat.is_untroubled() && !peer.has_ended() => {}
            Err(Error::OutcomeUnknown(why)) => return Err(Error::Unavailable(why)),
            outcome => return outcome.map(drop),
        }
    }
}

/// Puts the same question to every linked peer.
fn call_all(
    peer: &Peer,
    question: impl Fn(Call) -> Message,
) -> Vec<(NodeId, oneshot::Receiver<Result<Answer>>)> {
    peer.edit(|book| {
        let others: Vec<_> = book.post.lines.keys().copied().collect();
        let call = |other| {
            let (call, answer) = book.post.call(other);
            book.post.send(other, question(call));
            (other, answer)
        };
        others.into_iter().map(call).collect()
    })
}

async fn waits(peer: &Peer) -> Vec<LockWait> {
    let answers =
        call_all(peer, Message::ListWaits).into_iter().map(|(_, answer)| timeout(LISTING_LIMIT, answer));
    let lists = join_all(answers).await.into_iter().filter_map(|answer| match answer {
        Ok(Ok(Ok(Answer::Waits(waits)))) => Some(waits),
        _ => None,
    });
    lists.flatten().chain(peer.site.waits()).collect()
}

/// Has a write quorum fetch a large transaction's run, so that the vote itself is as quick as any.
async fn spread(peer: &Peer, run: RunId) -> Result<()> {
    let calls = call_all(peer, |call| Message::Fetch(call, run)).into_iter();
    let mut answers: FuturesUnordered<_> = calls.map(async |(other, answer)| (other, answer.await)).collect();
    let (mut holders, mut failure) = (vec![peer.node.id()], None);
    while !peer.view.quorums.is_write(|node| holders.contains(&node)) {
        match answers.next().await {
            Some((other, Ok(Ok(_)))) => holders.push(other),
            Some((_, answer)) => failure = failure.or(answer.ok().and_then(Result::err)),
            None => {
                let why = failure.map_or("a link broke".to_owned(), |why| why.to_string());
                return Err(Error::Unavailable(format!(
                    "no write quorum could take in the transaction: {why}"
                )));
            }
        }
    }
    Ok(())
}

/// Returns once a write quorum has flushed the commit, and it is shown here.
pub async fn commit(peer: &Peer, owner: LockOwner, writes: Writes) -> Result<Point> {
    let is_usable = || peer.seat.is_untroubled() || peer.has_ended() || peer.book.lock().promises.is_closed;
    peer.seat.unless_stuck(Need::Write, peer.seat.until(|| is_usable().then_some(()))).await?;
    let mut run_spaces = Vec::new();
    if let Some(run) = writes.run() {
        run_spaces = peer.node.store.spaces_of_run(run)?;
        spread(peer, run).await?;
    }
    let protocol =
        peer.node.view(peer.group().id()).map(|view| view.settings.commit_protocol).unwrap_or_default();
    let ballot = Ballot {
        protocol,
        floor: Timestamp::default(),
        locks: Vec::new(),
        writes: writes.encoded().clone(),
        run_spaces,
    };
    let (outcome, shown) = oneshot::channel();
    peer.edit(|book| book.submit(ballot, Client { owner: global_owner(peer.node.id(), owner), outcome }))?;
    match timeout(COMMIT_LIMIT, shown).await {
        Ok(Ok(outcome)) => outcome.map(|()| peer.group().applied()),
        Ok(Err(_)) => Err(Error::unknown_outcome(&"this node has left the database's epoch")),
        Err(_) => Err(Error::unknown_outcome(&"too few nodes have answered")),
    }
}

/// A commit that cannot be decided or shown yet, as this node sees it.
pub struct InDoubt {
    pub id: String,
    pub coordinator: String,
    pub protocol: CommitProtocol,
    pub state: &'static str,
    pub waited: Duration,
    pub waiting_for: Vec<String>,
}

pub fn in_doubt(peer: &Arc<Peer>) -> Vec<InDoubt> {
    let (roster, book) = (peer.node.roster(), peer.book.lock());
    let late = book.docket.unshown().filter(|(_, entry)| entry.since.elapsed() >= IN_DOUBT_AFTER);
    late.map(|(id, entry)| InDoubt {
        id: format!("{}/{:x}/{}", id.coordinator.node, id.coordinator.boot, id.number),
        coordinator: roster.name(id.coordinator.node),
        protocol: entry.ballot.protocol,
        state: match (entry.participant.outcome, entry.participant.stable.phase) {
            (Some(_), _) | (_, Phase::Committing(_)) => "committed",
            (_, Phase::Unasked | Phase::Refused) => "not-prepared",
            (_, Phase::Prepared) => "prepared",
            (_, Phase::PreCommitted(_)) => "pre-committed",
            (_, Phase::PreAborted) => "pre-aborted",
        },
        waited: entry.since.elapsed(),
        waiting_for: book.awaited_by(id, entry).into_iter().map(|node| roster.name(node)).collect(),
    })
    .collect()
}
