//! Keeps writes that wait for a dead chain from holding up the mount's other files.

use tokio::sync::SemaphorePermit;

use super::File;

/// What one batch holds of the mount's buffers while it is on its way.
pub(super) struct Passage<'a> {
    file: &'a File,
    /// In the write buffer.
    cost: usize,
    /// `None` once it has stalled.
    turn: Option<SemaphorePermit<'a>>,
    stalled_room: Option<SemaphorePermit<'a>>,
}

impl<'a> Passage<'a> {
    pub fn new(file: &'a File, cost: usize, turn: SemaphorePermit<'a>) -> Self {
        Self { file, cost, turn: Some(turn), stalled_room: None }
    }

    pub fn has_stalled(&self) -> bool {
        self.turn.is_none()
    }

    /// Makes way for writes to other chains.
    pub fn stall(&mut self) {
        let buffers = &self.file.fs.buffers;
        self.turn = None;
        self.file.state.lock().stalled += 1;
        self.stalled_room = buffers.stalled_room.try_acquire_many(self.cost as u32).ok();
        if self.stalled_room.is_some() {
            buffers.write_room.add_permits(std::mem::take(&mut self.cost));
        }
    }
}

impl Drop for Passage<'_> {
    fn drop(&mut self) {
        self.file.fs.buffers.write_room.add_permits(self.cost);
        if self.has_stalled() {
            self.file.state.lock().stalled -= 1;
        }
    }
}

impl File {
    /// A file with stalled writes takes no more once those of all files fill half their room.
    pub(super) async fn yield_to_other_files(&self) {
        let buffers = &self.fs.buffers;
        if buffers.stalled_room.available_permits() < buffers.write_bytes / 2 {
            self.until(|state| (state.stalled == 0).then_some(())).await;
        }
    }
}
