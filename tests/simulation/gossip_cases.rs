//! Chosen faults in `lazy-multi-master`, with what must follow from each.

use std::time::Duration;

use quire_check::workload::{Nodes, query};

use crate::cases::cluster;
use crate::chores::set;
use crate::clashes::MODE;
use crate::faults::Fault;
use crate::scenario::{Load, await_whole, sql};
use crate::script::Script;
use crate::world::World;

const COUNT: &str = "SELECT count(*) FROM t";

/// Runs a statement once, and gives its SQLSTATE if it fails.
fn attempt(world: &mut World, load: &Load, node: &'static str, statement: &str) -> Result<(), String> {
    let (load, statement) = (load.clone(), statement.to_owned());
    let answer = world.run(async move { query(&load.nodes.connect(node).await.unwrap(), &statement).await });
    answer.map(drop).map_err(|failure| failure.0.unwrap().code().to_owned())
}

#[test]
fn commits_spread_through_any_node_that_can_be_reached() {
    let (mut world, load) = cluster(0, MODE, 1);
    [Fault::Block(0, 2), Fault::Block(2, 0)].iter().for_each(|fault| fault.strike(&mut world));
    sql(&mut world, &load, "n1", "INSERT INTO t VALUES (2, '')").unwrap();
    sql(&mut world, &load, "n3", "INSERT INTO t VALUES (3, '')").unwrap();
    world.run_for(Duration::from_secs(3));
    for node in ["n1", "n3"] {
        assert_eq!(sql(&mut world, &load, node, COUNT).unwrap(), ["3"]);
    }
}

#[test]
fn a_change_of_schema_needs_a_majority_and_a_change_of_mode_needs_all() {
    let (mut world, load) = cluster(0, MODE, 1);
    Fault::Partition([2].into()).strike(&mut world);
    let asked = world.elapsed;
    assert_eq!(attempt(&mut world, &load, "n3", "ALTER TABLE t DROP filler"), Err("57P03".into()));
    assert!(world.elapsed - asked < Duration::from_secs(5));
    assert_eq!(attempt(&mut world, &load, "n2", "ALTER TABLE t ADD extra int DEFAULT 7"), Ok(()));
    assert_eq!(attempt(&mut world, &load, "n2", &set("mode", "eager-master")), Err("57P03".into()));
    assert_eq!(attempt(&mut world, &load, "n3", "INSERT INTO t VALUES (2, '')"), Ok(()));
    Fault::Heal.strike(&mut world);
    await_whole(&mut world, &load).unwrap();
    sql(&mut world, &load, "n3", "SELECT quire.sync()").unwrap();
    assert_eq!(sql(&mut world, &load, "n1", "SELECT sum(extra) FROM t").unwrap(), ["14"]);
}

#[test]
fn a_change_of_schema_whose_node_dies_at_any_moment_holds_up_no_other() {
    for millis in (0..60).step_by(6) {
        let (mut world, load) = cluster(millis, MODE, 1);
        let own = load.clone();
        world.spawn(
            async move { drop(own.insist("n3", "ALTER TABLE t ADD first int", Duration::ZERO).await) },
        );
        world.run_for(Duration::from_millis(10 + millis));
        Fault::CutPower(2).strike(&mut world);
        sql(&mut world, &load, "n2", "ALTER TABLE t ADD IF NOT EXISTS second int").unwrap();
        Fault::Heal.strike(&mut world);
        await_whole(&mut world, &load).unwrap();
        sql(&mut world, &load, "n2", "SELECT quire.sync()").unwrap();
        let [at_second, at_third] =
            ["n2", "n3"].map(|node| sql(&mut world, &load, node, "SELECT to_json(t) FROM t").unwrap());
        assert!(at_second == at_third && at_third[0].contains("second"), "after {millis} ms");
    }
}

#[test]
fn a_loser_is_listed_whatever_the_next_mode_does_to_its_table() {
    let (mut world, load) = cluster(0, MODE, 1);
    Fault::Partition([2].into()).strike(&mut world);
    for node in ["n1", "n3"] {
        sql(&mut world, &load, node, &format!("UPDATE t SET filler = '{node}'")).unwrap();
    }
    Fault::Heal.strike(&mut world);
    sql(&mut world, &load, "n2", &set("mode", "eager-master")).unwrap();
    sql(&mut world, &load, "n2", "DROP TABLE t").unwrap();
    assert_eq!(sql(&mut world, &load, "n2", "SELECT loser_origin FROM quire.conflicts").unwrap(), ["n1"]);
}

