//! Tells the kernel to drop what it has cached.
//!
//! Dropping pages or names waits for calls that are under way, so it has threads of its own.

use std::collections::{HashMap, VecDeque};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};
use parking_lot::{Condvar, Mutex, MutexGuard};
use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::Name;
use tokio::sync::oneshot;

use crate::fs::KernelCache;

/// One file whose read waits for a dead chain must not hold up the others.
const THREADS: usize = 4;
const RENAMES: &[libc::c_long] = &[
    #[cfg(target_arch = "x86_64")]
    libc::SYS_rename,
    #[cfg(any(target_arch = "x86_64", all(target_arch = "aarch64", target_env = "gnu")))]
    libc::SYS_renameat,
    libc::SYS_renameat2,
];

#[derive(Default)]
struct Queue {
    /// Each inode once, with everyone who waits for it.
    pages: HashMap<Ino, Vec<oneshot::Sender<()>>>,
    /// The keys of `pages`, oldest first.
    order: VecDeque<Ino>,
    /// The inodes whose pages a thread is dropping now.
    in_progress: Vec<Ino>,
    names: VecDeque<(Ino, Name)>,
    is_dropping_name: bool,
    /// They wait until no name is left.
    name_waiters: Vec<oneshot::Sender<()>>,
}

impl Queue {
    fn wake_if_no_names(&mut self) {
        if self.names.is_empty() && !self.is_dropping_name {
            self.name_waiters.drain(..).for_each(|waiter| waiter.send(()).unwrap_or_default());
        }
    }
}

#[derive(Default)]
pub struct KernelInvalidator {
    notifier: OnceLock<Notifier>,
    queue: Mutex<Queue>,
    arrived: Condvar,
}

impl KernelInvalidator {
    pub fn start(self: &Arc<Self>, notifier: Notifier) -> std::io::Result<()> {
        let notifier = self.notifier.get_or_init(|| notifier);
        for _ in 0..THREADS {
            let (invalidator, notifier) = (self.clone(), notifier.clone());
            std::thread::Builder::new()
                .name("ringfs-inval".into())
                .spawn(move || invalidator.send(&notifier))?;
        }
        Ok(())
    }

    /// An error only means that the kernel has forgotten the inode already.
    fn send(&self, notifier: &Notifier) {
        let mut queue = self.queue.lock();
        loop {
            let next = queue.order.iter().position(|ino| !queue.in_progress.contains(ino));
            if let Some(ino) = next.and_then(|position| queue.order.remove(position)) {
                let waiters = queue.pages.remove(&ino).unwrap_or_default();
                queue.in_progress.push(ino);
                let _ =
                    MutexGuard::unlocked(&mut queue, || notifier.inval_inode(INodeNo(ino.0), 0, 0));
                queue.in_progress.retain(|&other| other != ino);
                waiters.into_iter().for_each(|waiter| waiter.send(()).unwrap_or_default());
            } else if !queue.is_dropping_name
                && let Some((parent, name)) = queue.names.pop_front()
            {
                queue.is_dropping_name = true;
                let name = OsStr::from_bytes(&name.0);
                let _ = MutexGuard::unlocked(&mut queue, || {
                    notifier.inval_entry(INodeNo(parent.0), name)
                });
                queue.is_dropping_name = false;
                queue.wake_if_no_names();
            } else {
                self.arrived.wait(&mut queue);
            }
        }
    }
}

impl KernelCache for KernelInvalidator {
    fn invalidate_attributes(&self, ino: Ino) {
        // With a negative offset the kernel touches no page, and so never waits.
        if let Some(notifier) = self.notifier.get() {
            let _ = notifier.inval_inode(INodeNo(ino.0), -1, 0);
        }
    }

    fn invalidate_pages(&self, ino: Ino) -> oneshot::Receiver<()> {
        let (done, receiver) = oneshot::channel();
        let queue = &mut *self.queue.lock();
        let waiters = queue.pages.entry(ino).or_insert_with(|| {
            queue.order.push_back(ino);
            Vec::new()
        });
        waiters.retain(|waiter| !waiter.is_closed());
        waiters.push(done);
        self.arrived.notify_one();
        receiver
    }

    fn invalidate_name(&self, parent: Ino, name: &Name) {
        self.queue.lock().names.push_back((parent, name.clone()));
        self.arrived.notify_one();
    }

    fn names_invalidated(&self) -> oneshot::Receiver<()> {
        let (done, receiver) = oneshot::channel();
        let mut queue = self.queue.lock();
        queue.name_waiters.push(done);
        queue.wake_if_no_names();
        receiver
    }

    fn is_renaming(&self, pid: u32) -> bool {
        let call = std::fs::read_to_string(format!("/proc/{pid}/syscall")).unwrap_or_default();
        let number = call.split(' ').next().and_then(|number| number.parse().ok());
        number.is_some_and(|number| RENAMES.contains(&number))
    }
}
