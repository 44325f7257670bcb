//! Opening and closing, dropping, sequences, and staying within bounds.

use futures::executor::block_on;
use quire_storage::env::{Disk, SeededRandom};

use super::*;

fn disk_bytes(disk: &MemoryDisk) -> u64 {
    disk.list().unwrap().iter().map(|name| disk.open(name).unwrap().length().unwrap()).sum()
}

#[test]
fn a_real_directory_admits_one_store_at_a_time() {
    let directory = tempfile::tempdir().unwrap();
    let open = || Store::open(Env::system(directory.path().join("new/data")), tiny());
    let store = open().unwrap();
    assert!(matches!(open(), Err(Error::Refused(why)) if why.contains("in use")));
    block_on(put(&store, b"key", b"value")).unwrap();
    block_on(store.close()).unwrap();
    assert_eq!(block_on(put(&store, b"late", b"")), Err(Error::Closed));
    assert_eq!(contents(&open().unwrap()), Contents::from([(b"key".to_vec(), b"value".to_vec())]));
}

/// On real threads and a real map, where a page that was reused too early would show.
#[test]
fn snapshots_stay_whole_beside_writers_and_checkpoints() {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::open(Env::system(directory.path()), tiny()).unwrap();
    let transfer = async |from: u8, to: u8| {
        let mut transaction = begin(&store);
        for (key, change) in [(from, 255), (to, 1)] {
            let resource = Resource::Key(SPACE, Key::from_slice(&[key]));
            transaction.lock(&[Lock { resource, mode: LockMode::UPDATE }]).await?;
            let balance = transaction.get_latest(SPACE, &[key])?.map_or(0, |stored| stored.value[0]);
            set(&mut transaction, SPACE, &[key], Some(&[balance.wrapping_add(change); 900])).await?;
        }
        transaction.commit().await
    };
    std::thread::scope(|scope| {
        for writer in 0..4u8 {
            let (store, transfer) = (&store, &transfer);
            scope.spawn(move || {
                let mut kept = Vec::new();
                for round in 0..150u8 {
                    let outcome =
                        block_on(transfer(round.wrapping_mul(7) % 20, round.wrapping_add(writer) % 20));
                    assert!(matches!(outcome, Ok(()) | Err(Error::Deadlock(_))), "{outcome:?}");
                    let snapshot = store.group(GROUP).snapshot();
                    let seen = read(&snapshot, SPACE).unwrap();
                    assert_eq!(seen.values().fold(0u8, |sum, value| sum.wrapping_add(value[0])), 0);
                    kept.extend((round % 30 == 0).then_some((snapshot, seen)));
                }
                assert!(kept.iter().all(|(snapshot, seen)| read(snapshot, SPACE).unwrap() == *seen));
            });
        }
    });
}

#[test]
fn disk_use_levels_off_under_endless_updates_and_an_old_snapshot() {
    simulate(async {
        let disk = MemoryDisk::default();
        let store = open(&disk, tiny()).unwrap();
        let mut old = None;
        for round in 0..2_000u32 {
            put(&store, &[round as u8 % 100], &[round as u8; 400]).await.unwrap();
            if round == 200 {
                old = Some(store.group(GROUP).snapshot());
            }
            assert!(disk_bytes(&disk) < 300_000, "{} bytes after {round} updates", disk_bytes(&disk));
        }
        assert_eq!(read(&old.unwrap(), SPACE).unwrap().len(), 100);
    });
}

#[test]
fn a_dropped_space_or_group_stays_readable_to_older_snapshots_and_is_then_freed() {
    simulate(async {
        let disk = MemoryDisk::default();
        let store = open(&disk, tiny()).unwrap();
        let mut transaction = begin(&store);
        let other = transaction.create_space().await.unwrap();
        for space in [SPACE, other] {
            set(&mut transaction, space, b"key", Some(b"value")).await.unwrap();
        }
        transaction.commit().await.unwrap();
        store.checkpoint().await.unwrap();
        let (old, latest) = (store.group(GROUP).snapshot(), || store.group(GROUP).snapshot());

        let mut transaction = begin(&store);
        transaction.drop_space(other);
        transaction.commit().await.unwrap();
        store.checkpoint().await.unwrap();
        assert_eq!([latest().estimate_rows(SPACE), latest().estimate_rows(other)], [1, 0]);

        let mut transaction = Transaction::begin(Arc::new(Local::new(store.group(GroupId::SYSTEM))));
        transaction.drop_group(GROUP);
        transaction.commit().await.unwrap();
        store.checkpoint().await.unwrap();
        assert_eq!(latest().estimate_rows(SPACE), 0);
        assert_eq!(read(&old, other).unwrap().len(), 1);

        let store = open(&disk.kill(), tiny()).unwrap();
        assert!(matches!(begin(&store).snapshot(Freshness::Sequential).await, Err(Error::Refused(_))));
        assert!(matches!(put(&store, b"key", b"").await, Err(Error::Refused(_))));
    });
}

const COUNTER: Sequence = Sequence { id: 9, start: 1, increment: 1, min: 1, max: i64::MAX, cycle: false };

async fn draw(store: &Store, sequence: Sequence, count: usize) -> Vec<i64> {
    let mut values = Vec::new();
    for _ in 0..count {
        values.extend(begin(store).next_value(&sequence).await.unwrap());
    }
    values
}

#[test]
fn a_sequence_skips_after_a_crash_and_not_after_a_close() {
    simulate(async {
        let disk = MemoryDisk::default();
        let store = open(&disk, tiny()).unwrap();
        assert_eq!(draw(&store, COUNTER, 2).await, [1, 2]);
        store.close().await.unwrap();
        assert_eq!(draw(&open(&disk, tiny()).unwrap(), COUNTER, 1).await, [3]);
        assert_eq!(draw(&open(&disk.crash(&SeededRandom::new(0)), tiny()).unwrap(), COUNTER, 1).await, [35]);
    });
}

#[test]
fn a_sequence_keeps_to_its_definition() {
    simulate(async {
        let store = open(&MemoryDisk::default(), tiny()).unwrap();
        let descending = Sequence { id: 1, start: 5, increment: -2, min: 0, max: 6, cycle: true };
        assert_eq!(draw(&store, descending, 8).await, [5, 3, 1, 6, 4, 2, 0, 6]);
        assert_eq!(
            draw(&store, Sequence { id: 2, start: i64::MAX - 1, ..COUNTER }, 4).await,
            [i64::MAX - 1, i64::MAX]
        );

        assert_eq!(begin(&store).last_value(&COUNTER), Ok((1, false)));
        assert_eq!(draw(&store, COUNTER, 100).await, Vec::from_iter(1..=100));
        assert_eq!(draw(&store, Sequence { increment: 10, ..COUNTER }, 2).await, [110, 120]);
        begin(&store).set_value(&COUNTER, 7, false).await.unwrap();
        assert_eq!(draw(&store, COUNTER, 2).await, [7, 8]);
        assert_eq!(begin(&store).last_value(&COUNTER), Ok((8, true)));
    });
}
