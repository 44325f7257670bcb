//! Files that are senseless and pass their checksums, which only a bug or malice could make. Reading one may give
//! anything or an error, but never a panic or a hang.
//!
//! Each round is its own seed. `QUIRE_FUZZ_ROUNDS` sets how many there are.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crc32c::{crc32c, crc32c_append};
use fastrand::Rng;
use quire_storage::backup::{Lineage, Moment, audit, restore, write_backup};

use super::damage::{Files, disk_with, files_of};
use super::*;

const PAGE_BYTES: usize = 8192;

/// Every kind of page, of run and of record. Long keys make the tree tall.
fn sample() -> (Files, Vec<u8>) {
    simulate(async {
        let disk = MemoryDisk::default();
        let store = open(&disk, Options { spill_bytes: 20_000, ..Options::default() }).unwrap();
        let (group, mut large) = (store.group(GROUP), begin(&store));
        for number in 0..40 {
            put(&store, &key(number), &vec![number; if number % 16 == 0 { 9_000 } else { 20 }])
                .await
                .unwrap();
        }
        store.checkpoint().await.unwrap();
        for number in 30..60 {
            set(&mut large, SPACE, &key(number), Some(b"spilt")).await.unwrap();
        }
        large.commit().await.unwrap();
        put(&store, b"k", b"v").await.unwrap();

        let other = store.group(GroupId(2));
        let mut writes = WritesBuilder::default();
        let write = Write { space: SPACE, kind: WriteKind::Row, key: b"k", before: None, after: Some(b"v") };
        [Operation::Write(write), Operation::DropSpace(SpaceId(7))]
            .into_iter()
            .for_each(|one| writes.push(one));
        let (stream, writes) = (StreamId { group: other.id(), epoch: 1, origin: NodeId(2) }, writes.finish());
        let (timestamp, dependencies) = (other.clock().tick(), Positions::default());
        let change = ChangeSet { stream, position: 1, timestamp, dependencies, writes: writes.clone() };
        other.receive(change).await.unwrap();
        other.decide(stream.at(1));
        let rebase =
            Rebase { group: other.id(), positions: other.logged(), timestamp, replaces: true, writes };
        other.rebase(rebase).await.unwrap();
        let memo = Memo { body: Bytes::from_static(b"note"), run: None };
        group.record(vec![LogEntry::Memo(Key::from_slice(b"memo"), Some(memo))]).await.unwrap();
        group.flush().await.unwrap();

        let (mut backup, lineage) = (Vec::new(), Lineage::of(&store, None).unwrap());
        let mut sink = |frame| {
            backup.extend(frame);
            Ok(())
        };
        write_backup(store.env(), &Moment::take(&store), lineage, &Writes::default(), &mut sink).unwrap();
        let mut files = files_of(&disk);
        // Searching the log's spare room for frames would take most of each round.
        let log = files.iter_mut().find(|(name, _)| name.starts_with("log-")).unwrap().1;
        log.truncate(log.iter().rposition(|byte| *byte != 0).unwrap().next_multiple_of(8) + 64);
        (files, backup)
    })
}

fn key(number: u8) -> Vec<u8> {
    vec![number; if number % 4 == 1 { 3 } else { 1_900 }]
}

/// Changes a few bytes. Padding and the insides of long values are seldom chosen, since nothing decodes them.
fn mutate(bytes: &mut [u8], random: &mut Rng) {
    for _ in 0..random.usize(1..4) {
        let is_plain =
            |at: usize| bytes[at.saturating_sub(3)..bytes.len().min(at + 4)].iter().all(|b| *b == bytes[at]);
        let at = (0..2_000).map(|_| random.usize(..bytes.len())).find(|at| !is_plain(*at)).unwrap_or(0);
        let end = bytes.len().min(at + random.usize(1..11));
        match random.u8(..6) {
            0 => bytes[at] ^= 1 << random.u8(..8),
            1 => bytes[at] = bytes[at].wrapping_add_signed(random.i8(-2..3)),
            2 | 3 => bytes[at] = random.u8(..24),
            4 => bytes[at..end].fill(0xff),
            _ => bytes.copy_within(at..end, random.usize(..=bytes.len() - (end - at))),
        }
    }
}

fn u32_at(bytes: &[u8], at: usize) -> usize {
    u32::from_le_bytes(*bytes[at..].first_chunk().unwrap()) as usize
}

fn put_checksum(bytes: &mut [u8], at: usize, checksum: u32) {
    bytes[at..at + 4].copy_from_slice(&checksum.to_le_bytes());
}

/// Where the contents of the envelope at `start` are.
fn envelope(file: &[u8], start: usize) -> Range<usize> {
    start + 16..start + 16 + u32_at(file, start + 12)
}

fn mutate_envelope(file: &mut [u8], start: usize, random: &mut Rng) {
    let contents = envelope(file, start);
    mutate(&mut file[contents.clone()], random);
    put_checksum(file, contents.end, crc32c(&file[start..contents.end]));
}

