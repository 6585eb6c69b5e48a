//! The many ways to reach a file's bytes, and the space that they take.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statvfs::statvfs;
use nix::unistd::{Whence, lseek};
use ringfs_harness::random_bytes;

use crate::support::{MIB, PAGE, SHARED, assert_holds, contents, disk_usage, open, two_views};

#[test]
fn synchronous_and_direct_writes_are_seen_at_once() {
    let (a, b) = two_views();
    for flags in [
        libc::O_SYNC,
        libc::O_DSYNC,
        libc::O_SYNC | libc::O_APPEND,
        libc::O_SYNC | libc::O_DIRECT,
        libc::O_DIRECT,
    ] {
        let (name, data) = (flags.to_string(), random_bytes(flags as u64, MIB + PAGE));
        let mut options = File::options();
        let file = options
            .read(true)
            .write(true)
            .create(true)
            .custom_flags(flags)
            .open(a.join(&name))
            .unwrap();
        file.write_all_at(&data, 0).unwrap();
        assert_holds(b.join(&name), &data);
        assert!(contents(&file) == data);
    }
}

#[test]
fn du_and_lseek_find_the_holes() {
    let (a, b) = two_views();
    let (file, far) = (open(a.join("file")), 1i64 << 40);
    file.write_all_at(&[1; 3 * PAGE], 0).unwrap();
    file.write_all_at(&[2; PAGE], far as u64).unwrap();
    file.set_len(2 * far as u64).unwrap();
    assert_eq!(disk_usage(&b.join("file")), 4 * PAGE);
    let (punch, page) =
        (FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE, PAGE as i64);
    fallocate(&file, punch, page, page).unwrap();
    assert_eq!(disk_usage(&b.join("file")), 3 * PAGE);

    for file in [file, open(b.join("file"))] {
        let holes = [0, 2 * page, far].map(|from| lseek(&file, from, Whence::SeekHole));
        assert_eq!(holes, [page, 3 * page, far + page].map(Ok));
        let data = [1, page, 3 * page, far + page].map(|from| lseek(&file, from, Whence::SeekData));
        assert_eq!(data, [Ok(1), Ok(2 * page), Ok(far), Err(Errno::ENXIO)]);
        assert_eq!(lseek(&file, 2 * far, Whence::SeekHole), Err(Errno::ENXIO));
    }
}

#[test]
fn fallocate_extends_zeroes_and_punches() {
    let (a, b) = two_views();
    let (file, mut data) = (open(a.join("file")), random_bytes(2, 3 * MIB));
    file.write_all_at(&data, 0).unwrap();
    let keep = FallocateFlags::FALLOC_FL_KEEP_SIZE;
    let (zero, punch) =
        (FallocateFlags::FALLOC_FL_ZERO_RANGE, FallocateFlags::FALLOC_FL_PUNCH_HOLE | keep);
    let steps = [
        (FallocateFlags::empty(), 5..3 * MIB + 5),
        (keep, 0..9 * MIB),
        (punch, 77..2 * MIB + 1),
        (zero, 3 * MIB - 9..4 * MIB),
    ];
    for (mode, bytes) in steps {
        fallocate(&file, mode, bytes.start as i64, bytes.len() as i64).unwrap();
        if !mode.contains(keep) {
            data.resize(bytes.end, 0);
        }
        if [zero, punch].contains(&mode) {
            data[bytes].fill(0);
        }
        assert_holds(b.join("file"), &data);
    }
    let collapse = FallocateFlags::FALLOC_FL_COLLAPSE_RANGE;
    assert_eq!(fallocate(&file, collapse, 0, PAGE as i64), Err(Errno::EOPNOTSUPP));
    assert_eq!(fallocate(&file, FallocateFlags::empty(), 0, 1 << 59), Err(Errno::ENOSPC));
}

#[test]
fn du_counts_what_fallocate_gave_once() {
    let (a, b) = two_views();
    let (file, page, keep) =
        (open(a.join("file")), PAGE as i64, FallocateFlags::FALLOC_FL_KEEP_SIZE);
    let pages = || [&a, &b].map(|mount| disk_usage(&mount.join("file")) / PAGE);
    fallocate(&file, FallocateFlags::empty(), page - 1, 2).unwrap();
    assert_eq!(pages(), [2; 2]);
    assert_eq!(lseek(&file, 0, Whence::SeekData), Err(Errno::ENXIO));
    fallocate(&file, keep, 0, 100 * page).unwrap();
    file.write_all_at(&[1; 2 * PAGE], 99 * PAGE as u64).unwrap();
    file.sync_all().unwrap();
    assert_eq!(pages(), [101; 2]);
    fallocate(&file, FallocateFlags::FALLOC_FL_ZERO_RANGE, 100 * page, 50_000 * page).unwrap();
    assert_eq!(pages(), [50_100; 2]);
    for (start, count, left) in [(10, 10, 50_090), (100, 40_000, 10_090)] {
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | keep;
        fallocate(&file, punch, start * page, count * page).unwrap();
        assert_eq!(pages(), [left; 2]);
    }
    file.set_len(30 * PAGE as u64).unwrap();
    assert_eq!(pages(), [20; 2]);
    assert_holds(b.join("file"), &[0; 30 * PAGE]);
}

#[test]
fn copy_file_range_copies_between_any_offsets() {
    let (a, b) = two_views();
    let data = random_bytes(3, 2 * MIB + 17);
    fs::write(b.join("source"), &data).unwrap();
    let (source, copy) = (open(a.join("source")), open(a.join("copy")));
    let (mut from, mut to) = (1000, 3);
    let (input, output) = (source.as_raw_fd(), copy.as_raw_fd());
    // SAFETY: the offsets are valid for the call.
    let mut step =
        || unsafe { libc::copy_file_range(input, &mut from, output, &mut to, 9 * MIB, 0) };
    while Errno::result(step()).unwrap() > 0 {}
    drop(copy);
    assert_holds(b.join("copy"), &[&[0; 3], &data[1000..]].concat());
}

#[test]
fn df_counts_a_shared_disk_once_and_divides_by_the_depth() {
    let size =
        |path: &Path| statvfs(path).map(|fs| fs.blocks() * fs.fragment_size()).unwrap() as f64;
    two_views();
    let disk = size(SHARED.cluster.sandbox.path());
    for depth in [1, 3] {
        let mount = SHARED.cluster.mount(depth);
        let share = size(&mount) * f64::from(depth) / disk;
        assert!((0.9..=1.0).contains(&share), "{share} of the disk at depth {depth}");
        mount.unmount();
    }
}
