//! The answer at each path. A check answers 200, or else 503 with the reason.

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use sha2::{Digest, Sha256};

use super::{Shown, metrics, status};
use crate::node::{Check, Report};

pub struct Answer {
    pub status: &'static str,
    pub content_type: &'static str,
    /// What a browser may do with it, which is otherwise nothing.
    pub policy: String,
    pub body: String,
}

impl Answer {
    fn new(content_type: &'static str, body: String) -> Self {
        Self { status: "200 OK", content_type, policy: String::new(), body }
    }

    pub fn text(status: &'static str, line: impl AsRef<str>) -> Self {
        Self { status, ..Self::new("text/plain; charset=utf-8", format!("{}\n", line.as_ref())) }
    }

    fn of_check(check: Check) -> Self {
        check.map_or_else(|why| Self::text("503 Service Unavailable", why), |()| Self::text("200 OK", "ok"))
    }
}

pub(super) fn get(shown: &Shown, target: &str) -> Answer {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let running = shown.running.get();
    match path {
        "/" => return page(),
        "/health" => {
            return Answer::of_check(running.and_then(|(node, _)| node.failure()).map_or(Ok(()), Err));
        }
        "/ready" | "/master" | "/metrics" | "/status.json" => {}
        _ => {
            return Answer::text(
                "404 Not Found",
                "try /, /health, /ready, /master, /metrics or /status.json",
            );
        }
    }
    let Some((node, frontend)) = running else {
        return Answer::of_check(Err("this node is starting".into()));
    };
    let wanted = match database_in(query) {
        Ok(wanted) => wanted,
        Err(why) => return Answer::text("400 Bad Request", why),
    };
    let report = Report::of(node);
    let database = report.databases.iter().find(|one| wanted.as_ref().is_none_or(|name| one.name == *name));
    match (path, database, wanted) {
        (_, None, Some(name)) => Answer::text("404 Not Found", format!("database \"{name}\" does not exist")),
        ("/metrics", ..) => Answer::new(
            "text/plain; version=0.0.4; charset=utf-8",
            metrics::render(&report, frontend.connection_count()),
        ),
        ("/ready", Some(database), Some(_)) => Answer::of_check(report.serves(database)),
        ("/master", Some(database), _) => Answer::of_check(report.is_master(database)),
        ("/status.json", Some(database), _) => {
            Answer::new("application/json", status::render(&report, database, &shown.history.lock()))
        }
        _ => Answer::of_check(report.is_ready()),
    }
}

/// A misspelt parameter is refused, or a check would quietly be of another database.
fn database_in(query: &str) -> Result<Option<String>, &'static str> {
    let name = match query.strip_prefix("database=") {
        Some(name) if !name.contains('&') => name.replace('+', " "),
        None if query.is_empty() => return Ok(None),
        _ => return Err("the only parameter is database=NAME"),
    };
    Ok(Some(percent_decode_str(&name).decode_utf8().map_err(|_| "the name is not UTF-8")?.into_owned()))
}

/// The page is the same for every cluster: names reach it only as JSON, and its script sets them only as text.
fn page() -> Answer {
    let (style, script) = (include_str!("page.css"), include_str!("page.js"));
    let body = include_str!("page.html")
        .replace("<!-- style -->", &format!("<style>{style}</style>"))
        .replace("<!-- script -->", &format!("<script type=\"module\">{script}</script>"));
    let [style, script] = [style, script].map(|text| BASE64_STANDARD.encode(Sha256::digest(text)));
    let policy = format!(
        "; style-src 'sha256-{style}'; script-src 'sha256-{script}'; connect-src 'self'; img-src data:"
    );
    Answer { policy, ..Answer::new("text/html; charset=utf-8", body) }
}
