//! Stores through shared mappings.

use std::ffi::c_void;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::ptr::NonNull;

use nix::sys::mman::{MapFlags, MsFlags, ProtFlags, mmap, msync, munmap};
use nix::unistd::{Whence, lseek};
use ringfs_harness::{Cluster, Signal, random_bytes, wait_until};

use crate::support::{Clients, MIB, PAGE, SHARED, assert_holds, open, race, two_views};

struct Mapping {
    start: NonNull<c_void>,
    len: usize,
}

impl Mapping {
    /// It gives the file that length.
    fn new(file: &File, len: usize) -> Self {
        file.set_len(len as u64).unwrap();
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let start =
            unsafe { mmap(None, len.try_into().unwrap(), access, MapFlags::MAP_SHARED, file, 0) };
        Self { start: start.unwrap(), len }
    }

    fn store(&self, offset: usize, data: &[u8]) {
        assert!(offset + data.len() <= self.len);
        // SAFETY: these bytes are mapped.
        unsafe {
            self.start.cast::<u8>().add(offset).as_ptr().copy_from(data.as_ptr(), data.len())
        };
    }

    fn first_word(&self) -> u32 {
        // SAFETY: the first page is mapped, and aligned.
        unsafe { self.start.cast::<u32>().read_volatile() }
    }

    fn cached_bytes(&self) -> usize {
        let mut pages = vec![0u8; self.len.div_ceil(PAGE)];
        // SAFETY: this is the whole mapping, and `pages` has a byte for each of its pages.
        let result = unsafe { libc::mincore(self.start.as_ptr(), self.len, pages.as_mut_ptr()) };
        assert_eq!(result, 0);
        PAGE * pages.iter().filter(|&&page| page & 1 == 1).count()
    }

    fn sync(&self) {
        // SAFETY: this is the whole mapping.
        unsafe { msync(self.start, self.len, MsFlags::MS_SYNC) }.unwrap();
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: no pointer into it outlives a method.
        unsafe { munmap(self.start, self.len) }.unwrap();
    }
}

#[test]
fn shared_mappings_reach_other_clients_and_follow_them() {
    let (a, b) = two_views();
    let (file, mut data) = (open(a.join("file")), random_bytes(1, MIB + 100));
    let mapping = Mapping::new(&file, data.len());
    mapping.store(0, &data);
    mapping.sync();
    assert_holds(b.join("file"), &data);

    data[0] ^= 1;
    open(b.join("file")).write_all_at(&data[..1], 0).unwrap();
    wait_until("the mapping follows", || mapping.first_word().to_ne_bytes()[0] == data[0]);

    data[MIB] ^= 1;
    mapping.store(MIB, &data[MIB..]);
    drop((mapping, file));
    assert_holds(b.join("file"), &data);
}

#[test]
fn a_mapping_of_a_direct_descriptor_follows_other_clients() {
    let (a, b) = two_views();
    let writer = open(b.join("file"));
    let mut options = File::options();
    options.read(true).write(true).custom_flags(libc::O_DIRECT);
    let mapping = Mapping::new(&options.open(a.join("file")).unwrap(), PAGE);
    for word in 1..3u32 {
        assert_eq!(mapping.first_word(), word - 1);
        writer.write_all_at(&word.to_ne_bytes(), 0).unwrap();
        wait_until("the mapping follows", || mapping.first_word() == word);
    }
}

#[test]
fn the_search_for_data_finds_stores_that_the_kernel_still_holds() {
    let (a, _) = two_views();
    let (file, page) = (open(a.join("file")), PAGE as i64);
    let (mapping, copier) = (Mapping::new(&file, 64 * PAGE), File::open(a.join("file")).unwrap());
    mapping.store(32 * PAGE, &[1; PAGE]);
    // The kernel may send more than the page.
    let start = lseek(&copier, 0, Whence::SeekData).unwrap();
    assert!(start <= 32 * page);
    let end = lseek(&copier, 32 * page, Whence::SeekHole).unwrap();
    assert!((33 * page..64 * page).contains(&end));
    mapping.store(end as usize, &[2]);
    assert!(lseek(&copier, 32 * page, Whence::SeekHole).unwrap() > end);
}

#[test]
fn locked_increments_through_mappings_all_count() {
    let (a, b) = two_views();
    // It cannot see who maps the file.
    let hidden = SHARED.cluster.mount_in_pid_namespace();
    let count = |file: File| {
        let mapping = Mapping::new(&file, PAGE);
        for _ in 0..300 {
            file.lock().unwrap();
            mapping.store(0, &(mapping.first_word() + 1).to_ne_bytes());
            file.unlock().unwrap();
        }
        // Unmapping would send the stores.
        (file, std::mem::ManuallyDrop::new(mapping).start.addr())
    };
    for (name, other) in [("seen", b), ("unseen", hidden.join(a.file_name().unwrap()))] {
        let files = (open(a.join(name)), open(other.join(name)));
        let (first, second) = race(|| count(files.0), || count(files.1));
        for (file, _) in [&first, &second] {
            file.lock_shared().unwrap();
        }
        for (_, start) in [first, second] {
            let start = NonNull::new(start.get() as *mut c_void).unwrap();
            assert_eq!(Mapping { start, len: PAGE }.first_word(), 600, "{name}");
        }
    }
}

#[test]
fn stores_after_the_close_are_seen_once_they_are_unmapped() {
    let (a, b) = two_views();
    for round in 1..=20 {
        // The second puts off the kernel's release of the file, which is otherwise only a little late.
        let file = open(a.join("file"));
        let [mapping, _second] = [(); 2].map(|()| Mapping::new(&file, 4 * PAGE));
        drop(file);
        mapping.store(0, &[round; 4 * PAGE]);
        drop(mapping);
        assert_holds(b.join("file"), &[round; 4 * PAGE]);
    }
}

#[test]
fn a_client_that_is_stopped_first_collects_the_stores() {
    let Clients { a, b, cluster: _cluster } = Clients::start("rw");
    let file = open(a.join("file"));
    let mapping = Mapping::new(&file, PAGE);
    mapping.store(0, &[9; PAGE]);
    a.signal(Signal::SIGTERM);
    assert!(a.wait().success());
    assert_holds(b.join("file"), &[9; PAGE]);
}

#[test]
fn drop_behind_keeps_long_streams_out_of_the_cache_and_loses_no_store() {
    let cluster = Cluster::start(1);
    let mount = cluster.mount_with(&["--mirror-depth", "1", "-o", "drop_behind"]);
    let (path, mut data) = (mount.join("file"), random_bytes(1, 96 * MIB));
    let file = File::create_new(&path).unwrap();
    let mapping = Mapping::new(&file, data.len());
    let is_mostly_dropped = || mapping.cached_bytes() < 80 * MIB;
    file.write_all_at(&data, 0).unwrap();
    wait_until("what was written is dropped", is_mostly_dropped);

    mapping.store(70 * MIB, b"stored");
    data[70 * MIB..][..6].copy_from_slice(b"stored");
    let (mut reader, mut part) = (File::open(&path).unwrap(), vec![0; MIB]);
    for expected in data.chunks(MIB) {
        reader.read_exact(&mut part).unwrap();
        assert!(part == expected);
    }
    wait_until("what was read is dropped", || mapping.cached_bytes() < 88 * MIB);
    mapping.sync();
    assert!(std::fs::read(cluster.mount(1).join("file")).unwrap() == data);
}
