//! The systems that race: Quire, PostgreSQL with streaming standbys, and MariaDB with Galera.
//!
//! The rivals get enough memory for their data, and keep their settings for durability.

use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command};

use quire_harness::{Cluster, Postgres, Signal, as_service, eventually, fresh_address, query, run};
use rustix::process::{Pid, kill_process};
use tempfile::TempDir;

const POSTGRES_MEMORY: &str =
    "-c shared_buffers=1GB -c max_wal_size=4GB -c work_mem=64MB -c maintenance_work_mem=256MB -c jit=off";
const GALERA_LIBRARY: &str = "/usr/lib/galera/libgalera_smm.so";
const MARIADB_PORT: u16 = 13306;
const GALERA_PORT: u16 = 14567;

/// Where a client connects. The driver is as sysbench names it.
pub struct Door {
    pub driver: &'static str,
    pub host: Ipv4Addr,
    pub port: u16,
    pub user: &'static str,
    pub database: &'static str,
}

impl Door {
    fn of_postgres(host: Ipv4Addr) -> Self {
        Self { driver: "pgsql", host, port: 5433, user: "postgres", database: "postgres" }
    }

    pub fn url(&self) -> String {
        format!("postgresql://{}@{}:{}/{}?sslmode=disable", self.user, self.host, self.port, self.database)
    }
}

pub trait Entrant {
    /// Of the nodes that take writes. A master is the first.
    fn doors(&self) -> Vec<Door>;

    /// Waits until every node has applied every commit.
    fn catch_up(&self);
}

impl Entrant for Cluster {
    fn doors(&self) -> Vec<Door> {
        self.nodes.iter().map(|node| Door::of_postgres(node.ip)).collect()
    }

    fn catch_up(&self) {
        self.nodes.iter().for_each(|node| drop(node.sql("SELECT quire.sync()")));
    }
}

pub struct Streaming {
    standbys: Vec<Postgres>,
    primary: Postgres,
    host: Ipv4Addr,
}

impl Streaming {
    /// If `is_synchronous`, a commit waits until every standby has applied it.
    pub fn start(standbys: usize, is_synchronous: bool) -> Self {
        let host = fresh_address();
        let primary = Postgres::with_settings(&format!("{POSTGRES_MEMORY} -c listen_addresses={host}"));
        let standbys: Vec<_> = (0..standbys).map(|_| primary.start_standby(POSTGRES_MEMORY)).collect();
        if is_synchronous {
            let (mut client, count) = (primary.connect(), standbys.len());
            let names = format!("synchronous_standby_names = '{count} (*)'");
            for setting in [&names, "synchronous_commit = remote_apply"] {
                query(&mut client, &format!("ALTER SYSTEM SET {setting}")).unwrap();
            }
            let waited_for =
                "SELECT pg_reload_conf(), count(*) FROM pg_stat_replication WHERE sync_state = 'sync'";
            eventually(|| expect(query(&mut client, waited_for)?, &format!("t|{count}")));
        }
        Self { standbys, primary, host }
    }
}

fn expect(found: String, wanted: &str) -> Result<(), String> {
    if found.trim() == wanted { Ok(()) } else { Err(found) }
}

impl Entrant for Streaming {
    fn doors(&self) -> Vec<Door> {
        vec![Door { port: 5432, ..Door::of_postgres(self.host) }]
    }

    fn catch_up(&self) {
        let end = query(&mut self.primary.connect(), "SELECT pg_current_wal_flush_lsn()").unwrap();
        for mut standby in self.standbys.iter().map(Postgres::connect) {
            eventually(|| {
                expect(query(&mut standby, &format!("SELECT pg_last_wal_replay_lsn() >= '{end}'"))?, "t")
            });
        }
    }
}

/// Every commit is flushed and reads are causal, to match what Quire's eager modes promise.
pub struct Galera {
    servers: Vec<Child>,
    directory: TempDir,
}

impl Galera {
    pub fn start(size: u16) -> Self {
        let mut galera = Self { servers: Vec::new(), directory: TempDir::new().unwrap() };
        fs::set_permissions(galera.directory.path(), fs::Permissions::from_mode(0o777)).unwrap();
        (0..size).for_each(|_| galera.add());
        galera.ask(0, "CREATE DATABASE sbtest").unwrap();
        galera
    }

    fn data(&self, number: u16) -> String {
        format!("{}/{number}", self.directory.path().display())
    }

    fn add(&mut self) {
        let number = self.servers.len() as u16;
        let (data, group_port) = (self.data(number), GALERA_PORT + 3 * number);
        let seed = if number == 0 { String::new() } else { format!("127.0.0.1:{GALERA_PORT}") };
        let place = ["--no-defaults".to_owned(), format!("--datadir={data}")];
        run(as_service("mysql", "mariadb-install-db")
            .args(&place)
            .arg("--auth-root-authentication-method=normal"));
        let settings = [
            format!("socket={data}/socket"),
            format!("port={}", MARIADB_PORT + number),
            format!("wsrep-provider={GALERA_LIBRARY}"),
            format!("wsrep-cluster-address=gcomm://{seed}"),
            format!("wsrep-node-address=127.0.0.1:{group_port}"),
            format!("wsrep-sst-receive-address=127.0.0.1:{}", group_port + 2),
            format!("wsrep-provider-options=gmcast.listen_addr=tcp://127.0.0.1:{group_port}"),
        ];
        let fixed =
            "bind-address=127.0.0.1 wsrep-on=ON wsrep-sync-wait=1 wsrep-slave-threads=4 binlog-format=ROW
            innodb-flush-log-at-trx-commit=1 innodb-autoinc-lock-mode=2 innodb-buffer-pool-size=1G";
        let flags = settings
            .iter()
            .map(String::as_str)
            .chain(fixed.split_whitespace())
            .map(|flag| format!("--{flag}"));
        let log = File::create(format!("{data}.log")).unwrap();
        let mut server = as_service("mysql", "/usr/sbin/mariadbd");
        self.servers.push(
            server.args(place).args(flags).stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap(),
        );
        eventually(|| expect(self.ask(number, "SHOW STATUS LIKE 'wsrep_ready'")?, "wsrep_ready\tON"));
    }

    fn ask(&self, number: u16, sql: &str) -> Result<String, String> {
        let socket = format!("--socket={}/socket", self.data(number));
        let output =
            Command::new("mariadb").args(["--no-defaults", &socket, "-uroot", "-NBe", sql]).output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }
}

impl Entrant for Galera {
    fn doors(&self) -> Vec<Door> {
        let door = |port| Door {
            driver: "mysql",
            host: Ipv4Addr::LOCALHOST,
            port,
            user: "root",
            database: "sbtest",
        };
        (MARIADB_PORT..).take(self.servers.len()).map(door).collect()
    }

    /// Its causal reads have kept it from falling behind.
    fn catch_up(&self) {}
}

impl Drop for Galera {
    fn drop(&mut self) {
        for server in &mut self.servers {
            kill_process(Pid::from_child(server), Signal::KILL).unwrap();
            server.wait().unwrap();
        }
    }
}
