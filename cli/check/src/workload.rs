//! Clients that read and append to lists in a scratch table, at every node, through any faults.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use tokio::time::{Instant, sleep, timeout};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, SimpleQueryMessage};

use crate::history::{Element, History, Key, Lists, Operation, Outcome, Transaction};

/// Lists are retired as they grow, so that reads stay short.
const LIVE_LISTS: u32 = 8;
const APPENDS_PER_LIST: u64 = 24;
/// A client gives up on a node that is silent for longer than any error should take.
const STATEMENT_LIMIT: Duration = Duration::from_secs(8);
const RETRY_AFTER: Duration = Duration::from_millis(100);

/// How to reach the nodes under test.
pub trait Nodes {
    /// Those that store tables.
    fn names(&self) -> Vec<String>;
    fn connect(&self, name: &str) -> impl Future<Output = Result<Client, String>>;
}

pub struct Workload<N> {
    pub nodes: N,
    /// A plain identifier that nothing else uses.
    table: String,
    serializable: bool,
    moment: Cell<u64>,
    appends: Cell<u64>,
    stopping: Cell<bool>,
    transactions: RefCell<Vec<Transaction>>,
    surprises: RefCell<BTreeSet<String>>,
}

/// Why a statement failed: the server's code and message, or no code if the connection is lost.
#[derive(Debug)]
pub struct Failure(pub Option<SqlState>, pub String);

pub type Rows = Vec<Vec<Option<String>>>;

/// Runs `sql`, and returns its rows and the count in its last command tag.
pub async fn query(client: &Client, sql: &str) -> Result<(Rows, u64), Failure> {
    let answer = timeout(STATEMENT_LIMIT, client.simple_query(sql))
        .await
        .map_err(|_| Failure(None, "no answer".into()))?;
    let messages = answer.map_err(|error| match error.as_db_error() {
        Some(error) => Failure(
            Some(error.code().clone()).filter(|_| error.severity() == "ERROR"),
            error.message().to_owned(),
        ),
        None => Failure(None, error.to_string()),
    })?;
    let (mut rows, mut count) = (Rows::new(), 0);
    for message in messages {
        match message {
            SimpleQueryMessage::Row(row) => {
                rows.push((0..row.len()).map(|column| row.get(column).map(str::to_owned)).collect())
            }
            SimpleQueryMessage::CommandComplete(affected) => count = affected,
            _ => {}
        }
    }
    Ok((rows, count))
}

/// Text that is no number becomes an element that nobody appended, which the checker reports.
fn elements(list: Option<&str>) -> Vec<Element> {
    list.unwrap_or_default()
        .split_whitespace()
        .map(|element| element.parse().unwrap_or(Element::MAX))
        .collect()
}

impl<N: Nodes> Workload<N> {
    /// `tag` makes the scratch table's name unique.
    pub fn new(nodes: N, tag: u32, serializable: bool) -> Self {
        let (moment, appends, stopping, transactions, surprises) = Default::default();
        Self {
            nodes,
            table: format!("quire_check_{tag:08x}"),
            serializable,
            moment,
            appends,
            stopping,
            transactions,
            surprises,
        }
    }

    pub fn table(&self) -> &str {
        &self.table
    }

    /// Runs `sql` on a connection of its own, again and again until it succeeds or `limit` is up.
    pub async fn insist(&self, node: &str, sql: &str, limit: Duration) -> Result<Rows, String> {
        let deadline = Instant::now() + limit;
        loop {
            let attempt = async { query(&self.connect(node).await?, sql).await.map_err(|failure| failure.1) };
            match attempt.await {
                Ok((rows, _)) => return Ok(rows),
                Err(why) if Instant::now() >= deadline => return Err(format!("{node}: {why}")),
                Err(_) => sleep(RETRY_AFTER).await,
            }
        }
    }

    async fn connect(&self, node: &str) -> Result<Client, String> {
        timeout(STATEMENT_LIMIT, self.nodes.connect(node)).await.map_err(|_| "no answer".to_owned())?
    }

    pub async fn create_table(&self, node: &str, limit: Duration) -> Result<(), String> {
        let create = format!(
            "CREATE TABLE IF NOT EXISTS {} (list integer PRIMARY KEY, elements text NOT NULL)",
            self.table
        );
        self.insist(node, &create, limit).await?;
        self.insist(node, "SELECT quire.sync()", limit).await.map(drop)
    }

    pub async fn drop_table(&self, node: &str, limit: Duration) -> Result<(), String> {
        self.insist(node, &format!("DROP TABLE IF EXISTS {}", self.table), limit).await.map(drop)
    }

    fn now(&self) -> u64 {
        self.moment.replace(self.moment.get() + 1)
    }

    /// One client at one node, until [`Workload::stop`]. It rests up to `pause` between transactions.
    pub async fn client(&self, node: &str, seed: u64, pause: Duration) {
        let mut random = Rng::with_seed(seed);
        while !self.stopping.get() {
            if let Ok(client) = self.connect(node).await {
                let connection = self.now();
                while !self.stopping.get() && self.transaction(&client, node, connection, &mut random).await {
                    sleep(pause.mul_f64(random.f64())).await;
                }
            }
            sleep(RETRY_AFTER).await;
        }
    }

