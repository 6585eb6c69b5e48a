//! What one client sees of another's data.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use ringfs_harness::{random_bytes, wait_until};

use crate::support::{MIB, assert_holds, contents, names, open, race, shell, two_views};

#[test]
fn the_next_open_sees_what_was_closed_or_synced() {
    let (a, b) = two_views();
    for (round, len) in (0..).zip([10, 3 * MIB + 1, 4096, 0, MIB, 7]) {
        let data = random_bytes(round, len);
        fs::write(a.join("closed"), &data).unwrap();
        assert_holds(b.join("closed"), &data);

        let mut file = File::create(b.join("synced")).unwrap();
        file.write_all(&data).unwrap();
        file.sync_all().unwrap();
        assert_holds(a.join("synced"), &data);
    }
}

#[test]
fn the_next_open_sees_a_run_of_synced_overwrites_and_their_mtime() {
    let (a, b) = two_views();
    for round in 0..3 {
        let (ours, theirs) = (a.join(round.to_string()), b.join(round.to_string()));
        fs::write(&ours, [0; 5000]).unwrap();
        assert_holds(&theirs, &[0; 5000]);
        // Until the other client's next renewal, the file counts as open there.
        std::thread::sleep(Duration::from_millis(900));
        let file = open(&ours);
        for byte in 1..=50 {
            file.write_all_at(&[byte; 5000], 0).unwrap();
            file.sync_all().unwrap();
        }
        assert_holds(&theirs, &[50; 5000]);
        assert_eq!(
            theirs.metadata().unwrap().modified().ok(),
            file.metadata().unwrap().modified().ok()
        );
    }
}

#[test]
fn the_next_stat_sees_each_edit() {
    let (a, b) = two_views();
    let stamp = |path: PathBuf| path.metadata().map(|it| (it.len(), it.modified().ok())).unwrap();
    // This is all that `make` asks.
    for round in 0..50 {
        open(a.join("source")).write_all_at(b"edit", round / 2).unwrap();
        assert_eq!(stamp(b.join("source")), stamp(a.join("source")));
        fs::write(b.join("object"), b"").unwrap();
        assert!(stamp(a.join("object")).1 > stamp(a.join("source")).1);
    }
}

#[test]
fn two_opens_at_once_both_see_an_overwrite_of_cached_pages() {
    let (a, b) = two_views();
    let len = 30 * MIB;
    for round in 0..4 {
        let data = vec![round; len];
        open(a.join("file")).write_all_at(&data, 0).unwrap();
        // The last page is the last to be dropped.
        let read_end = || {
            let mut last = [0];
            File::open(b.join("file")).unwrap().read_exact_at(&mut last, len as u64 - 1).unwrap();
            last[0]
        };
        assert_eq!(race(read_end, read_end), (round, round));
        assert_holds(b.join("file"), &data);
    }
}

#[test]
fn every_entry_of_a_long_listing_follows_a_change_of_size() {
    let (a, b) = two_views();
    // The kernel takes them in several replies.
    let files: Vec<_> = (0..150).map(|index| format!("{index:0200}")).collect();
    for text in ["short", "a longer text"] {
        files.iter().for_each(|name| fs::write(a.join(name), text).unwrap());
        assert_eq!(names(&b).len(), files.len());
        files.iter().for_each(|name| assert_holds(b.join(name), text.as_bytes()));
    }
}

#[test]
fn a_rename_does_not_overtake_the_writes_before_it() {
    let (a, b) = two_views();
    for round in 0..20 {
        let (data, mut file) = (random_bytes(round, 5000), File::create(a.join("new")).unwrap());
        file.write_all(&data).unwrap();
        fs::rename(a.join("new"), a.join("file")).unwrap();
        if round % 10 == 0 || round == 19 {
            assert_holds(b.join("file"), &data);
        }
    }
}

#[test]
fn a_directorys_rename_does_not_overtake_the_writes_to_a_file_that_was_moved_into_it() {
    let (a, b) = two_views();
    ["first", "second"].into_iter().for_each(|name| fs::create_dir(b.join(name)).unwrap());
    let mut file = File::create(a.join("first/file")).unwrap();
    file.write_all(b"one ").unwrap();
    fs::rename(a.join("first/file"), a.join("second/file")).unwrap();
    file.write_all(b"two").unwrap();
    fs::rename(a.join("second"), a.join("third")).unwrap();
    assert_holds(b.join("third/file"), b"one two");
}

#[test]
fn open_descriptors_follow_changes_with_no_sync() {
    let (a, b) = two_views();
    let (writer, reader) = (open(a.join("file")), open(b.join("file")));
    for text in ["first", "other", "and a longer one"] {
        writer.write_all_at(text.as_bytes(), 0).unwrap();
        wait_until("the reader sees the write", || contents(&reader) == text.as_bytes());
    }
    writer.set_len(3).unwrap();
    wait_until("the reader sees the truncate", || contents(&reader) == b"and");
}

