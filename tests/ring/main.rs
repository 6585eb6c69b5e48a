//! Growing, shrinking and reshaping a cluster that is in use.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use ringfs_harness::*;
use serde_json::{Value, json};

fn json_of(cluster: &Cluster, arguments: &[&str]) -> Value {
    serde_json::from_str(&succeed(cluster.admin(arguments).arg("--json"))).unwrap()
}

/// Describes and starts the servers, and leaves it to the caller to move data to them.
fn introduce(cluster: &Cluster, flags: &[&str], servers: [usize; 2]) {
    let specs = servers.map(|server| format!("s{server}={}", cluster.address(server)));
    succeed(cluster.admin(&["ring", "add", "--no-wait"]).args(flags).args(specs));
    servers.into_iter().for_each(|server| cluster.start_server(server));
    servers.into_iter().for_each(|server| cluster.wait_for_state(server, "up"));
}

fn is_where_it_belongs(mount: &Mount, file: &str) -> bool {
    mount.blocks(file).iter().all(|block| {
        let mut chain = block["chain"].as_array().unwrap().clone();
        chain.sort_by_key(Value::to_string);
        chain.len() == 2 && block["stored_on"] == Value::from(chain)
    })
}

#[test]
fn under_fio_a_cluster_grows_to_six_and_shrinks_to_three_with_a_kill_in_mid_move() {
    let cluster = Cluster::start(4);
    let (mount, data) = (cluster.mount(2), random_bytes(1, 120 << 20));
    fs::write(mount.join("resting"), &data).unwrap();
    let stop = cluster.sandbox.path().join("stop");
    let script = r#"until [ -e "$1" ]; do
        fio --name=load --directory="$0" --rw=randwrite --bsrange=4k-256k --size=16M --rate=16M --direct=1 \
            --verify=crc32c --verify_fatal=1 --verify_state_save=0 --randseed="$((n += 1))" || exit 1
    done"#;
    let mut fio = cluster
        .sandbox
        .spawn("fio", Command::new("sh").args(["-c", script]).arg(&*mount).arg(&stop));

    introduce(&cluster, &[], [4, 5]);
    let moving = json_of(&cluster, &["ring", "add", "--no-wait", "s4", "s5"]);
    assert_eq!(moving["outcome"], "moving");
    cluster.kill(&[4]);
    cluster.start_server(4);
    assert_eq!(json_of(&cluster, &["ring", "add", "s4", "s5"])["outcome"], "done");
    cluster.wait_healthy();
    wait_until("each block is on its chain alone", || is_where_it_belongs(&mount, "resting"));
    assert!((0..6).all(|server| cluster.server_status(server)["blocks"].as_u64() >= Some(36)));

    let leavers = ["ring", "remove", "s0", "s2", "s5"];
    assert_eq!(json_of(&cluster, &[&leavers[..], &["--no-wait"]].concat())["outcome"], "moving");
    cluster.kill(&[1]);
    cluster.start_server(1);
    cluster.wait_for_state(1, "up");
    assert_eq!(json_of(&cluster, &leavers)["outcome"], "done");
    cluster.kill(&[0, 2, 5]);
    cluster.wait_healthy();
    assert_eq!(cluster.status()["servers"].as_array().unwrap().len(), 3);

    File::create(stop).unwrap();
    assert!(fio.wait().unwrap().success());
    assert!(cluster.sandbox.log("fio").matches("READ:").count() > 1);
    assert!(fs::read(cluster.mount(2).join("resting")).unwrap() == data);
}

#[test]
fn a_live_cluster_is_reshaped_into_pairs_and_gains_a_group() {
    let cluster = Cluster::start(4);
    let mount = cluster.mount(2);
    let load = Load::start(&mount);
    load.await_progress();
    json_of(&cluster, &["ring", "reshape", "--ring-size", "2"]);
    let pairs = cluster.status()["rings"].as_array().unwrap().clone();
    assert_eq!(pairs.iter().map(|ring| ring.as_array().unwrap().len()).collect::<Vec<_>>(), [2, 2]);

    introduce(&cluster, &["--group"], [4, 5]);
    json_of(&cluster, &["ring", "add", "--group", "s4", "s5"]);
    assert_eq!(cluster.status()["rings"], json!([pairs[0], pairs[1], ["s4", "s5"]]));
    let promised = load.finish();
    wait_until("each block is on its chain alone", || is_where_it_belongs(&mount, "records"));
    promised.check(&cluster.mount(2));

    let point = cluster.sandbox.path().join("point");
    fs::create_dir(&point).unwrap();
    let refusal =
        fail(ringfs(["mount", "--mirror-depth", "3"]).arg(cluster.config("client")).arg(point));
    assert!(refusal.contains("the smallest ring has 2"), "{refusal}");
}

