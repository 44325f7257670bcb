//! Seeded random queries must give the same rows from tables with indexes as from tables without.
//!
//! The copy without indexes is also read through materialized WITH queries, and has its literals left in place.

use quire_engine::{Blocking, Engine, Session};
use quire_storage::Store;

use crate::generator::{Generator, INDEXES, TABLES};
use crate::printer::Printer;

const SEEDS: u64 = 4;
const QUERIES_PER_SEED: usize = 250;

fn run(session: &mut Session, sql: &str) -> Vec<String> {
    let mut printer = Printer::default();
    session.run(&Blocking, sql, &mut printer).unwrap_or_else(|error| panic!("{error}: {sql}"));
    printer.lines
}

#[test]
fn indexes_and_pushdown_change_no_answer() {
    let fences = TABLES.map(|table| format!("{table} AS MATERIALIZED (SELECT * FROM {table})")).join(", ");
    let (mut indexed_plans, mut answers_with_rows) = (0, 0);
    for seed in 0..SEEDS {
        let mut generator = Generator::new(seed);
        let tables = generator.tables();
        let [mut plain, mut indexed] = [tables.clone(), format!("{tables}; {INDEXES}")].map(|schema| {
            let engine = Engine::embedded(Store::in_memory());
            let mut session = engine.connect(&Blocking, "postgres", "postgres", &[]).unwrap();
            run(&mut session, &schema);
            session
        });
        for _ in 0..QUERIES_PER_SEED {
            let query = generator.query();
            let plan = run(&mut indexed, &format!("EXPLAIN {query}")).join("\n");
            let expected = run(&mut plain, &format!("WITH {fences} {query}"));
            assert_eq!(run(&mut indexed, &query), expected, "seed {seed}: {query}\n{plan}");
            indexed_plans += usize::from(plan.contains("Index Scan"));
            answers_with_rows += usize::from(expected.len() > 2);
        }
    }
    let a_third = SEEDS as usize * QUERIES_PER_SEED / 3;
    assert!(indexed_plans > a_third && answers_with_rows > a_third, "{indexed_plans}, {answers_with_rows}");
}
