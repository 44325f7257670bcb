//! The embedded API, as a program that depends on it sees it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;

use quiredb::{Connection, Database, FromSql, Result, ToSql};
use tempfile::TempDir;

use crate::process::{quire, run};

fn one<T: FromSql>(connection: &mut Connection, sql: &str, parameters: &[&dyn ToSql]) -> Result<T> {
    connection.query(sql, parameters)?[0].at(0)
}

fn code<T: std::fmt::Debug>(outcome: Result<T>) -> String {
    outcome.unwrap_err().code().to_owned()
}

#[test]
fn values_come_back_as_they_went_and_mistakes_are_errors() -> Result<()> {
    let connection = &mut Database::in_memory()?.connect()?;
    connection.batch("SET bytea_output = escape; SET extra_float_digits = -9")?;
    let (text, bytes) = ("'); DROP TABLE t; -- ünï\\", vec![0u8, 255, b'\\']);
    assert_eq!(one::<String>(connection, "SELECT $1", &[&text])?, text);
    assert_eq!(one::<Vec<u8>>(connection, "SELECT $1::bytea", &[&bytes])?, bytes);
    assert_eq!(one::<i64>(connection, "SELECT $1::bigint", &[&i64::MIN])?, i64::MIN);
    assert!(one::<bool>(connection, "SELECT NOT $1", &[&false])?);
    assert_eq!(one::<Option<i32>>(connection, "SELECT $1::int", &[&None::<i32>])?, None);
    assert_eq!(one::<String>(connection, "SELECT $1::date + 1", &[&"2024-02-28"])?, "2024-02-29");
    for number in [0.1 + 0.2, f64::MAX, f64::MIN_POSITIVE, f64::NEG_INFINITY] {
        assert_eq!(one::<f64>(connection, "SELECT $1::float8", &[&number])?, number);
    }

    assert_eq!(code(one::<i32>(connection, "SELECT NULL", &[])), "22004");
    assert_eq!(code(one::<i16>(connection, "SELECT 70000", &[])), "42804");
    assert_eq!(code(connection.query("SELECT 1 AS a", &[])?[0].get::<i32>("b")), "42703");
    assert_eq!(code(connection.query("SELECT $1::int", &[&"x"])), "22P02");
    assert_eq!(code(connection.query("SELECT $1", &[&"a\0b"])), "22021");
    assert_eq!(code(connection.query("SELECT $1", &[])), "08P01");
    assert_eq!(code(connection.batch("COPY (SELECT 1) TO STDOUT")), "0A000");
    assert_eq!(
        code(connection.batch(&format!("SELECT {}1{}", "(".repeat(200_000), ")".repeat(200_000)))),
        "54001"
    );
    Ok(())
}

#[test]
fn a_transaction_commits_whole_or_says_that_it_did_not() -> Result<()> {
    let connection = &mut Database::in_memory()?.connect()?;
    connection.batch("CREATE TABLE t (id int PRIMARY KEY)")?;
    let add = |connection: &mut Connection, id: i32| connection.execute("INSERT INTO t VALUES ($1)", &[&id]);
    assert_eq!(connection.transaction(|inside| add(inside, 1))?, 1);

    let duplicate = connection.transaction(|inside| add(inside, 2).and(add(inside, 1))).unwrap_err();
    assert_eq!((duplicate.code(), duplicate.constraint()), ("23505", Some("t_pkey")));
    assert_eq!(
        code(connection.transaction(|inside| add(inside, 3).or(Ok(0)).and(add(inside, 1).or(Ok(0))))),
        "25P02"
    );
    assert_eq!(
        code(connection.transaction(|inside| add(inside, 4).and(inside.transaction(|_| Ok(()))))),
        "25001"
    );
    let panics = |inside: &mut Connection| add(inside, 5).map(|_| std::panic::resume_unwind(Box::new(())));
    assert!(catch_unwind(AssertUnwindSafe(|| connection.transaction::<(), _>(panics))).is_err());
    assert_eq!(one::<String>(connection, "SELECT array_agg(id) FROM t", &[])?, "{1}");
    Ok(())
}

#[test]
fn threads_and_tasks_share_a_directory_that_the_shell_then_opens() -> Result<()> {
    let directory = TempDir::new().unwrap();
    let database = Database::open(&directory)?;
    database.connect()?.batch("CREATE DATABASE shop")?;
    database.connect_to("shop")?.batch("CREATE TABLE t (n int); INSERT INTO t VALUES (0)")?;
    let count =
        |mut connection: Connection| (0..300).try_for_each(|_| connection.batch("UPDATE t SET n = n + 1"));
    let shared = database.clone();
    let other = thread::spawn(move || count(shared.connect_to("shop")?));
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    runtime.block_on(async { count(database.connect_to("shop")?) })?;
    other.join().unwrap()?;
    assert!(Database::open(&directory).unwrap_err().to_string().contains("in use"));
    runtime.block_on(async { drop(database) });

    let shell = run(quire().arg("shell").arg(directory.path()).args(["-d", "shop", "-Atc", "TABLE t"]), "");
    assert_eq!(shell.stdout, "600\n", "{shell:?}");
    Ok(())
}
