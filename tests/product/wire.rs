//! The wire protocol, in raw bytes and through a stock driver.
//!
//! Replies are written by their type bytes: `1` `2` `3` for Parse, Bind and Close done, `t` `T` `n` for
//! descriptions, `D` for a row, `C` for a tag, `s` for a suspended portal, `E` for an error and `Z` for ready.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::time::{Duration, SystemTime};

use quire_storage::env::{Random, SeededRandom};
use tokio_postgres::NoTls;
use tokio_postgres::error::SqlState;

use crate::process::{Server, eventually};
use crate::raw_client::*;

const SSL_REQUEST: u32 = 80877103;
const GSS_REQUEST: u32 = 80877104;
const CANCEL_REQUEST: u32 = 80877102;

/// A server with the table `t`, and a client of it.
fn start() -> (Server, RawClient) {
    let server = Server::start();
    let mut client = RawClient::log_in(server.address);
    assert_eq!(client.query("CREATE TABLE t (id int PRIMARY KEY)"), "C(CREATE TABLE) Z(I)");
    (server, client)
}

#[test]
fn startup_declines_encryption_negotiates_and_applies_options() {
    let server = Server::start();
    let mut client = RawClient::dial(server.address);
    for request in [GSS_REQUEST, SSL_REQUEST] {
        let mut answer = [0];
        client.send(&[packet(request, b"")]);
        client.stream.read_exact(&mut answer).unwrap();
        assert_eq!(&answer, b"N");
    }
    let parameters = b"user\0postgres\0_pq_.future\0on\0options\0-c application_name=probe\0\0";
    let welcome = client.exchange(&[packet(VERSION_3_0 + 2, parameters)]);
    assert!(welcome.starts_with("v R ") && welcome.ends_with(" K Z(I)"), "{welcome}");
    for parameter in ["application_name=probe", "client_encoding=UTF8", "integer_datetimes=on"] {
        assert!(welcome.contains(parameter), "{welcome}");
    }
    assert_eq!(client.query("SET application_name = other"), "C(SET) S(application_name=other) Z(I)");
}

#[test]
fn a_bad_startup_is_closed_at_once() {
    let server = Server::start();
    for (bytes, expected) in [
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), "closed"),
        (10_001_u32.to_be_bytes().to_vec(), "closed"),
        (7_u32.to_be_bytes().to_vec(), "closed"),
        (packet(2 << 16, b""), "E(FATAL 0A000) closed"),
        (b"\0\0\x20\0junk".to_vec(), "E(FATAL 0A000) closed"),
        (packet(VERSION_3_0, b"user\0postgres\0"), "E(FATAL 08P01) closed"),
        (packet(VERSION_3_0, b"\0"), "E(FATAL 28000) closed"),
        (packet(VERSION_3_0, b"user\0postgres\0database\0missing\0\0"), "E(FATAL 3D000) closed"),
    ] {
        assert_eq!(RawClient::dial(server.address).exchange(&[bytes]), expected);
    }
}

#[test]
fn a_simple_query_is_one_transaction() {
    let (_server, mut client) = start();
    assert_eq!(client.query("INSERT INTO t VALUES (1); SELECT nothing"), "C(INSERT 0 1) E(ERROR 42703) Z(I)");
    assert_eq!(client.query("SELECT count(*), NULL, '' FROM t"), "T D(0,NULL,) C(SELECT 1) Z(I)");
    assert_eq!(client.query(" -- nothing"), "I Z(I)");
    assert_eq!(client.query("DROP TABLE IF EXISTS missing"), "N(NOTICE 00000) C(DROP TABLE) Z(I)");
    assert_eq!(client.query("BEGIN"), "C(BEGIN) Z(T)");
    assert_eq!(client.exchange(&[message(b'Q', b"SELECT '\xff'\0")]), "E(ERROR 22021) Z(E)");
    assert_eq!(client.query("COMMIT"), "C(ROLLBACK) Z(I)");
}

#[test]
fn a_pipeline_is_one_transaction_and_an_error_skips_to_sync() {
    let (_server, mut client) = start();
    let insert = |id| statement(&format!("INSERT INTO t VALUES ({id})"));
    client.send(&[insert(1), insert(1), insert(2), query("SELECT 1"), sync(), insert(3), insert(4), sync()]);
    assert_eq!(client.until('Z'), "1 2 C(INSERT 0 1) 1 2 E(ERROR 23505) Z(I)");
    assert_eq!(client.until('Z'), "1 2 C(INSERT 0 1) 1 2 C(INSERT 0 1) Z(I)");
    assert_eq!(
        client.exchange(&[insert(5), bind("", "missing", &[]), sync()]),
        "1 2 C(INSERT 0 1) E(ERROR 26000) Z(I)"
    );
    assert_eq!(client.query("SELECT id FROM t ORDER BY id"), "T D(3) D(4) C(SELECT 2) Z(I)");
}

