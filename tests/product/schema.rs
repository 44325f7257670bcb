//! Schema objects, with clients at different nodes of a real cluster.

use quire_harness::{Cluster, eventually, query};

use crate::bank::{QUIRE, succeed};

const MODES: [&str; 4] = ["eager-master", "eager-quorum", "lazy-master", "lazy-multi-master"];

const SHOP: &str = "
    CREATE SCHEMA shop;
    CREATE TYPE shop.state AS ENUM ('open', 'paid');
    CREATE DOMAIN shop.amount AS int CHECK (VALUE > 0);
    CREATE FUNCTION shop.fold(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT lower($1)';
    CREATE TABLE shop.orders (
        id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, buyer text, state shop.state DEFAULT 'open',
        price shop.amount, tax int GENERATED ALWAYS AS (price / 10) STORED, place int UNIQUE DEFERRABLE);
    CREATE UNIQUE INDEX one_open ON shop.orders (shop.fold(buyer)) WHERE state = 'open';
    CREATE VIEW bills AS SELECT buyer, price + tax AS total, place FROM shop.orders";

#[test]
fn every_mode_replicates_every_kind_of_object() {
    for mode in MODES {
        let cluster = Cluster::start(QUIRE, 3, mode);
        let [first, second, third] = &cluster.nodes[..] else { panic!("there are three nodes") };
        let bills =
            || cluster.agreed("SELECT string_agg(buyer || total || place, ' ' ORDER BY buyer) FROM bills");
        second.sql(SHOP);
        cluster.agreed("SELECT count(*) FROM bills");
        third.sql("INSERT INTO shop.orders (buyer, price, place) VALUES ('Ann', 10, 1), ('Bo', 20, 2)");
        assert_eq!(bills(), "Ann111 Bo222", "{mode}");
        let refusal = first.try_sql("INSERT INTO shop.orders (buyer, price) VALUES ('ANN', 1)").unwrap_err();
        assert!(refusal.starts_with("23505"), "{mode}: {refusal}");
        first.sql("UPDATE bills SET place = 3 - place");
        assert_eq!(bills(), "Ann112 Bo221", "{mode}");

        // A prepared statement follows DDL at another node.
        let mut client = third.connect();
        query(&mut client, "PREPARE total AS SELECT sum(total) FROM bills").unwrap();
        assert_eq!(query(&mut client, "EXECUTE total").unwrap(), "33");
        second.sql(
            "ALTER TABLE shop.orders ALTER id TYPE int, ALTER state SET DEFAULT 'paid';
             CREATE OR REPLACE VIEW bills AS SELECT buyer, tax AS total, place FROM shop.orders",
        );
        assert_eq!(bills(), "Ann12 Bo21", "{mode}");
        assert_eq!(query(&mut client, "EXECUTE total").unwrap(), "3");
        succeed(&["verify", &first.url("postgres")]);
    }
}

#[test]
fn a_temporary_table_stays_with_its_connection() {
    for mode in MODES {
        let mut cluster = Cluster::start(QUIRE, 3, mode);
        cluster.nodes[0].sql("CREATE TABLE kept (n int)");
        assert_eq!(cluster.agreed("SELECT count(*) FROM kept"), "0");
        let mut client = cluster.nodes[2].connect();
        let create = "CREATE TEMP TABLE scratch (id serial PRIMARY KEY, n int)";
        query(&mut client, &format!("{create}; INSERT INTO scratch (n) VALUES (5), (6)")).unwrap();
        query(
            &mut client,
            "WITH moved AS (DELETE FROM scratch WHERE id = 1 RETURNING n) INSERT INTO kept TABLE moved",
        )
        .unwrap();
        assert_eq!(cluster.agreed("SELECT n FROM kept"), "5", "{mode}");
        assert_eq!(query(&mut client, "SELECT n FROM scratch").unwrap(), "6");
        for node in &cluster.nodes {
            assert!(node.try_sql("TABLE scratch").unwrap_err().starts_with("42P01"), "{mode}");
        }
        succeed(&["verify", &cluster.nodes[0].url("postgres")]);

        cluster.nodes[2].kill();
        cluster.nodes[2].start();
        assert_eq!(
            eventually(|| cluster.nodes[2].try_sql(&format!("{create}; SELECT count(*) FROM scratch"))),
            "0"
        );
    }
}