#[test]
fn a_removal_that_would_cost_data_or_depth_is_refused() {
    let cluster = Cluster::start(3);
    let mount = cluster.mount(3);
    fs::write(mount.join("deep"), "x").unwrap();
    let refusal = fail(&mut cluster.admin(&["ring", "remove", "s1"]));
    assert!(refusal.contains("depth 3"), "{refusal}");

    succeed(ringfs(["depth"]).arg(mount.join("deep")).arg("1"));
    wait_until("the old copies are freed", || cluster.status()["classes"][1]["files"] == 0);
    let home: usize = mount.blocks("deep")[0]["home"].as_str().unwrap()[1..].parse().unwrap();
    cluster.kill(&[home]);
    cluster.wait_for_state(home, "down");
    let refusal = fail(&mut cluster.admin(&["ring", "remove", &format!("s{home}")]));
    assert!(refusal.contains("last current copy"), "{refusal}");
    assert_eq!(cluster.status()["rings"], json!([["s0", "s1", "s2"]]));

    cluster.start_server(home);
    cluster.wait_healthy();
    json_of(&cluster, &["ring", "remove", &format!("s{home}")]);
    cluster.kill(&[home]);
    assert_eq!(fs::read(cluster.mount(1).join("deep")).unwrap(), b"x");
}

#[test]
fn a_majority_of_the_voters_can_be_removed_and_switched_off_at_once() {
    let cluster = Cluster::start(3);
    let mount = cluster.mount(1);
    fs::write(mount.join("before"), "kept").unwrap();
    let leavers = [cluster.leader(), (cluster.leader() + 1) % 3];
    let names = leavers.map(|server| format!("s{server}"));
    json_of(&cluster, &["ring", "remove", &names[0], &names[1]]);
    cluster.kill(&leavers);
    fs::rename(mount.join("before"), mount.join("after")).unwrap();
    assert_eq!(fs::read(mount.join("after")).unwrap(), b"kept");
}

#[test]
fn one_server_of_each_pair_can_die_and_a_whole_pair_fails_only_its_blocks() {
    // After four deaths, the witness keeps a majority of the voters up.
    let init = &["--ring-size", "2"];
    let cluster = Cluster::start_with(Setup { servers: 6, witnesses: 1, init, ..Setup::default() });
    let (mount, data) = (cluster.mount(2), random_bytes(2, 12 << 20));
    fs::write(mount.join("file"), &data).unwrap();
    let blocks = mount.blocks("file");
    let load = Load::start(&mount);
    for (server, live) in [(0, 6), (2, 5), (4, 4)] {
        cluster.kill(&[server]);
        cluster.wait_for_state(server, "down");
        load.await_progress();
        cluster.wait_for_live_voters(live.min(5));
    }
    load.finish().check(&cluster.mount(2));
    let plan = succeed(&mut cluster.admin(&["plan"]));
    assert!(plan.contains("too few"), "{plan}");

    let file = File::open(cluster.mount_with(&["-o", "timeout=3"]).join("file")).unwrap();
    cluster.kill(&[1]);
    cluster.wait_for_state(1, "down");
    std::thread::scope(|scope| {
        for (index, (block, expected)) in blocks.iter().zip(data.chunks(1 << 20)).enumerate() {
            let file = &file;
            scope.spawn(move || {
                let (mut bytes, is_lost) =
                    ([0; 100], block["home"] == "s0" || block["home"] == "s1");
                match file.read_exact_at(&mut bytes, ((index as u64) << 20) + 8192) {
                    Ok(()) => assert!(!is_lost && bytes == expected[8192..][..100]),
                    Err(error) => assert!(
                        is_lost && error.raw_os_error() == Some(libc::EIO),
                        "{index}: {error}"
                    ),
                }
            });
        }
    });
}
