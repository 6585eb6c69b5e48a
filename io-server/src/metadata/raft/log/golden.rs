//! The log's records, and a segment that holds them.

use std::fs;

use ringfs_golden::Golden;

use super::contents::{Contents, Record};
use super::files::Files;
use crate::metadata::golden::{entries, position, vote};

pub fn cases(golden: &mut Golden) {
    let [blank, command, members] = entries().map(|(_, entry)| Record::Appended(entry.into()));
    let records = [
        ("voted", Record::Voted(vote(1 << 36).into())),
        ("purged", Record::Purged(position(10))),
        ("appended/blank", blank),
        ("appended/command", command),
        ("appended/members", members),
        ("truncated-after", Record::TruncatedAfter(Some(position(12)))),
        ("committed", Record::Committed(position(11))),
    ];
    for (name, record) in &records {
        golden.value(&format!("log-record/{name}"), record);
    }
    segment(golden, &records.map(|(_, record)| record));
}

/// Its frames are the empty first one, one with all the records, and the one of an orderly stop.
fn segment(golden: &mut Golden, records: &[Record]) {
    let scratch = tempfile::tempdir().unwrap();
    Files::create(scratch.path()).unwrap();
    let (mut files, mut expected): (_, Contents) = Files::open(scratch.path()).unwrap();
    files.write(records).unwrap();
    files.seal().unwrap();
    let path = scratch.path().join("log-0000000000");
    let mut bytes = fs::read(&path).unwrap();
    // The salt is random, and no checksum covers it.
    let salt = bytes[12..20].to_vec();
    for offset in [12, 512, 1024, 1536] {
        assert_eq!(bytes[offset..][..8], salt, "the salt at byte {offset}");
        bytes[offset..][..8].copy_from_slice(b"saltSALT");
    }
    golden.padded_bytes("log-segment", &bytes);

    fs::write(path, bytes).unwrap();
    records.iter().for_each(|record| expected.record(record.clone()).unwrap());
    assert_eq!(Files::open(scratch.path()).unwrap().1, expected);
}
