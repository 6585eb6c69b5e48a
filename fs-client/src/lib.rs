//! The ringfs FUSE client.

mod burst;
mod deprecated;
mod error;
mod file;
mod fs;
mod fuse;
pub mod layout;
pub mod mounted;
pub mod options;
pub mod routing;
pub mod startup;
mod trace;

pub use self::fuse::{Mount, MountError, check_mount_point};
