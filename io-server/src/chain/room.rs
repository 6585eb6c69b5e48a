//! Background copies ask for room first, so that they never take what is kept for users.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use ringfs_common::cluster::ids::{Epoch, ServerId};
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::Error;
use ringfs_common::wire::cluster::Space;
use ringfs_common::wire::room::ClaimRoom;
use tokio::time::{Instant, sleep};

use super::Replica;

/// A copy that has not landed by then has most likely failed.
const CLAIM_LIFE: Duration = Duration::from_secs(2);
/// A block that moves takes room twice for a moment. No refusal is final this soon after a grant.
const SETTLING: Duration = Duration::from_secs(1);
const CLAIM_POLL: Duration = Duration::from_millis(10);
/// Copying that asks for nothing for this long has ended. Paused copying asks more often.
pub(crate) const COPYING_ENDS_AFTER: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq, Eq)]
enum Verdict {
    Granted,
    /// It depends on the copies that are under way.
    Undecided,
    Refused,
}

#[derive(Default)]
pub(super) struct RoomClaims(Mutex<State>);

#[derive(Default)]
struct State {
    /// The bytes of each copy that has yet to land, and when they were granted.
    granted: BTreeMap<BlockKey, (u64, Instant)>,
    /// It does not fall while copying goes on, or the copying would eat it by halves.
    kept_for_users: u64,
    last_asked: Option<Instant>,
    last_granted: Option<Instant>,
}

impl RoomClaims {
    fn decide(&self, now: Instant, space: Space, call: &ClaimRoom) -> Verdict {
        let mut state = self.0.lock();
        if state.last_asked.replace(now).is_some_and(|last| now >= last + COPYING_ENDS_AFTER) {
            state.kept_for_users = 0;
        }
        state.kept_for_users = state.kept_for_users.max(space.kept_for_users());
        state.granted.retain(|&key, &mut (_, at)| key != call.key && now < at + CLAIM_LIFE);
        let room = space.free_bytes.saturating_sub(state.kept_for_users);
        let (bytes, others) =
            (u64::from(call.bytes), state.granted.values().map(|(bytes, _)| bytes).sum::<u64>());
        if bytes > room && state.last_granted.is_none_or(|at| now >= at + SETTLING) {
            Verdict::Refused
        } else if bytes + others > room {
            Verdict::Undecided
        } else {
            state.granted.insert(call.key, (bytes, now));
            state.last_granted = Some(now);
            Verdict::Granted
        }
    }

    /// The store's own figure counts the block from now on.
    pub fn note_stored(&self, key: BlockKey) {
        self.0.lock().granted.remove(&key);
    }
}

impl Replica {
    pub(crate) async fn grant_room(&self, call: ClaimRoom) -> Result<(), Error> {
        // The mark goes only once there is more room than copying would leave.
        if self.cluster.map().is_full(self.me) {
            return Err(Error::NoSpace);
        }
        let deadline = Instant::now() + 2 * CLAIM_LIFE;
        while Instant::now() < deadline {
            match self.room_claims.decide(Instant::now(), self.store.space(), &call) {
                Verdict::Granted => return Ok(()),
                Verdict::Refused => return Err(Error::NoSpace),
                Verdict::Undecided => sleep(CLAIM_POLL).await,
            }
        }
        Err(Error::NotReady)
    }

    /// A server of the first release takes copies until it is full.
    pub(super) async fn claim_room(
        &self,
        member: ServerId,
        epoch: Epoch,
        call: ClaimRoom,
    ) -> Result<(), Error> {
        if member == self.me {
            return self.grant_room(call).await;
        }
        match self.call_member(member, (call.key.chain(), epoch), &call, Bytes::new()).await {
            Err(Error::UnknownProtocol(1)) => Ok(()),
            reply => reply.map(drop),
        }
    }
}

#[cfg(test)]
mod tests {
    use ringfs_common::cluster::ids::{BlockIndex, Ino};
    use ringfs_common::cluster::placement::Class;

    use super::*;

    fn claim(index: u64) -> ClaimRoom {
        let key = BlockKey { class: Class::Depth(2), ino: Ino(2), index: BlockIndex(index) };
        ClaimRoom { key, bytes: 4 << 20 }
    }

    fn free(mib: u64) -> Space {
        Space { total_bytes: 2000 << 20, free_bytes: mib << 20, ..Space::default() }
    }

    #[test]
    fn copies_under_way_count_until_they_land_or_expire() {
        let (claims, now) = (RoomClaims::default(), Instant::now());
        let verdicts = [0, 1, 1, 2].map(|index| claims.decide(now, free(20), &claim(index)));
        assert_eq!(verdicts[..3], [const { Verdict::Granted }; 3]);
        assert_eq!(verdicts[3], Verdict::Undecided);
        claims.note_stored(claim(0).key);
        assert_eq!(claims.decide(now, free(16), &claim(2)), Verdict::Undecided);
        assert_eq!(claims.decide(now + CLAIM_LIFE, free(16), &claim(2)), Verdict::Granted);
    }

    #[test]
    fn one_run_of_copying_takes_half_of_the_last_room_only_once() {
        let (claims, now) = (RoomClaims::default(), Instant::now());
        assert_eq!(claims.decide(now, free(80), &claim(0)), Verdict::Granted);
        assert_eq!(claims.decide(now, free(42), &claim(1)), Verdict::Undecided);
        let later = now + COPYING_ENDS_AFTER / 2;
        assert_eq!(claims.decide(later, free(42), &claim(1)), Verdict::Refused);
        let afresh = later + COPYING_ENDS_AFTER;
        assert_eq!(claims.decide(afresh, free(42), &claim(1)), Verdict::Granted);
    }
}
