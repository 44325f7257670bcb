//! One seed's run: form a cluster, load it through faults, let it calm down, and judge it.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::join_all;
use quire_check::workload::{Nodes, Workload};
use quire_check::{History, Outcome, Promise, check};
use quire_replication::Bug;

use crate::chores::{self, Chores};
use crate::faults::Fault;
use crate::shape::{Shape, Suite};
use crate::world::{Door, World};

const FAULTS: usize = 7;
/// How long a cluster with no faults may take over anything.
pub const CALM_LIMIT: Duration = Duration::from_secs(20);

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
    let insist = async move {
        load.insist(&node, &statement, CALM_LIMIT).await.map_err(|why| format!("{why}, to {statement}"))
    };
    let rows = world.run(insist)?;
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

/// Waits until no node has a commit in doubt, such as one that would yet prepare a transaction.
fn await_decisions(world: &mut World, load: &Load) -> Result<(), String> {
    let deadline = world.elapsed + CALM_LIMIT;
    for node in load.nodes.names() {
        while let Some(state) = sql(world, load, &node, "SELECT state FROM quire.in_doubt")?.pop() {
            if world.elapsed > deadline {
                return Err(format!("{node} still has a commit that is {state}"));
            }
            world.run_for(Duration::from_millis(50));
        }
    }
    Ok(())
}

/// Runs one seed. An error says what went wrong, in words.
pub fn run(suite: Suite, seed: u64, planted_bug: Option<Bug>) -> Result<Record, String> {
    // The lists' history can be judged only if it has one order.
    if suite == Suite::MultiMaster || (suite == Suite::Switching && !seed.is_multiple_of(3)) {
        return crate::clashes::run(seed, suite == Suite::Switching, planted_bug)
            .map(|fingerprint| Record { history: History::default(), fingerprint });
    }
    let mut random = Rng::with_seed(!seed);
    let shape = Shape::new(suite, seed, &mut random);
    tracing::info!("{shape:?}");
    let mut world = World::new(seed, shape.size, shape.witnesses, planted_bug);
    let load = form(&mut world, shape.modes[0], shape.serializable)?;
    for setting in shape.settings(&mut random, &load.nodes.names()) {
        let own = load.clone();
        let outcome = world.run(async move { (own.insist("n1", &setting, Duration::ZERO).await, setting) });
        tracing::info!("{outcome:?}");
    }
    sql(&mut world, &load, "n1", chores::SCHEMA)?;
    sql(&mut world, &load, "n1", "SELECT quire.sync()")?;

    let chores = Rc::new(Chores::new(load.clone(), shape.clone()));
    let (own, mut seeds, pause) = (chores.clone(), random.fork(), shape.pause);
    let clients = world.spawn(async move {
        let names = own.load.nodes.names();
        let lists: Vec<_> = names.iter().map(|node| own.load.client(node, seeds.u64(..), pause)).collect();
        futures::join!(join_all(lists), join_all(names.iter().map(|node| own.run(node, seeds.u64(..)))));
    });
    if shape.replaces_disk {
        replace_a_disk(&mut world, &load, &chores)?;
    }
    for _ in 0..FAULTS {
        let calm_millis =
            if world.random.bool() { world.random.u64(..100) } else { world.random.u64(..2_800) };
        world.run_for(Duration::from_millis(calm_millis));
        let target = if suite == Suite::Quorum { random.usize(..shape.size) } else { chores.master.get() };
        let fault = Fault::choose(&mut world, target);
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

    await_whole(&mut world, &load)?;
    await_decisions(&mut world, &load)?;
    let mut complaints = chores.judge(&mut world)?;
    let history = converge(&mut world, &load)?;
    let promise = Promise {
        serializable: shape.serializable,
        real_time: shape.is_eager(),
        may_lose: !shape.is_eager(),
    };
    complaints.extend(check(&history, promise).iter().map(ToString::to_string));
    complaints.extend(load.surprises().into_iter().map(|error| format!("Unexpected error {error}")));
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
fn replace_a_disk(world: &mut World, load: &Load, chores: &Chores) -> Result<(), String> {
    // No cluster outlives the loss of a node that is a write quorum by itself.
    chores.keeps_settings.set(true);
    world.run_for(Duration::from_millis(700));
    sql(world, load, "n1", "ALTER DATABASE postgres RESET quire.quorum")?;
    sql(world, load, "n1", "ALTER DATABASE postgres RESET quire.weights")?;
    let replicas = sql(
        world,
        load,
        "n1",
        "SELECT name FROM quire.nodes WHERE role IN ('replica', 'peer') AND name <> 'n1'",
    )?;
    let Some(name) = replicas.last() else {
        chores.keeps_settings.set(false);
        return Ok(());
    };
    tracing::info!(at = world.elapsed.as_millis(), "wiping {name}");
    let machine = name[1..].parse::<usize>().unwrap() - 1;
    world.machines[machine].wipe();
    world.start(machine);
    world.run_for(Duration::from_millis(700));
    await_whole(world, load)?;
    chores.keeps_settings.set(false);
    Ok(())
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
