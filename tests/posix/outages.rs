//! Calls that meet dead or frozen servers.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};

use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;
use ringfs_harness::{Signal, random_bytes, wait_until};

use crate::support::{
    Clients, MIB, assert_holds, end_of, errno, names, open, race, shell, wait_for_call,
};

#[test]
fn calls_give_eio_without_servers_and_the_mount_recovers_with_them() {
    let Clients { a, b, cluster } = Clients::start("timeout=2s");
    let data = random_bytes(1, 2 * MIB);
    fs::write(b.join("old"), &data).unwrap();
    let (unread, written) = (open(a.join("old")), open(a.join("new")));
    written.sync_all().unwrap();
    cluster.kill(&[0, 1, 2]);

    let read = || errno(unread.read_at(&mut [0; 10], 0));
    let write = || errno(written.write_all_at(b"data", 0).and_then(|()| written.sync_all()));
    assert_eq!(race(read, write), (Err(Errno::EIO), Err(Errno::EIO)));
    // What is unreachable must not look deleted or empty.
    let list = || errno(b.read_dir().and_then(|mut entries| entries.next().unwrap()));
    assert_eq!(race(list, || errno(File::open(a.join("old")))), (Err(Errno::EIO), Err(Errno::EIO)));
    b.unmount();

    (0..3).for_each(|server| cluster.start_server(server));
    cluster.wait_healthy();
    wait_until("the mount works again", || fs::write(a.join("after"), b"after").is_ok());
    assert_holds(a.join("old"), &data);
    // The write that was given up may be reported once more.
    let _ = written.sync_all();
    written.write_all_at(b"again", 0).unwrap();
    written.sync_all().unwrap();
    assert_holds(cluster.mount(2).join("new"), b"again");
}

#[test]
fn an_unmount_without_servers_succeeds_if_they_have_every_change() {
    let Clients { a, b, cluster } = Clients::start("timeout=1s");
    fs::write(a.join("file"), b"data").unwrap();
    // These leave a lock and a lease to give back.
    let locked = open(b.join("file"));
    locked.lock().unwrap();
    fs::create_dir(b.join("directory")).unwrap();
    File::open(&b).unwrap().sync_all().unwrap();
    cluster.kill(&[0, 1, 2]);
    drop(locked);
    a.unmount();
    b.unmount();
}

#[test]
fn a_submount_survives_an_outage_and_another_clients_changes_beside_it() {
    let Clients { a, b, cluster } = Clients::start("timeout=1s");
    shell(&a, "mkdir -p above/point; mount -t tmpfs none above/point; echo kept >above/point/file");
    let file = a.join("above/point/file");
    shell(&b, "touch above/other above/point/hidden; chmod 700 above; ! rmdir above/point");
    shell(&b, "mkdir -p full/entry; ! mv -T above/point full");
    assert_holds(&file, b"kept\n");
    cluster.kill(&[0, 1, 2]);
    wait_until("the leases have ended", || a.join("above/missing").try_exists().is_err());
    let _ = File::open(&file);
    (0..3).for_each(|server| cluster.start_server(server));
    wait_until("the mount works again", || a.join("above/other").exists());
    assert_holds(&file, b"kept\n");
}

#[test]
fn a_signal_ends_the_wait_for_the_servers() {
    let Clients { a, cluster, .. } = Clients::start("timeout=1h");
    (0..3).for_each(|server| cluster.signal(server, Signal::SIGSTOP));
    let interrupt = |name: &str, handler: &str| {
        let mut shell = Command::new("bash");
        shell.args(["-c", &format!("{handler} read <\"$0\"")]).arg(a.join(name));
        let child = cluster.sandbox.spawn(name, &mut shell);
        wait_for_call(&child, "wchan", "request_wait_answer");
        kill(Pid::from_raw(child.id() as i32), Signal::SIGTERM).unwrap();
        end_of(child)
    };
    assert_eq!(interrupt("fatal", "").signal(), Some(libc::SIGTERM));
    assert_eq!(interrupt("handled", "trap 'exit 42' TERM;").code(), Some(42));

    (0..3).for_each(|server| cluster.signal(server, Signal::SIGCONT));
    fs::write(a.join("file"), b"data").unwrap();
}

#[test]
fn a_call_that_is_retried_is_applied_once() {
    let Clients { a, b, cluster } = Clients::start("rw");
    let (rounds, failovers) = (AtomicUsize::new(0), AtomicUsize::new(0));
    // Applied twice, each of these would fail or leave a trace.
    let work = || {
        let mut log = File::options().append(true).create(true).open(a.join("log")).unwrap();
        while failovers.load(Ordering::SeqCst) < 3 {
            let round = rounds.fetch_add(1, Ordering::SeqCst);
            fs::create_dir(a.join("directory")).unwrap();
            fs::hard_link(a.join("log"), a.join("directory/link")).unwrap();
            fs::rename(a.join("directory/link"), a.join("link")).unwrap();
            fs::remove_dir(a.join("directory")).unwrap();
            fs::remove_file(a.join("link")).unwrap();
            log.write_all(&[round as u8]).unwrap();
        }
    };
    let disturb = || {
        for _ in 0..3 {
            let (leader, before) = (cluster.leader(), rounds.load(Ordering::SeqCst));
            cluster.kill(&[leader]);
            wait_until("the work goes on", || rounds.load(Ordering::SeqCst) > before + 5);
            cluster.start_server(leader);
            cluster.wait_healthy();
            failovers.fetch_add(1, Ordering::SeqCst);
        }
    };
    race(disturb, work);
    assert_holds(b.join("log"), &Vec::from_iter((0..rounds.into_inner()).map(|round| round as u8)));
    assert_eq!(names(&b), ["log"]);
    assert_eq!(b.join("log").metadata().unwrap().nlink(), 1);
}
