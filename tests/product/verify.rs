//! `quire verify` finds each kind of damage, and says where it is.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use futures::executor::block_on;
use quire_harness::Cluster;
use quire_storage::{
    Direction, Env, GroupId, KeyRange, Operation, Options, Rebase, SpaceId, Store, Write, WriteKind,
    WritesBuilder,
};

use crate::bank::{QUIRE, SCHEMA, Tellers, fail, lone, stop, succeed, text};

const PETS: &str = "CREATE TABLE pets (id int PRIMARY KEY, name text, motto text);
    CREATE INDEX by_name ON pets (name);
    INSERT INTO pets VALUES (1, 'Argos', 'ever faithful'), (2, 'Boxer', 'work harder'), (3, 'Cujo', 'open the door')";

/// Flips a bit in the first place where `file` has `needle`, and returns the way to mend it.
fn flip(file: &Path, needle: &str) -> impl Fn() + use<> {
    let contents = fs::read(file).unwrap();
    let place = contents.windows(needle.len()).position(|window| window == needle.as_bytes()).unwrap();
    let file = File::options().write(true).open(file).unwrap();
    file.write_at(&[contents[place] ^ 1], place as u64).unwrap();
    move || file.write_all_at(&contents[place..=place], place as u64).unwrap()
}

fn newest(directory: &Path, prefix: &str) -> PathBuf {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| text(path.file_name().unwrap().as_ref()).starts_with(prefix)).max().unwrap()
}

/// Behind the engine's back, and leaving no trace in the history: gives each entry whose key and
/// value `holds` accepts the value that `change` makes of it.
fn tamper(data: &Path, holds: impl Fn(&[u8], &[u8]) -> bool, change: impl Fn(&[u8]) -> Option<Vec<u8>>) {
    let store = Store::open(Env::system(data), Options { keep_log: true, ..Options::default() }).unwrap();
    let (group, mut writes) = (store.group(GroupId(1)), WritesBuilder::default());
    let snapshot = group.snapshot();
    for space in snapshot.spaces().into_iter().filter(|space: &SpaceId| !space.is_built_in()) {
        let mut scan = snapshot.scan(space, KeyRange::all(), Direction::Forward);
        while let Some(entry) = scan.advance().unwrap() {
            if holds(entry.key, entry.value) {
                let (key, before, after) = (entry.key, Some(entry.value), change(entry.value));
                writes.push(Operation::Write(Write {
                    space,
                    kind: WriteKind::Row,
                    key,
                    before,
                    after: after.as_deref(),
                }));
            }
        }
    }
    let (positions, timestamp, writes) = (group.logged(), snapshot.timestamp(), writes.finish());
    block_on(group.rebase(Rebase { group: group.id(), positions, timestamp, replaces: false, writes }))
        .unwrap();
    block_on(store.close()).unwrap();
}

fn has(bytes: &[u8], needle: &str) -> bool {
    bytes.windows(needle.len()).any(|window| window == needle.as_bytes())
}

#[test]
fn damage_to_any_file_is_found_even_after_it_was_read_as_sound() {
    let mut cluster = lone(&[]);
    let node = &mut cluster.nodes[0];
    node.start();
    node.sql(PETS);
    node.sql("CHECKPOINT");
    let (url, pages) = (node.url("postgres"), node.data.join("pages"));
    assert_eq!(node.sql("SELECT count(motto) FROM pets"), "3");
    succeed(&["verify", &url]);

    let backup = node.data.with_extension("backup");
    let mend = flip(&pages, "work harder");
    fail(&["verify", &url], &["table \"public.pets\"", text(&pages), "fails its checksum"]);
    fail(&["backup", &url, text(&backup)], &["fails its checksum"]);
    mend();
    let mend = flip(&pages, "QuirePag");
    fail(&["verify", &url], &[text(&pages), "header"]);
    mend();
    let log = newest(&node.data, "log-");
    let mend = flip(&log, "work harder");
    fail(&["verify", &url], &[text(&log)]);
    mend();

    succeed(&["backup", &url, text(&backup)]);
    succeed(&["verify", text(&backup), &url]);
    drop(flip(&backup, "work harder"));
    fail(&["verify", text(&backup)], &[text(&backup), "damaged at byte"]);

    stop(node);
    drop(flip(&pages, "work harder"));
    fail(&["verify", text(&node.data)], &["table \"public.pets\"", text(&pages)]);
}

