//! What `status` and `affected` say of damage and of losses, and when they stop saying it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

use ringfs_harness::*;
use serde_json::Value;

use crate::rot::{damage, pair};

/// Each file that is listed, as "PATH STATE=BLOCKS...".
fn affected(cluster: &Cluster, arguments: &[&str]) -> Vec<String> {
    let json = succeed(cluster.admin(&["affected", "--json"]).args(arguments));
    let describe = |file: &Value| {
        let states = file["blocks"].as_object().unwrap().iter().filter(|(_, count)| **count != 0);
        let states = states.map(|(state, count)| format!("{state}={count}"));
        format!(
            "{} {}",
            file["path"].as_str().unwrap_or("(unlinked)"),
            states.collect::<Vec<_>>().join(" ")
        )
    };
    let report: Value = serde_json::from_str(&json).unwrap();
    report["files"].as_array().unwrap().iter().map(describe).collect()
}

/// The kinds of the notices, once nothing else is amiss.
fn notices(cluster: &Cluster) -> Vec<String> {
    let mut kinds = Vec::new();
    wait_until("only notices are left", || {
        let status = cluster.status();
        let list = |name: &str| status[name].as_array().cloned().unwrap_or_default();
        let is_ours = |notice: &Value| notice["what"].as_str().unwrap().contains(" knows of ");
        let ours = list("notices").into_iter().filter(is_ours);
        kinds = ours.map(|notice| notice["kind"].as_str().unwrap().to_owned()).collect();
        assert!(status["healthy"] == false || !kinds.contains(&"damaged_files".into()));
        status["leader"].is_string() && list("problems").iter().all(is_ours)
    });
    kinds
}

fn read_error(path: &Path, offset: u64) -> Option<i32> {
    File::open(path).unwrap().read_exact_at(&mut [0; 4096], offset).err()?.raw_os_error()
}

fn write_synced(path: &Path, offset: u64, bytes: &[u8]) {
    let file = File::options().write(true).create(true).truncate(false).open(path).unwrap();
    file.write_all_at(bytes, offset).and_then(|()| file.sync_all()).unwrap();
}

#[test]
fn damage_is_unhealthy_across_restarts_until_its_files_are_deleted_or_rewritten() {
    let cluster = pair();
    let mount = cluster.mount(2);
    let [read, scrubbed] = [(1, "read"), (2, "scrubbed")].map(|(seed, name)| {
        let data = random_bytes(seed, 16 << 10);
        write_synced(&mount.join(name), 0, &data);
        assert!((0..2).all(|server| damage(&cluster, server, &data[4096..])));
        data
    });
    cluster.wait_healthy();
    assert_eq!(cluster.status()["last_scrub"], "never");
    assert_eq!(read_error(&cluster.mount(2).join("read"), 4096), Some(libc::EIO));
    assert_eq!(notices(&cluster), ["damaged_files"; 2]);
    assert!(cluster.status()["failures_tolerated"].is_null());
    assert_eq!(affected(&cluster, &[]), ["/read damaged=1"]);

    assert!(!cluster.scrub(&["--wait"]).0);
    let date = cluster.status()["last_scrub"].as_str().unwrap().to_owned();
    assert!(date.ends_with('Z'), "{date}");
    (0..3).for_each(|server| cluster.terminate(server));
    (0..3).for_each(|server| cluster.start_server(server));
    assert_eq!(notices(&cluster), ["damaged_files"; 2]);
    assert_eq!(affected(&cluster, &[]), ["/read damaged=1", "/scrubbed damaged=1"]);
    let text = String::from_utf8(cluster.admin(&["status"]).output().unwrap().stdout).unwrap();
    assert!(text.contains(&date) && text.contains("`ringfs affected`"), "{text}");

    // The damage goes with a file to another depth, and a write beside it cures nothing.
    succeed(ringfs(["depth"]).arg(mount.join("read")).arg("1"));
    write_synced(&mount.join("read"), 0, &read[..4096]);
    fs::remove_file(mount.join("scrubbed")).unwrap();
    wait_until("one copy is left", || notices(&cluster) == ["damaged_files"]);
    assert_eq!(affected(&cluster, &[]), ["/read damaged=1"]);
    write_synced(&mount.join("read"), 4096, &scrubbed[..4096]);
    cluster.wait_healthy();
    assert!(affected(&cluster, &[]).is_empty());
}

