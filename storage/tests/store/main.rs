//! The store through its public interface, on a simulated disk unless a test says otherwise.
#![allow(clippy::unwrap_used, reason = "a failed call is a failed test")]

mod archive;
mod crashes;
mod damage;
mod fuzz;
mod lifecycle;
mod model;
mod prepared;
mod serializable;
mod streams;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use quire_storage::env::MemoryDisk;
use quire_storage::*;

const GROUP: GroupId = GroupId(1);
const SPACE: SpaceId = SpaceId(100_000);

type Contents = BTreeMap<Vec<u8>, Vec<u8>>;

/// So small that a few commits cause a checkpoint and a new log file, and a few writes a spill.
fn tiny() -> Options {
    Options { memtable_bytes: 6_000, spill_bytes: 5_000, segment_bytes: 8_000, ..Options::default() }
}

fn simulate<T>(test: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(test)
}

fn open(disk: &MemoryDisk, options: Options) -> Result<Store> {
    Store::open(Env::simulated(disk.clone(), 1, 1_700_000_000_000_000), options)
}

fn begin(store: &Store) -> Transaction {
    Transaction::begin(Arc::new(Local::new(store.group(GROUP))))
}

async fn set(transaction: &mut Transaction, space: SpaceId, key: &[u8], value: Option<&[u8]>) -> Result<()> {
    transaction
        .lock(&[Lock { resource: Resource::Key(space, Key::from_slice(key)), mode: LockMode::UPDATE }])
        .await?;
    let before = transaction.get_latest(space, key)?.map(|stored| stored.value);
    transaction.write(space, WriteKind::Row, key, before, value.map(Bytes::copy_from_slice))
}

async fn put(store: &Store, key: &[u8], value: &[u8]) -> Result<()> {
    let mut transaction = begin(store);
    set(&mut transaction, SPACE, key, Some(value)).await?;
    transaction.commit().await
}

fn read(snapshot: &Snapshot, space: SpaceId) -> Result<Contents> {
    let (mut scan, mut contents) =
        (snapshot.scan(space, KeyRange::all(), Direction::Forward), Contents::new());
    while let Some(entry) = scan.advance()? {
        contents.insert(entry.key.to_vec(), entry.value.to_vec());
    }
    Ok(contents)
}

fn contents(store: &Store) -> Contents {
    read(&store.group(GROUP).snapshot(), SPACE).unwrap()
}
