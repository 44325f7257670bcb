//! How `quire serve` is configured, and how `quire demo` starts and cleans up.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::process::CommandExt;

use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::TempDir;

use crate::process::{Process, Server, eventually, free_address, quire, run};

#[test]
fn flags_win_over_variables_and_those_over_the_file() {
    let (directory, address) = (TempDir::new().unwrap(), free_address());
    let config = directory.path().join("quire.toml");
    fs::write(&config, format!("\u{feff}data = 'db'\r\nlisten = '{}'\r\nnode = 'file'\r\n", free_address()))
        .unwrap();
    let mut command = quire();
    command.args(["serve", "--node", "flag", "--config"]).arg(&config);
    let _node =
        Process::spawn(command.env("QUIRE_NODE", "variable").env("QUIRE_LISTEN", address.to_string()));
    let url = format!("postgresql://{address}");
    eventually("the node gives its name", || {
        run(quire().args(["shell", &url, "-Atc", "SELECT name FROM quire.nodes"]), "").stdout == "flag\n"
    });
    assert!(directory.path().join("db").is_dir());
}

#[test]
fn the_file_may_be_saved_in_any_encoding_with_any_line_ends() {
    let text = "# Größe\nnode = 'Zoë'\ndata = 'db'\n";
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    for bytes in [
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        encoding_rs::WINDOWS_1252.encode(&text.replace('\n', "\r")).0.into_owned(),
        text.replacen('\n', "\r\n", 2).into_bytes(),
    ] {
        let (directory, address) = (TempDir::new().unwrap(), free_address());
        fs::write(directory.path().join("a.toml"), bytes).unwrap();
        let _node = Process::spawn(quire().current_dir(&directory).args([
            "serve",
            "--config=a.toml",
            &format!("--listen={address}"),
        ]));
        eventually("the node gives its name", || {
            run(quire().args([&format!("postgresql://{address}"), "-Atc", "SHOW quire.node"]), "").stdout
                == "Zoë\n"
        });
    }
}

#[test]
fn a_refusal_to_start_says_why() {
    let (server, directory) = (Server::start(), TempDir::new().unwrap());
    fs::write(directory.path().join("typo.toml"), "data = 'db'\nlisen = 'x'\n").unwrap();
    for (arguments, reason) in [
        (&[][..], "--data"),
        (&["--config", "typo.toml"], "line 2: unknown key \"lisen\"; did you mean \"listen\"?"),
        (&["--data", "db", "--witness", "--priority", "-1"], "--peer-listen"),
        (&["--config", "missing.toml"], "missing.toml"),
        (&["--data", "db", "--listen", "nowhere"], "--listen"),
        (&["--data", "db", "--listen", &server.address.to_string()], "in use"),
    ] {
        let finished = run(quire().current_dir(&directory).arg("serve").args(arguments), "");
        assert!(finished.code == Some(1) && finished.stderr.contains(reason), "{finished:?}");
    }
}

fn node_address(line: &str) -> Option<SocketAddr> {
    line.strip_prefix("  n")?.split_once('@')?.1.strip_suffix("/postgres")?.parse().ok()
}

#[test]
fn a_demo_runs_piped_input_in_its_mode_and_leaves_nothing() {
    let scratch = TempDir::new().unwrap();
    let input = "SHOW quire.mode; SELECT count(*) FROM quire.nodes WHERE state = 'up';";
    let finished =
        run(quire().env("TMPDIR", scratch.path()).args(["demo", "--mode", "lazy-master", "-At"]), input);
    assert_eq!((finished.code, finished.stdout.as_str()), (Some(0), "lazy-master\n3\n"), "{finished:?}");
    let addresses: Vec<_> = finished.stderr.lines().filter_map(node_address).collect();
    assert_eq!(addresses.len(), 3);
    assert!(finished.stderr.contains("Watch it at http://127.0.0.1:"), "{finished:?}");
    assert!(addresses.iter().all(|address| TcpStream::connect(address).is_err()));

    let refused =
        run(quire().env("TMPDIR", scratch.path()).args(["demo", "--nodes", "1", "--mode", "it's"]), "");
    assert!(refused.code == Some(1) && refused.stderr.contains("quire.mode"), "{refused:?}");
    assert_eq!(fs::read_dir(&scratch).unwrap().count(), 0);
}

#[test]
fn no_node_outlives_its_demo() {
    for signal in [Signal::INT, Signal::TERM, Signal::KILL] {
        let scratch = TempDir::new().unwrap();
        let mut demo = Process::spawn(
            quire().env("TMPDIR", scratch.path()).args(["demo", "--nodes", "1"]).process_group(0),
        );
        let mut lines = BufReader::new(demo.0.stderr.take().unwrap()).lines();
        let address = lines.find_map(|line| node_address(&line.unwrap())).unwrap();
        kill_process_group(Pid::from_child(&demo.0), signal).unwrap();
        demo.finish();
        eventually("the node is gone", || TcpStream::connect(address).is_err());
        assert!(signal == Signal::KILL || fs::read_dir(&scratch).unwrap().count() == 0);
    }
}