#[test]
fn flush_and_errors_are_sent_before_sync() {
    let (_server, mut client) = start();
    client.send(&[statement("SELECT 1"), message(b'H', "")]);
    assert_eq!(client.until('C'), "1 2 D(1) C(SELECT 1)");
    client.send(&[statement("SELECT nothing"), message(b'H', "")]);
    assert_eq!(client.receive(), "E(ERROR 42703)");
    assert_eq!(client.exchange(&[sync()]), "Z(I)");
}

#[test]
fn statements_are_described_closed_and_deallocated() {
    let (_server, mut client) = start();
    let mut step = |messages: &[Vec<u8>]| client.exchange(&[messages.concat(), sync()]);
    assert_eq!(
        step(&[parse("s", "SELECT id FROM t WHERE id = $1"), message(b'D', "Ss\0")]),
        "1 t([23]) T Z(I)"
    );
    assert_eq!(step(&[parse("s", "SELECT 1")]), "E(ERROR 42P05) Z(I)");
    assert_eq!(
        step(&[parse("", ""), bind("", "", &[]), message(b'D', "P\0"), execute("", 0)]),
        "1 2 n I Z(I)"
    );
    assert_eq!(
        step(&[message(b'C', "Ss\0"), message(b'C', "Ss\0"), bind("", "s", &[])]),
        "3 3 E(ERROR 26000) Z(I)"
    );
    assert_eq!(
        step(&[parse("s", "SELECT 1"), statement("DEALLOCATE s"), parse("s", "SELECT 2")]),
        "1 1 2 C(DEALLOCATE) 1 Z(I)"
    );
}

#[test]
fn portals_give_rows_in_instalments_until_their_transaction_ends() {
    let (_server, mut client) = start();
    client.query("INSERT INTO t VALUES (1), (2), (3)");
    client.query("BEGIN");
    let open =
        [parse("s", "SELECT id FROM t ORDER BY id"), bind("a", "s", &[]), bind("b", "s", &[])].concat();
    assert_eq!(
        client.exchange(&[open, execute("a", 2), execute("b", 1), sync()]),
        "1 2 2 D(1) D(2) s D(1) s Z(T)"
    );
    assert_eq!(client.exchange(&[execute("a", 2), sync()]), "D(3) C(SELECT 1) Z(T)");
    client.query("COMMIT");
    assert_eq!(client.exchange(&[execute("b", 1), sync()]), "E(ERROR 34000) Z(I)");
    assert_eq!(client.exchange(&[bind("a", "s", &[]), bind("a", "s", &[]), sync()]), "2 E(ERROR 42P03) Z(I)");
    assert_eq!(client.query("BEGIN"), "C(BEGIN) Z(T)");
    client.exchange(&[bind("a", "s", &[]), sync()]);
    client.query("COMMIT; BEGIN");
    assert_eq!(client.exchange(&[bind("a", "s", &[]), sync()]), "2 Z(T)");
}

#[test]
fn each_value_has_its_own_format_and_a_bad_one_fails_only_its_statement() {
    let (_server, mut client) = start();
    client.exchange(&[parse("s", "SELECT $1::int, $2::int"), sync()]);
    let mut run = |formats: &[u16], values: &[&[u8]], results: &[u16]| {
        client.exchange(&[bind_formats("", "s", formats, values, results), execute("", 0), sync()])
    };
    assert_eq!(run(&[1, 0], &[b"\0\0\0\x07", b"8"], &[0, 1]), r"2 D(7,\x00\x00\x00\x08) C(SELECT 1) Z(I)");
    assert_eq!(run(&[], &[b"1"], &[]), "E(ERROR 08P01) Z(I)");
    assert_eq!(run(&[0, 0, 0], &[b"1", b"2"], &[]), "E(ERROR 08P01) Z(I)");
    assert_eq!(run(&[], &[b"1", b"2"], &[0, 0, 0]), "E(ERROR 08P01) Z(I)");
    assert_eq!(run(&[2], &[b"1", b"2"], &[]), "E(ERROR 22023) Z(I)");
    assert_eq!(run(&[], &[b"1", b"x"], &[]), "E(ERROR 22P02) Z(I)");
    assert_eq!(run(&[], &[b"1", b"\xc3"], &[]), "E(ERROR 22021) Z(I)");
    assert_eq!(run(&[1], &[b"\0\0\0\0\0", b"\0\0\0\0"], &[]), "E(ERROR 22P03) Z(I)");
}

