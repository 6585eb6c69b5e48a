//! Which servers may serve: each one's lease, and the leader's decisions about them.

mod absence;
mod applicant;
pub mod disk_count;
mod failure_detector;
mod failure_history;
pub(crate) mod folder_level;
pub mod heartbeat;
pub(crate) mod lateness;
pub mod lease;
mod level_tracker;
pub(crate) mod rebuild_pause;
mod records;
pub mod service;
mod space;

#[doc(hidden)]
pub use crate::deprecated::membership::*;