fn mutate_pages(file: &mut [u8], random: &mut Rng) {
    let number = random.usize(1..file.len() / PAGE_BYTES);
    if number == 1 {
        mutate_envelope(file, 0, random);
        return file.copy_within(..PAGE_BYTES, PAGE_BYTES);
    }
    let page = &mut file[number * PAGE_BYTES..][..PAGE_BYTES];
    mutate(&mut page[4..], random);
    put_checksum(page, 0, crc32c_append(crc32c(&(number as u64).to_le_bytes()), &page[4..]));
}

fn mutate_log(file: &mut [u8], random: &mut Rng) {
    let (_start, salt): (u64, u32) = postcard::from_bytes(&file[envelope(file, 0)]).unwrap();
    let body_of =
        |head: usize| Some(head + 24..head + 24 + u32_at(file, head + 8)).filter(|body| !body.is_empty());
    let bodies: Vec<_> = std::iter::successors(body_of(4096), |body| body_of(body.end)).collect();
    if random.u8(..20) == 0 {
        return mutate_envelope(file, 0, random);
    }
    // Those after the checkpoint are the ones that are applied.
    mutate(&mut file[bodies[bodies.len() - random.usize(1..8)].clone()], random);
    bodies.into_iter().fold(salt, |before, body| {
        let checksum = crc32c_append(before, &file[body.clone()]);
        put_checksum(file, body.start - 8, checksum);
        put_checksum(file, body.start - 4, crc32c_append(salt, &file[body.start - 24..body.start - 4]));
        checksum
    });
}

fn mutate_run(file: &mut [u8], random: &mut Rng) {
    let index = u32_at(file, file.len() - 8);
    let next = |head: &usize| Some(head + 8 + u32_at(file, *head)).filter(|head| *head <= index);
    let heads: Vec<_> = std::iter::successors(Some(envelope(file, 0).end + 4), next).collect();
    let head = heads[random.usize(..heads.len())];
    if head == index || random.bool() {
        return mutate_envelope(file, index, random);
    }
    let block = head + 8..head + 8 + u32_at(file, head);
    mutate(&mut file[block.clone()], random);
    put_checksum(file, head + 4, crc32c(&file[block]));
}

/// Whether all could be read.
fn read_all(store: &Store) -> bool {
    let snapshot = store.group(GROUP).snapshot();
    let scan = |direction| -> Result<()> {
        let mut scan = snapshot.scan(SPACE, KeyRange::all(), direction);
        while scan.advance()?.is_some() {}
        Ok(())
    };
    let gets = (0..60).map(|number| snapshot.get(SPACE, &key(number)).map(drop));
    let audited = audit(store, &|_, _| String::new(), &mut |_| Ok(()));
    gets.chain([scan(Direction::Forward), scan(Direction::Backward), audited]).filter(Result::is_err).count()
        == 0
}

/// `round` says whether its input was accepted. Both answers must be common, or the rounds have shown little.
fn fuzz(round: impl Fn(&mut Rng) -> bool) {
    let rounds = std::env::var("QUIRE_FUZZ_ROUNDS").map_or(1_000, |rounds| rounds.parse().unwrap());
    let is_accepted = |seed: &u64| {
        catch_unwind(AssertUnwindSafe(|| round(&mut Rng::with_seed(*seed))))
            .unwrap_or_else(|_| panic!("in round {seed}"))
    };
    let percent = (0..rounds).filter(is_accepted).count() as u64 * 100 / rounds;
    assert!((10..90).contains(&percent), "{percent}% were accepted");
}

fn fuzz_file(prefix: &str, mutate: fn(&mut [u8], &mut Rng)) {
    let (sound, _) = sample();
    fuzz(|random| {
        let mut files = sound.clone();
        mutate(files.iter_mut().find(|(name, _)| name.starts_with(prefix)).unwrap().1, random);
        simulate(async { open(&disk_with(&files), Options::default()).is_ok_and(|store| read_all(&store)) })
    });
}

#[test]
fn pages() {
    fuzz_file("pages", mutate_pages);
}

#[test]
fn the_log() {
    fuzz_file("log-", mutate_log);
}

#[test]
fn runs() {
    fuzz_file("run-", mutate_run);
}

#[test]
fn backups() {
    let (_, sound) = sample();
    let next = |start: &usize| Some(envelope(&sound, *start).end + 4).filter(|next| *next < sound.len());
    let frames: Vec<_> = std::iter::successors(Some(0), next).collect();
    fuzz(|random| {
        let mut backup = sound.clone();
        mutate_envelope(&mut backup, frames[random.usize(..frames.len())], random);
        simulate(async {
            let store = open(&MemoryDisk::default(), Options::default()).unwrap();
            restore(&store, &backup[..], "backup", None, &mut |_| Ok(())).await.is_ok() && read_all(&store)
        })
    });
}
