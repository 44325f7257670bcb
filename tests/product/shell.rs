//! `quire shell`, on servers and on data directories.

use std::fs;
use std::io::{BufRead, BufReader};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::process::{Finished, Process, Server, eventually, free_address, quire, run};
use crate::raw_client::RawClient;

/// Runs the shell in `directory`, on the data directory `data` inside it.
fn shell(directory: &TempDir, arguments: &[&str], input: impl AsRef<[u8]>) -> Finished {
    run(quire().current_dir(directory).args(["shell", "data"]).args(arguments), input)
}

const SCRIPT: &str = r"-- A dump, more or less.
\restrict key
CREATE DATABASE shop;
\unrestrict key
\c shop;
CREATE TABLE item (id int PRIMARY KEY,
    name text); /* a ; in a comment */
COPY item FROM stdin;
1	tea; green
20	日本
\.
INSERT INTO item VALUES (300, $$two
lines$$) RETURNING id;
SELECT * FROM item ORDER BY id;
COPY (SELECT name FROM item WHERE id = 300) TO stdout;
\dt I*
\x
SELECT 1 AS last";

const PRINTED: &str = r#"CREATE DATABASE
You are now connected to database "shop" as user "postgres".
CREATE TABLE
COPY 2
 id
-----
 300
(1 row)

INSERT 0 1
 id  |    name
-----+------------
   1 | tea; green
  20 | 日本
 300 | two       +
     | lines
(3 rows)

two\nlines
        List of relations
 Schema | Name | Type  |  Owner
--------+------+-------+----------
 public | item | table | postgres
(1 row)

Expanded display is on.
-[ RECORD 1 ]
last | 1
"#;

#[track_caller]
fn assert_script_ran(finished: &Finished) {
    let printed: Vec<_> = finished.stdout.lines().map(str::trim_end).collect();
    assert_eq!((printed.join("\n").as_str(), finished.code), (PRINTED, Some(0)), "{}", finished.stderr);
}

#[test]
fn a_script_gives_the_same_on_a_server_as_on_a_directory() {
    let server = Server::start();
    let remote = run(quire().args(["shell", &server.url()]), SCRIPT);
    assert_script_ran(&remote);
    assert_eq!(remote.stderr, format!("Connected to {}.\n", server.url()));

    let directory = TempDir::new().unwrap();
    let local = shell(&directory, &[], SCRIPT);
    assert_script_ran(&local);
    assert_eq!(local.stderr, "Created the data directory data in-process.\n");
    let again =
        shell(&directory, &["-At", "-d", "shop", "-c", "SELECT sum(id) FROM item", "-c", r"\l s*"], "");
    assert!(again.stdout.starts_with("321\nshop|") && again.stderr.starts_with("Opened"), "{again:?}");
}

#[test]
fn a_script_saved_on_windows_gives_the_same() {
    let text = format!("\u{feff}{}", SCRIPT.replace('\n', "\r\n"));
    let (old_mac, mixed) = (
        SCRIPT.replace('\n', "\r"),
        SCRIPT.replace("green\n", "green\r\n").replace(";\n", ";\r\n").replace("\\.\n", "\\. \n"),
    );
    for bytes in [
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.into_bytes(),
        old_mac.into(),
        mixed.into(),
    ] {
        let directory = TempDir::new().unwrap();
        fs::write(directory.path().join("a.sql"), bytes).unwrap();
        assert_script_ran(&shell(&directory, &["-f", "a.sql"], ""));
    }
}

#[test]
fn an_undecodable_file_is_named_by_line_and_not_run() {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("a.sql"), b"SELECT 'caf\xc3\xa9';\nSELECT 'caf\xe9';\n").unwrap();
    let finished = shell(&directory, &["-f", "a.sql"], "");
    assert_eq!((finished.code, finished.stdout.as_str()), (Some(1), ""));
    assert!(finished.stderr.contains("a.sql: line 2 is not valid UTF-8"), "{finished:?}");
}

#[test]
fn a_code_page_is_announced_declared_or_given() {
    let directory = TempDir::new().unwrap();
    for (script, flag, stdout, stderr) in [
        (
            &b"SELECT 'caf\xe9';"[..],
            "-X",
            "café\n",
            "reading a.sql as windows-1252 (a guess, by which line 1 has \"café\")",
        ),
        (b"SELECT 'caf\xe9';", "--encoding=cp1251", "cafй\n", ""),
        (b"SET client_encoding = 'WIN1251';\nSELECT 'caf\xe9';", "-X", "cafй\n", ""),
    ] {
        fs::write(directory.path().join("a.sql"), script).unwrap();
        let finished = shell(&directory, &["-qAt", flag, "-f", "a.sql"], "");
        assert!(finished.stdout == stdout && finished.stderr.contains(stderr), "{finished:?}");
        assert_eq!(finished.stderr.is_empty(), stderr.is_empty(), "{finished:?}");
    }
}

