//! What replication uses: reading the log, and receiving, deciding, merging and undoing change sets.

use quire_storage::env::SeededRandom;

use super::*;

fn read_log(store: &Store, after: u64) -> Vec<ChangeSet> {
    let (mut reader, mut changes) = (store.read_log(|_, position| position > after), Vec::new());
    while let Some(more) = reader.read().unwrap() {
        changes.extend(more.into_iter().filter(|change| change.position > after));
    }
    changes
}

fn keep_after(store: &Store, change: &ChangeSet) {
    store.keep_log_after([(GROUP, change.point())].into());
}

fn positions_of(change: &ChangeSet) -> Positions {
    [(change.stream, change.position)].into_iter().collect()
}

async fn copy_run(from: &Store, to: &Store, id: RunId, flip: bool) -> Result<()> {
    let (mut bytes, mut incoming) = (from.read_run(id)?.read(0, id.bytes)?, to.receive_run(id)?);
    bytes[1_000] ^= u8::from(flip);
    bytes.chunks(1_000).try_for_each(|chunk| incoming.write(chunk))?;
    incoming.finish(to.env()).await
}

/// A store that has committed keys 0 to `count`, and kept its log.
async fn origin(count: u8) -> (Store, Vec<ChangeSet>) {
    let store = open(&MemoryDisk::default(), Options { keep_log: true, ..tiny() }).unwrap();
    for key in 0..count {
        put(&store, &[key], &[key; 1_000]).await.unwrap();
    }
    let changes = read_log(&store, 0);
    (store, changes)
}

#[test]
fn the_log_is_kept_for_as_long_as_it_is_wanted() {
    simulate(async {
        let (store, changes) = origin(50).await;
        assert_eq!(changes.len(), 50);
        keep_after(&store, &changes[29]);
        store.checkpoint().await.unwrap();
        assert_eq!(read_log(&store, 30), changes[30..]);
        assert!(read_log(&store, 0)[0].position > 20);
    });
}

#[test]
fn a_pending_change_set_is_unseen_and_outlives_checkpoints_and_crashes() {
    simulate(async {
        let (_, changes) = origin(30).await;
        let disk = MemoryDisk::default();
        let replica = open(&disk, tiny()).unwrap();
        let group = replica.group(GROUP);
        assert!(matches!(group.receive(changes[1].clone()).await, Err(Error::Refused(_))));
        for change in changes.iter().flat_map(|change| [change, change]) {
            group.receive(change.clone()).await.unwrap();
        }
        group.flush().await.unwrap();
        assert_eq!(contents(&replica).len(), 0);
        group.decide(changes[9].point());
        replica.checkpoint().await.unwrap();

        let replica = open(&disk.crash(&SeededRandom::new(0)), tiny()).unwrap();
        assert_eq!((contents(&replica).len(), replica.group(GROUP).durable()), (10, changes[29].point()));
        replica.group(GROUP).decide(changes[29].point());
        assert_eq!(contents(&replica).len(), 30);
    });
}

#[test]
fn a_large_transaction_travels_as_a_run_which_goes_when_nobody_needs_it() {
    simulate(async {
        let (store, _) = origin(0).await;
        let mut large = begin(&store);
        for key in (0..100).rev() {
            set(&mut large, SPACE, &[key], Some(&[key; 300])).await.unwrap();
        }
        large.commit().await.unwrap();
        store.checkpoint().await.unwrap();
        let change = read_log(&store, 0).remove(0);
        let id = change.writes.run().unwrap();

        let replica = open(&MemoryDisk::default(), tiny()).unwrap();
        let group = replica.group(GROUP);
        assert!(matches!(copy_run(&store, &replica, id, true).await, Err(Error::Damaged(_))));
        assert!(group.receive(change.clone()).await.is_err());
        copy_run(&store, &replica, id, false).await.unwrap();
        group.receive(change.clone()).await.unwrap();
        group.decide(change.point());
        group.flush().await.unwrap();
        assert_eq!(contents(&replica), contents(&store));

        keep_after(&store, &change);
        store.checkpoint().await.unwrap();
        assert!(store.read_run(id).is_err());
    });
}

/// Checks the contents now, after a crash, and after a checkpoint that must replay the whole log
/// because another group has had a change set pending all along.
async fn assert_lasts(disk: &MemoryDisk, store: &Store, expected: &Contents, point: Point) {
    assert!(contents(store) == *expected);
    let mut disk = disk.clone();
    for _ in 0..2 {
        disk = disk.crash(&SeededRandom::new(0));
        let store = open(&disk, Options::default()).unwrap();
        assert!(contents(&store) == *expected);
        assert_eq!((store.group(GROUP).applied(), store.group(GROUP).logged().latest()), (point, point));
        store.checkpoint().await.unwrap();
    }
}

async fn pinned_store(disk: &MemoryDisk) -> Store {
    let store = open(disk, Options { keep_log: true, ..Options::default() }).unwrap();
    let other = store.group(GroupId(9));
    let locks = HeldLocks::new(Arc::new(Local::new(other.clone())));
    other.append(1, Decision::Later, Writes::default(), locks).await.unwrap();
    store
}

#[test]
fn a_rewind_undoes_commits_for_good_and_leaves_old_snapshots_alone() {
    simulate(async {
        let disk = MemoryDisk::default();
        let store = pinned_store(&disk).await;
        for (key, value) in [(b"a", b"kept"), (b"a", b"lost"), (b"b", b"lost"), (b"a", b"gone")] {
            put(&store, key, value).await.unwrap();
        }
        let (group, changes) = (store.group(GROUP), read_log(&store, 0).split_off(1));
        let (old, seen) = (group.snapshot(), contents(&store));
        group.rebase(Rebase::rewind(GROUP, positions_of(&changes[0]), &changes[1..]).unwrap()).await.unwrap();
        assert_eq!(contents(&store), Contents::from([(b"a".to_vec(), b"kept".to_vec())]));

        // The new master's clock is behind.
        let stream = StreamId { epoch: 1, origin: NodeId(2), ..changes[0].stream };
        let next = ChangeSet { stream, position: 1, timestamp: changes[1].timestamp, ..changes[3].clone() };
        group.receive(next.clone()).await.unwrap();
        group.decide(next.point());
        group.flush().await.unwrap();
        put(&store, b"late", b"").await.unwrap_err();
        assert_eq!(read(&old, SPACE).unwrap(), seen);
        store.checkpoint().await.unwrap();
        assert_lasts(&disk, &store, &[(b"a".to_vec(), b"gone".to_vec())].into(), next.point()).await;
    });
}

#[test]
fn a_reload_replaces_all_that_a_group_had() {
    simulate(async {
        let (master, changes) = origin(20).await;
        let disk = MemoryDisk::default();
        let store = pinned_store(&disk).await;
        put(&store, b"checkpointed", b"").await.unwrap();
        store.checkpoint().await.unwrap();
        put(&store, b"in memory", b"").await.unwrap();

        let export = master.group(GROUP).export().await.unwrap();
        let id = export.rebase.writes.run().unwrap();
        copy_run(&master, &store, id, false).await.unwrap();
        store.group(GROUP).rebase(export.rebase.clone()).await.unwrap();
        assert_lasts(&disk, &store, &contents(&master), changes[19].point()).await;
        drop(export);
        assert!(master.read_run(id).is_err());
    });
}
