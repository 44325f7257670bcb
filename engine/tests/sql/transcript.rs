//! Carries out a transcript's commands.

use std::collections::{BTreeMap, VecDeque};
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quire_engine::types::text;
use quire_engine::{Canceller, Engine, Portal, Prepared, Progress, Session, Upkeep, Value, Waiter};
use quire_storage::{Options, Store};

use crate::printer::Printer;
use crate::scheduler::{Scheduler, Worker};

pub struct Runner {
    scheduler: Arc<Scheduler>,
    engine: Engine,
    sessions: BTreeMap<String, Seat>,
}

/// A session's thread, its canceller, and the commands that it has yet to start.
type Seat = (Worker<Terminal>, Arc<Mutex<Canceller>>, VecDeque<String>);

impl Runner {
    pub fn new() -> Runner {
        let scheduler = Arc::new(Scheduler::default());
        let store = Store::open(scheduler.env(), Options::default()).expect("a disk in memory does not fail");
        Runner { scheduler, engine: Engine::embedded(store), sessions: BTreeMap::new() }
    }
}

impl goldenscript::Runner for Runner {
    type Command = goldenscript::Command;

    fn run(&mut self, command: &Self::Command, _: &goldenscript::Context) -> Result<String, Box<dyn Error>> {
        let named = command.name.split_once(": ").filter(|(name, _)| name.chars().all(char::is_alphanumeric));
        let (name, command) = named.unwrap_or(("", &command.name));
        let (_, canceller, backlog) = self
            .sessions
            .entry(name.to_owned())
            .or_insert_with(|| (self.scheduler.spawn(), Arc::default(), VecDeque::new()));
        let mut is_started = false;
        if let Some(milliseconds) = command.strip_prefix("\\advance ") {
            self.scheduler.advance(Duration::from_millis(milliseconds.parse()?));
        } else if command == "\\cancel" {
            canceller.lock().cancel();
        } else {
            backlog.push_back(command.to_owned());
            is_started = true;
        }

        // The command's own output comes first, and then that of the sessions which it set free.
        let mut outputs = BTreeMap::<_, String>::new();
        self.scheduler.settle(|| {
            for (other, (worker, canceller, backlog)) in &mut self.sessions {
                loop {
                    if let Some(command) = backlog.pop_front_if(|_| !worker.is_busy) {
                        let (engine, canceller) = (self.engine.clone(), canceller.clone());
                        worker.start(move |terminal, waiter| {
                            terminal.obey(&engine, waiter, &canceller, &command)
                        });
                    }
                    let Some(output) = worker.take_turn() else { break };
                    let lines = outputs.entry((other != name, other.clone())).or_default();
                    lines.extend(output.lines().flat_map(|line| [line, "\n"]));
                }
            }
        });
        if is_started {
            outputs.entry((false, name.to_owned())).or_insert("waiting".into());
        }
        let lines =
            outputs.iter().flat_map(|((_, name), output)| output.lines().map(move |line| (name, line)));
        let label = |name: &str, line: &str| {
            if name.is_empty() { line.to_owned() } else { format!("{name}: {line}") }
        };
        Ok(lines.map(|(name, line)| format!("{}\n", label(name, line).trim_end())).collect())
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        self.scheduler.stop();
    }
}

/// One session, with what a protocol layer would keep for it.
#[derive(Default)]
struct Terminal {
    session: Option<Session>,
    printer: Printer,
    statements: BTreeMap<String, Prepared>,
    portals: BTreeMap<String, Portal>,
}

impl Terminal {
    fn obey(
        &mut self,
        engine: &Engine,
        waiter: &dyn Waiter,
        canceller: &Mutex<Canceller>,
        command: &str,
    ) -> String {
        let words: Vec<_> = command.split_whitespace().collect();
        let connect = |database, user| {
            let session = engine.connect(waiter, user, database, &[])?;
            *canceller.lock() = session.canceller();
            Ok(session)
        };
        let session = match words[..] {
            ["\\upkeep"] => {
                Upkeep::new(engine.clone()).round(waiter);
                Ok(self.session.take())
            }
            ["\\disconnect"] => Ok(None),
            ["\\connect", database] => connect(database, "postgres").map(Some),
            ["\\connect", database, user] => connect(database, user).map(Some),
            _ => {
                self.session.take().map_or_else(|| connect("postgres", "postgres"), Ok).map(|mut session| {
                    if let Err(error) = self.send(&mut session, waiter, command, &words) {
                        let severity = if session.canceller().is_terminated() { "FATAL" } else { "ERROR" };
                        self.printer.report(severity, &error);
                    }
                    Some(session)
                })
            }
        };
        self.session = session.unwrap_or_else(|error: quire_engine::Error| {
            self.printer.report("FATAL", &error);
            None
        });
        std::mem::take(&mut self.printer.lines).join("\n")
    }

    fn send(
        &mut self,
        session: &mut Session,
        waiter: &dyn Waiter,
        command: &str,
        words: &[&str],
    ) -> quire_engine::Result<()> {
        match *words {
            ["\\data", ..] => self.printer.copy_input = unescape(&command["\\data ".len()..]).into(),
            ["\\prepare", name, ..] => {
                let prepared =
                    session.prepare(waiter, command.splitn(3, ' ').nth(2).unwrap_or_default(), &[])?;
                let parameters: Vec<_> = prepared.parameters().iter().map(ToString::to_string).collect();
                let columns = prepared.columns().unwrap_or_default().iter();
                let columns: Vec<_> =
                    columns.map(|column| format!("{} {}", column.name, column.data_type.base)).collect();
                self.printer.lines.push(format!("({}) -> ({})", parameters.join(", "), columns.join(", ")));
                self.statements.insert(name.to_owned(), prepared);
            }
            ["\\bind", portal, name, ref inputs @ ..] => {
                let prepared = &self.statements[name];
                let values =
                    prepared.parameters().iter().zip(inputs).map(|(data_type, input)| match *input {
                        "NULL" => Value::Null,
                        input => text::parse(*data_type, input, session.format())
                            .expect("a script binds valid values"),
                    });
                let values = values.collect();
                self.portals.insert(portal.to_owned(), session.bind(waiter, prepared, values)?);
            }
            ["\\execute", portal, ref limit @ ..] => {
                let max_rows =
                    limit.first().map_or(0, |limit| limit.parse().expect("a row limit is a number"));
                let portal = self.portals.get_mut(portal).expect("a script binds a portal first");
                if session.execute(waiter, portal, max_rows, &mut self.printer)? == Progress::Suspended {
                    self.printer.lines.push("suspended".into());
                }
            }
            ["\\sync"] => {
                session.sync(waiter)?;
                self.printer.lines.push(format!("{:?}", session.status()));
            }
            _ => session.run(waiter, command, &mut self.printer)?,
        }
        Ok(())
    }
}

fn unescape(text: &str) -> Vec<u8> {
    let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
    loop {
        let (byte, length) = match rest {
            [] => return bytes,
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', b'x', high, low, ..] => {
                let digits = String::from_utf8_lossy(&[*high, *low]).into_owned();
                (u8::from_str_radix(&digits, 16).expect("two hexadecimal digits follow \\x"), 4)
            }
            [byte, ..] => (*byte, 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
    }
}