#[test]
fn flags_choose_the_format_and_json_keeps_each_type() {
    let directory = TempDir::new().unwrap();
    let sql = r#"SELECT 'a,"b' AS x, 12345678901234567890.10 AS x, NULL AS n, true AS t, '{"k":[1]}'::json AS j, 'NaN'::real AS f"#;
    let json =
        r#"{"x": "a,\"b", "x_2": 12345678901234567890.10, "n": null, "t": true, "j": {"k":[1]}, "f": "NaN"}"#;
    for (flags, expected) in [
        (&["--json"][..], &*format!("[\n  {json}\n]\n")),
        (&["--csv"], "x,x,n,t,j,f\n\"a,\"\"b\",12345678901234567890.10,,t,\"{\"\"k\"\":[1]}\",NaN\n"),
        (&["-At", "-F;", "-0", "-P", "null=?"], "a,\"b;12345678901234567890.10;?;t;{\"k\":[1]};NaN\0"),
    ] {
        assert_eq!(shell(&directory, &[flags, &["-c", sql]].concat(), "").stdout, expected);
    }
}

#[test]
fn files_are_written_and_read_back_and_a_failure_spares_them() {
    let directory = TempDir::new().unwrap();
    let script = r"CREATE TABLE t AS SELECT :'v' AS a;
        \copy t to 'a b.bin' binary
        \copy t from 'a b.bin' (format binary)
        \copy t from latin.txt (encoding 'latin1')
        \copy t from program 'echo half; exit 1'
        \o out.txt
        TABLE t;
        \o
        SELECT nope \g out.txt
        \copy nope to out.txt";
    fs::write(directory.path().join("latin.txt"), b"\xe9\r\n").unwrap();
    let finished = shell(&directory, &["-qAt", "-v", "v=it's"], script);
    assert_eq!(
        fs::read_to_string(directory.path().join("out.txt")).unwrap(),
        "it's\nit's\né\n",
        "{finished:?}"
    );

    let failed = shell(&directory, &["-1", "-v", "ON_ERROR_STOP=1"], "DELETE FROM t; SELECT nope;");
    assert_eq!(
        (failed.code, &*shell(&directory, &["-Atc", "SELECT count(*) FROM t"], "").stdout),
        (Some(3), "3\n")
    );
}

#[test]
fn a_script_moves_to_the_next_host_only_if_its_session_held_nothing() {
    let spare = Server::start();
    for (before, stdout, code) in [
        ("SET application_name = 'mine';", "mine\n", 0),
        ("BEGIN;", "", 2),
        ("CREATE TEMP TABLE t ();", "", 2),
        ("SELECT set_config('search_path', '', false) \\gset", "", 2),
    ] {
        let mut first = Server::start();
        let mut shell = Process::spawn(
            quire().args([&format!("postgresql://{},{}", first.address, spare.address), "-qAt"]),
        );
        shell.feed(format!("{before}\n\\echo ready\n"));
        BufReader::new(shell.0.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
        first.process.signal(Signal::KILL);
        first.process.finish();
        shell.feed("SHOW application_name;\n\\q\n");
        let finished = shell.finish();
        assert_eq!((&*finished.stdout, finished.code), (stdout, Some(code)), "{finished:?}");
        assert_eq!(finished.stderr.contains(&format!("at {}", spare.address)), code == 0, "{finished:?}");
    }
}

#[test]
fn errors_have_a_place_and_a_caret_and_set_the_exit_status() {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("a.sql"), "SELECT 1;\nSELECT 'é',\n  nope;\nSELECT 2;\n").unwrap();
    let carried_on = shell(&directory, &["-qAt", "-f", "a.sql"], "");
    assert_eq!((carried_on.code, carried_on.stdout.as_str()), (Some(0), "1\n2\n"));
    assert_eq!(
        carried_on.stderr,
        "quire:a.sql:3: ERROR:  column \"nope\" does not exist\nLINE 2:   nope;\n          ^\n"
    );

    for (arguments, input, code, stdout) in [
        (&["-v", "ON_ERROR_STOP=1", "-f", "a.sql", "-c", "SELECT 3"][..], "", 3, "1\n"),
        (&[], "\\set ON_ERROR_STOP on\n\\i a.sql\nSELECT 3;", 3, "1\n"),
        (&["-c", "SELECT 3", "-f", "a.sql", "-c", "SELECT nope"], "", 1, "3\n1\n2\n"),
        (&["-f", "missing.sql"], "", 1, ""),
        (&["-d", "missing"], "", 2, ""),
        (&[], "\\c missing\nSELECT 'in the wrong database';", 2, ""),
        (&[], "SELECT 1;\n\\q\nSELECT 2;", 0, "1\n"),
        (&[], "\\restrict key\n\\echo smuggled\n", 0, ""),
        (&[], "COPY missing FROM stdin;\nSELECT 'data';\n\\.\nSELECT 1;", 0, "1\n"),
    ] {
        let finished = shell(&directory, &[&["-qAt"], arguments].concat(), input);
        assert_eq!((finished.code, finished.stdout.as_str()), (Some(code), stdout), "{arguments:?} {input}");
    }
    assert_eq!(run(quire().arg("--no-such-flag"), "").code, Some(1));
    assert_eq!(run(quire().args(["shell", &format!("postgresql://{}", free_address())]), "").code, Some(2));
}

