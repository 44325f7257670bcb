//! A Quire node and its PostgreSQL wire protocol.

pub mod fiber;
mod wire;
mod workers;

pub use wire::Frontend;
pub use workers::Workers;
