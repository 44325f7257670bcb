//! Prepared transactions: the participant's half of a two-phase commit that someone else coordinates.
//!
//! To prepare is to commit, in place of the transaction's writes, rows that describe them. To finish is
//! to commit those rows' deletion, with or without the writes. So checkpoints, recovery and replication
//! need know nothing of it, and a lock on the name makes sure that it is finished only once.
//!
//! ```text
//! key      = part: u8 | name | 0 | number: u64, big-endian
//! part 0   = format: u8 | id, time of preparing, owner (postcard)
//! part 1   = the locks and the scheduler's booking (postcard)
//! part 2   = some of the writes, encoded as in a change set
//! ```

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::encoding::malformed;
use crate::scheduler::Booking;
use crate::{
    Direction, Error, Key, KeyRange, Lock, LockMode, Operation, Reply, Request, Resource, Result, Snapshot,
    SpaceId, Transaction, Write, WriteKind, Writes, WritesBuilder,
};

const FORMAT: u8 = 1;
const HEADER: u8 = 0;
const HOLDINGS: u8 = 1;
const WRITES: u8 = 2;
const CHUNK_BYTES: usize = 1 << 18;

/// What a prepared transaction has from its grantor.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Holdings {
    pub locks: Vec<Lock>,
    pub(crate) booking: Option<Booking>,
}

impl Holdings {
    pub fn of_locks(locks: Vec<Lock>) -> Self {
        Self { locks, booking: None }
    }

    /// Those of every prepared transaction, by name.
    pub fn all(snapshot: &Snapshot) -> Result<Vec<(String, Self)>> {
        let with_holdings = |PreparedTransaction { name, .. }| {
            let row = snapshot.get(SpaceId::PREPARED, &key(HOLDINGS, &name, 0))?;
            Ok((name, decode(&row.map(|row| row.value).unwrap_or_default())?))
        };
        PreparedTransaction::list(snapshot)?.into_iter().map(with_holdings).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PreparedTransaction {
    pub name: String,
    /// Unique in its group.
    pub id: u64,
    /// Since 1970.
    pub prepared_micros: i64,
    /// Who prepared it, which means nothing to storage.
    pub owner: u32,
}

fn prefix(part: u8, name: &str) -> Vec<u8> {
    [&[part], name.as_bytes(), &[0]].concat()
}

fn key(part: u8, name: &str, number: u64) -> Key {
    [&prefix(part, name)[..], &number.to_be_bytes()].concat().into()
}

fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_extend(value, vec![FORMAT]).expect("plain data serializes").into()
}

fn decode<T: DeserializeOwned>(row: &[u8]) -> Result<T> {
    let value = row.strip_prefix(&[FORMAT]).and_then(|rest| postcard::from_bytes(rest).ok());
    value.ok_or_else(|| malformed("a prepared transaction cannot be read"))
}

/// Locks a name, and says whether a transaction is prepared under it.
async fn lock_name(transaction: &mut Transaction, name: &str) -> Result<bool> {
    let key = key(HEADER, name, 0);
    let resource = Resource::Key(SpaceId::PREPARED, key.clone());
    transaction.lock(&[Lock { resource, mode: LockMode::UPDATE }]).await?;
    transaction.require_copies();
    Ok(transaction.get_latest(SpaceId::PREPARED, &key)?.is_some())
}

impl PreparedTransaction {
    /// In order of name.
    pub fn list(snapshot: &Snapshot) -> Result<Vec<Self>> {
        let mut scan = snapshot.scan(SpaceId::PREPARED, KeyRange::prefix(&[HEADER]), Direction::Forward);
        std::iter::from_fn(|| scan.advance().transpose().map(|row| decode(row?.value))).collect()
    }

    /// A transaction is prepared under one mode's promises, and must be finished under them.
    pub fn forbid_mode_switch(snapshot: &Snapshot) -> Result<()> {
        Self::list(snapshot)?.first().map_or(Ok(()), |Self { name, .. }| {
            Err(Error::Refused(format!(
                "cannot change quire.mode while the transaction \"{name}\" is prepared"
            )))
        })
    }

