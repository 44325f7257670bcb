//! Getting in to a node and being put out: passwords, the limits on connections, and what the log then says.

use std::net::SocketAddr;

use postgres::NoTls;
use quire_harness::{Client, Signal};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::process::{Server, eventually};
use crate::raw_client::{RawClient, VERSION_3_0, message, packet, query};

/// The SQLSTATE if it fails.
fn connect(address: SocketAddr, user: &str) -> Result<Client, String> {
    let url = format!("postgresql://{user}@{address}/postgres");
    Client::connect(&url, NoTls)
        .map_err(|error| error.code().map_or("no password".into(), |state| state.code().into()))
}

#[test]
fn passwords_are_proved_and_never_logged() {
    let mut server = Server::start_with(|command| _ = command.env("QUIRE_PASSWORD", "first-s3cret"));
    let refusal = |user| connect(server.address, user).err();
    assert_eq!(
        ["postgres", "postgres:wrong"].map(refusal),
        ["no password", "28P01"].map(|why| Some(why.into()))
    );

    let mut admin = connect(server.address, "postgres:first-s3cret").unwrap();
    admin.batch_execute("SET log_min_duration_statement = 0").unwrap();
    admin.batch_execute("CREATE USER ann PASSWORD 'ann-s3cret-ﬁ'; CREATE USER open").unwrap();
    admin.execute("CREATE USER old PASSWORD 'old-s3cret' VALID UNTIL '2001-01-01'", &[]).unwrap();
    admin.execute("SELECT $1::text AS logged", &[&"bound-s3cret"]).unwrap();
    for mistake in
        ["ALTER USER ann PASWORD 'typed-s3cret'", "DO $$ BEGIN CREATE USER b PASSWORD 'do-s3cret'; END $$"]
    {
        assert!(!format!("{:?}", admin.batch_execute(mistake).unwrap_err()).contains("s3cret"));
    }
    admin.batch_execute("SET log_min_duration_statement = '1h'").unwrap();
    admin.batch_execute("SELECT 'too quick'").unwrap();
    // SASLprep makes two letters of the ligature.
    assert_eq!(
        ["ann:ann-s3cret-fi", "open", "old:old-s3cret"].map(refusal),
        [None, None, Some("28P01".into())]
    );

    let mut confused = RawClient::dial(server.address);
    confused.send(&[
        packet(VERSION_3_0, b"user\0ann\0\0"),
        message(b'p', "plain-s3cret\0"),
        query("SELECT 1"),
    ]);
    assert_eq!(confused.until('Z'), "R E(FATAL 08P01) closed");

    let log = server.stop();
    assert!(log.contains("CREATE USER old PASSWORD <hidden>") && log.contains("$1::text AS logged"), "{log}");
    assert!(
        log.contains("password authentication failed")
            && !log.contains("s3cret")
            && !log.contains("too quick"),
        "{log}"
    );
}

#[test]
fn connections_past_the_limit_are_refused_and_the_last_are_for_superusers() {
    let server = Server::start_with(|command| _ = command.args(["--max-connections", "10"]));
    let mut admin = RawClient::log_in(server.address);
    assert_eq!(admin.query("CREATE USER ann; SHOW max_connections"), "C(CREATE ROLE) T D(10) C(SHOW) Z(I)");
    let mut anns: Vec<_> = (0..8).map(|_| connect(server.address, "ann").unwrap()).collect();
    assert_eq!(connect(server.address, "ann").err().unwrap(), "53300");
    let last = RawClient::log_in(server.address);
    assert_eq!(connect(server.address, "postgres").err().unwrap(), "53300");
    drop((last, anns.pop()));
    eventually("a place is free", || connect(server.address, "ann").is_ok());
}

#[test]
fn two_thousand_idle_connections_are_let_in_by_default() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let server = Server::start();
    let mut clients: Vec<_> = (0..2000).map(|_| RawClient::log_in(server.address)).collect();
    assert_eq!(
        clients[0].query("SELECT count(*) FROM pg_stat_activity WHERE state = 'idle'"),
        "T D(1999) C(SELECT 1) Z(I)"
    );
}

#[test]
fn a_client_that_stops_reading_loses_its_statement_when_it_is_in_the_way_or_out_of_time() {
    let server = Server::start();
    let [mut other, mut writer, mut timed] = [(); 3].map(|()| RawClient::log_in(server.address));
    other.query("CREATE TABLE t AS SELECT generate_series(1, 1000) AS a");
    timed.query("SET statement_timeout = '1s'");
    timed.send(&[query("SELECT repeat('x', 100000) FROM generate_series(1, 1000000000)")]);
    writer.send(&[query("UPDATE t SET a = 0 RETURNING repeat('x', 50000)")]);
    assert_eq!([writer.receive(), timed.receive()], ["T", "T"]);

    assert_eq!(other.query("DELETE FROM t WHERE a = 1"), "C(DELETE 1) Z(I)");
    eventually("the timeout has struck", || {
        other.query("SELECT count(*) FROM pg_stat_activity WHERE state = 'idle'").contains("D(2)")
    });
    for client in [&mut writer, &mut timed] {
        assert!(client.until('Z').ends_with("x) E(ERROR 57014) Z(I)"));
        assert_eq!(client.query("SELECT 1"), "T D(1) C(SELECT 1) Z(I)");
    }
}

#[test]
fn a_session_is_ended_by_another_at_once_and_by_a_shutdown_when_its_transaction_is_over() {
    let mut server = Server::start();
    let [mut admin, mut doomed, mut busy] = [(); 3].map(|()| RawClient::log_in(server.address));
    doomed.query("BEGIN");
    let terminate = "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE state = 'idle in transaction' AND client_addr << '127.0.0.0/8'";
    assert_eq!(admin.query(terminate), "T D(t) C(SELECT 1) Z(I)");
    assert_eq!(doomed.until('Z'), "E(FATAL 57P01) closed");

    busy.query("BEGIN; CREATE TABLE t ()");
    server.process.signal(Signal::TERM);
    assert_eq!(admin.until('Z'), "E(FATAL 57P01) closed");
    assert_eq!(busy.query("COMMIT"), "C(COMMIT) Z(I)");
    assert_eq!(busy.until('Z'), "E(FATAL 57P01) closed");
    assert_eq!(server.process.finish().code, Some(0));
}