#[test]
fn a_damaged_run_is_found() {
    let mut cluster = lone(&[]);
    // An archive that fails keeps the run from being removed.
    let archive = cluster.nodes[0].data.with_extension("archive");
    let node = &mut cluster.nodes[0];
    node.flags = vec![format!("--archive={}", text(&archive))];
    node.start();
    node.sql("CREATE TABLE large (filler text)");
    fs::rename(&archive, archive.with_extension("gone")).unwrap();
    fs::write(&archive, "").unwrap();
    node.sql("INSERT INTO large SELECT repeat('needle', 10000) FROM generate_series(1, 700)");
    node.sql("CHECKPOINT");
    let run = newest(&node.data, "run-");
    drop(flip(&run, "needle"));
    fail(&["verify", &node.url("postgres")], &[text(&run)]);
}

#[test]
fn an_index_and_its_table_are_held_to_each_other() {
    let mut cluster = lone(&[]);
    let node = &mut cluster.nodes[0];
    node.start();
    node.sql(PETS);
    stop(node);
    let (verify, index) = (["verify", text(&node.data)], "index \"by_name\" of table \"public.pets\"");
    succeed(&verify);
    tamper(&node.data, |key, _| has(key, "Argos"), |_| None);
    fail(&verify, &[&format!("{index}: it has no entry for the row (id)=(1)"), "Faults found: 1."]);
    tamper(&node.data, |_, value| has(value, "Boxer"), |_| None);
    fail(&verify, &["leads to no row", "Faults found: 2."]);
    let renamed =
        |row: &[u8]| Some(row.iter().map(|byte| if *byte == b'C' { b'K' } else { *byte }).collect());
    tamper(&node.data, |_, value| has(value, "Cujo"), renamed);
    fail(&verify, &["does not match the row (id)=(3)", "no entry for the row (id)=(3)", "Faults found: 4."]);
    tamper(&node.data, |_, value| has(value, "Argos"), |row| Some(row[..8].to_vec()));
    fail(&verify, &["table \"public.pets\": the row with key", "cannot be decoded"]);
}

#[test]
fn replicas_are_compared_under_load_and_the_odd_one_is_outvoted() {
    let mut cluster = Cluster::start(QUIRE, 3, "lazy-master");
    cluster.nodes[0].sql(&format!("{SCHEMA}; {PETS}"));
    let urls: Vec<_> = cluster.nodes.iter().map(|node| node.url("postgres")).collect();
    Tellers::work(cluster.nodes.iter().map(|node| node.connect()).collect(), |_| {
        let finished = succeed(&["verify", &urls[0], &urls[1], &urls[2]]);
        assert!(finished.stdout.contains("Replicas compared: n1, n2, n3"), "{finished:?}");
        succeed(&["verify", &urls[2]]);
    });

    cluster.agreed("SELECT count(*) FROM journal");
    stop(&mut cluster.nodes[1]);
    cluster.nodes[0].await_answer("SELECT name FROM quire.nodes WHERE state = 'down'", "n2");
    assert!(succeed(&["verify", &urls[0]]).stdout.contains("n2 is down"));
    let reworded = |row: &[u8]| Some([&row[..row.len() - 1], b"!"].concat());
    tamper(&cluster.nodes[1].data, |_, value| has(value, "Boxer"), reworded);
    cluster.nodes[1].start();
    cluster.await_whole();
    fail(&["verify", &urls[0]], &["table \"public.pets\": n2 is outvoted by n1, n3", "Faults found: 1."]);
}