    /// Turns a transaction into the one whose commit prepares it, or `None` if the name is in use.
    /// The name has no zero byte.
    pub async fn prepare(
        mut transaction: Transaction,
        name: &str,
        owner: u32,
    ) -> Result<Option<Transaction>> {
        transaction.validate().await?;
        let id = transaction.next_id().await?;
        let Reply::Holdings(holdings) = transaction.ask(Request::Prepare(name.into())).await? else {
            return Err(malformed("a grantor gave the wrong reply"));
        };
        if lock_name(&mut transaction, name).await? {
            return Ok(None);
        }
        let group = transaction.group().clone();
        let (env, runs) = (&group.core().env, &group.core().ledger.runs);
        let writes = transaction.take_writes().await?;
        let mut put = |part, number, row| {
            transaction.write(SpaceId::PREPARED, WriteKind::Row, &key(part, name, number), None, Some(row))
        };
        put(
            HEADER,
            0,
            encode(&Self { name: name.into(), id, prepared_micros: env.clock.now_micros(), owner }),
        )?;
        put(HOLDINGS, 0, encode(&holdings))?;

        let (mut chunk, mut chunk_bytes, mut count) = (WritesBuilder::default(), 0, 0);
        let mut add = |operation: Operation<'_>| {
            chunk.push(operation);
            if let Operation::Write(Write { key, before, after, .. }) = operation {
                chunk_bytes +=
                    key.len() + before.iter().chain(&after).map(|value| value.len()).sum::<usize>();
            }
            if chunk_bytes >= CHUNK_BYTES {
                (chunk_bytes, count) = (0, count + 1);
                put(WRITES, count, std::mem::take(&mut chunk).finish().encoded().clone())?;
            }
            Ok::<_, Error>(())
        };
        let copied = writes.operations().try_for_each(&mut add).and_then(|()| {
            runs.open(writes.run())?.map_or(Ok(()), |run| run.visit(|write| add(Operation::Write(write))))
        });
        runs.discard_quietly(writes.run());
        copied?;
        put(WRITES, count + 1, chunk.finish().encoded().clone())?;
        Ok(Some(transaction))
    }

    /// Locks a name, and reads what is prepared under it.
    pub async fn lock(transaction: &mut Transaction, name: &str) -> Result<Option<Self>> {
        lock_name(transaction, name).await?;
        transaction
            .get_latest(SpaceId::PREPARED, &key(HEADER, name, 0))?
            .map(|row| decode(&row.value))
            .transpose()
    }

    /// Turns a fresh transaction into the one whose commit finishes the one that is prepared under
    /// `name`, or `None` if none is.
    pub async fn finish(
        mut transaction: Transaction,
        name: &str,
        commits: bool,
    ) -> Result<Option<Transaction>> {
        if !lock_name(&mut transaction, name).await? {
            return secure_absence(transaction, name).await.map(|()| None);
        }
        transaction.ask(Request::Finish(name.into())).await?;
        let latest = transaction.latest();
        for part in [HEADER, HOLDINGS, WRITES] {
            let mut rows =
                latest.scan(SpaceId::PREPARED, KeyRange::prefix(&prefix(part, name)), Direction::Forward);
            while let Some(row) = rows.advance()? {
                let value = Bytes::copy_from_slice(row.value);
                if part == WRITES && commits {
                    Writes::decode(value.clone())?
                        .operations()
                        .try_for_each(|step| redo(&mut transaction, step))?;
                }
                transaction.write(SpaceId::PREPARED, WriteKind::Row, row.key, Some(value), None)?;
            }
        }
        Ok(Some(transaction))
    }
}

/// Commits nothing, but as safely as a decision is. A lazy master may have finished `name` without
/// having copied that yet, and a client that hears that it is gone will forget it.
async fn secure_absence(mut transaction: Transaction, name: &str) -> Result<()> {
    transaction.require_copies();
    transaction.write(SpaceId::PREPARED, WriteKind::Row, &key(HEADER, name, 0), None, None)?;
    transaction.commit().await.map_err(|error| match error {
        Error::OutcomeUnknown(why) => Error::Unavailable(why),
        other => other,
    })
}

fn redo(transaction: &mut Transaction, operation: Operation<'_>) -> Result<()> {
    match operation {
        Operation::Write(Write { space, kind, key, before, after }) => {
            let [before, after] = [before, after].map(|value| value.map(Bytes::copy_from_slice));
            return transaction.write(space, kind, key, before, after);
        }
        Operation::DropSpace(space) => transaction.drop_space(space),
        Operation::DropGroup(group) => transaction.drop_group(group),
    }
    Ok(())
}
