//! `quire check`, pointed at a real node.

use rustix::process::Signal;

use crate::process::{Process, Server, eventually, free_address, quire, run};

fn tables(server: &Server) -> String {
    run(
        quire().args([
            "shell",
            &server.url(),
            "-Atc",
            "SELECT count(*) FROM pg_tables WHERE schemaname = 'public'",
        ]),
        "",
    )
    .stdout
}

#[test]
fn a_sound_node_passes_and_one_that_is_down_is_reported() {
    let (server, absent) = (Server::start(), format!("postgresql://postgres@{}/postgres", free_address()));
    let options = ["--duration", "1", "--clients", "4", "--isolation", "repeatable-read"];
    let finished = run(quire().args(["check", &absent, &server.url()]).args(options), "");
    assert_eq!(finished.code, Some(0), "{finished:?}");
    for line in ["eager-master", &format!("Down at the end, and not compared: {absent}"), "Passed"] {
        assert!(finished.stdout.contains(line), "{finished:?}");
    }
    assert_eq!(tables(&server), "0\n");
}

#[test]
fn an_interrupted_check_drops_its_table() {
    let server = Server::start();
    let mut check = Process::spawn(quire().args(["check", &server.url(), "--duration", "600"]));
    eventually("the scratch table exists", || tables(&server) == "1\n");
    check.signal(Signal::INT);
    assert_eq!(check.finish().code, Some(1));
    assert_eq!(tables(&server), "0\n");
}

#[test]
fn a_check_fails_if_nothing_commits_or_nothing_answers() {
    let server = Server::start();
    // Its only client is dealt to the first URL in order, which names no database.
    let nowhere = format!("postgresql://postgres@{}/absent", server.address);
    let finished =
        run(quire().args(["check", &nowhere, &server.url(), "--duration", "1", "--clients", "1"]), "");
    assert!(finished.code == Some(1) && finished.stdout.contains("nothing committed"), "{finished:?}");
    let finished = run(quire().args(["check", &nowhere]), "");
    assert!(finished.code == Some(1) && finished.stderr.contains("no node answers"), "{finished:?}");
}
