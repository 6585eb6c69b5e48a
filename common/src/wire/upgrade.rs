//! Calls about releases and levels.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::block::NoteTruncates;
use super::cluster::{Heartbeat, LeaseStatus};
use crate::cluster::ids::{ServerId, Term};
use crate::cluster::level::Level;
use crate::cluster::map::{DiskCount, DiskCounts};

/// What a server runs, and what its data folder allows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerVersion {
    /// As `ringfs --version` gives it.
    pub release: String,
    /// The highest level that the program can run at.
    pub supported: Level,
    /// On stable storage. No program that lacks this level opens the server's data folder.
    pub folder_level: Level,
}

impl ServerVersion {
    pub fn of_this_build(folder_level: Level) -> Self {
        Self { release: env!("CARGO_PKG_VERSION").into(), supported: Level::LATEST, folder_level }
    }

    /// The one release that speaks only protocol 1, and so cannot say what it is.
    pub fn of_protocol_1() -> Self {
        Self { release: "0.1.0".into(), supported: Level::FIRST, folder_level: Level::FIRST }
    }
}

/// Takes the place of [`Heartbeat`] where the leader knows it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HeartbeatV2 {
    pub heartbeat: Heartbeat,
    pub version: ServerVersion,
    pub count: DiskCount,
    pub disk_counts: DiskCounts,
    /// That of the [`NoteTruncates`] which it has.
    pub truncates: (Term, u64),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HeartbeatReply {
    pub lease: LeaseStatus,
    /// The server is to raise its data folder to this level, if it supports it.
    pub folder_level: Level,
    /// The folder is to count at least this many. Zero for a process that is not admitted.
    pub restores: u32,
    /// If the server has others. It must take them before it takes the lease.
    pub truncates: Option<NoteTruncates>,
}

/// Asks any server about itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetVersion;

/// Answered by the leader.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetVersions;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Versions {
    pub active: Level,
    /// The latest from each server that this leader has heard.
    pub servers: BTreeMap<ServerId, ServerVersion>,
}

crate::calls! {
    HeartbeatV2 => HeartbeatReply;
    GetVersion => ServerVersion;
    GetVersions => Versions;
}
