//! One seed's run: form a cluster, load it through faults, let it calm down, and judge it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::join_all;
use quire_check::workload::{Nodes, Workload, query};
use quire_check::{History, Outcome, Promise, check};
use quire_replication::Bug;
use tokio::time::{sleep, timeout};

use crate::faults::Fault;
use crate::world::{Door, World};

const FAULTS: usize = 7;
/// How long a cluster with no faults may take over anything.
pub const CALM_LIMIT: Duration = Duration::from_secs(20);
pub const MODES: [&str; 2] = ["eager-master", "lazy-master"];

const SCHEDULERS: [&str; 3] = ["locking", "optimistic", "timestamp"];

pub type Load = Rc<Workload<Door>>;

#[derive(Debug, PartialEq)]
pub struct Record {
    pub history: History,
    /// Of every byte that crossed the network.
    pub fingerprint: u64,
}

/// Starts every machine, and waits until they are one cluster, in `mode`, with the workload's table.
pub fn form(world: &mut World, mode: &'static str, serializable: bool) -> Result<Load, String> {
    (0..world.machines.len()).for_each(|machine| world.start(machine));
    let load = Rc::new(Workload::new(world.door(), 0, serializable));
    await_whole(world, &load)?;
    sql(world, &load, "n1", &format!("ALTER DATABASE postgres SET quire.mode = '{mode}'"))?;
    let own = load.clone();
    world.run(async move { own.create_table("n1", CALM_LIMIT).await })?;
    Ok(load)
}

/// The first column of what `statement` gives, once it succeeds.
pub fn sql(world: &mut World, load: &Load, node: &str, statement: &str) -> Result<Vec<String>, String> {
    let (load, node, statement) = (load.clone(), node.to_owned(), statement.to_owned());
    let rows = world.run(async move { load.insist(&node, &statement, CALM_LIMIT).await })?;
    Ok(rows.into_iter().map(|row| row[0].clone().unwrap_or_default()).collect())
}

/// Waits until every node says that every node is up.
pub fn await_whole(world: &mut World, load: &Load) -> Result<(), String> {
    let (deadline, size) = (world.elapsed + CALM_LIMIT, world.machines.len());
    for machine in 0..size {
        loop {
            if let Some(why) = world.machines.iter().find_map(|machine| machine.exit.take()) {
                return Err(format!("a node stopped: {why}"));
            }
            let states = sql(world, load, &format!("n{}", machine + 1), "SELECT state FROM quire.nodes")?;
            if states == vec!["up"; size] {
                break;
            } else if world.elapsed > deadline {
                return Err(format!("n{} still sees {states:?}", machine + 1));
            }
            world.run_for(Duration::from_millis(50));
        }
    }
    Ok(())
}

/// What runs beside the lists: large transactions, DDL, sequences, and an operator's commands.
struct Chores {
    load: Load,
    stopping: Cell<bool>,
    master: Cell<usize>,
    switches_mode: bool,
    ids: RefCell<Vec<String>>,
}

impl Chores {
    async fn run(&self, node: &str, seed: u64) {
        let mut random = Rng::with_seed(seed);
        while !self.stopping.get() {
            sleep(Duration::from_millis(random.u64(50..900))).await;
            let Ok(Ok(client)) = timeout(Duration::from_secs(1), self.load.nodes.connect(node)).await else {
                continue;
            };
            if let Ok((rows, _)) = query(&client, "SELECT name FROM quire.nodes WHERE role = 'master'").await
            {
                rows.iter().for_each(|row| {
                    self.master.set(row[0].as_ref().unwrap()[1..].parse::<usize>().unwrap() - 1)
                });
            }
            let (names, number) = (self.load.nodes.names(), random.u32(..3));
            let statement = match random.u8(..20) {
                0..4 => {
                    "INSERT INTO bulk (filler) SELECT repeat('x', 100) FROM generate_series(1, 40)".to_owned()
                }
                4..6 => "DELETE FROM bulk WHERE id % 3 = 0".to_owned(),
                6 => "TRUNCATE bulk".to_owned(),
                7 => format!("CREATE INDEX IF NOT EXISTS bulk_{number} ON bulk (filler, id)"),
                8 => format!("DROP INDEX IF EXISTS bulk_{number}"),
                9 => format!("{} DATABASE other_{number}", if random.bool() { "CREATE" } else { "DROP" }),
                10 => format!("SELECT quire.promote('{}')", names[random.usize(..names.len())]),
                11..14 if self.switches_mode => {
                    format!("ALTER DATABASE postgres SET quire.mode = '{}'", MODES[random.usize(..2)])
                }
                14 => format!(
                    "ALTER DATABASE postgres SET quire.concurrency_control = '{}'",
                    SCHEDULERS[random.usize(..3)]
                ),
                _ => "SELECT nextval('ids') FROM generate_series(1, 20)".to_owned(),
            };
            if let (Ok((rows, _)), true) = (query(&client, &statement).await, statement.contains("nextval")) {
                self.ids.borrow_mut().extend(rows.into_iter().flatten().flatten());
            }
        }
    }
}

