//! The leader's side of a backup: one checkpoint, handed out page by page.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::Timestamp;
use ringfs_common::wire::rpc::encode;
use tokio::time::Instant;

use crate::metadata::backup::{Backup, Label};
use crate::metadata::blocking::blocking;
use crate::metadata::raft_node::RaftNode;
use crate::metadata::rows::Image;

/// The database cannot reuse its pages while a backup holds them, so few may, and not for long.
const MAX_RUNNING: usize = 4;
const IDLE_LIMIT: Duration = Duration::from_secs(30);

struct Running {
    id: u64,
    image: Arc<Image>,
    used: Instant,
}

#[derive(Default)]
pub struct Backups {
    running: Mutex<Vec<Running>>,
}

impl Backups {
    pub async fn next_page(&self, node: &RaftNode, call: Backup) -> Result<(bool, Bytes), Error> {
        let find = || {
            let mut backups = self.running.lock();
            let running = backups.iter_mut().find(|running| running.id == call.id)?;
            running.used = Instant::now();
            Some(running.image.clone())
        };
        if call.after.is_empty() && find().is_none() {
            let image = node.machine.checkpoint().await.map_err(|_| Error::DiskFailed)?;
            let mut backups = self.running.lock();
            if backups.len() >= MAX_RUNNING {
                return Err(Error::NotReady);
            }
            backups.push(Running { id: call.id, image, used: Instant::now() });
        }
        let Some(image) = find() else { return Ok((false, Bytes::new())) };
        let is_first = call.after.is_empty();
        let rows = blocking(move || image.chunk_after(&call.after)).await;
        let mut rows = rows.map_err(|error| node.watchdog.fail_reading(&error))?;
        if is_first {
            let server = node.machine.map().name(node.id.server());
            rows = Label { made: Timestamp::now(), server }.before(&rows);
        }
        if rows.is_empty() {
            self.running.lock().retain(|running| running.id != call.id);
        }
        Ok((true, encode(&rows)))
    }

    pub fn drop_idle(&self) {
        self.running.lock().retain(|running| running.used.elapsed() < IDLE_LIMIT);
    }
}
