//! Assembles a Quire node, and speaks PostgreSQL's wire protocol for it.
//!
//! [`serve`] opens a [`Node`], which plugs the cluster into the engine, and accepts clients. Each is
//! given to one of the [`Workers`], where the [`Frontend`] reads a batch of its messages, runs them
//! through the engine on a [`fiber`], and answers with one write.
//!
//! The node and the frontend take their disk, clock and sockets as arguments, so the simulator runs
//! them as they are. Only `serve`, the workers and `http`, which shows the node to its operator, touch
//! the real machine.

pub mod backup;
pub mod fiber;
mod http;
mod memory;
mod node;
mod serve;
mod wire;
mod workers;

pub use memory::Metered;
pub use node::Node;
pub use quire_replication::{Listener, Network, Socket, Tcp};
pub use serve::{Config, serve};
pub use wire::{Frontend, Tls};
pub use workers::{Background, Workers};
