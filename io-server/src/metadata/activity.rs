//! When a server's namespace last changed, which tells a waiting recovery whether the former cluster
//! has run since. It goes by ages, so the servers' clocks need not agree.

use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::blocking::blocking;
use super::disk::numbered;
use super::raft_node::RaftNode;
use super::stored::Position;

/// Any server answers, voter or not.
#[derive(Debug, Serialize, Deserialize)]
pub struct GetActivity;

#[derive(Debug, Serialize, Deserialize)]
pub struct Activity {
    /// It leads, or has just heard from a leader.
    pub has_leader: bool,
    /// False while its metadata is set aside.
    pub can_vote: bool,
    /// Its log has taken no entry for at least this long.
    pub idle: Duration,
}

ringfs_common::calls! {
    GetActivity => Activity;
}

/// The end of the log when its node was opened, and a time by which that had been written.
pub struct LogAtStart {
    last: Option<Position>,
    written: SystemTime,
}

impl LogAtStart {
    /// Call it before the node runs, as each process writes the stored map anew.
    pub fn read(era: &Path, last: Option<Position>) -> Self {
        Self { last, written: last_write(era) }
    }
}

/// A flush of the log need not reach its file's time before a power cut, and that of the map does.
fn last_write(era: &Path) -> SystemTime {
    modified(&era.with_file_name("last-map")).unwrap_or(UNIX_EPOCH).max(last_log_write(era))
}

/// In doubt it errs on the late side, which can only cancel a recovery.
pub fn last_log_write(era: &Path) -> SystemTime {
    let newest = numbered(era, "log-").ok().and_then(|mut segments| segments.pop());
    newest.and_then(|(_, path)| modified(&path)).unwrap_or_else(SystemTime::now)
}

fn modified(path: &Path) -> Option<SystemTime> {
    fs::metadata(path).ok()?.modified().ok()
}

impl RaftNode {
    pub async fn activity(&self) -> Activity {
        let (at_start, path) = (&self.resumption.log_at_start, self.path.clone());
        let written = if self.log.last() == at_start.last {
            at_start.written
        } else {
            blocking(move || last_write(&path)).await
        };
        Activity {
            has_leader: self.has_leader(),
            can_vote: self.aside.is_none(),
            idle: written.elapsed().unwrap_or_default(),
        }
    }
}