#[test]
fn damage_whose_sound_copy_is_away_is_repaired_when_that_returns() {
    let (cluster, data) = (pair(), random_bytes(3, 16 << 10));
    write_synced(&cluster.mount(2).join("file"), 0, &data);
    cluster.terminate(1);
    assert!(damage(&cluster, 0, &data[4096..]) && !cluster.scrub(&["--wait"]).0);
    let status = cluster.status();
    let mut notices = status["notices"].as_array().unwrap().iter();
    let notice = notices.find(|notice| notice["kind"] == "damaged_files").unwrap();
    assert!(!notice["next"].as_str().unwrap().contains("delete"), "{notice}");
    assert_eq!(status["last_scrub"], "never", "half of the copies were not read");

    cluster.start_server(1);
    cluster.wait_healthy();
    cluster.terminate(1);
    assert!(fs::read(cluster.mount(2).join("file")).unwrap() == data);
}

#[test]
fn an_outage_and_then_a_loss_name_exactly_their_files_until_those_are_gone() {
    const BLOCK: u64 = 64 << 10;
    let init = &["--block-size", "64KiB"];
    let cluster = Cluster::start_with(Setup { servers: 3, init, ..Setup::default() });
    let mount = cluster.mount(1);
    let data = random_bytes(4, 3 * BLOCK as usize);
    // Written only in its blocks on s1, or only in the others. Gives the offset of the first.
    let sparse = |name: &str, is_on_s1: bool| {
        write_synced(&mount.join(name), 0, &data.repeat(3));
        let blocks = (0..).zip(mount.blocks(name));
        File::create(mount.join(name)).unwrap().set_len(9 * BLOCK).unwrap();
        let chosen = blocks.filter(|(_, block)| (block["home"] == "s1") == is_on_s1);
        let offsets: Vec<u64> = chosen.map(|(index, _)| index * BLOCK).take(2).collect();
        offsets.iter().for_each(|&at| write_synced(&mount.join(name), at, &data[..4096]));
        offsets
    };
    let (hit, _) = (sparse("hit", true), sparse("spared", false));
    let odd = mount.join(OsStr::from_bytes(b"odd\n\x1b[2J\xff"));
    write_synced(&odd, 0, &data);
    write_synced(&cluster.mount(2).join("mirrored"), 0, &data);
    let expected =
        |state: &str| [format!("/hit {state}=2"), format!("/odd\n\x1b[2J\u{fffd} {state}=1")];
    cluster.wait_healthy();
    assert!(affected(&cluster, &["--short"]).is_empty());
    assert_eq!(affected(&cluster, &["--without", "s1"]), expected("at_risk"));
    let text = succeed(&mut cluster.admin(&["affected", "--without", "s1", "--without", "s2"]));
    assert!(text.contains(r#""/odd\n\u{1b}[2J\xFF": 2 block(s) at risk"#), "{text}");
    assert!(text.contains("/mirrored") && text.contains("no majority"), "{text}");
    assert!(fail(&mut cluster.admin(&["affected", "--without", "s9"])).contains("no server named"));

    cluster.kill(&[1]);
    cluster.wait_for_state(1, "down");
    assert_eq!(affected(&cluster, &[]), expected("unreachable"));
    assert_eq!(affected(&cluster, &["--short"])[2..], ["/mirrored short=2"]);

    cluster.wipe(1);
    cluster.start_server_by(1, cluster.server_command(1).arg("--accept-loss"));
    cluster.wait_healthy();
    assert!(cluster.status()["warnings"].to_string().contains("given up"));
    assert_eq!(affected(&cluster, &[]), expected("lost"));
    wait_until("the files are counted", || notices(&cluster) == ["blocks_given_up"]);
    assert_eq!(read_error(&cluster.mount(1).join("hit"), hit[1]), Some(libc::EIO));
    assert_eq!(notices(&cluster), ["damaged_files", "blocks_given_up"]);

    // One block of the two is not enough.
    write_synced(&mount.join("hit"), hit[1], &data[..BLOCK as usize]);
    assert!(!cluster.scrub(&["--wait"]).0);
    assert_eq!(notices(&cluster), ["damaged_files"]);
    fs::remove_file(odd).unwrap();
    wait_until("one file is left", || affected(&cluster, &[]) == ["/hit lost=1"]);
    assert_eq!(notices(&cluster), ["damaged_files"]);
    write_synced(&mount.join("hit"), hit[0], &data[..BLOCK as usize]);
    cluster.wait_healthy();
    wait_until("no warning is left", || {
        !cluster.status()["warnings"].to_string().contains("given up")
    });
    assert_ne!(cluster.status()["classes"][0]["lost_data"], 0);
}
