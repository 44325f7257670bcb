//! Chosen faults, with what must follow from each. Times here are simulated, and so exact.

use std::time::Duration;

use quire_check::workload::{Nodes, query};

use crate::faults::Fault;
use crate::scenario::{Load, await_whole, form, sql};
use crate::script::Script;
use crate::shape::MASTER_MODES as MODES;
use crate::world::World;

const MASTER: &str = "SELECT name FROM quire.nodes WHERE role = 'master'";
const CONTENTS: &str = "SELECT count(*) || ' ' || sum(length(filler)) FROM t";

/// Three nodes, `n1` the master, with a table of `rows` rows of a kilobyte.
pub fn cluster(seed: u64, mode: &'static str, rows: u32) -> (World, Load) {
    let mut world = World::new(seed, 3, 0, None);
    let load = form(&mut world, mode, false).unwrap();
    let fill = format!("INSERT INTO t SELECT n, repeat('x', 1000) FROM generate_series(1, {rows}) n");
    sql(&mut world, &load, "n1", &format!("CREATE TABLE t (id int PRIMARY KEY, filler text); {fill}"))
        .unwrap();
    sql(&mut world, &load, "n1", "SELECT quire.sync()").unwrap();
    (world, load)
}

#[test]
fn writes_resume_within_three_seconds_and_the_old_master_does_not_return_to_power() {
    let faults =
        [Fault::Kill(0), Fault::CutPower(0), Fault::Pause(0), Fault::Partition([0].into()), Fault::Mute(0)];
    for (seed, (mode, fault)) in
        (0..).zip(MODES.into_iter().flat_map(|mode| faults.iter().map(move |fault| (mode, fault))))
    {
        let (mut world, load) = cluster(seed, mode, 1);
        let struck = world.elapsed;
        fault.strike(&mut world);
        sql(&mut world, &load, "n2", "UPDATE t SET filler = ''").unwrap();
        assert!(
            world.elapsed - struck < Duration::from_secs(3),
            "{mode}, {fault:?}: {:?}",
            world.elapsed - struck
        );

        let successor = sql(&mut world, &load, "n2", MASTER).unwrap();
        Fault::Heal.strike(&mut world);
        await_whole(&mut world, &load).unwrap();
        assert!(successor != ["n1"] && sql(&mut world, &load, "n1", MASTER).unwrap() == successor);
    }
}

#[test]
fn one_election_replaces_the_leader_of_raft() {
    for seed in 0..12 {
        let (mut world, load) = cluster(seed, MODES[0], 1);
        // The founder goes on leading Raft, and the master needs its successor in order to drop it.
        sql(&mut world, &load, "n1", "SELECT quire.promote('n2')").unwrap();
        world.run_for(Duration::from_millis(500 + seed * 9));
        let struck = world.elapsed;
        Fault::Kill(0).strike(&mut world);
        sql(&mut world, &load, "n3", "UPDATE t SET filler = ''").unwrap();
        assert!(
            world.elapsed - struck < Duration::from_millis(1_200),
            "seed {seed}: {:?}",
            world.elapsed - struck
        );
    }
}

#[test]
fn a_node_that_is_cut_off_gives_its_answer_within_five_seconds() {
    for (mode, node) in MODES.into_iter().flat_map(|mode| [(mode, 0), (mode, 1)]) {
        let (mut world, load) = cluster(0, mode, 1);
        Fault::Partition([node].into()).strike(&mut world);
        let mut attempt = |statement: &'static str| {
            let (load, asked) = (load.clone(), world.elapsed);
            let answer = world.run(async move {
                query(&load.nodes.connect(&format!("n{}", node + 1)).await.unwrap(), statement).await
            });
            assert!(
                world.elapsed - asked < Duration::from_secs(5),
                "{mode}, {statement}: {:?}",
                world.elapsed - asked
            );
            answer.map(drop).map_err(|failure| failure.0.unwrap().code().to_owned())
        };
        assert_eq!(attempt("SET quire.read_consistency = 'linearizable'; TABLE t"), Err("57P03".into()));
        assert_eq!(attempt("DELETE FROM t"), Err("57P03".into()));
        assert_eq!(attempt("TABLE t"), if mode == "lazy-master" { Ok(()) } else { Err("57P03".into()) });
        assert_eq!(attempt("TABLE quire.nodes"), Ok(()));
    }
}

