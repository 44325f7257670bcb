//! Statements of any length or depth either work or fail with 54001, on the small stack of a test's thread.

use quire_engine::{Blocking, Engine};
use quire_storage::Store;

use crate::printer::Printer;

/// The second line of output, which for a query is its first row, or the SQLSTATE.
fn answer(sql: &str) -> String {
    let engine = Engine::embedded(Store::in_memory());
    let mut session =
        engine.connect(&Blocking, "postgres", "postgres", &[]).expect("the default database exists");
    let table = "CREATE TABLE t (a int PRIMARY KEY); INSERT INTO t VALUES (1)";
    session.run(&Blocking, table, &mut Printer::default()).expect("the table can be made");
    let mut printer = Printer::default();
    match session.run(&Blocking, sql, &mut printer) {
        Ok(()) => printer.lines.swap_remove(1),
        Err(error) => error.state.to_string(),
    }
}

fn chain(count: usize, separator: &str, term: impl Fn(usize) -> String) -> String {
    (0..count).map(term).collect::<Vec<_>>().join(separator)
}

fn nest(count: usize, before: &str, core: &str, after: &str) -> String {
    format!("{}{core}{}", before.repeat(count), after.repeat(count))
}

#[test]
fn flat_lists_may_be_long() {
    let alternatives = chain(100_000, " OR ", |n| format!("a + 0 = {n}"));
    assert_eq!(answer(&format!("SELECT a FROM t WHERE {alternatives}")), "1");
    let list = chain(100_000, ",", |n| n.to_string());
    assert_eq!(answer(&format!("SELECT a FROM t WHERE a IN ({list})")), "1");
    let rows = chain(100_000, ",", |n| format!("({n})"));
    assert_eq!(answer(&format!("SELECT count(*) FROM (VALUES {rows}) v")), "100000");
}

#[test]
fn deep_statements_work_within_the_limits_and_fail_beyond() {
    type Build = fn(usize) -> String;
    let cases: [(usize, &str, Build); 14] = [
        (1100, "1100", |n| format!("SELECT {} FROM t", chain(n, "+", |_| "a".into()))),
        (1100, "1", |n| format!("SELECT a{} FROM t", "::int8::int".repeat(n / 2))),
        (1100, "1", |n| chain(n, " UNION ", |_| "SELECT 1".into())),
        (250, "1", |n| nest(n, "", "TABLE t", " EXCEPT SELECT 2 UNION SELECT 1")),
        (250, "1", |n| format!("SELECT {}", nest(n, "(", "1", ")"))),
        (250, "t", |n| format!("SELECT {} FROM t", nest(n, "NOT ", "a = 1", ""))),
        (250, "1", |n| format!("SELECT {} FROM t", nest(n, "abs(", "a", ")"))),
        (140, "1", |n| format!("SELECT {} FROM t", nest(n, "(SELECT ", "a", ")"))),
        (140, "1", |n| format!("SELECT * FROM {}", nest(n, "(SELECT a * a a FROM ", "t", ") t WHERE a > 0"))),
        (100, "t", |n| format!("SELECT {} FROM t", nest(n, "(", "(a = 1)", " BETWEEN false AND true)"))),
        (200, "1", |n| {
            format!("SELECT a FROM t {}", chain(n, " ", |n| format!("LEFT JOIN t t{n} USING (a)")))
        }),
        (250, "1", |n| {
            format!("SELECT 1 FROM t {}{}", chain(n, " ", |n| format!("JOIN t t{n}")), " ON true".repeat(n))
        }),
        (500, "1", |n| format!("SELECT 1 FROM {}", chain(n, ",", |n| format!("t t{n}")))),
        (500, "1", |n| {
            let queries = chain(n, ",", |n| format!("w{} AS MATERIALIZED (SELECT a FROM w{n})", n + 1));
            format!("WITH w0 AS (TABLE t), {queries} TABLE w{n}")
        }),
    ];
    for (depth, expected, build) in cases {
        assert_eq!(answer(&build(depth)), expected, "{}", build(2));
        assert_eq!(answer(&build(3000)), "54001", "{}", build(2));
    }
    // The deepest that are short enough to be bound on the caller's own stack.
    for (depth, _, build) in cases {
        let depth = (1..depth).take_while(|depth| build(*depth).len() <= 300).last().unwrap();
        assert_ne!(answer(&build(depth)), "54001");
    }
}

#[test]
fn a_deep_expression_can_be_stored() {
    let sum = chain(1100, "+", |_| "1".into());
    let table = format!("CREATE TABLE u (a int DEFAULT {sum} CHECK (a = {sum}))");
    assert_eq!(answer(&format!("{table}; INSERT INTO u DEFAULT VALUES")), "INSERT 0 1");
}

#[test]
fn a_deep_tree_can_be_abandoned() {
    assert_eq!(answer(&format!("SELECT {}", chain(100_000, "+", |_| "1".into()))), "54001");
    assert_eq!(answer(&chain(20_000, " UNION ", |_| "SELECT".into())), "54001");
    assert_eq!(answer(&format!("SELECT {} +", chain(100_000, "+", |_| "1".into()))), "42601");
    assert_eq!(answer(&format!("SELECT 1::int{}", "[]".repeat(100_000))), "54001");
}

#[test]
fn copying_operands_does_not_grow_without_bound() {
    assert_eq!(
        answer(&format!("SELECT {}", nest(60, "true BETWEEN SYMMETRIC (", "true", ") AND true"))),
        "54001"
    );
}
