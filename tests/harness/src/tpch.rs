//! TPC-H: its tables, with data from the `tpchgen` crate, and its 22 queries with the validation parameters.

use std::fmt::Display;
use std::io::{BufWriter, Write};

use tpchgen::generators::*;

use crate::{Client, query};

const TABLES: &str = "
    CREATE TABLE region (r_regionkey int PRIMARY KEY, r_name char(25), r_comment varchar(152));
    CREATE TABLE nation (n_nationkey int PRIMARY KEY, n_name char(25), n_regionkey int, n_comment varchar(152));
    CREATE TABLE supplier (s_suppkey int PRIMARY KEY, s_name char(25), s_address varchar(40), s_nationkey int,
        s_phone char(15), s_acctbal numeric(15,2), s_comment varchar(101));
    CREATE TABLE customer (c_custkey int PRIMARY KEY, c_name varchar(25), c_address varchar(40), c_nationkey int,
        c_phone char(15), c_acctbal numeric(15,2), c_mktsegment char(10), c_comment varchar(117));
    CREATE TABLE part (p_partkey int PRIMARY KEY, p_name varchar(55), p_mfgr char(25), p_brand char(10),
        p_type varchar(25), p_size int, p_container char(10), p_retailprice numeric(15,2), p_comment varchar(23));
    CREATE TABLE partsupp (ps_partkey int, ps_suppkey int, ps_availqty int, ps_supplycost numeric(15,2),
        ps_comment varchar(199), PRIMARY KEY (ps_partkey, ps_suppkey));
    CREATE TABLE orders (o_orderkey int PRIMARY KEY, o_custkey int, o_orderstatus char(1),
        o_totalprice numeric(15,2), o_orderdate date, o_orderpriority char(15), o_clerk char(15),
        o_shippriority int, o_comment varchar(79));
    CREATE TABLE lineitem (l_orderkey int, l_partkey int, l_suppkey int, l_linenumber int,
        l_quantity numeric(15,2), l_extendedprice numeric(15,2), l_discount numeric(15,2), l_tax numeric(15,2),
        l_returnflag char(1), l_linestatus char(1), l_shipdate date, l_commitdate date, l_receiptdate date,
        l_shipinstruct char(25), l_shipmode char(10), l_comment varchar(44),
        PRIMARY KEY (l_orderkey, l_linenumber))";

/// On the larger foreign keys. Without the first, PostgreSQL takes quadratic time over queries 17 and 20.
pub const INDEXES: &str = "
    CREATE INDEX ON lineitem (l_partkey, l_suppkey);
    CREATE INDEX ON orders (o_custkey);
    CREATE INDEX ON partsupp (ps_suppkey)";

/// For each query, the values of `:1`, `:2`, ... and the number of rows that it asks for.
const PARAMETERS: [(&str, Option<u32>); 22] = [
    ("90", None),
    ("15,BRASS,EUROPE", Some(100)),
    ("BUILDING,1995-03-15", Some(10)),
    ("1993-07-01", None),
    ("ASIA,1994-01-01", None),
    ("1994-01-01,0.06,24", None),
    ("FRANCE,GERMANY", None),
    ("BRAZIL,AMERICA,ECONOMY ANODIZED STEEL", None),
    ("green", None),
    ("1993-10-01", Some(20)),
    ("GERMANY,FRACTION", None),
    ("MAIL,SHIP,1994-01-01", None),
    ("special,requests", None),
    ("1995-09-01", None),
    ("1996-01-01", None),
    ("Brand#45,MEDIUM POLISHED,49,14,23,45,19,3,36,9", None),
    ("Brand#23,MED BOX", None),
    ("300", Some(100)),
    ("Brand#12,Brand#23,Brand#34,1,10,20", None),
    ("forest,1994-01-01,CANADA", None),
    ("SAUDI ARABIA", Some(100)),
    ("13,31,23,29,30,18,17", None),
];

fn copy(client: &mut Client, table: &str, rows: impl Iterator<Item = impl Display>) {
    let mut input =
        BufWriter::new(client.copy_in(&format!("COPY {table} FROM STDIN (DELIMITER '|')")).unwrap());
    rows.for_each(|row| writeln!(input, "{}", row.to_string().trim_end_matches('|')).unwrap());
    input.into_inner().map_err(|error| error.into_error()).unwrap().finish().unwrap();
}

/// Makes the tables, with their primary keys and statistics.
pub fn load(client: &mut Client, scale: f64) {
    query(client, TABLES).unwrap();
    copy(client, "region", RegionGenerator::new(scale, 1, 1).iter());
    copy(client, "nation", NationGenerator::new(scale, 1, 1).iter());
    copy(client, "supplier", SupplierGenerator::new(scale, 1, 1).iter());
    copy(client, "customer", CustomerGenerator::new(scale, 1, 1).iter());
    copy(client, "part", PartGenerator::new(scale, 1, 1).iter());
    copy(client, "partsupp", PartSuppGenerator::new(scale, 1, 1).iter());
    copy(client, "orders", OrderGenerator::new(scale, 1, 1).iter());
    copy(client, "lineitem", LineItemGenerator::new(scale, 1, 1).iter());
    query(client, "VACUUM ANALYZE").unwrap();
}

/// Query 1 first. The view of query 15 is a WITH query here.
pub fn queries(scale: f64) -> Vec<String> {
    let text = |((parameters, limit), number): (&(&str, Option<u32>), i32)| {
        let mut sql =
            tpchgen::q_and_a::queries::query(number).unwrap().replace("day (3)", "day").replace(":s", "");
        let values: Vec<&str> = parameters.split(',').collect();
        for (index, value) in values.iter().enumerate().rev() {
            sql = sql.replace(
                &format!(":{}", index + 1),
                &value.replace("FRACTION", &(0.0001 / scale).to_string()),
            );
        }
        match sql.trim().split(';').collect::<Vec<_>>()[..] {
            [view, select, _, _] => {
                format!("{}) {select}", view.replace("create view", "with").replacen(" as", " as (", 1))
            }
            [select, ..] => {
                format!("{select} limit {}", limit.map_or("all".into(), |limit| limit.to_string()))
            }
            [] => unreachable!("a split has a part"),
        }
    };
    PARAMETERS.iter().zip(1..).map(text).collect()
}

/// The rows, sorted, since those that tie in the query's own order may come either way.
pub fn answer(client: &mut Client, sql: &str) -> Vec<String> {
    let mut rows: Vec<String> = query(client, sql).unwrap().lines().map(Into::into).collect();
    rows.sort();
    rows
}
