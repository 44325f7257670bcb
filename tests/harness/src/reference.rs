//! PostgreSQL itself, to compare with. Its tools must be on the `PATH`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use postgres::{Client, NoTls};
use tempfile::TempDir;

use crate::{as_service, run};

/// A throwaway PostgreSQL server, on a socket in its own directory.
pub struct Postgres(TempDir);

impl Postgres {
    fn new() -> Self {
        let server = Self(TempDir::new().unwrap());
        fs::set_permissions(server.0.path(), fs::Permissions::from_mode(0o777)).unwrap();
        server
    }

    fn tool(&self, name: &str) -> Command {
        let mut command = as_service("postgres", name);
        command.current_dir(self.0.path()).env("PGDATA", self.0.path().join("data"));
        command
    }

    pub fn start() -> Self {
        Self::with_settings("")
    }

    /// `settings` are flags such as `-c jit=off`.
    pub fn with_settings(settings: &str) -> Self {
        let server = Self::new();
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
        server.launch(settings)
    }

    /// A copy that follows this server by streaming replication.
    pub fn start_standby(&self, settings: &str) -> Self {
        let standby = Self::new();
        run(standby.tool("pg_basebackup").args(["-N", "-R", "-c", "fast", "-D", "data", "-d", &self.url()]));
        standby.launch(settings)
    }

    fn launch(self, settings: &str) -> Self {
        let settings =
            format!("-c listen_addresses= -c timezone=UTC -k {} {settings}", self.0.path().display());
        run(self.tool("pg_ctl").args(["start", "-w", "-l", "log", "-o", &settings]));
        self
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
