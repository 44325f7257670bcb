//! Members that mend their own damage, and finish a transfer that was interrupted.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::thread;

use quire_harness::{Cluster, Signal, eventually};

const QUIRE: &str = env!("CARGO_BIN_EXE_quire");
const MOTTO: &str = "ever faithful";

fn files<'a>(directory: &Path, prefix: &'a str) -> impl Iterator<Item = fs::DirEntry> + use<'a> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter(move |entry| entry.file_name().to_string_lossy().starts_with(prefix))
}

/// Flips a bit wherever a file with this prefix has the motto.
fn damage(directory: &Path, prefix: &str) {
    let flip = |entry: fs::DirEntry| {
        let (contents, file) =
            (fs::read(entry.path()).unwrap(), File::options().write(true).open(entry.path()).unwrap());
        let places =
            contents.windows(MOTTO.len()).enumerate().filter(|(_, window)| *window == MOTTO.as_bytes());
        places.map(|(place, window)| file.write_at(&[window[0] ^ 1], place as u64).unwrap()).sum::<usize>()
    };
    assert!(files(directory, prefix).map(flip).sum::<usize>() > 0);
}

#[test]
fn a_damaged_member_repairs_itself_from_a_peer() {
    for mode in ["eager-master", "eager-quorum"] {
        let mut cluster = Cluster::start(QUIRE, 3, mode);
        cluster.nodes[0].sql(&format!("CREATE TABLE t (motto text); INSERT INTO t VALUES ('{MOTTO}')"));
        cluster.agreed("CREATE TABLE IF NOT EXISTS later ()");
        cluster.nodes[0].sql("CHECKPOINT");
        cluster.nodes[1].sql("DROP TABLE later");
        for (node, file, remedy) in
            [(0, "pages", "the whole database"), (1, "log-", "asking the cluster for a new copy")]
        {
            cluster.nodes[node].kill();
            damage(&cluster.nodes[node].data, file);
            cluster.nodes[node].start();
            assert_eq!(eventually(|| cluster.nodes[node].try_sql("TABLE t")), MOTTO);
            cluster.await_whole();
            assert!(cluster.nodes.iter().any(|node| node.log().contains(remedy)), "{mode}, {file}");
        }
    }
}

#[test]
fn a_transfer_that_is_interrupted_goes_on_from_where_it_was() {
    let mut cluster = Cluster::empty(QUIRE);
    let founder = cluster.add(&[]);
    let flags = std::mem::take(&mut founder.flags);
    founder.start();
    founder.sql(
        "CREATE TABLE t AS SELECT repeat('x', 10000) AS filler FROM generate_series(1, 10000); CHECKPOINT",
    );
    founder.sql("CHECKPOINT");
    founder.kill();
    founder.flags = flags;
    founder.start();
    let newcomer = cluster.add(&[]);
    newcomer.start();
    // It runs only in short bursts, so that it cannot get through the whole transfer unobserved.
    let has_begun = |entry: fs::DirEntry| entry.metadata().is_ok_and(|file| file.len() > 1 << 20);
    eventually(|| {
        newcomer.signal(Signal::CONT);

        thread::sleep(std::time::Duration::from_millis(5));
        newcomer.signal(Signal::STOP);
        files(&newcomer.data, "run-").any(has_begun).then_some(()).ok_or("no transfer has begun".into())
    });
    cluster.nodes[0].await_answer("SELECT state FROM quire.nodes WHERE name = 'n2'", "down");
    cluster.nodes[1].signal(Signal::CONT);
    cluster.await_whole();
    assert!(cluster.nodes[0].log().contains("resuming an interrupted transfer"));
    assert_eq!(cluster.agreed("SELECT sum(length(filler)) FROM t"), "100000000");
}
