//! What the shell connects to, worked out from its argument, its flags and the environment.
//!
//! A URL's parts win over flags, and flags over `PG*` variables. A password is never kept or shown.

use std::io;
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use super::embedded::Embedded;
use super::options::Login;
use crate::Failure;
use crate::serve::DEFAULT_PORT;

const DEFAULT_DIRECTORY: &str = "./quire-data";
const DEFAULT_NAME: &str = "postgres";
const CONNECT_LIMIT: Duration = Duration::from_secs(10);

pub trait Stream: io::Read + io::Write {}

impl<S: io::Read + io::Write> Stream for S {}

#[derive(Clone)]
pub struct Target {
    place: Place,
    pub user: String,
    pub database: String,
    /// Further start-up parameters.
    pub parameters: Vec<(String, String)>,
    connect_limit: Duration,
}

#[derive(Clone)]
enum Place {
    Server { host: String, port: u16 },
    Directory { node: Arc<Embedded>, is_implied: bool },
}

impl Target {
    pub fn at(address: SocketAddr) -> Target {
        Target::new(Place::Server { host: address.ip().to_string(), port: address.port() })
    }

    /// The server that a URL names, whatever the environment says.
    pub fn of_url(url: &str) -> Result<Target, Failure> {
        let mut parts = Parts::default();
        parts
            .apply_url(url)
            .and_then(|()| Target::new(default_server()).with(parts))
            .map_err(Failure::General)
    }

    /// The host and the port, unless this is a data directory.
    pub fn server(&self) -> Option<(&str, u16)> {
        match &self.place {
            Place::Server { host, port } => Some((host, *port)),
            Place::Directory { .. } => None,
        }
    }

    fn new(place: Place) -> Target {
        Target {
            place,
            user: DEFAULT_NAME.to_owned(),
            database: DEFAULT_NAME.to_owned(),
            parameters: Vec::new(),
            connect_limit: CONNECT_LIMIT,
        }
    }

    /// Opens the data directory, if that is what is meant.
    pub fn resolve(argument: Option<&str>, flags: &Login) -> Result<Target, Failure> {
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        let mut parts = Parts {
            connect_timeout: None,
            host: variable("PGHOST"),
            port: variable("PGPORT"),
            user: variable("PGUSER"),
            database: variable("PGDATABASE"),
            ssl_mode: variable("PGSSLMODE"),
            parameters: Vec::from_iter(variable("PGOPTIONS").map(|options| ("options".to_owned(), options))),
        };
        parts.apply_login(flags).map_err(Failure::General)?;
        let names_server =
            flags.host.is_some() || flags.port.is_some() || flags.dbname.as_deref().is_some_and(is_url);
        let directory = match argument {
            Some(url) if is_url(url) => parts.apply_url(url).map(|()| None).map_err(Failure::General)?,
            Some(path) if names_server => {
                let message =
                    format!("\"{path}\" would be a data directory; to name a database, use -d {path}");
                return Err(Failure::General(message));
            }
            Some(path) => Some(path),
            None if names_server || parts.host.is_some() || parts.port.is_some() => None,
            None => Some(DEFAULT_DIRECTORY),
        };
        let place = match directory {
            Some(path) => {
                (parts.host, parts.port) = (None, None);
                Place::Directory {
                    node: Arc::new(Embedded::open(Path::new(path))?),
                    is_implied: argument.is_none(),
                }
            }
            None => default_server(),
        };
        Target::new(place).with(parts).map_err(Failure::General)
    }

    /// This target, but for what `\c` names.
    pub fn changed(&self, login: &Login) -> Result<Target, String> {
        let mut parts = Parts::default();
        parts.apply_login(login)?;
        match login.dbname.as_deref().is_some_and(is_url) {
            true => Target::new(default_server()).with(parts),
            false => self.clone().with(parts),
        }
    }

