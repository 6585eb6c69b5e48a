//! Short reads that the asking thread starts itself. Waking another would cost more than they do.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use nix::sys::eventfd::{EfdFlags, EventFd};
use parking_lot::Mutex;
use ringfs_common::util::buffer::AlignedBuffer;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::oneshot;
use tokio::task::AbortHandle;

use super::aio;

struct Running {
    /// First, so that it is dropped first: that waits for the kernel to let go of the buffers.
    context: aio::Context,
    reads: HashMap<u64, (AlignedBuffer, oneshot::Sender<AlignedBuffer>)>,
    next_tag: u64,
}

pub struct QuickReads {
    running: Arc<Mutex<Running>>,
    /// The kernel signals it as each read ends.
    event_fd: OwnedFd,
    collector: AbortHandle,
}

impl QuickReads {
    /// Needs a runtime.
    pub fn new() -> io::Result<Self> {
        let event_fd = OwnedFd::from(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
        // SAFETY: an `OwnedFd` stays open, and the same, for as long as it lives.
        let events =
            unsafe { AsyncFd::register_with_interest(event_fd.try_clone()?, Interest::READABLE) }?;
        let running = Running { context: aio::Context::new()?, reads: HashMap::new(), next_tag: 0 };
        let running = Arc::new(Mutex::new(running));
        let collector = tokio::spawn(collect(events, running.clone())).abort_handle();
        Ok(Self { running, event_fd, collector })
    }

    /// The receiver is closed if the read fails, or would have had to wait to start.
    pub fn start(
        &self,
        file: &File,
        offset: u64,
        len: usize,
    ) -> Option<oneshot::Receiver<AlignedBuffer>> {
        let running = &mut *self.running.lock();
        if running.reads.len() >= aio::DEPTH {
            return None;
        }
        let (tag, mut buffer) = (running.next_tag, AlignedBuffer::unwiped(len));
        let target = (file.as_fd(), offset);
        // SAFETY: the buffer's bytes do not move with it. `reads` keeps it, untouched, until its
        // event is collected or the context is gone.
        unsafe { running.context.start_read(tag, target, &mut buffer, self.event_fd.as_fd()) }.then(
            || {
                let (reply, answer) = oneshot::channel();
                running.reads.insert(tag, (buffer, reply));
                running.next_tag += 1;
                answer
            },
        )
    }
}

impl Drop for QuickReads {
    fn drop(&mut self) {
        self.collector.abort();
    }
}

/// Each signal is a new edge, so the eventfd's count need never be read.
async fn collect(event_fd: AsyncFd<OwnedFd>, running: Arc<Mutex<Running>>) {
    while let Ok(mut ready) = event_fd.readable().await {
        ready.clear_ready();
        let Running { context, reads, .. } = &mut *running.lock();
        for (tag, outcome) in context.ended() {
            if let Some((buffer, reply)) = reads.remove(&tag)
                && outcome.is_ok_and(|bytes| bytes == buffer.len())
            {
                let _ = reply.send(buffer);
            }
        }
    }
}