#[test]
fn copy_takes_data_cut_anywhere_and_recovers_from_failure() {
    let (_server, mut client) = start();
    let (copy, data, done) = ("COPY t FROM STDIN", |text| message(b'd', text), message(b'c', ""));
    assert_eq!(
        client.exchange(&[query(copy), data("1"), data("0\n2"), data("0\n"), done.clone()]),
        "G C(COPY 2) Z(I)"
    );
    assert_eq!(client.exchange(&[query(copy), data("3\n"), message(b'f', "no\0")]), "G E(ERROR 57014) Z(I)");
    assert_eq!(
        client.exchange(&[query(copy), data("x\n"), data("4\n"), done.clone()]),
        "G E(ERROR 22P02) Z(I)"
    );
    assert_eq!(
        client.exchange(&[statement(copy), sync(), data("30\n"), done, sync()]),
        "1 2 G C(COPY 1) Z(I)"
    );
    assert_eq!(client.query("COPY t TO STDOUT"), r"H d(10\n) d(20\n) d(30\n) c C(COPY 3) Z(I)");
    assert_eq!(client.exchange(&[query(copy), data("5\n"), query("SELECT 1")]), "G E(FATAL 08P01) closed");
}

#[test]
fn a_copy_whose_client_leaves_stores_nothing() {
    let (server, mut client) = start();
    client.send(&[query("COPY t FROM STDIN"), message(b'd', "1\n")]);
    client.stream.shutdown(Shutdown::Write).unwrap();
    assert_eq!(client.until('Z'), "G E(FATAL 08006) closed");
    assert_eq!(RawClient::log_in(server.address).query("SELECT id FROM t"), "T C(SELECT 0) Z(I)");
}

#[test]
fn only_the_right_key_cancels() {
    let (server, mut holder) = start();
    let cancel = |key: &[u8]| {
        assert_eq!(RawClient::dial(server.address).exchange(&[packet(CANCEL_REQUEST, key)]), "closed")
    };
    let mut client = RawClient::log_in(server.address);
    holder.query("BEGIN; INSERT INTO t VALUES (1)");
    client.send(&[query("INSERT INTO t VALUES (1)")]);
    cancel(&[&client.key[..7], &[!client.key[7]]].concat());
    holder.query("ROLLBACK");
    assert_eq!(client.until('Z'), "C(INSERT 0 1) Z(I)");

    for sql in ["SELECT pg_sleep(600)", "SELECT count(*) FROM generate_series(1, 1000000000000)"] {
        client.send(&[query(sql)]);
        client.stream.set_nonblocking(true).unwrap();
        eventually("the statement answers", || {
            cancel(&client.key);
            client.stream.peek(&mut [0]).is_ok()
        });
        client.stream.set_nonblocking(false).unwrap();
        assert_eq!(client.until('Z'), "T E(ERROR 57014) Z(I)");
    }
    cancel(&client.key);
    assert_eq!(client.query("SELECT pg_sleep(0.001)"), "T D() C(SELECT 1) Z(I)");
}

#[test]
fn a_client_that_leaves_while_waiting_frees_its_locks() {
    let (server, mut holder) = start();
    holder.query("BEGIN; INSERT INTO t VALUES (1)");
    let mut leaver = RawClient::log_in(server.address);
    leaver.query("BEGIN; INSERT INTO t VALUES (2)");
    leaver.send(&[query("INSERT INTO t VALUES (1)")]);
    drop(leaver);
    assert_eq!(RawClient::log_in(server.address).query("INSERT INTO t VALUES (2)"), "C(INSERT 0 1) Z(I)");
}

#[test]
fn clients_that_do_not_read_hold_up_neither_others_nor_a_shutdown() {
    let (mut server, mut idle) = start();
    // Enough that each worker thread has one.
    let count = std::thread::available_parallelism().unwrap().get() + 1;
    let mut stalled: Vec<_> = (0..count).map(|_| RawClient::log_in(server.address)).collect();
    for client in &mut stalled {
        client.send(&[query("SELECT repeat('x', 100000) FROM generate_series(1, 1000000000)")]);
        assert_eq!(client.receive(), "T");
    }
    assert_eq!(idle.query("SELECT 1"), "T D(1) C(SELECT 1) Z(I)");
    let _silent = RawClient::dial(server.address);
    server.stop();
    assert_eq!(idle.until('Z'), "E(FATAL 57P01) closed");
}

#[test]
fn a_message_may_be_large_or_come_a_byte_at_a_time() {
    let (_server, mut client) = start();
    let large = vec![b'x'; 5 << 20];
    let messages = [parse("", "SELECT length($1::text)"), bind("", "", &[&large]), execute("", 0), sync()];
    assert_eq!(client.exchange(&messages), "1 2 D(5242880) C(SELECT 1) Z(I)");
    query("SELECT 1").into_iter().for_each(|byte| client.send(&[vec![byte]]));
    assert_eq!(client.until('Z'), "T D(1) C(SELECT 1) Z(I)");
}

