//! What a client keeps when it is told to stop, and which call hears of a loss.

use std::fs::{self, File};
use std::os::fd::IntoRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering};

use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;
use ringfs_harness::{Signal, fail, ringfs, succeed, wait_until};

use crate::support::{Clients, assert_holds, errno, names, open, race};

fn close(file: File) -> Result<(), Errno> {
    nix::unistd::close(file.into_raw_fd())
}

#[test]
fn sigterm_keeps_every_file_whose_close_succeeded() {
    let Clients { b, cluster, .. } = Clients::start("rw");
    for round in 0..4 {
        let (mount, closed) = (cluster.mount(2), AtomicUsize::new(0));
        fs::create_dir(mount.join(round.to_string())).unwrap();
        // It goes on working after the mount is detached.
        let directory = File::open(mount.join(round.to_string())).unwrap();
        let make = |name: usize| {
            let flags = OFlag::O_CREAT | OFlag::O_WRONLY | OFlag::O_CLOEXEC;
            let file = File::from(openat(&directory, &*name.to_string(), flags, Mode::S_IRWXU)?);
            // Empty ones need no server, and so are made fastest.
            errno(file.write_all_at(&b"data"[..name % 2 * 4], 0))?;
            close(file)
        };
        let work = || {
            while make(closed.load(Ordering::SeqCst)).is_ok() {
                closed.fetch_add(1, Ordering::SeqCst);
            }
        };
        race(work, || {
            wait_until("the work is under way", || closed.load(Ordering::SeqCst) > 50);
            mount.signal(Signal::SIGTERM);
            assert!(mount.wait().success());
        });
        for name in 0..closed.into_inner() {
            assert_holds(b.join(format!("{round}/{name}")), &b"data"[..name % 2 * 4]);
        }
    }
}

#[test]
fn unmount_returns_only_when_the_servers_have_every_change() {
    let Clients { a, b, cluster } = Clients::start("timeout=2s");
    for mount in [&a, &b] {
        fs::create_dir(mount.join(&mount.name)).unwrap();
    }
    let make = |mount: &ringfs_harness::Mount, count| {
        (0..count).for_each(|name| drop(open(mount.join(format!("{}/{name}", mount.name)))));
    };
    let held = open(a.join("held"));
    assert!(fail(ringfs(["unmount"]).arg(&*a)).contains("busy"));
    drop(held);
    make(&a, 3000);
    succeed(ringfs(["unmount"]).arg(&*a));
    a.signal(Signal::SIGKILL);
    assert!(fail(ringfs(["unmount"]).arg(&*a)).contains("not mounted"));
    assert_eq!(names(&b.join(&a.name)).len(), 3000);

    // Under the directory's lease, a change needs no server.
    make(&b, 100);
    (0..3).for_each(|server| cluster.signal(server, Signal::SIGSTOP));
    if File::create(b.join(&b.name).join("last")).is_ok() {
        assert!(fail(ringfs(["unmount"]).arg(&*b)).contains("may be lost"));
    }
}

#[test]
fn a_lost_write_is_reported_once_by_a_descriptor_that_is_opened_later() {
    let Clients { a, cluster, .. } = Clients::start("timeout=1s");
    let [closed, kept_open] = ["closed", "open"].map(|name| open(a.join(name)));
    File::open(&a).unwrap().sync_all().unwrap();
    cluster.kill(&[0, 1, 2]);
    for file in [&closed, &kept_open] {
        file.write_all_at(b"lost", 0).unwrap();
    }
    let log = || cluster.sandbox.log(&a.name);
    wait_until("both are given up", || log().matches("is lost").count() >= 2);
    assert_eq!(close(closed), Err(Errno::EIO));
    (0..3).for_each(|server| cluster.start_server(server));
    wait_until("the mount works again", || open_synced(&a.join("after")).is_ok());
    for name in ["closed", "open"] {
        assert_eq!(close(open(a.join(name))), Ok(()), "{name}");
        assert_eq!(errno(open_synced(&a.join(name))), Err(Errno::EIO), "{name}");
        assert_eq!(errno(open_synced(&a.join(name))), Ok(()), "{name}");
    }
    assert_eq!(errno(kept_open.sync_all()), Err(Errno::EIO));
}

fn open_synced(path: &std::path::Path) -> std::io::Result<()> {
    File::options().append(true).create(true).open(path)?.sync_all()
}
