use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use ringfs_harness::*;
use serde_json::json;

/// Flips a bit in the stored page that starts with these bytes, and tells whether there was one.
pub fn damage(cluster: &Cluster, server: usize, page: &[u8]) -> bool {
    let path = cluster.data(server).join("blocks/pages");
    let found = fs::read(&path).unwrap().chunks(4096).position(|stored| stored[..64] == page[..64]);
    let file = File::options().write(true).open(path).unwrap();
    found.inspect(|found| file.write_all_at(&[page[99] ^ 1], *found as u64 * 4096 + 99).unwrap());
    file.sync_all().unwrap();
    found.is_some()
}

pub fn pair() -> Cluster {
    Cluster::start_with(Setup { servers: 2, witnesses: 1, ..Setup::default() })
}

#[test]
fn a_damaged_copy_is_served_from_the_other_and_repaired() {
    let (cluster, data) = (pair(), random_bytes(1, 1 << 20));
    fs::write(cluster.mount(2).join("file"), &data).unwrap();
    // Neither copy is whole, so whichever is read must be repaired from the other.
    assert!(damage(&cluster, 0, &data[4096..]) && damage(&cluster, 1, &data[8192..]));
    assert!(fs::read(cluster.mount(2).join("file")).unwrap() == data);
    wait_until("a page is repaired", || cluster.total("/repair/pages_mended") > 0);

    assert!(damage(&cluster, 1, &data[40960..]));
    let (is_clean, report) = cluster.scrub(&["--wait"]);
    assert!(is_clean && report["pages_mended"].as_u64() >= Some(1), "{report}");
    cluster.kill(&[0]);
    assert!(fs::read(cluster.mount(2).join("file")).unwrap() == data);
}

#[test]
fn a_page_that_no_copy_has_right_gives_eio_and_the_scrub_names_its_file() {
    let (cluster, data) = (pair(), random_bytes(2, 2 << 20));
    let mount = cluster.mount(2);
    fs::create_dir(mount.join("folder")).unwrap();
    fs::write(mount.join("folder/odd\nname"), &data).unwrap();
    assert!((0..2).all(|server| damage(&cluster, server, &data[4096..])));

    let file = File::open(cluster.mount(2).join("folder/odd\nname")).unwrap();
    let mut page = [0; 4096];
    assert_eq!(file.read_exact_at(&mut page, 4096).unwrap_err().raw_os_error(), Some(libc::EIO));
    file.read_exact_at(&mut page, 8192).unwrap();
    assert!(page == data[8192..][..4096]);
    let (is_clean, report) = cluster.scrub(&["--wait"]);
    assert_eq!(
        (is_clean, &report["damaged_files"][0]["path"]),
        (false, &json!("/folder/odd\nname"))
    );
}

#[test]
fn a_scrub_goes_on_after_a_restart_where_it_was() {
    let cluster = Cluster::start(1);
    fs::write(cluster.mount(1).join("file"), random_bytes(3, 40 << 20)).unwrap();
    cluster.scrub(&["--rate", "8MiB"]);
    let saved = || fs::metadata(cluster.data(0).join("scrub")).unwrap().len();
    wait_until("some progress is saved", || saved() > 100);
    cluster.kill(&[0]);
    cluster.start_server(0);
    cluster.wait_healthy();
    let (is_clean, report) = cluster.scrub(&["--show", "--wait"]);
    assert_eq!(
        (is_clean, &report["blocks"], &report["chains_checked"]),
        (true, &json!(40), &json!(1680))
    );
}

#[test]
fn a_file_with_a_damaged_page_changes_its_depth_and_keeps_the_damage_to_that_page() {
    let (cluster, data) = (pair(), random_bytes(4, 1 << 20));
    let mount = cluster.mount(1);
    fs::write(mount.join("file"), &data).unwrap();
    assert!((0..2).any(|server| damage(&cluster, server, &data[4096..])));
    succeed(
        std::process::Command::new("timeout")
            .arg("60")
            .arg(binary())
            .arg("depth")
            .arg(mount.join("file"))
            .arg("2"),
    );

    let file = File::open(cluster.mount(2).join("file")).unwrap();
    let mut page = [0; 4096];
    assert_eq!(file.read_exact_at(&mut page, 4096).unwrap_err().raw_os_error(), Some(libc::EIO));
    file.read_exact_at(&mut page, 8192).unwrap();
    assert!(page == data[8192..][..4096]);
}

