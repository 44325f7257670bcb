//! The `quire.*` settings of a database, between their text and their meaning.

use quire_engine::{Error, Result, SqlState};
use quire_replication::{Change, CommitProtocol, MinCopies, Mode, Quorums, Settings};
use quire_storage::{ConcurrencyControl, GroupId, NodeId};

use super::host::Company;

const MODE: &str = "quire.mode";
const MIN_COPIES: &str = "quire.min_copies";
const WEIGHTS: &str = "quire.weights";
const QUORUM: &str = "quire.quorum";
const COMMIT_PROTOCOL: &str = "quire.commit_protocol";
const CONCURRENCY_CONTROL: &str = "quire.concurrency_control";
const READ_CONSISTENCY: &str = "quire.read_consistency";

fn current(company: &Company, group: GroupId) -> Result<Settings> {
    match company {
        Company::Alone(alone) => Ok(alone.settings(group)?),
        Company::Cluster(cluster) => Ok(cluster.settings(group)),
    }
}

/// Each node that stores tables, with its weight.
fn weights(company: &Company, group: GroupId, settings: &Settings) -> Vec<(String, u64)> {
    match company {
        Company::Alone(alone) => vec![(alone.name.clone(), settings.weights.of(&alone.name))],
        Company::Cluster(cluster) => cluster.weights(group),
    }
}

pub fn show(company: &Company, group: GroupId, name: &str) -> Option<String> {
    let settings = current(company, group).ok()?;
    Some(match name {
        READ_CONSISTENCY => if settings.mode.is_eager() { "linearizable" } else { "sequential" }.into(),
        MODE => settings.mode.to_string(),
        MIN_COPIES => settings.min_copies.to_string(),
        WEIGHTS => {
            let mut pairs = weights(company, group, &settings);
            pairs.sort();
            pairs.iter().map(|(name, weight)| format!("{name}={weight}")).collect::<Vec<_>>().join(",")
        }
        QUORUM => settings.quorum.to_string(),
        COMMIT_PROTOCOL => settings.commit_protocol.name().into(),
        CONCURRENCY_CONTROL => settings.concurrency_control.to_string(),
        _ => return None,
    })
}

/// Reads `SET name = value`, or `RESET name`, and checks that it makes sense with the other settings and the members.
pub fn read(company: &Company, group: GroupId, name: &str, value: Option<&str>) -> Result<Change> {
    let invalid = || {
        Error::invalid_parameter(format!(
            "invalid value for parameter \"{name}\": \"{}\"",
            value.unwrap_or("DEFAULT")
        ))
    };
    let (change, old) = (parse(name, value, invalid)?, current(company, group)?);
    let broken = |rule: String| {
        Error::invalid_parameter(format!("{}: {}", invalid().message, rule.trim_end_matches('.')))
    };
    let (new, nodes) = (old.with(&change).map_err(broken)?, weights(company, group, &old));
    match &change {
        Change::MinCopies(MinCopies::Exactly(count)) if *count as usize > nodes.len() => {
            return Err(
                invalid().with_detail(format!("The number of nodes that store tables is {}.", nodes.len()))
            );
        }
        Change::Weights(weights) => {
            if let Some(stranger) = weights.names().find(|name| nodes.iter().all(|(known, _)| known != name))
            {
                return Err(broken(format!("no node that stores tables is named \"{stranger}\"")));
            }
        }
        Change::Quorum(_) | Change::Mode(Mode::EagerQuorum) => {}
        _ => return Ok(change),
    }
    let fits = match company {
        Company::Cluster(cluster) => cluster.check_quorums(&new),
        Company::Alone(alone) => {
            Quorums::new([(NodeId::FOUNDER, new.weights.of(&alone.name))].into(), new.quorum).map(drop)
        }
    };
    fits.map(|()| change).map_err(broken)
}

fn parse(name: &str, value: Option<&str>, invalid: impl Fn() -> Error) -> Result<Change> {
    let lowered = value.map(str::to_ascii_lowercase);
    let choices = |all: &str| invalid().with_hint(format!("Available values: {all}."));
    Ok(match name {
        MODE => Change::Mode(one_of(&Mode::ALL, Mode::name, lowered).map_err(|all| choices(&all))?),
        COMMIT_PROTOCOL => Change::CommitProtocol(
            one_of(&CommitProtocol::ALL, CommitProtocol::name, lowered).map_err(|all| choices(&all))?,
        ),
        CONCURRENCY_CONTROL => Change::ConcurrencyControl(
            one_of(&ConcurrencyControl::ALL, ConcurrencyControl::name, lowered)
                .map_err(|all| choices(&all))?,
        ),
        MIN_COPIES => Change::MinCopies(
            parsed(lowered.as_deref()).map_err(|()| choices("majority, all, or a number of nodes"))?,
        ),
        QUORUM => Change::Quorum(
            parsed(lowered.as_deref())
                .map_err(|()| choices("majority, read-one-write-all, or 'read=R,write=W'"))?,
        ),
        WEIGHTS => Change::Weights(parsed(value).map_err(|why: String| invalid().with_detail(why))?),
        _ => {
            return Err(Error::new(
                SqlState::UNDEFINED_OBJECT,
                format!("unrecognized configuration parameter \"{name}\""),
            ));
        }
    })
}

fn parsed<T: std::str::FromStr + Default>(value: Option<&str>) -> std::result::Result<T, T::Err> {
    value.map_or(Ok(T::default()), str::parse)
}

/// An error lists the names that there are.
fn one_of<T: Copy + Default>(
    all: &[T],
    name: fn(T) -> &'static str,
    value: Option<String>,
) -> std::result::Result<T, String> {
    let Some(value) = value else { return Ok(T::default()) };
    let found = all.iter().copied().find(|choice| name(*choice) == value);
    found.ok_or_else(|| all.iter().copied().map(name).collect::<Vec<_>>().join(", "))
}
