//! The outcomes that `docs/multi-master.md` promises, one clash at a time.

use quire_engine::Blocking;

use super::peers::{Peer, World};
use crate::printer::run;

const SCHEMA: &str = "
    CREATE TABLE team (id int PRIMARY KEY, name text UNIQUE);
    CREATE TABLE player (id int PRIMARY KEY, team int REFERENCES team ON DELETE CASCADE);
    CREATE TABLE page (id int PRIMARY KEY, title text, hits smallint, best int, seen text);
    ALTER TABLE page ALTER hits SET (quire.merge = 'sum');
    ALTER TABLE page ALTER best SET (quire.merge = 'max');
    ALTER TABLE page ALTER seen SET (quire.merge = 'latest');
    CREATE TABLE log (line text);
    CREATE SEQUENCE ticket;
    INSERT INTO team VALUES (1, 'a');
    INSERT INTO page VALUES (1, 't', 10, 0, 's')";

fn two_peers() -> [Peer; 2] {
    let world = World::new(0, 1 << 20, SCHEMA);
    [1, 2].map(|node| world.peer(node))
}

/// Runs `earlier` at one node and `later` at another, and checks what both then show of a table and list.
#[track_caller]
fn clash(earlier: &str, later: &str, table: &str, rows: &[&str], reasons: &[&str]) {
    let mut peers = two_peers();
    for (peer, script) in peers.iter_mut().zip([earlier, later]) {
        script.split(';').for_each(|statement| _ = peer.sql(statement));
    }
    for peer in &mut peers {
        peer.catch_up();
        assert_eq!(peer.sql(&format!("TABLE {table}")), rows);
        assert_eq!(peer.sql("SELECT reason FROM quire.conflicts"), reasons);
    }
}

#[test]
fn the_later_write_to_a_row_wins() {
    let (rename, delete) = ("UPDATE team SET name = 'b'", "DELETE FROM team");
    clash(
        "INSERT INTO team VALUES (2, 'x')",
        "INSERT INTO team VALUES (2, 'y')",
        "team",
        &["1|a", "2|y"],
        &["overwritten"],
    );
    clash("UPDATE team SET name = 'c'", rename, "team", &["1|b"], &["overwritten"]);
    clash(rename, delete, "team", &[], &["deleted"]);
    clash(delete, rename, "team", &["1|b"], &["overwritten"]);
    clash(delete, delete, "team", &[], &[]);
    clash(delete, "DELETE FROM team; INSERT INTO team VALUES (1, 'n')", "team", &["1|n"], &["overwritten"]);
    clash("DELETE FROM team; INSERT INTO team VALUES (1, 'n')", delete, "team", &[], &["deleted"]);
    clash("INSERT INTO log VALUES ('x')", "INSERT INTO log VALUES ('x')", "log", &["x", "x"], &[]);
}

#[test]
fn a_changed_key_is_a_delete_and_an_insert() {
    clash("UPDATE team SET name = 'b'", "UPDATE team SET id = 2", "team", &["2|a"], &["deleted"]);
    clash("UPDATE team SET id = 2", "UPDATE team SET name = 'b'", "team", &["1|b", "2|a"], &["overwritten"]);
    clash("UPDATE page SET id = 2", "UPDATE page SET id = 3", "page", &["3|t|10|0|s"], &["overwritten"]);
    clash("UPDATE page SET id = 2", "UPDATE page SET id = 2", "page", &["2|t|10|0|s"], &["overwritten"]);
}

#[test]
fn constraints_hide_the_rows_that_would_break_them() {
    let (rival, child) = ("INSERT INTO team VALUES (2, 'x')", "INSERT INTO player VALUES (7, 1)");
    clash(rival, "INSERT INTO team VALUES (3, 'x')", "team", &["1|a", "3|x"], &["unique"]);
    clash(
        rival,
        "INSERT INTO team VALUES (3, 'x'); DELETE FROM team WHERE id = 3",
        "team",
        &["1|a", "2|x"],
        &[],
    );
    clash(child, "DELETE FROM team", "player", &[], &["foreign key"]);
    clash("DELETE FROM team", child, "player", &[], &["foreign key"]);
    let family = format!("{rival}; INSERT INTO player VALUES (7, 2)");
    clash(&family, "INSERT INTO team VALUES (3, 'x')", "player", &[], &["unique", "foreign key"]);
}

