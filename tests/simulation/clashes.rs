//! The workload of `lazy-multi-master`: every node writes the same few rows, whatever befalls it.
//! What it checks holds in the other modes too, so it also runs while the database switches between them.
//!
//! At any moment, at any node, the constraints must hold, and a counter must equal the number of receipts that were
//! committed with its increments. In the end all nodes must show the same, and every receipt that was acknowledged.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::join_all;
use quire_check::workload::{Failure, Nodes, query};
use quire_replication::Bug;
use tokio::time::{sleep, timeout};
use tokio_postgres::Client;

use crate::chores::set;
use crate::faults::Fault;
use crate::scenario::{Load, await_whole, form, sql};
use crate::shape::{MASTER_MODES, QUORUM};
use crate::world::World;

pub const MODE: &str = "lazy-multi-master";
const FAULTS: usize = 7;
const KEYS: u32 = 5;

/// It may be run again after an error.
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS teams (id int PRIMARY KEY, name int UNIQUE);
    CREATE TABLE IF NOT EXISTS players (
        id int PRIMARY KEY, team int REFERENCES teams ON DELETE CASCADE ON UPDATE CASCADE,
        mentor int REFERENCES players ON DELETE SET NULL, shirt int UNIQUE);
    CREATE TABLE IF NOT EXISTS counters (id int PRIMARY KEY, total int NOT NULL);
    ALTER TABLE counters ALTER total SET (quire.merge = 'sum');
    CREATE TABLE IF NOT EXISTS receipts (id serial PRIMARY KEY);
    CREATE TABLE IF NOT EXISTS notes (topic int, body text);
    INSERT INTO counters VALUES (0, 0) ON CONFLICT DO NOTHING";

/// Says what is broken, if anything is.
const VIOLATIONS: &str = "
    SELECT 'a name is taken twice' FROM teams WHERE name IS NOT NULL GROUP BY name + 0 HAVING count(*) > 1
    UNION ALL SELECT 'a shirt is taken twice' FROM players WHERE shirt IS NOT NULL GROUP BY shirt + 0 HAVING count(*) > 1
    UNION ALL SELECT 'a player has no team' FROM players WHERE team IS NOT NULL AND team NOT IN (SELECT id FROM teams)
    UNION ALL SELECT 'a mentor is gone' FROM players WHERE mentor IS NOT NULL AND mentor NOT IN (SELECT id FROM players)
    UNION ALL SELECT 'an index is wrong' FROM teams t WHERE name IS NOT NULL AND id IS DISTINCT FROM (SELECT id FROM teams WHERE name = t.name)
    UNION ALL SELECT 'the counter is off by ' || total - count FROM counters, (SELECT count(*) FROM receipts) r WHERE total <> count";

const CONTENTS: [&str; 6] = [
    "SELECT concat_ws(' ', id, name) FROM teams",
    "SELECT concat(id, ' ', team, ' ', mentor, ' ', shirt) FROM players",
    "SELECT id FROM receipts",
    "SELECT concat(topic, body) FROM notes",
    "SELECT indexname FROM pg_indexes ORDER BY 1",
    "SELECT DISTINCT concat(table_name, reason, loser_row) FROM quire.conflicts ORDER BY 1",
];

struct Clashes {
    load: Load,
    /// Whether the database stays in this mode, where a write needs no other node.
    stays: bool,
    stopping: Cell<bool>,
    /// Set if a commit may rightly be lost, with a disk or in a lazy failover.
    may_lose: Cell<bool>,
    receipts: RefCell<Vec<String>>,
    complaints: RefCell<Vec<String>>,
}

impl Clashes {
    fn new(load: Load, stays: bool) -> Self {
        let (stopping, may_lose, receipts, complaints) = Default::default();
        Self { load, stays, stopping, may_lose, receipts, complaints }
    }

    /// One client.
    async fn run(&self, node: &str, seed: u64) {
        let mut random = Rng::with_seed(seed);
        while !self.stopping.get() {
            sleep(Duration::from_millis(random.u64(10..200))).await;
            let Ok(Ok(client)) = timeout(Duration::from_secs(1), self.load.nodes.connect(node)).await else {
                continue;
            };
            for _ in 0..4 {
                let _ = self.step(node, &client, &mut random).await;
                sleep(Duration::from_millis(random.u64(..60))).await;
            }
        }
    }

    /// An operator who keeps changing the mode, at any node.
    async fn switch_among(&self, modes: &[&str], seed: u64) {
        let (mut random, names) = (Rng::with_seed(seed), self.load.nodes.names());
        while modes.len() > 1 && !self.stopping.get() {
            sleep(Duration::from_millis(random.u64(100..1_500))).await;
            let node = random.choice(&names).unwrap();
            if let Ok(Ok(client)) = timeout(Duration::from_secs(1), self.load.nodes.connect(node)).await {
                let switch = set("mode", random.choice(modes).unwrap());
                let outcome = timeout(Duration::from_secs(3), self.expect(node, &client, &switch)).await;
                tracing::info!("{node}: {switch}: {outcome:?}");
            }
        }
    }