#[test]
fn caches_are_dropped_though_size_and_mtime_are_the_same() {
    let (a, b) = two_views();
    let kept_open = open(b.join("file"));
    for round in 0..10 {
        let (data, file) = (random_bytes(round, 100_000), open(a.join("file")));
        file.write_all_at(&data, 0).unwrap();
        file.set_modified(UNIX_EPOCH).unwrap();
        drop(file);
        if round % 5 == 4 {
            wait_until("the descriptor sees the new bytes", || contents(&kept_open) == data);
        }
        assert_holds(b.join("file"), &data);
        assert_eq!(b.join("file").metadata().unwrap().mtime(), 0);
    }
}

#[test]
fn a_size_is_never_seen_before_its_data() {
    let (a, b) = two_views();
    let (mut writer, piece, pieces) = (open(a.join("file")), vec![0xff; 300_001], 100);
    let write = move || {
        for index in 0..pieces {
            writer.write_all(&piece).unwrap();
            if index % 7 == 0 {
                writer.sync_data().unwrap();
            }
        }
    };
    let mut seen = 0;
    let follow = || {
        let file = File::open(b.join("file")).unwrap();
        let mut tail = vec![0; file.metadata().unwrap().len() as usize - seen];
        file.read_exact_at(&mut tail, seen as u64).unwrap();
        assert!(!tail.contains(&0), "zeros after {seen}");
        seen += tail.len();
        seen == pieces * 300_001
    };
    race(write, || wait_until("the reader has seen it all", follow));
}

#[test]
fn late_write_back_does_not_undo_a_truncate() {
    let (a, b) = two_views();
    for (round, truncater) in [&a, &b, &a, &b].into_iter().enumerate() {
        let name = round.to_string();
        let writer = open(a.join(&name));
        writer.write_all_at(&vec![1; round * MIB + 5000], 0).unwrap();
        open(truncater.join(&name)).set_len(0).unwrap();
        drop(writer);
        assert_holds(b.join(&name), b"");
        open(b.join(&name)).set_len(4 * MIB as u64).unwrap();
        assert_holds(a.join(&name), &vec![0; 4 * MIB]);
    }
}

#[test]
fn a_write_after_another_clients_truncate_is_kept() {
    let (a, b) = two_views();
    let writer = open(a.join("file"));
    for _ in 0..5 {
        writer.write_all_at(b"old bytes", 0).unwrap();
        File::create(b.join("file")).unwrap();
        writer.write_all_at(b"new", 2).unwrap();
        writer.sync_all().unwrap();
        assert_holds(b.join("file"), b"\0\0new");
    }
}

#[test]
fn late_write_back_does_not_undo_an_mtime() {
    let (a, b) = two_views();
    let then = UNIX_EPOCH + Duration::new(1_000_000_000, 5);
    for len in [1, 5 * MIB + 1] {
        let mut file = File::create(a.join("source")).unwrap();
        file.write_all(&random_bytes(1, len)).unwrap();
        file.set_modified(then).unwrap();
        drop(file);
        shell(&a, "cp -p source copy; sync source copy");
        for path in [a.join("source"), b.join("source"), a.join("copy"), b.join("copy")] {
            assert_eq!(File::open(path).unwrap().metadata().unwrap().modified().unwrap(), then);
        }
    }
}

#[test]
fn writers_of_disjoint_bytes_do_not_disturb_each_other() {
    let (a, b) = two_views();
    let data = random_bytes(2, 2 * MIB + 99);
    let write_half = |file: File, parity| {
        for (index, piece) in data.chunks(1001).enumerate().skip(parity).step_by(2) {
            file.write_all_at(piece, index as u64 * 1001).unwrap();
            if index % 300 < 2 {
                contents(&file);
            }
        }
    };
    race(|| write_half(open(a.join("file")), 0), || write_half(open(b.join("file")), 1));
    assert_holds(a.join("file"), &data);
    assert_holds(b.join("file"), &data);
}

/// Each record is one byte, repeated. The bytes of the two writers differ in their top bit.
fn check_appends(record_len: usize, records: u8) {
    let (a, b) = two_views();
    let append = |path, first: u8| {
        let mut file = File::options().append(true).create(true).open(path).unwrap();
        for index in 0..records {
            assert_eq!(file.write(&vec![first + index; record_len]).unwrap(), record_len);
            if index % 4 == 0 {
                file.sync_data().unwrap();
            }
        }
    };
    race(|| append(a.join("log"), 0), || append(b.join("log"), 128));
    let log = fs::read(a.join("log")).unwrap();
    assert_holds(b.join("log"), &log);
    assert!(log.chunks(record_len).all(|record| record == vec![record[0]; record_len]), "torn");
    let (from_a, from_b): (Vec<u8>, Vec<u8>) =
        log.iter().step_by(record_len).partition(|&&byte| byte < 128);
    assert_eq!(from_a, Vec::from_iter(0..records));
    assert_eq!(from_b, Vec::from_iter(128..128 + records));
}

#[test]
fn appends_are_atomic_across_clients() {
    check_appends(37, 120);
    check_appends(70_001, 40);
    check_appends(MIB - 4096, 12);
}
