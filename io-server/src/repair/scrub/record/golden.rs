use std::time::{Duration, SystemTime};

use ringfs_golden::{Golden, assert_same};

use super::Record;
use crate::golden::samples::scrub_pass;

#[test]
fn the_scrub_record_keeps_its_bytes() {
    let scratch = tempfile::tempdir().unwrap();
    let path = scratch.path().join("scrub");
    let finished = SystemTime::UNIX_EPOCH + Duration::new(1 << 33, 999_999_999);
    let record = Record { pass: scrub_pass(), rate: Some(1 << 34), finished };
    record.save(&path).unwrap();
    let mut golden = Golden::open("scrub");
    golden.bytes("record", &std::fs::read(&path).unwrap());
    golden.cover(&record);
    assert_same(&Record::load(&path), &record);
    golden.finish();
}
