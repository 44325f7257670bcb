//! How every command reaches a database, by libpq's conventions.
//!
//! A URL, flags and `PG*` variables each give some [`parameters`], which make a [`target`]: a list of servers, or an
//! [`embedded`] node on a data directory. A [`login`] dials one, starts [`tls`], and proves a [`password`]. The result
//! is a blocking [`client`], or for `quire check` an asynchronous [`driver`].
//!
//! No message from here holds a password, and [`secrets`] keeps them out of what is quoted from the user.

mod client;
mod diagnostic;
mod driver;
mod embedded;
mod login;
mod parameters;
mod password;
pub mod secrets;
mod target;
mod tls;

pub use self::client::{Canceller, Client, Column, Event, Kind, QueryError, Row, Rows, lost};
pub use self::diagnostic::{Diagnostic, Verbosity};
pub use self::parameters::{Parameters, is_connection_string};
pub use self::password::{Prompting, ask_secret};
pub use self::target::{Host, Target};
