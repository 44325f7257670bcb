//! The tree against a `BTreeMap`, over random batches of changes.

use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::env::{Directory, Disk, MemoryDisk};
use crate::version::{Version, Versions};
use crate::{Direction, Env, Key, KeyRange, MAX_KEY_BYTES, NodeId, Stamp, Timestamp};

const TREE: TreeId = (GroupId(1), SpaceId(1));

type Model = BTreeMap<Vec<u8>, Vec<u8>>;
type Batch = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

struct Changes<'a> {
    rest: std::collections::btree_map::Iter<'a, Vec<u8>, Option<Vec<u8>>>,
    current: Option<Version<'a>>,
}

impl Versions for Changes<'_> {
    fn current(&self) -> Option<Version<'_>> {
        self.current
    }

    fn advance(&mut self) -> Result<()> {
        let stamp = Stamp { timestamp: Timestamp(7), origin: NodeId(u32::MAX) };
        self.current = self.rest.next().map(|(key, value)| Version { key, value: value.as_deref(), stamp });
        Ok(())
    }
}

fn create() -> (Arc<MemoryDisk>, Directory, PageFile) {
    let disk = Arc::new(MemoryDisk::default());
    let directory = Env::with_disk(disk.clone()).directory();
    PageFile::create(&directory).unwrap();
    let file = PageFile::open(&directory).unwrap().0;
    (disk, directory, file)
}

fn apply(file: &mut PageFile, batch: &Batch) {
    let mut draft = file.draft();
    draft.merge(TREE, &mut Changes { rest: batch.iter(), current: None }).unwrap();
    draft.commit(Vec::new()).unwrap();
}

fn scan(forest: &Arc<Forest>, range: KeyRange, direction: Direction) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let (mut cursor, mut found) = (TreeCursor::new(forest.clone(), TREE, range, direction), Vec::new());
    cursor.advance()?;
    while let Some(version) = cursor.current() {
        found.push((version.key.to_vec(), version.value.unwrap().to_vec()));
        cursor.advance()?;
    }
    Ok(found)
}

/// Some keys are as long as can be, which makes trees tall.
fn key(number: u16) -> Vec<u8> {
    let mut key = number.to_be_bytes().to_vec();
    key.resize([2, 2, 9, 40, 700, MAX_KEY_BYTES][usize::from(number) % 6], 0xee);
    key
}

/// A batch is a few runs of neighbouring keys, each of which is set or deleted.
fn batches() -> impl Strategy<Value = Batch> {
    let length = prop_oneof![6 => 0..200usize, 1 => 3_900..4_100usize, 1 => 8_000..20_000usize];
    let value =
        proptest::option::weighted(0.6, (any::<u8>(), length).prop_map(|(byte, length)| vec![byte; length]));
    let run = (0..600u16, prop_oneof![1..3u16, 1..150u16], value);
    proptest::collection::vec(run, 0..5).prop_map(|runs| {
        let keys = |(first, count, value): (u16, u16, Option<Vec<u8>>)| {
            (first..first + count).map(move |n| (key(n), value.clone()))
        };
        runs.into_iter().flat_map(keys).collect()
    })
}

fn ranges() -> impl Strategy<Value = KeyRange> {
    let bound = || {
        proptest::prelude::any::<std::ops::Bound<u16>>()
            .prop_map(|bound| bound.map(|n| Key::from_vec(key(n % 700))))
    };
    (bound(), bound()).prop_map(|(start, end)| KeyRange { start, end })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 96, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_tree_matches_a_model(steps in proptest::collection::vec((batches(), ranges(), any::<bool>()), 1..12)) {
        let (_, directory, mut file) = create();
        let mut model = Model::new();
        for (batch, range, reopen) in steps {
            apply(&mut file, &batch);
            if reopen {
                file = PageFile::open(&directory).unwrap().0;
            }
            for (key, value) in batch {
                prop_assert_eq!(file.forest().get(TREE, &key).unwrap().map(|stored| stored.value.to_vec()), value.clone());
                match value {
                    Some(value) => model.insert(key, value),
                    None => model.remove(&key),
                };
            }
            file.audit().unwrap();
            prop_assert_eq!(file.forest().entries(TREE), model.len() as u64);
            prop_assert_eq!(scan(file.forest(), KeyRange::all(), Direction::Forward).unwrap(), Vec::from_iter(model.clone()));
            let mut expected: Vec<_> = model.clone().into_iter().filter(|(key, _)| range.contains(key)).collect();
            prop_assert_eq!(&scan(file.forest(), range.clone(), Direction::Forward).unwrap(), &expected);
            expected.reverse();
            prop_assert_eq!(scan(file.forest(), range, Direction::Backward).unwrap(), expected);
        }
    }
}

fn rows(numbers: impl Iterator<Item = u32>, value: Option<u8>) -> Batch {
    numbers.map(|number| (number.to_be_bytes().to_vec(), value.map(|byte| vec![byte; 100]))).collect()
}

#[test]
fn pages_are_reused_except_those_that_an_old_forest_reaches() {
    let (disk, _, mut file) = create();
    apply(&mut file, &rows(0..5_000, Some(0)));
    let (old, size) = (file.forest().clone(), file.audit().unwrap());
    (1..30).for_each(|round| apply(&mut file, &rows(0..5_000, Some(round))));
    let stored = disk.open(FILE_NAME).unwrap();
    assert!(stored.length().unwrap() <= 3 * size * PAGE_BYTES as u64);
    // The simulated map is a copy, so the old roots are read through a map of the file as it is now.
    let old_again = Arc::new(Forest::new(stored.map().unwrap(), "", old.roots.clone()));
    let found = scan(&old_again, KeyRange::all(), Direction::Forward).unwrap();
    assert!(found.len() == 5_000 && found.iter().all(|(_, value)| value[0] == 0));
}

#[test]
fn deleting_most_keys_gives_back_most_pages() {
    let (_, _, mut file) = create();
    apply(&mut file, &rows(0..7_000, Some(0)));
    let full = file.audit().unwrap();
    for leaf in 0..100 {
        apply(&mut file, &rows(leaf * 70 + 1..leaf * 70 + 70, None));
    }
    assert!(file.audit().unwrap() < full / 5);
    let mut draft = file.draft();
    draft.drop_tree(TREE).unwrap();
    draft.commit(Vec::new()).unwrap();
    assert_eq!(file.audit().unwrap(), 3);
}

#[test]
fn a_lost_write_is_reported_though_the_old_page_is_sound() {
    let (disk, directory, mut file) = create();
    (0..2).for_each(|round| apply(&mut file, &rows(0..10, Some(round))));
    let stored = disk.open(FILE_NAME).unwrap();
    let before = stored.map().unwrap();
    apply(&mut file, &rows(0..10, Some(2)));
    let root = file.forest().roots[&TREE].page.number as usize * PAGE_BYTES;
    stored.write_at(root as u64, &before[root..root + PAGE_BYTES]).unwrap();
    let error = PageFile::open(&directory).unwrap().0.forest().get(TREE, &[0; 4]).unwrap_err();
    assert!(error.to_string().contains("belongs to another checkpoint"), "{error}");
}
