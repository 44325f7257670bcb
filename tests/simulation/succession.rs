//! Updates of a row whose last commit is logged, but is held up on its way to the replicas.

use crate::faults::Fault;
use crate::script::{Answer, Script, Session};

const ADD_TEN: &str = "UPDATE t SET n = n + 10 WHERE id = 1";

/// `n1` is the master and is cut off, for too short a time to notice, while it commits `change`. The session has
/// begun a transaction before that, and so needs nobody's confirmation.
fn held_up(change: &str) -> (Script, Answer, Session) {
    let mut script = Script::new(3, "eager-master", &[]);
    let [first, second] = [1, 1].map(|node| script.connect(node));
    script.ask(&first, "ALTER TABLE t ADD CHECK (n < 100)");
    script.ask(&first, &format!("BEGIN; {change}"));
    script.ask(&second, "BEGIN; SELECT n FROM t");
    script.strike(Fault::Partition([0].into()));
    let commit = first.send("COMMIT");
    script.wait(20);
    (script, commit, second)
}

#[test]
fn an_update_builds_on_a_logged_commit_and_commits_after_it() {
    let (mut script, first_commit, second) = held_up("UPDATE t SET n = 1 WHERE id = 1");
    assert_eq!(script.ask(&second, &format!("{ADD_TEN}; INSERT INTO t VALUES (11, 0)")), "");
    assert_eq!(*first_commit.borrow(), None);
    let second_commit = second.send("COMMIT");
    script.wait(100);
    assert_eq!(*second_commit.borrow(), None);
    script.heal();
    assert_eq!([first_commit, second_commit].map(|commit| script.world.finish(&commit)), ["", ""]);
    let elsewhere = script.connect(3);
    assert_eq!(script.ask(&elsewhere, "SELECT n FROM t WHERE id = 1"), "11");
}

#[test]
fn nothing_shows_a_commit_that_could_still_be_lost() {
    let set = "UPDATE t SET n = 95 WHERE id = 1";
    let cases = [
        (set, "UPDATE t SET n = n + 1 WHERE id = 1 RETURNING n", "96"),
        (set, "UPDATE t SET n = n + 1 WHERE id = 1; SELECT n FROM t WHERE id = 1", "96"),
        (set, "UPDATE t SET n = n + 1 WHERE id = 1 AND n = 0", ""),
        (set, "UPDATE t SET n = length(set_config('a.b', n::text, false)) WHERE id = 1", ""),
        (set, ADD_TEN, "23514"),
        (
            set,
            "UPDATE t SET n = n + 1 WHERE id = 1; INSERT INTO t VALUES (1, 0) ON CONFLICT (id) DO UPDATE SET n = t.n RETURNING n",
            "96",
        ),
        ("DELETE FROM t WHERE id = 1", ADD_TEN, ""),
        ("UPDATE t SET id = 20 WHERE id = 1", ADD_TEN, ""),
    ];
    for (change, statement, expected) in cases {
        let (mut script, _, second) = held_up(change);
        let answer = second.send(statement);
        script.wait(100);
        assert_eq!(*answer.borrow(), None, "{statement}");
        script.heal();
        assert_eq!(script.world.finish(&answer).split(':').next(), Some(expected), "{statement}");
    }
}

#[test]
fn a_follower_is_lost_with_its_predecessor() {
    for ending in ["SELECT n FROM t WHERE id = 1", "COMMIT"] {
        let (mut script, _, second) = held_up("UPDATE t SET n = 1 WHERE id = 1");
        script.ask(&second, ADD_TEN);
        let (answer, elsewhere) = (second.send(ending), script.connect(2));
        script.wait(3_000);
        assert_eq!(script.ask(&elsewhere, "UPDATE t SET n = n + 5 WHERE id = 1 RETURNING n"), "5");
        script.heal();
        let answer = script.world.finish(&answer);
        assert!(["40001", "40003", "57P03"].contains(&&answer[..5]), "{ending}: {answer}");
        let old_master = script.connect(1);
        assert_eq!(script.ask(&old_master, "SELECT n FROM t WHERE id = 1"), "5");
    }
}