#[test]
fn neither_a_busy_row_nor_an_open_change_of_schema_holds_merges_up_for_long() {
    let turns = "UPDATE t SET filler = 'busy'; SELECT pg_sleep(0.3)";
    for (local, remote) in [
        (turns, "DELETE FROM t"),
        ("ALTER TABLE t ADD IF NOT EXISTS x int; SELECT pg_sleep(2)", "CREATE TABLE c AS TABLE t"),
    ] {
        let (mut world, load) = cluster(0, MODE, 1);
        for own in [load.clone(), load.clone()] {
            world.spawn(async move {
                for _ in 0..30 {
                    let _ = own.insist("n2", local, Duration::ZERO).await;
                }
            });
        }
        world.run_for(Duration::from_millis(100));
        let started = world.elapsed;
        sql(&mut world, &load, "n1", remote).unwrap();
        sql(&mut world, &load, "n1", "SELECT quire.sync()").unwrap();
        assert!(world.elapsed - started < Duration::from_secs(3), "{remote}: {:?}", world.elapsed - started);
    }
}

#[test]
fn a_clock_that_is_far_ahead_is_reported_and_wins_no_race() {
    let (mut world, load) = cluster(0, MODE, 1);
    Fault::JumpClock { machine: 2, seconds: 86_400 }.strike(&mut world);
    world.run_for(Duration::from_secs(1));
    assert_eq!(
        sql(&mut world, &load, "n1", "SELECT name FROM quire.nodes WHERE clock_ahead_s > 80000").unwrap(),
        ["n3"]
    );
    Fault::Partition([2].into()).strike(&mut world);
    sql(&mut world, &load, "n3", "UPDATE t SET filler = 'early'").unwrap();
    world.run_for(Duration::from_secs(1));
    sql(&mut world, &load, "n1", "UPDATE t SET filler = 'late'").unwrap();
    Fault::Heal.strike(&mut world);
    await_whole(&mut world, &load).unwrap();
    sql(&mut world, &load, "n1", "SELECT quire.sync()").unwrap();
    assert_eq!(sql(&mut world, &load, "n3", "SELECT filler FROM t").unwrap(), ["late"]);
}

#[test]
fn a_damaged_node_is_reloaded_and_loses_no_commit_of_its_own() {
    let (mut world, load) = cluster(0, MODE, 100);
    Fault::Partition([1].into()).strike(&mut world);
    sql(&mut world, &load, "n2", "DELETE FROM t WHERE id = 1").unwrap();
    sql(&mut world, &load, "n2", "CHECKPOINT").unwrap();
    world.machines[1].kill();
    world.machines[1].damage("pages");
    Fault::Heal.strike(&mut world);
    for node in ["n2", "n1"] {
        assert_eq!(sql(&mut world, &load, node, COUNT).unwrap(), ["99"]);
    }
    assert_eq!(attempt(&mut world, &load, "n2", "INSERT INTO t VALUES (1, '')"), Ok(()));
}

#[test]
fn the_log_is_kept_for_a_member_that_is_away_and_no_longer() {
    let (mut world, load) = cluster(0, MODE, 1);
    let log_files = |world: &mut World| {
        world.run_for(Duration::from_secs(4));
        sql(world, &load, "n1", "CHECKPOINT").unwrap();
        world.machines[0].files().iter().filter(|name| name.starts_with("log-")).count()
    };
    Fault::Kill(2).strike(&mut world);
    for id in 2..60 {
        sql(&mut world, &load, "n1", &format!("INSERT INTO t VALUES ({id}, repeat('x', 1000))")).unwrap();
    }
    assert!(log_files(&mut world) > 10);
    Fault::Heal.strike(&mut world);
    assert!(log_files(&mut world) < 4);
    assert_eq!(sql(&mut world, &load, "n3", COUNT).unwrap(), ["59"]);
}

#[test]
fn a_merge_that_loses_patience_does_not_take_the_locks_of_one_that_is_being_flushed() {
    let mut script = Script::new(3, MODE, &[]);
    let [remote, idler, loader, counter] = [2, 1, 1, 1].map(|node| script.connect(node));
    script.ask(&idler, "BEGIN; UPDATE t SET n = 1 WHERE id = 2");
    script.ask(&loader, "BEGIN; INSERT INTO t SELECT generate_series(11, 100), 0");
    script.strike(Fault::SlowDisk { machine: 0, millis: 2_000 });
    loader.send("COMMIT");
    script.wait(1_800);
    for rows in ["id = 1", "id <= 2"] {
        script.ask(&remote, &format!("UPDATE t SET n = n + 1 WHERE {rows}"));
        script.wait(50);
    }
    // The first merge waits for the disk, and the second for the idler. The large commit gets the desk meanwhile.
    let answer = script.ask(&counter, "BEGIN; UPDATE t SET n = n + 10 WHERE id = 1 RETURNING n");
    assert!(
        answer == "11" || answer == "12" || answer.starts_with("40001"),
        "it wrote over the merge: {answer}"
    );
}
