//! Queries give PostgreSQL's answers: seeded random ones, and those of TPC-H.

#[path = "../../engine/tests/sql/generator.rs"]
mod generator;

use quire_harness::{Cluster, Postgres, query, tpch};

use self::generator::{Generator, INDEXES};
use crate::QUIRE;

const QUERIES_PER_SEED: usize = 500;
const TPCH_SCALE: f64 = 0.01;

/// `SEEDS` says how many seeds to try.
#[test]
fn random_queries_answer_as_in_postgresql() {
    let (postgres, cluster) = (Postgres::start(), Cluster::start(QUIRE, 1, "eager-master"));
    let (mut reference, mut quire) = (postgres.connect(), cluster.nodes[0].connect());
    let seeds: u64 = std::env::var("SEEDS").map_or(6, |seeds| seeds.parse().unwrap());
    let mut compared = 0;
    for seed in 1000..1000 + seeds {
        let mut generator = Generator::new(seed);
        let indexes = if seed % 3 == 0 { "" } else { INDEXES };
        let schema = format!("DROP TABLE IF EXISTS t0, t1, t2; {}; {indexes}", generator.tables());
        query(&mut reference, &format!("SET jit = off; {schema}; ANALYZE t0, t1, t2")).unwrap();
        query(&mut quire, &schema).unwrap();
        for _ in 0..QUERIES_PER_SEED {
            let sql = generator.query();
            match query(&mut reference, &sql) {
                // PostgreSQL refuses some full joins.
                Err(error) if error.starts_with("0A000") => continue,
                expected => assert_eq!(query(&mut quire, &sql), expected, "seed {seed}: {sql}"),
            }
            compared += 1;
        }
    }
    assert!(compared > seeds as usize * QUERIES_PER_SEED * 9 / 10, "only {compared} were compared");
}

#[test]
fn tpch_answers_as_in_postgresql_with_and_without_indexes() {
    let (postgres, cluster) = (Postgres::start(), Cluster::start(QUIRE, 1, "eager-master"));
    let (mut reference, mut quire) = (postgres.connect(), cluster.nodes[0].connect());
    tpch::load(&mut reference, TPCH_SCALE);
    query(&mut reference, tpch::INDEXES).unwrap();
    tpch::load(&mut quire, TPCH_SCALE);
    let queries = tpch::queries(TPCH_SCALE);
    let expected: Vec<_> = queries.iter().map(|sql| tpch::answer(&mut reference, sql)).collect();
    for change in ["SET work_mem = '64kB'", &format!("RESET work_mem; {}", tpch::INDEXES)] {
        query(&mut quire, change).unwrap();
        for ((sql, expected), number) in queries.iter().zip(&expected).zip(1..) {
            assert_eq!(tpch::answer(&mut quire, sql), *expected, "query {number}, after {change}");
        }
    }
}