#[test]
fn slow_disks_cause_no_failover() {
    let (mut world, load) = cluster(0, MODES[0], 1);
    (0..3).for_each(|machine| Fault::SlowDisk { machine, millis: 2_500 }.strike(&mut world));
    for id in 2..6 {
        sql(&mut world, &load, "n3", &format!("INSERT INTO t VALUES ({id}, '')")).unwrap();
    }
    assert_eq!(sql(&mut world, &load, "n3", MASTER).unwrap(), ["n1"]);
}

#[test]
fn a_transfer_resumes_where_it_was_interrupted() {
    const ROWS: u32 = 6_000;
    let (mut world, load) = cluster(1, MODES[0], ROWS);
    (0..3).for_each(|node| drop(sql(&mut world, &load, &format!("n{}", node + 1), "SELECT pg_sleep(0.3)")));
    sql(&mut world, &load, "n1", "CHECKPOINT").unwrap();
    world.machines[2].wipe();
    world.start(2);
    // Too little gets through between two resets for the transfer ever to finish if it began again.
    world.net.state().reset_every_bytes = Some(2_000_000);
    await_whole(&mut world, &load).unwrap();
    assert!(world.net.state().resets >= 2);
    assert_eq!(sql(&mut world, &load, "n3", CONTENTS).unwrap(), [format!("{ROWS} {}", ROWS * 1_000)]);
}

#[test]
fn a_damaged_node_repairs_itself_from_a_peer() {
    // The pages are read only when they are needed, and the other files at the start.
    for (seed, file) in (0..).zip(["pages", "log-", "consensus"]) {
        for (node, mode) in [(0, MODES[0]), (1, MODES[1])] {
            let ((mut world, load), name) = (cluster(seed, mode, 100), format!("n{}", node + 1));
            sql(&mut world, &load, &name, "CHECKPOINT").unwrap();
            world.machines[node].kill();
            // The list of members is in that file, so even the founder must then be told of a peer.
            if file == "consensus" {
                world.machines[node].config.join = Some(world.machines[2].config.address);
            }
            world.machines[node].damage(file);
            world.start(node);
            assert_eq!(sql(&mut world, &load, &name, CONTENTS).unwrap(), ["100 100000"], "{file} of {name}");
            await_whole(&mut world, &load).unwrap();
        }
    }
}

#[test]
fn a_lazy_replica_that_is_behind_judges_a_write_by_the_masters_schema() {
    for (write, rows_after) in [
        ("INSERT INTO fresh VALUES (1)", "1"),
        ("INSERT INTO t (id, extra) VALUES (11, 0)", "0"),
        ("GRANT SELECT ON fresh TO PUBLIC", "0"),
        ("DROP TABLE IF EXISTS fresh", "42P01: relation \"fresh\" does not exist"),
    ] {
        let mut script = Script::new(3, "lazy-master", &[]);
        let [master, replica] = [1, 2].map(|node| script.connect(node));
        script.strike(Fault::Block(0, 1));
        script.ask(&master, "CREATE TABLE fresh (n int); ALTER TABLE t ADD extra int");
        assert!(script.ask(&replica, "TABLE fresh").starts_with("42P01"), "a read may be stale");
        let answer = replica.send(write);
        script.wait(50);
        script.heal();
        assert_eq!(script.world.finish(&answer), "", "{write}");
        assert_eq!(script.ask(&master, "SELECT count(*) FROM fresh"), rows_after);
    }
}