#[test]
fn a_server_that_returns_during_a_scrub_holds_up_no_write() {
    let (cluster, data) = (pair(), random_bytes(5, 40 << 20));
    let mount = cluster.mount_with(&["-o", "timeout=20"]);
    let file = File::create(mount.join("file")).unwrap();
    file.write_all_at(&data, 0).and_then(|()| file.sync_all()).unwrap();
    cluster.terminate(0);
    cluster.scrub(&["--rate", "8MiB"]);
    cluster.start_server(0);
    wait_until("the scrub has ended", || {
        (0..40).for_each(|block| file.write_all_at(&[1; 4096], block << 20).unwrap());
        file.sync_all().unwrap();
        cluster.scrub(&["--show"]).1["running"] == false
    });
}

#[test]
fn a_truncate_inside_a_damaged_page_waits_for_the_other_copy_and_holds_up_no_other_file() {
    let (cluster, data) = (pair(), random_bytes(6, 12_288));
    let mount = cluster.mount(2);
    let [file, other] = ["file", "other"].map(|name| File::create(mount.join(name)).unwrap());
    file.write_all_at(&data, 0).and_then(|()| file.sync_all()).unwrap();
    other.write_all_at(b"longer", 0).and_then(|()| other.sync_all()).unwrap();
    cluster.terminate(1);
    assert!(damage(&cluster, 0, &data[4096..]));

    std::thread::scope(|scope| {
        scope.spawn(|| file.set_len(5000).unwrap());
        wait_until("the damage is met", || cluster.total("/repair/checksum_errors") > 0);
        other.set_len(4).and_then(|()| other.write_all_at(b"!", 4)).unwrap();
        other.sync_all().unwrap();
        cluster.start_server(1);
    });
    cluster.wait_healthy();
    file.write_all_at(b"!", 9000).and_then(|()| file.sync_all()).unwrap();
    let expected = [&data[..5000], &[0; 4000], b"!"].concat();
    assert!(fs::read(cluster.mount(2).join("file")).unwrap() == expected);

    // With no copy left to wait for, the page is given up and the rest of the file goes on.
    assert!((0..2).all(|server| damage(&cluster, server, &data)));
    file.set_len(1000).and_then(|()| file.write_all_at(b"!", 9000)).unwrap();
    file.sync_all().unwrap();
    let (file, mut page) = (File::open(cluster.mount(2).join("file")).unwrap(), [1; 4096]);
    assert_eq!(file.read_exact_at(&mut page, 0).unwrap_err().raw_os_error(), Some(libc::EIO));
    file.read_exact_at(&mut page, 4096).unwrap();
    assert!(page == [0; 4096]);
}

#[test]
fn a_change_of_depth_does_not_free_the_sound_copy_of_a_server_that_is_away() {
    let (cluster, data) = (Cluster::start(3), random_bytes(7, 12_288));
    let mount = cluster.mount(2);
    fs::write(mount.join("file"), &data).unwrap();
    let home: usize = mount.blocks("file")[0]["home"].as_str().unwrap()[1..].parse().unwrap();
    let mirror = (home + 1) % 3;
    cluster.terminate(mirror);
    assert!(damage(&cluster, home, &data[4096..]));
    let mut depth =
        cluster.sandbox.spawn("depth", ringfs(["depth"]).arg(mount.join("file")).arg("3"));
    wait_until("the damage is met again and again", || {
        depth.try_wait().unwrap().is_some() || cluster.total("/repair/checksum_errors") > 2
    });
    cluster.start_server(mirror);
    assert!(depth.wait().unwrap().success());
    cluster.wait_healthy();
    assert!(fs::read(cluster.mount(2).join("file")).unwrap() == data);
}

#[test]
fn a_server_that_has_left_a_chain_repairs_it_before_it_lets_go() {
    let cluster = Cluster::start_with(Setup { servers: 3, witnesses: 2, ..Setup::default() });
    let (mount, data) = (cluster.mount(2), random_bytes(8, 12_288));
    fs::write(mount.join("file"), &data).unwrap();
    let home: usize = mount.blocks("file")[0]["home"].as_str().unwrap()[1..].parse().unwrap();
    let mirror = (home + 1) % 3;
    cluster.terminate(mirror);
    assert!(damage(&cluster, home, &data[4096..]));
    succeed(&mut cluster.admin(&["ring", "remove", "--no-wait", &format!("s{mirror}")]));
    wait_until("the chains are whole without it", || {
        let class = cluster.status()["classes"][0].clone();
        class["below_depth"] == 0 && class["moving"] == 0
    });
    cluster.start_server(mirror);
    cluster.wait_for_state(mirror, "up");
    wait_until("it has let go", || cluster.server_status(mirror)["blocks"] == 0);
    assert!(fs::read(cluster.mount(2).join("file")).unwrap() == data);
}
