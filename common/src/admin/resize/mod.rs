//! Adding, removing and rearranging the servers of a running cluster.

mod apply;
mod config_files;
mod error;
mod event;
mod file_counts;
mod preview;
mod progress;
mod proposal;
#[cfg(test)]
mod tests;

pub use self::apply::{ApplyError, Outcome, Resizer};
pub use self::config_files::{ConfigFiles, FileError};
pub use self::error::ResizeError;
pub use self::event::Event;
pub use self::file_counts::{files_by_depth, has_files, main_depth};
pub use self::preview::{Preview, ServerPreview, Warning};
pub use self::progress::Progress;
pub use self::proposal::{NewServer, Proposal, Request, Rings};
#[doc(hidden)]
pub use crate::deprecated::resize::*;
