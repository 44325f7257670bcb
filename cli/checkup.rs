//! `quire check`: runs `quire_check`'s workload on a cluster, and judges the history that it records.
//!
//! Once the scratch table exists, every way out of here tries to drop it.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, ValueEnum, value_parser};
use futures::future::{join, join_all};
use quire_check::workload::{Nodes, Workload};
use quire_check::{Anomaly, History, Outcome, Promise, Transaction, check};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep};
use tokio_postgres::Client;

use crate::Failure;
use crate::connection::{self, Target};
use crate::progress::Progress;

/// Longer than a failover takes.
const PATIENCE: Duration = Duration::from_secs(6);
const CLIENT_PAUSE: Duration = Duration::from_millis(2);
const PROGRESS_EVERY: Duration = Duration::from_millis(100);
/// A commit of unknown outcome may land, and a lost one be listed, a little after the clients stop.
const FINAL_READS: usize = 3;
const SETTLING_TIME: Duration = Duration::from_secs(1);
const MOST_ANOMALIES_SHOWN: usize = 10;

#[derive(Args)]
#[group(skip)]
pub struct Options {
    /// A postgresql:// URL for each node that stores tables, all naming the same database
    #[arg(required = true, value_name = "URL")]
    urls: Vec<String>,
    /// How long the clients run
    #[arg(long, default_value_t = 10, value_name = "SECONDS", value_parser = value_parser!(u32).range(1..))]
    duration: u32,
    /// How many clients there are, dealt out among the nodes [default: 3 for each node]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    clients: Option<u16>,
    /// The isolation level of the transactions, to which the history is held
    #[arg(long, value_enum, default_value_t = Isolation::Serializable, value_name = "LEVEL")]
    isolation: Isolation,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Isolation {
    Serializable,
    RepeatableRead,
}

/// The nodes, by URL.
struct Servers(BTreeMap<String, Target>);

impl Servers {
    fn new(urls: &[String]) -> Result<Self, Failure> {
        let server = |url: &String| {
            let target = Target::of_url(url)?;
            if io::stdin().is_terminal() {
                // Any password is asked for now, and not in the middle of the workload. A node may be down.
                drop(connection::Client::connect(&target));
            }
            Ok((target.url(), target))
        };
        urls.iter().map(server).collect::<Result<_, _>>().map(Self)
    }
}

impl Nodes for Servers {
    fn names(&self) -> Vec<String> {
        self.0.keys().cloned().collect()
    }

    async fn connect(&self, name: &str) -> Result<Client, String> {
        self.0[name].connect_async().await
    }
}

type Load = Workload<Servers>;

pub fn run(options: Options) -> Result<ExitCode, Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(Failure::from_doing("start"))?.block_on(examine(options))
}

