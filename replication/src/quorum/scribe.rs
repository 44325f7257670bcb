//! The two tasks that write a book to the log: one flushes its journal, the other shows its commits.
//!
//! Every node puts an epoch's commits in its log in order of timestamp, and numbers them as it goes. So all logs
//! come out the same, as one stream, though nobody has led. What is ready to show but cannot be logged yet, because
//! an earlier commit is in doubt or the disk is full, is shown in a preview meanwhile.

use std::collections::BTreeMap;
use std::time::Duration;

use quire_storage::{
    ChangeSet, Holdings, LockOwner, LogEntry, Positions, Preview, Result, SpaceId, Timestamp, Writes,
};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use super::Peer;
use super::docket::Plan;
use super::message::TransactionId;

const RETRY_AFTER: Duration = Duration::from_millis(100);
const BATCH_BYTES: usize = 1 << 20;
/// A preview with more layers than this is made anew.
const DEEPEST_PREVIEW: usize = 12;

/// Logs each page of the journal, and acts on it once it is durable. Returns only if the log has failed.
pub async fn flush_journal(peer: &Peer) -> Result<()> {
    let (group, (logged, mut unflushed)) = (peer.group(), mpsc::unbounded_channel());
    let log = async {
        loop {
            let mut page = peer.journal_due.until(|| peer.take_page()).await;
            let memos = std::mem::take(&mut page.memos);
            let entries =
                || memos.iter().map(|(key, memo)| LogEntry::Memo(key.clone(), memo.clone())).collect();
            let frame = loop {
                match group.record(entries()).await {
                    Ok(frame) => break frame,
                    Err(why) => peer.note_log_failure(Some(why))?,
                }
                sleep(RETRY_AFTER).await;
            };
            let _ = logged.send((frame, page));
        }
    };
    let flush = async {
        while let Some((frame, page)) = unflushed.recv().await {
            group.flush_through(frame).await?;
            peer.edit(|book| book.note_flushed(page));
        }
        Ok(())
    };
    tokio::select! {
        biased;
        outcome = flush => outcome,
        outcome = log => outcome,
    }
}

/// The commits that are shown, or about to be, and are not in the log yet.
#[derive(Default)]
pub struct Scribe {
    backlog: BTreeMap<Timestamp, (TransactionId, Writes)>,
    preview: Option<Preview>,
    /// How many of the preview's commits the log has taken since it began.
    overlap: usize,
    /// How far the log had got then.
    base: Timestamp,
}

/// Shows commits as they become ready. Returns only if the log has failed.
pub async fn show_commits(peer: &Peer) -> Result<()> {
    loop {
        let news = peer.news.until(|| std::mem::take(&mut peer.book.lock().has_news).then_some(()));
        let is_failing = peer.book.lock().failure.is_some();
        if is_failing {
            drop(timeout(RETRY_AFTER, news).await)
        } else {
            news.await
        }
        peer.scribe.lock().await.show(peer).await?;
    }
}

impl Scribe {
    /// The log has been filled from a peer's, with commits that the preview may lack. So that is made anew.
    pub async fn note_copy(&mut self, peer: &Peer) -> Result<()> {
        self.preview = None;
        if peer.catch_up.is_sound(peer) { self.show(peer).await } else { Ok(()) }
    }

