//! What a client holds in the cluster, and what happens to it when the client stops.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use nix::errno::Errno;
use nix::sys::statvfs::statvfs;
use ringfs_harness::{Cluster, Signal, random_bytes, wait_until};

use crate::support::{Clients, MIB, assert_holds, contents, errno, names, open, shell};

fn inodes(mount: &Path) -> u64 {
    let usage = statvfs(mount).unwrap();
    usage.files() - usage.files_free()
}

fn stored_bytes(cluster: &Cluster) -> u64 {
    let used = |server| cluster.server_status(server)["stored_bytes"].as_u64().unwrap();
    (0..3).map(used).sum()
}

#[test]
fn an_unlinked_file_works_until_its_last_close_anywhere_and_is_then_freed() {
    let Clients { a, b, cluster } = Clients::start("rw");
    let mut data = random_bytes(1, 8 * MIB);
    fs::write(a.join("held"), &data).unwrap();
    fs::write(a.join("loose"), &data).unwrap();
    wait_until("both files are counted", || stored_bytes(&cluster) >= 32 * MIB as u64);
    let held = open(b.join("held"));
    fs::remove_file(a.join("held")).unwrap();
    // A new leader must learn of open files before it frees any.
    let leader = cluster.leader();
    cluster.kill(&[leader]);
    cluster.start_server(leader);
    cluster.wait_healthy();
    fs::remove_file(a.join("loose")).unwrap();
    wait_until("the file that nobody holds is freed", || {
        inodes(&a) <= 2 && stored_bytes(&cluster) < 20 * MIB as u64
    });

    assert_eq!(held.metadata().unwrap().nlink(), 0);
    held.write_all_at(b"more", data.len() as u64).unwrap();
    held.sync_all().unwrap();
    data.extend(b"more");
    assert!(contents(&held) == data);
    drop(held);
    wait_until("it is freed", || inodes(&a) == 1 && stored_bytes(&cluster) < MIB as u64);
}

#[test]
fn a_file_that_was_opened_under_a_lease_outlasts_its_rename_and_removal_in_one_batch() {
    let Clients { a, b, cluster: _cluster } = Clients::start("rw");
    shell(&b, "echo data | tee old{0..7}");
    b.unmount();
    let held = (0..8).map(|round| {
        // So many changes take the directory's lease.
        shell(&a, "touch other{1..8}; rm other*");
        let [old, new] = ["old", "new"].map(|name| a.join(format!("{name}{round}")));
        let file = File::open(&old).unwrap();
        fs::rename(old, &new).and_then(|()| fs::remove_file(new)).unwrap();
        // The leader frees it after a pause, unless the next renewal comes first.
        std::thread::sleep(std::time::Duration::from_millis(450));
        file
    });
    for file in held.collect::<Vec<_>>() {
        assert_eq!((file.metadata().unwrap().nlink(), contents(&file)), (0, b"data\n".into()));
    }
}

#[test]
fn a_dead_clients_locks_leases_and_orphans_are_released_and_its_synced_files_stay() {
    let Clients { a, b, cluster: _cluster } = Clients::start("rw");
    let overwritten = open(a.join("overwritten"));
    let (locked, mut orphan) = (open(a.join("locked")), open(a.join("orphan")));
    locked.lock().unwrap();
    let rival = open(b.join("locked"));
    orphan.write_all(b"data").unwrap();
    fs::remove_file(a.join("orphan")).unwrap();
    let mut log = File::options().append(true).create(true).open(a.join("log")).unwrap();
    log.write_all(b"first ").unwrap();
    log.sync_all().unwrap();
    fs::create_dir(a.join("burst")).unwrap();
    (0..50).for_each(|name| _ = File::create(a.join(format!("burst/{name}"))).unwrap());
    File::open(a.join("burst")).unwrap().sync_all().unwrap();
    for byte in 1..=50 {
        overwritten.write_all_at(&[byte; 10], 0).unwrap();
        overwritten.sync_all().unwrap();
    }
    a.signal(Signal::SIGKILL);

    assert!(rival.try_lock().is_err());
    File::options().append(true).open(b.join("log")).unwrap().write_all(b"second").unwrap();
    assert_holds(b.join("log"), b"first second");
    assert_eq!(names(&b.join("burst")).len(), 50);
    assert_holds(b.join("overwritten"), &[50; 10]);
    wait_until("the lock is free", || rival.try_lock().is_ok());
    // The root, three files, and the directory with its own.
    wait_until("the orphan is freed", || inodes(&b) == 55);
}