    async fn step(&self, node: &str, client: &Client, random: &mut Rng) -> Option<()> {
        match random.u8(..20) {
            0..5 => {
                let count =
                    "UPDATE counters SET total = total + 1; INSERT INTO receipts DEFAULT VALUES RETURNING id";
                let receipt = self.expect(node, client, count).await?;
                self.receipts.borrow_mut().extend(receipt);
            }
            5..8 => {
                let violations = self.expect(node, client, VIOLATIONS).await?;
                self.complaints
                    .borrow_mut()
                    .extend(violations.iter().map(|what| format!("At {node} {what}")));
            }
            8 => {
                let failure = query(client, &change_of_schema(random)).await.err()?;
                self.judge_failure(node, "a change of schema", &failure, true);
            }
            9 => {
                // Merges have to wait for this one, and may lose patience.
                self.expect(node, client, &format!("BEGIN; {}", change_of_rows(random))).await;
                sleep(Duration::from_millis(if random.u8(..6) == 0 { 1_500 } else { 40 })).await;
                self.expect(node, client, "COMMIT").await?;
            }
            _ => drop(
                self.expect(node, client, &format!("{}; {}", change_of_rows(random), change_of_rows(random)))
                    .await,
            ),
        }
        Some(())
    }

    /// The first column of what a statement that needs no other node gives.
    async fn expect(&self, node: &str, client: &Client, statement: &str) -> Option<Vec<String>> {
        let may_need_others = !self.stays || self.may_lose.get();
        let outcome = query(client, statement).await;
        tracing::debug!("{node}: {statement:.60}: {:?}", outcome.as_ref().map(|(rows, _)| rows));
        let (rows, _) = outcome
            .inspect_err(|failure| self.judge_failure(node, statement, failure, may_need_others))
            .ok()?;
        Some(rows.into_iter().filter_map(|mut row| row.swap_remove(0)).collect())
    }

    fn judge_failure(
        &self,
        node: &str,
        statement: &str,
        Failure(state, message): &Failure,
        may_need_others: bool,
    ) {
        let is_fair = match state.as_ref().map(|state| state.code()) {
            None | Some("23503" | "23505" | "40001" | "40P01" | "57P01") => true,
            Some("57P03" | "40003") => may_need_others,
            Some(_) => false,
        };
        self.complaints
            .borrow_mut()
            .extend((!is_fair).then(|| format!("At {node} {statement} failed: {message}")));
    }

    /// Says what is wrong, once the clients have stopped and the cluster is whole.
    fn judge(&self, world: &mut World) -> Result<Vec<String>, String> {
        let (names, mut complaints) = (self.load.nodes.names(), self.complaints.take());
        // A sweep, or a change of schema whose outcome was unknown, may still be on its way.
        for attempts_left in (0..3).rev() {
            for node in &names {
                sql(world, &self.load, node, "SELECT quire.sync()")?;
            }
            let mut contents =
                |node: &String| CONTENTS.iter().map(|query| sql(world, &self.load, node, query)).collect();
            let states: Vec<Vec<_>> = names.iter().map(&mut contents).collect::<Result<_, _>>()?;
            let Some(part) =
                (0..CONTENTS.len()).find(|part| states.iter().any(|state| state[*part] != states[0][*part]))
            else {
                break;
            };
            complaints
                .extend((attempts_left == 0).then(|| format!("The nodes differ in {}", CONTENTS[part])));
            world.run_for(Duration::from_secs(4));
        }
        complaints.extend(sql(world, &self.load, "n1", VIOLATIONS)?);
        let (kept, receipts) =
            (BTreeSet::from_iter(sql(world, &self.load, "n1", CONTENTS[2])?), self.receipts.borrow());
        let lost = receipts.iter().find(|receipt| !kept.contains(*receipt) && !self.may_lose.get());
        complaints.extend(lost.map(|receipt| format!("The acknowledged receipt {receipt} is lost")));
        if BTreeSet::from_iter(receipts.iter()).len() < receipts.len() {
            complaints.push("A sequence gave a value twice".into());
        }
        Ok(complaints)
    }
}

