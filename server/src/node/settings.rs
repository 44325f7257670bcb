//! The `quire.*` settings of a database, between their text and their meaning.

use quire_engine::{Error, Result, SqlState};
use quire_replication::{MinCopies, Mode, Settings};
use quire_storage::ConcurrencyControl;

const MODE: &str = "quire.mode";
const MIN_COPIES: &str = "quire.min_copies";
const CONCURRENCY_CONTROL: &str = "quire.concurrency_control";
const READ_CONSISTENCY: &str = "quire.read_consistency";

pub enum Change {
    Mode(Mode),
    MinCopies(MinCopies),
    ConcurrencyControl(ConcurrencyControl),
}

pub fn show(settings: Settings, name: &str) -> Option<String> {
    match name {
        MODE => Some(settings.mode.to_string()),
        MIN_COPIES => Some(settings.min_copies.to_string()),
        CONCURRENCY_CONTROL => Some(settings.concurrency_control.to_string()),
        READ_CONSISTENCY if settings.mode == Mode::EagerMaster => Some("linearizable".into()),
        READ_CONSISTENCY => Some("sequential".into()),
        _ => None,
    }
}

/// Reads `SET name = value`, or `RESET name`, for a cluster in which `full_nodes` store tables.
pub fn parse(name: &str, value: Option<&str>, full_nodes: usize) -> Result<Change> {
    let invalid = || {
        Error::invalid_parameter(format!(
            "invalid value for parameter \"{name}\": \"{}\"",
            value.unwrap_or_default()
        ))
    };
    match (name, value.map(str::to_ascii_lowercase).as_deref()) {
        (MODE, None | Some("eager-master")) => Ok(Change::Mode(Mode::EagerMaster)),
        (MODE, Some("lazy-master")) => Ok(Change::Mode(Mode::LazyMaster)),
        (MODE, Some(mode @ ("eager-quorum" | "lazy-multi-master"))) => {
            Err(Error::unsupported(format!("the mode {mode}")))
        }
        (MODE, _) => Err(invalid().with_hint("Available values: eager-master, lazy-master.")),
        (MIN_COPIES, None) => Ok(Change::MinCopies(MinCopies::default())),
        (MIN_COPIES, Some(value)) => match value.parse() {
            Ok(MinCopies::Exactly(count)) if count as usize > full_nodes => {
                Err(invalid().with_detail(format!("The number of nodes that store tables is {full_nodes}.")))
            }
            Ok(min_copies) => Ok(Change::MinCopies(min_copies)),
            Err(()) => Err(invalid().with_hint("Available values: majority, all, or a number of nodes.")),
        },
        (CONCURRENCY_CONTROL, value) => value
            .map_or(Some(ConcurrencyControl::default()), ConcurrencyControl::named)
            .map(Change::ConcurrencyControl)
            .ok_or_else(|| invalid().with_hint("Available values: locking, optimistic, timestamp.")),
        ("quire.weights" | "quire.quorum" | "quire.commit_protocol", _) => {
            Err(Error::unsupported(format!("the setting {name}")))
        }
        _ => Err(Error::new(
            SqlState::UNDEFINED_OBJECT,
            format!("unrecognized configuration parameter \"{name}\""),
        )),
    }
}
