//! Backups and the log archive, through crashes, failing disks, failovers and damage.

use std::time::Duration;

use quire_storage::backup::{
    Archiver, Event, Lineage, Moment, Rollforward, restore, undecided, write_backup,
};
use quire_storage::env::{Directory, Fault, SeededRandom};

use super::*;

const CLUSTER: Option<u64> = Some(7);

/// Each start has its own seed, and a later clock.
fn start(disk: &MemoryDisk, seed: u64) -> Store {
    Store::open(
        Env::simulated(disk.clone(), seed, 1_700_000_000_000_000 + seed as i64 * 1_000_000_000),
        tiny(),
    )
    .unwrap()
}

fn directory(disk: &MemoryDisk) -> Directory {
    Env::with_disk(Arc::new(disk.clone())).directory()
}

fn archive(store: &Store, disk: &MemoryDisk, cluster: Option<u64>) -> Result<Archiver> {
    Archiver::start(store, directory(disk), Lineage::of(store, cluster)?)
}

fn back_up(store: &Store, moment: &Moment, cluster: Option<u64>) -> Vec<u8> {
    let (mut file, lineage) = (Vec::new(), Lineage::of(store, cluster).unwrap());
    let mut sink = |frame| {
        file.extend(frame);
        Ok(())
    };
    write_backup(store.env(), moment, lineage, &Writes::default(), &mut sink).unwrap();
    file
}

async fn restored(
    backup: &[u8],
    archive: Option<&MemoryDisk>,
    until_micros: Option<i64>,
) -> Result<Contents> {
    let store = start(&MemoryDisk::default(), 99);
    let rollforward =
        archive.map(|disk| Rollforward { archive: directory(disk), until_micros, merger: None });
    restore(&store, backup, "backup", rollforward, &mut |_: Event| Ok(())).await?;
    store.group(GROUP).flush().await?;
    Ok(contents(&store))
}

async fn rest(milliseconds: u64) {
    tokio::time::sleep(Duration::from_millis(milliseconds)).await;
}

/// Small commits, and one that spills.
async fn work(store: &Store, round: u8) {
    let mut large = begin(store);
    for key in 0..20 {
        put(store, &[round, key], &[key; 500]).await.unwrap();
        set(&mut large, SPACE, &[key], Some(&[round; 400])).await.unwrap();
        rest(10).await;
    }
    large.commit().await.unwrap();
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T>, reason: &str) {
    let why = outcome.err().map(|why| why.to_string());
    assert!(why.as_ref().is_some_and(|why| why.contains(reason)), "{why:?}");
}

#[test]
fn an_archive_that_fails_at_any_call_and_then_crashes_loses_nothing() {
    for (call, fault) in (1..40).flat_map(|call| [(call, Fault::Failure), (call, Fault::PowerCut)]) {
        simulate(async {
            let (data, tape, random) =
                (MemoryDisk::default(), MemoryDisk::default(), SeededRandom::new(call));
            let store = start(&data, 1);
            let archiver = archive(&store, &tape, None).unwrap();
            let backup = back_up(&store, &Moment::take(&store), None);
            tape.inject(tape.calls() + call, fault);
            work(&store, 0).await;
            rest(1_100).await;
            work(&store, 1).await;
            store.checkpoint().await.unwrap();
            let (data, tape) = (data.crash(&random), tape.crash(&random));
            drop((archiver, store));

            let store = start(&data, 2);
            work(&store, 2).await;
            store.checkpoint().await.unwrap();
            archive(&store, &tape, None).unwrap().finish().await.unwrap();
            assert!(
                restored(&backup, Some(&tape.crash(&random)), None).await == Ok(contents(&store)),
                "{fault:?} at {call}"
            );
        });
    }
}

#[test]
fn the_log_is_held_only_until_it_is_archived() {
    simulate(async {
        let (store, tape) = (start(&MemoryDisk::default(), 1), MemoryDisk::default());
        let _archiver = archive(&store, &tape, None).unwrap();
        tape.set_full(true);
        for round in 0..4 {
            work(&store, round).await;
        }
        store.checkpoint().await.unwrap();
        assert!(store.log_bytes() > 60_000);
        tape.set_full(false);
        rest(1_500).await;
        store.checkpoint().await.unwrap();
        assert!(store.log_bytes() < 10_000);
    });
}

