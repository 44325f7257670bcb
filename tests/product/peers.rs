//! Who gets in at the peer port: the cluster secret, and versions of the protocol.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::{fs, thread};

use parking_lot::Mutex;
use quire_harness::{Cluster, Node, eventually};
use tempfile::TempDir;

const QUIRE: &str = env!("CARGO_BIN_EXE_quire");
const SECRET: &str = "correct horse battery staple";

fn secret_flag(directory: &TempDir, name: &str, contents: &str) -> String {
    fs::write(directory.path().join(name), contents).unwrap();
    format!("--cluster-secret-file={}", directory.path().join(name).display())
}

#[track_caller]
fn await_log(node: &Node, text: &str) {
    eventually(|| node.log().contains(text).then_some(()).ok_or_else(|| format!("no \"{text}\" in the log")));
}

#[track_caller]
fn assert_refused(node: &mut Node, reason: &str) {
    node.start();
    assert_eq!(node.exit_code(), Some(1));
    assert!(node.log().contains(reason), "{}", node.log());
}

fn contains(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|window| window == text.as_bytes())
}

#[test]
fn a_node_with_the_wrong_secret_or_none_gets_nothing_and_is_told_why() {
    let (mut cluster, files) = (Cluster::empty(QUIRE), TempDir::new().unwrap());
    let [right, wrong] =
        [secret_flag(&files, "right", SECRET), secret_flag(&files, "wrong", "wrong horse battery staple")];
    let as_notepad_saves_it = secret_flag(&files, "notepad", &format!("\u{feff}{SECRET}\r\n"));
    for flag in [&right, &right, &as_notepad_saves_it] {
        cluster.add(&[flag, "--log=trace"]).start();
    }
    cluster.await_whole();
    // Large enough to fill the sockets' buffers.
    cluster.nodes[1]
        .sql("CREATE TABLE t AS SELECT repeat('treasure', 1000) AS v FROM generate_series(1, 2000)");
    assert_eq!(cluster.agreed("SELECT count(*) FROM t"), "2000");

    assert_refused(cluster.add(&[&wrong]), "has another cluster secret");
    await_log(
        &cluster.nodes[0],
        &format!("turned away a node at {}, which has another", cluster.nodes[3].ip),
    );
    assert_refused(cluster.add(&[]), "has a cluster secret, and this node has none");
    assert_eq!(cluster.nodes[0].sql("SELECT count(*) FROM quire.nodes"), "3");

    // A member's own files are no passport.
    let member = &mut cluster.nodes[2];
    member.kill();
    *member.flags.iter_mut().find(|flag| **flag == as_notepad_saves_it).unwrap() = wrong;
    member.start();
    await_log(member, "has another cluster secret");
    cluster.nodes[0].await_answer("INSERT INTO t VALUES ('heirloom') RETURNING 1", "1");
    cluster.nodes[0].await_answer("SELECT name FROM quire.nodes WHERE state = 'down'", "n3");
    cluster.nodes[2].kill();
    for (node, unknown) in cluster.nodes[2..].iter().zip(["heirloom", "treasure", "treasure"]) {
        let mut files = fs::read_dir(&node.data).unwrap();
        assert!(files.all(|file| !contains(&fs::read(file.unwrap().path()).unwrap(), unknown)));
    }
    assert!(cluster.nodes.iter().all(|node| !node.log().contains("horse")));
}

#[test]
fn a_node_with_a_secret_does_not_join_those_without() {
    let (mut cluster, files) = (Cluster::start(QUIRE, 1, "eager-master"), TempDir::new().unwrap());
    assert_refused(cluster.add(&[&secret_flag(&files, "secret", SECRET)]), "has no cluster secret");
    await_log(&cluster.nodes[0], "has a cluster secret, and this node has none");
}

