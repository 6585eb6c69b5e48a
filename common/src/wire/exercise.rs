//! Feeds any bytes to every message's decoder, for property tests and the fuzzer.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::address::*;
use super::backup::*;
use super::block::*;
use super::cluster::*;
use super::copies::*;
use super::demand::*;
use super::disks::*;
use super::error::Error;
use super::health::*;
use super::lease::*;
use super::namespace::*;
use super::notice::*;
use super::origin::*;
use super::room::*;
use super::rpc::{Call, decode, encode};
use super::salvage::*;
use super::scrub::*;
use super::upgrade::*;

/// Tells how many kinds of message the bytes are. Panics if one of them changes on its way back.
pub fn decode_as_everything(bytes: &[u8]) -> usize {
    macro_rules! each {
        ($($call:ty)*) => { 0 $(+ call::<$call>(bytes))* };
    }
    each! {
        Locate WatchMap UseClass GetStatus Heartbeat Report Administer
        HeartbeatV2 GetVersion GetVersions GetNotices
        ReadBlock WriteBlock Inherit Forward Settle FetchPages GetDigests ListChain Reclaim
        InspectBlock VerifyBlock Scrub Borrow Recall FetchManifest ReadBlocks
        RecordMissed GetFormerMembers Adopt KeepCopy SetAsideMissed
        ListSetAside ListSetAsideBlocks ReadSetAside DiscardSetAside
        Submit Renew Lookup GetAttr Open ReadDir ReadLink GetXattr ListXattrs GetExtents TestLock
        AwaitInode IsAlone ClearClass DescribeFiles ListInodes RenewV2
        OpenV2 LookupV2 GetAttrV2 ReadDirV2 GetPath LockWait
        GetVoters GetDamage FindFiles FindMissing ReportLost
        GetOrigin ListBackups GetAddresses
        ClaimRoom FreeFormer ReplaceJoining GetVolumes StopMove
        GetDisks ChangeDisk ReportAbsent NoteTruncates CompareBlocks CopyBlocks
    }
}

fn call<C: Call>(bytes: &[u8]) -> usize {
    message::<C>(bytes) + message::<Result<C::Reply, Error>>(bytes)
}

fn message<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> usize {
    let Ok(message) = decode::<T>(bytes) else { return 0 };
    let encoded = encode(&message);
    assert!(encoded.len() <= bytes.len(), "a decoder made something out of nothing");
    assert_eq!(encode(&decode::<T>(&encoded).expect("what was encoded decodes")), encoded);
    1
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::strategy::ValueTree;

    use super::*;

    #[test]
    fn any_bytes_are_refused_or_survive_a_round_trip() {
        // Small numbers make plausible lengths and variants; a run of 255s makes a huge one.
        let piece = prop_oneof![8 => (0..4u8).prop_map(|n| vec![n]), 1 => any::<u8>().prop_map(|n| vec![n]), 1 => Just(vec![255, 255, 255, 255, 15])];
        let inputs = prop::collection::vec(piece, 0..24).prop_map(|pieces| pieces.concat());
        let mut runner = proptest::test_runner::TestRunner::deterministic();
        let mut next = || inputs.new_tree(&mut runner).unwrap().current();
        let decoded: usize = (0..20_000).map(|_| decode_as_everything(&next())).sum();
        assert!(decoded > 2000, "only {decoded} inputs were messages");
    }
}
