//! A file's byte-range locks. The namespace and the holder of the file's lease follow the same rules.

use std::ops::Range;

use crate::cluster::ids::SessionId;
use crate::wire::namespace::{HeldLock, LockKind, LockOwner};

fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start < other.end && other.start < one.end
}

/// The locks that stand in the way.
pub fn conflicts<'a>(
    locks: &'a [HeldLock],
    wanted: &HeldLock,
) -> impl Iterator<Item = &'a HeldLock> {
    locks.iter().filter(|held| {
        (held.session, held.owner) != (wanted.session, wanted.owner)
            && overlap(&held.bytes, &wanted.bytes)
            && (held.kind == LockKind::Exclusive || wanted.kind == LockKind::Exclusive)
    })
}

/// The lowest of them.
pub fn first_conflict<'a>(locks: &'a [HeldLock], wanted: &HeldLock) -> Option<&'a HeldLock> {
    conflicts(locks, wanted).min_by_key(|held| held.bytes.start)
}

/// The locks that are left once one owner has let go of `bytes`.
pub fn without(
    locks: Vec<HeldLock>,
    who: (SessionId, LockOwner),
    bytes: &Range<u64>,
) -> Vec<HeldLock> {
    let mut left = Vec::with_capacity(locks.len() + 2);
    for lock in locks {
        if (lock.session, lock.owner) == who && overlap(&lock.bytes, bytes) {
            let ends = [lock.bytes.start..bytes.start, bytes.end..lock.bytes.end];
            let ends = ends.into_iter().filter(|bytes| !bytes.is_empty());
            left.extend(ends.map(|bytes| HeldLock { bytes, ..lock }));
        } else {
            left.push(lock);
        }
    }
    left
}

/// `wanted` takes the place of its owner's locks on those bytes, and joins its neighbours.
pub fn with(locks: Vec<HeldLock>, mut wanted: HeldLock) -> Vec<HeldLock> {
    let who = (wanted.session, wanted.owner);
    let mut locks = without(locks, who, &wanted.bytes);
    locks.retain(|held| {
        let joins = ((held.session, held.owner), held.kind) == (who, wanted.kind)
            && (held.bytes.end == wanted.bytes.start || held.bytes.start == wanted.bytes.end);
        if joins {
            wanted.bytes.start = wanted.bytes.start.min(held.bytes.start);
            wanted.bytes.end = wanted.bytes.end.max(held.bytes.end);
        }
        !joins
    });
    locks.push(wanted);
    locks
}
