//! The calls that wait for an inode's lock, lease or truncate. A change wakes only those that it helps.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::locks::first_conflict;
use ringfs_common::wire::namespace::HeldLock;
use tokio::sync::Notify;

use crate::metadata::turns::LongMutex;

struct Entry {
    /// The lock that it waits for, if any.
    wanted: Option<HeldLock>,
    wakeup: Arc<Notify>,
}

#[derive(Default)]
pub struct Waiters(LongMutex<HashMap<Ino, BTreeMap<u64, Entry>>>);

/// Sees each wake-up after it was made.
pub struct Waiter<'a> {
    waiters: &'a Waiters,
    pub ino: Ino,
    /// In the order of arrival.
    place: u64,
    wakeup: Arc<Notify>,
}

impl Waiters {
    pub fn add(&self, ino: Ino, wanted: Option<HeldLock>) -> Waiter<'_> {
        let (mut all, wakeup) = (self.0.lock(), Arc::<Notify>::default());
        let queue = all.entry(ino).or_default();
        let place = queue.last_key_value().map_or(0, |(last, _)| last + 1);
        queue.insert(place, Entry { wanted, wakeup: wakeup.clone() });
        Waiter { waiters: self, ino, place, wakeup }
    }

    /// Of several that want the same bytes, only the first is woken. If it never takes them, the
    /// others find out when their calls end.
    pub fn wake(&self, ino: Ino, held: impl FnOnce() -> Vec<HeldLock>) {
        let all = self.0.lock();
        let Some(queue) = all.get(&ino) else { return };
        let mut taken = held();
        for Entry { wanted, wakeup } in queue.values() {
            if let Some(wanted) = wanted {
                if first_conflict(&taken, wanted).is_some() {
                    continue;
                }
                taken.push(wanted.clone());
            }
            wakeup.notify_one();
        }
    }
}

impl Waiter<'_> {
    pub async fn woken(&self) {
        self.wakeup.notified().await;
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut all = self.waiters.0.lock();
        let Some(queue) = all.get_mut(&self.ino) else { return };
        queue.remove(&self.place);
        if queue.is_empty() {
            all.remove(&self.ino);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use ringfs_common::cluster::ids::SessionId;
    use ringfs_common::wire::namespace::{LockKind, LockOwner};

    use super::*;

    #[test]
    fn only_those_that_can_all_have_their_locks_are_woken() {
        use LockKind::{Exclusive, Shared};
        let lock = |owner, bytes, kind| {
            Some(HeldLock { session: SessionId(1), owner: LockOwner(owner), bytes, kind, pid: 1 })
        };
        let waiters = Waiters::default();
        let waiting = [
            (Ino(1), lock(1, 0..1, Exclusive), true),
            (Ino(1), lock(2, 0..1, Exclusive), false),
            (Ino(1), lock(3, 1..2, Shared), true),
            (Ino(1), lock(4, 1..2, Shared), true),
            (Ino(1), lock(5, 2..3, Shared), false),
            (Ino(1), None, true),
            (Ino(2), None, false),
        ];
        let waiting = waiting.map(|(ino, wanted, is_due)| (waiters.add(ino, wanted), is_due));
        waiters.wake(Ino(1), || Vec::from_iter(lock(9, 2..3, Exclusive)));
        for (waiter, is_due) in waiting {
            assert_eq!(waiter.woken().now_or_never().is_some(), is_due, "{}", waiter.place);
        }
        assert!(waiters.0.lock().is_empty());
    }
}
