//! `O_DIRECT`, with plain and with asynchronous calls.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use ringfs_harness::{Signal, random_bytes, wait_until};

use crate::support::{Clients, MIB, PAGE, assert_holds, contents, open, race, two_views};

const PREAD: u16 = 0;
const PWRITE: u16 = 1;

fn open_with(path: impl AsRef<Path>, flags: i32) -> File {
    File::options().read(true).write(true).create(true).custom_flags(flags).open(path).unwrap()
}

/// Submits all at once through the kernel's asynchronous I/O. Each is an offset and a buffer.
fn asynchronously(file: &File, opcode: u16, requests: &mut [(usize, Vec<u8>)]) -> Vec<i64> {
    let control = |(offset, buffer): &mut (usize, Vec<u8>)| {
        let what = u64::from(opcode) | (file.as_raw_fd() as u64) << 32;
        [0, 0, what, buffer.as_mut_ptr() as u64, buffer.len() as u64, *offset as u64, 0, 0]
    };
    let controls: Vec<[u64; 8]> = requests.iter_mut().map(control).collect();
    let pointers: Vec<_> = controls.iter().map(|control| control.as_ptr()).collect();
    let (count, mut context, mut events) = (controls.len(), 0u64, vec![[0i64; 4]; controls.len()]);
    // SAFETY: the arrays have the layouts of `iocb` and `io_event`, and all that they point at
    // outlives the context.
    unsafe {
        Errno::result(libc::syscall(libc::SYS_io_setup, count, &mut context)).unwrap();
        let submitted = libc::syscall(libc::SYS_io_submit, context, count, pointers.as_ptr());
        let ended = libc::syscall(
            libc::SYS_io_getevents,
            context,
            count,
            count,
            events.as_mut_ptr(),
            0usize,
        );
        libc::syscall(libc::SYS_io_destroy, context);
        assert_eq!([submitted, ended], [count as i64; 2]);
    }
    events.iter().map(|event| event[2]).collect()
}

#[test]
fn a_direct_write_is_seen_by_another_clients_direct_read_at_once() {
    let (a, b) = two_views();
    let writer = open_with(a.join("file"), libc::O_DIRECT);
    let reader = File::options().read(true).custom_flags(libc::O_DIRECT).open(b.join("file"));
    let readers = [reader.unwrap(), open_with(b.join("file"), libc::O_DIRECT)];
    // Past the end, over data, into a hole, and across blocks.
    for (seed, offset) in (0..).zip([0, 0, 3 * MIB, 2 * PAGE, MIB - 100, 4 * MIB]) {
        let data = random_bytes(seed, PAGE);
        writer.write_all_at(&data, offset as u64).unwrap();
        for reader in readers.iter().cycle().skip(seed as usize).take(2) {
            let mut found = vec![0; PAGE];
            reader.read_exact_at(&mut found, offset as u64).unwrap();
            assert!(found == data, "at {offset}");
        }
    }
}

#[test]
fn completed_asynchronous_writes_outlive_their_client() {
    let Clients { a, b, cluster: _cluster } = Clients::start("rw");
    let data = random_bytes(1, 16 * PAGE);
    let files = [("sync", libc::O_SYNC), ("dsync", libc::O_DSYNC), ("later", libc::O_SYNC)];
    let files = files.map(|(name, flags)| {
        let file =
            open_with(a.join(name), flags | if name == "later" { 0 } else { libc::O_DIRECT });
        fcntl(&file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).unwrap();
        // The kernel waits for a write past the end.
        file.set_len(data.len() as u64).unwrap();
        (name, file)
    });
    for (_, file) in &files {
        let mut writes: Vec<_> =
            (0..).step_by(PAGE).zip(data.chunks(PAGE).map(Vec::from)).collect();
        assert_eq!(asynchronously(file, PWRITE, &mut writes), [PAGE as i64; 16]);
    }
    a.signal(Signal::SIGKILL);
    for (name, _) in &files {
        assert_holds(b.join(name), &data);
        assert_eq!(crate::support::disk_usage(&b.join(name)), data.len());
    }
}

#[test]
fn direct_writes_to_one_file_are_under_way_together() {
    let Clients { a, cluster, .. } = Clients::start("rw");
    let file = open_with(a.join("file"), libc::O_DIRECT);
    file.set_len(8 * MIB as u64).unwrap();
    file.write_all_at(&[1; PAGE], 0).unwrap();
    (0..3).for_each(|server| cluster.signal(server, Signal::SIGSTOP));
    std::thread::scope(|scope| {
        let (sender, threads) = std::sync::mpsc::channel();
        for block in 0..8 {
            let (sender, file) = (sender.clone(), &file);
            scope.spawn(move || {
                sender.send(nix::unistd::gettid()).unwrap();
                file.write_all_at(&[1; PAGE], block * MIB as u64).unwrap();
            });
        }
        for thread in threads.iter().take(8) {
            let waits_in =
                || fs::read_to_string(format!("/proc/self/task/{thread}/wchan")).unwrap();
            wait_until("the write is at the client", || waits_in() == "request_wait_answer");
        }
        (0..3).for_each(|server| cluster.signal(server, Signal::SIGCONT));
    });
}

#[test]
fn a_buffered_read_after_a_direct_write_is_never_stale() {
    let (a, _) = two_views();
    let (len, is_done) = (160 * PAGE, AtomicBool::new(false));
    fs::write(a.join("file"), vec![0; len]).unwrap();
    let (writer, reader) = (open_with(a.join("file"), libc::O_DIRECT), open(a.join("file")));
    let read = || {
        while !is_done.load(Ordering::Relaxed) {
            contents(&reader);
        }
    };
    let write = || {
        let stale = (1..=255).find(|&round| {
            assert_eq!(asynchronously(&writer, PWRITE, &mut [(0, vec![round; len])]), [len as i64]);
            contents(&reader) != vec![round; len]
        });
        is_done.store(true, Ordering::Relaxed);
        stale
    };
    assert_eq!(race(read, write).1, None);
}

#[test]
fn asynchronous_reads_follow_a_file_that_another_client_grows() {
    let (a, b) = two_views();
    let (reader, writer) = (open_with(a.join("file"), libc::O_DIRECT), open(b.join("file")));
    for offset in [0, PAGE] {
        writer.write_all_at(&[7; PAGE], offset as u64).unwrap();
        writer.sync_all().unwrap();
        let mut read = [(offset, vec![0; PAGE])];
        wait_until("the data shows", || asynchronously(&reader, PREAD, &mut read) == [PAGE as i64]);
        assert_eq!(read[0].1, [7; PAGE]);
    }
}
