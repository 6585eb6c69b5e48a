//! Tells the kernel to drop what it has cached.
//!
//! Dropping pages or names waits for calls that are under way, so it has threads of its own. One
//! inode takes up one thread at most, and so holds up no other.

use std::collections::{HashMap, VecDeque};
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use fuser::{INodeNo, Notifier};
use parking_lot::{Condvar, Mutex, MutexGuard};
use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::MAX_FILE_BYTES;
use tokio::sync::{oneshot, watch};

use super::mount_point::MountPoint;
use crate::cache::{KernelCache, Removal};

const MAX_THREADS: usize = 64;
const THREAD_IDLE_TIMEOUT: Duration = Duration::from_secs(10);

enum Task {
    /// With everyone who waits for it.
    Pages(Range<u64>, Vec<oneshot::Sender<()>>),
    Name(Box<[u8]>, Removal, Option<oneshot::Sender<()>>),
}

#[derive(Default)]
struct Queue {
    /// An inode stays here while a thread works on it.
    tasks: HashMap<Ino, VecDeque<Task>>,
    /// Those that no thread works on, oldest first.
    ready: VecDeque<Ino>,
    /// One thread takes these, when there is nothing else.
    evictions: VecDeque<(Ino, Box<[u8]>)>,
    is_evicting: bool,
    threads: usize,
    idle_threads: usize,
}

pub struct KernelInvalidator {
    this: Weak<Self>,
    notifier: OnceLock<Notifier>,
    has_expiry: OnceLock<bool>,
    pub mount_point: OnceLock<MountPoint>,
    walker: watch::Sender<Option<u32>>,
    queue: Mutex<Queue>,
    arrived: Condvar,
}

/// Linux has expiry from 6.2 on.
fn is_unsupported(error: std::io::Error) -> bool {
    error.raw_os_error() == Some(libc::ENOTSUP)
}

/// An error only means that the kernel has forgotten the inode already.
fn run(notifier: &Notifier, ino: Ino, task: Task) {
    let ino = INodeNo(ino.0);
    let waiters = match task {
        Task::Pages(bytes, waiters) => {
            // A length of 0 reaches to the end.
            let len = if bytes.end > MAX_FILE_BYTES { 0 } else { bytes.end - bytes.start };
            let _ = notifier.inval_inode(ino, bytes.start as i64, len as i64);
            waiters
        }
        Task::Name(name, how, waiter) => {
            let name = OsStr::from_bytes(&name);
            if how == Removal::Drop || notifier.expire_entry(ino, name).is_err_and(is_unsupported) {
                let _ = notifier.inval_entry(ino, name);
            }
            Vec::from_iter(waiter)
        }
    };
    waiters.into_iter().for_each(|waiter| waiter.send(()).unwrap_or_default());
}

impl KernelInvalidator {
    pub fn new() -> Arc<Self> {
        let (notifier, has_expiry, mount_point, walker, queue, arrived) = Default::default();
        Arc::new_cyclic(|this| {
            let this = this.clone();
            Self { this, notifier, has_expiry, mount_point, walker, queue, arrived }
        })
    }

    /// Until then the kernel has nothing to drop.
    pub fn start(&self, notifier: Notifier) -> std::io::Result<()> {
        self.notifier.get_or_init(|| notifier);
        self.add_thread(&mut self.queue.lock())
    }

    fn add_thread(&self, queue: &mut Queue) -> std::io::Result<()> {
        if let Some((this, notifier)) = self.this.upgrade().zip(self.notifier.get().cloned()) {
            std::thread::Builder::new()
                .name("ringfs-inval".into())
                .spawn(move || this.work(&notifier))?;
            (queue.threads, queue.idle_threads) = (queue.threads + 1, queue.idle_threads + 1);
        }
        Ok(())
    }

