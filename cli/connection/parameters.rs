//! libpq's connection parameters, from a URL, from `key=value` pairs, or from the environment.
//!
//! A password with an unescaped `/`, `?` or space spills into the parts after it. So an error here quotes no value,
//! and quotes a key only if it cannot be the tail of a password.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

use crate::text::suggestion;

/// Each key that has an effect, with its environment variable.
const KEYS: [(&str, &str); 13] = [
    ("host", "PGHOST"),
    ("port", "PGPORT"),
    ("user", "PGUSER"),
    ("dbname", "PGDATABASE"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
];

/// These tune libpq, and change nothing that a session means. The connection is always in UTF-8.
const IGNORED: [&str; 9] = [
    "client_encoding",
    "fallback_application_name",
    "keepalives",
    "keepalives_count",
    "keepalives_idle",
    "keepalives_interval",
    "sslcompression",
    "sslsni",
    "tcp_user_timeout",
];

#[derive(Clone, Default)]
pub struct Parameters(BTreeMap<&'static str, String>);

/// Other schemes count, so that they are refused rather than taken for directories.
fn is_url(text: &str) -> bool {
    text.contains("://") || text.starts_with("postgresql:") || text.starts_with("postgres:")
}

/// Whether this is a URL or `key=value` pairs, rather than the name of a database or a directory.
pub fn is_connection_string(text: &str) -> bool {
    is_url(text) || has_pairs(text)
}

fn has_pairs(text: &str) -> bool {
    let is_key = |key: &str| key.trim().bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    text.split_once('=').is_some_and(|(key, _)| is_key(key))
}

impl Parameters {
    pub fn of_environment() -> Parameters {
        let mut parameters = Parameters::default();
        KEYS.iter().for_each(|(key, variable)| parameters.set(key, std::env::var(variable).ok()));
        parameters
    }

    /// From a URL or from pairs. Anything else names a database.
    pub fn parse(text: &str) -> Result<Parameters, String> {
        let mut parameters = Parameters::default();
        match text {
            _ if has_pairs(text) => parameters.read_pairs(text)?,
            _ if is_url(text) => parameters.read_url(text)?,
            _ => parameters.set("dbname", Some(text)),
        }
        Ok(parameters)
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str)
    }

    /// No value, or an empty one, leaves the key as it was.
    pub fn set(&mut self, key: &'static str, value: Option<impl Into<String>>) {
        self.0.extend(value.map(Into::into).filter(|value| !value.is_empty()).map(|value| (key, value)));
    }

    pub fn remove(&mut self, key: &str) {
        self.0.remove(key);
    }

    /// These, except where `stronger` has a value.
    pub fn under(mut self, stronger: Parameters) -> Parameters {
        self.0.extend(stronger.0);
        self
    }

    pub fn names_server(&self) -> bool {
        self.get("host").or(self.get("port")).is_some()
    }

    fn read_url(&mut self, url: &str) -> Result<(), String> {
        let rest = url.strip_prefix("postgresql://").or_else(|| url.strip_prefix("postgres://"));
        let rest = rest.ok_or("a URL must start with postgresql://")?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
        let pairs = || query.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('='));
        let is_spill = |pair: Option<(&str, &str)>| pair.is_none_or(|(key, _)| !is_known(key));
        if database.contains('@') || (query.contains('@') && pairs().any(is_spill)) {
            return Err(
                "the URL has a stray @; in a password, write / as %2F, ? as %3F and @ as %40".to_owned()
            );
        }
        let (credentials, addresses) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let (hosts, ports): (Vec<_>, Vec<_>) = addresses
            .split(',')
            .map(|address| match address.rsplit_once(':') {
                Some((host, port)) if !port.contains(']') => (host.trim_matches(['[', ']']), port),
                _ => (address.trim_matches(['[', ']']), ""),
            })
            .unzip();
        let hosts = hosts.join(",");
        let ports = if ports.concat().is_empty() { String::new() } else { ports.join(",") };
        let parts = [
            ("host", &*hosts),
            ("port", &ports),
            ("user", user),
            ("password", password),
            ("dbname", database),
        ];
        let mut follows_password = false;
        for pair in parts.into_iter().map(Some).chain(pairs()) {
            let (key, value) = pair.ok_or("a parameter in the URL has no \"=\"")?;
            let value = percent_decode_str(value).decode_utf8().map_err(|_| "the URL is not valid UTF-8")?;
            self.accept(key, &value, follows_password)?;
            follows_password = key == "password";
        }
        Ok(())
    }

    fn read_pairs(&mut self, mut text: &str) -> Result<(), String> {
        let mut follows_password = false;
        while !text.trim().is_empty() {
            let (key, rest) = text.split_once('=').ok_or("a word in the connection string has no \"=\"")?;
            let rest = rest.trim_start();
            let is_quoted = rest.starts_with('\'');
            let (mut characters, mut value) = (rest[usize::from(is_quoted)..].chars(), String::new());
            loop {
                match characters.next() {
                    None if is_quoted => {
                        return Err("a quote in the connection string is not closed".to_owned());
                    }
                    None => break,
                    Some('\'') if is_quoted => break,
                    Some(space) if space.is_whitespace() && !is_quoted => break,
                    Some('\\') => value.extend(characters.next()),
                    Some(other) => value.push(other),
                }
            }
            self.accept(key.trim(), &value, follows_password)?;
            (text, follows_password) = (characters.as_str(), key.trim() == "password");
        }
        Ok(())
    }

    fn accept(&mut self, key: &str, value: &str, follows_password: bool) -> Result<(), String> {
        let keys = KEYS.map(|(key, _)| key);
        match keys.into_iter().find(|known| *known == key) {
            Some(key) => self.set(key, Some(value)),
            None if key == "hostaddr" && self.get("host").is_none() => self.set("host", Some(value)),
            None if key == "ssl" && value == "true" => self.set("sslmode", Some("require")),
            None if IGNORED.contains(&key) || (key == "gssencmode" && value != "require") => {}
            None if follows_password => {
                return Err("the parameter after the password is not supported".to_owned());
            }
            None => return Err(format!("the parameter \"{key}\" is not supported{}", suggestion(key, keys))),
        }
        Ok(())
    }
}

fn is_known(key: &str) -> bool {
    KEYS.iter().any(|(known, _)| *known == key) || IGNORED.contains(&key)
}
