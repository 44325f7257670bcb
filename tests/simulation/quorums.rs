//! `eager-quorum` under chosen faults. Times here are simulated, and so exact.

use std::time::Duration;

use crate::faults::Fault;
use crate::script::{Script, Session};
use crate::shape::QUORUM;

const BUMP: &str = "UPDATE t SET n = n + 1 WHERE id = 1";
const READ: &str = "SELECT n FROM t WHERE id = 1";

fn cluster<const SIZE: usize>(settings: &[&str]) -> (Script, [Session; SIZE]) {
    let mut script = Script::new(SIZE, QUORUM, settings);
    let sessions = std::array::from_fn(|index| script.connect(index + 1));
    (script, sessions)
}

/// The coordinator dies with every vote cast and none counted.
fn lose_coordinator(protocol: &str) -> String {
    let (mut script, [n1, n2, n3]) = cluster(&[&format!("commit_protocol = '{protocol}'")]);
    script.ask(&n1, "BEGIN; UPDATE t SET n = 1 WHERE id = 1");
    [1, 2].into_iter().for_each(|voter| script.strike(Fault::Block(voter, 0)));
    n1.send("COMMIT");
    script.wait(50);
    script.strike(Fault::Kill(0));
    script.narrate("n1 sends COMMIT, n2 and n3 vote yes, and n1 dies before it hears them.");
    script.wait(2_000);
    script.ask(&n2, "SELECT coordinator, state, waiting_for FROM quire.in_doubt");
    script.ask(&n2, "UPDATE t SET n = 2 WHERE id = 2 RETURNING n");
    script.ask(&n3, "SELECT n FROM t WHERE id = 2");
    script.ask(&n3, "SELECT n FROM t WHERE id = 1");
    script.ask(&n3, "UPDATE t SET n = n + 10 WHERE id = 1 RETURNING n");
    script.narrate("n1 starts again.");
    script.heal();
    script.ask(&n2, "SELECT n FROM t WHERE id <= 2 ORDER BY id");
    script.transcript
}

#[test]
fn two_phase_commit_blocks_on_a_dead_coordinator_where_three_phase_commit_finishes() {
    let manual = include_str!("../../docs/quorum.md");
    for protocol in ["two-phase", "three-phase"] {
        let transcript = lose_coordinator(protocol);
        assert!(manual.contains(&format!("```text\n{transcript}```")), "under {protocol}:\n{transcript}");
    }
}

#[test]
fn wherever_its_coordinator_is_lost_a_commit_is_settled_and_its_locks_freed_within_three_seconds() {
    let mut outcomes = std::collections::BTreeSet::new();
    for (moment, fault) in
        (0..14).zip([Fault::Kill(0), Fault::CutPower(0), Fault::Pause(0)].into_iter().cycle())
    {
        let (mut script, [n1, n2, _]) = cluster(&[]);
        script.ask(&n1, &format!("BEGIN; {BUMP}"));
        let told = n1.send("COMMIT");
        script.wait(moment * 2);
        script.strike(fault.clone());
        let (answer, waited) = script.timed(&n2, "UPDATE t SET n = n + 10 WHERE id = 1 RETURNING n");
        assert!(waited < Duration::from_secs(3), "{fault:?} at {moment}: {waited:?}");
        script.heal();
        let told = script.world.finish(&told);
        assert!(
            if answer == "11" { !told.starts_with("40001") } else { answer == "10" && !told.is_empty() },
            "{answer}, {told}"
        );
        outcomes.insert(answer);
    }
    assert_eq!(outcomes.len(), 2, "the moments must fall on both sides of the decision");
}

#[test]
fn one_node_that_is_dead_or_has_a_slow_disk_does_not_slow_the_others() {
    for protocol in ["commit_protocol = 'two-phase'", "commit_protocol = 'three-phase'"] {
        for fault in [Fault::Kill(0), Fault::SlowDisk { machine: 0, millis: 900 }] {
            let (mut script, [n1, n2, n3]) = cluster(&[protocol]);
            let round = |script: &mut Script| -> Duration {
                let bump = |session| {
                    Some(script.timed(session, BUMP)).filter(|(answer, _)| answer.is_empty()).unwrap().1
                };
                [&n2, &n3].repeat(20).into_iter().map(bump).sum()
            };
            let usual = round(&mut script);
            script.strike(fault.clone());
            (0..5).for_each(|_| drop(n1.send("UPDATE t SET n = n + 1 WHERE id = 2")));
            let stricken = round(&mut script);
            assert!(stricken < usual * 5 / 4, "{protocol}, {fault:?}: {stricken:?} against {usual:?}");
        }
    }
}

#[test]
fn clients_at_every_node_update_one_row_without_errors() {
    for settings in [&[][..], &["quorum = 'read-one-write-all'"], &["weights = 'n2=0,n4=2,n5=3'"]] {
        let (mut script, sessions) = cluster::<5>(settings);
        let answers: Vec<_> =
            sessions.iter().flat_map(|session| (0..20).map(|_| session.send(BUMP))).collect();
        answers.iter().for_each(|answer| assert_eq!(script.world.finish(answer), ""));
        assert_eq!(script.ask(&sessions[0], READ), "100");
    }
}

