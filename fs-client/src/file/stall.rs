//! Keeps writes that wait for a dead chain from holding up the mount's other files.

use tokio::sync::SemaphorePermit;

use super::File;

/// What one write holds of the mount's buffers while it is in flight.
pub(super) struct WritePermits<'a> {
    file: &'a File,
    /// In the write buffer.
    buffer_bytes: usize,
    /// `None` once it has stalled.
    permit: Option<SemaphorePermit<'a>>,
    stalled_space: Option<SemaphorePermit<'a>>,
}

impl<'a> WritePermits<'a> {
    pub fn new(file: &'a File, buffer_bytes: usize, permit: SemaphorePermit<'a>) -> Self {
        Self { file, buffer_bytes, permit: Some(permit), stalled_space: None }
    }

    pub fn has_stalled(&self) -> bool {
        self.permit.is_none()
    }

    /// Makes way for writes to other chains.
    pub fn stall(&mut self) {
        let buffers = &self.file.context.buffers;
        self.permit = None;
        self.file.state.lock().writes.stalled += 1;
        self.stalled_space = buffers.stalled_space.try_acquire_many(self.buffer_bytes as u32).ok();
        if self.stalled_space.is_some() {
            buffers.write_space.add_permits(std::mem::take(&mut self.buffer_bytes));
        }
    }
}

impl Drop for WritePermits<'_> {
    fn drop(&mut self) {
        self.file.context.buffers.write_space.add_permits(self.buffer_bytes);
        if self.has_stalled() {
            self.file.state.lock().writes.stalled -= 1;
        }
    }
}

impl File {
    /// A file with stalled writes takes no more once those of all files fill half their buffer.
    pub(super) async fn wait_if_stalled(&self) {
        let buffers = &self.context.buffers;
        if buffers.stalled_space.available_permits() < buffers.write_capacity / 2 {
            self.wait_until(|state| (state.writes.stalled == 0).then_some(())).await;
        }
    }
}