    pub fn stop(&self) {
        self.stopping.set(true);
    }

    /// Runs and records one transaction, and says whether the connection is still of use.
    async fn transaction(&self, client: &Client, node: &str, connection: u64, random: &mut Rng) -> bool {
        let (began, mut operations) = (self.now(), Vec::new());
        let request_id = (random.u8(..4) == 0).then(|| format!("{}_{began}", self.table));
        let (ending, is_committing) =
            match self.operate(client, request_id.as_deref(), random, &mut operations).await {
                Ok(()) => (query(client, "COMMIT").await.map(drop), true),
                failure => (failure, false),
            };
        let outcome = match &ending {
            Ok(()) => Outcome::Committed,
            Err(Failure(None | Some(SqlState::T_R_STATEMENT_COMPLETION_UNKNOWN), _)) if is_committing => {
                Outcome::Unknown
            }
            Err(_) => Outcome::Failed,
        };
        let settled = match request_id.filter(|_| outcome == Outcome::Unknown) {
            Some(request_id) => self.settle(&request_id, random).await,
            None => None,
        };
        // A connection is not promised to see a commit that it was not told of.
        let (outcome, connection) = settled.map_or((outcome, connection), |outcome| (outcome, began));
        let transaction =
            Transaction { node: node.to_owned(), connection, began, ended: self.now(), operations, outcome };
        self.transactions.borrow_mut().push(transaction);
        let Err(Failure(code, message)) = ending else { return true };
        let Some(code) = code else { return false };
        if !["40001", "40003", "40P01", "57P03", "23505"].contains(&code.code()) {
            self.surprises.borrow_mut().insert(format!("{}: {message}", code.code()));
        }
        query(client, "ROLLBACK").await.is_ok()
    }

    /// Asks some node what became of a transaction, so that its answer is checked too.
    async fn settle(&self, request_id: &str, random: &mut Rng) -> Option<Outcome> {
        let (node, question) =
            (random.choice(self.nodes.names())?, format!("SELECT quire.committed('{request_id}')"));
        let rows = self.insist(&node, &question, Duration::ZERO).await.ok()?;
        Some(if rows.first()?[0].as_deref() == Some("t") { Outcome::Committed } else { Outcome::Failed })
    }

    async fn operate(
        &self,
        client: &Client,
        request_id: Option<&str>,
        random: &mut Rng,
        done: &mut Vec<Operation>,
    ) -> Result<(), Failure> {
        let (table, level) =
            (&self.table, if self.serializable { "SERIALIZABLE" } else { "REPEATABLE READ" });
        query(client, &format!("BEGIN ISOLATION LEVEL {level}")).await?;
        if let Some(request_id) = request_id {
            query(client, &format!("SET LOCAL quire.request_id = '{request_id}'")).await?;
        }
        let only_reads = random.u8(..3) == 0;
        for _ in 0..random.u8(1..=4) {
            let oldest = (self.appends.get() / APPENDS_PER_LIST) as Key;
            let key = oldest + random.u32(..LIVE_LISTS);
            if only_reads || random.bool() {
                let (rows, _) =
                    query(client, &format!("SELECT elements FROM {table} WHERE list = {key}")).await?;
                done.push(Operation::Read(key, elements(rows.first().and_then(|row| row[0].as_deref()))));
                continue;
            }
            let element = self.appends.replace(self.appends.get() + 1);
            done.push(Operation::Append(key, element));
            if query(
                client,
                &format!("UPDATE {table} SET elements = elements || ' {element}' WHERE list = {key}"),
            )
            .await?
            .1 == 0
            {
                query(client, &format!("INSERT INTO {table} VALUES ({key}, '{element}')")).await?;
            }
        }
        Ok(())
    }

    /// The errors that no fault excuses.
    pub fn surprises(&self) -> Vec<String> {
        self.surprises.borrow().iter().cloned().collect()
    }

    /// Reads the final state at each of `nodes`, once the clients have stopped.
    pub async fn history(&self, nodes: &[String], limit: Duration) -> Result<History, String> {
        let mut history = History { transactions: self.transactions.borrow().clone(), ..History::default() };
        let (table, current) = (&self.table, "SET quire.read_consistency = 'linearizable'");
        for node in nodes {
            let rows =
                self.insist(node, &format!("{current}; SELECT list, elements FROM {table}"), limit).await?;
            let list = |row: &Vec<Option<String>>| {
                Some((row[0].as_deref()?.parse().ok()?, elements(row[1].as_deref())))
            };
            history.last.insert(node.clone(), rows.iter().filter_map(list).collect::<Lists>());

            let lost = format!(
                "SELECT before, after FROM quire.lost_transactions WHERE table_name = 'public.{table}'"
            );
            for row in self.insist(node, &lost, limit).await? {
                let [before, after] = [&row[0], &row[1]].map(|json| {
                    let row: serde_json::Value =
                        serde_json::from_str(json.as_deref().unwrap_or("null")).unwrap_or_default();
                    elements(row["elements"].as_str())
                });
                history.set_aside.extend(after.into_iter().skip(before.len()));
            }
        }
        Ok(history)
    }
}
