//! Work that outgrows `work_mem` gives the same answers from disk, and fails cleanly when that is full.

use std::sync::Arc;

use quire_engine::{Blocking, Engine, Session};
use quire_storage::env::MemoryDisk;
use quire_storage::{Env, Options, Store};

use crate::printer::run;

const SMALL: &str = "SET work_mem = '64kB'";

/// Statements that hold a row or a key for each row that they meet.
const STATEMENTS: [&str; 7] = [
    "SELECT * FROM parent ORDER BY id % 7 DESC, flag NULLS FIRST",
    "SELECT id, note FROM parent ORDER BY note, amount DESC LIMIT 2500 OFFSET 10",
    "SELECT (SELECT id FROM parent ORDER BY note || n DESC OFFSET 2000 LIMIT 1) FROM generate_series(1, 2) n",
    "UPDATE parent SET note = note || n FROM generate_series(1, 3000) n WHERE n = id RETURNING parent.*",
    "UPDATE parent SET id = id - 1",
    "DELETE FROM parent WHERE id % 10 > 0 RETURNING id, amount",
    "INSERT INTO child SELECT n, n % 3000 + 1 FROM generate_series(3001, 6000) n RETURNING *",
];

fn start() -> (MemoryDisk, Session) {
    let disk = MemoryDisk::default();
    let store =
        Store::open(Env::with_disk(Arc::new(disk.clone())), Options::default()).expect("the disk is sound");
    let mut session =
        Engine::embedded(store).connect(&Blocking, "postgres", "postgres", &[]).expect("it exists");
    let tables = "
        CREATE TABLE parent (id int PRIMARY KEY, note text, amount numeric, flag bool, code char(3), at timestamptz);
        CREATE TABLE child (id int PRIMARY KEY, parent int REFERENCES parent ON UPDATE CASCADE ON DELETE CASCADE);
        INSERT INTO parent SELECT n, repeat(md5(n::text), 1 + n % 9), n / 7.0, nullif(n % 3, 0) = 1, 'x', now()
            FROM generate_series(1, 3000) n;
        INSERT INTO child SELECT n, n FROM generate_series(1, 3000) n";
    run(&mut session, tables).expect("the tables can be made");
    (disk, session)
}

#[test]
fn spilling_changes_no_answer_and_a_full_disk_fails_only_the_statement() {
    let (disk, mut session) = start();
    for statement in STATEMENTS {
        let mut attempt = |setting: &str| {
            let lines = run(&mut session, &format!("BEGIN; {setting}; {statement}; TABLE child"));
            run(&mut session, "ROLLBACK").unwrap();
            lines.map_err(|error| error.state.code())
        };
        let (in_memory, on_disk) = (attempt("SET work_mem = DEFAULT").unwrap(), attempt(SMALL).unwrap());
        assert!(in_memory == on_disk, "{statement}");
        disk.set_full(true);
        assert_eq!(attempt(SMALL).err(), Some("53100"), "{statement}");
        disk.set_full(false);
    }
}

/// Queries whose hash tables outgrow `work_mem`, and whose rows may then come in another order.
const HASHED: [&str; 8] = [
    "SELECT a.id, b.note FROM parent a JOIN parent b ON a.note = b.note AND a.id <= b.id",
    "SELECT a.note, b.id FROM parent a FULL JOIN parent b ON a.id * 2 = nullif(b.id, 8) AND a.flag",
    "SELECT note FROM parent a WHERE EXISTS (SELECT FROM parent b WHERE b.amount = a.amount * 7)",
    "SELECT note FROM parent a WHERE NOT EXISTS (SELECT FROM child c WHERE c.parent * 2 = a.id + 0)",
    "SELECT id % 1100, count(*), sum(amount), count(DISTINCT flag), string_agg(note, '' ORDER BY id) FROM parent GROUP BY 1",
    "SELECT note, flag, grouping(note), count(*) FROM parent GROUP BY CUBE (note, flag)",
    "SELECT left(note, 3) FROM parent UNION SELECT note FROM parent",
    "SELECT n, (SELECT count(DISTINCT g) FROM (SELECT id / n g FROM parent GROUP BY 1) s) FROM generate_series(1, 2) n",
];

#[test]
fn joins_and_aggregates_spill() {
    let (disk, mut session) = start();
    for query in HASHED {
        let mut attempt = |setting: &str| {
            let mut lines =
                run(&mut session, &format!("{setting}; {query}")).map_err(|error| error.state.code())?;
            lines.sort();
            Ok(lines)
        };
        assert!(attempt("SET work_mem = DEFAULT").unwrap() == attempt(SMALL).unwrap(), "{query}");
        disk.set_full(true);
        assert_eq!(attempt(SMALL).err(), Some("53100"), "{query}");
        disk.set_full(false);
    }
}

#[test]
fn every_key_of_a_large_insert_is_verified() {
    let (_, mut session) = start();
    let parents = "INSERT INTO parent (id) SELECT generate_series(3001, 17000)";
    run(&mut session, &format!("{SMALL}; {parents}; DELETE FROM parent WHERE id = 9000")).unwrap();
    let error =
        run(&mut session, "INSERT INTO child SELECT -n, n FROM generate_series(1, 17000) n").unwrap_err();
    assert_eq!(error.detail.as_deref(), Some("Key (parent)=(9000) is not present in table \"parent\"."));
}
