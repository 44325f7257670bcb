//! Transactions, savepoints and old snapshots against plain maps, across checkpoints and restarts.

use std::ops::Bound;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quire_storage::env::SeededRandom;

use super::*;

#[derive(Clone, Debug)]
enum Step {
    Set { first: u8, count: u8, length: Option<usize> },
    Savepoint,
    RollbackToSavepoint,
    KeepView,
    Check(Bound<u8>, Bound<u8>),
    Commit,
    Rollback,
    Checkpoint,
    Crash,
}

fn steps() -> impl Strategy<Value = Step> {
    let length = proptest::option::weighted(0.7, prop_oneof![9 => 0..300usize, 1 => 5_000..20_000usize]);
    prop_oneof![
        10 => (0..200u8, prop_oneof![1..3u8, 1..50u8], length).prop_map(|(first, count, length)| Step::Set { first, count, length }),
        2 => Just(Step::Savepoint),
        2 => Just(Step::RollbackToSavepoint),
        2 => Just(Step::KeepView),
        3 => any::<(Bound<u8>, Bound<u8>)>().prop_map(|(start, end)| Step::Check(start, end)),
        4 => Just(Step::Commit),
        1 => Just(Step::Rollback),
        1 => Just(Step::Checkpoint),
        1 => Just(Step::Crash),
    ]
}

fn check(transaction: &Transaction, view: &View, model: &Contents, range: &KeyRange) {
    let mut expected: Vec<_> = model.clone().into_iter().filter(|(key, _)| range.contains(key)).collect();
    for direction in [Direction::Forward, Direction::Backward] {
        let (mut cursor, mut found) = (transaction.scan(view, SPACE, range.clone(), direction), Vec::new());
        while let Some(entry) = cursor.next(transaction).unwrap() {
            found.push((entry.key.to_vec(), entry.value.to_vec()));
        }
        assert!(found == expected, "a scan of {range:?} {direction:?} differs");
        assert_eq!(cursor.next(transaction), Ok(None));
        expected.reverse();
    }
    for key in (0..=u8::MAX).step_by(3) {
        let found = transaction.get(view, SPACE, &[key]).unwrap().map(|stored| stored.value.to_vec());
        assert_eq!(found.as_ref(), model.get(&vec![key]));
    }
}

/// An open transaction, and what it should see.
struct Open {
    transaction: Transaction,
    model: Contents,
    savepoints: Vec<(Savepoint, Contents)>,
    views: Vec<(View, Contents)>,
}

impl Open {
    fn new(store: &Store, committed: &Contents) -> Self {
        Self {
            transaction: begin(store),
            model: committed.clone(),
            savepoints: Vec::new(),
            views: Vec::new(),
        }
    }

    fn view(&self) -> (View, Contents) {
        (self.transaction.view(self.transaction.latest()), self.model.clone())
    }
}

async fn run(steps: Vec<Step>) {
    let mut disk = MemoryDisk::default();
    let mut store = open(&disk, tiny()).unwrap();
    let (mut committed, mut snapshots) = (Contents::new(), Vec::new());
    let mut now = Open::new(&store, &committed);
    for (number, step) in steps.into_iter().enumerate() {
        match step {
            Step::Set { first, count, length } => {
                for key in first..first + count {
                    let value = length.map(|length| vec![number as u8; length]);
                    set(&mut now.transaction, SPACE, &[key], value.as_deref()).await.unwrap();
                    now.model.remove(&vec![key]);
                    now.model.extend(value.map(|value| (vec![key], value)));
                }
            }
            Step::Savepoint => now.savepoints.push((now.transaction.savepoint(), now.model.clone())),
            Step::RollbackToSavepoint => {
                if let Some((savepoint, model)) = now.savepoints.pop() {
                    now.transaction.rollback_to(savepoint);
                    (now.model, now.views) = (model, Vec::new());
                }
            }
            Step::KeepView => {
                now.views.push(now.view());
                snapshots.push((now.transaction.latest(), committed.clone()));
            }
            Step::Check(start, end) => {
                let range = KeyRange {
                    start: start.map(|key| Key::from_slice(&[key])),
                    end: end.map(|key| Key::from_slice(&[key])),
                };
                for (view, model) in now.views.iter().chain([&now.view()]) {
                    check(&now.transaction, view, model, &range);
                }
            }
            Step::Commit => {
                now.transaction.commit().await.unwrap();
                committed = now.model;
                now = Open::new(&store, &committed);
            }
            Step::Rollback => now = Open::new(&store, &committed),
            Step::Checkpoint => store.checkpoint().await.unwrap(),
            Step::Crash => {
                disk = disk.crash(&SeededRandom::new(number as u64));
                store = open(&disk, tiny()).unwrap();
                now = Open::new(&store, &committed);
            }
        }
    }
    assert!(contents(&store) == committed);
    assert_eq!(store.group(GROUP).snapshot().estimate_rows(SPACE), committed.len() as u64);
    assert!(snapshots.iter().all(|(snapshot, model)| read(snapshot, SPACE).unwrap() == *model));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_store_matches_a_model(steps in proptest::collection::vec(steps(), 1..80)) {
        simulate(run(steps));
    }
}