    fn work(&self, notifier: &Notifier) {
        let mut queue = self.queue.lock();
        loop {
            if let Some(ino) = queue.ready.pop_front() {
                queue.idle_threads -= 1;
                while let Some(task) = queue.tasks.get_mut(&ino).and_then(VecDeque::pop_front) {
                    MutexGuard::unlocked(&mut queue, || run(notifier, ino, task));
                }
                queue.tasks.remove(&ino);
                queue.idle_threads += 1;
            } else if !queue.is_evicting
                && let Some((parent, name)) = queue.evictions.pop_front()
            {
                (queue.is_evicting, queue.idle_threads) = (true, queue.idle_threads - 1);
                let task = Task::Name(name, Removal::Drop, None);
                MutexGuard::unlocked(&mut queue, || run(notifier, parent, task));
                (queue.is_evicting, queue.idle_threads) = (false, queue.idle_threads + 1);
            } else if self.arrived.wait_for(&mut queue, THREAD_IDLE_TIMEOUT).timed_out()
                && queue.idle_threads > 1
                && queue.ready.is_empty()
            {
                (queue.threads, queue.idle_threads) = (queue.threads - 1, queue.idle_threads - 1);
                return;
            }
        }
    }

    fn add(&self, ino: Ino, add: impl FnOnce(&mut VecDeque<Task>)) {
        let queue = &mut *self.queue.lock();
        add(queue.tasks.entry(ino).or_insert_with(|| {
            queue.ready.push_back(ino);
            VecDeque::new()
        }));
        if queue.ready.len() > queue.idle_threads && queue.threads < MAX_THREADS {
            // The threads that there are will get to it.
            let _ = self.add_thread(queue);
        }
        self.arrived.notify_one();
    }
}

impl KernelCache for KernelInvalidator {
    fn invalidate_attributes(&self, ino: Ino) {
        // With a negative offset the kernel touches no page, and so never waits.
        if let Some(notifier) = self.notifier.get() {
            let _ = notifier.inval_inode(INodeNo(ino.0), -1, 0);
        }
    }

    fn invalidate_range(&self, ino: Ino, bytes: Range<u64>) -> oneshot::Receiver<()> {
        let (done, receiver) = oneshot::channel();
        self.add(ino, |tasks| match tasks.back_mut() {
            Some(Task::Pages(queued, waiters)) => {
                *queued = queued.start.min(bytes.start)..queued.end.max(bytes.end);
                waiters.retain(|waiter| !waiter.is_closed());
                waiters.push(done);
            }
            _ => tasks.push_back(Task::Pages(bytes, vec![done])),
        });
        receiver
    }

    fn invalidate_name(&self, parent: Ino, name: &[u8], how: Removal) -> oneshot::Receiver<()> {
        let (done, receiver) = oneshot::channel();
        self.add(parent, |tasks| tasks.push_back(Task::Name(name.into(), how, Some(done))));
        receiver
    }

    fn look_up(&self, path: &[u8]) -> oneshot::Receiver<bool> {
        let (done, receiver) = oneshot::channel();
        if let Some(mount_point) = self.mount_point.get().cloned() {
            let (path, walker) = (PathBuf::from(OsStr::from_bytes(path)), self.walker.clone());
            tokio::task::spawn_blocking(move || done.send(mount_point.look_up(&path, &walker)));
        }
        receiver
    }

    fn walker(&self) -> watch::Receiver<Option<u32>> {
        self.walker.subscribe()
    }

    fn can_expire_names(&self) -> bool {
        // No inode has this number, so the kernel takes no lock.
        let probe = |notifier: &Notifier| notifier.expire_entry(INodeNo(0), OsStr::new("probe"));
        self.notifier.get().is_none_or(|notifier| {
            *self.has_expiry.get_or_init(|| !probe(notifier).is_err_and(is_unsupported))
        })
    }

    fn evict_name(&self, parent: Ino, name: &[u8]) {
        self.queue.lock().evictions.push_back((parent, name.into()));
        self.arrived.notify_one();
    }
}
