//! Calls about the cluster, and the errors that any call can get.

use bytes::Bytes;
use ringfs_common::cluster::ids::*;
use ringfs_common::cluster::layout::Layout;
use ringfs_common::cluster::level::Level;
use ringfs_common::cluster::map::{AdminChange, Refusal};
use ringfs_common::wire::Error;
use ringfs_common::wire::cluster::*;
use ringfs_common::wire::demand::{HotBlock, Load};
use ringfs_common::wire::notice::*;
use ringfs_common::wire::rpc::{Frame, answer, decode, refusal};
use ringfs_common::wire::upgrade::*;
use ringfs_golden::Golden;

use super::CallCases;
use super::block_calls::note_truncates;
use super::copy_calls::DISK_COUNT;
use super::disk_calls::disk_counts;
use super::samples::*;

pub async fn cases(golden: &mut Golden) {
    calls(golden);
    admin_changes(golden);
    errors(golden);
    let request = Frame { head: Bytes::new(), payload: Bytes::new() };
    golden.bytes("reply/locate/none", &answer(request, |_: Locate| async { Ok(None) }).await.head);
}

fn metrics() -> ServerMetrics {
    ServerMetrics {
        space: Space {
            volume: 1 << 63,
            total_bytes: 1 << 42,
            free_bytes: 1 << 41,
            stored_bytes: 1 << 40,
            blocks: 41,
        },
        repair: RepairProgress {
            chains_waiting: 42,
            blocks_unsettled: 43,
            bytes_copied: 1 << 39,
            checksum_errors: 44,
            pages_mended: 45,
        },
        unreachable: servers([4, 5]),
        load: Load {
            capacity: 1 << 38,
            is_saturated: true,
            spare_cpu: 1500,
            uptime_seconds: 46,
            requests: 47,
            late_requests: 48,
            link_micros: [51, 52, 53, 54, 55, 56, 57, 100_058],
            hot_blocks: vec![HotBlock { key: KEY, level: 160, holders: servers([6]) }],
            held_bytes: 49,
        },
    }
}

fn calls(golden: &mut Golden) {
    golden.call("locate", Locate, Some(Leader { term: TERM, server: SERVER }));
    golden.call("watch-map", WatchMap { after: Epoch(61) }, Some(map().into()));
    golden.call("use-class", UseClass { class: TARGET }, EPOCH);
    let status = Status {
        epoch: EPOCH,
        leader: SERVER,
        voters: servers([1, 2, 3]),
        serving: servers([2, 3]),
        vitals: [(SERVER, metrics())].into(),
        refusals: [(ServerId(4), Refusal::UnknownServer)].into(),
        inodes: 1 << 37,
        files: [(DEPTH, 62)].into(),
        sessions: 63,
    };
    golden.call("get-status", GetStatus, status);
    let heartbeat = Heartbeat {
        disk: DISK,
        incarnation: INCARNATION,
        address: "host:7401".into(),
        epoch: EPOCH,
        accept_loss: true,
        vitals: metrics(),
    };
    upgrade_calls(golden, heartbeat.clone());
    golden.call("heartbeat", heartbeat, LeaseStatus::Leased(EPOCH));
    golden.reply::<Heartbeat>("heartbeat/waiting", LeaseStatus::Waiting);
    golden.reply::<Heartbeat>("heartbeat/refused", LeaseStatus::Refused(Refusal::LastCopy(DEPTH)));
    golden.call("report/caught-up", Report::CaughtUp(vec![(CHAIN, Epoch(64))]), EPOCH);
    golden.request("report/leaving", Report::Leaving(INCARNATION));
}

fn upgrade_calls(golden: &mut Golden, heartbeat: Heartbeat) {
    let version = || ServerVersion {
        release: "7.8.9".into(),
        supported: Level(131),
        folder_level: Level(132),
    };
    let beat = HeartbeatV2 {
        heartbeat,
        version: version(),
        count: DISK_COUNT,
        disk_counts: disk_counts(),
        truncates: (TERM, 136),
    };
    let reply = HeartbeatReply {
        lease: LeaseStatus::Leased(EPOCH),
        folder_level: Level(133),
        restores: 135,
        truncates: Some(note_truncates()),
    };
    golden.call("heartbeat-v2", beat, reply);
    golden.call("get-version", GetVersion, version());
    let versions = Versions { active: Level(134), servers: [(SERVER, version())].into() };
    golden.call("get-versions", GetVersions, versions);
    let notices =
        vec![Notice::problem("a", "b".into(), "c"), Notice::warning("d", "e".into(), "f")];
    golden.call("get-notices", GetNotices, notices);
}

fn admin_changes(golden: &mut Golden) {
    let to = Layout { rings: vec![servers([1, 2, 3])], homes: servers([1, 2, 3]) };
    for (name, change) in [
        ("add-server", AdminChange::AddServer { id: SERVER, spec: server_spec() }),
        ("describe", AdminChange::Describe { id: SERVER, zone: Some("row".into()), weight: 71 }),
        ("set-layout", AdminChange::SetLayout { from: layout(), to }),
        ("remove-server", AdminChange::RemoveServer(SERVER)),
        ("revoke", AdminChange::Revoke(Serial(1 << 62))),
    ] {
        golden.request(&format!("administer/{name}"), Administer { change });
    }
    golden.reply::<Administer>("administer", EPOCH);
}

fn errors(golden: &mut Golden) {
    use Error::Refused;
    for (name, error) in [
        ("unreachable", Error::Unreachable),
        ("untrusted", Error::Untrusted),
        ("unknown-protocol", Error::UnknownProtocol(100_081)),
        ("forbidden", Error::Forbidden),
        ("malformed", Error::Malformed),
        ("not-leader", Error::NotLeader { hint: Some(SERVER) }),
        ("not-ready", Error::NotReady),
        ("wrong-epoch", Error::WrongEpoch(EPOCH)),
        ("old-generation", Error::OldGeneration),
        ("no-space", Error::NoSpace),
        ("damaged", Error::Damaged),
        ("lost", Error::Lost),
        ("disk-failed", Error::DiskFailed),
        ("session-expired", Error::SessionExpired),
        ("refused/outdated", Refused(Refusal::Outdated)),
        ("refused/unknown-server", Refused(Refusal::UnknownServer)),
        ("refused/duplicate-server", Refused(Refusal::DuplicateServer)),
        ("refused/too-many-servers", Refused(Refusal::TooManyServers)),
        ("refused/bad-depth", Refused(Refusal::BadDepth { depth: 282, smallest_ring: 83 })),
        ("refused/small-ring", Refused(Refusal::RingTooSmall { depth: 284, smallest_ring: 85 })),
        ("refused/bad-layout", Refused(Refusal::BadLayout)),
        ("refused/still-in-use", Refused(Refusal::StillInUse)),
        ("refused/last-copy", Refused(Refusal::LastCopy(DEPTH))),
        ("refused/too-many-classes", Refused(Refusal::TooManyClasses)),
    ] {
        let head = refusal(error.clone()).head;
        golden.bytes(&format!("error/{name}"), &head);
        golden.cover(&error);
        assert_eq!(decode::<Result<(), Error>>(&head).unwrap(), Err(error));
    }
}