#[test]
fn a_deadlock_across_three_nodes_has_one_victim_within_two_seconds() {
    // Each read lock stays on its own node, so no node sees more than one edge of the cycle.
    let (mut script, sessions) = cluster::<3>(&["quorum = 'read-one-write-all'"]);
    for (session, id) in sessions.iter().zip(1..) {
        script.ask(session, &format!("BEGIN; SELECT FROM t WHERE id = {id} FOR SHARE"));
    }
    let update = |index: usize| {
        sessions[index].send(&format!("UPDATE t SET n = 1 WHERE id = {}; COMMIT", (index + 1) % 3 + 1))
    };
    let (mut answers, onlooker) = (vec![update(0), update(1)], script.connect(1));
    script.wait(3_000);
    assert_eq!(script.ask(&onlooker, "SELECT count(*) FROM quire.lock_waits"), "2", "a chain is no deadlock");
    answers.push(update(2));
    script.wait(2_000);
    let mut answers: Vec<_> = answers.iter().map(|answer| answer.take().unwrap()).collect();
    answers.sort();
    assert_eq!(answers, ["", "", "40P01: deadlock detected"]);
}

#[test]
fn a_heavy_node_goes_on_alone_and_the_many_cannot_change_that() {
    let (mut script, [n1, _, n3]) = cluster(&["weights = 'n3=3'"]);
    script.strike(Fault::Partition([2].into()));
    script.wait(2_000);
    assert_eq!(script.ask(&n3, &format!("{BUMP}; {READ}")), "1");
    let alter = |setting| format!("ALTER DATABASE postgres SET quire.{setting}");
    for statement in [READ.into(), BUMP.into(), alter("weights = 'n3=1'"), alter("mode = 'eager-master'")] {
        let (answer, waited) = script.timed(&n1, &statement);
        assert!(
            answer.starts_with("57P03") && answer.contains("n3") && waited < Duration::from_secs(5),
            "{answer}"
        );
    }
    assert_eq!(script.ask(&n3, BUMP), "");
    script.heal();
    assert_eq!(
        script.ask(&n1, &format!("{READ}; SHOW quire.weights; SHOW quire.mode")),
        "2\nn1=1,n2=1,n3=3\neager-quorum"
    );
}

#[test]
fn under_read_one_write_all_a_lone_node_reads_and_nobody_writes() {
    let (mut script, [n1, _, n3]) = cluster(&["quorum = 'read-one-write-all'"]);
    script.ask(&n1, BUMP);
    script.strike(Fault::Partition([2].into()));
    for _ in 0..2 {
        assert_eq!(
            script.ask(&n3, &format!("BEGIN ISOLATION LEVEL SERIALIZABLE; {READ} FOR SHARE; COMMIT")),
            "1"
        );
        assert!(script.ask(&n1, BUMP).starts_with("57P03: no write quorum"));
    }
}

#[test]
fn a_transaction_that_has_lost_its_locks_cannot_overwrite_the_next_holder() {
    let (mut script, [n1, _, n3]) = cluster(&[]);
    script.ask(&n3, &format!("BEGIN; SET LOCAL quire.request_id = 'r'; {BUMP}"));
    script.strike(Fault::Partition([2].into()));
    assert_eq!(script.ask(&n1, &format!("{BUMP}; {BUMP}; {READ}")), "2");
    script.heal();
    assert!(script.ask(&n3, "COMMIT").starts_with("40001"));

    script.ask(&n3, "BEGIN; SET LOCAL quire.request_id = 'r'");
    script.strike(Fault::ResetConnections(0));
    script.wait(500);
    let n2 = script.connect(2);
    assert_eq!(script.ask(&n2, "SELECT quire.committed('r')"), "f");
    assert!(script.ask(&n3, "COMMIT").starts_with("40001"), "false must be final");
}

#[test]
fn what_is_in_doubt_is_waited_for_and_never_left_out() {
    let (mut script, [n1, n2, _]) = cluster(&["commit_protocol = 'two-phase'"]);
    script.ask(&n1, "CREATE TABLE heap (a int)");
    script.ask(&n1, "BEGIN; INSERT INTO heap VALUES (1); SELECT quire.saga_step('s', 'SELECT 1')");
    [1, 2].into_iter().for_each(|voter| script.strike(Fault::Block(voter, 0)));
    n1.send("COMMIT");
    script.wait(50);
    script.strike(Fault::Kill(0));
    assert_eq!(script.ask(&n2, BUMP), "");
    for read in ["TABLE quire.sagas", "TABLE heap", "BEGIN ISOLATION LEVEL SERIALIZABLE; TABLE heap"] {
        assert!(script.ask(&n2, read).starts_with("57P03"), "{read}");
    }
}

#[test]
fn a_hot_row_gives_no_errors_while_the_first_of_its_lock_sites_comes_back() {
    let (mut script, [_, n2, n3]) = cluster(&[]);
    let others = [2, 3].map(|node| script.connect(node));
    script.strike(Fault::Kill(0));
    let answers: Vec<_> = [&n2, &n3]
        .into_iter()
        .chain(&others)
        .flat_map(|session| (0..30).map(|_| session.send(BUMP)))
        .collect();
    script.wait(300);
    script.strike(Fault::Heal);
    answers.iter().for_each(|answer| assert_eq!(script.world.finish(answer), ""));
    assert_eq!(script.ask(&n2, READ), "120");
}
