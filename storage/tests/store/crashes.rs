//! One workload, with a fault at every call to the disk in turn.
//!
//! Each client's nth transaction writes n to several keys. After a fault, all of a client's keys
//! must agree, on a number between its last acknowledged commit and its last that may have happened.

use futures::future::join_all;
use quire_storage::env::{Fault, SeededRandom};

use super::*;

const CLIENTS: u8 = 3;
const ROUNDS: u8 = 12;
const KEYS_EACH: u8 = 3;

/// The rounds that a client may find after recovery.
type Allowed = std::ops::RangeInclusive<u8>;

async fn client(store: &Store, client: u8, after: u8) -> Allowed {
    for round in after + 1..=after + ROUNDS {
        let commit = async {
            let mut transaction = begin(store);
            for key in 0..KEYS_EACH {
                // Some values span sectors, and some overflow a page.
                let length = if (round + key) % 7 == 0 { 9_000 } else { 10 + 150 * usize::from(key) };
                set(&mut transaction, SPACE, &[key, client], Some(&vec![round; length])).await?;
            }
            transaction.commit().await
        };
        match commit.await {
            Ok(()) => {}
            Err(Error::OutcomeUnknown(_)) => return round - 1..=round,
            Err(_) => return round - 1..=round - 1,
        }
    }
    after + ROUNDS..=after + ROUNDS
}

async fn workload(disk: &MemoryDisk, after: &[u8]) -> Vec<Allowed> {
    let Ok(store) = open(disk, tiny()) else { return after.iter().map(|round| *round..=*round).collect() };
    join_all((0..CLIENTS).map(|number| client(&store, number, after[usize::from(number)]))).await
}

/// Opens the store and returns each client's round, or says what is wrong.
fn judge(disk: &MemoryDisk, allowed: &[Allowed]) -> std::result::Result<Vec<u8>, String> {
    let store = open(disk, tiny()).map_err(|error| error.to_string())?;
    let contents = read(&store.group(GROUP).snapshot(), SPACE).map_err(|error| error.to_string())?;
    let round_of = |(client, allowed): (u8, &Allowed)| {
        let rounds: Vec<u8> =
            (0..KEYS_EACH).map(|key| contents.get(&vec![key, client]).map_or(0, |value| value[0])).collect();
        let is_right = rounds.iter().all(|round| *round == rounds[0]) && allowed.contains(&rounds[0]);
        if is_right { Ok(rounds[0]) } else { Err(format!("client {client} has {rounds:?}, not {allowed:?}")) }
    };
    (0..CLIENTS).zip(allowed).map(round_of).collect()
}

const START: [u8; CLIENTS as usize] = [0; CLIENTS as usize];

fn calls_in_workload() -> u64 {
    let disk = MemoryDisk::default();
    assert!(simulate(workload(&disk, &START)).iter().all(|allowed| *allowed == (ROUNDS..=ROUNDS)));
    disk.calls()
}

fn strike(call: u64, fault: Fault) -> (MemoryDisk, Vec<Allowed>) {
    let disk = MemoryDisk::default();
    disk.inject(call, fault);
    let allowed = simulate(workload(&disk, &START));
    (disk, allowed)
}

#[test]
fn a_power_cut_at_any_call_and_again_during_recovery_loses_nothing() {
    for call in 1..=calls_in_workload() {
        let random = SeededRandom::new(call);
        let (mut disk, allowed) = strike(call, Fault::PowerCut);
        for recovery_call in 1.. {
            disk = disk.crash(&random);
            disk.inject(recovery_call, Fault::PowerCut);
            if simulate(async { open(&disk, tiny()).is_ok() }) {
                break;
            }
        }
        simulate(async { judge(&disk.crash(&random), &allowed) })
            .unwrap_or_else(|why| panic!("call {call}: {why}"));
    }
}

/// The restart finds bytes that are in the kernel's cache alone. What it then shows, and what it
/// builds on top, must outlive a power cut.
#[test]
fn what_a_restart_shows_after_a_failed_call_or_a_kill_is_durable() {
    for fault in [Fault::Failure, Fault::PowerCut] {
        for call in 1..=calls_in_workload() {
            let (disk, allowed) = strike(call, fault);
            let fail = |why: String| -> Vec<u8> { panic!("{fault:?} at call {call}: {why}") };
            let disk = disk.kill();
            let shown = simulate(async { judge(&disk, &allowed) }).unwrap_or_else(fail);
            let disk = disk.kill();
            disk.inject(call % 40 + 1, Fault::PowerCut);
            let allowed = simulate(workload(&disk, &shown));
            simulate(async { judge(&disk.crash(&SeededRandom::new(call)), &allowed) }).unwrap_or_else(fail);
        }
    }
}

#[test]
fn a_skipped_flush_is_caught() {
    let is_caught = |call: u64| {
        let disk = MemoryDisk::default();
        disk.inject(call, Fault::SkippedFlush);
        disk.inject(call + 1, Fault::PowerCut);
        let allowed = simulate(workload(&disk, &START));
        simulate(async { judge(&disk.crash(&SeededRandom::new(call)), &allowed) }).is_err()
    };
    assert!((1..=calls_in_workload()).filter(|call| is_caught(*call)).count() >= 10);
}

#[test]
fn a_failed_flush_stops_all_acknowledgements() {
    simulate(async {
        let disk = MemoryDisk::default();
        let store = open(&disk, Options::default()).unwrap();
        put(&store, b"before", b"").await.unwrap();
        // The next commit makes one write, then one flush.
        disk.inject(disk.calls() + 2, Fault::Failure);
        assert!(matches!(put(&store, b"during", b"").await, Err(Error::OutcomeUnknown(_))));
        assert!(
            matches!(put(&store, b"after", b"").await, Err(Error::Io(why)) if why.contains("could not flush"))
        );
        assert_eq!(Vec::from_iter(contents(&store).into_keys()), [b"before"]);
    });
}

#[test]
fn a_full_disk_refuses_writes_until_there_is_room() {
    simulate(async {
        let disk = MemoryDisk::default();
        let store = open(&disk, tiny()).unwrap();
        put(&store, &[0], &[0; 500]).await.unwrap();
        disk.set_full(true);
        let mut written = 1;
        while let Ok(()) = put(&store, &[written], &[0; 500]).await {
            written += 1;
        }
        assert!(matches!(put(&store, &[255], &[0; 500]).await, Err(Error::DiskFull(_))));
        assert!(matches!(store.checkpoint().await, Err(Error::DiskFull(_))));
        assert_eq!(contents(&store).len(), usize::from(written));

        let disk = disk.kill();
        let store = open(&disk, tiny()).unwrap();
        assert_eq!(contents(&store).len(), usize::from(written), "a restart needs no room");
        disk.set_full(false);
        put(&store, &[254], &[0; 500]).await.unwrap();
        store.checkpoint().await.unwrap();
        let store = open(&disk.crash(&SeededRandom::new(0)), tiny()).unwrap();
        assert_eq!(contents(&store).len(), usize::from(written) + 1);
    });
}
