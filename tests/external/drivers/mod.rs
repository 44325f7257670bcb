//! Stock drivers do transactions, parameters, batches and streaming, at a node that is not the master.

use std::io::Cursor;
use std::pin::pin;
use std::process::Command;

use futures::{SinkExt, TryStreamExt, future};
use quire_harness::Cluster;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Error, NoTls};

use crate::{MODES, QUIRE, run};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const JDBC_DRIVER: &str = "/usr/share/java/postgresql.jar";

fn file(name: &str) -> String {
    format!("{ROOT}/tests/external/drivers/{name}")
}

fn everywhere<T>(client: impl Fn(&str) -> T) {
    for mode in MODES {
        let cluster = Cluster::start(QUIRE, 3, mode);
        client(&cluster.nodes[(cluster.master() + 1) % 3].url("postgres"));
    }
}

#[test]
fn psycopg() {
    everywhere(|url| run(Command::new("python3").args(["-B", &file("with_psycopg.py"), url])));
}

#[test]
fn asyncpg() {
    everywhere(|url| run(Command::new("python3").args(["-B", &file("with_asyncpg.py"), url])));
}

#[test]
fn node_postgres() {
    everywhere(|url| run(Command::new("node").args([&file("with_node.mjs"), url])));
}

#[test]
fn jdbc() {
    everywhere(|url| {
        // JDBC takes the user as a parameter.
        let address = url.split_once('@').unwrap().1;
        let url = format!("jdbc:postgresql://{address}?user=postgres");
        run(Command::new("java").args(["-cp", JDBC_DRIVER, &file("WithJdbc.java"), &url]))
    });
}

#[test]
fn tokio_postgres() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    everywhere(|url| runtime.block_on(with_tokio_postgres(url)).unwrap());
}

async fn with_tokio_postgres(url: &str) -> Result<(), Error> {
    let (mut client, connection) = tokio_postgres::connect(url, NoTls).await?;
    tokio::spawn(connection);
    client.batch_execute("CREATE TABLE items (id int PRIMARY KEY, tags text[])").await?;
    let insert = client.prepare("INSERT INTO items VALUES ($1, $2)").await?;
    let tags = vec![Some("ünï'".to_owned()), None];

    let mut transaction = client.transaction().await?;
    transaction.execute(&insert, &[&1, &tags]).await?;
    let attempt = transaction.savepoint("attempt").await?;
    let refusal = attempt.execute(&insert, &[&1, &tags]).await.unwrap_err();
    assert_eq!(refusal.code(), Some(&SqlState::UNIQUE_VIOLATION));
    attempt.rollback().await?;
    transaction.commit().await?;
    assert_eq!(client.query_one("SELECT tags FROM items", &[]).await?.get::<_, Vec<Option<String>>>(0), tags);

    // Requests that are awaited together are pipelined.
    let add = async |id: i32| client.execute(&insert, &[&id, &tags]).await;
    assert_eq!(future::try_join_all((2..=50).map(add)).await?, [1; 49]);

    let mut sink = pin!(client.copy_in("COPY items (id) FROM STDIN").await?);
    for id in 51..=1000 {
        sink.feed(Cursor::new(format!("{id}\n"))).await?;
    }
    assert_eq!(sink.finish().await?, 950);
    let lines: Vec<_> = client.copy_out("COPY items TO STDOUT").await?.try_collect().await?;
    assert_eq!(lines.concat().iter().filter(|byte| **byte == b'\n').count(), 1000);

    // Two portals of one statement, read in turn.
    let transaction = client.transaction().await?;
    let above = transaction.prepare("SELECT id FROM items WHERE id > $1 ORDER BY id").await?;
    let portals =
        [(0, transaction.bind(&above, &[&0]).await?), (500, transaction.bind(&above, &[&500]).await?)];
    for read in (0..500).step_by(100) {
        for (start, portal) in &portals {
            let ids: Vec<i32> =
                transaction.query_portal(portal, 100).await?.iter().map(|row| row.get(0)).collect();
            assert_eq!(ids, Vec::from_iter(start + read + 1..=start + read + 100));
        }
    }
    transaction.commit().await
}
