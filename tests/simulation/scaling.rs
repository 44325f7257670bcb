//! What adding nodes costs in each mode, in simulated time, where no node takes another's processor.
//!
//! The load is that of Gray, Helland, O'Neil and Shasha in "The Dangers of Replication and a Solution": every node
//! starts transactions at one rate, and each updates a few random rows of a table of fixed size.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::join_all;
use quire_check::workload::{Nodes, query};
use tokio::time::{Instant, sleep, sleep_until};

use crate::chores::set;
use crate::scenario::{Load, await_whole, form, sql};
use crate::world::World;

const SETUPS: [(&str, &str); 5] = [
    ("eager-master", "three-phase"),
    ("eager-quorum", "three-phase"),
    ("eager-quorum", "two-phase"),
    ("lazy-master", "three-phase"),
    ("lazy-multi-master", "three-phase"),
];
const ROWS: u32 = 120;
const ACTIONS: usize = 4;
const ACTION_TIME: Duration = Duration::from_millis(10);
/// The mean time between the starts of one node's transactions.
const PERIOD_MILLIS: u64 = 200;

fn cluster(size: usize, (mode, protocol): (&'static str, &str)) -> (World, Load) {
    let mut world = World::new(0, size, 0, None);
    let load = form(&mut world, mode, false).unwrap();
    let table = format!(
        "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t SELECT generate_series(1, {ROWS}), 0"
    );
    for statement in [&set("commit_protocol", protocol), &table, "SELECT quire.sync()"] {
        sql(&mut world, &load, "n1", statement).unwrap();
    }
    await_whole(&mut world, &load).unwrap();
    (world, load)
}

/// Between nodes, for one client's commits at `n1`, less what an idle cluster sends.
fn messages_per_commit(world: &mut World, load: &Load) -> f64 {
    const COMMITS: u32 = 100;
    let sent = |world: &World| world.net.state().peer_messages as f64;
    let (before, started, load) = (sent(world), world.elapsed, load.clone());
    world.run(async move {
        let client = load.nodes.connect("n1").await.unwrap();
        for _ in 0..COMMITS {
            query(&client, "UPDATE t SET n = n + 1 WHERE id = 1").await.unwrap();
            sleep(Duration::from_millis(30)).await;
        }
    });
    let busy = sent(world);
    world.run_for(world.elapsed - started);
    ((busy - before) - (sent(world) - busy)) / f64::from(COMMITS)
}

/// How often each SQLSTATE ended a transaction.
fn contend(world: &mut World, load: &Load, duration: Duration) -> BTreeMap<String, u32> {
    let (load, outcomes) = (load.clone(), Rc::new(RefCell::new(BTreeMap::new())));
    let counts = outcomes.clone();
    world.run(async move {
        let client = async |node: String, seed| {
            let (client, mut random) = (load.nodes.connect(&node).await.unwrap(), Rng::with_seed(seed));
            let (mut due, end) = (Instant::now(), Instant::now() + duration);
            while Instant::now() < end {
                due += Duration::from_millis(random.u64(..2 * PERIOD_MILLIS));
                sleep_until(due).await;
                let transaction = async {
                    query(&client, "BEGIN").await?;
                    for _ in 0..ACTIONS {
                        query(
                            &client,
                            &format!("UPDATE t SET n = n + 1 WHERE id = {}", random.u32(1..=ROWS)),
                        )
                        .await?;
                        sleep(ACTION_TIME).await;
                    }
                    query(&client, "COMMIT").await
                };
                let outcome = transaction
                    .await
                    .map_or_else(|failure| failure.0.unwrap().code().into(), |_| "00000".into());
                if outcome != "00000" {
                    query(&client, "ROLLBACK").await.unwrap();
                }
                *counts.borrow_mut().entry(outcome).or_default() += 1;
            }
        };
        join_all(load.nodes.names().into_iter().zip(0..).map(|(node, seed)| client(node, seed))).await;
    });
    outcomes.take()
}

#[test]
fn a_master_sends_in_proportion_to_its_replicas_and_peers_to_their_square() {
    let growth = |setup| {
        let [few, many] = [3, 5].map(|size| {
            let (mut world, load) = cluster(size, setup);
            messages_per_commit(&mut world, &load)
        });
        many / few
    };
    let [master, quorum] = [SETUPS[0], SETUPS[1]].map(growth);
    assert!((1.5..2.5).contains(&master) && (2.5..4.5).contains(&quorum), "{master}, {quorum}");
}

#[test]
#[ignore = "a measurement of some minutes: run it with --release, --ignored and --nocapture"]
fn dangers_of_replication() {
    println!(
        "| Mode | Nodes | Messages for a commit | Commits | Deadlocks | Other aborts | Reconciliations |"
    );
    for setup in SETUPS {
        for size in [3, 5, 7, 9] {
            let (mut world, load) = cluster(size, setup);
            let messages = messages_per_commit(&mut world, &load);
            let mut outcomes = contend(&mut world, &load, Duration::from_secs(300));
            let [commits, deadlocks] = ["00000", "40P01"].map(|state| outcomes.remove(state).unwrap_or(0));
            for node in load.nodes.names() {
                sql(&mut world, &load, &node, "SELECT quire.sync()").unwrap();
            }
            let mut number = |query| sql(&mut world, &load, "n1", query).unwrap()[0].parse::<u32>().unwrap();
            let (reconciliations, updates) =
                (number("SELECT count(*) FROM quire.conflicts"), number("SELECT sum(n) - 100 FROM t"));
            assert_eq!(
                updates < commits * ACTIONS as u32,
                reconciliations > 0,
                "only a reconciliation loses an update"
            );
            let aborts: u32 = outcomes.values().sum();
            println!(
                "| {setup:?} | {size} | {messages:.1} | {commits} | {deadlocks} | {aborts} | {reconciliations} |"
            );
        }
    }
}
