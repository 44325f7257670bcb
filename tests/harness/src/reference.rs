//! PostgreSQL itself, to compare with. Its tools must be on the `PATH`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use std::process::{Command, Stdio};

use postgres::{Client, NoTls};
use tempfile::TempDir;

/// Runs a command that must succeed, and returns what it printed.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.stdin(Stdio::null()).output().unwrap_or_else(|why| panic!("{command:?}: {why}"));
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{command:?}: {}\n{stdout}\n{stderr}", output.status);
    stdout
}

/// A throwaway PostgreSQL server, on a socket in its own directory.
pub struct Postgres(TempDir);

impl Postgres {
    /// PostgreSQL refuses to run as root.
    fn tool(&self, name: &str) -> Command {
        let is_root = rustix::process::getuid().is_root();
        let mut command = Command::new(if is_root { "runuser" } else { name });
        command.args(is_root.then_some(["-u", "postgres", "--", name]).into_iter().flatten());
        command.current_dir(self.0.path()).env("PGDATA", self.0.path().join("data"));
        command
    }

    pub fn start() -> Self {
        Self::with_settings("")
    }

    /// `settings` are flags such as `-c jit=off`.
    pub fn with_settings(settings: &str) -> Self {
        let server = Self(TempDir::new().unwrap());
        fs::set_permissions(server.0.path(), fs::Permissions::from_mode(0o777)).unwrap();
        run(server.tool("initdb").args([
            "-N",
            "-A",
            "trust",
            "-U",
            "postgres",
            "-E",
            "UTF8",
            "--locale=C.UTF-8",
        ]));
        let settings =
            format!("{settings} -c listen_addresses= -c timezone=UTC -k {}", server.0.path().display());
        run(server.tool("pg_ctl").args(["start", "-w", "-l", "log", "-o", &settings]));
        server
    }

    pub fn connect(&self) -> Client {
        Client::connect(&self.url(), NoTls).unwrap()
    }

    pub fn url(&self) -> String {
        format!("host={} user=postgres dbname=postgres", self.0.path().display())
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        run(self.tool("pg_ctl").args(["stop", "-m", "immediate"]));
    }
}
