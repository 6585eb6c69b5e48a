//! The many ways to reach a file's bytes, and the space that they take.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::mman::{MapFlags, MsFlags, ProtFlags, mmap, msync, munmap};
use nix::sys::statvfs::statvfs;
use nix::unistd::{Whence, lseek};
use ringfs_harness::{random_bytes, wait_until};

use crate::support::{MIB, SHARED, assert_holds, contents, open, two_views};

const PAGE: usize = 4096;

/// `call` gets the start of a shared mapping, and a way to sync it.
fn mapped(file: &File, len: usize, call: impl FnOnce(*mut u8, &dyn Fn())) {
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: the kernel chooses the address, so nothing is replaced.
    let start =
        unsafe { mmap(None, len.try_into().unwrap(), access, MapFlags::MAP_SHARED, file, 0) }
            .unwrap();
    // SAFETY: this is the mapping just made.
    call(start.as_ptr().cast(), &|| unsafe { msync(start, len, MsFlags::MS_SYNC) }.unwrap());
    // SAFETY: the pointer does not outlive `call`.
    unsafe { munmap(start, len) }.unwrap();
}

#[test]
fn shared_mappings_reach_other_clients_and_follow_them() {
    let (a, b) = two_views();
    let (file, mut data) = (open(a.join("file")), random_bytes(1, MIB + 100));
    file.set_len(data.len() as u64).unwrap();
    mapped(&file, data.len(), |start, sync| {
        // SAFETY: the mapping is as long as the data.
        unsafe { start.copy_from(data.as_ptr(), data.len()) };
        sync();
        assert_holds(b.join("file"), &data);

        data[0] ^= 1;
        open(b.join("file")).write_all_at(&data[..1], 0).unwrap();
        // SAFETY: the first byte is mapped.
        wait_until("the mapping follows", || unsafe { start.read_volatile() } == data[0]);

        data[MIB] ^= 1;
        // SAFETY: the mapping goes on past this byte.
        unsafe { start.add(MIB).write_volatile(data[MIB]) };
    });
    drop(file);
    assert_holds(b.join("file"), &data);
}

#[test]
fn synchronous_writes_are_seen_at_once_and_direct_ones_after_a_sync() {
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
        if flags == libc::O_DIRECT {
            file.sync_data().unwrap();
        }
        assert_holds(b.join(&name), &data);
        assert!(contents(&file) == data);
    }
}

fn disk_usage(path: &Path) -> usize {
    File::open(path).unwrap().metadata().unwrap().blocks() as usize * 512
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
