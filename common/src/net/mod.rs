//! Reaching other processes, and counting the calls between them.

pub mod client;
pub mod leader_watch;
pub mod metrics;
mod missing_blocks;
pub mod prober;
pub(crate) mod roll_call;
pub mod transport;
