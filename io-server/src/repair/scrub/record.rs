//! How far the scrub has come, kept across restarts.

#[cfg(test)]
mod golden;

use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime};

use ringfs_common::wire::inode::Timestamp;
use ringfs_common::wire::rpc::{decode, encode};
use ringfs_common::wire::scrub::{Pass, PassId};
use serde::{Deserialize, Serialize};

use crate::data_folder::replace_file;

const HEADER: &[u8] = b"ringfs-scrub 1\n";

#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    pub pass: Pass,
    pub rate: Option<u64>,
    finished: SystemTime,
}

impl Record {
    /// A record that cannot be read costs only progress, so it starts a pass instead of stopping
    /// the server.
    pub fn load(path: &Path) -> Self {
        let fresh = |finished| Self { pass: Pass::default(), rate: None, finished };
        let bytes = match std::fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return fresh(SystemTime::now());
            }
            read => read.unwrap_or_default(),
        };
        bytes.strip_prefix(HEADER).and_then(|body| decode(body).ok()).unwrap_or_else(|| {
            log::warn!("{path:?} is damaged or not of format version 1; the scrub starts afresh");
            fresh(SystemTime::UNIX_EPOCH)
        })
    }

    pub fn save(&self, path: &Path) -> io::Result<()> {
        replace_file(path, &[HEADER, &encode(self)].concat())
    }

    pub fn start(&mut self, id: PassId, rate: Option<u64>) {
        self.pass = Pass { id, is_running: true, ..Pass::default() };
        self.rate = rate;
    }

    pub fn finish(&mut self) {
        self.pass.is_running = false;
        self.finished = SystemTime::now();
    }

    /// The end of the latest pass, if there has been one and it is over.
    pub fn finished_at(&self) -> Option<Timestamp> {
        let seconds = self.finished.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs();
        let finished = Timestamp { seconds: seconds.try_into().ok()?, nanoseconds: 0 };
        (self.pass.id != PassId::default() && !self.pass.is_running).then_some(finished)
    }

    /// The time since the last pass ended.
    pub fn age(&self) -> Duration {
        self.finished.elapsed().unwrap_or_default()
    }
}
