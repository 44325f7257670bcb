//! What `quire backup` and `quire verify` read from: a running node, or something on this machine.

use std::io;
use std::path::PathBuf;

use bytes::Bytes;

use crate::Failure;
use crate::connection::{Client, Event, Target, is_connection_string};

pub enum Source {
    Node(Target),
    Path(PathBuf),
}

impl Source {
    pub fn new(argument: &str) -> Result<Source, Failure> {
        if is_connection_string(argument) {
            Target::of_url(argument).map(Source::Node)
        } else {
            Ok(Source::Path(argument.into()))
        }
    }
}

/// A node that cannot be reached is a failure like any other here, not the shell's status 2.
pub fn connect(target: &Target) -> Result<Client, Failure> {
    Client::connect(target).map_err(|failure| Failure::General(failure.to_string()))
}

/// Runs a `COPY ... TO STDOUT`, and gives each of its messages to `take`.
pub fn copy_out(
    target: &Target,
    query: &str,
    mut take: impl FnMut(Bytes) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let lost =
        |error: io::Error| Failure::General(format!("the connection to {} was lost: {error}", target.url()));
    let mut client = connect(target)?;
    client.query(query).map_err(lost)?;
    while let Some(event) = client.next_event().map_err(lost)? {
        match event {
            Event::CopyData(message) => take(message)?,
            Event::Error(error) => return Err(Failure::General(format!("{}: {error}", target.url()))),
            _ => {}
        }
    }
    Ok(())
}
