//! Clients that are driven one statement at a time, and a record of what they were told.

use std::cell::RefCell;
use std::fmt::Write;
use std::rc::Rc;
use std::time::Duration;

use quire_check::workload::{Nodes, query};
use tokio::sync::mpsc;

use crate::faults::Fault;
use crate::scenario::{Load, await_whole, form, sql};
use crate::world::World;

/// Its rows, one a line with `|` between the columns; or `SQLSTATE: message`.
pub type Answer = Rc<RefCell<Option<String>>>;

/// A connection to one node.
pub struct Session {
    node: String,
    statements: mpsc::UnboundedSender<(String, Answer)>,
}

pub struct Script {
    pub world: World,
    pub load: Load,
    pub transcript: String,
}

impl Script {
    /// A cluster with a table `t` of ten rows, whose `n` is 0. `settings` are given as `name = value`.
    pub fn new(size: usize, mode: &'static str, settings: &[&str]) -> Self {
        let mut world = World::new(0, size, 0, None);
        let load = form(&mut world, mode, false).unwrap();
        let settings = settings.iter().map(|setting| format!("ALTER DATABASE postgres SET quire.{setting}"));
        let table =
            "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t SELECT generate_series(1, 10), 0";
        for statement in settings.chain([table, "SELECT quire.sync()"].map(String::from)) {
            sql(&mut world, &load, "n1", &statement).unwrap();
        }
        await_whole(&mut world, &load).unwrap();
        Self { world, load, transcript: String::new() }
    }

    /// Connects to node `number`, counting from 1.
    pub fn connect(&mut self, number: usize) -> Session {
        let (statements, mut queue) = mpsc::unbounded_channel::<(String, Answer)>();
        let (load, node) = (self.load.clone(), format!("n{number}"));
        let name = node.clone();
        self.world.spawn(async move {
            let client = load.nodes.connect(&name).await.unwrap();
            while let Some((statement, answer)) = queue.recv().await {
                let line = |row: Vec<Option<String>>| row.into_iter().flatten().collect::<Vec<_>>().join("|");
                answer.replace(Some(match query(&client, &statement).await {
                    Ok((rows, _)) => rows.into_iter().map(line).collect::<Vec<_>>().join("\n"),
                    Err(failure) => {
                        format!("{}: {}", failure.0.as_ref().map_or("lost", |code| code.code()), failure.1)
                    }
                }));
            }
        });
        let session = Session { node, statements };
        self.world.finish(&session.send("SELECT"));
        session
    }

    pub fn ask(&mut self, session: &Session, statement: &str) -> String {
        self.timed(session, statement).0
    }

    pub fn timed(&mut self, session: &Session, statement: &str) -> (String, Duration) {
        let asked = self.world.elapsed;
        let answer = self.world.finish(&session.send(statement));
        writeln!(self.transcript, "{}> {statement}", session.node).unwrap();
        answer.lines().for_each(|line| writeln!(self.transcript, "{line}").unwrap());
        (answer, self.world.elapsed - asked)
    }

    pub fn narrate(&mut self, event: &str) {
        writeln!(self.transcript, "-- {event}").unwrap();
    }

    pub fn strike(&mut self, fault: Fault) {
        fault.strike(&mut self.world);
    }

    pub fn wait(&mut self, millis: u64) {
        self.world.run_for(Duration::from_millis(millis));
    }

    pub fn heal(&mut self) {
        self.strike(Fault::Heal);
        await_whole(&mut self.world, &self.load).unwrap();
    }
}

impl Session {
    /// Does not wait for the answer.
    pub fn send(&self, statement: &str) -> Answer {
        let answer = Answer::default();
        self.statements.send((statement.to_owned(), answer.clone())).unwrap();
        answer
    }
}
