//! What replication uses: reading the log, and receiving, deciding and merging change sets.

use quire_storage::env::SeededRandom;

use super::*;

fn up_to(change: &ChangeSet) -> Positions {
    [(change.stream, change.position)].into_iter().collect()
}

fn read_log(store: &Store, after: &Positions) -> Result<Vec<ChangeSet>> {
    let (mut reader, mut changes) = (store.read_log(after, |_| true)?, Vec::new());
    while let Some(more) = reader.read()? {
        changes.extend(more.into_iter().filter(|change| change.position > after.get(change.stream)));
    }
    Ok(changes)
}

/// A store that has committed keys 0 to `count`, and kept its log.
async fn origin(count: u8) -> (Store, Vec<ChangeSet>) {
    let store = open(&MemoryDisk::default(), Options { keep_log: true, ..tiny() }).unwrap();
    for key in 0..count {
        put(&store, &[key], &[key; 1_000]).await.unwrap();
    }
    let changes = read_log(&store, &Positions::default()).unwrap();
    (store, changes)
}

#[test]
fn the_log_is_kept_for_as_long_as_it_is_wanted() {
    simulate(async {
        let (store, changes) = origin(50).await;
        assert_eq!(changes.len(), 50);
        store.keep_log_after(up_to(&changes[29]));
        store.checkpoint().await.unwrap();
        assert_eq!(read_log(&store, &up_to(&changes[29])).unwrap(), changes[30..]);
        assert!(matches!(read_log(&store, &up_to(&changes[10])), Err(Error::Refused(_))));
    });
}

#[test]
fn a_pending_change_set_is_unseen_and_outlives_checkpoints_and_crashes() {
    simulate(async {
        let (_, changes) = origin(30).await;
        let disk = MemoryDisk::default();
        let replica = open(&disk, tiny()).unwrap();
        assert!(matches!(replica.receive(changes[1].clone()).await, Err(Error::Refused(_))));
        for change in changes.iter().flat_map(|change| [change, change]) {
            replica.receive(change.clone()).await.unwrap();
        }
        replica.progress().until(|| (replica.durable() == up_to(&changes[29])).then_some(())).await;
        assert_eq!(contents(&replica).len(), 0);
        replica.decide(&up_to(&changes[9]));
        replica.checkpoint().await.unwrap();

        let replica = open(&disk.crash(&SeededRandom::new(0)), tiny()).unwrap();
        assert_eq!((contents(&replica).len(), replica.durable()), (10, up_to(&changes[29])));
        replica.decide(&up_to(&changes[29]));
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
        let change = read_log(&store, &Positions::default()).unwrap().remove(0);
        let id = change.writes.run().unwrap();
        let bytes = store.read_run(id).unwrap().read(0, id.bytes).unwrap();

        let replica = open(&MemoryDisk::default(), tiny()).unwrap();
        let send = async |bytes: &[u8]| {
            let mut incoming = replica.receive_run(id).unwrap();
            bytes.chunks(1_000).for_each(|chunk| incoming.write(chunk).unwrap());
            incoming.finish(replica.env()).await
        };
        let mut flipped = bytes.clone();
        flipped[5_000] ^= 1;
        assert!(matches!(send(&flipped).await, Err(Error::Damaged(_))));
        assert!(replica.receive(change.clone()).await.is_err());
        send(&bytes).await.unwrap();
        replica.receive(change.clone()).await.unwrap();
        replica.decide(&up_to(&change));
        replica.progress().until(|| (replica.applied() == up_to(&change)).then_some(())).await;
        assert_eq!(contents(&replica), contents(&store));

        store.keep_log_after(up_to(&change));
        store.checkpoint().await.unwrap();
        assert!(store.read_run(id).is_err());
    });
}

/// Keeps the first byte of each value.
struct Abbreviate;

impl Merger for Abbreviate {
    fn merge(&self, change: &ChangeSet, _: &Snapshot) -> Result<Writes> {
        let mut merged = WritesBuilder::default();
        for operation in change.writes.operations() {
            if let Operation::Write(write) = operation {
                merged.push(Operation::Write(Write { after: write.after.map(|value| &value[..1]), ..write }));
            }
        }
        Ok(merged.finish())
    }
}

#[test]
fn a_merged_change_set_is_applied_as_merged_and_relayed_as_sent() {
    simulate(async {
        let (_, changes) = origin(1).await;
        let disk = MemoryDisk::default();
        let peer = open(&disk, tiny()).unwrap();
        peer.merge(changes[0].clone(), &Abbreviate).await.unwrap();

        let peer = open(&disk.crash(&SeededRandom::new(0)), tiny()).unwrap();
        assert_eq!(contents(&peer), Contents::from([(vec![0], vec![0])]));
        peer.set_node(NodeId(2));
        put(&peer, b"own", b"").await.unwrap();
        let [relayed, own] = &read_log(&peer, &Positions::default()).unwrap()[..] else {
            panic!("two change sets")
        };
        assert_eq!((relayed, &own.dependencies), (&changes[0], &up_to(relayed)));
        assert!(own.timestamp > relayed.timestamp);
    });
}