    async fn show(&mut self, peer: &Peer) -> Result<()> {
        let (group, logged) = (peer.group(), peer.logged_through());
        let plan = {
            let book = &mut *peer.book.lock();
            let times = [logged, book.promises.stable(&book.removed), book.promises.witnessed(&book.removed)];
            book.docket.plan(times, &book.certifier, Instant::now())
        };
        self.backlog
            .extend(plan.commits.iter().map(|(timestamp, id, writes)| (*timestamp, (*id, writes.clone()))));
        let mut finished = Vec::new();
        let outcome = self.log(peer, plan.certain, &mut finished).await;
        peer.note_log_failure(outcome.err())?;
        self.update_preview(peer, &plan)?;

        let mut book = peer.book.lock();
        let mut touches_prepared = false;
        for (timestamp, id, _) in &plan.commits {
            let entry = book.docket.entries.get_mut(id).expect("a commit stays until it is in the log");
            touches_prepared |= entry.touches(SpaceId::PREPARED);
            entry.doubt.take().into_iter().for_each(|doubt| doubt.commit(group, *timestamp));
            entry.client.take().into_iter().for_each(|client| _ = client.outcome.send(Ok(())));
            let handle = std::mem::replace(&mut entry.handle, LockOwner(0));
            book.certifier.leave(handle);
            book.has_cleared = true;
        }
        if touches_prepared {
            book.certifier.set_prepared(prepared(peer)?);
        }
        finished.into_iter().for_each(|id| drop(book.finish(id)));
        let is_whole = plan.doubts.is_empty() && self.backlog.is_empty();
        peer.readers.lock().note_shown(plan.horizon, is_whole);
        peer.conclude(book);
        Ok(())
    }

    /// Logs the backlog up to `certain`, and adds to `finished` all of it that the log then has.
    async fn log(
        &mut self,
        peer: &Peer,
        certain: Timestamp,
        finished: &mut Vec<TransactionId>,
    ) -> Result<()> {
        let (group, stream) = (peer.group(), peer.stream());
        let mut outcome = Ok(());
        loop {
            let logged = peer.logged_through();
            while let Some(first) = self.backlog.first_entry().filter(|first| *first.key() <= logged) {
                finished.push(first.remove().0);
                self.overlap += 1;
            }
            outcome?;
            let (mut entries, mut bytes) = (Vec::new(), 0);
            let positions = (group.applied().max(stream.at(0)).position + 1)..;
            for (position, (&timestamp, (_, writes))) in positions.zip(self.backlog.range(..=certain)) {
                let dependencies = if position == 1 { peer.view.base.clone() } else { Positions::default() };
                entries.push(LogEntry::Safe(ChangeSet {
                    stream,
                    position,
                    timestamp,
                    dependencies,
                    writes: writes.clone(),
                }));
                bytes += writes.encoded().len();
                if bytes >= BATCH_BYTES {
                    break;
                }
            }
            // With nothing to log, this still finds out whether a full disk has room again.
            if entries.is_empty() && peer.book.lock().failure.is_none() {
                return Ok(());
            }
            let is_last = entries.is_empty();
            outcome = group.record(entries).await.map(drop);
            if is_last {
                return outcome;
            }
        }
    }

    fn update_preview(&mut self, peer: &Peer, plan: &Plan) -> Result<()> {
        let group = peer.group();
        if plan.doubts.is_empty() && self.backlog.is_empty() {
            self.preview = None;
            group.show(None);
            return Ok(());
        }
        let is_fit =
            |preview: &Preview| preview.depth() <= DEEPEST_PREVIEW && self.overlap <= self.backlog.len();
        let mut preview = match self.preview.take().filter(is_fit) {
            Some(mut preview) => {
                // A commit that is decided again, as after a restart, may lie under later ones already.
                let mut news = plan.commits.iter().filter(|(timestamp, ..)| *timestamp > self.base);
                news.try_for_each(|(timestamp, _, writes)| preview.add(group, *timestamp, writes))?;
                preview
            }
            None => {
                let mut preview = Preview::start(group);
                (self.overlap, self.base) = (0, peer.logged_through());
                self.backlog
                    .iter()
                    .try_for_each(|(timestamp, (_, writes))| preview.add(group, *timestamp, writes))?;
                preview
            }
        };
        preview.reach(plan.horizon, plan.doubts.clone());
        group.show(Some(self.preview.insert(preview).clone()));
        Ok(())
    }
}

/// The locks of the transactions that PREPARE TRANSACTION has left, by name.
pub fn prepared(peer: &Peer) -> Result<Vec<(String, Vec<quire_storage::Lock>)>> {
    let holdings = Holdings::all(&peer.group().snapshot())?;
    Ok(holdings.into_iter().map(|(name, holdings)| (name, holdings.locks)).collect())
}
