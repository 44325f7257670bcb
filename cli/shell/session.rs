//! The shell's connection, and what carries over when it has to be made again.
//!
//! A statement is never sent twice. A new connection takes the old one's place unasked only if the next statement
//! would mean the same on it: no transaction was open, and the session held nothing but settings, which are set again.
//! Otherwise a script ends, and a person is told what was lost.

use std::cell::{Ref, RefCell};
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::interrupts::Interrupts;
use super::tokens::{Class, code};
use super::{Step, Stop};
use crate::Failure;
use crate::connection::{Canceller, Client, Host, QueryError, Rows, Target, lost};

/// How long several hosts are tried in turn. A failover takes a few seconds.
const RECONNECT_LIMIT: Duration = Duration::from_secs(15);
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);

const SEES_MAJORITY: &str = "SELECT 2 * count(*) FILTER (WHERE state <> 'down') > count(*) FROM quire.nodes";

pub struct Session {
    /// Shared with the terminal, which completes names through it. It is dropped before the target, which may be the
    /// node that it is connected to.
    client: Rc<RefCell<Client>>,
    canceller: Canceller,
    pub target: Target,
    pub interrupts: Interrupts,
    pub is_interactive: bool,
    /// How many connections there have been.
    pub generation: u32,
    /// The SET and RESET statements so far.
    settings: Vec<String>,
    /// Something that the session holds and that cannot be made again.
    belonging: Option<&'static str>,
}

impl Session {
    pub fn new(target: Target, client: Client, interrupts: Interrupts) -> Result<Session, Failure> {
        Ok(Session {
            canceller: client.canceller(&target).map_err(lost)?,
            client: Rc::new(RefCell::new(client)),
            target,
            interrupts,
            is_interactive: false,
            generation: 1,
            settings: Vec::new(),
            belonging: None,
        })
    }

