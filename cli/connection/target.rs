//! What a command connects to, and as whom: checked parameters, with their defaults filled in.

use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::embedded::Embedded;
use super::parameters::Parameters;
use super::password::{self, Prompting};
use super::tls::Tls;
use crate::Failure;
use crate::serve::DEFAULT_PORT;

const DEFAULT_HOST: &str = "127.0.0.1";
const DEFAULT_NAME: &str = "postgres";
const CONNECT_LIMIT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Target {
    pub user: String,
    pub database: String,
    pub prompting: Prompting,
    /// In the order in which they are tried. A data directory has one, which is not used.
    pub(super) hosts: Vec<Host>,
    pub(super) directory: Option<Arc<Embedded>>,
    pub(super) tls: Tls,
    /// For each host, from dialling it until it is ready for a query.
    pub(super) connect_limit: Option<Duration>,
    pub(super) parameters: Parameters,
    /// Shared between copies, so that a password is asked for once.
    typed_password: Arc<Mutex<Option<String>>>,
}

#[derive(Clone, PartialEq)]
pub struct Host {
    /// A name, an IP address, or the directory of a Unix socket.
    pub name: String,
    pub port: u16,
}

impl fmt::Display for Host {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Host { name, port } = self;
        if name.contains(':') {
            write!(formatter, "[{name}]:{port}")
        } else {
            write!(formatter, "{name}:{port}")
        }
    }
}

impl Target {
    /// A node of our own making, whatever the environment says.
    pub fn at(address: SocketAddr) -> Target {
        let mut parameters = Parameters::default();
        parameters.set("host", Some(address.ip().to_string()));
        parameters.set("port", Some(address.port().to_string()));
        parameters.set("sslmode", Some("disable"));
        Target::new(parameters).expect("an address is a valid target")
    }

    /// The server that a URL names. The environment fills its gaps.
    pub fn of_url(url: &str) -> Result<Target, Failure> {
        let target =
            Parameters::parse(url).and_then(|given| Target::new(Parameters::of_environment().under(given)));
        target.map_err(Failure::General)
    }

    /// Opens a data directory in this process.
    pub fn of_directory(path: &Path, mut parameters: Parameters) -> Result<Target, Failure> {
        ["host", "port", "sslmode", "channel_binding"].iter().for_each(|key| parameters.remove(key));
        let target = Target::new(parameters).map_err(Failure::General)?;
        Ok(Target { directory: Some(Arc::new(Embedded::open(path)?)), ..target })
    }

    pub fn new(parameters: Parameters) -> Result<Target, String> {
        let seconds = parameters.get("connect_timeout").map(str::parse::<i32>).transpose();
        let connect_limit = match seconds.map_err(|_| "invalid connect_timeout: expected whole seconds")? {
            None => Some(CONNECT_LIMIT),
            // As in libpq, zero or less means no limit.
            Some(seconds) => (seconds > 0).then(|| Duration::from_secs(seconds.unsigned_abs().into())),
        };
        // Every node takes writes, so any will do for all but these.
        if !matches!(
            parameters.get("target_session_attrs"),
            None | Some("any" | "read-write" | "primary" | "prefer-standby")
        ) {
            return Err("target_session_attrs must be any, read-write, primary or prefer-standby".to_owned());
        }
        Ok(Target {
            user: parameters.get("user").unwrap_or(DEFAULT_NAME).to_owned(),
            database: parameters.get("dbname").unwrap_or(DEFAULT_NAME).to_owned(),
            prompting: Prompting::IfNeeded,
            hosts: hosts(&parameters)?,
            directory: None,
            tls: Tls::new(&parameters)?,
            connect_limit,
            parameters,
            typed_password: Arc::default(),
        })
    }

    /// This target, but for what `changes` names. A password goes only to the user and the servers that it was for.
    pub fn changed(&self, changes: Parameters) -> Result<Target, String> {
        let directory = self.directory.clone().filter(|_| !changes.names_server());
        let moved = Target::new(self.parameters.clone().under(changes.clone()))?;
        let is_same_login =
            moved.user == self.user && moved.hosts.iter().all(|host| self.hosts.contains(host));
        if is_same_login && changes.get("password").is_none() {
            let typed_password = self.typed_password.clone();
            return Ok(Target { directory, prompting: self.prompting, typed_password, ..moved });
        }
        let mut kept = self.parameters.clone();
        kept.remove("password");
        kept.set("password", Parameters::of_environment().get("password"));
        Ok(Target { directory, prompting: self.prompting, ..Target::new(kept.under(changes))? })
    }

    /// None for a data directory.
    pub fn hosts(&self) -> &[Host] {
        if self.directory.is_some() { &[] } else { &self.hosts }
    }

    /// The password that is known without asking.
    pub(super) fn password(&self, host: &Host) -> Option<String> {
        let given = || self.parameters.get("password").map(str::to_owned);
        let filed = || password::look_up(self.parameters.get("passfile"), host, &self.database, &self.user);
        self.typed_password.lock().clone().or_else(given).or_else(filed)
    }

