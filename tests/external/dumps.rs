//! What `pg_dump` writes loads into a cluster, and every node then answers as PostgreSQL does.

use std::fs;
use std::process::Command;

use quire_harness::Cluster;
use tempfile::NamedTempFile;

use crate::postgres::{Postgres, psql};
use crate::{MODES, QUIRE, run};

const QUERIES: &[&str] = &[
    "SELECT * FROM customer ORDER BY id",
    "SELECT * FROM product ORDER BY code",
    "SELECT * FROM \"Order\" ORDER BY id",
    "SELECT * FROM line ORDER BY 1, 2",
    "SELECT * FROM note ORDER BY 1",
    "SELECT country, count(*), min(born), bool_and(active) FROM customer GROUP BY 1 ORDER BY 1",
    "SELECT c.name, sum(l.quantity * p.price), avg(p.price) FROM customer c JOIN \"Order\" o ON o.customer = c.id
     JOIN line l ON l.\"order\" = o.id JOIN product p ON p.code = l.product GROUP BY c.id HAVING count(*) > 18 ORDER BY 2 DESC, 1 LIMIT 20",
    "SELECT date_trunc('month', placed), count(DISTINCT customer) FROM \"Order\" GROUP BY 1 ORDER BY 1",
    "SELECT c.id, r.name FROM customer c LEFT JOIN customer r ON r.id = c.referrer
     WHERE NOT EXISTS (SELECT FROM \"Order\" WHERE customer = c.id) ORDER BY 1",
    "SELECT code FROM product WHERE code NOT IN (SELECT product FROM line) UNION SELECT country FROM customer ORDER BY 1",
    "BEGIN; DELETE FROM customer WHERE id < 40; UPDATE product SET code = 'x' || code;
     SELECT count(*), min(product), (SELECT count(referrer) FROM customer) FROM line; ROLLBACK",
];

fn answers(url: &str) -> Vec<String> {
    QUERIES.iter().map(|query| run(psql(url).args(["-c", query]))).collect()
}

#[test]
fn a_dump_loads_and_reads_the_same_at_every_node_before_and_after_a_kill() {
    let postgres = Postgres::start();
    run(psql(&postgres.url()).args(["-f", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/external/shop.sql")]));
    let (expected, dump) = (answers(&postgres.url()), NamedTempFile::new().unwrap().into_temp_path());

    for (mode, form) in MODES.into_iter().zip(["--format=plain", "--rows-per-insert=100"]) {
        fs::write(&dump, run(Command::new("pg_dump").args([form, "-d", &postgres.url()]))).unwrap();
        for uses_psql in [true, false] {
            let mut cluster = Cluster::start(QUIRE, 3, mode);
            let url = cluster.nodes[0].url("postgres");
            let mut shell = Command::new(QUIRE);
            shell.args(["shell", &url, "-v", "ON_ERROR_STOP=1"]);
            run(if uses_psql { psql(&url) } else { shell }.arg("-f").arg(&dump));
            for _ in 0..2 {
                assert_eq!(cluster.agreed("SELECT count(*) FROM line"), "2928");
                cluster.nodes.iter().for_each(|node| {
                    assert!(answers(&node.url("postgres")) == expected, "{mode}, at {}", node.name)
                });
                cluster.nodes.iter_mut().for_each(|node| node.kill());
                cluster.nodes.iter_mut().for_each(|node| node.start());
                cluster.await_whole();
            }
            assert_eq!(
                cluster.nodes[1].sql("INSERT INTO customer (name) VALUES ('new') RETURNING id, country"),
                "201|SE "
            );
        }
    }
}