#[test]
fn a_restore_stops_at_a_time_and_refuses_what_it_cannot_vouch_for() {
    simulate(async {
        let (store, tape) = (start(&MemoryDisk::default(), 1), MemoryDisk::default());
        let (archiver, now) =
            (archive(&store, &tape, None).unwrap(), || Some(store.env().clock.now_micros()));
        let too_early = now();
        work(&store, 0).await;
        let backup = back_up(&store, &Moment::take(&store), None);
        work(&store, 1).await;
        rest(1).await;
        let (chosen, expected) = (now(), contents(&store));
        rest(1).await;
        work(&store, 2).await;
        archiver.finish().await.unwrap();
        rest(5).await;
        assert!(restored(&backup, Some(&tape), chosen).await == Ok(expected.clone()));
        assert_refused(restored(&backup, Some(&tape), too_early).await, "before the backup");
        assert_refused(restored(&backup, Some(&tape), now()).await, "reaches only to");

        let stranger = start(&MemoryDisk::default(), 2);
        assert_refused(archive(&stranger, &tape, None), "another history");
        assert_refused(
            restored(&back_up(&stranger, &Moment::take(&stranger), None), Some(&tape), None).await,
            "another history",
        );

        assert!(Archiver::abandon(&store).unwrap());
        work(&store, 3).await;
        store.checkpoint().await.unwrap();
        archive(&store, &tape, None).unwrap().finish().await.unwrap();
        assert_refused(restored(&backup, Some(&tape), None).await, "gap");
        assert!(restored(&backup, Some(&tape), chosen).await == Ok(expected));
        let later = back_up(&store, &Moment::take(&store), None);
        assert!(restored(&later, Some(&tape), None).await == Ok(contents(&store)));
    });
}

#[test]
fn no_damage_to_a_backup_or_an_archive_goes_unnoticed() {
    simulate(async {
        let (store, tape) = (start(&MemoryDisk::default(), 1), MemoryDisk::default());
        put(&store, b"key", b"value").await.unwrap();
        let backup = back_up(&store, &Moment::take(&store), None);
        for place in 0..backup.len() {
            let mut flipped = backup.clone();
            flipped[place] ^= 4;
            for spoiled in [&flipped[..], &backup[..place]] {
                assert!(
                    matches!(restored(spoiled, None, None).await, Err(Error::Damaged(_))),
                    "byte {place}"
                );
            }
        }
        for round in 0..2 {
            let archiver = archive(&store, &tape, None).unwrap();
            work(&store, round).await;
            rest(100).await;
            archiver.finish().await.unwrap();
        }
        let files = directory(&tape);
        for name in files.list().unwrap() {
            let sound = files.read(&name).unwrap().unwrap();
            for place in (0..sound.len()).step_by(97) {
                files.open(&name).unwrap().write(place as u64, &[sound[place] ^ 1]).unwrap();
                match restored(&backup, Some(&tape), None).await {
                    Ok(found) => assert!(found == contents(&store), "{name} at {place}"),
                    Err(why) => assert!(why.to_string().contains(&name), "{why}"),
                }
                files.replace(&name, &sound).unwrap();
            }
            files.remove(&name).unwrap();
            let is_newest = name == "commits-0000000000000002";
            assert!(is_newest || restored(&backup, Some(&tape), None).await.is_err(), "without {name}");
            files.replace(&name, &sound).unwrap();
        }
    });
}

fn stream(epoch: u64) -> StreamId {
    StreamId { group: GROUP, epoch, origin: NodeId(epoch as u32) }
}

