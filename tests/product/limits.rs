//! The limits of docs/limits.md on what a statement does, each tried just under and far over, on a node that the
//! system would kill if it took much memory or time.

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::process::{Server, eventually};
use crate::raw_client::{RawClient, packet, query};

const CANCEL_REQUEST: u32 = 80877102;
const MIB: usize = 1 << 20;
/// Of writable address space, which counts all of each stack, and what the allocator keeps.
const DATA_CAP_BYTES: u64 = 5 << 30;
const CPU_CAP_SECONDS: u64 = 300;

struct Capped {
    server: Server,
    client: RawClient,
}

impl Capped {
    fn start() -> Capped {
        let server = Server::start();
        for (resource, cap) in [(Resource::Data, DATA_CAP_BYTES), (Resource::Cpu, CPU_CAP_SECONDS)] {
            let limit = Rlimit { current: Some(cap), maximum: Some(cap) };
            prlimit(Some(Pid::from_child(&server.process.0)), resource, limit).unwrap();
        }
        let mut node = Capped { client: RawClient::log_in(server.address), server };
        node.run("CREATE TABLE t (a int PRIMARY KEY); INSERT INTO t VALUES (1)");
        node
    }

    #[track_caller]
    fn run(&mut self, sql: &str) {
        let replies = self.client.query(sql);
        assert!(!replies.contains("E(") && replies.ends_with("Z(I)"), "{replies:.200} for {sql:.200}");
    }

    /// `expected` is the first row, or the SQLSTATE.
    #[track_caller]
    fn expect(&mut self, sql: &str, expected: &str) {
        let replies = self.client.query(sql);
        let is_expected = [format!("D({expected}) "), format!("E(ERROR {expected}) Z(I)")];
        assert!(is_expected.iter().any(|part| replies.contains(part)), "{replies:.200} for {sql:.200}");
    }

    #[track_caller]
    fn bound(
        &mut self,
        (under, answer): (usize, &str),
        (over, state): (usize, &str),
        sql: impl Fn(usize) -> String,
    ) {
        self.expect(&sql(under), answer);
        self.expect(&sql(over), state);
    }

    fn finish(mut self) {
        self.expect("SELECT min(a) FROM t", "1");
        self.server.stop();
    }
}

fn chain(count: usize, separator: &str, term: impl Fn(usize) -> String) -> String {
    (0..count).map(term).collect::<Vec<_>>().join(separator)
}

#[test]
fn long_statements() {
    let mut node = Capped::start();
    node.expect(&format!("SELECT a FROM t WHERE {}", chain(1000, " OR ", |n| format!("a = {n}"))), "1");
    node.run(&format!("INSERT INTO t VALUES {}", chain(100_000, ",", |n| format!("({})", n + 2))));
    node.expect("SELECT count(*) FROM t", "100001");
    node.bound((7_999_990, "1"), (40_000_000, "54000"), |n| format!("SELECT 1{}", ";".repeat(n)));
    node.bound((1664, "1"), (50_000, "54011"), |n| {
        format!("SELECT 1 FROM (SELECT {}) s", chain(n, ",", |_| "1".into()))
    });
    node.bound((1600, "1"), (20_000, "54011"), |n| {
        format!("CREATE TABLE wide{n} ({}); SELECT 1", chain(n, ",", |n| format!("c{n} int")))
    });
    node.bound((32, "1"), (1000, "54011"), |n| {
        format!("CREATE INDEX ON wide1600 ({}); SELECT 1", chain(n, ",", |n| format!("c{n}")))
    });
    node.run("CREATE TABLE keyed (k text PRIMARY KEY)");
    node.bound((3990, "1"), (MIB, "54000"), |n| {
        format!("INSERT INTO keyed VALUES (repeat('k', {n})) RETURNING 1")
    });
    node.finish();
}

