use ringfs_common::wire::inode::Timestamp;
use ringfs_common::wire::scrub::PassId;
use ringfs_golden::{Golden, assert_same};

use super::CheckedFile;
use crate::chain::damage::{Coverage, DamageList, DamagedCopy, Gap};
use crate::golden::samples::{INO, KEY, STAMP, TARGET};
use crate::repair::scrub::history::History;

fn case<T: CheckedFile>(golden: &mut Golden, name: &str, value: &T) {
    let scratch = tempfile::tempdir().unwrap();
    let path = scratch.path().join(name);
    assert!(T::load(&path).unwrap().is_none());
    value.save(&path).unwrap();
    let mut bytes = std::fs::read(&path).unwrap();
    golden.bytes(name, &bytes);
    golden.cover(value);
    assert_same(&T::load(&path).unwrap().unwrap(), value);

    *bytes.last_mut().unwrap() ^= 1;
    std::fs::write(&path, bytes).unwrap();
    assert!(T::load(&path).is_err());
}

#[test]
fn the_damage_list_and_the_scrubs_history_keep_their_bytes() {
    let mut golden = Golden::open("damage");
    let list = DamageList {
        copies: [(KEY, DamagedCopy { stamp: STAMP, is_disputed: true, tried_in: None })].into(),
        gaps: [(INO, Gap { block: KEY, is_met: true })].into(),
        coverage: Coverage::Whole,
    };
    case(&mut golden, "list", &list);
    for (name, coverage) in [("partial", Coverage::Partial), ("rescanning", Coverage::Rescanning)] {
        case(&mut golden, name, &DamageList { coverage, ..DamageList::default() });
    }
    let history = History {
        began: Timestamp { seconds: 1 << 33, nanoseconds: 1 },
        last_complete: Some(Timestamp { seconds: 1 << 34, nanoseconds: 2 }),
        incomplete_pass: Some(PassId(1 << 63)),
    };
    case(&mut golden, "history", &history);
    // Its bytes are frozen with the calls.
    golden.cover(&TARGET);
    golden.finish();
}