#[test]
fn a_script_that_includes_itself_is_stopped() {
    let directory = TempDir::new().unwrap();
    fs::create_dir(directory.path().join("sql")).unwrap();
    fs::write(directory.path().join("sql/a.sql"), "\\ir a.sql\n").unwrap();
    let finished = shell(&directory, &["-f", "sql/a.sql"], "");
    assert!(finished.stderr.contains("sql/a.sql:1: error: scripts include each other"), "{finished:?}");
}

#[test]
fn with_no_target_it_opens_the_named_server_or_else_the_default_directory() {
    let (server, directory) = (Server::start(), TempDir::new().unwrap());
    let port = server.address.port().to_string();
    let remote = run(quire().current_dir(&directory).env("PGPORT", port), "");
    assert_eq!(remote.stderr, format!("Connected to {}.\n", server.url()));
    assert_eq!(run(quire().current_dir(&directory).arg("serv"), "").code, Some(1));
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);

    let local = run(quire().current_dir(&directory).arg("-q"), "");
    assert_eq!(local.stderr, "Created the data directory ./quire-data in-process.\n");
    let in_use = run(quire().arg("shell").arg(server.directory.path()), "");
    assert_eq!(in_use.code, Some(2), "{in_use:?}");
}

#[test]
fn a_closed_output_ends_it_quietly() {
    let directory = TempDir::new().unwrap();
    let mut shell = Process::spawn(quire().args(["shell", "-q"]).arg(directory.path()));
    drop(shell.0.stdout.take());
    shell.feed("SELECT repeat('x', 1000000);\n");
    let finished = shell.finish();
    assert_eq!((finished.code, finished.stderr.as_str()), (Some(141), ""));
}

#[test]
fn ctrl_c_cancels_the_query_and_stops_the_script() {
    let server = Server::start();
    let mut watcher = RawClient::log_in(server.address);
    let mut shell = Process::spawn(quire().args(["shell", &server.url(), "-qAt"]));
    shell.feed("CREATE TABLE started ()\\; COMMIT\\; SELECT pg_sleep(600); SELECT 'after';\n");
    eventually("the query runs", || watcher.query("SELECT 1 FROM started").starts_with('T'));
    shell.signal(Signal::INT);
    let finished = shell.finish();
    assert_eq!((finished.code, finished.stdout.as_str()), (Some(3), ""));
    assert!(finished.stderr.contains("canceling statement due to user request"), "{finished:?}");
}

#[test]
fn a_script_ends_with_its_connection_or_at_ctrl_c_while_it_waits_for_input() {
    let mut server = Server::start();
    let [mut interrupted, mut orphaned] = [(); 2].map(|()| {
        let mut shell = Process::spawn(quire().args(["shell", &server.url()]));
        shell.feed("\\echo ready\n");
        BufReader::new(shell.0.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
        shell
    });
    interrupted.signal(Signal::INT);
    assert_eq!(interrupted.finish().code, Some(3));
    server.stop();
    orphaned.feed("SELECT 1;\n");
    assert_eq!(orphaned.finish().code, Some(2));
}