#[test]
fn large_values() {
    let mut node = Capped::start();
    let (most, answer, far) = (256 * MIB, (256 * MIB).to_string(), (i32::MAX as usize, "54000"));
    for function in ["repeat('x', #)", "lpad('x', #)", "rpad('x', #, 'ab')", "format('%#s', 'x')"] {
        node.bound((most, &answer), far, |n| {
            format!("SELECT octet_length({})", function.replace('#', &n.to_string()))
        });
    }
    let pieces =
        |aggregate: &str, n| format!("SELECT {aggregate} FROM repeat('x', {MIB}) s, generate_series(1, {n})");
    node.bound((256, &answer), far, |n| pieces("octet_length(string_agg(s, ''))", n));
    node.bound((255, "255"), far, |n| pieces("cardinality(array_agg(s))", n));
    node.bound((1 << 24, "16777216"), far, |n| format!("SELECT cardinality(array_fill(0, '{{{n}}}'))"));
    let doubled = |first: &str, n| {
        format!(
            "WITH RECURSIVE r (n, v) AS (SELECT 0, {first} UNION ALL SELECT n + 1, v || v FROM r WHERE n < {n}) SELECT max(n) FROM r"
        )
    };
    node.bound((28, "28"), far, |n| doubled("'x'", n));
    node.bound((15, "15"), far, |n| doubled("jsonb_build_array(repeat('x', 8000))", n));
    node.bound((255, "f"), (1000, "54000"), |n| {
        format!("SELECT coalesce(ROW({})) IS NULL FROM repeat('x', {MIB}) s", chain(n, ",", |_| "s".into()))
    });
    node.bound((131_071, "t"), (2_000_000_000, "22003"), |n| format!("SELECT '1e{n}'::numeric > 0"));
    node.bound((16_383, "t"), (2_000_000_000, "22003"), |n| format!("SELECT '1e-{n}'::numeric > 0"));
    node.bound((131_071, "t"), (2_000_000_000, "22003"), |n| format!("SELECT 10::numeric ^ {n} > 0"));
    node.bound((5000, "f"), (300_000, "2201B"), |n| format!("SELECT 'a' ~ repeat('[ab]', {n})"));
    node.finish();
}

#[test]
fn deep_nesting() {
    let mut node = Capped::start();
    let far = (100_000, "54001");
    node.bound((1190, "1190"), far, |n| format!("SELECT {} FROM t", chain(n, "+", |_| "a".into())));
    node.bound((1190, "1"), far, |n| chain(n, " UNION ", |_| "SELECT 1".into()));
    node.bound((290, "1"), far, |n| format!("SELECT {}1{}", "(".repeat(n), ")".repeat(n)));
    node.bound((140, "1"), far, |n| format!("SELECT {}1{}", "(SELECT ".repeat(n), ")".repeat(n)));
    for ty in ["json", "jsonb"] {
        node.bound((1000, "2000"), far, |n| {
            format!("SELECT length((repeat('[', {n}) || repeat(']', {n}))::{ty}::text)")
        });
    }
    node.bound((199, "$"), far, |n| {
        format!("SELECT (repeat('(', {n}) || '$' || repeat(')', {n}))::jsonpath")
    });
    node.bound((190, "191"), far, |n| {
        format!("SELECT jsonb_path_query('1', ('$' || repeat('+1', {n}))::jsonpath)")
    });

    node.run(&format!(
        "CREATE VIEW v0 AS TABLE t; {}",
        chain(99, ";", |n| format!("CREATE VIEW v{} AS TABLE v{n}", n + 1))
    ));
    node.expect("TABLE v99", "1");
    node.expect(&chain(1000, ";", |n| format!("CREATE VIEW v{} AS TABLE v{}", n + 100, n + 99)), "54001");

    // Each part is within its own limit, but they nest in one another.
    let sum = "+0".repeat(1100);
    for (name, tail) in [("f", ""), ("g", &*sum)] {
        let function =
            |body: &str| format!("CREATE OR REPLACE FUNCTION {name}(n int) RETURNS int RETURN {body};");
        node.run(
            &(function("0") + &function(&format!("CASE WHEN n = 1 THEN 1 ELSE {name}(n - 1){tail} END"))),
        );
    }
    node.bound((64, "1"), far, |n| format!("SELECT f({n})"));
    node.bound((5, "1"), far, |n| format!("SELECT g({n})"));
    node.finish();
}