#[test]
fn a_malformed_message_closes_only_its_connection_and_rolls_back() {
    let (server, mut bystander) = start();
    for bytes in [
        message(b'?', ""),
        b"Q\0\0\0\x03".to_vec(),
        b"Q\xff\xff\xff\xff".to_vec(),
        message(b'Q', "SELECT 1"),
        message(b'S', "extra"),
        message(b'D', "X\0"),
        message(b'P', b"\0SELECT 1\0\xff\xff"),
        message(b'B', b"\0\0\0\0\0\x01\x7f\xff\xff\xff"),
    ] {
        let mut client = RawClient::log_in(server.address);
        let replies = client.exchange(&[statement("INSERT INTO t VALUES (1)"), bytes]);
        assert_eq!(replies, "1 2 C(INSERT 0 1) E(FATAL 08P01) closed");
    }
    let too_long = [statement("INSERT INTO t VALUES (1)"), b"Q\x7f\xff\xff\xff".to_vec()];
    assert_eq!(
        RawClient::log_in(server.address).exchange(&too_long),
        "1 2 C(INSERT 0 1) E(FATAL 54000) closed"
    );
    assert_eq!(bystander.query("SELECT id FROM t"), "T C(SELECT 0) Z(I)");
}

#[test]
fn damaged_conversations_never_panic_the_node() {
    let (mut server, mut bystander) = start();
    let conversation = [
        packet(VERSION_3_0, b"user\0postgres\0options\0-c application_name=a\0\0"),
        parse("s", "SELECT $1::numeric, $2::timestamptz, id FROM t"),
        bind_formats("p", "s", &[1, 1], &[b"\0\x01\0\0\0\0\0\x02\0\x07", &[1; 8]], &[1, 0, 1]),
        message(b'D', "Pp\0"),
        execute("p", 1),
        message(b'C', "Ss\0"),
        sync(),
        query("BEGIN; COPY t FROM STDIN"),
        message(b'd', "1\n2\n"),
        message(b'c', ""),
    ]
    .concat();
    for seed in 0..500 {
        let random = SeededRandom::new(seed);
        let mut bytes = conversation.clone();
        for _ in 0..=seed % 3 {
            let [place, value, choice, ..] = random.next_u64().to_le_bytes();
            let place = usize::from(place) % bytes.len();
            bytes[place] = [value, 0, 0xff, bytes[place] ^ 1][usize::from(choice % 4)];
        }
        let mut client = RawClient::dial(server.address);
        client.stream.write_all(&bytes).unwrap();
        // The server may have reset the connection already.
        let _ = client.stream.shutdown(Shutdown::Write);
        let replies = client.until('!');
        assert!(!replies.contains("XX000"), "seed {seed}: {replies}");
    }
    assert_eq!(bystander.query("SELECT 1"), "T D(1) C(SELECT 1) Z(I)");
    server.stop();
}

#[tokio::test]
async fn a_stock_driver_round_trips_binary_values_and_reads_error_fields() {
    let server = Server::start();
    let (client, connection) = tokio_postgres::connect(&server.url(), NoTls).await.unwrap();
    tokio::spawn(connection);
    let columns =
        "a int8 PRIMARY KEY, b bool, c int2, d real, e float8, f varchar(9), g bytea, h timestamptz, i int";
    client.batch_execute(&format!("CREATE TABLE v ({columns})")).await.unwrap();
    let instant = SystemTime::UNIX_EPOCH + Duration::from_micros(1_700_000_000_123_456);
    let insert = client.prepare("INSERT INTO v VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)").await.unwrap();
    let values: [&(dyn tokio_postgres::types::ToSql + Sync); 9] =
        [&i64::MIN, &true, &-2_i16, &1.5_f32, &-0.1, &"naïve", &vec![0_u8, 255], &instant, &None::<i32>];
    assert_eq!(client.execute(&insert, &values).await.unwrap(), 1);

    let row = client.query_one("SELECT * FROM v WHERE a = $1", &[&i64::MIN]).await.unwrap();
    assert_eq!(
        (row.get(0), row.get(1), row.get(2), row.get(3), row.get(4)),
        (i64::MIN, true, -2_i16, 1.5_f32, -0.1)
    );
    assert_eq!(
        (row.get(5), row.get(6), row.get(7), row.get(8)),
        ("naïve", vec![0_u8, 255], instant, None::<i32>)
    );

    let error = client.execute(&insert, &values).await.unwrap_err();
    let error = error.as_db_error().unwrap();
    assert_eq!(
        (error.code(), error.table(), error.constraint()),
        (&SqlState::UNIQUE_VIOLATION, Some("v"), Some("v_pkey"))
    );
}