#[test]
fn nonsense_is_answered_with_next_to_nothing_and_silent_callers_keep_no_member_out() {
    let (mut cluster, files) = (Cluster::empty(QUIRE), TempDir::new().unwrap());
    let (secret, mut random) = (secret_flag(&files, "secret", SECRET), fastrand::Rng::with_seed(1));
    cluster.add(&[&secret]).start();
    cluster.await_whole();
    let call = || TcpStream::connect(cluster.nodes[0].peer_address()).unwrap();
    for start in [&b""[..], b"\x16\x03\x01\x00\x20\x01", b"\x10\0\0\0", b"GET / HTTP/1.1\r\n"].repeat(25) {
        let (mut stream, mut answer) = (call(), Vec::new());
        let nonsense: Vec<u8> =
            start.iter().copied().chain((0..random.usize(..200)).map(|_| random.u8(..))).collect();
        // The node may hang up at any point.
        let _ = stream.write_all(&nonsense).and_then(|()| stream.shutdown(Shutdown::Write));
        let _ = stream.read_to_end(&mut answer);
        assert!(answer.len() < 8, "more than a TLS alert: {answer:?}");
    }
    let _silent: Vec<_> = (0..300).map(|_| call()).collect();
    cluster.add(&[&secret, "--witness"]).start();
    cluster.nodes[1].await_status("/ready", 200);
    assert_eq!(cluster.nodes[1].get("/master"), Ok((503, "this node is a witness\n".into())));
}

/// Passes connections on to `target`, and keeps all that goes by. Returns its own address.
fn tap(node: &Node, target: String, heard: Arc<Mutex<Vec<u8>>>) -> String {
    let listener = TcpListener::bind((node.ip, 0)).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        for near in listener.incoming().map(Result::unwrap) {
            let Ok(far) = TcpStream::connect(&target) else { continue };
            for (mut from, mut to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
                let (heard, mut buffer) = (heard.clone(), [0; 4096]);
                thread::spawn(move || {
                    while let Ok(length @ 1..) = from.read(&mut buffer) {
                        heard.lock().extend(&buffer[..length]);
                        let _ = to.write_all(&buffer[..length]);
                    }
                    to.shutdown(Shutdown::Write)
                });
            }
        }
    });
    address
}

#[test]
fn a_secret_hides_what_peers_say() {
    let files = TempDir::new().unwrap();
    let secret = secret_flag(&files, "secret", SECRET);
    for (flags, is_legible) in [(&[][..], true), (&[secret.as_str()], false)] {
        let (mut cluster, heard) = (Cluster::empty(QUIRE), Arc::<Mutex<Vec<u8>>>::default());
        let founder = cluster.add(flags);
        founder.start();
        let join = format!("--join={}", tap(founder, founder.peer_address(), heard.clone()));
        let joiner = cluster.add(flags);
        (joiner.flags[0], joiner.flags[2]) = ("--node=telltale".into(), join);
        joiner.start();
        joiner.await_answer("SELECT count(*) FROM quire.nodes WHERE state = 'up'", "2");
        assert!(!heard.lock().is_empty());
        assert_eq!(contains(&heard.lock(), "telltale"), is_legible);
    }
}

/// The bytes are spelt out, because they are what every later release must be able to send.
#[test]
fn a_later_release_is_met_at_the_version_that_both_speak() {
    let cluster = Cluster::start(QUIRE, 1, "eager-master");
    let greet = |oldest: u8, newest: u8| {
        let (address, no_parties, a_later_field) = ([0, 127, 0, 0, 1, 9], 0, 42);
        let hello = [&[oldest, newest][..], &address, &[no_parties, a_later_field]].concat();
        let head = [hello.len() as u32, crc32c::crc32c(&hello)].map(u32::to_le_bytes).concat();
        let mut stream = TcpStream::connect(cluster.nodes[0].peer_address()).unwrap();
        stream.write_all(&[head, hello].concat()).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).unwrap();
        answer.split_off(8)
    };
    assert_eq!(greet(1, 2), [0, 1]);
    assert!(contains(&greet(2, 3), "speaks version 1 of the peer protocol, not versions 2 to 3"));
    assert_eq!(cluster.nodes[0].sql("SELECT version FROM quire.nodes"), env!("CARGO_PKG_VERSION"));
}
