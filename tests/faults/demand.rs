use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};

use ringfs_harness::*;

const FILE_BYTES: usize = 256 << 10;

/// Past every cache of the client.
fn read_direct(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; FILE_BYTES];
    let len = file.read_at(&mut bytes, 0).unwrap();
    bytes.truncate(len);
    bytes
}

fn open_direct(path: &Path) -> File {
    File::options().read(true).custom_flags(libc::O_DIRECT).open(path).unwrap()
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}

#[test]
fn an_extra_copy_is_never_stale() {
    let cluster = Cluster::start_with(Setup { servers: 5, has_hosts: true, ..Setup::default() });
    (0..5).for_each(|server| cluster.hosts().cap(server, "20mbit"));
    let (writer, reader) = (cluster.mount(2), cluster.mount(2));
    fs::write(writer.join("hot"), [1; FILE_BYTES]).unwrap();
    let file = File::options().write(true).open(writer.join("hot")).unwrap();
    // Each version of the file starts with its number, and the third has zeros at its end.
    let (version, stop) = (AtomicU8::new(1), AtomicBool::new(false));
    let await_holder = || {
        let mut holder = None;
        wait_until("a holder has a copy", || {
            let extra = writer.blocks("hot")[0]["extra"].as_array().unwrap().clone();
            assert!(extra.iter().all(|copy| copy["reason"] == "hot"));
            let holders =
                extra.iter().map(|copy| copy["server"].as_str().unwrap()[1..].parse().unwrap());
            holder =
                holders.into_iter().find(|&server| cluster.server_status(server)["hot_bytes"] != 0);
            holder.is_some()
        });
        holder.unwrap()
    };
    let write = |number: u8| {
        file.write_all_at(&[number], 0).and_then(|()| file.sync_all()).unwrap();
        version.store(number, Ordering::SeqCst);
    };

    std::thread::scope(|scope| {
        let _stop = SetOnDrop(&stop);
        for _ in 0..12 {
            scope.spawn(|| {
                let file = open_direct(&reader.join("hot"));
                while !stop.load(Ordering::SeqCst) {
                    let least = version.load(Ordering::SeqCst);
                    let bytes = read_direct(&file);
                    assert!(bytes[0] >= least, "version {} after {least}", bytes[0]);
                    assert!(least < 3 || bytes.get(FILE_BYTES - 1).is_none_or(|&last| last == 0));
                }
            });
        }
        await_holder();
        write(2);

        await_holder();
        file.set_len(4096).and_then(|()| file.set_len(FILE_BYTES as u64)).unwrap();
        write(3);
        file.write_all_at(&[3; FILE_BYTES - 1], 0).and_then(|()| file.sync_all()).unwrap();

        // The head cannot recall this copy lease, while the clients still reach its holder.
        let holder = await_holder();
        let head: usize =
            writer.blocks("hot")[0]["chain"][0].as_str().unwrap()[1..].parse().unwrap();
        cluster.hosts().drop_packets(
            holder,
            &format!("ip saddr {}", cluster.address(head).replace(":7400", "")),
        );
        write(4);
        cluster.hosts().stop_dropping(holder);

        await_holder();
        fs::remove_file(writer.join("hot")).unwrap();
        fs::write(writer.join("hot"), [9; FILE_BYTES]).unwrap();
        assert!(read_direct(&open_direct(&reader.join("hot"))) == [9; FILE_BYTES]);
    });
    wait_until("the copies have faded", || cluster.total("/hot_bytes") == 0);
}

fn chain_has(block: &serde_json::Value, server: usize) -> bool {
    block["chain"].as_array().unwrap().contains(&format!("s{server}").into())
}

#[test]
fn copies_leave_an_unreliable_server_and_return_when_it_recovers() {
    let settings = &[("reliability_period", "400ms")];
    let cluster = Cluster::start_with(Setup { servers: 4, settings, ..Setup::default() });
    let (mount, data) =
        (cluster.mount_with(&["--reliability", "0.9999"]), random_bytes(1, 8 << 20));
    fs::write(mount.join("file"), &data).unwrap();
    let class = || cluster.status()["classes"][0].clone();
    let mut usual = Vec::new();
    wait_until("reliable servers keep two copies, on the ring", || {
        usual = mount.blocks("file");
        let is_usual = |block: &serde_json::Value| {
            block["chain"].as_array().unwrap().len() == 2 && block["extra"][0].is_null()
        };
        usual.iter().all(is_usual)
    });
    let flaky = (cluster.leader() + 1) % 4;

    cluster.signal(flaky, Signal::SIGSTOP);
    cluster.wait_for_state(flaky, "down");
    wait_until("the target holds without it", || {
        let class = class();
        class["extra_copies"].as_u64() > Some(0)
            && class["below_depth"] == 0
            && class["missing_target"] == 0
    });
    let moved = mount.blocks("file");
    assert!(moved.iter().all(|block| block["stored_on"].as_array().unwrap().len() >= 2));
    assert!(moved.iter().any(|block| block["extra"][0]["reason"] == "reliability"));

    cluster.signal(flaky, Signal::SIGCONT);
    // Once back on the server, a copy must not leave it again.
    let mut counts = Vec::new();
    wait_until("the copies are back on the ring", || {
        let blocks = mount.blocks("file");
        let is_there = |block: &&_| chain_has(block, flaky);
        counts.push(blocks.iter().filter(is_there).count());
        class()["extra_copies"] == 0 && blocks == usual
    });
    assert!(counts.is_sorted(), "{counts:?}");
    assert!(fs::read(cluster.mount(2).join("file")).unwrap() == data);
}

#[test]
fn a_copy_is_added_when_none_can_move_and_an_unmet_target_is_reported() {
    let settings = &[("reliability_period", "400ms")];
    let cluster =
        Cluster::start_with(Setup { servers: 3, witnesses: 2, settings, ..Setup::default() });
    let mount = cluster.mount_with(&["--reliability", "0.999995"]);
    fs::write(mount.join("file"), random_bytes(2, 3 << 20)).unwrap();
    let copies = || {
        mount
            .blocks("file")
            .iter()
            .map(|block| block["chain"].as_array().unwrap().len())
            .collect::<Vec<_>>()
    };
    // On a starved machine the servers do miss heartbeats, and rightly get a third copy for a while.
    wait_until("reliable servers keep two copies", || copies() == [2; 3]);

    let flaky: Vec<_> = (0..3).filter(|&server| server != cluster.leader()).take(2).collect();
    flaky.iter().for_each(|&server| cluster.signal(server, Signal::SIGSTOP));
    wait_until("status reports the target", || {
        cluster.status()["warnings"].to_string().contains("cannot be met")
    });
    flaky.iter().for_each(|&server| cluster.signal(server, Signal::SIGCONT));
    wait_until("each block has a third copy", || copies() == [3; 3]);
    wait_until("the third copies are dropped", || {
        // Seen together, as a starved machine can make the servers unreliable again.
        let meets_target = cluster.status()["classes"][0]["missing_target"] == 0;
        meets_target && copies() == [2; 3] && cluster.total("/blocks") == 6
    });
}