#[test]
fn a_statements_memory() {
    let mut node = Capped::start();
    // No one value is large, and no one group.
    let groups = |n| {
        format!(
            "SELECT count(s) FROM (SELECT string_agg(piece, '') s FROM repeat('x', {MIB}) piece, generate_series(1, {n}) n GROUP BY n) g"
        )
    };
    node.bound((1900, "1900"), (100_000, "54000"), groups);
    let stored = |n| {
        format!(
            "WITH w AS MATERIALIZED (SELECT s FROM repeat('x', {MIB}) s, generate_series(1, {n})) SELECT count(*) FROM w"
        )
    };
    node.bound((1000, "1000"), (1_000_000, "54000"), stored);

    node.run("SET quire.statement_memory = '64MB'; SET work_mem = '1MB'");
    node.bound((50, "50"), (100_000, "54000"), groups);
    for sql in [
        "SELECT string_agg(repeat('x', 1000), '') OVER (ORDER BY n) FROM generate_series(1, 100000) n",
        "WITH RECURSIVE r (n, s) AS (SELECT 1, '' UNION SELECT n + 1, repeat('x', 10000) FROM r) SELECT count(*) FROM r",
        &format!("SELECT 1 IN ({})", chain(3_000_000, ",", |_| "1".into())),
    ] {
        node.expect(sql, "54000");
    }
    // What spills to disk, or has been written, is no longer held.
    node.run(
        "CREATE TABLE big AS SELECT n, repeat('x', 100000) s FROM generate_series(1, 2000) n ORDER BY -n",
    );
    node.finish();
}

/// Each would take minutes or more, most of them in one call of a function.
const ENDLESS: [&str; 9] = [
    "SELECT count(*) FROM generate_series(1, 1000000000000)",
    "WITH RECURSIVE r AS (SELECT 1 UNION ALL TABLE r) SELECT count(*) FROM r",
    "SELECT count(md5(repeat('x', 1000000) || n)) FROM generate_series(1, 1000000) n",
    "SELECT repeat('a', 10000000) LIKE '%' || repeat('a', 100000) || 'b'",
    "SELECT repeat('a', 10000000) ~ '(a{1,200}){1,50}b'",
    "SELECT regexp_count(repeat('A', 10000000), '.*[^A-Z]|[A-Z]')",
    "SELECT count(log(1 + 1e-16000, n)) FROM generate_series(2, 1000) n",
    "SELECT jsonb_path_exists(j, '$[*] ? (exists($[*] ? (exists($[*] ? (@ > 0)))))') FROM to_jsonb(array_fill(0, '{5000}')) j",
    "SELECT twice(1)",
];

#[test]
fn any_statement_can_be_stopped() {
    let mut node = Capped::start();
    let function = |body| format!("CREATE OR REPLACE FUNCTION twice(n int) RETURNS int RETURN {body};");
    node.run(&(function("0") + &function("CASE WHEN n < 60 THEN twice(n + 1) + twice(n + 1) END")));
    for sql in ENDLESS {
        node.client.send(&[query(sql)]);
        node.client.stream.set_nonblocking(true).unwrap();
        eventually("the statement answers", || {
            RawClient::dial(node.server.address).exchange(&[packet(CANCEL_REQUEST, &node.client.key)]);
            node.client.stream.peek(&mut [0]).is_ok()
        });
        node.client.stream.set_nonblocking(false).unwrap();
        assert!(node.client.until('Z').ends_with("E(ERROR 57014) Z(I)"), "{sql}");
    }
    node.run("SET statement_timeout = '200ms'");
    for sql in ENDLESS {
        node.expect(sql, "57014");
    }
    // This one is long in the planner.
    let tables = chain(1100, ",", |n| format!("t t{n}"));
    node.expect(
        &format!("SELECT 1 FROM {tables} WHERE {}", chain(1099, " AND ", |n| format!("t0.a = t{}.a", n + 1))),
        "57014",
    );
    node.run("RESET statement_timeout");
    node.finish();
}
