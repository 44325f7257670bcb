//! The status page in a real browser, while nodes fail.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use quire_harness::{Cluster, query};

use crate::{QUIRE, run};

/// These would run, or end the page's own script, if they were ever taken for markup.
const NODE: &str = "<img src=x onerror=alert(1)>";
const DATABASE: &str = "</script><script>alert(2)</script> & #";

#[test]
fn the_page_shows_a_failover_as_it_happens() {
    let mut cluster = Cluster::start(QUIRE, 2, "eager-master");
    cluster.add(&[]).flags[0] = format!("--node={NODE}");
    cluster.nodes[2].start();
    cluster.nodes[2].await_status("/ready", 200);
    let [master, watched, _] = &cluster.nodes[..] else { unreachable!() };
    watched.sql(&format!("CREATE DATABASE \"{DATABASE}\""));
    watched.sql(&format!("ALTER DATABASE \"{DATABASE}\" SET quire.mode = 'lazy-multi-master'"));
    watched.sql("CREATE TABLE t (v text)");

    let mut browser = Command::new("node");
    browser.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/external/page/watch.mjs"));
    browser.arg(format!("http://{}/", watched.http_address())).args([NODE, DATABASE]);
    browser.args([master, watched].map(|node| node.process_id().to_string()));
    browser.arg(concat!(env!("CARGO_TARGET_TMPDIR"), "/status-page.png"));
    let (mut client, is_over) = (watched.connect(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) && !client.is_closed() {
                let _ = query(&mut client, "INSERT INTO t VALUES ('treasure'); SELECT pg_sleep(0.01)");
            }
        });
        let outcome = scope.spawn(|| run(&mut browser)).join();
        is_over.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}