#[test]
fn a_client_that_dies_between_a_rename_and_its_close_leaves_a_whole_file() {
    let Clients { a, b, cluster: _cluster } = Clients::start("rw");
    fs::write(a.join("file"), b"old").unwrap();
    let mut file = File::create(a.join("new")).unwrap();
    file.write_all(b"new").unwrap();
    fs::rename(a.join("new"), a.join("file")).unwrap();
    File::open(&a).unwrap().sync_all().unwrap();
    a.signal(Signal::SIGKILL);
    assert_holds(b.join("file"), b"new");
}

#[test]
fn a_frozen_reader_is_not_waited_for_until_its_session_ends_and_sees_the_changes_when_it_wakes() {
    let Clients { a, b, cluster } = Clients::start("rw");
    shell(&a, "mkdir tree; cd tree; echo old | tee edited replaced removed; sync .");
    let read = |view: &Path| shell(view, "cd tree; ls; cat *");
    read(&b);
    b.signal(Signal::SIGSTOP);
    shell(&a, "cd tree; echo new >edited; echo newer >new; mv new replaced; rm removed; sync .");
    assert_eq!(cluster.status()["mounts"], 2);
    b.signal(Signal::SIGCONT);
    assert_eq!(read(&b), "edited\nreplaced\nnew\nnewer\n");
}

#[test]
fn what_a_dead_client_never_published_is_not_there_after_a_truncate_or_a_punch() {
    let Clients { a, b, cluster } = Clients::start("rw");
    fs::write(a.join("grown"), b"").unwrap();
    open(a.join("punched")).set_len(MIB as u64).unwrap();
    let files = ["grown", "punched"].map(|name| open(a.join(name)));
    // A whole block goes out at once, and its publish half a second later.
    files.iter().for_each(|file| file.write_all_at(&vec![1; MIB], 0).unwrap());
    std::thread::sleep(std::time::Duration::from_millis(200));
    a.signal(Signal::SIGKILL);
    wait_until("the session has expired", || cluster.status()["mounts"] == 1);

    // On a slow machine the publish came in time, and the bytes are the file's own.
    let kept = vec![1; b.join("grown").metadata().unwrap().len() as usize];
    shell(&b, "truncate -s 1M grown; fallocate --punch-hole -l 1M punched");
    assert_holds(b.join("grown"), &[&kept[..], &vec![0; MIB - kept.len()]].concat());
    assert_holds(cluster.mount(2).join("punched"), &vec![0; MIB]);
}

#[test]
fn a_client_frozen_past_its_lease_reports_its_losses_and_keeps_its_creates() {
    let Clients { a, b, cluster: _cluster } = Clients::start("rw");
    let (locked, plain) = (open(a.join("locked")), open(a.join("plain")));
    locked.lock().unwrap();
    fs::create_dir(a.join("burst")).unwrap();
    let create = |name: usize| fs::write(a.join(format!("burst/{name}")), name.to_string());
    (0..200).for_each(|name| create(name).unwrap());
    locked.write_all_at(b"stale", 0).unwrap();
    plain.write_all_at(b"plain", 0).unwrap();
    a.signal(Signal::SIGSTOP);

    let successor = open(b.join("locked"));
    successor.lock().unwrap();
    successor.write_all_at(b"fresh", 0).unwrap();
    successor.sync_all().unwrap();
    let rival = File::create_new(b.join("burst/199")).and_then(|mut file| file.write_all(b"rival"));
    a.signal(Signal::SIGCONT);

    assert_eq!(errno(locked.sync_all()), Err(Errno::EIO));
    assert_eq!(errno(locked.write_at(b"stale", 0)), Err(Errno::EIO));
    assert_eq!(errno(locked.unlock()), Err(Errno::EIO));
    plain.sync_all().unwrap();
    assert_holds(b.join("plain"), b"plain");
    drop(successor);
    locked.lock().unwrap();
    assert_eq!(contents(&locked), b"fresh");

    File::open(a.join("burst")).unwrap().sync_all().unwrap();
    (0..199).for_each(|n| assert_holds(b.join(format!("burst/{n}")), n.to_string().as_bytes()));
    // The last create may have been sent just before the freeze.
    let mut last = names(&b.join("burst"));
    last.retain(|name| name.to_str().unwrap().starts_with("199"));
    if rival.is_ok() {
        assert_holds(b.join("burst/199"), b"rival");
        assert!(last.remove(0) == "199" && last[0].to_str().unwrap().starts_with("199.conflict-"));
    }
    assert_holds(b.join("burst").join(&last[0]), b"199");
}
