//! Every change of mode, under writes at every node, and the README's tour of the modes.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;

use quire_harness::{Cluster, eventually, query};

use crate::process::{quire, run};

const QUIRE: &str = env!("CARGO_BIN_EXE_quire");
const MODES: [&str; 4] = ["eager-master", "eager-quorum", "lazy-master", "lazy-multi-master"];
/// A walk from the first mode that takes each of the twelve changes once.
const WALK: [usize; 13] = [0, 1, 0, 2, 0, 3, 1, 2, 1, 3, 2, 3, 0];

#[test]
fn all_twelve_changes_of_mode_lose_nothing_and_drop_no_connection() {
    assert_eq!(WALK.windows(2).collect::<BTreeSet<_>>().len(), 12);
    let cluster = Cluster::start(QUIRE, 3, MODES[0]);
    cluster.nodes[0].sql(
        "CREATE TABLE receipts (id bigserial PRIMARY KEY); CREATE TABLE counter (n int); INSERT INTO counter VALUES (0);
         ALTER TABLE counter ALTER n SET (quire.merge = 'sum')",
    );
    cluster.nodes[0].sql("CREATE DATABASE beside");
    cluster.nodes[1].sql("ALTER DATABASE beside SET quire.mode = 'eager-quorum'");
    let (stop, counts) = (AtomicBool::new(false), [0, 1, 2].map(|_| AtomicUsize::new(0)));
    let count_up = |node: usize| {
        let mut client = cluster.nodes[node].connect();
        while !stop.load(Ordering::Relaxed) {
            match query(&mut client, "UPDATE counter SET n = n + 1; INSERT INTO receipts DEFAULT VALUES") {
                Ok(_) => drop(counts[node].fetch_add(1, Ordering::Relaxed)),
                Err(error) if error.starts_with("40001") => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    };
    thread::scope(|scope| {
        let writers = [0, 1, 2].map(|node| scope.spawn(move || count_up(node)));
        let changes = WALK[1..].iter().zip(cluster.nodes.iter().cycle()).try_for_each(|(mode, node)| {
            let before = counts.each_ref().map(|count| count.load(Ordering::Relaxed));
            let has_written = |node: usize| {
                counts[node].load(Ordering::Relaxed) > before[node] + 3 || writers[node].is_finished()
            };
            eventually(|| (0..3).all(has_written).then_some(()).ok_or("a node takes no writes".into()));
            node.try_sql(&format!("ALTER DATABASE postgres SET quire.mode = '{}'", MODES[*mode]))?;
            node.try_sql("SHOW quire.mode")
                .and_then(|shown| if shown == MODES[*mode] { Ok(()) } else { Err(shown) })
        });
        stop.store(true, Ordering::Relaxed);
        writers.into_iter().try_for_each(|writer| writer.join().unwrap()).and(changes).unwrap();
    });
    let total: usize = counts.into_iter().map(AtomicUsize::into_inner).sum();
    assert_eq!(
        cluster.agreed("SELECT n, (SELECT count(*) FROM receipts) FROM counter"),
        format!("{total}|{total}")
    );
    assert_eq!(
        query(&mut cluster.nodes[2].try_connect("beside").unwrap(), "SHOW quire.mode").unwrap(),
        MODES[1]
    );
}

/// In the tour, a comment after `-->` gives a line of that statement's output, or the start of its error.
#[test]
fn the_tour_plays_out_as_the_readme_says() {
    let readme = include_str!("../../README.md");
    let tour =
        readme.split("## A tour").nth(1).unwrap().split("```").nth(1).unwrap().strip_prefix("sql").unwrap();
    let promised = tour.lines().filter_map(|line| Some(line.split_once("--> ")?.1));
    let (errors, rows): (Vec<_>, Vec<_>) = promised.partition(|line| line.starts_with("ERROR"));
    let finished = run(quire().args(["demo", "-qAt"]), tour);
    assert_eq!(
        finished.stdout.lines().filter(|line| !line.is_empty()).collect::<Vec<_>>(),
        rows,
        "{finished:?}"
    );
    let reported: Vec<_> =
        finished.stderr.lines().filter(|line| line.to_lowercase().contains("error")).collect();
    assert_eq!(reported.len(), errors.len(), "{finished:?}");
    for (reported, promised) in reported.iter().zip(errors) {
        assert!(
            reported.contains(promised.trim_start_matches("ERROR: ").trim_end_matches('…')),
            "{reported}"
        );
    }
}
