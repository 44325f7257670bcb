//! Crashes, backups, the archive and restores, with real processes under load.

use std::fs;

use quire_harness::{Cluster, eventually, query};
use tempfile::TempDir;

use crate::bank::{BOOKS, QUIRE, SCHEMA, Tellers, audit, fail, lone, stop, succeed, text};
use crate::process::{Process, quire};

/// Well past the size at which a transaction spills to a run.
const LARGE: &str = "CREATE TABLE large (id int PRIMARY KEY, filler text);
    INSERT INTO large SELECT n, repeat(md5(n::text), 1500) FROM generate_series(1, 800) n";

/// A lone node on what `arguments` restore.
#[track_caller]
fn restored(arguments: &[&str]) -> Cluster {
    let mut copy = lone(&[]);
    let finished = succeed(&[&["restore", "--data", text(&copy.nodes[0].data)], arguments].concat());
    assert!(finished.stdout.contains("Its newest commit is of 20"), "{finished:?}");
    copy.nodes[0].start();
    copy
}

fn scratch<const N: usize>(names: [&str; N]) -> (TempDir, [String; N]) {
    let directory = TempDir::new().unwrap();
    let paths = names.map(|name| text(&directory.path().join(name)).to_owned());
    (directory, paths)
}

#[test]
fn a_lone_node_and_its_archive_outlive_repeated_kills() {
    let (_scratch, [archive, backup]) = scratch(["archive", "backup"]);
    let (mut original, mut acknowledged) = (lone(&["--archive", &archive]), Vec::new());
    let node = &mut original.nodes[0];
    node.start();
    node.sql(SCHEMA);
    succeed(&["backup", &node.url("postgres"), &backup]);
    for round in 0..8 {
        acknowledged.extend(Tellers::work((0..4).map(|_| node.connect()).collect(), |tellers| {
            if round % 2 == 1 {
                node.sql("CHECKPOINT");
            }
            tellers.await_commits(fastrand::usize(..40));
            node.kill();
        }));
        node.start();
        audit(node, &acknowledged);
    }
    let books = node.sql(BOOKS);
    stop(node);
    succeed(&["verify", text(&node.data), &backup]);
    assert_eq!(restored(&[&backup, "--archive", &archive]).nodes[0].sql(BOOKS), books);
}

#[test]
fn a_restore_equals_the_original_at_each_chosen_moment() {
    let (_scratch, [archive, backup]) = scratch(["archive", "backup"]);
    let mut original = lone(&["--archive", &archive]);
    original.nodes[0].start();
    let node = &original.nodes[0];
    node.sql(SCHEMA);
    node.sql("CREATE DATABASE doomed");
    let state = format!(
        "{BOOKS}; SELECT indexdef FROM pg_indexes ORDER BY 1; SELECT datname FROM pg_database ORDER BY 1"
    );
    let digest = "SELECT count(*), sum(length(filler)), max(left(filler, 32)) FROM large";
    let mut moments = Vec::new();
    Tellers::work((0..3).map(|_| node.connect()).collect(), |tellers| {
        succeed(&["backup", &node.url("postgres"), &backup]);
        for step in [
            "CREATE DATABASE other",
            LARGE,
            "ALTER TABLE large ADD COLUMN extra int DEFAULT 7; DELETE FROM large WHERE id % 2 = 0; CREATE INDEX ON large (extra)",
            "DROP DATABASE doomed",
        ] {
            node.sql(step);
            tellers.await_commits(10);
            // The tellers wait on these rows, so the time names exactly the state that is read.
            let (mut client, hold) =
                (node.connect(), "BEGIN; UPDATE accounts SET balance = balance WHERE id < 5");
            query(&mut client, hold).unwrap();
            let time = query(&mut client, "SELECT clock_timestamp()").unwrap();
            moments.push((time, node.sql(&state), node.try_sql(digest)));
            query(&mut client, "ROLLBACK").unwrap();
        }
    });
    query(&mut node.try_connect("other").unwrap(), "CREATE TABLE u (a int)").unwrap();
    let last = node.sql(&state);
    stop(&mut original.nodes[0]);
    assert!(
        fs::read_dir(&archive).unwrap().any(|file| file
            .unwrap()
            .file_name()
            .to_string_lossy()
            .starts_with("run-"))
    );

    for (time, expected, large) in moments {
        let copy = restored(&[&backup, "--archive", &archive, "--until", &time]);
        assert_eq!(
            (copy.nodes[0].sql(&state), copy.nodes[0].try_sql(digest)),
            (expected, large),
            "at {time}"
        );
    }
    audit(&restored(&[&backup]).nodes[0], &[]);
    let copy = restored(&[&backup, "--archive", &archive]);
    let node = &copy.nodes[0];
    assert_eq!(node.sql(&state), last);
    query(&mut node.try_connect("other").unwrap(), "TABLE u").unwrap();

    // A repeated serial would break its unique index, and a repeated row id would replace a row.
    let count = || node.sql("SELECT count(*) FROM journal").parse::<usize>().unwrap();
    let before = count();
    node.sql("INSERT INTO journal (payer) SELECT 0 FROM generate_series(1, 100); CREATE TABLE fresh (a int UNIQUE)");
    assert_eq!(count(), before + 100);
    succeed(&["verify", &node.url("postgres")]);
}

