//! The ringfs I/O server.

pub mod consensus;
pub mod store;
