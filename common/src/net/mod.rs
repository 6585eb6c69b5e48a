//! Reaching other processes, and counting the calls between them.

pub mod client;
pub mod metrics;
pub mod prober;
pub mod transport;