/// Runs one seed. An error says what went wrong, in words.
pub fn run(seed: u64, planted_bug: Option<Bug>) -> Result<Record, String> {
    let mut shape = Rng::with_seed(!seed);
    let (size, witnesses) = [(3, 0), (3, 0), (3, 0), (5, 0), (5, 0), (3, 1), (5, 1)][shape.usize(..7)];
    let (mode, switches_mode, serializable) =
        (MODES[seed as usize % 2], shape.u8(..5) == 0, shape.u8(..4) > 0);
    let scheduler = SCHEDULERS[shape.usize(..3)];
    tracing::info!(
        "{size} nodes, {witnesses} of them witnesses, in {mode} mode; {scheduler}: {serializable}"
    );
    let mut world = World::new(seed, size, witnesses, planted_bug);
    let load = form(&mut world, mode, serializable)?;
    let schema = "CREATE SEQUENCE IF NOT EXISTS ids; CREATE TABLE IF NOT EXISTS bulk (id serial PRIMARY KEY, filler text)";
    sql(
        &mut world,
        &load,
        "n1",
        &format!("ALTER DATABASE postgres SET quire.concurrency_control = '{scheduler}'"),
    )?;
    sql(&mut world, &load, "n1", schema)?;
    sql(&mut world, &load, "n1", "SELECT quire.sync()")?;

    let chores = Rc::new(Chores {
        load: load.clone(),
        stopping: false.into(),
        master: 0.into(),
        switches_mode,
        ids: RefCell::default(),
    });
    let (own, mut seeds) = (chores.clone(), shape.fork());
    let clients = world.spawn(async move {
        let names = own.load.nodes.names();
        let lists: Vec<_> = names
            .iter()
            .map(|node| own.load.client(node, seeds.u64(..), Duration::from_millis(120)))
            .collect();
        futures::join!(join_all(lists), join_all(names.iter().map(|node| own.run(node, seeds.u64(..)))));
    });
    if shape.u8(..8) == 0 {
        replace_a_disk(&mut world, &load)?;
    }
    for _ in 0..FAULTS {
        let calm_millis =
            if world.random.bool() { world.random.u64(..100) } else { world.random.u64(..2_800) };
        world.run_for(Duration::from_millis(calm_millis));
        let fault = Fault::choose(&mut world, chores.master.get());
        tracing::info!(at = world.elapsed.as_millis(), "{fault:?}");
        fault.strike(&mut world);
    }
    let last_millis = world.random.u64(..2_800);
    world.run_for(Duration::from_millis(last_millis));
    tracing::info!(at = world.elapsed.as_millis(), "calm");
    Fault::Heal.strike(&mut world);
    load.stop();
    chores.stopping.set(true);
    world.finish(&clients);

    let history = converge(&mut world, &load)?;
    let is_eager = mode == MODES[0] && !switches_mode;
    let mut complaints: Vec<_> =
        check(&history, Promise { serializable, real_time: is_eager, may_lose: !is_eager })
            .iter()
            .map(ToString::to_string)
            .collect();
    complaints.extend(load.surprises().into_iter().map(|error| format!("Unexpected error {error}")));
    let ids = chores.ids.borrow();
    complaints.extend(
        (ids.iter().collect::<BTreeSet<_>>().len() < ids.len())
            .then(|| "A sequence gave a value twice".to_owned()),
    );
    tracing::info!(
        "{:?} committed, failed, unknown",
        [Outcome::Committed, Outcome::Failed, Outcome::Unknown].map(|outcome| history.count(outcome))
    );
    let fingerprint = world.net.state().fingerprint();
    if complaints.is_empty() {
        Ok(Record { history, fingerprint })
    } else {
        Err(complaints[..complaints.len().min(3)].join("\n"))
    }
}

/// Wipes a node that is not the founder, under load, and waits until it is a full member again.
fn replace_a_disk(world: &mut World, load: &Load) -> Result<(), String> {
    world.run_for(Duration::from_millis(700));
    let replicas =
        sql(world, load, "n1", "SELECT name FROM quire.nodes WHERE role = 'replica' AND name <> 'n1'")?;
    let Some(name) = replicas.last() else { return Ok(()) };
    tracing::info!(at = world.elapsed.as_millis(), "wiping {name}");
    let machine = name[1..].parse::<usize>().unwrap() - 1;
    world.machines[machine].wipe();
    world.start(machine);
    world.run_for(Duration::from_millis(700));
    await_whole(world, load)
}

/// With the faults over, every node must come up, commit, and end with the same data.
fn converge(world: &mut World, load: &Load) -> Result<History, String> {
    let (names, started) = (load.nodes.names(), world.elapsed);
    await_whole(world, load)?;
    for node in &names {
        sql(world, load, node, "INSERT INTO bulk (filler) VALUES ('calm')")?;
    }
    await_whole(world, load)?;
    let mut digests = BTreeSet::new();
    for node in &names {
        sql(world, load, node, "SELECT quire.sync()")?;
    }
    for node in &names {
        let databases = "SELECT string_agg(datname, ',' ORDER BY datname) FROM pg_database";
        digests.insert(sql(
            world,
            load,
            node,
            &format!("SELECT string_agg(id || filler, ',' ORDER BY id) FROM bulk; {databases}"),
        )?);
    }
    if digests.len() > 1 {
        return Err("The nodes' tables or lists of databases differ".into());
    }
    tracing::info!("converged in {:?}", world.elapsed - started);
    let load = load.clone();
    world.run(async move { load.history(&names, CALM_LIMIT).await })
}