fn change_of_rows(random: &mut Rng) -> String {
    let [a, b, c] = [(); 3].map(|()| random.u32(..KEYS));
    match random.u8(..14) {
        0..3 => format!("INSERT INTO teams VALUES ({a}, {b}) ON CONFLICT DO NOTHING"),
        3 => format!("DELETE FROM teams WHERE id = {a}"),
        4 => format!("UPDATE teams SET id = {a} WHERE name = {b}"),
        5 => format!("UPDATE teams SET name = {a} WHERE id = {b}"),
        6..9 => format!(
            "INSERT INTO players SELECT {a}, id, NULL, {c} FROM teams WHERE id = {b} ON CONFLICT DO NOTHING"
        ),
        9 => format!(
            "UPDATE players SET mentor = (SELECT id FROM players WHERE id = {a}), shirt = {c} WHERE id = {b}"
        ),
        10 => format!("DELETE FROM players WHERE id = {a}"),
        11 => format!(
            "INSERT INTO notes SELECT {a}, repeat('x', 100) FROM generate_series(1, {})",
            [1, 1, 30][b as usize % 3]
        ),
        12 => format!("UPDATE notes SET body = '{b}' WHERE topic = {a}"),
        _ => format!("DELETE FROM notes WHERE topic <> {a}"),
    }
}

fn change_of_schema(random: &mut Rng) -> String {
    match random.u8(..6) {
        0 => "TRUNCATE notes".into(),
        1 => "CREATE INDEX IF NOT EXISTS by_topic ON notes (topic)".into(),
        2 => {
            format!("{}; CREATE UNIQUE INDEX IF NOT EXISTS by_team ON players (team)", change_of_rows(random))
        }
        3 => "ALTER TABLE notes ADD COLUMN IF NOT EXISTS extra int DEFAULT 1".into(),
        _ => format!("DROP INDEX IF EXISTS {}", if random.bool() { "by_topic" } else { "by_team" }),
    }
}

/// Runs one seed, in this mode alone unless it `switches`. Returns the fingerprint of the network's traffic.
pub fn run(seed: u64, switches: bool, planted_bug: Option<Bug>) -> Result<u64, String> {
    let mut random = Rng::with_seed(!seed);
    let (size, witnesses) = [(3, 0), (3, 0), (3, 0), (2, 0), (4, 0), (3, 1), (5, 1)][random.usize(..7)];
    let mut world = World::new(seed, size, witnesses, planted_bug);
    let mut modes = vec![MODE];
    if switches {
        modes.extend(
            [QUORUM]
                .into_iter()
                .chain(MASTER_MODES)
                .filter(|mode| mode.starts_with("eager") || random.bool()),
        );
        random.shuffle(&mut modes);
    }
    tracing::info!("{size} nodes, {witnesses} of them witnesses, in {modes:?}");
    let load = form(&mut world, modes[0], false)?;
    sql(&mut world, &load, "n1", SCHEMA)?;
    sql(&mut world, &load, "n1", "SELECT quire.sync()")?;
    await_whole(&mut world, &load)?;

    let clashes = Rc::new(Clashes::new(load.clone(), !switches));
    clashes.may_lose.set(modes.contains(&"lazy-master"));
    let (own, mut seeds) = (clashes.clone(), random.fork());
    let clients = world.spawn(async move {
        let names = own.load.nodes.names();
        let operator = own.switch_among(&modes, seeds.u64(..));
        futures::join!(
            operator,
            join_all(names.iter().chain(&names).map(|node| own.run(node, seeds.u64(..))))
        );
    });
    let wipes_at = (size > 2 + if switches { witnesses } else { 0 }).then(|| random.usize(..FAULTS * 5));
    for number in 0..FAULTS {
        world.run_for(Duration::from_millis(if random.bool() {
            random.u64(..100)
        } else {
            random.u64(..2_800)
        }));
        if wipes_at == Some(number) {
            Fault::Heal.strike(&mut world);
            await_whole(&mut world, &load)?;
            tracing::info!(at = world.elapsed.as_millis(), "wiping n2");
            clashes.may_lose.set(true);
            world.machines[1].wipe();
            world.start(1);
            world.run_for(Duration::from_millis(700));
            await_whole(&mut world, &load)?;
        }
        let fault = Fault::choose(&mut world, random.usize(..size));
        tracing::info!(at = world.elapsed.as_millis(), "{fault:?}");
        fault.strike(&mut world);
    }
    world.run_for(Duration::from_millis(random.u64(..2_800)));
    tracing::info!(at = world.elapsed.as_millis(), "calm");
    Fault::Heal.strike(&mut world);
    world.run_for(Duration::from_millis(random.u64(..4_000)));
    clashes.stopping.set(true);
    world.finish(&clients);

    await_whole(&mut world, &load)?;
    let mut complaints = clashes.judge(&mut world)?;
    if complaints.is_empty() && random.bool() {
        sql(&mut world, &load, "n2", &set("mode", MASTER_MODES[0]))?;
        complaints = clashes.judge(&mut world)?;
    }
    tracing::info!("{} receipts", clashes.receipts.borrow().len());
    let fingerprint = world.net.state().fingerprint();
    if complaints.is_empty() {
        Ok(fingerprint)
    } else {
        Err(complaints[..complaints.len().min(3)].join("\n"))
    }
}