    /// For after a refusal: says so if the password came from the file, whose lines may hide a space.
    pub(super) fn password_origin(&self, host: &Host) -> &'static str {
        let is_filed = self.typed_password.lock().is_none() && self.parameters.get("password").is_none();
        match self.password(host).filter(|_| is_filed) {
            Some(password) if password.trim() != password => {
                "\nThe password came from the password file, where it starts or ends with a space."
            }
            Some(_) => "\nThe password came from the password file.",
            None => "",
        }
    }

    pub fn remember_password(&self, password: String) {
        *self.typed_password.lock() = Some(password);
    }

    /// The start-up parameters that come from the user, besides the user and the database.
    pub(super) fn settings(&self) -> Vec<(&'static str, String)> {
        let given = |key| Some((key, self.parameters.get(key)?.to_owned()));
        let variable =
            |(name, variable)| Some((name, std::env::var(variable).ok().filter(|value| !value.is_empty())?));
        let name = given("application_name").unwrap_or(("application_name", "quire".to_owned()));
        let defaults = [("timezone", "PGTZ"), ("datestyle", "PGDATESTYLE")].into_iter().filter_map(variable);
        [name].into_iter().chain(given("options")).chain(defaults).collect()
    }

    /// Without the password. For a data directory, its path.
    pub fn url(&self) -> String {
        self.url_of(&self.hosts)
    }

    pub fn url_of(&self, hosts: &[Host]) -> String {
        let hosts = hosts.iter().map(Host::to_string).collect::<Vec<_>>().join(",");
        match &self.directory {
            Some(node) => node.path.display().to_string(),
            None => format!("postgresql://{}@{hosts}/{}", self.user, self.database),
        }
    }

    /// What was done to open the data directory, if this is one.
    pub fn describe_directory(&self) -> Option<String> {
        let node = self.directory.as_ref()?;
        let verb = if node.was_created { "Created" } else { "Opened" };
        let caveat = if node.is_read_only { ", read-only because it belongs to a cluster" } else { "" };
        Some(format!("{verb} the data directory {} in-process{caveat}.", self.url()))
    }
}

fn hosts(parameters: &Parameters) -> Result<Vec<Host>, String> {
    let list = |key| parameters.get(key).unwrap_or_default().split(',').map(str::trim).collect::<Vec<_>>();
    let (names, ports) = (list("host"), list("port"));
    if ports.len() != 1 && ports.len() != names.len() {
        return Err(format!("could not match {} port numbers to {} hosts", ports.len(), names.len()));
    }
    let host = |(name, port): (&&str, &&str)| {
        // It is not quoted: in `postgresql://ann:secret`, the port is a password.
        let port =
            if port.is_empty() { DEFAULT_PORT } else { port.parse().map_err(|_| "invalid port number")? };
        Ok(Host { name: if name.is_empty() { DEFAULT_HOST } else { name }.to_owned(), port })
    };
    names.iter().zip(ports.iter().cycle()).map(host).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn target(text: &str) -> Result<Target, String> {
        Target::new(Parameters::parse(text)?)
    }

    #[test]
    fn urls_and_pairs_fill_their_gaps_and_hide_their_passwords() {
        for (text, meant, password) in [
            ("postgresql://", "postgres@127.0.0.1:5433/postgres", None),
            ("postgres://ann:s%40c@ret@db:1/a%20b", "ann@db:1/a b", Some("s@c@ret")),
            ("postgresql://db:1?keepalives_idle=5&password=a@b", "postgres@db:1/postgres", Some("a@b")),
            ("postgresql://[::1]/shop?port=2&sslmode=disable", "postgres@[::1]:2/shop", None),
            ("postgresql://a:1,[::1]:3,c/shop", "postgres@a:1,[::1]:3,c:5433/shop", None),
            (r"host=a,b port = 7 dbname='it\'s' password='x y'", "postgres@a:7,b:7/it's", Some("x y")),
        ] {
            let target = target(text).unwrap();
            assert_eq!(target.url(), format!("postgresql://{meant}"));
            assert_eq!(target.parameters.get("password"), password);
        }
    }

    #[test]
    fn a_password_stays_with_its_user_and_server() {
        let first = target("postgresql://ann:secret@db/shop").unwrap();
        for (change, is_kept) in
            [("other", true), ("user=bob", false), ("host=far", false), ("port=1", false)]
        {
            let changed = first.changed(Parameters::parse(change).unwrap()).unwrap();
            assert_eq!(changed.parameters.get("password") == Some("secret"), is_kept, "{change}");
        }
    }

    #[test]
    fn what_cannot_be_honoured_is_refused_without_quoting_a_password() {
        for (text, complaint) in [
            ("mysql://ann:secret@db", "must start with"),
            ("postgresql:/ann:secret@db", "must start with"),
            ("postgresql://ann:secret", "invalid port"),
            ("postgresql://ann:12/secret@db", "stray @"),
            ("postgresql://ann:12?secret=x@db", "stray @"),
            ("postgresql://db?password=a&secret=b", "after the password"),
            ("password=my secret port=1", "after the password"),
            ("host=a,b,c port=1,2", "2 port numbers to 3 hosts"),
            ("postgresql://db?sslmode=always", "invalid sslmode"),
            ("postgresql://db?connect_timeout=soon", "invalid connect_timeout"),
            ("postgresql://db?sslmod=require", "did you mean \"sslmode\""),
        ] {
            let found = target(text).err().unwrap();
            assert!(found.contains(complaint) && !found.contains("secret"), "{text}: {found}");
        }
    }
}
