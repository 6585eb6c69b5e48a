//! Finds lock owners that wait for each other in a cycle.
//!
//! A waiter reports about every [`LONG_POLL_LIMIT`], and never that it has stopped. So a wait
//! counts against a later one only if it has been reported since that one began.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::time::Duration;

use ringfs_common::cluster::ids::{Ino, SessionId, WaitId};
use ringfs_common::wire::locks::conflicts;
use ringfs_common::wire::namespace::{HeldLock, LONG_POLL_LIMIT, LockOwner, LockWait, WaitState};
use tokio::time::Instant;

/// Without a report.
const WAIT_TIMEOUT: Duration = LONG_POLL_LIMIT.saturating_mul(8);
/// Bounds the leader's memory. Further waits are not examined.
const MAX_WAITS: usize = 1 << 16;
/// Bounds one search. Linux itself gives up after ten.
const MAX_VISITED_WAITS: usize = 64;

type Owner = (SessionId, LockOwner);

fn owner(lock: &HeldLock) -> Owner {
    (lock.session, lock.owner)
}

struct Wait {
    ino: Ino,
    wanted: HeldLock,
    /// The numbers of its first report and its last.
    began: u64,
    confirmed: u64,
    expires: Instant,
}

#[derive(Default)]
pub struct Deadlocks {
    waits: BTreeMap<(Owner, WaitId), Wait>,
    reports: u64,
    next_sweep: Option<Instant>,
}

impl Deadlocks {
    /// `locks_of` gives a file's locks. Only the wait that closed a cycle is told of it.
    pub fn report(
        &mut self,
        LockWait { ino, wanted, id }: LockWait,
        now: Instant,
        locks_of: impl Fn(Ino) -> io::Result<Vec<HeldLock>>,
    ) -> io::Result<WaitState> {
        if self.next_sweep.is_none_or(|due| due <= now) {
            self.waits.retain(|_, wait| wait.expires > now);
            self.next_sweep = Some(now + WAIT_TIMEOUT);
        }
        self.reports += 1;
        let key = (owner(&wanted), id);
        let began = self.waits.remove(&key).map_or(self.reports, |wait| wait.began);
        let wait =
            Wait { ino, wanted, began, confirmed: self.reports, expires: now + WAIT_TIMEOUT };
        let state = self.examine(&wait, locks_of)?;
        if state == WaitState::Blocked && self.waits.len() < MAX_WAITS {
            self.waits.insert(key, wait);
        }
        Ok(state)
    }

    fn examine(
        &self,
        last: &Wait,
        locks_of: impl Fn(Ino) -> io::Result<Vec<HeldLock>>,
    ) -> io::Result<WaitState> {
        let (mut pending, mut seen) = (vec![last], HashSet::new());
        let was_waiting = |wait: &&Wait| wait.began < last.began && last.began < wait.confirmed;
        for _ in 0..MAX_VISITED_WAITS {
            let Some(wait) = pending.pop() else { break };
            for holder in conflicts(&locks_of(wait.ino)?, &wait.wanted).map(owner) {
                if holder == owner(&last.wanted) {
                    return Ok(WaitState::Deadlocked);
                }
                if seen.insert(holder) {
                    let waits = self.waits.range((holder, WaitId(0))..=(holder, WaitId(u64::MAX)));
                    pending.extend(waits.map(|(_, wait)| wait).filter(was_waiting));
                }
            }
        }
        Ok(if seen.is_empty() { WaitState::Free } else { WaitState::Blocked })
    }
}

#[cfg(test)]
mod tests {
    use ringfs_common::wire::namespace::LockKind;

    use super::WaitState::{Blocked, Deadlocked, Free};
    use super::*;

    fn lock(session: u64) -> HeldLock {
        let (session, owner) = (SessionId(session), LockOwner(1));
        HeldLock { session, owner, bytes: 0..1, kind: LockKind::Exclusive, pid: 0 }
    }

    /// Sessions 1 to 3 each hold the file of their own number. A report names a session and a file.
    fn answers<const N: usize>(reports: [(u64, u64); N]) -> [WaitState; N] {
        let mut deadlocks = Deadlocks::default();
        reports.map(|(session, file)| {
            let wait = LockWait { ino: Ino(file), wanted: lock(session), id: WaitId(file) };
            let locks_of = |ino: Ino| Ok(Vec::from_iter((ino.0 <= 3).then(|| lock(ino.0))));
            deadlocks.report(wait, Instant::now(), locks_of).unwrap()
        })
    }

    #[test]
    fn only_the_wait_that_closes_a_cycle_is_told() {
        assert_eq!(
            answers([(1, 2), (2, 3), (3, 1), (1, 2), (3, 1), (2, 3), (3, 1), (1, 2), (2, 3)]),
            [Blocked, Blocked, Blocked, Blocked, Blocked, Blocked, Deadlocked, Blocked, Blocked]
        );
    }

    #[test]
    fn a_wait_that_may_have_ended_closes_no_cycle() {
        assert_eq!(answers([(1, 2), (2, 1), (2, 1), (2, 4)]), [Blocked, Blocked, Blocked, Free]);
    }
}
