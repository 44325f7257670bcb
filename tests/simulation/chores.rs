//! What runs beside the lists: large transactions, DDL, sequences, transfers of money in every transaction
//! model, and an operator's commands.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use quire_check::workload::{Nodes, query};
use tokio::time::{sleep, timeout};
use tokio_postgres::Client;

use crate::scenario::{Load, sql};
use crate::shape::Shape;
use crate::world::World;

pub const SCHEMA: &str = "CREATE SEQUENCE IF NOT EXISTS ids;
    CREATE TABLE IF NOT EXISTS bulk (id serial PRIMARY KEY, filler text);
    CREATE TABLE IF NOT EXISTS accounts (id int PRIMARY KEY, balance int NOT NULL);
    INSERT INTO accounts SELECT n, 0 FROM generate_series(0, 3) n ON CONFLICT DO NOTHING";

pub struct Chores {
    pub load: Load,
    shape: Shape,
    pub stopping: Cell<bool>,
    pub keeps_settings: Cell<bool>,
    pub master: Cell<usize>,
    ids: RefCell<Vec<String>>,
    complaints: RefCell<Vec<String>>,
}

fn add(amount: i32, account: u32) -> String {
    format!("UPDATE accounts SET balance = balance + {amount} WHERE id = {account}")
}

impl Chores {
    pub fn new(load: Load, shape: Shape) -> Self {
        let (stopping, keeps_settings, master, ids, complaints) = Default::default();
        Self { load, shape, stopping, keeps_settings, master, ids, complaints }
    }

    pub async fn run(&self, node: &str, seed: u64) {
        let mut random = Rng::with_seed(seed);
        while !self.stopping.get() {
            sleep(Duration::from_millis(random.u64(50..700))).await;
            let Ok(Ok(client)) = timeout(Duration::from_secs(1), self.load.nodes.connect(node)).await else {
                continue;
            };
            for name in column(&client, "SELECT name FROM quire.nodes WHERE role = 'master'").await {
                self.master.set(name[1..].parse::<usize>().unwrap() - 1);
            }
            match random.u8(..10) {
                0..2 => {
                    let ids = column(&client, "SELECT nextval('ids') FROM generate_series(1, 20)").await;
                    self.ids.borrow_mut().extend(ids);
                }
                2..5 => self.transfer(&client, &mut random).await,
                _ => drop(query(&client, &self.statement(&mut random)).await),
            }
        }
    }

    fn statement(&self, random: &mut Rng) -> String {
        let (names, number) = (self.load.nodes.names(), random.u32(..3));
        match random.u8(..16) {
            0..4 => {
                "INSERT INTO bulk (filler) SELECT repeat('x', 100) FROM generate_series(1, 40)".to_owned()
            }
            4..6 => "DELETE FROM bulk WHERE id % 3 = 0".to_owned(),
            6 => "TRUNCATE bulk".to_owned(),
            7 => {
                let changes = [
                    format!("CREATE INDEX IF NOT EXISTS bulk_{number} ON bulk (filler, id)"),
                    format!("CREATE UNIQUE INDEX IF NOT EXISTS bulk_{number} ON bulk ((-id) DESC) WHERE id % 2 = 0"),
                    format!("ALTER TABLE bulk ADD CONSTRAINT late_{number} UNIQUE (id, filler) DEFERRABLE INITIALLY DEFERRED"),
                    format!("ALTER TABLE bulk ALTER filler TYPE varchar(10{number}) USING upper(filler)"),
                    "CREATE TEMP TABLE kept AS TABLE bulk; DELETE FROM bulk USING kept WHERE bulk.id = kept.id + 9".to_owned(),
                ];
                random.choice(changes).unwrap()
            }

            8 => format!("DROP INDEX IF EXISTS bulk_{number}"),
            9 => format!("{} DATABASE other_{number}", if random.bool() { "CREATE" } else { "DROP" }),
            10 => format!("SELECT quire.promote('{}')", names[random.usize(..names.len())]),
            11..14 if self.shape.modes.len() > 1 => set("mode", random.choice(&self.shape.modes).unwrap()),
            _ if self.keeps_settings.get() => "CHECKPOINT".to_owned(),
            _ => {
                let settings = self.shape.settings(random, &names);
                random.choice(settings).unwrap()
            }
        }
    }

    /// Moves money between two accounts, and checks that a snapshot has none missing.
    async fn transfer(&self, client: &Client, random: &mut Rng) {
        let (from, to, name) = (random.u32(..4), random.u32(..4), random.u32(..));
        let (take, give) = (add(-1, from), add(1, to));
        let work = match random.u8(..4) {
            0 => format!("{take}; {give}"),
            1 => format!("BEGIN; {take}; {give}; PREPARE TRANSACTION 'p{name}'"),
            2 => format!("SELECT pg_advisory_lock(1); {take}; {give}"),
            _ => {
                let undo = format!("{}; {}", add(1, from), add(-1, to));
                format!("{take}; {give}; SELECT quire.saga_step('s{name}', '{undo}')")
            }
        };
        let _ = query(client, &work).await;
        let _ = query(client, "ROLLBACK").await;
        for sum in
            column(client, "SELECT sum(balance) FROM accounts").await.into_iter().filter(|sum| sum != "0")
        {
            self.complaints.borrow_mut().push(format!("A snapshot's balances add up to {sum}"));
        }
        for name in column(client, "SELECT gid FROM pg_prepared_xacts").await {
            let _ = query(
                client,
                &format!("{} PREPARED '{name}'", if random.bool() { "COMMIT" } else { "ROLLBACK" }),
            )
            .await;
        }
        let _ = query(client, &format!("SELECT quire.saga_abort('s{name}')")).await;
    }

    /// Finishes what the faults have left prepared, and says what is wrong with the outcome.
    pub fn judge(&self, world: &mut World) -> Result<Vec<String>, String> {
        let current = "SET quire.read_consistency = 'linearizable'";
        // A statement whose client gave up on it may still be waiting for one, and then prepare another.
        let listing = format!("{current}; SELECT gid FROM pg_prepared_xacts");
        while let Some(name) = sql(world, &self.load, "n1", &listing)?.pop() {
            sql(world, &self.load, "n1", &format!("COMMIT PREPARED '{name}'"))?;
            world.run_for(Duration::from_millis(300));
        }
        sql(world, &self.load, "n1", "UPDATE accounts SET balance = balance")?;
        let (mut complaints, ids) = (self.complaints.take(), self.ids.borrow());
        if sql(world, &self.load, "n1", "SELECT sum(balance) FROM accounts")? != ["0"] {
            complaints.push("Money was made or lost".into());
        }
        if ids.iter().collect::<BTreeSet<_>>().len() < ids.len() {
            complaints.push("A sequence gave a value twice".into());
        }
        Ok(complaints)
    }
}

pub fn set(setting: &str, value: &str) -> String {
    format!("ALTER DATABASE postgres SET quire.{setting} = '{value}'")
}

/// The first column of what `statement` gives, or nothing if it fails.
async fn column(client: &Client, statement: &str) -> Vec<String> {
    let rows = query(client, statement).await.map(|(rows, _)| rows).unwrap_or_default();
    rows.into_iter().filter_map(|mut row| row.swap_remove(0)).collect()
}
