//! Files that are not as the store left them.

use quire_storage::env::Disk;

use super::*;

pub type Files = BTreeMap<String, Vec<u8>>;

pub fn files_of(disk: &MemoryDisk) -> Files {
    disk.list()
        .unwrap()
        .into_iter()
        .map(|name| (name.clone(), disk.open(&name).unwrap().map().unwrap().to_vec()))
        .collect()
}

pub fn disk_with(files: &Files) -> MemoryDisk {
    let disk = MemoryDisk::default();
    files.iter().for_each(|(name, bytes)| disk.create(name).unwrap().write_at(0, bytes).unwrap());
    disk
}

/// Two checkpoints, then commits over several log files and a run. The last commit writes only `last`.
fn sample() -> (Files, Contents) {
    simulate(async {
        let disk = MemoryDisk::default();
        let store =
            open(&disk, Options { segment_bytes: 2_000, spill_bytes: 1_000, ..Options::default() }).unwrap();
        for round in 0..60u8 {
            put(&store, &[round % 45], &vec![round; if round == 20 { 9_000 } else { 250 }]).await.unwrap();
            if round == 10 || round == 40 {
                store.checkpoint().await.unwrap();
            }
        }
        let mut large = begin(&store);
        for key in 100..130 {
            set(&mut large, SPACE, &[key], Some(&[key; 400])).await.unwrap();
        }
        large.commit().await.unwrap();
        put(&store, b"last", b"flush").await.unwrap();
        (files_of(&disk), contents(&store))
    })
}

fn reopen(disk: &MemoryDisk) -> Result<Contents> {
    simulate(async { read(&open(disk, Options::default())?.group(GROUP).snapshot(), SPACE) })
}

#[test]
fn a_flipped_bit_is_harmless_or_reported_with_the_name_of_the_file() {
    let (files, expected) = sample();
    let mut all_but_last = expected.clone();
    all_but_last.remove(&b"last"[..]);
    let (mut reported, mut torn) = (0, 0);
    for (name, bytes) in &files {
        let is_header = |offset: usize| offset % 4096 < 40;
        for offset in (0..bytes.len()).filter(|offset| is_header(*offset) || offset % 23 == 0) {
            let mut flipped = files.clone();
            flipped.get_mut(name).unwrap()[offset] ^= 1 << (offset % 8);
            match reopen(&disk_with(&flipped)) {
                Ok(found) if found == expected => {}
                Ok(found) if found == all_but_last => torn += 1,
                Err(Error::Damaged(why)) if why.contains(name) => reported += 1,
                other => panic!("byte {offset} of {name}: {:?}", other.map(|found| found.len())),
            }
        }
    }
    assert!(
        reported > 1_000 && (1..10).contains(&torn),
        "{reported} reported, {torn} taken for a torn write"
    );
}

#[test]
fn a_missing_or_shortened_file_is_refused() {
    let (files, _) = sample();
    let last_log = files.keys().rfind(|name| name.starts_with("log-")).unwrap();
    for name in files.keys().filter(|name| *name != last_log) {
        let (mut without, mut shortened) = (files.clone(), files.clone());
        without.remove(name);
        shortened.get_mut(name).unwrap().truncate(4_200);
        for files in [without, shortened] {
            let disk = disk_with(&files);
            assert!(matches!(reopen(&disk), Err(Error::Damaged(_))), "{name}");
            assert!(files_of(&disk) == files);
        }
    }
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let (files, _) = sample();
    for (name, bytes) in &files {
        let newer =
            Envelope { magic: *bytes.first_chunk().unwrap(), version: 2 }.seal(&"what the future holds");
        let mut files = files.clone();
        files.get_mut(name).unwrap()[..newer.len()].copy_from_slice(&newer);
        let disk = disk_with(&files);
        assert!(
            matches!(reopen(&disk), Err(Error::Refused(why)) if why.contains(name) && why.contains("version 2"))
        );
        assert!(files_of(&disk) == files);
    }
}

#[test]
fn a_directory_with_other_files_is_left_alone() {
    let files = Files::from([("notes.tmp".into(), b"mine".to_vec())]);
    let disk = disk_with(&files);
    assert!(matches!(reopen(&disk), Err(Error::Refused(why)) if why.contains("notes.tmp")));
    assert_eq!(files_of(&disk), files);
}