#[test]
fn what_would_lose_or_misreport_data_is_refused() {
    let (_scratch, [archive, moved, backup, short, data]) =
        scratch(["archive", "moved", "backup", "short", "data"]);
    let mut original = lone(&["--archive", &archive]);
    let node = &mut original.nodes[0];
    node.start();
    node.sql(SCHEMA);
    succeed(&["backup", &node.url("postgres"), &backup]);
    let whole = fs::read(&backup).unwrap();
    fail(&["backup", &node.url("postgres"), &backup], &["already exists"]);
    fail(&["backup", text(&node.data), &short], &["in use"]);
    fail(&["backup", &archive, &short], &["not a Quire data directory"]);
    assert!(node.try_sql("COPY quire.backup TO STDOUT (FORMAT csv)").unwrap_err().starts_with("0A000"));
    assert_eq!(fs::read(&backup).unwrap(), whole);

    fs::write(&short, &whole[..whole.len() - 5]).unwrap();
    fail(&["restore", &short, "--data", &data], &["incomplete"]);
    fail(&["restore", &backup, "--data", &archive], &["in use"]);
    let until = ["restore", &backup, "--data", &data, "--archive", &archive, "--until"];
    fail(&[&until[..], &["2001-01-01 12:00"]].concat(), &["before the backup"]);
    fail(&[&until[..], &["2999-01-01"]].concat(), &["reaches only to"]);
    fail(&[&until[..], &["soon"]].concat(), &["invalid input syntax"]);
    assert!(!fs::exists(&data).unwrap());

    // The archive's disk goes, and comes back.
    fs::rename(&archive, &moved).unwrap();
    fs::write(&archive, "").unwrap();
    node.sql("UPDATE accounts SET balance = 5; CHECKPOINT");
    eventually(|| node.log().contains("the archive is failing").then_some(()).ok_or(node.log()));
    stop(node);
    fs::remove_file(&archive).unwrap();
    fs::rename(&moved, &archive).unwrap();
    node.start();
    let books = node.sql(BOOKS);
    stop(node);
    fail(&["restore", &backup, "--data", text(&node.data)], &["not empty"]);
    let mut copy = restored(&[&backup, "--archive", &archive]);
    assert_eq!(copy.nodes[0].sql(BOOKS), books);

    stop(&mut copy.nodes[0]);
    fs::remove_file(&short).unwrap();
    succeed(&["backup", text(&copy.nodes[0].data), &short]);
    fail(&["restore", &short, "--data", &data, "--archive", &archive], &["another history"]);
    fail(
        &["serve", "--listen", "127.0.0.1:0", "--data", text(&copy.nodes[0].data), "--archive", &archive],
        &["another history"],
    );
}

#[test]
fn an_interrupted_restore_is_no_data_directory() {
    let (_scratch, [data]) = scratch(["data"]);
    // It waits for ever on a backup that never comes.
    let restore = Process::spawn(quire().args(["restore", "/dev/stdin", "--data", &data]));
    eventually(|| fs::metadata(format!("{data}/incomplete-restore/pages")).map_err(|why| why.to_string()));
    drop(restore);
    fail(&["serve", "--listen", "127.0.0.1:0", "--data", &data], &["incomplete-restore"]);
}

#[test]
fn a_lone_survivor_founds_a_new_cluster_with_every_acknowledged_commit() {
    let (_scratch, [archive, early, backup]) = scratch(["archive", "early", "backup"]);
    let mut old = Cluster::start(QUIRE, 2, "eager-master");
    old.add(&["--archive", &archive]).start();
    old.await_whole();
    old.nodes[0].sql(SCHEMA);
    old.nodes[0].sql("CREATE DATABASE lazy");
    old.nodes[0].sql("ALTER DATABASE lazy SET quire.mode = 'lazy-master'");
    let mut acknowledged = Tellers::work(old.nodes.iter().map(|node| node.connect()).collect(), |_| {
        succeed(&["backup", &old.nodes[1].url("postgres"), &early]);
    });
    // A replica logs a decision only with its next flush, so this commit stays undecided on its disk.
    acknowledged.push(old.nodes[0].sql("INSERT INTO journal (payer, payee) VALUES (0, 0) RETURNING id"));
    let books = old.agreed(BOOKS);
    eventually(|| {
        let found = restored(&[&early, "--archive", &archive]).nodes[0].sql(BOOKS);
        (found == books).then_some(()).ok_or(found)
    });
    old.nodes.iter_mut().rev().for_each(|node| node.kill());

    let survivor = text(&old.nodes[2].data);
    fail(&["backup", survivor, &backup], &["undecided commits", "--include-undecided"]);
    assert!(
        succeed(&["backup", survivor, &backup, "--include-undecided"])
            .stdout
            .contains("Undecided commits included")
    );
    let mut new = Cluster::empty(QUIRE);
    succeed(&["restore", &backup, "--data", text(&new.add(&[]).data)]);
    new.nodes[0].start();
    (0..2).for_each(|_| new.add(&[]).start());
    new.await_whole();
    assert_eq!(new.agreed(BOOKS), books);
    audit(&new.nodes[2], &acknowledged);
    new.nodes[1].sql("INSERT INTO journal (payer, payee) VALUES (0, 0)");
    assert_eq!(
        query(&mut new.nodes[1].try_connect("lazy").unwrap(), "SHOW quire.mode").unwrap(),
        "lazy-master"
    );
    assert!(
        succeed(&["verify", &new.nodes[0].url("postgres")]).stdout.contains("Replicas compared: n1, n2, n3")
    );
}