    fn with(mut self, parts: Parts) -> Result<Target, String> {
        if parts.host.is_some() || parts.port.is_some() {
            if let Place::Directory { .. } = self.place {
                self.place = default_server();
            }
            if let Place::Server { host, port } = &mut self.place {
                *host = parts.host.unwrap_or_else(|| host.clone());
                if let Some(text) = parts.port {
                    *port = text.parse().map_err(|_| format!("invalid port number: \"{text}\""))?;
                }
            }
        }
        if let (Place::Server { .. }, Some(mode)) = (&self.place, parts.ssl_mode)
            && !["disable", "allow", "prefer"].contains(&mode.as_str())
        {
            return Err(format!("sslmode \"{mode}\" is not supported: the shell has no TLS"));
        }
        if let Some(text) = parts.connect_timeout {
            let seconds: i32 = text.parse().map_err(|_| format!("invalid connect_timeout: \"{text}\""))?;
            // As in libpq, zero or less means no limit.
            self.connect_limit = Duration::from_secs(if seconds > 0 { seconds } else { i32::MAX } as u64);
        }
        self.user = parts.user.unwrap_or(self.user);
        self.database = parts.database.unwrap_or(self.database);
        self.parameters.extend(parts.parameters);
        Ok(self)
    }

    pub fn dial(&self) -> io::Result<Box<dyn Stream>> {
        let (host, port) = match &self.place {
            Place::Directory { node, .. } => return Ok(Box::new(node.dial()?)),
            Place::Server { host, port } => (host.as_str(), *port),
        };
        let mut attempt = Err(io::Error::other("the host has no address"));
        for address in (host, port).to_socket_addrs()? {
            attempt = attempt.or_else(|_| TcpStream::connect_timeout(&address, self.connect_limit));
        }
        let stream = attempt?;
        stream.set_nodelay(true)?;
        Ok(Box::new(stream))
    }

    /// Or the directory's path.
    pub fn url(&self) -> String {
        let Target { user, database, .. } = self;
        match &self.place {
            Place::Server { host, port } if host.contains(':') => {
                format!("postgresql://{user}@[{host}]:{port}/{database}")
            }
            Place::Server { host, port } => format!("postgresql://{user}@{host}:{port}/{database}"),
            Place::Directory { node, .. } => node.path.display().to_string(),
        }
    }

    pub fn announcement(&self) -> String {
        let Place::Directory { node, .. } = &self.place else {
            return format!("Connected to {}.", self.url());
        };
        let verb = if node.was_created { "Created" } else { "Opened" };
        let caveat = if node.is_read_only { ", read-only because it belongs to a cluster" } else { "" };
        format!("{verb} the data directory {} in-process{caveat}.", self.url())
    }

    pub fn is_implied(&self) -> bool {
        matches!(self.place, Place::Directory { is_implied: true, .. })
    }
}

fn default_server() -> Place {
    Place::Server { host: "127.0.0.1".to_owned(), port: DEFAULT_PORT }
}

/// Other schemes count, so that they are refused rather than taken for directories.
pub fn is_url(text: &str) -> bool {
    text.contains("://")
}

/// What has been said about a target so far.
#[derive(Debug, Default, PartialEq)]
struct Parts {
    host: Option<String>,
    port: Option<String>,
    user: Option<String>,
    database: Option<String>,
    ssl_mode: Option<String>,
    connect_timeout: Option<String>,
    parameters: Vec<(String, String)>,
}

impl Parts {
    fn apply_login(&mut self, login: &Login) -> Result<(), String> {
        for (key, value) in [("host", &login.host), ("port", &login.port), ("user", &login.username)] {
            self.set(key, value.as_deref().unwrap_or_default())?;
        }
        match login.dbname.as_deref().unwrap_or_default() {
            url if is_url(url) => self.apply_url(url),
            // pg_dump writes `\connect` this way for a name that is not a plain word.
            name => match name.strip_prefix("dbname='").and_then(|quoted| quoted.strip_suffix('\'')) {
                Some(quoted) => self.set("dbname", &unescape(quoted)),
                None => self.set("dbname", name),
            },
        }
    }