async fn examine(options: Options) -> Result<ExitCode, Failure> {
    let serializable = options.isolation == Isolation::Serializable;
    let load = Workload::new(Servers::new(&options.urls)?, fastrand::u32(..), serializable);
    let (first, promise) = learn_promise(&load, serializable).await?;
    let catch = |kind| signal(kind).map_err(Failure::from_doing("catch signals"));
    let (mut interrupt, mut terminate) = (catch(SignalKind::interrupt())?, catch(SignalKind::terminate())?);

    let verdict = match load.create_table(&first, PATIENCE).await {
        Err(why) => Err(Failure::General(format!("could not create a scratch table at {why}"))),
        Ok(()) => tokio::select! {
            verdict = async { exercise(&load, &options).await; judge(&load, promise).await } => verdict,
            _ = interrupt.recv() => Err(Failure::General("interrupted".into())),
            _ = terminate.recv() => Err(Failure::General("terminated".into())),
        },
    };
    let is_clean = clean_up(&load).await;
    Ok(if verdict? && is_clean { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// The first node that answers, and what its settings promise.
async fn learn_promise(load: &Load, serializable: bool) -> Result<(String, Promise), Failure> {
    let mut complaints = Vec::new();
    for node in load.nodes.names() {
        match load.insist(&node, "SHOW quire.mode; SHOW quire.read_consistency", Duration::ZERO).await {
            Ok(rows) => {
                let mut settings = rows.into_iter().flatten().flatten();
                let (mode, reads) =
                    (settings.next().unwrap_or_default(), settings.next().unwrap_or_default());
                let is_eager = mode.starts_with("eager");
                let real_time = is_eager && reads == "linearizable";
                let promise = Promise { serializable, real_time, may_lose: !is_eager };
                println!("The mode is {mode}, with {reads} reads. Checking for {}.", describe(promise));
                return Ok((node, promise));
            }
            Err(why) => complaints.push(why),
        }
    }
    Err(Failure::General(format!("no node answers: {}", complaints.join("; "))))
}

fn describe(Promise { serializable, real_time, may_lose }: Promise) -> String {
    let level = if serializable { "serializability" } else { "snapshot isolation" };
    let order = if real_time { " in real-time order" } else { "" };
    let losses = if may_lose { "every lost commit set aside" } else { "no commit lost" };
    format!("{level}{order}, and {losses}")
}

async fn exercise(load: &Load, options: &Options) {
    let (nodes, duration) = (load.nodes.names(), Duration::from_secs(options.duration.into()));
    let count = options.clients.map_or(3 * nodes.len(), usize::from);
    let clients =
        nodes.iter().cycle().take(count).map(|node| load.client(node, fastrand::u64(..), CLIENT_PAUSE));
    let timer = async {
        let (mut progress, start) = (Progress::default(), Instant::now());
        progress.begin(&format!("Running {count} clients on {}", load.table()), duration.as_millis() as u64);
        while start.elapsed() < duration {
            sleep(PROGRESS_EVERY).await;
            progress.reach(start.elapsed().as_millis() as u64);
        }
        load.stop();
    };
    join(join_all(clients), timer).await;
}

/// The history, with the final state of each node that answers; and why the others do not.
async fn read_history(load: &Load) -> Result<(History, Vec<String>), Failure> {
    let nodes = load.nodes.names();
    let reads = nodes.iter().map(|node| load.history(std::slice::from_ref(node), PATIENCE));
    let (mut whole, mut down) = (None::<History>, Vec::new());
    for read in join_all(reads).await {
        match (read, &mut whole) {
            (Ok(part), Some(whole)) => {
                whole.last.extend(part.last);
                whole.set_aside.extend(part.set_aside);
            }
            (Ok(part), None) => whole = Some(part),
            (Err(why), _) => down.push(why),
        }
    }
    let nobody = || Failure::General(format!("no node could give the final state: {}", down.join("; ")));
    Ok((whole.ok_or_else(nobody)?, down))
}

/// A node lists the commits that it lost only when it returns, so until then any may be missing.
fn excuse_losses(history: &mut History) {
    let present: BTreeSet<_> = history.last.values().flat_map(|lists| lists.values().flatten()).collect();
    let committed = history.transactions.iter().filter(|one| one.outcome != Outcome::Failed);
    let appended = committed.flat_map(Transaction::appends).map(|(_, element)| element);
    history.set_aside.extend(appended.filter(|element| !present.contains(element)));
}

/// Prints the summary, and says whether the cluster passed.
async fn judge(load: &Load, promise: Promise) -> Result<bool, Failure> {
    let mut reads = 0;
    loop {
        let (mut history, down) = read_history(load).await?;
        if promise.may_lose && !down.is_empty() {
            excuse_losses(&mut history);
        }
        let anomalies = check(&history, promise);
        reads += 1;
        let may_settle = promise.may_lose || history.count(Outcome::Unknown) > 0;
        if anomalies.is_empty() || !may_settle || reads == FINAL_READS {
            return Ok(summarize(&history, &down, &anomalies, &load.surprises(), promise));
        }
        sleep(SETTLING_TIME).await;
    }
}

fn summarize(
    history: &History,
    down: &[String],
    anomalies: &[Anomaly],
    surprises: &[String],
    promise: Promise,
) -> bool {
    let [committed, failed, unknown] =
        [Outcome::Committed, Outcome::Failed, Outcome::Unknown].map(|outcome| history.count(outcome));
    println!("Transactions: {committed} committed, {failed} failed, {unknown} of unknown outcome.");
    if !history.set_aside.is_empty() {
        println!("Writes that a lazy failover undid: {}.", history.set_aside.len());
    }
    down.iter().for_each(|why| println!("Down at the end, and not compared: {why}"));
    if promise.may_lose && !down.is_empty() {
        println!("With a node down, lost commits are not held to be listed in quire.lost_transactions.");
    }
    surprises.iter().for_each(|error| println!("Unexpected error {error}"));
    anomalies.iter().take(MOST_ANOMALIES_SHOWN).for_each(|anomaly| println!("{anomaly}"));
    let verdict = match (anomalies.len(), surprises.len(), committed) {
        (0, 0, 1..) => Ok(()),
        (0, _, 0) => Err("nothing committed".to_owned()),
        (0, count, _) => Err(format!("unexpected errors: {count}")),
        (count, ..) => Err(format!("anomalies: {count}")),
    };
    match &verdict {
        Ok(()) => println!("Passed: no anomalies."),
        Err(why) => println!("Failed: {why}."),
    }
    verdict.is_ok()
}

/// Says whether the scratch table is gone.
async fn clean_up(load: &Load) -> bool {
    let mut complaint = String::new();
    for patience in [Duration::ZERO, PATIENCE] {
        for node in load.nodes.names() {
            match load.drop_table(&node, patience).await {
                Ok(()) => return true,
                Err(why) => complaint = why,
            }
        }
    }
    eprintln!("quire: error: could not drop the scratch table {} at {complaint}", load.table());
    false
}
