//! Seeded, concurrent transactions under each scheduler, judged by their serialization graph.
//!
//! A value is the number of the transaction that wrote it, and an absent key counts as written by 0. So
//! each read names the version that it saw, and each write the version that it replaced.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ops::{Bound, Range};
use std::time::Duration;

use futures::future::join_all;
use quire_storage::env::{Random, SeededRandom};

use crate::*;

const SEEDS: u64 = 40;
const CLIENTS: u64 = 5;
const TRANSACTIONS_EACH: u64 = 12;
const KEYS: u64 = 40;

#[derive(Default)]
struct Record {
    /// Each key with the version that was seen, and whether it was then replaced.
    accesses: Vec<(u8, u8, bool)>,
    moments: Range<u64>,
}

async fn read_range(
    transaction: &mut Transaction,
    start: &Snapshot,
    keys: Range<u8>,
) -> Result<Vec<(u8, u8)>> {
    let key = |key: u8| Key::from_slice(&[key]);
    let range = KeyRange { start: Bound::Included(key(keys.start)), end: Bound::Included(key(keys.end - 1)) };
    let mut view = transaction.view(start.clone());
    transaction.read(&mut view, SPACE, Span::of_range(&range), true).await?;
    let mut versions: BTreeMap<_, _> = keys.map(|key| (key, 0)).collect();
    let mut cursor = transaction.scan(&view, SPACE, range, Direction::Forward);
    while let Some(entry) = cursor.next(transaction)? {
        versions.insert(entry.key[0], entry.value[0]);
    }
    Ok(versions.into_iter().collect())
}

/// Runs one random transaction; at snapshot isolation if there is no `control`.
async fn attempt(
    store: &Store,
    control: Option<ConcurrencyControl>,
    id: u8,
    random: &SeededRandom,
) -> Result<Record> {
    let below = |bound: u64| (random.next_u64() % bound) as u8;
    let think = || tokio::time::sleep(Duration::from_millis(below(4).into()));
    let (mut transaction, mut record, read_only) = (begin(store), Record::default(), below(5) == 0);
    let start = match control {
        Some(control) => transaction.serialize(control, Freshness::Linearizable, read_only).await?,
        None => transaction.latest(),
    };
    for _ in 0..4 {
        think().await;
        let key = below(KEYS);
        if read_only || below(2) == 0 {
            let seen = read_range(&mut transaction, &start, key..key + 1 + below(6)).await?;
            record.accesses.extend(seen.into_iter().map(|(key, version)| (key, version, false)));
            continue;
        }
        let resource = Resource::Key(SPACE, Key::from_slice(&[key]));
        transaction.lock(&[Lock { resource, mode: LockMode::UPDATE }]).await?;
        let seen = read_range(&mut transaction, &start, key..key + 1).await?[0].1;
        if transaction.get_latest(SPACE, &[key])?.map_or(0, |stored| stored.value[0]) != seen {
            return Err(Error::Conflict("the first updater wins".into()));
        }
        // Some are large enough to make the transaction spill.
        set(&mut transaction, SPACE, &[key], Some(&vec![id; if below(8) == 0 { 6_000 } else { 1 }])).await?;
        record.accesses.push((key, seen, true));
    }
    if below(6) == 0 {
        let name = id.to_string();
        PreparedTransaction::prepare(transaction, &name, 0).await?.unwrap().commit().await?;
        think().await;
        transaction = PreparedTransaction::finish(begin(store), &name, true).await?.unwrap();
    }
    transaction.commit().await?;
    record.accesses.retain(|(_, version, _)| *version != id);
    Ok(record)
}

/// Whether the committed transactions have a serial order that also respects real time.
fn is_strictly_serializable(history: &BTreeMap<u8, Record>) -> bool {
    let (mut edges, mut replacers) = (BTreeSet::new(), BTreeMap::new());
    let accesses =
        || history.iter().flat_map(|(id, record)| record.accesses.iter().map(|access| (*id, *access)));
    for (id, (key, version, _)) in accesses().filter(|(_, (_, _, replaces))| *replaces) {
        assert_eq!(replacers.insert((key, version), id), None, "an update was lost");
    }
    for (id, (key, version, _)) in accesses() {
        assert!(version == 0 || history.contains_key(&version), "an aborted write was seen");
        edges.insert((version, id));
        edges.extend(replacers.get(&(key, version)).filter(|next| **next != id).map(|next| (id, *next)));
    }
    for (id, record) in history {
        let later = history.iter().filter(|(_, other)| record.moments.end < other.moments.start);
        edges.extend(later.map(|(other, _)| (*id, *other)));
    }
    loop {
        let (count, followers) = (edges.len(), edges.iter().map(|(_, to)| *to).collect::<BTreeSet<_>>());
        edges.retain(|(from, _)| followers.contains(from));
        if edges.len() == count {
            return count == 0;
        }
    }
}

/// How many seeds give a history that is not strictly serializable. Time goes through `controls` in turn.
fn failures(controls: &[Option<ConcurrencyControl>]) -> usize {
    let run = async |seed| {
        let (store, random) = (open(&MemoryDisk::default(), tiny()).unwrap(), SeededRandom::new(seed));
        let (history, clock) = (RefCell::new(BTreeMap::new()), Cell::new(0));
        let now = || clock.replace(clock.get() + 1);
        let client = async |client| {
            for id in (1..=TRANSACTIONS_EACH).map(|count| (client * TRANSACTIONS_EACH + count) as u8) {
                let began = now();
                match attempt(&store, controls[began as usize / 9 % controls.len()], id, &random).await {
                    Ok(record) => {
                        drop(history.borrow_mut().insert(id, Record { moments: began..now(), ..record }))
                    }
                    Err(Error::Conflict(_) | Error::Deadlock(_)) => {}
                    Err(error) => panic!("seed {seed}: {error}"),
                }
            }
        };
        join_all((0..CLIENTS).map(client)).await;
        let history = history.into_inner();
        assert!(history.len() as u64 > CLIENTS * TRANSACTIONS_EACH / 4, "seed {seed} committed too little");
        is_strictly_serializable(&history)
    };
    (0..SEEDS).filter(|seed| !simulate(run(*seed))).count()
}

#[test]
fn every_scheduler_is_strictly_serializable() {
    for control in ConcurrencyControl::ALL {
        assert_eq!(failures(&[Some(control)]), 0, "{control}");
    }
}

#[test]
fn so_is_a_database_that_keeps_changing_its_scheduler() {
    assert_eq!(failures(&ConcurrencyControl::ALL.map(Some)), 0);
}

#[test]
fn snapshot_isolation_fails_the_same_test() {
    assert!(failures(&[None]) as u64 > SEEDS / 2);
}
