//! Calls on blocks: reads, writes, repair, the scrub and extra copies.

use std::time::Duration;

use ringfs_common::cluster::ids::*;
use ringfs_common::cluster::map::{CopyRecords, DeferredTruncate, RecordChange};
use ringfs_common::wire::block::*;
use ringfs_common::wire::demand::*;
use ringfs_common::wire::scrub::*;
use ringfs_golden::Golden;

use super::CallCases;
use super::samples::*;

pub fn cases(golden: &mut Golden) {
    reads(golden);
    writes(golden);
    repair(golden);
}

fn manifest() -> BlockManifest {
    BlockManifest {
        state: block_state(),
        pages: vec![Page::Hole, Page::Sound(SUM), Page::Damaged(SUM)],
    }
}

fn reads(golden: &mut Golden) {
    let (key, epoch, generation) = (KEY, EPOCH, GENERATION);
    let feedback = Feedback { client_group: 170, wait_micros: 100_011 };
    let read = |source| ReadBlock { key, epoch, bytes: 12..100_013, source, feedback };
    let reply = BlockRead { generation: Some(generation), extras: servers([4, 5]) };
    let results = vec![Ok((reply.clone(), 16)), Err(ringfs_common::wire::Error::Lost)];
    golden.call("read-blocks", ReadBlocks { reads: vec![read(Source::Member)] }, results);
    golden.call("read-block", read(Source::Member), reply);
    golden.request("read-block/extra-copy", read(Source::Extra));
    golden.call("inspect-block", InspectBlock { key }, Some(STAMP));
    golden.call(
        "borrow",
        Borrow { key, epoch, held: Some(STAMP), served: 1 << 36 },
        CopyLease { stamp: STAMP, generation, lasts: Duration::new(14, 15), holders: servers([6]) },
    );
    golden.call("recall", Recall { key }, ());
}

fn writes(golden: &mut Golden) {
    let (key, epoch, generation) = (KEY, EPOCH, GENERATION);
    let write = |if_absent| WriteBlock {
        key,
        epoch,
        id: WRITE,
        generation,
        edits: vec![Edit::Data(21..22), Edit::Zero(23..100_024)],
        if_absent,
        former_class: Some(TARGET),
    };
    golden.call("write-block", write(IfAbsent::Make), ());
    golden.request("write-block/refuse", write(IfAbsent::Refuse));
    golden.request("write-block/make-anyway", write(IfAbsent::MakeAnyway));
    let forward = |purpose| Forward {
        key,
        epoch,
        number: ForwardNumber(1 << 34),
        from: Some(Stamp { epoch: Epoch(25), counter: 26 }),
        to: Some(block_state()),
        runs: vec![
            PageRun { pages: 31..32, fill: PageContent::Data },
            PageRun { pages: 33..34, fill: PageContent::Hole },
            PageRun { pages: 35..1024, fill: PageContent::Damaged(SUM) },
        ],
        purpose,
    };
    let copy = CopyBlocks { forwards: vec![forward(SpacePriority::Upkeep)] };
    let results = vec![Ok(Forwarded::Applied), Err(ringfs_common::wire::Error::NoSpace)];
    golden.call("copy-blocks", copy, results);
    golden.call("forward/growth", forward(SpacePriority::Growth), Forwarded::Applied);
    golden.call(
        "forward/upkeep",
        forward(SpacePriority::Upkeep),
        Forwarded::Diverged(Some(manifest())),
    );
    golden.call("inherit", Inherit { key, epoch, former_class: TARGET, generation }, ());
}

pub const DEFERRED: DeferredTruncate = DeferredTruncate {
    ino: INO,
    class: DEPTH,
    generation: GENERATION,
    first: KEY.index,
    highest_size: 1 << 52,
};

pub fn note_truncates() -> NoteTruncates {
    let mut records = CopyRecords::default();
    records.change(&map(), &RecordChange::Defer(vec![DEFERRED])).unwrap();
    NoteTruncates { term: TERM, truncates: records.truncates }
}

fn repair(golden: &mut Golden) {
    let (key, epoch, generation, ino) = (KEY, EPOCH, GENERATION, INO);
    golden.call("settle", Settle { key, epoch }, ());
    golden.call("fetch-pages", FetchPages { key, pages: 41..1024 }, ());
    let digests = vec![Some(Digest(1 << 127 | 42)), None];
    golden.call("get-digests", GetDigests { chains: vec![(CHAIN, epoch)] }, digests);
    let list = ListChain { chain: CHAIN, epoch, after: Some(key) };
    golden.call("list-chain", list, vec![(key, STAMP)]);
    for (name, job, progress) in [
        ("delete", BlockJob::Delete { ino, class: DEPTH, before: generation }, Progress::Done),
        (
            "truncate",
            BlockJob::Cut { ino, class: DEPTH, size: 1 << 50, generation },
            Progress::More,
        ),
        (
            "trim",
            BlockJob::Trim { ino, class: DEPTH, size: 1 << 50, end: key.index, generation },
            Progress::Done,
        ),
        ("copy", BlockJob::Copy { ino, from: DEPTH, to: TARGET, generation }, Progress::Done),
    ] {
        golden.call(&format!("reclaim/{name}"), Reclaim { epoch, chores: vec![job] }, progress);
    }
    let compared = ComparedBlocks { stamps: vec![Some(STAMP), None], rest: Digest(1 << 126 | 44) };
    golden.call("compare-blocks", CompareBlocks { chain: CHAIN, epoch, keys: vec![key] }, compared);
    golden.call("note-truncates", note_truncates(), ());
    let verified = Verified { copy: Some(manifest()), pages_mended: 43 };
    golden.call("verify-block", VerifyBlock { key, epoch }, verified);
    golden.call("fetch-manifest", FetchManifest { key }, Some(manifest()));
    golden.call("scrub", Scrub::Look, scrub_pass());
    golden.request("scrub/start", Scrub::Start { pass: PassId(1 << 61), rate: Some(1 << 33) });
}
