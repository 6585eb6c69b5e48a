//! The ringfs FUSE client.

mod burst;
mod cache;
pub mod control;
mod deprecated;
mod error;
mod file;
mod fs;
mod fuse;
pub mod layout;
mod metadata;
pub mod mounted;
mod open;
pub mod options;
mod process;
pub mod routing;
mod session;
pub mod startup;
mod trace;

pub use self::fuse::{Mount, MountError, check_mount_point};
