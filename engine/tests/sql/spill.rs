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

#[test]
fn every_key_of_a_large_insert_is_verified() {
    let (_, mut session) = start();
    let parents = "INSERT INTO parent (id) SELECT generate_series(3001, 17000)";
    run(&mut session, &format!("{SMALL}; {parents}; DELETE FROM parent WHERE id = 9000")).unwrap();
    let error =
        run(&mut session, "INSERT INTO child SELECT -n, n FROM generate_series(1, 17000) n").unwrap_err();
    assert_eq!(error.detail.as_deref(), Some("Key (parent)=(9000) is not present in table \"parent\"."));
}
