//! Quire against the system that makes the same promise, in turns and under the same load. Every commit is flushed
//! on both sides, and the clock runs until every replica has caught up.
//!
//! ```sh
//! apt-get install postgresql sysbench mariadb-server galera-4 rsync
//! cargo bench --bench race                     # all nine, and the plot
//! cargo bench --bench race -- eager-quorum     # some, by name
//! ```
#![allow(clippy::unwrap_used, reason = "a failed call ends the benchmark")]

mod entrants;
mod loads;

use quire_harness::{Cluster, plot};

use crate::entrants::{Entrant, Galera, Streaming};
use crate::loads::Load;

const ROUNDS: usize = 3;

struct Race {
    name: &'static str,
    load: Load,
    /// Of three nodes. Without one, a node runs alone.
    mode: Option<&'static str>,
    rival: Rival,
}

#[derive(Clone, Copy)]
enum Rival {
    Alone,
    Asynchronous,
    RemoteApply,
    Galera,
}

const RACES: [Race; 9] = {
    const fn alone(name: &'static str, load: Load) -> Race {
        Race { name, load, mode: None, rival: Rival::Alone }
    }
    const fn replicated(mode: &'static str, load: Load, rival: Rival) -> Race {
        Race { name: mode, load, mode: Some(mode), rival }
    }
    const TRANSFERS: Load = Load::Pgbench { script: "tpcb-like", protocol: "prepared" };
    [
        alone("read-prepared", Load::Pgbench { script: "select-only", protocol: "prepared" }),
        alone("read-simple", Load::Pgbench { script: "select-only", protocol: "simple" }),
        alone("write-prepared", TRANSFERS),
        alone("write-simple", Load::Pgbench { script: "tpcb-like", protocol: "simple" }),
        alone("bulk-load", Load::Bulk),
        replicated("lazy-master", TRANSFERS, Rival::Asynchronous),
        replicated("eager-master", TRANSFERS, Rival::RemoteApply),
        replicated("eager-quorum", Load::Sysbench, Rival::Galera),
        replicated("lazy-multi-master", Load::Sysbench, Rival::Galera),
    ]
};

impl Rival {
    fn start(self) -> (&'static str, Box<dyn Entrant>) {
        match self {
            Self::Alone => ("PostgreSQL", Box::new(Streaming::start(0, false))),
            Self::Asynchronous => ("PostgreSQL, async", Box::new(Streaming::start(2, false))),
            Self::RemoteApply => ("PostgreSQL, remote_apply", Box::new(Streaming::start(2, true))),
            Self::Galera => ("Galera", Box::new(Galera::start(3))),
        }
    }
}

fn median(mut values: [f64; ROUNDS]) -> f64 {
    values.sort_by(f64::total_cmp);
    values[ROUNDS / 2]
}

/// Prints a row of the table, and returns the median of the rounds' ratios.
fn run(Race { name, load, mode, rival }: &Race) -> (String, f64) {
    let (binary, (rival_name, rival)) = (env!("CARGO_BIN_EXE_quire"), rival.start());
    let quire = mode.map_or_else(|| Cluster::alone(binary), |mode| Cluster::start(binary, 3, mode));
    let entrants = [&*rival, &quire];
    entrants.into_iter().for_each(|entrant| load.prepare(entrant));
    let rounds = [(); ROUNDS].map(|()| entrants.map(|entrant| load.rate(entrant)));
    let [theirs, ours] = [0, 1].map(|side| median(rounds.map(|rates| rates[side])));
    let ratio = median(rounds.map(|[theirs, ours]| ours / theirs));
    println!("| {name} | {rival_name} | {theirs:.0} | {ours:.0} | {ratio:.2} |");
    (format!("{name}, against {rival_name}"), ratio)
}

fn main() {
    let races = quire_harness::chosen(&RACES, |race| race.name);
    println!("| Race | Rival | Its rate (/s) | Quire's | Ratio |\n|---|---|--:|--:|--:|");
    let ratios: Vec<_> = races.into_iter().map(run).collect();
    if ratios.len() == RACES.len() {
        plot::ratios("races", "Quire's throughput, as a multiple of its rival's", &ratios);
    }
}
