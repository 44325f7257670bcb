//! The loads, which come from the usual outside tools.

use std::process::Command;
use std::thread;
use std::time::Instant;

use quire_harness::{figure_after, run};

use crate::entrants::{Door, Entrant};

const SECONDS: u32 = 10;
const BULK_SCALE: u32 = 20;
const ROWS_PER_SCALE: u32 = 100_000;

pub enum Load {
    /// Sixteen clients at the first node, at scale 10.
    Pgbench { script: &'static str, protocol: &'static str },
    /// `pgbench -i`: COPY, and then the primary keys. It counts rows.
    Bulk,
    /// `oltp_read_write`, with five clients at each node.
    Sysbench,
}

fn pgbench(entrant: &dyn Entrant, arguments: &str) -> String {
    run(Command::new("pgbench").args(arguments.split(' ')).arg(entrant.doors()[0].url()))
}

fn sysbench(Door { driver, host, port, user, database }: &Door, arguments: &str) -> String {
    let place = format!(
        "--db-driver={driver} --{driver}-host={host} --{driver}-port={port} --{driver}-user={user} --{driver}-db={database}"
    );
    let tables = "--tables=4 --table-size=50000 --auto_inc=off --rand-type=uniform";
    run(Command::new("sysbench").args(format!("oltp_read_write {place} {tables} {arguments}").split(' ')))
}

impl Load {
    pub fn prepare(&self, entrant: &dyn Entrant) {
        match self {
            Self::Pgbench { .. } => drop(pgbench(entrant, "-i -q -s 10")),
            Self::Bulk => {}
            Self::Sysbench => drop(sysbench(&entrant.doors()[0], "prepare")),
        }
        entrant.catch_up();
    }

    /// How much gets done in a second.
    pub fn rate(&self, entrant: &dyn Entrant) -> f64 {
        let started = Instant::now();
        let done = match self {
            Self::Pgbench { script, protocol } => {
                let report =
                    pgbench(entrant, &format!("-n -c 16 -j 2 -T {SECONDS} -b {script} -M {protocol}"));
                figure_after("actually processed:", &report)
            }
            Self::Bulk => {
                pgbench(entrant, &format!("-i -q -s {BULK_SCALE}"));
                f64::from(BULK_SCALE * ROWS_PER_SCALE)
            }
            Self::Sysbench => thread::scope(|scope| {
                let start = |door| {
                    let arguments =
                        format!("--threads=5 --time={SECONDS} --rand-seed={} run", fastrand::u16(1..));
                    scope.spawn(move || figure_after("transactions:", &sysbench(&door, &arguments)))
                };
                let clients: Vec<_> = entrant.doors().into_iter().map(start).collect();
                clients.into_iter().map(|client| client.join().unwrap()).sum()
            }),
        };
        entrant.catch_up();
        done / started.elapsed().as_secs_f64()
    }
}
