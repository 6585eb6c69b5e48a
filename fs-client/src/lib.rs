//! The ringfs FUSE client.

pub mod routing;
