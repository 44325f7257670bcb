//! A node as its operator starts and stops it: settings, logs, private files, and SIGTERM.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use quire_harness::{Client, Cluster, Signal, eventually, query};
use tempfile::TempDir;

use crate::bank::{lone, stop, succeed, text};
use crate::process::{quire, run};

const QUIRE: &str = env!("CARGO_BIN_EXE_quire");

#[test]
fn a_rolling_restart_loses_nothing_and_needs_no_failover_in_any_mode() {
    let mut cluster = Cluster::start(QUIRE, 3, "eager-master");
    cluster.nodes[0].sql("CREATE TABLE t (id serial PRIMARY KEY)");
    let mut outcomes = Vec::new();
    for (round, mode) in
        ["lazy-master", "eager-master", "eager-quorum", "lazy-multi-master"].iter().enumerate()
    {
        let leaver = round % 3;
        cluster.nodes[leaver].sql(&format!("SELECT quire.promote('{}')", cluster.nodes[leaver].name));
        cluster.nodes[leaver].sql(&format!("ALTER DATABASE postgres SET quire.mode = '{mode}'"));
        let (count, is_over) = (AtomicUsize::new(0), AtomicBool::new(false));
        let clients: Vec<_> = cluster.nodes.iter().map(|node| node.connect()).collect();
        thread::scope(|scope| {
            let write = |mut client: Client| {
                let mut ids = Vec::new();
                while !is_over.load(Relaxed) && !client.is_closed() {
                    ids.push(query(&mut client, "INSERT INTO t DEFAULT VALUES RETURNING id"));
                    count.fetch_add(1, Relaxed);
                }
                ids
            };
            let writers: Vec<_> =
                clients.into_iter().map(|client| scope.spawn(move || write(client))).collect();
            let stopping = scope.spawn(|| {
                eventually(|| (count.load(Relaxed) > 50).then_some(()).ok_or("few writes".into()));
                stop(&mut cluster.nodes[leaver]);
            });
            let stopped = stopping.join();
            is_over.store(true, Relaxed);
            outcomes.extend(writers.into_iter().flat_map(|writer| writer.join().unwrap()));
            stopped.unwrap();
        });
        let acknowledged: Vec<_> = outcomes.iter().flatten().map(String::as_str).collect();
        let is_unknown = |why: &&String| why.starts_with("40003") || !why.starts_with(char::is_numeric);
        let unknown = outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).filter(is_unknown).count();
        // The leaver is still down, so this cannot be from its disk.
        let found = cluster
            .agreed(&format!("SELECT count(*) FROM t WHERE id = ANY ('{{{}}}')", acknowledged.join(",")));
        assert_eq!(found, acknowledged.len().to_string(), "in {mode}");
        let rows: usize = cluster.agreed("SELECT count(*) FROM t").parse().unwrap();
        assert!(rows <= acknowledged.len() + unknown, "in {mode}, a write that got an error has committed");
        cluster.nodes[leaver].start();
        cluster.await_whole();
    }
    for node in &cluster.nodes {
        assert!(
            !node.log().contains("failing over") && !node.log().contains("could not hand over"),
            "{}",
            node.log()
        );
    }
}

#[test]
fn the_heir_is_the_node_of_highest_priority_and_a_whole_cluster_stops_at_once() {
    let mut cluster = Cluster::start(QUIRE, 2, "lazy-master");
    cluster.add(&["--priority=5"]).start();
    cluster.await_whole();
    stop(&mut cluster.nodes[0]);
    let roles = cluster.nodes[1]
        .sql("SELECT name, role, state FROM quire.nodes WHERE name = 'n1' OR role = 'master'");
    assert!(roles.starts_with("n1|replica|down\nn3|master|"), "{roles}");

    cluster.nodes[0].start();
    cluster.await_whole();
    cluster.nodes[2].sql("CREATE TABLE t AS SELECT 7");
    cluster.nodes.iter().for_each(|node| node.signal(Signal::TERM));
    cluster.nodes.iter_mut().for_each(|node| assert_eq!(node.exit_code(), Some(0)));
    cluster.nodes.iter_mut().for_each(|node| node.start());
    cluster.await_whole();
    assert_eq!(cluster.agreed("TABLE t"), "7");
}

#[test]
fn a_drain_lets_a_transaction_finish_and_a_second_signal_ends_it() {
    let mut cluster = Cluster::empty(QUIRE);
    (0..3).for_each(|_| cluster.add(&["--drain-seconds=1000"]).start());
    cluster.await_whole();
    let node = &mut cluster.nodes[0];
    node.sql("CREATE TABLE t (v text)");
    let [mut idle, mut finisher, mut dawdler] = [(); 3].map(|()| node.connect());
    query(&mut finisher, "BEGIN; INSERT INTO t VALUES ('finished')").unwrap();
    query(&mut dawdler, "BEGIN; INSERT INTO t VALUES ('dawdled')").unwrap();
    node.signal(Signal::TERM);
    assert_eq!(node.await_status("/ready", 503), "this node is shutting down\n");
    assert_eq!(node.get("/health").unwrap().0, 200);
    eventually(|| query(&mut idle, "SELECT 1").err().ok_or("it is still served".into()));
    assert!(node.try_connect("postgres").is_err());
    query(&mut finisher, "INSERT INTO t VALUES ('finished'); COMMIT").unwrap();
    stop(node);
    assert!(query(&mut dawdler, "COMMIT").is_err());
    assert!(node.log().contains("handed over to"));
    assert_eq!(cluster.agreed("TABLE t"), "finished\nfinished");
}

