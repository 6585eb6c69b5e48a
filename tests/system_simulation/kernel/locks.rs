//! The locks that the kernel holds across its calls to the client. Invalidations wait for them too.

use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lock {
    /// For a rename between two directories.
    Renames,
    Inode(u64),
    /// One for all pages of a file.
    Pages(u64),
}

#[derive(Default)]
struct State {
    /// The number of holders, and whether the lock is exclusive.
    held: BTreeMap<Lock, (usize, bool)>,
    is_aborted: bool,
}

#[derive(Default)]
pub struct Locks {
    state: Mutex<State>,
    released: Condvar,
}

pub struct Guard<'a>(&'a Locks, Lock);

impl Locks {
    pub fn shared(&self, lock: Lock) -> Guard<'_> {
        self.take(lock, false)
    }

    pub fn exclusive(&self, lock: Lock) -> Guard<'_> {
        self.take(lock, true)
    }

    fn take(&self, lock: Lock, is_exclusive: bool) -> Guard<'_> {
        let conflicts = |state: &mut State| {
            let held = state.held.get(&lock).filter(|(holders, _)| *holders > 0);
            !state.is_aborted && held.is_some_and(|(_, other)| *other || is_exclusive)
        };
        let mut state = self.released.wait_while(self.state.lock().unwrap(), conflicts).unwrap();
        let held = state.held.entry(lock).or_default();
        *held = (held.0 + 1, is_exclusive);
        Guard(self, lock)
    }

    pub fn abort(&self) {
        self.state.lock().unwrap().is_aborted = true;
        self.released.notify_all();
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        self.0.state.lock().unwrap().held.entry(self.1).or_default().0 -= 1;
        self.0.released.notify_all();
    }
}
