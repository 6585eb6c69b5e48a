//! The ringfs FUSE client.

mod fault;
mod file;
mod fs;
mod fuse;
pub mod layout;
pub mod options;
pub mod routing;
mod streak;

pub use self::fuse::{Mount, MountError, check_mount_point};