/// Has a replica log the next change set of `epoch`, which inserts `key`.
async fn receive(store: &Store, epoch: u64, key: u8) -> Point {
    let (group, mut writes) = (store.group(GROUP), WritesBuilder::default());
    writes.push(Operation::Write(Write {
        space: SPACE,
        kind: WriteKind::Row,
        key: &[key],
        before: None,
        after: Some(b""),
    }));
    let (logged, timestamp) = (group.logged(), Timestamp((store.env().clock.now_micros() as u64) << 10));
    let position = logged.get(stream(epoch)) + 1;
    let dependencies = logged.iter().filter(|(other, _)| position == 1 && other.epoch < epoch).collect();
    group
        .receive(ChangeSet {
            stream: stream(epoch),
            position,
            timestamp,
            dependencies,
            writes: writes.finish(),
        })
        .await
        .unwrap();
    group.flush().await.unwrap();
    rest(100).await;
    stream(epoch).at(position)
}

fn keys(contents: Result<Contents>) -> Vec<u8> {
    contents.unwrap().into_keys().flatten().collect()
}

#[test]
fn commits_that_a_failover_voided_are_not_restored() {
    simulate(async {
        let (store, tape) = (start(&MemoryDisk::default(), 1), MemoryDisk::default());
        let (archiver, group) = (archive(&store, &tape, CLUSTER).unwrap(), store.group(GROUP));
        let backup = back_up(&store, &Moment::take(&store), CLUSTER);
        group.decide(receive(&store, 1, 1).await);
        let kept = group.logged();
        group.decide(receive(&store, 1, 2).await);
        let never_decided = receive(&store, 1, 3).await;
        let (seen_at, doomed) =
            (store.env().clock.now_micros(), back_up(&store, &Moment::take(&store), CLUSTER));
        assert_eq!(keys(restored(&backup, Some(&tape), None).await), [1, 2]);

        assert_eq!(undecided(&store), [(GROUP, never_decided)]);
        let salvaged = back_up(&store, &Moment::deciding(&store, |_, _| true), CLUSTER);
        assert_eq!((keys(restored(&salvaged, None, None).await), contents(&store).len()), (vec![1, 2, 3], 2));

        let shown = store.read_log(|_, _| true);
        let shown = std::iter::from_fn({
            let mut log = shown;
            move || log.read().unwrap()
        })
        .flatten();
        let undone: Vec<_> = shown.filter(|change| change.position == 2).collect();
        group.rebase(Rebase::rewind(GROUP, kept, &undone).unwrap()).await.unwrap();
        rest(100).await;
        group.decide(receive(&store, 2, 4).await);
        archiver.finish().await.unwrap();
        assert_eq!(keys(restored(&backup, Some(&tape), None).await), [1, 4]);
        assert_eq!(keys(restored(&backup, Some(&tape), Some(seen_at)).await), [1, 2]);
        assert_refused(restored(&doomed, Some(&tape), None).await, "a failover had undone");
    });
}

#[test]
fn a_reload_is_a_gap_even_if_no_commit_follows_it() {
    simulate(async {
        let (master, replica) = (start(&MemoryDisk::default(), 1), start(&MemoryDisk::default(), 1));
        let tape = MemoryDisk::default();
        let archiver = archive(&replica, &tape, CLUSTER).unwrap();
        let backup = back_up(&replica, &Moment::take(&replica), CLUSTER);
        master.group(GROUP).decide(receive(&master, 1, 1).await);
        rest(2_000).await;
        let while_cut_off = replica.env().clock.now_micros() - 1_500_000;

        let export = master.group(GROUP).export().await.unwrap();
        let run = export.rebase.writes.run().unwrap();
        let mut incoming = replica.receive_run(run).unwrap();
        incoming.write(&master.read_run(run).unwrap().read(0, run.bytes).unwrap()).unwrap();
        incoming.finish(replica.env()).await.unwrap();
        replica.group(GROUP).rebase(export.rebase.clone()).await.unwrap();
        archiver.finish().await.unwrap();
        for until in [None, Some(while_cut_off)] {
            assert_refused(restored(&backup, Some(&tape), until).await, "gap");
        }
        let later = back_up(&master, &Moment::take(&master), CLUSTER);
        assert_eq!(keys(restored(&later, Some(&tape), None).await), [1]);
    });
}