    fn apply_url(&mut self, url: &str) -> Result<(), String> {
        let rest = url.strip_prefix("postgresql://").or_else(|| url.strip_prefix("postgres://"));
        let rest = rest.ok_or("a URL must start with postgresql://")?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
        let (credentials, address) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, _password) = credentials.split_once(':').unwrap_or((credentials, ""));
        if address.contains(',') {
            return Err("a URL with several hosts is not supported".to_owned());
        }
        let (host, port) = match address.rsplit_once(':') {
            Some((host, port)) if !port.contains(']') => (host, port),
            _ => (address, ""),
        };
        let mut pairs = vec![
            ("host", host.trim_matches(['[', ']'])),
            ("port", port),
            ("user", user),
            ("dbname", database),
        ];
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            pairs.push(pair.split_once('=').ok_or("a parameter in the URL has no \"=\"")?);
        }
        for (key, value) in pairs {
            let value = percent_decode_str(value).decode_utf8();
            self.set(key, &value.map_err(|_| format!("the URL's {key} is not valid UTF-8"))?)?;
        }
        Ok(())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let part = match key {
            _ if value.is_empty() => return Ok(()),
            "host" => &mut self.host,
            "port" => &mut self.port,
            "user" => &mut self.user,
            "dbname" => &mut self.database,
            "sslmode" => &mut self.ssl_mode,
            "connect_timeout" => &mut self.connect_timeout,
            // None of these changes what a session means.
            "password" | "fallback_application_name" | "tcp_user_timeout" => return Ok(()),
            _ if key.starts_with("keepalives") => return Ok(()),
            "gssencmode" | "channel_binding" if value != "require" => return Ok(()),
            // Every node takes writes.
            "target_session_attrs" if !["read-only", "standby"].contains(&value) => return Ok(()),
            "options" | "application_name" | "client_encoding" => {
                self.parameters.push((key.to_owned(), value.to_owned()));
                return Ok(());
            }
            _ => return Err(format!("the URL parameter \"{key}\" is not supported")),
        };
        *part = Some(value.to_owned());
        Ok(())
    }
}

fn unescape(quoted: &str) -> String {
    let mut characters = quoted.chars();
    std::iter::from_fn(|| {
        characters.next().and_then(|next| if next == '\\' { characters.next() } else { Some(next) })
    })
    .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_connect(name: &str) -> Result<String, String> {
        let login = Login { dbname: Some(name.to_owned()), ..Login::default() };
        Target::at(([127, 0, 0, 2], 7).into()).changed(&login).map(|target| target.url())
    }

    #[test]
    fn urls_fill_their_gaps_and_lose_their_passwords() {
        for (url, meant) in [
            ("postgresql://", "postgresql://postgres@127.0.0.1:5433/postgres"),
            ("postgres://ann:s%40cret@db:1/a%20b", "postgresql://ann@db:1/a b"),
            (
                "postgresql://db:1?connect_timeout=2&keepalives_idle=5&gssencmode=disable",
                "postgresql://postgres@db:1/postgres",
            ),
            ("postgresql://[::1]/shop?port=2&sslmode=disable", "postgresql://postgres@[::1]:2/shop"),
            ("postgresql://[::1]:3", "postgresql://postgres@[::1]:3/postgres"),
        ] {
            assert_eq!(after_connect(url).unwrap(), meant);
        }
    }

    #[test]
    fn a_name_keeps_the_server() {
        assert_eq!(after_connect("shop").unwrap(), "postgresql://postgres@127.0.0.2:7/shop");
        assert_eq!(after_connect(r"dbname='it\'s'").unwrap(), "postgresql://postgres@127.0.0.2:7/it's");
    }

    #[test]
    fn what_cannot_be_honoured_is_refused() {
        for (url, complaint) in [
            ("mysql://db", "must start with"),
            ("postgresql://db:port", "invalid port"),
            ("postgresql://a,b", "several hosts"),
            ("postgresql://db?sslmode=require", "no TLS"),
            ("postgresql://db?connect_timeout=soon", "invalid connect_timeout"),
            ("postgresql://db?channel_binding=require", "channel_binding"),
            ("postgresql://db?colour=red", "\"colour\""),
        ] {
            assert!(after_connect(url).unwrap_err().contains(complaint), "{url}");
        }
    }
}
