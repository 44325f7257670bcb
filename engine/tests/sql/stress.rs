//! Sessions on real threads fight over a few keys, while DDL moves the tables under them.

use quire_engine::{Blocking, Engine, Result, Session};
use quire_storage::env::{Random, SeededRandom};
use quire_storage::{ConcurrencyControl, Store};

use crate::printer::run;

const THREADS: u64 = 6;
const TRANSACTIONS_PER_THREAD: usize = 400;
const KEYS: u64 = 10;
const LEVELS: [&str; 5] =
    ["READ COMMITTED", "READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE", "SERIALIZABLE"];

const SCHEMA: &str = "
    CREATE TABLE parent (id int PRIMARY KEY, code int UNIQUE);
    CREATE TABLE child (
        id int PRIMARY KEY,
        parent bigint REFERENCES parent ON DELETE CASCADE ON UPDATE CASCADE,
        code int REFERENCES parent (code) ON DELETE SET NULL,
        sibling int REFERENCES child ON DELETE CASCADE);
    CREATE INDEX ON child (parent);
    CREATE TABLE counter (id int PRIMARY KEY, total int NOT NULL);
    INSERT INTO counter VALUES (0, 0)";

/// Each finds rows only if a constraint is broken, or an index disagrees with its table.
const VIOLATIONS: &[&str] = &[
    "SELECT code + 0 FROM parent WHERE code IS NOT NULL GROUP BY 1 HAVING count(*) > 1",
    "SELECT id FROM child WHERE parent + 0 NOT IN (SELECT id + 0 FROM parent) AND parent IS NOT NULL",
    "SELECT id FROM child WHERE code + 0 NOT IN (SELECT coalesce(code, -1) FROM parent) AND code IS NOT NULL",
    "SELECT id FROM child WHERE sibling + 0 NOT IN (SELECT id + 0 FROM child)",
    "SELECT n FROM generate_series(0, 9) n
     WHERE (SELECT count(*) FROM child WHERE parent = n) <> (SELECT count(*) FROM child WHERE parent + 0 = n)
        OR (SELECT sum(id) FROM parent WHERE code = n) IS DISTINCT FROM (SELECT sum(id) FROM parent WHERE code + 0 = n)",
];

fn random_statement(random: &SeededRandom) -> String {
    let [a, b, c] = [(); 3].map(|()| random.next_u64() % KEYS);
    match random.next_u64() % 40 {
        0..5 => format!("INSERT INTO parent VALUES ({a}, {b})"),
        5..8 => {
            format!("INSERT INTO parent VALUES ({a}, {b}) ON CONFLICT (code) DO UPDATE SET id = excluded.id")
        }
        8..14 => format!("INSERT INTO child VALUES ({a}, {b}, NULL, NULL)"),
        14..18 => format!("INSERT INTO child VALUES ({a}, NULL, {b}, {c})"),
        18..21 => format!("DELETE FROM parent WHERE id = {a}"),
        21..24 => format!("DELETE FROM child WHERE id = {a} OR parent = {b}"),
        24..28 => format!("UPDATE parent SET id = {a} WHERE code = {b}"),
        28..31 => format!("UPDATE parent SET code = {a} WHERE id = {b}"),
        31..35 => format!("UPDATE child SET parent = {a} WHERE id = {b}"),
        35..39 => format!("UPDATE child SET sibling = {a}, code = {c} WHERE id = {b}"),
        _ => "DROP INDEX child_parent_idx; CREATE INDEX ON child (parent)".into(),
    }
}

/// Returns how many of its transactions committed.
fn work(mut session: Session, random: &SeededRandom) -> usize {
    let mut committed = 0;
    for _ in 0..TRANSACTIONS_PER_THREAD {
        let level = LEVELS[random.next_u64() as usize % LEVELS.len()];
        if random.next_u64().is_multiple_of(50) {
            let scheduler = ConcurrencyControl::ALL[random.next_u64() as usize % 3];
            let change = format!("ALTER DATABASE postgres SET quire.concurrency_control = {scheduler}");
            run(&mut session, &change).expect("the scheduler can change at any time");
        }
        // The counter's one row keeps changing its key, and no increment may be lost for that.
        let count = "UPDATE counter SET total = total + 1, id = 1 - id";
        let statements =
            [format!("BEGIN ISOLATION LEVEL {level}"), random_statement(random), random_statement(random)];
        let statements = statements.iter().map(String::as_str).chain([count, "COMMIT"]);
        match statements.map(|sql| run(&mut session, sql)).collect::<Result<Vec<_>>>() {
            Ok(_) => committed += 1,
            Err(error) => {
                assert!(["23503", "23505", "40001", "40P01"].contains(&error.state.code()), "{error:?}");
                run(&mut session, "ROLLBACK").expect("a rollback succeeds");
            }
        }
        let check = VIOLATIONS[random.next_u64() as usize % VIOLATIONS.len()];
        assert_eq!(run(&mut session, check).expect("a reader never fails")[1..], ["SELECT 0"], "{check}");
    }
    committed
}

#[test]
fn constraints_hold_under_contention() {
    let engine = Engine::embedded(Store::in_memory());
    let connect = || engine.connect(&Blocking, "postgres", "postgres", &[]).unwrap();
    run(&mut connect(), SCHEMA).unwrap();
    let committed: usize = std::thread::scope(|scope| {
        let threads: Vec<_> =
            (0..THREADS).map(|seed| scope.spawn(move || work(connect(), &SeededRandom::new(seed)))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    });
    assert!(committed > TRANSACTIONS_PER_THREAD / 2, "only {committed} transactions committed");
    assert_eq!(run(&mut connect(), "SELECT total FROM counter").unwrap()[1], committed.to_string());
}
