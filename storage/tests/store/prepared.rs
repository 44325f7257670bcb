//! Prepared transactions across checkpoints and crashes.

use quire_storage::env::{Fault, SeededRandom};

use crate::*;

const NAME: &str = "transfer";
/// Enough to spill.
const KEYS: u8 = 60;

async fn prepare(store: &Store) -> Result<()> {
    let mut transaction = begin(store);
    for key in 0..KEYS {
        set(&mut transaction, SPACE, &[key], Some(&[key; 50])).await?;
    }
    PreparedTransaction::prepare(transaction, NAME, 0).await?.unwrap().commit().await
}

/// Returns whether there was anything to finish.
async fn finish(store: &Store, commits: bool) -> Result<bool> {
    let Some(finishing) = PreparedTransaction::finish(begin(store), NAME, commits).await? else {
        return Ok(false);
    };
    finishing.commit().await.map(|()| true)
}

async fn is_locked(store: &Store, key: u8) -> bool {
    let lock = Lock { resource: Resource::Key(SPACE, Key::from_slice(&[key])), mode: LockMode::KEY_SHARE };
    !begin(store).try_lock(&[lock], false).await.unwrap()
}

fn is_prepared(store: &Store) -> bool {
    !PreparedTransaction::list(&store.group(GROUP).snapshot()).unwrap().is_empty()
}

#[test]
fn a_crash_at_any_call_leaves_it_absent_or_prepared_and_locked_or_committed_whole() {
    for call in 0.. {
        let (disk, mut acknowledged) = (MemoryDisk::default(), 0);
        let outcome = simulate(async {
            let store = open(&disk, tiny())?;
            disk.inject(disk.calls() + call, Fault::PowerCut);
            prepare(&store).await?;
            acknowledged = 1;
            store.checkpoint().await?;
            finish(&store, true).await?;
            acknowledged = 2;
            Ok::<_, Error>(())
        });
        simulate(async {
            let store = open(&disk.crash(&SeededRandom::new(call)), tiny()).unwrap();
            let (is_prepared, rows) = (is_prepared(&store), contents(&store).len());
            assert!(rows == 0 || rows == KEYS.into() && !is_prepared, "call {call}");
            assert!(usize::from(is_prepared) + 2 * rows.min(1) >= acknowledged, "call {call}");
            assert_eq!(is_locked(&store, KEYS - 1).await, is_prepared, "call {call}");
            assert_eq!(finish(&store, true).await, Ok(is_prepared));
            assert_eq!(contents(&store).len(), if is_prepared { KEYS.into() } else { rows });
            assert!(!is_locked(&store, 0).await);
        });
        if outcome.is_ok() {
            return assert!(call > 10, "the faults missed the work");
        }
    }
}

#[test]
fn of_two_who_finish_it_at_once_only_the_first_does() {
    simulate(async {
        let store = open(&MemoryDisk::default(), tiny()).unwrap();
        prepare(&store).await.unwrap();
        assert_eq!(futures::join!(finish(&store, false), finish(&store, true)), (Ok(true), Ok(false)));
        assert!(contents(&store).is_empty() && !is_prepared(&store) && !is_locked(&store, 0).await);
    });
}

#[test]
fn its_scheduler_still_guards_it_after_a_crash() {
    // Each reads the key that the other writes, so they must not both commit unless one sees the other.
    let skew = async |store: &Store, control, read: &[u8], written| {
        let mut transaction = begin(store);
        let start = transaction.serialize(control, Freshness::Linearizable, false).await?;
        let mut view = transaction.view(start);
        transaction.read(&mut view, SPACE, Span::of_key(read), true).await?;
        let is_seen = transaction.get(&view, SPACE, read)?.is_some();
        set(&mut transaction, SPACE, written, Some(b"")).await?;
        transaction.validate().await?;
        Ok::<_, Error>((transaction, is_seen))
    };
    for control in ConcurrencyControl::ALL {
        simulate(async {
            let disk = MemoryDisk::default();
            let store = open(&disk, tiny()).unwrap();
            let (first, _) = skew(&store, control, b"x", b"y").await.unwrap();
            PreparedTransaction::prepare(first, NAME, 0).await.unwrap().unwrap().commit().await.unwrap();
            let store = open(&disk.crash(&SeededRandom::new(0)), tiny()).unwrap();
            let (second, finished) = futures::join!(skew(&store, control, b"y", b"x"), finish(&store, true));
            assert_eq!(finished, Ok(true));
            match second {
                Ok((_, is_seen)) => assert!(is_seen && control != ConcurrencyControl::Optimistic),
                Err(error) => {
                    assert!(matches!((control, error), (ConcurrencyControl::Optimistic, Error::Conflict(_))))
                }
            }
        });
    }
}
