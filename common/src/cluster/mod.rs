//! The cluster's shape: where a block belongs, and which servers hold it now. Nothing here does I/O.

pub mod ids;
pub mod layout;
pub mod level;
pub mod map;
pub mod placement;
pub mod policy;
