//! The shell as a person meets it, through a real terminal.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use quire_harness::{Cluster, Signal};
use tempfile::TempDir;
use vt100::Color;

use crate::process::eventually;
use crate::screen::{ROWS, Screen};

const QUIRE: &str = env!("CARGO_BIN_EXE_quire");
const READY: &str = "local postgres=#";

fn shell(home: &TempDir, variables: &[(&str, &str)]) -> Screen {
    let screen = Screen::start(home.path(), &["shell", "data"], variables);
    screen.at(READY);
    screen
}

#[test]
fn the_prompt_shows_what_is_open_and_an_error_gets_a_caret() {
    let home = TempDir::new().unwrap();
    let mut screen = shell(&home, &[]);
    screen.enter("BEGIN;", "local postgres=*#");
    screen.enter("SELECT ('日本", "local postgres'*#");
    screen.enter("', 1", "local postgres(*#");
    let shown = screen.enter("), '語', nope;", "local postgres=!#");
    assert!(shown.contains("LINE 3: ), '語', nope;\n                 ^\n"), "{shown}");
    screen.enter("ROLLBACK;", READY);
    screen.enter(r"\set PROMPT1 '%n at %N%# '", "postgres at local#");
    screen.quit();
}

#[test]
fn keywords_and_strings_are_coloured_unless_no_color_is_set() {
    for (variables, colours) in
        [(&[][..], [Color::Idx(4), Color::Idx(2)]), (&[("NO_COLOR", "1")], [Color::Default; 2])]
    {
        let home = TempDir::new().unwrap();
        let mut screen = shell(&home, variables);
        screen.enter("select 'from' x", "local postgres-#");
        let start = READY.len() as u16 + 1;
        assert_eq!([screen.colour_at(0, start), screen.colour_at(0, start + 8)], colours);
        assert_eq!(screen.colour_at(0, start + 14), Color::Default);
    }
}

#[test]
fn tab_completes_keywords_tables_columns_commands_and_files() {
    let home = TempDir::new().unwrap();
    fs::write(home.path().join("prices.csv"), "").unwrap();
    let mut screen = shell(&home, &[]);
    // The tables are not committed, so only this session can know of them.
    screen.enter(
        r#"BEGIN; CREATE TABLE item (name text, net int); CREATE TABLE "Orders" (quantity int);"#,
        "local postgres=*#",
    );
    for (keys, line) in [
        ("sel\t* fr\tit\twh\tna\t", "select * from item where name"),
        ("UPD\tord\tSET q\t", "UPDATE \"Orders\" SET quantity"),
        ("select i.ne from item i\x01\x1bf\x1bf\x1bf\t", "select i.net from item i"),
        ("table quire.no\t", "table quire.nodes"),
        ("\\imp\tpr\t it\tdel\t", "\\import prices.csv item delimiter="),
    ] {
        screen.press(keys);
        screen.at(&format!("local postgres=*# {line}"));
        screen.press("\x05\x15");
    }
    screen.press("select * from item where n\t\t");
    screen.until(|text| text.contains("name  net"));
    screen.press("\x15");
    assert!(screen.enter("COMMIT;", READY).contains("\nCOMMIT\n"));
}

#[test]
fn ctrl_c_cancels_a_watch_or_what_is_being_typed() {
    let home = TempDir::new().unwrap();
    let mut screen = shell(&home, &[]);
    screen.enter("SELECT 'unfinished", "local postgres'#");
    screen.press("\x03");
    screen.at(READY);
    screen.submit(r"SELECT 6 * 7 \watch 0.01");
    screen.until(|text| text.matches("(every 0.01s)").count() > 1 && text.contains(" 42\n"));
    screen.press("\x03");
    screen.until(|text| text.ends_with(READY));
    assert!(screen.enter("SELECT 1 + 1;", READY).contains(" 2\n"));
}

#[test]
fn only_output_that_does_not_fit_goes_to_the_pager() {
    let home = TempDir::new().unwrap();
    let mut screen = shell(&home, &[("PAGER", "more")]);
    screen.enter("SELECT generate_series(1, 3);", READY);
    screen.submit("SELECT generate_series(1, 100000);");
    screen.until(|text| text.ends_with("--More--") && text.contains(" 20\n"));
    screen.press(" ");
    screen.until(|text| text.ends_with("--More--") && text.contains(" 40\n"));
    screen.press("q");
    screen.at(READY);

    screen.enter(r"\setenv PAGER 'wc -l'", READY);
    assert!(screen.enter("SELECT repeat('wide', 50);", READY).ends_with(&format!("\n5\n{READY}")));
    let tall = format!("SELECT generate_series(1, {ROWS});");
    screen.enter(r"\pset pager off", READY);
    screen.submit(&tall);
    screen.until(|text| text.ends_with(&format!("(24 rows)\n\n{READY}")));
}