    pub fn client(&self) -> Ref<'_, Client> {
        self.client.borrow()
    }

    pub fn share(&self) -> Rc<RefCell<Client>> {
        self.client.clone()
    }

    /// Uses the connection for something that Ctrl-C cancels.
    pub fn with<T>(&self, work: impl FnOnce(&mut Client) -> T) -> T {
        self.interrupts.cancelling(&self.canceller, || work(&mut self.client.borrow_mut()))
    }

    /// Runs a query of the shell's own.
    pub fn fetch(&mut self, sql: &str) -> Step<Rows> {
        self.revive()?;
        Ok(self.with(|client| client.fetch(sql))?)
    }

    /// The node's name, or failing that its address.
    pub fn node(&self) -> String {
        match self.client().reported("quire.node") {
            _ if self.target.hosts().is_empty() => "local".to_owned(),
            "" => self.client().host.to_string(),
            name => name.to_owned(),
        }
    }

    pub fn announcement(&self) -> String {
        let url = || self.target.url_of(std::slice::from_ref(&self.client().host));
        self.target.describe_directory().unwrap_or_else(|| format!("Connected to {}.", url()))
    }

    /// Starts afresh somewhere else. If that fails, nothing changes.
    pub fn switch(&mut self, target: Target) -> Result<(), Failure> {
        let mut hosts = target.hosts().to_vec();
        // Another database is opened at the same node, not at the first in the list.
        hosts.sort_by_key(|host| *host != self.client().host);
        let client =
            if hosts.is_empty() { Client::connect(&target) } else { Client::connect_among(&target, &hosts) }?;
        self.adopt(client, &target)?;
        (self.target, self.settings, self.belonging) = (target, Vec::new(), None);
        Ok(())
    }

    fn adopt(&mut self, client: Client, target: &Target) -> Result<(), Failure> {
        self.canceller = client.canceller(target).map_err(lost)?;
        *self.client.borrow_mut() = client;
        self.generation += 1;
        Ok(())
    }

    fn may_reconnect(&self) -> bool {
        self.is_interactive || self.target.hosts().len() > 1
    }

    /// Whether a new connection could stand in for this one.
    pub fn is_replaceable(&self) -> bool {
        self.may_reconnect() && self.client().status == b'I' && self.belonging.is_none()
    }

    /// Before anything is sent: finds out whether the server has gone, while it is still certain that nothing ran.
    pub fn revive(&mut self) -> Step {
        let checked = if self.may_reconnect() { self.client.borrow_mut().check() } else { Ok(()) };
        match checked {
            Ok(()) => Ok(()),
            Err(error) if self.is_replaceable() => self.reconnect(&error).map_err(Stop::Fatal),
            Err(error) => Err(Stop::Lost(io::Error::new(io::ErrorKind::NotConnected, error))),
        }
    }

    /// Says what was lost, connects again, and says where.
    pub fn reconnect(&mut self, cause: &io::Error) -> Result<(), Failure> {
        eprintln!("The connection to {} was lost: {cause}.", self.node());
        // Should this fail, the next statement must find the connection dead, and not in the middle of an answer.
        drop(self.canceller.hang_up());
        if std::mem::replace(&mut self.client.borrow_mut().status, b'I') != b'I' {
            eprintln!("The open transaction was rolled back, unless it was already committing.");
        }
        if let Some(belonging) = self.belonging.take() {
            eprintln!("The session's {belonging} are gone.");
        }
        let (start, hosts) =
            (Instant::now(), [self.other_hosts(), vec![self.client().host.clone()]].concat());
        let patience = if hosts.len() > 1 { RECONNECT_LIMIT } else { Duration::ZERO };
        let client = loop {
            match Client::connect_among(&self.target, &hosts) {
                Ok(client) => break client,
                Err(_) if start.elapsed() < patience && self.interrupts.sleep(RECONNECT_PAUSE) => {}
                Err(failure) => return Err(failure),
            }
        };
        self.resume(client)
    }

    /// After a node has said that it cannot work: moves to one that is in touch with most of the cluster, if this one
    /// is not.
    pub fn leave_if_cut_off(&mut self) -> Result<(), Failure> {
        let sees_majority =
            |client: &mut Client| client.rows(SEES_MAJORITY).is_ok_and(|rows| rows == [["t"]]);
        if !self.is_replaceable() || self.target.hosts().len() < 2 || self.with(sees_majority) {
            return Ok(());
        }
        for host in self.other_hosts() {
            if let Ok(mut client) = Client::connect_among(&self.target, &[host])
                && sees_majority(&mut client)
            {
                eprintln!("{} is cut off from most of the cluster.", self.node());
                return self.resume(client);
            }
        }
        Ok(())
    }

    /// In the order of the list, starting after the present one.
    fn other_hosts(&self) -> Vec<Host> {
        let hosts = self.target.hosts();
        let present = hosts.iter().position(|host| *host == self.client().host).unwrap_or(0);
        hosts.iter().cycle().skip(present + 1).take(hosts.len().saturating_sub(1)).cloned().collect()
    }

    fn resume(&mut self, mut client: Client) -> Result<(), Failure> {
        for setting in &self.settings {
            // To go on without it, as another role or in another schema, would be worse than to stop.
            let unrestored = |error: QueryError| format!("could not restore the session's settings: {error}");
            client.fetch(setting).map_err(|error| Failure::Connection(unrestored(error)))?;
        }
        self.adopt(client, &self.target.clone())?;
        let (node, address) = (self.node(), self.client().host.to_string());
        let address = if node == address || self.target.hosts().is_empty() {
            String::new()
        } else {
            format!(" at {address}")
        };
        let settings = if self.settings.is_empty() { "" } else { ", with the same settings" };
        eprintln!("Reconnected to {node}{address}{settings}.");
        Ok(())
    }

    /// Notes what a query has left in the session. `tags` are those of its statements that completed.
    pub fn note(&mut self, sql: &str, tags: &[String], was_idle: bool) {
        if !self.may_reconnect() {
            return;
        }
        let has_tag = |names: &[&str]| tags.iter().any(|tag| names.contains(&tag.as_str()));
        if has_tag(&["DISCARD ALL"]) {
            (self.settings, self.belonging) = (Vec::new(), None);
        } else if was_idle && has_tag(&["SET", "RESET"]) && tags.len() == 1 && is_one_statement(sql) {
            self.settings.retain(|earlier| earlier != sql);
            self.settings.push(sql.to_owned());
        } else if !tags.is_empty() {
            let words: Vec<_> = code(sql).filter(|token| token.class == Class::Word).collect();
            let follows =
                |first, second| words.windows(2).any(|pair| pair[0].is(first) && pair[1].is(second));
            let mentions = |choices| words.iter().any(|word| word.is(choices));
            let outlasts_transaction = !follows("set", "local transaction constraints");
            let locks =
                "pg_advisory_lock pg_advisory_lock_shared pg_try_advisory_lock pg_try_advisory_lock_shared";
            let belongings = [
                (
                    "temporary objects",
                    follows("create into local global replace", "temp temporary") || mentions("pg_temp"),
                ),
                ("advisory locks", mentions(locks)),
                ("prepared statements", has_tag(&["PREPARE"])),
                ("cursors", follows("with", "hold")),
                ("settings", mentions("set_config") || (has_tag(&["SET", "RESET"]) && outlasts_transaction)),
            ];
            self.belonging =
                belongings.iter().find(|(_, is_held)| *is_held).map(|(name, _)| *name).or(self.belonging);
        }
    }
}

fn is_one_statement(sql: &str) -> bool {
    code(sql).skip_while(|token| !token.is(";")).all(|token| token.is(";"))
}