#[test]
fn what_is_unsafe_or_senseless_is_refused_and_no_secret_is_repeated() {
    let directory = TempDir::new().unwrap();
    let files: [(_, &[u8]); 5] = [
        ("blank", b" \r\n"),
        ("secret", b"hunter2"),
        ("binary", b"hunter2\xff"),
        ("key.toml", b"password = 'hunter2'\n"),
        ("torn.toml", b"password = 'hunter2\n"),
    ];
    files.iter().for_each(|(name, contents)| fs::write(directory.path().join(name), contents).unwrap());
    for (arguments, reason) in [
        ("--listen 0.0.0.0:0", "needs a password"),
        ("--peer-listen 0.0.0.0:7433", "needs a cluster secret"),
        ("--peer-listen 127.0.0.1:7433 --join [::1]:7433", "both IPv6"),
        ("--cluster-secret-file blank", "cluster secret from blank: it is empty"),
        ("--cluster-secret-file missing", "No such file"),
        ("--cluster-secret-file /dev/zero", "longer than 64 KiB"),
        ("--password-file binary", "not UTF-8"),
        ("--tls-cert secret", "go together"),
        ("--listen 127.0.0.1:0 --tls-cert secret --tls-key secret", "certificate"),
        ("--config key.toml", "password"),
        ("--config torn.toml", "line 1"),
        ("--max-connections 0", "--max-connections"),
        ("--log-format xml", "json"),
    ] {
        let refusal = run(
            quire().current_dir(&directory).args(["serve", "--data", "db"]).args(arguments.split(' ')),
            "",
        );
        let is_discreet = !refusal.stderr.contains("hunter2");
        assert!(
            refusal.code == Some(1) && refusal.stderr.contains(reason) && is_discreet,
            "{arguments}: {refusal:?}"
        );
    }
    for swapped in ["backup db postgresql://u:hunter2@host", "restore postgresql://u:hunter2@host --data new"]
    {
        let refusal = run(quire().current_dir(&directory).args(swapped.split(' ')), "").stderr;
        assert!(
            refusal.ends_with("must be a file, not a URL\n") && !refusal.contains("hunter2"),
            "{refusal}"
        );
    }
    let help = run(quire().env("QUIRE_PASSWORD", "hunter2").args(["serve", "--help"]), "");
    assert!(help.stdout.contains("QUIRE_PASSWORD") && !help.stdout.contains("hunter2"));
}

/// The manual, the flags, the variables and the keys are four lists that could drift apart.
#[test]
fn every_flag_is_a_variable_and_a_key_and_is_in_the_manual() {
    let (help, directory) = (succeed(&["serve", "--help"]).stdout, TempDir::new().unwrap());
    let flags =
        help.lines().filter_map(|line| line.trim_start().strip_prefix("--")?.split([' ', '[']).next());
    let flags: Vec<_> = flags.filter(|flag| *flag != "config").collect();
    assert!(flags.len() > 15, "{help}");
    for flag in flags {
        assert!(help.contains(&format!("[env: QUIRE_{}=]", flag.to_uppercase().replace('-', "_"))), "{flag}");
        assert!(include_str!("../../docs/operations.md").contains(&format!("`--{flag}")), "{flag}");
        fs::write(directory.path().join("q.toml"), format!("{flag} = []")).unwrap();
        let refusal = run(quire().current_dir(&directory).args(["serve", "--config", "q.toml"]), "").stderr;
        assert!(refusal.contains("q.toml") && !refusal.contains("unknown"), "{refusal}");
    }
}

#[test]
fn a_json_log_has_an_object_on_every_line_and_a_refusal_too() {
    let mut cluster = lone(&["--log-format=json", "--node=a \"b\"\nc"]);
    let node = &mut cluster.nodes[0];
    node.start();
    node.connect();
    stop(node);
    node.flags.push("--witness".into());
    node.start();
    assert_eq!(node.exit_code(), Some(1));
    let events: Vec<serde_json::Value> =
        node.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(events.iter().any(|event| event["message"].as_str().unwrap().starts_with("a \"b\"\nc is ready")));
    assert!(events.iter().all(|event| event["timestamp"].is_string()));
    assert_eq!(events.last().unwrap()["level"], "ERROR");
}

#[test]
fn data_archives_and_backups_are_private_even_in_directories_that_were_not() {
    let scratch = TempDir::new().unwrap();
    let [archive, backup, restored] = ["archive", "backup", "restored"].map(|name| scratch.path().join(name));
    let mut cluster = Cluster::empty(QUIRE);
    let node = cluster.add(&["--archive", text(&archive)]);
    for directory in [&node.data, &archive, &restored] {
        fs::create_dir(directory).unwrap();
        fs::set_permissions(directory, fs::Permissions::from_mode(0o777)).unwrap();
    }
    node.start();
    node.sql("CREATE TABLE t AS SELECT 1");
    succeed(&["backup", &node.url("postgres"), text(&backup)]);
    stop(node);
    succeed(&["restore", text(&backup), "--data", text(&restored), "--archive", text(&archive)]);

    let mode = |path: &Path| path.metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(&backup), 0o600);
    for directory in [&node.data, &archive, &restored] {
        let modes: Vec<_> =
            fs::read_dir(directory).unwrap().map(|file| mode(&file.unwrap().path())).collect();
        assert!(mode(directory) == 0o700 && !modes.is_empty() && modes.iter().all(|mode| *mode == 0o600));
    }
}
