//! What a node flushes about commits that are under way, as memos in its log.
//!
//! ```text
//! key = epoch: u64, big-endian | kind: u8 | for kinds 1 to 3, the transaction's id (postcard)
//! kind 0  the ceiling of its promises       kind 2  its state in the commit protocol
//! kind 1  a transaction's ballot            kind 3  nothing: the transaction has aborted
//! ```
//!
//! A commit's memos go once its change set is in the log, which peers read before they believe anything else.
//! An abort's go at once, since no record means an abort. Only a node that has taken part in a recovery keeps
//! kind 3, until all have acknowledged it: otherwise an old pre-commit could yet win.

use std::collections::BTreeMap;

use bytes::Bytes;
use quire_storage::{Group, Key, LogEntry, Memo, NodeId, Result, RunId, Timestamp};

use super::message::{Message, TransactionId, decode, encode};
use super::protocol::Stable;

const CEILING: u8 = 0;
const BALLOT: u8 = 1;
const STATE: u8 = 2;
const ABORTED: u8 = 3;

/// Memos that are yet to be logged, and what waits for their flush.
#[derive(Default)]
pub struct Page {
    pub memos: Vec<(Key, Option<Memo>)>,
    pub messages: Vec<(NodeId, Message)>,
    pub ceiling: Option<Timestamp>,
}

pub struct Journal {
    epoch: u64,
    page: Page,
}

/// What an earlier run of this epoch left.
#[derive(Default)]
pub struct Recovered {
    pub ceiling: Timestamp,
    pub ballots: BTreeMap<TransactionId, (Bytes, Stable)>,
    pub aborted: Vec<TransactionId>,
}

impl Journal {
    pub fn recover(group: &Group, epoch: u64) -> Result<(Self, Recovered)> {
        let (mut journal, mut found) = (Self { epoch, page: Page::default() }, Recovered::default());
        for (key, Memo { body, .. }) in group.memos() {
            match key.strip_prefix(&epoch.to_be_bytes()) {
                Some([CEILING]) => found.ceiling = decode(&body)?,
                Some([BALLOT, id @ ..]) => drop(found.ballots.insert(decode(id)?, (body, Stable::default()))),
                Some([STATE, id @ ..]) => match found.ballots.get_mut(&decode(id)?) {
                    Some((_, stable)) => *stable = decode(&body)?,
                    None => journal.page.memos.push((key, None)),
                },
                Some([ABORTED, id @ ..]) => found.aborted.push(decode(id)?),
                _ => {}
            }
        }
        for id in found.aborted.iter().filter(|id| found.ballots.remove(id).is_some()) {
            journal.forget(*id);
        }
        Ok((journal, found))
    }

    /// Removes the memos of the epochs before `epoch`, whose commits have all been settled.
    pub async fn discard_before(group: &Group, epoch: u64) -> Result<()> {
        let old = group.memos().into_keys().filter(|key| key[..] < epoch.to_be_bytes()[..]);
        let removals: Vec<_> = old.map(|key| LogEntry::Memo(key, None)).collect();
        if removals.is_empty() { Ok(()) } else { group.record(removals).await.map(drop) }
    }

    fn put(&mut self, kind: u8, id: Option<TransactionId>, memo: Option<Memo>) {
        let mut key = Key::from_slice(&self.epoch.to_be_bytes());
        key.push(kind);
        if let Some(id) = id {
            key = postcard::to_extend(&id, key).expect("plain data serializes");
        }
        self.page.memos.push((key, memo));
    }

    pub fn save_ballot(&mut self, id: TransactionId, body: Bytes, run: Option<RunId>) {
        self.put(BALLOT, Some(id), Some(Memo { body, run }));
    }

    pub fn save_state(&mut self, id: TransactionId, stable: Stable) {
        self.put(STATE, Some(id), Some(Memo { body: encode(&stable), run: None }));
    }

    pub fn forget(&mut self, id: TransactionId) {
        [BALLOT, STATE].into_iter().for_each(|kind| self.put(kind, Some(id), None));
    }

    pub fn set_aborted(&mut self, id: TransactionId, is_kept: bool) {
        self.put(ABORTED, Some(id), is_kept.then(|| Memo { body: Bytes::new(), run: None }));
    }

    /// Sends `message`, which may be to this node, once all that has been saved is durable.
    pub fn after_flush(&mut self, to: NodeId, message: Message) {
        self.page.messages.push((to, message));
    }

    pub fn is_empty(&self) -> bool {
        self.page.memos.is_empty() && self.page.messages.is_empty()
    }

    pub fn take(&mut self, ceiling: Option<Timestamp>) -> Page {
        if let Some(ceiling) = ceiling {
            self.put(CEILING, None, Some(Memo { body: encode(&ceiling), run: None }));
            // Ahead of the votes that it covers, since a crash may keep only the first of these.
            self.page.memos.rotate_right(1);
        }
        Page { ceiling, ..std::mem::take(&mut self.page) }
    }
}