#[test]
fn the_history_outlasts_the_shell_and_holds_no_secret() {
    let home = TempDir::new().unwrap();
    let mut screen = shell(&home, &[]);
    screen.enter("SELECT 'two'", "local postgres-#");
    screen.enter("|| 'lines';", READY);
    screen.enter("CREATE ROLE ann PASSWORD", "local postgres-#");
    screen.enter("'hunter2';", READY);
    screen.enter(r"\set pw hunter2", READY);
    screen.enter(r"\c postgresql://ann:hunter2@/x?sslmode=nonsense", READY);
    let shown = screen.enter("ALTER ROLE ann PASSWORD 'hunter2' nonsense;", READY);
    assert_eq!(shown.matches("hunter2").count(), 1, "{shown}");
    screen.quit();

    let file = home.path().join(".quire_history");
    assert!(!fs::read_to_string(&file).unwrap().contains("hunter2"));
    assert_eq!(fs::metadata(file).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(shell(&home, &[]).enter("\x1b[A", READY).contains(" twolines\n"));
}

#[test]
fn the_editor_gets_the_last_statement_and_what_it_saves_is_run() {
    let home = TempDir::new().unwrap();
    let mut screen = shell(&home, &[("EDITOR", "sed -i s/40/41/")]);
    screen.enter("SELECT 40 + 1;", READY);
    assert!(screen.enter(r"\e", READY).contains(" 42\n"));
    assert!(screen.enter(r"\setenv EDITOR true \e", READY).ends_with(&format!("No changes\n{READY}")));
}

#[test]
fn an_import_shows_a_bar_and_ctrl_c_loads_nothing() {
    let cluster = Cluster::start(QUIRE, 1, "eager-master");
    let (home, node) = (TempDir::new().unwrap(), &cluster.nodes[0]);
    fs::write(home.path().join("a.csv"), "id\n1\n2\n").unwrap();
    node.sql("CREATE TABLE a (id int PRIMARY KEY)");
    // Its second row has to wait for this one.
    let mut rival = node.connect();
    rival.batch_execute("BEGIN; INSERT INTO a VALUES (2)").unwrap();
    let mut screen = Screen::start(home.path(), &[&node.url("postgres")], &[]);
    screen.at("n1 postgres=#");
    screen.submit(r"\import a.csv");
    screen.until(|text| text.contains("Loading") && text.contains('%'));
    node.await_answer("SELECT count(*) FROM quire.lock_waits", "1");
    screen.press("\x03");
    let shown = screen.at("n1 postgres=#");
    assert!(shown.contains("canceling statement due to user request\nNothing was loaded."), "{shown}");
    drop(rival);
    assert_eq!(node.sql("SELECT count(*) FROM a"), "0");
}

#[test]
fn after_a_failover_it_reconnects_and_says_what_was_lost() {
    let mut cluster = Cluster::start(QUIRE, 3, "eager-master");
    let hosts: Vec<_> = cluster.nodes.iter().map(|node| node.ip.to_string()).collect();
    let home = TempDir::new().unwrap();
    let mut screen =
        Screen::start(home.path(), &[&format!("postgresql://{}/postgres", hosts.join(","))], &[]);
    screen.at("n1 postgres=#");
    screen.enter("CREATE SCHEMA s; SET search_path = s; CREATE TABLE t (n int);", "n1 postgres=#");
    let shown = screen.enter(r"\nodes", "n1 postgres=#");
    assert!(
        shown.contains("(eager-master)")
            && shown.lines().any(|line| line.contains("n1   | master") && line.ends_with('*')),
        "{shown}"
    );

    // Between statements nothing is lost, so the next one runs, and in the same schema.
    cluster.nodes[0].kill();
    eventually("there is a new master", || {
        cluster.nodes[1].try_sql("INSERT INTO s.t SELECT 0 WHERE false").is_ok()
    });
    let shown = screen.enter("INSERT INTO t VALUES (1);", "n2 postgres=#");
    let news = format!("Reconnected to n2 at {}:5433, with the same settings.\nINSERT 0 1", hosts[1]);
    assert!(shown.contains("The connection to n1 was lost") && shown.contains(&news), "{shown}");
    cluster.nodes[0].start();
    cluster.await_whole();

    // The rest of a transaction must not run outside it.
    screen.enter("BEGIN; INSERT INTO t VALUES (2);", "n2 postgres=*#");
    cluster.nodes[1].kill();
    let shown = screen.enter("INSERT INTO t VALUES (3); INSERT INTO t VALUES (4);", "n3 postgres=#");
    assert!(
        shown.contains("transaction was rolled back") && shown.contains("The statement was not sent."),
        "{shown}"
    );
    cluster.nodes[2].await_answer("SELECT n FROM s.t", "1");

    // Ctrl-C in a query cancels it at the server, and gets away from a server that has frozen.
    let waiting = |screen: &mut Screen| {
        screen.submit(r"SELECT pg_advisory_lock(1); \echo skipped");
        let masters = [&cluster.nodes[0], &cluster.nodes[2]];
        eventually("it waits", || {
            masters.iter().any(|node| node.sql("SELECT count(*) FROM quire.lock_waits") == "1")
        });
    };
    let mut holder = cluster.nodes[0].connect();
    eventually("the lock is held", || holder.batch_execute("SELECT pg_advisory_lock(1)").is_ok());
    waiting(&mut screen);
    screen.press("\x03");
    assert!(screen.at("n3 postgres=#").ends_with("canceling statement due to user request\nn3 postgres=#"));
    waiting(&mut screen);
    cluster.nodes[2].signal(Signal::STOP);
    screen.press("\x03");
    assert!(screen.at("n1 postgres=#").contains("may or may not have taken effect"));
}
