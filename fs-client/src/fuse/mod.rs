//! The only module that knows of FUSE. It translates, and decides nothing.

mod calls;
mod control;
mod convert;
mod invalidate;
mod mount;
mod mount_point;
mod summary;
mod waiting;

pub use self::mount::{Mount, MountError, check_mount_point};
pub use self::mount_point::mount_entry;
