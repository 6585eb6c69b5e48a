//! What the administrator should hear while a request is carried out.

use std::path::Path;

use super::progress::Progress;
use crate::cluster::ids::ServerId;
use crate::cluster::map::{ClusterMap, ServerSpec};
use crate::config::ConfigError;

pub enum Event<'a> {
    /// A new server's file is ready to be copied to its host.
    ServerFile(&'a Path, &'a ServerSpec),
    /// The list of servers in a file was replaced, or could not be.
    SeedsReplaced(&'a Path, Result<(), ConfigError>),
    AwaitingStart(&'a ClusterMap, &'a [ServerId]),
    Moving(&'a ClusterMap, &'a Progress),
    Moved,
}