#[test]
fn columns_with_rules_merge_on_their_own() {
    let set = |assignments: &str| format!("UPDATE page SET {assignments}");
    let twice = format!("{}; {}", set("hits = hits + 1, best = 9"), set("hits = hits + 2, title = 'u'"));
    clash(&twice, &set("hits = hits - 5, best = 4, seen = 'z'"), "page", &["1|u|8|9|z"], &[]);
    clash(&set("seen = 'y', title = 'u'"), &set("seen = 'z'"), "page", &["1|u|10|0|z"], &["overwritten"]);
    clash(
        &set("hits = hits + 20000"),
        &set("hits = hits + 30000"),
        "page",
        &["1|t|30010|0|s"],
        &["overflow"],
    );
    let upsert = "INSERT INTO page VALUES (2, 'n', 1) ON CONFLICT (id) DO UPDATE SET hits = page.hits + 1";
    clash(
        &format!("{upsert}; {upsert}"),
        upsert,
        "page",
        &["1|t|10|0|s", "2|n|3|NULL|NULL"],
        &["overwritten"],
    );
}

#[test]
fn a_rule_that_could_break_a_constraint_is_refused() {
    let [mut peer, _] = two_peers();
    for change in [
        "ALTER TABLE team ALTER name SET (quire.merge = 'latest')",
        "ALTER TABLE player ALTER team SET (quire.merge = 'max')",
        "ALTER TABLE page ADD CHECK (hits >= 0)",
        "ALTER TABLE page ADD CHECK (best < id)",
        "ALTER TABLE page ADD twice int GENERATED ALWAYS AS (best * 2) STORED",
        "CREATE UNIQUE INDEX ON page (lower(seen))",
    ] {
        assert_eq!(run(&mut peer.session, change).unwrap_err().state.code(), "22023", "{change}");
    }
    peer.sql("ALTER TABLE page ADD CHECK (best >= 0); CREATE INDEX ON page (hits)");
}

#[test]
fn writes_under_an_older_schema_are_converted_or_listed() {
    let insert = "INSERT INTO log VALUES ('x'), (NULL)";
    for (change, rows, reasons) in [
        ("ALTER TABLE log ADD COLUMN n int DEFAULT 7", &["x|7", "NULL|7"][..], &[][..]),
        ("ALTER TABLE log ALTER COLUMN line SET NOT NULL", &["x"], &["schema"]),
        ("ALTER TABLE log ADD CHECK (line <> 'x')", &["NULL"], &["schema"]),
        ("TRUNCATE log", &[], &["schema", "schema"]),
    ] {
        clash(insert, change, "log", rows, reasons);
        clash(change, insert, "log", rows, reasons);
    }
    clash(
        "CREATE UNIQUE INDEX ON page (title)",
        "INSERT INTO page VALUES (2, 't')",
        "page",
        &["2|t|NULL|NULL|NULL"],
        &["unique"],
    );
}

#[test]
fn a_loser_that_was_seen_to_lose_stays_lost_and_listed() {
    let [mut first, mut second] = two_peers();
    first.sql("INSERT INTO team VALUES (2, 'x')");
    second.sql("INSERT INTO team VALUES (3, 'x')");
    second.catch_up();
    second.sql("DELETE FROM team WHERE id = 3");
    first.catch_up();
    assert_eq!(first.sql("TABLE team"), ["1|a"]);
    assert_eq!(
        first.sql("SELECT table_name, reason, detail, loser_origin, loser_row, winner_origin, winner_row FROM quire.conflicts"),
        [r#"public.team|unique|team_name_key|node 1|{"id": "2", "name": "x"}|node 2|{"id": "3", "name": "x"}"#]
    );
    assert_eq!(first.sql("SELECT quire.forget_conflicts('infinity')"), ["1"]);
    second.catch_up();
    assert_eq!(second.sql("TABLE quire.conflicts"), [""; 0]);
}

#[test]
fn nodes_that_are_apart_draw_different_values() {
    let draw = "SELECT min(n), max(n), count(DISTINCT n) FROM (SELECT nextval('ticket') n FROM generate_series(1, 1500)) drawn";
    assert_eq!(two_peers().map(|mut peer| peer.sql(draw)), [["1|16860|1500"], ["1025|17884|1500"]]);
}

#[test]
fn altering_a_sequence_does_not_take_another_node_back() {
    let [mut first, mut second] = two_peers();
    first.sql("SELECT nextval('ticket')");
    second.sql("SELECT nextval('ticket') FROM generate_series(1, 3)");
    first.sql("ALTER SEQUENCE ticket MAXVALUE 1000000000");
    second.catch_up();
    assert_eq!(second.sql("SELECT nextval('ticket')"), ["1028"]);
}

#[test]
fn a_merge_waits_for_a_local_transaction_and_then_wounds_it() {
    let [mut first, second] = two_peers();
    let mut idle = second.engine.connect(&Blocking, "postgres", "postgres", &[]).unwrap();
    run(&mut idle, "BEGIN; UPDATE page SET hits = hits + 1").unwrap();
    first.sql("UPDATE page SET hits = hits + 100");
    second.catch_up();
    assert_eq!(run(&mut idle, "COMMIT").unwrap_err().state.code(), "40001");
    assert_eq!(run(&mut idle, "SELECT hits FROM page").unwrap()[1], "110");
}
